"""The verdict on a velocity in depth, from the events that fix it and the shots held out of its fit."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.ndimage import gaussian_filter

from jimg.core.velocity import FASTEST_ROCK
from jimg.methods.tomography.appraisal import DepthVelocity
from jimg.velocity.coarse_analysis import SIGNIFICANT
from jimg.workflows.depth_start import DepthJob
from jimg.workflows.quality import Check, Quality, check, nearest_samples, places

# The checks in time that tell primaries from multiples and first arrivals, as flat gathers in depth cannot.
_INHERITED = ("straight_events", "unexplained_energy", "faster_events")
# The share of the velocity and of the depth that a verdict adds to their standard deviations.
_UNPROVEN = {"good": 0.0, "doubtful": 0.02, "poor": 0.15}
# Where in its wavelet a reflector lies is known to this many periods.
_UNKNOWN_PHASE = 0.15
# The softest mud has this share of the water's velocity. Only gas is slower, and only locally.
_SLOWEST_SEDIMENT = 0.97
# With a greater standard deviation from the velocity, as a share of it, a depth is not fixed.
_FIXED = 0.025
# A place is not imaged if, within so many gathers and levels, it has under this share of the events that the
# better part of the line has at its depth.
_NEARBY, _DARK = (1.5, 4.0), 0.2


def is_of_primaries(checks: Sequence[Check]) -> bool:
    """Whether the run that made these checks has shown its velocity to be that of the primaries."""
    passed = [one.passed for one in checks if one.name in (*_INHERITED, "events", "slower_than_water")]
    return bool(passed) and all(passed)


def judged(
    job: DepthJob,
    found: DepthVelocity,
    velocity: np.ndarray,
    inherited: Sequence[Check] = (),
    more: Sequence[Check] = (),
) -> tuple[Quality, np.ndarray, np.ndarray]:
    """The verdict, and the standard deviations of `velocity` and of the depths."""
    own = _DepthChecks(job, found)
    earlier = (replace(one, place=None) for one in inherited if one.name in _INHERITED)
    quality = Quality((*own.checks(), *earlier, *more), places(own.unfixed, found.coarse))
    share = _UNPROVEN[quality.verdict]
    phase = _UNKNOWN_PHASE * velocity / 2 / job.frequency
    depth = np.hypot(np.hypot(found.depth_uncertainty, phase), share * job.grid.z.values)
    return quality, np.hypot(found.uncertainty, share * velocity), depth.astype(velocity.dtype)


def structure_of(job: DepthJob, found: DepthVelocity) -> float:
    """The rms share by which the velocity at the events departs from its straight trend along the line."""
    own = _DepthChecks(job, found)
    x, level = own.x[own.covered, 0], np.log(own.velocity[own.covered])
    left = level - np.polynomial.polynomial.polyval(x, np.polynomial.polynomial.polyfit(x, level, 1)).T
    return float(np.sqrt(np.average(left**2, weights=own.events[own.covered])))


class _DepthChecks:
    """The checks, on the tomography's coarse grid. Each point is weighted by the events that it holds."""

    def __init__(self, job: DepthJob, found: DepthVelocity) -> None:
        self.job, self.found, self.events = job, found, np.asarray(found.events, np.float64) + 1e-9
        self.x, self.z = np.meshgrid(*(axis.values for axis in found.coarse.axes), indexing="ij")
        self._coarse = partial(nearest_samples, grid=job.grid, coarse=found.coarse)
        self.check = partial(check, grid=found.coarse)
        self.present = self.events * (self.events > 1e-6)  # Without the floor that was added above.
        self.velocity = self._coarse(found.velocity)
        step, first = found.coarse.x.step, found.coarse.x.start
        fold = np.histogram(job.geometry.midpoint, first + step * (np.arange(len(self.x) + 1) - 0.5))[0]
        self.covered = fold >= 0.6 * np.quantile(fold, 0.8)
        first, last = (self._quantile(self.z, share) for share in (0.02, 0.98))
        below = self.covered[:, None] & (self.z >= first)
        # Toward the line's ends the deeper reflections leave the spread.
        ends = self.x[self.covered].min() + self.z / 2, self.x[self.covered].max() - self.z / 2
        self.imaged = below & (self.z <= last)
        density = gaussian_filter(self.events, _NEARBY)
        self.dark = self.imaged & (density < _DARK * np.quantile(density[self.covered], 0.6, axis=0))
        self.bare = self.dark & (self.x > ends[0]) & (self.x < ends[1])
        self.doubt = self._coarse(found.depth_uncertainty) / self.z
        self.unfixed = self.dark | below & (self.doubt > _FIXED)

    def checks(self) -> Iterator[Check]:
        yield from self._existence()
        yield from self._fit()
        yield from self._precision()

    def _existence(self) -> Iterator[Check]:
        if (significance := self.job.significance) is not None:
            yield self.check(
                "held_out_shots",
                significance,
                (2 * SIGNIFICANT, SIGNIFICANT),
                "deviations by which each half of the shots shows the reflections found in the other",
                "The reflections are faint or absent, so what lines up may be noise. Check the geometry with "
                "jimg info, or try --prepare all.",
            )
        count = self.events.sum(axis=1)
        typical = float(np.median(count[self.covered]))
        yield self.check(
            "events",
            typical,
            (1.5, 0.3),
            "clear events in a typical gather that the velocity explains",
            "Few events line up across offset, so most of the velocity is the start's. Try another "
            "--velocity, or --prepare all.",
        )
        yield self.check(
            "bare_stretches",
            self.bare.sum() / self.imaged.sum(),
            0.05,
            "share of the image, from the first event to the last, that lacks the events found beside it",
            "Nothing is imaged {}: no event lines up there, so its velocity is carried over.",
            self.bare,
        )

    def _fit(self) -> Iterator[Check]:
        found, chosen = self.found, int(self.found.chosen)
        yield self.check(
            "held_out_flatness",
            float(np.asarray(found.flatness)[chosen]),
            (0.05, 0.005),
            "semblance across offset of the shots that the fit has not seen",
            "The shots that were held out hardly line up with this velocity; try --prepare all.",
        )
        moveout = np.asarray(found.moveout)[:, None] + 0 * self.z
        yield self.check(
            "residual_moveout",
            self._quantile(moveout, 0.8),
            (0.1, 0.25),
            "rms periods of moveout that are left, in all but the worst fifth of the gathers",
            "The gathers are not flat {}: statics, multiples, or "
            "changes too sharp for rays. Try more --rounds, or --prepare all.",
            self.present * (moveout > 0.1),
        )
        asked = 100 * np.abs(_mean_above(self._coarse(found.unsettled)))
        yield self.check(
            "settled",
            self._quantile(asked, 0.8),
            (1.5, 6.0),
            "per cent by which one more round would change the depths, at all but a fifth of the events",
            "The velocity has not settled {}; give more --rounds.",
            self.present * (asked > 1.5),
        )

    def _precision(self) -> Iterator[Check]:
        doubt = 100 * self.doubt
        yield self.check(
            "depth_uncertainty",
            self._quantile(doubt, 0.5),
            (2.0, 6.0),
            "per cent of standard deviation that the velocity gives the median event's depth",
            "The moveout hardly fixes the depths {}. Longer offsets "
            "would help: raise --max-offset or --stretch if they are recorded.",
            self.present * (doubt > 2),
        )
        loose = self.unfixed & self.imaged
        yield self.check(
            "unfixed_stretches",
            loose.sum() / self.imaged.sum(),
            0.5,
            "share of the image, from the first event to the last, whose depths are not fixed to 2.5 %",
            "The depths are not fixed {}; see depth_uncertainty.sgy.",
            loose,
        )
        seen = self.covered[:, None] & (self.z <= self._quantile(self.z, 0.95))
        above = _mean_above(self.velocity)
        wrong = seen & ((self.velocity > 0.99 * FASTEST_ROCK) | (self.velocity < 0.6 * above))
        yield self.check(
            "possible_rock",
            wrong.sum() / seen.sum(),
            0.02,
            "share of the velocities that are as fast as any rock, or about half of those above",
            "The velocities are not those of rocks {}: multiples, or a wrong unit.",
            wrong,
        )
        if water := self.job.water_velocity:
            rock = seen & (self.z > self._coarse(self.job.fixed[:, None] + 0 * self.job.grid.z.values))
            slow = rock & (self.velocity < _SLOWEST_SEDIMENT * water)
            yield self.check(
                "slower_than_water",
                slow.sum() / max(rock.sum(), 1),
                (0.01, 0.05),
                "share of the rock under the sea floor that is distinctly slower than the water",
                "The rock is slower than the water {}, so the tomography has flattened multiples of the sea "
                "floor. Try --with demultiple, or keep the start with --rounds 0.",
                slow,
            )

    def _quantile(self, values: np.ndarray, share: float) -> float:
        return float(np.quantile(values, share, weights=self.events, method="inverted_cdf"))


def _mean_above(values: np.ndarray) -> np.ndarray:
    return np.cumsum(values, axis=1) / np.arange(1, values.shape[1] + 1)
