"""What first arrivals say of a flat-layered earth."""

import numpy as np

from jimg.processing.statics.onsets import traveltime_curve

# Longer offsets, in metres, sample rock too deep to matter for statics.
_FARTHEST = 2500.0
# How far, in seconds, the picks may jump after a flat-layered earth's before they count as a later wave.
_JUMP = 0.015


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


def usable_offset(distance: np.ndarray, picks: np.ndarray) -> float:
    """The offset up to which the picks follow one traveltime curve.

    A head wave along a thin fast layer dies out, and the picks then jump to a later wave. No eikonal
    time does that.
    """
    limit = max(_FARTHEST, float(np.quantile(distance, 0.25)))
    near = distance <= limit
    groups = np.array_split(np.argsort(distance[near]), int(np.clip(near.sum() // 60, 1, 60)))
    x, t = (np.array([np.mean(values[near][group]) for group in groups]) for values in (distance, picks))
    for count in range(max(len(x) // 4, 6), len(x)):
        corners, times = traveltime_curve(x[:count], t[:count])
        ahead = slice(count, count + 3)
        if len(x[ahead]) == 3 and np.all(t[ahead] - np.interp(x[ahead], corners, times) > _JUMP):
            return float(x[count - 2])
    return limit
