"""`jimg.migrate` and `jimg.demigrate`: Kirchhoff migration and its reverse, with the user's velocity."""

import math
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jimg.core.acquisition import offset_classes
from jimg.core.geometry import Geometry, Survey
from jimg.core.grid import Axis, Grid
from jimg.core.medium import Medium
from jimg.core.section import Section
from jimg.io.inputs import PathLike, Paths
from jimg.io.segy.opening import open_beside
from jimg.io.segy.sections import section_of
from jimg.io.segy.writing import check_writable, write_section, write_traces
from jimg.io.statics import steps_done
from jimg.kirchhoff.depth import KirchhoffDepth
from jimg.kirchhoff.operator import Kirchhoff, demigrate_batches, migrate_batches, normalised_migration
from jimg.kirchhoff.time import KirchhoffTime
from jimg.methods.crs.regularisation import rebuild_traces
from jimg.options import MigrationOptions, take
from jimg.processing.choices import Choices, check_depth, check_positive, image_grid
from jimg.runs.run import Log, Run, take_aperture, take_choices
from jimg.runs.velocity import Velocity, from_result, load_velocity
from jimg.runtime.errors import InputError
from jimg.runtime.limits import check_memory
from jimg.runtime.progress import Progress, silent
from jimg.signal.filters import highest_frequency
from jimg.workflows.crs import least_squares_migration
from jimg.workflows.diffractions import has_one_offset
from jimg.workflows.planning import conditioned_as_asked

_OPERATORS = {"time": KirchhoffTime, "depth": KirchhoffDepth}
# Least squares holds this many arrays of the traces' size.
_COPIES = 6
_SOFT_ROCK, _FEWEST_DEPTHS = 2000.0, 64


def migrate(
    survey: Survey | Paths,
    velocity: Velocity,
    *,
    output: PathLike | None = None,
    overwrite: bool = False,
    progress: Progress = silent,
    log: Log | None = None,
    **options: Any,
) -> Section:
    """Migrates traces with no filter, gain or mute unless one is asked for. This is `jimg migrate`.

    `velocity` is rms in time, or with `depth` interval velocity in depth. `output` is a SEG-Y file, and
    `options` are the flags of `jimg migrate --help`. The other arguments are those of `image`.

    >>> jimg.migrate(jimg.synthetic.small_line(), 1900).values.shape
    (65, 128)
    """
    choices, own = take_choices(options), take(MigrationOptions, options)
    if own.buried and choices.datum is None:
        raise InputError("The stations are `buried`; give the elevation of depth 0 as `datum`.")
    with Run("migrate", options, progress, log) as run:
        given = run.open(survey, [velocity], output, overwrite)
        survey = conditioned_as_asked(given, choices)
        geometry, grid = survey.geometry, _grid(survey.geometry, choices, own.depth, own.dz)
        offsets = _offset_classes(geometry, own.offset_step) if own.gathers else None
        check_writable(grid)
        check_memory(32 * grid.size * (offsets.size if offsets else 1), "This image", device=True)
        earth = _earth(run, velocity, grid, geometry, choices.datum)
        # These two must be the transpose of the adjoint demigration, which has no traces to take a band from.
        exact = own.adjoint or own.iterations
        bare = not (exact or own.depth or choices.agc or choices.band or choices.mute)
        if bare and not has_one_offset(geometry) and not steps_done(given):
            run.note("traces are migrated as they are; `jimg image --velocity` prepares raw records first")
        highest = None if exact else highest_frequency(survey.traces, geometry.time.step)
        settings = {"offsets": offsets, "aperture": choices.aperture, "max_frequency": highest}
        settings |= {"buried": True} if own.buried else {}
        operator = _OPERATORS[grid.domain](geometry, grid, **earth, **settings)
        if own.iterations:
            if own.precondition:
                geometry.require_line("`precondition`")
            needed = _COPIES * 4 * math.prod(geometry.shape)
            check_memory(needed, "Least-squares migration of these traces", device=True)
            image = least_squares_migration(
                operator,
                np.asarray(survey.traces),
                own.iterations,
                precondition=own.precondition,
                progress=progress,
            ).x
        else:
            checkpoint = run.checkpoint(given, choices, grid, offsets, *earth.values())

            def summed(own_operator: Kirchhoff, traces: Any) -> tuple[Array, Array]:
                # Sums with a wider aperture or a gain must not resume from plain ones.
                plain = own_operator is operator and not own.spreading
                stage = "migration" if plain else f"migration for {own.spreading or 'recorded'} amplitudes"
                return migrate_batches(own_operator, traces, progress, checkpoint, stage)

            if own.adjoint:
                image = summed(operator, survey.traces)[0]
            else:
                image = normalised_migration(operator, survey.traces, own.spreading, summed)
        section = Section(
            np.asarray(image), grid, geometry.line, np.asarray(operator.datum), offsets and offsets.values
        )
        if run.staged:
            write_section(run.staged, section, description=f"Kirchhoff {grid.domain} migration")
        return section


def _earth(run: Run, velocity: Velocity, grid: Grid, geometry: Geometry, datum: Any) -> dict[str, Any]:
    """The operator's `velocity` and `datum`, with any eta and delta of the velocity's result."""
    model, datum = load_velocity(run, velocity, grid, geometry, datum)
    eta, delta = (from_result(run, velocity, name, grid, geometry.line) for name in ("eta", "delta"))
    if grid.domain == "time" or (eta is None and delta is None):
        return {"velocity": model, "datum": datum} | ({} if eta is None else {"eta": eta})
    eta, delta = (0 * model if one is None else one for one in (eta, delta))
    return {"velocity": Medium(model, epsilon=delta + eta * (1 + 2 * delta), delta=delta), "datum": datum}


def _grid(geometry: Geometry, choices: Choices, depth: float | None, dz: float | None) -> Grid:
    grid = image_grid(geometry, choices)
    if depth is None:
        return grid
    check_depth(geometry, choices, depth, dz)
    if dz and dz > depth:
        raise InputError("`depth` and `dz` are distances in metres, and `dz` is the smaller.")
    # By default a step is one time sample in soft rock, and less if the image is shallow.
    step = min(_SOFT_ROCK * geometry.time.step / 2, depth / _FEWEST_DEPTHS)
    step = dz or max(round(float(f"{step:.2g}"), 3), 0.001)
    return replace(grid, z=Axis.covering(0, depth, step), domain="depth")


def _offset_classes(geometry: Geometry, step: float | None) -> Axis:
    if step is None:
        return offset_classes(geometry)
    check_positive("offset_step", step)
    first, last = (math.floor(end(np.abs(geometry.offset)) / step + 0.5) for end in (np.min, np.max))
    return Axis(last - first + 1, step, first * step)


def demigrate(
    image: Section | PathLike,
    velocity: Velocity,
    like: Survey | Paths,
    *,
    output: PathLike | None = None,
    overwrite: bool = False,
    adjoint: bool = False,
    progress: Progress = silent,
    log: Log | None = None,
    **options: Any,
) -> Survey | None:
    """Models traces in the geometry of `like` from a migrated image or gathers. This is `jimg demigrate`.

    They have the wavelet and amplitude that migration took in; with `adjoint` this is the exact transpose of
    `migrate` with `adjoint`. With `output`, they stream to that SEG-Y file and nothing is returned.

    >>> line = jimg.synthetic.small_line()
    >>> jimg.demigrate(jimg.migrate(line, 1900), 1900, line).traces.shape
    (525, 128)
    """
    aperture = take_aperture(options)
    with Run("demigrate", options, progress, log) as run:
        survey = run.open(like, [image, velocity], output, overwrite, keep_empty=True)
        geometry, offsets = survey.geometry, None
        if not isinstance(image, Section):
            files = open_beside(image, run.reading.get("header_bytes"))
            image = section_of(files, geometry.line, run.reading.get("spacing"), None)
        grid, values = image.grid, jnp.asarray(image.values, jnp.float32)
        if grid.y:
            geometry = geometry.on(image.line)
        if grid.domain == "depth" and not adjoint:
            run.note("a depth image is demigrated by the bare operator, so amplitudes and wavelet change")
        if (centres := image.offsets) is not None:
            # A single offset class is wide enough for every trace.
            width = np.ptp(centres) / (len(centres) - 1) if len(centres) > 1 else 1e9
            offsets = Axis(len(centres), width, centres[0])
        earth = _earth(run, velocity, grid, geometry, image.datum)
        operator = _OPERATORS[grid.domain](geometry, grid, **earth, offsets=offsets, aperture=aperture)

        def modelled(part: Kirchhoff) -> Array:
            if isinstance(part, KirchhoffTime) and not adjoint:
                return rebuild_traces(part, values)
            return part(values)

        batches = demigrate_batches(operator, modelled, progress)
        if run.staged:
            return write_traces(run.staged, batches, survey, description="Kirchhoff demigration")
        return replace(survey, traces=np.concatenate(list(batches)))
