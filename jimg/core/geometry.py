"""Where and when each trace was recorded."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np
from numpy.typing import ArrayLike

from jimg.core.area import Area
from jimg.core.errors import InputError
from jimg.core.grid import Axis
from jimg.core.line import Line


class Geometry(eqx.Module):
    """A flat list of traces in any order. Build one with `along_line`, `over_area` or `from_world`.

    Positions are local to `line`, in metres: x along it, y to its left, elevation up. On a crooked line
    the midpoint and the offset do not follow from the stations' x, so they are kept too.
    """

    source: np.ndarray
    """(traces, 3): x, y, elevation."""
    receiver: np.ndarray
    """(traces, 3): x, y, elevation."""
    midpoint: np.ndarray
    """(traces,): x of the point halfway between source and receiver."""
    offset: np.ndarray
    """(traces,): horizontal distance from source to receiver, negative against the line's direction."""
    time: Axis = eqx.field(static=True)
    line: Line = eqx.field(static=True, default=Line())

    @classmethod
    def along_line(
        cls,
        source_x: ArrayLike,
        receiver_x: ArrayLike,
        time: Axis,
        *,
        source_elevation: ArrayLike = 0.0,
        receiver_elevation: ArrayLike = 0.0,
    ) -> "Geometry":
        """Stations on the x axis. The arguments are broadcast against each other, then flattened."""
        given = np.broadcast_arrays(source_x, source_elevation, receiver_x, receiver_elevation)
        xs, zs, xr, zr = (np.ravel(values) for values in given)
        y = np.zeros(xs.size)
        return cls.from_world(np.column_stack([xs, y, zs]), np.column_stack([xr, y, zr]), time, line=Line())

    @classmethod
    def from_world(
        cls, source: ArrayLike, receiver: ArrayLike, time: Axis, *, line: Line | None = None
    ) -> "Geometry":
        """Stations as (traces, 3) easting, northing and elevation. A line is fitted unless given."""
        source, receiver = np.asarray(source, np.float64), np.asarray(receiver, np.float64)
        if source.shape != receiver.shape or source.shape[1:] != (3,) or not len(source):
            raise InputError(
                f"Sources and receivers have shapes {source.shape} and {receiver.shape}; "
                "give each as (traces, 3): easting, northing, elevation."
            )
        if not (np.isfinite(source).all() and np.isfinite(receiver).all()):
            raise InputError("A source or receiver position is NaN or infinite; leave those traces out.")
        line = line or Line.fit(source[:, :2], receiver[:, :2])
        local_source, local_receiver = (
            np.column_stack([line.to_local(station[:, :2]), station[:, 2]]) for station in (source, receiver)
        )
        midpoint = line.to_local((source[:, :2] + receiver[:, :2]) / 2)[:, 0]
        direction = np.where(local_receiver[:, 0] < local_source[:, 0], -1.0, 1.0)
        offset = direction * np.hypot(*(receiver - source)[:, :2].T)
        return cls(local_source, local_receiver, midpoint, offset, time, line)

    @classmethod
    def over_area(cls, source: ArrayLike, receiver: ArrayLike, time: Axis) -> "Geometry":
        """A 3-D survey. Stations are (traces, 3) x, y and elevation, in the coordinates of the grids."""
        placed = cls.from_world(source, receiver, time, line=Line())
        source, receiver = placed.source[:, :2], placed.receiver[:, :2]
        return replace(placed, line=Area(bin=Area.fit(source, receiver).bin))

    def on(self, line: Line) -> "Geometry":
        """The same stations, in the local coordinates of another line or area."""
        source, receiver = (
            np.column_stack([self.line.to_world(*station[:, :2].T), station[:, 2]])
            for station in (self.source, self.receiver)
        )
        return Geometry.from_world(source, receiver, self.time, line=line)

    @property
    def areal(self) -> bool:
        """Whether this is a 3-D survey."""
        return isinstance(self.line, Area)

    @property
    def midpoints(self) -> tuple[np.ndarray, ...]:
        """The midpoints' x, and in 3-D their y."""
        return (self.midpoint, (self.source[:, 1] + self.receiver[:, 1]) / 2)[: 1 + self.areal]

    def require_line(self, what: str) -> None:
        if self.areal:
            raise InputError(
                f"{what} is 2-D only, and these midpoints cover an area. Extract one line, or use time "
                "migration, the path-integral and icube methods, modelling or plain RTM."
            )

    def __len__(self) -> int:
        return self.midpoint.shape[0]

    def __getitem__(self, selection: Any) -> "Geometry":
        """The traces that a slice, a mask or a list of indices selects."""
        return jax.tree.map(lambda values: values[selection], self)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the traces that belong to this geometry."""
        return (len(self), self.time.size)
