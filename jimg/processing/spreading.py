"""Geometric spreading."""

import numpy as np


def spreading_gain(times: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    """The gain t v(t)² that undoes a point source's spreading in flat layers; one at mid-record.

    `velocity` is the rms velocity at each of `times`.
    """
    gain = np.maximum(times, times[1] - times[0]) * np.square(velocity)
    return gain / gain[len(gain) // 2]
