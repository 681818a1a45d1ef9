"""Sorting traces into shots, giving each a window of the model, and spreading shots over devices."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jimg.core.arrays import concrete, pad_to_multiple
from jimg.core.devices import map_devices, sum_devices
from jimg.core.errors import InputError
from jimg.core.geometry import Geometry
from jimg.core.grid import Grid
from jimg.wave.scheme import Scheme
from jimg.wave.stations import Stations, locate


class Shots(NamedTuple):
    """Every array has shots as its first axis. Short spreads are filled up with silent receivers."""

    corner: np.ndarray
    """(shots, axes): where the window starts in the model."""
    source: Stations
    receivers: Stations
    trace: np.ndarray
    """(shots, receivers): the index in the survey; a silent receiver has the number of traces."""
    echoes: np.ndarray | None = None
    """(shots, stations, samples): what the source's stations after the first emit, on the records' clock."""


class Spread(NamedTuple):
    """Positions in cells of the model, depth first."""

    source: np.ndarray
    """(shots, 1, axes)"""
    receivers: np.ndarray
    """(shots, receivers, axes)"""
    trace: np.ndarray
    live: np.ndarray


def sort_into_shots(geometry: Geometry, grid: Grid, datum: float, reciprocal: bool) -> Spread:
    """Traces that share a source, or a receiver if `reciprocal`, make a shot."""
    if concrete(geometry.source) is None:
        raise InputError("A wave solver cannot be built from a traced geometry; build it outside jit.")
    if geometry.areal and grid.y is None:
        raise InputError("The survey is 3-D and the model is 2-D; give a grid with a y axis.")
    stations = [np.asarray(geometry.source, np.float64), np.asarray(geometry.receiver, np.float64)]
    cells = [
        _cells(given, grid, datum, name) for given, name in zip(stations, ("source", "receiver"), strict=True)
    ]
    source, receiver = cells[::-1] if reciprocal else cells
    if grid.y is None:
        # On a crooked line, moveout depends on the true offset more than on where the receiver projects.
        offset = np.asarray(geometry.offset) / grid.x.step * (-1 if reciprocal else 1)
        receiver[:, 1] = np.clip(source[:, 1] + offset, 0, grid.x.size - 1)
    _, first, shot, fold = np.unique(
        np.round(stations[reciprocal], 2), axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    live = np.arange(fold.max()) < fold[:, None]
    trace = np.repeat(first[:, None], fold.max(), axis=1)
    trace[live] = np.argsort(shot.ravel(), kind="stable")
    return Spread(source[first, None], receiver[trace], np.where(live, trace, len(geometry)), live)


def _cells(stations: np.ndarray, grid: Grid, datum: float, name: str) -> np.ndarray:
    axes = (grid.z, *grid.lateral)
    metres = np.column_stack([datum - stations[:, 2], stations[:, : len(grid.lateral)]])
    cells = (metres - [axis.start for axis in axes]) / [axis.step for axis in axes]
    inside = np.clip(cells, 0, [axis.size - 1 for axis in axes])
    outside = np.abs(cells - inside) > 1e-3
    if outside.any():
        trace = int(np.flatnonzero(outside.any(axis=1))[0])
        above = cells[trace, 0] < 0 and outside[trace, 0]
        cure = (
            f"raise the datum to {stations[:, 2].max() + grid.z.start:g} m or more"
            if above
            else "give a larger model"
        )
        named = list(zip(("depth", "x", "y"), axes, metres[trace], strict=False))
        place = ", ".join(f"{label} {at:g} m" for label, _, at in named)
        extent = ", ".join(f"{label} {axis.start:g} to {axis.end:g} m" for label, axis, _ in named)
        raise InputError(
            f"The {name} of trace {trace + 1} is at {place}, outside the model ({extent}); {cure}."
        )
    return inside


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


def place(spread: Spread, scheme: Scheme, corner: np.ndarray, dtype: np.dtype) -> Shots:
    source = locate(scheme, spread.source - corner[:, None], spread.live[:, :1], dtype)
    receivers = locate(scheme, spread.receivers - corner[:, None], spread.live, dtype)
    return Shots(corner, source, receivers, spread.trace.astype(np.int32))


def by_shot(shots: Shots, traces: Array) -> Array:
    """(shots, receivers, samples) from (traces, samples)."""
    return jnp.take(traces, shots.trace, axis=0, mode="fill", fill_value=0)


def by_trace(shots: Shots, records: Array, count: int) -> Array:
    """(traces, samples) from (shots, receivers, samples)."""
    return jnp.zeros((count, records.shape[-1]), records.dtype).at[shots.trace].add(records, mode="drop")


def map_shots(work: Callable[[Any, Any], Any], each: Any, shared: Any, together: int) -> Any:
    """`work(one shot's part of each, shared)` for all shots, stacked."""
    count = len(jax.tree.leaves(each)[0])

    def on_device(groups: Any, shared: Any) -> Any:
        run = _group_runner(work, groups, shared)
        return lax.map(run, groups)

    results = map_devices(on_device, _grouped(each, together), shared)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[3:])[:count], results)


def stack_shots(work: Callable[[Any, Any], Any], each: Any, shared: Any, together: int, empty: Any) -> Any:
    """The sum over shots of what `work` returns, a corner and windows there, in arrays like `empty`."""

    def add(totals: Any, part: tuple[Array, Any]) -> tuple[Any, None]:
        corner = list(part[0])

        def at_corner(total: Array, window: Array) -> Array:
            old = lax.dynamic_slice(total, corner, window.shape, allow_negative_indices=False)
            return lax.dynamic_update_slice(total, old + window, corner, allow_negative_indices=False)

        return jax.tree.map(at_corner, totals, part[1]), None

    def on_device(groups: Any, shared: Any) -> Any:
        run, start = _group_runner(work, groups, shared), jax.tree.map(jnp.zeros_like, empty)
        return lax.scan(lambda totals, group: lax.scan(add, totals, run(group)), start, groups)[0]

    return sum_devices(on_device, _grouped(each, together), shared)


def _grouped(each: Any, together: int) -> Any:
    """(devices, groups, shots in a group, ...). The zeros that fill it up are shots with silent stations."""
    devices = jax.device_count()
    together = min(together, math.ceil(len(jax.tree.leaves(each)[0]) / devices))

    def group(leaf: Array) -> Array:
        return pad_to_multiple(leaf, devices * together).reshape(devices, -1, together, *leaf.shape[1:])

    return jax.tree.map(group, each)


def _group_runner(work: Callable[[Any, Any], Any], groups: Any, shared: Any) -> Callable[[Any], Any]:
    count, together = jax.tree.leaves(groups)[0].shape[:2]

    def run(group: Any) -> Any:
        if together > 1:
            return jax.vmap(work, (0, None))(group, shared)
        # vmap would turn the window's slices into gathers.
        return jax.tree.map(lambda leaf: leaf[None], work(jax.tree.map(lambda leaf: leaf[0], group), shared))

    # Recomputing a group keeps a gradient's memory from growing with the number of shots.
    return jax.checkpoint(run, prevent_cse=False) if count > 1 else run
