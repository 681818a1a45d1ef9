"""The plots of sections, gathers, volumes, plain arrays and Zarr stores. Only what is shown is read."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jimg.core.grid import Axis, Grid
from jimg.core.section import Section
from jimg.io.segy.sections import Domain
from jimg.io.stores.arrays import Dataset, opened_store
from jimg.io.traces.files import TraceFiles
from jimg.io.units import Spacing, split_spacing
from jimg.report import imaging, panels
from jimg.report.methods import slider_block
from jimg.report.overviews import slice_blocks, sliced, spectrum_block
from jimg.report.page import Block, plot_block, table_block
from jimg.report.panels import DEPTH, DISTANCE, TIME, Curve, Panel, Raster, even_indices, omitted
from jimg.report.wave import migration_blocks
from jimg.runtime.errors import InputError, warn
from jimg.runtime.limits import check_memory
from jimg.wave.imaging import reflectivity

_MOST_SAMPLES = 16_000_000
_MOST_PANELS, _SAMPLES = 40, 30_000_000
# Making a page holds this many copies of what it reads.
_COPIES = 12


def is_signed(values: np.ndarray) -> bool:
    """Whether values look like amplitudes, and not like a velocity or another positive quantity."""
    return bool((np.asarray(values) < 0).any() or not np.any(values))


def _style(values: np.ndarray, quantity: str = "Value") -> dict[str, Any]:
    name, colours = ("Amplitude", None) if is_signed(values) else (quantity, "turbo")
    return {"name": name, "colours": colours}


class Labels(NamedTuple):
    quantity: str = "Value"
    """What a section with no negative value holds."""
    across: str = panels.OFFSET
    """The axis of a gather."""
    tomogram: bool = False


def labels_of(files: TraceFiles) -> Labels:
    """What a section holds, as far as its file's name or jimg's text header tells."""
    name, text = files.paths[0].name.lower(), files.blocks[0].text.lower() if files.facts else ""
    across = "Angle (degrees)" if "angle gathers" in text else panels.OFFSET
    if "uncertainty" in name:
        return Labels("Standard deviation" + bool(text) * (" (m)" if "depths in m" in text else " (m/s)"))
    is_velocity = "VELOCITY" in files.facts or "velocity" in name or "tomogram" in text
    return Labels("Velocity (m/s)" if is_velocity else "Value", across, "tomogram" in text)


def section_blocks(
    title: str, section: Section, labels: Labels | None = None, *, brief: bool = False
) -> list[Block]:
    """The plots of a section, gathers or a volume. `brief` leaves out the spectrum."""
    section, grid = replace(section, values=np.asarray(section.values)), section.grid
    quantity, across, tomogram = labels or Labels()
    if tomogram and not grid.y and section.datum is not None and not np.ptp(section.datum):
        return [_tomogram_block(title, section)]
    if section.offsets is not None:
        stack = replace(section, values=section.values.sum(axis=-2), offsets=None)
        caption = "The sum of the gathers. Click on it for the nearest one."
        frames = panels.gather_frames({"Gather": section}, across)
        return [imaging.image_block(title, caption, stack, frames=frames)]
    style = _style(section.values, quantity)
    if grid.y:
        blocks = slice_blocks(section, **style)
        blocks = [replace(one, title=f"{title}: {one.title.lower()}") for one in blocks] if brief else blocks
    else:
        blocks = [plot_block(title, "", panels.section_panel(section, **style), height=680)]
    if not (brief or style["colours"]) and grid.domain == "time":
        blocks.append(spectrum_block(section.values, grid.z.step))
    return blocks


def _tomogram_block(title: str, model: Section) -> Block:
    """A tomogram against elevation. The air, which the file fills with the ground's velocity, is blank."""
    values = model.values
    air = np.logical_and.accumulate(np.diff(values, append=np.nan) == 0, axis=1)
    ground = replace(model, values=np.where(air, np.nan, values))
    return plot_block(title, "The air is blank.", panels.elevation_panel(ground, "Velocity (m/s)", "turbo"))


def array_blocks(values: np.ndarray, spacing: Spacing, domain: Domain | None) -> list[Block]:
    """`values` may be mapped from a file; only what is shown is read."""
    values, (across, down) = np.atleast_1d(values.squeeze()), split_spacing(spacing)
    if values.ndim > 3:
        raise InputError(f"The array has shape {values.shape}; give (x, z), (x, y, z) or one profile.")
    labels, steps = ["Column", "Row", "Sample"], [1.0, 1.0, 1.0]
    if across:
        labels = [DISTANCE, "y (m)", {"time": TIME, "depth": DEPTH, None: "Time or depth"}[domain]]
        steps = [across, across, down or across]
    else:
        warn("An array states no positions, so the axes count from 0; --spacing and --domain give them.")
    kept = {1: [2], 2: [0, 2], 3: [0, 1, 2]}[values.ndim]
    axes = [Axis(size, steps[k]) for size, k in zip(values.shape, kept, strict=True)]
    labels = [labels[k] for k in kept]
    if values.ndim == 3:
        return sliced(values, axes, labels, **_style(values[len(values) // 2]))
    stride = math.ceil(values.size / (_MOST_SAMPLES if values.ndim == 2 else 20_000))
    values, positions = np.array(values[::stride], np.float64), axes[0].values[::stride]
    left_out = [f"All but 1 {'column' if values.ndim == 2 else 'sample'} in {stride}."] * (stride > 1)
    if values.ndim == 1:
        shown = Panel("", "Value", labels[0], curves=[Curve("", values, positions)])
    else:
        raster = Raster(values=values, across=positions, down=axes[1].values, **_style(values))
        shown = Panel("", labels[0], labels[1], [raster])
    return [plot_block("Array", "", shown, height=680, left_out=left_out)]


def store_blocks(path: Path) -> list[Block]:
    with opened_store(path) as store:
        show = {"extended gathers": _gathers, "velocity cubes": _cubes}.get(store.kind)
        if show is None:
            raise InputError(
                f"{path} holds neither gathers nor cubes from jimg; save an array of it as .npy."
            )
        sizes = {name: f"{one.size}, from {one.start:g} to {one.end:g}" for name, one in store.axes.items()}
        facts = {name: value for name, value in store.attributes.items() if name != "line_vertices"}
        return [*show(store), table_block("Store", "Its axes and attributes.", sizes | facts)]


def _part(store: Dataset, name: str, order: list[str], **at: int | np.ndarray) -> np.ndarray:
    """Some indices of an array, with its axes in `order`, however the store has them."""
    axes, values = store.arrays[name]
    points = math.prod(np.size(at[axis]) if axis in at else store.axes[axis].size for axis in axes)
    check_memory(_COPIES * points * values.dtype.itemsize, f"Viewing the store's {name}")
    part = np.asarray(values.oindex[tuple(at.get(axis, slice(None)) for axis in axes)])
    left = [axis for axis in axes if np.ndim(at.get(axis, [])) > 0]
    return part.transpose([left.index(axis) for axis in order])


def _middle(store: Dataset) -> dict[str, int]:
    return {"y": store.axes["y"].size // 2} if "y" in store.axes else {}


def _gathers(store: Dataset) -> list[Block]:
    names = [name for name in ("x", "lag_x", "lag_z", "lag_t", "z") if name in store.axes]
    axes, at = {name: store.axes[name] for name in names}, _middle(store)
    each = math.prod(axis.size for axis in axes.values()) / axes["x"].size
    columns = even_indices(axes["x"].size, int(np.clip(_SAMPLES / each, 3, panels.MOST_GATHERS)))
    sections = {name: _part(store, name, ["x", "z"], **at) for name in ("image", "illumination", "velocity")}
    gathers = _part(store, "gathers", names, x=columns, **at)
    gathers = np.asarray(reflectivity(gathers, sections["illumination"][columns], axes["z"].step))
    blocks = migration_blocks(sections, axes, columns, gathers)
    return [*blocks, table_block("Run", "", {"shown": "the middle inline"})] if at else blocks


def _cubes(store: Dataset) -> list[Block]:
    grid, count = Grid(store.axes["x"], store.axes["time"]), store.axes["panel"].size
    some = even_indices(count, int(np.clip(_SAMPLES / grid.size / 2, 3, _MOST_PANELS)))
    order, at = ["panel", "x", "time"], _middle(store)
    cubes = (_part(store, name, order, panel=some, **at) for name in ("migration", "demigration"))
    velocities = _part(store, "velocity", ["panel"], panel=some)
    left_out = omitted(len(some), count, "velocities") + ["All but the middle inline."] * bool(at)
    return [slider_block(velocities, next(cubes), next(cubes), grid, left_out=left_out)]
