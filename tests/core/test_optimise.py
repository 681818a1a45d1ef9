import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jimg.core.optimise import minimise


@pytest.mark.parametrize("optimiser", [optax.lbfgs(), optax.sgd(0.2)])
def test_a_bowl_is_descended_with_one_compilation(optimiser):
    traced = []

    def loss(x, target):
        traced.append(len(steps))
        return jnp.sum(jnp.array([1.0, 3.0]) * (x["point"] - target) ** 2)

    steps = []
    x, history = minimise(
        loss,
        {"point": jnp.zeros(2)},
        optimiser,
        20,
        jnp.array([1.0, -2.0]),
        callback=lambda n, _: steps.append(n),
    )
    np.testing.assert_allclose(x["point"], [1, -2], atol=1e-3)
    assert history[0] == 13 and len(history) == 21 and max(traced) == 0
