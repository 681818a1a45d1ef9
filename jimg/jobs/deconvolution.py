"""Migration deconvolution: matching filters stand in for the inverse Hessian (Guitton, 2004)."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike
from scipy.fft import next_fast_len, rfftfreq

from jimg.core.arrays import as_float, safe_divide, safe_sqrt
from jimg.core.errors import InputError
from jimg.core.operator import Diagonal, LinearOperator, Shape
from jimg.core.progress import Progress, silent
from jimg.signal.filters import dominant_frequency, end_taper, mean_spectrum
from jimg.signal.matching import MatchingFilters, fit_matching_filters
from jimg.signal.smoothing import gaussian

_FILTER_WIDTH, _NODE_SPACING = 7, 24
# Limits the gain where illumination fades: to about ten times the typical one.
_DARKEST = 0.01
# Points in each direction at which a filter's spectrum is sampled.
_SPECTRUM = (16, 64)


class TraceFilter(LinearOperator):
    """Filters the last axis with zero phase."""

    amplitude: Array
    """At evenly spaced frequencies from 0 to Nyquist."""
    shape: Shape = eqx.field(static=True)

    @classmethod
    def of(cls, shape: Shape, dt: float, response: Callable[[np.ndarray], ArrayLike]) -> "TraceFilter":
        """`response` gives the amplitude at frequencies in Hz: a band-pass, or a wavelet's spectrum."""
        return cls(as_float(response(rfftfreq(_padded_length(shape[-1]), dt))), tuple(shape))

    @property
    def in_shape(self) -> Shape:
        return self.shape

    @property
    def out_shape(self) -> Shape:
        return self.shape

    def forward(self, x: Array) -> Array:
        spectra = jnp.fft.rfft(x, 2 * (self.amplitude.size - 1))
        return jnp.fft.irfft(spectra * self.amplitude.astype(x.dtype))[..., : x.shape[-1]]

    def adjoint(self, y: Array) -> Array:
        return self.forward(y)


def _padded_length(size: int) -> int:
    return 2 * (next_fast_len(int(0.6 * size) + 8, real=True) or size)


@jax.jit
def recorded(traces: ArrayLike) -> Array:
    """False in dead traces and mutes: zeros before a trace's first value or after its last are no data."""
    alive = jnp.asarray(traces) != 0
    index = jnp.arange(alive.shape[1])
    first, from_end = (jnp.argmax(values, axis=1, keepdims=True) for values in (alive, alive[:, ::-1]))
    return (index >= first) & (index[::-1] >= from_end) & alive.any(axis=1, keepdims=True)


class InverseHessian(NamedTuple):
    """B in three factors, so that short filters need only match what the first two leave.

    One long filter restores the spectrum, a smooth gain the illumination, and 1 + `filters` the rest.
    """

    spectrum: TraceFilter
    gain: Array
    filters: MatchingFilters

    def __call__(self, image: Array) -> Array:
        balanced = self.gain * self.spectrum(image)
        return balanced + self.filters(balanced)

    def square_root(self) -> LinearOperator:
        """C such that C C' is near B, and symmetric and positive, as a preconditioner must be."""
        roots = MatchingFilters(_roots(self.filters.coefficients), self.filters.shape, self.filters.spacing)
        spectrum = TraceFilter(jnp.sqrt(self.spectrum.amplitude), self.spectrum.shape)
        return Diagonal(jnp.sqrt(self.gain)) @ spectrum @ roots


@jax.jit
def _roots(coefficients: Array) -> Array:
    size = coefficients.shape[2:]
    padded = [max(2 * n, least) for n, least in zip(size, _SPECTRUM, strict=True)]
    half = [n // 2 for n in size]
    centred = jnp.pad(
        coefficients, [(0, 0), (0, 0), *((0, p - n) for p, n in zip(padded, size, strict=True))]
    )
    response = 1 + jnp.fft.rfft2(jnp.roll(centred, [-n for n in half], (2, 3))).real
    # Where the image had no energy the fit says nothing, and a zero there would never be corrected.
    roots = jnp.fft.irfft2(jnp.sqrt(jnp.maximum(response, 0.3)), padded)
    return jnp.roll(roots, half, (2, 3))[..., : size[0], : size[1]]


def image_period(image: ArrayLike) -> int:
    """The dominant period down an image or gathers, in samples."""
    image = np.asarray(image)
    if not 0 < np.abs(image).max() < np.inf:
        raise InputError("The migrated image is empty or holds NaN; check that the traces reach the grid.")
    return int(np.clip(round(1 / dominant_frequency(*mean_spectrum(image, 1.0))), 3, 30))


@partial(jax.jit, static_argnums=2)
def fit_inverse_hessian(first: Array, second: Array, period: int, damping: float) -> InverseHessian:
    """B with B m2 = m1, for sections whose dominant period is `period` samples."""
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
    size, length = first.shape[1], _padded_length(first.shape[1])
    taper = jnp.asarray(end_taper(size, min(8 * period / size, 1)), first.dtype)
    own, blurred = (jnp.fft.rfft(image * taper, length) for image in (first, second))
    power, cross = (
        gaussian(jnp.mean((own.conj() * other).real, axis=0), (0.04 * length / period,))
        for other in (own, blurred)
    )
    # Far outside the band both spectra are rounding error; the Hessian is zero there.
    hessian = safe_divide(jnp.maximum(cross, 0), power + 1e-8 * power.max())
    return TraceFilter(
        1 / (safe_divide(hessian, safe_divide(cross.sum(), power.sum())) + damping), first.shape
    )


def _balance(first: Array, second: Array, period: int) -> tuple[Array, Array]:
    """The gain that gives m2 the amplitude of m1, and weights that make weak zones count."""
    own, blurred = (gaussian(image**2, (2, 1.5 * period)) for image in (first, second))
    typical = safe_divide(blurred.mean(), own.mean())
    quiet = 1e-3 * own.mean()
    gain = safe_sqrt(safe_divide(own + quiet, blurred + typical * (_DARKEST * own + quiet)))
    return gain, safe_sqrt(safe_divide(1.0, own + 0.1 * own.mean()))


class Deconvolution(NamedTuple):
    image: Array
    """B m1."""
    migrated: Array
    """m1 = L'd."""
    remigrated: Array
    """m2 = L'L m1."""
    inverse: InverseHessian


def migration_deconvolution(
    operator: LinearOperator, traces: ArrayLike, *, damping: float = 0.005, progress: Progress = silent
) -> Deconvolution:
    """One step of least-squares migration, for the price of two migrations and a demigration.

    Args:
        operator: L, from a section to traces. Only what it models is undone, so give it the wavelet and
            the dead traces: `Diagonal(recorded(traces)) @ TraceFilter.of(...) @ kirchhoff`.
        damping: a frequency's power is raised by at most its inverse. Noisy data want about 0.1.
    """
    if len(operator.in_shape) != 2:
        raise InputError("Migration deconvolution works on a section; build the operator without `offsets`.")
    if not damping > 0:
        raise InputError(f"The damping is {damping}; give a small positive number, such as 0.01.")
    progress("migration deconvolution", 0, 3)
    first = operator.T(traces)
    period, peak = image_period(first), jnp.abs(first).max()
    progress("migration deconvolution", 1, 3)
    second = operator.T(operator(first / peak)).block_until_ready()
    progress("migration deconvolution", 2, 3)
    inverse = fit_inverse_hessian(first / peak, second, period, damping)
    image = inverse(first).block_until_ready()
    progress("migration deconvolution", 3, 3)
    return Deconvolution(image, first, second * peak, inverse)
