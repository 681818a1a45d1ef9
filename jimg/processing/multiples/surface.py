"""Removes the surface multiples of a streamer line by SRME and a water-layer model, in runs of shots."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from jimg.core.geometry import Survey
from jimg.core.grid import Axis
from jimg.processing.multiples.echoes import LEAST_TRACES
from jimg.processing.multiples.prediction import MultiplePrediction
from jimg.processing.multiples.regular_shots import PredictionGrid, StreamerShot, channel_gains
from jimg.processing.multiples.subtraction import (
    balancing,
    filtered,
    match_locally,
    robust_fit,
    shared_filter,
)
from jimg.processing.multiples.water_layer import SeaFloor
from jimg.processing.stations import StationIndex
from jimg.runtime.progress import Progress, silent
from jimg.runtime.streaming import Spool, spooled
from jimg.signal.amplitudes import finite, unmuted
from jimg.signal.filters import dominant_frequency

# Finer records are decimated, to no fewer samples in a period than this.
_SAMPLES_PER_PERIOD = 6.5
# Bounce points lie no more than this many wavelengths apart, or their sum is aliased. Closer ones gain a few
# decibels for thrice the work, which only a line of few traces gets.
_WIDEST_SPACING, _WIDEST_SPACING_IF_SMALL, _SMALL_LINE = 0.65, 0.42, 20_000
# The sine of the angle within which the shared filters are fitted, well short of any critical angle.
_STEEP = 0.35
# Local filters sit this many wavelengths apart: over less, a primary can run alongside a multiple.
_FILTER_SPACING = 10
# A run of shots holds no more samples than this, and its shared filters are fitted to this many shots.
_RUN_SAMPLES, _FITTED_SHOTS = 10_000_000, 4


def remove_surface_multiples(survey: Survey, floor: SeaFloor, progress: Progress = silent) -> np.ndarray:
    """The traces less every multiple that bounced off the sea surface; see docs/marine.md.

    The direct wave and the noise stay. So do dead traces, and shots of under six traces.
    """
    geometry = survey.geometry
    geometry.require_line("Removing surface multiples")
    on_disk, dtype = isinstance(survey.traces, Spool), np.result_type(survey.traces.dtype, np.float32)
    result: Any = spooled(survey.traces) if on_disk else np.array(survey.traces, dtype)
    nearer = np.flatnonzero(np.abs(geometry.offset) <= np.quantile(np.abs(geometry.offset), 0.3))
    sample = finite(result[nearer[:: math.ceil(len(nearer) / 200)]])
    period, time = 1 / dominant_frequency(sample, geometry.time.step, robust=True), geometry.time
    if not np.isfinite(period) or 2 * floor.time.min() > time.end:
        return result
    every, scale = max(int(period / time.step / _SAMPLES_PER_PERIOD), 1), np.abs(sample).max()
    record = Axis(math.ceil(time.size / every), time.step * every, time.start)
    swell = scipy.signal.butter(3, 0.2 / period, "highpass", fs=1 / record.step, output="sos")

    def read(shot: StreamerShot) -> tuple[np.ndarray, np.ndarray]:
        traces = scipy.signal.resample_poly(finite(survey.traces[shot.rows]) / scale, 1, every, axis=1)
        traces = np.asarray(scipy.signal.sosfiltfilt(swell, traces, padlen=0), np.float32)
        gains = channel_gains(traces, record, shot.echo + floor.delay, period)[:, None]
        return traces / gains, gains * scale

    # The last shot's receivers lie over a floor that no near trace has seen.
    beyond = float(np.abs(geometry.offset).max()) / 2
    facing = {d: replace(floor, x=d * floor.x[::d], time=floor.time[::d]).continued(beyond) for d in (1, -1)}
    sides = {direction: _shots(survey, facing[direction], direction) for direction in facing}
    done, total = 0, sum(map(len, sides.values()))
    for direction, shots in sides.items():
        if not shots:
            continue
        grid, spectra = _grid(shots, facing[direction], record, period), {}
        for run, nearby in _runs(shots, grid):
            spectra = {k: spectra.get(k) or grid.spectra(shots[k], read(shots[k])[0]) for k in nearby}
            prediction = MultiplePrediction(grid, run, list(spectra.values()))
            gathers, gains = zip(*map(read, run), strict=True)
            matched = _multiples(grid, prediction, run, list(gathers))
            for shot, gain, multiples in zip(run, gains, matched, strict=True):
                fine = np.asarray(scipy.signal.resample_poly(multiples, every, 1, axis=1))
                result[shot.rows] -= gain * fine[:, : time.size] * unmuted(result[shot.rows])
                done += 1
                progress("surface multiples", done, total)
    return result


def _shots(survey: Survey, floor: SeaFloor, direction: int) -> list[StreamerShot]:
    """The shots with receivers on one side, mirrored if need be so that those lie towards greater x."""
    geometry, shots = survey.geometry, []
    if not np.any((geometry.offset >= 0) == (direction > 0)):
        return shots
    midpoint = direction * geometry.midpoint
    echo, vertical = (floor.reflection_time(midpoint, offset) for offset in (geometry.offset, 0.0))
    for rows in StationIndex.at(geometry.source).members(np.abs(geometry.offset)):
        rows = rows[(geometry.offset[rows] >= 0) == (direction > 0)]
        rows = rows[finite(survey.traces[rows]).any(axis=1)]
        distance = np.abs(geometry.offset[rows])
        if len(np.unique(distance)) >= LEAST_TRACES:
            x = direction * float(geometry.source[rows[0], 0])
            shots.append(StreamerShot(x, rows, distance, echo[rows], vertical[rows]))
    return sorted(shots, key=lambda shot: shot.x)


def _grid(shots: list[StreamerShot], floor: SeaFloor, record: Axis, period: float) -> PredictionGrid:
    """The prediction's grid, with stations at the receiver interval or a whole fraction or multiple of it."""
    interval = float(np.median(np.concatenate([np.diff(np.unique(shot.distance)) for shot in shots])))
    small = sum(len(shot.rows) for shot in shots) < _SMALL_LINE
    ratio = interval / ((_WIDEST_SPACING_IF_SMALL if small else _WIDEST_SPACING) * floor.velocity * period)
    spacing = interval / min(math.ceil(ratio), 4) * max(int(0.7 / ratio), 1)
    longest = float(np.quantile([shot.distance[-1] for shot in shots], 0.9)) + floor.velocity * period
    return PredictionGrid(floor, record, period, spacing, math.ceil(longest / spacing) + 1)


def _runs(shots: list[StreamerShot], grid: PredictionGrid) -> Iterator[tuple[list[StreamerShot], range]]:
    """Runs of shots no longer than the streamer, each with the shots whose midpoints it needs."""
    x, length = np.array([shot.x for shot in shots]), grid.lags * grid.spacing
    most, start = max(_RUN_SAMPLES // (grid.lags * grid.time.size), 1), 0
    behind = grid.aperture * grid.spacing + max(shot.distance[0] for shot in shots) / 2
    while start < len(shots):
        end = min(int(np.searchsorted(x, x[start] + length)), start + most)
        first, last = np.searchsorted(x, [x[start] - behind, x[end - 1] + length])
        yield shots[start:end], range(max(first - 1, 0), min(last + 1, len(shots)))
        start = end


def _multiples(
    grid: PredictionGrid, prediction: MultiplePrediction, run: list[StreamerShot], gathers: list[np.ndarray]
) -> Iterator[np.ndarray]:
    """Each shot's predicted multiples, matched first by filters that the run shares, then by local ones."""
    period = grid.period / grid.record.step

    def reach(periods: int) -> int:
        # A filter as long as the water's period could move a multiple onto its own primary.
        shallowest = min(shot.vertical.min() for shot in run) / grid.record.step
        return max(round(periods * min(period, shallowest / 6)), 1)

    def weights(k: int) -> np.ndarray:
        return balancing(gathers[k], period) * grid.mute_before(run[k], 2) * grid.direct_mute(run[k])

    fitted = np.unique(np.linspace(0, len(run) - 1, 2 * _FITTED_SHOTS + 1)[1::2].round().astype(int))
    data, weight = np.concatenate([gathers[k] for k in fitted]), np.concatenate([weights(k) for k in fitted])
    trends = np.concatenate([_trends(grid, run[k]) for k in fitted], axis=1)
    steep = weight * trends[0]
    water = prediction.water_layer()
    terms = np.concatenate([grid.traces(run[k], water[:, k]) for k in fitted], axis=1)
    reflectivity = _reflectivity(terms * steep, data * steep)
    sizes = np.array([reflectivity, reflectivity, reflectivity**2], np.float32)[:, None, None]
    water_taps = shared_filter((sizes * terms).sum(axis=0), data, steep, reach(1))
    srme = prediction.from_data(reflectivity)
    term = np.concatenate([grid.traces(run[k], srme[k]) for k in fitted])
    srme_taps = shared_filter(term, data, steep, reach(3))

    def shaped(terms: np.ndarray) -> np.ndarray:
        return np.concatenate([filtered(sizes * terms[:3], water_taps), filtered(terms[3:], srme_taps)])

    columns = shaped(np.concatenate([terms, term[None]]))[:, None] * (trends * weight)
    mix = robust_fit(columns.reshape(-1, data.size), (data * weight).ravel()).reshape(columns.shape[:2])
    for k, shot in enumerate(run):
        models = shaped(grid.traces(shot, np.concatenate([water[:, k], srme[None, k]])))
        models *= grid.mute_before(shot, 2)
        shared = np.sum(np.tensordot(mix, _trends(grid, shot), 1) * models, axis=0)
        interval = np.ptp(shot.distance) / (len(shot.distance) - 1)
        apart = _FILTER_SPACING * grid.floor.velocity * grid.period / interval
        width = int(np.clip(apart, 8, len(shot.rows) + 8))
        yield match_locally(models, shared, gathers[k], weights(k), period, width)


def _trends(grid: PredictionGrid, shot: StreamerShot) -> np.ndarray:
    """Where rays are steep, where they are not, and where they are steep and early.

    Predictions fail towards the critical angle, and a gain in the data changes their size most at first.
    """
    time = np.maximum(grid.record.values, grid.period)
    steep = 1 / (1 + ((shot.distance[:, None] / (_STEEP * grid.floor.velocity * time)) ** 2) ** 2)
    return np.array([steep, 1 - steep, steep * np.minimum(2 * shot.vertical[:, None] / time, 1)], np.float32)


def _reflectivity(terms: np.ndarray, data: np.ndarray) -> float:
    """The floor's reflection coefficient: the one that leaves least energy. A rigid surface negates it."""
    trials = np.linspace(-1, 1, 201)
    powers = np.array([trials**0, trials, trials**2])
    columns = np.stack([data, terms[0] + terms[1], terms[2]]).reshape(3, -1)
    return float(trials[np.sum(powers * (columns @ columns.T @ powers), axis=0).argmin()])
