"""Finding diffractions: remove the reflections, scan for hyperbolas, and keep those beyond chance."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from scipy.fft import fft, ifft
from scipy.ndimage import maximum_filter

from jimg.core.grid import Axis, Grid
from jimg.core.steps import counted
from jimg.methods.diffractions.scan import arrival, flank, flank_power, without_reflections

# Of the section as it is read, and of the apexes that are tried.
_SAMPLES_A_PERIOD, _APEXES_A_PERIOD = 12, 3
# A diffraction must beat the best upturned hyperbola by this ratio, and a lone one by so much more.
_MARGIN, _ALONE = 1.3, 1.4
_FAR_COHERENCE = 0.35
_MOST_CANDIDATES = 2000


class Diffractions(NamedTuple):
    """One entry for each."""

    x: np.ndarray
    time: np.ndarray
    velocity: np.ndarray
    power: np.ndarray
    """Over the least that counts."""


def find_diffractions(
    section: np.ndarray, grid: Grid, frequency: float, offset: float, velocities: np.ndarray
) -> Diffractions:
    """In an unmigrated section whose traces share one `offset`. `velocities` rise by a constant ratio."""
    phases, grid = _finer(without_reflections(section, grid, frequency), grid, frequency)
    apexes = np.arange(max(grid.z.start, 1 / frequency), grid.z.end, 1 / frequency / _APEXES_A_PERIOD)
    padded = jax.device_put(np.pad(phases.T, ((1, 1), (grid.x.size, grid.x.size))))

    def power(velocity: float, bend: int) -> np.ndarray:
        lags, live = flank(grid, frequency, offset, apexes, velocity)
        top, times = (
            arrival(one, offset, apexes[:, None], velocity) for one in (0 * lags, lags * grid.x.step)
        )
        rows = np.rint((top + bend * (times - top) - grid.z.start) / grid.z.step).clip(-1, grid.z.size) + 1
        return np.asarray(flank_power(padded, rows.astype(np.int32), lags, live, grid.x.size))

    best, speed, chance = np.zeros((len(apexes), grid.x.size)), np.zeros((len(apexes), grid.x.size)), 0.0
    for velocity in counted("diffraction scan", velocities.tolist()):
        found = power(velocity, 1)
        best, speed = np.maximum(found, best), np.where(found > best, velocity, speed)
        # No unmigrated event bends upward, but noise and crossing events fit such curves just as well.
        chance = max(chance, float(power(velocity, -1).max()))
    # Nor can a flank of a few traces prove anything, however quiet the rest is.
    least = max(_MARGIN * chance, 0.5 * math.log(best.size * len(velocities)))
    row, column = np.nonzero((best == maximum_filter(best, 5)) & (best > least))
    order = np.argsort(-best[row, column])[:_MOST_CANDIDATES]
    candidates = zip(column[order], apexes[row[order]], speed[row, column][order], strict=True)
    ratio = velocities[1] / velocities[0]
    kept = list(_distinct(phases, grid, frequency, offset, candidates, ratio, least))
    if len(kept) == 1 and kept[0][-1] < _ALONE:
        kept = []
    return Diffractions(*np.reshape(kept, (-1, 4)).T)


def _finer(phases: np.ndarray, grid: Grid, frequency: float) -> tuple[np.ndarray, Grid]:
    """Sampled so that the nearest sample will do."""
    factor, z = math.ceil(_SAMPLES_A_PERIOD * frequency * grid.z.step), grid.z
    finer = factor * np.asarray(ifft(fft(phases), factor * z.size))
    return finer, replace(grid, z=Axis(factor * z.size, z.step / factor, z.start))


def _distinct(
    phases: np.ndarray,
    grid: Grid,
    frequency: float,
    offset: float,
    candidates: Iterator[tuple[int, float, float]],
    ratio: float,
    least: float,
) -> Iterator[tuple[float, float, float, float]]:
    """Each candidate refined, the strongest first. Its hyperbola is erased, so no other borrows from it."""
    phases, (x, z) = phases.copy(), grid.axes
    for column, apex, velocity in candidates:
        lags, live = flank(grid, frequency, offset, np.asarray(apex), velocity)
        columns = column + np.outer((-1, 1), lags[live])
        shift, late, faster = np.meshgrid(*(np.linspace(-1, 1, n) for n in (5, 9, 13)), indexing="ij")
        trials = np.reshape(
            [column + shift / 2, apex + late / frequency / 2, velocity * ratio ** (1.5 * faster)], (3, -1)
        )
        place, time, speed = trials[..., None, None]
        rows = np.rint((arrival((columns - place) * x.step, offset, time, speed) - z.start) / z.step).astype(
            int
        )
        inside = (columns >= 0) & (columns < x.size) & (rows >= 0) & (rows < z.size)
        legs = phases[columns.clip(0, x.size - 1), rows.clip(0, z.size - 1)] * inside
        power = np.abs(legs.sum(axis=-1)) ** 2 / inside.sum(axis=-1).clip(1)
        best = power.prod(axis=-1).argmax()
        if power[best].min() > least and all(map(_runs_on, legs[best], inside[best])):
            place, time, speed = trials[:, best]
            curve = arrival((np.arange(x.size) - place) * x.step, offset, time, speed)
            phases[np.abs(z.values - curve[:, None]) < 1.5 / frequency] = 0
            yield x.start + place * x.step, time, speed, power[best].min() / least


def _runs_on(legs: np.ndarray, inside: np.ndarray) -> bool:
    """Whether a flank's far part keeps the phase of the rest. An anticline's crest fits only the top."""
    near, far = np.split(legs[inside], [round(0.75 * inside.sum())])
    return bool((far.sum() * near.sum().conj()).real > _FAR_COHERENCE * len(far) * abs(near.sum()))
