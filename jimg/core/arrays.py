"""Small array helpers that every kernel needs."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jax.interpreters import batching
from jax.scipy.linalg import solve
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike
from scipy.fft import next_fast_len
from scipy.sparse import csr_array

from jimg.runtime.trees import is_tracing


def as_array(values: Any, dtype: DTypeLike | None = None, shape: tuple[int, ...] | None = None) -> Array:
    """`jnp.asarray`, broadcast to `shape`. Outside `jit` NumPy does it, since JAX would compile each step."""
    if is_tracing(values):
        array = jnp.asarray(values, dtype)
        return array if shape is None else jnp.broadcast_to(array, shape)
    typed = isinstance(values, jax.Array) and (
        dtype is None or (dtype == values.dtype and not values.weak_type)
    )
    if typed and shape in (None, values.shape):
        return values
    # A copy: on a CPU, JAX shares aligned memory with NumPy, even under `may_alias=False`.
    known = np.array(values, dtype)
    return jax.device_put(known if shape is None else np.broadcast_to(known, shape))


def as_float(values: ArrayLike) -> Array:
    """Converts to a float32 array, or to float64 if the input is and JAX's 64-bit mode is on."""
    array = as_array(values) if isinstance(values, np.ndarray) else jnp.asarray(values)
    return array if array.dtype in (jnp.float32, jnp.float64) else as_array(array, jnp.float32)


def concrete(values: Any) -> np.ndarray | None:
    """Returns the values as NumPy, or None while they are being traced and cannot be checked."""
    try:
        return np.asarray(values)
    except jax.errors.TracerArrayConversionError:
        return None


def safe_divide(numerator: ArrayLike, denominator: ArrayLike) -> Array:
    """The quotient, or zero with a zero gradient where the denominator is zero."""
    nonzero = jnp.not_equal(denominator, 0)
    return jnp.where(nonzero, jnp.divide(numerator, jnp.where(nonzero, denominator, 1)), 0)


def safe_sqrt(values: ArrayLike) -> Array:
    """The root, or zero with a zero gradient where the argument is not positive."""
    positive = jnp.greater(values, 0)
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, values, 1)), 0)


def at_least(values: Array, low: float) -> Array:
    """`jnp.maximum` in one instruction rather than three: NaN becomes `low`."""
    return jnp.where(values > low, values, low)


def clamp(values: Array, low: float, high: float) -> Array:
    """`jnp.clip` in two instructions: NaN becomes `low`."""
    values = at_least(values, low)
    return jnp.where(values < high, values, high)


def smoothstep(fraction: Any) -> Any:
    """A taper that rises from 0 to 1 over [0, 1] with a continuous derivative. NumPy gives float32 NumPy."""
    on_device = isinstance(fraction, jax.Array)
    fraction = clamp(fraction, 0, 1) if on_device else np.clip(fraction, 0, 1).astype(np.float32)
    return fraction * fraction * (3 - 2 * fraction)


def fast_length(least: int) -> int:
    """The shortest length from `least` up whose Fourier transform is fast."""
    return next_fast_len(least, real=True) or least


def summing(index: np.ndarray, size: int) -> csr_array:
    """Returns the sparse matrix that adds up the rows that share an index."""
    return csr_array((np.ones(len(index), np.float32), (index, np.arange(len(index)))), (size, len(index)))


def real_times(matrix: csr_array, values: np.ndarray) -> np.ndarray:
    """A real `matrix @ values`. Complex rows go as pairs of real numbers, which is three times as fast."""
    values = np.ascontiguousarray(values, np.result_type(matrix.dtype, values))
    return (matrix @ values.view(np.finfo(values.dtype).dtype)).view(values.dtype)


def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`np.unique(rows, axis=0, return_inverse=True)`, which is ten times as slow: it sorts records."""
    order = np.lexsort(rows.T[::-1])
    ordered, new, index = rows[order], np.ones(len(rows), bool), np.empty_like(order)
    new[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    index[order] = np.cumsum(new) - 1
    return ordered[new], index


def pad_to_multiple(array: Array, multiple: int, axis: int = 0, mode: str = "constant") -> Array:
    """Lengthens one axis at its end until `multiple` divides it."""
    widths = [(0, 0)] * array.ndim
    widths[axis] = (0, -array.shape[axis] % multiple)
    return jnp.pad(array, widths, mode=mode)


def batch_first(operands: Sequence[Array], axes: Sequence[int | None]) -> list[Array]:
    """The operands of a primitive's `vmap` rule, all with the batch as their first axis."""
    size = next(operand.shape[axis] for operand, axis in zip(operands, axes, strict=True) if axis is not None)
    return [batching.bdim_at_front(operand, axis, size) for operand, axis in zip(operands, axes, strict=True)]


def in_memory(wanted: Array, compute: Callable[[], Any]) -> Any:
    """`compute()` if it is `wanted`, or else zeros. On a CPU this is a branch, whose result goes to memory.

    XLA's CPU compiler otherwise fuses table lookups with the arithmetic around them into scalar code, at half
    the speed or worse. It looks through `optimization_barrier`, but not through a branch, so `wanted` may be
    a condition that always holds. An accelerator would wait for the host at each branch: it always computes.
    """
    if jax.default_backend() != "cpu":
        return jax.tree.map(lambda values: jnp.where(wanted, values, jnp.zeros_like(values)), compute())
    return jax.lax.cond(wanted, compute, lambda: jax.tree.map(jnp.zeros_like, jax.eval_shape(compute)))


def recomputed(body: Callable[..., Any]) -> Callable[..., Any]:
    """A loop's body that a gradient runs again. Each value that it kept would take memory and a kernel."""
    return jax.checkpoint(body, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]


def symmetric_solve(matrix: Array, right: Array, assume_a: str = "pos") -> Array:
    """`solve`, with the matrices of a `vmap` taken in turn: batched LAPACK calls can deadlock two devices."""
    in_turn = sequential_vmap(lambda a, b: solve(a, b, assume_a=assume_a))
    held = jax.lax.stop_gradient(matrix)
    return jax.lax.custom_linear_solve(
        lambda x: jnp.matmul(matrix, x, precision="highest"),
        right,
        lambda _, b: in_turn(held, b),
        symmetric=True,
    )


def positive_inverse(matrix: Array) -> Array:
    """Inverts a positive-definite matrix, scaled and damped so that float32 is enough."""
    scale = jax.lax.rsqrt(jnp.diag(jax.lax.stop_gradient(matrix)))
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    damped = scale * matrix * scale[:, None] + 16 * jnp.finfo(matrix.dtype).eps * identity
    return scale * symmetric_solve(damped, identity) * scale[:, None]
