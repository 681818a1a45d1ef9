import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jimg.wave.scheme import Scheme
from jimg.wave.stations import footprint, locate
from jimg.wave.stepping import at_rest, padded_medium, plain_step, step

pytestmark = pytest.mark.usefixtures("quick_compiling")


def test_derivative_rules_equal_autodiff(x64):
    """Variable density under a free surface; the solver's Taylor test covers constant density."""
    scheme, random = Scheme((6, 5), (12.5, 10.0), 1e-3, 2, 6, True, True), np.random.default_rng(0)
    model, change = random.uniform(1500, 2500, (2, 2, *scheme.shape))
    force, weights = random.standard_normal(scheme.padded_shape), random.standard_normal(scheme.active.shape)

    def loss(model, step):
        medium = padded_medium(scheme, *model, jnp.float64(3000), jnp.float64(20))

        def advance(state, _):
            return step(scheme, medium, state._replace(before=state.before - medium.stiffness * force)), None

        return jnp.sum(
            scheme.active.of(jax.lax.scan(advance, at_rest(scheme, medium), length=15)[0].now) * weights
        )

    gradient = jax.jit(jax.grad(lambda model: loss(model, step)))(model)
    slope = jax.jit(lambda change: jax.jvp(lambda model: loss(model, plain_step), (model,), (change,))[1])
    for part in np.eye(2)[..., None, None] * change:
        assert np.vdot(gradient, part) == pytest.approx(float(slope(part)), rel=1e-10)


def test_the_same_code_steps_three_axes():
    scheme, peak, speed = Scheme((9, 10, 26), (10.0,) * 3, 5e-4, 8, 8, False, False), 15.0, 2000.0
    places = np.array([[4.3, 4.5, 2.2], [6.0, 3.4, 22.7]])
    source, receiver = (
        footprint(locate(scheme, p[None], np.ones(1), np.float32), np.float32) for p in places
    )
    times, distance = scheme.time_step * np.arange(560) - 0.09, 10 * np.linalg.norm(np.diff(places, axis=0))

    def wavelet(times):
        return (1 - 2 * (np.pi * peak * times) ** 2) * np.exp(-((np.pi * peak * times) ** 2))

    @jax.jit
    def run(series):
        medium = padded_medium(
            scheme, jnp.full(scheme.shape, speed), None, jnp.float32(speed), jnp.float32(peak)
        )
        emitter = source.scaled(-medium.stiffness / 1000)

        def advance(state, amplitude):
            after = step(scheme, medium, state._replace(before=emitter.inject(state.before, amplitude)))
            return after, receiver.record(state.now)[0]

        return jax.lax.scan(advance, at_rest(scheme, medium), series)[1]

    expected = wavelet(times - distance / speed) / (4 * np.pi * distance)
    assert np.linalg.norm(run(wavelet(times)[:, None]) - expected) < 0.01 * np.linalg.norm(expected)
