"""The scan of the near-surface velocity in eq. 2 of Glöckner et al."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jimg.core.arrays import safe_divide
from jimg.core.grid import Grid
from jimg.core.steps import counted
from jimg.core.trees import on_host
from jimg.kirchhoff.fold import liveness, normalise
from jimg.methods.crs.method import migrated
from jimg.methods.crs.velocity import attribute_velocity
from jimg.methods.prestack import Prestack
from jimg.signal.semblance import semblance_parts
from jimg.traveltime.crs import Wavefront


def near_surface_semblance(
    line: Prestack, attributes: Sequence[ArrayLike], trials: Sequence[float], limits: tuple[float, float]
) -> list[Array]:
    """The semblance of the migrated gathers for each trial v0; one migration each.

    `attributes` are sections of the angle in radians, R_NIP and their coherence.
    """
    return [
        on_host(_semblance(*migrated(line, _velocity(*attributes, float(trial), line.grid, limits))))
        for trial in counted("near-surface scan", trials)
    ]


@jax.jit
def _velocity(
    angle: Array, nip_radius: Array, coherence: Array, trial: float, grid: Grid, limits: tuple[float, float]
) -> Array:
    time = np.maximum(grid.z.values, grid.z.step / 2).astype(angle.dtype)
    wavefront = Wavefront.from_attributes(time, angle, nip_radius, np.inf, trial)
    return attribute_velocity(wavefront, coherence, grid, limits)


@jax.jit
def _semblance(gathers: Array, fold: Array) -> Array:
    coherent, total = semblance_parts(normalise(gathers / jnp.abs(gathers).max(), fold), liveness(fold))
    return safe_divide(coherent.sum(), total.sum())
