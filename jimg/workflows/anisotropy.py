"""Anisotropy in a time image: finds eta in its gathers, and puts that in the velocity and the verdict."""

from dataclasses import replace

import numpy as np

from jimg.core.acquisition import class_of
from jimg.core.section import Section
from jimg.velocity.anellipticity import EtaFit, fit_eta
from jimg.workflows.job import ImagingJob, ImagingResult
from jimg.workflows.quality import check

CHECK = "anisotropy"
# In per cent of the velocity, as for the verdict's stretches that are not fixed.
_LIMIT = 2.5
# Without a stretch mute, gathers are still read only up to this stretch.
_WIDEST = 2.0


def eta_of(job: ImagingJob, gathers: Section, used: np.ndarray, rms: np.ndarray) -> EtaFit:
    """The fit to a job's isotropic gathers, which were migrated with `used`."""
    offset = np.abs(job.geometry.offset)
    member, inside = class_of(offset, job.offsets)
    # A class that is not full has its traces to one side of its centre.
    count, squares = (np.bincount(member, inside * one, job.offsets.size) for one in (1, offset**2))
    centres = np.where(count > 0, np.sqrt(squares / count.clip(1)), job.offsets.values)
    floor = job.known.sea_floor
    floor = np.zeros(job.grid.shape[:-1]) if floor is None else floor + job.known.delay
    stretch = min(job.aperture.stretch or _WIDEST, _WIDEST)
    return fit_eta(replace(gathers, offsets=centres), used, rms, floor, 1 / job.centroid, stretch)


def hyperbolic_excess(job: ImagingJob, velocity: np.ndarray) -> np.ndarray:
    """The logarithm of the best hyperbola's velocity over the short-spread one, for the job's own eta."""
    assert job.eta is not None
    slant = np.abs(job.geometry.offset).max() / velocity / job.grid.z.values.clip(job.grid.z.step)
    # A chord of Alkhalifah and Tsvankin's curve, in squared time and offset, to the middle of the mute.
    reach = np.minimum(slant, np.tan(0.9 * job.aperture.incidence_angle)) ** 2
    return -np.log1p(-2 * job.eta * reach / (1 + (1 + 2 * job.eta) * reach)) / 2


def with_eta_doubt(result: ImagingResult, fit: EtaFit, corrected: bool) -> ImagingResult:
    """A judged result, with what is not known of eta in its uncertainty and its verdict.

    Unless the velocity is `corrected` for the eta that was found, all of that is an error.
    """
    assert result.quality is not None and result.uncertainty is not None
    share = np.hypot(fit.doubt, 0 if corrected else fit.excess)
    weights = result.confidence.values.clip(0) * (share > 0) + 1e-9
    typical = 100 * float(np.quantile(share, 0.5, weights=weights, method="inverted_cdf"))
    advice = (
        f"The gathers show an eta of {fit.rock:.2f}, which makes a velocity from hyperbolas about "
        f"{typical:.0f} % too fast. Give --eta, or let the default method find the velocity."
        if fit.eta is not None and not corrected
        else f"The far offsets hardly fix eta, so the velocity is open by {typical:.1f} %. Give --eta if "
        "you know it: 0 for isotropic rock."
    )
    meaning = "per cent of standard deviation that eta adds to the velocity, at the median event"
    own = check(CHECK, typical, _LIMIT, meaning, advice)
    uncertainty = np.hypot(result.uncertainty.values, share * result.velocity.values)
    return replace(
        result,
        uncertainty=replace(result.uncertainty, values=uncertainty),
        quality=replace(result.quality, checks=(*result.quality.checks, own)),
        notes=result.notes + (advice,) * (not own.passed),
        parameters=result.parameters | {"eta": round(fit.rock, 3), "eta_deviation": round(fit.deviation, 3)},
    )


def judged_for_eta(job: ImagingJob, result: ImagingResult) -> ImagingResult:
    """`with_eta_doubt` for the result of a method that takes the rock as isotropic."""
    if job.eta is not None or job.offsets.size < 3 or "eta" in result.parameters:
        return result
    velocity = result.velocity.values
    return with_eta_doubt(result, eta_of(job, result.gathers, velocity, velocity), corrected=False)
