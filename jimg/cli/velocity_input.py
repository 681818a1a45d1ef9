"""The velocity of a command that is given one, and the datum that goes with it."""

import warnings
from pathlib import Path

import numpy as np

from jimg.cli.console import say
from jimg.cli.options import ReadOptions
from jimg.core.acquisition import floating_datum
from jimg.core.errors import InputError
from jimg.core.geometry import Geometry
from jimg.core.grid import Grid
from jimg.io.sections import read_section
from jimg.io.velocity import columns_at, read_velocity

# In metres.
_SAME_DATUM = 5.0


def load_velocity(
    spec: str,
    grid: Grid,
    geometry: Geometry,
    datum: np.ndarray | float | str | None,
    reading: ReadOptions | None,
    shape: tuple[float, ...] | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The velocity on `grid`, and the datum: the one given, else the velocity file's, else a floating one."""
    spacing = reading.spacing if reading else None
    sizes = None if shape is None else [int(size) for size in shape]
    velocity = read_velocity(spec, grid, geometry.line, spacing=spacing, shape=sizes)
    own = _datum_of(Path(spec), grid, geometry) if shape is None else None
    if datum is None and own is not None:
        say("note: the datum is the velocity file's")
        return velocity, np.array(own, np.float64)
    floating = datum is None or isinstance(datum, str)
    elevation = (
        floating_datum(geometry, *grid.lateral) if floating else np.full(grid.shape[:-1], datum, float)
    )
    if own is not None and (gap := float(np.abs(own - elevation).max())) > _SAME_DATUM:
        say(f"warning: {spec} was made for a datum up to {gap:.0f} m from this one, and is not shifted")
    return velocity, elevation


def _datum_of(path: Path, grid: Grid, geometry: Geometry) -> np.ndarray | None:
    try:
        # Reading the velocity has already said whatever there is to say of the file.
        with warnings.catch_warnings(action="ignore"):
            section = read_section(path, line=geometry.line, domain=grid.domain)
    except InputError:
        return None  # A number, an array or picks.
    return None if section.datum is None else columns_at(section, section.datum, grid, geometry.line)[0]
