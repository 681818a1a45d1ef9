"""`jimg.depth`: from shot records to a depth image, its interval velocity and a verdict."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jimg.core.acquisition import flat_datum
from jimg.core.geometry import Survey
from jimg.core.section import Section
from jimg.core.well import Well
from jimg.io.inputs import PathLike, Paths
from jimg.io.segy.writing import check_writable, write_section
from jimg.io.statics import steps_done
from jimg.io.wells import read_well
from jimg.options import DepthOptions, WellOptions, take
from jimg.processing.choices import check_depth
from jimg.processing.recipes import Outcome, Step
from jimg.report.methods import depth_blocks, mistie_block, synthetic_block
from jimg.report.page import Block
from jimg.runs.result import Files, Result
from jimg.runs.run import Log, Run, take_choices
from jimg.runs.velocity import Guide, Start, Velocity, described, eta_on, guided, load_start
from jimg.runtime.errors import InputError
from jimg.runtime.progress import Progress, silent
from jimg.workflows.depth import DepthResult, depth_imaging
from jimg.workflows.depth_judging import is_of_primaries
from jimg.workflows.depth_start import (
    DepthJob,
    Weathering,
    first_arrivals_of,
    plan_depth,
    weathering_of,
    without_long_statics,
)
from jimg.workflows.depth_waves import plan_fwi
from jimg.workflows.path_integral import path_integral
from jimg.workflows.planning import checked_grid, plan_job, usable_rows
from jimg.workflows.prepare import Mode, Preparation
from jimg.workflows.well_tie import on_line, tied_to_well, well_in, with_delta_prior

_SECTIONS = {
    "depth_image": "Depth migration",
    "depth_velocity": "Interval velocity in m/s",
    "uncertainty": "One standard deviation of the velocity in m/s",
    "depth_uncertainty": "One standard deviation of the image's depths in m",
    "angle_gathers": "Angle gathers. The offset is the angle of incidence in degrees.",
}
_OPTIONAL = {"eta": "Interval anellipticity", "delta": "Thomsen's delta, from the well"}
_FILES = Files(
    [*(f"{stem}.sgy" for stem in _SECTIONS), "report.html", "run.json"], [f"{stem}.sgy" for stem in _OPTIONAL]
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
    anisotropy = take(WellOptions, options)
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
        survey = run.open(survey, [guide, velocity, anisotropy.well], output, overwrite, _FILES)
        geometry, start = survey.geometry, None
        geometry.require_line("Depth imaging")
        check_depth(geometry, choices, own.depth, own.dz)
        grid = checked_grid(geometry, choices)
        well = _read_well(run, anisotropy)
        well = well and on_line(well, geometry, grid.x)
        # The work is done from the highest station. The user's datum only moves the results.
        top = flat_datum(geometry)
        level = top if choices.datum is None else float(choices.datum)
        run.record["starting_velocity"] = None if velocity is None else described(velocity)
        if velocity is not None:
            start = load_start(run, velocity, own.velocity_kind, grid, geometry.line)
        if guide is not None:
            choices = guided(run, replace(choices, datum="floating"), geometry, guide)
        choices = replace(choices, datum=None)

        ready = run.prepare(survey, choices, prepare, skip=skip, include=include)
        with run.timing("conditioning"):
            in_time = plan_job(without_long_statics(ready), choices, progress, measured=ready.measured)
        if anisotropy.eta is not None:
            in_time = replace(in_time, eta=eta_on(in_time, anisotropy.eta, None))
        given = start and (start.velocity, start.eta)
        checkpoint = run.checkpoint("depth", own, level, given, anisotropy.eta, survey, choices)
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
            if anisotropy.eta is not None:
                rock = in_time.section(np.full(in_time.grid.shape, anisotropy.eta, np.float32))
                start = start._replace(eta=rock if anisotropy.eta else None)
        with run.timing("near surface"):
            rows = usable_rows(geometry, choices)
            tomogram = _without_tomogram(survey, own, start) or weathering_of(ready, geometry[rows], **driver)

        # The user's depths, and a start in depth, run from the user's datum.
        reach, model = own.depth and own.depth + top - level, start.velocity
        if reach is not None and reach <= 0:
            raise InputError(
                f"`depth` from `datum` {level:g} ends above the ground, at {top:g} m; lower one."
            )
        if model.grid.domain == "depth" and model.datum is None:
            model = replace(model, datum=np.asarray(level))
        job = plan_depth(
            in_time,
            model,
            interval=start.interval,
            eta=start.eta,
            primaries=primaries.velocity,
            weathering=None if isinstance(tomogram, str) else tomogram,
            first_arrivals=first_arrivals_of(ready) if own.near_surface else None,
            datum=top,
            depth=reach,
            dz=own.dz,
        )
        if not abs(level - top) < job.grid.z.end:
            raise InputError(f"`datum` {level:g} is far from the image; give one near its top, at {top:g} m.")
        check_writable(job.grid)
        well = well and _placed_well(run, job, well)

        outcomes, fwi = [*ready.outcomes, _outcome(tomogram, job)], None
        if own.fwi:  # Planned now, so that a refusal comes before the work.
            fwi = plan_fwi(job, survey, rows, own.fwi_frequency, own.free_surface, asked=True)
            assert not isinstance(fwi, str)
        elif own.fwi is None and own.rounds:
            fwi = partial(plan_fwi, job, survey, rows, None, None, asked=False)
        else:
            why = "--no-fwi is given" if own.rounds else "with 0 rounds the start is only judged"
            outcomes.append(Outcome("fwi", False, why))
        asked: dict[str, Any] = {"rounds": own.rounds, "migration": own.migration}
        picked = job.picked | {"datum": level, "depth": job.grid.z.end + level - job.datum} | asked
        run.tell(outcomes, picked)
        with run.timing("imaging"):
            result = depth_imaging(job, **asked, waveforms=fwi, inherited=primaries.checks, **driver)
        run.tell(result.outcomes, {})
        run.record["traces"] = {"read": len(geometry), "used": len(job.whole.geometry)}
        if well:
            result, blocks = _tied(run, job, result, well, level)
        else:
            (result, delta), blocks = with_delta_prior(job, result, primaries.checks), []
            run.record["delta"] = {"mean": 0.0, "deviation": round(delta, 3)}
            run.note(
                f"With no well, Thomsen's delta is taken as 0 with a standard deviation of {delta:.2f}, "
                f"which is {delta:.0%} of the depth in rock and is in the uncertainties; --well fixes it"
            )
        ready = replace(ready, outcomes=(*outcomes, *result.outcomes))
        picked |= {"migration": result.migration} | result.parameters
        return _finished(run, ready, job, result, picked, blocks)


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
    if not job.bare:
        return Outcome("near-surface", False, "its times are within a quarter period of the start's")
    fit = (
        f"the top {tomogram.base:.3g} m are a tomogram that fits most picks to {1e3 * tomogram.misfit:.2g} ms"
    )
    return Outcome("near-surface", True, fit)


def _read_well(run: Run, options: WellOptions) -> Well | None:
    if options.well is None:
        return None
    well = read_well(options.well)
    if options.well_x is not None:
        well = replace(well, position=(options.well_x,))
    if options.well_elevation is not None:
        well = replace(well, elevation=options.well_elevation)
    if not well.position:
        run.note(f"{well.name} states no position, and is tied at the middle of the line; give --well-x")
    return well


def _placed_well(run: Run, job: DepthJob, well: Well) -> Well:
    """The well in the job's depths. It tells the user what was assumed."""
    well = well_in(job, well)
    if words := well.readings[0].words:
        run.note(f"{well.name} is read with {words}, which fits the seismic velocity")
    if well.elevation is None:
        top = "sea level" if job.water_velocity else "the ground"
        run.note(f"the depths of {well.name} are taken from {top}; --well-elevation says otherwise")
    return well


def _tied(
    run: Run, job: DepthJob, result: DepthResult, well: Well, level: float
) -> tuple[DepthResult, list[Block]]:
    """The result stretched to the well, and the plots of the tie in depths from the datum `level`."""
    result, (x, untied, column, tie, delta, synthetic) = tied_to_well(job, result, well)
    before, after = (round(float(np.abs(one).max()), 1) for one in (tie.before, tie.after))
    run.record["well"] = {"x": x, "delta": round(delta, 3), "mistie_before": before, "mistie_after": after}
    run.note(
        f"The well gives a mean delta of {delta:.3f}; its largest mis-tie fell from {before:g} to {after:g} m"
    )
    lowered, velocities = level - job.datum, np.stack([untied.velocity, column.velocity])
    z, well = job.grid.z.values + lowered, replace(well, depth=well.depth + lowered)
    blocks = [mistie_block(well, tie.levels + lowered, np.stack([tie.before, tie.after]), z, velocities)]
    if synthetic is None:
        run.note("the well's levels are too few for a synthetic trace; a sonic log gives one")
    else:
        run.record["well"]["correlation"] = round(synthetic.correlation, 2)
        image = result.image.levelled(level)
        if (trace := np.interp(image.grid.z.values, z, synthetic.trace, 0, 0)).any():
            blocks.append(synthetic_block(image, x, trace, synthetic.correlation, synthetic.phase))
    return result, blocks


def _finished(
    run: Run, ready: Preparation, job: DepthJob, result: DepthResult, picked: dict[str, Any], tie: list[Block]
) -> Result:
    levelled = partial(Section.levelled, datum=picked["datum"])
    result, start = result.moved(levelled), levelled(job.start, hold=True)
    main = result.image, result.velocity, result.uncertainty, result.depth_uncertainty, result.angle_gathers
    sections = dict(zip(_SECTIONS, main, strict=True))
    sections |= {stem: one for stem in _OPTIONAL if (one := getattr(result, stem))}
    writers = {
        f"{stem}.sgy": partial(write_section, section=section, description=(_SECTIONS | _OPTIONAL)[stem])
        for stem, section in sections.items()
    }
    flatness = np.asarray(result.tomography.flatness, np.float64)
    flatness = flatness[np.isfinite(flatness)]
    run.note(*ready.notes)
    with run.timing("report"):
        blocks = depth_blocks(*main, start, flatness)
        blocks[1:1] = tie
    run.record["tomography"] = {
        "held_out_flatness": flatness.round(4),
        "chosen_round": int(result.tomography.chosen),
    }
    contents = run.finish_image(ready, result.quality, picked, blocks, writers)
    return Result(*main[:3], result.angle_gathers, result.quality, sections, contents)
