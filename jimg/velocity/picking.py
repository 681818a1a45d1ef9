"""Automatic velocity picking along the best path through each semblance spectrum (Fomel, 2009)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jimg.core.arrays import safe_divide
from jimg.signal.smoothing import gaussian
from jimg.signal.tents import onto_grid
from jimg.velocity import splines
from jimg.velocity.path_integral import Spectra, semblance_evidence

# Over this change of log velocity a path is as long as over the whole record.
_ASPECT = 3.0
# At the line's better events a path is cheaper by the exponential of this.
_REWARD = 3.0
# A fall counts this many times its length: rms velocities seldom fall.
_FALL = 6.0
# The distance from the smooth surface, in log velocity, at which a pick counts half.
_OUTLIER = 0.03
# The weight of picks between events: enough to carry the paths across silence.
_LEAST_WEIGHT = 0.003


class Picks(NamedTuple):
    velocity: Float[Array, "x time"]
    """Smoothed, on the image's grid."""
    confidence: Float[Array, "x time"]
    """From 0 to 1: high where the path crosses an event and the smooth velocity agrees with it."""
    paths: Float[Array, "x time"]
    """Before smoothing, on the spectra's coarse grid."""
    semblance: Float[Array, "x time v"]


def best_path(reward: Float[Array, "x time v"], velocities: ArrayLike) -> Float[Array, "x time"]:
    """The velocities along the path from top to bottom with the least integral of exp(-reward) over length.

    That is a first arrival through the spectrum; since the path only goes down, dynamic programming finds it.
    """
    levels = np.log(np.asarray(velocities, np.float64))
    rise = (levels - levels[:, None]) / _ASPECT
    lengths = jnp.asarray(np.hypot(1 / reward.shape[1], np.where(rise < 0, _FALL, 1) * rise), reward.dtype)
    slowness = jnp.exp(-reward).swapaxes(0, 1)
    index = np.arange(len(levels))
    low, high = np.minimum.outer(index, index), np.maximum.outer(index, index)

    def descend(cost: Array, here: Array) -> tuple[Array, Array]:
        # A step pays for all the velocities that it crosses, or it could leap from peak to peak.
        total = jnp.cumsum(here, axis=-1)
        mean = (total[:, high] - (total - here)[:, low]) / jnp.asarray(high - low + 1, here.dtype)
        arriving = cost[:, :, None] + lengths * mean
        return arriving.min(axis=1), arriving.argmin(axis=1)

    cost, origins = lax.scan(descend, jnp.zeros_like(slowness[0]), slowness)

    def ascend(here: Array, origin: Array) -> tuple[Array, Array]:
        return jnp.take_along_axis(origin, here[:, None], 1)[:, 0], here

    path = lax.scan(ascend, cost.argmin(axis=1), origins, reverse=True)[1].T
    # The top of a parabola through the neighbouring velocities.
    before, own, after = (
        jnp.take_along_axis(reward, jnp.clip(path + k, 0, index[-1])[..., None], 2)[..., 0]
        for k in (-1, 0, 1)
    )
    shift = jnp.clip(safe_divide(after - before, 2 * jax.nn.relu(2 * own - before - after)), -1, 1)
    return jnp.exp(jnp.interp(path + shift, index.astype(own.dtype), levels.astype(own.dtype)))


@jax.jit
def pick_velocities(spectra: Spectra, smoothing: float = 1.0) -> Picks:
    """The best path at each x, then a smooth surface that follows the picks where they cross events.

    `smoothing` scales the lateral stiffness; at 1 the velocity varies over about a spread.
    """
    grid, coarse, dtype = spectra.grid, spectra.coarse, spectra.total.dtype
    width = 0.1 * spectra.spread / coarse.x.step
    semblance, local = semblance_evidence(*(gaussian(v, (width,)) for v in (spectra.coherent, spectra.total)))
    # Neighbours have a say in the path, so that a noisy stretch of the line follows them.
    paths = best_path(_REWARD * (local + gaussian(local, (4 * width,))) / 2, np.array(spectra.velocities))
    trial = jnp.asarray(spectra.velocities, dtype)
    support = jnp.tanh(jnp.vectorize(jnp.interp, signature="(),(v),(v)->()")(paths, trial, local))

    knots = (spectra.spread / 2, 4 * spectra.period)
    fine = [splines.basis(axis, step) for axis, step in zip((grid.x, grid.z), knots, strict=True)]
    bases = splines.basis(grid.x, knots[0], coarse.x.values), splines.basis(grid.z, knots[1], coarse.z.values)
    level, stiffness = jnp.log(paths), jnp.asarray([smoothing, 0.05], dtype)

    def refit(agreement: Array, _: None) -> tuple[Array, Array]:
        fitted = splines.fit(level, (support**2 + _LEAST_WEIGHT) * agreement, *bases, stiffness)
        return 1 / (1 + ((level - splines.evaluate(fitted, *bases)) / _OUTLIER) ** 2), fitted

    agreement, fits = lax.scan(refit, jnp.ones_like(level), length=3)
    velocity = jnp.clip(jnp.exp(splines.evaluate(fits[-1], *fine)), trial[0], trial[-1])
    return Picks(velocity, onto_grid(support * agreement, coarse, grid), paths, semblance)
