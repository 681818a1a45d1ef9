"""The plots of the CRS method."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jimg.core.section import Section
from jimg.report import panels, spectra
from jimg.report.page import Block, plot_block
from jimg.report.parts import Curve


def attribute_block(sections: Mapping[str, Section]) -> Block:
    """`sections` are the method's outputs, by name."""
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
        panels.section_panel(one, name, "Velocity (m/s)", "turbo", limits=limits)
        for name, one in stages.items()
    )
    caption = f"Values are kept where the coherence after migration reaches {threshold:.2g}."
    return plot_block("Velocity refinement", caption, *shown, widths=(1, 1), height=380)


def gathers_block(before: Section, after: Section) -> Block:
    frames = panels.gather_frames({"Raw": before, "Refined": after})
    caption = "Migrated with the raw velocity and the refined one."
    return plot_block("Gathers before and after", caption, frames=frames)


def spectra_block(before: Section, after: Section) -> Block:
    images = {"migrated": before, "deconvolved": after}
    traces = {name: (image.values, image.grid.z.step) for name, image in images.items()}
    caption = "The image and its deconvolution, each to its own peak."
    return spectra.spectra_block("Spectra before and after", caption, traces)


def scan_block(trials: Any, semblance: Any, used: Any) -> Block:
    curve = Curve("gathers", np.asarray(trials), np.asarray(semblance), "line and dots")
    caption = f"The angle and R_NIP are fixed. If sound, they peak at the {used:.0f} m/s that scaled them."
    graph = panels.graph("Near-surface velocity (m/s)", "Semblance", curve)
    return plot_block("Near-surface scan", caption, graph, height=300)
