"""An image and a velocity by the double path integral (Schleicher and Costa, 2009)."""

import jax
import numpy as np

from jimg.core.compiling import compiling_ahead
from jimg.core.errors import InputError
from jimg.core.progress import Progress, silent
from jimg.core.steps import Checkpoint, driven
from jimg.jobs.job import ImagingJob, ImagingResult
from jimg.jobs.judging import judged, shows_only_noise
from jimg.methods.path_integral.extraction import extract
from jimg.methods.path_integral.method import path_integral_velocity, rehearse_path_integral
from jimg.methods.path_integral.published import Division, published_velocity
from jimg.signal.smoothing import gaussian
from jimg.velocity.path_weight import Weight, settings_of
from jimg.velocity.spectra import Spectra, scan


def scan_spectra(
    job: ImagingJob, progress: Progress = silent, checkpoint: Checkpoint | None = None
) -> Spectra:
    with driven(progress, checkpoint):
        return scan(job.cube(gathers=True), job.traces, job.frequency, job.known)


def path_integral(
    job: ImagingJob,
    *,
    weight: Weight | None = None,
    progress: Progress = silent,
    checkpoint: Checkpoint | None = None,
) -> ImagingResult:
    """The default: `path_integral_velocity` with the job's settings, the last migration and the verdict."""
    line = job.traces, job.geometry, job.grid, job.velocities

    def rehearse() -> None:
        rehearse_path_integral(job.cube(gathers=True), job.frequency, job.known, weight)
        job.rehearse_migration()

    with driven(progress, checkpoint), compiling_ahead(rehearse):
        summed, spectra, found = path_integral_velocity(
            *line,
            weight=weight,
            frequency=job.frequency,
            known=job.known,
            max_frequency=job.max_frequency,
            **job.settings(gathers=True),
        )
    found = jax.device_get(found)
    if shows_only_noise(job, spectra, found):
        # A velocity that is fitted to noise is wilder than the one that the other waves suggest.
        guess = np.interp(spectra.coarse.z.values, job.grid.z.values, job.trend).astype(np.float32)
        found = found._replace(earth=extract(spectra, weight, guess).earth)
    image, gathers = job.migrate(found.earth.flattening, progress, checkpoint)
    result = ImagingResult(
        image,
        job.section(found.velocity),
        job.section(found.confidence),
        gathers,
        sections={
            "path_integral": job.section(summed),
            "migration_velocity": job.section(found.earth.flattening),
        },
        parameters={name: float(np.asarray(value)) for name, value in settings_of(weight)._asdict().items()},
        details=(spectra.coarse, found),
    )
    return judged(job, result, spectra, found)


def with_verdict(
    job: ImagingJob, result: ImagingResult, progress: Progress = silent, checkpoint: Checkpoint | None = None
) -> ImagingResult:
    """Any method's result, judged against the velocity spectra."""
    if result.quality is not None:
        return result
    spectra = scan_spectra(job.with_few_velocities(), progress, checkpoint)
    return judged(job, result, spectra, extract(spectra))


def published_path_integral(
    job: ImagingJob,
    *,
    sigma: float = 0.1,
    extraction: Division = "spline",
    progress: Progress = silent,
    checkpoint: Checkpoint | None = None,
) -> ImagingResult:
    """The paper's method: a slope weight of fixed width, a division, then filling and smoothing.

    The result's `details` say where the division gave a velocity.
    """
    job.geometry.require_line("The published path integral")
    if not sigma > 0:
        raise InputError(
            f"--sigma is {sigma:g}; give a positive slope in samples a trace. The paper's is 0.1."
        )
    with driven(progress, checkpoint):
        summed, velocity, known = published_velocity(
            job.cube(gathers=True), job.traces, job.frequency, sigma, extraction
        )
    if not known.any():
        raise InputError("The slope weight vanishes at every velocity; raise --sigma, or leave it out.")
    image, gathers = job.migrate(velocity, progress, checkpoint)
    return ImagingResult(
        image,
        job.section(velocity),
        job.section(gaussian(known, (3, 3))),
        gathers,
        sections={"path_integral": job.section(summed)},
        parameters={"sigma": sigma, "extraction": extraction},
        details=np.asarray(known) > 0,
    )
