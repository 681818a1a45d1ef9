"""Cubic B-spline surfaces, fitted by regularised least squares."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike
from scipy.interpolate import BSpline

from jimg.core.arrays import symmetric_solve
from jimg.core.grid import Axis, Grid
from jimg.optimize.least_squares import solve_to_tolerance
from jimg.signal.smoothing import along

# The normal equations are dense, so an axis has no more knot intervals than this.
_MOST_INTERVALS = 56
# Slope is penalised a little too, so that a surface levels off far from its data.
_SLOPE_SHARE = 0.02


def basis(axis: Axis, spacing: float, at: np.ndarray | None = None) -> np.ndarray:
    """The B-splines of an axis as columns, with knots about `spacing` apart, at its samples or `at`."""
    length = max(axis.end - axis.start, axis.step)
    intervals = int(np.clip(round(length / spacing), 1, _MOST_INTERVALS))
    position = np.clip(((axis.values if at is None else at) - axis.start) / length, 0, 1) * intervals
    return BSpline.design_matrix(position, np.arange(-3.0, intervals + 4), 3).toarray()


def bases(grid: Grid, spacing: tuple[float, float], at: Grid | None = None) -> list[np.ndarray]:
    """A basis for each axis, with a lateral and a vertical knot spacing, on the grid or on `at`."""
    steps = [*[spacing[0]] * len(grid.lateral), spacing[1]]
    return [basis(a, step, b.values) for a, step, b in zip(grid.axes, steps, (at or grid).axes, strict=True)]


def evaluate(coefficients: Array, *bases: ArrayLike) -> Array:
    """Applies one matrix along each axis. With B-spline bases, that evaluates the spline."""
    for axis, matrix in enumerate(bases):
        coefficients = along(jnp.asarray(matrix, coefficients.dtype), coefficients, axis)
    return coefficients


def fit(values: Array, weights: Array, bases: Sequence[ArrayLike], stiffness: ArrayLike) -> Array:
    """The coefficients that best fit weighted values. Where the weight is zero the value is ignored.

    `stiffness`, one number or a lateral and a vertical one, weighs the coefficients' second differences
    against the mean weight of the data.
    """
    dtype = values.dtype
    matrices = [jnp.asarray(matrix, dtype) for matrix in bases]
    count = math.prod(matrix.shape[1] for matrix in matrices)
    weights = weights * (count / (weights.sum() + 1e-30))
    known = jnp.where(weights > 0, values, 0)
    # Fitting about the mean keeps float32's digits for the variation.
    mean = jnp.sum(weights * known) / count
    lateral, downward = jnp.broadcast_to(jnp.asarray(stiffness, dtype), (2,))
    scales = [*[lateral] * (len(matrices) - 1), downward]
    penalties = [scale * _roughness(m.shape[1], dtype) for scale, m in zip(scales, matrices, strict=True)]
    right = evaluate(weights * (known - mean), *(matrix.T for matrix in matrices))
    solve = _solve_surface if len(matrices) == 2 else _solve_volume
    return mean + solve(weights, matrices, penalties, right)


def _solve_surface(weights: Array, bases: list[Array], penalties: list[Array], right: Array) -> Array:
    (across, down), (m, n), dtype = bases, right.shape, right.dtype
    vertical = jnp.einsum("xz,zjl->xjl", weights, down[:, :, None] * down[:, None], precision="highest")
    normal = jnp.einsum("xik,xjl->ijkl", across[:, :, None] * across[:, None], vertical, precision="highest")
    penalty = jnp.kron(penalties[0], jnp.eye(n, dtype=dtype))
    penalty += jnp.kron(jnp.eye(m, dtype=dtype), penalties[1])
    matrix = normal.reshape(m * n, m * n) + penalty + 1e-6 * jnp.eye(m * n, dtype=dtype)
    return symmetric_solve(matrix, right.ravel()).reshape(m, n)


def _solve_volume(weights: Array, bases: list[Array], penalties: list[Array], right: Array) -> Array:
    """Solves by conjugate gradients, since a volume's normal equations would not fit in memory."""

    def normal(coefficients: Array) -> Array:
        fitted = evaluate(weights * evaluate(coefficients, *bases), *(matrix.T for matrix in bases))
        return fitted + sum(along(p, coefficients, k) for k, p in enumerate(penalties)) + 1e-6 * coefficients

    return solve_to_tolerance(normal, right, 1e-5, 400)


def _roughness(size: int, dtype: jnp.dtype) -> Array:
    slope, bend = (np.diff(np.eye(size), order, axis=0) for order in (1, 2))
    return jnp.asarray(bend.T @ bend + _SLOPE_SHARE * slope.T @ slope, dtype)


def spline_smooth(
    values: Array, weights: Array, grid: Grid, spacing: tuple[float, float], stiffness: ArrayLike = 0.1
) -> Array:
    """The smooth surface through weighted values on a grid; `spacing` is the knots', in its units."""
    each = bases(grid, spacing)
    return evaluate(fit(values, weights, each, stiffness), *each)
