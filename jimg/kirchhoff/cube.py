"""Prestack time migrations at many constant velocities, at a small share of Kirchhoff's cost.

A constant velocity makes migration the same at every x, so it factors into normal moveout, dip moveout
and Stolt migration. The first two are nearly the same for nearby velocities: they run once for each block
of those, and each velocity adds only its residual moveout and its Stolt migration.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jimg.core.acquisition import class_of
from jimg.core.arrays import as_float, fast_length, pad_to_multiple, safe_sqrt
from jimg.core.devices import map_devices
from jimg.core.errors import InputError
from jimg.core.geometry import Geometry
from jimg.core.grid import Axis, Grid
from jimg.core.progress import Progress, silent
from jimg.core.velocity import check_velocity
from jimg.kirchhoff.aperture import Aperture
from jimg.kirchhoff.fold import Coverage, refine_classes
from jimg.kirchhoff.stolt import dip_moveout, stolt
from jimg.kirchhoff.time import datum_on, spacing_of
from jimg.signal.interpolation import sample_rows, sample_traces

# The velocities of a block differ by at most this ratio, and are at most this many.
_BLOCK_RATIO, _BLOCK_SIZE = 1.06, 12
_TRACES_AT_ONCE = 64


class Panel(NamedTuple):
    """One velocity's migration: a section, or (x, offset, time) gathers."""

    velocity: Array
    image: Array
    fold: Array


Summary = Callable[[Panel, Any], tuple[Any, Any]]
"""From a panel and the caller's parameters: a pytree to sum over velocity, and one to keep for each."""


class VelocityCube(eqx.Module):
    """What `KirchhoffTime(geometry, grid, v).T` gives for each constant v of `velocities`, ascending.

    Call it on traces for the whole (velocity, x, [offset,] time) cube, or use `reduce` to stream over
    velocity in the memory of a few panels. Both are differentiable in the traces. The other arguments are
    `KirchhoffTime`'s, except that an aperture's distance does not apply.
    """

    geometry: Geometry
    grid: Grid
    velocities: tuple[float, ...] = eqx.field(static=True)
    datum: Float[Array, " x"]
    trace_spacing: Float[Array, ""]
    offsets: Axis | None
    aperture: Aperture

    def __init__(
        self,
        geometry: Geometry,
        grid: Grid,
        velocities: ArrayLike,
        *,
        offsets: Axis | None = None,
        datum: ArrayLike | None = None,
        aperture: Aperture | None = None,
        trace_spacing: ArrayLike | None = None,
    ) -> None:
        values = np.asarray(velocities, np.float64)
        if values.ndim != 1 or not values.size or (np.diff(values) <= 0).any():
            raise InputError(
                "A cube's velocities must be a list that ascends, such as np.arange(1500, 4000, 25)."
            )
        check_velocity(values)
        if grid.domain != "time" or grid.z.end <= 0:
            raise InputError("A constant-velocity cube needs a grid in two-way time that reaches past zero.")
        self.geometry, self.grid, self.offsets, self.aperture = (
            geometry,
            grid,
            offsets,
            aperture or Aperture(),
        )
        self.velocities = tuple(values.tolist())
        self.datum = datum_on(geometry, grid.x, datum)
        self.trace_spacing = spacing_of(geometry, grid.x, trace_spacing)

    def __call__(self, traces: ArrayLike) -> Array:
        return self.reduce(traces, _keep_image)[1]

    def reduce(
        self, traces: ArrayLike, summary: Summary, parameters: Any = None, progress: Progress = silent
    ) -> tuple[Any, Any]:
        """The sum and the stack, over velocity, of the two results of `summary(panel, parameters)`."""
        total, kept, done = None, [], 0
        for count, summed, each in self._rounds(as_float(traces), summary, parameters):
            total = summed if total is None else _add(total, summed)
            kept.append(each)
            done += count
            if progress is not silent:
                jax.block_until_ready((total, each))
                progress("velocity scan", done, len(self.velocities))
        order = np.flatnonzero(_blocks(self.velocities) > 0)
        return total, _collect(kept, order)

    def _rounds(self, traces: Array, summary: Summary, parameters: Any) -> Iterator[tuple[int, Any, Any]]:
        """Each round gives one block of velocities to each device."""
        if traces.shape != self.geometry.shape:
            raise InputError(
                f"The traces have shape {traces.shape}; the geometry describes {self.geometry.shape}."
            )
        work = _Work.of(self, traces)
        for blocks in _blocks(self.velocities):
            summed, kept = _round(summary, blocks.astype(traces.dtype), work, parameters)
            yield int(np.count_nonzero(blocks)), summed, kept


def _keep_image(panel: Panel, parameters: None) -> tuple[None, Array]:
    return None, panel.image


def _blocks(velocities: tuple[float, ...]) -> np.ndarray:
    """The velocities as (round, device, member), with zeros for padding."""
    groups: list[list[float]] = []
    for velocity in velocities:
        if not groups or velocity > groups[-1][0] * _BLOCK_RATIO or len(groups[-1]) == _BLOCK_SIZE:
            groups.append([])
        groups[-1].append(velocity)
    devices, members = jax.device_count(), max(map(len, groups))
    table = np.zeros((math.ceil(len(groups) / devices) * devices, members))
    for row, group in zip(table, groups, strict=False):
        row[: len(group)] = group
    return table.reshape(-1, devices, members)


@jax.jit
def _add(first: Any, second: Any) -> Any:
    return jax.tree.map(jnp.add, first, second)


@jax.jit
def _collect(rounds: list[Any], order: Array) -> Any:
    return jax.tree.map(
        lambda *parts: jnp.concatenate(parts).reshape(-1, *parts[0].shape[2:])[order], *rounds
    )


class _Work(eqx.Module):
    """The traces, sorted out for a padded grid that starts near time zero."""

    traces: Float[Array, "trace time"]
    offset: Float[Array, " trace"]
    lift: Float[Array, " trace"]
    """The heights of source and receiver above the datum, added."""
    bins: Array
    shares: Array
    """Each trace goes to two neighbouring bins of its offset class."""
    coverage: Coverage
    padded: Grid
    grid: Grid
    aperture: Aperture
    gathers: int | None = eqx.field(static=True)

    @classmethod
    def of(cls, cube: VelocityCube, traces: Array) -> "_Work":
        geometry, x, z = cube.geometry, cube.grid.x, cube.grid.z
        classes, _ = refine_classes(geometry, cube.offsets)
        midpoint = np.asarray(geometry.midpoint)
        reach = cube.velocities[-1] * geometry.time.end / 2
        before = math.ceil(np.clip(x.start - midpoint.min(), 0, reach) / x.step)
        used = before + x.size + math.ceil(np.clip(midpoint.max() - x.end, 0, reach) / x.step) + 1
        # Only steep, over-migrated energy travels farther than the padding and wraps around.
        size = 2 * fast_length(math.ceil((used + min(reach / x.step, max(used / 3, 64))) / 2))
        time = Axis.covering((z.start / z.step + 1e-6) % 1 * z.step, max(z.end, geometry.time.end), z.step)
        padded = Grid(Axis(size, x.step, x.start - before * x.step), time)
        position = (midpoint - padded.x.start) / x.step
        member, inside = class_of(np.asarray(geometry.offset), classes)
        inside &= (position > -1e-6) & (position < used - 1)
        left = np.clip(np.floor(position), 0, used - 2).astype(np.int32)
        shares = inside[:, None] * np.column_stack([1 - (position - left), position - left]) / x.step
        bins = (member * size + left)[:, None] + np.arange(2, dtype=np.int32)
        datum = jnp.interp(midpoint, x.values, cube.datum)
        lift = geometry.source[:, 2] + geometry.receiver[:, 2] - 2 * datum
        offset, lift, shares = (
            jnp.asarray(v, traces.dtype) for v in (geometry.offset, lift, shares * cube.trace_spacing)
        )
        coverage = Coverage.of(geometry, x, classes, cube.trace_spacing, traces)
        gathers = cube.offsets and cube.offsets.size
        return cls(
            traces,
            offset,
            lift,
            jnp.asarray(bins),
            shares,
            coverage,
            padded,
            cube.grid,
            cube.aperture,
            gathers,
        )

    @property
    def wavenumber(self) -> Array:
        return jnp.asarray(
            2 * np.pi * np.fft.rfftfreq(self.padded.x.size, self.padded.x.step), self.traces.dtype
        )

    def zero_offset_sections(self, velocity: Array) -> Array:
        """(offset class, time, wavenumber) after normal and dip moveout."""
        record, time, dtype = self.coverage.record, self.padded.z, self.traces.dtype
        vertical = jnp.asarray(time.values, dtype)

        def add(sections: Array, batch: tuple[Array, ...]) -> tuple[Array, None]:
            traces, offset, lift, bins, shares = batch
            down = vertical + lift[:, None] / velocity
            recorded = jnp.sqrt(down**2 + (offset[:, None] / velocity) ** 2)
            flat = (down >= 0) * sample_traces(traces, (recorded - record.start) / record.step)
            return sections.at[bins].add(shares[..., None] * flat[:, None]), None

        batches = tuple(
            pad_to_multiple(values, _TRACES_AT_ONCE).reshape(-1, _TRACES_AT_ONCE, *values.shape[1:])
            for values in (self.traces, self.offset, self.lift, self.bins, self.shares)
        )
        empty = jnp.zeros((len(self.coverage.offset) * self.padded.x.size, time.size), dtype)
        sections = lax.scan(add, empty, batches)[0].reshape(-1, *self.padded.shape)

        def move(inputs: tuple[Array, Array]) -> Array:
            return dip_moveout(jnp.fft.rfft(inputs[0].T), time, self.wavenumber, inputs[1] / 2)

        return lax.map(move, (sections, self.coverage.offset.astype(dtype)))

    def panel(self, sections: Array, reference: Array, velocity: Array) -> Panel:
        """The migration at `velocity` of sections that were moved out at `reference`."""
        time, (x, z) = self.padded.z, (self.grid.x, self.grid.z)
        vertical = jnp.asarray(np.maximum(time.values, 1e-6), velocity.dtype)
        migrate = stolt(time, self.wavenumber, velocity, self.aperture)
        left, top = round((x.start - self.padded.x.start) / x.step), round((z.start - time.start) / z.step)

        def add_class(total: Array, inputs: tuple[Array, Array]) -> tuple[Array, None]:
            section, offset = inputs
            recorded = vertical**2 + (offset / velocity) ** 2
            earlier = safe_sqrt(recorded - (offset / reference) ** 2)
            gain = (earlier > 0) * self.aperture.stretch_weight(2 * vertical**2 / recorded - 1)
            return total + sample_rows(section, (earlier - time.start) / time.step, gain=gain), None

        def image(inputs: tuple[Array, Array]) -> Array:
            stacked = lax.scan(add_class, jnp.zeros_like(inputs[0][0]), inputs)[0]
            whole = jnp.fft.irfft(migrate(stacked).T, self.padded.x.size)[:, left : left + x.size].T
            return jnp.pad(whole, ((0, 0), (max(-top, 0), 0)))[:, max(top, 0) :][:, : z.size]

        count = self.gathers or 1
        offsets = self.coverage.offset.astype(velocity.dtype).reshape(count, -1)
        images = lax.map(image, (sections.reshape(*offsets.shape, *sections.shape[1:]), offsets)).swapaxes(
            0, 1
        )
        fold = self.coverage.fold(z, velocity, self.aperture).reshape(x.size, count, -1, z.size).sum(axis=2)
        return Panel(velocity, *(values if self.gathers else values[:, 0] for values in (images, fold)))


@partial(jax.jit, static_argnums=0)
def _round(summary: Summary, blocks: Array, work: _Work, parameters: Any) -> tuple[Any, Any]:
    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def on_device(block: Array, shared: tuple[_Work, Any]) -> tuple[Any, Any]:
        work, parameters = shared
        fastest = jnp.maximum(block.max(), 1)
        reference = jnp.sqrt(jnp.where(block[0] > 0, block[0], 1) * fastest)
        sections = work.zero_offset_sections(reference)

        def summarise(velocity: Array) -> tuple[Any, Any]:
            return summary(work.panel(sections, reference, velocity), parameters)

        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(summarise, reference))

        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def add(total: Any, velocity: Array) -> tuple[Any, Any]:
            summed, kept = lax.cond(velocity > 0, summarise, lambda _: nothing, velocity)
            return jax.tree.map(jnp.add, total, summed), kept

        return lax.scan(add, nothing[0], block)

    summed, kept = map_devices(on_device, blocks, (work, parameters))
    return jax.tree.map(lambda values: values.sum(axis=0), summed), kept
