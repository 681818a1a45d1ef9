"""Time imaging with CRS velocities and migration deconvolution (Glöckner, Dell, Vanelle and Gajewski)."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jimg.core.operator import Diagonal
from jimg.core.progress import Progress, silent
from jimg.core.section import Section
from jimg.core.velocity import check_velocity
from jimg.jobs.deconvolution import TraceFilter, migration_deconvolution, recorded
from jimg.jobs.job import Checkpoint, ImagingJob, ImagingResult, remembered
from jimg.kirchhoff.fold import liveness, normalise
from jimg.signal.filters import mean_spectrum
from jimg.signal.semblance import semblance_parts
from jimg.traveltime.crs import Wavefront
from jimg.velocity.crs_refinement import (
    VelocityStages,
    attribute_velocity,
    check_threshold,
    migration_coherence,
    refine_velocity,
)
from jimg.velocity.crs_search import CrsSearch, CrsSections, default_half_width, search_crs

# Field data are noisy: no frequency's power is raised more than tenfold against the dominant one.
_DAMPING = 0.1
# What a plane's infinite radius is written as, in metres.
_FLATTEST = 1e6
_WEAK_THRESHOLD = 0.03


class CrsDetails(NamedTuple):
    stages: VelocityStages
    raw_gathers: Section
    """Migrated with the velocity before refinement."""


def crs_imaging(
    job: ImagingJob,
    *,
    search: CrsSearch | None = None,
    threshold: float | None = None,
    near_surface_velocity: float | None = None,
    progress: Progress = silent,
    checkpoint: Checkpoint | None = None,
) -> ImagingResult:
    """Attributes, their velocity, its refinement, migration, and migration deconvolution.

    Args:
        threshold: the least coherence after migration at which a velocity is kept; by default automatic.
        near_surface_velocity: fixes the velocity at time zero, and turns slopes and curvatures into
            angles and radii. By default it is read from the top of the refined velocity.
    """
    job.geometry.require_line("The CRS method")
    search = search or CrsSearch()
    check_threshold(threshold)
    if near_surface_velocity is not None:
        check_velocity(near_surface_velocity)

    found = find_attributes(job, search, progress, checkpoint)
    raw = _velocity(job, found.wavefront, found.coherence)
    gathers, fold = remembered(checkpoint, "raw_gathers", lambda: np.stack(_migrate(job, raw, progress)))
    coherence = migration_coherence(gathers, fold, job.grid, job.frequency, job.geometry.time.end)
    stages = refine_velocity(
        raw,
        coherence,
        job.grid,
        job.frequency,
        threshold=threshold,
        near_surface_velocity=near_surface_velocity,
    )
    velocity = np.clip(stages.smoothed, job.velocities[0], job.velocities[-1]).astype(np.float32)
    image, refined_gathers = job.migrate(velocity, progress)
    deconvolved = remembered(checkpoint, "deconvolved", lambda: deconvolve(job, velocity, progress))

    near_surface_velocity = near_surface_velocity or float(np.median(velocity[:, 0]))
    angle, nip_radius, curvature = map(np.asarray, found.wavefront.attributes(near_surface_velocity))
    sections = {
        "deconvolved": deconvolved,
        "crs_stack": found.stack,
        "crs_coherence": found.coherence,
        "crs_angle": np.degrees(angle),
        "crs_nip_radius": nip_radius,
        "crs_normal_radius": np.copysign(1 / np.maximum(np.abs(curvature), 1 / _FLATTEST), curvature),
    }
    weak = threshold is None and stages.threshold < _WEAK_THRESHOLD
    return ImagingResult(
        image,
        job.section(velocity),
        job.section(stages.confidence),
        refined_gathers,
        sections={name: job.section(values) for name, values in sections.items()},
        notes=("Few events line up across offset, so the velocity is poorly known.",) if weak else (),
        parameters={
            "surface": search.surface,
            "optimiser": search.optimiser,
            "half_width": search.half_width
            or default_half_width(job.geometry, job.grid, job.trend, job.frequency),
            "threshold": stages.threshold,
            "near_surface_velocity": near_surface_velocity,
        },
        details=CrsDetails(stages, job.section(normalise(gathers, fold))),
    )


def find_attributes(
    job: ImagingJob, search: CrsSearch, progress: Progress = silent, checkpoint: Checkpoint | None = None
) -> CrsSections:
    def compute() -> np.ndarray:
        shared = {"datum": job.datum, "aperture": job.aperture, "frequency": job.frequency}
        found = search_crs(job.traces, job.geometry, job.grid, job.trend, search, progress=progress, **shared)
        return np.stack([found.stack, found.coherence, *found.wavefront])

    stack, coherence, *wavefront = map(jnp.asarray, remembered(checkpoint, "attributes", compute))
    return CrsSections(stack, coherence, Wavefront(*wavefront))


def deconvolve(job: ImagingJob, velocity: ArrayLike, progress: Progress = silent) -> Array:
    """Migration deconvolution with the mutes, and the data's own spectrum as the wavelet, inside L."""
    dt = job.geometry.time.step
    frequency, amplitude = mean_spectrum(np.asarray(job.traces), dt)
    wavelet = TraceFilter.of(job.geometry.shape, dt, lambda at: np.interp(at, frequency, amplitude))
    kirchhoff = job.operator(velocity)
    modelling = Diagonal(recorded(job.traces)) @ wavelet @ kirchhoff
    image = migration_deconvolution(modelling, job.traces, damping=_DAMPING, progress=progress).image
    # The inverse Hessian divides out the whole fold, which raises the noise where the fold is low.
    fold = kirchhoff.fold(job.traces)
    return job.balanced(image * fold, fold)


def scan_near_surface_velocity(
    job: ImagingJob, angle: ArrayLike, nip_radius: ArrayLike, coherence: ArrayLike, trials: Sequence[float]
) -> np.ndarray:
    """The semblance of the migrated gathers for each trial v0 in eq. 2; one migration each.

    v0 matters only because the angle (in radians) and R_NIP are held fixed. The data determine slope and
    moveout, which give one velocity whatever v0 is; so the scan peaks at the v0 that the attributes were
    made with. It checks attributes from elsewhere, and does not measure the ground.
    """
    time, scores = np.maximum(job.grid.z.values, job.grid.z.step / 2), []
    for trial in trials:
        wavefront = Wavefront.from_attributes(time, angle, nip_radius, np.inf, trial)
        gathers, fold = _migrate(job, _velocity(job, wavefront, jnp.asarray(coherence)), silent)
        coherent, total = semblance_parts(normalise(gathers, fold), liveness(fold))
        scores.append(float(coherent.sum() / total.sum()))
    return np.array(scores)


def _velocity(job: ImagingJob, wavefront: Wavefront, coherence: Array) -> Array:
    limits = float(job.velocities[0]), float(job.velocities[-1])
    return jnp.clip(attribute_velocity(wavefront, coherence, job.grid), *limits)


def _migrate(job: ImagingJob, velocity: Array, progress: Progress) -> tuple[Array, Array]:
    progress("migration for coherence", 0, 1)
    operator = job.operator(velocity, gathers=True)
    gathers = operator.T(job.traces).block_until_ready()
    progress("migration for coherence", 1, 1)
    return gathers, operator.fold(job.traces)
