"""From the zero-offset section to its images in time and depth (Yilmaz, steps 12 to 14)."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jimg.core.area import Area
from jimg.core.geometry import Geometry
from jimg.core.grid import Axis
from jimg.core.line import Line
from jimg.core.section import Section
from jimg.core.trees import on_host
from jimg.kirchhoff.aperture import Aperture
from jimg.kirchhoff.depth import KirchhoffDepth
from jimg.kirchhoff.time import KirchhoffTime
from jimg.methods.icube.picking import Picks
from jimg.signal.smoothing import gaussian
from jimg.velocity.dix import dix
from jimg.velocity.spectra import Spectra
from jimg.velocity.splines import spline_smooth

# Picks reach this confidence on noise alone.
_NOISE_CONFIDENCE = 0.3


@jax.jit
def interval_velocity(spectra: Spectra, picks: Picks) -> Array:
    """From picks smoothed over a few spreads: Dix's formula assumes layers, and dips make picks too fast."""
    grid, trust = spectra.grid, jnp.maximum(picks.confidence - _NOISE_CONFIDENCE, 0) ** 2
    knots, stiffness = (spectra.spread, 3 * spectra.nominal_period), jnp.array([10, 0.01])
    smooth = jnp.exp(spline_smooth(jnp.log(picks.velocity), trust + 1e-3, grid, knots, stiffness))
    weights = gaussian(trust, [spectra.spread / 2 / axis.step for axis in grid.lateral])
    return dix(smooth, grid.z, weights=weights).velocity


def migrate_section(
    section: Section, velocity: ArrayLike, aperture: Aperture | None = None, depth: Axis | None = None
) -> Section:
    """Poststack migration from the section's datum: in time, or with an interval velocity on `depth`."""
    grid, datum = section.grid, 0.0 if section.datum is None else section.datum
    steps, across = [axis.step for axis in grid.lateral], grid.y.values if grid.y else [0.0]
    x, y = np.meshgrid(grid.x.values, across, indexing="ij")
    stations = np.column_stack([x.ravel(), y.ravel(), np.broadcast_to(datum, grid.shape[:-1]).ravel()])
    geometry = Geometry.from_world(
        stations, stations, grid.z, line=Area(bin=(steps[0], steps[1])) if grid.y else Line()
    )
    kind, grid = (
        (KirchhoffTime, grid) if depth is None else (KirchhoffDepth, replace(grid, z=depth, domain="depth"))
    )
    operator = kind(geometry, grid, velocity, datum=datum, aperture=aperture, trace_spacing=np.squeeze(steps))
    return replace(
        section,
        values=on_host(operator.T(on_host(section.values).reshape(geometry.shape))),
        grid=grid,
    )
