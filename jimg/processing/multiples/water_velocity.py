"""The water's velocity, from the floor's moveout, the onset of its reflection, and the direct wave."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jimg.processing.multiples.echoes import LEAST_TRACES, Gather

# From cold fresh water to warm brine, in m/s, and the error allowed in a first measurement.
_WATER, TOLERANCE = (1400.0, 1560.0), 0.03
# The relative error that no number of gathers averages out: of a steep reflection, and of a grazing one.
_BIAS, _GRAZING_BIAS = 0.005, 0.025
# What counts as a direct wave's semblance, and as a rise in the logarithm of the envelope.
_DIRECT_SEMBLANCE, _LEAST_RISE = 0.35, 0.5


class Estimate(NamedTuple):
    velocity: float
    error: float


SEA_WATER = Estimate(1495.0, 25.0)
"""What is known of the sea before any measurement."""


def is_water(velocity: float, tolerance: float = TOLERANCE) -> bool:
    return _WATER[0] * (1 - tolerance) <= velocity <= _WATER[1] * (1 + tolerance)


def from_reflections(gathers: Sequence[Gather], times: np.ndarray, moveouts: np.ndarray) -> Estimate:
    """Given each gather's floor time, and the velocity of its moveout less the effect of dip."""
    velocity = float(np.median(moveouts))
    scatter = 1.5 * float(np.median(np.abs(moveouts - velocity))) / math.sqrt(len(moveouts))
    if np.median([gather.distance[LEAST_TRACES - 1] for gather in gathers] / times) < 0.7 * velocity:
        moveout = Estimate(velocity, math.hypot(scatter, _BIAS * velocity))
        return _combined(moveout, from_direct_wave(gathers, velocity))
    # Past the critical angle a reflection's phase turns, which passes for moveout.
    moveout = Estimate(velocity, math.hypot(scatter, _GRAZING_BIAS * velocity))
    return with_prior(_combined(moveout, from_onsets(gathers, times, velocity)))


def from_direct_wave(gathers: Sequence[Gather], about: float) -> Estimate | None:
    """None unless a straight event leaves the source at nearly the velocity given."""
    velocities = about * np.exp(np.arange(-0.04, 0.04, 0.001))
    mean = np.mean([gather.straight(velocities) for gather in gathers], axis=0)
    best = int(mean.argmax())
    if mean[best] < _DIRECT_SEMBLANCE or best in (0, len(mean) - 1):
        return None
    width = float(np.ptp(velocities[mean > 0.9 * mean[best]]))
    return Estimate(float(velocities[best]), width / 2 + 0.002 * about)


def from_onsets(gathers: Sequence[Gather], times: np.ndarray, about: float) -> Estimate | None:
    """From where the envelope of the floor's reflection rises, at all offsets."""
    velocities = about * np.exp(np.arange(-0.12, 0.12, 0.002))
    rise = np.mean([one.onset(time, velocities) for one, time in zip(gathers, times, strict=True)], axis=0)
    best = int(rise.argmax())
    if rise[best] < _LEAST_RISE or best in (0, len(rise) - 1):
        return None
    return Estimate(float(velocities[best]), _GRAZING_BIAS * float(velocities[best]))


def with_prior(rough: Estimate) -> Estimate:
    """A rough measurement of what is plainly water, drawn towards the sea's usual velocity."""
    return _combined(rough, SEA_WATER) if is_water(rough.velocity) else rough


def _combined(first: Estimate, second: Estimate | None) -> Estimate:
    if second is None:
        return first
    share = first.error**2 / (first.error**2 + second.error**2)
    return Estimate(
        first.velocity + share * (second.velocity - first.velocity), first.error * math.sqrt(1 - share)
    )
