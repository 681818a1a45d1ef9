"""Singly scattered shot records of a velocity model: reflections alone, with known kinematics."""

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.ndimage import gaussian_filter

from jimg.core.geometry import Geometry
from jimg.core.grid import Grid
from jimg.core.survey import Survey
from jimg.wave.solver import WaveSolver


def smooth_slowness(grid: Grid, velocity: np.ndarray, width: float) -> np.ndarray:
    """The velocity smoothed by a Gaussian of standard deviation `width` metres, keeping traveltimes."""
    return 1 / gaussian_filter(1 / velocity, (width / grid.x.step, width / grid.z.step), mode="nearest")


def born_survey(
    geometry: Geometry,
    grid: Grid,
    background: np.ndarray,
    change: np.ndarray,
    peak_frequency: float,
    aperture: float | None = None,
) -> Survey:
    """What `change`, in m/s, scatters in `background`, from a line source of a zero-phase Ricker wavelet."""
    solver = WaveSolver(geometry, grid, background, peak_frequency, aperture=aperture)
    return Survey(np.asarray(solver.born(change)), geometry)


def rms_velocity(grid: Grid, velocity: np.ndarray, wanted: Grid) -> np.ndarray:
    """The rms velocity along vertical rays on a grid in two-way time. The deepest velocity continues down."""
    time = cumulative_trapezoid(2 / velocity, dx=grid.z.step, initial=0)
    moment = cumulative_trapezoid(2 * velocity, dx=grid.z.step, initial=0)
    times = np.maximum(wanted.z.values, 1e-6)
    sums = [
        np.interp(times, t, m) + v[-1] ** 2 * np.maximum(times - t[-1], 0)
        for t, m, v in zip(time, moment, velocity, strict=True)
    ]
    rms = np.sqrt(np.array(sums) / times)
    return np.column_stack([np.interp(wanted.x.values, grid.x.values, row) for row in rms.T]).astype(
        np.float32
    )
