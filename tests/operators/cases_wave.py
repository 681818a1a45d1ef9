import numpy as np

from jimg import Axis, Geometry, Grid
from jimg.wave.reverse_time import ReverseTime
from jimg.wave.solver import WaveSolver


def reverse_time(dtype):
    geometry = Geometry.along_line(
        [[13.0], [52.0]], [10.0, 47.0], Axis(12, 0.008), source_elevation=-14, receiver_elevation=-7
    )
    grid = Grid(Axis(8, 10.0), Axis(6, 10.0), "depth")
    velocity = np.random.default_rng(0).uniform(2500, 3000, grid.shape).astype(dtype)
    solver = WaveSolver(geometry, grid, velocity, 8.0, order=2, free_surface=True, storage="all")
    return ReverseTime(solver, 3)


CASES = [reverse_time]
