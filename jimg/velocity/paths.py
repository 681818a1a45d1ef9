"""The sum over all velocity paths v(t) through a coherence spectrum.

A path's weight is exp(coherence along it) times its likelihood as a random walk in log velocity that
tends upward. The forward-backward recursion sums all paths exactly. A lone bright spot at a wild velocity
gets next to no weight, because no likely path passes through both it and the other events.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy.linalg import expm

# The walk over a whole record, in log velocity: its mean rise, and its standard deviation.
_RISE, _WANDER = 0.25, 0.3
# The cost of a fall, in nats for each unit of log velocity: rms velocities seldom fall.
_FALL = 25.0


def transitions(velocities: ArrayLike, steps: int) -> np.ndarray:
    """The weight of going from each velocity (row) to each (column) in one of `steps` time steps."""
    levels = np.log(np.asarray(velocities, np.float64))
    gaps, cells = np.diff(levels), np.gradient(levels)
    lean = np.exp(_RISE * gaps / _WANDER**2)
    rate = _WANDER**2 / (2 * gaps)
    rates = np.diag(rate * lean / cells[:-1], 1) + np.diag(rate / lean / cells[1:], -1)
    walk = np.maximum(expm((rates - np.diag(rates.sum(axis=1))) / steps), 0)
    # Falling by what the walk does in a step anyway is free, or the cost would just be more drift.
    fall = np.maximum(levels[:, None] - levels - _WANDER / np.sqrt(steps) - gaps.max(), 0)
    return walk * np.exp(-_FALL * fall)


@jax.jit
def path_weights(
    evidence: Float[Array, "*x time v"], steps: Float[Array, "v v"]
) -> Float[Array, "*x time v"]:
    """The share of all paths' weight that passes each velocity at each time. `evidence` is in nats."""
    likelihood = jnp.moveaxis(jnp.exp(evidence - evidence.max(axis=-1, keepdims=True)), -2, 0)

    def sweep(matrix: Array, reverse: bool) -> Array:
        def advance(arriving: Array, here: Array) -> tuple[Array, Array]:
            leaving = jnp.matmul(_shares(arriving * here), matrix.astype(here.dtype), precision="highest")
            return _shares(leaving), arriving

        return jax.lax.scan(advance, jnp.ones_like(likelihood[0]), likelihood, reverse=reverse)[1]

    return jnp.moveaxis(_shares(_shares(sweep(steps, False) * likelihood) * sweep(steps.T, True)), 0, -2)


def _shares(weights: Array) -> Array:
    # The floor keeps products of shares, and their gradients, within float32.
    return weights / weights.sum(axis=-1, keepdims=True) + 1e-12


def mean_and_spread(weights: Array, velocities: ArrayLike) -> tuple[Array, Array]:
    """The weighted mean of log velocity over the last axis, and its standard deviation."""
    levels = jnp.log(jnp.asarray(velocities, weights.dtype))
    mean = jnp.sum(weights * levels, axis=-1) / weights.sum(axis=-1)
    return mean, jnp.sqrt(jnp.sum(weights * (levels - mean[..., None]) ** 2, axis=-1))
