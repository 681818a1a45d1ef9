"""The figures of a velocity descent."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jimg.core.section import Section
from jimg.report import plots
from jimg.report.page import Block, figure_block


def descent_blocks(
    history: Sequence[np.ndarray], start: Section, found: Section, interval: Section
) -> list[Block]:
    models, (left, right) = plots.panels(1, 2, height=4.5, sharey=True)
    change = replace(found, values=100 * (found.values / start.values - 1))
    limit = max(float(np.abs(change.values).max()), 0.1)
    plots.draw_field(left, change, "Change in rms velocity (%)", cmap="RdBu_r", vmin=-limit, vmax=limit)
    plots.draw_field(right, interval, "Interval velocity (m/s)")
    losses, (axes,) = plots.panels(height=3)
    first = 0
    for number, stage in enumerate(history, 1):
        axes.plot(first + np.arange(len(stage)), stage, marker=".", label=f"stage {number}")
        first += len(stage) - 1
    axes.set(xlabel="Step", ylabel="Loss")
    axes.legend()
    return [
        figure_block(
            "Update", "The change from the start, and the interval velocity beneath the result.", models
        ),
        figure_block(
            "Descent", "Each stage adds frequencies and offsets, so only its own losses compare.", losses
        ),
    ]
