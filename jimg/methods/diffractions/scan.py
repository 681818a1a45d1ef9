"""How well a section lines up along the hyperbola of a point diffractor, at each apex and velocity."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float
from scipy.ndimage import gaussian_filter, map_coordinates

from jimg.core.grid import Grid
from jimg.signal.filters import analytic

LEGS = 48
"""The most traces that are taken from each flank."""
# A flank is followed down to this share of its apex time (40 degrees), and this many periods.
_STEEPEST, _LONGEST = 0.3, 8.0
# Reflections keep their dip over this many traces and periods, and diffractions do not.
_STRAIGHT = (40, 3.0)
_NEIGHBOURS = np.arange(-20, 21)


def without_reflections(section: np.ndarray, grid: Grid, frequency: float) -> Complex[np.ndarray, "x time"]:
    """The analytic section less its mean along the prevailing dip, scaled to a modulus near one.

    So a strong reflector that a hyperbola crosses counts for no more than any other sample.
    """
    period, signal = 1 / frequency / grid.z.step, analytic(section)
    widths = _STRAIGHT[0], _STRAIGHT[1] * period
    across, down = (np.roll(signal, -1, axis) * signal.conj() for axis in (0, 1))
    slope = -np.angle(gaussian_filter(across, widths)) / np.angle(gaussian_filter(down, widths)).clip(
        0.5 / period
    )
    column, row = np.indices(section.shape)
    mean, weights = np.zeros_like(section), np.zeros_like(section)
    for lag, weight in zip(_NEIGHBOURS, np.hanning(len(_NEIGHBOURS) + 2)[1:], strict=False):
        along = map_coordinates(section, (column + lag, row + lag * slope), order=1)
        mean += weight * along
        weights += weight * (along != 0)
    rest = analytic((section - mean / weights.clip(1e-6)) * (section != 0))
    # What is left of a reflection, or of rounding errors in silence, stays small.
    floor = 1e-3 * gaussian_filter(np.abs(signal) ** 2, (2, 0.5 * period)) + 1e-4 * np.mean(section**2)
    # So does a wavelet's tail, which would fit another velocity.
    floor += gaussian_filter(np.abs(rest) ** 2, (0, period))
    return (rest * 1.4 / np.sqrt(np.abs(rest) ** 2 + floor + 1e-30) * (section != 0)).astype(np.complex64)


def flank(
    grid: Grid, frequency: float, offset: float, apex: np.ndarray, velocity: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """For apexes at these zero-offset times: (..., leg) distances in traces, and which legs count.

    The top is left out, where a reflection would fit too.
    """
    ends = np.minimum(np.multiply.outer(apex, [np.inf, _STEEPEST]), np.array([0.25, _LONGEST]) / frequency)
    reach = np.sqrt(ends * (ends + 2 * np.hypot(apex, offset / velocity)[..., None])) / grid.x.step
    near, far = np.moveaxis(reach * np.asarray(velocity)[..., None] / 2, -1, 0)
    lags = np.rint(np.linspace(near, np.minimum(far, grid.x.size - 1), LEGS, axis=-1)).astype(np.int32)
    return lags, (np.diff(lags, prepend=0) > 0) & (lags < grid.x.size) & (far > near)[..., None]


def arrival(
    distance: np.ndarray, offset: float, apex: np.ndarray, velocity: np.ndarray | float
) -> np.ndarray:
    """The double square root."""
    down, up = (np.hypot(apex / 2, (distance + side * offset / 2) / velocity) for side in (-1, 1))
    return down + up


@partial(jax.jit, static_argnums=4)
def flank_power(
    padded: Complex[Array, "time 3*x"], rows: Array, lags: Array, live: Array, columns: int
) -> Float[Array, "apex x"]:
    """The stacked power over the count, on the weaker flank: about one for noise, and the count at best.

    The flanks are summed apart, since an edge's diffraction has opposite polarities on the two.
    """

    def at_time(legs: tuple[Array, Array, Array]) -> Array:
        def add(sums: Array, leg: tuple[Array, Array, Array]) -> tuple[Array, None]:
            row, lag, counts = leg
            both = [lax.dynamic_slice(padded, (row, columns + side * lag), (1, columns)) for side in (-1, 1)]
            return sums + jnp.where(counts, jnp.concatenate(both), 0), None

        sums, _ = lax.scan(add, jnp.zeros((2, columns), padded.dtype), legs, unroll=8)
        on_line = jnp.sum(legs[2][:, None] & (legs[1][:, None] <= jnp.arange(columns)), axis=0)
        return jnp.min((sums.real**2 + sums.imag**2) / jnp.stack([on_line, on_line[::-1]]).clip(1), axis=0)

    return lax.map(at_time, (rows, lags, live))
