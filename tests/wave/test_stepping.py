import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jimg.wave.scheme import Scheme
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
