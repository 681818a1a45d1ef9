"""Constant-velocity zero-offset migration in the Fourier domain (Stolt), and dip moveout before it.

Both take sections as (time, wavenumber): transformed laterally, with the wavenumbers in one flat list.
"""

import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jimg.core.arrays import fast_length, safe_divide, smoothstep
from jimg.core.grid import Axis
from jimg.kirchhoff.aperture import Aperture
from jimg.signal.interpolation import sample_rows

Section = Complex[Array, "time k"]

# Dip moveout starts at this share of the record; the logarithmic axis would be endless from zero.
_EARLIEST = 1 / 25
# The share of the Nyquist frequency that the logarithmic axis still holds at the last sample.
_LATE_BAND = 0.8


def wavenumbers(lateral: Sequence[Axis], dtype: jnp.dtype) -> Float[Array, "axis k"]:
    """The vectors that go with `to_wavenumbers`."""
    *first, last = lateral
    each = [*(np.fft.fftfreq(axis.size, axis.step) for axis in first), np.fft.rfftfreq(last.size, last.step)]
    return jnp.asarray(2 * np.pi * np.reshape(np.meshgrid(*each, indexing="ij"), (len(each), -1)), dtype)


def to_wavenumbers(values: Float[Array, "*x time"], lateral: Sequence[Axis]) -> Section:
    """Zeros pad the values to the lateral axes' sizes."""
    return jnp.fft.rfftn(jnp.moveaxis(values, -1, 0), [axis.size for axis in lateral]).reshape(
        values.shape[-1], -1
    )


def to_space(image: Complex[Array, "k time"], lateral: Sequence[Axis]) -> Float[Array, "time *x"]:
    sizes = [axis.size for axis in lateral]
    return jnp.fft.irfftn(image.T.reshape(image.shape[1], *sizes[:-1], -1), sizes)


def dip_moveout(section: Section, time: Axis, wavenumber: Float[Array, " k"], half_offset: Array) -> Section:
    """Takes a common-offset section from normal-moveout time to zero-offset time.

    In logarithmic time the operator's ellipse is the same everywhere, so it is a phase shift: the
    ellipse's stationary phase. `wavenumber` is the part along the offset's direction.
    """
    first, dtype = max(time.end * _EARLIEST, time.step), wavenumber.dtype
    step = time.step / max(time.end, first) / _LATE_BAND
    size = fast_length(math.ceil(1.1 * math.log(time.end / first + 1) / step) + 8)
    late = smoothstep(jnp.asarray(time.values / first - 1, dtype))[:, None]
    position = np.minimum((first * np.exp(step * np.arange(size)) - time.start) / time.step, 2 * time.size)
    spectrum = jnp.fft.fft(sample_rows(section, jnp.asarray(position, dtype)).T)
    frequency = jnp.asarray(2 * np.pi * np.fft.fftfreq(size, step), dtype)
    root = jnp.sqrt(1 + safe_divide(2 * half_offset * wavenumber[:, None], frequency) ** 2)
    phase = frequency / 2 * (root - 1 - jnp.log((root + 1) / 2))
    moved = jnp.fft.ifft(spectrum * _turn(-phase)).T
    back = np.log(np.maximum(time.values, first) / first) / step
    return late * sample_rows(moved, jnp.asarray(back, dtype)) + (1 - late) * section


def stolt(
    time: Axis, wavenumber: Float[Array, " k"], velocity: Array, aperture: Aperture
) -> Callable[[Section], Complex[Array, "k time"]]:
    """The migration at one velocity, as a function, so that many sections can share its tables."""
    dtype, middle = wavenumber.dtype, time.size // 2
    padded, size = fast_length(2 * time.size), fast_length(time.size + time.size // 16)
    vertical = jnp.asarray(2 * np.pi * np.fft.fftfreq(size, time.step), dtype)
    frequency = jnp.sign(vertical) * jnp.hypot(vertical, velocity / 2 * wavenumber[:, None] + 1e-12)
    cosine = safe_divide(vertical, frequency) + (vertical == 0) * (wavenumber[:, None] == 0)
    position = frequency * (padded * time.step / (2 * np.pi))
    whole = jnp.floor(position)
    kept = cosine * aperture.dip_weight(2 * cosine**2 - 1) * (jnp.abs(position) < padded / 2)
    factor = kept * _turn(vertical * time.start - frequency * (time.start + middle * time.step))
    # Cubic B-splines interpolate the spectrum, about the record's middle; their taper is undone first.
    f = position - whole
    splines = [(1 - f) ** 3 / 6, 2 / 3 - f**2 + f**3 / 2, 2 / 3 - (1 - f) ** 2 + (1 - f) ** 3 / 2, f**3 / 6]
    untaper = jnp.asarray(np.sinc((np.arange(time.size) - middle) / padded) ** -4, dtype)
    rows = padded * jnp.arange(len(wavenumber), dtype=jnp.int32)[:, None]
    indices = [rows + (whole.astype(jnp.int32) + tap) % padded for tap in (-1, 0, 1, 2)]

    def migrate(section: Section) -> Array:
        traces = section.T * untaper
        gap = jnp.zeros((len(wavenumber), padded - time.size), traces.dtype)
        spectrum = jnp.fft.fft(jnp.concatenate([traces[:, middle:], gap, traces[:, :middle]], axis=1)).ravel()
        taps = (
            spectrum.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False) for index in indices
        )
        mapped = sum(spline * tap for spline, tap in zip(splines, taps, strict=True))
        return jnp.fft.ifft(factor * mapped)[:, : time.size]

    return migrate


def _turn(angle: Array) -> Array:
    return jnp.cos(angle) + 1j * jnp.sin(angle)
