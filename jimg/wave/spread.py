"""Sorting traces into shots, and giving each its stations and a window of the model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike
from scipy.spatial import KDTree

from jimg.core.area import SAME_PLACE
from jimg.core.geometry import Geometry
from jimg.core.grid import Grid
from jimg.core.medium import Medium
from jimg.runtime.errors import InputError
from jimg.wave.program import Program
from jimg.wave.shots import Shots
from jimg.wave.stations import Surface, locate


class Spread(NamedTuple):
    """Positions in cells of the model, depth first. Short rows are filled up with silent stations."""

    source: np.ndarray
    """(shots, sources that fire together, axes)"""
    fires: np.ndarray
    receivers: np.ndarray
    """(shots, receivers, axes)"""
    live: np.ndarray
    trace: np.ndarray
    source_index: np.ndarray
    """(traces,): sources are numbered in order of x, then y, then elevation."""


def surface_on(grid: Grid, datum: float, given: bool | ArrayLike, medium: Medium) -> Surface | None:
    """The surface of `WaveSolver`'s argument `free_surface`."""
    if not np.ndim(given):
        solid = None if medium.vs is None else medium.vs[..., 0] > 0
        return Surface(np.zeros((), np.float32), solid) if given else None
    if np.shape(given) != grid.shape[:-1]:
        raise InputError(
            f"`free_surface` has shape {np.shape(given)}; give True, or {grid.shape[:-1]} elevations."
        )
    depth = np.round((datum - np.asarray(given, np.float64) - grid.z.start) / grid.z.step, 3)
    if not ((depth >= 0) & (depth <= grid.z.size - 3)).all():
        raise InputError(
            f"`free_surface` has elevations of {np.min(given):g} to {np.max(given):g} m, and the model runs "
            f"from {datum - grid.z.start:g} down to {datum - grid.z.end:g} m; raise the datum, "
            "or deepen the model."
        )
    return Surface(depth.astype(np.float32), np.ones(depth.shape, bool))


def sort_into_shots(
    geometry: Geometry, grid: Grid, datum: float, reciprocal: bool, simultaneous: ArrayLike | None = None
) -> Spread:
    """Traces that share a source, or a receiver if `reciprocal`, or else a label, make a shot."""
    check_inside(geometry, grid, datum)
    ends = _ends(np, jax.tree.map(np.float64, geometry), grid, datum, reciprocal)
    source, receiver = np.clip(ends, 0, [axis.size - 1 for axis in (grid.z, *grid.lateral)])
    stations = np.asarray(geometry.receiver if reciprocal else geometry.source, np.float64)
    index = _numbered(stations, min(SAME_PLACE, grid.x.step / 20))
    if simultaneous is not None and np.shape(simultaneous) != index.shape:
        raise InputError(
            f"`simultaneous` has shape {np.shape(simultaneous)}; give {len(index)} labels, one a trace."
        )
    shot = index if simultaneous is None else np.unique(simultaneous, return_inverse=True)[1]
    trace, live = _rows(shot)
    first = np.unique(shot * len(index) + index, return_index=True)[1]
    firing, fires = _rows(shot[first])
    silenced = np.where(live, trace, len(geometry))
    return Spread(source[first[firing]], fires, receiver[trace], live, silenced, index)


def _numbered(stations: np.ndarray, reach: float) -> np.ndarray:
    """Numbers the stations, alike for those within `reach`. Rounding their positions would split some."""
    places, place = np.unique(stations, axis=0, return_inverse=True)
    tree, number, count = KDTree(places), np.full(len(places), -1), 0
    for first in range(len(places)):
        if number[first] < 0:
            near = np.array(tree.query_ball_point(places[first], reach))
            number[near[number[near] < 0]], count = count, count + 1
    return number[place.ravel()]


def _rows(group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A row of indices for each group, padded with its first member, and a mask of the real entries."""
    _, first, count = np.unique(group, return_index=True, return_counts=True)
    live = np.arange(count.max()) < count[:, None]
    members = np.repeat(first[:, None], count.max(), axis=1)
    members[live] = np.argsort(group, kind="stable")
    return members, live


def _cells(xp: Any, stations: Any, grid: Grid, datum: float) -> Any:
    metres = (datum - stations[:, 2], *stations.T[: len(grid.lateral)])
    axes = zip(metres, (grid.z, *grid.lateral), strict=True)
    return xp.stack([(at - axis.start) / axis.step for at, axis in axes], axis=1)


def _ends(xp: Any, geometry: Geometry, grid: Grid, datum: float, reciprocal: bool) -> tuple[Any, Any]:
    """Each trace's emitting and listening station, in cells; `xp` is NumPy or JAX's."""
    cells = [_cells(xp, stations, grid, datum) for stations in (geometry.source, geometry.receiver)]
    source, receiver = cells[::-1] if reciprocal else cells
    if grid.y is None:
        # On a crooked line, moveout depends on the true offset more than on where the receiver projects.
        x, own = source[:, 1] + geometry.offset / grid.x.step * (-1 if reciprocal else 1), receiver[:, 1]
        x = xp.clip(x, xp.minimum(own, 0), xp.maximum(own, grid.x.size - 1))
        receiver = xp.stack([receiver[:, 0], x], axis=1)
    return source, receiver


def check_inside(geometry: Geometry, grid: Grid, datum: float, margin: float = 1e-3) -> None:
    """Refuses a station more than `margin` cells outside the model."""
    if geometry.areal and grid.y is None:
        raise InputError("The survey is 3-D and the model is 2-D; give a grid with a y axis.")
    axes = (grid.z, *grid.lateral)
    for name, stations in (("source", geometry.source), ("receiver", geometry.receiver)):
        cells = _cells(np, np.asarray(stations, np.float64), grid, datum)
        outside = np.abs(cells - np.clip(cells, 0, [axis.size - 1 for axis in axes])) > margin
        if not outside.any():
            continue
        trace = int(np.flatnonzero(outside.any(axis=1))[0])
        cure = (
            f"raise the datum to {stations[:, 2].max() + grid.z.start:g} m or more"
            if cells[trace, 0] < -margin
            else "give a larger model"
        )
        named = list(zip(("depth", "x", "y"), axes, cells[trace], strict=False))
        place = ", ".join(f"{label} {axis.start + at * axis.step:g} m" for label, axis, at in named)
        extent = ", ".join(f"{label} {axis.start:g} to {axis.end:g} m" for label, axis, _ in named)
        raise InputError(
            f"The {name} of trace {trace + 1} is at {place}, outside the model ({extent}); {cure}."
        )


def windows(
    spread: Spread, shape: tuple[int, ...], margins: tuple[float, ...]
) -> tuple[tuple[int, ...], np.ndarray]:
    """One size that holds any shot's stations with the margins, in cells, and each shot's corner."""
    stations = np.concatenate([spread.source, spread.receivers], axis=1)
    low, high = np.floor(stations.min(axis=1) + 1e-6), np.ceil(stations.max(axis=1) - 1e-6)
    low, high = np.maximum(low - np.ceil(margins), 0), np.minimum(high + np.ceil(margins) + 1, shape)
    size = np.maximum((high - low).max(axis=0), 2)
    corner = np.clip((low + high - size) // 2, 0, np.subtract(shape, size))
    return tuple(int(cells) for cells in size), corner.astype(np.int32)


def place(spread: Spread, program: Program, corner: np.ndarray, surface: Surface | None, dtype: Any) -> Shots:
    source = locate(program, program.source, spread.source, spread.fires, corner, surface, dtype)
    receivers = locate(program, program.record, spread.receivers, spread.live, corner, surface, dtype)
    return Shots(corner, source, receivers, spread.trace.astype(np.int32))


def sources_of(trace: ArrayLike, source_index: ArrayLike, count: int) -> Array:
    """The numbers of the `count` sources of the shot with these traces; a silent one's is out of range."""
    silent = np.iinfo(np.int32).max
    numbers = jnp.take(source_index, trace, mode="fill", fill_value=silent)
    return numbers[:1] if count == 1 else jnp.unique(numbers, size=count, fill_value=silent)


@jax.jit(static_argnames=("datum", "reciprocal", "sources"))
def moved(
    shots: Shots,
    source_index: ArrayLike,
    geometry: Geometry,
    surface: Surface | None,
    program: Program,
    grid: Grid,
    datum: float,
    reciprocal: bool,
    sources: int,
) -> Shots:
    """The same shots and windows, with the stations of `geometry`. A source is at the mean of its traces'."""
    source, receiver = _ends(jnp, geometry, grid, datum, reciprocal)
    # Average a source's positions relative to one of them, so that float32 loses no precision.
    near = jnp.zeros_like(source, shape=(sources, source.shape[1])).at[source_index].set(source)
    near = jax.lax.stop_gradient(near)
    fold = jnp.bincount(source_index, length=sources + 1)[source_index, None]
    source = near.at[source_index].add((source - near[source_index]) / fold)
    firing = shots.source[0].cells[0].shape[1]
    numbers = jax.vmap(sources_of, (0, None, None))(shots.trace, source_index, firing)
    fixed = shots.corner, surface, shots.source[0].weights[0].dtype
    return shots._replace(
        source=locate(program, program.source, source[numbers], numbers < sources, *fixed),
        receivers=locate(program, program.record, receiver[shots.trace], shots.trace < len(receiver), *fixed),
    )
