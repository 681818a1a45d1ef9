"""Undoing the blur of a migration L', in one step or by iterating.

Migration deconvolution (Guitton, 2004) fits filters B that turn m2 = L'L m1 back into m1 = L'd. They
approximate the inverse Hessian, so they also precondition least-squares migration (Nemeth et al., 1999).
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike
from scipy.fft import rfftfreq

from jimg.core.arrays import as_float, concrete, safe_divide, safe_sqrt
from jimg.core.operator import Diagonal, LinearOperator, check_shape
from jimg.methods.prestack import Balance, Prestack, reported
from jimg.optimize.least_squares import LeastSquares, Solution
from jimg.runtime.errors import InputError
from jimg.runtime.trees import on_host
from jimg.signal.amplitudes import unmuted
from jimg.signal.filters import TraceFilter, dominant_frequency, end_taper, padded_length
from jimg.signal.matching import MatchingFilters, fit_matching_filters
from jimg.signal.smoothing import gaussian

_FILTER_WIDTH, _NODE_SPACING = 7, 24
# Limits the gain where illumination fades: to about ten times the typical one.
_LEAST_ILLUMINATION = 0.01
# Points in each direction at which a filter's spectrum is sampled.
_SPECTRUM = (16, 64)
# Field data are noisy: no frequency's power is raised more than tenfold against the dominant one.
_FIELD_DAMPING = 0.1
# A preconditioner changes only the speed of convergence, so it can be damped far less.
_PRECONDITIONER_DAMPING = 0.005
# The spectrum of about this many traces stands for that of all.
_SAMPLED = 1000


class InverseHessian(NamedTuple):
    """The filter B, in three factors.

    One long filter restores the spectrum, a smooth gain the illumination, and 1 + `filters` the rest.
    """

    spectrum: TraceFilter
    gain: Array
    filters: MatchingFilters

    def __call__(self, image: Array) -> Array:
        balanced = self.gain * self.spectrum(image)
        return balanced + self.filters(balanced)

    def square_root(self) -> LinearOperator:
        """Returns C such that C C' is near B. That product is symmetric and positive, as CG needs."""
        roots = replace(self.filters, coefficients=_square_roots(self.filters.coefficients))
        spectrum = TraceFilter(jnp.sqrt(self.spectrum.amplitude), self.spectrum.shape)
        return Diagonal(jnp.sqrt(self.gain)) @ spectrum @ roots


@jax.jit
def _square_roots(coefficients: Array) -> Array:
    size = coefficients.shape[2:]
    padded = [max(2 * n, least) for n, least in zip(size, _SPECTRUM, strict=True)]
    half = [n // 2 for n in size]
    widths = [(0, p - n) for p, n in zip(padded, size, strict=True)]
    centred = jnp.pad(coefficients, [(0, 0), (0, 0), *widths])
    response = 1 + jnp.fft.rfft2(jnp.roll(centred, [-n for n in half], (2, 3))).real
    # Floor the response: where the image had no energy, a zero would never be corrected.
    roots = jnp.fft.irfft2(jnp.sqrt(jnp.maximum(response, 0.3)), padded)
    return jnp.roll(roots, half, (2, 3))[..., : size[0], : size[1]]


def remigration(
    operator: LinearOperator, traces: ArrayLike, period: float | None
) -> tuple[Array, Array, int]:
    """Returns m1 = L'd, m2 = L'L m1 over the peak of m1, and the dominant period in samples."""
    first = operator.T(traces)
    known = concrete(first)
    if known is not None and not 0 < np.abs(known).max() < np.inf:
        raise InputError("The migrated image is empty or holds NaN; check that the traces reach the grid.")
    if period is None:
        if known is None:
            raise InputError("The image's period sets array sizes; under jit, vmap or grad give `period`.")
        period = 1 / float(dominant_frequency(known, 1.0))
    if not 0 < period < np.inf:
        raise InputError(f"The period is {period}; give a positive number of samples.")
    return first, operator.T(on_host(operator(_unit_peak(first)))), int(np.clip(round(period), 3, 30))


@jax.jit
def _unit_peak(values: Array) -> Array:
    return safe_divide(values, jnp.abs(values).max())


@partial(jax.jit, static_argnums=2)
def fit_inverse_hessian(first: Array, second: Array, period: int, damping: float) -> InverseHessian:
    """Fits B so that B m2 = m1, for sections whose dominant period is `period` samples."""
    peaks = jnp.abs(first).max(), jnp.abs(second).max()
    first, second = safe_divide(first, peaks[0]), safe_divide(second, peaks[1])
    spectrum = _spectral_ratio(first, second, period, damping)
    second = spectrum(second)
    gain, weights = _balance(first, second, period)
    filters = fit_matching_filters(
        gain * second,
        first - gain * second,
        size=(_FILTER_WIDTH, 2 * round(0.65 * period) + 1),
        spacing=(_NODE_SPACING, 3 * period),
        weights=weights,
        iterations=6,
    )
    return InverseHessian(spectrum, gain * safe_divide(*peaks), filters)


def _spectral_ratio(first: Array, second: Array, period: int, damping: float) -> TraceFilter:
    size, length = first.shape[1], padded_length(first.shape[1])
    taper = jnp.asarray(end_taper(size, min(8 * period / size, 1)), first.dtype)
    own, blurred = (jnp.fft.rfft(image * taper, length) for image in (first, second))
    power, cross = (
        gaussian(jnp.mean((own.conj() * other).real, axis=0), (0.04 * length / period,))
        for other in (own, blurred)
    )
    # Far outside the band both spectra are rounding error; the Hessian is zero there.
    hessian = safe_divide(jnp.maximum(cross, 0), power + 1e-8 * power.max())
    relative = safe_divide(hessian, safe_divide(cross.sum(), power.sum()))
    return TraceFilter(1 / (relative + damping), first.shape)


def _balance(first: Array, second: Array, period: int) -> tuple[Array, Array]:
    """Returns the gain that gives m2 the amplitude of m1, and weights that make weak zones count."""
    own, blurred = (gaussian(image**2, (2, 1.5 * period)) for image in (first, second))
    typical = safe_divide(blurred.mean(), own.mean())
    quiet = 1e-3 * own.mean()
    gain = safe_sqrt(safe_divide(own + quiet, blurred + typical * (_LEAST_ILLUMINATION * own + quiet)))
    return gain, safe_sqrt(safe_divide(1.0, own + 0.1 * own.mean()))


class Deconvolution(NamedTuple):
    image: Array
    """B m1."""
    migrated: Array
    """m1 = L'd."""
    remigrated: Array
    """m2 = L'L m1."""
    inverse: InverseHessian


def deconvolve(
    operator: LinearOperator, traces: ArrayLike, damping: float, period: float | None
) -> Deconvolution:
    if len(operator.in_shape) != 2:
        raise InputError("Migration deconvolution works on a section; build the operator without `offsets`.")
    if concrete(damping) is not None and not damping > 0:
        raise InputError(f"The damping is {damping}; give a small positive number, such as 0.01.")
    return reported(
        "migration deconvolution", lambda: _deconvolved(*remigration(operator, traces, period), damping)
    )


@partial(jax.jit, static_argnums=2)
def _deconvolved(first: Array, second: Array, period: int, damping: float) -> Deconvolution:
    inverse = fit_inverse_hessian(_unit_peak(first), second, period, damping)
    return Deconvolution(inverse(first), first, second * jnp.abs(first).max(), inverse)


def deconvolved_image(line: Prestack, velocity: ArrayLike, period: float | None, balance: Balance) -> Array:
    """Returns the deconvolved time image. L includes the mutes, and the data's spectrum as its wavelet."""
    kirchhoff = line.operator(velocity)
    image = deconvolve(_wavelet_and_mute(line.traces) @ kirchhoff, line.traces, _FIELD_DAMPING, period).image
    # The inverse Hessian divides out the whole fold, which raises the noise where the fold is low.
    fold = kirchhoff.fold(line.traces)
    return balance(on_host(image) * on_host(fold), fold)


@jax.jit
def _wavelet_and_mute(traces: Array) -> LinearOperator:
    count, size = traces.shape
    some = _unit_peak(traces[np.linspace(0, count - 1, min(_SAMPLED, count)).astype(int)])
    spectra = jnp.fft.rfft(some * end_taper(size).astype(some.dtype))
    power = gaussian(jnp.mean(spectra.real**2 + spectra.imag**2, axis=0), (max(size / 400, 1),))
    own, wanted = (rfftfreq(length).astype(some.dtype) for length in (size, padded_length(size)))
    wavelet = TraceFilter(jnp.interp(wanted, own, _unit_peak(safe_sqrt(power))), traces.shape)
    return _mask(traces) @ wavelet


def least_squares(
    operator: LinearOperator, traces: ArrayLike, iterations: int, precondition: bool, period: float | None
) -> Solution:
    if iterations < 1:
        raise InputError(f"The number of iterations is {iterations}; give 1 or more.")
    known, traces = concrete(traces), as_float(traces)
    check_shape("As its traces, this operator", traces, operator.out_shape)
    if known is not None and not np.isfinite(known).all():
        raise InputError(
            "The traces hold NaN or infinite samples; set those traces to zero to leave them out."
        )
    operator, preconditioner = _mask(traces) @ operator, None
    if precondition:
        roots = reported("matching filters", lambda: _preconditioners(*remigration(operator, traces, period)))
        preconditioner = partial(_precondition, roots)
    solver = LeastSquares.of(operator, traces, preconditioner=preconditioner)
    return solver.solve(iterations, name="least-squares migration")


@jax.jit
def _mask(traces: Array) -> LinearOperator:
    return Diagonal(unmuted(traces))


def _panels(image: Array) -> Array:
    """Splits gathers into offset classes, since each has a Hessian of its own."""
    return image[None] if image.ndim == 2 else image.swapaxes(0, 1)


@partial(jax.jit, static_argnums=2)
def _preconditioners(first: Array, second: Array, period: int) -> LinearOperator:
    pairs = _panels(_unit_peak(first)), _panels(second)
    return jax.lax.map(
        lambda pair: fit_inverse_hessian(*pair, period, _PRECONDITIONER_DAMPING).square_root(), pairs
    )


@jax.jit
def _precondition(roots: LinearOperator, gradient: Array) -> Array:
    shaped = jax.lax.map(lambda pair: pair[0](pair[0].T(pair[1])), (roots, _panels(gradient)))
    return shaped[0] if gradient.ndim == 2 else shaped.swapaxes(0, 1)
