"""Amplitude balancing."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jimg.core.arrays import safe_divide
from jimg.signal.smoothing import window_mean


@partial(jax.jit, static_argnums=1)
def agc(traces: Float[Array, "*n time"], window: int) -> Float[Array, "*n time"]:
    """Divides by the rms in a triangular window about `window` samples wide at half height.

    A floor keeps the silence between the events of clean data from being raised to their level.
    """
    traces = safe_divide(traces, jnp.abs(traces).max(axis=-1, keepdims=True))
    power = window_mean(window_mean(traces**2, window), window)
    typical = jnp.quantile(power[..., :: max(window // 4, 1)], 0.75, axis=-1, keepdims=True)
    return traces * jax.lax.rsqrt(power + 0.01 * typical + 1e-6)
