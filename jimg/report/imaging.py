"""The figures that every imaging method's report has."""

from dataclasses import replace

import numpy as np

from jimg.core.geometry import Geometry
from jimg.core.grid import Axis, Grid
from jimg.core.section import Section
from jimg.core.streaming import Traces
from jimg.report import plots
from jimg.report.page import Block, figure_block
from jimg.signal.filters import mean_spectrum


def image_block(title: str, caption: str, image: Section) -> Block:
    figure, (axes,) = plots.panels()
    plots.draw_image(axes, image)
    return figure_block(title, caption, figure)


def result_blocks(
    image: Section, velocity: Section, confidence: Section, uncertainty: Section, gathers: Section
) -> list[Block]:
    overlay, (axes,) = plots.panels()
    plots.draw_image(axes, image)
    plots.draw_field(axes, velocity, "Rms velocity (m/s)", alpha=0.45)
    trust, (axes, other) = plots.panels(2, height=7.5, sharex=True)
    percent = replace(uncertainty, values=100 * uncertainty.values / velocity.values)
    plots.draw_field(other, percent, "Standard deviation of the velocity (%)", cmap="magma", vmin=0, vmax=10)
    plots.draw_field(axes, confidence, "Confidence (0 to 1)", cmap="viridis", vmin=0, vmax=1)
    where = " This and the other sections are the middle inline." if image.grid.y else ""
    return [
        image_block(
            "Image", f"The time migration, from the datum. Positive amplitudes are dark.{where}", image
        ),
        *([_volume_block(image, image.grid.y)] if image.grid.y else []),
        figure_block("Velocity", "The rms velocity, over the image.", overlay),
        figure_block("Confidence", "Where it is low, the velocity is carried over from elsewhere.", trust),
        figure_block("Gathers", "Events are flat where the velocity is right.", plots.gather_figure(gathers)),
    ]


def _volume_block(image: Section, y: Axis) -> Block:
    figure, (crossline, plan) = plots.panels(1, 2)
    x, z, clip = image.grid.x, image.grid.z, plots.clip_level(image.inline().values)
    plots.draw_image(crossline, Section(image.values[x.size // 2], Grid(y, z)), clip)
    crossline.set(xlabel="y (m)", title=f"x = {x.values[x.size // 2]:.0f} m")
    level = int(np.abs(image.inline().values).sum(axis=0).argmax())
    plots.draw_map(plan, image.values[..., level], x, y, cmap="gray_r", vmin=-clip, vmax=clip)
    plan.set_title(f"{z.values[level]:.3f} s")
    return figure_block("Crossline and time slice", "The middle crossline, and the strongest time.", figure)


def input_blocks(raw: Traces, geometry: Geometry, used: np.ndarray, dt: float, image: Section) -> list[Block]:
    """`raw` are the traces as read, with their geometry; `used` are the conditioned ones, `dt` apart."""
    spectra = {
        "as read": mean_spectrum(
            raw[np.unique(np.linspace(0, len(raw) - 1, 1000).astype(int))], geometry.time.step
        ),
        "conditioned": mean_spectrum(used, dt),
        "image": mean_spectrum(image.values, image.grid.z.step),
    }
    return [
        figure_block(
            "Spectra", "Mean amplitude spectra, each to its own peak.", plots.spectra_figure(spectra)
        ),
        figure_block("Geometry and fold", "All the live traces.", plots.geometry_figure(geometry, image)),
    ]


def semblance_block(semblance: np.ndarray, coarse: Grid, velocities: np.ndarray, velocity: Section) -> Block:
    """(x, time, velocity) spectra on a coarse grid, at four places, with the velocity found."""
    semblance, velocity = semblance[:, coarse.y.size // 2] if coarse.y else semblance, velocity.inline()
    figure, axes = plots.panels(1, 4, sharey=True)
    columns = np.linspace(0, coarse.x.size - 1, 6).astype(int)[1:-1]
    top = max(float(np.quantile(semblance[columns], 0.999)), 1e-3)
    meshes = []
    for one, column in zip(axes, columns, strict=True):
        x = coarse.x.values[column]
        meshes.append(one.pcolormesh(velocities, coarse.z.values, semblance[column], vmin=0, vmax=top))
        nearest = np.abs(velocity.grid.x.values - x).argmin()
        one.plot(velocity.values[nearest], velocity.grid.z.values, color="white", linewidth=1)
        one.set(title=f"x = {x:.0f} m", xlabel="Velocity (m/s)", ylim=(coarse.z.end, coarse.z.start))
    axes[0].set_ylabel(plots.vertical_label(coarse))
    figure.colorbar(meshes[0], ax=axes, pad=0.01, label="Semblance")
    return figure_block(
        "Velocity spectra", "Semblance of migrated gathers, and the velocity in white.", figure
    )
