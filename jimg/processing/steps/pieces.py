"""Picking and solving for statics on pieces of a long line, so that memory does not grow with it."""

import math
from collections.abc import Callable

import numpy as np

from jimg.core.geometry import Geometry, Survey
from jimg.processing.arrivals.picking import ArrivalPicks, SourceKind, pick_first_arrivals
from jimg.processing.stacking import midpoint_bins
from jimg.processing.stations import Statics, StationIndex, stations_of
from jimg.signal.patches import overlapping

_MOST_SAMPLES = 2**23
# Shots beyond each end of a piece, since picks are checked against their neighbours.
_MARGIN = 2
# A piece for residual statics is this many far offsets long, and is never thinned below this fold.
_SPREADS, _AMPLE_FOLD = 3.0, 32


def picks_of(survey: Survey, source: SourceKind | None) -> ArrivalPicks:
    """Picks runs of neighbouring shots in turn. The first usable run settles the kind of source."""
    shots, count = StationIndex.at(survey.geometry.source), _piece_count(survey.geometry)
    piece = ((np.cumsum(shots.fold) - shots.fold) * count // len(shots.index))[shots.index]
    times, rejected, found = np.full(len(piece), np.nan), np.full(len(piece), np.nan), []
    for number in np.unique(piece):
        index = shots.index[piece == number]
        rows = np.flatnonzero((shots.index >= index.min() - _MARGIN) & (shots.index <= index.max() + _MARGIN))
        found.append(own := pick_first_arrivals(_part(survey, rows), source=source))
        if not own.doubt:
            source, inner = source or own.source, piece[rows] == number
            times[rows[inner]] = own.times[inner]
            rejected[rows[inner]] = np.nan if own.rejected is None else own.rejected[inner]
    periods = [own.period for own in found if not own.doubt]
    if 2 * len(periods) < len(found):
        return next(own for own in found if own.doubt)
    return ArrivalPicks(times, float(np.median(periods)), source, rejected)


def some_shots(geometry: Geometry) -> np.ndarray:
    """The rows of whole shots from all along the line: as many as a piece holds."""
    return np.flatnonzero(StationIndex.at(geometry.source).index % _piece_count(geometry) == 0)


def _piece_count(geometry: Geometry) -> int:
    return math.ceil(math.prod(geometry.shape) / _MOST_SAMPLES)


def blended_statics(survey: Survey, solve: Callable[[Survey, np.ndarray], Statics]) -> np.ndarray:
    """The (2, trace) statics of each trace's source and receiver, from `solve(stretch, its rows)`.

    They hold no wavelength longer than a few spreads, so the stretches are just blended where they overlap.
    """
    sides = stations_of(survey.geometry)
    totals, weights = ([np.zeros(len(side)) for side in sides] for _ in range(2))
    for rows in _stretches(survey.geometry):
        taper = np.sin(np.pi * (np.argsort(rows) + 0.5) / len(rows)) ** 2
        found = solve(_part(survey, rows := np.sort(rows)), rows)
        for side, total, weight, shifts in zip(sides, totals, weights, found.ends, strict=True):
            np.add.at(total, side.index[rows], taper * shifts)
            np.add.at(weight, side.index[rows], taper)
    means = [total / weight.clip(1e-300) for total, weight in zip(totals, weights, strict=True)]
    return np.array([mean[side.index] for mean, side in zip(means, sides, strict=True)])


def _stretches(geometry: Geometry) -> list[np.ndarray]:
    """The rows of overlapping stretches of the line, each in order of midpoint."""
    order, most = np.argsort(geometry.midpoint, kind="stable"), _MOST_SAMPLES // geometry.time.size
    if len(order) <= most:
        return [order]
    bins = midpoint_bins(geometry)[0]
    share = min(_SPREADS * np.quantile(np.abs(geometry.offset), 0.9) / (bins.size * bins.step), 1)
    kept = min(int(max(most / max(share, 1e-9), _AMPLE_FOLD * bins.size)), len(order))
    # At random, since every n-th trace could miss whole stations.
    order = order[np.sort(np.random.default_rng(0).choice(len(order), kept, replace=False))]
    return overlapping(order, max(most, int(share * kept)))


def _part(survey: Survey, rows: np.ndarray) -> Survey:
    return Survey(survey.traces[rows], survey.geometry[rows], origin=survey.origin)
