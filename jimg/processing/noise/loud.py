"""Ground roll, air waves, swell and bursts: whatever is far louder than a shot's reflections."""

import math

import numpy as np
from scipy.fft import irfft, rfft, rfftfreq
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from jimg.core.arrays import fast_length
from jimg.core.grid import Axis
from jimg.signal.filters import Band

_BANDS_AN_OCTAVE = 1.5
# The reflections' level is this quantile over a shot's traces.
_QUIET = 0.3
# How far in time, as a share of the record, one trace may show a reflection from where others do.
_MOVEOUT = 0.1
LEAST_TRACES = 6


def quietened(shot: np.ndarray, time: Axis, band: Band, duration: float, loud: float) -> np.ndarray:
    """One shot, with each time and band turned down by as much as it is louder than the reflections.

    A weight of one over the noise's power is the best for a stack. The reflections' level is that of the
    strongest event nearby in time on the quieter traces, so no reflection is taken for noise.
    `duration` is how long the shot's signal lasts, and noise has `loud` times the reflections' power.
    """
    live, peak = shot != 0, np.abs(shot).max()
    if live.any(axis=1).sum() < LEAST_TRACES:
        return shot
    length = fast_length(time.size + time.size // 4)
    spectra, frequency = np.asarray(rfft(shot / peak, length)), rfftfreq(length, time.step)
    centres = np.geomspace(*band, math.ceil(_BANDS_AN_OCTAVE * math.log2(band[1] / band[0])) + 1)
    result = np.zeros_like(shot)
    for centre, row in zip(centres, np.eye(len(centres)), strict=True):
        share = np.sin(np.pi / 2 * np.interp(np.log(frequency + 1e-9), np.log(centres), row)) ** 2
        part = np.asarray(irfft(spectra * share.astype(np.float32), length))[:, : time.size]
        period = max(round(1 / centre / time.step), 2)
        power = uniform_filter1d(uniform_filter1d(part**2, 2 * period, axis=1), period, axis=1).clip(1e-20)
        reach = max(round(2 * _MOVEOUT * duration / time.step), 6 * period)
        level = _quantile(maximum_filter1d(power, reach, axis=1), live)
        result += part * np.minimum(loud * level / power, 1)
    return np.where(live, result * peak, 0)


def _quantile(power: np.ndarray, live: np.ndarray) -> np.ndarray:
    """Over the live traces at each time. Where few are live, they may all be noise: later times speak."""
    count = live.sum(axis=0)
    level = np.sort(np.where(live, power, np.inf), axis=0)[
        (_QUIET * count).astype(int), np.arange(len(count))
    ]
    enough = np.flatnonzero(count >= max(0.3 * count.max(), min(LEAST_TRACES, count.max())))
    # Reflections fade with time, so quiet early times are only those that none has reached.
    level = np.maximum.accumulate(level[enough][::-1])[::-1]
    return np.interp(np.arange(len(count)), enough, level).astype(np.float32)
