"""The default path integral: a weight from semblance, a sum over whole paths, and the earth that fits them.

The published weight judges each point and velocity alone, with a fixed width. On field data it vanishes
everywhere, and any local weight follows noise between events. Here the weight of a velocity at a point is
that of all smooth paths through it. The velocity is still the ratio of the two sums.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jimg.core.arrays import safe_divide
from jimg.core.progress import Progress, silent
from jimg.kirchhoff.cube import Panel, VelocityCube
from jimg.kirchhoff.fold import normalise
from jimg.signal.smoothing import gaussian
from jimg.velocity import splines
from jimg.velocity.earth import FASTEST_ROCK, Earth, EventPicks, Setting, fit_earth
from jimg.velocity.paths import mean_and_spread, path_weights, peak_centre, transitions
from jimg.velocity.spectra import Evidence, Spectra, evidence_of

# The spread of the weights, and the distance from the fit, at which a velocity counts half.
_SHARP, _OUTLIER = 0.04, 0.03


class PathWeight(NamedTuple):
    """The parameters of the extraction, which is differentiable in all of them."""

    sharpness: ArrayLike = 8.0
    """Nats of evidence from one period of the line's better events: the inverse of the weight's width."""
    lateral: ArrayLike = 0.1
    """The lateral smoothing of semblance, as a share of the typical offset."""
    stiffness: ArrayLike = 1.0
    """How little the velocity is expected to change along the line."""


class Extraction(NamedTuple):
    earth: Earth
    confidence: Float[Array, "*x time"]
    """From 0 to 1: high where a coherent event fixes the velocity and the fit agrees with it."""
    weights: Float[Array, "*x time v"]
    """On the spectra's coarse grid, as the rest are."""
    evidence: Evidence
    picks: EventPicks

    @property
    def velocity(self) -> Float[Array, "*x time"]:
        return self.earth.velocity


def sum_paths(spectra: Spectra, evidence: Evidence, sharpness: ArrayLike) -> Float[Array, "*x time v"]:
    """The weight of each velocity at each point."""
    time = spectra.coarse.z
    steps = transitions(np.array(spectra.velocities), time.values, spectra.period)
    weights = path_weights(sharpness * evidence.pooled * (time.step / spectra.period), steps)
    # The paths choose the peak. Its own likelihood, narrow where the data are clean, then places it: the
    # mean of a broad, lopsided peak would be too fast.
    likelihood = -2 * sharpness * jnp.log1p(-jnp.clip(evidence.semblance, 0, 0.99))
    return jax.nn.softmax(
        jnp.log(weights) + likelihood * jnp.tanh(2 * evidence.local.max(-1))[..., None], axis=-1
    )


@jax.jit
def extract(spectra: Spectra, weight: PathWeight | None = None, guess: ArrayLike | None = None) -> Extraction:
    """The velocity and its confidence on the image's grid.

    `guess`, a velocity for each of the spectra's times, is followed in place of their events.
    """
    weight, coarse = weight or PathWeight(), spectra.coarse
    evidence = evidence_of(spectra, weight.lateral)
    weights = sum_paths(spectra, evidence, weight.sharpness)
    spread = mean_and_spread(weights, np.array(spectra.velocities))[1]
    parts = evidence.parts
    local, semblance, power, lever, reach = (
        jax.nn.relu(jnp.sum(weights * values, axis=-1))
        for values in (evidence.local, evidence.semblance, parts.coherent, parts.lever, parts.reach)
    )
    # A wavelet's flanks want other velocities than its centre, so each event speaks from its centre.
    width = spectra.period / coarse.z.step
    nearby = gaussian(power**3, [*[None] * len(coarse.lateral), width]) * (width * math.sqrt(2 * math.pi))
    centre = safe_divide(power**3, nearby + 1e-9)
    noise = jnp.sqrt(0.3 + (1 - jnp.minimum(semblance, 1)) / (semblance + 0.05))
    resolution = jnp.hypot(noise * spectra.period / (2 * math.pi * lever + spectra.period), 2 * spread)
    level = peak_centre(evidence.semblance, weights, np.array(spectra.velocities), jnp.tanh(2 * local))
    picks = EventPicks(level, centre * jnp.tanh(2 * local) ** 2, jnp.tanh(2 * local), resolution, reach)

    if guess is not None:
        none = jnp.zeros_like(level)
        picks = EventPicks(none + jnp.log(guess), none + 0.05, none, none + 0.3, none)

    low, high = spectra.velocities[0], spectra.velocities[-1]
    slowest = 0.6 * low if spectra.water is None else spectra.water.velocity
    bounds = slowest, min(2.5 * high, max(FASTEST_ROCK, 1.25 * high))
    setting = Setting(
        coarse, spectra.grid, spectra.period, spectra.spread, bounds, spectra.water, spectra.delay
    )
    earth = fit_earth(picks, setting, weight.stiffness)
    confidence = jnp.tanh(local) / (1 + (spread / _SHARP) ** 2) / (1 + (earth.residual / _OUTLIER) ** 2)
    return Extraction(earth, splines.evaluate(confidence, *spectra.refining()), weights, evidence, picks)


def weighted_image(
    cube: VelocityCube, traces: ArrayLike, spectra: Spectra, weights: Array, progress: Progress = silent
) -> Float[Array, "*x time"]:
    """The path-integral image (eq. 1): a stacked cube summed with the weights, using no velocity model."""
    velocities = jnp.asarray(spectra.velocities, weights.dtype)
    return cube.reduce(traces, _weigh, (weights, velocities, *spectra.refining()), progress)[0]


def _weigh(panel: Panel, parameters: tuple[Array, ...]) -> tuple[Array, None]:
    weights, velocities, *refining = parameters
    own = weights[..., jnp.argmin(jnp.abs(velocities - panel.velocity))]
    return splines.evaluate(own, *refining) * normalise(panel.image, panel.fold), None
