import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jimg
from jimg import Axis, Grid, IntervalVelocity, SplineVelocity

RANDOM = np.random.default_rng(0)
GATHERS, OTHER, STEP = RANDOM.standard_normal((3, 6, 9, 40))
LIVE = 1.0 * (np.arange(40) >= 3 * np.arange(9)[:, None])
OBJECTIVES = {
    "semblance": lambda g: jimg.gather_semblance(g, LIVE),
    "local semblance": lambda g: jimg.gather_semblance(g, LIVE, 1.5),
    "differential semblance": lambda g: jimg.differential_semblance(g, LIVE),
    "stack power": lambda g: jimg.stack_power(g.sum(axis=1), g),
    "focusing": lambda g: jimg.diffraction_focusing(g.sum(axis=1)),
    "misfit": lambda g: jimg.data_misfit(g, jnp.roll(g, 1), LIVE),
    "lag penalty": jimg.lag_penalty,
}
every_objective = pytest.mark.parametrize("name", OBJECTIVES)


@every_objective
def test_taylor(name, x64):
    both = jax.jit(jax.value_and_grad(OBJECTIVES[name]))
    value, gradient = both(GATHERS)
    sizes = np.array([1e-3, 1e-4, 1e-5])
    remainders = [abs(both(GATHERS + h * STEP)[0] - value - h * np.vdot(gradient, STEP)) for h in sizes]
    assert np.polyfit(np.log(sizes), np.log(remainders), 1)[0] == pytest.approx(2, abs=0.15)


@every_objective
def test_dead_muted_tiny_and_huge_data(name):
    both = jax.jit(jax.value_and_grad(OBJECTIVES[name]))
    for gathers in (0 * GATHERS, LIVE * GATHERS, GATHERS * (np.arange(6) > 3)[:, None, None]):
        assert all(np.isfinite(part).all() for part in both(gathers))
    for scale in (1e-20, 1e20):
        np.testing.assert_allclose(both(scale * GATHERS)[0], both(GATHERS)[0], rtol=1e-4)


def test_known_values():
    flat, noise = np.repeat(GATHERS[:, :1], 9, axis=1), RANDOM.standard_normal((60, 9, 40))
    for objective in (jimg.gather_semblance, jimg.differential_semblance):
        assert float(objective(flat * LIVE, LIVE)) == pytest.approx(0, abs=1e-6)
        assert float(objective(noise, LIVE)) == pytest.approx(1, abs=0.03)
    assert float(jimg.lag_penalty(GATHERS * (np.arange(9) == 6)[:, None])) == pytest.approx(0.25)
    assert float(jimg.data_misfit(0.5 * GATHERS, GATHERS)) == pytest.approx(0.25)
    assert float(jimg.stack_power(flat.sum(axis=1), flat)) == pytest.approx(-81)
    assert jimg.diffraction_focusing(np.eye(40)[:1]) < jimg.diffraction_focusing(OTHER[0, :1])


GRID = Grid(Axis(20, 50.0), Axis(100, 0.02))
RMS = 1600 * np.sqrt(np.expm1(0.6 * GRID.z.values + 1e-9) / (0.6 * GRID.z.values + 1e-9))


def test_models_fit_a_linear_gradient():
    for kind in (SplineVelocity, IntervalVelocity):
        model = kind.fit(RMS, GRID, (500, 0.3), (1000, 5000))
        np.testing.assert_allclose(model()[7], RMS, rtol=2e-3)
    np.testing.assert_allclose(model.interval()[7], 1600 * np.exp(0.3 * GRID.z.values), rtol=5e-3)


@given(st.integers(0, 1000))
def test_any_coefficients_give_a_bounded_velocity_that_dix_converts(seed):
    coefficients = 10 * np.random.default_rng(seed).standard_normal((5, 10), np.float32)
    rms = np.asarray(IntervalVelocity(coefficients, GRID, (500, 0.3), (1000, 5000))(), np.float64)
    interval = np.sqrt(np.diff(rms**2 * GRID.z.values) / GRID.z.step)
    assert 999 < interval.min() <= interval.max() < 5005
