"""Traces with their geometry."""

from dataclasses import dataclass, field
from typing import Any

from jimg.core.errors import InputError
from jimg.core.geometry import Geometry


@dataclass(frozen=True, eq=False)
class Survey:
    """The live seismic traces of a line or an area, (traces, samples), on the host."""

    traces: Any
    """A NumPy array; from `read(lazy=True)`, a stand-in whose `traces[rows]` come from disk."""
    geometry: Geometry
    notes: tuple[str, ...] = ()
    """What the reader assumed, corrected or left out."""
    origin: Any = field(default=None, repr=False)
    """The reader's record of the files, from which a writer takes their order and headers."""

    def __post_init__(self) -> None:
        if self.traces.shape != self.geometry.shape:
            raise InputError(
                f"The traces have shape {self.traces.shape} but the geometry describes "
                f"{self.geometry.shape}; give them as (traces, samples)."
            )
