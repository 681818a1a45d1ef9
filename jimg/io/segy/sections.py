"""Reads stacked sections, gathers and 3-D volumes from SEG-Y and SU, and puts them on a regular grid."""

from dataclasses import replace
from typing import Literal

import numpy as np
from scipy.ndimage import distance_transform_edt

from jimg.core.area import Area
from jimg.core.grid import Axis, Grid
from jimg.core.line import Line
from jimg.core.section import Section
from jimg.io.geometry.placing import Nominal
from jimg.io.geometry.positions import area_of, covers_area, length, locate, refuse_angles, wild
from jimg.io.inputs import Paths, check_domain
from jimg.io.segy.opening import assign_geometry, open_files, seismic_traces, stated_domain
from jimg.io.segy.reading import with_cdp_numbers
from jimg.io.segy.writing import EXACT_OFFSET, UNPLACED
from jimg.io.traces.files import TraceFiles
from jimg.io.traces.headers import HeaderBytes
from jimg.io.traces.timing import check_lags, common_axis, delayed, require_interval, sample_interval
from jimg.io.units import FOOT, Spacing, split_spacing
from jimg.runtime.errors import InputError, warn
from jimg.runtime.limits import check_grid_size, check_memory

# Traces within this share of a step of a regular axis are taken to be on it.
_ON_AXIS = 0.1
# A volume's traces must lie within this share of a bin of the bin's centre.
_IN_BIN = 0.3
Domain = Literal["time", "depth"]


def interpolate(values: np.ndarray, weights: tuple[np.ndarray, np.ndarray, np.ndarray]) -> np.ndarray:
    """Interpolates along the first axis, with the weights from `linear_weights`."""
    left, right, share = weights
    share = share.astype(values.dtype).reshape(-1, *[1] * (values.ndim - 1))
    return values[left] * (1 - share) + values[right] * share


def linear_weights(known: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each wanted position, its two known neighbours and the second's share. The ends are held."""
    order = np.argsort(known, kind="stable")
    place = np.round(np.interp(wanted, known[order], np.arange(len(known))), 9)
    left = place.astype(int)
    return order[left], order[np.minimum(left + 1, len(known) - 1)], place - left


def _fact(files: TraceFiles, name: str) -> float:
    """A number from jimg's own text header; NaN if the file lacks it."""
    try:
        value = float(files.facts.get(name, "nan"))
    except ValueError:
        return np.nan
    return value if abs(value) < 1e12 else np.nan


def _by_cdp(files: TraceFiles, live: np.ndarray, line: Line | None) -> np.ndarray | None:
    """The traces' x by the CDP numbers of the line's survey; None if their numbers only count from 1."""
    cdp = files["cdp"][live]
    if line is None or line.cdps is None or len(np.unique(cdp)) < max(len(cdp), 2):
        return None
    x, bins = line.cdps.x(cdp), line.cdps.bins
    shared = min(x.max(), bins.end) - max(x.min(), bins.start)
    counted = cdp.min() == 1 and len(cdp) == bins.size and not files.facts
    return x if shared > 0.5 * (bins.end - bins.start) and not counted else None


def _midpoints(files: TraceFiles, live: np.ndarray, spacing: float | None) -> tuple[np.ndarray, np.ndarray]:
    """The traces' (n, 2) world positions, or their x if they have no coordinates; and which are placed."""
    cdp = files.coordinates("cdp")[live]
    ours = files.facts.get("CONTENT") in ("section", "gathers") and files.facts.get("POSITION") != UNPLACED
    if not (ours or np.ptp(cdp, axis=0).any()):
        positions = locate(files, live, spacing)
        points = (positions.source + positions.receiver)[:, :2] / 2
        return points if positions.has_coordinates else points[:, 0], positions.placed
    if not files.facts:
        refuse_angles(files, live, cdp, cdp)
    placed = files.keep(live, ~wild(cdp, cdp), "with wild or missing coordinates")
    return cdp[placed[live]], placed


def _along(files: TraceFiles, points: np.ndarray, line: Line | None) -> tuple[np.ndarray, Line]:
    """The x of world positions, and the line that it is measured along."""
    if line is None and (ours := _stored_line(files, points)):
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


def _stored_x(files: TraceFiles, count: int) -> np.ndarray:
    """The x of each column by jimg's text header; NaN if the file lacks it, or has not `count` CDPs."""
    cdp = files["cdp"]
    numbers = cdp[np.sort(np.unique(cdp, return_index=True)[1])]
    start, bins = _fact(files, "X START (M)"), numbers - 1
    if "FIRST CDP" in files.facts:
        start = _fact(files, "FIRST X (M)")
        bins = (numbers - _fact(files, "FIRST CDP")) / (_fact(files, "CDP INCREMENT") or np.nan)
    x = start + bins * _fact(files, "X STEP (M)")
    return x if len(x) == count else np.full(count, np.nan)


def _stored_line(files: TraceFiles, points: np.ndarray) -> tuple[np.ndarray, Line] | None:
    """The x and the line that jimg wrote, unless the coordinates have been changed since."""
    x, steps = _stored_x(files, len(points)), length(np.diff(points, axis=0))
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
    ours, our_step = np.sort(_stored_x(files, len(x))), _fact(files, "X STEP (M)")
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


def _volume_of(files: TraceFiles, rows: np.ndarray, points: np.ndarray, listed: Section) -> Section:
    """Bins the columns of `listed`, which are the files' `rows` at world `points`. Empty bins hold zeros."""
    area, starts = _stored_frame(files, rows, points) or (area_of(files, rows, points, points), (0.0, 0.0))
    exact = (area.to_local(points) - starts) / area.bin
    index = np.rint(exact).astype(int)
    if np.abs(exact - index).max() > _IN_BIN or len(np.unique(index, axis=0)) < len(index):
        raise InputError(
            f"{files.name} is 3-D, but has not one trace at the centre of each bin; stack it first."
        )
    first = index.min(axis=0)
    sizes, index = np.ptp(index, axis=0) + 1, tuple((index - first).T)
    x, y = (Axis(*axis) for axis in zip(sizes, area.bin, starts + first * np.array(area.bin), strict=True))
    grid = replace(listed.grid, x=x, y=y)
    check_grid_size(grid.shape, files.name)
    check_memory(x.size * y.size * listed.values[0].nbytes, files.name)
    values, column = np.zeros((*sizes, *listed.values.shape[1:]), listed.values.dtype), np.full(sizes, -1)
    values[index], column[index] = listed.values, np.arange(len(points))
    if (column < 0).any():
        files.notes.append(f"{np.mean(column < 0):.0%} of the bins of {files.name} are empty.")
    datum = None if listed.datum is None else listed.datum[column[nearest_live(column >= 0)]]
    return Section(values, grid, area, datum, listed.offsets)


def nearest_live(live: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each bin, the indices of the nearest live one."""
    return tuple(np.asarray(distance_transform_edt(~live, return_distances=False, return_indices=True)))


def _stored_frame(
    files: TraceFiles, rows: np.ndarray, points: np.ndarray
) -> tuple[Area, tuple[float, float]] | None:
    """The frame and the first x and y that jimg wrote, unless the coordinates have been changed since."""
    names = ("ORIGIN (M)", "AT X 10000 M", "X STEP (M)", "Y STEP (M)", "X START (M)", "Y START (M)")
    try:
        words = " ".join(files.facts[name] for name in names).split()
        east, north, far_east, far_north, dx, dy, x, y = map(float, words)
    except (KeyError, ValueError):
        return None
    if not (
        abs(np.hypot(far_east - east, far_north - north) - 1e4) < 1 and 1e-6 < min(dx, dy) < dx + dy < 1e6
    ):
        return None
    area = Area(((east, north), (far_east, far_north)), bin=(dx, dy))
    local = area.to_local(points)
    if not np.allclose(local.min(axis=0), (x, y), rtol=0, atol=0.1 * min(dx, dy)):
        return None
    numbers = []
    for axis, name in enumerate(("xline", "iline")):
        number, bins = files[name][rows], local[:, axis] / area.bin[axis]
        span = bins[-1] - bins[0]
        increment = round((number[-1] - number[0]) / span) if abs(span) > 0.5 else 1
        numbers.append((round(number[0] - increment * bins[0]), increment or 1))
    return replace(area, crosslines=numbers[0], inlines=numbers[1]), (x, y)


def read_section(
    path: Paths,
    *,
    line: Line | None = None,
    spacing: Spacing = None,
    domain: Domain | None = None,
    dt: float | None = None,
    header_bytes: HeaderBytes = None,
) -> Section:
    """Reads a stack, an image, a velocity model, or gathers that jimg wrote, as a `Section`.

    Args:
        path: The SEG-Y or SU file.
        line: The line to place the section on, by its CDP X/Y; by default, a line through them. A 3-D volume
            always gets a frame of its own.
        spacing: Metres between traces, and the step down in seconds or metres, if the file lacks them.
        domain: "time" or "depth": what the vertical axis must be. A file that does not say is in time.
        dt: The sample interval in seconds, in place of the headers'.
        header_bytes: Fields that are not at their standard bytes, as for `read`.

    The values are (x, z) on a regular grid, or (x, y, z). Whatever is assumed is a `JimgWarning`.

    >>> grid = jimg.Grid(jimg.Axis(3, 12.5), jimg.Axis(5, 0.004))
    >>> jimg.write_section("image.sgy", jimg.Section(np.ones(grid.shape), grid))
    >>> jimg.read_section("image.sgy").grid == grid
    True
    """
    return section_of(open_files(path, header_bytes), line, spacing, domain, dt)


def section_of(
    files: TraceFiles,
    line: Line | None,
    spacing: Spacing,
    domain: Domain | None,
    dt: float | None = None,
    like: Axis | None = None,
) -> Section:
    """`read_section` of open files. Traces with no coordinates, as many as `like` has, go on that axis."""
    (step_x, step_z), own_line = split_spacing(spacing), line is None
    if like and step_x is None and len(files) in (1, like.size) and not files.su_axes.d2:
        step_x = like.step
    live = seismic_traces(files)
    check_domain(files.name, stated := stated_domain(files, dt), domain)
    domain = "depth" if "depth" in (stated, domain) else "time"
    assign_geometry(files, live, None, None, Nominal())
    by_number = None if spacing else _by_cdp(files, live, line)
    unplaced = own_line and not spacing and files.facts.get("POSITION") == UNPLACED
    if by_number is not None or unplaced:
        step_x = step_x or 1.0
    z, lags = _vertical_axis(files, live, domain, step_z, dt)
    values = delayed(files.read()[live], lags[live], z.size)
    broken = np.zeros(len(files), bool)
    broken[live] = ~np.isfinite(values).all(axis=1)
    if broken.any():
        raise InputError(
            f"{files.name} has NaN or infinite samples in {files.describe(broken)}; repair them."
        )
    said = len(files.notes)
    points, placed = _midpoints(files, live, step_x)
    values, datum, offsets = values[placed[live]], _datum(files, placed, domain), None
    if files.facts.get("CONTENT") == "gathers":
        values, offsets = _gathers(files, placed, values)
        points, datum = points[:: len(offsets)], None if datum is None else datum[:: len(offsets)]
    if points.ndim == 2 and ("Y STEP (M)" in files.facts if files.facts else covers_area(points, points)):
        headers = np.flatnonzero(placed)[:: 1 if offsets is None else len(offsets)]
        listed = Section(values, Grid(Axis(len(values), 1), z, domain), Line(), datum, offsets)
        section = _volume_of(files, headers, points, listed)
        warn(*files.notes)
        return section
    if points.ndim == 2:
        x, line = _along(files, points, line)
    elif line and by_number is not None:
        x = by_number[placed[live]]
        files.notes[said:] = [f"{files.name} has no coordinates; it is placed by the data's CDP numbers."]
    elif unplaced:
        x, line = points, Line()
        files.notes[said:] = [f"{files.name} has no coordinates; x counts its CDPs."]
    elif like and len(points) == like.size and np.allclose(np.diff(points), like.step):
        x, line = like.values, line or Line()
        files.notes.append(f"{files.name} has no coordinates; its traces are taken to be those of the grid.")
    else:
        x, line = points, line or Line()
        files.notes.append(f"{files.name} has no coordinates; its first trace is taken to be at x = 0.")
    axis, weights = _regular_axis(files, x)
    if own_line and len(x) == placed.sum():
        own = with_cdp_numbers(line, x, files["cdp"][placed])
        line = own if own.cdps and own.cdps[1:] != (1, 1) else line
    check_grid_size((axis.size, z.size), files.name)
    check_memory(axis.size * values[0].nbytes, files.name)
    warn(*files.notes)
    datum = None if datum is None else interpolate(datum, weights)
    return Section(interpolate(values, weights), Grid(axis, z, domain), line, datum, offsets)


def _vertical_axis(
    files: TraceFiles, live: np.ndarray, domain: Domain, step: float | None, dt: float | None
) -> tuple[Axis, np.ndarray]:
    if domain == "time":
        interval = sample_interval(files, live, dt) or require_interval(files, live, step)
        check_lags(files, live, interval)
        axis, lags = common_axis(files, live, interval)
    elif files.su_axes.d1 and step is None:
        return Axis(files.samples, files.su_axes.d1, files.su_axes.f1), np.zeros(len(files))
    else:
        # Depth uses the fields of time, with metres in place of milliseconds.
        unit = FOOT if files.blocks[0].feet else 1.0
        if step is None or files.facts:
            stated = sample_interval(files, live, None)
            if stated is None:
                raise InputError(
                    f"{files.name} states no depth step; give it with `spacing` DX,DZ in metres."
                )
            # Some programs store the step in whole metres, and no model is that fine in millimetres.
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


def _datum(files: TraceFiles, placed: np.ndarray, domain: Domain) -> np.ndarray | None:
    if files.facts.get("DATUM") == "none":
        return None
    receiver, source, ground = (files.metres(name)[placed] for name in ("gdel", "sdel", "gelev"))
    if "DATUM" in files.facts or receiver.any() or source.any():
        return receiver if receiver.any() else source
    if np.ptp(ground) and files.is_stack():
        return receiver
    # Byte 41 holds the ground, which can be the datum of a section in time, but in depth only if flat.
    return ground if ground.any() and (domain == "time" or not np.ptp(ground)) else None


def _gathers(files: TraceFiles, placed: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    cdp, offset = files["cdp"][placed], files[EXACT_OFFSET][placed] / 1000
    fold = np.count_nonzero(cdp == cdp[0])
    if len(cdp) % fold or np.ptp(cdp.reshape(-1, fold), 1).any() or np.ptp(offset.reshape(-1, fold), 0).any():
        raise InputError(f"The gathers in {files.name} are truncated or were sorted again; write them anew.")
    return values.reshape(-1, fold, values.shape[1]), offset[:fold]
