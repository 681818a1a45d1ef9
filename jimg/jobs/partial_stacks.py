"""A large survey reduced to as many traces as its image has bins and offsets, to find velocities on."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jimg.core.acquisition import azimuth_sectors, class_of
from jimg.core.geometry import Geometry
from jimg.core.grid import Axis, Grid
from jimg.core.progress import Progress
from jimg.core.streaming import batches, padded
from jimg.core.survey import Survey
from jimg.signal.interpolation import sample_traces

# A survey is reduced if it has more samples than this, and this many traces to a cell.
_MOST_SAMPLES, _LEAST_FOLD = 2**24, 1.5


def reduced(
    survey: Survey, grid: Grid, offsets: Axis, trend: np.ndarray, progress: Progress
) -> Survey | None:
    """The mean trace of each bin, half offset class and azimuth sector; None where that gains little.

    `trend`, a rough velocity at the grid's times, corrects for the small differences within a cell.
    """
    geometry = survey.geometry
    if len(geometry) * geometry.time.size <= _MOST_SAMPLES:
        return None
    cell = _cells(geometry, grid, offsets)
    count = np.bincount(cell)
    if count.mean() < _LEAST_FOLD:
        return None
    mean = _mean_geometry(geometry, cell)
    excess = (np.square(geometry.offset) - np.square(mean.offset)[cell]).astype(np.float32)
    lift = (_heights(geometry) - _heights(mean)[cell]).astype(np.float32)
    velocity = np.interp(geometry.time.values, grid.z.values, trend).astype(np.float32)
    total = jnp.zeros(mean.shape, jnp.float32)
    for rows, batch in batches(survey.traces):
        progress("partial stacks", int(rows[0]), len(geometry))
        every = padded(rows, len(batch))
        total = _add(total, batch, cell[every], excess[every], lift[every], velocity, geometry.time)
        total.block_until_ready()
    progress("partial stacks", len(geometry), len(geometry))
    return Survey(total / count[:, None].astype(np.float32), mean)


def _cells(geometry: Geometry, grid: Grid, offsets: Axis) -> np.ndarray:
    halves = Axis(2 * offsets.size, offsets.step / 2, offsets.start - offsets.step / 4)
    key = class_of(geometry.offset, halves)[0] * 16 + azimuth_sectors(geometry)[0]
    # Bins run on past the grid: traces outside it migrate into it.
    for axis, midpoint in zip(grid.lateral, geometry.midpoints, strict=True):
        index = np.rint((midpoint - axis.start) / axis.step).astype(np.int64)
        key = key * (np.ptp(index) + 1) + index - index.min()
    return np.unique(key, return_inverse=True)[1].astype(np.int32)


def _heights(geometry: Geometry) -> np.ndarray:
    return geometry.source[:, 2] + geometry.receiver[:, 2]


def _mean_geometry(geometry: Geometry, cell: np.ndarray) -> Geometry:
    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(cell, values) / np.bincount(cell)

    # By reciprocity, a cell's traces can all point the way of its first.
    step = (geometry.receiver - geometry.source)[:, :2]
    turned = np.sum(step * step[np.unique(cell, return_index=True)[1]][cell], axis=1) < 0
    source, receiver = (
        np.column_stack([mean(np.where(turned, other[:, k], own[:, k])) for k in range(3)])
        for own, other in ((geometry.source, geometry.receiver), (geometry.receiver, geometry.source))
    )
    length = np.hypot(*(receiver - source)[:, :2].T) if geometry.areal else mean(np.abs(geometry.offset))
    offset = np.where(receiver[:, 0] < source[:, 0], -length, length)
    return Geometry(source, receiver, mean(geometry.midpoint), offset, geometry.time, geometry.line)


@jax.jit(donate_argnums=0)
def _add(
    total: Array, traces: Array, cell: Array, excess: Array, lift: Array, velocity: Array, time: Axis
) -> Array:
    wanted = jnp.asarray(time.values, traces.dtype)
    recorded = jnp.sqrt(jnp.maximum(wanted**2 + excess[:, None] / velocity**2, 0)) + lift[:, None] / velocity
    return total.at[cell].add(sample_traces(traces, (recorded - time.start) / time.step))
