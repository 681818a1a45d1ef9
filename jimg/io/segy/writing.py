"""Writes SEG-Y: big-endian IEEE floats, in revision 1 unless the time axis needs revision 2."""

import os
import struct
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jimg.core.acquisition import natural_bins
from jimg.core.area import Area
from jimg.core.geometry import Geometry, Survey
from jimg.core.grid import Axis, Grid
from jimg.core.line import Cdps, Line
from jimg.core.section import Section
from jimg.io.geometry.positions import place_in_group
from jimg.io.inputs import PathLike
from jimg.io.outputs import output_file
from jimg.io.segy.reading import world_positions
from jimg.io.traces.headers import FIELDS, get, keyword, new_headers, put, put_scaled, round_start
from jimg.io.traces.layout import FILE_HEADER_SIZE, IEEE, TEXT_SIZE, row_ranges
from jimg.io.traces.text_header import padding_facts, prepared_steps, text_header
from jimg.io.traces.timing import delayed
from jimg.runtime.errors import InputError
from jimg.runtime.limits import check_grid_size
from jimg.runtime.processes import is_first

# Revision 1's 2-byte fields are signed.
_LARGEST = 32_767
# From seconds or metres to the start field's unit. The interval field counts thousandths of that.
_START_UNITS = {"time": 1000.0, "depth": 1.0}
_CDP_GATHERS, _STACKED = 2, 4  # The binary header's sorting codes.
UNPLACED = "CDP at byte 21, no coordinates"
EXACT_OFFSET = "uint1"
"""The unassigned field where gathers keep their offset in millimetres."""


def write_traces(
    path: PathLike,
    traces: ArrayLike | Iterator[np.ndarray],
    like: Survey,
    *,
    headers: Mapping[str, ArrayLike] | None = None,
    description: str = "",
    datum: float | None = None,
) -> None:
    """Writes traces as SEG-Y, in the order and with the headers of the files that a survey came from.

    Args:
        path: The file to write. An existing one is replaced.
        traces: (traces, samples) as in `like`, or an iterator over consecutive batches of them.
        like: The survey. Traces that `read` left out are written as zeros. If it came from no file, the
            headers are made from its geometry.
        headers: Fields to overwrite, by Seismic Unix keyword or segyio name: one value, or one for each
            trace, as it is to be stored.
        description: Text for the text header.
        datum: The elevation in metres that new headers state as their datum.

    >>> survey = jimg.Survey(np.ones((2, 8)), jimg.Geometry.along_line(0, [50, 100], jimg.Axis(8, 0.004)))
    >>> jimg.write_traces("doubled.sgy", 2 * survey.traces, survey, headers={"fldr": 7})
    """
    count, time, origin = len(like.geometry), like.geometry.time, like.origin
    if not isinstance(traces, Iterator):
        traces = np.asarray(traces)
        if traces.shape != like.geometry.shape:
            raise InputError(
                f"The traces have shape {traces.shape}; give {like.geometry.shape}, as the survey has."
            )
        traces = iter([traces])
    if origin is None:
        check_writable(time)
        table, live, lags = _geometry_headers(like.geometry, datum), np.ones(count, bool), np.zeros(count)
    else:
        if origin.live.sum() != count:
            raise InputError("The survey no longer has the traces of its files; set its origin to None.")
        given = (one for one in origin.files.paths if os.path.exists(one))
        if os.path.exists(path) and any(one.samefile(path) for one in given):
            raise InputError(f"Writing {path} would replace an input; choose another output.")
        table, live, lags = origin.files.output_headers(), origin.live, origin.lags
    for name, values in (headers or {}).items():
        if np.shape(values) not in ((), (count,)):
            raise InputError(
                f"The header {name} has shape {np.shape(values)}; give one value for each trace."
            )
        put(table, live, **{keyword(name): values})
    batches = _as_stored(traces, time.size, live, lags, origin.files.samples if origin else time.size)
    _write_records(path, like, table, batches, description)


def write_converted(path: PathLike, survey: Survey) -> None:
    """Writes every trace of a survey's files, auxiliary ones too, so that reading them needs no option.

    The geometry and any moved fields go to their standard bytes, which changes the survey's `origin` too.
    """
    files, live, geometry = survey.origin.files, survey.origin.live, survey.geometry
    files.standardise(live, *np.hsplit(world_positions(survey), 2))
    if not (geometry.line.cdps or (geometry.areal and files["iline"].any())):
        for name, values in _bin_headers(geometry).items():
            numbers = files[name]
            numbers[live] = values
            files.override(**{name: numbers})
    steps = prepared_steps(files.blocks)
    description = "Converted." if steps is None else f"Prepared: {', '.join(steps)}."
    batches = map(files.read, row_ranges(len(files)))
    _write_records(path, survey, files.output_headers(), batches, description)


def _write_records(path: PathLike, like: Survey, table: np.ndarray, batches: Iterable, text: str) -> None:
    """Writes a survey's traces, with the length, unit and sorting code of its files if it has any."""
    facts = {"CONTENT": "traces", "DOMAIN": "time", "TRACES": len(table)}
    time, sorting, feet = like.geometry.time, 0, False
    if like.origin is not None:
        files = like.origin.files
        time, sorting = Axis(files.samples, time.step), _STACKED * files.is_stack()
        feet = files.per_trace("feet").all()
    ensemble = np.unique(get(table, FIELDS["fldr"]), return_counts=True)[1].max()
    _write(path, facts, text, table, batches, time, ensemble=ensemble, sorting=sorting, feet=feet)


def write_section(
    path: PathLike, section: Section, *, description: str = "", facts: Mapping[str, str] = {}
) -> None:
    """Writes an image, a velocity model or gathers as SEG-Y, with CDP numbers, coordinates and the datum.

    Args:
        path: The file to write. An existing one is replaced.
        section: The values and their grid. A volume is written inline by inline.
        description: Text for the text header.
        facts: Further NAME=value lines for the text header.

    >>> grid = jimg.Grid(jimg.Axis(3, 12.5), jimg.Axis(5, 0.004))
    >>> jimg.write_section("velocity.sgy", jimg.Section(np.full(grid.shape, 2000.0), grid))
    """
    grid, line, gathers = section.grid, section.line, section.offsets is not None
    check_writable(grid)
    offsets = np.asarray(section.offsets if gathers else [0], np.float64)
    across = grid.y or Axis(1, 1.0)
    row, column, member = np.indices((across.size, grid.x.size, len(offsets))).reshape(3, -1)
    x, y, offset = grid.x.values[column], across.values[row], offsets[member]
    centre = line.to_world(x, y)
    half = (line.to_world(x + 0.5) - line.to_world(x - 0.5)) * offset[:, None] / 2
    centre *= facts.get("POSITION") != UNPLACED
    table = new_headers(centre - half, centre + half, offset)
    # Byte 37 holds whole metres, and some programs drop its sign.
    distinct = len(np.unique(np.abs(np.rint(offsets)))) == len(offsets)
    cdps = cdps_on(line, grid.x)
    cdp = cdps.first + cdps.increment * column
    put(table, cdp=row * grid.x.size + cdp, cdpt=member + 1, iline=row + 1, xline=cdp)
    if isinstance(line, Area):
        put(table, xline=line.numbers(grid.x.values, 0)[column], iline=line.numbers(across.values, 1)[row])
    put(table, offset=offset if distinct else member + 1, **{EXACT_OFFSET: offset * 1000})
    put(table, **_start_fields(grid.z, grid.domain))
    datum = np.zeros(len(x)) if section.datum is None else section.datum.reshape(-1, across.size)[column, row]
    put_scaled(table, **dict.fromkeys(("gelev", "selev", "gdel", "sdel"), datum))
    stated = {
        "CONTENT": "gathers" if gathers else "section",
        "DOMAIN": grid.domain,
        "TRACES": len(table),
        **_lateral_facts(cdps, grid.y, line),
        "Z START (S OR M)": grid.z.start,
        "Z STEP (S OR M)": grid.z.step,
        "DATUM": "none" if section.datum is None else "elevation at byte 53, scalar at 69",
        "POSITION": "CDP at byte 21, X and Y at 181 and 185, scalar at 71",
        **({} if distinct else {"OFFSET": "byte 37 numbers the classes; byte 233 has it in thousandths"}),
        **facts,
    }
    values = np.asarray(section.values).reshape(grid.x.size, across.size, len(offsets), -1)
    blocks = (values[column[at], row[at], member[at]] for at in row_ranges(len(table)))
    sorting = _CDP_GATHERS if gathers else _STACKED
    _write(path, stated, description, table, blocks, grid.z, ensemble=len(offsets), sorting=sorting)


def _lateral_facts(cdps: Cdps, y: Axis | None, line: Line) -> dict[str, object]:
    """Where a section's columns lie, to more digits than CDP X/Y can hold. X START is for CDPs from 1."""
    facts: dict[str, object] = {"X START (M)": cdps.bins.start}
    if (cdps.first, cdps.increment) != (1, 1):
        facts = {"FIRST CDP": cdps.first, "CDP INCREMENT": cdps.increment, "FIRST X (M)": cdps.bins.start}
    facts["X STEP (M)"] = cdps.bins.step
    if y:
        origin, along = ("{} {}".format(*place) for place in line.to_world(np.array([0.0, 1e4])).tolist())
        facts |= {"Y START (M)": y.start, "Y STEP (M)": y.step, "ORIGIN (M)": origin, "AT X 10000 M": along}
        facts["NUMBERS"] = "inline at byte 189, crossline at 193"
    return facts


def _as_stored(
    blocks: Iterator[np.ndarray], samples: int, live: np.ndarray, lags: np.ndarray, stored: int
) -> Iterator[np.ndarray]:
    """From blocks of live traces to batches of all the file's, each `stored` samples from its own start."""
    held = np.zeros((0, samples), np.float32)
    mistake = f"The batches do not add up to the survey's {live.sum()} traces of {samples} samples."
    for kept, lag in ((live[at], lags[at]) for at in row_ranges(len(live))):
        while len(held) < kept.sum():
            block = np.asarray(next(blocks, ()))
            if block.shape[1:] != (samples,):
                raise InputError(mistake)
            held = np.concatenate([held, block]) if len(held) else block
        traces, held = np.split(held, [kept.sum()])
        batch = np.zeros((len(kept), stored), np.result_type(traces, np.float32))
        batch[kept] = delayed(traces, -lag[kept], stored)
        yield batch
    if len(held) or next(blocks, None) is not None:
        raise InputError(mistake)


def _write(
    path: PathLike,
    facts: dict,
    description: str,
    table: np.ndarray,
    batches: Iterable,
    axis: Axis,
    **binary: Any,
) -> None:
    if not is_first():
        deque(batches, 0)  # Making the batches may need every process.
        return
    step = axis.step * _START_UNITS[facts["DOMAIN"]]
    padding, earlier = round_start(table, step)
    length, interval = axis.size + padding, 1000 * step
    put(table, ns=_or_zero(length), dt=_or_zero(round(interval)))
    facts = facts | (padding_facts(padding, length, earlier) if earlier else {})
    # Only revision 2 holds a longer trace, or an interval such as a seismograph's 62.5 microseconds.
    revision = 1 if max(length, round(interval)) <= _LARGEST and _is_whole(interval) else 2
    size = FILE_HEADER_SIZE + table.nbytes + 4 * length * len(table)
    with output_file(path, overwrite=True, size=size) as staged, staged.open("wb") as file:
        file.write(text_header(facts, description, revision))
        file.write(_binary_header(length, interval, revision, **binary))
        for rows, batch in zip(row_ranges(len(table)), batches, strict=True):
            with np.errstate(over="ignore"):
                samples = np.ascontiguousarray(batch, ">f4")
            if (np.isinf(samples) & np.isfinite(batch)).any():
                raise InputError("The amplitudes are too large for SEG-Y's 4-byte floats; scale them down.")
            first = np.tile(samples[:, :1].view(np.uint8), padding)
            file.write(np.hstack([table[rows], first, samples.view(np.uint8)]).data)


def _binary_header(
    samples: int, interval: float, revision: int, ensemble: int, sorting: int, feet: bool = False
) -> bytearray:
    """The 400 bytes of the binary header. `interval` is in microseconds, or in millimetres for depth."""
    header = bytearray(FILE_HEADER_SIZE)
    values = {
        3213: ensemble,
        3217: round(interval),
        3221: samples,
        3225: IEEE,
        3229: sorting,
        3255: 2 if feet else 1,
        3501: 0x0100 * revision,
        3503: 1,  # all traces have one length
    }
    for byte, value in values.items():
        struct.pack_into(">h", header, byte - 1, _or_zero(value))
    if revision == 2:
        struct.pack_into(">Id", header, 3269 - 1, samples, round(interval, 9))
        struct.pack_into(">I", header, 3297 - 1, 0x01020304)  # the byte order
    return header[TEXT_SIZE:]


def _or_zero(value: int) -> int:
    """The value if a 2-byte field can hold it, or else zero, which states none."""
    return value if value <= _LARGEST else 0


def check_writable(target: Grid | Axis) -> None:
    """Refuses a grid or a time axis that SEG-Y cannot hold. Call it before any long work."""
    if isinstance(target, Grid):
        check_grid_size(target.shape, "The grid")
    axis, domain = (target.z, target.domain) if isinstance(target, Grid) else (target, "time")
    unit, fine = ("s", "microseconds") if domain == "time" else ("m", "millimetres")
    if axis.size > _LARGEST:
        raise InputError(
            f"SEG-Y's number of samples (byte 3221) holds at most {_LARGEST}, not {axis.size}; "
            "use a shorter or coarser axis."
        )
    interval = axis.step * _START_UNITS[domain] * 1000
    # A fractional time interval is the recorder's own, and is written as revision 2.
    if not 1 <= round(interval) <= _LARGEST or (domain == "depth" and not _is_whole(interval)):
        raise InputError(
            f"SEG-Y's sample interval (byte 3217) holds 1 to {_LARGEST} whole {fine}, not {axis.step:g} "
            f"{unit}; choose a step that it can hold."
        )
    _start_fields(axis, domain)


def _start_fields(axis: Axis, domain: str) -> dict[str, int]:
    """The delay field and its scalar for the axis's first sample."""
    for scalar in (1, -10, -100, -1000, -10_000, 10, 100):
        start = axis.start * _START_UNITS[domain] * (-scalar if scalar < 0 else 1 / scalar)
        if abs(start) <= _LARGEST and abs(start - round(start)) < 1e-3:
            return {"delrt": round(start), "sctrh": scalar}
    raise InputError(
        f"SEG-Y's delay recording time (byte 109) cannot hold a start of {axis.start:.9g} "
        f"{'s' if domain == 'time' else 'm'}; choose a rounder one."
    )


def _is_whole(interval: float) -> bool:
    return abs(interval - round(interval)) <= 1e-6 * interval


def cdps_on(line: Line, x: Axis) -> Cdps:
    """The numbers of a section's columns: the survey's, if each column is one of its CDPs, or else from 1."""
    if line.cdps:
        numbers = line.cdps.numbers(np.array([x.start, x.start + x.step, x.end]))
        first, second, _ = whole = np.rint(numbers)
        if np.abs(numbers - whole).max() < 0.01 and first != second:
            return Cdps(x, int(first), int(second - first))
    return Cdps(x, 1, 1)


def _bin_headers(geometry: Geometry) -> dict[str, np.ndarray]:
    """Each trace's CDP number, and in 3-D its inline and crossline."""
    line = geometry.line
    if isinstance(line, Area):
        xline, iline = (
            line.numbers(np.floor(np.asarray(at) / step + 0.499) * step, axis)
            for axis, (at, step) in enumerate(zip(geometry.midpoints, line.bin, strict=True))
        )
        across, along = (np.unique(values, return_inverse=True)[1] for values in (iline, xline))
        return {"cdp": across * (along.max() + 1) + along + 1, "iline": iline, "xline": xline}
    cdps = cdps_on(line, natural_bins(geometry))
    # A midpoint on a bin's edge always rounds down: rounding to even would fill every other bin.
    index = np.floor((np.asarray(geometry.midpoint) - cdps.bins.start) / cdps.bins.step + 0.499)
    return {"cdp": cdps.first + cdps.increment * index.clip(0, cdps.bins.size - 1)}


def _geometry_headers(geometry: Geometry, datum: float | None) -> np.ndarray:
    """Trace headers for a survey that came from no file."""
    stations = [np.asarray(station, np.float64) for station in (geometry.source, geometry.receiver)]
    source, receiver = (geometry.line.to_world(station[:, 0], station[:, 1]) for station in stations)
    table = new_headers(source, receiver, np.asarray(geometry.offset))
    heights = {"selev": stations[0][:, 2], "gelev": stations[1][:, 2]}
    if datum is not None:
        # Zero-offset traces read as a stack, which lies on its datum.
        levels = np.full((2, len(table)), datum) if np.any(geometry.offset) else heights.values()
        heights |= dict(zip(("sdel", "gdel"), levels, strict=True))
    put_scaled(table, **heights)
    put(table, **_bin_headers(geometry), **_start_fields(geometry.time, "time"))
    _, first, shot = np.unique(stations[0], axis=0, return_index=True, return_inverse=True)
    record = np.argsort(np.argsort(first))[shot.ravel()]
    put(table, fldr=record + 1, ep=record + 1, tracf=place_in_group(record) + 1)
    return table
