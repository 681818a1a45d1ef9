import numpy as np
import pytest

from jimg import Axis, Geometry, Grid, InputError, dot_test, reverse_time_demigration, ricker
from jimg.wave.reverse_time import ReverseTime
from jimg.wave.solver import WaveSolver


@pytest.mark.slow
def test_green_function_in_three_dimensions(full_speed):
    """Off-grid stations near faces and corners, on unequal steps, with no fitted scale."""
    grid = Grid(Axis(27, 12.5), Axis(13, 10.0), "depth", Axis(10, 11.0, -40.0))
    source, time = np.array([21.0, -13, -6]), Axis(80, 0.004, -0.02)
    receivers = np.array([[322.0, 57, -118], [303, -38, -3], [24, 52, -109], [180, 11, -64]])
    geometry = Geometry.over_area(np.tile(source, (4, 1)), receivers, time)
    traces = WaveSolver(geometry, grid, 2000.0, 15.0).model()
    distance = np.linalg.norm(receivers - source, axis=1)[:, None]
    expected = ricker(time.values - distance / 2000, 15.0) / (4 * np.pi * distance)
    assert (np.linalg.norm(traces - expected, axis=1) < 0.01 * np.linalg.norm(expected, axis=1)).all()


def solver_with(aperture=30.0):
    random, grid = np.random.default_rng(0), Grid(Axis(9, 20.0), Axis(6, 20.0), "depth", Axis(4, 20.0))
    sources = np.repeat([[13.0, 22, -24], [140, 40, -20]], 2, axis=0)
    geometry = Geometry.over_area(sources, sources + random.uniform(0, 15, (4, 3)), Axis(12, 0.01))
    options = {"order": 2, "aperture": aperture, "absorbing_cells": 6, "free_surface": True}
    return WaveSolver(geometry, grid, random.uniform(2500, 3000, grid.shape), 4.0, **options)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiling")
def test_migration_in_blocks_is_the_same_and_passes_the_dot_test(monkeypatch):
    operator = ReverseTime(solver_with())
    traces = np.random.default_rng(1).standard_normal(operator.out_shape, np.float32)
    held = operator.T(traces)
    monkeypatch.setattr("jimg.wave.reverse_time._MOST_HELD", 0)
    # Another aperture, for the same window, so that the compiled code is not reused.
    operator = ReverseTime(solver_with(aperture=31.0))
    assert operator.in_blocks and operator.solver.clock.nesting[0] > 1
    np.testing.assert_allclose(operator.T(traces), held, atol=1e-5 * np.abs(held).max())
    assert dot_test(operator) < 1e-4


def test_what_is_two_dimensional_says_so():
    solver = solver_with()
    with pytest.raises(InputError, match="2-D only"):
        ReverseTime(solver, 3)
    with pytest.raises(InputError, match="2-D only"):
        reverse_time_demigration(ReverseTime(solver), np.zeros(solver.grid.shape))
    geometry = Geometry.over_area([[10, 10, 0], [30, 10, 0]], [[20, 20, 0], [20, 90, 0]], Axis(12, 0.01))
    with pytest.raises(InputError, match="y axis"):
        WaveSolver(geometry, Grid(solver.grid.x, solver.grid.z, "depth"), 2500.0, 5.0, order=2)
    with pytest.raises(InputError, match="y 90 m, outside the model"):
        WaveSolver(geometry, solver.grid, 2500.0, 5.0, order=2)
