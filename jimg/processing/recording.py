"""What a record holds above its ambient noise: which frequencies, and until when."""

import math
from typing import NamedTuple

import numpy as np
from scipy.fft import ifft, rfft, rfftfreq
from scipy.ndimage import gaussian_filter1d

from jimg.core.arrays import fast_length
from jimg.core.grid import Axis
from jimg.signal.filters import Band, end_taper

_GROUPS, _BANDS_AN_OCTAVE = 5, 3
# Power this many times the quietest of its offsets came from the shot.
_ABOVE_AMBIENT = 4.0
# The logarithm of that ratio on a single trace of noise.
_BY_CHANCE = 3.0
# Power under these shares of the strongest band's is too faint to image: below it, and above it.
_FAINT_LOW, _FAINT_HIGH = 1e-3, 1e-4
# A record holds at least this many periods of the lowest frequency.
_FEWEST_PERIODS = 4.0


class Recording(NamedTuple):
    band: Band
    end: float
    """After this time only ambient noise can be seen on single traces."""


def measure_recording(traces: np.ndarray, time: Axis, distance: np.ndarray) -> Recording:
    """From a sample of live traces and their absolute offsets.

    Ambient noise is as loud at one time as at another, and a shot's energy is not, whatever its spectrum.
    """
    traces = traces - traces.mean(axis=1, keepdims=True) * (traces != 0)
    traces = traces / np.abs(traces).max(axis=1, keepdims=True).clip(1e-30) * end_taper(time.size, 0.02)
    length = fast_length(time.size + time.size // 4)
    spectra, frequency = np.asarray(rfft(traces.astype(np.float32), length)), rfftfreq(length, time.step)
    lowest, highest = _FEWEST_PERIODS / (time.size * time.step), 0.45 / time.step
    centres = np.geomspace(lowest, highest, math.ceil(_BANDS_AN_OCTAVE * math.log2(highest / lowest)) + 1)
    groups = np.array_split(np.argsort(distance, kind="stable"), min(_GROUPS, len(traces)))
    contrast, level, ends = [], [], []
    for centre in centres:
        used = np.flatnonzero(np.abs(frequency / centre - 1) < 0.4)
        size = fast_length(max(2 * len(used), 16))
        window = np.cos(np.pi / 2 * (frequency[used] / centre - 1) / 0.4).astype(np.float32) ** 2
        power = (
            np.abs(np.asarray(ifft(spectra[:, used] * window, size)))[:, : size * time.size // length] ** 2
        )
        power *= size**2 / len(used) ** 2
        step = length * time.step / size
        # The mean of logarithms passes over bursts.
        logs = np.log(gaussian_filter1d(power, 1.5, axis=1) + 1e-6 * power.max(axis=1, keepdims=True) + 1e-30)
        pooled = np.stack([logs[group].mean(axis=0) for group in groups])
        above = pooled - np.quantile(pooled, 0.15, axis=1, keepdims=True)
        # Events that dip do not line up in the groups, but stand out on single traces if they are strong.
        alone = np.median(logs.max(axis=1) - np.quantile(logs, 0.15, axis=1)) - _BY_CHANCE
        contrast.append(max(np.quantile(above.max(axis=1), 0.7), alone))
        level.append(np.median(logs.max(axis=1)))
        ends.append(time.start + step * np.flatnonzero(above.max(axis=0) > math.log(2)).max(initial=0))
    # Where even the best band is weak, so are the others, and a stack will show more than these traces do.
    weak = max(contrast) < 3 * math.log(_ABOVE_AMBIENT)
    heard = np.array(contrast) > math.log(_ABOVE_AMBIENT) / (2.3 if weak else 1)
    power = np.exp(np.array(level) - max(level))
    # Gained data are as loud everywhere, and noise may be all there is.
    gained = heard.sum() < _BANDS_AN_OCTAVE
    heard |= gained
    power /= power[heard].max()
    low, high = centres[heard & (power > _FAINT_LOW)][0], centres[heard & (power > _FAINT_HIGH)][-1]
    if low < 2.2 * lowest:
        # So few periods fill the record that they are never quiet, and only their power can tell.
        low = centres[power > _FAINT_LOW][0]
    high = min(high * (1.4 if weak else 1), highest)
    end = time.end if gained else max(np.array(ends)[heard & (centres >= low) & (centres <= high)])
    return Recording((float(np.clip(low, high / 24, high / 4)), float(high)), float(end))
