"""Moving smooth fields between regular axes with triangular weights."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jimg.core.grid import Axis, Grid
from jimg.signal.smoothing import along


def tent_matrix(at: np.ndarray, axis: Axis, width: float, dtype: jnp.dtype) -> Array:
    """Rows that average an axis's samples under a triangle; at a width of one step they interpolate."""
    weights = np.maximum(1 - np.abs(np.clip(at, axis.start, axis.end)[:, None] - axis.values) / width, 0)
    return jnp.asarray(weights / weights.sum(axis=1, keepdims=True), dtype)


def onto_grid(values: Float[Array, "*x z"], source: Grid, target: Grid) -> Array:
    """Linear interpolation, holding the edges."""
    for k, (old, new) in enumerate(zip(source.axes, target.axes, strict=True)):
        values = along(tent_matrix(new.values, old, old.step, values.dtype), values, k)
    return values
