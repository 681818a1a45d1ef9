"""An image and a velocity by the double path integral (Schleicher and Costa, 2009)."""

from typing import Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jimg.core.errors import InputError
from jimg.core.progress import Progress, silent
from jimg.jobs.job import Checkpoint, ImagingJob, ImagingResult, remembered
from jimg.signal.smoothing import gaussian
from jimg.velocity import path_integral as paths
from jimg.velocity.double_path_integral import PathSums, masked_division, path_sums, stabilised_division
from jimg.velocity.filling import fill_nearest, moving_average
from jimg.velocity.splines import spline_smooth

Extraction = Literal["stabilised", "nearest", "average", "spline"]

# Under this semblance at the better events, the gathers hold little but noise.
_WEAK_SEMBLANCE = 0.05


def scan_spectra(job: ImagingJob, progress: Progress, checkpoint: Checkpoint | None) -> paths.Spectra:
    cube = job.cube(gathers=True)

    def scan() -> np.ndarray:
        spectra = paths.scan(cube, job.traces, job.frequency, progress)
        return np.stack([spectra.coherent, spectra.total])

    return paths.Spectra.of(cube, job.frequency, remembered(checkpoint, "spectra", scan))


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

    def sum_images() -> Array:
        def relabelled(stage: str, done: int, total: int) -> None:
            progress("path-integral image", done, total)

        return paths.weighted_image(job.cube(), job.traces, spectra, found.weights, relabelled)

    summed = remembered(checkpoint, "path_integral", sum_images)
    image, gathers = job.migrate(found.velocity, progress, checkpoint)
    return ImagingResult(
        image,
        job.section(found.velocity),
        job.section(found.confidence),
        gathers,
        sections={"path_integral": job.section(summed)},
        notes=_doubts(job, found),
        parameters={name: float(np.asarray(value)) for name, value in weight._asdict().items()},
        details=(spectra.coarse, found),
    )


def _doubts(job: ImagingJob, found: paths.Extraction) -> tuple[str, ...]:
    weights, semblance = np.asarray(found.weights), np.asarray(found.semblance)
    along_paths = np.sum(weights * semblance, axis=-1).clip(0)
    notes = []
    if np.quantile(along_paths, 0.98) < _WEAK_SEMBLANCE:
        notes.append("Few events line up across offset, so the velocity is poorly known; see the confidence.")
    for end, option in ((0, "lower --vmin"), (-1, "raise --vmax")):
        if np.sum(along_paths**2 * weights[..., end]) > 0.02 * np.sum(along_paths**2):
            notes.append(
                f"Events press against the end of the scan at {job.velocities[end]:.0f} m/s; {option}."
            )
    return tuple(notes)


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
