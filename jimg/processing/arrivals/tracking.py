"""Following the first arrival from trace to trace: roughly by its energy, then exactly by correlation."""

import numpy as np
from scipy.ndimage import correlate1d, maximum_filter1d, uniform_filter1d

from jimg.core.geometry import Geometry
from jimg.core.grid import Axis
from jimg.core.velocity import FASTEST_ROCK
from jimg.processing.arrivals.curves import Consensus
from jimg.processing.stations import shot_sides, station_interval
from jimg.signal.filters import analytic, end_taper
from jimg.signal.interpolation import best_path, peak_fraction, values_at

# The ground at the shot is at most this many times slower than the arrivals are on average.
_SLOWER = 12
# Amplitudes under this share of a trace's peak count as silence.
SILENCE = 1e-3
# The penalty, in units of the onset score, for straying a period from the line's typical slope.
_STRAYING = 0.8
# The correlation with the mean wavelet from which a pick is trusted.
LEAST_LIKENESS = 0.6
# Windows about an arrival have this many samples in a period. Lags are in periods.
_FINE = 16
_ZERO = 4 * _FINE
_LAGS = np.arange(-_ZERO, _ZERO + 1) / _FINE
# A wavelet rings if it is louder than this before its first lobe, relative to that lobe.
_RINGING = 0.12
# A zero-phase wavelet's envelope rises from this share of its peak within so many periods.
_FOOT, _RISE = 0.2, 0.9


def onset_scores(traces: np.ndarray, period: int) -> np.ndarray:
    """An STA/LTA-like score: high where the energy first rises. `period` is in samples."""
    power = (traces / np.abs(traces).max(axis=1, keepdims=True).clip(1e-30)).astype(np.float64) ** 2
    after = uniform_filter1d(power, period, mode="constant", origin=-(period // 2))
    # The record's first period stands in for the time before it.
    first, memory = power[:, :period].mean(axis=1, keepdims=True), 4 * period
    before = uniform_filter1d(power - first, memory, mode="constant", origin=(memory - 1) // 2) + first
    start = np.arange(1, period + 1)
    before[:, :period] = np.minimum(before[:, :period], 30 * np.cumsum(power[:, :period], axis=1) / start)
    rise = np.log1p(np.log((after.clip(0) + SILENCE**2) / (before.clip(0) + SILENCE**2)).clip(0))
    lag = 3 * period // 2
    rise[:, lag:] -= 0.7 * np.maximum.accumulate(rise, axis=1)[:, :-lag]
    return rise.astype(np.float32)


def greatest_slowness(distance: np.ndarray, times: np.ndarray) -> float:
    """An upper bound for the first arrivals' slowness in s/m, from rough times at some distances."""
    away = distance > 0
    typical = float(np.median(times[away] / distance[away])) if away.any() else 0.0
    return _SLOWER * max(typical, 1 / FASTEST_ROCK)


def typical_onsets(scores: np.ndarray, geometry: Geometry, period: int) -> tuple[np.ndarray, np.ndarray]:
    """The line's typical first arrival, as distances and times: the best path through scores by offset."""
    distance, time = np.abs(geometry.offset), geometry.time
    label = np.rint(distance / max(station_interval(geometry), distance.max() / 200))
    groups = [label == value for value in np.unique(label)]
    x = np.array([distance[group].mean() for group in groups])
    total = np.stack([scores[group].mean(axis=0) for group in groups])
    # Remove what is the same at all offsets, such as the start of the record: it is not an arrival.
    total -= np.quantile(total, 0.2, axis=0)
    slowness = greatest_slowness(x, time.values[total.argmax(axis=1)])
    reach, back = np.ceil(np.diff(x) * slowness / time.step).astype(int), period // 4
    for k, ahead in enumerate(reach):
        size = min(ahead, time.size) + back + 1
        total[k + 1] += maximum_filter1d(total[k], size, mode="nearest", origin=(size - 1) // 2 - back)
    path = [int(total[-1].argmax())]
    for row, ahead in zip(total[-2::-1], reach[::-1], strict=True):
        first = max(path[-1] - ahead, 0)
        path.append(first + int(row[first : path[-1] + back + 1].argmax()))
    heard = np.array([scores[group, at].mean() for group, at in zip(groups, path[::-1], strict=True)])
    # Beyond some offset the arrivals fade, or come after the record's end.
    audible = heard >= 0.3 * np.quantile(heard, 0.8) if heard.max() > 0 else np.ones(len(x), bool)
    return x[audible], time.values[path[::-1]][audible]


def track_onsets(
    scores: np.ndarray, geometry: Geometry, expected: np.ndarray, period: int, lateness: float = 1.0
) -> np.ndarray:
    """The rough time of each trace's onset: the best path through the scores along each side of a shot.

    The path keeps near the slope of the `expected` times. Falling behind costs `lateness` times the usual.
    """
    time, onsets = geometry.time, np.zeros(len(geometry))
    # The path runs through delays after the expected times, and pays for each sample that they change by.
    delay = np.arange(-(time.size // 2), time.size // 2)
    cost = _STRAYING / period * delay
    for rows in shot_sides(geometry):
        index = np.rint((expected[rows] - time.start) / time.step).astype(int)[:, None] + delay
        inside = (index >= 0) & (index < time.size)
        total = np.where(inside, scores[rows[:, None], index.clip(0, time.size - 1)], 0.0)
        total[0] -= np.abs(cost)
        onsets[rows] = expected[rows] + delay[best_path(total, cost, lateness)] * time.step
    return onsets


def windows_at(traces: np.ndarray, time: Axis, times: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """A window of each trace, at `lags` seconds after its own time in `times`; zero outside the record."""
    return values_at(traces, time, np.arange(len(traces))[:, None], np.nan_to_num(times)[:, None] + lags)


def lock_to_wavelet(
    traces: np.ndarray, time: Axis, rough: np.ndarray, period: float, consensus: Consensus
) -> tuple[np.ndarray, np.ndarray, float, float]:
    """Refines rough picks by correlating each trace with the arrivals' mean wavelet.

    Returns the times, each trace's correlation, and the seconds from those times to the wavelet's onset and
    to its centre. The template includes the quiet before the wavelet, so a later cycle matches it less well.
    """

    def mean_wavelet(times: np.ndarray, traces: np.ndarray = traces) -> np.ndarray:
        some = np.flatnonzero(np.isfinite(times))[:: len(times) // 4000 + 1]
        windows = windows_at(traces[some], time, times[some], _LAGS * period)
        size = np.linalg.norm(windows * (_taper(1.25) + 0.02), axis=1, keepdims=True)
        return np.sum(windows / (size + SILENCE), axis=0)

    # The derivative undoes the integration that a head wave suffers, so that near and far traces look alike.
    sharp = np.gradient(traces, axis=1) * np.float32(period / time.step / (2 * np.pi))
    times, likeness, trusted, abrupt = rough, np.zeros(len(traces)), rough, False
    for turn in range(7):
        onset, centre, ringing = _landmarks(mean_wavelet(trusted))
        # First match the whole wavelet, to find the cycle; then only its first lobe, which later waves miss.
        abrupt = abrupt or (turn in (3, 4) and not ringing)
        lead = period * (onset if abrupt else centre - 0.75)
        guess, wavelet = consensus.predict(trusted) + lead, mean_wavelet(trusted + lead, sharp)
        windows = windows_at(sharp, time, guess, _LAGS * period)
        lag, likeness = _match(windows, wavelet, abrupt, pull=0.1 + 0.05 * turn)
        times = guess + lag * period
        likeness = np.where(times < time.end - period, likeness, 0)
        trusted = np.where(likeness >= min(LEAST_LIKENESS, np.median(likeness)), times, np.nan)
    onset, centre, _ = _landmarks(wavelet := mean_wavelet(trusted))
    return times, likeness, onset * period, _zero_phase_centre(wavelet, centre) * period


def _taper(end: float) -> np.ndarray:
    return np.interp(_LAGS, (-2, -1.5, end - 0.15, end + 0.2), (0, 1, 1, 0)).astype(np.float32)


def _match(
    windows: np.ndarray, wavelet: np.ndarray, abrupt: bool, pull: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each window's best lag in periods, and its correlation. `pull` is the penalty for a lag of one."""
    taper, span = _taper(0.55 if abrupt else 1.25), np.abs(_LAGS) <= 2
    # A product with the filter's matrix is much faster than filtering each window.
    identity = np.eye(len(_LAGS), dtype=windows.dtype)
    energy = windows**2 @ correlate1d(identity, taper[span], mode="constant") + SILENCE**2
    match = windows @ correlate1d(identity, (taper * wavelet)[span], mode="constant")
    match /= np.sqrt(energy * np.sum(taper * wavelet**2) + 1e-30)
    peaks = (match >= np.roll(match, 1, 1)) & (match > np.roll(match, -1, 1)) & (np.abs(_LAGS) < 2)
    merit = match - pull * _LAGS**2
    if abrupt:
        # Prefer an earlier good match: a faint head wave can precede a strong direct wave.
        earlier = np.roll(np.maximum.accumulate(np.where(peaks, match, 0), axis=1), 1, 1)
        merit -= 6 * (earlier - 0.8).clip(0)
    best, rows = np.where(peaks, merit, -9).argmax(axis=1), np.arange(len(windows))
    found = peaks[rows, best]
    return found * (_LAGS[best] + peak_fraction(match, best) / _FINE), found * match[rows, best]


def _envelope(wavelet: np.ndarray) -> np.ndarray:
    return np.abs(analytic(wavelet * end_taper(len(wavelet), 0.3)))


def _landmarks(wavelet: np.ndarray) -> tuple[float, float, bool]:
    """The lags of the wavelet's onset and centre, and whether it rings before the onset."""
    index, size = np.arange(len(wavelet)), np.abs(wavelet)
    near = (_LAGS >= -1) & (_LAGS <= 1.5)
    first = int((near & (size >= 0.2 * size[near].max())).argmax())
    lobe = first + int((np.diff(size[first:], append=0) <= 0).argmax())
    # The tangent on the first lobe's flank, down to zero.
    flank = lobe - int((size[lobe::-1] <= size[lobe] / 2).argmax())
    onset = flank - min(size[flank] / max(size[flank + 1] - size[flank], 1e-20), _FINE / 2)
    precursor = size[(index < onset - _FINE / 4) & (index > onset - 2 * _FINE)].max(initial=0)
    ringing = precursor > _RINGING * size[lobe]
    envelope = _envelope(wavelet)
    crest = (np.diff(envelope, append=0) <= 0) & (index >= lobe) & (envelope > 0.6 * envelope[near].max())
    centre = min(int(crest.argmax()), onset + (1.5 if ringing else 1.0) * _FINE)
    return float(onset - _ZERO) / _FINE, float(centre - _ZERO) / _FINE, bool(ringing)


def _zero_phase_centre(wavelet: np.ndarray, centre: float) -> float:
    """The lag of the wavelet's centre, from its envelope's rise: ringing ground delays the peak, `centre`."""
    envelope = _envelope(wavelet)
    quiet = (centre > _LAGS) & (envelope < _FOOT * np.interp(centre, _LAGS, envelope))
    return min(centre, float(_LAGS[quiet].max(initial=centre - 2)) + _RISE)
