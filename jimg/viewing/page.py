"""`view`: one page for a file, an object, or a result folder with its run.json."""

import inspect
import json
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from html import escape
from pathlib import Path
from typing import Any

from jimg.core.geometry import Survey
from jimg.core.section import Section
from jimg.io.inputs import PathLike, Paths, read_text
from jimg.io.outputs import output_file
from jimg.io.segy.opening import open_files
from jimg.io.segy.reading import read
from jimg.io.segy.sections import Domain
from jimg.io.stores.arrays import is_store
from jimg.io.traces.headers import HeaderBytes
from jimg.io.units import Spacing
from jimg.report import imaging
from jimg.report.page import Block, render, table_block
from jimg.report.panels import Raster, gather_frames
from jimg.runs.image import image_blocks
from jimg.runs.result import Result
from jimg.runtime.errors import InputError, JimgWarning, warn
from jimg.viewing import sections, shots
from jimg.viewing.files import ViewOptions, file_blocks, whole_section
from jimg.viewing.shots import Records
from jimg.workflows.job import ImagingResult

# Each image, with its velocity and what that is called.
_IMAGES = {"image": ("velocity", imaging.RMS), "depth_image": ("depth_velocity", imaging.INTERVAL)}
_TABLES = ("steps", "measured", "parameters", "timings")
_FROM_FILES = "This page is made from the folder's files. Its report.html also shows what they do not hold."
# A sandboxed frame has no storage of its own, so this keeps its picks in one entry of the notebook's.
_KEEPER = """
const [key] = this.srcdoc.match(/(?<=<meta name="picks" content=")jimg [0-9a-f]+/);
const { port1, port2 } = new MessageChannel();
port1.onmessage = ({ data }) => {
  localStorage.setItem(key, data);
  port1.postMessage(data);
};
this.contentWindow.postMessage(localStorage.getItem(key), "*", [port2]);
"""


@dataclass(frozen=True)
class Page:
    """An interactive page that needs no other file. A notebook shows it as a cell's result."""

    html: bytes = field(repr=False)

    def save(self, path: PathLike) -> None:
        """Writes the page, in place of any file of that name."""
        with output_file(path, overwrite=True) as staged:
            staged.write_bytes(self.html)

    def _repr_html_(self) -> str:
        # The sandbox keeps the page and the notebook from each other.
        return (
            '<iframe sandbox="allow-scripts allow-downloads" style="width: 100%; height: 900px; border: 0" '
            f'onload="{escape(_KEEPER)}" srcdoc="{escape(self.html.decode())}"></iframe>'
        )


def view(
    what: Paths | Section | Survey | Result | ImagingResult,
    *,
    title: str | None = None,
    domain: Domain | None = None,
    shape: Sequence[float] | None = None,
    records: Records = None,
    dt: float | None = None,
    spacing: Spacing = None,
    header_bytes: HeaderBytes = None,
    geometry: Paths | None = None,
    delay: float | None = None,
    **more: Any,
) -> Page:
    """Makes an interactive page with zoom, clip, gain and a readout, to show in a notebook or to save.

    Args:
        what: A `Section`, a `Survey` or an imaging result; or any file, store or folder that jimg reads or
            writes. Of a large one, the page holds a part and says which.
        title: The page's heading; by default the file's name.
        domain: Whether a section or an array that does not say is in "time" or "depth".
        shape: A raw file's (x, z) size.
        records: The number of the one shot to show, or the numbers of the first and the last.

    The other arguments are those of `read`.

    >>> grid = jimg.Grid(jimg.Axis(3, 12.5), jimg.Axis(5, 0.004))
    >>> jimg.view(jimg.Section(np.full(grid.shape, 2000.0), grid), title="Velocity").save("page.html")
    """
    inspect.signature(read).bind_partial(**more)
    if isinstance(what, Result):
        return Page(what.contents.report(title))
    if isinstance(what, ImagingResult):
        images = {name: one for name, one in what.sections.items() if sections.is_signed(one.values)}
        others = [imaging.image_block(name, "", one) for name, one in images.items() if name != "stack"]
        quality = what.quality and what.quality.record()
        return Page(render(title or "Image", [*image_blocks(what), *others], what.notes, quality))
    if isinstance(what, Section):
        return Page(render(title or "Section", sections.section_blocks(title or "Section", what)))
    if isinstance(what, Survey):
        return Page(render(title or "Survey", shots.survey_blocks(what, records), what.notes))
    paths = _paths(what)
    title = title or paths[0].absolute().name + (f" and {len(paths) - 1} more" if paths[1:] else "")
    options = dict(more, dt=dt, spacing=spacing, header_bytes=header_bytes, geometry=geometry, delay=delay)
    notes, quality = [], None
    # The readers' warnings become the page's notes.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", JimgWarning)
        if len(paths) == 1 and (paths[0] / "run.json").is_file():
            record = _read_record(paths[0])
            notes, quality = record["notes"], record.get("quality")
            blocks = _folder_blocks(paths[0], record)
        else:
            blocks = file_blocks(paths, ViewOptions(domain, shape, records, options))
    if records is not None and not any(block.plot and block.plot.elsewhere for block in blocks):
        raise InputError(f"{paths[0]} holds no shots or gathers to choose from; drop `records`.")
    notes = list(dict.fromkeys(notes + [str(one.message) for one in caught if one.category is JimgWarning]))
    return Page(render(title, blocks, notes, quality))


def _paths(what: Any) -> list[Path]:
    given = list(what) if isinstance(what, list | tuple) else [what]
    if not given or not all(isinstance(one, str | os.PathLike) for one in given):
        raise InputError(
            f"Cannot view this {type(what).__name__}; give a path, a Survey, an imaging result, or a "
            "Section, as in jimg.Section(values, grid)."
        )
    if missing := [one for one in given if not os.path.exists(one)]:
        raise InputError(f"{missing[0]} does not exist; check the path.")
    return [Path(one) for one in given]


def _read_record(folder: Path) -> dict[str, Any]:
    try:
        record = json.loads(read_text(folder / "run.json"))
        render("", [], quality=record.get("quality"))  # fails if the verdict is damaged
        return {**record, "notes": [str(note) for note in record.get("notes", ())]}
    except (ValueError, TypeError, KeyError, AttributeError, IndexError, RecursionError):
        raise InputError(
            f"{folder / 'run.json'} is damaged, or not jimg's; view the files one by one."
        ) from None


def _folder_blocks(folder: Path, record: dict[str, Any]) -> list[Block]:
    found: dict[str, tuple[Section, sections.Labels]] = {}
    others = []
    for path in sorted(folder.iterdir()):
        if path.suffix not in (".sgy", ".csv") and not is_store(path):
            continue
        try:
            files = open_files(path) if path.suffix == ".sgy" else None
            if files and (section := whole_section(files, ViewOptions())):
                found[path.stem] = section, sections.labels_of(files)
            elif (first := file_blocks([path], ViewOptions())[0]).plot:
                others.append(replace(first, title=path.name))
        except InputError as error:
            warn(f"Left out {path.name}. {error}")
    if (folder / "report.html").is_file():
        warn(_FROM_FILES)
    images = {name: found[name][0].grid for name in _IMAGES if name in found and not found[name][0].grid.y}
    blocks = [_image_block(name, found) for name in images]
    if found.keys() >= {"image", "stack"}:
        blocks.append(imaging.stack_block(found["image"][0], found.pop("stack")[0]))
    for name, (section, labels) in sorted(found.items(), key=lambda item: item[0] not in _IMAGES):
        beside_image = section.offsets is not None and section.grid in images.values()
        if not (name in images or beside_image):
            blocks += sections.section_blocks(f"{name}.sgy", section, labels, brief=True)
    tables = (
        table_block(name.title(), "From run.json.", record[name])
        for name in _TABLES
        if isinstance(record.get(name), dict)
    )
    return [*blocks, *others, *tables]


def _image_block(name: str, found: dict[str, tuple[Section, sections.Labels]]) -> Block:
    image, (stem, label) = found[name][0], _IMAGES[name]
    alike = {other: one for other, (one, _) in found.items() if one.grid == image.grid}
    layers: list[Raster] = []
    if velocity := alike.get(stem, alike.get("interval_velocity")):
        doubt = alike.get("uncertainty", alike.get("velocity_uncertainty"))
        layers = imaging.velocity_overlays(velocity, label, alike.get("confidence"), doubt)
    if gathers := {other: one for other, one in alike.items() if one.offsets is not None}:
        frames = gather_frames(gathers, found[next(iter(gathers))][1].across)
        caption = "Click on it for the nearest gather."
        return imaging.image_block(f"{name}.sgy", caption, image, *layers, frames=frames)
    return imaging.image_block(f"{name}.sgy", "", image, *layers)
