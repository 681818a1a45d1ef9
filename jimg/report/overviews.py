"""Overviews of data: a survey's stations and fold, amplitude spectra, and slices of a volume."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.fft import rfft, rfftfreq

from jimg.core.geometry import Geometry
from jimg.core.grid import Axis
from jimg.core.labelled import clip_level
from jimg.core.section import Section
from jimg.report import panels
from jimg.report.page import Block, plot_block
from jimg.report.panels import DISTANCE, OFFSET, Curve, Frame, Panel, Raster, even_indices, omitted
from jimg.runtime.streaming import Traces
from jimg.signal.filters import end_taper

_CHART = (300, 80)
FREQUENCY = "Frequency (Hz)"
_FLOOR_DB, _SAMPLES = -60, 2_000_000
MOST_SLICES = 25
_SLICE_SAMPLES = 1_000_000


def geometry_block(geometry: Geometry, x: Axis, y: Axis | None, datum: np.ndarray | None = None) -> Block:
    """A map and the fold of the bins; for a line, also its elevations and its stacking chart."""
    line, plan, heights = geometry.line, [], []
    for name, stations, style, colour in (
        ("receivers", geometry.receiver, "dots", "#1f77b4"),
        ("sources", geometry.source, "crosses", "#d62728"),
    ):
        stations = stations[np.unique(stations[:, 0] + 1j * stations[:, 1], return_index=True)[1]]
        east, north = line.to_world(*stations[:, :2].T).T
        plan.append(Curve(name, east, north, style, colour))
        heights.append(Curve(name, stations[:, 0], stations[:, 2], style, colour))
    if y:
        along, across = geometry.midpoints
        counts = np.histogram2d(along, across, (x.size, y.size), (panels.edges(x), panels.edges(y)))[0]
        fold = Raster("Fold", counts, x.values, y.values, "viridis")
        title = f"Traces in each {x.step:g} x {y.step:g} m bin"
        others = [Panel(title, DISTANCE, "y (m)", [fold], downward=False)]
    else:
        plan.append(Curve("image line", *line.to_world(x.values).T, colour="black"))
        heights += [] if datum is None else [Curve("datum", x.values, datum, colour="black")]
        fold = Curve("", x.values, np.histogram(geometry.midpoint, x.size, panels.edges(x))[0], "bars")
        others = [
            panels.graph(DISTANCE, "Elevation (m)", *heights, title="Elevations"),
            _stacking_chart(geometry, x),
            panels.graph(DISTANCE, "Traces", fold, title=f"Fold of {x.step:g} m bins"),
        ]
    shown = panels.graph("Easting (m)", "Northing (m)", *plan, title="Map", equal=True), *others
    return plot_block("Geometry and fold", "All the live traces.", *shown, widths=(1, 1), height=380)


def _stacking_chart(geometry: Geometry, x: Axis) -> Panel:
    bins = min(x.size, _CHART[0]), _CHART[1]
    reach = geometry.offset.min() - 0.5, geometry.offset.max() + 0.5
    counts, *borders = np.histogram2d(geometry.midpoint, geometry.offset, bins, (panels.edges(x), reach))
    across, down = ((one[1:] + one[:-1]) / 2 for one in borders)
    chart = Raster("Traces", np.where(counts > 0, counts, np.nan), across, down, "viridis", (0, counts.max()))
    return Panel("Stacking chart", DISTANCE, OFFSET, [chart], downward=False)


def save_figure(block: Block, path: Path) -> None:
    """Draws the panels of a geometry block with Matplotlib, two in a row, as a fixed picture."""
    from matplotlib.figure import Figure

    shown = block.plot.panels if block.plot else ()
    figure = Figure(figsize=(11, 4.5 + len(shown) / 2), layout="constrained")
    for ax, panel in zip(figure.subplots(len(shown) // 2, 2, squeeze=False).flat, shown, strict=True):
        for one in panel.rasters:
            mesh = ax.pcolormesh(one.across, one.down, one.values.T, rasterized=True)
            figure.colorbar(mesh, label=one.name)
        for one in panel.curves:
            marks = {"dots": ".", "crosses": "x"}.get(one.style, "-")
            ax.plot(one.across, one.down, marks, color=one.colour, markersize=3, label=one.name)
        if len(panel.curves) > 1:
            ax.legend()
        ax.set(title=panel.title, xlabel=panel.across, ylabel=panel.down)
        ax.set_aspect("equal" if panel.equal else "auto", adjustable="datalim")
        ax.ticklabel_format(useOffset=False, style="plain")
        ax.locator_params(nbins=5)
    figure.savefig(path, dpi=130)


def spectra_block(title: str, caption: str, traces: Mapping[str, tuple[Traces, float]]) -> Block:
    """Mean amplitude spectra. `traces` maps each curve's name to its traces and their sample interval."""
    curves = [Curve(name, *_decibels(*one)) for name, one in traces.items()]
    highest = max(one.across[one.down > _FLOOR_DB].max(initial=0) for one in curves)
    zoom = {FREQUENCY: (0, min(1.2 * highest, max(one.across[-1] for one in curves)))} if highest else {}
    panel = panels.graph(FREQUENCY, "Amplitude (dB)", *curves, limits=(_FLOOR_DB, 3))
    return plot_block(title, caption, panel, height=340, zoom=zoom)


def spectrum_block(traces: Traces, dt: float) -> Block:
    return spectra_block("Spectrum", "The mean of the traces, to its peak.", {"": (traces, dt)})


def _decibels(traces: Traces, dt: float) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies and the mean power in dB below its peak. It is not smoothed, which would hide notches."""
    size = traces.shape[-1]
    traces = np.reshape(traces, (-1, size)) if len(traces.shape) > 2 else traces
    some = np.asarray(traces[even_indices(len(traces), max(_SAMPLES // size, 10))], np.float64)
    some = np.nan_to_num(some, posinf=0, neginf=0)
    # Only the end is tapered: a taper at the start would weaken a hammer's first arrivals.
    some *= end_taper(2 * size, 0.1)[size:] / (np.abs(some).max() or 1)
    power = np.mean(np.abs(np.asarray(rfft(some))) ** 2, axis=0)
    return rfftfreq(size, dt), 10 * np.log10(np.maximum(power / (power.max() or 1), 1e-12))


def slice_blocks(volume: Section, **style: Any) -> list[Block]:
    """Sliders through a volume; none for a 2-D section."""
    labels = DISTANCE, "y (m)", panels.vertical_label(volume.grid)
    return sliced(np.asarray(volume.values), volume.grid.axes, labels, **style) if volume.grid.y else []


def sliced(values: np.ndarray, axes: Sequence[Axis], labels: Sequence[str], **style: Any) -> list[Block]:
    """Sliders through the inlines, crosslines and levels of (x, y, z) values. `style` is `Raster`'s."""
    some = np.array(values[tuple(slice(None, None, size // 100 + 1) for size in values.shape)], np.float64)
    some = some[np.isfinite(some)] if np.isfinite(some).any() else np.zeros(1)
    low, high = (some.min(), some.max()) if style.get("colours") else (-clip_level(some), clip_level(some))
    style, blocks = {"name": "Amplitude", "limits": (low, high) if high > low else None, **style}, []
    for cut, title in ((1, "Inlines"), (0, "Crosslines"), (2, "Slices")):
        (across, down), count, frames = (k for k in range(3) if k != cut), axes[cut].size, []
        stride = math.ceil(axes[across].size * axes[down].size / _SLICE_SAMPLES)
        for index in even_indices(count, MOST_SLICES):
            plane = np.array(values[(slice(None),) * cut + (index,)][::stride], np.float32)
            raster = Raster(
                values=plane, across=axes[across].values[::stride], down=axes[down].values, **style
            )
            panel = Panel("", labels[across], labels[down], [raster], downward=cut < 2)
            frames.append(Frame(f"{axes[cut].values[index]:.6g}", [panel]))
        left_out = omitted(len(frames), count, title.lower())
        left_out += [f"All but 1 trace in {stride}."] * (stride > 1)
        blocks.append(plot_block(title, "", frames=frames, slider=labels[cut], left_out=left_out))
    return blocks
