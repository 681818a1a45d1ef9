"""What CMP gathers show of a water layer: the sea floor's reflection, its multiples, the water's velocity."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from scipy.fft import ifft, next_fast_len, rfft, rfftfreq
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from jimg.core.arrays import smoothstep
from jimg.core.grid import Axis
from jimg.signal.interpolation import values_at
from jimg.signal.semblance import semblance_of_sums

LEAST_TRACES = 6
# The share that dip may add to the floor's NMO velocity.
_DIP = 0.012
# Multiples that keep their polarity, as under a rigid surface, must correlate better by this much.
_RIGID = 0.05
_SAMPLES_PER_PERIOD = 12
# Trial velocities differ by this fraction.
_VELOCITY_STEP = 0.02
_LEAST_SEMBLANCE, _CANDIDATES = 0.35, 5
# From cold fresh water to warm brine, in m/s, and the error allowed in a first measurement.
_WATER, _TOLERANCE = (1400.0, 1560.0), 0.03
# The relative error that no number of gathers averages out: of a steep reflection, and of a grazing one.
_BIAS, _GRAZING_BIAS = 0.005, 0.025
# What counts as a direct wave's semblance, and as a rise in the logarithm of the envelope.
_DIRECT_SEMBLANCE, _LEAST_RISE = 0.35, 0.5


def balanced_analytic(traces: np.ndarray, time: Axis, period: float) -> tuple[np.ndarray, Axis]:
    """Analytic traces of unit rms, without swell or hiss, at about twelve samples a period."""
    size = cast(int, next_fast_len(time.size + math.ceil(4 * period / time.step)))
    relative = rfftfreq(size, time.step) * period
    spectra = np.asarray(rfft(traces / np.abs(traces).max(axis=1, keepdims=True).clip(1e-30), size))
    spectra *= smoothstep((relative - 0.15) / 0.35) * smoothstep(2.8 - relative)
    length = cast(int, next_fast_len(math.ceil(size * time.step / period * _SAMPLES_PER_PERIOD)))
    axis = Axis.covering(time.start, time.end, size * time.step / length)
    signal = np.asarray(ifft(spectra, length))[:, : axis.size]
    return signal / np.sqrt(np.mean(np.abs(signal) ** 2, axis=1, keepdims=True)).clip(1e-30), axis


class FloorReflection(NamedTuple):
    """A reflection at t = delay + sqrt(time² + (offset / velocity)²), and the multiples that follow it."""

    gather: "CmpGather"
    time: float
    velocity: float
    delay: float
    semblance: float
    amplitude: float
    likeness: tuple[float, float]
    """The correlation of each of the first two multiples with the reflection; NaN if off the record."""
    ratios: tuple[float, float]
    """Their amplitudes over the reflection's."""
    bounce: int
    """The sign that a round trip gives: -1 at sea, but a model's surface may be rigid."""

    @property
    def train(self) -> float:
        """How well a train of surface multiples correlates with the reflection, up to 1."""
        first, second = self.likeness
        return 0.0 if np.isnan(first) else first if np.isnan(second) else 0.7 * first + 0.3 * second


@dataclass(frozen=True, eq=False)
class CmpGather:
    """A CMP gather, or a near-trace section, as analytic traces. A gather is sorted by distance."""

    traces: np.ndarray
    time: Axis
    distance: np.ndarray
    midpoint: np.ndarray
    period: float

    def windows(self, times: np.ndarray) -> np.ndarray:
        """Cuts windows of about two periods, (..., traces, samples), around (..., traces) times."""
        lags = self.period * np.linspace(-0.9, 0.9, 9)
        return values_at(self.traces, self.time, np.arange(times.shape[-1])[:, None], times[..., None] + lags)

    @cached_property
    def water_velocity(self) -> "Estimate":
        """That of the direct wave if there is one, and else the sea's usual one."""
        return from_direct_wave([self], WATER_PRIOR.velocity) or WATER_PRIOR

    def _count_within(self, distance: float) -> int:
        """How many traces lie within this offset, but at least `LEAST_TRACES`."""
        return max(int(np.searchsorted(self.distance, distance)), LEAST_TRACES)

    def echoes(self) -> list[FloorReflection]:
        """The earliest reflections and the strongest, each tried as the sea floor."""
        times, velocity, semblance, amplitude = self._scan()
        peaks = _peaks(semblance * amplitude)
        peaks = peaks[semblance[peaks] > _LEAST_SEMBLANCE]
        if not len(peaks):
            return []
        peaks = peaks[amplitude[peaks] > 0.15 * amplitude[peaks].max()]
        chosen = np.union1d(peaks[:_CANDIDATES], peaks[np.argsort(amplitude[peaks])[-2:]])
        return [self.echo(float(times[k]), float(velocity[k])) for k in chosen]

    def _scan(self) -> tuple[np.ndarray, ...]:
        """Zero-offset times, with the best velocity of each and its semblance and amplitude."""
        times = np.arange(max(self.time.start, self.period), self.time.end, self.period / 3, dtype=np.float32)
        slowest = self.distance[LEAST_TRACES - 1] / self.time.end
        fastest = self.distance[-1] / self.period / 3
        velocity = np.exp(np.arange(np.log(slowest), np.log(max(fastest, 2 * slowest)), _VELOCITY_STEP))
        shape = (len(velocity), len(times))
        stack, power, fold = np.zeros(shape, np.complex64), np.zeros(shape, np.float32), np.zeros(shape)
        for k, (trace, distance) in enumerate(zip(self.traces, self.distance, strict=True)):
            across = (distance / velocity).astype(np.float32)[:, None]
            index = ((np.sqrt(times**2 + across**2) - self.time.start) / self.time.step + 0.5).astype(np.intp)
            used = (across < times) | (k < LEAST_TRACES)
            values = np.append(trace, np.complex64(0)).take(index, mode="clip") * used
            stack += values
            power += values.real**2 + values.imag**2
            fold += used
        # Powers are averaged over a period, and a floor under them keeps silence from scoring.
        amplitude = np.sqrt(uniform_filter1d(np.abs(stack) ** 2 / fold, 3).clip(0) / fold)
        coherent, total = semblance_of_sums(fold * amplitude, uniform_filter1d(power + 0.02 * fold, 3), fold)
        semblance = coherent / total
        best = (semblance * fold**0.15).argmax(axis=0), np.arange(len(times))
        return times, velocity[best[0]], semblance[best], amplitude[best]

    def echo(self, time: float, velocity: float) -> FloorReflection:
        """The reflection near this hyperbola, with the wavelet's delay that best explains its multiples."""
        # Only the traces that see it within 45 degrees, which is short of most critical angles.
        count = self._count_within(time * velocity)
        arrival, wavelet, semblance = self._align(time, velocity, count)
        # Moveout hardly tells a later wavelet from a deeper floor; the multiples' period does.
        delays = self.period * np.arange(-0.6, 2.0, 0.04)
        squares = self.distance[:count] ** 2
        slowness, vertical = np.polyfit(squares / squares[-1], (arrival[:, None] - delays) ** 2, 1)
        slowness, vertical = slowness.clip(1e-12) / squares[-1], vertical.clip(1e-12)
        likeness, ratios = np.full((2, len(delays)), np.nan), np.full((2, len(delays)), np.nan)
        size, first = np.linalg.norm(wavelet) + 1e-30, self.windows(arrival) @ wavelet.conj()
        for k, bounces in enumerate((2, 3)):
            times = delays[:, None] + np.sqrt(bounces**2 * vertical[:, None] + slowness[:, None] * squares)
            if np.median(times) > self.time.end - self.period:
                break
            windows = self.windows(times)
            match = np.real(windows @ wavelet.conj())
            power = np.mean(np.sum(np.abs(windows) ** 2, axis=2), axis=1) + 1e-4 * size**2
            likeness[k] = match.mean(axis=1) / size / np.sqrt(power)
            ratios[k] = match.mean(axis=1) / (np.abs(first).mean() + 1e-30)
        # Half a period of delay turns the first multiple over, so its sign and the delay are sought together.
        signs = np.array([-1, 1])[:, None]
        score = np.nan_to_num(0.7 * signs * likeness[0]) + np.nan_to_num(0.3 * likeness[1])
        # The wrong pair explains the multiples nearly as well, but needs a water that is too fast or slow.
        water = self.water_velocity
        misfit = (slowness**-0.5 - water.velocity) / math.hypot(water.error, _DIP * water.velocity)
        score -= 0.02 * np.abs(delays) / self.period + 0.03 * np.minimum(misfit**2, 9) + _RIGID * (signs > 0)
        sign, best = map(int, np.unravel_index(score.argmax(), score.shape))
        bounce = 2 * sign - 1
        likeness[0], ratios[0] = bounce * likeness[0], bounce * ratios[0]
        if vertical[best] < self.period**2:
            likeness *= 0  # A straight event.
        if not likeness[0, best] > 0.25:
            best = int(np.abs(delays).argmin())
            likeness = np.minimum(likeness, 0.25)
        return FloorReflection(
            self,
            math.sqrt(vertical[best]),
            1 / math.sqrt(slowness[best]),
            float(delays[best]),
            semblance,
            float(size),
            tuple(likeness[:, best]),
            tuple(ratios[:, best]),
            bounce,
        )

    def _align(self, time: float, velocity: float, count: int) -> tuple[np.ndarray, np.ndarray, float]:
        """The arrival times of the nearby hyperbola that stacks best, its wavelet, and its semblance."""
        squares = self.distance[:count] ** 2
        arrival = np.sqrt(time**2 + squares / velocity**2)
        middle = count // 2
        bend = (arrival - arrival[middle]) / (np.ptp(arrival) + 1e-30)
        trials = arrival + self.period * np.linspace(-0.6, 0.6, 49)[:, None] * bend
        arrival = trials[np.linalg.norm(self.windows(trials).mean(axis=1), axis=1).argmax()]
        shifts = self.period * np.linspace(-0.5, 0.5, 21)
        stack = values_at(self.traces, self.time, np.arange(count), arrival + shifts[:, None]).mean(axis=1)
        arrival = arrival + shifts[np.abs(stack).argmax()]
        windows = self.windows(arrival)
        wavelet = windows.mean(axis=0)
        semblance = np.mean(np.abs(wavelet) ** 2) / (np.mean(np.abs(windows) ** 2) + 1e-30)
        return arrival, wavelet, float(semblance)

    def onset(self, time: float, velocities: np.ndarray) -> np.ndarray:
        """For each velocity, how sharply the envelope rises along a floor's reflection, of any phase."""
        envelope = np.abs(self.traces)
        envelope = np.log1p(200 * envelope / envelope.max(axis=1, keepdims=True))
        count = self._count_within(0.9 * self.time.end * velocities.min())
        starts = self.period * np.arange(-1.5, 1.5, 0.125)
        times = starts[:, None] + np.hypot(time, self.distance[:count] / velocities[:, None, None])
        mean = values_at(envelope, self.time, np.arange(count), times).mean(axis=2)
        return (mean[:, 6:] - mean[:, :-6]).max(axis=1)

    def direct_wave_semblance(self, velocities: np.ndarray) -> np.ndarray:
        """For each velocity, the semblance of the best straight event that leaves the source at once."""
        starts = self.period * np.arange(-1, 2.5, 0.25)
        count = self._count_within(0.9 * self.time.end * velocities.min())
        times = starts[:, None] + self.distance[:count] / velocities[:, None, None]
        values = values_at(self.traces, self.time, np.arange(count), times)
        values /= np.abs(values) + 0.05
        return uniform_filter1d(np.abs(values.mean(axis=2)) ** 2, 3).max(axis=1)


def _peaks(values: np.ndarray) -> np.ndarray:
    """The indices of peaks with no higher one within two samples. SciPy's finder is slow to import."""
    local = np.pad((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]), 1)
    return np.flatnonzero(local & (values == maximum_filter1d(np.where(local, values, -np.inf), 5)))


class Estimate(NamedTuple):
    """A velocity and its standard deviation, in m/s."""

    velocity: float
    error: float


WATER_PRIOR = Estimate(1495.0, 25.0)
"""The mean and scatter of real seas, which measurements are combined with. Models use `WATER_VELOCITY`."""


def is_water(velocity: float, tolerance: float = _TOLERANCE) -> bool:
    return _WATER[0] * (1 - tolerance) <= velocity <= _WATER[1] * (1 + tolerance)


def from_reflections(gathers: Sequence[CmpGather], times: np.ndarray, moveouts: np.ndarray) -> Estimate:
    """The water's velocity from each gather's floor time and dip-corrected NMO velocity."""
    velocity = float(np.median(moveouts))
    scatter = 1.5 * float(np.median(np.abs(moveouts - velocity))) / math.sqrt(len(moveouts))
    if np.median([gather.distance[LEAST_TRACES - 1] for gather in gathers] / times) < 0.7 * velocity:
        moveout = Estimate(velocity, math.hypot(scatter, _BIAS * velocity))
        return _combined(moveout, from_direct_wave(gathers, velocity))
    # Past the critical angle a reflection's phase turns, which passes for moveout.
    moveout = Estimate(velocity, math.hypot(scatter, _GRAZING_BIAS * velocity))
    return with_prior(_combined(moveout, from_onsets(gathers, times, velocity)))


def from_direct_wave(gathers: Sequence[CmpGather], about: float) -> Estimate | None:
    """The direct wave's velocity; None unless a straight event leaves the source near `about` m/s."""
    velocities = about * np.exp(np.arange(-0.04, 0.04, 0.001))
    mean = np.mean([gather.direct_wave_semblance(velocities) for gather in gathers], axis=0)
    best = int(mean.argmax())
    if mean[best] < _DIRECT_SEMBLANCE or best in (0, len(mean) - 1):
        return None
    width = float(np.ptp(velocities[mean > 0.9 * mean[best]]))
    return Estimate(float(velocities[best]), width / 2 + 0.002 * about)


def from_onsets(gathers: Sequence[CmpGather], times: np.ndarray, about: float) -> Estimate | None:
    """The water's velocity from where the envelope of the floor's reflection rises, at all offsets."""
    velocities = about * np.exp(np.arange(-0.12, 0.12, 0.002))
    rise = np.mean([one.onset(time, velocities) for one, time in zip(gathers, times, strict=True)], axis=0)
    best = int(rise.argmax())
    if rise[best] < _LEAST_RISE or best in (0, len(rise) - 1):
        return None
    return Estimate(float(velocities[best]), _GRAZING_BIAS * float(velocities[best]))


def with_prior(rough: Estimate) -> Estimate:
    """Draws a rough measurement toward the sea's usual velocity, if it is plainly that of water."""
    return _combined(rough, WATER_PRIOR) if is_water(rough.velocity) else rough


def _combined(first: Estimate, second: Estimate | None) -> Estimate:
    """The mean of two estimates, weighted by their precisions."""
    if second is None:
        return first
    share = first.error**2 / (first.error**2 + second.error**2)
    velocity = first.velocity + share * (second.velocity - first.velocity)
    return Estimate(velocity, first.error * math.sqrt(1 - share))
