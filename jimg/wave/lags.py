"""The extended imaging condition: the sum over t of S(x - h, t - tau) R(x + h, t + tau).

Shots are stacked in a *band*, (other lags, z, source's x, horizontal lag), which is how the matrix products
come out. It is turned into gathers, (x, lags..., z), once at the end.

Horizontal lags are matrix products, a depth at a time. They are a JAX primitive, since autodiff of the loop
over depths would add up a whole wavefield for each. The sum of band[z, x, k] source[t, z, x]
receiver[t, z, x + 2 (k - count // 2)] is linear in all three, so each one's derivative is such a product too.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

from jimg.core.arrays import batch_first, pad_to_multiple, recomputed
from jimg.runtime.errors import InputError

SOURCE, RECEIVER, BAND = range(3)
_DEPTH_AXES = (1, 1, 0)
# Narrow tiles waste fewer products outside the band, but each has to be compiled and called.
_TILE, _MOST_TILES = 48, 4
MOST_LAGS = 4001

Shapes = tuple[tuple[int, ...], ...]


def lagged_products(source: Array, receiver: Array, count: int) -> Array:
    """The (z, x, count) band of two (t, z, x) wavefields."""
    shapes = (source.shape, receiver.shape, (*source.shape[1:], count))
    return _primitive.bind(source, receiver, wanted=BAND, shapes=shapes)


def _diagonals(source: Array, receiver: Array, count: int) -> Array:
    """(x, count) from one depth's (t, x). x - h and x + h are both even or both odd."""
    width, half = source.shape[1], count // 2
    size = -(-width // 2)
    tiles = min(max(size // _TILE, 1), _MOST_TILES)
    cuts = [16 * round(tile * size / tiles / 16) for tile in range(tiles)] + [size]
    source, receiver = (
        pad_to_multiple(rows, 2, axis=1).reshape(-1, size, 2).transpose(2, 0, 1)
        for rows in (source, receiver)
    )
    parts = []
    for start, end in itertools.pairwise(cuts):
        low, high = max(start - half, 0), min(end + half, size)
        product = jnp.einsum(
            "pti,ptj->pij", source[..., start:end], receiver[..., low:high], precision="highest"
        )
        padded = jnp.pad(product, [(0, 0), (0, 0), (low - start + half, end + half - high)])
        parts.append(_skew(padded, count))
    return jnp.concatenate(parts, axis=1).swapaxes(0, 1).reshape(-1, count)[:width]


def _skew(matrix: Array, count: int) -> Array:
    """result[i, k] = matrix[i, i + k]: read with rows one longer, each row starts one later."""
    *batch, rows, columns = matrix.shape
    flat = jnp.pad(matrix.reshape(*batch, -1), [(0, 0)] * len(batch) + [(0, rows)])
    return flat.reshape(*batch, rows, columns + 1)[..., :count]


def _apply(first: Array, second: Array, *, wanted: int, shapes: Shapes) -> Array:
    given = [role for role in range(3) if role != wanted]
    if first.ndim > 3:
        return jax.vmap(partial(_apply, wanted=wanted, shapes=shapes))(first, second)
    products = partial(_diagonals, count=shapes[BAND][-1])

    def at_depth(z: Array, result: Array) -> Array:
        a, b = (
            lax.dynamic_index_in_dim(array, z, _DEPTH_AXES[role], keepdims=False)
            for array, role in zip((first, second), given, strict=True)
        )
        if wanted == BAND:
            rows = products(a, b)
        else:
            linear = partial(products, a) if wanted == RECEIVER else lambda source: products(source, a)
            rows = jax.vjp(linear, jnp.zeros_like(a))[1](b)[0]
        return lax.dynamic_update_index_in_dim(result, rows, z, _DEPTH_AXES[wanted])

    return lax.fori_loop(0, shapes[BAND][0], at_depth, jnp.zeros(shapes[wanted], first.dtype))


def _shape(first: Any, second: Any, *, wanted: int, shapes: Shapes) -> ShapedArray:
    return ShapedArray((*first.shape[:-3], *shapes[wanted]), first.dtype)


def _transpose(cotangent: Any, *arrays: Any, wanted: int, shapes: Shapes) -> list:
    given, index = [role for role in range(3) if role != wanted], int(ad.is_undefined_primal(arrays[1]))
    known = {wanted: ad.instantiate_zeros(cotangent), given[1 - index]: arrays[1 - index]}
    pulled = _primitive.bind(*(known[role] for role in sorted(known)), wanted=given[index], shapes=shapes)
    return [None, pulled] if index else [pulled, None]


def _batch(arrays: Sequence, axes: Sequence, **options: Any) -> tuple[Array, int]:
    return _primitive.bind(*batch_first(arrays, axes), **options), 0


_primitive = Primitive("jimg_lagged_products")
_primitive.def_impl(_apply)
_primitive.def_abstract_eval(_shape)
mlir.register_lowering(_primitive, mlir.lower_fun(_apply, multiple_results=False))
ad.defjvp(
    _primitive,
    lambda change, _, second, **options: _primitive.bind(change, second, **options),
    lambda change, first, _, **options: _primitive.bind(first, change, **options),
)
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batch


@jax.tree_util.register_static
@dataclass(frozen=True)
class Lags:
    """How many horizontal, vertical and time lags `ReverseTime` images: odd numbers, centred on zero lag.

    Space lags are half offsets, a cell apart. Time lags are half a snapshot interval apart.

    >>> jimg.Lags(x=21, t=3).shape
    (21, 3)
    """

    x: int = 1
    z: int = 1
    t: int = 1

    def __post_init__(self) -> None:
        for count in self.counts:
            if count < 1 or count % 2 != 1:
                raise InputError(
                    f"Lags are centred on zero, so their number must be odd and positive, not {count}."
                )
        if math.prod(self.counts) > MOST_LAGS:
            raise InputError(f"That is {math.prod(self.counts)} lags in all; the limit is {MOST_LAGS}.")

    @property
    def counts(self) -> tuple[int, int, int]:
        return (self.x, self.z, self.t)

    @property
    def shape(self) -> tuple[int, ...]:
        """The lag axes of the gathers: those with more than one lag."""
        return tuple(count for count in self.counts if count > 1)


def correlate(source: Array, receiver: Array, lags: Lags) -> Array:
    """One shot's band from its (t, z, x) wavefields."""

    def horizontal(source: Array, receiver: Array) -> Array:
        if lags.x == 1:
            return _sum_of_products(source, receiver)[..., None]
        return lagged_products(source, receiver, lags.x)

    if lags.z == lags.t == 1:
        return horizontal(source, receiver)[None]
    depths = source.shape[1]
    source = jnp.pad(source, [(0, 0), (lags.z // 2,) * 2, (0, 0)])
    receiver = jnp.pad(receiver, [(lags.t // 2,) * 2, (lags.z // 2,) * 2, (0, 0)])

    @recomputed
    def at(lag: Array) -> Array:
        down, later = lag
        raised = lax.dynamic_slice_in_dim(source, lags.z - 1 - down, depths, 1)
        return horizontal(raised, lax.dynamic_slice(receiver, (later, down, np.int32(0)), raised.shape))

    return lax.map(at, np.array(list(np.ndindex(lags.z, lags.t)), np.int32))


def energy(wavefield: Array) -> Array:
    """A wavefield's sum of squares over time."""
    return _sum_of_products(wavefield, wavefield)


def _sum_of_products(a: Array, b: Array) -> Array:
    """Sums over the first axis. With `jnp.sum`, XLA's CPU backend would first write out every product."""
    return lax.scan(lambda total, pair: (total + pair[0] * pair[1], None), jnp.zeros_like(a[0]), (a, b))[0]


def to_gathers(band: Array, lags: Lags) -> Array:
    if not lags.shape:
        return jnp.moveaxis(band[0, ..., 0], 0, -1)
    _, depths, width, _ = band.shape
    return _sheared(band.transpose(2, 3, 0, 1), -1).reshape(width, *lags.shape, depths)


def to_band(gathers: Array, lags: Lags) -> Array:
    """The transpose of `to_gathers`."""
    if not lags.shape:
        return jnp.moveaxis(gathers, -1, 0)[None, ..., None]
    return _sheared(gathers.reshape(len(gathers), lags.x, -1, gathers.shape[-1]), 1).transpose(2, 3, 0, 1)


def _sheared(rows: Float[Array, "x lag other z"], sign: int) -> Array:
    """Reads each lag h at x + sign h, with zeros beyond the ends: a source's x is the midpoint's less h."""
    width, count = rows.shape[:2]
    x = np.arange(width)[:, None] + sign * (np.arange(count) - count // 2)
    inside = (x >= 0) & (x < width)
    return jnp.where(inside[..., None, None], rows[np.clip(x, 0, width - 1), np.arange(count)], 0)
