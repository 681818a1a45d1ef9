"""Mutes of recorded traces."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jimg.core.arrays import smoothstep
from jimg.core.grid import Axis


@jax.jit
def top_mute(traces: Float[Array, "n time"], time: Axis, start: Float[Array, " n"], ramp: float) -> Array:
    """Zero before each trace's `start`, rising to full over `ramp` seconds."""
    return traces * smoothstep((jnp.asarray(time.values, traces.dtype) - start[:, None]) / ramp)
