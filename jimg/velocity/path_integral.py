"""The default path integral: a weight from semblance, a sum over whole paths, a fit by confidence.

The published weight judges each point and velocity alone, with a fixed width. On field data it vanishes
everywhere, and any local weight follows noise between events. Here the weight of a velocity at a point is
that of all smooth paths through it. The velocity is still the ratio of the two sums.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jimg.core.arrays import as_float, safe_divide, safe_sqrt
from jimg.core.errors import InputError
from jimg.core.grid import Axis, Grid
from jimg.core.progress import Progress, silent
from jimg.kirchhoff.cube import Panel, VelocityCube
from jimg.kirchhoff.fold import liveness, normalise
from jimg.signal.semblance import semblance_parts
from jimg.signal.smoothing import gaussian, gaussian_matrix
from jimg.velocity import splines
from jimg.velocity.paths import mean_and_spread, path_weights, transitions

# Spectra are kept at every so many x; the knots of the fit lie this many periods apart.
_COLUMN_STEP, _KNOT_PERIODS = 4, 4.0
# The spread of the weights, and the distance from the fit, at which a velocity counts half.
_SHARP, _OUTLIER = 0.03, 0.03
# Energy, as a share of the mean, and semblance, in deviations of the noise's, that count half.
_FAINT, _NOISE_MARGIN = 0.5, 4.0
# The weight in the fit of points with no evidence: enough to carry the paths' trend across silence.
_TREND_WEIGHT = 0.003


class Spectra(eqx.Module):
    """Semblance of migrated gathers over velocity, on a coarse grid, before its division."""

    coherent: Float[Array, "*x time v"]
    total: Float[Array, "*x time v"]
    grid: Grid = eqx.field(static=True)
    """The image's grid."""
    velocities: tuple[float, ...] = eqx.field(static=True)
    period: float = eqx.field(static=True)
    spread: float = eqx.field(static=True)
    """The offsets' typical length, in metres: velocities cannot vary much faster along the line."""

    @classmethod
    def of(cls, cube: VelocityCube, frequency: float, parts: ArrayLike) -> "Spectra":
        spread = max(float(np.median(np.abs(cube.geometry.offset))), 8 * cube.grid.x.step)
        coherent, total = as_float(parts)
        return cls(coherent, total, cube.grid, cube.velocities, 1 / frequency, spread)

    @property
    def coarse(self) -> Grid:
        return _coarse_grid(self.grid, self.period)


class PathWeight(NamedTuple):
    """The parameters of the extraction, which is differentiable in all of them."""

    sharpness: ArrayLike = 8.0
    """Nats of evidence from one period of the line's better events: the inverse of the weight's width."""
    lateral: ArrayLike = 0.1
    """The lateral smoothing of semblance, as a share of the typical offset."""
    stiffness: ArrayLike = 1.0
    """The regularisation of the spline fit."""


class Extraction(NamedTuple):
    velocity: Float[Array, "*x time"]
    confidence: Float[Array, "*x time"]
    """From 0 to 1: high where a coherent event fixes the velocity and the fit agrees with it."""
    weights: Float[Array, "*x time v"]
    """On the spectra's coarse grid."""
    semblance: Float[Array, "*x time v"]


def _coarse_grid(grid: Grid, period: float) -> Grid:
    stride = max(round(period / 3 / grid.z.step), 1)
    strides = [*[_COLUMN_STEP] * len(grid.lateral), stride]
    return grid.with_axes(
        Axis.covering(a.start, a.end, a.step * n) for a, n in zip(grid.axes, strides, strict=True)
    )


def _resampling(source: Axis, target: Axis, width: float, dtype: jnp.dtype) -> Array:
    return gaussian_matrix(
        (target.values - source.start) / source.step, source.size, width / source.step, dtype
    )


def scan(cube: VelocityCube, traces: ArrayLike, frequency: float, progress: Progress = silent) -> Spectra:
    """The one pass over the cube's gathers; `frequency` is the data's dominant one."""
    if cube.offsets is None or cube.offsets.size < 3 or len(cube.velocities) < 3:
        raise InputError("The path integral needs a cube with 3 or more offset classes and velocities.")
    traces, grid, coarse = as_float(traces), cube.grid, _coarse_grid(cube.grid, 1 / frequency)
    across = [
        _resampling(a, b, b.step / 2, traces.dtype) for a, b in zip(grid.lateral, coarse.lateral, strict=True)
    ]
    down = _resampling(grid.z, coarse.z, max(0.4 / frequency, grid.z.step), traces.dtype)
    unit = safe_divide(traces, jnp.abs(jax.lax.stop_gradient(traces)).max())
    parts = cube.reduce(unit, _measure, (*across, down), progress)[1]
    return Spectra.of(cube, frequency, jnp.moveaxis(parts, 0, -1))


def _measure(panel: Panel, smoothing: tuple[Array, ...]) -> tuple[None, Array]:
    parts = semblance_parts(normalise(panel.image, panel.fold), liveness(panel.fold))
    return None, jnp.stack([splines.evaluate(part, *smoothing) for part in parts])


def semblance_evidence(coherent: Array, total: Array) -> tuple[Array, Array]:
    """Semblance over (x, time, velocity), and its worth as evidence: one at the line's better events.

    Semblance ignores amplitude, so faint artefacts and a wavelet's tails are faded. What noise alone
    reaches is faded too, or a path could gather more from a long run of noise than from a few events.
    """
    coherent, total = safe_divide(coherent, total.mean()), safe_divide(total, total.mean())
    faded = coherent / (total + _FAINT)
    positive, negative = jax.nn.relu(faded), jax.nn.relu(-faded)
    # Noise scores below zero as often as above; events never do.
    noise = safe_sqrt(safe_divide(jnp.sum(negative**3), negative.sum()))
    evidence = safe_divide(positive**2, positive + _NOISE_MARGIN * noise)
    best = evidence.max(axis=-1)
    typical = safe_divide(jnp.sum(best**3), jnp.sum(best**2))
    # Compressed, so that one bright reflector does not silence the weaker ones.
    return coherent / (total + 1e-4), jnp.log1p(3 * safe_divide(evidence, typical)) / math.log(4)


def smoothed_evidence(spectra: Spectra, lateral: ArrayLike) -> tuple[Array, Array, Array]:
    """The semblance, its evidence, and that evidence with the neighbours', which steadies a noisy stretch."""
    widths = [
        lateral * jnp.asarray(spectra.spread / axis.step, spectra.total.dtype)
        for axis in spectra.coarse.lateral
    ]
    semblance, local = semblance_evidence(*(gaussian(v, widths) for v in (spectra.coherent, spectra.total)))
    return semblance, local, (local + gaussian(local, [4 * width for width in widths])) / 2


def robust_surface(
    spectra: Spectra, level: Array, support: Array, stiffness: ArrayLike
) -> tuple[Array, Array]:
    """The smooth velocity through log velocities on the coarse grid, and how well each of those agrees."""
    knots = (spectra.spread / 2, _KNOT_PERIODS * spectra.period)
    bases = splines.bases(spectra.grid, knots, spectra.coarse)

    def fit_without_outliers(agreement: Array, _: None) -> tuple[Array, Array]:
        fitted = splines.fit(level, (support**2 + _TREND_WEIGHT) * agreement, bases, stiffness)
        return 1 / (1 + ((level - splines.evaluate(fitted, *bases)) / _OUTLIER) ** 2), fitted

    agreement, fits = jax.lax.scan(fit_without_outliers, jnp.ones_like(level), length=3)
    surface = splines.evaluate(fits[-1], *splines.bases(spectra.grid, knots))
    return jnp.clip(jnp.exp(surface), spectra.velocities[0], spectra.velocities[-1]), agreement


@jax.jit
def extract(spectra: Spectra, weight: PathWeight | None = None) -> Extraction:
    """The velocity and its confidence on the image's grid."""
    weight, coarse, dtype = weight or PathWeight(), spectra.coarse, spectra.total.dtype
    semblance, local, evidence = smoothed_evidence(spectra, weight.lateral)
    steps = jnp.asarray(transitions(np.array(spectra.velocities), coarse.z.size), dtype)
    weights = path_weights(weight.sharpness * evidence * (coarse.z.step / spectra.period), steps)
    # The paths choose the peak. Its own likelihood, narrow where the data are clean, then places it: the
    # mean of a broad, lopsided peak would be too fast.
    likelihood = (
        -2
        * weight.sharpness
        * jnp.log1p(-jnp.clip(semblance, 0, 0.99))
        * jnp.tanh(2 * local.max(-1))[..., None]
    )
    weights = jax.nn.softmax(jnp.log(weights) + likelihood, axis=-1)
    level, spread = mean_and_spread(weights, np.array(spectra.velocities))
    support = jnp.tanh(jax.nn.relu(jnp.sum(weights * local, axis=-1))) / (1 + (spread / _SHARP) ** 2)
    velocity, agreement = robust_surface(
        spectra, level, support, weight.stiffness * jnp.asarray([1, 0.05], dtype)
    )
    return Extraction(
        velocity, splines.evaluate(support * agreement, *_refining(spectra)), weights, semblance
    )


def _refining(spectra: Spectra) -> list[Array]:
    pairs = zip(spectra.coarse.axes, spectra.grid.axes, strict=True)
    return [_resampling(a, b, 0.6 * a.step, spectra.total.dtype) for a, b in pairs]


def weighted_image(
    cube: VelocityCube, traces: ArrayLike, spectra: Spectra, weights: Array, progress: Progress = silent
) -> Float[Array, "*x time"]:
    """The path-integral image (eq. 1): a stacked cube summed with the weights, using no velocity model."""
    velocities = jnp.asarray(spectra.velocities, weights.dtype)
    return cube.reduce(traces, _weigh, (weights, velocities, *_refining(spectra)), progress)[0]


def _weigh(panel: Panel, parameters: tuple[Array, ...]) -> tuple[Array, None]:
    weights, velocities, *refining = parameters
    own = weights[..., jnp.argmin(jnp.abs(velocities - panel.velocity))]
    return splines.evaluate(own, *refining) * normalise(panel.image, panel.fold), None
