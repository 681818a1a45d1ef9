"""A picture of each result on the proving ground, and a page of them."""

from collections.abc import Sequence
from html import escape
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jimg
from experiments.proving_lines import Truth
from experiments.proving_scores import Score, eastings, section_in, velocity_at

PICTURE = "proving.jpg"


def draw_result(folder: Path, survey: jimg.Survey, truth: Truth) -> None:
    """A shot, the image with the true points, and the velocity found against the true one."""
    figure = Figure(figsize=(15, 5), layout="constrained")
    shot, section, curves = figure.subplots(1, 3, width_ratios=(2, 4, 2.5))
    geometry = survey.geometry
    shots = np.unique(geometry.source[:, 0])
    rows = np.flatnonzero(geometry.source[:, 0] == shots[len(shots) // 2])
    gained = survey.traces[rows] * (geometry.time.values + 0.05 * geometry.time.end)
    _show(shot, gained / gained.std(1, keepdims=True), geometry.offset[rows], geometry.time.values, 0.95)
    shot.set(title="The middle shot", xlabel="Offset (m)", ylabel="Time (s)")
    if (image := section_in(folder, "image")) is not None:
        _show(section, image.values, eastings(image), image.grid.z.values, 0.99)
    section.set(title="The image and the true points", xlabel="x (m)", ylim=(geometry.time.end, 0))
    found = velocity_at(folder, truth.points)
    for reflector in np.unique(truth.reflector):
        on, colour = truth.reflector == reflector, f"C{reflector}"
        section.plot(*truth.points[on][::2].T, ".", color=colour, markersize=4)
        curves.plot(truth.points[on, 0], truth.velocity[on], "--", color=colour)
        curves.plot(truth.points[on, 0], found[on], color=colour)
    curves.set(title="Rms velocity (m/s): found, and true (dashed)", xlabel="x (m)")
    figure.savefig(folder / PICTURE, dpi=90)


def write_index(path: Path, results: Path, scores: Sequence[Score], summary: Sequence[str]) -> None:
    """The summary, then the lines' pictures with the worst first."""
    parts = ['<!doctype html><meta charset="utf-8"><title>Proving ground</title><h1>Proving ground</h1>']
    parts.append("<pre>" + escape("\n".join(summary)) + "</pre>")
    for score in sorted(scores, key=lambda score: score.badness, reverse=True):
        folder = (results / score.name).relative_to(path.parent).as_posix()
        error = f"{score.error:.2f} % off" if score.errors.size else "no reflection"
        parts.append(
            f'<h2><a href="{folder}/report.html">Seed {score.name}</a>: {error}, {escape(score.verdict)}</h2>'
            f"<p>{score.truth.kind}, by {score.truth.engine}: {', '.join(score.truth.traits)}</p>"
            f'<img src="{folder}/{PICTURE}" alt="A shot, the image and the velocity" style="max-width:100%">'
        )
    path.write_text("\n".join(parts), encoding="utf-8")


def _show(axes: Axes, values: np.ndarray, x: np.ndarray, time: np.ndarray, quantile: float) -> None:
    clip, extent = float(np.quantile(np.abs(values), quantile)) or 1.0, (x[0], x[-1], time[-1], time[0])
    axes.imshow(values.T, cmap="gray", vmin=-clip, vmax=clip, aspect="auto", extent=extent)
