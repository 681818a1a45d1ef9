import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jimg import Axis
from jimg.synthetic.gradient_line import split_spread
from jimg.velocity.coarse_analysis import CoarseAnalysis
from jimg.velocity.supergathers import SupergatherLayout

GEOMETRY = split_spread(np.arange(0, 601, 50), np.arange(-800, 801, 50), Axis(250, 0.004))
DISTANCE = np.abs(GEOMETRY.offset)[:, None]
LOOK = CoarseAnalysis(SupergatherLayout.of(GEOMETRY, 25.0), (12, 48), 1.0, 1.5, 600, 6000)


def looked_at(arrivals, seed=0):
    phases = (np.pi * 25 * (GEOMETRY.time.values - np.array(arrivals))) ** 2
    noise = 0.3 * np.random.default_rng(seed).standard_normal(GEOMETRY.shape)
    return LOOK.at(np.float32(np.sum((1 - 2 * phases) * np.exp(-phases), axis=0) + noise))


def test_reflections_are_found_among_straight_events():
    events = [np.hypot(0.45, DISTANCE / 1800), np.hypot(0.75, DISTANCE / 2200), 0.05 + DISTANCE / 2500]
    trend = looked_at(events)
    assert trend.found
    found = np.interp([0.45, 0.75], trend.time, np.median(trend.velocity, axis=0))
    assert found == pytest.approx([1800, 2200], rel=0.015)
    assert 0.35 < trend.first_event < 0.46


@settings(max_examples=8)
@given(st.floats(400, 4000), st.floats(0, 0.3), st.integers(1, 8), st.integers(0, 99))
def test_straight_events_are_never_reflections(velocity, intercept, cycles, seed):
    ringing = [intercept + 0.05 * k + DISTANCE / velocity for k in range(cycles)]
    assert not looked_at([*ringing, DISTANCE / 350], seed).found
