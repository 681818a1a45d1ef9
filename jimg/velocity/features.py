"""What the network sees of a velocity spectrum. Nothing here has a unit, so a line's scale cannot matter."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.ndimage import map_coordinates
from jaxtyping import Array, ArrayLike, Float

from jimg.core.arrays import safe_sqrt

ROW = 2 / 3
"""Periods from one row of a panel to the next."""
STEP = 0.015
"""From one velocity of a panel to the next, in their logarithm."""
MARGIN = 4
"""A panel has so many velocities beyond each end of the scan, where paths may go that the scan cuts off."""
CHANNELS = 22
# The longest record of the training, in periods.
_LATEST = 64.0


class Panel(NamedTuple):
    """A spectrum at one place. Its sums are those of `Parts`, over the typical `total`."""

    local: Float[ArrayLike, "3 time v"]
    """The coherent, total and mirror sums."""
    pooled: Float[ArrayLike, "3 time v"]
    """The same, over more of the line."""
    lever: Float[ArrayLike, "time v"]
    """In periods."""
    reach: Float[ArrayLike, "time v"]
    subtracted: Float[ArrayLike, "time v"]
    """The share of the stacks' power that went with the surface multiples."""
    scanned: Float[ArrayLike, "time v"]
    """One within the record and the scan, and zero in the margins."""
    time: Float[ArrayLike, " time"]
    """In periods."""
    over_water: Float[ArrayLike, " v"]
    """The logarithm of the velocity over the water's."""
    floor: ArrayLike
    """The time of the sea floor's reflection, in periods; zero on land."""


def features(panel: Panel) -> Float[Array, "time v channel"]:
    local, pooled, lever, reach, subtracted, scanned, time, over_water, floor = map(jnp.asarray, panel)
    time, marine = jnp.maximum(time, 0.5)[:, None], floor > 0
    bounces = time / jnp.maximum(floor, 0.5)
    # Semblance ignores amplitude, so it is given beside the power, and faded where that is faint.
    measured = [
        *_semblances(local),
        *_semblances(pooled),
        2 * local[0] / (local[1] + 0.02),
        2 * local[0] / (local[1] + 0.5),
        jnp.arcsinh(2 * local[0]) / 2,
        jnp.log(lever + 0.05) / 2,
        jnp.sqrt(reach + 0.01),
        # Offsets that run evenly from zero give one; far offsets alone give less.
        jnp.tanh(3 * lever / (time * (reach + 1e-3))),
        subtracted,
        marine * _peg_legs(_rooted(pooled[0] / (pooled[1] + 0.02)), time, over_water, floor),
        1,
    ]
    water = [1, jnp.tanh(3 * over_water), jnp.tanh(2 * (bounces - 1)), jnp.tanh(2 * (bounces - 2))]
    placed = [jnp.log(jnp.minimum(time, _LATEST) / 20) / 2, *(marine * one for one in water)]
    channels = [*(scanned * one for one in measured), *placed]
    return jnp.stack(jnp.broadcast_arrays(*channels), axis=-1).astype(local.dtype)


def _rooted(values: Array) -> Array:
    """A signed square root that is smooth at zero."""
    return values * (values**2 + 1e-4) ** -0.25


def _semblances(sums: Array) -> list[Array]:
    """Semblance, its mirror image's, its height within its row, and the way to its peak."""
    semblance, mirror = (values / (sums[1] + 0.02) for values in (sums[0], sums[2]))
    height = semblance / jnp.sqrt(jnp.mean(semblance**2, axis=-1, keepdims=True) + 1e-4) / 2
    padded = jnp.pad(semblance, ((0, 0), (1, 1)), "edge")
    slope, bend = (padded[:, 2:] - padded[:, :-2]) / 2, padded[:, 2:] - 2 * semblance + padded[:, :-2]
    # Newton's step, bounded: a broad peak's top is too flat for a convolution to place it.
    step = slope / jnp.sqrt(9 * bend**2 + slope**2 + 1e-6)
    return [2 * _rooted(semblance), 2 * _rooted(mirror), height, step]


def _peg_legs(values: Array, time: Array, over_water: Array, floor: Array) -> Array:
    """Values taken at the event whose peg-leg each point would be: one bounce in the water earlier."""
    earlier = jnp.maximum(time - floor, ROW)
    level = jnp.log(safe_sqrt((jnp.exp(2 * over_water) * time - floor) / earlier) + 1e-3)
    index = (time - floor - time[0]) / ROW, (level - over_water[0]) / STEP
    return 2 * map_coordinates(values, jnp.broadcast_arrays(*index), 1)
