"""The extended imaging condition: the sum over t of S(x - h, t - tau) R(x + h, t + tau).

Shots are stacked in a *band*, (other lags, z, source's x, horizontal lag), which is how the matrix products
come out. It is turned into gathers, (x, lags..., z), once at the end.
"""

import itertools
import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jimg.core.arrays import pad_to_multiple
from jimg.core.errors import InputError

MOST_LAGS = 4001
_TILE = 64


@jax.tree_util.register_static
@dataclass(frozen=True)
class Lags:
    """How many horizontal, vertical and time lags to image: odd numbers, centred on zero lag."""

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


def arrange(snapshots: Array, lags: Lags) -> Array:
    """(t, z, x) snapshots in the layout that `correlate` takes.

    x - h and x + h are both even or both odd, so horizontal lags use (z, parity, t, x // 2).
    """
    if lags.x == 1:
        return snapshots
    pairs = pad_to_multiple(snapshots, 2, axis=2).reshape(*snapshots.shape[:2], -1, 2)
    return pairs.transpose(1, 3, 0, 2)


def correlate(source: Array, receiver: Array, lags: Lags, width: int) -> Array:
    """One shot's band from its arranged wavefields, which are `width` cells wide."""

    def horizontal(source: Array, receiver: Array) -> Array:
        if lags.x == 1:
            return _sum_of_products(source, receiver)[..., None]
        return lax.map(lambda rows: _diagonals(rows[0], rows[1], lags.x)[:width], (source, receiver))

    if lags.z == lags.t == 1:
        return horizontal(source, receiver)[None]
    depth, time = (1, 0) if lags.x == 1 else (0, 2)
    shape, padding = source.shape, np.zeros((source.ndim, 2), int)
    padding[depth] = lags.z // 2
    source = jnp.pad(source, padding)
    padding[time] = lags.t // 2
    receiver = jnp.pad(receiver, padding)
    corners = np.zeros((lags.z * lags.t, 2, len(shape)), np.int32)
    for corner, (down, later) in zip(corners, itertools.product(range(lags.z), range(lags.t)), strict=True):
        corner[0, depth], corner[1, depth], corner[1, time] = lags.z - 1 - down, down, later

    @jax.checkpoint
    def at(corner: Array) -> Array:
        shifted = lax.dynamic_slice(source, list(corner[0]), shape)
        return horizontal(shifted, lax.dynamic_slice(receiver, list(corner[1]), shape))

    return lax.map(at, corners)


def energy(wavefield: Array, lags: Lags, width: int) -> Array:
    """An arranged wavefield's sum of squares over time, as a band of one lag."""
    if lags.x == 1:
        return _sum_of_products(wavefield, wavefield)[None, ..., None]
    pairs = lax.map(lambda rows: jnp.sum(rows**2, axis=1).T, wavefield)
    return pairs.reshape(1, len(pairs), -1, 1)[:, :, :width]


def _sum_of_products(a: Array, b: Array) -> Array:
    """Over the first axis. With `jnp.sum`, XLA's CPU backend would first write out every product."""
    return lax.scan(lambda total, pair: (total + pair[0] * pair[1], None), jnp.zeros_like(a[0]), (a, b))[0]


def _diagonals(source: Array, receiver: Array, count: int) -> Array:
    """(x, count) from one depth's (parity, t, x // 2): the middle diagonals of source' receiver."""
    half, (_, frames, size) = count // 2, source.shape
    if size <= count + 2 * _TILE:
        product = jnp.einsum("pti,ptj->pij", source, receiver, precision="highest")
        band = _skew(jnp.pad(product, [(0, 0), (0, 0), (half, half)]), count)
    else:
        # Most of the full product would be thrown away: multiply each tile by its neighbours only.
        tiles, reach = -(-size // _TILE), 1 + -(-2 * half // _TILE)
        source = pad_to_multiple(source, _TILE, axis=2).reshape(2, frames, tiles, _TILE)
        receiver = jnp.pad(receiver, [(0, 0), (0, 0), (half, (tiles + reach - 1) * _TILE - size - half)])
        receiver = receiver.reshape(2, frames, -1, _TILE).swapaxes(1, 2)
        near = jnp.concatenate([receiver[:, k : k + tiles] for k in range(reach)], axis=-1)
        product = jnp.einsum("ptni,pntj->pnij", source, near, precision="highest")
        band = _skew(product, count).reshape(2, -1, count)
    return band.swapaxes(0, 1).reshape(-1, count)


def _skew(matrix: Array, count: int) -> Array:
    """result[i, k] = matrix[i, i + k]: read with rows one longer, each row starts one later."""
    *batch, rows, columns = matrix.shape
    flat = jnp.pad(matrix.reshape(*batch, -1), [(0, 0)] * len(batch) + [(0, rows)])
    return flat.reshape(*batch, rows, columns + 1)[..., :count]


def to_gathers(band: Array, lags: Lags) -> Array:
    _, depths, width, count = band.shape
    rows = band.transpose(2, 3, 0, 1)
    source = np.arange(width)[:, None] - (np.arange(count) - count // 2)
    inside = (source >= 0) & (source < width)
    gathers = jnp.where(inside[..., None, None], rows[np.clip(source, 0, width - 1), np.arange(count)], 0)
    return gathers.reshape(width, *lags.shape, depths)


def to_band(gathers: Array, lags: Lags) -> Array:
    """The transpose of `to_gathers`."""
    width, count = len(gathers), lags.x
    rows = gathers.reshape(width, count, -1, gathers.shape[-1])
    midpoint = np.arange(width)[:, None] + (np.arange(count) - count // 2)
    inside = (midpoint >= 0) & (midpoint < width)
    band = jnp.where(inside[..., None, None], rows[np.clip(midpoint, 0, width - 1), np.arange(count)], 0)
    return band.transpose(2, 3, 0, 1)
