"""An image and a velocity by the double path integral (Schleicher and Costa, 2009)."""

from dataclasses import replace
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jimg.core.errors import InputError
from jimg.core.progress import Progress, silent
from jimg.jobs.job import Checkpoint, ImagingJob, ImagingResult, remembered
from jimg.jobs.judging import judged, shows_only_noise
from jimg.signal.smoothing import gaussian
from jimg.velocity import path_integral as paths
from jimg.velocity.double_path_integral import PathSums, masked_division, path_sums, stabilised_division
from jimg.velocity.earth import Water
from jimg.velocity.filling import fill_nearest, moving_average
from jimg.velocity.spectra import Spectra, scan
from jimg.velocity.splines import spline_smooth

Extraction = Literal["stabilised", "nearest", "average", "spline"]


def scan_spectra(job: ImagingJob, progress: Progress, checkpoint: Checkpoint | None) -> Spectra:
    """With what has been measured of the water and the wavelet."""
    cube, measured = job.cube(gathers=True), job.measured
    parts = remembered(
        checkpoint,
        f"spectra of {len(job.velocities)} at {job.frequency:.4g} Hz",
        lambda: np.stack(scan(cube, job.traces, job.frequency, progress).parts),
    )
    spectra = Spectra.of(cube, job.frequency, parts)
    if measured is None:
        return spectra
    floor, delay = measured.sea_floor, np.float32(measured.delay)
    if floor is None:
        return replace(spectra, delay=delay)
    # From the job's datum, which need not be sea level.
    x = spectra.coarse.x.values
    times = floor.time_at(x) + delay + 2 * np.interp(x, job.grid.x.values, job.datum) / floor.velocity
    return replace(spectra, delay=delay, water=Water(times.astype(np.float32), np.float32(floor.velocity)))


def path_integral(
    job: ImagingJob,
    *,
    weight: paths.PathWeight | None = None,
    progress: Progress = silent,
    checkpoint: Checkpoint | None = None,
) -> ImagingResult:
    """The default: semblance summed over smooth paths, and a fit that follows the confidence."""
    weight = weight or paths.PathWeight()
    spectra = scan_spectra(job, progress, checkpoint)
    found = paths.extract(spectra, weight)
    if shows_only_noise(job, spectra, found):
        # A velocity that is fitted to noise is wilder than the one that the other waves suggest.
        guess = np.interp(spectra.coarse.z.values, job.grid.z.values, job.trend).astype(np.float32)
        found = found._replace(earth=paths.extract(spectra, weight, guess).earth)

    def sum_images() -> Array:
        def relabelled(stage: str, done: int, total: int) -> None:
            progress("path-integral image", done, total)

        return paths.weighted_image(job.cube(), job.traces, spectra, found.weights, relabelled)

    summed = remembered(checkpoint, "path_integral", sum_images)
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
        parameters={name: float(np.asarray(value)) for name, value in weight._asdict().items()},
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
    return judged(job, result, spectra, paths.extract(spectra))


def published_velocity(job: ImagingJob, sums: PathSums, extraction: Extraction) -> tuple[Array, Array]:
    """The velocity by one of the paper's variants, and where the masked division gave a value."""
    limits = (float(job.velocities[0]), float(job.velocities[-1]))
    masked = masked_division(sums, job.grid.z, limits)
    known = (masked > 0).astype(masked.dtype)
    if not known.any():
        raise InputError("The slope weight vanishes at every velocity; raise --sigma, or leave it out.")
    if extraction == "stabilised":
        velocity = stabilised_division(sums)
    elif extraction == "nearest":
        velocity = fill_nearest(masked)
    elif extraction == "average":
        velocity = fill_nearest(moving_average(masked))
    else:
        velocity = spline_smooth(masked, known, job.grid, (40 * job.grid.x.step, 4 / job.frequency))
    return jnp.clip(velocity, *limits), known


def published_path_integral(
    job: ImagingJob,
    *,
    sigma: float = 0.1,
    extraction: Extraction = "spline",
    progress: Progress = silent,
    checkpoint: Checkpoint | None = None,
) -> ImagingResult:
    """The paper's method: a slope weight of fixed width, a division, then filling and smoothing."""
    job.geometry.require_line("The published path integral")
    if not sigma > 0:
        raise InputError(
            f"--sigma is {sigma:g}; give a positive slope in samples a trace. The paper's is 0.1."
        )
    both = remembered(
        checkpoint, "sums", lambda: np.stack(path_sums(job.cube(gathers=True), job.traces, sigma, progress))
    )
    sums = PathSums(*jnp.asarray(both))
    velocity, known = published_velocity(job, sums, extraction)
    image, gathers = job.migrate(velocity, progress, checkpoint)
    return ImagingResult(
        image,
        job.section(velocity),
        job.section(gaussian(known, (3, 3))),
        gathers,
        sections={"path_integral": job.section(sums.image)},
        parameters={"sigma": sigma, "extraction": extraction},
    )
