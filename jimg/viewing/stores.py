"""Zarr stores, of which only what is shown is read."""

import math
from pathlib import Path

import numpy as np

from jimg.core.errors import InputError
from jimg.core.grid import Grid
from jimg.core.limits import check_memory
from jimg.io.stores import Dataset, opened_store
from jimg.report.icube import slider_block
from jimg.report.page import Block, table_block
from jimg.report.thinning import spread
from jimg.report.wave import migration_blocks
from jimg.wave.imaging import reflectivity

_MOST_GATHERS, _MOST_PANELS, _SAMPLES = 41, 40, 30_000_000
# How often making a page copies what it reads.
_COPIES = 12


def store_blocks(path: Path) -> list[Block]:
    with opened_store(path) as store:
        show = {"extended gathers": _gathers, "velocity cubes": _cubes}.get(store.kind)
        if show is None:
            raise InputError(
                f"{path} holds neither gathers nor cubes from jimg; save an array of it as .npy."
            )
        sizes = {
            name: f"{axis.size}, from {axis.start:g} to {axis.end:g}" for name, axis in store.axes.items()
        }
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
    columns = spread(axes["x"].size, int(np.clip(_SAMPLES / each, 3, _MOST_GATHERS)))
    sections = {name: _part(store, name, ["x", "z"], **at) for name in ("image", "illumination", "velocity")}
    gathers = _part(store, "gathers", names, x=columns, **at)
    gathers = np.asarray(reflectivity(gathers, sections["illumination"][columns], axes["z"].step))
    return migration_blocks(sections, axes, columns, gathers, {"shown": "the middle inline"} if at else {})


def _cubes(store: Dataset) -> list[Block]:
    grid, count = Grid(store.axes["x"], store.axes["time"]), store.axes["panel"].size
    some = spread(count, int(np.clip(_SAMPLES / grid.size / 2, 3, _MOST_PANELS)))
    order, at = ["panel", "x", "time"], _middle(store)
    cubes = (_part(store, name, order, panel=some, **at) for name in ("migration", "demigration"))
    left_out = [f"{count - len(some)} of the {count} velocities."] * (len(some) < count)
    left_out += ["All but the middle inline."] * bool(at)
    return [
        slider_block(
            _part(store, "velocity", ["panel"], panel=some), next(cubes), next(cubes), grid, left_out
        )
    ]
