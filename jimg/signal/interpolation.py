"""Reading sampled signals between their samples."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float, Int


def lagrange_taps(position: Array, size: int, taps: int) -> list[tuple[Int[Array, "..."], Array]]:
    """Indices and weights of polynomial interpolation at fractional indices; zero beyond the ends."""
    whole, nodes = jnp.floor(position), range(1 - taps // 2, 1 + taps // 2)
    first, fraction, result = whole.astype(jnp.int32), position - whole, []
    factors = {node: fraction - node for node in nodes}
    for node in nodes:
        index, others = first + node, [other for other in nodes if other != node]
        weight = math.prod((factors[k] for k in others), start=1 / math.prod(node - k for k in others))
        result.append((index.clip(0, size - 1), jnp.where((index >= 0) & (index < size), weight, 0)))
    return result


def sample_traces(traces: Float[Array, "*n time"], position: Float[Array, "*n at"], taps: int = 4) -> Array:
    """Each trace at its own fractional sample indices."""
    parts = (
        weight * jnp.take_along_axis(traces, index, -1, mode="promise_in_bounds")
        for index, weight in lagrange_taps(position, traces.shape[-1], taps)
    )
    return jnp.asarray(sum(parts))


def sample_rows(
    rows: Array, position: Float[Array, " at"], taps: int = 6, gain: Array | float = 1.0
) -> Array:
    """A (time, n) array at fractional indices along its first axis, the same for every column."""
    parts = (
        (gain * weight)[:, None] * rows.at[index].get(mode="promise_in_bounds")
        for index, weight in lagrange_taps(position, len(rows), taps)
    )
    return jnp.asarray(sum(parts))
