"""Delta in a depth result: a well fixes it and stretches the depths; without one it widens the error bars."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import map_coordinates

from jimg.core.acquisition import floating_datum
from jimg.core.geometry import Geometry
from jimg.core.grid import Axis
from jimg.core.section import Section
from jimg.core.well import Well
from jimg.runtime.errors import InputError
from jimg.velocity.time_to_depth import running_integral
from jimg.velocity.wells import Column, Synthetic, Tie, placed, synthetic_trace, tied, true_depths
from jimg.workflows.depth import DepthResult
from jimg.workflows.depth_start import DepthJob
from jimg.workflows.quality import check

# With no well, delta is zero with this standard deviation, and with this share of eta added in quadrature.
_DELTA, _DELTA_OF_ETA = 0.02, 0.5
# A well may lie this share of the longest offset beside the line.
_BESIDE = 0.5
# The least correlation with which a synthetic trace places its log in time.
_MATCHED = 0.65
# Mis-ties that the stretch leaves, in wavelengths of the image: over these it is doubtful, and poor.
_MISTIE = (0.25, 0.75)


class WellTie(NamedTuple):
    """How a result was tied. Depths run from the job's datum."""

    well: Well
    x: float
    untied: Column
    column: Column
    tie: Tie
    delta: Section
    depths: np.ndarray
    """Where each (x, z) of the untied result has moved to."""
    synthetic: Synthetic | None

    @property
    def mean_delta(self) -> float:
        """Over the rock that the well passes."""
        top, bottom = self.tie.levels[[0, -1]].clip(self.column.rock, None)
        own = self.delta.values[round((self.x - self.delta.grid.x.start) / self.delta.grid.x.step)]
        return float(np.interp(np.linspace(top, bottom, 100), self.column.z.values, own).mean())


def well_position(well: Well, geometry: Geometry, x: Axis) -> float | None:
    """The well's distance along the line, if it is known."""
    if not well.position:
        return None
    along, beside = (
        geometry.line.to_local(np.array([well.position]))[0] if well.position[1:] else (*well.position, 0.0)
    )
    reach = _BESIDE * np.abs(geometry.offset).max()
    if not (abs(beside) <= reach and x.start - x.step <= along <= x.end + x.step):
        raise InputError(
            f"{well.name} lies at x = {along:.0f} m and {abs(beside):.0f} m beside the line, which runs "
            f"from {x.start:.0f} to {x.end:.0f} m. Give `well_x`, the distance along the line to tie it at."
        )
    return float(np.clip(along, x.start, x.end))


def _tops(job: DepthJob) -> tuple[np.ndarray, np.ndarray]:
    """The depths of the surface that wells are timed from, and of the top of the rock."""
    if job.water_velocity:
        return np.full(job.grid.x.size, job.datum), job.fixed
    ground = job.datum - floating_datum(job.geometry, job.grid.x)
    return ground, ground


def _or_middle(job: DepthJob, x: float | None) -> float:
    return (job.grid.x.start + job.grid.x.end) / 2 if x is None else x


def column_at(job: DepthJob, velocity: np.ndarray, x: float) -> Column:
    at = round((x - job.grid.x.start) / job.grid.x.step)
    surface, rock = (float(one[at]) for one in _tops(job))
    return Column(job.grid.z, velocity[at], surface, rock, 1 / job.frequency)


def well_in(job: DepthJob, well: Well, x: float | None) -> Well:
    """The well in the job's depths. It is checked against the start, so that a mistake costs no long work."""
    column = column_at(job, job.start.values, _or_middle(job, x))
    return placed(well, column, column.surface if well.elevation is None else job.datum - well.elevation)


def with_delta_prior(job: DepthJob, result: DepthResult, eta_doubt: float) -> tuple[DepthResult, float]:
    """The result with delta's prior in its error bars, and that prior's typical standard deviation.

    `eta_doubt` is the share by which the NMO velocity is uncertain because eta is.
    """
    rock = job.grid.z.values > _tops(job)[1][:, None]
    delta = np.hypot(_DELTA, _DELTA_OF_ETA * (0 if job.eta is None else job.eta)) * rock
    # Delta is taken to be alike from bed to bed, so its errors add up with depth.
    share = np.hypot(delta, eta_doubt * rock)
    typical = float(delta.sum() / (rock.sum() or 1))
    return _widened(result, share, running_integral(share, job.grid.z)), typical


def _widened(result: DepthResult, share: np.ndarray, metres: np.ndarray) -> DepthResult:
    """Adds to the error bars, in quadrature, a share of the velocity and metres of depth."""

    def added(own: Section, more: np.ndarray) -> Section:
        return replace(own, values=np.hypot(own.values, more).astype(np.float32))

    velocity = added(result.uncertainty, share * result.velocity.values)
    return replace(result, uncertainty=velocity, depth_uncertainty=added(result.depth_uncertainty, metres))


def tied_to_well(
    job: DepthJob, result: DepthResult, well: Well, x: float | None
) -> tuple[DepthResult, WellTie]:
    """Stretches a result to a well from `well_in`. Delta follows the ground or the sea floor along the line.

    With no `x` the well stands in the middle, and the error bars allow for its standing anywhere.
    """
    z, velocity, place = job.grid.z, result.velocity.values, _or_middle(job, x)
    untied = column_at(job, velocity, place)
    at = round((place - job.grid.x.start) / job.grid.x.step)
    near, below = slice(max(at - 2, 0), at + 3), z.values - _tops(job)[1][:, None]
    tie = _tie(well, untied, result.image.values[near].mean(axis=0))
    delta, doubt = (np.interp(below, tie.below, one, left=0) for one in (tie.delta, tie.doubt))
    if x is None:
        times = running_integral(2 / velocity, z)
        doubt = np.hypot(doubt, np.std(times, axis=0) * velocity / 2)
    # Below the well, the doubt of a depth grows at the rate of the doubt of delta.
    result = _widened(result, np.abs(np.gradient(doubt, z.step, axis=-1)), doubt)
    true = true_depths(delta, z)
    image, gathers = (stretched(one, true, hold=False) for one in (result.image, result.angle_gathers))
    vertical = replace(result.velocity, values=velocity / np.sqrt(1 + 2 * delta))
    vertical, uncertainty, depth_uncertainty, moved = (
        stretched(one, true)
        for one in (vertical, result.uncertainty, result.depth_uncertainty, job.section(delta))
    )
    column = column_at(job, vertical.values, place)
    left = float(np.abs(tie.after).max() / np.median(column.velocity) * 2 * job.frequency)
    mistie = check(
        "well_mistie",
        left,
        _MISTIE,
        "the largest mis-tie that is left at the well, in wavelengths of the image",
        f"No plausible delta ties the image to {well.name}: {np.abs(tie.after).max():.0f} m are left. Check "
        "its values, --well-x and --well-elevation.",
    )
    result = replace(
        result,
        image=image,
        velocity=vertical,
        uncertainty=uncertainty,
        depth_uncertainty=depth_uncertainty,
        angle_gathers=gathers,
        quality=replace(result.quality, checks=(*result.quality.checks, mistie)),
    )
    synthetic = synthetic_trace(well, column, image.values[near].mean(axis=0))
    return result, WellTie(well, place, untied, column, tie, moved, true, synthetic)


def _tie(well: Well, column: Column, image: np.ndarray) -> Tie:
    """The tie. A log has no time at its top, so it takes that at which its synthetic matches the `image`."""
    tie, z = tied(well, column), column.z.values
    if well.logged is None:
        return tie
    true = true_depths(np.interp(z - column.rock, tie.below, tie.delta, left=0), column.z)
    moved = column._replace(velocity=np.interp(z, true, column.velocity * np.gradient(true, z)))
    match = synthetic_trace(well, moved, np.interp(z, true, image))
    if match is None or match.peak < _MATCHED or well.depth[0] < column.rock + column.z.step:
        return tie
    # The first tie has carried the time across any gaps.
    times = np.interp(tie.levels, z, moved.time) + 2 * tie.after / np.interp(tie.levels, z, column.velocity)
    return tied(replace(well, depth=tie.levels, time=times + match.lag, logged=None), column)


def stretched(section: Section, depths: np.ndarray, *, hold: bool = True) -> Section:
    """The section with its samples moved to (x, z) `depths`, on its own grid. `hold` is for a model."""
    z, (order, mode) = section.grid.z, (1, "nearest") if hold else (3, "grid-constant")
    values = np.empty(section.values.shape, np.float32)
    for at, own in enumerate(depths):
        rows = np.interp(z.values, own, np.arange(z.size), right=2 * z.size)[None]
        traces = section.values[at].reshape(-1, z.size)
        values[at] = np.squeeze([map_coordinates(one, rows, order=order, mode=mode) for one in traces])
    return replace(section, values=values)
