import jax
import numpy as np
import pytest

import jimg
from jimg import layered_shot

TIME, OFFSETS = jimg.Axis(250, 0.004), np.array([0.0, 200, 500, 900])


def image_source(depth, strength):
    distance = np.hypot(OFFSETS, depth)[:, None]
    return strength * np.asarray(jimg.ricker(TIME.values - distance / 1500, 20.0)) / (4 * np.pi * distance)


def test_a_density_step_under_a_free_surface_gives_its_image_sources():
    """With one velocity the coefficient is the same at every angle, so each multiple is a mirror image."""
    shot = jax.jit(
        lambda share: layered_shot(
            [240.0],
            [1500.0] * 2,
            OFFSETS,
            TIME,
            20.0,
            density=[1000, 3000],
            depths=(6, 9),
            surface_multiples=share,
        )
    )
    orders = [
        sum(image_source(480 * n + 6 * a + 9 * b, -a * b * (-0.5) ** n) for a in (-1, 1) for b in (-1, 1))
        for n in (1, 2, 3, 4)
    ]
    for share, wanted in ((1.0, sum(orders)), (0.0, orders[0])):
        assert np.abs(shot(share) - wanted).max() < 0.01 * np.abs(wanted).max()


@pytest.mark.slow
def test_a_line_source_agrees_with_finite_differences_past_the_critical_angle():
    grid = jimg.Grid(jimg.Axis(221, 5.0, -100.0), jimg.Axis(121, 5.0, -100.0), "depth")
    geometry = jimg.Geometry.along_line(0 * OFFSETS, OFFSETS, TIME)
    layers = np.array([1500.0, 2200, 1800])[np.digitize(grid.z.values, [202.5, 352.5])]
    whole, direct = (
        jimg.WaveSolver(geometry, grid, v, 12.0, max_velocity=2200.0).model() for v in (layers, 1500.0)
    )
    shot = layered_shot([202.5, 150], [1500.0, 2200, 1800], OFFSETS, TIME, 12.0, line_source=True)
    assert np.linalg.norm(whole - direct - shot) < 0.05 * np.linalg.norm(shot)


def test_layers_that_do_not_add_up_and_traced_velocities_with_no_range_are_refused():
    with pytest.raises(jimg.InputError, match="one more velocity"):
        layered_shot([100.0], [1500.0], OFFSETS, TIME, 20.0)
    with pytest.raises(jimg.InputError, match="velocity_range"):
        jax.jit(lambda v: layered_shot([100.0], v, OFFSETS, TIME, 20.0))(np.array([1500.0, 2000]))
