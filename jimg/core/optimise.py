"""A driver for any optax optimiser."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array


def minimise(
    loss: Callable[[Any, Any], Array],
    start: Any,
    optimiser: optax.GradientTransformation,
    iterations: int,
    given: Any = None,
    *,
    callback: Callable[[int, Any], None] | None = None,
) -> tuple[Any, Array]:
    """Descends `loss(x, given)` from the pytree `start`; returns x, and the loss before and after each step.

    Arrays that the loss needs belong in `given`, so that they are not compiled in.
    """
    optimiser = optax.with_extra_args_support(optimiser)
    evaluate = jax.jit(jax.value_and_grad(loss))

    @jax.jit
    def advance(x: Any, state: Any, value: Array, gradient: Any, given: Any) -> tuple[Any, Any]:
        change, state = optimiser.update(
            gradient, state, x, value=value, grad=gradient, value_fn=lambda x: loss(x, given)
        )
        return optax.apply_updates(x, change), state

    # A weakly typed first state would compile the second step anew.
    x, state = jax.tree.map(
        lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), (start, optimiser.init(start))
    )
    value, gradient = evaluate(x, given)
    history = [value]
    for iteration in range(1, iterations + 1):
        x, state = advance(x, state, value, gradient, given)
        # A line search has evaluated the new point already.
        value, gradient = (optax.tree_utils.tree_get(state, name) for name in ("value", "grad"))
        if value is None or gradient is None or not jnp.isfinite(value):
            value, gradient = evaluate(x, given)
        history.append(value)
        if callback is not None:
            callback(iteration, x)
    return x, jnp.stack(history)
