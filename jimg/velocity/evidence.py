"""Runs the network over a line's velocity spectra, to find where they show primary reflections."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy.interpolate import make_interp_spline

from jimg.core.arrays import recomputed, safe_divide
from jimg.core.grid import Axis
from jimg.signal.smoothing import along, gaussian_matrix, onto_grid, tent_matrix
from jimg.velocity import splines
from jimg.velocity.network import ROW, STEP, SpectrumPanel, features
from jimg.velocity.path_weight import PathWeight, Weight, sum_paths
from jimg.velocity.spectra import Spectra

# The pooled sums are smoothed over this many times the local ones' width.
_WIDER = 5.0
_PANELS_AT_ONCE = 4


class Evidence(NamedTuple):
    """What each point of the spectra shows, on their `panels` and `levels`."""

    primary: Float[Array, "*x time v"]
    """The network's output: one or more where a primary surely has this velocity, and zero where none has."""
    event: Float[Array, "*x time v"]
    """From 0 to 1: whether anything lines up beyond chance, primary or not."""
    semblance: Float[Array, "*x time v"]
    power: Float[Array, "*x time v"]
    """Semblance's numerator."""
    lever: Float[Array, "*x time v"]
    reach: Float[Array, "*x time v"]


def panels_of(spectra: Spectra, lateral: ArrayLike) -> SpectrumPanel:
    """Resamples the spectra to the network's panels. `lateral` is the smoothing, in spread lengths."""
    coarse, grid, levels, dtype = spectra.coarse, spectra.panels, spectra.levels, spectra.parts.total.dtype
    scan, times = np.log(spectra.velocities), _times(spectra)
    across = make_interp_spline(scan, np.eye(len(scan)), min(3, len(scan) - 1))(levels.clip(*scan[[0, -1]]))
    down = gaussian_matrix((times - coarse.z.start) / coarse.z.step, coarse.z.size, _step(spectra) / 3, dtype)

    def resampled(values: ArrayLike, width: ArrayLike) -> Array:
        matrices = [
            gaussian_matrix(
                (new.values - old.start) / old.step, old.size, jnp.hypot(width / old.step, 0.3), dtype
            )
            for old, new in zip(coarse.lateral, grid.lateral, strict=True)
        ]
        return splines.evaluate(jnp.asarray(values), *matrices, down, across).reshape(-1, *shape)

    def sums(width: ArrayLike) -> Array:
        return jnp.stack([resampled(v, width) for v in spectra.parts[:3]], axis=1)

    shape, width = (grid.z.size, len(levels)), jnp.asarray(lateral * spectra.spread, dtype)
    scanned = (times[:, None] <= coarse.z.end) * ((levels > scan[0] - 1e-6) & (levels < scan[-1] + 1e-6))
    local, pooled = (_levelled(sums(one), scanned) for one in (width, _WIDER * width))
    if spectra.guide is not None:
        # The network sees only what the picks allow, and makes the best of that.
        allowed = spectra.guide.allowed(local[:, 0] / (local[:, 1] + 0.5))
        local, pooled = (one.at[:, 0].multiply(allowed) for one in (local, pooled))
    lever, reach = (jax.nn.relu(resampled(values, width)) for values in spectra.parts[5:])
    floor, over_water = jnp.zeros(len(local), dtype), jnp.asarray(levels - levels[0], dtype)
    if spectra.water is not None:
        floor = jnp.ravel(spectra.water.floor) / spectra.period
        over_water = jnp.asarray(levels, dtype) - jnp.log(spectra.water.velocity)
    subtracted = 0 if spectra.subtracted is None else spectra.subtracted
    shared = (
        (subtracted, shape),
        (scanned, shape),
        (times / spectra.period, shape[:1]),
        (over_water, shape[1:]),
    )
    each = (jnp.broadcast_to(jnp.asarray(values, dtype), (len(local), *size)) for values, size in shared)
    return SpectrumPanel(local, pooled, lever / spectra.period, reach, *each, floor=floor.astype(dtype))


def evidence_of(spectra: Spectra, weight: PathWeight) -> Evidence:
    """Applies the network of `weight` to every panel, after its lateral smoothing."""
    panels, grid, network = panels_of(spectra, weight.lateral), spectra.panels, weight.network
    assert network is not None
    # A few at a time bounds the memory, and whole batches are compiled once.
    rows = np.arange(-(-len(panels.floor) // _PANELS_AT_ONCE) * _PANELS_AT_ONCE) % len(panels.floor)  # pyright: ignore
    batches = jax.tree.map(lambda values: values[rows.reshape(-1, _PANELS_AT_ONCE)], panels)
    primary = jax.lax.map(recomputed(lambda some: network(jax.vmap(features)(some))), batches)

    coherent, total = jnp.asarray(panels.local)[:, 0], jnp.asarray(panels.local)[:, 1]
    faded = coherent / (total + 0.5) * panels.scanned
    # Noise scores below zero as often as above; events never do.
    chance = 16 * jnp.mean(jax.nn.relu(-faded) ** 2) + 0.002
    event = 1 - chance / (chance + jax.nn.relu(faded) ** 2)
    # Where the period was not known when the panels were laid out, their rows were stretched to suit it.
    position = (grid.z.values - grid.z.start) / (_step(spectra) * spectra.coarse.z.step)
    back = jax.nn.relu(1 - jnp.abs(position[:, None] - np.arange(grid.z.size))).astype(total.dtype)
    measures = coherent / (total + 1e-3), coherent, panels.lever, panels.reach
    found = primary.reshape(-1, *total.shape[1:])[: len(total)], event, *measures
    return Evidence(*(along(back, jnp.asarray(values), 1).reshape(*grid.shape, -1) for values in found))


def weights_of(spectra: Spectra, evidence: Evidence, weight: Weight) -> Float[Array, "*x time v"]:
    """The path weights: the share of all velocity paths that pass each point of the panels."""
    time = spectra.panels.z
    start, row = time.start / spectra.nominal_period, time.step / spectra.period
    return sum_paths(evidence.primary, weight, start, row)


def on_scan(values: Float[Array, "*x time v"], spectra: Spectra) -> Float[Array, "*x time v"]:
    """Resamples values from the panels to the spectra's own grid and trial velocities."""
    scan, levels = np.log(spectra.velocities), Axis(len(spectra.levels), STEP, spectra.levels[0])
    across = tent_matrix(scan, levels, max(STEP, np.diff(scan).max()), values.dtype)
    return along(across, onto_grid(values, spectra.panels, spectra.coarse), values.ndim - 1)


def _step(spectra: Spectra) -> Array:
    """The distance between two rows of a panel, in the spectra's samples."""
    return jnp.maximum(ROW * spectra.period, spectra.panels.z.step) / spectra.coarse.z.step


def _times(spectra: Spectra) -> Array:
    time = spectra.coarse.z
    return time.start + time.step * _step(spectra) * np.arange(spectra.panels.z.size)


def _levelled(sums: Float[Array, "place 3 time v"], scanned: Array) -> Array:
    """Divides each panel by its mean total. One that has almost no traces stays faint."""
    mean = jnp.sum(sums[:, 1] * scanned, axis=(1, 2)) / jnp.sum(scanned)
    sums = safe_divide(sums, jnp.hypot(mean, 0.1 * mean.mean())[:, None, None, None])
    return sums.at[:, 1].max(0)
