import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jimg import Axis, Geometry, Grid, InputError, KirchhoffTime, VelocityCube, ricker
from jimg.signal.filters import highest_frequency
from jimg.synthetic.gradient_line import GradientModel

TIME = Axis(200, 0.004)
MODEL = GradientModel(
    2000.0, 0.0, ((1, ((-400, 620), (1400, 620))), (1, ((100, 200), (600, 480)))), ((700, 300),)
)
VELOCITIES = np.array([1700, 1950, 2000, 2050, 2500.0])


@pytest.fixture(scope="module")
def survey():
    source = np.arange(-200, 1201, 25.0)[:, None]
    receiver = source + np.arange(0, 501, 25.0)
    heights = {
        "source_elevation": 10 + 6 * np.sin(source / 40),
        "receiver_elevation": 10 + 6 * np.sin(receiver / 40),
    }
    return MODEL.record(Geometry.along_line(source, receiver, TIME, **heights), 20.0)


@pytest.mark.parametrize(
    ("grid", "offsets"),
    [
        (Grid(Axis(81, 12.5), TIME), None),
        (Grid(Axis(60, 10.0, 203.0), Axis(150, 0.004, 0.101)), Axis(3, 200.0, 60.0)),
    ],
)
def test_the_cube_matches_kirchhoff_in_shape_and_amplitude(survey, grid, offsets):
    cube = VelocityCube(survey.geometry, grid, VELOCITIES, offsets=offsets, datum=10.0)(survey.traces)
    for panel, velocity in zip(cube, VELOCITIES, strict=True):
        expected = KirchhoffTime(survey.geometry, grid, velocity, offsets=offsets, datum=10.0).T(
            survey.traces
        )
        assert np.linalg.norm(panel - expected) < 0.2 * np.linalg.norm(expected)
        assert np.vdot(panel, expected) / np.vdot(expected, expected) == pytest.approx(1, abs=0.06)


@pytest.mark.slow
def test_the_measured_band_changes_no_panel(survey):
    highest, grid = highest_frequency(survey.traces, TIME.step), Grid(Axis(81, 12.5), TIME)
    assert 45 < highest < 65
    whole, limited = (
        VelocityCube(survey.geometry, grid, VELOCITIES[1:3], offsets=Axis(3, 200.0, 60.0), max_frequency=f)
        for f in (None, highest)
    )
    expected = whole(survey.traces)
    assert np.linalg.norm(limited(survey.traces) - expected) < 0.03 * np.linalg.norm(expected)


def test_the_measured_band_holds_a_weak_event_under_a_strong_slow_one():
    traces = 1000 * ricker(TIME.values - 0.2, 10.0) + ricker(TIME.values - 0.65, 35.0)
    assert 70 < highest_frequency(np.asarray(traces)[None], TIME.step) < 110
    assert highest_frequency(np.zeros((3, 50)), TIME.step) is None


def velocity_weighted(panel, scale):
    return scale * panel.velocity * panel.image, panel.velocity


def test_reducing_equals_summing_the_whole_cube(survey):
    cube = VelocityCube(survey.geometry, Grid(Axis(81, 12.5), TIME), VELOCITIES, datum=10.0)
    steps = []
    total, kept = cube.reduce(survey.traces, velocity_weighted, 2.0, lambda *step: steps.append(step[1:]))
    expected = jnp.tensordot(2 * VELOCITIES, cube(survey.traces), 1)
    np.testing.assert_allclose(total, expected, atol=1e-5 * float(jnp.abs(expected).max()))
    np.testing.assert_array_equal(kept, VELOCITIES)
    assert steps[-1] == (5, 5)


def test_a_linear_cube_is_its_own_forward_derivative(survey):
    cube = VelocityCube(survey.geometry, Grid(Axis(81, 12.5), TIME), VELOCITIES[:2])
    value, change = jax.jvp(cube, (survey.traces,), (survey.traces,))
    np.testing.assert_allclose(change, value, atol=1e-5 * float(jnp.abs(value).max()))


def test_the_cube_lowers_for_accelerators(survey):
    cube = VelocityCube(survey.geometry, Grid(Axis(81, 12.5), TIME), VELOCITIES[:2])
    gradient = jax.jit(jax.grad(lambda traces: jnp.sum(cube(traces) ** 2)))
    exported = jax.export.export(gradient, platforms=("cuda", "tpu"))(survey.traces)
    assert exported.out_avals[0].shape == survey.traces.shape


@pytest.mark.parametrize(
    ("velocities", "words"), [([2000, 1500], "ascend"), ([1.5, 2.0], "km/s"), ([], "ascend")]
)
def test_bad_velocities_are_named(survey, velocities, words):
    with pytest.raises(InputError, match=words):
        VelocityCube(survey.geometry, Grid(Axis(81, 12.5), TIME), velocities)
