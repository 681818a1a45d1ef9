"""Migration and demigration a batch at a time, in memory that follows the image and not the survey."""

import math
from collections.abc import Callable, Iterator, MutableMapping
from functools import partial
from typing import Any, Protocol, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jimg.core.compiling import compile_only, hasty_jit
from jimg.core.devices import on_all_devices
from jimg.core.errors import InputError
from jimg.core.geometry import Geometry
from jimg.core.grid import Axis
from jimg.core.operator import Shape
from jimg.core.progress import Progress, silent
from jimg.core.stopping import SaveClock
from jimg.core.streaming import Traces, batch_size, batches, padded
from jimg.kirchhoff.fold import Coverage, class_shares, refine_classes, unmuted_shares

# The partial sum is saved this often, in seconds, unless that would take over this share of the time.
_SAVE_INTERVAL, _SAVE_SHARE = 3.0, 0.02
# The pairs of a trace and an image point under which optimising their loop takes longer than it saves.
_FEW_CONTRIBUTIONS = 6e7
_Sums = tuple[Any, Any]
"""The image, and how much of each offset class is not muted."""


class Divisible(Protocol):
    """A Kirchhoff operator, as far as taking its traces in parts needs."""

    @property
    def geometry(self) -> Geometry: ...
    @property
    def offsets(self) -> Axis | None: ...
    @property
    def in_shape(self) -> Shape: ...
    @property
    def out_shape(self) -> Shape: ...
    def adjoint(self, y: Array) -> Array: ...
    def _part(self, rows: np.ndarray) -> Self: ...
    def _coverage(self, traces: None) -> Coverage: ...
    def _fold(self, coverage: Coverage) -> Array: ...


Operator = TypeVar("Operator", bound=Divisible)


def migrate_batches(
    operator: Divisible,
    traces: Traces,
    progress: Progress = silent,
    checkpoint: MutableMapping[str, np.ndarray] | None = None,
    stage: str = "migration",
) -> tuple[Array, Array]:
    """`operator.T(traces)` and `operator.fold(traces)`. `checkpoint` keeps the partial sums under `stage`."""
    if traces.shape != operator.out_shape:
        raise InputError(
            f"The traces have shape {traces.shape}; the geometry describes {operator.out_shape}."
        )
    dtype = jax.dtypes.canonicalize_dtype(traces.dtype)
    (sums, add), done = _adding(operator, dtype), 0
    if checkpoint is not None and stage in checkpoint:
        saved = checkpoint[stage]
        sums, done = (saved["image"], saved["unmuted"]), int(saved["done"])
    sums, clock = on_all_devices(sums), SaveClock(_SAVE_INTERVAL, _SAVE_SHARE, checkpoint is not None)
    progress(stage, done, len(traces))
    for rows, batch in clock.over(batches(traces, done)):
        previous, sums = sums, add(sums, padded(rows, len(batch)), batch)
        # One batch is queued behind the running one, and no more are held.
        jax.block_until_ready(previous)
        progress(stage, int(rows[0]), len(traces))
        if checkpoint is not None and clock.is_due(sums):
            image, unmuted = jax.device_get(sums)
            fields = [("image", dtype, image.shape), ("unmuted", dtype, unmuted.shape), ("done", np.int64)]
            checkpoint[stage] = np.array((image, unmuted, rows[-1] + 1), fields)
    result = jax.block_until_ready((jnp.asarray(sums[0]), _folding(operator, sums[1])()))
    progress(stage, len(traces), len(traces))
    return result


def rehearse_migration(operator: Divisible, dtype: np.dtype) -> None:
    """The programs of `migrate_batches`, for `compiling_ahead`."""
    sums, add = _adding(operator, dtype)
    sums, size = on_all_devices(sums), batch_size(operator.out_shape)
    compile_only(add, sums, np.zeros(size, int), np.zeros((size, operator.out_shape[1]), dtype))
    compile_only(_folding(operator, sums[1]))


def _adding(operator: Divisible, dtype: Any) -> tuple[_Sums, Callable[[_Sums, np.ndarray, Any], _Sums]]:
    """Empty sums, and the function that adds some rows' traces to them."""
    classes = refine_classes(operator.geometry.unshifted, operator.offsets)
    member, shares = class_shares(operator.geometry.unshifted, classes)
    gathers = operator.offsets.size if operator.offsets else 1
    few = len(member) * math.prod(operator.in_shape) / gathers < _FEW_CONTRIBUTIONS

    def add(sums: _Sums, rows: np.ndarray, traces: Any) -> _Sums:
        return _add(few, sums, operator._part(rows), traces, member[rows], shares[rows])

    return (np.zeros(operator.in_shape, dtype), np.zeros((classes.size, operator.out_shape[1]), dtype)), add


def _folding(operator: Divisible, unmuted: Array) -> Callable[[], Array]:
    coverage = eqx.tree_at(lambda coverage: coverage.unmuted, operator._coverage(None), unmuted)
    return partial(operator._part(np.arange(1))._fold, coverage)


def _with_batch(sums: _Sums, operator: Divisible, traces: Array, member: Any, shares: Any) -> _Sums:
    return sums[0] + operator.adjoint(traces), sums[1] + unmuted_shares(member, shares, traces, len(sums[1]))


_hasty, _thorough = (hasty_jit(_with_batch, most, jit=jax.jit) for most in (math.inf, 0))


def _add(few: bool, *given: Any) -> _Sums:
    return (_hasty if few else _thorough)(*given)


def demigrate_batches(
    operator: Operator, model: Callable[[Operator], Array], progress: Progress = silent
) -> Iterator[np.ndarray]:
    """Consecutive batches of `model(operator)`. The next one is computed while the caller writes."""
    count, size, ready = len(operator.geometry), batch_size(operator.out_shape), None
    for first in range(0, count, size):
        ahead = model(operator._part(padded(np.arange(first, min(first + size, count)), size)))
        if ready is not None:
            yield np.asarray(ready)
        progress("demigration", first, count)
        ready = ahead
    last = np.asarray(ready)[: (count - 1) % size + 1]
    progress("demigration", count, count)
    yield last
