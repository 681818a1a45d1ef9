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

from jimg.core.errors import InputError
from jimg.wave.lag_products import lagged_products

MOST_LAGS = 4001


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


def correlate(source: Array, receiver: Array, lags: Lags) -> Array:
    """One shot's band from its (t, z, x) wavefields."""

    def horizontal(source: Array, receiver: Array) -> Array:
        if lags.x == 1:
            return _sum_of_products(source, receiver)[..., None]
        return lagged_products(source, receiver, lags.x)

    if lags.z == lags.t == 1:
        return horizontal(source, receiver)[None]
    depth, time = 1, 0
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


def energy(wavefield: Array) -> Array:
    """A wavefield's sum of squares over time, as a band of one lag."""
    return _sum_of_products(wavefield, wavefield)[None, ..., None]


def _sum_of_products(a: Array, b: Array) -> Array:
    """Over the first axis. With `jnp.sum`, XLA's CPU backend would first write out every product."""
    return lax.scan(lambda total, pair: (total + pair[0] * pair[1], None), jnp.zeros_like(a[0]), (a, b))[0]


def to_gathers(band: Array, lags: Lags) -> Array:
    if not lags.shape:
        return jnp.moveaxis(band[0, ..., 0], 0, -1)
    _, depths, width, count = band.shape
    rows = band.transpose(2, 3, 0, 1)
    source = np.arange(width)[:, None] - (np.arange(count) - count // 2)
    inside = (source >= 0) & (source < width)
    gathers = jnp.where(inside[..., None, None], rows[np.clip(source, 0, width - 1), np.arange(count)], 0)
    return gathers.reshape(width, *lags.shape, depths)


def to_band(gathers: Array, lags: Lags) -> Array:
    """The transpose of `to_gathers`."""
    if not lags.shape:
        return jnp.moveaxis(gathers, -1, 0)[None, ..., None]
    width, count = len(gathers), lags.x
    rows = gathers.reshape(width, count, -1, gathers.shape[-1])
    midpoint = np.arange(width)[:, None] + (np.arange(count) - count // 2)
    inside = (midpoint >= 0) & (midpoint < width)
    band = jnp.where(inside[..., None, None], rows[np.clip(midpoint, 0, width - 1), np.arange(count)], 0)
    return band.transpose(2, 3, 0, 1)
