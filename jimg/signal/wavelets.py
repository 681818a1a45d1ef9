"""Source wavelets."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jimg.core.arrays import as_float


def ricker(times: ArrayLike, peak_frequency: ArrayLike) -> Array:
    """The zero-phase Ricker wavelet, 1 at time 0, at `times` in seconds; `peak_frequency` is in Hz."""
    phase = (jnp.pi * as_float(times) * peak_frequency) ** 2
    return (1 - 2 * phase) * jnp.exp(-phase)
