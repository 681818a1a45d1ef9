"""The figures of the CRS method."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from jimg.core.section import Section
from jimg.report import plots
from jimg.report.page import Block, figure_block
from jimg.signal.filters import mean_spectrum


def attribute_block(sections: Mapping[str, Section]) -> Block:
    """`sections` are the method's outputs, by name."""
    coherence = sections["crs_coherence"]
    top = max(float(np.quantile(coherence.values, 0.99)), 1e-3)
    opacity = np.clip(coherence.values / (0.4 * top), 0, 1).T
    nip, normal = sections["crs_nip_radius"], sections["crs_normal_radius"]
    figure, axes = plots.panels(2, 2, height=8, sharex=True, sharey=True)
    plots.draw_field(axes[0], coherence, "Coherence", cmap="viridis", vmin=0, vmax=top)
    fields = (
        (sections["crs_angle"], "Emergence angle (degrees)", "Spectral", -45, 45),
        (
            nip,
            "R_NIP (m)",
            "turbo",
            0,
            np.quantile(nip.values[coherence.values >= 0.1 * coherence.values.max()], 0.99),
        ),
        (replace(nip, values=nip.values / normal.values), "R_NIP / R_N", "Spectral", -1.2, 1.2),
    )
    for one, (section, label, colours, low, high) in zip(axes[1:], fields, strict=True):
        one.set_facecolor("0.75")
        plots.draw_field(one, section, label, cmap=colours, vmin=low, vmax=high, alpha=opacity)
    caption = "Faded where the coherence is low. R_NIP / R_N is 0 for a plane and 1 for a diffractor."
    return figure_block("CRS attributes", caption, _outer_labels(figure))


def stages_block(stages: Mapping[str, Section], threshold: float) -> Block:
    """Four velocities by name, of which the last sets the colours. NaN is a gap."""
    figure, axes = plots.panels(2, 2, height=8, sharex=True, sharey=True)
    last = list(stages.values())[-1].values
    for one, (name, section) in zip(axes, stages.items(), strict=True):
        one.set(title=name, facecolor="0.75")
        plots.draw_field(one, section, "Velocity (m/s)", vmin=0.97 * last.min(), vmax=1.03 * last.max())
    caption = f"Values are kept where the coherence after migration reaches {threshold:.2g}."
    return figure_block("Velocity refinement", caption, _outer_labels(figure))


def gathers_block(before: Section, after: Section) -> Block:
    columns = np.linspace(0, after.grid.x.size - 1, 5).astype(int)[1:-1]
    figure, axes = plots.panels(1, 2 * len(columns), sharey=True)
    offsets, clip = np.asarray(after.offsets), plots.clip_level(after.values[columns])
    shown = [(column, *stage) for column in columns for stage in (("raw", before), ("refined", after))]
    for one, (column, name, gathers) in zip(axes, shown, strict=True):
        style = {"cmap": "gray_r", "vmin": -clip, "vmax": clip, "shading": "nearest"}
        one.pcolormesh(offsets, after.grid.z.values, gathers.values[column].T, **style)
        one.set(title=f"{after.grid.x.values[column]:.0f} m, {name}", xlabel="Offset (m)")
    axes[0].set(ylabel=plots.vertical_label(after.grid), ylim=plots.edges(after.grid.z)[::-1])
    return figure_block(
        "Gathers before and after", "Migrated with the raw velocity and the refined one.", figure
    )


def spectra_block(before: Section, after: Section) -> Block:
    images = {"migrated": before, "deconvolved": after}
    spectra = {name: mean_spectrum(image.values, image.grid.z.step) for name, image in images.items()}
    caption = "The image and its deconvolution, each to its own peak."
    return figure_block("Spectra before and after", caption, plots.spectra_figure(spectra))


def _outer_labels(figure: Figure) -> Figure:
    for axes in figure.axes:
        if axes.images:
            axes.label_outer()
    return figure
