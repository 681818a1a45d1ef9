"""The figures of `jimg prepare`."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from scipy.ndimage import uniform_filter1d

from jimg.core.geometry import Geometry
from jimg.core.grid import Axis
from jimg.core.section import Section
from jimg.report import plots
from jimg.report.page import Block, figure_block

Curve = tuple[np.ndarray, np.ndarray]


def _level(gather: np.ndarray, window: int) -> np.ndarray:
    power = uniform_filter1d(gather.astype(np.float64) ** 2, max(window, 1), axis=1).clip(0)
    return np.sqrt(power + 1e-4 * power.mean(axis=1, keepdims=True)) + 1e-300


def _draw_gather(axes: Axes, gather: np.ndarray, offset: np.ndarray, time: Axis) -> None:
    """Traces side by side, labelled by their offsets, which need not be even."""
    clip, ticks = plots.clip_level(gather), np.unique(np.linspace(0, len(gather) - 1, 5).astype(int))
    extent = (-0.5, len(gather) - 0.5, time.end + time.step / 2, time.start - time.step / 2)
    axes.imshow(gather.T, extent=extent, aspect="auto", cmap="gray_r", vmin=-clip, vmax=clip)
    axes.set_xticks(ticks, [f"{value:.0f}" for value in offset[ticks]])
    axes.set(xlabel="Offset (m)", ylabel="Time (s)")


def step_block(
    step: str, summary: str, views: Sequence[tuple[np.ndarray, Section | None, float]], geometry: Geometry
) -> Block:
    """`views` are a gather, the stack and its semblance, before and after. `geometry` is the gather's."""
    stacked = all(stack is not None for _, stack, _ in views)
    figure, axes = plots.panels(1 + stacked, 2, height=9 if stacked else 6, sharey=True)
    for k, (name, (gather, stack, semblance)) in enumerate(zip(("before", "after"), views, strict=True)):
        # A gain in time would hide the step that is one.
        window = 2 * geometry.time.size if step == "spreading" else geometry.time.size // 4
        _draw_gather(axes[k], gather / _level(gather, window), geometry.offset, geometry.time)
        axes[k].set_title(f"Gather {name}")
        if stacked and stack is not None:
            plots.draw_image(axes[2 + k], stack)
            axes[2 + k].set_title(f"Stack {name}: semblance {semblance:.3f}")
    return figure_block(
        step, f"{summary[0].upper()}{summary[1:]}. Amplitudes are balanced for display.", figure
    )


def picks_block(
    traces: np.ndarray, geometry: Geometry, shots: Sequence[np.ndarray], times: Mapping[str, np.ndarray]
) -> Block:
    """`times` may hold "picked", "rejected" and "modelled": a time or NaN for every trace."""
    figure, axes = plots.panels(2, 2, height=9)
    colours, time = {"picked": "tab:green", "rejected": "tab:red", "modelled": "tab:blue"}, geometry.time
    for one, rows in zip(axes[:3], shots, strict=False):
        rows = rows[np.argsort(geometry.offset[rows], kind="stable")]
        _draw_gather(one, traces[rows] / _level(traces[rows], time.size // 12), geometry.offset[rows], time)
        for name, values in times.items():
            one.plot(
                values[rows],
                "-" if name == "modelled" else ".",
                color=colours[name],
                markersize=3,
                label=name,
            )
        last = min(1.15 * np.nanmax(times["picked"]), time.end)
        one.set(title=f"Shot at x = {geometry.source[rows[0], 0]:.0f} m", ylim=(last, time.start))
    axes[0].legend()
    residual = "modelled" in times
    values = 1e3 * (times["picked"] - times.get("modelled", 0))
    axes[3].plot(np.abs(geometry.offset), values, ".", markersize=1.5, color="tab:gray")
    axes[3].set(
        xlabel="Offset (m)",
        ylabel="Picked less modelled (ms)" if residual else "Pick (ms)",
        title="All shots",
    )
    return figure_block(
        "First arrivals", "On the records as read. All the picks kept are in picks.csv.", figure
    )


def model_block(velocity: Section, coverage: Section, levels: Mapping[str, np.ndarray]) -> Block:
    """`levels` are elevations at each x, to draw over the model."""
    figure, axes = plots.panels(2, 1, height=7, sharex=True)
    grid, top = velocity.grid, np.asarray(velocity.datum)[0]
    extent = (*plots.edges(grid.x), *(top - np.array(plots.edges(grid.z)[::-1])))
    most = max(float(coverage.values.max()), 1.0)
    rays = np.where(coverage.values > 1e-4 * most, coverage.values, np.nan)
    for one, values, label, colours, norm in (
        (axes[0], velocity.values, "Velocity (m/s)", "turbo", None),
        (axes[1], rays, "Ray length in a cell (m)", "viridis", LogNorm(1e-4 * most, most)),
    ):
        figure.colorbar(
            one.imshow(values.T, extent=extent, aspect="auto", cmap=colours, norm=norm),
            ax=one,
            pad=0.01,
            label=label,
        )
        for (name, level), dashes in zip(levels.items(), ("-", "--", ":"), strict=False):
            one.plot(grid.x.values, level, dashes, color="black", linewidth=1, label=name)
        one.set_ylabel("Elevation (m)")
    axes[0].legend(loc="lower right")
    axes[1].set_xlabel(plots.DISTANCE)
    return figure_block(
        "Near surface", "The model, and its coverage. Where no ray passes, it is a guess.", figure
    )


def statics_block(kinds: Mapping[str, tuple[Curve, Curve]]) -> Block:
    """For each kind of static, the sources' and the receivers' x and shift in seconds."""
    figure, axes = plots.panels(len(kinds), 1, height=1 + 2.5 * len(kinds), sharex=True)
    for one, (kind, (sources, receivers)) in zip(axes, kinds.items(), strict=True):
        one.plot(receivers[0], 1e3 * receivers[1], ".-", linewidth=0.6, markersize=3, label="receivers")
        one.plot(sources[0], 1e3 * sources[1], "x", color="tab:red", markersize=4, label="sources")
        one.set_ylabel(f"{kind} (ms)")
        one.grid(alpha=0.3)
    axes[0].legend()
    axes[-1].set_xlabel(plots.DISTANCE)
    return figure_block("Statics", "Positive moves events later. Their sum is in statics.csv.", figure)
