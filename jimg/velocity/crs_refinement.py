"""From CRS attributes to a smooth time-migration velocity (Glöckner et al.)."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike
from scipy.ndimage import gaussian_filter, maximum_filter1d
from scipy.signal import hilbert

from jimg.core.errors import InputError
from jimg.core.grid import Grid
from jimg.kirchhoff.fold import liveness, normalise
from jimg.signal.gap_filling import fill_laplacian
from jimg.signal.semblance import semblance_parts
from jimg.signal.smoothing import gaussian
from jimg.traveltime.crs import Wavefront

# Below this share of the mean energy, a zone counts as silent.
_SILENCE = 0.02
# The smoothing's standard deviations. Their ratio also steers the filling along the layers.
_LATERAL_WAVELENGTHS, _VERTICAL_PERIODS = 3.0, 1.5
_SLOWEST_INTERVAL = 0.6


class VelocityStages(NamedTuple):
    """The four panels of the paper's figure 2, and what chose between the first two."""

    raw: np.ndarray
    kept: np.ndarray
    """Where the raw velocity passed the threshold, and is no outlier or multiple."""
    filled: np.ndarray
    smoothed: np.ndarray
    confidence: np.ndarray
    """From 0 to 1: how much kept velocity lies within reach of the smoothing."""
    coherence: np.ndarray
    threshold: float


@jax.jit
def attribute_velocity(wavefront: Wavefront, coherence: Array, grid: Grid) -> Array:
    """Eq. 2, with each value moved to the apex where it belongs; the most coherent arrivals prevail."""
    velocity, (shift, time) = wavefront.velocity, wavefront.apex
    column = jnp.rint(jnp.arange(grid.x.size)[:, None] + shift / grid.x.step).astype(int)
    row = jnp.rint((time - grid.z.start) / grid.z.step).astype(int)
    weight = coherence**4

    def moved(values: Array) -> Array:
        landed = jnp.zeros_like(values).at[column, row].add(values, mode="drop", wrap_negative_indices=False)
        # Rounding leaves holes in a dipping event.
        return gaussian(landed, (0.8, 0.6))

    return (moved(weight * velocity) + 1e-12 * velocity) / (moved(weight) + 1e-12)


def migration_coherence(
    gathers: ArrayLike, fold: ArrayLike, grid: Grid, frequency: float, end: float
) -> np.ndarray:
    """The semblance of a migration's offset classes, weighted towards the middle of each wavelet.

    `gathers` are `operator.T(traces)`, and the record stops at time `end`. A wavelet is coherent from end
    to end, but the velocity that fits it is too high at its start and too low at its end.
    """
    stacks, fold = jnp.asarray(gathers), jnp.asarray(fold)
    period, live = 1 / frequency / grid.z.step, liveness(fold)
    stacks = normalise(stacks / (jnp.abs(stacks).max() + 1e-30), fold)
    coherent, total = (
        gaussian_filter(np.asarray(v), (2, 0.3 * period)) for v in semblance_parts(stacks, live)
    )
    semblance = coherent / (total + _SILENCE * total.mean() + 1e-30)
    envelope = gaussian_filter(
        np.abs(np.asarray(hilbert(np.asarray(jnp.sum(stacks * live, axis=1))))) ** 2, (1, 0)
    )
    crest = maximum_filter1d(envelope, 2 * round(period) + 1)
    # The start and the end of the record are steps that line up at a velocity of their own.
    inside = np.clip(np.minimum(grid.z.values, end - grid.z.values) * frequency - 1.5, 0, 1)
    return np.clip(inside * semblance * envelope / (crest + 1e-30), 0, 1).astype(np.float32)


def automatic_threshold(coherence: np.ndarray) -> float:
    """The level that best parts the values into two classes (Otsu, 1979)."""
    counts, edges = np.histogram(coherence, 256, (0, max(float(coherence.max()), 1e-12)))
    below, moment = np.cumsum(counts)[:-1] / counts.sum(), np.cumsum(counts * edges[1:]) / counts.sum()
    separation = (moment[-1] * below - moment[:-1]) ** 2 / np.maximum(below * (1 - below), 1e-12)
    return float(edges[1 + np.argmax(separation)])


def check_threshold(threshold: float | None) -> None:
    if threshold is not None and not threshold > 0:
        raise InputError(f"The threshold is {threshold:g}; give a coherence between 0 and 1, such as 0.1.")


def refine_velocity(
    raw: ArrayLike,
    coherence: ArrayLike,
    grid: Grid,
    frequency: float,
    *,
    threshold: float | None = None,
    near_surface_velocity: float | None = None,
) -> VelocityStages:
    """Keeps the coherent velocities, fills the gaps between them, and smooths."""
    raw, coherence = np.asarray(raw), np.asarray(coherence)
    if not coherence.max() > 0:
        raise InputError(
            "No event lines up across offset after migration; check the geometry with jimg info."
        )
    check_threshold(threshold)
    suggested = automatic_threshold(coherence)
    threshold = suggested if threshold is None else threshold
    kept = coherence >= threshold
    if not kept.any():
        raise InputError(
            f"The threshold {threshold:g} leaves no velocity: the coherence peaks at {coherence.max():.3g}. "
            f"Give {suggested:.2g}, or leave it out."
        )
    wavelength = float(np.median(raw[kept])) / frequency
    widths = (_LATERAL_WAVELENGTHS * wavelength / grid.x.step, _VERTICAL_PERIODS / frequency / grid.z.step)
    kept = _plausible(raw, kept * coherence**2, grid, widths)
    values, known = raw.copy(), kept.copy()
    if near_surface_velocity is not None:
        values[:, 0], known[:, 0] = near_surface_velocity, True
    filled = fill_laplacian(values, known, (1 / widths[0], 1 / widths[1]))
    smoothed, confidence = map(np.asarray, _smooth(filled, kept * coherence**2, widths))
    return VelocityStages(raw, kept, np.asarray(filled), smoothed, confidence, coherence, threshold)


@jax.jit
def _smooth(filled: Array, weight: Array, widths: tuple[float, float]) -> tuple[Array, Array]:
    """Smoothing drags the velocity at a strong event towards its neighbours'; the last step restores it."""
    smoothed, support = gaussian(filled, widths), gaussian(weight, widths)
    enough = support + 0.1 * jnp.sum(weight * support) / jnp.sum(weight)
    return smoothed + gaussian(weight * (filled - smoothed), widths) / enough, support / enough


def _plausible(
    velocity: np.ndarray, weight: np.ndarray, grid: Grid, widths: tuple[float, float]
) -> np.ndarray:
    """Of the values with weight, those that are not outliers, specks or multiples.

    One wrong value alone in a gap would fill all of it.
    """
    logarithm, trusted = np.log(velocity), weight
    local, support, limit = logarithm, weight, math.inf
    for _ in range(3):
        total, support = (
            np.asarray(gaussian(jnp.asarray(v), widths)) for v in (trusted * logarithm, trusted)
        )
        local = total / np.maximum(support, 1e-30)
        limit = 4.5 * max(float(np.median(np.abs(logarithm - local)[weight > 0])), 0.005)
        trusted = weight / (1 + (2 * (logarithm - local) / limit) ** 4)
    typical = np.median(support[weight > 0])
    consistent = (weight > 0) & (np.abs(logarithm - local) <= limit) & (support >= 0.02 * typical)
    # By Dix, a steeper fall below a well supported event needs an interval velocity under 0.6 of the rms.
    allowance = (1 - _SLOWEST_INTERVAL**2) / 2 * np.log(np.maximum(grid.z.values, grid.z.step))
    anchors = support >= 0.3 * typical
    reached = np.maximum.accumulate(np.where(anchors, local + allowance, -np.inf), axis=1)
    # An event is judged by those above it, and not by itself.
    earlier = np.pad(reached, ((0, 0), (round(2 * widths[1]), 0)), constant_values=-np.inf)
    floor = earlier[:, : grid.z.size] - allowance
    primary = consistent & (logarithm > floor - limit / 2)
    return primary if primary.any() else weight > 0
