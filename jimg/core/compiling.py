"""Spending less time in the compiler: options for single programs on a CPU, and compiling ahead."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial, wraps
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np

from jimg.core.trees import is_tracing

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_WIDE = {"xla_cpu_prefer_vector_width": 512}
BRISK = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
"""The older emitter takes half the work, for loops that are at times slower. Only JAX 0.10 has it."""
# These compile up to seven times as fast, and their loops run several times as slowly.
_HASTY = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1} | BRISK
# With more input values than these, the runs outweigh the compilation.
_MOST_VALUES, _LESS_THAN_A_BATCH = 40_000_000, 250_000
_compiling_only = ContextVar("compiling_only", default=False)


def _is_direct(arguments: Any) -> bool:
    """Whether a call with these is the outermost program, on a CPU. Only that takes the options here."""
    return jax.default_backend() == "cpu" and not is_tracing(arguments)


def _values(tree: Any) -> int:
    return sum(np.size(leaf) for leaf in jax.tree.leaves(tree) if eqx.is_array(leaf))


def hasty_jit(
    function: Callable[_Arguments, _Result],
    most: float = _MOST_VALUES,
    *,
    otherwise: dict[str, Any] | None = None,
    jit: Callable[..., Any] = eqx.filter_jit,
) -> Callable[_Arguments, _Result]:
    """`jit`, with little optimisation when it is called directly, on a CPU, with up to `most` input values.

    Larger direct calls take the compiler options `otherwise`.
    """
    nested, hasty = jit(function), jit(function, compiler_options=_HASTY)
    thorough = jit(function, compiler_options=otherwise) if otherwise else nested

    @wraps(function)
    def call(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        if not _is_direct((arguments, options)):
            return nested(*arguments, **options)
        program = hasty if _values((arguments, options)) <= most else thorough
        if _compiling_only.get():
            return program.lower(*arguments, **options).compile()
        return program(*arguments, **options)

    return call


def small_jit(**options: Any) -> Callable[[Callable[..., _Result]], Callable[..., _Result]]:
    """`jax.jit` for a filter that runs on batch after batch: only a line smaller than one is hasty."""
    return partial(hasty_jit, most=_LESS_THAN_A_BATCH, jit=partial(jax.jit, **options))


def wide_jit(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """`jax.jit`, with 512-bit vectors when it is called directly, unless the user has chosen a width.

    Only for programs that hold none of a user's code: with them, jaxlib 0.10.2 gets `jnp.arctan` wrong.
    """
    plain, wide = jax.jit(function), jax.jit(function, compiler_options=_WIDE)

    @wraps(function)
    def call(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        free = "prefer_vector_width" not in os.environ.get("XLA_FLAGS", "")
        return (wide if free and _is_direct((arguments, options)) else plain)(*arguments, **options)

    return call


def compile_only(function: Callable[..., object], *arguments: Any) -> None:
    """Compiles the `hasty_jit` program whose result `function` returns, and does not run it."""
    token = _compiling_only.set(True)
    try:
        function(*arguments)
    finally:
        _compiling_only.reset(token)


@contextmanager
def compiling_ahead(rehearse: Callable[[], object]) -> Iterator[None]:
    """During the block, a spare core calls `rehearse`, which must run no program that spans the devices.

    If it fails, the real calls compile as ever, and report the fault.
    """
    with ThreadPoolExecutor(1) as spare:
        if jax.default_backend() == "cpu" and jax.local_device_count() > 1 and jax.process_count() == 1:
            spare.submit(rehearse)
        yield
