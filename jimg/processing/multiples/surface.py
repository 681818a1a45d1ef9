"""Removing the surface multiples of a streamer line, a run of shots at a time."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.signal import butter, resample_poly, sosfiltfilt

from jimg.core.grid import Axis
from jimg.core.progress import Progress, silent
from jimg.core.survey import Survey
from jimg.processing.multiples.prediction import Bounces, aperture
from jimg.processing.multiples.regular_shots import Frame, Shot
from jimg.processing.multiples.sampling import dominant_period, finite
from jimg.processing.multiples.subtraction import (
    balancing,
    filtered,
    match_locally,
    robust_fit,
    shared_filter,
)
from jimg.processing.multiples.water_layer import SeaFloor
from jimg.processing.statics.stations import Stations

_LEAST_TRACES = 6
# Finer records are decimated, to no fewer samples in a period than this.
_SAMPLES_PER_PERIOD = 6.5
# The sum over bounce points is aliased if they are further apart than this many wavelengths.
_WIDEST_SPACING = 0.62
# A run of shots holds no more samples than this, and its shared filters are fitted to this many shots.
_RUN_SAMPLES, _FITTED_SHOTS = 10_000_000, 4


def remove_surface_multiples(survey: Survey, floor: SeaFloor, progress: Progress = silent) -> np.ndarray:
    """The traces less every multiple that bounced off the sea surface; see docs/marine.md.

    The direct wave and the noise stay. So do dead traces, and shots of under six traces.
    """
    geometry = survey.geometry
    geometry.require_line("Removing surface multiples")
    result = np.array(survey.traces, np.result_type(survey.traces.dtype, np.float32))
    nearer = np.flatnonzero(np.abs(geometry.offset) <= np.quantile(np.abs(geometry.offset), 0.3))
    sample = finite(result[nearer[:: math.ceil(len(nearer) / 200)]])
    period, time = dominant_period(sample, geometry.time), geometry.time
    if not np.isfinite(period) or 2 * floor.time.min() > time.end:
        return result
    every, scale = max(int(period / time.step / _SAMPLES_PER_PERIOD), 1), np.abs(sample).max()
    record = Axis(math.ceil(time.size / every), time.step * every, time.start)
    swell = butter(3, 0.2 / period, "highpass", fs=1 / record.step, output="sos")

    def read(shot: Shot) -> np.ndarray:
        traces = resample_poly(finite(survey.traces[shot.rows]) / scale, 1, every, axis=1)
        return np.asarray(sosfiltfilt(swell, traces, padlen=0), np.float32)

    sides = {direction: _shots(survey, direction) for direction in (1, -1)}
    done, total = 0, sum(map(len, sides.values()))
    for direction, shots in sides.items():
        if not shots:
            continue
        facing = replace(floor, x=direction * floor.x[::direction], time=floor.time[::direction])
        frame, spectra = _frame(shots, facing, record, period), {}
        for run, helpers in _runs(shots, frame):
            spectra = {k: spectra.get(k) or frame.spectra(shots[k], read(shots[k])) for k in helpers}
            bounces = Bounces(frame, run, list(spectra.values()))
            for shot, multiples in zip(
                run, _multiples(frame, bounces, run, list(map(read, run))), strict=True
            ):
                multiples = np.asarray(resample_poly(multiples, every, 1, axis=1))[:, : time.size]
                result[shot.rows] -= scale * multiples * _unmuted(result[shot.rows])
                done += 1
                progress("surface multiples", done, total)
    return result


def _unmuted(traces: np.ndarray) -> np.ndarray:
    """False within a mute at either end of a trace."""
    live = traces != 0
    return np.logical_or.accumulate(live, axis=1) & np.logical_or.accumulate(live[:, ::-1], axis=1)[:, ::-1]


def _shots(survey: Survey, direction: int) -> list[Shot]:
    """The shots with receivers on one side, mirrored if need be so that those lie towards greater x."""
    geometry, shots = survey.geometry, []
    for rows in Stations.at(geometry.source).members():
        rows = rows[(geometry.offset[rows] >= 0) == (direction > 0)]
        rows = rows[finite(survey.traces[rows]).any(axis=1)]
        rows = rows[np.argsort(np.abs(geometry.offset[rows]), kind="stable")]
        distance = np.abs(geometry.offset[rows])
        if len(np.unique(distance)) >= _LEAST_TRACES:
            shots.append(Shot(direction * float(geometry.source[rows[0], 0]), rows, distance))
    return sorted(shots, key=lambda shot: shot.x)


def _frame(shots: list[Shot], floor: SeaFloor, record: Axis, period: float) -> Frame:
    """Stations at the receiver interval, or at a whole fraction or multiple of it."""
    interval = float(np.median(np.concatenate([np.diff(np.unique(shot.distance)) for shot in shots])))
    ratio = interval / (_WIDEST_SPACING * floor.velocity * period)
    spacing = interval / min(math.ceil(ratio), 4) * max(int(0.7 / ratio), 1)
    longest = float(np.quantile([shot.distance[-1] for shot in shots], 0.9)) + floor.velocity * period
    return Frame(floor, record, period, spacing, math.ceil(longest / spacing) + 1, 0.5)


def _runs(shots: list[Shot], frame: Frame) -> Iterator[tuple[list[Shot], range]]:
    """Runs of shots no longer than the streamer, each with the shots whose midpoints it needs."""
    x, length = np.array([shot.x for shot in shots]), frame.lags * frame.spacing
    most, start = max(_RUN_SAMPLES // (frame.lags * frame.time.size), 1), 0
    behind = aperture(frame) * frame.spacing + max(shot.distance[0] for shot in shots) / 2
    while start < len(shots):
        end = min(int(np.searchsorted(x, x[start] + length)), start + most)
        first, last = np.searchsorted(x, [x[start] - behind, x[end - 1] + length])
        yield shots[start:end], range(max(first - 1, 0), min(last + 1, len(shots)))
        start = end


def _multiples(
    frame: Frame, bounces: Bounces, run: list[Shot], gathers: list[np.ndarray]
) -> Iterator[np.ndarray]:
    """Each shot's multiples, with filters that the run shares and then with local ones."""
    period = frame.period / frame.record.step

    def weights(k: int) -> np.ndarray:
        return balancing(gathers[k], period) * frame.after(run[k], 2) * frame.reflections(run[k])

    fitted = np.unique(np.linspace(0, len(run) - 1, 2 * _FITTED_SHOTS + 1)[1::2].round().astype(int))
    data, weight = np.concatenate([gathers[k] for k in fitted]), np.concatenate([weights(k) for k in fitted])
    water = bounces.water_layer()
    terms = np.concatenate([frame.traces(run[k], water[:, k]) for k in fitted], axis=1)
    reflectivity = _reflectivity(terms * weight, data * weight)
    sizes = np.array([reflectivity, reflectivity, reflectivity**2], np.float32)[:, None, None]
    water_taps = shared_filter((sizes * terms).sum(axis=0), data, weight, round(period / 2))
    srme = bounces.from_data(reflectivity)
    term = np.concatenate([frame.traces(run[k], srme[k]) for k in fitted])
    srme_taps = shared_filter(term, data, weight, round(2.5 * period))

    def shaped(terms: np.ndarray) -> np.ndarray:
        return np.concatenate([filtered(sizes * terms[:3], water_taps), filtered(terms[3:], srme_taps)])

    columns = shaped(np.concatenate([terms, term[None]])) * weight
    mix = robust_fit(columns.reshape(4, -1), (data * weight).ravel())
    for k, shot in enumerate(run):
        models = shaped(frame.traces(shot, np.concatenate([water[:, k], srme[None, k]]))) * frame.after(
            shot, 2
        )
        yield match_locally(models, mix, gathers[k], weights(k), period)


def _reflectivity(terms: np.ndarray, data: np.ndarray) -> float:
    """The floor's, as the value that leaves least of the data."""
    trials = np.linspace(0, 1, 101)
    powers = np.array([trials**0, trials, trials**2])
    columns = np.stack([data, terms[0] + terms[1], terms[2]]).reshape(3, -1)
    return float(trials[np.sum(powers * (columns @ columns.T @ powers), axis=0).argmin()])
