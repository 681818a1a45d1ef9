"""Iterative least-squares migration (Nemeth et al., 1999)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jimg.core.arrays import as_float
from jimg.core.errors import InputError
from jimg.core.operator import Diagonal, LinearOperator
from jimg.core.progress import Progress, silent
from jimg.core.solvers import Solution, conjugate_gradients
from jimg.jobs.deconvolution import fit_inverse_hessian, image_period, recorded

_DAMPING = 0.005


def least_squares_migration(
    operator: LinearOperator,
    traces: ArrayLike,
    iterations: int,
    *,
    precondition: bool = False,
    progress: Progress = silent,
) -> Solution:
    """The section or (x, offset, z) gathers whose demigration best fits the traces, by conjugate gradients.

    Dead traces and mutes are left out of the fit. With `precondition`, the filters of migration
    deconvolution shape each step; finding them costs about one and a half iterations.
    """
    if iterations < 1:
        raise InputError(f"The number of iterations is {iterations}; give 1 or more.")
    traces = as_float(traces)
    if traces.shape != operator.out_shape:
        raise InputError(
            f"The traces have shape {traces.shape}, but the operator models {operator.out_shape}."
        )
    if not jnp.isfinite(traces).all():
        raise InputError(
            "The traces hold NaN or infinite samples; set those traces to zero to leave them out."
        )
    operator = Diagonal(recorded(traces)) @ operator
    preconditioner = _preconditioner(operator, traces, progress) if precondition else None

    def report(done: int, image: Array) -> None:
        image.block_until_ready()
        progress("least-squares migration", done, iterations)

    progress("least-squares migration", 0, iterations)
    return conjugate_gradients(operator, traces, iterations, preconditioner=preconditioner, callback=report)


def _preconditioner(operator: LinearOperator, traces: Array, progress: Progress) -> Callable[[Array], Array]:
    progress("matching filters", 0, 1)
    first = operator.T(traces)
    period = image_period(first)
    first = first / jnp.abs(first).max()
    second = operator.T(operator(first))

    def panels(image: Array) -> Array:
        """Each offset class is a section with a Hessian of its own."""
        return image[None] if image.ndim == 2 else image.swapaxes(0, 1)

    def fit(pair: tuple[Array, Array]) -> LinearOperator:
        return fit_inverse_hessian(*pair, period, _DAMPING).square_root()

    roots = jax.block_until_ready(jax.lax.map(fit, (panels(first), panels(second))))
    progress("matching filters", 1, 1)

    def apply(gradient: Array) -> Array:
        shaped = _both_ways(roots, panels(gradient))
        return shaped[0] if gradient.ndim == 2 else shaped.swapaxes(0, 1)

    return apply


@jax.jit
def _both_ways(roots: LinearOperator, panels: Array) -> Array:
    return jax.lax.map(lambda pair: pair[0](pair[0].T(pair[1])), (roots, panels))
