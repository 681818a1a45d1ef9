import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jimg import JimgWarning, Stage, descend
from jimg.core.devices import map_devices

START = {"a": np.zeros(2, np.float32), "b": 0.0}


def distance(model, target):
    return jnp.sum((model["a"] - target) ** 2 * jnp.array([1, 9])) + (model["b"] - 1) ** 2


@pytest.mark.parametrize(("optimiser", "iterations"), [(optax.lbfgs(), 8), (optax.sgd(0.08), 60)])
def test_stages_follow_each_other_and_no_step_compiles_again(optimiser, iterations):
    traced = []

    def loss(model, target):
        traced.append(1)
        return map_devices(lambda _, model: distance(model, target), jnp.zeros(2), model).mean()

    counts, stages = [], [Stage(iterations, [jnp.full(2, target, jnp.float32)]) for target in (3, 5)]
    found = descend(loss, START, optimiser, stages, callback=lambda *_: counts.append(len(traced)))
    np.testing.assert_allclose(jnp.hstack(jax.tree.leaves(found.model)), [5, 5, 1], atol=1e-3)
    assert [losses[0] for losses in found.history] == pytest.approx([91, 40], rel=1e-3)
    assert len(counts) == 2 * iterations
    assert len(set(counts)) == 1
    assert not found.diverged


def test_mini_batches_find_their_common_minimum():
    batches = [jnp.full(2, target) for target in (1.0, 2.0, 6.0)]
    found = descend(distance, START, optax.sgd(optax.linear_schedule(0.03, 0, 300)), Stage(300, batches))
    np.testing.assert_allclose(found.model["a"], 3, atol=0.25)


def test_a_tolerance_ends_a_stage_early():
    found = descend(lambda x, _: 1 + x**2, 1.0, optax.sgd(0.4), Stage(100), tolerance=1e-3)
    assert len(found.history[0]) < 10


@pytest.mark.parametrize(("rate", "words"), [(0.15, "keeps above"), (1e25, "not finite")])
def test_a_diverging_descent_stops_keeps_its_best_and_says_so(rate, words):
    target = jnp.array([3.0, 0.1])
    with pytest.warns(JimgWarning, match=words):
        found = descend(distance, START, optax.sgd(rate), [Stage(100, [target]), Stage(5, [target])])
    (losses,) = found.history
    assert found.diverged
    assert len(losses) < 15
    assert float(distance(found.model, target)) == pytest.approx(np.nanmin(losses))
