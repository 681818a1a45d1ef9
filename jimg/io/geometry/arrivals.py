"""Rough first arrivals, as the witness between geometries: they come later the further a trace is."""

import numpy as np

from jimg.io.files import TraceFiles

_MOST = 600
# A rank correlation with distance that noise does not reach.
CLEAR = 0.5
# Of a trace's peak energy: fainter precursors are no arrival.
_FLOOR = 1e-4


def some_of(chosen: np.ndarray) -> np.ndarray:
    """The indices of enough of the traces that a mask selects."""
    rows = np.flatnonzero(chosen)
    return np.sort(np.random.default_rng(0).permutation(rows)[:_MOST])


def onsets(files: TraceFiles, rows: np.ndarray) -> np.ndarray:
    """In samples: where each trace, up to its peak, parts best into quiet and loud (Akaike's criterion)."""
    traces = np.nan_to_num(files.take(rows).astype(np.float64), posinf=0, neginf=0)
    traces -= np.median(traces, axis=1, keepdims=True)
    energy = (traces / (np.abs(traces).max(axis=1, keepdims=True) + 1e-300)) ** 2 + _FLOOR
    total, count, end = energy.cumsum(axis=1), np.arange(traces.shape[1]) + 1, energy.argmax(axis=1)[:, None]
    after = np.maximum(end + 1 - count, 0)
    later = np.maximum(np.take_along_axis(total, end, 1) - total, _FLOOR) / np.maximum(after, 1)
    return np.where(after > 0, count * np.log(total / count) + after * np.log(later), np.inf).argmin(axis=1)


def order(distance: np.ndarray, onset: np.ndarray) -> float:
    """Their rank correlation; zero if either is constant."""
    if not (np.ptp(distance) and np.ptp(onset)):
        return 0.0
    return float(np.corrcoef(_ranks(distance), _ranks(onset))[0, 1])


def _ranks(values: np.ndarray) -> np.ndarray:
    """Equal values share theirs. Importing scipy.stats for this would slow every command."""
    ordered = np.sort(values)
    return np.searchsorted(ordered, values) + np.searchsorted(ordered, values, "right")


def curve(distance: np.ndarray, onset: np.ndarray) -> np.ndarray:
    """(2, points): the median distance and onset in ranges of distance."""
    ranges = np.array_split(np.argsort(distance), max(round(len(distance) ** 0.5), 1))
    return np.array([[np.median(values[rows]) for rows in ranges] for values in (distance, onset)])
