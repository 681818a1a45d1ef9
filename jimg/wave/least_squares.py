"""Least-squares reverse-time migration: the gathers whose modelling matches given traces.

A mute makes it a filter. Demigrating muted gathers also loses what migration had smeared beyond the mute,
whereas this fit moves it back inside.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike
from scipy import fft

from jimg.core.errors import InputError
from jimg.core.progress import Progress, silent
from jimg.signal.resampling import fft_size
from jimg.wave.batches import Passes, Wavefields, inner
from jimg.wave.reverse_time import ReverseTime
from jimg.wave.solver import WaveSolver

# The share of its peak below which each filter stops making up for a weak part of the spectrum.
_WATER_LEVEL = 0.03


class Fit(NamedTuple):
    gathers: np.ndarray
    traces: np.ndarray
    """Modelled from the gathers, where the data are live and where they are not."""
    history: np.ndarray
    """The whitened residual over the whitened data, at the start and after each iteration."""


def least_squares_rtm(
    operator: ReverseTime,
    traces: ArrayLike,
    iterations: int = 9,
    *,
    mute: ArrayLike = 1.0,
    live: ArrayLike = 1.0,
    derivative: float = 1.0,
    wavefields: Wavefields | Passes = "auto",
    callback: Callable[[int, Fit], None] | None = None,
    progress: Progress = silent,
) -> Fit:
    """Fits gathers, or a plain image, to reflections by preconditioned conjugate gradients.

    Args:
        operator: To interpolate, give it the geometry wanted, and mark the recorded traces as `live`.
        traces: Without the direct wave.
        iterations: Each costs a migration and a modelling.
        mute: Weights that broadcast to the gathers, which stay zero where these are.
        live: Weights that broadcast to the traces; samples of zero weight are not fitted.
        derivative: The order of the depth derivative that holds back backscatter and wide angles, which
            would converge first. Where ghosts do the same, 0.5 is enough.
        wavefields: Source wavefields wait in "memory" or in a store, or we "recompute" them; or "auto".
        callback: Called with the iteration's number and its fit.
        progress: Called as iterations end.
    """
    solver, dtype = operator.solver, operator.solver.velocity.dtype
    if np.shape(traces) != operator.out_shape:
        raise InputError(f"The traces have shape {np.shape(traces)}; give {operator.out_shape}.")
    if iterations < 0:
        raise InputError(f"The number of iterations is {iterations}; give 0 or more.")
    live, mute = _weights("live", live, operator.out_shape), _weights("mute", mute, operator.in_shape)
    live, mute = live.astype(dtype), (mute * _spreading(operator)).astype(dtype)
    data = np.where(live == 0, 0, traces).astype(dtype) * live
    # Unit amplitudes keep every product within float32's range.
    scale = float(np.abs(data).max()) or 1.0
    if not np.isfinite(scale):
        raise InputError("The traces hold NaN or infinite values; give those a `live` weight of zero.")
    reserve = 6 * dtype.itemsize * int(np.prod(operator.in_shape) + np.prod(operator.out_shape))
    passes = wavefields if isinstance(wavefields, Passes) else Passes(operator, wavefields, reserve)

    whitened, sharpened = partial(_whitened, solver, derivative), partial(_sharpened, derivative)
    residual = whitened(data / scale)
    fit = Fit(np.zeros(operator.in_shape, dtype), np.zeros_like(data), np.ones(1))
    size, direction, last_slope = inner(residual, residual) or 1.0, 0.0, np.inf
    for iteration in range(1, iterations + 1):
        progress("Fitting", iteration - 1, iterations)
        downhill = sharpened(mute * np.asarray(passes.migrate(live * whitened(residual))[0]))
        slope = inner(downhill, downhill)
        direction, last_slope = downhill + slope / last_slope * direction, slope or np.inf
        gathers = mute * sharpened(direction)
        gathers /= np.abs(gathers).max() or 1
        modelled = passes.model(gathers)
        change = whitened(live * modelled)
        step = inner(change, residual) / (inner(change, change) or np.inf)
        residual = residual - step * change
        fit = Fit(
            fit.gathers + scale * (step * gathers),
            fit.traces + scale * (step * modelled),
            np.append(fit.history, (inner(residual, residual) / size) ** 0.5),
        )
        if callback is not None:
            callback(iteration, fit)
    progress("Fitting", iterations, iterations)
    return fit


def _weights(name: str, values: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    weights = np.asarray(values)
    if weights.ndim > len(shape) or any(
        size not in (1, wanted) for size, wanted in zip(weights.shape[::-1], shape[::-1], strict=False)
    ):
        raise InputError(f"`{name}` has shape {weights.shape}; give one that broadcasts to {shape}.")
    if not np.isfinite(weights).all():
        raise InputError(f"`{name}` holds NaN or infinite values; give weights from 0 to 1.")
    return weights


def _spreading(operator: ReverseTime) -> np.ndarray:
    """Weights that make up for part of what illumination loses with depth, and in slow rock."""
    velocity = np.asarray(operator.solver.velocity)
    depth = np.arange(1, velocity.shape[-1] + 1) / velocity.shape[-1]
    weights = np.sqrt(depth ** (velocity.ndim - 1.5) * velocity.min() / velocity)
    return np.expand_dims(weights, tuple(range(1, 1 + len(operator.lags.shape))))


def _sharpened(order: float, gathers: np.ndarray) -> np.ndarray:
    """A depth derivative with no phase."""
    size = fft_size(gathers.shape[-1] + 16)
    return _filtered(gathers, (np.sin(np.pi * fft.rfftfreq(size)) + _WATER_LEVEL / 2) ** order, size)


def _whitened(solver: WaveSolver, order: float, traces: np.ndarray) -> np.ndarray:
    """Undoes the colouring by the wavelet, and tilts the spectrum as the depth derivative does."""
    size = fft_size(3 * traces.shape[-1] // 2)
    frequency = fft.rfftfreq(size, solver.clock.record.step)
    floored = np.hypot(frequency, 0.1 * float(solver.absorbed[1]))
    power = np.asarray(solver.wavelet_power(frequency)) / floored ** (2 * order)
    return _filtered(traces, (power / power.max() + _WATER_LEVEL) ** -0.5, size)


def _filtered(values: np.ndarray, gain: np.ndarray, size: int) -> np.ndarray:
    spectrum = np.asarray(fft.rfft(values, size)) * gain.astype(values.dtype)
    return np.asarray(fft.irfft(spectrum, size))[..., : values.shape[-1]]
