"""Sections, gathers, volumes and plain arrays."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jimg.core.errors import InputError
from jimg.core.grid import Axis
from jimg.core.section import Section
from jimg.io.files import TraceFiles
from jimg.io.sections import Domain
from jimg.io.spacing import Spacing, split_spacing
from jimg.report import imaging, panels
from jimg.report.page import Block, plot_block
from jimg.report.parts import DEPTH, DISTANCE, TIME, Curve, Panel, Raster
from jimg.report.spectra import spectra_block
from jimg.report.volumes import sliced

_MOST_SAMPLES = 16_000_000


def is_signed(section: Section) -> bool:
    """Amplitudes are, and velocities and their like are not."""
    return bool((np.asarray(section.values) < 0).any() or not np.any(section.values))


class Labels(NamedTuple):
    quantity: str = "Value"
    """What a section with no negative value holds."""
    across: str = panels.OFFSET
    """The axis of a gather."""
    tomogram: bool = False


def labels_of(files: TraceFiles) -> Labels:
    """As far as a file's name, or our text header, tells."""
    name, text = files.paths[0].name.lower(), files.blocks[0].text.lower() if files.facts else ""
    across = "Angle (degrees)" if "angle gathers" in text else panels.OFFSET
    if "uncertainty" in name:
        return Labels("Standard deviation" + bool(text) * (" (m)" if "depths in m" in text else " (m/s)"))
    is_velocity = "VELOCITY" in files.facts or "velocity" in name or "tomogram" in text
    return Labels("Velocity (m/s)" if is_velocity else "Value", across, "tomogram" in text)


def section_blocks(
    title: str, section: Section, labels: Labels | None = None, *, brief: bool = False
) -> list[Block]:
    """`brief` leaves out the spectrum."""
    section, grid = replace(section, values=np.asarray(section.values)), section.grid
    quantity, across, tomogram = labels or Labels()
    if tomogram and not grid.y and section.datum is not None and not np.ptp(section.datum):
        return [_tomogram_block(title, section)]
    if section.offsets is not None:
        stack = replace(section, values=section.values.sum(axis=-2), offsets=None)
        caption = "The sum of the gathers. Click on it for the nearest one."
        return [imaging.gathers_block(title, caption, stack, {"Gather": section}, across=across)]
    name, colours = ("Amplitude", None) if is_signed(section) else (quantity, "turbo")
    if grid.y:
        blocks = sliced(
            section.values, grid.axes, (DISTANCE, "y (m)", panels.vertical_label(grid)), name, colours
        )
        blocks = [replace(one, title=f"{title}: {one.title.lower()}") for one in blocks] if brief else blocks
    else:
        blocks = [plot_block(title, "", panels.section_panel(section, "", name, colours), height=680)]
    if not (brief or colours) and grid.domain == "time":
        traces = {"": (section.values, grid.z.step)}
        blocks.append(spectra_block("Spectrum", "The mean of the traces, to its peak.", traces))
    return blocks


def _tomogram_block(title: str, model: Section) -> Block:
    """By elevation, and without the air, which the file fills with the velocity of the ground below it."""
    values = model.values
    air = np.logical_and.accumulate(np.diff(values, append=np.nan) == 0, axis=1)
    ground = replace(model, values=np.where(air, np.nan, values))
    return plot_block(title, "The air is blank.", panels.elevation_panel(ground, "Velocity (m/s)", "turbo"))


def array_blocks(
    values: np.ndarray, spacing: Spacing, domain: Domain | None, notes: list[str]
) -> list[Block]:
    """`values` may be mapped from a file; only what is shown is read."""
    values, (across, down) = np.atleast_1d(values.squeeze()), split_spacing(spacing)
    if values.ndim > 3:
        raise InputError(f"The array has shape {values.shape}; give (x, z), (x, y, z) or one profile.")
    labels, steps = ["Column", "Row", "Sample"], [1.0, 1.0, 1.0]
    if across:
        labels, steps = (
            [DISTANCE, "y (m)", {"time": TIME, "depth": DEPTH, None: "Time or depth"}[domain]],
            [across, across, down or across],
        )
    else:
        notes.append(
            "An array states no positions, so the axes count from 0; --spacing and --domain give them."
        )
    kept = {1: [2], 2: [0, 2], 3: [0, 1, 2]}[values.ndim]
    axes, labels = (
        [Axis(size, steps[k]) for size, k in zip(values.shape, kept, strict=True)],
        [labels[k] for k in kept],
    )
    if values.ndim == 3:
        signed = (values[len(values) // 2] < 0).any()
        return sliced(values, axes, labels, *(("Amplitude", None) if signed else ("Value", "turbo")))
    stride = math.ceil(values.size / (_MOST_SAMPLES if values.ndim == 2 else 20_000))
    values, positions = np.array(values[::stride], np.float64), axes[0].values[::stride]
    left_out = [f"All but 1 {'column' if values.ndim == 2 else 'sample'} in {stride}."] * (stride > 1)
    if values.ndim == 1:
        shown = Panel("", "Value", labels[0], curves=[Curve("", values, positions)])
    else:
        name, colours = ("Amplitude", None) if (values < 0).any() else ("Value", "turbo")
        shown = Panel("", labels[0], labels[1], [Raster(name, values, positions, axes[1].values, colours)])
    return [plot_block("Array", "", shown, height=680, left_out=left_out)]
