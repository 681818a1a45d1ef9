"""Keeps a page small enough to send and to open, and says what that cost."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d

from jimg.report.parts import Curve, Panel, Plot, Raster

PAGE_BYTES = 16_000_000
"""Of samples. As text, and with the scripts, that is a page of about 27 MB."""
_FEWEST_FRAMES, _MOST_MARKERS = 8, 4000


def spread(count: int, most: int) -> np.ndarray:
    """At most so many of `count` indices, evenly, with both ends; or the middle one."""
    if most < 2:
        return np.array([count // 2])
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def fitted(plots: Sequence[Plot], budget: float = PAGE_BYTES) -> list[Plot]:
    """Small plots stay whole, and the large ones share equally what those leave."""
    sizes, kept = [bytes_of(plot) for plot in plots], list(plots)
    for waiting, k in zip(range(len(plots), 0, -1), np.argsort(sizes), strict=True):
        kept[k] = _within(plots[k], budget / waiting)
        budget -= bytes_of(kept[k])
    return kept


def bytes_of(plot: Plot) -> int:
    """What its samples and their headers take of a page."""
    rasters = (one for panel in plot.every_panel for one in (*panel.rasters, *panel.overlays))
    sizes = {
        id(one.values): one.values.size * (2 - one.rough)
        + sum(map(_bytes, (one.across, *one.headers.values())))
        for one in rasters
    }
    return sum(sizes.values()) + sum(_bytes(one) for frame in plot.frames for one in frame.table.values())


def _bytes(values: Any) -> int:
    return np.asarray(values).nbytes


def _within(plot: Plot, budget: float) -> Plot:
    said, count = list(plot.left_out), len(plot.frames)
    if (size := bytes_of(plot)) > budget and count > _FEWEST_FRAMES:
        # Whole frames go first, since a few sharp gathers tell more than many blurred ones.
        fixed = bytes_of(replace(plot, frames=()))
        most = int(count * max(budget - fixed, budget / 3) / max(size - fixed, 1))
        kept = spread(count, max(most, _FEWEST_FRAMES))
        plot = replace(
            plot, frames=[one for k, one in enumerate(plot.frames) if k in kept or "picks" in one.data]
        )
        if len(plot.frames) < count:
            said.append(f"{count - len(plot.frames)} of the slider's {count} positions, for lack of room.")
    excess = bytes_of(plot) / max(budget, 1)

    def smaller(panel: Panel) -> Panel:
        rasters, overlays = (
            [_raster(one, excess, said) for one in group] for group in (panel.rasters, panel.overlays)
        )
        return replace(
            panel, rasters=rasters, overlays=overlays, curves=[_curve(one, said) for one in panel.curves]
        )

    panels = [smaller(panel) for panel in plot.panels]
    frames = [replace(frame, panels=[smaller(panel) for panel in frame.panels]) for frame in plot.frames]
    return replace(plot, panels=panels, frames=frames, left_out=list(dict.fromkeys(said)))


def _raster(raster: Raster, excess: float, said: list[str]) -> Raster:
    if excess <= 1:
        return raster
    columns, rows = raster.values.shape
    # Toward the shape of a screen, so that a gather keeps its few traces and a long line its samples.
    across = int(np.clip(round(math.sqrt(excess * columns / rows)), 1, math.ceil(excess)))
    down = math.ceil(excess / across)
    steps = [
        f"all but 1 {what} in {step}" for what, step in (("trace", across), ("sample", down)) if step > 1
    ]
    said.append(f"Of {raster.name}: {', and '.join(steps)}.")
    return thinned(raster, across, down)


def thinned(raster: Raster, across: int, down: int) -> Raster:
    """One column and one row in so many. Amplitudes are smoothed first, against aliasing."""
    values = raster.values[::across]
    if down > 1 and raster.colours is None:
        values = gaussian_filter1d(values.astype(np.float32), 0.4 * down, axis=1)
    return replace(
        raster,
        values=np.ascontiguousarray(values[:, ::down]),
        across=raster.across[::across],
        down=raster.down[::down],
        headers={name: header[::across] for name, header in raster.headers.items()},
    )


def _curve(curve: Curve, said: list[str]) -> Curve:
    if (count := len(curve.across)) <= _MOST_MARKERS or curve.style not in ("dots", "crosses"):
        return curve
    said.append(f"Of {curve.name or 'the points'}: all but {_MOST_MARKERS:,} of {count:,}, drawn at random.")
    some = np.sort(np.random.default_rng(0).permutation(count)[:_MOST_MARKERS])
    return replace(curve, across=curve.across[some], down=curve.down[some])
