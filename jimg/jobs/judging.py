"""Judging any method's velocity, on evidence that its fit has not used."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from jimg.core.grid import Grid
from jimg.core.trees import on_host
from jimg.jobs.job import ImagingJob, ImagingResult
from jimg.jobs.quality import Check, Place, Quality, Verdict
from jimg.methods.path_integral.extraction import Extraction
from jimg.velocity.earth import FASTEST_ROCK
from jimg.velocity.reconnaissance import SIGNIFICANT
from jimg.velocity.spectra import Spectra

# Where no reflection has been shown to exist, no point is more certain than this.
_UNPROVEN = 0.4
# Log velocities farther apart than this belong to different events.
_APART = 0.06
# If their moveouts differ by this many periods, rms, as well.
_RESOLVED = 0.14


def judged(job: ImagingJob, result: ImagingResult, spectra: Spectra, found: Extraction) -> ImagingResult:
    """The result with its verdict and uncertainty. `found` is the path integral's reading of the spectra."""
    found = on_host(found)
    velocity, earth = result.velocity.values, found.earth
    quality = Quality(tuple(_Judge(job, velocity, spectra, found).checks()))
    # A velocity is as uncertain as the best fit is, and as it is far from that.
    share, confidence = np.hypot(earth.uncertainty, np.log(velocity / earth.velocity)), result.confidence
    if quality.verdict == "poor":
        share = np.hypot(share, 0.15)
        confidence = replace(confidence, values=np.minimum(confidence.values, 1) * _UNPROVEN)
    # Where nothing was found, the other failures only follow from that.
    failed = quality.failed[:1] if quality.verdict == "poor" else quality.failed
    notes = (*result.notes, *(check.advice for check in failed))
    uncertainty = job.section((share * velocity).astype(np.float32))
    semblance = np.asarray(found.evidence.semblance), spectra.coarse, np.asarray(spectra.velocities)
    result = replace(result, semblance=semblance)
    return replace(result, confidence=confidence, uncertainty=uncertainty, quality=quality, notes=notes)


def shows_only_noise(job: ImagingJob, spectra: Spectra, found: Extraction) -> bool:
    """Whether neither the supergathers nor the migrated gathers hold reflections."""
    if not (job.measured and job.measured.trend) or job.measured.trend.found:
        return False
    checks = _Judge(job, np.asarray(found.velocity), spectra, found).checks()
    return not all(
        one.passed for one in checks if one.name in ("events_over_chance", "halves_agree", "flat_gathers")
    )


def _sampled(values: np.ndarray, grid: Grid, coarse: Grid) -> np.ndarray:
    for k, (old, new) in enumerate(zip(grid.axes, coarse.axes, strict=True)):
        values = np.take(values, np.rint((new.values - old.start) / old.step).astype(int), k, mode="clip")
    return values


class _Judge:
    """Everything is on the spectra's coarse grid, and counts where events are."""

    def __init__(self, job: ImagingJob, velocity: np.ndarray, spectra: Spectra, found: Extraction) -> None:
        self.job, self.spectra, self.found, self.grid = job, spectra, found, spectra.coarse
        self.velocity, fitted, self.doubt = (
            _sampled(np.asarray(values), spectra.grid, self.grid)
            for values in (velocity, found.velocity, found.earth.uncertainty)
        )
        self.weight, self.level = (
            np.asarray(found.picks.weight, np.float64) + 1e-12,
            np.asarray(found.picks.level),
        )
        self.levels, self.paths = np.log(spectra.velocities), np.asarray(found.weights)
        self.miss = np.abs(self.level - np.log(self.velocity))
        if np.allclose(self.velocity, fitted):
            # The gathers were made with the migration velocity, of which only the smooth part is the earth's.
            self.miss = np.abs(np.asarray(found.earth.residual))

    def checks(self) -> Iterator[Check]:
        yield from self._existence()
        yield from self._precision()
        yield from self._identity()
        yield from self._physics()

    def _existence(self) -> Iterator[Check]:
        """Whether there are reflections."""
        trend = self.job.measured and self.job.measured.trend
        if trend:
            meaning = "deviations by which each half of the shots shows the reflections found in the other"
            nothing = (
                "No reflection was found: what lines up is noise, first arrivals or ground roll, so the "
                "image and velocity mean nothing. Check the geometry with jimg info, or try --prepare all."
            )
            faint = (
                "The reflections are faint, and may be noise; try --prepare all, or a --band that suits them."
            )
            advice, failure = (faint, "doubtful") if trend.found else (nothing, "poor")
            yield _least("held_out_shots", trend.significance, 2 * SIGNIFICANT, meaning, advice, failure)
        semblance = self._along(self.found.evidence.semblance).clip(0, 1)
        events = np.sum(self.weight * (1 + semblance), axis=-1)
        typical = float(np.quantile(events, 0.6))
        yield _least(
            "events_over_chance",
            typical,
            1.2,
            "events in a typical gather whose semblance is beyond chance; a clean one counts twice",
            "Few events line up across offset, so most of the velocity is a guess; see the confidence.",
            "poor" if typical < 0.3 or (trend and trend.significance < 4 * SIGNIFICANT) else "doubtful",
        )
        lever = np.max(self._along(self.found.evidence.parts.lever * self.found.evidence.near), axis=-1)
        covered = lever > 0.5 * np.quantile(lever, 0.8)
        bare = covered & (events < 0.25 * typical)
        place = self._where(bare[..., None], weighted=False)
        yield _most(
            "bare_stretches",
            bare.sum() / max(covered.sum(), 1),
            0.3,
            "share of the well-covered line that has no event",
            f"No event fixes the velocity {place}; it is carried over.",
            place=place,
        )

    def _precision(self) -> Iterator[Check]:
        """How well they fix the velocity."""
        parts, near = self.found.evidence.parts, np.abs(self.levels - self.level[..., None]) < 2 * _APART
        peaks = []
        for half in (parts.even, parts.odd):
            power = np.asarray(half, np.float64).clip(0) * near
            power = (power / (power.max(axis=-1, keepdims=True) + 1e-30)) ** 6 + 1e-9
            peaks.append(power @ self.levels / power.sum(axis=-1))
        apart = np.abs(peaks[0] - peaks[1]) * (self.job.offsets.size >= 6)
        place = self._where(apart > 0.03)
        yield _most(
            "halves_agree",
            100 * self._median(apart),
            3.0,
            "per cent between the velocities of two halves of the traces, at the median event",
            f"Two halves of the traces disagree {place}; try --prepare all.",
            "poor" if self._median(apart) > 0.04 else "doubtful",
            place=place,
        )
        doubt = 100 * self._median(self.doubt)
        place = self._where(self.doubt > 0.02)
        yield _most(
            "uncertainty",
            doubt,
            2.0,
            "per cent of standard deviation at the median event",
            f"The moveout fixes the velocity to only {doubt:.1f} % {place}. "
            "Longer offsets would help: raise --max-offset or --stretch if they are recorded.",
            "poor" if doubt > 6 else "doubtful",
            place=place,
        )
        off = self.miss > np.maximum(0.03, 0.5 * np.asarray(self.found.picks.resolution))
        place = self._where(off)
        yield _most(
            "flat_gathers",
            self._share(off),
            0.25,
            "share of the events that want a velocity over 3 % from this one",
            f"The gathers are not flat {place}: statics, multiples or strong lateral change. "
            "Try --prepare all, or jimg refine from this velocity.",
            "poor" if self._share(off) > 0.6 else "doubtful",
            place=place,
        )

    def _identity(self) -> Iterator[Check]:
        """Whether they are primary reflections."""
        evidence = self.found.evidence
        bent, mirror = (self._along(values) for values in (evidence.parts.coherent, evidence.parts.mirror))
        straight = (mirror > 0.6 * bent) & (np.asarray(self.found.picks.reach) > 0.2)
        place = self._where(straight)
        yield _most(
            "straight_events",
            self._share(straight),
            0.3,
            "share of the events that are as straight as first arrivals or ground roll",
            f"The events {place} may be first arrivals or ground roll; try a slower --mute.",
            place=place,
        )
        if self.spectra.water is not None:
            echo = self._along(evidence.echo) > 0.5
            place = self._where(echo)
            yield _most(
                "water_period",
                self._share(echo),
                0.25,
                "share of the events that follow another by the water period, at a multiple's velocity",
                f"The events {place} may be multiples, which are too slow; try --prepare all.",
                place=place,
            )
        faster, followed = self._peaks()
        place = self._where(faster, weighted=False)
        yield _most(
            "faster_events",
            faster.sum() / (faster.sum() + followed.sum() + 1e-9),
            0.04,
            "share of the clear events that are distinctly faster than this velocity",
            f"Faster events were passed over {place}. If they are the primaries, this velocity is that of "
            "multiples: pick them in the report, and give --guide.",
            place=place,
        )
        for end, name, cure in ((0, "slow", "lower --vmin"), (-1, "fast", "raise --vmax")):
            pressed = self.paths[..., end] > 0.5 * self.paths.max(axis=-1)
            place = self._where(pressed)
            yield _most(
                f"{name}_end_of_scan",
                self._share(pressed),
                0.1,
                f"share of the events at the {name} end of the scan",
                f"Events press against the end of the scan at {self.spectra.velocities[end]:.0f} m/s "
                f"{place}; {cure}.",
                place=place,
            )

    def _peaks(self) -> tuple[np.ndarray, np.ndarray]:
        """How clear a peak of the spectra is at each point: one that is faster, and one at the velocity."""
        local, above = np.asarray(self.found.evidence.local), self.levels - np.log(self.velocity)[..., None]
        peaks = (local - 0.5).clip(0, 0.3) * (local == maximum_filter1d(local, 5, axis=-1))
        # Where the moveout is slight, noise alone puts peaks far apart.
        delay = -np.expm1(-2 * above) / 2 * self._along(self.found.evidence.parts.lever)[..., None]
        distinct = (above > _APART) & (delay > _RESOLVED * self.spectra.period)
        return (peaks * distinct)[..., :-1].max(axis=-1), (peaks * (np.abs(above) < _APART)).max(axis=-1)

    def _physics(self) -> Iterator[Check]:
        """Whether an earth could have this velocity, down to the last event."""
        time = self.grid.z
        moment = make_interp_spline(time.values, self.velocity**2 * time.values, 1, axis=-1)
        window = 2 * self.spectra.period
        square = (moment(time.values + window) - moment(time.values - window)) / (2 * window)
        events = uniform_filter1d(self.weight.reshape(-1, time.size).mean(axis=0), 5)
        seen = time.values <= time.values[events > 0.1 * events.max()].max()
        wrong = (
            seen
            & (time.values > window)
            & ((square > (1.15 * FASTEST_ROCK) ** 2) | (square < (0.55 * self.velocity) ** 2))
        )
        place = self._where(wrong, weighted=False)
        yield _most(
            "possible_rock",
            wrong[..., seen].mean(),
            0.05,
            "share of the interval velocities that are faster than rock, or about half of those above",
            f"The interval velocities are not those of rocks {place}: "
            "multiples, or coordinates in the wrong unit.",
            place=place,
        )

    def _along(self, values: object) -> np.ndarray:
        return np.sum(self.paths * np.asarray(values), axis=-1)

    def _median(self, values: np.ndarray) -> float:
        return float(np.quantile(values, 0.5, weights=self.weight, method="inverted_cdf"))

    def _share(self, which: np.ndarray) -> float:
        return float(np.sum(self.weight * which) / self.weight.sum())

    def _where(self, which: np.ndarray, weighted: bool = True) -> Place:
        """The box that holds most of some points."""
        weight = which * (self.weight if weighted else np.ones(self.grid.shape)) + 1e-30
        x, *_, time = (
            np.quantile(values, (0.1, 0.9), weights=weight, method="inverted_cdf").round(4).tolist()
            for values in np.meshgrid(*(axis.values for axis in self.grid.axes), indexing="ij")
        )
        return Place(tuple(x), tuple(time))


def _least(
    name: str, value: float, limit: float, meaning: str, advice: str, failure: Verdict = "doubtful"
) -> Check:
    return Check(name, round(float(value), 3), limit, bool(value >= limit), meaning, failure, advice)


def _most(
    name: str,
    value: float,
    limit: float,
    meaning: str,
    advice: str,
    failure: Verdict = "doubtful",
    *,
    place: Place,
) -> Check:
    return Check(name, round(float(value), 3), limit, bool(value <= limit), meaning, failure, advice, place)
