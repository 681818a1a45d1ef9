"""Cubic B-spline surfaces, fitted by regularised least squares."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve
from jaxtyping import Array, ArrayLike, Float
from scipy.interpolate import BSpline

from jimg.core.grid import Axis, Grid

# The normal equations are dense, so an axis has no more knot intervals than this.
_MOST_INTERVALS = 56
# Slope is penalised a little too, so that a surface levels off far from its data.
_SLOPE_SHARE = 0.02


def basis(axis: Axis, spacing: float, at: np.ndarray | None = None) -> np.ndarray:
    """The splines (columns) with knots about `spacing` apart over an axis, at its samples or at `at`."""
    length = max(axis.end - axis.start, axis.step)
    intervals = int(np.clip(round(length / spacing), 1, _MOST_INTERVALS))
    position = np.clip(((axis.values if at is None else at) - axis.start) / length, 0, 1) * intervals
    return BSpline.design_matrix(position, np.arange(-3.0, intervals + 4), 3).toarray()


def evaluate(coefficients: Float[Array, "i j"], across: ArrayLike, down: ArrayLike) -> Float[Array, "x z"]:
    across, down = (jnp.asarray(values, coefficients.dtype) for values in (across, down))
    return jnp.einsum("xi,ij,zj->xz", across, coefficients, down, precision="highest")


def fit(values: Array, weights: Array, across: ArrayLike, down: ArrayLike, stiffness: ArrayLike) -> Array:
    """The coefficients that best fit weighted values. Where the weight is zero the value is ignored.

    `stiffness`, one number or one for each axis, weighs the coefficients' second differences against the
    mean weight of the data.
    """
    dtype = values.dtype
    across, down = jnp.asarray(across, dtype), jnp.asarray(down, dtype)
    m, n = across.shape[1], down.shape[1]
    weights = weights * (m * n / (weights.sum() + 1e-30))
    known = jnp.where(weights > 0, values, 0)
    # Fitting about the mean keeps float32's digits for the variation.
    mean = jnp.sum(weights * known) / (m * n)
    vertical = jnp.einsum("xz,zjl->xjl", weights, down[:, :, None] * down[:, None], precision="highest")
    normal = jnp.einsum("xik,xjl->ijkl", across[:, :, None] * across[:, None], vertical, precision="highest")
    lateral, downward = jnp.broadcast_to(jnp.asarray(stiffness, dtype), (2,))
    penalty = lateral * jnp.kron(_roughness(m, dtype), jnp.eye(n, dtype=dtype))
    penalty += downward * jnp.kron(jnp.eye(m, dtype=dtype), _roughness(n, dtype))
    matrix = normal.reshape(m * n, m * n) + penalty + 1e-6 * jnp.eye(m * n, dtype=dtype)
    right = jnp.einsum("xi,xz,zj->ij", across, weights * (known - mean), down, precision="highest")
    return mean + solve(matrix, right.ravel(), assume_a="pos").reshape(m, n)


def _roughness(size: int, dtype: jnp.dtype) -> Array:
    slope, bend = (np.diff(np.eye(size), order, axis=0) for order in (1, 2))
    return jnp.asarray(bend.T @ bend + _SLOPE_SHARE * slope.T @ slope, dtype)


def spline_smooth(
    values: Array, weights: Array, grid: Grid, spacing: tuple[float, float], stiffness: ArrayLike = 0.1
) -> Array:
    """The smooth surface through weighted values on a grid; `spacing` is the knots', in its units."""
    across, down = basis(grid.x, spacing[0]), basis(grid.z, spacing[1])
    return evaluate(fit(values, weights, across, down, stiffness), across, down)
