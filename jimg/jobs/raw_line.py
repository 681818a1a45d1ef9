"""A line on its way through `jimg image`'s preparation, and the test that each step must pass."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from jimg.core.acquisition import floating_datum
from jimg.core.geometry import Geometry
from jimg.core.progress import Progress
from jimg.core.spool import Spool
from jimg.core.streaming import Traces
from jimg.core.survey import Survey
from jimg.jobs import land_pieces
from jimg.jobs.choices import Choices
from jimg.jobs.land_state import NotApplicableError
from jimg.jobs.measuring import Measurements
from jimg.processing.first_arrivals import FirstArrivals, earliest_arrivals, rough_picks
from jimg.processing.statics.picking import pick_first_arrivals
from jimg.processing.statics.stacking import Moveout, midpoint_bins
from jimg.processing.statics.stations import Statics
from jimg.velocity.reconnaissance import SIGNIFICANT, Look, Trend

CLEARLY = 1.03
"""The ratio by which a step must strengthen the reflections."""
# Significances: one that no lucky try of several reaches, and one that statics fitted to noise do not.
_SURE, _BEYOND_FITTING = 10.0, 30.0


@dataclass(eq=False)
class RawLine:
    traces: Any
    """An array, or for a large line a `Spool` on disk."""
    geometry: Geometry
    measured: Measurements
    choices: Choices
    forced: bool
    """Whether steps run that the data do not seem to need."""
    progress: Progress
    noisy_share: float = 0.0
    """Of the samples, those that were swamped by loud noise."""
    residual_statics: np.ndarray | float = 0.0
    """The seconds by which those have delayed each trace."""
    _unfitted: float = field(default=math.inf, repr=False)
    """The significance before any step was fitted to the reflections."""
    _seen: tuple[Traces, Trend] | None = field(default=None, repr=False)
    _look: Look | None = field(default=None, repr=False)

    @property
    def survey(self) -> Survey:
        return Survey(self.traces, self.geometry)

    def __post_init__(self) -> None:
        self.recorded = self.geometry
        self._bins = midpoint_bins(self.geometry)[0]
        self._datum = floating_datum(self.geometry, self._bins)

    def first_arrivals(self) -> FirstArrivals:
        survey = self.survey
        if isinstance(self.traces, Spool):
            picks, rows = land_pieces.picks_of(survey, None), land_pieces.some_shots(self.geometry)
        else:
            picks, rows = pick_first_arrivals(survey), np.arange(len(self.geometry))
        if (picks := rough_picks(survey, picks, rows)).doubt:
            raise NotApplicableError(f"there are no usable first arrivals: {picks.doubt}")
        return earliest_arrivals(survey, picks, rows)

    def shifts_by(self, solve: Callable[[Survey, np.ndarray], Statics]) -> np.ndarray:
        """Each trace's, from `solve(some traces, their rows)`. A line on disk is solved in stretches."""
        if isinstance(self.traces, Spool):
            return land_pieces.blended_statics(self.survey, solve).sum(axis=0)
        return solve(self.survey, np.arange(len(self.geometry))).shifts

    def datum_at(self, x: np.ndarray) -> np.ndarray:
        return np.interp(x, self._bins.values, self._datum)

    @property
    def levelling(self) -> np.ndarray:
        """The shifts that a midpoint stack needs to allow for the stations' heights, as migration does."""
        arrivals, geometry = self.measured.first_arrivals, self.geometry
        lift = (geometry.source + geometry.receiver)[:, 2] - 2 * self.datum_at(geometry.midpoint)
        return -lift / arrivals.velocities[2] if arrivals else 0 * lift

    @cached_property
    def wide_look(self) -> Look:
        """First asked for once the first arrivals have been measured, and the stations moved."""
        look = self.measured.look(self.geometry, self.choices)
        return replace(look, layout=look.layout.shifted(self.levelling))

    def trend_of(self, traces: Traces) -> Trend:
        """A wide search until reflections are found; from then on, the same narrow look at every version."""
        if self._look is None:
            trend = self.wide_look.search(traces)
            if trend.significance < (SIGNIFICANT if traces is self.traces else _SURE):
                return trend
            self._look, self._seen = self.wide_look.narrowed(trend), None
        return self._look.at(traces)

    @property
    def trend(self) -> Trend:
        if self._seen is None or self._seen[0] is not self.traces:
            self._seen = self.traces, self.trend_of(self.traces)
        return self._seen[1]

    def need_moveout(self, guess: bool = False) -> Moveout:
        """With `guess`, one from the other waves will do where there is no reflection to go by."""
        if not (self.trend.found or guess):
            raise NotApplicableError("no reflection can be seen, and the step would only shape the noise")
        self._unfitted = min(self._unfitted, self.trend.significance)
        trend = self.trend if self.trend.found else self.measured.guessed(self.trend)
        return Moveout.of(trend, self.geometry, float(np.median(np.abs(self.geometry.offset))))

    def keep_best(self, versions: Mapping[str, Traces], margin: float = CLEARLY) -> str:
        """Takes the version whose reflections stack best, if they gain by `margin`, and says which."""
        trends = {name: self.trend_of(traces) for name, traces in versions.items()}
        name = max(trends, key=lambda name: (trends[name].found, trends[name].strength))
        before, after = self.trend, trends[name]
        gain = after.strength / max(before.strength, 1e-9)
        if not (after.found or before.found):
            verdict, helps = "no reflection can be seen with or without it", margin < 1
        elif not before.found:
            helps = after.significance > _SURE
            verdict = "only then can reflections be seen" if helps else "what then lines up may be chance"
        else:
            verdict, helps = (
                f"the reflections' stack changes by {gain - 1:+.0%}",
                not margin or (after.found and gain > margin),
            )
        if not helps:
            raise NotApplicableError(f"tried and dropped: {verdict}")
        self.traces = versions[name]
        self._seen = self.traces, after
        return f"{name}; {verdict}"

    def last_look(self) -> Trend:
        """At the traces as they end, over all the velocities and with the band in which they stack."""
        if self._look is None:
            return self.trend
        wide = self.wide_look
        trend = replace(wide, band=self._look.band).at(self.traces)
        if trend.significance < _BEYOND_FITTING:
            trend = replace(trend, significance=min(trend.significance, self._unfitted))
        return wide.with_stacking_band(self.traces, trend) if trend.found else trend
