"""Tells what a file holds, and plots it: traces with their headers, arrays, or tables of picks."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jimg.core.section import Section
from jimg.io.inputs import read_text
from jimg.io.segy.opening import open_files, stated_domain
from jimg.io.segy.reading import read
from jimg.io.segy.sections import Domain, section_of
from jimg.io.segy.summary import summarise_geometry
from jimg.io.statics import is_sgt, read_sgt
from jimg.io.stores.arrays import is_store
from jimg.io.tables import NoColumnsError, read_table
from jimg.io.traces.files import TraceFiles
from jimg.io.traces.headers import FIELDS
from jimg.io.traces.layout import NotSeismicError
from jimg.io.velocity.arrays import file_format, map_npy, read_raw, read_rsf
from jimg.io.velocity.picks import functions, read_velocity_picks
from jimg.report.page import Block, plot_block, table_block, text_block
from jimg.report.panels import DEPTH, DISTANCE, OFFSET, TIME, Curve, Frame, Panel, Raster, even_indices, graph
from jimg.runtime.errors import InputError, warn
from jimg.viewing import sections, shots
from jimg.viewing.shots import NoRecordError, Records

_LINES, _FUNCTIONS, _COLUMNS, _LEVELS = 200, 12, 500, 400
_CARD, _MOST_POINTS = 80, 3000
WHOLE_BYTES = 2**27
"""The samples of a larger section are not all read into memory."""


def table_blocks(path: Path, domain: Domain | None) -> list[Block]:
    """A plot of whichever kind of table it is, and its first lines."""
    lines = read_text(path).splitlines()
    caption = f"Left out: all but the first {_LINES} of {len(lines):,} lines." * (len(lines) > _LINES)
    text = text_block("Text", caption, "\n".join(line[:500] for line in lines[:_LINES]))
    kinds: list[Callable[[Path], Block]] = [_arrivals, _statics, _mute, lambda path: _velocity(path, domain)]
    fault = "it has none of their headings."
    for kind in kinds:
        try:
            return [kind(path), text]
        except NoColumnsError:
            continue
        except InputError as error:
            fault = str(error)
            break
    try:
        return [geometry_table([path]), text]
    except InputError as error:
        warn(f"There is nothing to plot. As picks: {fault} As geometry: {error}")
    return [text]


def geometry_table(paths: Sequence[Path]) -> Block:
    caption = "In metres. For a map, view the data with these files as --geometry."
    return table_block("Geometry", caption, summarise_geometry(paths)["geometry"])


def _arrivals(path: Path) -> Block:
    if is_sgt(path):
        source, receiver, times = read_sgt(path)
        offset = np.abs(receiver[:, 0] - source[:, 0])
    else:
        names = "source_x", "source_y", "receiver_x", "receiver_y", "time"
        table = read_table(path, names, optional=("source_y", "receiver_y"), headed=True)
        gaps = (table.get(f"receiver_{axis}", 0.0) - table.get(f"source_{axis}", 0.0) for axis in "xy")
        offset, times = np.hypot(next(gaps), next(gaps)), table["time"]
    shown = Panel("", OFFSET, "Time (s)", curves=[Curve("", offset, times, "dots")])
    return plot_block("First arrivals", "", shown)


def _statics(path: Path) -> Block:
    table = read_table(path, ("kind", "x", "static_ms"), text=("kind",), headed=True)
    curves = (
        Curve(str(kind), table["x"][table["kind"] == kind], table["static_ms"][table["kind"] == kind], "dots")
        for kind in np.unique(table["kind"])[:_FUNCTIONS]
    )
    return plot_block("Statics", "", graph("Easting (m)", "Static (ms)", *curves), height=400)


def _mute(path: Path) -> Block:
    sides = "min lag", "max lag"
    table = read_table(path, ("x", "depth", *sides), optional=("x", *sides), headed=True)
    if not table.keys() & set(sides):
        raise NoColumnsError(path)
    x = table.get("x", 0 * table["depth"])
    places, order = np.unique(x), np.argsort(table["depth"], kind="stable")
    curves = [
        Curve(f"{side}, x = {place:g} m", table[side][rows], table["depth"][rows], "line and dots")
        for place in places[even_indices(len(places), _FUNCTIONS)]
        for rows in [order[x[order] == place]]
        for side in sides
        if side in table
    ]
    left_out = [f"All but {_FUNCTIONS} of the {len(places)} places."] * (len(places) > _FUNCTIONS)
    return plot_block("Mute", "", Panel("", "Horizontal lag (m)", DEPTH, curves=curves), left_out=left_out)


def _velocity(path: Path, domain: Domain | None) -> Block:
    picks = read_velocity_picks(path, domain)
    (places, profiles), down = functions(picks), TIME if picks.domain == "time" else DEPTH
    drawn = even_indices(len(places), _FUNCTIONS)
    names = {k: "" if picks.place is None else f"{places[k]:g}" for k in drawn}
    curves = [Curve(name, profiles[k][1], profiles[k][0], "line and dots") for k, name in names.items()]
    shown = [Panel("", "Velocity (m/s)", down, curves=curves)]
    if len(places) > 1 and np.ptp(picks.z):
        levels, some = np.linspace(picks.z.min(), picks.z.max(), _LEVELS), even_indices(len(places), _COLUMNS)
        values = np.array([np.interp(levels, *profiles[k]) for k in some])
        raster = Raster("Velocity (m/s)", values, places[some], levels, "turbo")
        shown.insert(0, Panel("", "CDP" if picks.by_cdp else DISTANCE, down, [raster]))
    left_out = [f"Of the curves, all but {_FUNCTIONS} of {len(places)}."] * (len(places) > _FUNCTIONS)
    return plot_block("Velocity picks", "", *shown, widths=(2, 1)[-len(shown) :], left_out=left_out)


def header_blocks(files: TraceFiles) -> list[Block]:
    some = np.sort(np.random.default_rng(0).permutation(len(files))[:_MOST_POINTS])
    rows, frames = {"traces": f"{len(files):,}, of {files.samples:,} samples"}, []
    for name in sorted(FIELDS, key=files.byte):
        values, label = files[name], f"{name} (byte {files.byte(name)})"
        if np.ptp(values):
            rows[label] = f"{values.min():.12g} to {values.max():.12g}"
            frames.append(Frame(label, [graph("Trace", name, Curve("", some + 1.0, values[some], "dots"))]))
        elif values[0]:
            rows[label] = f"{values[0]:.12g}"
    blocks = [table_block("Trace headers", "Those that are not zero, as stored: no scalar is applied.", rows)]
    if frames:
        left_out = [f"All but {len(some):,} traces, drawn at random."] * (len(some) < len(files))
        caption = "Each header that varies, against the trace's place in the file."
        options = {"frames": frames, "slider": "Header", "height": 340, "left_out": left_out}
        blocks.append(plot_block("Header graphs", caption, **options))
    if (text := files.blocks[0].text).strip(" \0"):
        plain = "".join(letter if letter.isprintable() else " " for letter in text)
        cards = (plain[start : start + _CARD].rstrip() for start in range(0, len(plain), _CARD))
        blocks.append(text_block("Text header", f"Of {files.paths[0].name}.", "\n".join(cards)))
    return blocks


class ViewOptions(NamedTuple):
    """The arguments of `view`."""

    domain: Domain | None = None
    shape: Sequence[float] | None = None
    records: Records = None
    options: Mapping[str, Any] = {}
    """Those that it passes on to `read`."""


def file_blocks(paths: Sequence[Path], reading: ViewOptions) -> list[Block]:
    """The plots of one file, or of several files of traces or geometry. What is assumed is a warning."""
    path, (domain, shape, _, options) = paths[0], reading
    formats = [file_format(one, shape) if one.is_file() else "folder" for one in paths]
    if len(paths) == 1 and is_store(path):
        return sections.store_blocks(path)
    if formats in (["npy"], ["raw"]):
        values = map_npy(path) if formats == ["npy"] else read_raw(path, shape or ())
        return sections.array_blocks(values, options.get("spacing"), domain)
    if shape is not None and formats in (["text"], ["traces"], ["rsf"]):
        raise InputError(f"{path} does not hold the floats of {tuple(shape)}; check `shape`.")
    if formats == ["rsf"]:
        return sections.section_blocks("Section", read_rsf(path, domain, None, None).section)
    if set(formats) == {"text"}:
        return [geometry_table(paths)] if paths[1:] else table_blocks(path, domain)
    try:
        files = open_files(paths, options.get("header_bytes"), options.get("delay"), options.get("unit"))
    except NotSeismicError as error:
        raise InputError(f"{error} If it holds raw floats, give `shape` NX,NZ.") from None
    about = header_blocks(files)
    return [*_trace_blocks(files, paths, reading), *about]


def whole_section(files: TraceFiles, reading: ViewOptions) -> Section | None:
    """The files as a section; None if they hold shots or gathers, or too many samples."""
    if _are_records(files, reading) or len(files) * files.samples * files.dtype.itemsize > WHOLE_BYTES:
        return None
    return section_of(files, None, reading.options.get("spacing"), reading.domain, reading.options.get("dt"))


def _are_records(files: TraceFiles, reading: ViewOptions) -> bool:
    if files.facts.get("CONTENT") in ("section", "gathers"):
        return False
    if "depth" in (reading.domain, stated_domain(files, reading.options.get("dt"))):
        return False
    apart = any((files[f"s{axis}"] != files[f"g{axis}"]).any() for axis in "xy") and files["gx"].any()
    placed = reading.options.get("geometry") or reading.options.get("shot_interval") is not None
    return bool(placed or files.blocks[0].seg2 or files["offset"].any() or apart)


def _trace_blocks(files: TraceFiles, paths: Sequence[Path], reading: ViewOptions) -> list[Block]:
    dt = reading.options.get("dt")
    try:
        if _are_records(files, reading):
            survey = read(paths, **reading.options, keep_empty=True, lazy=True)
            warn(*survey.notes)
            return shots.survey_blocks(survey, reading.records)
        if section := whole_section(files, reading):
            return sections.section_blocks("Section", section, sections.labels_of(files))
    except NoRecordError:
        raise
    except InputError as error:
        # Traces with bad headers are still shown, unless it may be the user's option that is wrong.
        if reading.options.get("geometry") or dt is not None:
            raise
        warn(f"The traces are shown as stored. {error}")
    warn(*files.notes)
    return shots.stored_blocks(files, reading.domain or stated_domain(files, dt), dt, reading.records)
