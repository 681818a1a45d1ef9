"""Options of the CPU's compiler for single programs: brief ones gain less by optimising than it costs."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar, cast

import equinox as eqx
import jax
import jax.core
import numpy as np

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

# On a CPU these compile about seven times as fast, and run half as fast. Only JAX 0.10 has the older emitter.
_HASTY = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1} | (
    {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
)
# With more input values than this, the run outweighs the compilation.
_MOST_VALUES = 40_000_000
WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
"""Only for jimg's own programs: with it, jaxlib 0.10.2 gets `jnp.arctan` wrong."""


def is_direct(arguments: Any) -> bool:
    """Whether a call with these is the outermost program, on a CPU. Only that takes the options here."""
    # Inside another program, even a constant comes back traced.
    leaves = [jax.device_put(0), *jax.tree.leaves(arguments)]
    return jax.default_backend() == "cpu" and not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def hasty_jit(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """`eqx.filter_jit`, with little optimisation when it is called directly, on a CPU, with small arrays."""
    thorough, hasty = eqx.filter_jit(function), cast(Any, eqx.filter_jit)(function, compiler_options=_HASTY)

    @wraps(function)
    def call(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        leaves = jax.tree.leaves((arguments, options))
        small = sum(np.size(leaf) for leaf in leaves if eqx.is_array(leaf)) <= _MOST_VALUES
        return (hasty if small and is_direct(leaves) else thorough)(*arguments, **options)

    return call
