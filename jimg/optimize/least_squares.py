"""Linear least squares, min |A x - b|² + damping² |x|², and symmetric positive systems."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, ArrayLike

from jimg.core.arrays import as_array, as_float, safe_divide, safe_sqrt
from jimg.core.operator import LinearOperator, Shape, check_shape
from jimg.optimize.driver import Solver, iterate

Map = Callable[[Array], Array]
Callback = Callable[[int, Array], None]


class Solution(NamedTuple):
    x: Array
    history: Array
    """|A x - b| / |b| at the start and after each iteration."""


class Iterate(NamedTuple):
    x: Array
    residual: Array
    downhill: Array
    """The misfit's negative gradient before the last step."""
    direction: Array
    """The last step's direction, of unit length."""
    slope: Array
    """How fast the misfit fell along that direction."""


@dataclass(frozen=True)
class LeastSquares(Solver[Iterate]):
    """Preconditioned CGLS, or steepest descent if not `conjugate`. Both use an exact line search."""

    forward: Map
    adjoint: Map
    data: Array
    shape: Shape
    """The shape of x."""
    start: Array | None = None
    damping: float = 0.0
    preconditioner: Map | None = None
    conjugate: bool = True

    @classmethod
    def of(
        cls, operator: LinearOperator, data: ArrayLike, start: ArrayLike | None = None, **options: Any
    ) -> "LeastSquares":
        data = as_float(data)
        check_shape("As its data, this operator", data, operator.out_shape)
        start = None if start is None else as_array(as_float(start), data.dtype)
        return cls(operator, operator.T, data, operator.in_shape, start, **options)

    def solve(self, iterations: int, callback: Callback | None = None, name: str = "") -> Solution:
        report = callback and (lambda number, state, _: callback(number, state.x))
        last, history = iterate(self, iterations, name=name, callback=report)
        return Solution(last.x, history)

    def init(self) -> Iterate:
        zero, slope = (as_array(0, self.data.dtype, shape) for shape in (self.shape, ()))
        if self.start is None:
            return Iterate(zero, self.data, zero, zero, slope)
        return Iterate(self.start, _subtract(self.data, 1.0, self.forward(self.start)), zero, zero, slope)

    def step(self, state: Iterate, number: Any) -> Iterate:
        downhill = _subtract(self.adjoint(state.residual), self.damping**2, state.x)
        direction = downhill if self.preconditioner is None else self.preconditioner(downhill)
        direction = _search_direction(direction, downhill, state if self.conjugate else None)
        return _line_search(state, downhill, direction, self.forward(direction), self.damping)

    def loss(self, state: Iterate) -> Array:
        return _relative_norm(state.residual, self.data)


def conjugate_gradients(
    operator: LinearOperator,
    data: ArrayLike,
    iterations: int,
    *,
    start: ArrayLike | None = None,
    damping: float = 0.0,
    preconditioner: Callable[[Array], Array] | None = None,
    callback: Callable[[int, Array], None] | None = None,
) -> Solution:
    """Minimises |A x - b|² + damping² |x|² by conjugate gradients on the normal equations (CGLS).

    It works under `jit`, `vmap` and `grad`; derivatives are those of the iterations that were run.

    Args:
        operator: A.
        data: b, of shape `operator.out_shape`.
        iterations: Each applies the operator and its transpose once.
        start: The first x, of shape `operator.in_shape`; by default zero.
        damping: In the units of the data over those of x.
        preconditioner: A symmetric positive function that approximates the inverse of A'A.
        callback: Called after each iteration with its number and x.

    Returns:
        `x`, and the `history` of |A x - b| / |b| at the start and after each iteration.

    >>> found = jimg.conjugate_gradients(jimg.Diagonal(np.array([1.0, 2.0])), np.array([3.0, 8.0]), 2)
    >>> print(np.round(np.asarray(found.x, float), 3))
    [3. 4.]
    """
    solver = LeastSquares.of(operator, data, start, damping=damping, preconditioner=preconditioner)
    return solver.solve(iterations, callback)


def steepest_descent(
    operator: LinearOperator,
    data: ArrayLike,
    iterations: int,
    *,
    start: ArrayLike | None = None,
    damping: float = 0.0,
    preconditioner: Callable[[Array], Array] | None = None,
    callback: Callable[[int, Array], None] | None = None,
) -> Solution:
    """Solves least squares by steepest descent. The arguments and result are `conjugate_gradients`'.

    >>> found = jimg.steepest_descent(jimg.Diagonal(np.array([1.0, 2.0])), np.array([3.0, 8.0]), 20)
    >>> print(np.round(np.asarray(found.x, float), 3))
    [3. 4.]
    """
    solver = LeastSquares.of(operator, data, start, damping=damping, preconditioner=preconditioner)
    return replace(solver, conjugate=False).solve(iterations, callback)


@jax.jit
def _subtract(values: Array, factor: ArrayLike, others: Array) -> Array:
    return (values - factor * others).astype(values.dtype)


@jax.jit
def _search_direction(direction: Array, downhill: Array, last: Iterate | None) -> Array:
    """Returns the conjugate direction, of unit length so that its squares fit in float32.

    Polak-Ribière's rule equals plain CG in exact arithmetic, and tolerates an inexact preconditioner.
    """
    direction = safe_divide(direction, norm(direction)).astype(downhill.dtype)
    if last is not None:
        direction += safe_divide(jnp.sum(direction * (downhill - last.downhill)), last.slope) * last.direction
    return safe_divide(direction, norm(direction))


@jax.jit
def _line_search(last: Iterate, downhill: Array, direction: Array, change: Array, damping: float) -> Iterate:
    """Steps to the minimum along `direction`, which changes the modelled data by `change`."""
    slope, size = jnp.sum(direction * downhill), norm(jnp.append(norm(change), damping).astype(change.dtype))
    length = safe_divide(safe_divide(slope, size), size)
    return Iterate(last.x + length * direction, last.residual - length * change, downhill, direction, slope)


@jax.jit
def _relative_norm(part: Array, whole: Array) -> Array:
    return safe_divide(norm(part), norm(whole))


@jax.jit
def norm(values: Array) -> Array:
    """Returns the Euclidean norm, even where the squares would not fit in float32."""
    peak = jnp.max(jnp.abs(values))
    return peak * safe_sqrt(jnp.sum(safe_divide(values, peak) ** 2))


def solve_to_tolerance(
    matrix: Map, right: Array, tolerance: float, most: int, preconditioner: Map | None = None
) -> Array:
    """Solves a symmetric positive system by conjugate gradients, with the exact solution's derivatives.

    It stops once the residual is `tolerance` times as long as `right`, or after `most` iterations.
    """

    def solve(matrix: Map, right: Array) -> Array:
        return cg(matrix, right, tol=tolerance, maxiter=most, M=preconditioner)[0]

    # `cg` alone cannot be transposed, since its tolerance depends on the right-hand side.
    return jax.lax.custom_linear_solve(matrix, right, solve, symmetric=True)


def solve_positive(matrix: Map, right: Array, iterations: int, preconditioner: Map = lambda r: r) -> Array:
    """Takes a few steps of conjugate gradients towards `matrix(x) = right`, for a Hermitian positive matrix.

    Derivatives go through the iterations, so unlike `solve_to_tolerance`'s they hold before convergence.
    """
    return iterate(_PositiveSystem(matrix, right, preconditioner), iterations)[0].x


class _Residual(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    size: Array
    """The residual's squared length, as the preconditioner measures it."""
    rounding: Array
    """The size below which the residual is rounding error."""


@dataclass(frozen=True)
class _PositiveSystem(Solver[_Residual]):
    matrix: Map
    right: Array
    preconditioner: Map

    def init(self) -> _Residual:
        direction = self.preconditioner(self.right)
        size = _inner(self.right, direction)
        rounding = (10 * jnp.finfo(size.dtype).eps) ** 2 * size
        return _Residual(jnp.zeros_like(self.right), self.right, direction, size, rounding)

    def step(self, state: _Residual, number: Any) -> _Residual:
        change = self.matrix(state.direction)
        length = safe_divide(state.size, _inner(state.direction, change))
        residual = state.residual - length * change
        downhill = self.preconditioner(residual)
        size = _inner(residual, downhill)
        direction = downhill + safe_divide(size, state.size) * state.direction
        return _Residual(state.x + length * state.direction, residual, direction, size, state.rounding)

    def loss(self, state: _Residual) -> Array:
        return state.size

    def finished(self, state: _Residual) -> Array:
        return ~(state.size > state.rounding)


def _inner(first: Array, second: Array) -> Array:
    return jnp.sum(first.conj() * second).real
