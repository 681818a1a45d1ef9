"""A quick NMO velocity analysis of supergathers, made before any migration.

It tells whether a line holds reflections, at about which stacking velocities, and in which band. It is NumPy,
because preparation repeats it after each step and compiling it would take longer than running it.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float
from scipy.fft import fft, rfftfreq
from scipy.ndimage import gaussian_filter, gaussian_filter1d, maximum_filter1d

from jimg.runtime.streaming import Traces
from jimg.signal.filters import Band, band_above
from jimg.velocity.guide import Subtracted
from jimg.velocity.path_weight import path_weights, peak_centre, transitions
from jimg.velocity.supergathers import SupergatherLayout, Supergathers, curvedness, stack_powers, supergathers

_STEP, _TIMES_A_PERIOD = 0.02, 3
# A stack power counts as evidence from this many standard deviations over chance.
_CHANCE = 1.5
# The ratio of the ends of each band that is searched.
_SEARCH_BAND = 4.0
SIGNIFICANT = 6.0
"""The significance from which a line is taken to hold reflections."""
# The significance at which no other band need be searched.
_PLAIN = 20.0


@dataclass(frozen=True, eq=False)
class Trend:
    """The stacking velocities that the coarse analysis found, and the evidence for them."""

    x: np.ndarray
    time: np.ndarray
    velocity: Float[np.ndarray, "place time"]
    """Stacking velocities: too high where events dip."""
    support: Float[np.ndarray, "place time"]
    """The evidence for each, from 0 to 1."""
    power: Float[np.ndarray, "place time"]
    """The stack power along the hyperbola, less that along its mirror image. Noise gives about one."""
    significance: float
    """How clearly each half of the shots shows the events found in the other, in standard deviations."""
    band: Band

    @property
    def found(self) -> bool:
        return self.significance > SIGNIFICANT

    @property
    def frequency(self) -> float:
        """The middle of the band, which is near the events' dominant frequency."""
        return 1.05 * math.sqrt(self.band[0] * self.band[1])

    @property
    def first_event(self) -> float:
        """The time of the shallowest event that is clear anywhere."""
        return float(self.time[(self.support > 0.5).any(axis=0).argmax()])

    @property
    def strength(self) -> float:
        """The summed power of a gather's reflections. A processing step that helps raises it."""
        return float(self.power.sum() / len(self.x) / _TIMES_A_PERIOD)

    def smooth(self, width: float) -> np.ndarray:
        """The velocity smoothed over `width` metres: shorter changes come from statics and dips."""
        nearness = np.exp(-0.5 * ((self.x[:, None] - self.x) / width) ** 2)
        # Keep the velocity constant across each wavelet, or NMO would stretch it.
        weight, lag = self.power.clip(0) ** 2 + 1e-12, (self.time[:, None] - self.time) * self.frequency
        holding = 1 / (1 + lag**2) ** 2
        return (nearness @ weight @ holding) / (nearness @ (weight / self.velocity) @ holding)

    def span(self, below: float, above: float) -> tuple[float, float]:
        """The slowest and the fastest event's velocities, divided by `below` and multiplied by `above`."""
        ends = np.quantile(self.velocity, (0.01, 0.99), weights=self.support**2 + 1e-9, method="inverted_cdf")
        return float(ends[0] / below), float(ends[1] * above)


@dataclass(frozen=True, eq=False)
class CoarseAnalysis:
    """The settings of a coarse analysis. Results made with the same ones can be compared."""

    layout: SupergatherLayout
    band: Band
    end: float
    """The last time that is searched."""
    stretch: float = 1.5
    slowest: float | None = None
    fastest: float | None = None

    def _trials(self, period: float) -> tuple[np.ndarray, np.ndarray]:
        """The trial times, and velocities: by default from nearly all muted to nearly no moveout."""
        far = float(self.layout.offset.max())
        high = self.fastest or max(far / (1.5 * period), 3 * (self.slowest or 0))
        low = self.slowest or min(0.1 * far / self.end, high / 3)
        times = period * np.arange(1, max(self.end / period, 2), 1 / _TIMES_A_PERIOD)
        return times, np.geomspace(low, high, max(round(math.log(high / low) / _STEP), 8))

    def subtracted(self, traces: Traces, multiples: Traces) -> Subtracted:
        """Where in the velocity spectra the `multiples` lay that were subtracted from `traces`."""
        left = supergathers(traces, self.layout, self.band)
        taken = supergathers(multiples, self.layout, self.band, like=traces)
        times, velocities = self._trials(left.period)
        powers = (stack_powers(one, times, velocities, self.stretch) for one in (left, taken))
        left, taken = (gaussian_filter(power[0, 0], (1, 1.5, 0.7)) for power in powers)
        # Noise has a stack power of about one in each.
        return Subtracted(self.layout.x, times, velocities, taken / (left + taken + 2))

    def at(self, traces: Traces) -> Trend:
        """Analyses the traces: their stack power over time and velocity, then the sum over paths."""
        gathers = supergathers(traces, self.layout, self.band)
        times, velocities = self._trials(gathers.period)
        powers = stack_powers(gathers, times, velocities, self.stretch)
        steps = transitions(velocities, times, gathers.period)
        bent, mirror = (gaussian_filter1d(powers[k], 0.8, axis=2) for k in (0, 1))
        near = beyond_chance(*(gaussian_filter1d(values[:1], 1.2, axis=1) for values in (bent, mirror)))[0]
        line = beyond_chance(*(values.mean(axis=1, keepdims=True) for values in (bent, mirror)))

        def evidence(deviations: np.ndarray) -> np.ndarray:
            return 3 * np.log1p((deviations - _CHANCE).clip(0) ** 2 / 3) / _TIMES_A_PERIOD

        # One supergather is too noisy by itself, so the whole line's mean is added.
        whole = evidence(line[0]) + gaussian_filter1d(evidence(near).mean(axis=0), 1, axis=1)
        trials = np.concatenate([evidence(near) + whole, evidence(line[1:, 0])])
        weights, halves = np.split(path_weights(trials, steps), [len(near)])
        support = np.tanh(((np.sum(weights * np.maximum(near, line[0]), axis=-1) - _CHANCE) / 4).clip(0))
        velocity = np.exp(peak_centre(gaussian_filter1d(bent[0], 1.2, axis=0), weights, velocities, support))
        curved, straight = (curvedness(gathers, times, velocity, self.stretch) - 1).clip(1e-3)
        # An event with little moveout looks straight, but is too fast to be a surface wave.
        slight = (0.5 - self.layout.offset[-1] / velocity / times) / 0.2
        share = np.maximum((curved / straight - 1) / 0.3, slight).clip(0, 1)
        # Each half is judged where the other found events.
        trust = (np.sum(halves * line[1:, 0], axis=-1) - _CHANCE).clip(0, 8)
        trust *= np.sum(share * curved, axis=0) / np.sum(curved, axis=0)
        support *= share
        shown = np.sum(halves * line[:0:-1, 0], axis=-1)
        significance = np.sum(trust * shown) / math.sqrt(_TIMES_A_PERIOD * np.sum(trust**2) + 10)
        power = support * np.sum(weights * (bent[0] - mirror[0]), axis=-1)
        # Above the first event the paths only drift, and a velocity that is too slow would mute too much.
        first = int((support.mean(axis=0) > 0.5 * support.mean(axis=0).max()).argmax())
        velocity[:, :first] = np.maximum(velocity[:, :first], 0.93 * velocity[:, first, None])
        return Trend(self.layout.x, times, velocity, support, power, float(significance), self.band)

    def search(self, traces: Traces) -> Trend:
        """Analyses parts of the band in turn, and returns the trend that is most significant."""
        low, high = self.band
        count = max(math.ceil(math.log(high / low / _SEARCH_BAND, 2.5) - 0.2), 0) + 1
        tops = np.geomspace(high, min(low * _SEARCH_BAND, high), count)
        bands = [(max(top / _SEARCH_BAND, low), top) for top in tops] if count > 1 else [self.band]
        trends = []
        for band in sorted(bands, key=lambda band: abs(math.log(2 * band[1] / high))):
            trends.append(replace(self, band=band).at(traces))
            if trends[-1].significance > _PLAIN:
                break
        best = max(trends, key=lambda one: one.significance)
        return self.with_stacking_band(traces, best) if best.found else trends[0]

    def with_stacking_band(self, traces: Traces, trend: Trend) -> Trend:
        """The trend, with its band set to the frequencies at which its events stack."""
        gathers = supergathers(traces, self.layout, self.band, 5 * self.band[1])
        return replace(trend, band=_stacking_band(*_coherent_share(gathers, trend, self.stretch), self.band))

    def narrowed(self, trend: Trend) -> "CoarseAnalysis":
        """Quicker settings, limited to the band and the velocities of the events already found."""
        slowest, fastest = trend.span(1.35, 1.4)
        band = (trend.band[0], max(0.8 * trend.band[1], 2 * trend.band[0]))
        return replace(self, band=band, slowest=max(slowest, self.slowest or 0), fastest=fastest)


def beyond_chance(bent: np.ndarray, mirror: np.ndarray) -> np.ndarray:
    """How far stack powers exceed those along the mirrored moveout, in standard deviations of chance.

    Both are (part, place, time, velocity). Noise makes the excess negative as often as positive, and
    reflections never do, so its negative side measures chance.
    """
    excess, widths = bent - mirror, (0, 0, 5 * _TIMES_A_PERIOD, 0.2 / _STEP)
    below = np.mean(excess.clip(max=0) ** 2, axis=1, keepdims=True, dtype=np.float32)
    scanned = np.mean(bent > 0, axis=1, keepdims=True, dtype=np.float32)
    power = 2 * gaussian_filter(below, widths) / (gaussian_filter(scanned, widths) + 1e-6)
    count = scanned.sum(axis=(2, 3), keepdims=True)
    typical = np.sum(power * scanned, axis=(2, 3), keepdims=True) / (count + 1)
    # A hyperbola touches ringing waves earlier than its mirror image does, where they are stronger.
    smooth = gaussian_filter(mirror, (0, 0, _TIMES_A_PERIOD / 2, 1.5))
    earlier = maximum_filter1d(smooth, 4 * _TIMES_A_PERIOD + 1, axis=2, origin=2 * _TIMES_A_PERIOD)
    return (excess - earlier + smooth) / np.sqrt(power + 0.2 * typical + 1e-20)


def _coherent_share(gathers: Supergathers, trend: Trend, stretch: float) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies, and the share of the power at each that stacks after NMO with the trend."""
    time = gathers.time
    vertical = time.values.clip(1e-6)
    velocity, support = (
        np.stack([np.interp(vertical, trend.time, row) for row in values])[:, None]
        for values in (trend.velocity, gaussian_filter1d(trend.support, _TIMES_A_PERIOD / 2, axis=1))
    )
    # Each event keeps one velocity, or its wavelet would be stretched by the velocity's change as well.
    recorded = np.hypot(vertical, gathers.layout.offset[:, None] / gaussian_filter1d(velocity, 8, axis=2))
    position = ((recorded - time.start) / time.step).clip(0, time.size - 1.001)
    whole, traces = position.astype(int), gathers.analytic.sum(axis=0)
    first, second = (np.take_along_axis(traces, whole + k, axis=2) for k in (0, 1))
    live = ((stretch - recorded / vertical) / (0.5 * (stretch - 1))).clip(0, 1) * (recorded < time.end)
    frequency = rfftfreq(time.size, time.step)
    flat = first + (position - whole) * (second - first)
    spectra = np.asarray(fft(flat * live * support))[..., : len(frequency)]
    own = np.sum(np.abs(spectra) ** 2, axis=(0, 1))
    cross = np.sum(np.abs(spectra.sum(axis=1)) ** 2, axis=0) - own
    width = max(0.12 * time.size * time.step * math.sqrt(math.prod(trend.band)), 1)
    cross, own = (gaussian_filter1d(power, width) for power in (cross, own))
    return frequency, cross / (own + 1e-2 * own.max() + 1e-30)


def _stacking_band(frequency: np.ndarray, share: np.ndarray, wide: Band) -> Band:
    """The band that stacks, cut firmly against ground roll and widened at the top for NMO stretch."""
    below = np.cumsum((share - 0.03 * share.max()).clip(0))
    low = band_above(frequency, share, 0.4)[0]
    high = 1.2 * float(np.interp(0.9 * below[-1], below, frequency))
    # Dips smear the top of the band in a supergather; single traces show that there is more.
    high = min(max(high, min(0.75 * wide[1], 1.3 * high), 3 * low, 3 * wide[0]), wide[1])
    return min(max(low, wide[0], high / 8), high / 3), high
