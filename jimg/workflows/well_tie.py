"""Delta in a depth result: a well fixes it and stretches the depths; without one it widens the error bars."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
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
from jimg.workflows.anisotropy import CHECK
from jimg.workflows.depth import DepthResult
from jimg.workflows.depth_start import DepthJob
from jimg.workflows.quality import Check, check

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

    x: float
    untied: Column
    column: Column
    tie: Tie
    mean_delta: float
    """Over the rock that the well passes."""
    synthetic: Synthetic | None


def on_line(well: Well, geometry: Geometry, x: Axis) -> Well:
    """The well with its position, if it has one, as a distance along the line."""
    if not well.position:
        return well
    along, beside = (
        geometry.line.to_local(np.array([well.position]))[0] if well.position[1:] else (*well.position, 0.0)
    )
    reach = _BESIDE * np.abs(geometry.offset).max()
    if not (abs(beside) <= reach and x.start - x.step <= along <= x.end + x.step):
        raise InputError(
            f"{well.name} lies at x = {along:.0f} m and {abs(beside):.0f} m beside the line, which runs "
            f"from {x.start:.0f} to {x.end:.0f} m. Give `well_x`, the distance along the line to tie it at."
        )
    return replace(well, position=(float(np.clip(along, x.start, x.end)),))


def _tops(job: DepthJob) -> tuple[np.ndarray, np.ndarray]:
    """The depths of the surface that wells are timed from, and of the top of the rock."""
    if job.water_velocity:
        return np.full(job.grid.x.size, job.datum), job.fixed
    ground = job.datum - floating_datum(job.geometry, job.grid.x)
    return ground, ground


def _place(job: DepthJob, well: Well) -> tuple[float, int]:
    """The well's x and its column of the grid. With no position it stands in the middle."""
    axis = job.grid.x
    x = well.position[0] if well.position else (axis.start + axis.end) / 2
    return x, round((x - axis.start) / axis.step)


def _column(job: DepthJob, velocity: np.ndarray, at: int) -> Column:
    surface, rock = (float(one[at]) for one in _tops(job))
    return Column(job.grid.z, velocity[at], surface, rock, 1 / job.frequency)


def well_in(job: DepthJob, well: Well) -> Well:
    """The well in the job's depths. It is checked against the start, so that a mistake costs no long work."""
    column = _column(job, job.start.values, _place(job, well)[1])
    return placed(well, column, column.surface if well.elevation is None else job.datum - well.elevation)


def with_delta_prior(
    job: DepthJob, result: DepthResult, checks: Sequence[Check]
) -> tuple[DepthResult, float]:
    """The result with delta's prior in its error bars, and that prior's typical standard deviation.

    `checks` are those of the run that found eta, whose doubt of the NMO velocity is added too.
    """
    own = [one for one in checks if one.name == CHECK]
    result = replace(result, quality=replace(result.quality, checks=(*result.quality.checks, *own)))
    rock = job.grid.z.values > _tops(job)[1][:, None]
    delta = np.hypot(_DELTA, _DELTA_OF_ETA * (0 if job.eta is None else job.eta)) * rock
    # Delta is taken to be alike from bed to bed, so its errors add up with depth.
    share = np.hypot(delta, sum(one.value for one in own) / 100 * rock)
    typical = float(delta.sum() / (rock.sum() or 1))
    return _widened(result, share, running_integral(share, job.grid.z)), typical


def _widened(result: DepthResult, share: np.ndarray, metres: np.ndarray) -> DepthResult:
    """Adds to the error bars, in quadrature, a share of the velocity and metres of depth."""

    def added(own: Section, more: np.ndarray) -> Section:
        return replace(own, values=np.hypot(own.values, more).astype(np.float32))

    velocity = added(result.uncertainty, share * result.velocity.values)
    return replace(result, uncertainty=velocity, depth_uncertainty=added(result.depth_uncertainty, metres))


def tied_to_well(job: DepthJob, result: DepthResult, well: Well) -> tuple[DepthResult, WellTie]:
    """Stretches a result to a well from `well_in`. Delta follows the ground or the sea floor along the line.

    With no position the well stands in the middle, and the error bars allow for its standing anywhere.
    """
    z, velocity, (x, at) = job.grid.z, result.velocity.values, _place(job, well)
    untied = _column(job, velocity, at)
    near, below = slice(max(at - 2, 0), at + 3), z.values - _tops(job)[1][:, None]
    tie = _tie(well, untied, result.image.values[near].mean(axis=0))
    delta, doubt = (np.interp(below, tie.below, one, left=0) for one in (tie.delta, tie.doubt))
    if not well.position:
        times = running_integral(2 / velocity, z)
        doubt = np.hypot(doubt, np.std(times, axis=0) * velocity / 2)
    # Below the well, the doubt of a depth grows at the rate of the doubt of delta.
    result = _widened(result, np.abs(np.gradient(doubt, z.step, axis=-1)), doubt)
    vertical = job.section(velocity / np.sqrt(1 + 2 * delta))
    result = replace(result, velocity=vertical, delta=job.section(delta))
    result = result.moved(partial(stretched, depths=true_depths(delta, z)))
    column = _column(job, result.velocity.values, at)
    left = float(np.abs(tie.after).max() / np.median(column.velocity) * 2 * job.frequency)
    mistie = check(
        "well_mistie",
        left,
        _MISTIE,
        "the largest mis-tie that is left at the well, in wavelengths of the image",
        f"No plausible delta ties the image to {well.name}: {np.abs(tie.after).max():.0f} m are left. Check "
        "its values, --well-x and --well-elevation.",
    )
    assert result.delta is not None
    top, bottom = tie.levels[[0, -1]].clip(column.rock, None)
    mean = float(np.interp(np.linspace(top, bottom, 100), z.values, result.delta.values[at]).mean())
    synthetic = synthetic_trace(well, column, result.image.values[near].mean(axis=0))
    result = replace(result, quality=replace(result.quality, checks=(*result.quality.checks, mistie)))
    return result, WellTie(x, untied, column, tie, mean, synthetic)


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
