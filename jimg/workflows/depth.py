"""Depth imaging as a job: tomography, FWI where rays fall short, the migration, and the verdict."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from jimg.core.acquisition import floating_datum
from jimg.core.grid import Axis
from jimg.core.section import Section
from jimg.kirchhoff.depth import KirchhoffDepth
from jimg.kirchhoff.operator import migrate_batches
from jimg.methods.tomography.appraisal import AS_FLAT, DepthVelocity
from jimg.methods.tomography.method import depth_tomography
from jimg.methods.tomography.rays import offset_to_angle
from jimg.processing.recipes import Outcome
from jimg.runtime.errors import InputError
from jimg.runtime.progress import Checkpoint, Progress, driven, silent
from jimg.runtime.trees import on_host
from jimg.workflows.depth_judging import judged, structure_of
from jimg.workflows.depth_start import DepthJob
from jimg.workflows.depth_waves import KEPT, FwiPlan, for_rays, fwi_checks, fwi_velocity, rtm_image
from jimg.workflows.job import balanced_stack
from jimg.workflows.quality import Check, Quality

Migration = Literal["auto", "kirchhoff", "rtm"]
# The angle gathers' step and end, in degrees.
_ANGLE_STEP, _WIDEST_ANGLE = 3.0, 60.0
# Rays suffice if the first arrivals are alike along the line, and `structure_of` is less than this.
_SMOOTH = 0.02
# The most rounds of tomography after FWI, which can drift in the long wavelengths below the diving waves.
_ROUNDS_AFTER_FWI = 2
# A start whose vertical times are longer than the primaries' by this share is replaced.
_TOO_SLOW = 0.08


@dataclass(frozen=True, eq=False)
class DepthResult:
    image: Section
    velocity: Section
    uncertainty: Section
    """One standard deviation of the velocity, in m/s."""
    depth_uncertainty: Section
    """One standard deviation of the image's depths, in metres."""
    angle_gathers: Section
    """Their `offsets` are angles of incidence, in degrees."""
    quality: Quality
    tomography: DepthVelocity
    """The fit to the reflections; after FWI, that of its smoothed velocity."""
    migration: Literal["kirchhoff", "rtm"]
    outcomes: tuple[Outcome, ...]
    """What came of FWI, of a start that was too slow, and of a tomogram that did harm."""
    parameters: dict[str, Any]
    """FWI's settings, if it was planned."""
    eta: Section | None
    """The interval anellipticity, unless the earth is taken as isotropic."""
    delta: Section | None = None
    """Thomsen's delta, after a tie to a well."""

    def moved(self, move: Callable[..., Section]) -> "DepthResult":
        """With `move(section, hold=...)` applied to each section. A model holds its end values."""
        sections = {name: one for name, one in vars(self).items() if isinstance(one, Section)}
        images = "image", "angle_gathers"
        return replace(self, **{name: move(one, hold=name not in images) for name, one in sections.items()})


def depth_imaging(
    job: DepthJob,
    *,
    rounds: int = 8,
    migration: Migration = "auto",
    waveforms: FwiPlan | Callable[[], FwiPlan | str] | None = None,
    inherited: Sequence[Check] = (),
    progress: Progress = silent,
    checkpoint: Checkpoint | None = None,
) -> DepthResult:
    """Updates the velocity of a job from `plan_depth` by `depth_tomography`, migrates, and judges.

    Args:
        rounds: The most updates of the velocity; with 0 the start is only judged.
        migration: "auto" is RTM if FWI's velocity is kept, and otherwise Kirchhoff's.
        waveforms: A plan for FWI after the tomography, as `depth` makes. Or a function that gives a plan, or
            why there is none; it is called only if the earth changes too much along the line for rays.
        inherited: The checks of the run that gave the start. Those for multiples and first arrivals count.

    >>> job = jimg.plan_job(jimg.synthetic.small_line())
    >>> start = job.section(np.full(job.grid.shape, 1900.0))
    >>> jimg.depth_imaging(jimg.plan_depth(job, start)).quality.verdict  # doctest: +SKIP
    """
    if migration not in ("auto", "kirchhoff", "rtm"):
        raise InputError(f"The migration is {migration!r}; give 'auto', 'kirchhoff' or 'rtm'.")
    with driven(progress, checkpoint):
        start, trusted, outcomes = _safe_start(job, rounds)
        found = _tomography(job, start, trusted, rounds)
        if rounds and job.bare and (why := _harm_of_tomogram(job.bare, found)):
            job = job.bare
            start, trusted, outcomes = _safe_start(job, rounds)
            # The checkpoint holds the rounds from the other start.
            with driven(progress):
                found = _tomography(job, start, trusted, rounds)
            outcomes = (*outcomes, Outcome("near-surface", False, why))
        velocity, checks, inverted, parameters = np.asarray(found.velocity), (), False, {}
        if callable(waveforms):
            rough = job.first_arrivals or structure_of(job, found) > _SMOOTH
            plan = waveforms() if rough else "the earth is smooth enough for rays"
        else:
            plan = waveforms
        if isinstance(plan, str):
            outcomes = (*outcomes, Outcome("fwi", False, plan))
        elif plan:
            velocity, found, checks, outcome = _after_fwi(job, plan, found, rounds)
            outcomes, inverted, parameters = (*outcomes, outcome), outcome.applied, plan.picked
    quality, *doubts = judged(job, found, velocity, inherited, checks)
    image, gathers = _kirchhoff_image(job, np.asarray(found.velocity), progress, checkpoint)
    if migration == "auto":
        migration = "rtm" if inverted else "kirchhoff"
    if migration == "rtm":
        image = rtm_image(job, np.asarray(velocity), progress, checkpoint)
    velocity, doubt, depth_doubt = map(job.section, (velocity, *doubts))
    eta = None if job.eta is None else job.section(job.eta)
    return DepthResult(
        image, velocity, doubt, depth_doubt, gathers, quality, found, migration, outcomes, parameters, eta
    )


def _safe_start(job: DepthJob, rounds: int) -> tuple[np.ndarray, np.ndarray, tuple[Outcome, ...]]:
    """The start and its trusted depth. One as slow as the multiples is replaced, or they would be picked."""
    start, primaries = job.start.values, job.primaries
    if rounds and primaries is not None:
        late = float(np.median(np.cumsum(1 / start, axis=1) / np.cumsum(1 / primaries, axis=1))) - 1
        if late > _TOO_SLOW:
            why = f"the given one is {late:.0%} slower than the primaries, so their velocity replaces it"
            return primaries, job.fixed, (Outcome("start", True, why),)
    return start, job.trusted, ()


def _harm_of_tomogram(bare: DepthJob, found: DepthVelocity) -> str | None:
    """Why to drop the first-arrival tomogram, if the start without it gives flatter gathers than `found`."""
    with driven():
        without = float(_tomography(bare, bare.start.values, bare.trusted, 0).flatness[0])
    loss = 1 - float(found.flatness[found.chosen]) / max(without, 1e-6)
    return f"tried and dropped: it left the held-out shots {loss:.0%} less flat" if loss > AS_FLAT else None


def _tomography(job: DepthJob, start: np.ndarray, trusted: np.ndarray | float, rounds: int) -> DepthVelocity:
    line = job.traces, job.geometry, job.grid, start, job.frequency
    known = {
        name: getattr(job, name)
        for name in ("fixed", "primaries", "first_arrivals", "eta", "datum", "aperture")
    }
    return on_host(depth_tomography(*line, rounds=rounds, trusted=trusted, **known))


def _after_fwi(
    job: DepthJob, plan: FwiPlan, before: DepthVelocity, rounds: int
) -> tuple[np.ndarray, DepthVelocity, tuple[Check, ...], Outcome]:
    """The velocity that is kept, the reflections' fit to it, FWI's checks, and what came of it."""
    start, tried = np.asarray(before.velocity), fwi_velocity(job, plan, before)
    if isinstance(tried, str):
        return start, before, (), Outcome("fwi", False, tried)
    velocity, found = tried
    # Flat gathers are a second opinion, since a wrong velocity can fit waveforms.
    smooth, reflections = for_rays(job, velocity), replace(job, first_arrivals=None)
    with driven():
        after = _tomography(reflections, smooth, job.grid.z.end, min(rounds, _ROUNDS_AFTER_FWI))
    flatness = np.asarray(before.flatness)[: int(before.chosen) + 1]
    checks = fwi_checks(found, float(after.flatness[0]) / max(float(flatness[-1]), 1e-6))
    if harm := [one.advice for one in checks if not one.passed and one.advice.endswith(KEPT)]:
        # A stage that nobody asked for, and that is dropped, casts no doubt on the one before.
        return start, before, checks * plan.asked, Outcome("fwi", False, f"tried and dropped. {harm[0]}")
    after = after._replace(flatness=np.append(flatness, after.flatness), chosen=after.chosen + len(flatness))
    fit = "to {:.3g} Hz; held-out shots correlate {:.2f} with the model's, and {:.2f} before"
    outcome = Outcome("fwi", True, fit.format(found.bands[-1, 1], *found.correlation[::-1]))
    return velocity * np.asarray(after.velocity) / smooth, after, checks, outcome


def _kirchhoff_image(
    job: DepthJob, velocity: np.ndarray, progress: Progress = silent, checkpoint: Checkpoint | None = None
) -> tuple[Section, Section]:
    """The image and the angle gathers, from one migration of all the traces."""
    operator = KirchhoffDepth(
        job.whole.geometry,
        job.grid,
        job.medium(velocity),
        offsets=job.offsets,
        datum=job.datum,
        aperture=job.aperture,
    )
    gathers, fold = migrate_batches(operator, job.whole.traces, progress, checkpoint, "depth migration")
    image, level = balanced_stack(gathers, fold, bool(job.picked.get("agc")))
    angles = Axis(
        int(min(np.degrees(job.aperture.incidence_angle), _WIDEST_ANGLE) / _ANGLE_STEP) + 1, _ANGLE_STEP
    )
    surface = job.datum - floating_datum(job.geometry, job.grid.x)
    by_angle = offset_to_angle(level, job.grid, job.offsets, velocity, angles, surface=surface)
    return job.section(image), job.section(by_angle, angles)
