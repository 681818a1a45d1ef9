"""Raw records made ready for imaging: steps 1 to 5 of Yilmaz (2018)."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jimg.core.errors import InputError
from jimg.core.progress import Progress, silent
from jimg.core.spool import Spool
from jimg.core.survey import Survey
from jimg.jobs.choices import Choices
from jimg.jobs.measuring import measure
from jimg.jobs.prepare_choices import PrepareChoices
from jimg.jobs.raw_line import NotApplicableError, RawLine
from jimg.jobs.recipes import Outcome, Step, changed, names_in, run_recipe, shown_gather, steps
from jimg.processing.statics.picking import Picks
from jimg.processing.statics.refraction import Datuming
from jimg.processing.statics.stacking import is_flattened
from jimg.processing.statics.stations import Statics
from jimg.processing.statics.tomography import NearSurface

_USE_PICKS = {"first-arrivals", "first-arrival-mute", "refraction-statics", "delay-time-statics"}


@dataclass(frozen=True, eq=False)
class Prepared:
    survey: Survey
    """Ready to image. After refraction statics, its stations are on the datum."""
    statics: Statics
    """All the shifts that were applied."""
    outcomes: tuple[Outcome, ...]
    killed: np.ndarray | None
    picks: Picks | None
    near_surface: NearSurface | None
    datuming: Datuming | None
    residual: Statics | None
    shown: np.ndarray
    """The traces of the views' gather."""
    notes: tuple[str, ...]
    parameters: dict[str, Any]


def chosen_steps(choices: PrepareChoices, recipe: Sequence[Step] | None = None) -> list[Step]:
    """Those of the recipe, by default the paper's, as the choices change it."""
    only, skip, include = map(names_in, (choices.only, choices.skip, choices.include))
    named = [name for name in only if name not in skip] + include
    chosen = changed(steps("prepare") if recipe is None else recipe, skip, named)
    # Refraction statics bring the picking that they need.
    named += ["first-arrivals"] * ("refraction-statics" in named)
    if not (chosen := [step for step in chosen if not only or step.name in named]):
        raise InputError("--skip leaves no step to run; drop it.")
    if choices.picks is not None and not _USE_PICKS & {step.name for step in chosen}:
        raise InputError("Picks are given, but no step uses them; add refraction-statics, or drop --picks.")
    return chosen


def prepare(
    survey: Survey,
    choices: PrepareChoices | None = None,
    *,
    recipe: Sequence[Step] | None = None,
    done: Mapping[str, str] | None = None,
    progress: Progress = silent,
) -> Prepared:
    """Runs the chosen steps in the paper's order or a `recipe`'s, and skips, saying why, what does not apply.

    `done` names the steps that the data have had already, each with how that is known.
    """
    choices, geometry = choices or PrepareChoices(), survey.geometry
    chosen, named = chosen_steps(choices, recipe), names_in([*choices.only, *choices.include])
    geometry.require_line("Land processing")
    if choices.band and choices.band[0] >= 0.5 / geometry.time.step:
        raise InputError(
            f"--band starts above the Nyquist frequency, {0.5 / geometry.time.step:g} Hz; lower it."
        )
    traces = survey.traces if isinstance(survey.traces, Spool) else np.asarray(survey.traces, np.float32)
    measured = measure(Survey(traces, geometry), any_offsets=True)
    line = RawLine(traces, geometry, measured, Choices(), choices, progress, survey.origin, forced=True)
    with suppress(NotApplicableError):
        line.flattened = not line.thin and is_flattened(
            traces, geometry, line.need_moveout(guess=True), *line.spectrum
        )
    outcomes = run_recipe(line, chosen, done or {}, named, stacks=not line.thin)
    notes = [f"Skipped {one.step}: {one.summary}." for one in outcomes if not one.applied] + line.notes
    total = Statics.of(geometry, sum(line.shifts.values(), np.zeros((2, len(geometry)))))
    residual = Statics.of(geometry, line.shifts["residual"]) if "residual" in line.shifts else None
    found = line.killed, line.picks, line.near_surface, line.datuming, residual, shown_gather(geometry)
    result = replace(survey, traces=line.traces, geometry=line.geometry)
    return Prepared(result, total, tuple(outcomes), *found, tuple(notes), line.parameters)


def residual_statics(survey: Survey, *, max_shift: float = 0.04, progress: Progress = silent) -> Statics:
    """The source and receiver shifts, of up to about `max_shift` seconds, that strengthen the midpoint stack.

    They hold only what the reflections can tell from structure and velocity, and are zero if none would help.
    """
    if not 0 < max_shift < 1:
        raise InputError(f"The largest static is {max_shift:g}; give it in seconds, as in 0.04.")
    choices = PrepareChoices(only=["residual-statics"], max_static=max_shift)
    return prepare(survey, choices, progress=progress).statics
