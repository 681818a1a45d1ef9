"""One frequency band of FWI: its solver, its batches of shots, its misfits, and L-BFGS on one batch."""

import math
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array
from scipy.ndimage import map_coordinates

from jimg.core.arrays import fast_length, safe_divide, safe_sqrt
from jimg.core.geometry import Geometry
from jimg.core.grid import Axis, Grid
from jimg.core.medium import Medium
from jimg.methods.fwi.bands import ORDER, band_axes, coarsened, probe
from jimg.optimize.lbfgs import lbfgs
from jimg.runtime.devices import replicated
from jimg.runtime.trees import is_tracing, numpy_for
from jimg.signal.filters import Band, analytic, band_pass
from jimg.signal.interpolation import resample
from jimg.signal.smoothing import gaussian
from jimg.signal.wavelets import Wavelet
from jimg.wave.equations import Elastic
from jimg.wave.shots import Shots
from jimg.wave.solver import WaveSolver

# Shares of the peak power that keep two divisions of spectra finite.
_WAVELET_DAMPING, _MATCHING_DAMPING = 1e-4, 0.03
# The wavelet's filter reaches this many of the longest periods, and so cannot take up later reflections.
_WAVELET_PERIODS = 2.0
# The time gain is the envelope to minus this power, with the envelope floored at this share of its peak.
_GAINED, _FAINTEST = 0.8, 0.01
# The robust misfit is linear in one minus a trace's correlation up to about this, and logarithmic beyond.
_CLOSE_FIT = 0.005


class Comparison(NamedTuple):
    adaptive: Array
    """The misfit of adaptive waveform inversion: how far the traces' matching filters lie from zero lag."""
    waveform: Array
    """One minus the mean correlation of the traces."""
    skipped: Array
    """The share of traces that match best over half a period from zero lag, by how well they match there."""
    shaping: Array
    """The filter from the modelled wavelet to the recorded one, with zero lag in the middle."""
    balanced: Array
    """As `waveform`, after a gain that lets the reflections count beside the first arrivals."""
    robust: Array
    """As `balanced`, but by each trace's logarithm, so that traces that no model fits count little."""


def compare(modelled: Array, recorded: Array, distance: Array, time: Axis, band: Band) -> Comparison:
    """Compares (traces, samples) whose wavelet and gains are unknown. `distance` is in wavelengths."""
    size, dtype = 2 * fast_length(time.size), modelled.dtype
    lag = np.fft.fftfreq(size, 1 / (size * time.step))
    fade = (np.sin(np.pi / 2 * np.clip((time.end - time.values) * band[0], 0, 1)) ** 2).astype(dtype)
    # A grid does not resolve the singularity at the source.
    live = (distance > 0.5) & jnp.any(recorded != 0, axis=-1)
    recorded = _unit(recorded * fade) * live[:, None]
    given, made = jnp.fft.rfft(recorded, size), jnp.fft.rfft(_unit(modelled * fade), size)

    # The wavelet, by variable projection, mostly from the near traces: they depend least on the velocity.
    weight = (live / (1 + (distance / 2) ** 2))[:, None]
    power = jnp.sum(weight * _power(made), axis=0)
    shaping = safe_divide(
        jnp.sum(weight * made.conj() * given, axis=0), power + _WAVELET_DAMPING * power.max()
    )
    reach = np.sin(np.pi / 2 * np.clip(2 - 2 * np.abs(lag) * band[0] / _WAVELET_PERIODS, 0, 1)) ** 2
    shaping = jnp.fft.irfft(shaping, size) * reach.astype(dtype)
    shaped = jnp.fft.irfft(jnp.fft.rfft(modelled, size) * jnp.fft.rfft(shaping), size)[:, : time.size]
    cross = jnp.fft.rfft(_unit(shaped * fade), size) * given.conj()

    # Adaptive waveform inversion (Warner and Guasch, 2016): a Wiener filter turns each recorded trace into
    # the modelled one. It moves steadily towards zero lag as they align, however many cycles apart they are.
    floor = _MATCHING_DAMPING * _power(given).max(axis=-1, keepdims=True)
    matching = safe_divide(cross, _power(given) + floor)
    # The zero-phase filter of the same spectrum is the narrowest possible. Without that reference, a whiter
    # trace would seem better aligned.
    near = np.exp(-0.5 * (lag * band[0]) ** 2).astype(dtype)
    narrowest, actual = (
        jnp.sum(_unit(jnp.fft.irfft(one, size)) ** 2 * near)
        for one in (safe_sqrt(_power(matching)), matching)
    )

    # The gain follows the envelope's maximum over later times, so it spares the noise before the arrivals.
    envelope = _power(analytic(jax.lax.stop_gradient(recorded), size))
    envelope = gaussian(jax.lax.cummax(envelope, 1, reverse=True), [None, 1 / sum(band) / time.step])
    gain = (safe_divide(envelope, envelope[:, :1]) + _FAINTEST**2) ** (-_GAINED / 2)
    unlike = live * (1 - jnp.sum(_unit(gain * shaped * fade) * _unit(gain * recorded), axis=-1))

    correlation = jnp.fft.irfft(cross, size)
    best, late = correlation.max(axis=-1) ** 2, jnp.abs(lag)[correlation.argmax(axis=-1)] > 1 / sum(band)
    return Comparison(
        safe_divide(narrowest - actual, live.sum()),
        1 - safe_divide(correlation[:, 0].sum(), live.sum()),
        safe_divide(jnp.sum(best * late), best.sum()),
        jnp.fft.fftshift(shaping),
        safe_divide(unlike.sum(), live.sum()),
        safe_divide(jnp.sum(_CLOSE_FIT * jnp.log1p(unlike / _CLOSE_FIT)), live.sum()),
    )


@jax.jit(static_argnums=(2, 3))
def shaped_wavelet(modelled: Wavelet, shaping: Array, dt: float, band: Band) -> Wavelet:
    """The recorded wavelet, with a peak of one, from the modelled one and a comparison's filter."""
    size, centre = len(shaping), len(shaping) // 2
    probe = resample(modelled.samples, modelled.time, Axis(size, dt, -centre * dt))
    samples = jnp.fft.irfft(jnp.fft.rfft(shaping) * jnp.fft.rfft(jnp.fft.ifftshift(probe)), size)
    half = min(round(_WAVELET_PERIODS / band[0] / dt), centre - 1)
    samples = samples[centre - half : centre + half + 1]
    return Wavelet(safe_divide(samples, jnp.abs(samples).max()), Axis(len(samples), dt, -half * dt))


def _power(spectrum: Array) -> Array:
    return spectrum.real**2 + spectrum.imag**2


def _unit(traces: Array) -> Array:
    return safe_divide(traces, safe_sqrt(jnp.sum(traces**2, axis=-1, keepdims=True)))


# By default a batch has a shot for so many of the band's shortest wavelengths, and at least so many shots.
_WAVELENGTHS_APART, _FEWEST_SHOTS = 2.5, 12
# How far updates are smoothed along x and z, in typical wavelengths. The adaptive misfit sees traveltimes.
_SMOOTHING, _ADAPTIVE_SMOOTHING = (0.15, 0.06), (1.0, 0.5)
# One octave cannot tell a layer from its side lobes, and would fit an error in the trend with false ones.
_OCTAVE_SMOOTHING = (0.25, 0.12)
# The adaptive misfit first corrects the trend, which is so many times smoother.
_TREND_WIDTH, _TREND_WEIGHT = 4.5, 10.0
# The penalty on a batch's mean squared relative change, so that unlit cells stay put.
_DAMPING = 0.2
# The largest change in the first trial and in any other, as shares of the range between the bounds.
_FIRST_STEP, _LONGEST_STEP = 0.02, 0.1
# Thin absorbing layers, which still reflect under 1 %: on a coarse grid they are most of the work.
_ABSORBING_CELLS = 10
# A shot sees this share of the model's depth beyond its stations.
_BEYOND_SPREAD = 0.3
# The time step allows waves this many times as fast, where the bounds do not tell how fast they may get.
_HEADROOM = 1.3


class Earth(NamedTuple):
    """What is known of the model."""

    grid: Grid
    medium: Medium
    """The start, in NumPy. If its vp is traced, the upper bound stands in for that."""
    unknown: tuple[str, ...]
    bounds: tuple[tuple[float, float], ...]
    """The least and the greatest value of each unknown property."""
    free: np.ndarray
    """(unknown properties, *grid): 1 where it may change, 0 where it is held."""
    slowest: float
    """The slowest velocity that the grids must resolve."""
    typical: Any
    """The harmonic mean of the slowest wave's velocity."""
    options: dict[str, Any]
    """Keyword arguments for `WaveSolver`."""
    density_of: Partial | None = None
    """The density as a function of vp, if it follows that."""


class Batch(NamedTuple):
    shots: Shots
    recorded: Any
    """(shots * receivers, samples), as they were read."""
    distance: np.ndarray
    """Each trace's absolute offset; zero for those that pad a short spread."""


class BandFit(eqx.Module):
    solver: WaveSolver
    medium: Medium
    density_of: Partial | None
    free: np.ndarray
    submerged: np.ndarray
    """Whether every station lies below the model's top, as in water."""
    wavelength: Any
    """At the typical velocity and the band's top."""
    grid: Grid = eqx.field(static=True)
    time: Axis = eqx.field(static=True)
    unknown: tuple[str, ...] = eqx.field(static=True)
    bounds: tuple[tuple[float, float], ...] = eqx.field(static=True)
    band: Band = eqx.field(static=True)
    batch_size: int = eqx.field(static=True)

    def __init__(self, geometry: Geometry, earth: Earth, band: Band, shots: int | None) -> None:
        grid, surface = earth.grid, earth.options["free_surface"]
        # The misfit is of transmitted waves and near reflections, which stray little beyond the spread.
        aperture = _BEYOND_SPREAD * (grid.z.end - grid.z.start)
        options = {"order": ORDER, "absorbing_cells": _ABSORBING_CELLS, "aperture": aperture}
        # The layout must be known even under `jit`. Outside it, this would compile each operation apart.
        with jax.ensure_compile_time_eval() if is_tracing() else nullcontext():
            coarse, time = band_axes(geometry, grid, band[1], earth.slowest, surface is not False)
            if np.ndim(surface):
                cells = [
                    (new.values - old.start) / old.step
                    for old, new in zip(grid.lateral, coarse.lateral, strict=True)
                ]
                surface = map_coordinates(surface, np.meshgrid(*cells, indexing="ij"), float, 1, "nearest")
            # Build the solver with each property at the bound that needs the shortest time step.
            ends = zip(earth.unknown, earth.bounds, strict=True)
            fastest = {
                name: end[name != "q"] for name, end in ends if name in ("vp", "epsilon", "delta", "q")
            }
            others = {name: one for name, one in earth.medium.properties.items() if name not in fastest}
            medium = Medium(**fastest, **jax.device_get(coarsened(others, grid, coarse)))
            options |= earth.options | {"free_surface": surface}
            options["max_velocity"] = float(np.max(medium.vp))
            if options.get("equation") or "density" in earth.unknown:
                speeds = (options.get("equation") or Elastic()).speeds(medium.on(coarse))
                options["max_velocity"] = _HEADROOM * float(speeds[1].max())
            self.solver = WaveSolver(replace(geometry, time=time), coarse, medium, probe(band[1]), **options)
        self.medium = jax.tree.map(lambda values: values.astype(earth.free.dtype), earth.medium)
        self.density_of = earth.density_of
        self.free, self.grid, self.time, self.band = earth.free, grid, geometry.time, band
        self.unknown, self.bounds, self.wavelength = earth.unknown, earth.bounds, earth.typical / band[1]
        highest = max(geometry.source[:, 2].max(), geometry.receiver[:, 2].max())
        submerged = options["datum"] - highest > grid.z.start + 1e-3 * grid.z.step
        self.submerged = np.asarray(submerged and not np.ndim(surface))
        spans = np.ptp(geometry.source[:, : len(grid.lateral)], axis=0) * band[1] / earth.slowest
        spanned = np.maximum(spans / _WAVELENGTHS_APART, 1).prod()
        wanted = shots or max(_FEWEST_SHOTS, math.ceil(spanned))
        self.batch_size = min(len(self.pool(held=False)), wanted)

    def pool(self, held: bool) -> np.ndarray:
        """The shots to fit or, if `held`, every fourth, which test the fit. With few shots, all do both."""
        every = np.arange(len(self.solver.shots.trace))
        return every if len(every) < 4 / 3 * _FEWEST_SHOTS else every[(every % 4 == 2) == held]

    def batch(self, traces: Any, geometry: Geometry, number: int | None = None) -> Batch:
        """Shots spread evenly along the line. Each `number` shifts them into the gaps of earlier batches.

        With no number, it takes held-out shots.
        """
        pool = self.pool(held=number is None)
        size = min(self.batch_size, len(pool))
        places = pool[((np.arange(size) + (0.5 + 0.618 * (number or 0)) % 1) * len(pool) / size).astype(int)]
        shots = jax.tree.map(lambda leaf: np.asarray(leaf)[places], self.solver.shots)
        live = shots.trace.ravel() < len(geometry)
        rows = np.where(live, shots.trace.ravel(), shots.trace[0, 0])
        return Batch(shots, traces[rows], (live * np.abs(geometry.offset)[rows]).astype(self.free.dtype))

    @jax.jit
    def compare(self, model: Array, batch: Batch) -> Comparison:
        return self._compare(model, batch._replace(recorded=self._in_band(batch.recorded)))

    @jax.jit(static_argnames="iterations")
    def descend(
        self, start: Array, batch: Batch, adaptive: Array, gained: Array, iterations: int
    ) -> tuple[Array, Array]:
        """The unknown properties of least misfit, and the misfit at the start and at each trial."""
        batch, start = batch._replace(recorded=self._in_band(batch.recorded)), start.reshape(self.free.shape)
        low, high = np.array(self.bounds, start.dtype).T.reshape(2, -1, *[1] * len(self.grid.axes))
        within = jnp.clip(start, low, high)
        # Smoothing is alike along x and y.
        along, spacing = [0] * len(self.grid.lateral) + [1], np.array([axis.step for axis in self.grid.axes])
        smoothing = _SMOOTHING if self.band[1] > 2.01 * self.band[0] else _OCTAVE_SMOOTHING
        widths = self.wavelength * jnp.where(
            adaptive, *(np.take(one, along) / spacing for one in (_ADAPTIVE_SMOOTHING, smoothing))
        )
        # Less energy reaches the deeper cells, so they take longer steps.
        gain = jnp.sqrt(0.25 + (self.grid.z.values - self.grid.z.start) / self.wavelength)
        odds = jax.scipy.special.logit(jnp.clip((within - low) / (high - low), 1e-3, 1 - 1e-3))

        @jax.vmap
        def smoothed(change: Array) -> Array:
            trend = adaptive * _TREND_WEIGHT * gaussian(change, list(_TREND_WIDTH * widths))
            inside = (gain * gaussian(change, list(widths)) + trend).astype(change.dtype)
            # The first row stands for the water above. Move it apart, or the direct wave biases the rock.
            above = self.submerged * (1 + 3 * adaptive) * gaussian(change[..., 0], list(widths[:-1]))
            return inside.at[..., 0].add(above.astype(change.dtype))

        def shaped(change: Array) -> Array:
            return smoothed(change) * self.free

        def moved(change: Array) -> Array:
            """A logistic curve between the bounds: unlike a clip, it leaves every cell a gradient."""
            share = jax.nn.sigmoid(odds + 4 * shaped(change)) - jax.nn.sigmoid(odds)
            return jnp.where(self.free > 0, jnp.clip(within + (high - low) * share, low, high), start)

        def misfit(change: Array) -> Array:
            found = self._compare(model := moved(change), batch)
            size = jnp.where(low > 0, within, high - low)
            damping = _DAMPING * jnp.mean(((jnp.clip(model, low, high) - within) / size) ** 2)
            waveform = jnp.where(gained, found.robust, found.waveform)
            return jnp.where(adaptive, found.adaptive, waveform) + damping

        change, misfits = lbfgs(
            misfit,
            jnp.zeros_like(start),
            iterations,
            lambda x: jnp.abs(shaped(x)).max(),
            (_FIRST_STEP, _LONGEST_STEP),
        )
        return moved(change), misfits

    def _in_band(self, records: Array) -> Array:
        records = safe_divide(records, jnp.abs(records).max(axis=-1, keepdims=True)).astype(self.free.dtype)
        time = self.solver.clock.record
        return band_pass(resample(records, self.time, time), time.step, self.band)

    def medium_of(self, model: Array) -> Medium:
        """The medium with these unknown properties. Its vs is kept low enough to be a solid's."""
        medium = self.medium.replace(**dict(zip(self.unknown, model.reshape(self.free.shape), strict=True)))
        if self.density_of is not None:
            medium = medium.replace(density=self.density_of(medium.vp))
        if medium.vs is not None:
            medium = medium.replace(vs=numpy_for(model).minimum(medium.vs, 0.866 * medium.vp))
        return medium

    def _compare(self, model: Array, batch: Batch) -> Comparison:
        properties = coarsened(self.medium_of(model).properties, self.grid, self.solver.grid)
        solver = self.solver.replace(medium=Medium(**properties))
        modelled = replicated(solver.records(batch.shots)).reshape(batch.recorded.shape)
        return compare(
            modelled, batch.recorded, batch.distance / self.wavelength, solver.clock.record, self.band
        )
