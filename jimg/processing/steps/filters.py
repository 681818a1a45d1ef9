"""The steps that gain and filter traces. Each returns a summary of what it did."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.ndimage import gaussian_filter1d

from jimg.core.arrays import safe_divide, smoothstep
from jimg.core.grid import Axis
from jimg.processing.deconvolution import prediction_gap, predictive_deconvolution, whiten
from jimg.processing.multiples.radon import ParabolicRadon, radon_multiples
from jimg.processing.noise import linear_noise, predictable_part
from jimg.processing.stacking import STRETCH, midpoint_bins
from jimg.processing.state import CLEAR, NotApplicableError, RawLine
from jimg.processing.stations import StationIndex, shot_sides
from jimg.runtime.streaming import Traces
from jimg.signal.amplitudes import spreading_gain
from jimg.signal.filters import band_pass
from jimg.signal.interpolation import inverse_moveout, normal_moveout
from jimg.signal.patches import live_traces, map_patches, overlapping, rewritten
from jimg.signal.smoothing import window_mean

_LEAST_TRACES, _PATCH = 8, 20
_MOST_MOVEOUTS = 160
# The decay of amplitude is measured on this many traces.
_SAMPLE = 8000
# The share of what prediction rejects that is put back: faults and diffractions are in it too.
_PUT_BACK = 0.3
# The share of the samples that must be swamped for ground roll to be worth a filter.
_MUCH = 0.08


def spreading(line: RawLine) -> str:
    time, near = line.geometry.time, np.abs(line.geometry.offset) <= np.median(np.abs(line.geometry.offset))
    level = np.abs(line.traces[np.flatnonzero(near)[:: near.sum() // _SAMPLE + 1]]).mean(axis=0)
    early, late = (part.mean() for part in np.array_split(level[(level > 0.01 * level.max()).argmax() :], 2))
    if not late < 0.8 * early:
        raise NotApplicableError("amplitudes do not fall with time, so a gain has been applied already")
    slowness, known = np.ones(time.size), False
    if not (line.few_shots or line.flattened):
        with suppress(NotApplicableError):
            slowness, known = np.median(line.need_moveout(fresh=False).slowness, axis=0), True
    gain = spreading_gain(time.values, 1 / gaussian_filter1d(slowness, time.size / 20, mode="nearest"))
    line.rewrite(lambda some, _: some * gain.astype(some.dtype))
    return "gained by time and the square of the stacking velocity" if known else "gained by time"


def whitening(line: RawLine) -> str:
    (low, high), frequency = line.spectrum
    band, window = (round(low, 1), round(high, 1)), round(12 / frequency, 2)
    line.rewrite(lambda some, _: whiten(some, line.geometry.time.step, band, window))
    line.parameters["band"] = list(band)
    return f"flattened {band[0]:g} to {band[1]:g} Hz in windows of {window:g} s"


def deconvolution(line: RawLine) -> str:
    traces, time = line.traces, line.geometry.time
    gap = line.options.gap or prediction_gap(traces, time.step)
    length = time.step * min(math.ceil(4 / line.spectrum[1] / time.step), time.size // 8, 128)
    line.rewrite(lambda some, _: predictive_deconvolution(some, time.step, gap, length))
    line.parameters["gap"] = gap
    return f"a gap of {1e3 * gap:g} ms and a filter of {1e3 * length:g} ms"


def _under_agc(function: Callable[[Array], Array], traces: Array, window: int) -> Array:
    """Applies a multichannel filter under an AGC, which is then taken off again."""
    peak = jnp.abs(traces).max()
    power = window_mean(window_mean(safe_divide(traces, peak) ** 2, window), window)
    floor = 0.05 * jnp.median(power[:, ::window], axis=1) + 1e-3 * power.mean(axis=1)
    level = peak * jnp.sqrt(power + floor[:, None])
    return function(safe_divide(traces, level)) * level


def _subtracted(line: RawLine, noise: Traces, summary: str) -> str:
    """Subtracts a noise model if that helps, but nothing below the band, where gains leave artefacts."""
    step, band = line.geometry.time.step, (line.spectrum[0][0], math.inf)

    def less(some: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.where(some != 0, some - np.asarray(band_pass(noise[rows], step, band)), 0)

    return line.keep_best({summary: rewritten(less, line.traces)})


def _agc_window(line: RawLine) -> int:
    """Ten periods, in samples."""
    return max(round(10 / line.spectrum[1] / line.geometry.time.step), 8)


@partial(jax.jit, static_argnums=(4, 5))
def _multiples(
    traces: Array, radon: ParabolicRadon, nmo: tuple, cut: float, iterations: int, window: int
) -> Array:
    flat, weight = normal_moveout(traces, radon.time, *nmo, STRETCH)
    model = partial(radon_multiples, radon=radon, cut=cut, iterations=iterations)
    found = _under_agc(model, jnp.where(weight > 0, flat, 0), window)
    return jnp.where(traces != 0, inverse_moveout(found * weight, radon.time, *nmo), 0)


def demultiple(line: RawLine) -> str:
    geometry, time, index = line.geometry, line.geometry.time, midpoint_bins(line.geometry)[1]
    if np.bincount(index).max() < _LEAST_TRACES:
        raise NotApplicableError(f"no midpoint has {_LEAST_TRACES} traces")
    # A guessed velocity will not do: Radon would shape noise into flat events at that velocity.
    moveout, distance = line.need_moveout(), np.abs(geometry.offset).astype(np.float32)
    # Offsets that the stretch mute removes at every time take no part.
    live = distance * moveout.slowness[:, -1].min() < time.end * math.sqrt(1 - STRETCH**-2)
    rows = np.flatnonzero(live & live_traces(line.traces))
    rows = rows[np.argsort(index[rows], kind="stable")]
    gathers = np.split(rows, np.flatnonzero(np.diff(index[rows])) + 1)
    gathers = [one for one in gathers if len(np.unique(distance[one].round())) >= _LEAST_TRACES]
    if not gathers:
        raise NotApplicableError(f"no midpoint has {_LEAST_TRACES} offsets within the stretch mute")
    far, highest = distance[rows].max(), line.spectrum[0][1]
    cut = line.options.multiple_moveout or round(1.5 / moveout.frequency, 3)
    latest = max(0.2 * (time.end - time.start), 4 * cut)
    step = max(1 / highest, 1.3 * latest / _MOST_MOVEOUTS)
    moveouts = Axis.covering(-step * math.ceil(0.3 * latest / step), latest, step)
    iterations, window = 20 * (line.options.radon == "sparse"), _agc_window(line)

    def multiples(traces: np.ndarray, rows: np.ndarray) -> Array:
        radon = ParabolicRadon(distance[rows], time, moveouts, far=far, highest=1.2 * highest)
        slowness = moveout.slowness_at(geometry.midpoint[rows])
        return _multiples(traces, radon, (distance[rows], slowness), cut, iterations, window)

    width, report = max(map(len, gathers)), partial(line.progress, "demultiple")
    found = map_patches(multiples, line.traces, gathers, width, report)
    line.parameters |= {"multiple_moveout": cut, "radon": line.options.radon}
    taken = "; the gathers were flat already, so no moveout was applied" if line.flattened else ""
    where = f"{len(gathers)} gather{'s' * (len(gathers) > 1)}"
    summary = f"removed events over {1e3 * cut:g} ms late at the far offset, in {where}{taken}"
    return _subtracted(line, found, summary)


def _shot_patches(line: RawLine, *, by_side: bool) -> list[np.ndarray]:
    geometry = line.geometry
    runs = shot_sides(geometry) if by_side else StationIndex.at(geometry.source).members(geometry.offset)
    patches = [patch for run in runs if len(run) >= _LEAST_TRACES for patch in overlapping(run, _PATCH)]
    if not patches:
        raise NotApplicableError(f"no shot has {_LEAST_TRACES} traces{' on one side' * by_side}")
    return patches


@partial(jax.jit, static_argnums=(2, 3, 4, 5))
def _slow(traces: Array, distance: Array, time: Axis, fastest: float, highest: float, window: int) -> Array:
    """The waves in a patch that are slower than `fastest`."""

    def model(level: Array) -> Array:
        return linear_noise(level, time.step, distance, (fastest / 5, fastest), highest)

    # Nothing that slow can have arrived earlier.
    behind = jnp.asarray(time.values, traces.dtype) - distance[:, None] / fastest
    return _under_agc(model, traces, window) * smoothstep(1 + behind / (window * time.step / 2))


def ground_roll(line: RawLine) -> str:
    line.need_land()
    if not (line.forced or line.noisy_share > _MUCH):
        raise NotApplicableError("there is no ground roll to speak of")
    if not line.forced and line.trend.significance > CLEAR:
        raise NotApplicableError("the reflections stand clear of what is left of the ground roll")
    patches, time = _shot_patches(line, by_side=True), line.geometry.time
    if line.flattened:
        raise NotApplicableError("the moveout has been removed, so noise is no longer linear")
    if (fastest := line.options.noise_velocity) is None:
        # No reflection crosses the spread more slowly than its stacking velocity.
        if line.few_shots and line.picks:
            shallow = np.nanmedian(line.picks.times / np.abs(line.geometry.offset).clip(1e-9))
        else:
            slowness = line.need_moveout(line.forced, fresh=not line.forced).slowness
            shallow = np.median(slowness[:, : time.size // 2])
        fastest = float(f"{0.6 / shallow:.2g}")
    distance = np.abs(line.geometry.offset).astype(np.float32)
    highest, window = line.spectrum[0][1], _agc_window(line)
    noise = map_patches(
        lambda traces, rows: _slow(traces, distance[rows], time, fastest, highest, window),
        line.traces,
        [rows for rows in patches if distance[rows].min() < fastest * time.end],
        _PATCH,
        partial(line.progress, "linear noise"),
    )
    line.parameters["noise_velocity"] = fastest
    return _subtracted(line, noise, f"removed waves from {fastest / 5:g} to {fastest:g} m/s")


@partial(jax.jit, static_argnums=1)
def _unpredictable(traces: Array, window: int) -> Array:
    return (1 - _PUT_BACK) * (traces - _under_agc(partial(predictable_part, window=window), traces, window))


def random_noise(line: RawLine) -> str:
    patches, window = _shot_patches(line, by_side=False), _agc_window(line)
    # Padding would stand for dead traces at the spread's end, so every patch is as narrow as the narrowest.
    width = min(_PATCH, int(np.quantile([len(rows) for rows in patches], 0.1)))
    patches = [part for rows in patches if len(rows) >= width for part in overlapping(rows, width)]
    report = partial(line.progress, "random noise")
    noise = map_patches(lambda some, _: _unpredictable(some, window), line.traces, patches, width, report)
    summary = f"removed {1 - _PUT_BACK:.0%} of what neighbouring traces of a shot do not predict"
    return _subtracted(line, noise, summary)
