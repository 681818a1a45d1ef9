"""`jimg.depth`: from shot records to a depth image, its interval velocity and a verdict."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jimg.core.acquisition import flat_datum
from jimg.core.geometry import Survey
from jimg.io.inputs import PathLike, Paths
from jimg.io.segy.writing import check_writable, write_section
from jimg.io.statics import steps_done
from jimg.options import DepthOptions, WellOptions, take
from jimg.processing.choices import check_depth
from jimg.processing.recipes import Outcome, Step
from jimg.report.methods import depth_blocks
from jimg.runs.anisotropy import eta_on
from jimg.runs.result import Files, Result
from jimg.runs.run import Log, Run, take_choices
from jimg.runs.velocity import Guide, Start, Velocity, described, guided, load_start
from jimg.runs.well import SECTIONS, Borehole, Vertical, with_delta
from jimg.runtime.errors import InputError
from jimg.runtime.progress import Progress, silent
from jimg.workflows.depth import depth_imaging
from jimg.workflows.depth_judging import is_of_primaries
from jimg.workflows.depth_start import (
    DepthJob,
    Weathering,
    first_arrivals_of,
    plan_depth,
    weathering_of,
    without_long_statics,
)
from jimg.workflows.depth_waves import FwiPlan, plan_fwi
from jimg.workflows.job import ImagingJob
from jimg.workflows.path_integral import path_integral
from jimg.workflows.planning import checked_grid, plan_job, usable_rows
from jimg.workflows.prepare import Mode, Preparation

_SECTIONS = {
    "depth_image": "Depth migration",
    "depth_velocity": "Interval velocity in m/s",
    "uncertainty": "One standard deviation of the velocity in m/s",
    "depth_uncertainty": "One standard deviation of the image's depths in m",
    "angle_gathers": "Angle gathers. The offset is the angle of incidence in degrees.",
}
_FILES = Files(
    [*(f"{stem}.sgy" for stem in _SECTIONS), "report.html", "run.json"], [f"{stem}.sgy" for stem in SECTIONS]
)


def depth(
    survey: Survey | Paths,
    *,
    output: PathLike | None = None,
    overwrite: bool = False,
    velocity: Velocity | Result | None = None,
    guide: Guide | None = None,
    prepare: Mode | Sequence[Step] = "auto",
    skip: Collection[str] | None = None,
    include: Collection[str] | None = None,
    progress: Progress = silent,
    log: Log | None = None,
    **options: Any,
) -> Result:
    """Prepares a line's shot records, finds the interval velocity by tomography, and migrates in depth.

    This is `jimg depth`. Depths run from a flat datum: by default the highest station, or sea level.

    Args:
        velocity: The start, in m/s: an earlier `Result` or its folder, a number, or a file or a `Section` in
            time or depth. By default it is found in time first.
        options: Any other flag of `jimg depth --help`, in SI units, as in `depth=3000, migration="rtm"`.

    The other arguments are those of `image`.

    >>> result = jimg.depth(jimg.synthetic.small_line(), velocity=1900, rounds=0, depth=900, dz=10)
    >>> result.image.grid.domain, result.image.values.shape
    ('depth', (65, 91))
    """
    choices, own = take_choices(options), take(DepthOptions, options)
    shale = take(WellOptions, options)
    if choices.datum == "floating":
        raise InputError(
            "Depths run from a flat datum; give `datum` an elevation in metres, or leave it out."
        )
    if velocity is not None and (guide is not None or choices.vmin or choices.vmax or choices.dv):
        raise InputError(
            "`vmin`, `vmax`, `dv` and `guide` steer the scan that `velocity` replaces; drop them."
        )
    if velocity is None and (own.velocity_kind or options.get("shape")):
        raise InputError("`velocity_kind` and `shape` describe a file; add `velocity`, or drop them.")

    with Run("depth", options, progress, log) as run:
        survey = run.open(survey, [guide, velocity, shale.well], output, overwrite, _FILES)
        geometry, start = survey.geometry, None
        geometry.require_line("Depth imaging")
        check_depth(geometry, choices, own.depth, own.dz)
        grid = checked_grid(geometry, choices)
        borehole = Borehole.read(run, shale, geometry, grid.x)
        # The work is done from the highest station. The user's datum only moves the results.
        level = flat_datum(geometry) if choices.datum is None else float(choices.datum)
        run.record["starting_velocity"] = None if velocity is None else described(velocity)
        if velocity is not None:
            start = load_start(run, velocity, own.velocity_kind, grid, geometry.line)
        if guide is not None:
            choices = guided(run, replace(choices, datum="floating"), geometry, guide)
        choices = replace(choices, datum=None)

        ready = run.prepare(survey, choices, prepare, skip=skip, include=include)
        with run.timing("conditioning"):
            in_time = plan_job(without_long_statics(ready), choices, progress, measured=ready.measured)
        if shale.eta is not None:
            in_time = replace(in_time, eta=eta_on(in_time, shale.eta, None))
        given = start and (start.velocity, start.eta)
        checkpoint = run.checkpoint("depth", own, level, given, shale.eta, survey, choices)
        driver: dict[str, Any] = {"progress": progress, "checkpoint": checkpoint}
        with run.timing("time velocity"):
            # Flat gathers cannot tell primaries from multiples, so the scan in time must.
            if start is None or not is_of_primaries(start.checks):
                found = path_integral(in_time, **driver)
                primaries = Start(found.velocity, checks=found.quality.checks if found.quality else ())
                primaries = primaries.with_eta(found.sections["eta"].values)
            else:
                primaries = start
            start = start._replace(eta=start.eta or primaries.eta) if start else primaries
            if shale.eta is not None:
                rock = in_time.section(np.full(in_time.grid.shape, shale.eta, np.float32))
                start = start._replace(eta=rock if shale.eta else None)
        with run.timing("near surface"):
            rows = usable_rows(geometry, choices)
            tomogram = _without_tomogram(survey, own, start) or weathering_of(ready, geometry[rows], **driver)
        arrivals = first_arrivals_of(ready) if own.near_surface else None
        known = {"primaries": primaries.velocity, "first_arrivals": arrivals}
        job = _planned(in_time, start, tomogram, own, flat_datum(geometry), level, known)
        borehole = borehole and borehole.placed(run, job)
        ready = replace(ready, outcomes=(*ready.outcomes, _outcome(tomogram, job)))
        fwi = _fwi_plan(job, survey, rows, own)
        if isinstance(fwi, str):
            ready, fwi = replace(ready, outcomes=(*ready.outcomes, Outcome("fwi", False, fwi))), None
        asked: dict[str, Any] = {"rounds": own.rounds, "migration": own.migration}
        picked = job.picked | {"datum": level, "depth": job.grid.z.end + level - job.datum} | asked
        run.tell(ready.outcomes, picked)
        with run.timing("imaging"):
            result = depth_imaging(job, **asked, waveforms=fwi, inherited=primaries.checks, **driver)
        run.tell(result.outcomes, {})
        ready = replace(ready, outcomes=(*ready.outcomes, *result.outcomes))
        picked |= {"migration": result.migration} | (fwi.picked if fwi else {})
        run.record["traces"] = {"read": len(geometry), "used": len(job.whole.geometry)}
        return _finished(
            run, ready, job, with_delta(run, job, result, borehole, primaries.checks, level), picked
        )


def _planned(
    job: ImagingJob,
    start: Start,
    tomogram: Weathering | str,
    options: DepthOptions,
    top: float,
    level: float,
    known: dict[str, Any],
) -> DepthJob:
    """The job in depth from the elevation `top`. The user's depths and start run from `level`."""
    velocity, depth = start.velocity, options.depth and options.depth + top - level
    if velocity.grid.domain == "depth" and velocity.datum is None:
        velocity = replace(velocity, datum=np.asarray(level))
    if depth is not None and depth <= 0:
        raise InputError(f"`depth` from `datum` {level:g} ends above the ground, at {top:g} m; lower one.")
    weathering = None if isinstance(tomogram, str) else tomogram
    planned = plan_depth(
        job,
        velocity,
        interval=start.interval,
        eta=start.eta,
        weathering=weathering,
        datum=top,
        depth=depth,
        dz=options.dz,
        **known,
    )
    if not abs(level - top) < planned.grid.z.end:
        raise InputError(f"`datum` {level:g} is far from the image; give one near its top, at {top:g} m.")
    check_writable(planned.grid)
    return planned


def _fwi_plan(job: DepthJob, survey: Survey, rows: np.ndarray, options: DepthOptions) -> FwiPlan | str:
    """The plan for FWI, or why there is none."""
    if options.fwi is False or not (options.fwi or options.rounds):
        return "--no-fwi is given" if options.rounds else "with 0 rounds the start is only judged"
    return plan_fwi(job, survey, rows, options.fwi_frequency, options.free_surface, asked=bool(options.fwi))


def _without_tomogram(survey: Survey, options: DepthOptions, start: Start) -> str | None:
    """Why no first-arrival tomogram is to be made, if there is a reason."""
    if not options.near_surface:
        return "--no-near-surface is given"
    if start.velocity.grid.domain == "depth":
        return "a start in depth keeps its own"
    why = steps_done(survey).get("refraction-statics")
    return why and f"statics have replaced the weathering: {why}"


def _outcome(tomogram: Weathering | str, job: DepthJob) -> Outcome:
    if isinstance(tomogram, str):
        return Outcome("near-surface", False, tomogram)
    if not job.weathered:
        return Outcome("near-surface", False, "its times are within a quarter period of the start's")
    fit = (
        f"the top {tomogram.base:.3g} m are a tomogram that fits most picks to {1e3 * tomogram.misfit:.2g} ms"
    )
    return Outcome("near-surface", True, fit)


def _finished(
    run: Run, ready: Preparation, job: DepthJob, vertical: Vertical, picked: dict[str, Any]
) -> Result:
    result = vertical.result
    level, models = picked["datum"], (result.velocity, result.uncertainty, result.depth_uncertainty)
    image, gathers = result.image.levelled(level), result.angle_gathers.levelled(level)
    velocity, uncertainty, depth_error, start = (
        one.levelled(level, hold=True) for one in (*models, job.start)
    )
    sections = dict(zip(_SECTIONS, (image, velocity, uncertainty, depth_error, gathers), strict=True))
    sections |= {stem: one.levelled(level, hold=True) for stem, one in vertical.sections.items()}
    writers = {
        f"{stem}.sgy": partial(write_section, section=section, description=(_SECTIONS | SECTIONS)[stem])
        for stem, section in sections.items()
    }
    flatness = np.asarray(result.tomography.flatness, np.float64)
    flatness = flatness[np.isfinite(flatness)]
    run.note(*ready.notes)
    with run.timing("report"):
        blocks = depth_blocks(image, velocity, uncertainty, depth_error, gathers, start, flatness)
        blocks[1:1] = vertical.blocks
    run.record["tomography"] = {
        "held_out_flatness": flatness.round(4),
        "chosen_round": int(result.tomography.chosen),
    }
    contents = run.finish_image(ready, result.quality, picked, blocks, writers)
    return Result(image, velocity, uncertainty, gathers, result.quality, sections, contents)
