"""A survey's shots as arrays, and spreading them over devices."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from jimg.core.arrays import concrete, pad_to_multiple, recomputed
from jimg.runtime.devices import map_devices, sum_devices
from jimg.runtime.errors import InputError
from jimg.runtime.in_turn import in_turn
from jimg.wave.stations import Taps


class Shots(NamedTuple):
    """Every array has shots as its first axis. Short spreads are filled up with silent receivers."""

    corner: np.ndarray
    """(shots, axes): where the window starts in the model."""
    source: tuple[Taps, ...]
    """The interpolation taps of each field that the source touches."""
    receivers: tuple[Taps, ...]
    trace: np.ndarray
    """(shots, receivers): the index in the survey; a silent receiver has the number of traces."""
    echoes: np.ndarray | None = None
    """(shots, stations, samples): what the source's stations after the first emit, on the records' clock."""


def by_shot(shots: Shots, traces: Array) -> Array:
    """(shots, receivers, samples) from (traces, samples)."""
    return jnp.take(traces, shots.trace, axis=0, mode="fill", fill_value=0)


def by_trace(shots: Shots, records: Array, count: int) -> Array:
    """(traces, samples) from (shots, receivers, samples)."""
    return jnp.zeros((count, records.shape[-1]), records.dtype).at[shots.trace].add(records, mode="drop")


def chosen(shots: Shots, indices: ArrayLike, traces: int) -> tuple[Shots, Array]:
    """Some shots, with their traces numbered anew from 0, and the old number of each of those traces."""
    count, known = len(shots.trace), concrete(indices)
    indices = jnp.asarray(indices) if known is None else known
    if indices.ndim > 1 or not indices.size or not jnp.issubdtype(indices.dtype, jnp.integer):
        raise InputError("`shots` takes a list of one or more whole numbers, counted from 0.")
    if known is not None and not 0 <= known.min() <= known.max() < count:
        raise InputError(f"`shots` runs from {known.min()} to {known.max()}; give 0 to {count - 1}.")
    return _chosen(shots, indices.ravel(), traces)


@jax.jit
def _chosen(shots: Shots, indices: Array, traces: int) -> tuple[Shots, Array]:
    picked = jax.tree.map(lambda leaf: jnp.take(leaf, indices, axis=0, mode="clip"), shots)
    lost = jnp.where((indices < 0) | (indices >= len(shots.trace)), jnp.nan, 1)[:, None, None]
    source = tuple(taps._replace(weights=tuple(lost * one for one in taps.weights)) for taps in picked.source)
    old, new = picked.trace, jnp.arange(picked.trace.size, dtype=picked.trace.dtype)
    trace = jnp.where(old < traces, new.reshape(old.shape), old.size)
    return picked._replace(source=source, trace=trace), old.ravel()


def map_shots(
    work: Callable[[Any, Any], Any], each: Any, shared: Any, together: int, recompute: bool = True
) -> Any:
    """`work(one shot's part of each, shared)` for all shots, stacked. A gradient may `recompute` each."""
    count = len(jax.tree.leaves(each)[0])

    def on_device(groups: Any, shared: Any) -> Any:
        return in_turn(lambda: lax.map(_group_runner(work, groups, shared, recompute), groups))

    results = map_devices(on_device, _grouped(each, together), shared)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[3:])[:count], results)


def stack_shots(work: Callable[[Any, Any], Any], each: Any, shared: Any, together: int, empty: Any) -> Any:
    """Sums the shots into arrays like `empty`. `work` returns a shot's corner, and its windows of each."""

    def add(totals: Any, part: tuple[Array, Any]) -> tuple[Any, None]:
        corner = list(part[0])

        def at_corner(total: Array, window: Array) -> Array:
            old = lax.dynamic_slice(total, corner, window.shape, allow_negative_indices=False)
            return lax.dynamic_update_slice(total, old + window, corner, allow_negative_indices=False)

        return jax.tree.map(at_corner, totals, part[1]), None

    def on_device(groups: Any, shared: Any) -> Any:
        run, start = _group_runner(work, groups, shared, True), jax.tree.map(jnp.zeros_like, empty)
        return lax.scan(lambda totals, group: lax.scan(add, totals, run(group)), start, groups)[0]

    return sum_devices(on_device, _grouped(each, together), shared)


def _grouped(each: Any, together: int) -> Any:
    """(devices, groups, shots in a group, ...). The zeros that fill it up are shots with silent stations."""
    devices = jax.device_count()
    together = min(together, math.ceil(len(jax.tree.leaves(each)[0]) / devices))

    def group(leaf: Array) -> Array:
        return pad_to_multiple(leaf, devices * together).reshape(devices, -1, together, *leaf.shape[1:])

    return jax.tree.map(group, each)


def _group_runner(
    work: Callable[[Any, Any], Any], groups: Any, shared: Any, recompute: bool
) -> Callable[[Any], Any]:
    count, together = jax.tree.leaves(groups)[0].shape[:2]

    def run(group: Any) -> Any:
        if together > 1:
            return jax.vmap(work, (0, None))(group, shared)
        # vmap would turn the window's slices into gathers.
        return jax.tree.map(lambda leaf: leaf[None], work(jax.tree.map(lambda leaf: leaf[0], group), shared))

    # Recomputing a group keeps a gradient's memory from growing with the number of shots.
    return recomputed(run) if recompute and count > 1 else run
