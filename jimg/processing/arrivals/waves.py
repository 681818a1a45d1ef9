"""Measurements on the first arrivals: their velocities, ringing and wavelet, and the stations' delays."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

from jimg.core.arrays import summing
from jimg.core.geometry import Geometry, Survey
from jimg.core.velocity import FASTEST_ROCK
from jimg.processing.arrivals.curves import Consensus, layered_profile, traveltime_curve
from jimg.processing.arrivals.picking import ABSENT, ArrivalPicks, typical_arrivals
from jimg.processing.arrivals.tracking import windows_at
from jimg.processing.stations import Statics, StationIndex, station_terms, stations_of
from jimg.runtime.streaming import Traces, processed
from jimg.signal.filters import analytic
from jimg.signal.patches import rewritten
from jimg.signal.semblance import semblance_of_sums

# In periods: the length of an arrival that does not ring, and the longest ringing that is looked for.
_WAVELET, _LONGEST = 1.25, 10.0
# They ring until their semblance along the shot falls to this share of its peak.
_FADED = 0.16
# An envelope that peaks later than this many periods has later waves in it.
_LATEST_PEAK = 0.55


@dataclass(frozen=True, eq=False)
class FirstArrivals:
    """What has been measured on a line's first arrivals, in SI units."""

    picks: ArrivalPicks
    times: np.ndarray
    """The time on every trace, as predicted from the picks around it."""
    ringing: float
    """The seconds after those times for which the waves stay parallel to them."""
    delay: float
    """The seconds from the wavelet's onset to its envelope's peak; zero for a zero-phase wavelet."""
    velocities: tuple[float, float, float]
    """The mean velocity to the nearest stations, and the apparent ones at short and long offsets."""
    curve: tuple[np.ndarray, np.ndarray]
    """The distances and times of the best traveltime curve."""

    def rms_velocity(self, times: np.ndarray) -> np.ndarray:
        """The rms velocity, at two-way times, of the flat layers that give the traveltime curve."""
        tops, slowness = layered_profile(*self.curve)
        # Arrivals that run up a dip look faster than the rock is.
        slowness = slowness.clip(1 / (0.85 * FASTEST_ROCK))
        starts = np.append(0, np.cumsum(2 * np.diff(tops) * slowness[:-1]))
        within = np.minimum(times[:, None] - starts, np.diff(starts, append=np.inf)).clip(0)
        return np.sqrt(within @ slowness**-2.0 / times)


def rough_picks(survey: Survey, picks: ArrivalPicks, rows: np.ndarray) -> ArrivalPicks:
    """The picks, or if they are doubtful, one traveltime curve for the line, fitted to `rows`."""
    can_fall_back = picks.doubt not in (None, ABSENT) and survey.traces[rows].any()
    return typical_arrivals(survey, rows) if can_fall_back else picks


def earliest_arrivals(survey: Survey, picks: ArrivalPicks, rows: np.ndarray) -> FirstArrivals:
    """Measures the first arrivals on `rows`, which are whole shots.

    Picks on one straight line may follow ground roll or an air wave, so a faster wave is sought before them.
    """
    time, picked = survey.geometry.time, _measured(survey, picks, rows)
    if picked.velocities[2] > 1.2 * picked.velocities[0]:
        return picked

    def ahead(traces: np.ndarray, at: np.ndarray) -> np.ndarray:
        return traces * ((picked.times[at, None] - time.values) / picks.period - 1.5).clip(0, 1)

    before = Survey(processed(survey.traces, np.arange(len(picks.times)), ahead, time.size), survey.geometry)
    if not before.traces[rows].any() or (earlier := typical_arrivals(before, rows)).doubt:
        return picked
    # Even noise has a best curve, so require the energy to rise along it.
    far = rows[earlier.times[rows] > np.nanmedian(earlier.times)]
    lags = earlier.period * np.linspace((-3, -0.5), (-1.5, 1), 13).T
    traces, times = before.traces[far], earlier.times[far]
    quiet, loud = (np.mean(windows_at(traces, time, times, one) ** 2) for one in lags)
    faster = _measured(survey, earlier, rows)
    return faster if loud > 2 * quiet and faster.velocities[2] > 1.4 * picked.velocities[2] else picked


def _measured(survey: Survey, picks: ArrivalPicks, rows: np.ndarray) -> FirstArrivals:
    geometry, known = survey.geometry, np.isfinite(picks.times)
    distance, times = np.abs(geometry.offset), Consensus(geometry).predict(picks.times)
    curve = traveltime_curve(distance[known], picks.times[known])
    x = np.quantile(distance[known & (distance > 0)], (0.03, 0.1, 0.4, 0.6, 0.95))
    at = np.interp(x, *curve)
    short, long = (np.diff(x)[1::2] + 1e-9) / (np.diff(at)[1::2] + 1e-9 * at[0] / x[0])
    velocities = float(x[0] / at[0]), float(short), float(long)
    rows = rows[known[rows]] if known[rows].any() else np.flatnonzero(known)[: len(rows)]
    waves = _ringing(survey, picks, rows), _delay(survey, picks, rows)
    return FirstArrivals(picks, times, *waves, velocities, curve)


def _ringing(survey: Survey, picks: ArrivalPicks, rows: np.ndarray) -> float:
    """The seconds after the picks for which these traces stay coherent along them, shot by shot."""
    geometry = survey.geometry
    lags = picks.period * np.arange(-2, _LONGEST + 1, 1 / 8)
    windows = analytic(windows_at(survey.traces[rows], geometry.time, picks.times[rows], lags))
    windows /= np.abs(windows) + 1e-3 * np.abs(windows).max(axis=1, keepdims=True) + 1e-36
    # Reflections run beside the arrivals at the longest offsets only, so a whole side of a shot must agree.
    side = 2 * StationIndex.at(geometry.source).index[rows] + (geometry.offset[rows] < 0)
    adding = summing(side, side.max() + 1)
    coherent, _ = semblance_of_sums(adding @ windows, adding @ np.abs(windows) ** 2, fold=0)
    coherent = gaussian_filter1d(coherent.sum(axis=0), 2)
    peak = int(coherent[lags < 2 * picks.period].argmax())
    faded = peak + int(np.append(coherent[peak:] < _FADED * coherent[peak], True).argmax())
    return float(np.clip(lags.take(faded, mode="clip") / picks.period, _WAVELET, _LONGEST) * picks.period)


def without_ringing(survey: Survey, arrivals: FirstArrivals) -> Traces:
    """The traces less the reverberation that follows the wavelet of their first arrival.

    It is fitted on each trace by a decaying sinusoid. A reflection is too short to be fitted, and stays.
    """
    time, period = survey.geometry.time, arrivals.picks.period
    first = np.rint((arrivals.times + _WAVELET * period - time.start) / time.step).astype(int)
    lags = np.arange(round((arrivals.ringing + 2 * period) / time.step))
    frequency, decay = np.geomspace(0.5, 2, 140)[:, None] / period, np.geomspace(1, 6, 8) / arrivals.ringing
    sinusoids = np.exp(np.outer(2j * np.pi * frequency - decay, lags * time.step)).astype(np.complex64)
    sinusoids /= np.linalg.norm(sinusoids, axis=1, keepdims=True)

    def subtract(traces: np.ndarray, rows: np.ndarray) -> np.ndarray:
        # Samples outside the record are those of one more column.
        result, each = np.pad(traces, ((0, 0), (0, 1))), np.arange(len(rows))[:, None]
        index = (first[rows, None] + lags).clip(-1, time.size)
        amplitudes = (analytic(result) * (result != 0))[each, index] @ sinusoids.conj().T
        best = np.abs(amplitudes).argmax(axis=1)
        result[each, index] -= np.real(amplitudes[each, best[:, None]] * sinusoids[best])
        return result[:, :-1] * (traces != 0)

    return rewritten(subtract, survey.traces)


def _delay(survey: Survey, picks: ArrivalPicks, rows: np.ndarray) -> float:
    """The seconds from an impulsive wavelet's onset to its envelope's peak.

    It is zero unless the wavelet starts abruptly and fades slowly: weathering can delay a zero-phase wavelet
    enough to pass for impulsive.
    """
    lags = np.arange(-2, 4, 1 / 16)
    windows = windows_at(survey.traces[rows], survey.geometry.time, picks.times[rows], lags * picks.period)
    wavelet = np.mean(windows / np.abs(windows).max(axis=1, keepdims=True).clip(1e-36), axis=0)
    before, first, whole = (np.abs(wavelet[lags < end]).max() for end in (-0.05, 0.45, 2))
    envelope = np.abs(analytic(wavelet))
    peak = int(envelope[lags < 2].argmax())
    # The flanks are compared by their lengths, since ringing flattens the top and so moves the peak.
    flank = (envelope > 0.15 * envelope[peak]) & (envelope < 0.7 * envelope[peak])
    rise, fall = flank[:peak].sum(), flank[peak:].sum()
    causal = picks.source == "impulsive" and first > max(3 * before, 0.25 * whole) and fall > 1.7 * rise
    return float(np.clip(lags[peak], 0, _LATEST_PEAK) * picks.period) if causal else 0.0


def delay_times(geometry: Geometry, picks: ArrivalPicks) -> Statics:
    """Delay-time statics: the shifts that put all but the farthest picks on one traveltime curve."""
    distance, (sources, receivers) = np.abs(geometry.offset), stations_of(geometry)
    reach = np.quantile(distance, 0.8)
    # The nearest traces see the direct wave, which no delay of the weathering is in.
    used = np.isfinite(picks.times) & (distance > reach / 6) & (distance <= reach)
    statics = Statics.zero(geometry)
    if len(np.unique(distance[used])) < 4:
        return statics
    for _ in range(4):
        corrected = picks.times + statics.shifts
        early = np.interp(distance, *traveltime_curve(distance[used], corrected[used])) - corrected
        terms = station_terms(sources, receivers, np.where(used, early, np.nan), least=2)
        statics = statics.plus(terms.source, terms.receiver)
    return statics
