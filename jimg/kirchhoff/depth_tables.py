"""Traveltime tables for depth migration, in memory that grows in proportion to the line's length.

Stations that lie close together share a table. It holds the mean slowness, time over distance, on a coarse
grid: that is smooth, and each trace multiplies it by its own exact distance. A table covers only its
station's aperture. The traces are migrated in rounds, each of which interpolates a few tables onto the
stretch of the image that its traces reach. In 3-D, tables are fewer, and each also holds the derivative of
its mean slowness in the position of its source. They and the rounds are cut to the aperture along x only.
"""

import math
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int
from scipy.ndimage import map_coordinates
from scipy.spatial import KDTree

from jimg.core.arrays import as_array, as_float, concrete, recomputed
from jimg.core.geometry import Geometry
from jimg.core.grid import Axis, Grid
from jimg.core.medium import Medium
from jimg.kirchhoff.aperture import Aperture
from jimg.kirchhoff.operator import station_positions
from jimg.kirchhoff.tiles import Tiling
from jimg.runtime.errors import InputError
from jimg.signal.interpolation import sample_traces
from jimg.signal.smoothing import along, tent_matrix
from jimg.traveltime.eikonal import mean_slowness

# On a line, the eikonal grid has this many steps down. They are shortened to twice the image's larger step,
# if all the tables then have no more than this many nodes. In 3-D the nodes are a firm limit.
_STEPS_DOWN, _STEPS_DOWN_IN_3D, _MOST_NODES = 100, 16, 2**24
# On a line, stations share a table within one cell, and within this many metres of elevation.
_SAME_HEIGHT = 4.0
# In 3-D they share one within so many cells, along x, y and z.
_SHARED_CELLS = np.array([4, 4, 2])
# Values in all the tables that are on the image's grid at once.
_VALUES_AT_ONCE = 2**26
# Neighbouring tables that are solved in one window, for each device.
_SOLVED_TOGETHER = 16


class Tables(eqx.Module):
    """The tables of a survey, in order of their sources' x."""

    layers: Float[Array, "layer table *x z"]
    """At every few depths below the datum: the mean slowness, and then the ray's direction.

    In 2-D that is its angle from the vertical. In 3-D it is its unit vector less the straight ray's, and
    three more layers may follow: the derivatives of the first in the source's x, y and depth.
    """
    sources: Float[Array, "table axis"]
    """Their x, [y,] and depth below elevation zero."""
    first: Int[Array, " table"]
    """Where on the first of the `lateral` axes each table starts."""
    lateral: tuple[Axis, ...]
    grid: Grid
    distance: float | None = eqx.field(static=True)
    """The aperture's distance limit in metres, beyond which the tables hold nothing."""

    @classmethod
    def solved(
        cls, geometry: Geometry, grid: Grid, medium: Medium, datum: np.ndarray, aperture: Aperture
    ) -> tuple["Tables", np.ndarray]:
        """The tables of a medium, and which of them serve each trace's source and receiver."""
        stations, dtype = _stations(geometry), medium.vp.dtype
        depths = grid.z.start - datum.max(), grid.z.end - datum.min()
        corners = [*((axis.start, axis.end) for axis in grid.lateral), depths]
        everything = np.vstack([stations, np.transpose(corners)])
        origin, extent = everything.min(axis=0), np.ptp(everything, axis=0)
        longest, length = float(np.abs(geometry.offset).max()), float(np.linalg.norm(extent[:-1]))
        # On a long line the dip limit bounds the distance too. A quarter is added for the taper.
        limit = 1.25 * (float(extent[-1]) * math.tan(aperture.dip_angle) + longest / 2)
        distance = aperture.distance or (limit if limit < length else None)
        reach = (distance or length) + longest / 2
        steps = np.maximum(_cell_size(grid, extent, reach), [axis.step for axis in grid.axes])
        ends = zip([*origin[:-1], 0], extent, steps, strict=True)
        coarse = grid.with_axes(Axis.covering(first, first + size + step, step) for first, size, step in ends)

        shared = _SHARED_CELLS * steps if grid.y else np.array([steps[0], _SAME_HEIGHT])
        cells = np.floor((stations - origin) / shared + [*[0.51] * len(grid.lateral), 0]).astype(int)
        table = np.unique(np.ravel_multi_index(tuple(cells.T), cells.max(axis=0) + 1), return_inverse=True)[1]
        sources = np.column_stack([np.bincount(table, v) / np.bincount(table) for v in stations.T])
        width, starts, groups = _windows(coarse.x, sources - origin, reach)
        window = grid.with_axes(map(Axis, (width, *coarse.shape[1:]), steps))

        below = (-origin[-1] - datum).astype(dtype)
        columns = [(a.values - b.start) / b.step for a, b in zip(coarse.lateral, grid.lateral, strict=True)]
        coarse_below = map_coordinates(below, np.meshgrid(*columns, indexing="ij"), order=1, mode="nearest")
        groups, coarse_below, sources = (as_array(v, dtype) for v in (groups, coarse_below, sources))
        layers = _solved(grid, window, starts, groups, _levelled(grid, coarse, medium, below), coarse_below)
        starts = as_array(np.repeat(starts, groups.shape[1]))
        return cls(layers, sources, starts, coarse.lateral, grid, distance), table.reshape(-1, 2)

    @classmethod
    def given(
        cls,
        geometry: Geometry,
        grid: Grid,
        medium: Medium,
        datum: np.ndarray,
        aperture: Aperture,
        sources: ArrayLike,
        times: ArrayLike,
    ) -> tuple["Tables", np.ndarray]:
        """The tables and their use by trace, as `solved` gives them, from a user's times on `grid`."""
        sources, times, dtype = np.asarray(sources, float), as_float(times), medium.vp.dtype
        if sources.shape[1:] != (len(grid.axes),) or times.shape != (len(sources), *grid.shape):
            raise InputError(
                f"`tables` have shapes {sources.shape} and {times.shape}; give (station, {len(grid.axes)}) "
                f"positions, and for each a table of shape {grid.shape}."
            )
        known = concrete(times)
        if not np.isfinite(sources).all() or (known is not None and not ((known >= 0) & (known < 1e3)).all()):
            raise InputError("`tables` hold NaN, negative or huge values; give metres and one-way seconds.")
        if np.ptp(datum) > 0:
            raise InputError("`tables` need a flat datum; give `datum` as one elevation.")
        order, up = np.argsort(sources[:, 0], kind="stable"), np.eye(len(grid.axes))[-1] * datum.max()
        sources, stations = sources[order], _stations(geometry) + up
        gap, table = map(np.asarray, KDTree(sources).query(stations))
        if gap.max() > max(axis.step for axis in grid.axes):
            place = stations[gap.argmax()].round(1).tolist()
            raise InputError(
                f"`tables` have none within a cell of the station at {place} m; give one for each source "
                f"and receiver, with depth measured from elevation {datum.max():g} m."
            )
        layers = _from_times(grid, as_array(sources, dtype), times, order, medium.vp)
        fields = as_array(sources - up, dtype), as_array(0, np.int32, (len(order),)), grid.lateral, grid
        return cls(layers, *fields, aperture.distance), table.reshape(-1, 2)

    @partial(jax.jit, static_argnums=3)
    def tiled(self, chosen: Int[Array, " table"], start: Array, wide: int) -> tuple[Array, Array]:
        """The chosen tables as (layer, tile, x, z): on the image's grid, and at their own depths.

        The tiles are those of `wide` of the tiling's blocks along x, from `start`.
        """
        tiling, dtype = Tiling(self.grid.shape), self.layers.dtype
        count, _, *sizes, depths = self.layers.shape
        across, high, (width, height) = math.prod(tiling.counts[1:-1]), tiling.counts[-1], tiling.shape
        layers, rows = self.layers[:, chosen].reshape(-1, math.prod(sizes), depths), (depths - 1) // high
        strips = jnp.stack([layers[..., k * rows : (k + 1) * rows + 1] for k in range(high)], axis=1)
        layer, level = np.arange(len(layers))[:, None, None, None], np.arange(high)[:, None]
        places = [(a.values - b.start) / b.step for a, b in zip(self.grid.lateral, self.lateral, strict=True)]
        places = [
            lax.dynamic_slice_in_dim(
                tiling.columns(values)[::high, None, :, 0], start * across, wide * across
            )
            for values in jnp.meshgrid(*(jnp.asarray(values, dtype) for values in places), indexing="ij")
        ]
        places[0] -= jnp.tile(self.first[chosen], count)[:, None, None, None]

        def interpolated(column: Array | int, k: int) -> Array:
            """Along the lateral axes from the k-th on, at a flat index along the earlier ones."""
            if k == len(sizes):
                return strips[layer, level, column]
            left = jnp.clip(jnp.floor(places[k]), 0, sizes[k] - 2)
            near, far = (interpolated(column * sizes[k] + left.astype(jnp.int32) + i, k + 1) for i in (0, 1))
            return near + jnp.clip(places[k] - left, 0, 1)[..., None] * (far - near)

        tiles = interpolated(0, 0).reshape(len(layers), -1, width, rows + 1)
        refine = tent_matrix(np.arange(height) * rows / height, Axis(rows + 1, 1), 1, dtype)
        return jnp.matmul(tiles, refine.T, precision="highest"), tiles


def _stations(geometry: Geometry) -> Float[np.ndarray, "station axis"]:
    """The x, [y,] and depth below elevation zero of each trace's source, then its receiver."""
    x, y, elevation = (values.ravel() for values in station_positions(geometry))
    return np.column_stack([x, y, -elevation] if geometry.areal else [x, -elevation])


def _cell_size(grid: Grid, extent: np.ndarray, reach: float) -> float:
    """The step of the eikonal grid, for a survey and an image that together have this extent."""
    volume = extent[:-1].prod() * min(2 * reach, extent[0]) * extent[1:].prod() / _MOST_NODES
    finest, depth = 2 * max(axis.step for axis in grid.axes), grid.z.end - grid.z.start
    if grid.y:
        return max(min(finest, depth / _STEPS_DOWN_IN_3D), (volume / _SHARED_CELLS[:2].prod()) ** (1 / 5))
    return min(depth / _STEPS_DOWN, max(finest, volume ** (1 / 3)))


def _windows(x: Axis, sources: np.ndarray, reach: float) -> tuple[int, np.ndarray, np.ndarray]:
    """Groups the sources: returns a window's width, each one's first column, and the positions in it."""
    size = jax.device_count() * _SOLVED_TOGETHER * (1 if jax.default_backend() == "cpu" else 16)
    rank = sources.shape[1]
    groups = np.pad(sources, ((0, -len(sources) % size), (0, 0)), "edge").reshape(-1, size, rank)
    width = math.ceil((np.ptp(groups[..., 0], axis=1).max() + 2 * reach) / x.step) + 6
    if width >= x.size:
        width, groups = x.size, sources[None]
    first = np.floor((groups[..., 0].min(axis=1) - reach) / x.step - 2).clip(0, x.size - width)
    return width, first.astype(np.int32), groups - first[:, None, None] * x.step * np.eye(rank)[0]


@jax.jit
def _solved(grid: Grid, window: Grid, starts: Array, sources: Array, medium: Medium, below: Array) -> Array:
    def one(group: tuple[Array, Array]) -> Array:
        (start, sources), size = group, window.x.size
        own, datum = jax.tree.map(lambda v: lax.dynamic_slice_in_dim(v, start, size), (medium, below))
        if not grid.y:
            return _layers(grid, window, mean_slowness(window, own, sources)[:, None], sources, datum)
        # The derivatives in the source's position are differences across the cell that shares the table.
        ends, steps = np.transpose([(axis.end, axis.step) for axis in window.axes])
        shifts = np.diag(_SHARED_CELLS * steps / 2)
        moved = sources[:, None] + np.vstack([0 * steps, shifts, -shifts]).astype(sources.dtype)
        moved = jnp.clip(moved, 0, ends.astype(sources.dtype))
        mean = mean_slowness(window, own, moved.reshape(-1, 3)).reshape(-1, 7, *window.shape)
        apart = (moved[:, 1:4] - moved[:, 4:]).sum(axis=-1)[..., None, None, None]
        slopes = (mean[:, 1:4] - mean[:, 4:]) / apart
        return _layers(grid, window, jnp.concatenate([mean[:, :1], slopes], axis=1), sources, datum)

    layers = lax.map(one, (starts, sources))
    return layers.reshape(-1, *layers.shape[2:]).swapaxes(0, 1)


@jax.jit
def _from_times(grid: Grid, sources: Array, times: Array, order: Array, velocity: Array) -> Array:
    nodes = np.ix_(*(axis.values for axis in grid.axes))

    def mean(source: Array, time: Array) -> Array:
        square = sum(
            (jnp.asarray(own, source.dtype) - at) ** 2 for own, at in zip(nodes, source, strict=True)
        )
        apart = square > (0.01 * grid.z.step) ** 2
        return jnp.where(apart, time * lax.rsqrt(jnp.where(apart, square, 1)), 1 / velocity)

    slowness = jax.vmap(mean)(sources, times[order].astype(velocity.dtype))
    return _layers(grid, grid, slowness[:, None], sources, jnp.zeros_like(velocity[..., 0])).swapaxes(0, 1)


def _layers(
    grid: Grid, coarse: Grid, slowness: Float[Array, "table part *x z"], sources: Array, datum_depth: Array
) -> Float[Array, "table layer *x z"]:
    """`Tables.layers`, from the mean slowness on `coarse` and any of its derivatives in the source."""
    dtype, tiling = slowness.dtype, Tiling(grid.shape)
    # A power of two divides a tile's height, so that every tile is refined by the same matrix.
    stride = 2 ** min(round(math.log2(coarse.z.step / grid.z.step)), 4)
    depths = Axis(tiling.counts[-1] * tiling.shape[1] // stride + 1, stride * grid.z.step, grid.z.start)
    rows = (datum_depth[..., None] + jnp.asarray(depths.values - coarse.z.start, dtype)) / coarse.z.step
    nodes = np.ix_(*(axis.values for axis in coarse.axes))

    def one(table: tuple[Array, Array]) -> Array:
        (mean, *slopes), source = table
        apart = [jnp.asarray(own, dtype) - at for own, at in zip(nodes, source, strict=True)]
        square = sum(part * part for part in apart)
        # The time's gradient, times the distance. At the source it points down.
        steps = (axis.step for axis in coarse.axes)
        ray = [
            part * mean + square * change
            for part, change in zip(apart, jnp.gradient(mean, *steps), strict=True)
        ]
        ray[-1] = jnp.where(square > 1e-6, ray[-1], 1)
        direction = [jnp.arctan2(ray[0], ray[1])]
        if grid.y:
            scales = lax.rsqrt(sum(part * part for part in ray) + 1e-12), lax.rsqrt(square + 1e-6)
            direction = [
                (square > 1e-6) * (a * scales[0] - b * scales[1]) for a, b in zip(ray, apart, strict=True)
            ]
        inside = jnp.clip(rows, 0, coarse.z.size - 1)
        return jnp.stack([sample_traces(values, inside, 2) for values in (mean, *direction, *slopes)])

    return lax.map(recomputed(one), (slowness, sources))


@jax.jit
def _levelled(grid: Grid, coarse: Grid, medium: Medium, datum_depth: Array) -> Medium:
    """The medium on the coarse grid, with the velocity averaged as slowness. Its edges continue outward."""
    fine, dtype = Axis.covering(0, coarse.z.end, grid.z.step), medium.vp.dtype
    rows = (jnp.asarray(fine.values - grid.z.start, dtype) - datum_depth[..., None]) / grid.z.step

    def averaged(values: Array) -> Array:
        values = sample_traces(values, jnp.clip(rows, 0, grid.z.size - 1), 2)
        for k, (source, target) in enumerate(zip((*grid.lateral, fine), coarse.axes, strict=True)):
            values = along(tent_matrix(target.values, source, target.step, dtype), values, k)
        return values

    levelled = jax.tree.map(averaged, medium.replace(vp=1 / medium.vp))
    return levelled.replace(vp=1 / levelled.vp)


class Rounds(eqx.Module):
    """The traces in groups of one size, each with the few tables that it needs."""

    traces: Int[Array, "round trace"]
    """An index past the last trace marks padding."""
    tables: Int[Array, "round table"]
    ends: Int[Array, "round trace 2"]
    """Which of the round's tables serve the source and the receiver."""
    start: Int[Array, " round"]
    """The first of the tiling's blocks along x that its traces reach."""
    wide: int = eqx.field(static=True)
    """How many of those blocks each round has."""

    @classmethod
    def of(
        cls, table: np.ndarray, midpoint: np.ndarray, tables: Tables, *, rounded: bool = False
    ) -> "Rounds":
        """Groups the traces by table. `rounded` rounds shapes up, so that batches share compilations."""
        distinct, table = np.unique(table, return_inverse=True)
        grid, (layers, total, own, *_) = tables.grid, tables.layers.shape
        x, tiling = grid.x, Tiling(grid.shape)
        # The more tables a round has, the longer is the stretch of the image that it covers.
        count, trials = table.max() + 1, np.arange(1, total + 1)
        covered = np.minimum(own * tables.lateral[0].step / x.step + trials * x.size / total, x.size)
        fits = layers * trials * covered * (grid.size / x.size) <= _VALUES_AT_ONCE
        most = int(trials.max(where=fits, initial=2 if grid.y else 8))
        # A group is the traces between two blocks of neighbouring tables.
        block = count if count <= most else math.ceil(count / math.ceil(count / (most // 2)))
        pair = np.sort(table // block, axis=1) @ (count, 1)
        order = np.argsort(pair, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(pair[order])) + 1)
        size = min(max(map(len, groups)), math.ceil(2 * len(table) / len(groups)))
        groups = [group[start : start + size] for group in groups for start in range(0, len(group), size)]
        needed = [np.unique(table[group], return_inverse=True) for group in groups]
        width = max(len(own) for own, _ in needed)
        reach = np.array([-1, 1]) * (tables.distance or math.inf)
        spans = np.array([(midpoint[group].min(), midpoint[group].max()) for group in groups]) + reach
        start, end = ((spans.clip(x.start, x.end) - x.start) // (tiling.block[0] * x.step)).astype(np.int32).T
        wide = int(np.max(end - start)) + 1
        if rounded:
            size, wide = size + -size % 256, min(wide + -wide % 8, tiling.counts[0])
            width = min(width + -width % 64, most)
        traces = np.full((len(groups), size), len(table), np.int32)
        chosen = np.zeros((len(groups), width), np.int32)
        ends = np.zeros((*traces.shape, 2), np.int32)
        for k, (group, (own, index)) in enumerate(zip(groups, needed, strict=True)):
            traces[k, : len(group)], chosen[k, : len(own)] = group, distinct[own]
            ends[k, : len(group)] = index.reshape(-1, 2)
        start = jnp.asarray(start.clip(0, tiling.counts[0] - wide))
        return cls(jnp.asarray(traces), jnp.asarray(chosen), jnp.asarray(ends), start, wide)

    def window(self, tiles: Array, grid: Grid, axis: int = 1) -> Array:
        """One round's share of all the image's tiles."""
        high = math.prod(Tiling(grid.shape).counts[1:])
        return lax.dynamic_slice_in_dim(tiles, self.start * high, self.wide * high, axis)

    def added(self, tiles: Array, own: Array, grid: Grid) -> Array:
        """All the tiles, with one round's added in their place."""
        first = self.start * math.prod(Tiling(grid.shape).counts[1:])
        return lax.dynamic_update_slice_in_dim(tiles, self.window(tiles, grid) + own, first, 1)
