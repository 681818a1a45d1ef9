"""Judging any velocity, found or given, on evidence that owes nothing to the path weight's network.

The network draws a plausible curve through anything. Its error bars can fail a velocity, and never pass one.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.ndimage import gaussian_filter1d, maximum_filter

from jimg.core.velocity import FASTEST_ROCK
from jimg.methods.path_integral.extraction import Extraction
from jimg.runtime.trees import on_host
from jimg.velocity.coarse_analysis import SIGNIFICANT
from jimg.velocity.earth import LATE_WAVELET
from jimg.velocity.events import FLAT, Events
from jimg.velocity.spectra import SemblanceSums, Spectra
from jimg.workflows.job import ImagingJob, ImagingResult
from jimg.workflows.quality import Check, Quality, check, nearest_samples, places

# Where no reflection has been shown to exist, no point is more certain than this.
_UNPROVEN = 0.4
# With a greater standard deviation, as a share of it, a velocity is not fixed.
_FIXED = 0.025


def judged(job: ImagingJob, result: ImagingResult, spectra: Spectra, found: Extraction) -> ImagingResult:
    """The result with its verdict and uncertainty. `found` is the path integral's reading of the spectra."""
    velocity, earth = result.velocity.values, on_host(found.earth)
    flattening = earth.flattening if np.allclose(velocity, earth.velocity) else velocity
    # A velocity is as uncertain as the best fit is, and as it is far from that.
    share, confidence = np.hypot(earth.uncertainty, np.log(velocity / earth.velocity)), result.confidence
    share = np.hypot(share, job.ringing_delay * _change_with_delay(earth.velocity, job))
    judge = _Judge(job, on_host(spectra), velocity, flattening, share)
    quality = Quality(judge.checks(), places(judge.unfixed, judge.grid))
    if quality.verdict == "poor":
        share = np.hypot(share, 0.15)
        confidence = replace(confidence, values=np.minimum(confidence.values, 1) * _UNPROVEN)
    uncertainty = job.section((share * velocity).astype(np.float32))
    result = replace(result, semblance=(judge.events.semblance, spectra.coarse, np.array(spectra.velocities)))
    notes = (*result.notes, *(one.advice for one in quality.failed))
    result = replace(result, guide=job.guide, notes=notes)
    return replace(result, confidence=confidence, uncertainty=uncertainty, quality=quality)


def _change_with_delay(velocity: np.ndarray, job: ImagingJob) -> np.ndarray:
    """The share of the velocity that a second of wavelet delay costs: in moveout, and by the later time."""
    time, period = job.grid.z, 1 / job.centroid
    rise = gaussian_filter1d(np.log(velocity), period / time.step, order=1, mode="nearest") / time.step
    return LATE_WAVELET / np.maximum(time.values, 3 * period) + np.abs(rise)


class _Judge:
    """Makes the checks of a verdict. All its arrays are on the spectra's coarse grid."""

    def __init__(self, job: ImagingJob, spectra: Spectra, *on_image: np.ndarray) -> None:
        self.job, self.spectra, self.grid = job, spectra, spectra.coarse
        self.check = partial(check, grid=self.grid)
        self.trend = job.measured and job.measured.trend
        self.velocity, flattening, self.doubt = (
            nearest_samples(v, spectra.grid, self.grid) for v in on_image
        )
        self.events = events = Events.of(spectra, flattening)
        self.flat = events.summed(events.flat)
        lever = events.at_velocity(events.parts.lever).max(axis=-1)
        self.covered = lever > 0.5 * np.quantile(lever, 0.8)
        # From the first of the line's events to the last, flat or not.
        profile = np.cumsum(events.summed(~events.multiple).reshape(-1, self.grid.z.size).sum(axis=0))
        self.imaged = (
            self.covered[..., None] & (profile > 0.02 * profile[-1]) & (profile < 0.98 * profile[-1])
        )
        self.unfixed = self.imaged & (self.doubt > _FIXED)

    def checks(self) -> tuple[Check, ...]:
        kinds = self._existence, self._explanation, self._support, self._precision, self._physics
        return tuple(one for kind in kinds for one in kind())

    def _existence(self) -> Iterator[Check]:
        """Whether there are reflections."""
        if trend := self.trend:
            meaning = "deviations by which each half of the shots shows the reflections found in the other"
            nothing = (
                "No reflection was found: what lines up is noise, first arrivals or ground roll, so the "
                "image and velocity mean nothing. Check the geometry with jimg info, or try --prepare all."
            )
            faint = (
                "The reflections are faint, and may be noise; try --prepare all, or a --band that suits them."
            )
            limits, advice = (2 * SIGNIFICANT, SIGNIFICANT), faint if trend.found else nothing
            yield check("held_out_shots", trend.significance, limits, meaning, advice)

    def _support(self) -> Iterator[Check]:
        """Whether the velocity rests on enough reflections."""
        trend, events = self.trend, self.events
        count = events.summed(events.flat * (1 + events.semblance[events.index].clip(0, 1))).sum(axis=-1)
        typical = float(np.quantile(count, 0.6))
        enough = check(
            "events_over_chance",
            typical,
            (1.2, 0.3),
            "flat events in a typical gather whose semblance is beyond chance; a clean one counts twice",
            "Few events line up across offset, so most of the velocity is a guess; see the confidence.",
        )
        faint = trend and trend.significance < 4 * SIGNIFICANT
        yield replace(enough, failure="poor") if faint else enough
        bare = self.covered & (count < 0.25 * typical)
        yield self.check(
            "bare_stretches",
            bare.sum() / max(self.covered.sum(), 1),
            0.3,
            "share of the well-covered line that has no flat event",
            "No event fixes the velocity {}; it is carried over.",
            bare[..., None] & self.imaged,
        )
        peaks = SemblanceSums(*(values[events.index] for values in events.parts))
        straight = events.summed(events.flat & (peaks.mirror > 0.6 * peaks.coherent) & (peaks.reach > 0.2))
        yield self.check(
            "straight_events",
            straight.sum() / (self.flat.sum() + 1e-9),
            0.3,
            "share of the flat events that are as straight as first arrivals or ground roll",
            "The events {} may be first arrivals or ground roll; try a slower --mute.",
            straight,
        )

    def _explanation(self) -> Iterator[Check]:
        """Whether the flat events, and the multiples that they predict, account for what is coherent."""
        events = self.events
        left, covered = ~events.flat & ~events.multiple, self.covered[..., None]
        # A stray peak beside a flat event is that event's side lobe.
        beside = maximum_filter(self.flat, [*[3] * len(self.grid.lateral), 7])[events.place]
        alone = left * (1 - beside / events.strength.clip(1e-9)).clip(0)
        # One that is far from the velocity is less surely a primary that it misses.
        unflat = covered * events.summed(alone * np.where(np.abs(events.apart) < 3 * FLAT, 1, 0.25))
        share = unflat.sum() / (unflat.sum() + np.sum(covered * self.flat) + 1e-9)
        yield self.check(
            "flat_gathers",
            share,
            (0.15, 0.6),
            "share of the events that want a velocity over 3 % from this one",
            "The gathers are not flat {}: statics, multiples or strong lateral change. "
            "Try --prepare all, or jimg refine from this velocity.",
            unflat,
        )
        # In the first few periods, the wavelet's own length moves an event's velocity by that much.
        times = self.grid.z.values[events.place[-1]].clip(self.grid.z.step)
        missed = np.abs(events.apart) > np.hypot(0.04, 0.3 * self.spectra.period / times)
        near = covered * events.summed(alone * missed * (np.abs(events.apart) < 3 * FLAT))
        widened = maximum_filter(near.clip(0, 1), 9, axes=(-1,))
        across = widened[self.covered].sum(axis=0) / max(covered.sum(), 1)
        yield self.check(
            "missed_reflector",
            across.max(),
            0.3,
            "share of the line along which the worst event, of full strength, is 4 to 9 % from this velocity",
            "A whole reflector is not flat {}; correct the velocity there.",
            near * (across > 0.3),
        )
        faster = covered * events.summed(alone * (events.apart > 2 * FLAT))
        yield self.check(
            "faster_events",
            faster.sum() / (faster.sum() + np.sum(covered * self.flat) + 1e-9),
            0.1,
            "share of the events that are over 6 % faster than this, as primaries are than multiples",
            "Faster events were passed over {}. If they are the primaries, this velocity is that of "
            "multiples: pick them in the report, and give --guide.",
            faster,
        )
        unexplained = covered * events.summed(alone)
        share = unexplained.sum() / (np.sum(covered * events.summed(np.ones(len(left)))) + 1e-9)
        yield self.check(
            "unexplained_energy",
            share,
            (0.3, 0.7),
            "share of the coherent energy that is neither flat nor a multiple that flat events predict",
            "Coherent events {} are neither flattened by this velocity nor its multiples; "
            "compare it with the spectra in the report.",
            unexplained,
        )

    def _precision(self) -> Iterator[Check]:
        """How well the events fix the velocity."""
        events, levels = self.events, np.log(self.spectra.velocities)
        near, peaks = np.abs(levels - events.level[events.place][:, None]) < 4 * FLAT, []
        for half in (events.parts.even, events.parts.odd):
            power = np.asarray(half[events.place], np.float64).clip(0) * near
            power = (power / (power.max(axis=-1, keepdims=True) + 1e-30)) ** 6 + 1e-9
            peaks.append(power @ levels / power.sum(axis=-1))
        apart = np.abs(peaks[0] - peaks[1]) * (self.job.offsets.size >= 6)
        yield self.check(
            "halves_agree",
            100 * self._median(apart),
            3.0,
            "per cent between the velocities of two halves of the traces, at the median event",
            "Two halves of the traces disagree {}; try --prepare all.",
            events.summed(events.flat & (apart > FLAT)),
        )
        doubt = 100 * self._median(self.doubt[events.place])
        cure = "Longer offsets would help: raise --max-offset or --stretch if they are recorded."
        yield self.check(
            "uncertainty",
            doubt,
            2.0,
            "per cent of standard deviation at the median event",
            f"The moveout fixes the velocity to only {doubt:.1f} % {{}}. {cure}",
            self.flat * (self.doubt > 0.02),
        )
        yield self.check(
            "unfixed_stretches",
            self.unfixed.sum() / max(self.imaged.sum(), 1),
            0.5,
            "share of the image, from the first event to the last, whose standard deviation is over 2.5 %",
            "The velocity is not fixed {}; see uncertainty.sgy, or pick it in the report and give --guide.",
            self.unfixed,
        )
        for end, name, cure in ((0, "slow", "lower --vmin"), (-1, "fast", "raise --vmax")):
            limit = self.spectra.velocities[end]
            pressed = self.imaged & ((events.level - levels[end]) * (2 * end + 1) < 0.005)
            yield self.check(
                f"{name}_end_of_scan",
                pressed.sum() / max(self.imaged.sum(), 1),
                0.1,
                f"share of the image whose velocity is at the {name} end of the scan, or beyond it",
                f"The velocity presses against the end of the scan at {limit:.0f} m/s {{}}; {cure}.",
                pressed,
            )

    def _physics(self) -> Iterator[Check]:
        """Whether an earth could have this velocity, down to the last event."""
        time = self.grid.z
        moment = make_interp_spline(time.values, self.velocity**2 * time.values, 1, axis=-1)
        window = 2 * self.spectra.period
        square = (moment(time.values + window) - moment(time.values - window)) / (2 * window)
        impossible = (square > (1.15 * FASTEST_ROCK) ** 2) | (square < (0.55 * self.velocity) ** 2)
        wrong = self.imaged & (time.values > window) & impossible
        yield self.check(
            "possible_rock",
            wrong.sum() / max(self.imaged.sum(), 1),
            0.05,
            "share of the interval velocities that are faster than rock, or about half of those above",
            "The interval velocities are not those of rocks {}: multiples, or coordinates in the wrong unit.",
            wrong,
        )

    def _median(self, values: np.ndarray) -> float:
        """The weighted median over the flat events where the line has good fold."""
        counted = self.events.flat & self.covered[self.events.index[:-2]]
        weights = np.append(self.events.strength * (counted + 1e-6), 1e-12)
        return float(np.quantile(np.append(values, 0), 0.5, weights=weights, method="inverted_cdf"))
