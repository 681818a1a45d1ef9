"""Migration and demigration with a velocity that the user brings."""

import math
from dataclasses import replace

import numpy as np

from jimg.core.acquisition import offset_classes
from jimg.core.errors import InputError
from jimg.core.geometry import Geometry
from jimg.core.grid import Axis, Grid
from jimg.core.progress import Progress
from jimg.core.section import Section
from jimg.core.survey import Survey
from jimg.kirchhoff.aperture import Aperture
from jimg.kirchhoff.depth import KirchhoffDepth
from jimg.kirchhoff.time import KirchhoffTime
from jimg.signal.filters import band_pass
from jimg.signal.gain import agc
from jimg.signal.mutes import top_mute
from jimg.workflows.choices import Choices, image_grid
from jimg.workflows.least_squares import least_squares_migration
from jimg.workflows.regularisation import rebuild_traces

Kirchhoff = KirchhoffTime | KirchhoffDepth

_MUTE_RAMP = 10
"""In samples."""


def conditioned(survey: Survey, choices: Choices) -> Survey:
    """The survey after just those of offset limit, band-pass, gain and mute that were chosen."""
    keep = np.abs(survey.geometry.offset) <= (choices.max_offset or math.inf)
    if not keep.any():
        raise InputError(f"No trace has an offset under {choices.max_offset:g} m; raise --max-offset.")
    traces, geometry, time = survey.traces[keep], survey.geometry[keep], survey.geometry.time
    if choices.band:
        traces = np.where(traces != 0, band_pass(traces, time.step, choices.band), 0)
    if choices.agc:
        traces = agc(traces, max(round(choices.agc / time.step), 3))
    if choices.mute:
        traces = top_mute(traces, time, np.abs(geometry.offset) / choices.mute, _MUTE_RAMP * time.step)
    return replace(survey, traces=np.asarray(traces), geometry=geometry)


def target_grid(geometry: Geometry, choices: Choices, depth: float | None, dz: float | None) -> Grid:
    grid = image_grid(geometry, choices)
    if depth is None:
        return grid
    if not (0 < depth < math.inf and (dz is None or 0 < dz <= depth)):
        raise InputError("--depth and --dz are positive distances in metres, and --dz is the smaller.")
    # One time sample at 2000 m/s: fine enough for all but the slowest ground.
    return Grid(grid.x, Axis.covering(0, depth, dz or float(f"{1000 * geometry.time.step:.2g}")), "depth")


def gather_classes(geometry: Geometry, step: float | None) -> Axis:
    if step is None:
        return offset_classes(geometry)
    if not 0 < step < math.inf:
        raise InputError(f"--offset-step is {step:g}; give a positive width in metres.")
    first, last = (math.floor(end(np.abs(geometry.offset)) / step + 0.5) for end in (np.min, np.max))
    return Axis(last - first + 1, step, first * step)


def classes_of(section: Section) -> Axis | None:
    """The offset classes of gathers."""
    if section.offsets is None:
        return None
    count = len(section.offsets)
    return Axis(count, np.ptp(section.offsets) / (count - 1) if count > 1 else 1e9, section.offsets[0])


def operator_for(
    geometry: Geometry,
    grid: Grid,
    velocity: np.ndarray,
    offsets: Axis | None,
    datum: np.ndarray,
    aperture: Aperture | None,
) -> Kirchhoff:
    kind = KirchhoffDepth if grid.domain == "depth" else KirchhoffTime
    return kind(geometry, grid, velocity, offsets=offsets, datum=datum, aperture=aperture)


def migrate(
    operator: Kirchhoff,
    traces: np.ndarray,
    adjoint: bool,
    iterations: int,
    precondition: bool,
    progress: Progress,
) -> Section:
    if iterations:
        image = least_squares_migration(
            operator, traces, iterations, precondition=precondition, progress=progress
        ).x
    else:
        progress("migration", 0, 1)
        image = np.asarray(operator.T(traces) if adjoint else operator.migrate(traces))
        progress("migration", 1, 1)
    offsets = None if operator.offsets is None else operator.offsets.values
    return Section(
        np.asarray(image), operator.grid, operator.geometry.line, np.asarray(operator.datum), offsets
    )


def demigrate(operator: Kirchhoff, image: np.ndarray, adjoint: bool, progress: Progress) -> np.ndarray:
    progress("demigration", 0, 1)
    traces = np.asarray(
        rebuild_traces(operator, image)
        if isinstance(operator, KirchhoffTime) and not adjoint
        else operator(image)
    )
    progress("demigration", 1, 1)
    return traces
