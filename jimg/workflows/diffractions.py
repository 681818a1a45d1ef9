"""Imaging a stack or a single-channel line, whose only evidence of velocity is its diffractions."""

import math
from dataclasses import replace

import jax
import numpy as np

from jimg.core.acquisition import bin_of, midpoint_spacing, natural_bins, offset_classes
from jimg.core.arrays import summing
from jimg.core.geometry import Geometry, Survey
from jimg.core.grid import Grid
from jimg.core.velocity import FASTEST_ROCK
from jimg.kirchhoff.aperture import Aperture
from jimg.methods.diffractions import Diffractions, find_diffractions
from jimg.processing.choices import Choices, datum_for, image_grid
from jimg.processing.measuring import Measurements, measure_recording
from jimg.runtime.errors import InputError
from jimg.runtime.progress import Checkpoint, Progress, driven, silent
from jimg.signal.filters import centroid, mean_spectrum
from jimg.workflows.job import ImagingJob, ImagingResult
from jimg.workflows.planning import AGC_PERIODS, chosen_band, conditioned_as_asked, settings_of
from jimg.workflows.quality import Check, Quality, check

# The slowest shear waves in soil, in m/s, and the ratio between trial velocities.
_SLOWEST, _RATIO = 80.0, 1.025
# Standard deviations of the logarithm of velocity: of one diffraction, down the record, and along the line.
_PICKED, _DOWN, _ALONG = 0.015, 0.2, 0.04
# The rise of that logarithm over the record that is assumed where there is no diffraction.
_RISE = 0.2
_SAMPLED = 1000


def has_one_offset(geometry: Geometry) -> bool:
    """Whether this is a stack or a single-channel line, whose towed channel may wander a little."""
    distance = np.abs(geometry.offset)
    return bool(np.ptp(distance) <= max(0.1 * distance.max(), 1e-3))


def plan_section(survey: Survey, choices: Choices | None = None) -> ImagingJob:
    """As `plan_job`, for a stack or a single-channel line."""
    choices, geometry, traces = choices or Choices(), survey.geometry, np.asarray(survey.traces)
    geometry.require_line("Finding a velocity from diffractions")
    peak, time, grid = float(np.abs(traces).max()), geometry.time, image_grid(geometry, choices)
    if not 0 < peak < math.inf or time.size < 32:
        raise InputError(
            "The traces are all zero, hold NaN or have under 32 samples; there is nothing to image."
        )
    sample = traces[traces.any(axis=1)][:: math.ceil(len(traces) / _SAMPLED)] / peak
    recording = measure_recording(sample, time, np.zeros(len(sample)))
    band = chosen_band(choices, recording.band)
    hertz, amplitude = mean_spectrum(sample / np.abs(sample).max(axis=1, keepdims=True), time.step)
    frequency = centroid(hertz, amplitude**2 * (band[0] <= hertz) * (hertz <= band[1]) + 1e-15)
    window = float(f"{AGC_PERIODS / frequency:.3g}") if choices.agc is None else choices.agc
    held = conditioned_as_asked(Survey(traces / peak, geometry), replace(choices, band=band, agc=window))
    low, high = choices.vmin or min(_SLOWEST, (choices.vmax or math.inf) / 2), choices.vmax or FASTEST_ROCK
    velocities = np.geomspace(low, high, max(math.ceil(math.log(high / low, _RATIO)), 3))
    datum, aperture = datum_for(geometry, grid, choices), choices.aperture or Aperture()
    spacing = float(midpoint_spacing(geometry, 1.0))
    picked = settings_of(grid, datum, band, window, velocities, aperture)
    measured = Measurements(spacing, peak, recording, [], None)
    ready = jax.device_put(np.asarray(held.traces))
    migration = datum, aperture, offset_classes(geometry, 1), spacing
    scan = velocities, np.zeros(grid.z.size), frequency
    return ImagingJob(ready, held.geometry, grid, *migration, *scan, picked, measured=measured)


def diffraction_imaging(
    job: ImagingJob,
    velocity: np.ndarray | None = None,
    progress: Progress = silent,
    checkpoint: Checkpoint | None = None,
) -> ImagingResult:
    """Migrates with the velocity that collapses the diffractions, or with a given one, which they judge."""
    with driven(progress):
        found = _diffractions(job)
    if velocity is None and not found.x.size:
        raise InputError(
            "These traces have one offset, so only diffractions could give a velocity, and they show none. "
            "Give the shot records, or `velocity`."
        )
    unknown = np.asarray(velocity), np.full(job.grid.shape, _DOWN), np.zeros(0)
    fitted, doubt, misses = _kriged(found, job.grid) if found.x.size else unknown
    if velocity is not None:
        column, _ = bin_of([found.x], [job.grid.x])
        misses = np.log(found.velocity / velocity[column, bin_of([found.time], [job.grid.z])[0]])
    used = np.asarray(fitted if velocity is None else velocity, np.float32)
    crests = _not_crests(found, fitted, job) if found.x.size else ()
    unproven = not all(one.passed for one in crests)
    doubt = np.maximum(np.hypot(doubt, np.log(used / fitted)), _DOWN * unproven).astype(np.float32)
    image, gathers = job.migrate(used, progress, checkpoint)
    picks = np.column_stack(found[:3]).round(4).tolist()
    typical = float(np.average(doubt, weights=np.square(image.values) + 1e-30))
    return ImagingResult(
        image,
        job.section(used),
        job.section(np.minimum(_PICKED / doubt, 1)),
        gathers,
        parameters={"diffractions": len(picks)},
        details=picks,
        uncertainty=job.section(doubt * used),
        quality=Quality((*crests, *_checks(np.abs(misses), typical))),
    )


def _diffractions(job: ImagingJob) -> Diffractions:
    """Searches the line's own CMP bins, whatever the grid. The times that it returns run from the datum."""
    geometry, bins = job.geometry, natural_bins(job.geometry)
    column, _ = bin_of([geometry.midpoint], [bins])
    section = (summing(column, bins.size) @ np.asarray(job.traces)).astype(np.float32)
    offset = float(np.median(np.abs(geometry.offset)))
    found = find_diffractions(section, Grid(bins, geometry.time), job.frequency, offset, job.velocities)
    order = np.argsort(geometry.midpoint)
    ground = np.interp(found.x, geometry.midpoint[order], (geometry.source + geometry.receiver)[order, 2] / 2)
    air = np.interp(found.x, job.grid.x.values, job.datum) - ground
    return found._replace(time=found.time + 2 * air / found.velocity)


def _kriged(found: Diffractions, grid: Grid) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The kriged velocity, its relative standard deviation, and each diffraction's leave-one-out error."""
    length, duration = max(grid.x.end - grid.x.start, np.ptp(found.x), grid.x.step), grid.z.end

    def covariance(x: np.ndarray | float, time: np.ndarray) -> np.ndarray:
        across, down = np.subtract.outer(x, found.x) / length, np.subtract.outer(time, found.time) / duration
        return np.exp(-(down**2)) * _DOWN**2 + np.exp(-((3 * across) ** 2) - (3 * down) ** 2) * _ALONG**2

    levels = np.log(found.velocity) - _RISE * found.time / duration
    mean = np.median(levels)
    levels, prior = levels - mean, covariance(found.x, found.time)
    noise = np.full(len(levels), (_DOWN / 3) ** 2)
    inverse, misses = np.linalg.inv(prior + np.diag(noise)), levels
    for _ in range(8):
        # One far from the rest counts for little, above all a fast one: curved reflectors seem so.
        residual = noise * (inverse @ levels)
        noise = _PICKED**2 + np.where(residual > 0, 2 * residual, residual) ** 2
        inverse = np.linalg.inv(prior + np.diag(noise))
        misses = inverse @ levels / np.diag(inverse)
    velocity, doubt = np.empty((2, *grid.shape))
    for column, x in enumerate(grid.x.values):
        shared = covariance(x, grid.z.values)
        velocity[column] = np.exp(mean + _RISE * grid.z.values / duration + shared @ (inverse @ levels))
        doubt[column] = np.sqrt(_DOWN**2 + _ALONG**2 - np.sum(shared @ inverse * shared, axis=1))
    return velocity, doubt, misses


def _not_crests(found: Diffractions, velocity: np.ndarray, job: ImagingJob) -> tuple[Check, Check]:
    """Checks that the diffractions are not the crests of folds, which no single hyperbola can tell.

    A crest of radius R at depth z fits a velocity that is sqrt(1 + R / z) times too high. The crests of one
    bed agree with each other, and those of a stack of beds seem to slow down with depth.
    """
    ends = found.time.min(), found.time.max()
    first, last = np.interp(ends, job.grid.z.values, np.median(velocity, axis=0))
    span, fall = (round(100 * float(1 - ratio), 2) for ratio in (ends[0] / ends[1], last / first))
    risk = "may be the crests of tight folds, which seem too fast."
    spans = "per cent by which the first diffraction is earlier than the last"
    falls = "per cent by which the velocity falls between those two"
    return (
        check("time_span", span, (20.0, -math.inf), spans, f"Diffractions at one time only {risk}"),
        check("velocity_fall", fall, 3.0, falls, f"Diffractions that slow downward {risk}"),
    )


def _checks(misses: np.ndarray, doubt: float) -> tuple[Check, ...]:
    count, miss = len(misses), round(100 * float(np.median(misses)), 2) if misses.size else 0.0
    few = check(
        "diffractions",
        count,
        (3, -math.inf),
        "diffractions that fit a hyperbola on both flanks better than chance does",
        f"The section shows {count or 'no'} diffraction{'s' * (count != 1)}, too few to check the "
        "velocity. One from beside the line or from a curved reflector would be too fast.",
    )
    agree = check(
        "diffractions_agree",
        miss,
        (4.0, 12.0),
        "per cent between the velocity and the median diffraction, when that one is held out",
        f"The diffractions are {miss:.0f} % from this velocity; look for smiles and frowns in the image.",
    )
    covered = check(
        "uncertainty",
        round(100 * doubt, 2),
        5.0,
        "per cent of standard deviation where the image is strong",
        "Much of the image is far from any diffraction, and its velocity a guess; see the confidence.",
    )
    return few, agree, covered
