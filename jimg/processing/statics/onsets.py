"""Where each trace's energy begins, to within a period: the first half of picking."""

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d
from scipy.optimize import nnls

from jimg.core.geometry import Geometry
from jimg.core.grid import Axis
from jimg.processing.statics.stations import Stations, station_interval

FASTEST = 8000.0
"""In m/s: no first arrival is faster."""
# The ground at the shot is at most this many times slower than the arrivals are on average.
_SLOWER = 12
# Amplitudes under this share of a trace's peak count as silence.
SILENCE = 1e-3
# What a path pays, in units of the score, for each period that it strays from the line's typical slope.
_STRAYING = 0.8


def onset_scores(traces: np.ndarray, period: int) -> np.ndarray:
    """High where the next period is much louder than those before, unless an earlier such rise exists."""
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


def traveltime_curve(distance: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Distances and times at the corners of the best curve that leaves the origin and only ever flattens.

    Flat layers that get faster with depth give such a curve.
    """
    groups = np.array_split(np.argsort(distance), min(len(distance), 200))
    x, t = (np.array([np.median(values[group]) for group in groups]) for values in (distance, times))
    corners = np.unique(np.quantile(x.clip(max(1e-4 * x.max(), 1e-9)), np.linspace(0, 1, 41) ** 1.5))
    ramps, weight = np.minimum(x[:, None], corners), np.ones(len(x))
    slopes = np.zeros(len(corners))
    for _ in range(8):
        slopes = nnls(ramps * weight[:, None], (t - x / FASTEST) * weight, maxiter=2000)[0]
        weight = (np.abs(t - x / FASTEST - ramps @ slopes) + 2e-3 * np.median(np.abs(t)) + 1e-12) ** -0.5
    corners = np.concatenate([[0], corners, [100 * corners[-1]]])
    at_corners = np.minimum(corners[:, None], corners[1:-1]) @ slopes + corners / FASTEST
    at_corners[-1] += slopes[-1] * (corners[-1] - corners[-2])
    return corners, at_corners


def greatest_slowness(distance: np.ndarray, times: np.ndarray) -> float:
    """A bound for the first arrivals, from rough times at some distances."""
    away = distance > 0
    return _SLOWER * max(float(np.median(times[away] / distance[away])) if away.any() else 0.0, 1 / FASTEST)


def typical_onsets(scores: np.ndarray, geometry: Geometry, period: int) -> tuple[np.ndarray, np.ndarray]:
    """Distances and times of the best path through the scores of the whole line, pooled by offset."""
    distance, time = np.abs(geometry.offset), geometry.time
    label = np.rint(distance / max(station_interval(geometry), distance.max() / 200))
    groups = [label == value for value in np.unique(label)]
    x = np.array([distance[group].mean() for group in groups])
    total = np.stack([scores[group].mean(axis=0) for group in groups])
    # What is the same at all offsets, such as the record's own start, is no arrival.
    total -= np.quantile(total, 0.2, axis=0)
    reach = np.ceil(np.diff(x) * greatest_slowness(x, time.values[total.argmax(axis=1)]) / time.step).astype(
        int
    )
    back = period // 4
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
    scores: np.ndarray,
    geometry: Geometry,
    sources: Stations,
    expected: np.ndarray,
    period: int,
    lateness: float = 1.0,
) -> np.ndarray:
    """The best path outward along each side of each shot, in seconds. `expected` gives only its slope.

    Falling behind that slope costs `lateness` times as much as gaining on it.
    """
    onsets = np.zeros(len(geometry))
    for shot in sources.members():
        for side in (shot[geometry.offset[shot] < 0], shot[geometry.offset[shot] >= 0]):
            if len(side):
                rows = side[np.argsort(np.abs(geometry.offset[side]), kind="stable")]
                onsets[rows] = _best_path(
                    scores[rows], geometry.time, expected[rows], _STRAYING / period, lateness
                )
    return onsets


def _best_path(
    scores: np.ndarray, time: Axis, expected: np.ndarray, cost: float, lateness: float
) -> np.ndarray:
    """Dynamic programming on the delay after `expected`, with a cost for each sample that it changes by."""
    delay = np.arange(-(time.size // 2), time.size // 2)
    index = np.rint((expected - time.start) / time.step).astype(int)[:, None] + delay
    inside = (index >= 0) & (index < time.size)
    total = np.where(inside, np.take_along_axis(scores, index.clip(0, time.size - 1), 1), 0.0)
    ramp = cost * delay
    total[0] -= np.abs(ramp)
    for k in range(1, len(total)):
        from_earlier = np.maximum.accumulate(total[k - 1] + lateness * ramp) - lateness * ramp
        from_later = np.maximum.accumulate((total[k - 1] - ramp)[::-1])[::-1] + ramp
        total[k] += np.maximum(from_earlier, from_later)
    path = [total[-1].argmax()]
    for row in total[-2::-1]:
        change = ramp[path[-1]] - ramp
        path.append((row - np.maximum(lateness * change, -change)).argmax())
    return expected + delay[path[::-1]] * time.step
