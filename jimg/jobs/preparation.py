"""The processing that `jimg image` gives raw records: the steps that they need, and no others."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from jimg.core.geometry import Geometry
from jimg.core.limits import fits_in_memory
from jimg.core.progress import Progress, silent
from jimg.core.spool import spooled
from jimg.core.survey import Survey
from jimg.jobs.choices import Choices
from jimg.jobs.measuring import Measurements, measure, thinned
from jimg.jobs.planning import usable_rows
from jimg.jobs.prepare_choices import PrepareChoices
from jimg.jobs.raw_line import RawLine
from jimg.jobs.recipes import Outcome, Step, changed, left_out, names_in, run_recipe, shown_gather, steps

Mode = Literal["auto", "all", "none"]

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
    mode: Mode | Sequence[Step] = "auto",
    choices: Choices | None = None,
    *,
    skip: Collection[str] | None = None,
    include: Collection[str] | None = None,
    done: Mapping[str, str] | None = None,
    progress: Progress = silent,
) -> Preparation:
    """Measures the survey, and runs the steps that it needs. One that makes the gathers worse is dropped.

    `mode` names a recipe, or is one: see `steps`. `skip` leaves steps out of it, and `include` runs steps
    whatever the data seem to need. `done` names those that the data have had, each with how that is known.
    """
    choices, include = choices or Choices(), names_in(include)
    recipe = changed(steps(mode) if isinstance(mode, str) else mode, names_in(skip), include)
    rows, measured = usable_rows(survey.geometry, choices), measure(survey)
    if not recipe:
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
    traces = (np.asarray if held else spooled)(working.traces)
    line = RawLine(traces, working.geometry, measured, choices, PrepareChoices(), progress, survey.origin)
    outcomes = (*run_recipe(line, recipe, done or {}, include, stacks=False), *left_out(recipe))
    measured = replace(line.measured, trend=line.last_look())
    if line.traces is traces and line.geometry is line.recorded:
        return Preparation(survey, measured, outcomes)
    line.rewrite(lambda some, _: some * measured.peak)
    residual = line.shifts["residual"].sum(axis=0) if "residual" in line.shifts else 0.0
    shown = line.recorded[shown_gather(line.recorded)]
    return Preparation(line.survey, measured, outcomes, tuple(line.notes), shown, residual)
