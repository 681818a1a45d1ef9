"""The search for CRS attributes at every zero-offset sample."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike
from scipy.fft import irfft, next_fast_len, rfft

from jimg.core.acquisition import midpoint_spacing
from jimg.core.devices import map_devices
from jimg.core.errors import InputError
from jimg.core.geometry import Geometry
from jimg.core.grid import Axis, Grid
from jimg.core.progress import Progress, silent
from jimg.core.velocity import velocity_on
from jimg.kirchhoff.aperture import Aperture
from jimg.kirchhoff.operator import datum_on
from jimg.signal.filters import dominant_frequency, mean_spectrum
from jimg.traveltime.crs import Wavefront
from jimg.velocity.crs_scan import coarse_scan
from jimg.velocity.crs_semblance import (
    WINDOW,
    Measure,
    Moveout,
    Neighbours,
    Optimiser,
    Sample,
    Settings,
    Surface,
    as_wavefront,
    optimise_block,
)

_EVALUATIONS = {"gradient": 5, "nelder-mead": 50}
_WAVELENGTHS = 1.5
_SAMPLES_A_PERIOD = 16
# Samples optimised together: enough to repay a step of the loop over traces.
_BLOCK = 2500
# More traces than this add time and memory, and no accuracy.
_MOST_TRACES = 1024
# Below this share of the section's mean energy, a zone counts as silent.
_SILENCE = 1e-3


@dataclass(frozen=True, kw_only=True)
class CrsSearch:
    """How to search. None leaves a setting to the data."""

    surface: Surface = "implicit"
    optimiser: Optimiser = "gradient"
    evaluations: int | None = None
    """Of the semblance at each sample; 0 keeps the coarse scan's values."""
    half_width: float | None = None
    """The farthest that a midpoint lies from the central one, in metres; by default 1.5 wavelengths."""

    def __post_init__(self) -> None:
        for name, known in (("surface", get_args(Surface)), ("optimiser", get_args(Optimiser))):
            if getattr(self, name) not in known:
                raise InputError(f"The {name} is {getattr(self, name)!r}; give {' or '.join(known)}.")
        if self.evaluations is not None and self.evaluations < 0:
            raise InputError(f"The number of evaluations is {self.evaluations}; give 0 or more.")
        if self.half_width is not None and not 0 < self.half_width < math.inf:
            raise InputError(
                f"The CRS half-width is {self.half_width:g}; give a positive distance in metres."
            )


class CrsSections(NamedTuple):
    """What the search finds, on the grid, at unmigrated positions."""

    stack: Array
    coherence: Array
    """Semblance, less the 1 / fold that noise would score; zero where the data are silent."""
    wavefront: Wavefront


def search_crs(
    traces: ArrayLike,
    geometry: Geometry,
    grid: Grid,
    guide: ArrayLike,
    search: CrsSearch | None = None,
    *,
    datum: ArrayLike | None = None,
    aperture: Aperture | None = None,
    frequency: float | None = None,
    progress: Progress = silent,
) -> CrsSections:
    """A coarse scan, then the nearest maximum of semblance in all three attributes at once.

    Args:
        guide: a rough velocity: a number, a profile or a section. It sets the stretch mute, and
            stacking velocities are sought from 0.7 to 1.6 times it.
        datum: the elevation of time zero, as for `KirchhoffTime`.
        aperture: its stretch limit mutes the far offsets.
        frequency: the dominant one, by default measured. The semblance window is one period long.
    """
    search, traces = search or CrsSearch(), np.asarray(traces)
    guide = np.asarray(velocity_on(grid, guide), np.float32)
    geometry.require_line("The CRS search")
    live, peak = _checked(traces, geometry, grid, frequency)
    frequency = frequency or dominant_frequency(*mean_spectrum(traces[live] / peak, geometry.time.step))
    half_width = search.half_width or default_half_width(geometry, grid, guide, frequency)
    oversampling = math.ceil(_SAMPLES_A_PERIOD * frequency * geometry.time.step)
    step = geometry.time.step / oversampling
    settings = Settings(
        Axis((geometry.time.size - 1) * oversampling + 1, step, geometry.time.start),
        max(round(1 / (frequency * step * (WINDOW - 1))), 1),
        frequency,
        half_width,
        aperture or Aperture(),
        search.surface,
        search.optimiser,
        _EVALUATIONS[search.optimiser] if search.evaluations is None else search.evaluations,
    )
    # Attributes are not defined at time zero, so the first sample stands a little later.
    time = np.maximum(grid.z.values, grid.z.step / 2)
    columns = grid.x.values[:, None], np.asarray(datum_on(geometry, grid, datum))[:, None]
    samples = Sample(*(v.astype(np.float32) for v in np.broadcast_arrays(*columns, time, guide)))
    line = _sorted_line(traces[live] / peak, geometry[live], oversampling)

    progress("CRS scan", 0, 1)
    start = jax.device_get(coarse_scan(settings, line, grid, samples))
    progress("CRS scan", 1, 1)
    moveout, found = _optimise(settings, line, grid, samples, start, progress)
    semblance = found.coherent / (found.energy + _SILENCE * found.energy.mean() + 1e-30)
    coherence = jnp.clip(semblance - 1 / np.maximum(found.fold, 1), 0, 1)
    sections = CrsSections(found.stack * np.float32(peak), coherence, as_wavefront(samples.time, moveout))
    return jax.tree.map(jnp.asarray, sections)


def default_half_width(geometry: Geometry, grid: Grid, guide: ArrayLike, frequency: float) -> float:
    spacing = max(float(midpoint_spacing(geometry, grid.x.step)), grid.x.step)
    return max(_WAVELENGTHS * float(np.median(np.asarray(guide))) / frequency, 3 * spacing)


def _checked(
    traces: np.ndarray, geometry: Geometry, grid: Grid, frequency: float | None
) -> tuple[np.ndarray, float]:
    """Which traces are alive, and their peak."""
    if traces.shape != geometry.shape:
        raise InputError(f"The traces have shape {traces.shape} but the geometry describes {geometry.shape}.")
    if grid.domain != "time":
        raise InputError("The CRS search needs a grid in two-way time, and this one is in depth.")
    if frequency is not None and not 0 < frequency < 0.5 / geometry.time.step:
        raise InputError(f"The frequency is {frequency:g}; give hertz, above 0 and below Nyquist.")
    peaks = np.abs(traces).max(axis=1)
    if not 0 < peaks.max() < math.inf:
        raise InputError(
            "The traces are all zero, or hold NaN or infinite samples; there is nothing to search."
        )
    if len(np.unique(np.abs(geometry.offset[peaks > 0]).round(1))) < 2:
        raise InputError(
            "R_NIP comes from moveout, and the live traces share one offset; give prestack data."
        )
    return peaks > 0, float(peaks.max())


def _sorted_line(traces: np.ndarray, geometry: Geometry, oversampling: int) -> Neighbours:
    order, size = np.lexsort((geometry.offset, geometry.midpoint)), geometry.time.size
    length = next_fast_len(size + 16, real=True) or size
    fine = np.asarray(irfft(rfft(traces[order].astype(np.float32), length), length * oversampling))
    elevation = (geometry.source[:, 2] + geometry.receiver[:, 2]) / 2
    headers = (v[order].astype(np.float32) for v in (geometry.midpoint, geometry.offset / 2, elevation))
    fine = fine[:, : (size - 1) * oversampling + 1] * oversampling
    return Neighbours._make((fine, *headers, np.int32(len(order))))


def _optimise(
    settings: Settings, line: Neighbours, grid: Grid, samples: Sample, start: Moveout, progress: Progress
) -> tuple[Moveout, Measure]:
    """Blocks of a few columns, one to a device, each with only the traces that it can see."""
    devices = jax.device_count()
    width = max(min(round(_BLOCK / grid.z.size), round(settings.half_width / grid.x.step)), 1)
    rounds = math.ceil(grid.x.size / (width * devices))
    columns = np.arange(rounds * devices * width).clip(max=grid.x.size - 1).reshape(-1, width)
    x, midpoint = grid.x.values[columns], np.asarray(line.midpoint)
    first = np.searchsorted(midpoint, x[:, 0] - settings.half_width, "right")
    last = np.searchsorted(midpoint, x[:, -1] + settings.half_width, "left")
    room = int(np.clip((last - first).max(), 1, _MOST_TRACES))
    # Thinning at random, since a regular one would beat against the pattern of offsets.
    priority = np.random.default_rng(0).random(len(midpoint))

    def block(k: int) -> tuple[Neighbours, Sample, Moveout]:
        chosen = first[k] + np.sort(np.argsort(priority[first[k] : last[k]])[:room])
        padded = np.pad(chosen, (0, room - len(chosen)))
        near = Neighbours._make((*(values[padded] for values in line[:4]), np.int32(len(chosen))))
        return near, *jax.tree.map(lambda section: section[columns[k]].ravel(), (samples, start))

    parts = []
    for done in range(rounds):
        progress("CRS search", done, rounds)
        blocks = (block(done * devices + device) for device in range(devices))
        parts.append(jax.device_get(_on_devices(settings, jax.tree.map(lambda *v: np.stack(v), *blocks))))
    progress("CRS search", rounds, rounds)
    return jax.tree.map(lambda *v: np.concatenate(v).reshape(-1, grid.z.size)[: grid.x.size], *parts)


@partial(jax.jit, static_argnums=0)
def _on_devices(settings: Settings, blocks: tuple[Neighbours, Sample, Moveout]) -> tuple[Moveout, Measure]:
    return map_devices(lambda block, _: optimise_block(settings, *block), blocks, None)
