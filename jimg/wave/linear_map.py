"""A linear function with a hand-written transpose that still works under every JAX transformation.

`jax.custom_vjp` would rule out forward mode, and Born modelling with it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

Function = Callable[[Any, Any], Any]


def linear_map(function: Function, transpose: Function, parameters: Any, x: Any) -> Any:
    """`function(parameters, x)`, which must be linear in the pytree `x` and return one like it.

    Neither function may close over a traced value.
    """
    leaves, tree = jax.tree.flatten((parameters, x))

    def on_leaves(function: Function) -> Callable[..., list]:
        return lambda *leaves: jax.tree.leaves(function(*jax.tree.unflatten(tree, leaves)))

    pair = _Pair(on_leaves(function), on_leaves(transpose), len(jax.tree.leaves(parameters)))
    return jax.tree.unflatten(jax.tree.structure(x), _primitive.bind(*leaves, pair=pair))


@dataclass(frozen=True)
class _Pair:
    function: Callable[..., list]
    transpose: Callable[..., list]
    parameters: int
    """How many of the leading arguments the function is not linear in."""


def _apply(*leaves: Any, pair: _Pair) -> list:
    return pair.function(*leaves)


def _jvp(leaves: Sequence, tangents: Sequence, *, pair: _Pair) -> tuple[list, list]:
    count = pair.parameters
    filled = [ad.instantiate_zeros(tangent) for tangent in tangents]
    change = _primitive.bind(*leaves[:count], *filled[count:], pair=pair)
    if any(type(tangent) is not ad.Zero for tangent in tangents[:count]):
        _, more = jax.jvp(lambda *p: pair.function(*p, *leaves[count:]), [*leaves[:count]], filled[:count])
        change = [a + b for a, b in zip(change, more, strict=True)]
    return _primitive.bind(*leaves, pair=pair), change


def _transpose(cotangents: Sequence, *leaves: Any, pair: _Pair) -> list:
    count = pair.parameters
    filled = [ad.instantiate_zeros(cotangent) for cotangent in cotangents]
    pulled = _primitive.bind(*leaves[:count], *filled, pair=_Pair(pair.transpose, pair.function, count))
    wanted = zip(pulled, leaves[count:], strict=True)
    return [None] * count + [value if ad.is_undefined_primal(leaf) else None for value, leaf in wanted]


def batch_first(leaves: Sequence, axes: Sequence) -> list[Array]:
    """A batching rule's arguments, all with the batch as their first axis."""
    size = next(leaf.shape[axis] for leaf, axis in zip(leaves, axes, strict=True) if axis is not None)
    return [
        jnp.broadcast_to(leaf, (size, *leaf.shape)) if axis is None else jnp.moveaxis(leaf, axis, 0)
        for leaf, axis in zip(leaves, axes, strict=True)
    ]


def _batch(leaves: Sequence, axes: Sequence, *, pair: _Pair) -> tuple[list, list]:
    mapped = _Pair(jax.vmap(pair.function), jax.vmap(pair.transpose), pair.parameters)
    results = _primitive.bind(*batch_first(leaves, axes), pair=mapped)
    return results, [0] * len(results)


_primitive = Primitive("jimg_linear_map")
_primitive.multiple_results = True
_primitive.def_impl(_apply)
_primitive.def_abstract_eval(lambda *shapes, pair: shapes[pair.parameters :])
mlir.register_lowering(_primitive, mlir.lower_fun(_apply, multiple_results=True))
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batch
