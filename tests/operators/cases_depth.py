from unittest import mock

import numpy as np

from jimg import Axis, Geometry, Grid
from jimg.kirchhoff.depth import KirchhoffDepth


def kirchhoff_depth_gathers(dtype):
    """Irregular stations on hills, some beside the grid, and a velocity that varies both ways."""
    random = np.random.default_rng(0)
    source, receiver = random.uniform(-50, 400, (2, 7))
    hills = {"source_elevation": 20 * np.sin(source / 90), "receiver_elevation": 20 * np.sin(receiver / 90)}
    geometry = Geometry.along_line(source, receiver, Axis(70, 0.004, 0.02), **hills)
    grid = Grid(Axis(35, 12.5, -20), Axis(30, 10.0), "depth")
    velocity = random.uniform(1800, 2400, grid.shape).astype(dtype)
    # Several rounds of tables, as on a long line.
    with mock.patch("jimg.kirchhoff.depth_tables._POINTS_AT_ONCE", 0):
        return KirchhoffDepth(geometry, grid, velocity, offsets=Axis(3, 100, 50))


CASES = [kirchhoff_depth_gathers]
