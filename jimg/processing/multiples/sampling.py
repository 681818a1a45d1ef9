"""Small tools for traces on the host: their dominant period, and their values between samples."""

import numpy as np
from scipy.fft import rfft, rfftfreq
from scipy.ndimage import median_filter, uniform_filter1d

from jimg.core.grid import Axis
from jimg.signal.filters import end_taper


def finite(traces: np.ndarray) -> np.ndarray:
    """As float32, with zero for NaN and infinity."""
    return np.nan_to_num(np.asarray(traces, np.float32), nan=0.0, posinf=0.0, neginf=0.0)


def dominant_period(traces: np.ndarray, time: Axis) -> float:
    """In seconds; NaN for silence. Swell, hum, white noise and a few loud traces do not move it."""
    traces = traces[traces.any(axis=1)].astype(np.float64)
    if not len(traces):
        return np.nan
    traces -= traces.mean(axis=1, keepdims=True)
    power = np.abs(np.asarray(rfft(traces * end_taper(time.size, 0.05)))) ** 2
    power = np.median(power / power.sum(axis=1, keepdims=True).clip(1e-300), axis=0)
    power, frequency = median_filter(power, 7), rfftfreq(time.size, time.step)
    share = np.cumsum(frequency * (power - 2 * np.quantile(power, 0.3)).clip(0))
    return float(1 / frequency[np.searchsorted(share, share[-1] / 2)]) if share[-1] > 0 else np.nan


def values_at(traces: np.ndarray, time: Axis, rows: np.ndarray, times: np.ndarray) -> np.ndarray:
    """`traces[..., rows, :]` at `times`, linearly interpolated, and zero off the record."""
    position = ((times - time.start) / time.step).astype(np.float32)
    below = np.floor(position)
    inside = (below >= 0) & (below < time.size - 1)
    index = below.clip(0, time.size - 2).astype(np.intp) + rows * time.size
    flat, fraction = traces.reshape(*traces.shape[:-2], -1), (position - below) * inside
    return flat.take(index, axis=-1) * (inside - fraction) + flat.take(index + 1, axis=-1) * fraction


def running_mean(values: np.ndarray, sizes: tuple[int, ...]) -> np.ndarray:
    """Of values that are not negative, over this many samples along each axis."""
    for axis, size in enumerate(sizes):
        values = uniform_filter1d(values, size, axis) if size > 1 else values
    return values.clip(0)


def ramp(values: np.ndarray) -> np.ndarray:
    """A smooth step from 0 at 0 to 1 at 1."""
    clipped = np.clip(values, 0, 1).astype(np.float32)
    return clipped * clipped * (3 - 2 * clipped)
