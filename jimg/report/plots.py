"""The fixed figure of `jimg info --plot`, from Matplotlib."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jimg.core.geometry import Geometry
from jimg.core.grid import Axis
from jimg.core.section import Section
from jimg.report.panels import edges
from jimg.report.parts import DISTANCE


def _panels(rows: int, height: float) -> tuple[Figure, list[Axes]]:
    """A figure of two columns that pyplot knows nothing of, and its axes in reading order."""
    figure = Figure(figsize=(11, height), layout="constrained")
    return figure, list(figure.subplots(rows, 2, squeeze=False).flat)


def geometry_figure(geometry: Geometry, section: Section) -> Figure:
    """A map, the elevations with the section's datum, offsets against midpoint, and the fold of its bins."""
    if section.grid.y:
        return _area_figure(geometry, section.grid.x, section.grid.y)
    figure, (plan, heights, offsets, fold) = _panels(2, 6.5)
    x, line = section.grid.x, geometry.line
    for name, stations, marks in (
        ("receivers", geometry.receiver, "C0."),
        ("sources", geometry.source, "C3x"),
    ):
        stations = np.unique(stations, axis=0)
        plan.plot(*line.to_world(*stations[:, :2].T).T, marks, markersize=3, label=name)
        heights.plot(stations[:, 0], stations[:, 2], marks, markersize=3, label=name)
    plan.plot(*line.to_world(x.values).T, color="black", linewidth=1, label="image line")
    plan.set(xlabel="Easting (m)", ylabel="Northing (m)")
    plan.set_aspect("equal", adjustable="datalim")
    plan.ticklabel_format(useOffset=False, style="plain")
    plan.locator_params(nbins=5)
    if section.datum is not None:
        heights.plot(x.values, section.datum, color="black", linewidth=1, label="datum")
    heights.set(xlabel=DISTANCE, ylabel="Elevation (m)")
    plan.legend()
    heights.legend()
    some = np.random.default_rng(0).permutation(len(geometry))[:30000]
    offsets.plot(geometry.midpoint[some], geometry.offset[some], ".", markersize=1, color="tab:gray")
    offsets.set(xlabel="Midpoint along the line (m)", ylabel="Offset (m)")
    fold.stairs(*np.histogram(geometry.midpoint, x.size, edges(x)), fill=True)
    fold.set(xlabel=DISTANCE, ylabel=f"Traces in each {x.step:g} m bin")
    return figure


def _area_figure(geometry: Geometry, x: Axis, y: Axis) -> Figure:
    figure, (plan, fold) = _panels(1, 5.5)
    for name, stations, marks in (
        ("receivers", geometry.receiver, "C0."),
        ("sources", geometry.source, "C3x"),
    ):
        stations = np.unique(stations[:, 0] + 1j * stations[:, 1])
        plan.plot(*geometry.line.to_world(stations.real, stations.imag).T, marks, markersize=3, label=name)
    plan.set(xlabel="Easting (m)", ylabel="Northing (m)", aspect="equal")
    plan.ticklabel_format(useOffset=False, style="plain")
    plan.locator_params(nbins=4)
    plan.legend(loc="upper right")
    counts = np.histogram2d(
        geometry.midpoints[0], geometry.midpoints[1], (x.size, y.size), (edges(x), edges(y))
    )[0]
    fold.set(xlabel="x, along the inlines (m)", ylabel="y (m)")
    shown = fold.imshow(counts.T, origin="lower", extent=(*edges(x), *edges(y)))
    figure.colorbar(shown, ax=fold, label=f"Traces in each {x.step:g} x {y.step:g} m bin")
    return figure
