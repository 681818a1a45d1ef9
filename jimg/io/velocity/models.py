"""Reads a velocity from a number or a file of any format, and puts it on a grid."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from jimg.core.grid import Axis, Grid
from jimg.core.line import Line
from jimg.core.section import Section, resampled
from jimg.io.geometry.positions import subset
from jimg.io.inputs import PathLike
from jimg.io.segy.opening import open_beside
from jimg.io.segy.sections import Domain, interpolate, linear_weights, nearest_live, section_of
from jimg.io.segy.writing import UNPLACED
from jimg.io.traces.files import TraceFiles
from jimg.io.traces.headers import HeaderBytes
from jimg.io.traces.layout import NotSeismicError
from jimg.io.units import FOOT, Spacing
from jimg.io.velocity.arrays import file_format, read_array, read_rsf
from jimg.io.velocity.checks import UNITS, Kind, VelocityFile, check_values, require_rms, stated_kind
from jimg.io.velocity.picks import functions, picks_on, read_velocity_picks
from jimg.runtime.errors import InputError, warn
from jimg.runtime.limits import check_grid_size

# At most this share of the grid's width may lie beyond the model, and at least this of its height in it.
_LARGEST_EXTENSION = 0.2
_LEAST_HEIGHT = 0.1


def read_velocity(
    spec: float | PathLike | Section,
    grid: Grid,
    line: Line,
    *,
    spacing: Spacing = None,
    shape: Sequence[float] | None = None,
) -> np.ndarray:
    """Reads a velocity and interpolates it onto a grid. Returns float32 m/s with the grid's shape.

    Args:
        spec: A number in m/s; a `Section`; a SEG-Y or SU section on any grid; a `.npy` or raw (x, z) array,
            from x = 0 and z = 0; Madagascar's RSF; or picks: a table headed x (or cdp), time (or depth) and
            velocity, Seismic Unix's cdp=, tnmo= and vnmo=, or VFUNC cards.
        grid: Where the velocity is wanted: as rms velocity in time, or as interval velocity in depth.
        line: The grid's line, usually `survey.geometry.line`, on which a section's CDP X/Y are placed.
        spacing: An array's steps along the line (m) and down (s or m). One of the grid's shape needs none.
        shape: A raw file's (x, z) size.

    >>> grid = jimg.Grid(jimg.Axis(2, 25.0), jimg.Axis(3, 0.5))
    >>> np.savetxt("picks.csv", [[0, 1500], [1, 2500]], header="time velocity")
    >>> jimg.read_velocity("picks.csv", grid, jimg.Geometry.along_line(0, [50], grid.z).line)[0].tolist()
    [1500.0, 2000.0, 2500.0]
    """
    return place_velocity(spec, grid, line, spacing=spacing, shape=shape)[0]


def place_velocity(
    spec: float | PathLike | Section,
    grid: Grid,
    line: Line,
    *,
    spacing: Spacing = None,
    shape: Sequence[float] | None = None,
    header_bytes: HeaderBytes = None,
    choose_datum: Callable[[np.ndarray | None], np.ndarray | None] = lambda own: own,
    counted: bool = False,
) -> tuple[np.ndarray, np.ndarray | None]:
    """`read_velocity`, moved to the datum that `choose_datum` returns for the file's own. Returns both.

    With `counted`, CDP numbers count the grid's columns from 1, as in an image, if the line has none.
    """
    check_grid_size(grid.shape, "The grid")
    path = Path("The section" if isinstance(spec, Section) else str(spec))
    if isinstance(spec, Section):
        if spec.grid.domain != grid.domain or spec.offsets is not None:
            raise InputError(f"The velocity must be a section in {grid.domain}; convert it.")
        check_values((model := replace(spec, values=np.asarray(spec.values))).values, None)
    elif (constant := as_number(spec)) is not None:
        check_values(np.asarray(constant), None)
        return np.full(grid.shape, constant, np.float32), choose_datum(None)
    elif file_format(path, shape) == "text":
        picks = read_velocity_picks(path, grid.domain)
        values = picks_on(picks, grid, line, counted).astype(np.float32)
        if grid.domain == "time":
            require_rms(path, picks.kind, functions(picks)[1])
        own = None if picks.datum is None else np.full(grid.shape[:-1], picks.datum)
        model = Section(values, grid, line, own)
    else:
        model, kind, _ = read_gridded(path, grid.domain, line, spacing, shape, header_bytes, grid)
        require_rms_model(path, model, kind)
    if model.grid.y and not grid.y:
        raise InputError(f"{path} is a 3-D volume and the data are a line; give the section along it.")
    if grid.y and not model.grid.y and model.grid.x.size > 1:
        raise InputError(f"{path} is a 2-D section and the data are 3-D; give a volume or one profile.")
    values, outside = columns_at(model, model.values, grid, line)
    own = None if model.datum is None else np.array(columns_at(model, model.datum, grid, line)[0])
    datum, z = choose_datum(own), model.grid.z
    raised = np.zeros(1) if own is None or datum is None else datum - own
    covered = replace(z, start=z.start + raised.min()) if grid.domain == "depth" else z
    check_coverage(path, replace(model.grid, z=covered), grid, outside)
    if not raised.any():
        values = interpolate(values.T, linear_weights(z.values, grid.z.values)).T
    elif grid.domain == "time":
        values = _rms_from_datum(values, z, grid.z, raised)
    else:
        values = resampled(values, z, grid.z, raised, hold=True)
    return np.ascontiguousarray(values, np.float32), datum


def _rms_from_datum(rms: np.ndarray, own: Axis, wanted: Axis, raised: np.ndarray) -> np.ndarray:
    """Rms velocities from a datum that is `raised` in metres above their own.

    A higher datum adds a layer of the topmost velocity, and a lower one takes the top layers off.
    """
    moved, known = [], own.values
    later = np.maximum(wanted.values, 1e-3 * wanted.step)
    for column, height in zip(rms.reshape(-1, own.size), np.ravel(raised), strict=True):
        depths = np.maximum.accumulate(column * known / 2)
        zero = -2 * height / np.interp(-height, depths, column)
        times = zero + np.r_[0, later]
        # By Dix, v**2 t adds up over layers.
        moment = times * np.interp(times, known, column) ** 2
        moved.append(np.sqrt(np.maximum((moment[1:] - moment[0]) / later, column.min() ** 2)))
    return np.reshape(moved, (*rms.shape[:-1], wanted.size))


def columns_at(model: Section, values: np.ndarray, grid: Grid, line: Line) -> tuple[np.ndarray, float]:
    """Interpolates `values` from the model's columns to a grid's. Also returns the share beyond its sides."""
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


def require_rms_model(path: Path, model: Section, kind: Kind | None) -> None:
    if model.grid.domain == "time":
        columns = subset(model.values.reshape(-1, model.grid.z.size))
        require_rms(path, kind, ((model.grid.z.values, column) for column in columns))


def as_number(spec: float | PathLike) -> float | None:
    """The constant velocity that `spec` is, or None for a file."""
    try:
        return None if os.path.isfile(str(spec)) else float(str(spec))
    except ValueError:
        return None


def read_gridded(
    path: Path,
    domain: Domain | None,
    line: Line | None = None,
    spacing: Spacing = None,
    shape: Sequence[float] | None = None,
    header_bytes: HeaderBytes = None,
    grid: Grid | None = None,
) -> VelocityFile:
    """Reads a velocity file, but not picks, on its own grid. An array of the shape of `grid` lies on that.

    With no `domain`, it is in the one that the file states, or else in time.
    """
    stored_as = file_format(path, shape)
    if stored_as == "rsf":
        found = read_rsf(path, domain, line, "time")
    elif stored_as == "traces":
        try:
            files = open_beside(path, header_bytes)
        except NotSeismicError as error:
            cure = "If it holds raw floats, give `shape` NX,NZ and `spacing`."
            if shape is not None:
                cure = (
                    f"Nor are its {path.stat().st_size:,} bytes the floats of {tuple(shape)}; check `shape`."
                )
            raise InputError(f"{error} {cure}") from None
        found = _from_traces(files, section_of(files, line, spacing, domain, like=grid and grid.x))
    else:
        section = read_array(path, domain or "time", spacing, shape, grid)
        return VelocityFile(replace(section, line=line or Line()), None)
    check_values(found.section.values, path)
    return found


def _from_traces(files: TraceFiles, section: Section) -> VelocityFile:
    path, values, facts = files.paths[0], section.values, files.facts
    if section.offsets is not None:
        raise InputError(f"{path} holds gathers; give a velocity section.")
    if section.grid.y and values.any():
        # A survey's outline leaves the corners of its volume empty.
        values = values[nearest_live(np.abs(values).max(axis=-1) > 0)]
    if files.blocks[0].feet:
        warn(f"{path} is in feet, so its velocities are taken as ft/s.")
        values = values * FOOT
    # jimg's own velocities in time are rms unless they say otherwise.
    kind = stated_kind(f"{facts.get('VELOCITY', '')} velocity {files.blocks[0].text}")
    kind = kind or ("rms" if facts else None)
    return VelocityFile(replace(section, values=values), kind, facts.get("POSITION") != UNPLACED)


def _span(axis: Axis) -> str:
    return f"{axis.start:.6g} to {axis.end:.6g}"


def check_coverage(path: Path, model: Grid, grid: Grid, outside: float) -> None:
    """Refuses a model that misses much of the grid, and warns of one that misses a little."""
    z, unit = model.z, UNITS[grid.domain]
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
        warn(f"{spans}; its edges are extended.")
    if not inside.all():
        warn(f"{heights}; its end values are held.")
