"""The plain CMP stack after normal moveout, which any migration must match."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.ndimage import convolve1d

from jimg.core.acquisition import bin_of
from jimg.core.arrays import summing
from jimg.core.compiling import small_jit
from jimg.core.grid import Axis
from jimg.core.section import Section
from jimg.core.streaming import batches, padded
from jimg.jobs.job import ImagingJob
from jimg.kirchhoff.aperture import Aperture
from jimg.signal.interpolation import sample_traces


def nmo_stack(job: ImagingJob, velocity: np.ndarray) -> Section:
    """Of all the job's traces, with the grid, datum, stretch mute and balance of its migration."""
    grid, held = job.grid, job.whole or job
    geometry, traces = held.geometry, job.whole.traces if job.whole else np.asarray(job.traces)
    cell, inside = bin_of(geometry.midpoints, grid.lateral)
    heights = [end[:, 2] - job.datum.ravel()[cell] for end in (geometry.source, geometry.receiver)]
    places = np.column_stack([geometry.offset, *heights]).astype(np.float32)
    columns = np.asarray(velocity, np.float32).reshape(-1, grid.z.size)
    sums = np.zeros((2, *columns.shape), np.float32)
    for rows, batch in batches(traces):
        every = padded(rows, len(batch))
        moved = _moved_out(batch, places[every], columns[cell[every]], geometry.time, grid.z, job.aperture)
        kept = np.flatnonzero(inside[rows])
        bins, member = np.unique(cell[rows[kept]], return_inverse=True)
        for total, values in zip(sums, moved, strict=True):
            total[bins] += summing(member, len(bins)) @ np.asarray(values)[kept]
    sums = sums.reshape(2, *grid.shape)
    # Columns that are finer than the midpoints share their neighbours' traces.
    for k, (axis, spacing) in enumerate(zip(grid.lateral, np.atleast_1d(job.trace_spacing), strict=True)):
        reach = max(round(spacing / axis.step), 1)
        sums = convolve1d(sums, np.bartlett(2 * reach + 1), axis=k + 1, mode="constant")
    return job.section(job.in_band(np.asarray(job.balanced(*jax.device_put(tuple(sums))))))


@small_jit()
def _moved_out(
    traces: Array, places: Array, velocity: Array, record: Axis, time: Axis, aperture: Aperture
) -> tuple[Array, Array]:
    """The traces at zero offset from the datum, times their weights; and those weights."""
    offset, *heights = (places[:, k, None] / velocity for k in range(3))
    vertical = jnp.maximum(jnp.asarray(time.values, traces.dtype) + sum(heights), 1e-3 * time.step)
    recorded = jnp.hypot(vertical, offset)
    values = sample_traces(traces, (recorded - record.start) / record.step)
    weight = (values != 0) * aperture.stretch_weight(2 * (vertical / recorded) ** 2 - 1)
    return weight * values, weight.astype(values.dtype)
