"""What a step has taken from the reflections."""

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from jimg.velocity.reconnaissance import Trend

# A reflection is beyond doubt from this support, and this power over that of noise.
_SUPPORT, _POWER = 0.6, 4.0
# As shares of the primaries' velocity, and of the strongest event's power.
_SLOWER, _MINOR = 0.95, 0.15


def lost_reflection(before: Trend, after: Trend, any_event: bool = True) -> tuple[float, float] | None:
    """The time and velocity of the shallowest clear reflection that has lost 3 dB, through one `Look`.

    Unless `any_event` counts, a minor one is no loss, nor one slower than those left around it: a multiple.
    """
    # A single supergather is too noisy to go by, and a static may move an event by part of a period.
    support, had, left = (
        gaussian_filter1d(values, 2, axis=0) for values in (before.support, before.power, after.power)
    )
    period = 2 * round(0.5 / before.frequency / np.mean(np.diff(before.time))) + 1
    peaks = (had == maximum_filter1d(had, period)) & (support > _SUPPORT) & (had > _POWER)
    below = np.maximum.accumulate(after.support, axis=1) > _SUPPORT
    primary = ~below | (before.velocity > _SLOWER * after.velocity)
    peaks &= any_event | (primary & (had > _MINOR * had.max()))
    samples, places = np.nonzero((peaks & (maximum_filter1d(left, period) < had / 2)).T)
    if not len(samples):
        return None
    return float(before.time[samples[0]]), float(before.velocity[places[0], samples[0]])
