"""The layout of one shot's arrays, for any number of axes.

Depth is the first axis here, unlike everywhere else: rows along the line are long, which suits vector
units, and each depth of a wavefield is one matrix for the lagged correlation. Along each axis lie

    halo | absorbing layer | margin | window of the model | margin | absorbing layer | halo

and a free surface leaves only the halo above the window.
"""

from dataclasses import dataclass

import jax

from jimg.wave.stencil import Box

SINC_RADIUS = 4
# Stations reach this far out of the window. Keeping them undamped makes reciprocity exact.
_MARGIN = SINC_RADIUS - 1
_VECTOR = 16


@jax.tree_util.register_static
@dataclass(frozen=True)
class Scheme:
    """All that fixes the compiled time step."""

    shape: tuple[int, ...]
    """Of the window, depth first."""
    spacing: tuple[float, ...]
    time_step: float
    order: int
    layer: int
    """Cells in each absorbing layer."""
    free_surface: bool
    variable_density: bool

    @property
    def axes(self) -> range:
        return range(len(self.shape))

    @property
    def halo(self) -> int:
        return self.order - 1 if self.variable_density else self.order // 2

    @property
    def border(self) -> tuple[int, ...]:
        """The halo of each axis. Along the rows it is a whole vector, so that most loads are aligned."""
        return (*[self.halo for _ in self.shape[1:]], _VECTOR)

    @property
    def strip_widths(self) -> tuple[int, ...]:
        """Of the strips that hold the layers. Rows of under two vectors would compile to scalar code."""
        along_rows = max(self.layer + -self.layer % _VECTOR, 2 * _VECTOR)
        return (*[self.layer for _ in self.shape[1:]], min(along_rows, self.active.shape[-1]))

    @property
    def window(self) -> Box:
        start = [cells + self.layer + _MARGIN for cells in self.border]
        if self.free_surface:
            start[0] = self.halo
        return Box(tuple(start), self.shape)

    @property
    def active(self) -> Box:
        """Where the wave equation is solved: all but the halo."""
        start, border = self.window.start, self.border
        shape = [start[a] + self.shape[a] + _MARGIN + self.layer - border[a] for a in self.axes]
        shape[-1] += -shape[-1] % _VECTOR
        return Box(border, tuple(shape))

    @property
    def padded_shape(self) -> tuple[int, ...]:
        return tuple(size + 2 * cells for size, cells in zip(self.active.shape, self.border, strict=True))

    @property
    def padding(self) -> list[tuple[int, int]]:
        """The cells before and after the window along each axis."""
        sizes = zip(self.window.start, self.shape, self.padded_shape, strict=True)
        return [(start, padded - start - size) for start, size, padded in sizes]
