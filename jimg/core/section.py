"""An image, gathers or a velocity model, with its place in the world."""

from dataclasses import dataclass, field

import numpy as np

from jimg.core.errors import InputError
from jimg.core.grid import Grid
from jimg.core.line import Line


@dataclass(frozen=True, eq=False)
class Section:
    """Values on a grid: (x, z), or (x, offset, z) for gathers."""

    values: np.ndarray
    grid: Grid
    line: Line = field(default=Line(), repr=False)
    datum: np.ndarray | None = None
    """The elevation in m of z = 0 at each x. One number stands for a flat datum."""
    offsets: np.ndarray | None = None
    """The centres in m of the gathers' offset classes."""

    def __post_init__(self) -> None:
        columns, samples = self.grid.shape
        expected = (columns, samples) if self.offsets is None else (columns, len(self.offsets), samples)
        if np.shape(self.values) != expected:
            raise InputError(
                f"The section has shape {np.shape(self.values)}, not {expected}; give (x, z) on the grid, "
                "or (x, offset, z) with `offsets`."
            )
        if self.datum is not None:
            if np.shape(self.datum) not in ((), (columns,)):
                raise InputError(
                    f"The datum has shape {np.shape(self.datum)}; give one elevation, or {columns}."
                )
            object.__setattr__(self, "datum", np.full(columns, self.datum, np.float64))
