"""The processing that `jimg image` gives raw records: the steps that they need, and no others."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from jimg.core.errors import InputError
from jimg.core.geometry import Geometry
from jimg.core.limits import fits_in_memory
from jimg.core.progress import Progress, silent
from jimg.core.spool import spooled
from jimg.core.survey import Survey
from jimg.jobs import land_signal, raw_noise, raw_statics
from jimg.jobs.choices import Choices
from jimg.jobs.land_state import NotApplicableError
from jimg.jobs.measuring import Measurements, measure, thinned
from jimg.jobs.planning import usable_rows
from jimg.jobs.prepare import Outcome, View, shown_gather
from jimg.jobs.raw_line import RawLine
from jimg.signal.patches import rewritten

Mode = Literal["auto", "all", "none"]

_STEPS: dict[str, Callable[[RawLine], str]] = {
    "edit": raw_noise.edit,
    "hum": raw_noise.hum,
    "surface-multiples": raw_noise.surface_multiples,
    "first-arrival-mute": raw_noise.first_arrival_mute,
    "elevation-statics": raw_statics.elevation,
    "loud-noise": raw_noise.loud_noise,
    "refraction-statics": raw_statics.refraction,
    "residual-statics": raw_statics.residual,
    "linear-noise": raw_noise.linear_noise,
    "demultiple": raw_noise.demultiple,
    "whitening": raw_noise.on_request(land_signal.whitening),
    "deconvolution": raw_noise.on_request(land_signal.deconvolution),
    "random-noise": raw_noise.on_request(land_signal.random_noise),
}
# The steps of `jimg prepare` that leave nothing for these to do.
_DONE_BY = {"hum": "whitening", "loud-noise": "linear-noise", "elevation-statics": "refraction-statics"}
# The traces as they stand, a step's trial version of them, and its working copies.
_COPIES = 10
# A file with more samples than this is prepared on disk.
_MOST_HELD = 2**24
# Samples are at most this share of the shortest period apart.
_INTERVAL = 0.4


@dataclass(frozen=True, eq=False)
class Preparation:
    survey: Survey
    measured: Measurements
    outcomes: tuple[Outcome, ...]
    """Every step, with what it did or why it did not run."""
    notes: tuple[str, ...] = ()
    shown: Geometry | None = None
    """Of the gather in the outcomes' views."""
    residual_statics: np.ndarray | float = 0.0
    """The seconds by which those have delayed each trace."""


def prepared_for_imaging(
    survey: Survey,
    mode: Mode = "auto",
    choices: Choices | None = None,
    *,
    skip: Collection[str] | None = None,
    include: Collection[str] | None = None,
    done: Mapping[str, str] | None = None,
    progress: Progress = silent,
) -> Preparation:
    """Measures the survey, and runs the steps that it needs. One that makes the gathers worse is dropped.

    With `all`, every filter that applies is kept. `done` names the steps that the data have had already,
    each with how that is known.
    """
    if mode not in ("auto", "all", "none"):
        raise InputError(f"The preparation is {mode!r}; give 'auto', 'all' or 'none'.")
    choices = choices or Choices()
    skip, include = ([name for word in words or () for name in word.split(",")] for words in (skip, include))
    for name in (*skip, *include):
        if name not in _STEPS:
            raise InputError(f"There is no step {name!r}; the steps are {', '.join(_STEPS)}.")
        if name in skip and name in include:
            raise InputError(f"--skip and --with both name {name}; drop one.")
    rows, measured = usable_rows(survey.geometry, choices), measure(survey)
    if mode == "none" and not include:
        return Preparation(survey, measured, ())
    working = thinned(
        survey, rows, measured.peak, _INTERVAL / max(measured.recording.band[1], *choices.band or [0])
    )
    if survey.geometry.areal:
        return Preparation(survey, measured, (), ("The traces were not prepared: preparation is 2-D only.",))
    size = math.prod(working.geometry.shape)
    held = fits_in_memory(_COPIES * 4 * size) and (
        size <= _MOST_HELD or isinstance(survey.traces, np.ndarray)
    )
    line = RawLine(
        (np.asarray if held else spooled)(working.traces),
        working.geometry,
        measured,
        choices,
        mode == "all",
        progress,
    )
    outcomes, shown = [], shown_gather(working.geometry)
    for number, (name, step) in enumerate(_STEPS.items()):
        progress("preparing", number, len(_STEPS))
        line.forced = mode == "all" or name in include
        try:
            if name in skip or (mode == "none" and name not in include):
                raise NotApplicableError("left out on request")
            if why := (done or {}).get(_DONE_BY.get(name, name)):
                raise NotApplicableError(f"{_DONE_BY.get(name, name)} has been run: {why}")
            before, summary = View(line.traces[shown]), step(line)
            outcomes.append(Outcome(name, True, summary, before, View(line.traces[shown])))
        except NotApplicableError as reason:
            outcomes.append(Outcome(name, False, str(reason)))
    measured = replace(line.measured, trend=line.last_look())
    progress("preparing", len(_STEPS), len(_STEPS))
    if not any(outcome.applied for outcome in outcomes):
        return Preparation(survey, measured, tuple(outcomes))
    return Preparation(
        Survey(rewritten(lambda some, _: some * measured.peak, line.traces), line.geometry),
        measured,
        tuple(outcomes),
        shown=working.geometry[shown],
        residual_statics=line.residual_statics,
    )
