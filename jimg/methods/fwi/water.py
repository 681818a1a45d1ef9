"""Chooses FWI's water layer. The step in density at the sea floor strongly shapes the records."""

from typing import Any, NamedTuple

import numpy as np
from jax.tree_util import Partial

from jimg.core.geometry import Geometry
from jimg.core.grid import Grid
from jimg.core.medium import Medium
from jimg.core.velocity import WATER_VELOCITY
from jimg.methods.fwi import checks
from jimg.methods.fwi.bands import widening_bands
from jimg.methods.fwi.descent import BandFit
from jimg.signal.filters import Band

_DENSITY = 1000.0


class Water(NamedTuple):
    start: np.ndarray
    held: np.ndarray
    density: Partial | None
    """As a function of the velocity; None where a constant one fits better."""
    correlation: float = 0.0
    """How well the shots modelled in it match the records."""


def fitting_water(
    traces: Any,
    geometry: Geometry,
    grid: Grid,
    start: np.ndarray,
    floor: np.ndarray,
    band: Band,
    datum: float,
    free_surface: bool,
) -> Water:
    """Of a few models of the water, the one whose lowest frequencies match a batch of records best.

    `floor` is its depth at each x, or zero if none was found. A sea floor within a wavelength of the stations
    gives no separate reflection to pick, so where there is none, one just under the stations is tried.
    """
    depths = datum - np.concatenate([geometry.source[:, 2], geometry.receiver[:, 2]])
    level = floor if floor.any() else floor + depths.max() + grid.z.step
    wet = np.clip((level[:, None] - grid.z.values) / grid.z.step + 0.5, 0, 1).astype(start.dtype)
    rock = Water(start, grid.z.values < floor[:, None], Partial(_density, 0 * wet))
    trials = [rock]
    if depths.min() > grid.z.start:
        flooded = Water(1 / (wet / WATER_VELOCITY + (1 - wet) / start), wet > 0.7, None)
        trials = [rock._replace(density=None)] + [flooded] * (not floor.any())
        trials.append(trials[-1]._replace(density=Partial(_density, wet)))
    bounds = 0.9 * min(one.start.min() for one in trials), 1.01 * max(one.start.max() for one in trials)

    def compared(water: Water) -> Water:
        # With the same bounds and properties, one program serves all the trials.
        medium = Medium(water.start, density=water.density(water.start) if water.density else _DENSITY)
        velocity, earth = checks.earth(grid, medium, bounds, False, datum=datum, free_surface=free_surface)
        stage = BandFit(geometry, earth, widening_bands(*band)[0], None)
        misfit = float(stage.compare(velocity, stage.batch(traces, geometry)).balanced)
        return water._replace(correlation=1 - misfit)

    return max(map(compared, trials), key=lambda water: water.correlation)


def _density(wet: Any, velocity: Any) -> Any:
    """Water in the share `wet` of each cell, and in the rest, rock that follows Gardner's rule."""
    return 1 / (wet / _DENSITY + (1 - wet) / (310 * velocity**0.25))
