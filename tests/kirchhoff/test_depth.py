import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jimg import Axis, Geometry, Grid, InputError
from jimg.kirchhoff import depth_tables
from jimg.kirchhoff.depth import KirchhoffDepth
from jimg.synthetic.gradient_line import GradientModel


def test_images_in_place_under_hills_with_a_lateral_gradient_in_several_rounds(monkeypatch):
    model = GradientModel(1800, 0.8, ((1.0, ((-800, 700), (2400, 700))),), ((600, 400),), 0.25)
    source = np.arange(0, 1601, 50.0)[:, None]
    receiver = source + np.arange(-500, 501, 25.0)
    hills = {"source_elevation": 40 * np.sin(source / 300), "receiver_elevation": 40 * np.sin(receiver / 300)}
    geometry = Geometry.along_line(source, receiver, Axis(260, 0.004), **hills)
    grid = Grid(Axis(81, 12.5, 300), Axis(170, 5.0), "depth")
    datum = 30 * np.sin(grid.x.values / 300)
    velocity = model.velocity(grid.x.values[:, None], grid.z.values - datum[:, None])
    monkeypatch.setattr(depth_tables, "_POINTS_AT_ONCE", 60 * 81 * 170)
    operator = KirchhoffDepth(geometry, grid, velocity, datum=datum)
    assert len(operator._rounds.traces) > 3
    traces = model.record(geometry).traces
    image = np.asarray(operator.migrate(traces))

    deep = image[10:-10, 110:]
    np.testing.assert_allclose(grid.z.values[110 + deep.argmax(axis=1)], 700 + datum[10:-10], atol=5)
    recorded = np.median(traces[geometry.offset == 0, 130:].max(axis=1))
    np.testing.assert_allclose(deep.max(axis=1), recorded, rtol=0.1)
    column, row = np.unravel_index(np.abs(image[:, :110]).argmax(), (81, 110))
    assert grid.x.values[column] == 600
    assert grid.z.values[row] == pytest.approx(400 + datum[column], abs=10)


@pytest.mark.slow
def test_velocity_gradient_matches_a_finite_difference():
    geometry = Geometry.along_line([0.0, 100.0, 330.0], [200.0, 380.0, 250.0], Axis(110, 0.004))
    grid = Grid(Axis(21, 20.0), Axis(32, 10.0), "depth")
    x, z = np.meshgrid(grid.x.values, grid.z.values, indexing="ij")
    velocity, change = 1800 + z + 0.3 * x, np.exp(-((x - 200) ** 2 + (z - 100) ** 2) / 150**2)
    traces = np.tile(np.sin(2 * np.pi * 12 * geometry.time.values) * np.hanning(110), (3, 1))

    @jax.jit
    @jax.value_and_grad
    def focus(velocity):
        return jnp.sum(KirchhoffDepth(geometry, grid, velocity).T(traces) * np.cos(z / 15) * z)

    expected = (focus(velocity + change)[0] - focus(velocity - change)[0]) / 2
    assert np.vdot(focus(velocity)[1], change) == pytest.approx(float(expected), rel=0.01)


def test_a_time_grid_is_refused():
    geometry = Geometry.along_line(0.0, [100.0], Axis(50, 0.004))
    with pytest.raises(InputError, match="grid in depth"):
        KirchhoffDepth(geometry, Grid(Axis(5, 10.0), Axis(5, 0.004)), 2000.0)
