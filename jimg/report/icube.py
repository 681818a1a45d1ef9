"""The i-cube's figures: a slider through the velocities of its two cubes."""

import json

import numpy as np

from jimg.core.grid import Grid
from jimg.core.section import Section
from jimg.report import plots
from jimg.report.page import Block, data_url, figure_block

_SLIDER = """<p><label>Velocity <input id="cube-slider" type="range" min="0" max="{last}" value="{first}"
style="width: 60%; vertical-align: middle"></label> <output id="cube-velocity">{label}</output></p>
{frames}<script>
{{
  const slider = document.getElementById("cube-slider"), labels = {labels};
  const show = () => {{
    document.querySelectorAll(".cube-panel").forEach((panel, k) => panel.hidden = k != slider.value);
    document.getElementById("cube-velocity").textContent = labels[slider.value];
  }};
  slider.addEventListener("input", show);
  show();
}}
</script>"""


def slider_block(velocities: np.ndarray, migration: np.ndarray, demigration: np.ndarray, grid: Grid) -> Block:
    """Both (velocity, x, time) cubes side by side, one velocity at a time and all at one clip."""
    figure, axes = plots.panels(1, 2, height=5, sharey=True)
    clip = max(plots.clip_level(panel) for panel in migration)
    for one, title in zip(axes, ("Migrated", "Demigrated"), strict=True):
        plots.draw_image(one, Section(migration[0], grid), clip)
        one.set_title(title)
    axes[1].set_ylabel("")
    labels, first, frames = [f"{velocity:.0f} m/s" for velocity in velocities], len(velocities) // 2, []
    for k, label in enumerate(labels):
        for one, cube in zip(axes, (migration, demigration), strict=True):
            one.images[0].set_data(cube[k].T)
        hidden = "" if k == first else " hidden"
        frames.append(f'<img class="cube-panel" src="{data_url(figure)}" alt="Panels at {label}"{hidden}>')
    html = _SLIDER.format(
        last=len(labels) - 1,
        first=first,
        label=labels[first],
        labels=json.dumps(labels),
        frames="".join(frames),
    )
    caption = "Slide through the velocities. Dipping events move when migrated, and stay when demigrated."
    return Block("The two cubes", caption, html)


def depth_block(image: Section, velocity: Section) -> Block:
    figure, (alone, under) = plots.panels(2, 1, height=9, sharex=True)
    for axes in (alone, under):
        plots.draw_image(axes, image)
    plots.draw_field(under, velocity, "Interval velocity (m/s)", alpha=0.45)
    caption = "Poststack depth migration of the zero-offset section, and the Dix velocity that made it."
    return figure_block("Depth image", caption, figure)
