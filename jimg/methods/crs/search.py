"""The search for CRS attributes at every zero-offset sample: a coarse scan, then a local optimisation."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from jimg.core.acquisition import midpoint_spacing
from jimg.core.arrays import concrete, fast_length, safe_divide, safe_sqrt
from jimg.core.geometry import Geometry
from jimg.core.grid import Axis, Grid
from jimg.methods.crs.peaks import (
    STACKING_RANGE,
    STEEPEST_SINE,
    WINDOW,
    Measure,
    Moveout,
    Neighbours,
    Optimiser,
    Sample,
    Settings,
    Surface,
    as_wavefront,
    midpoint_weight,
    offset_weight,
    optimise_block,
)
from jimg.methods.prestack import Prestack, reported
from jimg.runtime.devices import map_devices, replicated
from jimg.runtime.errors import InputError
from jimg.runtime.progress import counted
from jimg.runtime.trees import is_traced, numpy_for, on_host
from jimg.signal.interpolation import sample_traces
from jimg.signal.semblance import semblance_of_sums
from jimg.signal.smoothing import window_sum
from jimg.traveltime.crs import Wavefront

# Neighbouring trials of the coarse scan differ by at most this many periods at the aperture's edge.
_STEP = 0.3
_MOST_TRIALS = 120
_LEAST_FOLD = 8
# Trial ratios N / M of the two curvatures. The plane comes first, so that it wins a tie.
_BENDS = np.array([0, 0.25, -0.25, 0.5, -0.5, 0.75, 1, -1, 1.5], np.float32)
_EVALUATIONS = {"gradient": 5, "nelder-mead": 50}
# The default midpoint aperture to each side.
_WAVELENGTHS = 1.5
_SAMPLES_A_PERIOD = 16
# Samples that are optimised together, to amortise the loop over traces.
_BLOCK = 2500
# More traces than this add time and memory, and no accuracy.
_MOST_TRACES = 1024
# Below this share of the section's mean energy, a zone counts as silent.
_SILENCE = 1e-3


@dataclass(frozen=True, kw_only=True)
class CrsSearch:
    """The settings of the search for CRS attributes. None leaves a setting to the data.

    >>> as_published = jimg.CrsSearch(optimiser="nelder-mead", half_width=150.0)
    """

    surface: Surface = "implicit"
    optimiser: Optimiser = "gradient"
    evaluations: int | None = None
    """How often the semblance is evaluated at each sample; 0 keeps the coarse scan's values."""
    half_width: float | None = None
    """The midpoint aperture to each side, in metres; by default 1.5 wavelengths."""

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
    """The CRS stack, its coherence and the wavefront attributes, as unmigrated (x, time) sections."""

    stack: Array
    coherence: Array
    """Semblance, less the 1 / fold that noise would score; zero where the data are silent."""
    wavefront: Wavefront


def search_attributes(line: Prestack, guide: ArrayLike, search: CrsSearch | None = None) -> CrsSections:
    """Runs a coarse scan, then climbs to the nearest maximum of semblance in all three attributes."""
    search, guide, datum = search or CrsSearch(), line.section_of(guide), line.options["datum"]
    geometry, grid, frequency = line.geometry, line.grid, line.frequency
    geometry.require_line("The CRS search")
    if is_traced((guide, datum)):
        raise InputError(
            "The guide and the datum lay out the CRS search; close over them, and do not trace them."
        )
    half_width = search.half_width or default_half_width(geometry, grid, guide, frequency)
    oversampling = math.ceil(_SAMPLES_A_PERIOD * frequency * geometry.time.step)
    step = geometry.time.step / oversampling
    settings = Settings(
        Axis((geometry.time.size - 1) * oversampling + 1, step, geometry.time.start),
        max(round(1 / (frequency * step * (WINDOW - 1))), 1),
        frequency,
        half_width,
        line.aperture,
        search.surface,
        search.optimiser,
        _EVALUATIONS[search.optimiser] if search.evaluations is None else search.evaluations,
    )
    # Attributes are undefined at time zero, so move the first sample a little later.
    time = np.maximum(grid.z.values, grid.z.step / 2)
    columns = np.broadcast_arrays(grid.x.values[:, None], np.asarray(datum)[:, None], time, guide)
    samples = Sample(*(values.astype(line.traces.dtype) for values in columns))
    traces, peak = _sorted_line(line, oversampling)
    start = on_host(reported("CRS scan", coarse_scan, settings, traces, grid, samples))
    return _sections(*_optimise(settings, traces, grid, samples, start), samples.time, peak)


@jax.jit
def _sections(moveout: Moveout, found: Measure, time: Array, peak: Array) -> CrsSections:
    semblance = found.coherent / (found.energy + _SILENCE * found.energy.mean() + 1e-30)
    coherence = jnp.clip(semblance - 1 / jnp.maximum(found.fold, 1), 0, 1)
    return CrsSections(found.stack * peak, coherence, as_wavefront(time, moveout))


def default_half_width(geometry: Geometry, grid: Grid, guide: ArrayLike, frequency: float) -> float:
    spacing = max(float(midpoint_spacing(geometry, grid.x.step)), grid.x.step)
    return max(_WAVELENGTHS * float(np.median(np.asarray(guide))) / frequency, 3 * spacing)


def _sorted_line(line: Prestack, oversampling: int) -> tuple[Neighbours, Array]:
    """Returns the traces sorted by midpoint and scaled to a peak of one, and their original peak."""
    geometry, known = line.geometry, concrete(line.traces)
    order = np.lexsort((geometry.offset, geometry.midpoint))
    order = order if known is None else order[np.count_nonzero(known[order], axis=1) > 0]
    if len(np.unique(np.abs(geometry.offset[order]).round(1))) < 2:
        raise InputError(
            "R_NIP comes from moveout, and the live traces share one offset; give prestack data."
        )
    fine, alive, peak = on_host(_oversampled(line.traces, order, oversampling))
    elevation = (geometry.source[:, 2] + geometry.receiver[:, 2]) / 2
    headers = (v[order].astype(fine.dtype) for v in (geometry.midpoint, geometry.offset / 2, elevation))
    return Neighbours._make((fine, *headers, alive, np.int32(len(order)))), peak


@partial(jax.jit, static_argnums=2)
def _oversampled(traces: Array, order: Array, factor: int) -> tuple[Array, Array, Array]:
    peak, size = jax.lax.stop_gradient(jnp.abs(traces).max()), traces.shape[1]
    unit, length = safe_divide(traces[order], peak), fast_length(size + 16)
    fine = jnp.fft.irfft(jnp.fft.rfft(unit, length), length * factor)[:, : (size - 1) * factor + 1]
    return fine * factor, unit.any(axis=1).astype(fine.dtype), peak


def coarse_scan(settings: Settings, line: Neighbours, grid: Grid, samples: Sample) -> Moveout:
    """Scans the NMO velocity on CMP gathers, then slope and curvature on their stack (Jäger et al., 2001).

    `line` holds every trace, sorted by midpoint, and `samples` are whole sections.
    """
    time, guide = np.asarray(samples.time[0]), np.asarray(samples.guide)
    slant = 2 * np.abs(np.asarray(line.half_offset)).max() / guide.min(axis=0)
    slant = np.minimum(slant, time * math.tan(min(settings.aperture.incidence_angle, 1.3)))
    squares = [factor**-2 for factor in STACKING_RANGE]
    swing = np.hypot(time, slant * squares[0] ** 0.5) - np.hypot(time, slant * squares[1] ** 0.5)
    factors = np.linspace(squares[0], squares[1], _trials(swing.max(), settings), dtype=time.dtype)
    column = np.rint((np.asarray(line.midpoint) - grid.x.start) / grid.x.step).astype(np.int32)
    inside = column[(column >= 0) & (column < grid.x.size)]
    occupied = max(len(np.unique(inside)), 1)
    # Pool CMPs of low fold: one trace alone has no moveout.
    pooled = min(_LEAST_FOLD * occupied // max(len(inside), 1) // 2 * 2 + 1, _reach(settings, grid) * 2 + 1)
    nip, stack, fold = _scan_gathers(settings, grid, pooled, line, column, samples, factors)
    count = _trials(4 * STEEPEST_SINE * settings.half_width / np.median(guide.min(axis=0)), settings) | 1
    sines = np.linspace(-STEEPEST_SINE, STEEPEST_SINE, count, dtype=time.dtype)
    return _scan_stack(settings, grid, stack, fold, samples, nip, sines[np.argsort(np.abs(sines))])


def _trials(swing: float, settings: Settings) -> int:
    return int(np.clip(swing * settings.frequency / _STEP + 2, 9, _MOST_TRIALS))


def _reach(settings: Settings, grid: Grid) -> int:
    return max(math.ceil(settings.half_width / grid.x.step) - 1, 1)


def _window(values: Array, settings: Settings, grid: Grid) -> Array:
    return window_sum(values, max(round(1 / settings.frequency / grid.z.step), 3))


def _best(measure: Callable[[Array], tuple[Array, ...]], trials: Array) -> tuple[Array, ...]:
    """Returns, at each sample, `measure`'s other results for the trial at which its first is greatest."""

    def keep(best: tuple[Array, ...], trial: Array) -> tuple[tuple[Array, ...], None]:
        new = measure(trial)
        return tuple(jnp.where(new[0] > best[0], a, b) for a, b in zip(new, best, strict=True)), None

    worst = tuple(jnp.full_like(part, -jnp.inf) for part in jax.eval_shape(measure, trials[0]))
    return lax.scan(keep, worst, trials)[0][1:]


@partial(jax.jit, static_argnums=(0, 1, 2))
def _scan_gathers(
    settings: Settings,
    grid: Grid,
    pooled: int,
    line: Neighbours,
    column: Array,
    samples: Sample,
    factors: Array,
) -> tuple[Array, Array, Array]:
    record, time = settings.record, samples.time[0]
    nearest, half_offset = column.clip(0, grid.x.size - 1), line.half_offset[:, None]
    guide = samples.guide[nearest]
    weight = line.alive[:, None] * offset_weight(time, half_offset, guide, settings.aperture, record.end)
    slant = (2 * half_offset / guide) ** 2
    height = line.elevation[:, None] - samples.datum[nearest, :1]
    lift = 2 * height / guide * time * lax.rsqrt(time**2 + slant)

    def binned(values: Array) -> Array:
        sums = jax.ops.segment_sum(values, column, grid.x.size, indices_are_sorted=True)
        return window_sum(sums, pooled, 0)

    fold = binned(weight)
    typical = safe_divide(binned(weight**2), fold)

    def measure(factor: Array) -> tuple[Array, ...]:
        position = (jnp.sqrt(time**2 + factor * slant) + lift - record.start) / record.step
        values = sample_traces(line.traces, position, taps=2)
        stack, energy = binned(weight * values), binned(weight * values**2)
        # Each trace's product with itself is taken at the gather's typical weight, which saves a sum.
        parts = semblance_of_sums(stack, energy, fold, own=typical * energy, extra=typical)
        coherent, total = (window_sum(_window(v, settings, grid), _reach(settings, grid), 0) for v in parts)
        # Break ties in favour of the guide velocity.
        score = safe_divide(coherent, total + 1e-12) - 1e-4 * jnp.abs(factor - 1)
        return score, factor * (2 / samples.guide) ** 2, stack

    nip, stack = _best(measure, factors)
    return nip, safe_divide(stack, fold), fold


@partial(jax.jit, static_argnums=(0, 1))
def _scan_stack(
    settings: Settings, grid: Grid, stack: Array, fold: Array, samples: Sample, nip: Array, sines: Array
) -> Moveout:
    reach = _reach(settings, grid)
    padded = [jnp.pad(values, ((reach, reach), (0, 0))) for values in (stack, fold, samples.datum)]

    def semblance(slope: Array, normal: Array) -> Array:
        def add(k: Array, sums: tuple[Array, ...]) -> tuple[Array, ...]:
            traces, weight, datum = (lax.dynamic_slice_in_dim(values, k, grid.x.size) for values in padded)
            distance = (k - reach).astype(stack.dtype) * grid.x.step
            time = safe_sqrt((samples.time + slope * distance) ** 2 + normal * distance**2)
            time += 2 * (datum - samples.datum) / samples.guide
            values = sample_traces(traces, (time - grid.z.start) / grid.z.step, taps=2)
            weight *= midpoint_weight(distance, settings.half_width)
            return sums[0] + weight * values, sums[1] + weight * values**2, sums[2] + weight

        total, energy, weight = lax.fori_loop(0, 2 * reach + 1, add, (jnp.zeros_like(stack),) * 3)
        coherent, power = semblance_of_sums(total, energy, weight, own=0, extra=0)
        return _window(coherent, settings, grid) / (_window(power, settings, grid) + 1e-12)

    def by_slope(sine: Array) -> tuple[Array, Array]:
        return semblance(2 * sine / samples.guide, 0 * nip), 2 * sine / samples.guide

    (slope,) = _best(by_slope, sines)
    (normal,) = _best(lambda bend: (semblance(slope, bend * nip), bend * nip), jnp.asarray(_BENDS))
    return lax.stop_gradient((slope, nip, normal))


def _optimise(
    settings: Settings, line: Neighbours, grid: Grid, samples: Sample, start: Moveout
) -> tuple[Moveout, Measure]:
    """Optimises blocks of a few CMPs, one on each device, each with only the traces in its aperture."""
    devices = jax.device_count()
    width = max(min(round(_BLOCK / grid.z.size), round(settings.half_width / grid.x.step)), 1)
    rounds = math.ceil(grid.x.size / (width * devices))
    columns = np.arange(rounds * devices * width).clip(max=grid.x.size - 1).reshape(-1, width)
    x, midpoint = grid.x.values[columns], np.asarray(line.midpoint)
    first = np.searchsorted(midpoint, x[:, 0] - settings.half_width, "right")
    last = np.searchsorted(midpoint, x[:, -1] + settings.half_width, "left")
    room = int(np.clip((last - first).max(), 1, _MOST_TRACES))
    # Thin the traces at random: a regular choice would alias with the pattern of offsets.
    priority = np.random.default_rng(0).random(len(midpoint))

    chosen = [a + np.sort(np.argsort(priority[a:b])[:room]) for a, b in zip(first, last, strict=True)]
    rows = np.array([np.pad(each, (0, room - len(each))) for each in chosen])
    plan = rows, np.array([len(each) for each in chosen], np.int32), columns
    plan = tuple(values.reshape(rounds, devices, *values.shape[1:]) for values in plan)
    xp = numpy_for(line, start)

    def one_round(blocks: tuple[Any, ...]) -> tuple[Moveout, Measure]:
        rows, count, columns = blocks
        near = Neighbours._make((*(xp.asarray(values)[rows] for values in line[:-1]), count))
        own = jax.tree.map(
            lambda section: xp.asarray(section)[columns].reshape(devices, -1), (samples, start)
        )
        return on_host(_on_devices(settings, (near, *own)))

    if xp is jnp:
        # A Python loop would put a copy of the search in the program for each round.
        found = jax.lax.map(one_round, plan)
    else:
        parts = map(one_round, counted("CRS search", list(zip(*plan, strict=True))))
        found = jax.tree.map(lambda *each: np.stack(each), *parts)
    return jax.tree.map(lambda values: values.reshape(-1, grid.z.size)[: grid.x.size], found)


@partial(jax.jit, static_argnums=0)
def _on_devices(settings: Settings, blocks: tuple[Neighbours, Sample, Moveout]) -> tuple[Moveout, Measure]:
    found = map_devices(lambda block, _: optimise_block(settings, *block)[:2], replicated(blocks), None)
    return replicated(found)
