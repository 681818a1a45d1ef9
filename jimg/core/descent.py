"""The driver for any optax optimiser."""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from jimg.core.errors import InputError, JimgWarning

Loss = Callable[[Any, Any], Array]

LBFGS = optax.lbfgs(linesearch=optax.scale_by_zoom_linesearch(5, initial_guess_strategy="one"))
"""With a short line search, since each trial costs a gradient."""

# Passes in a row that end above a stage's first loss, before the descent counts as diverged.
_PATIENCE = 5


class Stage(NamedTuple):
    """A run of the optimiser from a fresh state. Several in turn go from coarse to fine."""

    iterations: int
    batches: Sequence[Any] = (None,)
    """The loss's second argument: pytrees of one shape, taken in turn. Several make mini-batches."""


class Descent(NamedTuple):
    model: Any
    """The last stage's best model."""
    history: list[np.ndarray]
    """For each stage, the loss before each step and after the last."""
    diverged: bool


def descend(
    loss: Loss,
    start: Any,
    optimiser: optax.GradientTransformation,
    stages: Stage | Sequence[Stage],
    *,
    tolerance: float = 0.0,
    callback: Callable[[int, Any], None] | None = None,
) -> Descent:
    """Minimises `loss(model, batch)` over the pytree `start`.

    The data belong in the batches, so that nothing is compiled twice. A stage ends early once three passes
    over its batches gain less than `tolerance` of the loss. If the loss stops being finite, or stays above
    where its stage began, the descent stops with a warning and keeps its best model.
    `callback(steps, model)` runs after each step.
    """
    model, history, steps = _alike(start), [], 0
    for stage in [stages] if isinstance(stages, Stage) else stages:
        if stage.iterations < 0 or not len(stage.batches):
            raise InputError("A stage needs 0 or more iterations and at least one batch.")
        state, count = _alike(optimiser.init(model)), len(stage.batches)
        best, losses, passes, known, trouble = model, [], [], None, None
        for iteration in range(stage.iterations + 1):
            batch = stage.batches[iteration % count]
            value, gradient = known or _alike(_evaluate(loss, model, batch))
            losses.append(float(value))
            if not (math.isfinite(losses[-1]) and _all_finite(gradient)):
                trouble = "the loss or its gradient is not finite"
                break
            # Batches differ, so only whole passes over them can be compared.
            if len(losses) % count == 0:
                passes.append(float(np.mean(losses[-count:])))
                best = model if passes[-1] <= min(passes) else best
                if len(passes) > _PATIENCE and min(passes[-_PATIENCE:]) > passes[0] + 1e-4 * abs(passes[0]):
                    trouble = "the loss keeps above where it began"
                    break
                if len(passes) > 3 and abs(passes[-4] - passes[-1]) < tolerance * abs(passes[-1]):
                    break
            if iteration < stage.iterations:
                model, state = _alike(_advance(loss, optimiser, model, state, value, gradient, batch))
                known, steps = _from_line_search(state) if count == 1 else None, steps + 1
                if callback is not None:
                    callback(steps, model)
        history.append(np.array(losses))
        if trouble:
            message = f"The descent diverged after {steps} steps: {trouble}. Its best model is kept."
            warnings.warn(message, JimgWarning, stacklevel=2)
            return Descent(best, history, True)
        model = best if len(passes) > 1 else model
    return Descent(model, history, False)


def _alike(tree: Any) -> Any:
    """The arrays with plain types, and bound to no device: a change in either would compile a step anew."""
    return jax.tree.map(lambda leaf: jnp.asarray(np.asarray(leaf, jnp.result_type(leaf))), tree)


def _all_finite(tree: Any) -> bool:
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


def _from_line_search(state: Any) -> tuple[Array, Any] | None:
    """The loss and gradient at the new model, where the optimiser has both already."""
    searches = jax.tree.leaves(state, lambda node: isinstance(node, optax.ScaleByZoomLinesearchState))
    for search in searches:
        if isinstance(search, optax.ScaleByZoomLinesearchState) and np.isfinite(search.value):
            return jnp.asarray(search.value), search.grad
    return None


@partial(jax.jit, static_argnums=0)
def _evaluate(loss: Loss, model: Any, batch: Any) -> tuple[Array, Any]:
    return jax.value_and_grad(loss)(model, batch)


@partial(jax.jit, static_argnums=(0, 1))
def _advance(
    loss: Loss, optimiser: Any, model: Any, state: Any, value: Array, gradient: Any, batch: Any
) -> tuple[Any, Any]:
    change, state = optax.with_extra_args_support(optimiser).update(
        gradient, state, model, value=value, grad=gradient, value_fn=lambda model: loss(model, batch)
    )
    return optax.apply_updates(model, change), state
