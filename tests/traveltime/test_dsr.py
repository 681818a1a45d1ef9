import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jimg import dsr_apex_time, dsr_time


def test_the_time_is_that_of_two_straight_rays():
    # 3-4-5 and 5-12-13 triangles over a scatterer 1200 m down.
    assert dsr_time(1.2, 200, 700, 2000) == pytest.approx((1500 + 1300) / 2000)


@given(st.floats(0.3, 5), st.floats(-2000, 2000), st.floats(0, 2000), st.floats(1400, 6000))
def test_the_apex_time_inverts_it(apex, distance, half_offset, velocity):
    time = dsr_time(apex, distance, half_offset, velocity)
    assert dsr_apex_time(time, distance, half_offset, velocity) == pytest.approx(apex, rel=1e-3)


def test_two_negative_factors_are_no_solution_and_have_a_finite_gradient():
    value, gradient = jax.value_and_grad(dsr_apex_time, argnums=(0, 3))(0.1, 1000.0, 1000.0, 2000.0)
    assert value == 0
    assert np.isfinite(gradient).all()
    assert np.isfinite(jax.grad(dsr_time, argnums=(0, 3))(0.0, 0.0, 0.0, 2000.0)).all()
