import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jimg.runtime.in_turn import in_turn


def plain(x, rows):
    def step(state, row):
        return jnp.sin(state * x[row]), state

    last, states = jax.lax.scan(step, x, rows)
    return {"sum": jnp.sum(last**2) + states.max(), "unmoved": jnp.ones(2)}


def looped(x, rows):
    return in_turn(lambda: plain(x, rows))


TRANSFORMS = {
    "value": lambda f: f,
    "gradient": jax.grad,
    "recomputed gradient": lambda f: jax.grad(jax.checkpoint(f)),
    "forward mode": jax.jacfwd,
    "linearised": lambda f: lambda x: jax.linearize(f, x)[1](x),
    "forward over reverse": jax.hessian,
    "reverse over reverse": lambda f: jax.jacrev(jax.grad(f)),
    "gradient of vmap": lambda f: jax.grad(lambda x: jax.vmap(f)(jnp.stack([x, 2 * x])).sum()),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_a_vmap_in_turn_gives_what_a_plain_one_gives(name):
    members, rows = np.random.default_rng(0).uniform(1, 2, (3, 4)).astype(np.float32), jnp.array([2, 0, 3])
    ours, exact = (
        jax.jit(jax.vmap(TRANSFORMS[name](lambda x, work=work: work(x, rows)["sum"])))(members)
        for work in (looped, plain)
    )
    np.testing.assert_allclose(ours, exact, rtol=1e-4, atol=1e-5)


def test_both_passes_of_a_gradient_take_one_member_at_a_time():
    gradients = jax.vmap(jax.grad(lambda x: looped(x, jnp.arange(3))["sum"]))
    text = jax.jit(gradients).lower(jnp.ones((7, 4))).as_text()
    products = [line for line in text.splitlines() if "stablehlo.multiply" in line]
    assert products and not any("7x" in line for line in products)
