import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import distance_transform_edt

import jimg
from jimg import Axis, Grid, InputError, VelocityCube, path_integral_velocity
from jimg.methods.path_integral.published import (
    PathSums,
    fill_nearest,
    masked_division,
    moving_average,
    path_sums,
    stabilised_division,
)
from jimg.signal.semblance import mean_slope, semblance_parts
from jimg.signal.wavelets import ricker
from jimg.synthetic.gradient_line import GradientModel, split_spread
from jimg.velocity.guide import Guide
from jimg.velocity.path_weight import Transitions, path_weights, transitions
from jimg.velocity.splines import spline_smooth

TIME = Axis(100, 0.008)


@pytest.mark.parametrize("xp", [np, jnp])
def test_path_weights_equal_the_sum_over_every_path(xp):
    random = np.random.default_rng(0)
    evidence, steps = random.uniform(0, 3, (4, 3)), random.uniform(0.1, 1, (3, 3))
    expected = np.zeros((4, 3))
    for path in itertools.product(range(3), repeat=4):
        expected[range(4), path] += np.exp(evidence[range(4), path].sum()) * steps[path[:-1], path[1:]].prod()
    np.testing.assert_allclose(
        path_weights(xp.asarray(evidence), Transitions(steps[None], np.zeros(4, int))),
        expected / expected.sum(axis=1)[:, None],
        rtol=1e-4,
    )


def test_a_lone_bright_spot_does_not_pull_the_path():
    velocities, evidence = np.geomspace(1000, 5000, 80), np.zeros((100, 80))
    evidence[10:14, 28], evidence[30:34, 30], evidence[60:64, 38], evidence[80:84, 40] = 3, 3, 3, 3
    evidence[45:49, 75] = 4
    mean = path_weights(evidence, transitions(velocities, 0.02 * np.arange(100), 0.06)) @ velocities
    assert velocities[30] < mean[47] < velocities[38]


@pytest.mark.parametrize("slope", [0.0, 0.3, -1.0])
def test_the_slope_of_a_plane_wave_ignores_muted_traces(slope):
    gather = ricker(0.004 * (np.arange(80) - 40 - slope * np.arange(8)[:, None]), 15.0)[None]
    live = np.ones(gather.shape, np.float32) * (np.arange(8) < 5)[:, None]
    found, pairs = mean_slope(gather * live, live, 21)
    assert found[0, 40] == pytest.approx(abs(slope), abs=0.05)
    assert pairs[0, 40] == pytest.approx(4, abs=0.01)
    assert not mean_slope(0 * gather, live, 21)[1].any()


def test_noise_has_no_semblance_at_any_fold():
    noise = np.random.default_rng(0).standard_normal((50, 20, 200))
    for fold in (3, 20):
        coherent, total = semblance_parts(noise, np.ones_like(noise) * (np.arange(20) < fold)[:, None])
        assert abs(coherent.sum() / total.sum()) < 0.02


def test_divisions():
    image = np.tile([1.0, -0.5, 1e-4, 0.2, 0.0], (2, 1))
    sums = PathSums(jnp.asarray(image), jnp.asarray(image * [2000, 2100, 2200, 9000, 2000]))
    np.testing.assert_allclose(masked_division(sums, Axis(5, 0.004), (1400, 4200))[0], [2000, 2100, 0, 0, 0])
    np.testing.assert_allclose(
        stabilised_division(sums, 0.01)[0, :2], [2000 / 1.01, 2100 * 0.5 / 0.51], rtol=1e-6
    )


@given(st.integers(0, 1000))
def test_the_fill_comes_from_a_nearest_point(seed):
    known = np.random.default_rng(seed).random((12, 17)) < 0.05
    known[seed % 12, seed % 17] = True
    filled = np.asarray(fill_nearest(known * (1.0 + np.arange(known.size).reshape(known.shape))))
    origin = np.array(np.unravel_index(filled.astype(int) - 1, known.shape))
    np.testing.assert_allclose(np.hypot(*(origin - np.indices(known.shape))), distance_transform_edt(~known))


def test_smoothing_ignores_gaps():
    grid = Grid(Axis(60, 25.0), TIME)
    known = np.random.default_rng(0).random(grid.shape) < 0.1
    np.testing.assert_allclose(moving_average(jnp.where(known, 2000.0, 0)), 2000, rtol=1e-5)
    plane = jnp.asarray(1500 + 0.2 * grid.x.values[:, None] + 600 * TIME.values)
    np.testing.assert_allclose(spline_smooth(plane * known, 1.0 * known, grid, (300, 0.2)), plane, rtol=0.01)


@pytest.fixture(scope="module")
def small_line():
    model = GradientModel(2000.0, 0.0, ((1, ((-500, 500), (1300, 500))),))
    survey = model.record(split_spread(np.arange(-300, 801, 25), np.arange(0, 801, 50), TIME), 12.0)
    grid = Grid(Axis(24, 25.0, 100.0), TIME)
    return survey.traces.astype(float), lambda: VelocityCube(
        survey.geometry, grid, np.linspace(1700, 2400, 15), offsets=Axis(16, 50.0, 10.0), datum=0.0
    )


def published(cube, traces, scale):
    sums = path_sums(cube, traces, 0.1 * scale)
    return stabilised_division(sums, 1e-6)[8:16, 62].mean()


@pytest.mark.usefixtures("full_speed")
@pytest.mark.slow
def test_the_published_extraction_is_right_and_differentiable_in_data_and_weight(small_line, x64):
    """The default one's derivatives are in tests/operators and test_tracing.py."""
    traces, cube = small_line[0], small_line[1]()
    change = np.roll(traces, 1, axis=1) * np.random.default_rng(0).random((len(traces), 1))
    both = jax.jit(jax.value_and_grad(lambda traces, scale: published(cube, traces, scale), argnums=(0, 1)))
    velocity, (in_data, in_weight) = both(traces, 1.0)
    assert float(velocity) == pytest.approx(2000, rel=0.005)
    h = 1e-5
    for step, slope in (((h * change, 0.0), np.vdot(in_data, change)), ((0.0, h), in_weight)):
        above, below = (both(traces + sign * step[0], 1.0 + sign * step[1])[0] for sign in (1, -1))
        np.testing.assert_allclose((above - below) / (2 * h), slope, rtol=2e-3)


@pytest.mark.slow
def test_any_callable_pytree_is_a_weight_and_the_method_maps_over_traces(small_line, quick_compiling):
    traces, cube = small_line[0].astype(np.float32), small_line[1]()

    class Network(eqx.Module):
        layers: eqx.nn.MLP

        def __call__(self, evidence):
            return 8 * evidence + jnp.vectorize(self.layers)(evidence)

    def velocity(traces, weight):
        found = path_integral_velocity(traces, cube.geometry, cube.grid, cube.velocities, weight=weight)
        return found.velocity[8:16, 62].mean()

    network = Network(eqx.nn.MLP("scalar", "scalar", 4, 1, jnp.tanh, key=jax.random.key(0)))
    both = eqx.filter_jit(jax.vmap(velocity, (0, None)))(jnp.stack([traces, -1e6 * traces]), network)
    np.testing.assert_allclose(both, 2000, rtol=0.005)
    with pytest.raises(InputError, match="one value for each point"):
        jax.eval_shape(lambda traces: velocity(traces, jnp.sum), traces)


def test_a_guide_allows_its_own_velocities_and_no_multiple_below_them():
    coarse, velocities = Grid(Axis(40, 50.0), Axis(150, 0.02)), np.geomspace(1400, 4000, 106)
    picks = np.array([[1000, 0.6, 1800], [1000, 1.2, 2200], [1000, 1.8, 2600.0]])
    guide = Guide.of(picks, coarse, velocities, 0.05, 600.0)
    np.testing.assert_allclose(np.exp(guide.level[20, [30, 60, 90]]), picks[:, 2], rtol=0.005)
    assert guide.weight.sum() == pytest.approx(3)

    def allowed(column, time, velocity):
        return guide.corridor[column, round(time / 0.02), np.abs(velocities - velocity).argmin()]

    assert min(allowed(20, 0.9, 2000), allowed(0, 1.2, 2250), allowed(20, 2.8, 3300)) > 0.8
    assert max(allowed(20, 0.9, 1750), allowed(0, 1.2, 1900), allowed(20, 2.8, 2300)) < 0.05


def test_a_guide_heeds_a_peak_in_its_corridor_but_not_the_flank_of_one_beside_it():
    coarse, velocities = Grid(Axis(1, 50.0), Axis(3, 0.02, 1.0)), np.geomspace(1400, 4000, 106)
    guide = Guide.of(np.array([[0, 1.02, 2200.0]]), coarse, velocities, 0.05, 600.0)
    for peak, heeded in ((2220, 1), (2000, 0)):
        semblance = jnp.broadcast_to(jnp.exp(-(((velocities - peak) / 200) ** 2)), (1, 3, 106))
        assert guide.allowed(semblance)[0, 1].max() == pytest.approx(heeded, abs=0.02)


@pytest.mark.slow
def test_the_base_of_a_slow_formation_at_sea_is_not_passed_over_as_a_multiple():
    times, layers = np.array([0.6, 0.13, 0.26, 0.14, 0.08]), np.array([1490.0, 1900, 1560, 2150, 3000, 4200])
    time, offsets = jimg.Axis(450, 0.004), np.arange(96, 1993, 48.0)
    density = np.append(1020, 310 * layers[1:] ** 0.25)
    shot = jimg.layered_shot(
        times * layers[:-1] / 2, layers, offsets, time, 22.0, density=density, depths=(6, 6)
    )
    traces, source = np.tile(shot, (51, 1)), np.arange(0, 2401, 48.0)[:, None]
    traces += 0.02 * traces.std() * np.random.default_rng(0).standard_normal(traces.shape)
    found = jimg.image(jimg.Survey(traces, jimg.Geometry.along_line(source, source + offsets, time))).velocity
    rms = np.sqrt(np.cumsum(times * layers[:-1] ** 2) / np.cumsum(times))
    at_events = np.interp(np.cumsum(times), found.grid.z.values, np.median(found.values, axis=0))
    np.testing.assert_allclose(at_events, rms, rtol=0.02)
