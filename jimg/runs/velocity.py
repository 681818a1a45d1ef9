"""What a user gives of the earth: a velocity in time or depth, guide picks, eta, or an earlier result."""

import json
import os
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jimg.core.acquisition import flat_datum, floating_datum
from jimg.core.geometry import Geometry
from jimg.core.grid import Grid
from jimg.core.line import Line
from jimg.core.section import Section
from jimg.io.inputs import PathLike, check_domain
from jimg.io.segy.sections import interpolate, linear_weights, read_section
from jimg.io.velocity.checks import KINDS, Kind
from jimg.io.velocity.exchange import load_any_velocity
from jimg.io.velocity.models import as_number, check_coverage, columns_at, place_velocity, read_velocity
from jimg.io.velocity.picks import read_guide
from jimg.processing.choices import Choices, datum_for, guide_on, image_grid
from jimg.runs.result import Result
from jimg.runs.run import Run
from jimg.runtime.errors import InputError
from jimg.velocity.anellipticity import effective_eta, interval_eta
from jimg.velocity.time_to_depth import running_integral
from jimg.workflows.job import ImagingJob
from jimg.workflows.quality import Check
from jimg.workflows.well_tie import stretched

Velocity = float | PathLike | Section
"""A constant in m/s, a velocity file, or a section on any grid."""
Guide = PathLike | np.ndarray
"""A file of picks, or rows of x in metres along the line, time in seconds and rms velocity in m/s."""
Eta = float | PathLike | Section
_VELOCITIES = ("velocity.sgy", "migration_velocity.sgy", "depth_velocity.sgy")
# Datums that differ by less than this share of a bin are the same.
_SAME_DATUM = 0.4


def described(velocity: Velocity | Result) -> str:
    """The velocity as run.json names it."""
    return f"a {type(velocity).__name__}" if isinstance(velocity, Section | Result) else str(velocity)


def load_velocity(
    run: Run, velocity: Velocity, grid: Grid, geometry: Geometry, datum: np.ndarray | float | str | None
) -> tuple[np.ndarray, np.ndarray]:
    """The velocity on `grid`, and its datum: the one given, else the velocity's own, else the survey's.

    The survey's datum is floating in time and flat in depth.
    """
    columns, in_depth = grid.shape[:-1], grid.domain == "depth"

    def choose(own: np.ndarray | None) -> np.ndarray:
        if datum is None and own is not None and not (in_depth and np.ptp(own) > 1e-6):
            run.log("note: the datum is the velocity file's")
            return own
        if datum is None and in_depth:
            level = flat_datum(geometry) if own is None else max(flat_datum(geometry), float(own.max()))
            if level:
                run.note(f"depth 0 is at elevation {level:g} m; --datum sets another")
            return np.full(columns, level)
        floating = datum is None or isinstance(datum, str)
        chosen = floating_datum(geometry, *grid.lateral) if floating else np.full(columns, datum, float)
        gap = 0.0 if own is None or in_depth else float(np.abs(own - chosen).max())
        if gap > _SAME_DATUM * grid.x.step:
            run.note(
                f"The velocity was made for a datum up to {gap:.3g} m from this one, and is shifted to it"
            )
        return chosen

    if getattr(velocity, "ndim", 0):
        raise InputError("`velocity` is a bare array; give it its grid, as in jimg.Section(values, grid).")
    values, chosen = place_velocity(
        velocity, grid, geometry.line, **run.velocity_format, choose_datum=choose, counted=True
    )
    return values, np.asarray(chosen, np.float64)


def on_datum(run: Run, choices: Choices, geometry: Geometry, datum: np.ndarray | float) -> Choices:
    """The choices with a velocity's flat datum, unless the user has chosen a datum."""
    own = datum_for(geometry, image_grid(geometry, choices), choices)
    if choices.datum is not None or np.ptp(datum) or np.abs(own - datum).max() <= 0.01:
        return choices
    run.note(f"the datum is that of the given velocity, {np.max(datum):g} m")
    return replace(choices, datum=float(np.max(datum)))


def guided(run: Run, choices: Choices, geometry: Geometry, guide: Guide) -> Choices:
    """The choices with the guide's picks, moved to the image's datum and checked before any long work."""
    grid = image_grid(geometry, choices)
    is_file = isinstance(guide, str | os.PathLike)
    picks, datum = read_guide(Path(guide), grid, geometry.line) if is_file else (guide, None)
    if datum is not None:
        choices, (x, time, velocity) = on_datum(run, choices, geometry, datum), np.transpose(picks)
        ours = datum_for(geometry, grid, choices).reshape(grid.x.size, -1).mean(axis=1)
        raised = np.interp(x, grid.x.values, ours) - datum
        picks = np.column_stack([x, time + 2 * raised / velocity, velocity])
    choices = replace(choices, guide=picks)
    guide_on(grid, choices)
    return choices


def read_eta(eta: Eta | None, line: Line) -> Section | float | None:
    """The number or the section in time that `eta` stands for."""
    if eta is None:
        return None
    found = eta if isinstance(eta, Section) else as_number(eta)
    found = read_section(Path(str(eta)), line=line) if found is None else found
    if isinstance(found, Section):
        check_domain("`eta`", found.grid.domain, "time")
    _check_range(found, "`eta`")
    return found


def _check_range(given: Section | float, name: str) -> None:
    values = np.asarray(getattr(given, "values", given))
    if not ((values > -0.3) & (values < 1)).all():
        raise InputError(f"{name} is NaN or out of range; give a fraction between -0.3 and 1, such as 0.1.")


def _on_grid(section: Section, grid: Grid, line: Line) -> np.ndarray:
    """Interpolates eta or delta. They are smooth, so a change of datum is left out."""
    values, outside = columns_at(section, section.values, grid, line)
    check_coverage(Path("Eta"), section.grid, grid, outside)
    values = interpolate(values.T, linear_weights(section.grid.z.values, grid.z.values)).T
    return np.ascontiguousarray(values, np.float32)


def eta_on(job: ImagingJob, eta: Section | float, rms: np.ndarray | None) -> np.ndarray:
    """The effective eta on the job's grid. A number is the rock's, so at sea the water dilutes it."""
    if isinstance(eta, Section):
        return _on_grid(eta, job.grid, job.geometry.line)
    if (floor := job.known.sea_floor) is None:
        return np.full(job.grid.shape, eta, np.float32)
    rms = np.broadcast_to(job.trend if rms is None else rms, job.grid.shape)
    return np.sign(eta, dtype=np.float32) * effective_eta(
        abs(eta) * (job.grid.z.values > floor[:, None]), rms, job.grid.z
    )


def from_result(run: Run, velocity: object, name: str, grid: Grid, line: Line) -> np.ndarray | None:
    """A result's "eta" or "delta" on `grid`, if `velocity` is that result, its folder or its file."""
    if isinstance(velocity, Result):
        section = velocity.sections.get(name)
    elif isinstance(velocity, str | os.PathLike):
        given = Path(velocity)
        path = (given.parent if given.name in _VELOCITIES else given) / f"{name}.sgy"
        section = read_section(path, line=line) if os.path.isfile(path) else None
    else:
        return None
    if not section or section.grid.domain != grid.domain or not section.values.any():
        return None
    run.note(f"{name} is that of the velocity's result")
    _check_range(section, name)
    return _on_grid(section, grid, line)


class Start(NamedTuple):
    """The velocity that depth imaging starts from, at the image's x."""

    velocity: Section
    interval: bool = False
    """Whether a velocity in time is interval velocity, and not rms."""
    checks: tuple[Check, ...] = ()
    """The checks of the run that found it."""
    eta: Section | None = None
    """The interval anellipticity, on the velocity's grid."""

    def with_eta(self, eta: np.ndarray | None) -> "Start":
        """With the eta of the velocity's own result: effective in time, and interval in depth."""
        if eta is None or not eta.any():
            return self
        if self.velocity.grid.domain == "time":
            eta = interval_eta(eta, self.velocity.values, self.velocity.grid.z)
        return self._replace(eta=replace(self.velocity, values=eta))


def load_start(run: Run, given: Velocity | Result, kind: Kind | None, grid: Grid, line: Line) -> Start:
    """Reads a velocity of any kind, or that of a result or its folder. `grid` is the image's in time."""
    checks, name = (), Path("The velocity")
    if isinstance(given, Result):
        model, checks = given.velocity, given.quality.checks
    elif isinstance(given, Section):
        model = given
    elif as_number(given) is not None:
        return Start(Section(read_velocity(given, grid, line), grid, line), interval=True)
    else:
        name, stated = Path(str(given)), kind
        if name.is_dir():
            name, checks, stated = _velocity_in(name), _checks_in(run, name / "run.json"), "by its folder"
        model, kind, _ = load_any_velocity(
            name, kind, layered=False, like=(grid.x, line), **run.velocity_format
        )
        if not stated:
            run.note(f"{name} is taken as {KINDS[kind]}; --velocity-kind says otherwise")
    if model.grid.y:
        raise InputError(f"{name} is a 3-D volume and the data are a line; give the section along it.")
    target = replace(model.grid, x=grid.x)
    values, outside = columns_at(model, model.values, target, line)
    check_coverage(name, model.grid, target if target.domain == "depth" else grid, outside)
    datum = None if model.datum is None else columns_at(model, model.datum, target, line)[0]
    model = Section(np.asarray(values, np.float32), target, line, datum)
    eta = from_result(run, given, "eta", target, line)
    if (delta := from_result(run, given, "delta", target, line)) is not None:
        # The tomography works with the NMO velocity, so an earlier tie to a well is undone.
        depths = running_integral(ratio := np.sqrt(1 + 2 * delta), target.z)
        eta = eta if eta is None else stretched(replace(model, values=eta), depths).values
        model = stretched(replace(model, values=model.values * ratio), depths)
    return Start(model, kind == "interval", checks).with_eta(eta)


def _velocity_in(folder: Path) -> Path:
    for path in (folder / "depth_velocity.sgy", folder / "velocity.sgy"):
        if path.is_file():
            return path
    raise InputError(
        f"The folder {folder} holds no depth_velocity.sgy or velocity.sgy; give that of a result."
    )


def _checks_in(run: Run, path: Path) -> tuple[Check, ...]:
    try:
        return tuple(
            Check(
                *(str(one["name"]), float(one["value"]), float(one["limit"]), one["passed"] is True),
                meaning=str(one["meaning"]),
                advice=str(one.get("advice", "")),
            )
            for one in json.loads(path.read_bytes())["quality"]["checks"]
        )
    except (OSError, ValueError, LookupError, TypeError, ArithmeticError, RecursionError):
        run.note(f"{path} holds no checks that can be read, so that run's doubts are not carried over")
        return ()
