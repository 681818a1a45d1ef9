"""CMP supergathers, and their stack power along hyperbolas and along the same curves bent the other way.

A first arrival or ground roll is straight, and fits a hyperbola no better than that hyperbola's mirror image
about its own chord. Nor does random noise. So the difference of the two stacks' powers is evidence for a
reflection and for nothing else, and its negative side shows what chance reaches.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.fft import ifft, rfft, rfftfreq
from scipy.ndimage import gaussian_filter, gaussian_filter1d, uniform_filter1d
from scipy.sparse import csr_array

from jimg.core.acquisition import shot_halves
from jimg.core.arrays import distinct_rows, fast_length, real_times, summing
from jimg.core.geometry import Geometry
from jimg.core.grid import Axis
from jimg.runtime.streaming import Traces
from jimg.signal.filters import Band, band_response
from jimg.signal.patches import map_traces
from jimg.signal.semblance import mirrored

# CMPs in a supergather, and half as many each way in 3-D. More would smear dipping events.
_WIDTH = 8
_MOST_PLACES, _MOST_OFFSETS, _TRACES_EACH = 20, 64, 320
# Analytic traces are read at their nearest sample, of so many in a period.
_SAMPLES_A_PERIOD = 14
_GAIN_PERIODS = 4
# Added to the fold, so that a few traces which agree by chance do not score.
_EXTRA_FOLD = 2
_TANGENTS = 13


@dataclass(frozen=True, eq=False)
class SupergatherLayout:
    """Which traces are added in each cell: a half of the shots, a place along the line, and an offset."""

    record: Axis
    """The time axis of the traces."""
    rows: np.ndarray
    cell: np.ndarray
    x: np.ndarray
    offset: np.ndarray
    shifts: np.ndarray | None = None
    """By which each of the rows is made later, in seconds."""

    @classmethod
    def of(cls, geometry: Geometry, spacing: float | list[float]) -> "SupergatherLayout":
        bins = (np.array(geometry.midpoints).T / spacing).round(3)
        distance = np.abs(geometry.offset)
        place = distinct_rows((bins - bins.min(axis=0) + 0.25) // (_WIDTH // bins.shape[1]))[1]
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
        x = np.array([geometry.midpoint[group].mean() for group in groups])
        return cls(geometry.time, rows, cell, x, offset)

    def shifted(self, shifts: np.ndarray) -> "SupergatherLayout":
        """The same layout with static shifts, given in seconds for each of the survey's traces."""
        return replace(self, shifts=shifts[self.rows].astype(np.float32)) if shifts.any() else self

    def summed(self, values: np.ndarray) -> np.ndarray:
        """Adds (row, time) values into their cells, as (half, place, offset, time)."""
        shape = 2, len(self.x), len(self.offset)
        return real_times(summing(self.cell, math.prod(shape)), values).reshape(*shape, -1)


class Supergathers(NamedTuple):
    analytic: np.ndarray
    """(half, place, offset, time) sums of whitened, levelled analytic traces."""
    live: np.ndarray
    """How many traces are not muted in each."""
    time: Axis
    layout: SupergatherLayout
    period: float


def supergathers(
    traces: Traces, layout: SupergatherLayout, band: Band, rate: float = 0, like: Traces | None = None
) -> Supergathers:
    """Whitens and gains the traces, and adds them into supergathers with at least `rate` samples a second.

    Samples that are exactly zero count as muted. If `like` is given, those traces set the mutes and gains, so
    that the powers of the two sets can be compared.
    """
    data = np.stack([np.asarray(one[layout.rows], np.float32) for one in (like, traces) if one is not None])
    live, record = data[0] != 0, layout.record
    period, length = 1 / math.sqrt(band[0] * band[1]), fast_length(record.size + record.size // 8)

    def transformed(rows: np.ndarray) -> np.ndarray:
        level = _levelled(data[:, rows] * live[rows], live[rows], 3 * _GAIN_PERIODS * period / record.step)
        return np.asarray(rfft(level, length)).swapaxes(0, 1)

    spectra, frequency = map_traces(transformed, live.shape), rfftfreq(length, record.step)
    power = np.mean(np.abs(spectra[:, 0]) ** 2, axis=0)
    power = gaussian_filter1d(power, 0.05 * length * record.step / period)
    response = band_response(frequency, band)
    # Whiten to equal power in each octave, but do not lift an empty one.
    response = response / np.sqrt((power + 0.003 * np.max(power * response) + 1e-30) * (frequency + band[0]))
    fine = fast_length(math.ceil(max(_SAMPLES_A_PERIOD / period, rate) * length * record.step))
    step = record.step * length / fine
    time = Axis(int((record.end - record.start) / step) + 1, step, record.start)
    nearest = np.rint(np.arange(time.size) * step / record.step).astype(int)

    def whitened(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        own, heard = spectra[rows].swapaxes(0, 1) * response.astype(np.float32), live[rows].take(nearest, 1)
        if layout.shifts is not None:
            angle = np.outer(layout.shifts[rows], -2 * np.pi * frequency).astype(np.float32)
            own *= np.cos(angle) + 1j * np.sin(angle)
        own = np.asarray(ifft(own[..., :fine], fine))[..., : time.size] * heard
        return _levelled(own, heard, _GAIN_PERIODS * period / step)[-1], heard.astype(np.float32)

    analytic, heard = map_traces(whitened, (len(live), time.size))
    return Supergathers(layout.summed(analytic), layout.summed(heard), time, layout, period)


def _levelled(versions: np.ndarray, live: np.ndarray, window: float) -> np.ndarray:
    """Applies the AGC of the first version to all. A floor keeps it from lifting silence."""
    size, magnitude = max(round(window), 3), np.abs(versions[0])
    scale = 1 / magnitude.max(axis=1, keepdims=True).clip(1e-30)
    power = (magnitude * scale) ** 2
    share = uniform_filter1d(live.astype(np.float32), size, axis=1, mode="constant").clip(0.3)
    power = uniform_filter1d(power, size, axis=1, mode="constant").clip(0) / share
    typical = np.quantile(power[:, :: max(size // 2, 1)], 0.8, axis=1, keepdims=True).astype(np.float32)
    return versions * (scale / np.sqrt(power + 0.03 * typical + 1e-7))


def stack_powers(
    gathers: Supergathers, times: np.ndarray, velocities: np.ndarray, stretch: float
) -> np.ndarray:
    """The power that stacks along hyperbolas, then along their mirror images: (2, 3, place, time, velocity).

    The three are of all the shots, and of each half. Noise has a power of about one, whatever the fold.
    """
    time, offset = gathers.time, gathers.layout.offset.astype(np.float32)
    vertical = times.astype(np.float32)[:, None, None]
    recorded = np.sqrt(vertical**2 + (offset / velocities.astype(np.float32)[:, None]) ** 2)
    coverage = gathers.live.sum(axis=(0, 1)).ravel()
    first = np.arange(len(offset), dtype=np.int32) * time.size

    index = first + _nearest(recorded, time)
    weight = _unmuted(recorded, vertical, stretch, time) * (coverage > 0)[index]
    kept, opposite = weight > 0, first + _nearest(mirrored(recorded, offset, weight * coverage[index]), time)
    starts, shape = np.append(0, np.cumsum(kept.sum(axis=-1))), (*kept.shape[:2], 2, -1)
    data, live = (
        np.ascontiguousarray(v.reshape(-1, len(coverage)).T) for v in (gathers.analytic, gathers.live)
    )
    powers = np.empty((2, 3, len(gathers.layout.x), *kept.shape[:2]), np.float32)
    for power, curve in zip(powers, (index, opposite), strict=True):
        along = csr_array((weight[kept], curve[kept], starts), (len(starts) - 1, len(data)))
        sums, counts = (real_times(along, v).reshape(shape).transpose(2, 3, 0, 1) for v in (data, live))
        power[0] = np.abs(sums[0] + sums[1]) ** 2 / (counts[0] + counts[1] + _EXTRA_FOLD)
        power[1:] = np.abs(sums) ** 2 / (counts + _EXTRA_FOLD)
    return powers


def curvedness(gathers: Supergathers, times: np.ndarray, velocity: np.ndarray, stretch: float) -> np.ndarray:
    """The stack power along each hyperbola, and along its best straight tangent: (2, place, time)."""
    time, offset = gathers.time, gathers.layout.offset
    vertical, slowness = times[:, None], velocity[..., None] ** -2.0
    recorded = np.sqrt(vertical**2 + offset**2 * slowness)
    traces, live = gathers.analytic.sum(axis=0), gathers.live.sum(axis=0)
    first = np.arange(0, live.size, time.size).reshape(len(live), 1, -1)
    weight = _unmuted(recorded, vertical, stretch, time).astype(np.float32)

    def power(curve: np.ndarray) -> np.ndarray:
        at = first + _nearest(curve, time)
        stack, fold = np.vecdot(weight, traces.take(at)), np.vecdot(weight, live.take(at))
        return np.abs(stack) ** 2 / (fold + _EXTRA_FOLD)

    far, powers = np.max(offset * (weight > 0), axis=-1, keepdims=True), [power(recorded)]
    for share in np.linspace(0.1, 0.9, _TANGENTS):
        touch = offset[0] + share * (far - offset[0])
        tangent = (vertical**2 + touch * offset * slowness) / np.sqrt(vertical**2 + touch**2 * slowness)
        powers.append(power(tangent))
    # The same tangent must hold at neighbouring places, or noise would always find one.
    pooled = gaussian_filter(np.array(powers), (0, 2, 1))
    return np.stack([pooled[0], pooled[1:].max(axis=0)])


def _unmuted(recorded: np.ndarray, vertical: np.ndarray, stretch: float, time: Axis) -> np.ndarray:
    """The weight of each sample under the stretch mute; zero outside the record."""
    weight = ((stretch - recorded / vertical) / (0.3 * (stretch - 1))).clip(0, 1)
    return weight * ((recorded >= time.start) & (recorded <= time.end))


def _nearest(times: np.ndarray, axis: Axis) -> np.ndarray:
    return ((times - axis.start) / axis.step + 0.5).clip(0, axis.size - 1).astype(np.int32)
