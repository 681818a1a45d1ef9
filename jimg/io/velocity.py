"""Velocity models from numbers, SEG-Y, NumPy and raw files, and picks."""

import math
import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from jimg.core.errors import InputError, JimgWarning
from jimg.core.grid import Axis, Grid
from jimg.core.limits import check_grid_size
from jimg.core.line import Line
from jimg.core.section import Section
from jimg.core.velocity import check_velocity
from jimg.io.arrays import fits_raw, is_npy, is_text, read_npy, read_raw
from jimg.io.files import PathLike, TraceFiles
from jimg.io.headers import FOOT
from jimg.io.layout import NotSeismicError
from jimg.io.sections import Domain, interpolate, linear_weights, section_of
from jimg.io.spacing import Spacing, split_spacing
from jimg.io.tables import read_table
from jimg.io.volumes import nearest_live

_FASTEST = 20_000.0
# The share of the grid's width that may lie beyond the model's sides, and of its height that must be in it.
_LARGEST_EXTENSION = 0.2
_LEAST_HEIGHT = 0.1
# No time axis is coarser than this in seconds, and no depth axis finer in metres.
_TIME_OR_DEPTH_STEP = 0.1
_UNITS = {"time": "s", "depth": "m"}


def read_velocity(
    spec: float | PathLike,
    grid: Grid,
    line: Line,
    *,
    spacing: Spacing = None,
    shape: Sequence[int] | None = None,
) -> np.ndarray:
    """A velocity in m/s on `grid`, as float32.

    Args:
        spec: A number; a SEG-Y or SU section on any grid; a `.npy` or raw array, (x, z), from x = 0 and
            z = 0; or CSV picks headed x, time (or depth) and velocity.
        grid: Where the velocity is wanted.
        line: The line of the grid, on which a section's CDP X/Y are placed.
        spacing: An array's steps along the line and down. One with the grid's shape needs none.
        shape: A raw file's (x, z) size.
    """
    check_grid_size(grid.shape, "The grid")
    if (constant := as_number(spec)) is not None:
        _check(np.asarray(constant), None)
        return np.full(grid.shape, constant, np.float32)
    path = Path(str(spec))
    if is_text(path) and not (shape is not None and fits_raw(path, shape)):
        return _from_picks(path, grid).astype(np.float32)
    model = _read_model(path, grid.domain, line, spacing, shape, grid)
    if model.grid.y and not grid.y:
        raise InputError(f"{path} is a 3-D volume and the data are a line; give the section along it.")
    if grid.y and not model.grid.y and model.grid.x.size > 1:
        raise InputError(f"{path} is a 2-D section and the data are 3-D; give a volume or one profile.")
    values, outside = columns_at(model, model.values, grid, line)
    _check_coverage(path, model.grid, grid, outside)
    values = interpolate(values.T, linear_weights(model.grid.z.values, grid.z.values)).T
    return np.ascontiguousarray(values, np.float32)


def columns_at(model: Section, values: np.ndarray, grid: Grid, line: Line) -> tuple[np.ndarray, float]:
    """`values`, on the model's columns, at those of a grid; and the share of those beyond its sides."""
    if model.grid.x.size == 1 and not model.grid.y:  # A profile holds everywhere.
        return np.broadcast_to(values[0], grid.shape[:-1] + values.shape[1:]), 0.0
    at = [mesh.ravel() for mesh in np.meshgrid(*(axis.values for axis in grid.lateral), indexing="ij")]
    if grid.y:
        at = model.line.to_local(line.to_world(*at)).T
    pairs = list(zip(model.grid.lateral, at, strict=True))
    beyond = np.any([(x < axis.start - axis.step) | (x > axis.end + axis.step) for axis, x in pairs], axis=0)
    weights = [linear_weights(axis.values, x) for axis, x in pairs]
    if not grid.y:
        return interpolate(values, weights[0]), float(beyond.mean())
    (left, right, share), (near, far, up), rows = *weights, values.reshape(-1, *values.shape[2:])
    first, second = (
        interpolate(rows, (k * values.shape[1] + near, k * values.shape[1] + far, up)) for k in (left, right)
    )
    first += share.astype(first.dtype).reshape(-1, *[1] * (first.ndim - 1)) * (second - first)
    return first.reshape(grid.shape[:-1] + values.shape[2:]), float(beyond.mean())


def read_velocity_model(
    spec: PathLike,
    *,
    domain: Domain,
    line: Line | None = None,
    spacing: Spacing = None,
    shape: Sequence[int] | None = None,
) -> Section:
    """A velocity file on its own grid, in m/s. Arrays start at x = 0 and z = 0."""
    if as_number(spec) is not None or (shape is None and is_text(Path(spec))):
        raise InputError(f"The velocity {spec} has no grid of its own; give a SEG-Y, .npy or raw model.")
    return _read_model(Path(spec), domain, line, spacing, shape, None)


def as_number(spec: float | PathLike) -> float | None:
    """The constant velocity that `spec` is, or None for a file."""
    try:
        return None if os.path.isfile(str(spec)) else float(str(spec))
    except ValueError:
        return None


def _check(values: np.ndarray, path: Path | None) -> None:
    prefix = f"{path}: " if path else ""
    try:
        check_velocity(values)
    except InputError as error:
        raise InputError(f"{prefix}{error}") from None
    if values.max() > _FASTEST:
        raise InputError(f"{prefix}The velocity reaches {values.max():g}, faster than any rock; give m/s.")


def _read_model(
    path: Path,
    domain: Domain,
    line: Line | None,
    spacing: Spacing,
    shape: Sequence[int] | None,
    grid: Grid | None,
) -> Section:
    if is_npy(path):
        values = read_npy(path)
    elif shape is not None and fits_raw(path, shape):
        values = read_raw(path, shape)
    else:
        try:
            files = TraceFiles(path)
        except NotSeismicError as error:
            cure = "If it holds raw floats, give --shape NX,NZ and --spacing."
            if shape is not None:
                cure = (
                    f"Nor are its {path.stat().st_size:,} bytes the floats of {tuple(shape)}; check --shape."
                )
            raise InputError(f"{error} {cure}") from None
        return _from_traces(files, domain, line, spacing, grid)
    _check(values, path)
    if values.ndim == 1 and grid:
        # The last number of the spacing is the step down, unless one number is there for the data's sake.
        step_x, step_z = split_spacing(spacing)
        on_grid, step = len(values) == grid.z.size and step_z is None, step_z or step_x
        z = grid.z if on_grid else _array_grid(path, (1, len(values)), domain, step and (step, step), None).z
        return Section(values[None], Grid(Axis(1, 1.0), z, domain))
    if values.ndim == 3 and (grid is None or grid.y):
        return Section(values, _volume_grid(path, values.shape, domain, spacing, grid), line or Line())
    if values.ndim != 2:
        raise InputError(f"{path} has shape {values.shape}; give (x, {domain}) in 2-D, or (x, y, {domain}).")
    if not (shape is not None and tuple(shape) == values.shape and is_npy(path)):
        _check_orientation(path, values, domain, grid)
    return Section(values, _array_grid(path, values.shape, domain, spacing, grid), line or Line())


def _from_traces(
    files: TraceFiles, domain: Domain, line: Line | None, spacing: Spacing, grid: Grid | None
) -> Section:
    section, path = section_of(files, line, spacing, domain, like=grid.x if grid else None), files.paths[0]
    if section.offsets is not None:
        raise InputError(f"{path} holds gathers; give a velocity section.")
    if section.grid.y and section.values.any():
        # A survey's outline leaves the corners of its volume empty.
        section = replace(
            section, values=section.values[nearest_live(np.abs(section.values).max(axis=-1) > 0)]
        )
    if files.blocks[0].feet:
        warnings.warn(f"{path} is in feet, so its velocities are taken as ft/s.", JimgWarning, stacklevel=4)
        section = replace(section, values=section.values * FOOT)
    _check(section.values, path)
    return section


def _array_grid(
    path: Path, shape: Sequence[int], domain: Domain, spacing: Spacing, grid: Grid | None
) -> Grid:
    step_x, step_z = split_spacing(spacing)
    if grid and tuple(shape) == grid.shape:
        pairs = ((step_x, grid.x.step), (step_z, grid.z.step))
        if all(given is None or math.isclose(given, step, rel_tol=1e-3) for given, step in pairs):
            return grid
    if step_z is None and grid and domain == "time" and shape[1] == grid.z.size:
        step_z = grid.z.step
    step_z = step_z or (step_x if domain == "depth" else None)
    if step_x is None or step_z is None:
        mismatch = f", not the grid's {grid.shape}" if grid else ""
        example = "DX,DT in metres and seconds" if domain == "time" else "DX or DX,DZ in metres"
        raise InputError(
            f"{path} has shape {tuple(shape)}{mismatch}; give its cell size as --spacing {example}."
        )
    if domain == "time" and step_z > _TIME_OR_DEPTH_STEP * 5:
        raise InputError(
            f"A step of {step_z:g} for {path} looks like depth or milliseconds, but an rms velocity in time "
            "is needed; give --spacing DX,DT in metres and seconds."
        )
    if domain == "depth" and step_z < _TIME_OR_DEPTH_STEP and step_z < step_x / 100:
        raise InputError(
            f"A step of {step_z:g} for {path} looks like time, but an interval velocity in depth is needed; "
            "give --spacing DX,DZ in metres."
        )
    return Grid(Axis(shape[0], step_x), Axis(shape[1], step_z), domain)


def _volume_grid(
    path: Path, shape: Sequence[int], domain: Domain, spacing: Spacing, grid: Grid | None
) -> Grid:
    """One spacing serves both x and y."""
    if grid and tuple(shape) == grid.shape and spacing is None:
        return grid
    if grid and tuple(shape) != grid.shape and sorted(shape) == sorted(grid.shape):
        raise InputError(f"{path} has shape {tuple(shape)}, not {grid.shape}; save it as (x, y, {domain}).")
    section = _array_grid(path, (shape[0], shape[2]), domain, spacing, None)
    return replace(section, y=Axis(shape[1], section.x.step))


def _check_orientation(path: Path, values: np.ndarray, domain: Domain, grid: Grid | None) -> None:
    def rise(profile: np.ndarray) -> float:
        third = max(len(profile) // 3, 1)
        return float((profile[-third:].mean() - profile[:third].mean()) / profile.mean())

    cure = f"save it as (x, {domain}), with {domain} as the last axis"
    if grid and values.shape[0] != values.shape[1]:
        if values.shape == grid.shape:
            return
        if values.shape == grid.shape[::-1]:
            raise InputError(f"{path} has shape {values.shape}, the grid's transposed; {cure}.")
    sideways, down = rise(values.mean(axis=1)), rise(values.mean(axis=0))
    if sideways > max(0.1, 2.5 * abs(down)):
        raise InputError(
            f"{path} looks transposed: its velocity rises along the line, not with {domain}. If so, {cure}; "
            f"if not, save it as .npy and confirm with --shape {values.shape[0]},{values.shape[1]}."
        )


def _span(axis: Axis) -> str:
    return f"{axis.start:.6g} to {axis.end:.6g}"


def _check_coverage(path: Path, model: Grid, grid: Grid, outside: float) -> None:
    z, unit = model.z, _UNITS[grid.domain]
    spans = f"{path} covers x = {_span(model.x)} m and the grid {_span(grid.x)} m"
    if grid.y:
        spans = f"{path} misses {outside:.0%} of the grid's area"
    if outside > _LARGEST_EXTENSION:
        raise InputError(
            f"{spans}; give a velocity for the whole line, or check its spacing and coordinates."
        )
    heights = f"{path} covers {_span(z)} {unit} and the grid {_span(grid.z)} {unit}"
    inside = (grid.z.values >= z.start - z.step) & (grid.z.values <= z.end + z.step)
    if inside.mean() < _LEAST_HEIGHT:
        raise InputError(f"{heights}; give a velocity in {grid.domain} for that range, or check its spacing.")
    if outside:
        warnings.warn(f"{spans}; its edges are extended.", JimgWarning, stacklevel=3)
    if not inside.all():
        warnings.warn(f"{heights}; its end values are held.", JimgWarning, stacklevel=3)


def _from_picks(path: Path, grid: Grid) -> np.ndarray:
    """Linear between the picks of a location, then between locations, and held beyond the last."""
    other = "depth" if grid.domain == "time" else "time"
    try:
        table = read_table(path, ("x", grid.domain, "velocity"), optional=("x",))
    except InputError as error:
        try:
            read_table(path, (other, "velocity"))
        except InputError:
            raise error from None
        raise InputError(f"{path} has picks in {other}, but {grid.domain} is needed; convert them.") from None
    z, velocity, unit = table[grid.domain], table["velocity"], _UNITS[grid.domain]
    _check(velocity, path)
    reach = max(abs(grid.z.end), grid.z.step)
    if z.max() > (max(20 * reach, 30) if grid.domain == "time" else 1e5) or 0 < z.max() < reach / 100:
        raise InputError(
            f"The picks in {path} reach {z.max():g} and the grid {grid.z.end:g} {unit}; give "
            f"{grid.domain} in {unit}, or put the unit in the heading, as in 'time (ms)'."
        )
    if "x" not in table and (np.diff(z) > 0).any() and (np.diff(z) < 0).any():
        raise InputError(
            f"The picks in {path} are out of order, as if from several locations; sort them, or give each "
            "location in metres in a column headed x."
        )
    x = table.get("x", np.zeros(len(z)))
    locations = np.unique(x)
    width = grid.x.end - grid.x.start
    if len(locations) > 1 and (x.min() > grid.x.end or x.max() < grid.x.start or np.ptp(x) < width / 200):
        raise InputError(
            f"The picks in {path} lie at x = {x.min():g} to {x.max():g} and the grid at "
            f"{_span(grid.x)} m; give x in metres along the line."
        )
    profiles = []
    for location in locations:
        levels, speeds = np.unique(np.column_stack([z, velocity])[x == location], axis=0).T
        if not np.diff(levels).all():
            raise InputError(
                f"{path} has two velocities at {levels[np.argmin(np.diff(levels))]:g} {unit} in one place; "
                "keep one, or give each location its own value in a column headed x."
            )
        profiles.append(np.interp(grid.z.values, levels, speeds))
    if grid.y:
        if len(locations) > 1:
            raise InputError(
                f"{path} has picks along a line and the data are 3-D; give a volume or one profile."
            )
        return np.broadcast_to(profiles[0], grid.shape)
    return interpolate(np.array(profiles), linear_weights(locations, grid.x.values))
