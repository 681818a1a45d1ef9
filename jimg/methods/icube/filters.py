"""The i-cube's optional filters: Cadzow's, coherency enhancement, and Wiener shaping of the wavelet."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jimg.core.arrays import as_float, fast_length, safe_divide
from jimg.core.grid import Axis
from jimg.runtime.errors import InputError
from jimg.signal.filters import analytic
from jimg.signal.interpolation import peak_fraction
from jimg.signal.wavelets import Wavelet

_CADZOW_WINDOW, _COHERENCY_WINDOW = (24, 64), (32, 32)  # Traces and samples.
_POWER_ITERATIONS = 8
_ALIGNMENTS = 3


def in_windows(
    process: Callable[[Float[Array, "window x time"]], Array], section: Array, size: tuple[int, int]
) -> Array:
    """Applies `process` to a column of windows at a time. They overlap by half and are blended smoothly.

    Windows reach it untapered, from a section scaled to a peak of one. The last along each axis is moved back
    to end at the section's edge.
    """
    peak = lax.stop_gradient(jnp.abs(section).max())
    section = safe_divide(section, peak)
    (columns, across), (rows, down) = (_windows(*pair) for pair in zip(section.shape, size, strict=True))
    across, down = jnp.asarray(across, section.dtype), jnp.asarray(down, section.dtype)

    def add(total: Array, column: tuple[Array, Array]) -> tuple[Array, None]:
        index, blend = column
        patches = process(section[index][:, rows].swapaxes(0, 1)).swapaxes(0, 1) * down
        strip = jnp.zeros((len(index), section.shape[1]), section.dtype).at[:, rows].add(patches)
        return total.at[index].add(blend[:, None] * strip), None

    return peak * lax.scan(add, jnp.zeros_like(section), (jnp.asarray(columns), across))[0]


def _windows(length: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns each window's indices, and its weights, which sum to one at every sample."""
    size = min(size, length)
    starts = np.append(np.arange(0, length - size, max(size // 2, 1)), length - size)
    index = (starts[:, None] + np.arange(size)).astype(np.int32)
    weights = np.broadcast_to(np.sin(np.pi * (np.arange(size) + 0.5) / size) ** 2, index.shape)
    return index, weights / np.bincount(index.ravel(), weights.ravel())[index]


@partial(jax.jit, static_argnums=1)
def cadzow(section: Array, rank: int) -> Array:
    """Removes random noise from an (x, time) section by keeping up to `rank` dips in each window.

    At one frequency a straight event is a geometric sequence along x, so the Hankel matrix of n such
    events has rank n.
    """

    def reduce_rank(patches: Array) -> Array:
        traces, samples = patches.shape[1:]
        index = np.arange(traces // 2 + 1)[:, None] + np.arange(traces - traces // 2)
        hankel = jnp.fft.rfft(patches).swapaxes(1, 2)[..., index]
        reduced = hankel - lax.fori_loop(0, rank, _deflate, hankel)
        members = index[..., None] == np.arange(traces)
        average = jnp.asarray(members / members.sum(axis=(0, 1)), reduced.dtype)
        return jnp.fft.irfft(jnp.einsum("pfij,ijx->pxf", reduced, average, precision="highest"), samples)

    return in_windows(reduce_rank, section, _CADZOW_WINDOW)


def _deflate(_: int, matrices: Array) -> Array:
    """Removes each matrix's leading singular vector. A batched SVD can deadlock on several CPU devices."""

    def project(left: Array) -> Array:
        return jnp.sum(left.conj() * matrices, axis=-2, keepdims=True)

    def advance(_: int, left: Array) -> Array:
        left = jnp.sum(matrices * project(left).conj(), axis=-1, keepdims=True)
        return left * lax.rsqrt(jnp.sum(left.real**2 + left.imag**2, axis=-2, keepdims=True) + 1e-24)

    left = lax.fori_loop(0, _POWER_ITERATIONS, advance, matrices[..., :1])
    return matrices - left * project(left)


@jax.jit
def enhance_coherency(section: Array, strength: ArrayLike) -> Array:
    """Attenuates, in each window of an (x, time) section, the dips that are no stronger than the rest.

    At each frequency, a dip keeps half its amplitude if its power is `strength` times the geometric mean
    over all dips, which measures the noise however strong the events are. 0 changes nothing.
    """

    def fade(patches: Array) -> Array:
        # The taper keeps an event from leaking into other dips. It is shallow enough to divide out again.
        taper = jnp.asarray(np.kaiser(patches.shape[1], 3)[:, None], patches.dtype)
        spectrum = jnp.fft.rfft2(patches * taper)
        power = spectrum.real**2 + spectrum.imag**2 + 1e-15
        noise = jnp.exp(jnp.log(power).mean(axis=1, keepdims=True))
        return jnp.fft.irfft2(spectrum * (power / (power + strength * noise)), patches.shape[1:]) / taper

    return in_windows(fade, section, _COHERENCY_WINDOW)


def extract_wavelet(traces: ArrayLike, time: Axis, event: ArrayLike, length: float = 0.2) -> Wavelet:
    """Estimates the wavelet by flattening one reflection on near-offset traces and stacking it.

    `event` is its time in seconds, to within half of `length`: one number, or one for each trace. The
    wavelet has a peak of one, and its envelope peaks at time zero.
    """
    traces, half = np.atleast_2d(np.asarray(traces, np.float64)), round(length / time.step / 2)
    centre = np.broadcast_to((np.asarray(event, np.float64) - time.start) / time.step, len(traces))
    if half < 2 or not ((centre >= 0) & (centre < time.size)).all():
        raise InputError(
            f"The wavelet's event must lie in the record, {time.start:g} to {time.end:g} s, and its length "
            "must span several samples; give both in seconds."
        )
    size, taper = fast_length(time.size + 4 * half), scipy.signal.windows.tukey(2 * half + 1, 0.3)
    spectra, frequency = np.fft.rfft(traces, size), np.fft.rfftfreq(size)

    def windows(centre: np.ndarray) -> np.ndarray:
        shift = np.exp(2j * np.pi * frequency * (centre[:, None] - half))
        return np.fft.irfft(spectra * shift, size)[:, : 2 * half + 1] * taper

    def from_middle(curves: np.ndarray) -> np.ndarray:
        """Returns how many samples each curve's peak lies from its middle."""
        best = curves[:, 1:-1].argmax(axis=1) + 1
        return best + peak_fraction(curves, best, 1) - curves.shape[1] // 2

    if not np.abs(windows(centre)).max() > 1e-6 * np.abs(traces).max():
        raise InputError("The traces are silent or muted at the wavelet's event; give a reflection's time.")
    centre = centre + from_middle(np.abs(analytic(windows(centre))))
    for _ in range(_ALIGNMENTS):
        flat = windows(centre)
        centre = centre + from_middle(scipy.signal.correlate(flat, flat.mean(axis=0, keepdims=True), "same"))
    centre = centre + from_middle(np.abs(analytic(windows(centre).mean(axis=0, keepdims=True))))
    mean = windows(centre).mean(axis=0)
    samples = (mean / np.abs(mean).max()).astype(np.float32)
    return Wavelet(samples, Axis(mean.size, time.step, -half * time.step))


def shape_wavelet(traces: ArrayLike, dt: float, wavelet: Wavelet, target: Wavelet) -> Array:
    """Replaces `wavelet` by `target` in the traces, with a Wiener filter and 0.1 % of prewhitening."""
    traces = as_float(traces)
    reach = max(abs(end) for given in (wavelet, target) for end in (given.time.start, given.time.end))
    size = fast_length(traces.shape[-1] + round(8 * reach / dt))
    frequency = np.fft.rfftfreq(size, dt)[:, None]

    def spectrum(given: Wavelet) -> Array:
        waves = np.exp(-2j * np.pi * frequency * given.time.values) * (frequency < 0.5 / given.time.step)
        waves = jnp.asarray(waves * given.time.step / dt, jnp.result_type(traces.dtype, 1j))
        return jnp.matmul(waves, given.samples.astype(traces.dtype), precision="highest")

    have, want = spectrum(wavelet), spectrum(target)
    power = jnp.abs(have) ** 2
    response = safe_divide(want * have.conj(), power + 1e-3 * power.max())
    return jnp.fft.irfft(jnp.fft.rfft(traces, size) * response, size)[..., : traces.shape[-1]]
