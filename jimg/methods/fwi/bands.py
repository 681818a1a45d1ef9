"""The frequencies that waveform inversion can use, and the grid and records of each band."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import fft
from scipy.ndimage import gaussian_filter1d

from jimg.core.arrays import concrete, safe_divide
from jimg.core.geometry import Geometry
from jimg.core.grid import Axis, Grid
from jimg.runtime.errors import InputError
from jimg.signal.filters import Band, centroid, end_taper
from jimg.signal.smoothing import along, tent_matrix
from jimg.signal.wavelets import Wavelet
from jimg.wave.checks import coarsest_spacing

# A frequency is usable where this share of its power is alike on neighbouring traces, and its amplitude is
# this share of the strongest's.
_COHERENT, _AUDIBLE = 0.25, 0.02
# The first band has few samples to average its noise over, so it needs this share of the peak's coherence.
_COHERENT_AT_FIRST = 0.6
_MOST_PAIRS = 4000
# Each band reaches about this many times as high as the last.
_WIDENING = 1.5
# Wavelengths in the longest offset or the depth, by default. The cost goes with the fourth power of this.
_MOST_WAVELENGTHS = 50
ORDER = 8


class Usable(NamedTuple):
    low: float
    high: float
    dominant: float


def chosen_band(
    traces: Any, geometry: Geometry, grid: Grid, slowest: float, lowest: float | None, highest: float | None
) -> Band:
    """The lowest and highest frequency: as given, or else from the data and the grid."""
    nyquist = 0.5 / geometry.time.step
    for name, given in (("lowest", lowest), ("highest", highest)):
        if given is not None and not 0 < given <= nyquist:
            raise InputError(f"`{name}` is {given:g} Hz; give a frequency above 0, up to {nyquist:g} Hz.")
    if lowest is None or highest is None:
        usable = usable_frequencies(traces, geometry)
        lowest = usable.low if lowest is None else lowest
        resolved = cell_for(1.0, slowest) / min(axis.step for axis in grid.axes)
        affordable = (
            _MOST_WAVELENGTHS * slowest / max(np.abs(geometry.offset).max(), grid.z.end - grid.z.start)
        )
        wanted = max(min(1.25 * usable.dominant, affordable), 2 * lowest)
        highest = highest or min(wanted, resolved, usable.high)
    return float(lowest), float(highest)


def usable_frequencies(traces: Any, geometry: Geometry) -> Usable:
    """The band in which neighbouring traces are coherent. A spectrum alone cannot tell signal from noise."""
    order = np.lexsort((geometry.offset, *geometry.source[:, : 1 + geometry.areal].round(1).T))
    side, apart = (
        np.sign(geometry.offset[order]),
        np.abs(np.diff(geometry.source[order, : 1 + geometry.areal], axis=0)).max(axis=1),
    )
    first = np.flatnonzero((side[1:] == side[:-1]) & (side[1:] != 0) & (apart < 0.1))
    if len(first) < 2 / _COHERENT**2:
        raise InputError(f"Only {len(first)} traces have a neighbour in their shot; give whole shot records.")
    first = first[:: math.ceil(len(first) / _MOST_PAIRS)]
    if (pairs := concrete(traces[order[np.stack([first, first + 1])]])) is None:
        raise InputError("Traced records cannot be measured; give `lowest` and `highest`.")
    pairs = pairs.astype(np.float64)
    pairs /= np.linalg.norm(pairs, axis=-1, keepdims=True) + 1e-300
    a, b = np.asarray(fft.rfft(pairs * end_taper(geometry.time.size)))
    # The two sides of a spread dip opposite ways, and would cancel.
    sides = [np.sum((a * b.conj())[side[first] == sign], axis=0) for sign in (-1, 1)]
    shared = np.sum([np.abs(gaussian_filter1d(cross, 0.7)) for cross in sides], axis=0)
    power = gaussian_filter1d(np.sum(np.abs(a) ** 2 + np.abs(b) ** 2, axis=0) / 2, 0.7)
    good = (shared > _COHERENT * power) & (shared > _AUDIBLE**2 * np.max(shared))
    good[:2] = good[-1] = False  # Under two periods to a record.
    peak, frequency = int(np.argmax(shared * good)), fft.rfftfreq(geometry.time.size, geometry.time.step)
    good[:peak] &= (shared * power[peak] > _COHERENT_AT_FIRST * shared[peak] * power)[:peak]
    band = slice(peak + 1 - int(good[peak::-1].argmin()), peak + int(good[peak:].argmin()))
    if len(frequency[band]) < 3:
        raise InputError("Neighbouring traces agree at no frequency; waveform inversion has nothing to fit.")
    centre = centroid(frequency[band], np.sqrt(shared)[band])
    return Usable(float(frequency[band][0]), float(frequency[band][-1]), centre)


def widening_bands(low: float, highest: float, first: float = 0.0) -> list[Band]:
    """Ever wider bands from `low`, up to `highest`. The first is an octave, or reaches `first`."""
    if not highest >= 1.5 * low:
        raise InputError(
            f"The data begin at {low:.3g} Hz, and the inversion would end at {highest:.3g} Hz; it needs a "
            f"band to {1.5 * low:.3g} Hz or more. Give a higher limit, or a finer grid."
        )
    first = min(max(first, 2 * low), highest)
    count = 1 + math.ceil(math.log(highest / first, _WIDENING) - 0.25)
    return [(low, float(top)) for top in np.geomspace(highest, first, count)[::-1]]


def probe(top: float) -> Wavelet:
    """The wavelet that is modelled in place of the unknown one. It has energy across the whole band."""
    return Wavelet.ricker(0.55 * top)


def cell_for(top: float, slowest: float) -> float:
    with jax.ensure_compile_time_eval():
        return coarsest_spacing(slowest, probe(top), ORDER, variable_density=False)


def band_axes(
    geometry: Geometry, grid: Grid, top: float, slowest: float, free_surface: bool
) -> tuple[Grid, Axis]:
    """The coarsest grid that carries the band and holds the stations, and the coarsest records."""
    cell = min(cell_for(top, slowest), (grid.z.end - grid.z.start) / (ORDER + 2))
    stations = np.concatenate([geometry.source, geometry.receiver]).T
    spans = zip(stations, grid.lateral, strict=False)
    lateral = [Axis.covering(min(at.min(), own.start), max(at.max(), own.end), cell) for at, own in spans]
    # Under an absorbing top the direct wave runs in what continues the model's first row, so keep that row.
    above = 0 if free_surface else cell
    axes = *lateral, Axis.covering(grid.z.start - above, grid.z.end, cell)
    # Filtering spreads the first arrivals to before the record's start.
    start = min(geometry.time.start, 0) + probe(top).time.start
    return grid.with_axes(axes), Axis.covering(start, geometry.time.end, 1 / (3 * top))


@jax.jit(static_argnames=("grid", "coarse"))
def coarsened(properties: dict[str, Any], grid: Grid, coarse: Grid) -> dict[str, Array]:
    """Resamples a medium's properties onto a coarser grid. Averaging slowness preserves traveltimes."""
    z, rows = grid.z, math.ceil(2 * (grid.z.start - coarse.z.start) / grid.z.step)
    padded = *grid.lateral, Axis(z.size + rows, z.step, z.start - rows * z.step)

    def mean(values: Array) -> Array:
        values = jnp.pad(values, [(0, 0)] * len(grid.lateral) + [(rows, 0)], "edge")
        for k, (old, new) in enumerate(zip(padded, coarse.axes, strict=True)):
            values = along(
                tent_matrix(new.values, old, max(old.step, 0.7 * new.step), values.dtype), values, k
            )
        return values

    def resampled(name: str, values: Array) -> Array:
        if name == "vs":  # A cell is solid or fluid, as most of it is.
            solid = mean((values > 0).astype(values.dtype))
            return safe_divide(solid, mean(safe_divide(1, values))) * (solid > 0.5)
        return 1 / jnp.maximum(mean(1 / values), 1e-9) if name in ("vp", "density", "q") else mean(values)

    return {name: resampled(name, jnp.asarray(values)) for name, values in properties.items()}
