"""Least-squares filters: non-stationary matching filters for sections, and a Toeplitz solver.

A matching filter sits at each node of a coarse lattice, and its coefficients are interpolated bilinearly to
every sample. The filter thus changes continuously, and there are no patches to leave seams.
"""

import math
from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float
from scipy.fft import next_fast_len

from jimg.core.arrays import as_float, concrete, recomputed, safe_divide, safe_sqrt
from jimg.core.operator import Shape, SquareOperator
from jimg.optimize.least_squares import solve_positive
from jimg.runtime.errors import InputError

Pair = tuple[int, int]


class MatchingFilters(SquareOperator):
    """Convolves a section with a filter that varies from place to place; see `fit_matching_filters`.

    `coefficients[i, j]` is the centred filter at sample `(i * spacing[0], j * spacing[1])`.
    """

    coefficients: Float[Array, "node_x node_z lag_x lag_z"] = eqx.field(converter=as_float)
    shape: Pair = eqx.field(static=True)
    spacing: Pair = eqx.field(static=True)

    def __check_init__(self) -> None:
        nodes, given = _node_counts(self.shape, self.spacing), self.coefficients.shape
        if len(given) != 4 or given[:2] != nodes or not (given[2] % 2 and given[3] % 2):
            raise InputError(
                f"The coefficients have shape {given}; this section and spacing need {nodes} nodes, "
                "each with a filter of odd size."
            )

    def forward(self, x: Array) -> Array:
        return _convolve(self.coefficients.astype(x.dtype), x, self.spacing)


def fit_matching_filters(
    source: ArrayLike,
    target: ArrayLike,
    *,
    size: Pair = (5, 11),
    spacing: Pair = (32, 48),
    smoothness: float = 0.01,
    damping: float = 1e-3,
    weights: ArrayLike | None = None,
    iterations: int = 16,
) -> MatchingFilters:
    """Returns the operator B, of small local filters, that best turns one (x, z) section into another.

    It minimises |weights (B source - target)|², and the filters' roughness and size.
    The fit works under `jit`, `vmap` and `grad`, and the two sections may have any scale. Derivatives are
    those of the iterations that were run, whether or not they have converged.

    Args:
        size: the filter's odd length along each axis, in samples.
        spacing: samples between nodes along each axis.
        smoothness: the penalty on a difference between neighbouring nodes.
        damping: the penalty on the coefficients themselves, which limits the gain where `source` has no
            energy. Both penalties are relative to the energy that the average node sees.
        weights: how much each sample counts; use it to balance a section whose amplitude varies widely.
        iterations: the number of preconditioned conjugate-gradient steps.

    >>> source = np.random.default_rng(0).standard_normal((16, 40))
    >>> filters = jimg.fit_matching_filters(source, 2 * source, size=(1, 3))
    >>> print(np.allclose(filters(source), 2 * source, atol=0.1))
    True
    """
    source = as_float(source)
    target = as_float(target).astype(source.dtype)
    weights = jnp.ones_like(source) if weights is None else as_float(weights).astype(source.dtype)
    if source.ndim != 2 or not source.shape == target.shape == weights.shape:
        raise InputError(
            f"The source, target and weights have shapes {source.shape}, {target.shape} and {weights.shape}; "
            "give 2-D sections of one shape, and use jax.vmap for a batch."
        )
    if len(size) != 2 or any(length < 1 or length % 2 != 1 for length in size):
        raise InputError(f"The filter size is {size}; give two odd numbers of samples.")
    if len(spacing) != 2 or min(spacing) < 1:
        raise InputError(f"The node spacing is {spacing}; give two positive numbers of samples.")
    smooth, damp = concrete(smoothness), concrete(damping)
    if not ((smooth is None or smooth >= 0) and (damp is None or damp > 0)):
        raise InputError(
            f"The smoothness is {smoothness} and the damping {damping}; give 0 or more, and more than 0."
        )
    if iterations < 1:
        raise InputError(f"The number of iterations is {iterations}; give 1 or more.")
    if any(known is not None and not np.isfinite(known).all() for known in map(concrete, (source, target))):
        raise InputError("A section holds NaN or infinity; set those samples to zero, with zero weight.")
    shape = (source.shape[0], source.shape[1])
    spacing = (min(int(spacing[0]), shape[0]), min(int(spacing[1]), shape[1]))
    fitted = _fit(source, target, weights, smoothness, damping, tuple(map(int, size)), spacing, iterations)
    return MatchingFilters(fitted, shape, spacing)


@partial(jax.jit, static_argnames=("size", "spacing", "iterations"))
def _fit(
    source: Array,
    target: Array,
    weights: Array,
    smoothness: float,
    damping: float,
    size: Pair,
    spacing: Pair,
    iterations: int,
) -> Array:
    # Unit peaks keep every square in float32's range.
    peaks = [lax.stop_gradient(jnp.abs(values).max()) for values in (source, target, weights)]
    source, target, weights = map(safe_divide, (source, target, weights), peaks)
    nodes = _node_counts(source.shape, spacing)
    energy = jnp.sum((weights * source) ** 2) / math.prod(nodes)
    weights = safe_divide(weights, safe_sqrt(energy))

    def cost(coefficients: Array, wanted: Array | float) -> Array:
        misfit = weights * (_convolve(coefficients, source, spacing) - wanted)
        roughness = sum(jnp.sum(jnp.diff(coefficients, axis=axis) ** 2) for axis in (0, 1))
        return (jnp.sum(misfit**2) + smoothness * roughness + damping * jnp.sum(coefficients**2)) / 2

    # Each node's own normal equations: they take out the spectrum, so a few iterations are enough.
    blocks = _node_covariances(source, weights, size, spacing)
    rounding = 10 * jnp.finfo(source.dtype).eps * jnp.trace(blocks, axis1=2, axis2=3)[..., None, None]
    ridge = damping + 4 * smoothness + rounding
    inverses = _inverse(blocks + ridge * jnp.eye(math.prod(size), dtype=source.dtype))

    def precondition(gradient: Array) -> Array:
        return jnp.sum(inverses * gradient.reshape(*nodes, 1, -1), axis=-1).reshape(gradient.shape)

    # The cost is quadratic: with nothing to match, its gradient is the Hessian times the coefficients.
    downhill = -jax.grad(cost)(jnp.zeros(nodes + size, source.dtype), target)
    solved = solve_positive(lambda c: jax.grad(cost)(c, 0.0), downhill, iterations, precondition)
    return solved * safe_divide(peaks[1], peaks[0])


@jax.custom_jvp
def _inverse(matrices: Array) -> Array:
    """Gauss-Jordan for many small positive matrices, which LAPACK would take one at a time."""
    index = jnp.arange(matrices.shape[-1])

    def eliminate(k: Array, swept: Array) -> Array:
        row, here = swept[..., k, :], index == k
        pivot = row[..., k, None]
        scaled = jnp.where(here, -1, row) / pivot
        rest = swept - row[..., :, None] * scaled[..., None, :]
        return jnp.where(here[:, None], scaled[..., None, :], jnp.where(here, scaled[..., :, None], rest))

    return -lax.fori_loop(0, index.size, eliminate, matrices)


@_inverse.defjvp
def _inverse_change(matrices: tuple[Array], changes: tuple[Array]) -> tuple[Array, Array]:
    inverse = _inverse(*matrices)
    return inverse, -jnp.einsum("...ij,...jk,...kl->...il", inverse, *changes, inverse, precision="highest")


def _node_counts(shape: Shape, spacing: Pair) -> Pair:
    return math.ceil(shape[0] / spacing[0]) + 1, math.ceil(shape[1] / spacing[1]) + 1


def _pad(section: Array, size: Shape, spacing: Pair) -> Array:
    """Zeros up to whole cells, and half a filter beyond on each side."""
    axes = zip(section.shape, size, spacing, strict=True)
    return jnp.pad(section, [(n // 2, n // 2 + -length % step) for length, n, step in axes])


def _between(nodes: Array, step: int, axis: int) -> Array:
    """Linear interpolation to `step` samples a cell."""
    shape = [step if k == axis + 1 else 1 for k in range(nodes.ndim + 1)]
    fraction = jnp.asarray((np.arange(step) / step).reshape(shape), nodes.dtype)
    first = jnp.expand_dims(lax.slice_in_dim(nodes, 0, -1, axis=axis), axis + 1)
    rise = jnp.expand_dims(jnp.diff(nodes, axis=axis), axis + 1)
    return lax.collapse(first + fraction * rise, axis, axis + 2)


def _convolve(coefficients: Array, section: Array, spacing: Pair) -> Array:
    nodes, size = coefficients.shape[:2], coefficients.shape[2:]
    covered = ((nodes[0] - 1) * spacing[0], (nodes[1] - 1) * spacing[1])
    padded = _pad(section, size, spacing)
    starts = np.indices(size, np.int32).reshape(2, -1).T[::-1]
    columns = _between(jnp.moveaxis(coefficients.reshape(*nodes, -1), -1, 0), spacing[1], 2)

    # One lag at a time, and recomputed in a gradient: a shifted copy for every lag would be large.
    @recomputed
    def term(column: Array, start: Array) -> Array:
        shifted = lax.dynamic_slice(padded, (start[0], start[1]), covered, allow_negative_indices=False)
        return _between(column, spacing[0], 0) * shifted

    total, _ = lax.scan(
        lambda total, lag: (total + term(*lag), None), jnp.zeros(covered, section.dtype), (columns, starts)
    )
    return total[: section.shape[0], : section.shape[1]]


def _node_covariances(source: Array, weights: Array, size: Pair, spacing: Pair) -> Array:
    """The weighted covariance of the lagged source around each node, (node_x, node_z, lag, lag)."""
    padded, weights = _pad(source, size, spacing), _pad(weights, (1, 1), spacing)
    starts = jnp.arange(0, len(weights), spacing[0])

    @recomputed
    def strip(start: Array) -> Array:
        rows = lax.dynamic_slice_in_dim(padded, start, spacing[0] + size[0] - 1).T
        weight = lax.dynamic_slice_in_dim(weights, start, spacing[0]).T
        across = jnp.stack([rows[:, i : i + spacing[0]] for i in reversed(range(size[0]))])
        lagged = jnp.stack([across[:, j : j + len(weight)] for j in reversed(range(size[1]))], 1) * weight
        lagged = lagged.reshape(math.prod(size), -1, math.prod(spacing))
        return jnp.einsum("acp,bcp->cab", lagged, lagged, precision="highest")

    cells = lax.map(strip, starts)
    # A cell's corners share it by where its energy lies: a ninth each if that is even.
    energy = (weights * _pad(source, (1, 1), spacing)) ** 2
    energy = energy.reshape(cells.shape[0], spacing[0], cells.shape[1], spacing[1])
    total = jnp.zeros((cells.shape[0] + 1, cells.shape[1] + 1, *cells.shape[2:]), cells.dtype)
    for i, j in np.ndindex(2, 2):
        across, down = (np.abs(np.arange(n) / n - (1 - k)) for n, k in zip(spacing, (i, j), strict=True))
        tent = jnp.asarray(np.outer(across, down)[:, None] ** 2, energy.dtype)
        share = safe_divide(jnp.sum(energy * tent, (1, 3)), jnp.sum(energy, (1, 3)))
        total += jnp.pad(share[..., None, None] * cells, ((i, 1 - i), (j, 1 - j), (0, 0), (0, 0)))
    return total


def toeplitz_solver(column: Array) -> Callable[[Array], Array]:
    """Returns a solver for many Hermitian Toeplitz systems, given their (row, system) first columns.

    Levinson's recursion gives the inverse's first column, and Gohberg and Semencul's formula applies the
    whole inverse with FFTs. LAPACK is avoided: its batched calls from two threads can deadlock.
    """
    size, rows = len(column), jnp.arange(len(column))[:, None]

    def grow(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        # `backward` is the forward vector reversed and conjugated, moved down one row.
        forward, backward = state
        backward = jnp.roll(backward, 1, 0)
        error = jnp.sum(column.conj() * backward, axis=0)
        scale = 1 / (1 - jnp.abs(error) ** 2)
        return (scale * (forward - error.conj() * backward), scale * (backward - error * forward)), None

    first = jnp.where(rows == 0, 1 / column[0], 0)
    forward, backward = jax.lax.scan(grow, (first, first), length=size - 1)[0]
    length = next_fast_len(2 * size - 1)
    lower = jnp.stack([forward, jnp.where(rows == 0, 0, jnp.roll(backward, 1, 0))])
    factors = jnp.fft.fft((lower / jnp.sqrt(forward[0].real)).swapaxes(1, 2), length)

    def solve(right: Array) -> Array:
        halfway = jnp.fft.ifft(factors.conj() * jnp.fft.fft(right.T, length))[..., :size]
        both = factors * jnp.fft.fft(halfway, length)
        return jnp.fft.ifft(both[0] - both[1])[:, :size].T

    return solve
