"""Finds diffractions in an unmigrated section, and their velocities.

It removes the reflections, scans each apex and velocity for a hyperbola, and keeps those that beat chance.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float
from scipy.fft import fft, ifft
from scipy.ndimage import gaussian_filter, map_coordinates, maximum_filter

from jimg.core.grid import Axis, Grid
from jimg.runtime.progress import counted
from jimg.signal.filters import analytic

LEGS = 48
"""The most traces that are summed on each flank of a hyperbola."""
# A flank ends when its delay reaches this share of the apex time (a 40 degree ray), or this many periods.
_STEEPEST, _LONGEST = 0.3, 8.0
# Reflections keep their dip over this many traces and periods, and diffractions do not.
_STRAIGHT = (40, 3.0)
_NEIGHBOURS = np.arange(-20, 21)
# Samples in a period: of the resampled section, and of the trial apex times.
_SAMPLES_A_PERIOD, _APEXES_A_PERIOD = 12, 3
# A diffraction must beat the best upside-down hyperbola by this ratio, and by more if it is the only one.
_MARGIN, _ALONE = 1.3, 1.4
_FAR_COHERENCE = 0.35
_MOST_CANDIDATES = 2000


def without_reflections(section: np.ndarray, grid: Grid, frequency: float) -> Complex[np.ndarray, "x time"]:
    """Subtracts the mean along the local dip, and returns the analytic signal with a modulus near one.

    With amplitudes removed, a strong reflector that a hyperbola crosses counts no more than any other sample.
    """
    period, signal = 1 / frequency / grid.z.step, analytic(section)
    widths = _STRAIGHT[0], _STRAIGHT[1] * period
    across, down = (np.roll(signal, -1, axis) * signal.conj() for axis in (0, 1))
    by_x, by_time = (np.angle(gaussian_filter(turn, widths)) for turn in (across, down))
    slope = -by_x / by_time.clip(0.5 / period)
    column, row = np.indices(section.shape)
    mean, weights = np.zeros_like(section), np.zeros_like(section)
    for lag, weight in zip(_NEIGHBOURS, np.hanning(len(_NEIGHBOURS) + 2)[1:], strict=False):
        along = map_coordinates(section, (column + lag, row + lag * slope), order=1)
        mean += weight * along
        weights += weight * (along != 0)
    rest = analytic((section - mean / weights.clip(1e-6)) * (section != 0))
    # Floor the divisor, so that the remains of reflections and rounding errors stay small.
    floor = 1e-3 * gaussian_filter(np.abs(signal) ** 2, (2, 0.5 * period)) + 1e-4 * np.mean(section**2)
    # A wavelet's tail must stay small too, since it would fit another velocity.
    floor += gaussian_filter(np.abs(rest) ** 2, (0, period))
    return (rest * 1.4 / np.sqrt(np.abs(rest) ** 2 + floor + 1e-30) * (section != 0)).astype(np.complex64)


class _Hyperbolas(NamedTuple):
    """The diffraction curves of a section of one offset, for any apex times and velocities."""

    grid: Grid
    frequency: float
    offset: float

    def flank(self, apex: np.ndarray, velocity: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """Returns the (..., leg) distances in traces at which to sample a flank, and which of them count.

        The hyperbola's top is left out, since a reflection would fit there too.
        """
        x, longest = self.grid.x, np.array([0.25, _LONGEST]) / self.frequency
        ends = np.minimum(np.multiply.outer(apex, [np.inf, _STEEPEST]), longest)
        reach = np.sqrt(ends * (ends + 2 * np.hypot(apex, self.offset / velocity)[..., None])) / x.step
        near, far = np.moveaxis(reach * np.asarray(velocity)[..., None] / 2, -1, 0)
        lags = np.rint(np.linspace(near, np.minimum(far, x.size - 1), LEGS, axis=-1)).astype(np.int32)
        return lags, (np.diff(lags, prepend=0) > 0) & (lags < x.size) & (far > near)[..., None]

    def time(self, lag: np.ndarray, apex: np.ndarray, velocity: np.ndarray | float) -> np.ndarray:
        """Returns the traveltime `lag` traces from the apex: `dsr_time` in NumPy, which compiles nothing."""
        distance = lag * self.grid.x.step
        down, up = (np.hypot(apex / 2, (distance + side * self.offset / 2) / velocity) for side in (-1, 1))
        return down + up


@partial(jax.jit, static_argnums=4)
def flank_power(
    padded: Complex[Array, "time 3*x"], rows: Array, lags: Array, live: Array, columns: int
) -> Float[Array, "apex x"]:
    """Returns the stack power per trace of the weaker flank: about one for noise, and the fold at best.

    The flanks are summed apart, since an edge's diffraction has opposite polarities on the two.
    """

    def at_time(legs: tuple[Array, Array, Array]) -> Array:
        def add(sums: Array, leg: tuple[Array, Array, Array]) -> tuple[Array, None]:
            row, lag, counts = leg
            both = [lax.dynamic_slice(padded, (row, columns + side * lag), (1, columns)) for side in (-1, 1)]
            return sums + jnp.where(counts, jnp.concatenate(both), 0), None

        sums, _ = lax.scan(add, jnp.zeros((2, columns), padded.dtype), legs, unroll=8)
        on_line = jnp.sum(legs[2][:, None] & (legs[1][:, None] <= jnp.arange(columns)), axis=0)
        return jnp.min((sums.real**2 + sums.imag**2) / jnp.stack([on_line, on_line[::-1]]).clip(1), axis=0)

    return lax.map(at_time, (rows, lags, live))


class Diffractions(NamedTuple):
    """Arrays with one entry for each diffraction."""

    x: np.ndarray
    time: np.ndarray
    velocity: np.ndarray


def find_diffractions(
    section: np.ndarray, grid: Grid, frequency: float, offset: float, velocities: np.ndarray
) -> Diffractions:
    """Finds the diffractions in a common-`offset` section. `velocities` rise geometrically."""
    # Oversample in time, so that nearest-sample lookups are accurate.
    factor, z = math.ceil(_SAMPLES_A_PERIOD * frequency * grid.z.step), grid.z
    phases = factor * np.asarray(ifft(fft(without_reflections(section, grid, frequency)), factor * z.size))
    grid = replace(grid, z=Axis(factor * z.size, z.step / factor, z.start))
    curves = _Hyperbolas(grid, frequency, offset)
    apexes = np.arange(max(grid.z.start, 1 / frequency), grid.z.end, 1 / frequency / _APEXES_A_PERIOD)
    padded = jax.device_put(np.pad(phases.T, ((1, 1), (grid.x.size, grid.x.size))))

    def power(velocity: float, bend: int) -> np.ndarray:
        lags, live = curves.flank(apexes, velocity)
        top, times = (curves.time(lag, apexes[:, None], velocity) for lag in (0 * lags, lags))
        rows = np.rint((top + bend * (times - top) - grid.z.start) / grid.z.step).clip(-1, grid.z.size) + 1
        return np.asarray(flank_power(padded, rows.astype(np.int32), lags, live, grid.x.size))

    best, speed, chance = np.zeros((len(apexes), grid.x.size)), np.zeros((len(apexes), grid.x.size)), 0.0
    for velocity in counted("diffraction scan", velocities.tolist()):
        found = power(velocity, 1)
        best, speed = np.maximum(found, best), np.where(found > best, velocity, speed)
        # Upside-down hyperbolas measure chance: noise fits them, and no unmigrated event does.
        chance = max(chance, float(power(velocity, -1).max()))
    # The second bound is what noise reaches in so many trials, however quiet the section is.
    least = max(_MARGIN * chance, 0.5 * math.log(best.size * len(velocities)))
    row, column = np.nonzero((best == maximum_filter(best, 5)) & (best > least))
    order = np.argsort(-best[row, column])[:_MOST_CANDIDATES]
    candidates = zip(column[order], apexes[row[order]], speed[row, column][order], strict=True)
    kept = list(_distinct(phases, curves, candidates, velocities[1] / velocities[0], least))
    if len(kept) == 1 and kept[0][-1] < _ALONE:
        kept = []
    return Diffractions(*np.reshape(kept, (-1, 4)).T[:3])


def _distinct(
    phases: np.ndarray, curves: _Hyperbolas, candidates: Iterator[tuple], ratio: float, least: float
) -> Iterator[tuple[float, float, float, float]]:
    """Refines each candidate, strongest first, and erases its hyperbola so that no later one uses it.

    Yields the x, apex time and velocity of those whose power exceeds `least`, and by what factor it does.
    """
    phases, (x, z), frequency = phases.copy(), curves.grid.axes, curves.frequency
    for column, apex, velocity in candidates:
        lags, live = curves.flank(np.asarray(apex), velocity)
        columns = column + np.outer((-1, 1), lags[live])
        shift, late, faster = np.meshgrid(*(np.linspace(-1, 1, n) for n in (5, 9, 13)), indexing="ij")
        trials = np.reshape(
            [column + shift / 2, apex + late / frequency / 2, velocity * ratio ** (1.5 * faster)], (3, -1)
        )
        place, time, speed = trials[..., None, None]
        rows = np.rint((curves.time(columns - place, time, speed) - z.start) / z.step).astype(int)
        inside = (columns >= 0) & (columns < x.size) & (rows >= 0) & (rows < z.size)
        legs = phases[columns.clip(0, x.size - 1), rows.clip(0, z.size - 1)] * inside
        power = np.abs(legs.sum(axis=-1)) ** 2 / inside.sum(axis=-1).clip(1)
        best = power.prod(axis=-1).argmax()
        if power[best].min() > least and all(map(_runs_on, legs[best], inside[best])):
            place, time, speed = trials[:, best]
            curve = curves.time(np.arange(x.size) - place, time, speed)
            phases[np.abs(z.values - curve[:, None]) < 1.5 / frequency] = 0
            yield x.start + place * x.step, time, speed, power[best].min() / least


def _runs_on(legs: np.ndarray, inside: np.ndarray) -> bool:
    """Returns whether a flank's far part is in phase with the rest. An anticline fits only near its crest."""
    near, far = np.split(legs[inside], [round(0.75 * inside.sum())])
    return bool((far.sum() * near.sum().conj()).real > _FAR_COHERENCE * len(far) * abs(near.sum()))
