"""Plots of modelled shots, extended gathers and demigrated records."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jimg.core.area import Area
from jimg.core.geometry import Geometry
from jimg.core.grid import Axis, Grid
from jimg.core.section import Section
from jimg.report.page import Block, figure_block, table_block
from jimg.report.plots import clip_level, draw_field, draw_image, edges, panels
from jimg.signal.gather_editing import equalise

_LAG_LABELS = {"lag_x": "Horizontal lag (m)", "lag_z": "Vertical lag (m)", "lag_t": "Time lag (s)"}


def shot_at(geometry: Geometry, x: float) -> np.ndarray:
    """The traces of the shot nearest `x`, in order of offset; in 3-D, those on its nearest receiver line."""
    source = geometry.source[np.argmin(np.abs(geometry.source[:, 0] - x))]
    traces = np.flatnonzero(np.abs(geometry.source - source).max(axis=1) < 0.01)
    if isinstance(geometry.line, Area):
        y = geometry.receiver[traces, 1]
        traces = traces[np.abs(y - y[np.abs(y - source[1]).argmin()]) <= geometry.line.bin[1] / 2]
    return traces[np.argsort(geometry.offset[traces], kind="stable")]


def shots_figure(geometry: Geometry, shots: Mapping[str, tuple[np.ndarray, np.ndarray]]) -> Figure:
    """Panels by title, each some traces' indices and all the records; all clipped like the first."""
    figure, axes = panels(1, len(shots), sharey=True)
    clip = next(
        (clip_level(records[chosen]) for chosen, records in shots.values() if records[chosen].any()), 1.0
    )
    for one, (title, (chosen, records)) in zip(axes, shots.items(), strict=True):
        offsets = geometry.offset[chosen]
        # Traces are drawn at their offsets, however irregular.
        borders = np.concatenate([offsets[:1] - 0.5, (offsets[1:] + offsets[:-1]) / 2, offsets[-1:] + 0.5])
        times = np.linspace(*edges(geometry.time), geometry.time.size + 1)
        one.pcolormesh(
            borders, times, records[chosen].T, cmap="gray_r", vmin=-clip, vmax=clip, rasterized=True
        )
        one.set(title=title, xlabel="Offset (m)", ylim=edges(geometry.time)[::-1])
    axes[0].set_ylabel("Time (s)")
    return figure


def lag_figure(gathers: Mapping[str, np.ndarray], name: str, lag: Axis, z: Axis) -> Figure:
    """(lag, z) gathers by title, with their equalised display below."""
    figure, axes = panels(2, len(gathers), height=7.5, sharey=True, sharex=True)
    style: dict[str, Any] = {"extent": (*edges(lag), *edges(z)[::-1]), "aspect": "auto", "cmap": "gray_r"}
    for top, bottom, (title, gather) in zip(axes, axes[len(gathers) :], gathers.items(), strict=False):
        clip = clip_level(gather)
        top.imshow(gather.T, vmin=-clip, vmax=clip, **style)
        bottom.imshow(np.asarray(equalise(gather)).T, vmin=0, vmax=1, **style)
        top.set_title(title)
        bottom.set_xlabel(_LAG_LABELS[name])
    for one in axes[:: len(gathers)]:
        one.set_ylabel("Depth (m)")
    return figure


def history_figure(curves: Mapping[str, np.ndarray], label: str, first: int = 0) -> Figure:
    figure, (axes,) = panels(height=3.5)
    for name, values in curves.items():
        axes.plot(first + np.arange(len(values)), values, marker="o", label=name)
    axes.set(xlabel="Iteration", ylabel=label)
    axes.locator_params(axis="x", integer=True)
    axes.grid(alpha=0.3)
    if len(curves) > 1:
        axes.legend()
    return figure


def _where(grid: Grid) -> str:
    return "" if grid.y is None else f" At y = {grid.y.values[grid.y.size // 2]:g} m."


def _velocity_block(grid: Grid, velocity: np.ndarray) -> Block:
    figure, (axes,) = panels(height=4)
    draw_field(axes, Section(velocity, grid), "Velocity (m/s)")
    return figure_block("Velocity", "As the solver saw it." + _where(grid), figure)


def modelling_blocks(
    grid: Grid, velocity: np.ndarray, geometry: Geometry, traces: np.ndarray, rows: Mapping[str, Any]
) -> list[Block]:
    chosen = (shot_at(geometry, x) for x in np.quantile(geometry.source[:, 0], (0.2, 0.5, 0.8)))
    shots = {f"x = {geometry.source[shot[0], 0]:.0f} m": (shot, traces) for shot in chosen}
    return [
        figure_block("Shots", "Pressure, with no gain.", shots_figure(geometry, shots)),
        _velocity_block(grid, velocity),
        table_block("Run", "", rows),
    ]


def migration_blocks(
    sections: Mapping[str, np.ndarray],
    axes: Mapping[str, Axis],
    columns: np.ndarray,
    gathers: np.ndarray,
    rows: Mapping[str, Any],
) -> list[Block]:
    """`gathers` are those at `columns` of the grid."""
    grid, lags = (
        Grid(axes["x"], axes["z"], "depth", axes.get("y")),
        [name for name in axes if name in _LAG_LABELS],
    )
    figure, (one,) = panels()
    draw_image(one, Section(sections["image"], grid))
    caption = "The zero lag's depth derivative, over the illumination." + _where(grid)
    blocks = [figure_block("Image", caption, figure)]
    caption = (
        "With the right velocity, events focus at zero lag. Below, each depth is equalised, for picking."
    )
    for name in lags:
        cut = gathers[
            (slice(None), *(slice(None) if other == name else axes[other].size // 2 for other in lags))
        ]
        titled = {f"x = {x:.0f} m": gather for x, gather in zip(grid.x.values[columns], cut, strict=True)}
        blocks.append(
            figure_block(_LAG_LABELS[name][:-4] + "s", caption, lag_figure(titled, name, axes[name], grid.z))
        )
    return [*blocks, _velocity_block(grid, sections["velocity"]), table_block("Run", "", rows)]


def demigration_blocks(
    geometry: Geometry, given: np.ndarray, found: np.ndarray, history: np.ndarray, rows: Mapping[str, Any]
) -> list[Block]:
    shot = shot_at(geometry, float(np.median(geometry.source[:, 0])))
    shots = {"Demigrated": (shot, found)}
    if given[shot].any():
        shots |= {"Given": (shot, given), "Difference": (shot, given - found)}
    caption = (
        f"At x = {geometry.source[shot[0], 0]:.0f} m, all clipped alike; any direct-wave mute is applied."
    )
    misfit = history_figure({"": history}, "Share of the gathers unexplained")
    return [
        figure_block("A shot", caption, shots_figure(geometry, shots)),
        figure_block("Misfit", "The norm of the residual's depth derivative, over the gathers'.", misfit),
        table_block("Run", "", rows),
    ]
