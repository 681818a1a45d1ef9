"""Running the members of a `vmap` one after another on a CPU, so that each stays in a core's cache.

`jax.custom_batching.sequential_vmap` does that too, but has no reverse mode. Here the two passes of a
gradient are each run in turn.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.core import eval_jaxpr
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, partial_eval
from jax.tree_util import Partial

_Result = TypeVar("_Result")


def in_turn(work: Callable[[], _Result]) -> _Result:
    """`work()`. On a CPU, a `vmap` over anything that it uses becomes a loop."""
    if jax.default_backend() != "cpu":
        return work()
    traced, shapes = jax.make_jaxpr(work, return_shape=True)()
    run = partial(eval_jaxpr, traced.jaxpr)
    results = _primitive.bind(*traced.consts, run=run, shapes=tuple(traced.out_avals))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _with(inputs: Sequence, some: dict[int, Any]) -> list:
    return [some.get(index, one) for index, one in enumerate(inputs)]


def _jvp(inputs: Sequence, tangents: Sequence, *, run: Callable, shapes: tuple) -> Any:
    moved = {index: one for index, one in enumerate(tangents) if type(one) is not ad.Zero}
    at = {index: inputs[index] for index in moved}

    def work(some: dict[int, Any]) -> list:
        return run(_with(inputs, some))

    # Only reverse mode, whose tangents are not yet known, is cut in two: forward mode need keep nothing.
    reverse = any(isinstance(one, partial_eval.JaxprTracer) for one in moved.values())
    if not (reverse and all(jnp.issubdtype(one.dtype, jnp.inexact) for one in shapes)):
        return jax.jvp(work, (at,), (moved,))

    def forward() -> tuple[list, Partial]:
        results, linear = jax.linearize(work, at)
        # As a jaxpr, it has all that it keeps among its leaves: JAX 0.10.0 hides the tangents that are zero.
        traced = jax.make_jaxpr(linear)(at)
        return results, Partial(partial(eval_jaxpr, traced.jaxpr), traced.consts)

    results, linear = in_turn(forward)
    return results, in_turn(lambda: linear(*moved.values()))


def _transpose(cotangents: Sequence, *inputs: Any, run: Callable, shapes: tuple) -> list:
    linear = {index: one.aval for index, one in enumerate(inputs) if ad.is_undefined_primal(one)}

    def pulled() -> dict[int, Any]:
        transposed = jax.linear_transpose(lambda some: run(_with(inputs, some)), linear)
        return transposed([ad.instantiate_zeros(one) for one in cotangents])[0]

    return _with([None] * len(inputs), in_turn(pulled))


def _batch(inputs: Sequence, axes: Sequence, **parameters: Any) -> tuple[list, list]:
    rows = {k: jnp.moveaxis(inputs[k], axis, 0) for k, axis in enumerate(axes) if axis is not None}
    results = jax.lax.map(lambda row: _primitive.bind(*_with(inputs, row), **parameters), rows)
    return results, [0] * len(results)


_primitive = Primitive("jimg_in_turn")
_primitive.multiple_results = True
_primitive.def_impl(lambda *inputs, run, shapes: run(inputs))
_primitive.def_abstract_eval(lambda *_, run, shapes: shapes)
mlir.register_lowering(_primitive, mlir.lower_fun(_primitive.impl, multiple_results=True))
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batch
