"""Checking each pick against the others."""

import numpy as np
from scipy.spatial import KDTree

from jimg.core.geometry import Geometry
from jimg.processing.statics.onsets import traveltime_curve
from jimg.processing.statics.stations import station_interval, station_terms, stations_of

_NEIGHBOURS = 14


class Consensus:
    """What the other traces say that a trace's time should be."""

    def __init__(self, geometry: Geometry) -> None:
        self.sources, self.receivers = stations_of(geometry)
        self.distance, self.interval = np.abs(geometry.offset), station_interval(geometry)
        self.places = np.column_stack([geometry.midpoint / 2, self.distance])
        self.ends = np.column_stack([geometry.source[:, :2], geometry.receiver[:, :2]])

    def predict(self, times: np.ndarray) -> np.ndarray:
        """A curve in offset, plus station delays, plus the median of what is left at similar traces."""
        known = np.flatnonzero(np.isfinite(times))
        if len(known) < 3:
            return np.nan_to_num(times)
        count = min(_NEIGHBOURS + 1, len(known))
        near = known[np.asarray(KDTree(self.places[known]).query(self.places, count)[1])[:, 1:]]
        curve = np.interp(self.distance, *traveltime_curve(self.distance[known], times[known]))
        delay, local, stations = times - curve, 0.0, 0.0
        for _ in range(3):
            stations = station_terms(self.sources, self.receivers, delay - local).shifts
            local = np.median((delay - stations)[near], axis=1)
        return curve + stations + local

    def typical(self, values: np.ndarray) -> np.ndarray:
        """The median over each trace and those most like it."""
        count = min(_NEIGHBOURS + 1, len(values))
        return np.median(values[KDTree(self.places).query(self.places, count)[1]], axis=1)

    def agreeing(self, times: np.ndarray, period: float) -> np.ndarray:
        """Which picks agree with their neighbours, and with the trace that has their ends swapped."""
        miss = np.abs(times - self.predict(times))
        kept = miss < period / 3
        gap, partner = KDTree(self.ends).query(self.ends[:, [2, 3, 0, 1]])
        paired = kept & kept[partner] & (gap < self.interval / 4) & (self.distance > self.interval / 4)
        # A shot's depth or trigger delays all its traces alike, and is no fault of the picks.
        difference = np.where(paired, times - times[partner], np.nan)
        difference -= station_terms(self.sources, self.receivers, difference).shifts
        return kept & ~((np.abs(difference) > period / 4) & (miss >= miss[partner]))
