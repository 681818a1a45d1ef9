"""Measuring a survey's band, signal length, hum and sea floor. Every default is a multiple of these."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy
from scipy.fft import ifft, rfft, rfftfreq
from scipy.ndimage import gaussian_filter1d

from jimg.core.acquisition import midpoint_spacing
from jimg.core.arrays import fast_length
from jimg.core.geometry import Geometry, Survey
from jimg.core.grid import Axis
from jimg.core.velocity import FASTEST_ROCK
from jimg.kirchhoff.aperture import Aperture
from jimg.processing.arrivals.curves import count_offsets
from jimg.processing.arrivals.waves import FirstArrivals
from jimg.processing.choices import Choices
from jimg.processing.multiples.sea_floor import find_sea_floor
from jimg.processing.multiples.water_layer import SeaFloor
from jimg.processing.noise import find_tones
from jimg.runtime.errors import InputError
from jimg.runtime.streaming import LazyTraces, processed
from jimg.signal.filters import Band, end_taper
from jimg.velocity.coarse_analysis import CoarseAnalysis, Trend
from jimg.velocity.guide import Subtracted
from jimg.velocity.supergathers import SupergatherLayout

_GROUPS, _BANDS_AN_OCTAVE = 5, 3
# Power is signal if it is this many times that of the quietest times at the same offsets.
_ABOVE_AMBIENT = 4.0
# The logarithm of the ratio that a single trace of noise reaches by chance.
_BY_CHANCE = 3.0
# Power under these shares of the strongest band's is too faint to image: below it, and above it.
_FAINT_LOW, _FAINT_HIGH = 1e-3, 1e-4
# A record holds at least this many periods of the lowest frequency.
_FEWEST_PERIODS = 4.0
_SAMPLED = 1000
# The longest sample interval that SEG-Y can state, in seconds.
_LONGEST_INTERVAL = 0.032


class RecordedSignal(NamedTuple):
    band: Band
    end: float
    """After this time only ambient noise can be seen on single traces."""


def measure_recording(traces: np.ndarray, time: Axis, distance: np.ndarray) -> RecordedSignal:
    """The band and the times in which there is signal, from some live traces and their absolute offsets.

    Ambient noise is as loud at one time as at another, and a shot's energy is not, whatever its spectrum.
    """
    traces = traces - traces.mean(axis=1, keepdims=True) * (traces != 0)
    traces = traces / np.abs(traces).max(axis=1, keepdims=True).clip(1e-30) * end_taper(time.size, 0.02)
    length = fast_length(time.size + time.size // 4)
    spectra, frequency = np.asarray(rfft(traces.astype(np.float32), length)), rfftfreq(length, time.step)
    lowest, highest = _FEWEST_PERIODS / (time.size * time.step), 0.45 / time.step
    centres = np.geomspace(lowest, highest, math.ceil(_BANDS_AN_OCTAVE * math.log2(highest / lowest)) + 1)
    groups = np.array_split(np.argsort(distance, kind="stable"), min(_GROUPS, len(traces)))
    contrast, level, ends = [], [], []
    for centre in centres:
        used = np.flatnonzero(np.abs(frequency / centre - 1) < 0.4)
        size = fast_length(max(2 * len(used), 16))
        window = np.cos(np.pi / 2 * (frequency[used] / centre - 1) / 0.4).astype(np.float32) ** 2
        envelope = np.abs(np.asarray(ifft(spectra[:, used] * window, size)))[:, : size * time.size // length]
        power = envelope**2 * (size / len(used)) ** 2
        step = length * time.step / size
        # Average logarithms, so that bursts count for little.
        logs = np.log(gaussian_filter1d(power, 1.5, axis=1) + 1e-6 * power.max(axis=1, keepdims=True) + 1e-30)
        pooled = np.stack([logs[group].mean(axis=0) for group in groups])
        above = pooled - np.quantile(pooled, 0.15, axis=1, keepdims=True)
        # Events that dip do not line up in the groups, but stand out on single traces if they are strong.
        alone = np.median(logs.max(axis=1) - np.quantile(logs, 0.15, axis=1)) - _BY_CHANCE
        contrast.append(max(np.quantile(above.max(axis=1), 0.7), alone))
        level.append(np.median(logs.max(axis=1)))
        ends.append(time.start + step * np.flatnonzero(above.max(axis=0) > math.log(2)).max(initial=0))
    # Where even the best band is weak, so are the others, and a stack will show more than these traces do.
    weak = max(contrast) < 3 * math.log(_ABOVE_AMBIENT)
    heard = np.array(contrast) > math.log(_ABOVE_AMBIENT) / (2.3 if weak else 1)
    power = np.exp(np.array(level) - max(level))
    # Gained data are as loud everywhere, and noise may be all there is.
    gained = heard.sum() < _BANDS_AN_OCTAVE
    heard |= gained
    power /= power[heard].max()
    low, high = centres[heard & (power > _FAINT_LOW)][0], centres[heard & (power > _FAINT_HIGH)][-1]
    if low < 2.2 * lowest:
        # So few periods fill the record that they are never quiet, and only their power can tell.
        low = centres[power > _FAINT_LOW][0]
    high = min(high * (1.4 if weak else 1), highest)
    end = time.end if gained else max(np.array(ends)[heard & (centres >= low) & (centres <= high)])
    return RecordedSignal((float(np.clip(low, high / 24, high / 4)), float(high)), float(end))


@dataclass(frozen=True, eq=False)
class Measurements:
    spacing: float | list[float]
    """The CMP interval in metres; in 3-D, along x and y."""
    peak: float
    """The largest sample, near enough: traces are divided by it, so that their squares fit in float32."""
    recording: RecordedSignal
    tones: list[float]
    """The frequencies of any hum."""
    sea_floor: SeaFloor | None
    first_arrivals: FirstArrivals | None = None
    """None until the traces are prepared."""
    trend: Trend | None = None
    """The coarse velocity analysis of the traces as they now are, if there has been one."""
    subtracted: Subtracted | None = None
    """Where surface multiples have been subtracted, if they have."""

    def coarse_analysis(self, geometry: Geometry, choices: Choices) -> CoarseAnalysis:
        """A coarse velocity analysis over all the frequencies and velocities that reflections could have."""
        slowest = fastest = None
        if self.sea_floor:
            slowest, fastest = 0.93 * self.sea_floor.velocity, 4 * self.sea_floor.velocity
        elif self.first_arrivals:
            # No reflection is much slower than the ground by the shot, which the nearest arrivals cross.
            near, short, _ = self.first_arrivals.velocities
            slowest, fastest = 0.6 * near, max(FASTEST_ROCK, 2.5 * min(short, 3 * near))
        if choices.vmin or choices.vmax:
            slowest = choices.vmin or (slowest and min(slowest, (choices.vmax or math.inf) / 2))
            fastest = choices.vmax or (fastest and max(fastest, 2 * (choices.vmin or 0)))
        low, high = self.recording.band
        if choices.band and min(choices.band[1], high) > 1.2 * max(choices.band[0], low):
            low, high = max(choices.band[0], low), min(choices.band[1], high)
        # Stacking shows events that single traces do not, so the search goes on past the visible signal.
        end = min(geometry.time.end, 2 * max(self.recording.end, 8 / low))
        stretch = min((choices.aperture or Aperture()).stretch or 2.0, 2.0)
        layout = SupergatherLayout.of(geometry, self.spacing)
        return CoarseAnalysis(layout, (low, high), end, stretch, slowest, fastest)

    def guessed(self, trend: Trend) -> Trend:
        """A plausible velocity and band, to replace those of a trend that found no reflection."""
        if self.sea_floor:
            profile = self.sea_floor.velocity * (1 + 0.3 * trend.time / trend.time[-1])
        elif self.first_arrivals:
            profile = self.first_arrivals.rms_velocity(trend.time)
        else:
            profile = np.median(trend.velocity, axis=0)
            profile = np.clip(profile, *np.quantile(profile, (0.1, 0.8)))
        velocity = np.broadcast_to(np.minimum(profile, FASTEST_ROCK / 1.8), trend.velocity.shape)
        low, high = self.recording.band
        band = max(high / 8, low), max(0.6 * high, 3 * low)
        return replace(trend, velocity=velocity, support=np.zeros_like(trend.support), band=band)

    def without_shear(self, trend: Trend) -> Trend:
        """The trend without shear reflections, if it follows those in one part and P waves in another.

        They are far slower than the first arrivals. A line that shows only them is left as it is.
        """
        if self.first_arrivals is None:
            return trend
        expected = self.first_arrivals.rms_velocity(trend.time)
        shear = trend.velocity < 0.6 * expected
        if np.sum(trend.support * ~shear) < 0.25 * trend.support.sum():
            return trend
        velocity = np.where(shear, expected, trend.velocity)
        return replace(trend, velocity=velocity, support=trend.support * ~shear)

    @property
    def delay(self) -> float:
        """The seconds from a traveltime to the wavelet's envelope peak; zero if that is not known."""
        known = self.sea_floor or self.first_arrivals
        return max(known.delay, 0.0) if known else 0.0

    def summary(self) -> dict[str, Any]:
        """The measurements as plain values in SI units, for `run.json`."""
        floor, arrivals = self.sea_floor, self.first_arrivals
        return {
            "midpoint_spacing": self.spacing,
            "recorded_band": [float(f"{edge:.3g}") for edge in self.recording.band],
            "signal_end": float(f"{self.recording.end:.3g}"),
            "hum": [round(tone, 1) for tone in self.tones],
            "first_arrival_velocities": arrivals and [round(one) for one in arrivals.velocities],
            "first_arrival_ringing": arrivals and float(f"{arrivals.ringing:.2g}"),
            "wavelet_delay": float(f"{self.delay:.2g}"),
            "water_velocity": floor and round(floor.velocity, 1),
            "water_depth": floor and [round(f(floor.time) * floor.velocity / 2, 1) for f in (min, max)],
        }


def measure(survey: Survey, any_offsets: bool = False) -> Measurements:
    """Measures a sample of the traces. Unless `any_offsets`, a survey with no moveout is refused."""
    geometry, traces = survey.geometry, survey.traces
    if geometry.time.size < 32 or geometry.time.end <= 0:
        raise InputError("The record is too short to process: it needs 32 samples, and to end after time 0.")
    if not any_offsets:
        check_offsets(geometry)
    # From all over the survey, whatever its order.
    order = np.lexsort((geometry.offset.round(2), *(midpoint.round(2) for midpoint in geometry.midpoints)))
    rows = order[np.random.default_rng(0).permutation(len(order))[:_SAMPLED]]
    sample = np.asarray(traces[rows])
    peak = float(np.abs(sample).max())
    if not 0 < peak < math.inf or not (isinstance(traces, LazyTraces) or np.isfinite(traces).all()):
        raise InputError(
            "The traces are all zero, or hold NaN or infinite samples; there is nothing to process."
        )
    live = sample.any(axis=1)
    sample = (sample[live] / peak).astype(np.float32)
    recording = measure_recording(sample, geometry.time, np.abs(geometry.offset[rows[live]]))
    tones = [tone for tone in find_tones(sample, geometry.time) if tone < 1.2 * recording.band[1]]
    spacing = np.asarray(midpoint_spacing(geometry, 1.0)).tolist()
    return Measurements(spacing, peak, recording, tones, find_sea_floor(survey))


def check_offsets(geometry: Geometry) -> None:
    if count_offsets(np.abs(geometry.offset)) < 3:
        raise InputError(
            "Velocities come from moveout, and fewer than 3 offsets are left. Raise --max-offset or --mute, "
            "or for a stacked section use `jimg migrate --velocity V`."
        )


def thinned(survey: Survey, rows: np.ndarray, scale: float, interval: float) -> Survey:
    """The survey's `rows`, read lazily, divided by `scale`, and decimated to at most `interval` seconds.

    Samples that were muted stay so, and so stay out of the fold.
    """
    record = survey.geometry.time
    stride = 2 ** max(math.floor(math.log2(min(interval, _LONGEST_INTERVAL) / record.step) + 1e-6), 0)
    time = Axis(math.ceil(record.size / stride), stride * record.step, record.start)

    def process(raw: np.ndarray, _: np.ndarray) -> np.ndarray:
        scaled = (raw / scale).astype(np.float32)
        if stride == 1:
            return scaled
        return (raw[:, ::stride] != 0) * scipy.signal.resample_poly(scaled, 1, stride, axis=1, padtype="mean")

    geometry = replace(survey.geometry[rows], time=time)
    return Survey(processed(survey.traces, rows, process, time.size), geometry)
