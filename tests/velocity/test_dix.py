import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jimg import Axis, InputError
from jimg.velocity.dix import dix
from jimg.velocity.time_to_depth import time_to_depth

TIME = Axis(250, 0.008)
GROWTH = np.maximum(0.6 * TIME.values, 1e-9)
RMS, INTERVAL = 1600 * np.sqrt(np.expm1(GROWTH) / GROWTH), 1600 * np.exp(GROWTH / 2)


def test_a_linear_gradient_comes_back_in_time_and_in_depth():
    interval = dix(RMS, TIME)
    assert not interval.imaginary.any()
    np.testing.assert_allclose(interval.velocity, INTERVAL, rtol=0.01)
    depth = Axis(100, 20.0)
    in_depth = time_to_depth(INTERVAL, INTERVAL, TIME, depth, hold=True)
    np.testing.assert_allclose(in_depth, 1600 + 0.6 * depth.values, rtol=1e-4)


def test_noisy_picks_are_reported_and_still_give_the_interval_velocity():
    interval = dix(
        RMS * (1 + 0.02 * np.random.default_rng(0).standard_normal(TIME.size)), TIME, smoothing=4.0
    )
    assert interval.imaginary.mean() > 0.2
    np.testing.assert_allclose(interval.velocity[:225], INTERVAL[:225], rtol=0.06)


@given(st.lists(st.floats(300, 7000), min_size=2, max_size=8))
def test_any_picks_give_a_bounded_velocity(picks):
    rms = np.interp(TIME.values, np.linspace(0, TIME.end, len(picks)), picks)
    velocity = np.asarray(dix(rms, TIME).velocity)
    assert (velocity > 0.59 * rms.min()).all() and (velocity < 2.01 * rms.max()).all()


def test_a_wrong_shape_is_refused():
    with pytest.raises(InputError, match="along the last axis"):
        dix(np.tile(RMS[:, None], 3), TIME)
