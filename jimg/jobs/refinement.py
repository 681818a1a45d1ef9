"""The descents in time as jobs: refining a velocity, and learning the path integral's weight."""

from dataclasses import replace

import numpy as np
from jaxtyping import ArrayLike

from jimg.core.progress import Progress, silent
from jimg.core.steps import Checkpoint, driven
from jimg.core.velocity import velocity_on
from jimg.jobs.job import ImagingJob, ImagingResult
from jimg.jobs.path_integral import scan_spectra
from jimg.methods.descent.method import descent_velocity
from jimg.methods.descent.stages import CLEARLY
from jimg.methods.descent.weight import LearnedWeight, flattest_weight
from jimg.methods.prestack import Migration, Prestack


def refine(
    job: ImagingJob,
    start: ArrayLike,
    *,
    iterations: int = 12,
    stiffness: float = 1.0,
    progress: Progress = silent,
    checkpoint: Checkpoint | None = None,
) -> ImagingResult:
    """Flattens the gathers by L-BFGS on interval velocity, from `start`: a number, a profile or a section.

    It takes up to `iterations` steps in each of two coarse stages, and three times that in the fine one.
    `stiffness` scales the smoothing.
    """
    start = np.asarray(velocity_on(job.grid, start))
    bounds = 0.6 * min(float(start.min()), job.velocities[0]), 2 * max(float(start.max()), job.velocities[-1])
    with driven(progress, checkpoint):
        velocity, interval, history, (began, reached) = descent_velocity(
            *(job.traces, job.geometry, job.grid, start, bounds),
            iterations=iterations,
            stiffness=stiffness,
            frequency=job.frequency,
            **job.settings(gathers=True),
        )
    history = [losses[~np.isnan(losses)] for losses in history]
    notes = [
        f"The descent diverged in stage {number}; its best model until then was kept."
        for number, losses in enumerate(history, 1)
        if np.isinf(losses[-1])
    ]
    if CLEARLY * float(reached) < float(began):
        notes.append(
            "The gathers were flatter with the starting velocity; lower --stiffness, or keep that one."
        )
    return replace(
        job.imaged(velocity, progress, checkpoint),
        sections={"interval_velocity": job.section(interval)},
        notes=tuple(notes),
        parameters={"iterations": [len(losses) - 1 for losses in history], "stiffness": stiffness},
        details=(history, job.section(start)),
    )


def learn_weight(
    job: ImagingJob,
    *,
    iterations: int = 12,
    progress: Progress = silent,
    checkpoint: Checkpoint | None = None,
) -> LearnedWeight:
    """The path integral's width and smoothing that leave the flattest gathers, by descent through it all.

    Give `path_integral` the weight, and the same `checkpoint` to save it the velocity scan.
    """
    job.geometry.require_line("Learning the weight")
    spectra = scan_spectra(job, progress, checkpoint)
    line = Prestack.of(job.traces, job.geometry, job.grid, job.frequency, Migration(**job.settings(True)))
    with driven(progress):
        return flattest_weight(line, spectra, iterations)
