"""The usual panels: sections, traces side by side, gathers along a line, and graphs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jimg.core.geometry import Geometry
from jimg.core.grid import Axis, Grid
from jimg.core.line import Line
from jimg.core.section import Section
from jimg.report.parts import DEPTH, DISTANCE, TIME, Colours, Curve, Frame, Panel, Raster
from jimg.report.thinning import spread

OFFSET = "Offset (m)"
MOST_GATHERS = 41


def vertical_label(grid: Grid) -> str:
    return TIME if grid.domain == "time" else DEPTH


def layer(
    section: Section, name: str = "Amplitude", colours: Colours | None = None, **options: Any
) -> Raster:
    """A section, or a volume's middle inline. Give `colours` for all but amplitudes."""
    flat = section.inline()
    x, line = flat.grid.x.values, section.line
    headers = {"CDP": (line.cdps.numbers(x).round() if line.cdps else 1.0 + np.arange(len(x)))}
    y = section.grid.y.values[section.grid.y.size // 2] if section.grid.y else 0.0
    if line.vertices != Line().vertices:
        headers |= zip(("Easting (m)", "Northing (m)"), line.to_world(x, y).T.round(1), strict=True)
    if flat.datum is not None and flat.datum.any():
        headers["Datum (m)"] = flat.datum.round(1)
    if section.grid.y:
        del headers["CDP"]
    return Raster(name, np.asarray(flat.values), x, flat.grid.z.values, colours, headers=headers, **options)


def section_panel(
    section: Section,
    title: str = "",
    name: str = "Amplitude",
    colours: Colours | None = None,
    *,
    limits: tuple[float, float] | None = None,
    rough: bool = False,
    others: Sequence[Raster] = (),
    **options: Any,
) -> Panel:
    """`others` may be shown in its place. The options are `Panel`'s, such as `overlays` from `layer`."""
    rasters = [layer(section, name, colours, limits=limits, rough=rough), *others]
    return Panel(title, DISTANCE, vertical_label(section.grid), rasters, **options)


def elevation_panel(section: Section, name: str, colours: Colours, **options: Any) -> Panel:
    """A section in depth below a flat datum, against elevation."""
    heights = np.asarray(section.datum)[0] - section.grid.z.values[::-1]
    raster = Raster(name, section.values[:, ::-1], section.grid.x.values, heights, colours)
    return Panel("", DISTANCE, "Elevation (m)", [raster], downward=False, **options)


def traces_panel(
    title: str, traces: np.ndarray, geometry: Geometry, *, rough: bool = False, **options: Any
) -> Panel:
    """Traces side by side, labelled by their offsets, which need not be even."""
    headers = {
        OFFSET: geometry.offset.round(1),
        "Source x (m)": geometry.source[:, 0].round(1),
        "Receiver x (m)": geometry.receiver[:, 0].round(1),
    }
    across, times = 1.0 + np.arange(len(traces)), geometry.time.values[: traces.shape[1]]
    raster = Raster("Amplitude", np.asarray(traces), across, times, headers=headers, rough=rough)
    return Panel(title, "Trace", "Time (s)", [raster], ticks=OFFSET, **options)


def gather_panel(
    gathers: Section, column: int, title: str = "Gather", across: str = OFFSET, **options: Any
) -> Panel:
    """One gather of a line. `across` says what its `offsets` are, such as "Angle (degrees)"."""
    raster = Raster("Amplitude", gathers.values[column], np.asarray(gathers.offsets), gathers.grid.z.values)
    return Panel(title, across, vertical_label(gathers.grid), [raster], **options)


def place_label(section: Section, x: float) -> str:
    cdps, column = section.line.cdps, round((x - section.grid.x.start) / section.grid.x.step)
    number = cdps.numbers(np.array(x)) if cdps else column + 1
    return f"x = {x:.{0 if section.grid.x.step > 5 else 2}f} m, CDP {number:.0f}"


def gather_frames(gathers: Mapping[str, Section], across: str = OFFSET) -> list[Frame]:
    """Gathers by title, side by side and clipped alike, at places along the line that a click chooses."""
    lines = {title: one.inline() for title, one in gathers.items()}
    first = next(iter(lines.values()))
    return [
        Frame(
            place_label(first, x := float(first.grid.x.values[column])),
            [gather_panel(one, column, title, across, like=0) for title, one in lines.items()],
            x,
        )
        for column in spread(first.grid.x.size, MOST_GATHERS)
    ]


def graph(across: str, down: str, *curves: Curve, title: str = "", **options: Any) -> Panel:
    return Panel(title, across, down, curves=curves, downward=False, **options)


def history_panel(histories: Mapping[str, np.ndarray], label: str, first: int = 0) -> Panel:
    curves = (
        Curve(name, first + np.arange(len(values)), np.asarray(values), "line and dots")
        for name, values in histories.items()
    )
    return graph("Iteration", label, *curves)


def edges(axis: Axis) -> tuple[float, float]:
    return axis.start - axis.step / 2, axis.end + axis.step / 2
