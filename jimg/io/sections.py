"""Stacked sections, gathers and velocity sections from SEG-Y and SU."""

import warnings
from typing import Literal

import numpy as np

from jimg.core.area import Area
from jimg.core.errors import InputError, JimgWarning
from jimg.core.grid import Axis, Grid
from jimg.core.limits import check_grid_size, check_memory
from jimg.core.line import Line
from jimg.core.section import Section
from jimg.io.files import Paths, TraceFiles
from jimg.io.headers import FOOT, HeaderBytes
from jimg.io.plausibility import covers_area, length, wild
from jimg.io.positions import coordinates, locate, refuse_angles
from jimg.io.reading import seismic_traces
from jimg.io.spacing import Spacing, split_spacing
from jimg.io.timing import common_axis, delayed, require_interval, sample_interval
from jimg.io.volumes import volume_of
from jimg.io.writing import EXACT_OFFSET

Domain = Literal["time", "depth"]

_DEPTH_CODES = (25, 130)
# Traces within this share of a step of a regular axis are taken to be on it.
_ON_AXIS = 0.1


def read_section(
    path: Paths,
    *,
    line: Line | None = None,
    spacing: Spacing = None,
    domain: Domain | None = None,
    dt: float | None = None,
    header_bytes: HeaderBytes = None,
) -> Section:
    """A stacked section, a velocity section, or gathers that jimg wrote, on a regular grid.

    A 3-D volume comes in a frame of its own, whatever `line` is.

    Args:
        path: The SEG-Y or SU file.
        line: The line to place the section on, by its CDP X/Y; by default, one through them.
        spacing: Metres between traces, and the step down, where the file does not state them.
        domain: What the vertical axis must be. A file that does not say is in time by default.
        dt: The sample interval in seconds, in place of the headers'.
        header_bytes: Fields in other places than the standard's.

    Whatever is assumed or left out is a `JimgWarning`.
    """
    return section_of(TraceFiles(path, header_bytes), line, spacing, domain, dt)


def section_of(
    files: TraceFiles,
    line: Line | None,
    spacing: Spacing,
    domain: Domain | None,
    dt: float | None = None,
    like: Axis | None = None,
) -> Section:
    """As `read_section`. A file with no coordinates and as many traces as `like` is put on that axis."""
    step_x, step_z = split_spacing(spacing)
    if like and step_x is None and len(files) in (1, like.size):
        step_x = like.step
    live = seismic_traces(files)
    domain = _domain(files, domain)
    z, lags = _vertical_axis(files, live, domain, step_z, dt)
    values = delayed(files.read()[live], lags[live], z.size)
    broken = np.zeros(len(files), bool)
    broken[live] = ~np.isfinite(values).all(axis=1)
    if broken.any():
        raise InputError(
            f"{files.name} has NaN or infinite samples in {files.describe(broken)}; repair them."
        )
    points, placed = _midpoints(files, live, step_x)
    values, datum, offsets = values[placed[live]], _datum(files, placed), None
    if files.facts.get("CONTENT") == "gathers":
        values, offsets = _gathers(files, placed, values)
        points, datum = points[:: len(offsets)], None if datum is None else datum[:: len(offsets)]
    if points.ndim == 2 and (
        "Y STEP (M)" in files.facts or (not files.facts and covers_area(points, points))
    ):
        headers = np.flatnonzero(placed)[:: 1 if offsets is None else len(offsets)]
        section = volume_of(
            files,
            headers,
            points,
            Section(values, Grid(Axis(len(values), 1), z, domain), Line(), datum, offsets),
        )
        _warn(files)
        return section
    if points.ndim == 1 and like and len(points) == like.size and np.allclose(np.diff(points), like.step):
        x, line = like.values, line or Line()
        files.notes.append(f"{files.name} has no coordinates; its traces are taken to be those of the grid.")
    elif points.ndim == 1:
        x, line = points, line or Line()
        files.notes.append(f"{files.name} has no coordinates; its first trace is taken to be at x = 0.")
    else:
        x, line = _along(files, points, line)
    axis, weights = _regular_axis(files, x)
    check_grid_size((axis.size, z.size), files.name)
    check_memory(axis.size * values[0].nbytes, files.name)
    _warn(files)
    datum = None if datum is None else interpolate(datum, weights)
    return Section(interpolate(values, weights), Grid(axis, z, domain), line, datum, offsets)


def _warn(files: TraceFiles) -> None:
    for note in files.notes:
        warnings.warn(note, JimgWarning, stacklevel=4)


def interpolate(values: np.ndarray, weights: tuple[np.ndarray, np.ndarray, np.ndarray]) -> np.ndarray:
    """Along the first axis, with the neighbours and the shares from `linear_weights`."""
    left, right, share = weights
    share = share.astype(values.dtype).reshape(-1, *[1] * (values.ndim - 1))
    return values[left] * (1 - share) + values[right] * share


def linear_weights(known: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For positions known in any order; the ends are held."""
    order = np.argsort(known, kind="stable")
    place = np.round(np.interp(wanted, known[order], np.arange(len(known))), 9)
    left = place.astype(int)
    return order[left], order[np.minimum(left + 1, len(known) - 1)], place - left


def _fact(files: TraceFiles, name: str) -> float:
    """NaN, which is close to nothing, where the file is not ours."""
    try:
        value = float(files.facts.get(name, "nan"))
    except ValueError:
        return np.nan
    return value if abs(value) < 1e12 else np.nan


def _domain(files: TraceFiles, wanted: Domain | None) -> Domain:
    stated = "depth" if np.isin(files["trid"], _DEPTH_CODES).any() else files.facts.get("DOMAIN")
    if stated not in ("time", "depth"):
        return wanted or "time"
    if wanted and stated != wanted:
        raise InputError(f"{files.name} is a section in {stated}, but one in {wanted} is needed; convert it.")
    return stated


def _vertical_axis(
    files: TraceFiles, live: np.ndarray, domain: Domain, step: float | None, dt: float | None
) -> tuple[Axis, np.ndarray]:
    if domain == "time":
        interval = sample_interval(files, live, dt) or require_interval(files, live, step)
        axis, lags = common_axis(files, live, interval)
    else:
        # Depth borrows the fields of time: metres for milliseconds.
        unit = FOOT if files.blocks[0].feet else 1.0
        if step is None or files.facts:
            stated = sample_interval(files, live, None)
            if stated is None:
                raise InputError(
                    f"{files.name} states no depth step; give it with --spacing DX,DZ in metres."
                )
            # Some programs store whole metres; no model in millimetres is that fine.
            step = stated * unit * (1e6 if stated < 1e-4 and not files.facts else 1e3)
            if not files.facts:
                files.notes.append(
                    f"{files.name} is taken to be in depth, {step:g} m a sample; --spacing DX,DZ sets it."
                )
        axis, lags = common_axis(files, live, step / unit / 1000)
        axis = Axis(axis.size, step, axis.start * unit * 1000)
    start, step = _fact(files, "Z START (S OR M)"), _fact(files, "Z STEP (S OR M)")
    exact = abs(step - axis.step) < 1e-5 * step and abs(start - axis.start) < 1e-2 * step
    return Axis(axis.size, step, start) if exact else axis, lags


def _midpoints(files: TraceFiles, live: np.ndarray, spacing: float | None) -> tuple[np.ndarray, np.ndarray]:
    """World (n, 2) positions, or x alone where there are no coordinates, and the traces they belong to."""
    cdp = coordinates(files, "cdp")[live]
    if not (files.facts.get("CONTENT") in ("section", "gathers") or np.ptp(cdp, axis=0).any()):
        positions = locate(files, live, spacing)
        points = (positions.source + positions.receiver)[:, :2] / 2
        return points if positions.has_coordinates else points[:, 0], positions.placed
    if not files.facts:
        refuse_angles(files, live, cdp, cdp)
    level = np.column_stack([cdp, np.zeros(len(cdp))])
    placed = live.copy()
    placed[live] = ~wild(level, level)
    if (placed != live).any():
        files.notes.append(f"Left out {files.describe(placed != live)} with wild or missing coordinates.")
    return cdp[placed[live]], placed


def _datum(files: TraceFiles, placed: np.ndarray) -> np.ndarray | None:
    if files.facts.get("DATUM") == "none":
        return None
    for name in ("gdel", "gelev"):
        datum = files.metres(name, "scalel")[placed]
        if "DATUM" in files.facts or (datum.any() and np.abs(datum).max() < 12_000):
            return datum
    return None


def _gathers(files: TraceFiles, placed: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    cdp, offset = files["cdp"][placed], files[EXACT_OFFSET][placed] / 1000
    fold = np.count_nonzero(cdp == cdp[0])
    if (
        len(cdp) % fold
        or np.ptp(cdp.reshape(-1, fold), axis=1).any()
        or np.ptp(offset.reshape(-1, fold), axis=0).any()
    ):
        raise InputError(f"The gathers in {files.name} are truncated or were sorted again; write them anew.")
    return values.reshape(-1, fold, values.shape[1]), offset[:fold]


def _along(files: TraceFiles, points: np.ndarray, line: Line | None) -> tuple[np.ndarray, Line]:
    """The x of world positions, and the line that it is measured along."""
    if line is None and (ours := _our_line(files, points)):
        return ours
    if isinstance(line, Area):
        raise InputError(f"{files.name} is a 2-D section and the data are 3-D; give a volume.")
    fitted = line or Line.fit(points, points)
    x, y = fitted.to_local(points).T
    span = float(length(points - points[0]).max())
    if line and np.median(np.abs(y)) > max(0.1 * span, 100):
        raise InputError(
            f"{files.name} lies {np.median(np.abs(y)):,.0f} m to the side of the data's line; give a section "
            "of this line, with CDP X/Y in the same coordinates."
        )
    # Two vertices give only a direction; a fitted line has more, and ends where its stations do.
    if line and len(line.vertices) > 2:
        first, last = line.to_local(np.array([line.vertices[0], line.vertices[-1]]))[:, 0]
        if len(x) > 1 and (x.min() > last or x.max() < first):
            raise InputError(
                f"{files.name} lies beyond the end of the data's line; give a section of this line."
            )
    return x, fitted


def _our_x(files: TraceFiles, count: int) -> np.ndarray:
    cdp = files["cdp"]
    numbers = cdp[np.sort(np.unique(cdp, return_index=True)[1])]
    x = _fact(files, "X START (M)") + (numbers - 1) * _fact(files, "X STEP (M)")
    return x if len(x) == count else np.full(count, np.nan)


def _our_line(files: TraceFiles, points: np.ndarray) -> tuple[np.ndarray, Line] | None:
    """The x that we wrote and a line that gives it, unless the coordinates have been changed since."""
    x, steps = _our_x(files, len(points)), length(np.diff(points, axis=0))
    if not (np.isfinite(x).all() and steps.all() and np.allclose(steps, np.diff(x), rtol=0.05, atol=0.02)):
        return None
    if np.ptp(points[:, 1]) == 0 and np.allclose(points[:, 0], x, rtol=0, atol=0.01):
        northing = float(points[0, 1])
        return x, Line(((0.0, northing), (1.0, northing)))
    vertices = points if len(points) > 1 else points + np.array([[0, 0], [1, 0]])
    return x, Line(tuple((float(east), float(north)) for east, north in vertices), float(x[0]))


def _regular_axis(files: TraceFiles, x: np.ndarray) -> tuple[Axis, tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The axis for traces at `x`, and the weights that put them on it."""
    ordered, order = np.sort(x), np.argsort(x)
    gaps = np.diff(ordered)
    ours, our_step = np.sort(_our_x(files, len(x))), _fact(files, "X STEP (M)")
    candidates = [Axis(len(x), our_step, ours[0])] if our_step > 0 and np.isfinite(ours).all() else []
    if not gaps.size:
        candidates.append(Axis(1, our_step if our_step > 0 else 1.0, x[0]))
    elif np.mean(gaps < 0.05 * gaps.mean()) > 0.25 or np.median(gaps) < 1e-6:
        raise InputError(
            f"{files.name} has several traces at a position, so it is not a stacked section; stack it first."
        )
    else:
        candidates.append(Axis(len(x), gaps.mean(), ordered[0]))
    for axis in candidates:
        if np.abs(axis.values - ordered).max() <= _ON_AXIS * axis.step:
            return axis, (order, order, np.zeros(len(x)))
    size = round(np.ptp(x) / np.median(gaps)) + 1
    if size > 100 * len(x):
        raise InputError(f"The traces of {files.name} are too unevenly spaced for a section; check CDP X/Y.")
    axis = Axis(size, np.ptp(x) / (size - 1), ordered[0])
    files.notes.append(f"The traces of {files.name} are unevenly spaced; interpolated to {axis.step:.4g} m.")
    return axis, linear_weights(x, axis.values)
