"""A depth image, its velocity and the verdict on them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from jimg.core.acquisition import floating_datum
from jimg.core.errors import InputError
from jimg.core.grid import Axis
from jimg.core.progress import Progress, silent
from jimg.core.section import Section
from jimg.core.steps import Checkpoint, driven
from jimg.jobs.depth_judging import judge, widened
from jimg.jobs.depth_planning import DepthJob
from jimg.jobs.depth_rtm import reverse_time_image
from jimg.jobs.depth_waveforms import WaveformPlan, inverted
from jimg.jobs.job import balanced_stack
from jimg.jobs.quality import Check, Quality
from jimg.kirchhoff.depth import KirchhoffDepth
from jimg.kirchhoff.streaming import migrate_batches
from jimg.methods.depth.angles import offset_to_angle
from jimg.methods.depth.appraisal import DepthVelocity
from jimg.methods.depth.tomography import depth_tomography

Migration = Literal["kirchhoff", "rtm"]
# In degrees.
_ANGLE_STEP, _WIDEST_ANGLE = 3.0, 60.0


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


def depth_imaging(
    job: DepthJob,
    *,
    rounds: int = 8,
    migration: Migration = "kirchhoff",
    waveforms: WaveformPlan | None = None,
    inherited: Sequence[Check] = (),
    progress: Progress = silent,
    checkpoint: Checkpoint | None = None,
) -> DepthResult:
    """`depth_tomography` with the job's settings, the last migration and the verdict.

    With `waveforms`, waveform inversion follows the tomography.
    `inherited` are the checks of the run that gave the start; those on what the events are still count.
    """
    if migration not in ("kirchhoff", "rtm"):
        raise InputError(f"The migration is {migration!r}; give 'kirchhoff' or 'rtm'.")
    line = job.traces, job.geometry, job.grid, job.start.values, job.frequency
    with driven(progress, checkpoint):
        found = depth_tomography(
            *line, rounds=rounds, fixed=job.fixed, trusted=job.trusted, datum=job.datum, aperture=job.aperture
        )
    quality, velocity = judge(job, found, inherited), np.asarray(found.velocity)
    for_rays = velocity
    if waveforms:
        with driven(progress, checkpoint):
            velocity, for_rays, checks = inverted(job, waveforms, found)
        quality = Quality((*quality.checks, *checks))
    image, gathers = kirchhoff_image(job, for_rays, progress, checkpoint)
    if migration == "rtm":
        image = reverse_time_image(job, velocity, progress, checkpoint)
    doubts = map(job.section, widened(job, found, quality))
    return DepthResult(image, job.section(velocity), next(doubts), next(doubts), gathers, quality, found)


def kirchhoff_image(
    job: DepthJob, velocity: np.ndarray, progress: Progress = silent, checkpoint: Checkpoint | None = None
) -> tuple[Section, Section]:
    """The image and the angle gathers, from one migration of all the traces."""
    operator = KirchhoffDepth(
        job.whole.geometry, job.grid, velocity, offsets=job.offsets, datum=job.datum, aperture=job.aperture
    )
    gathers, fold = migrate_batches(operator, job.whole.traces, progress, checkpoint, "depth migration")
    image, level = balanced_stack(gathers, fold, bool(job.picked.get("agc")))
    angles = Axis(
        int(min(np.degrees(job.aperture.incidence_angle), _WIDEST_ANGLE) / _ANGLE_STEP) + 1, _ANGLE_STEP
    )
    surface = job.datum - floating_datum(job.geometry, job.grid.x)
    by_angle = offset_to_angle(level, job.grid, job.offsets, velocity, angles, surface=surface)
    return job.section(image), job.section(by_angle, angles)
