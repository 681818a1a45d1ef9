"""The distinct source and receiver stations of a line, and surface-consistent statics."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from jimg.core.arrays import distinct_rows
from jimg.core.geometry import Geometry

LEAST_FOLD = 4
"""The fewest traces from which a station's static, or a CMP stack, can be trusted."""
# Positions closer than this share of the usual gap along the line are one station.
_SAME_STATION = 0.01


@dataclass(frozen=True, eq=False)
class StationIndex:
    """The distinct sources, or receivers, in order along the line, and which traces belong to each."""

    position: np.ndarray
    """(stations, 3): local x, y and elevation."""
    index: np.ndarray
    """The station of each trace."""

    @classmethod
    def at(cls, positions: np.ndarray) -> "StationIndex":
        distinct, index = distinct_rows(np.asarray(positions, np.float64))
        gaps = np.diff(distinct[:, 0])
        usual = _usual(gaps) if gaps.any() else 0.0
        pairs = KDTree(distinct).query_pairs(_SAME_STATION * usual, output_type="ndarray")
        links = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(distinct),) * 2)
        label = connected_components(links, directed=False)[1]
        return cls(distinct[np.unique(label, return_index=True)[1]], label[index])

    def __len__(self) -> int:
        return len(self.position)

    @property
    def x(self) -> np.ndarray:
        return self.position[:, 0]

    @property
    def fold(self) -> np.ndarray:
        return np.bincount(self.index, minlength=len(self))

    def members(self, *keys: np.ndarray) -> list[np.ndarray]:
        """The rows of each station's traces: in the file's order, or sorted by a value for each trace."""
        return np.split(np.lexsort((*keys, self.index)), np.cumsum(self.fold)[:-1])

    def median(self, values: np.ndarray, least: int = 1) -> np.ndarray:
        """The median over each station's traces, ignoring NaN; zero with fewer than `least` values."""
        count = np.bincount(self.index[np.isfinite(values)], minlength=len(self))
        # Five times as fast as `lexsort`: floats with no NaN, and short integers, have quick sorts.
        order = np.argsort(np.fmin(values, np.inf))
        order = order[np.argsort(self.index[order].astype(np.min_scalar_type(len(self))), kind="stable")]
        ordered, first = values[order], np.cumsum(self.fold) - self.fold
        middle = ordered[first + np.maximum(count - 1, 0) // 2] + ordered[first + count // 2]
        return np.where(count >= least, middle / 2, 0.0)


def stations_of(geometry: Geometry) -> tuple[StationIndex, StationIndex]:
    return StationIndex.at(geometry.source), StationIndex.at(geometry.receiver)


def shot_sides(geometry: Geometry) -> list[np.ndarray]:
    """The rows of each side of each shot, in order of distance from the source."""
    shots = StationIndex.at(geometry.source).members(np.abs(geometry.offset))
    sides = [rows[(geometry.offset[rows] < 0) == left] for rows in shots for left in (True, False)]
    return [rows for rows in sides if len(rows)]


def _usual(gaps: np.ndarray) -> float:
    # Weighted by length, so that repeated surveys of one station do not count as an interval.
    return float(np.quantile(gaps, 0.3, weights=gaps, method="inverted_cdf"))


def station_interval(geometry: Geometry) -> float:
    """The finer of the source and the receiver interval, in metres."""
    steps = [np.diff(np.unique(np.asarray(side)[:, 0])) for side in (geometry.source, geometry.receiver)]
    steps = [step[step > 1e-6 * np.abs(geometry.offset).max()] for step in steps]
    typical = [_usual(step) for step in steps if len(step)]
    # A streamer's channels interleave from shot to shot, at steps that are no interval.
    return max(float(min(typical, default=1.0)), float(np.abs(geometry.offset).max()) / 5000)


@dataclass(frozen=True, eq=False)
class Statics:
    """Surface-consistent statics: a shift in seconds for each source and receiver. Positive is later."""

    sources: StationIndex
    receivers: StationIndex
    source: np.ndarray
    receiver: np.ndarray

    @classmethod
    def zero(cls, geometry: Geometry) -> "Statics":
        return cls.of(geometry, np.zeros((2, len(geometry))))

    @classmethod
    def of(cls, geometry: Geometry, ends: np.ndarray) -> "Statics":
        """Builds them from the (2, trace) shifts of each trace's source and receiver."""
        sources, receivers = stations_of(geometry)
        return cls(sources, receivers, sources.median(ends[0]), receivers.median(ends[1]))

    @property
    def ends(self) -> np.ndarray:
        """The (2, trace) shifts of each trace's source and receiver."""
        return np.stack([self.source[self.sources.index], self.receiver[self.receivers.index]])

    @property
    def shifts(self) -> np.ndarray:
        """The shift of each trace."""
        return self.ends.sum(axis=0)

    def plus(self, source: np.ndarray, receiver: np.ndarray) -> "Statics":
        return Statics(self.sources, self.receivers, self.source + source, self.receiver + receiver)


def station_terms(
    sources: StationIndex, receivers: StationIndex, delays: np.ndarray, least: int = 4
) -> Statics:
    """Fits each trace's delay by a source and a receiver term, by alternating medians. NaN is ignored."""
    source, receiver = np.zeros(len(sources)), np.zeros(len(receivers))
    for _ in range(4):
        source = sources.median(delays - receiver[receivers.index], least)
        receiver = receivers.median(delays - source[sources.index], least)
    return Statics(sources, receivers, source, receiver)
