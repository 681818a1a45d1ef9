"""Prestack time migrations at many constant velocities, at a small share of Kirchhoff's cost.

At a constant velocity migration is the same at every x, so it factors into NMO, DMO and Stolt migration.
NMO and DMO are nearly the same for nearby velocities: they run once for each block of those, and each
velocity adds only its residual moveout and its Stolt migration.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from jimg.core.arrays import as_float, in_memory, recomputed
from jimg.core.geometry import Geometry
from jimg.core.grid import Axis, Grid
from jimg.core.labelled import Coordinates
from jimg.core.operator import check_shape
from jimg.core.velocity import check_velocity
from jimg.kirchhoff.aperture import Aperture
from jimg.kirchhoff.operator import Migrator
from jimg.kirchhoff.panels import Binned, Classes, MigratedPanel
from jimg.runtime.compiling import OLD_EMITTER, fast_compile_jit, power_of_two
from jimg.runtime.devices import map_devices
from jimg.runtime.errors import InputError
from jimg.runtime.progress import Progress, driver, silent
from jimg.runtime.trees import added, is_tracing, numpy_for, on_host

# The velocities of a block differ by at most this ratio, and are at most this many.
_BLOCK_RATIO, _BLOCK_SIZE = 1.06, 12

Summary = Callable[[MigratedPanel, Any], tuple[Any, Any]]
"""From a panel and the caller's parameters to a pytree that is summed over velocity, and one that is kept."""
ClassSummary = Callable[[Classes, Any], tuple[Any, Any]]


@dataclass(frozen=True)
class _OfPanel:
    summary: Summary

    def __call__(self, classes: Classes, parameters: Any) -> tuple[Any, Any]:
        return self.summary(classes.panel(), parameters)


class VelocityCube(Migrator):
    """Prestack time migrations at constant velocities: `KirchhoffTime(geometry, grid, v).T` for each v.

    Call it on (trace, time) traces for the whole (velocity, x, [y,] [offset,] time) cube, or use `reduce`
    to stream over velocity in the memory of a few panels. Both are differentiable in the traces.
    `velocities` ascend, in m/s. The other arguments are `KirchhoffTime`'s, except that an aperture's
    distance does not apply.
    """

    velocities: tuple[float, ...] = eqx.field(static=True)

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
        max_frequency: float | None = None,
    ) -> None:
        values = np.asarray(velocities, np.float64)
        if values.ndim != 1 or not values.size or (np.diff(values) <= 0).any():
            raise InputError("`velocities` must be a list that ascends, such as np.arange(1500, 4000, 25).")
        check_velocity(values)
        if grid.domain != "time" or grid.z.end <= 0:
            raise InputError("A constant-velocity cube needs a grid in two-way time that reaches past zero.")
        super().__init__(geometry, grid, offsets, datum, aperture, trace_spacing, max_frequency)
        self.velocities = tuple(values.tolist())

    def _coordinates(self) -> Coordinates:
        return {"velocity": np.array(self.velocities), **super()._coordinates()}

    def __call__(self, traces: ArrayLike) -> Array:
        return self.reduce(traces, _keep_image)[1]

    def reduce(
        self,
        traces: ArrayLike,
        summary: Summary,
        parameters: Any = None,
        progress: Progress = silent,
        *,
        name: str = "velocity scan",
    ) -> tuple[Any, Any]:
        """Calls `summary(panel, parameters)` at each velocity, without holding the cube.

        A panel has a `velocity`, an `image` and a `fold`. `summary` returns two pytrees: the result is the
        sum over velocity of the first, and the second stacked along a new first axis.
        """
        work = self._binned(as_float(traces), rounded=False)
        return jax.device_put(self._reduce(work, _OfPanel(summary), parameters, self.grid.z, progress, name))

    def _binned(self, traces: Array, rounded: bool) -> Binned:
        check_shape("The cube", traces, self.geometry.shape)
        return Binned.of(traces, self, self.velocities[-1], rounded)

    def _reduce(
        self,
        work: Binned,
        summary: ClassSummary,
        parameters: Any,
        times: Axis,
        progress: Progress = silent,
        name: str = "velocity scan",
    ) -> tuple[Any, Any]:
        """`reduce` for a summary that takes one offset class at a time, imaged at `times`."""
        progress, total, kept, done = driver().progress if progress is silent else progress, None, [], 0
        # Each round gives one block of velocities to each device.
        rounds = _blocks(self.velocities).astype(work.traces.dtype)
        run = partial(_round, summary, work=work, parameters=parameters, times=times)
        if is_tracing():
            return _in_one_loop(run, rounds)
        for blocks in rounds:
            summed, each = run(blocks)
            total = summed if total is None else added(total, summed)
            kept.append(jax.tree.map(itemgetter(blocks > 0), on_host(each)))
            done += int(np.count_nonzero(blocks))
            if progress is not silent:
                jax.block_until_ready(total)
                progress(name, done, len(self.velocities))
        return total, jax.tree.map(lambda *parts: numpy_for(parts).concatenate(parts), *kept)


def _in_one_loop(run: Callable[[Any], tuple[Any, Any]], rounds: np.ndarray) -> tuple[Any, Any]:
    """All the rounds, for use under `jit`, where a Python loop would compile each of them."""

    def add(total: Any, blocks: Array) -> tuple[Any, Any]:
        summed, each = run(blocks)
        return added(total, summed), each

    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(run, rounds[0])[0])
    total, kept = lax.scan(add, nothing, jnp.asarray(rounds))
    return total, jax.tree.map(itemgetter(rounds > 0), kept)


def _keep_image(panel: MigratedPanel, parameters: None) -> tuple[None, Array]:
    return None, panel.image


def _blocks(velocities: tuple[float, ...]) -> np.ndarray:
    """The velocities as (round, device, member), with zeros for padding."""
    groups: list[list[float]] = []
    for velocity in velocities:
        if not groups or velocity > groups[-1][0] * _BLOCK_RATIO or len(groups[-1]) == _BLOCK_SIZE:
            groups.append([])
        groups[-1].append(velocity)
    devices, members = jax.device_count(), min(power_of_two(max(map(len, groups))), _BLOCK_SIZE)
    table = np.zeros((math.ceil(len(groups) / devices) * devices, members))
    for row, group in zip(table, groups, strict=False):
        row[: len(group)] = group
    return table.reshape(-1, devices, members)


@partial(fast_compile_jit, most=0, otherwise=OLD_EMITTER, jit=partial(jax.jit, static_argnums=0))
def _round(
    summary: ClassSummary, blocks: Array, work: Binned, parameters: Any, times: Axis
) -> tuple[Any, Any]:
    @recomputed
    def on_device(block: Array, shared: tuple[Binned, Any]) -> tuple[Any, Any]:
        work, parameters = shared
        fastest = jnp.maximum(block.max(), 1)
        reference = jnp.sqrt(jnp.where(block[0] > 0, block[0], 1) * fastest)
        sections = work.zero_offset_sections(reference)

        @jax.jit  # So that it is traced once.
        def summarise(velocity: Array) -> tuple[Any, Any]:
            return summary(work.migrated(sections, reference, velocity, times), parameters)

        nothing = jax.tree.map(jnp.zeros_like, summarise.eval_shape(reference))

        @recomputed
        def add(total: Any, velocity: Array) -> tuple[Any, Any]:
            summed, kept = in_memory(
                velocity > 0, lambda: summarise(jnp.where(velocity > 0, velocity, reference))
            )
            return jax.tree.map(jnp.add, total, summed), kept

        return lax.scan(add, nothing[0], block)

    summed, kept = map_devices(on_device, blocks, (work, parameters))
    return jax.tree.map(lambda values: values.sum(axis=0), summed), kept
