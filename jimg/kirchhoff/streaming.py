"""Migration and demigration a batch at a time, in memory that follows the image and not the survey."""

import time
from collections.abc import Callable, Iterator, MutableMapping
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jimg.core.devices import on_all_devices
from jimg.core.errors import InputError
from jimg.core.processes import summed
from jimg.core.progress import Progress, silent
from jimg.core.streaming import Traces, batch_size, batches, padded
from jimg.kirchhoff.fold import class_shares, refine_classes, unmuted_shares

if TYPE_CHECKING:
    from jimg.kirchhoff.operator import Kirchhoff

# The partial sum is saved this often, in seconds, unless that would take over this share of the time.
_SAVE_INTERVAL, _SAVE_SHARE = 3.0, 0.02


def migrate_batches(
    operator: "Kirchhoff",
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
    classes, dtype = (
        refine_classes(operator.geometry, operator.offsets),
        jax.dtypes.canonicalize_dtype(traces.dtype),
    )
    member, shares = class_shares(operator.geometry, classes)
    # Beside the image, how much of each offset class is not muted.
    sums, done = (np.zeros(operator.in_shape, dtype), np.zeros((classes.size, traces.shape[1]), dtype)), 0
    if checkpoint is not None and stage in checkpoint:
        saved = checkpoint[stage]
        sums, done = (saved["image"], saved["unmuted"]), int(saved["done"])
    sums, save_at = on_all_devices(sums), time.monotonic() + _SAVE_INTERVAL
    progress(stage, done, len(traces))
    for rows, batch in batches(traces, done):
        every = padded(rows, len(batch))
        previous, sums = sums, _add(sums, operator._part(every), batch, member[every], shares[every])
        # One batch is queued behind the running one, and no more are held.
        jax.block_until_ready(previous)
        progress(stage, int(rows[0]), len(traces))
        if checkpoint is not None and summed(np.array([time.monotonic() > save_at], np.int32))[0]:
            image, unmuted = jax.device_get(sums)
            began = time.monotonic()
            fields = [("image", dtype, image.shape), ("unmuted", dtype, unmuted.shape), ("done", np.int64)]
            checkpoint[stage] = np.array((image, unmuted, rows[-1] + 1), fields)
            save_at = time.monotonic() + max(_SAVE_INTERVAL, (time.monotonic() - began) / _SAVE_SHARE)
    coverage = eqx.tree_at(lambda coverage: coverage.unmuted, operator._coverage(None), sums[1])
    result = jax.block_until_ready((jnp.asarray(sums[0]), operator._part(np.arange(1))._fold(coverage)))
    progress(stage, len(traces), len(traces))
    return result


@jax.jit
def _add(
    sums: tuple[Array, Array], operator: "Kirchhoff", traces: Array, member: Array, shares: Array
) -> tuple[Array, Array]:
    return sums[0] + operator.adjoint(traces), sums[1] + unmuted_shares(member, shares, traces, len(sums[1]))


def demigrate_batches(
    operator: "Kirchhoff", model: Callable[["Kirchhoff"], Array], progress: Progress = silent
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
