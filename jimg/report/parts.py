"""What an interactive plot is made of. These are plain descriptions; the scripts in `web` draw them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

DISTANCE = "Distance along the line (m)"
TIME, DEPTH = "Two-way time (s)", "Depth (m)"
LINKED = (DISTANCE, TIME, DEPTH)
"""Axes with these labels zoom together over the whole page; others, within their plot."""

Colours = Literal["turbo", "viridis", "magma", "red-blue", "grey"]
Gain = Literal["none", "t", "t²", "balance", "AGC"]


@dataclass(frozen=True, eq=False)
class Raster:
    """Values, (across, down), at rising positions that need not be even. NaN is a gap."""

    name: str
    """With its unit, as in "Velocity (m/s)"."""
    values: np.ndarray
    across: np.ndarray
    down: np.ndarray
    colours: Colours | None = None
    """None for amplitudes, which follow the reader's clip, gain, colours and wiggles."""
    limits: tuple[float, float] | None = None
    """Of the colours; by default those of the values. For amplitudes, the clip."""
    headers: Mapping[str, np.ndarray] = field(default_factory=dict)
    """A number for each column, for the readout."""
    rough: bool = False
    """Whether 255 levels will do, which halves the size."""


@dataclass(frozen=True, eq=False)
class Curve:
    name: str
    across: np.ndarray
    down: np.ndarray
    style: str = "line"
    """Or "dashes", "dots", "crosses", "line and dots" or "bars"."""
    colour: str | None = None


@dataclass(frozen=True, eq=False)
class Panel:
    """One pair of axes."""

    title: str
    across: str
    down: str
    """The axes' labels."""
    rasters: Sequence[Raster] = ()
    """One shows at a time."""
    overlays: Sequence[Raster] = ()
    """One may be laid over it. All are in the readout."""
    curves: Sequence[Curve] = ()
    downward: bool = True
    limits: tuple[float, float] | None = None
    """Of the vertical axis, before any zoom."""
    equal: bool = False
    """Whether both axes have one scale, as on a map."""
    ticks: str | None = None
    """The raster's header that labels the horizontal axis, whose positions only count traces."""
    like: int | None = None
    """The panel of the same frame whose gain and clip this one takes."""
    role: Literal["picks", "gather"] | None = None
    """To an editor: where picks are made, or what they flatten."""


@dataclass(frozen=True, eq=False)
class Frame:
    """The panels at one position of a slider."""

    label: str
    panels: Sequence[Panel]
    at: float | None = None
    """Its distance along the line. A click on any section goes to the nearest frame."""
    data: Mapping[str, Any] = field(default_factory=dict)
    """For the editor. A frame with `picks` in it is never left out."""
    number: int | None = None
    """What the reader can type to reach it, such as a shot's record number."""
    table: Mapping[str, Any] = field(default_factory=dict)
    """Trace headers by name: a number for each trace, or one for all."""


@dataclass(frozen=True, eq=False)
class Plot:
    panels: Sequence[Panel] = ()
    """Those that stay, before the frames' own."""
    frames: Sequence[Frame] = ()
    slider: str = "Position"
    """What the frames run through."""
    widths: Sequence[float] | None = None
    """Of the panels in a row, relative to each other; by default all are in one row, and equal."""
    height: int = 560
    """Of a row, in pixels."""
    zoom: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    """The ranges that it opens with, by their axes' labels."""
    gain: Gain = "none"
    overlaid: bool = False
    """Whether the first overlay shows from the start."""
    editor: Mapping[str, Any] | None = None
    """Its `kind`, and what its script needs; see `editors`."""
    left_out: Sequence[str] = ()
    """Sentences on what the data hold and the plot does not."""
    elsewhere: str = ""
    """How to see a frame that was left out; {} stands for its number."""

    @property
    def every_panel(self) -> list[Panel]:
        return [*self.panels, *(panel for frame in self.frames for panel in frame.panels)]
