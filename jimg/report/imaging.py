"""The parts of every imaging method's report: the image, its velocity and gathers, and its input."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jimg.core.geometry import Geometry
from jimg.core.grid import Grid
from jimg.core.section import Section
from jimg.report import editors, panels
from jimg.report.overviews import geometry_block, slice_blocks, spectra_block
from jimg.report.page import Block, plot_block
from jimg.report.panels import Curve, Frame, Raster, even_indices
from jimg.runtime.streaming import Traces

RMS, INTERVAL = "Rms velocity (m/s)", "Interval velocity (m/s)"


def image_block(title: str, caption: str, image: Section, *overlays: Raster, **options: Any) -> Block:
    """A section, and beside it any `frames` of gathers, which a click on it chooses.

    Make its overlays with `panels.raster_of`. The options are those of `Plot`.
    """
    if frames := options.get("frames"):
        options.setdefault("widths", (3, *[1] * len(frames[0].panels)))
    return plot_block(title, caption, panels.section_panel(image, overlays=overlays), **options)


def field_block(title: str, caption: str, fields: Mapping[str, Section]) -> Block:
    """Several velocities, by name with their unit, on one colour scale. The reader chooses which shows."""
    every = np.concatenate([np.ravel(one.values) for one in fields.values()])
    limits = (np.nanmin(every), np.nanmax(every)) if np.nanmax(every) > np.nanmin(every) else None
    (name, first), *rest = fields.items()
    others = [panels.raster_of(one, other, "turbo", limits=limits) for other, one in rest]
    shown = panels.section_panel(first, "", name, "turbo", limits=limits, others=others)
    return plot_block(title, caption, shown, height=440)


def stack_block(image: Section, stack: Section) -> Block:
    caption = (
        "The NMO stack moves nothing sideways. A flat reflector should be as clear in the migration, and at "
        "the same time; dips steepen there, and diffractions collapse."
    )
    both = panels.section_panel(image, "Migration"), panels.section_panel(stack, "NMO stack")
    return plot_block("Migration and stack", caption, *both)


def velocity_overlays(
    velocity: Section, name: str, confidence: Section | None, uncertainty: Section | None
) -> list[Raster]:
    """Overlays of the velocity under this `name`, its uncertainty in per cent, and its confidence."""
    layers = [panels.raster_of(velocity, name, "turbo")]
    if uncertainty is not None:
        percent = replace(uncertainty, values=100 * uncertainty.values / velocity.values)
        layers.append(panels.raster_of(percent, "Uncertainty (%)", "magma", limits=(0, 10)))
    if confidence is not None:
        layers.append(panels.raster_of(confidence, "Confidence", "viridis", limits=(0, 1), rough=True))
    return layers


def result_blocks(
    image: Section,
    velocity: Section,
    confidence: Section,
    gathers: Section,
    *,
    uncertainty: Section | None = None,
    semblance: editors.Semblance | None = None,
    used: Section | None = None,
    eta: Section | None = None,
    stack: Section | None = None,
    guide: np.ndarray | None = None,
) -> list[Block]:
    """The image with its gathers, the stack, and the velocity.

    With `semblance`, the user can correct the velocity, starting from the picks of any `guide`. `used` is the
    velocity of the hyperbolas that flatten the gathers, if that is not `velocity`.
    """
    layers = velocity_overlays(velocity, RMS, confidence, uncertainty)
    if eta is not None and eta.values.any():
        layers.append(panels.raster_of(eta, "Eta", "viridis"))
    caption = (
        "The time migration, from the datum. Positive amplitudes are dark. Click on it for the nearest "
        "gather: events are flat where the velocity is right."
    ) + " This and the other sections are the middle inline." * bool(image.grid.y)
    if semblance is None:
        beside: dict[str, Any] = {"frames": panels.gather_frames({"Common-image gather": gathers})}
    else:
        frames = editors.velocity_frames(gathers, used or velocity, semblance, used and velocity, guide)
        editor = editors.velocity_editor(image.datum, line=not image.grid.y)
        beside = {"frames": frames, "widths": (3, 1.25, 1), "height": 620, "editor": editor}
    blocks = [image_block("Image", caption, image, *layers, **beside)]
    blocks += [stack_block(image, stack)] if stack else []
    caption = (
        "Over the image. The uncertainty is one standard deviation. Where the confidence is low, the "
        "velocity is carried over from elsewhere."
    )
    return [*blocks, *slice_blocks(image), image_block("Velocity", caption, image, *layers, overlaid=True)]


def input_blocks(raw: Traces, geometry: Geometry, used: np.ndarray, dt: float, image: Section) -> list[Block]:
    """The spectra and the geometry. `raw` are the traces as read, and `used` the prepared ones, at `dt`."""
    spectra = {
        "as read": (raw, geometry.time.step),
        "conditioned": (used, dt),
        "image": (image.values, image.grid.z.step),
    }
    return [
        spectra_block("Spectra", "Mean amplitude spectra, each to its own peak.", spectra),
        geometry_block(geometry, image.grid.x, image.grid.y, image.datum),
    ]


def semblance_block(semblance: np.ndarray, coarse: Grid, velocities: np.ndarray, velocity: Section) -> Block:
    """(x, time, velocity) spectra on a coarse grid, with the velocity found."""
    spectra, velocity, frames = editors.Semblance(semblance, coarse, velocities), velocity.inline(), []
    for column in even_indices(velocity.grid.x.size, panels.MOST_GATHERS):
        x = float(velocity.grid.x.values[column])
        found = Curve("ours", velocity.values[column], velocity.grid.z.values, colour="white")
        panel = editors.spectrum_panel(spectra, x, velocity.grid.z, [found])
        frames.append(Frame(panels.place_label(velocity, x), [panel], x))
    shown = panels.section_panel(velocity, "", RMS, "turbo")
    caption = "Semblance of migrated gathers, and the velocity in white."
    return plot_block("Velocity spectra", caption, shown, frames=frames, widths=(5, 2))
