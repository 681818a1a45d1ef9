"""Traveltime curves of first arrivals: fitting them, the flat layers that they imply, and outliers."""

import numpy as np
from scipy.optimize import nnls
from scipy.spatial import KDTree

from jimg.core.geometry import Geometry
from jimg.core.velocity import FASTEST_ROCK
from jimg.processing.stations import StationIndex, station_interval, station_terms, stations_of
from jimg.runtime.devices import usable_cores

# Picks that fall behind their curve by this share of their median time have jumped to a later wave.
_JUMP = 0.03
# A pick is compared with this many at similar midpoints and offsets.
_NEIGHBOURS = 14


def count_offsets(distance: np.ndarray) -> int:
    """The number of distinct offsets, to a thousandth of the longest."""
    return len(np.unique(np.rint(1000 * distance / (distance.max(initial=0) or 1))))


def offset_medians(distance: np.ndarray, times: np.ndarray, count: int) -> np.ndarray:
    """The median distances and times, (2, count), of equal groups of picks in order of offset."""
    groups = np.array_split(np.argsort(distance), count)
    return np.array([[np.median(values[group]) for group in groups] for values in (distance, times)])


def traveltime_curve(distance: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The corners, as distances and times, of the traveltime curve that fits the picks best.

    It starts at the origin and only ever flattens, as over flat layers that get faster with depth.
    """
    x, t = offset_medians(distance, times, min(len(distance), 200))
    corners = np.unique(np.quantile(x.clip(max(1e-4 * x.max(), 1e-9)), np.linspace(0, 1, 41) ** 1.5))
    ramps, weight = np.minimum(x[:, None], corners), np.ones(len(x))
    slopes = np.zeros(len(corners))
    for _ in range(8):
        slopes = nnls(ramps * weight[:, None], (t - x / FASTEST_ROCK) * weight, maxiter=2000)[0]
        weight = (np.abs(t - x / FASTEST_ROCK - ramps @ slopes) + 2e-3 * np.median(np.abs(t)) + 1e-12) ** -0.5
    corners = np.concatenate([[0], corners, [100 * corners[-1]]])
    at_corners = np.minimum(corners[:, None], corners[1:-1]) @ slopes + corners / FASTEST_ROCK
    at_corners[-1] += slopes[-1] * (corners[-1] - corners[-2])
    return corners, at_corners


def layered_profile(distance: np.ndarray, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The tops and slownesses of the layers whose head waves make up a traveltime curve."""
    slopes = np.diff(time) / np.diff(distance)
    intercepts = time[:-1] - slopes * distance[:-1]
    slowness, thickness = [slopes[0]], []
    for slope, intercept in zip(slopes[1:], intercepts[1:], strict=True):
        if slope < 0.98 * slowness[-1]:
            delay = 2 * np.sqrt(np.square(slowness) - slope**2)
            thickness.append(max(intercept - delay[:-1] @ thickness, 0) / delay[-1])
            slowness.append(slope)
    return np.concatenate([[0], np.cumsum(thickness)]), np.array(slowness)


def usable_offset(
    distance: np.ndarray, picks: np.ndarray, farthest: float = np.inf, scatter: float = 0.0
) -> float:
    """The offset, at most about `farthest`, up to which the picks follow one traveltime curve.

    A head wave along a thin fast layer dies out, and the picks then jump to a later wave, which tomography
    cannot fit. `scatter` is the picks' own error in seconds.
    """
    limit = min(max(farthest, float(np.quantile(distance, 0.25))), float(distance.max()))
    near = distance <= limit
    jump = max(_JUMP * float(np.median(picks[near])), 4 * scatter)
    groups = np.array_split(np.argsort(distance[near]), int(np.clip(near.sum() // 60, 1, 60)))
    x, t = (np.array([np.mean(values[near][group]) for group in groups]) for values in (distance, picks))
    for count in range(max(len(x) // 4, 6), len(x)):
        corners, times = traveltime_curve(x[:count], t[:count])
        ahead = slice(count, count + 3)
        if len(x[ahead]) == 3 and np.all(t[ahead] - np.interp(x[ahead], corners, times) > jump):
            return float(x[count - 2])
    return limit


def far_slowness(distance: np.ndarray, picks: np.ndarray) -> float:
    """The slope of the picks over the outer half of the offsets, between the medians of its two quarters."""
    (near, far), (early, late) = offset_medians(distance, picks, 4)[:, 2:]
    return float(np.clip((late - early) / max(far - near, 1e-9 * far), 0, late / far))


def pick_scatter(geometry: Geometry, picks: np.ndarray) -> float:
    """A robust standard deviation of each pick about the line through its two neighbours in the shot."""
    shot = StationIndex.at(geometry.source).index
    order = np.lexsort((geometry.offset, shot))
    x, t, shot = geometry.offset[order], picks[order], shot[order]
    inner = (shot[2:] == shot[:-2]) & (x[2:] * x[:-2] > 0) & (x[2:] > x[:-2])
    share = (x[1:-1] - x[:-2])[inner] / (x[2:] - x[:-2])[inner]
    miss = t[1:-1][inner] - (1 - share) * t[:-2][inner] - share * t[2:][inner]
    return 1.2 * float(np.median(np.abs(miss))) if inner.any() else 0.0


class Consensus:
    """Predicts each trace's first-arrival time from the other traces' picks, to find and replace outliers."""

    def __init__(self, geometry: Geometry) -> None:
        self.sources, self.receivers = stations_of(geometry)
        self.distance, self.interval = np.abs(geometry.offset), station_interval(geometry)
        self.places = np.column_stack([geometry.midpoint / 2, self.distance])
        self.ends = np.column_stack([geometry.source[:, :2], geometry.receiver[:, :2]])

    def predict(self, times: np.ndarray) -> np.ndarray:
        """Times from a traveltime curve, station delays, and the median residual of similar traces."""
        known = np.flatnonzero(np.isfinite(times))
        if len(known) < 3:
            return np.nan_to_num(times)
        count = min(_NEIGHBOURS + 1, len(known))
        nearest = KDTree(self.places[known]).query(self.places, count, workers=usable_cores())[1]
        near = known[np.asarray(nearest)[:, 1:]]
        curve = np.interp(self.distance, *traveltime_curve(self.distance[known], times[known]))
        delay, local, stations = times - curve, 0.0, 0.0
        for _ in range(3):
            stations = station_terms(self.sources, self.receivers, delay - local).shifts
            local = np.median((delay - stations)[near], axis=1)
        return curve + stations + local

    def typical(self, values: np.ndarray) -> np.ndarray:
        """The median of `values` over each trace and those at similar midpoints and offsets."""
        count = min(_NEIGHBOURS + 1, len(values))
        return np.median(values[KDTree(self.places).query(self.places, count)[1]], axis=1)

    def agreeing(self, times: np.ndarray, period: float) -> np.ndarray:
        """Which picks agree with their neighbours, and with the reciprocal trace."""
        miss = np.abs(times - self.predict(times))
        kept = miss < period / 3
        gap, partner = KDTree(self.ends).query(self.ends[:, [2, 3, 0, 1]])
        paired = kept & kept[partner] & (gap < self.interval / 4) & (self.distance > self.interval / 4)
        # A shot's depth or trigger delays all its traces alike, and is no fault of the picks.
        difference = np.where(paired, times - times[partner], np.nan)
        difference -= station_terms(self.sources, self.receivers, difference).shifts
        return kept & ~((np.abs(difference) > period / 4) & (miss >= miss[partner]))
