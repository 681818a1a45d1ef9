"""From a constant-velocity time image back to its zero-offset section, in the Fourier domain."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jimg.core.grid import Grid
from jimg.kirchhoff.aperture import Aperture
from jimg.kirchhoff.stolt import stolt
from jimg.signal.fft_length import fast_length

Image = Float[Array, "x time"]

# The inverse divides by the cosine of the dip, but by no less than this.
_LEAST_COSINE = 0.3


def _padded_width(grid: Grid) -> int:
    """Only steep energy travels farther than this padding and wraps around."""
    return 2 * fast_length(math.ceil((grid.x.size + max(grid.x.size / 2, 64)) / 2))


def spectrum_of(image: Image, grid: Grid, velocity: Array) -> tuple[Array, Array, Array]:
    """An image's padded spectrum, with each component's zero-offset frequency in Hz and cosine of dip."""
    shape = _padded_width(grid), fast_length(grid.z.size + grid.z.size // 8)
    across = jnp.asarray(np.fft.fftfreq(shape[0], grid.x.step)[:, None], image.dtype)
    vertical = jnp.asarray(np.fft.rfftfreq(shape[1], grid.z.step) + 1e-6, image.dtype)
    frequency = jnp.hypot(vertical, velocity / 2 * across)
    return jnp.fft.rfft2(image, shape), frequency, vertical / frequency


def image_of(spectrum: Array, grid: Grid) -> Image:
    """The inverse of `spectrum_of`."""
    shape = len(spectrum), fast_length(grid.z.size + grid.z.size // 8)
    return jnp.fft.irfft2(spectrum, shape)[: grid.x.size, : grid.z.size]


@jax.jit
def migrate(section: Image, grid: Grid, velocity: Array) -> Image:
    """Stolt migration, of all dips."""
    size = _padded_width(grid)
    wavenumber = jnp.asarray(2 * np.pi * np.fft.rfftfreq(size, grid.x.step), section.dtype)
    image = stolt(grid.z, wavenumber, velocity, Aperture(None, None))(jnp.fft.rfft(section.T, size))
    return jnp.fft.irfft(image.T, size)[:, : grid.x.size].T


@partial(jax.jit, static_argnames="inverse")
def unmigrate(image: Image, grid: Grid, velocity: Array, *, inverse: bool) -> Image:
    """`migrate`'s inverse (Yilmaz), or its transpose (Feng et al.), which scales dips by their cosine."""
    if inverse:
        spectrum, _, cosine = spectrum_of(image, grid, velocity)
        image = image_of(spectrum / jnp.maximum(cosine, _LEAST_COSINE), grid)
    return jax.linear_transpose(lambda section: migrate(section, grid, velocity), image)(image)[0]
