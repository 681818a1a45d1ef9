import numpy as np

from jimg import Axis, Geometry, Grid
from jimg.kirchhoff.time import KirchhoffTime


def rough_line(dtype, velocity=None, **options):
    """Irregular stations on hills, a late start, and a velocity that varies both ways."""
    random = np.random.default_rng(0)
    source, receiver = random.uniform(0, 400, (2, 11))
    hills = {"source_elevation": 20 * np.sin(source / 90), "receiver_elevation": 20 * np.sin(receiver / 90)}
    geometry = Geometry.along_line(source, receiver, Axis(70, 0.004, 0.02), **hills)
    grid = Grid(Axis(37, 12.5, -20), Axis(60, 0.004))
    velocity = random.uniform(1800, 2400, grid.shape).astype(dtype) if velocity is None else velocity
    return KirchhoffTime(geometry, grid, velocity, **options)


def kirchhoff_time_gathers(dtype):
    return rough_line(dtype, offsets=Axis(3, 100, 50))


def kirchhoff_time_volume(dtype):
    random = np.random.default_rng(0)
    geometry = Geometry.over_area(*random.uniform(0, (200, 200, 20), (2, 11, 3)), Axis(50, 0.004))
    grid = Grid(Axis(9, 25.0), Axis(40, 0.004), y=Axis(10, 20.0))
    return KirchhoffTime(geometry, grid, random.uniform(1800, 2400, grid.shape).astype(dtype))


CASES = [kirchhoff_time_gathers, kirchhoff_time_volume]
