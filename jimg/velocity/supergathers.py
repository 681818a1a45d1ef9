"""Supergathers, and how much better their events fit hyperbolas than the same curves bent the other way.

A first arrival or ground roll is straight, and fits a hyperbola no better than that hyperbola's mirror image
about its own chord. Nor does random noise. So the difference of the two semblances is evidence for a
reflection and for nothing else, and its negative side shows what chance reaches.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.fft import ifft, rfft, rfftfreq
from scipy.ndimage import gaussian_filter1d, uniform_filter1d
from scipy.sparse import csr_array

from jimg.core.acquisition import shot_halves
from jimg.core.arrays import fast_length
from jimg.core.geometry import Geometry
from jimg.core.grid import Axis
from jimg.core.streaming import Traces
from jimg.signal.filters import Band, band_response

# Wider supergathers would smear dipping events; in midpoint intervals.
_WIDTH = 8
_MOST_PLACES, _MOST_OFFSETS, _TRACES_EACH = 24, 96, 400
# Analytic traces are read at their nearest sample, of so many in a period.
_SAMPLES_A_PERIOD = 16
_GAIN_PERIODS = 4


@dataclass(frozen=True, eq=False)
class Layout:
    """Which traces are added in each cell: a half of the shots, a place along the line, and an offset."""

    rows: np.ndarray
    cell: np.ndarray
    x: np.ndarray
    offset: np.ndarray

    @classmethod
    def of(cls, geometry: Geometry, spacing: float | list[float]) -> "Layout":
        bins = (np.array(geometry.midpoints).T / spacing).round(3)
        distance = np.abs(geometry.offset)
        place = np.unique((bins - bins.min(axis=0) + 0.25) // _WIDTH, axis=0, return_inverse=True)[1].ravel()
        count = np.bincount(place)
        full = np.flatnonzero(count >= 0.3 * np.quantile(count, 0.9))
        chosen = full[np.linspace(0, len(full) - 1, min(len(full), _MOST_PLACES)).round().astype(int)]
        groups = []
        for one in chosen:
            # Sorted by offset and not by the order of the file, so that thinning is even.
            own = np.flatnonzero(place == one)
            own = own[np.lexsort((*bins[own].T, geometry.offset[own].round(3), distance[own].round(3)))]
            groups.append(own[np.linspace(0, len(own) - 1, min(len(own), _TRACES_EACH)).round().astype(int)])
        rows = np.concatenate(groups)
        interval = 2 * float(np.min(spacing))
        width = interval * math.ceil(np.ptp(distance[rows]) / interval / _MOST_OFFSETS + 1e-6)
        steps = (distance[rows] - distance[rows].min()) / width
        column = np.unique(np.floor(steps + 0.26), return_inverse=True)[1]
        offset = np.bincount(column, distance[rows]) / np.bincount(column)
        place = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
        cell = (shot_halves(geometry)[rows] * len(groups) + place) * len(offset) + column
        return cls(rows, cell, np.array([geometry.midpoint[group].mean() for group in groups]), offset)

    def summed(self, values: np.ndarray) -> np.ndarray:
        """(half, place, offset, time) sums of a value for each of the rows' samples."""
        shape, count = (2, len(self.x), len(self.offset)), len(self.rows)
        adding = csr_array((np.ones(count, np.float32), (self.cell, np.arange(count))), (math.prod(shape), count))
        return (adding @ values).reshape(*shape, -1)


class Supergathers(NamedTuple):
    analytic: np.ndarray
    """(half, place, offset, time) sums of whitened, levelled analytic traces."""
    live: np.ndarray
    """How many traces are not muted in each."""
    time: Axis
    layout: Layout
    period: float


def supergathers(traces: Traces, record: Axis, layout: Layout, band: Band, start: np.ndarray) -> Supergathers:
    """`start` is the time before which each of the survey's traces is muted."""
    data = np.asarray(traces[layout.rows], np.float32)
    live = (data != 0) & (record.values >= start[layout.rows, None])
    period, length = 1 / math.sqrt(band[0] * band[1]), fast_length(record.size + record.size // 8)
    data = _levelled(data * live, live, 3 * _GAIN_PERIODS * period / record.step)
    spectra, frequency = np.asarray(rfft(data, length)), rfftfreq(length, record.step)
    power = gaussian_filter1d(np.mean(np.abs(spectra) ** 2, axis=0), 0.05 * length * record.step / period)
    response = band_response(frequency, band)
    # Every octave has an equal say, unless it holds next to nothing.
    spectra *= (response / np.sqrt((power + 0.003 * np.max(power * response) + 1e-30) * (frequency + band[0]))).astype(
        np.float32
    )
    fine = fast_length(math.ceil(_SAMPLES_A_PERIOD * length * record.step / period))
    step = record.step * length / fine
    time = Axis(int((record.end - record.start) / step) + 1, step, record.start)
    live = live[:, np.rint(np.arange(time.size) * step / record.step).astype(int)]
    analytic = np.asarray(ifft(spectra[:, :fine], fine))[:, : time.size] * live
    analytic = _levelled(analytic, live, _GAIN_PERIODS * period / step)
    return Supergathers(layout.summed(analytic), layout.summed(live.astype(np.float32)), time, layout, period)


def _levelled(traces: np.ndarray, live: np.ndarray, window: float) -> np.ndarray:
    """Under automatic gain, with a floor that leaves the silence between clean events silent."""
    traces = traces / np.abs(traces).max(axis=1, keepdims=True).clip(1e-30)
    size, power = max(round(window), 3), np.abs(traces) ** 2
    share = uniform_filter1d(live.astype(np.float32), size, axis=1, mode="constant").clip(0.3)
    power = uniform_filter1d(power, size, axis=1, mode="constant").clip(0) / share
    typical = np.quantile(power[:, :: max(size // 2, 1)], 0.8, axis=1, keepdims=True).astype(np.float32)
    return traces / np.sqrt(power + 0.03 * typical + 1e-7)


def mirrored(times: np.ndarray, offset: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Times along the last axis, reflected in the straight line in offset that best fits them."""
    weight = weight / (weight.sum(axis=-1, keepdims=True) + 1e-20)
    centred = offset - np.sum(weight * offset, axis=-1, keepdims=True)
    mean, slope = (np.sum(weight * times * power, axis=-1, keepdims=True) for power in (1, centred))
    slope /= np.sum(weight * centred**2, axis=-1, keepdims=True) + 1e-20
    return 2 * (mean + slope * centred) - times


def curvature_semblance(
    gathers: Supergathers, times: np.ndarray, velocities: np.ndarray, stretch: float
) -> np.ndarray:
    """Semblance along hyperbolas, then along their mirror images: (2, 3, place, time, velocity).

    The three are of all the shots, and of each half. A pair of traces counts by the square of the offset
    between them, so that the few near a point of tangency count for little.
    """
    time, offset = gathers.time, gathers.layout.offset.astype(np.float32)
    vertical = times.astype(np.float32)[:, None, None]
    recorded = np.hypot(vertical, offset / velocities.astype(np.float32)[:, None])
    columns, coverage = np.arange(len(offset)), gathers.live.sum(axis=(0, 1))

    def samples(curves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        index = np.rint((curves - time.start) / time.step).astype(np.int32)
        return index.clip(0, time.size - 1), (index >= 0) & (index < time.size)

    index, inside = samples(recorded)
    weight = ((stretch - recorded / vertical) / (0.3 * (stretch - 1))).clip(0, 1) * inside
    weight *= (coverage / coverage.max(initial=1e-9) > 0.05)[columns, index]
    opposite = samples(mirrored(recorded, offset, weight * coverage[columns, index]))[0]
    kept, powers = weight > 0, (offset / offset.max()) ** np.arange(3, dtype=np.float32)[:, None]
    starts = np.concatenate([[0], np.cumsum(kept.sum(axis=-1))])
    # (offset and time, power and half and place), with complex values as pairs of real ones.
    data, live = (
        np.ascontiguousarray(np.einsum("qk,hpkt->ktqhp", powers, values)).reshape(len(offset) * time.size, -1)
        for values in (gathers.analytic, gathers.live)
    )
    shape, results = (len(times), len(velocities), 3, 2, -1), []
    for curve in (index, opposite):
        summing = csr_array((weight[kept], (curve + columns * time.size)[kept], starts), (kept[..., 0].size, len(data)))
        sums = (summing @ data.view(np.float32)).view(np.complex64).reshape(shape)
        counts = (summing @ live).reshape(shape)
        results.append(_pair_semblance(sums, counts, summing @ np.repeat(powers.T, time.size, axis=0)))
    return np.stack(results).transpose(0, 3, 4, 1, 2)


def _pair_semblance(sums: np.ndarray, counts: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """From moments in offset, (time, velocity, 3, half, place), to (time, velocity, 3, place)."""

    def pairs(moments: np.ndarray) -> np.ndarray:
        zeroth, first, second = np.moveaxis(np.concatenate([moments.sum(axis=3, keepdims=True), moments], 3), 2, 0)
        return (second * zeroth.conj() - first * first.conj()).real

    coherent, total = pairs(sums), pairs(counts).clip(0)
    # Few traces agree by chance, so a short or thin spread is held to a share of the best at any time.
    return coherent / (total + 0.003 * total.max(axis=(0, 1, 3), keepdims=True) + 1e-20)
