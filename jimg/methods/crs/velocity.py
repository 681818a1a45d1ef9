"""From CRS attributes to a smooth time-migration velocity: convert, mask, fill and smooth."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.fft import dctn, idctn
from jaxtyping import Array, ArrayLike

from jimg.core.arrays import concrete, safe_divide
from jimg.core.grid import Grid
from jimg.kirchhoff.fold import liveness, normalise
from jimg.optimize.least_squares import solve_to_tolerance
from jimg.runtime.errors import InputError
from jimg.signal.filters import analytic
from jimg.signal.semblance import semblance
from jimg.signal.smoothing import gaussian
from jimg.traveltime.crs import Wavefront

# Below this share of the mean energy, a zone counts as silent.
_SILENCE = 0.02
# The smoothing's standard deviations. Their ratio also makes the fill follow the layers.
_LATERAL_WAVELENGTHS, _VERTICAL_PERIODS = 3.0, 1.5
_SLOWEST_INTERVAL = 0.6
_LEVELS = 256
_UNLIMITED = (0.0, math.inf)


class VelocityStages(NamedTuple):
    """The four panels of the paper's figure 2, with the coherence and threshold that made the mask."""

    raw: Array
    kept: Array
    """True where the raw velocity passed the threshold, and is neither an outlier nor a multiple's."""
    filled: Array
    smoothed: Array
    confidence: Array
    coherence: Array
    threshold: Array


@jax.jit
def attribute_velocity(
    wavefront: Wavefront, coherence: Array, grid: Grid, limits: tuple[float, float] = _UNLIMITED
) -> Array:
    """Returns the velocity of eq. 2, moved to its migrated position and weighted there by coherence."""
    velocity, (shift, time) = wavefront.velocity, wavefront.apex
    column = jnp.rint(jnp.arange(grid.x.size)[:, None] + shift / grid.x.step).astype(int)
    row = jnp.rint((time - grid.z.start) / grid.z.step).astype(int)
    weight = lax.stop_gradient(coherence) ** 4

    def moved(values: Array) -> Array:
        landed = jnp.zeros_like(values).at[column, row].add(values, mode="drop", wrap_negative_indices=False)
        # Rounding leaves holes in a dipping event.
        return gaussian(landed, (0.8, 0.6))

    return jnp.clip((moved(weight * velocity) + 1e-12 * velocity) / (moved(weight) + 1e-12), *limits)


@partial(jax.jit, static_argnums=(3, 4))
def migration_coherence(gathers: Array, fold: Array, grid: Grid, frequency: float, end: float) -> Array:
    """Returns the semblance of common-image gathers, weighted towards the peak of each wavelet's envelope.

    A wavelet is coherent from end to end, but the velocity that fits it is too high at its start and too
    low at its end. `gathers` are `operator.T(traces)`, and the record stops at time `end`.
    """
    stacks, fold = lax.stop_gradient((gathers, fold))
    period, live = 1 / frequency / grid.z.step, liveness(fold)
    stacks = normalise(stacks / (jnp.abs(stacks).max() + 1e-30), fold)
    coherence = semblance(stacks, live, (2, 0.3 * period), _SILENCE)
    image = jnp.sum(stacks * live, axis=1)
    envelope = gaussian(jnp.abs(analytic(image)) ** 2, (1,))
    crest = lax.reduce_window(envelope, -jnp.inf, lax.max, (1, 2 * round(period) + 1), (1, 1), "SAME")
    # Mute the record's start and end: these steps line up at a velocity of their own.
    inside = np.clip(np.minimum(grid.z.values, end - grid.z.values) * frequency - 1.5, 0, 1)
    return jnp.clip(inside.astype(image.dtype) * coherence * envelope / (crest + 1e-30), 0, 1)


def automatic_threshold(coherence: Array) -> Array:
    """Returns the level that best splits the values into two classes (Otsu, 1979)."""
    width = jnp.maximum(coherence.max(), 1e-12) / _LEVELS
    counts = jnp.bincount((coherence / width).astype(int).clip(max=_LEVELS - 1).ravel(), length=_LEVELS)
    shares, edges = counts / coherence.size, width * jnp.arange(1, _LEVELS + 1)
    below, moment = jnp.cumsum(counts)[:-1] / coherence.size, jnp.cumsum(shares * edges)
    return edges[jnp.argmax(safe_divide((moment[-1] * below - moment[:-1]) ** 2, below * (1 - below)))]


def refine_velocity(
    raw: ArrayLike,
    coherence: ArrayLike,
    grid: Grid,
    frequency: float,
    threshold: ArrayLike | None = None,
    near_surface_velocity: ArrayLike | None = None,
    limits: tuple[float, float] = _UNLIMITED,
) -> VelocityStages:
    """Keeps the coherent velocities, fills the gaps between them, and smooths. NaN if none is kept."""
    stages, suggested = _refined(raw, coherence, grid, frequency, threshold, near_surface_velocity, limits)
    known, level = concrete(coherence), concrete(stages.threshold)
    if known is not None and not known.max() > 0:
        raise InputError(
            "No event lines up across offset after migration; check the geometry with jimg info."
        )
    if known is not None and level is not None and level > known.max():
        raise InputError(
            f"The threshold {level:g} leaves no velocity: the coherence peaks at {known.max():.3g}. "
            f"Give {suggested:.2g}, or leave it out."
        )
    return stages


@partial(jax.jit, static_argnums=3)
def _refined(
    raw: Array, coherence: Array, grid: Grid, frequency: float, threshold: Any, top: Any, limits: tuple
) -> tuple[VelocityStages, Array]:
    suggested, held = automatic_threshold(coherence), lax.stop_gradient(raw)
    threshold = jnp.asarray(suggested if threshold is None else threshold, raw.dtype)
    kept = coherence >= threshold
    wavelength = _median(held, kept) / frequency
    widths = (_LATERAL_WAVELENGTHS * wavelength / grid.x.step, _VERTICAL_PERIODS / frequency / grid.z.step)
    kept = _plausible(held, kept * coherence**2, grid, widths)
    values, known = (raw, kept) if top is None else (raw.at[:, 0].set(top), kept.at[:, 0].set(True))
    filled = fill_laplacian(values, known, (1 / widths[0], 1 / widths[1]))
    smoothed, confidence = _smooth(filled, kept * coherence**2, widths)
    smoothed = jnp.clip(smoothed, *limits)
    return VelocityStages(raw, kept, filled, smoothed, confidence, coherence, threshold), suggested


def _median(values: Array, where: Array) -> Array:
    return jnp.nanmedian(jnp.where(where, values, jnp.nan))


def _smooth(filled: Array, weight: Array, widths: tuple[Array, float]) -> tuple[Array, Array]:
    """Returns the smoothed velocity, pulled back to its values at strong events, and its confidence."""
    smoothed, support = gaussian(filled, widths), gaussian(weight, widths)
    enough = support + 0.1 * jnp.sum(weight * support) / jnp.sum(weight)
    return smoothed + gaussian(weight * (filled - smoothed), widths) / enough, support / enough


def _plausible(velocity: Array, weight: Array, grid: Grid, widths: tuple[Array, float]) -> Array:
    """Returns a mask of the weighted values that are not outliers, isolated specks or multiples.

    One wrong value alone in a gap would fill all of it.
    """
    logarithm = jnp.log(velocity)

    def reweigh(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        total, support = (gaussian(values, widths) for values in (state[0] * logarithm, state[0]))
        local = total / jnp.maximum(support, 1e-30)
        limit = 4.5 * jnp.maximum(_median(jnp.abs(logarithm - local), weight > 0), 0.005)
        return weight / (1 + (2 * (logarithm - local) / limit) ** 4), local, support, limit

    _, local, support, limit = lax.fori_loop(0, 3, reweigh, (weight, logarithm, weight, logarithm[0, 0]))
    typical = _median(support, weight > 0)
    consistent = (weight > 0) & (jnp.abs(logarithm - local) <= limit) & (support >= 0.02 * typical)
    # By Dix, a steeper fall below a well supported event needs an interval velocity under 0.6 of the rms.
    allowance = (1 - _SLOWEST_INTERVAL**2) / 2 * np.log(np.maximum(grid.z.values, grid.z.step))
    anchors = support >= 0.3 * typical
    reached = lax.cummax(jnp.where(anchors, local + allowance, -np.inf), axis=1)
    # Compare each event only with those above it.
    earlier = jnp.pad(reached, ((0, 0), (round(2 * widths[1]), 0)), constant_values=-np.inf)
    floor = earlier[:, : grid.z.size] - allowance
    primary = consistent & (logarithm > floor - limit / 2)
    return jnp.where(primary.any(), primary, weight > 0)


@jax.jit
def fill_laplacian(values: Array, known: Array, spacing: tuple[Any, Any] = (1.0, 1.0)) -> Array:
    """Fills the gaps of a section by solving Laplace's equation, and keeps the `known` values exactly.

    The gaps may hold NaN. The smaller an axis's `spacing`, the farther values carry along it.
    """
    across, down = (jnp.asarray(jnp.minimum(*spacing) / step, values.dtype) ** 2 for step in spacing)
    given = jnp.where(known, values, 0)
    mean = given.sum() / known.sum()

    def curvature(section: Array) -> Array:
        edged = jnp.pad(section, 1, "edge")
        sideways, vertical = edged[2:, 1:-1] + edged[:-2, 1:-1], edged[1:-1, 2:] + edged[1:-1, :-2]
        return jnp.where(known, 0, across * (2 * section - sideways) + down * (2 * section - vertical))

    # Precondition with the same equation without known values, solved by cosine transforms: it carries a
    # change across any gap in one step. The shift stands in for the known values.
    first, second = ((2 - 2 * np.cos(np.pi * np.arange(n) / n)).astype(values.dtype) for n in values.shape)
    spectrum = across * first[:, None] + down * second + 1e-3 * known.mean(dtype=values.dtype)

    def precondition(residual: Array) -> Array:
        return jnp.where(known, 0, idctn(dctn(residual) / spectrum))

    pull = -curvature(jnp.where(known, given - mean, 0))
    gaps = solve_to_tolerance(lambda x: curvature(jnp.where(known, 0, x)), pull, 1e-5, 2000, precondition)
    return jnp.where(known, values, mean + gaps)
