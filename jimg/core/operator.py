"""Linear operators that are pytrees."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike
from numpy.typing import DTypeLike

from jimg.core.arrays import as_float
from jimg.core.errors import InputError

Shape = tuple[int, ...]


class LinearOperator(eqx.Module):
    """A linear map between arrays: `op(x)` applies it, `op.T(y)` its transpose, `a @ b` composes.

    A subclass gives `in_shape`, `out_shape` and `forward`. The transpose comes from autodiff unless it
    also gives `adjoint`. The result has the input's precision.
    """

    @property
    @abc.abstractmethod
    def in_shape(self) -> Shape: ...

    @property
    @abc.abstractmethod
    def out_shape(self) -> Shape: ...

    @abc.abstractmethod
    def forward(self, x: Array) -> Array: ...

    def adjoint(self, y: Array) -> Array:
        return jax.vjp(self.forward, jnp.zeros(self.in_shape, y.dtype))[1](y)[0]

    def __call__(self, x: ArrayLike) -> Array:
        x = as_float(x)
        if x.shape != self.in_shape:
            raise InputError(
                f"This operator takes an array of shape {self.in_shape}, not {x.shape}. "
                f"Its transpose, .T, takes {self.out_shape}; use jax.vmap for a batch."
            )
        return _apply(self, x)

    @property
    def T(self) -> "LinearOperator":
        return Transposed(self)

    def __matmul__(self, other: "LinearOperator") -> "LinearOperator":
        if not isinstance(other, LinearOperator):
            raise InputError("`@` composes two operators; to apply one to an array, call it: op(x).")
        if other.out_shape != self.in_shape:
            raise InputError(
                f"Cannot compose: the right operator gives shape {other.out_shape}, "
                f"and the left one takes {self.in_shape}."
            )
        return Composed(self, other)


@jax.jit
def _apply(operator: LinearOperator, x: Array) -> Array:
    return operator.forward(x)


class Transposed(LinearOperator):
    operator: LinearOperator

    @property
    def in_shape(self) -> Shape:
        return self.operator.out_shape

    @property
    def out_shape(self) -> Shape:
        return self.operator.in_shape

    def forward(self, x: Array) -> Array:
        return self.operator.adjoint(x)

    def adjoint(self, y: Array) -> Array:
        return self.operator.forward(y)

    @property
    def T(self) -> LinearOperator:
        return self.operator


class Composed(LinearOperator):
    outer: LinearOperator
    inner: LinearOperator

    @property
    def in_shape(self) -> Shape:
        return self.inner.in_shape

    @property
    def out_shape(self) -> Shape:
        return self.outer.out_shape

    def forward(self, x: Array) -> Array:
        return self.outer.forward(self.inner.forward(x))

    def adjoint(self, y: Array) -> Array:
        return self.inner.adjoint(self.outer.adjoint(y))


class Diagonal(LinearOperator):
    """Multiplies by `weights`, element by element: a mask, a taper or a scaling."""

    weights: Array = eqx.field(converter=as_float)

    @property
    def in_shape(self) -> Shape:
        return self.weights.shape

    @property
    def out_shape(self) -> Shape:
        return self.weights.shape

    def forward(self, x: Array) -> Array:
        return self.weights.astype(x.dtype) * x


def dot_test(operator: LinearOperator, *, dtype: DTypeLike = np.float32, seed: int = 0) -> float:
    """The relative difference of <A x, y> and <x, A' y> for random x and y; rounding error if A' is exact.

    float64 needs JAX's 64-bit mode.
    """
    if jax.dtypes.canonicalize_dtype(dtype) != np.dtype(dtype):
        raise InputError("A float64 dot test needs 64-bit JAX; run it under `with jax.enable_x64():`.")
    random = np.random.default_rng(seed)
    x, y = (random.standard_normal(shape).astype(dtype) for shape in (operator.in_shape, operator.out_shape))
    mapped, pulled = (np.asarray(result, np.float64) for result in (operator(x), operator.T(y)))
    # The products' typical size: either one can be near zero by chance, and would then inflate the error.
    scale = max(np.linalg.norm(mapped), np.linalg.norm(pulled), np.finfo(np.float64).tiny)
    return float(abs(np.vdot(mapped, y) - np.vdot(x, pulled)) / scale)
