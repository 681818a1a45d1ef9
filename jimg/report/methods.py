"""The plots that belong to one method: CRS, depth imaging, the well tie, descent and the i-cube."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jimg.core.grid import Grid
from jimg.core.labelled import clip_level
from jimg.core.section import Section
from jimg.core.well import Well
from jimg.report import overviews, panels
from jimg.report.imaging import INTERVAL, field_block, image_block, velocity_overlays
from jimg.report.page import Block, plot_block
from jimg.report.panels import DEPTH, VELOCITY, Curve, Frame, Panel

# A well's synthetic trace takes the place of this share of the image.
_SYNTHETIC_WIDTH = 0.03


def attribute_block(sections: Mapping[str, Section]) -> Block:
    """The CRS attributes. `sections` are the method's outputs, by name."""
    coherence = sections["crs_coherence"]
    top = max(float(np.quantile(coherence.values, 0.99)), 1e-3)
    clear = coherence.values >= min(0.2 * top, coherence.values.max())
    nip, normal = sections["crs_nip_radius"].values, sections["crs_normal_radius"].values
    angle, radius, ratio = (
        replace(coherence, values=np.where(clear, values, np.nan))
        for values in (sections["crs_angle"].values, nip, nip / normal)
    )
    shown = (
        panels.section_panel(coherence, "", "Coherence", "viridis", limits=(0, top)),
        panels.section_panel(angle, "", "Emergence angle (degrees)", "turbo", limits=(-45, 45)),
        panels.section_panel(radius, "", "R_NIP (m)", "turbo", limits=(0, np.quantile(nip[clear], 0.99))),
        panels.section_panel(ratio, "", "R_NIP / R_N", "turbo", limits=(-1.2, 1.2)),
    )
    caption = "Blank where the coherence is low. R_NIP / R_N is 0 for a plane and 1 for a diffractor."
    return plot_block("CRS attributes", caption, *shown, widths=(1, 1), height=380)


def stages_block(stages: Mapping[str, Section], threshold: float) -> Block:
    """Four velocities by name, of which the last sets the colours. NaN is a gap."""
    last = list(stages.values())[-1].values
    limits = 0.97 * last.min(), 1.03 * last.max()
    shown = (
        panels.section_panel(one, name, VELOCITY, "turbo", limits=limits) for name, one in stages.items()
    )
    caption = f"Values are kept where the coherence after migration reaches {threshold:.2g}."
    return plot_block("Velocity refinement", caption, *shown, widths=(1, 1), height=380)


def refined_gathers_block(before: Section, after: Section) -> Block:
    frames = panels.gather_frames({"Raw": before, "Refined": after})
    caption = "Migrated with the raw velocity and the refined one."
    return plot_block("Gathers before and after", caption, frames=frames)


def spectra_block(before: Section, after: Section) -> Block:
    images = {"migrated": before, "deconvolved": after}
    traces = {name: (image.values, image.grid.z.step) for name, image in images.items()}
    caption = "The image and its deconvolution, each to its own peak."
    return overviews.spectra_block("Spectra before and after", caption, traces)


def scan_block(trials: Any, semblance: Any, used: Any) -> Block:
    curve = Curve("gathers", np.asarray(trials), np.asarray(semblance), "line and dots")
    caption = f"The angle and R_NIP are fixed. If sound, they peak at the {used:.0f} m/s that scaled them."
    graph = panels.graph("Near-surface velocity (m/s)", "Semblance", curve)
    return plot_block("Near-surface scan", caption, graph, height=300)


def depth_blocks(
    image: Section,
    velocity: Section,
    uncertainty: Section,
    depth_uncertainty: Section,
    gathers: Section,
    start: Section,
    flatness: np.ndarray,
) -> list[Block]:
    """The report of `jimg depth`. `flatness` is the held-out shots' semblance in each round, from 0."""
    layers = velocity_overlays(velocity, INTERVAL, None, uncertainty)
    layers.append(panels.raster_of(depth_uncertainty, "Uncertainty of depth (m)", "magma"))
    caption = (
        "The depth migration, from the datum. Positive amplitudes are dark. Click on it for the nearest "
        "gather: events are flat where the velocity is right."
    )
    frames = panels.gather_frames({"Angle gather": gathers}, "Angle (degrees)")
    history = Curve("held out", np.arange(len(flatness)), flatness, "line and dots")
    overlaid = "Over the image. The uncertainties are one standard deviation."
    held_out = "Semblance across offset of every fourth shot, which the fit never sees. Round 0 is the start."
    return [
        image_block("Image", caption, image, *layers, frames=frames),
        image_block("Velocity", overlaid, image, *layers, overlaid=True),
        field_block("Start and result", "Of the tomography.", {INTERVAL: velocity, "Start (m/s)": start}),
        plot_block("Flatness", held_out, panels.graph("Round", "Semblance", history), height=340),
    ]


def mistie_block(
    well: Well, levels: np.ndarray, misties: np.ndarray, z: np.ndarray, velocities: np.ndarray
) -> Block:
    """The mis-ties at the well's `levels`, and the velocities at the depths `z`: untied, then tied."""
    speeds = 2 * np.diff(levels) / np.diff(np.interp(levels, well.depth, well.time)).clip(1e-9)
    names = "before the tie", "after"
    left = [Curve(name, one, levels, "line and dots") for name, one in zip(names, misties, strict=True)]
    right = [Curve(name, one, z) for name, one in zip(names, velocities, strict=True)]
    blocky = np.repeat(speeds.clip(0, 2 * velocities.max()), 2)
    right.append(Curve("well", blocky, np.repeat(levels, 2)[1:-1]))
    caption = "A positive mis-tie is an image that is too deep."
    if well.logged is not None:
        caption += " If no synthetic places a log in time, it counts from the log's top."
    both = Panel("", "Mis-tie (m)", DEPTH, curves=left), Panel("", INTERVAL, DEPTH, curves=right)
    return plot_block("Well tie", caption, *both)


def synthetic_block(image: Section, x: float, trace: np.ndarray, correlation: float, phase: float) -> Block:
    """The image, with the well's synthetic trace spliced in. That is zero outside the well."""
    grid, values = image.grid, image.values.copy()
    near = np.abs(grid.x.values - x) <= max(_SYNTHETIC_WIDTH * grid.x.size, 1) * grid.x.step
    logged = trace != 0
    inside = np.ix_(near, logged)
    values[inside] = trace[logged] * np.std(values[inside]) / (np.std(trace[logged]) + 1e-30)
    sides = grid.x.values[near][[0, -1]] + np.array([-0.5, 0.5]) * grid.x.step
    top, bottom = grid.z.values[logged][[0, -1]]
    frame = Curve(
        "synthetic", sides[[0, 1, 1, 0, 0]], np.array([top, top, bottom, bottom, top]), colour="red"
    )
    caption = (
        "In the frame is the well's reflectivity, with the image's spectrum and the constant phase that fits "
        f"best, {phase:.0f} degrees. Its correlation with the image is {correlation:.2f}."
    )
    clip = clip_level(values[:, logged])
    shown = panels.section_panel(replace(image, values=values), limits=(-clip, clip), curves=[frame])
    return plot_block("Synthetic trace", caption, shown)


def descent_blocks(
    history: Sequence[np.ndarray], start: Section, found: Section, interval: Section
) -> list[Block]:
    change = replace(found, values=100 * (found.values / start.values - 1))
    limit = max(float(np.abs(change.values).max()), 0.1)
    models = (
        panels.section_panel(change, "", "Change in rms velocity (%)", "red-blue", limits=(-limit, limit)),
        panels.section_panel(interval, "", INTERVAL, "turbo"),
    )
    first, losses = 0, []
    for number, stage in enumerate(history, 1):
        steps = first + np.arange(len(stage))
        losses.append(Curve(f"stage {number}", steps, np.asarray(stage), "line and dots"))
        first += len(stage) - 1
    update = "The change from the start, and the interval velocity beneath the result."
    descent = "Each stage adds frequencies and offsets, so only its own losses compare."
    return [
        plot_block("Update", update, *models, height=440),
        plot_block("Descent", descent, panels.graph("Step", "Loss", *losses), height=300),
    ]


def slider_block(
    velocities: np.ndarray, migration: np.ndarray, demigration: np.ndarray, grid: Grid, **options: Any
) -> Block:
    """Both (velocity, x, time) cubes side by side, one velocity at a time and all at one clip."""
    clip = max(clip_level(panel) for panel in migration)
    panel, frames = partial(panels.section_panel, limits=(-clip, clip), rough=True), []
    for velocity, migrated, demigrated in zip(velocities, migration, demigration, strict=True):
        both = panel(Section(migrated, grid), "Migrated"), panel(Section(demigrated, grid), "Demigrated")
        frames.append(Frame(f"{velocity:.0f} m/s", both))
    caption = "Slide through the velocities. Dipping events move when migrated, and stay when demigrated."
    return plot_block("The two cubes", caption, frames=frames, slider="Velocity", **options)


def depth_block(image: Section, velocity: Section) -> Block:
    caption = "Poststack depth migration of the zero-offset section, with the Dix velocity as an overlay."
    return image_block("Depth image", caption, image, panels.raster_of(velocity, INTERVAL, "turbo"))
