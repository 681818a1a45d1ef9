"""Evening out a shot's faults, which a prediction would otherwise copy to every trace near them."""

import numpy as np
from scipy.ndimage import median_filter

from jimg.core.grid import Axis
from jimg.processing.multiples.sampling import running_mean, values_at

# A trace's gain is believed if its floor reflection correlates this well with its neighbours'.
_LEAST_LIKENESS = 0.8
# Power this far above the neighbours' is noise.
_LOUD = 4.0


def channel_gains(traces: np.ndarray, time: Axis, floor: np.ndarray, period: float) -> np.ndarray:
    """Each trace's sensitivity against its neighbours', negative if reversed, from the floor's arrival."""
    times = floor[:, None] + period * np.arange(-2, 3, 0.2)
    windows = values_at(traces, time, np.arange(len(traces))[:, None], times)
    pilot = median_filter(windows, (5, 1), mode="mirror")
    match, own, usual = np.sum(windows * pilot, axis=1), np.sum(windows**2, axis=1), np.sum(pilot**2, axis=1)
    alike = match**2 > _LEAST_LIKENESS**2 * own * usual
    return np.where(alike, match / (usual + 1e-30), 1).astype(np.float32)


def without_bursts(traces: np.ndarray, period: int) -> np.ndarray:
    """A shot turned down wherever a trace is far louder than its neighbours. `period` is in samples."""
    power = running_mean(traces**2, (1, 3 * period))
    usual = median_filter(power[:, period // 2 :: period], (9, 1), mode="mirror")
    # Steep events reach a neighbour a little earlier or later.
    padded = np.pad(usual, ((0, 0), (1, 2)), "edge")
    usual = np.maximum(np.maximum(padded[:, :-2], padded[:, 1:-1]), padded[:, 2:])
    limit = _LOUD * np.repeat(usual, period, axis=1)[:, : traces.shape[1]]
    return traces * running_mean(np.minimum(limit / (power + 1e-30), 1), (1, period))
