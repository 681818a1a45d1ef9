"""`jimg.image`: from shot records to a time image, its rms velocity and a verdict."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

from jimg.core.geometry import Geometry, Survey
from jimg.io.inputs import PathLike, Paths
from jimg.io.segy.writing import check_writable, write_section
from jimg.io.stores.path_weight import read_path_weight
from jimg.options import PathIntegralOptions, take
from jimg.processing.choices import Choices
from jimg.processing.recipes import Step
from jimg.report.editors import Semblance
from jimg.report.imaging import input_blocks, result_blocks
from jimg.report.page import Block
from jimg.runs.methods import METHODS, Found
from jimg.runs.result import Files, Result
from jimg.runs.run import Log, Run, take_choices
from jimg.runs.velocity import (
    Eta,
    Guide,
    Velocity,
    described,
    eta_on,
    from_result,
    guided,
    load_velocity,
    on_datum,
    read_eta,
)
from jimg.runtime.errors import InputError
from jimg.runtime.progress import Progress, silent
from jimg.workflows.anisotropy import judged_for_eta
from jimg.workflows.diffractions import has_one_offset, plan_section
from jimg.workflows.job import ImagingJob, ImagingResult, nmo_stack
from jimg.workflows.path_integral import with_verdict
from jimg.workflows.planning import checked_grid, plan_job
from jimg.workflows.prepare import Mode, Preparation


def image(
    survey: Survey | Paths,
    *,
    output: PathLike | None = None,
    overwrite: bool = False,
    method: Literal["path-integral", "crs", "icube", "refine"] = "path-integral",
    velocity: Velocity | None = None,
    eta: Eta | None = None,
    guide: Guide | None = None,
    prepare: Mode | Sequence[Step] = "auto",
    skip: Collection[str] | None = None,
    include: Collection[str] | None = None,
    progress: Progress = silent,
    log: Log | None = None,
    **options: Any,
) -> Result:
    """Prepares shot records, finds their rms velocity, migrates them in time, and judges the result.

    This is `jimg image`. A stack or a single-channel line gets its velocity from diffractions.

    Args:
        survey: The traces with their geometry, or the files to read them from.
        output: A folder to save the result in. It is checked first, and an interrupted call resumes.
        overwrite: Whether an earlier result in `output` is replaced.
        method: How the velocity is found. "refine" is `jimg refine`, which improves `velocity` by descent.
        velocity: An rms velocity in m/s to image with and judge: a number, a file or a `Section`.
        eta: The effective anellipticity: a number for all the rock, a SEG-Y file or a `Section`; 0 is
            isotropic. By default it is found, or with a result's velocity file it is that result's.
        guide: Picks to honour: a file, or rows of x in metres, time in seconds and velocity in m/s.
        prepare: "auto" runs the steps that the records need, "all" every one that applies; or "none", or
            a list from `steps`. `skip` names steps to leave out, and `include` steps to run in any case.
        progress: Called with a stage's name, the steps done and the steps in all.
        log: Called with each line that the command would print, as `print` can be.
        options: Any other flag of `jimg image --help`, in SI units: `--x-range 0 900` is `x_range=(0, 900)`.

    >>> result = jimg.image(jimg.synthetic.small_line())
    >>> round(float(result.velocity.values[32, 60]), -2)
    1900.0
    """
    choices, own = take_choices(options), _take_method(method, options)
    steered = guide is not None or own != PathIntegralOptions()
    name = "given" if velocity is not None and method != "refine" else method
    if guide is not None and own != PathIntegralOptions():
        raise InputError("`guide` steers only the default path integral; drop it, or the method's options.")
    if name == "given" and steered:
        raise InputError(
            "`velocity` replaces the search for one; drop it, or `guide` and the method's options."
        )
    if velocity is None and (method == "refine" or options.get("shape")):
        raise InputError("Refinement and `shape` are for a velocity that you give; add `velocity`.")
    if eta not in (None, 0, "0") and method != "path-integral":
        raise InputError(f"The {method} method is isotropic; drop `eta`, or use the default method.")
    if weight_file := getattr(own, "path_weight", None):
        read_path_weight(Path(weight_file))  # A bad file is refused before any work.

    with Run("refine" if method == "refine" else "image", options, progress, log) as run:
        survey = run.open(survey, [guide, velocity, eta, weight_file], output, overwrite, files_of(name))
        if method in ("crs", "refine"):
            survey.geometry.require_line({"crs": "The CRS method", "refine": "Refinement"}[method])
        choices = _with_datum_or_guide(run, choices, survey.geometry, velocity, guide)
        given_eta = read_eta(eta, survey.geometry.line)
        if not has_one_offset(survey.geometry):
            ready = run.prepare(survey, choices, prepare, skip=skip, include=include)
            with run.timing("conditioning"):
                job = plan_job(ready.survey, choices, progress, measured=ready.measured)
            run.tell(ready.outcomes, job.picked)
        elif steered or include or given_eta:
            raise InputError(
                "These traces have one offset, and `guide`, `include`, `eta` and the methods need shots."
            )
        else:
            with run.timing("conditioning"):
                name, job = "diffractions", plan_section(survey, choices)
            assert job.measured is not None
            ready = Preparation(survey, job.measured, ())
        # Only now, since resampling makes whole microseconds of a fast recorder's interval.
        check_writable(job.grid)
        model = None
        if velocity is not None:
            run.record["starting_velocity" if method == "refine" else "given_velocity"] = described(velocity)
            model = load_velocity(run, velocity, job.grid, job.geometry, job.datum)[0]
        if given_eta is not None:
            job = replace(job, eta=eta_on(job, given_eta, model))
        elif name == "given":
            job = replace(job, eta=from_result(run, velocity, "eta", job.grid, job.geometry.line))
        checkpoint = run.checkpoint(name, own, model, job.eta, survey, choices)
        with run.timing("imaging"):
            found = METHODS[name].run(job, own, model, progress=progress, checkpoint=checkpoint)
        if name == "diffractions":  # Told only now, so that the refusal of a line with none stands alone.
            run.tell((), job.picked | found.result.parameters)
        with run.timing("judging"):
            result = with_verdict(job, found.result, progress, checkpoint)
            found = found._replace(result=result if name == "diffractions" else judged_for_eta(job, result))
        return _finished(run, name, survey, ready, job, found)


def _take_method(method: str, options: dict[str, Any]) -> Any:
    """Removes every method's options from `options`, and returns those of `method`."""
    every = {name: take(one.options, options) for name, one in METHODS.items() if one.options}
    if method not in every:
        raise InputError(f"`method` is {method!r}; give one of {', '.join(every)}.")
    for name, own in every.items():
        if name != method and own != type(own)():
            raise InputError(f"An option of the {name} method was given; add `method` {name}, or drop it.")
    return every[method]


def _with_datum_or_guide(
    run: Run, choices: Choices, geometry: Geometry, velocity: Velocity | None, guide: Guide | None
) -> Choices:
    """The choices with the guide's picks, or the velocity's datum. Both are checked before any long work."""
    grid = checked_grid(geometry, choices)
    if velocity is not None:
        _, datum = load_velocity(run, velocity, grid, geometry, choices.datum)
        return on_datum(run, choices, geometry, datum)
    return choices if guide is None else guided(run, choices, geometry, guide)


def files_of(method: str) -> Files:
    """A method's files. Other methods' are listed as optional, so that overwriting a result removes them."""
    own = f"image stack velocity confidence uncertainty {METHODS[method].sections}".split()
    others = {stem for one in METHODS.values() for stem in one.sections.split()} - {*own}
    names, optional = ([f"{stem}.sgy" for stem in stems] for stems in (own, others))
    return Files([*names, "report.html", "run.json"], [*optional, "path_weight.json", "cubes.zarr"])


def _finished(
    run: Run, method: str, survey: Survey, ready: Preparation, job: ImagingJob, found: Found
) -> Result:
    with run.timing("stacking"):
        result = found.result
        if "eta" in result.sections:
            job = replace(job, eta=result.sections["eta"].values)
        stack = nmo_stack(job, result.sections.get("migration_velocity", result.velocity).values)
        result = replace(result, sections=result.sections | {"stack": stack})
    quality, uncertainty = result.quality, result.uncertainty
    assert quality is not None and uncertainty is not None
    advice = [check.advice for check in quality.failed]
    run.note(*(note for note in (*ready.notes, *result.notes) if note not in advice))
    sections = {"image": result.image, "velocity": result.velocity, "confidence": result.confidence}
    sections |= {"uncertainty": uncertainty} | result.sections
    writers = {
        f"{stem}.sgy": partial(write_section, section=section, description=f"{stem}, {method} method")
        for stem, section in sections.items()
    }
    with run.timing("report"):
        inputs = survey.traces, survey.geometry, np.asarray(job.traces), job.geometry.time.step
        blocks = [*image_blocks(result), *found.blocks, *input_blocks(*inputs, result.image)]
    positions = {name: axis.values.round(3) for name, axis in zip("xy", job.grid.lateral, strict=False)}
    run.record |= {"method": method, "datum": {**positions, "elevation": job.datum.round(2)}}
    run.record["traces"] = {"read": len(survey.geometry), "used": len((job.whole or job).geometry)}
    settings = job.picked | result.parameters
    contents = run.finish_image(ready, quality, settings, blocks, {**writers, **(found.writers or {})})
    return Result(result.image, result.velocity, uncertainty, result.gathers, quality, sections, contents)


def image_blocks(result: ImagingResult) -> list[Block]:
    """The plots that every method's report begins with."""
    return result_blocks(
        *(result.image, result.velocity, result.confidence, result.gathers),
        uncertainty=result.uncertainty,
        semblance=result.semblance and Semblance(*result.semblance),
        used=result.hyperbolic or result.sections.get("migration_velocity"),
        eta=result.sections.get("eta"),
        stack=result.sections.get("stack"),
        guide=result.guide,
    )
