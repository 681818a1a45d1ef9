"""The position and elevation of each trace's source and receiver, from whichever headers give them."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from jimg.core.area import Area
from jimg.core.line import Line
from jimg.core.velocity import FASTEST_ROCK
from jimg.io.traces.files import TraceFiles
from jimg.io.traces.text_header import prepared_steps
from jimg.runtime.errors import InputError

_FAR_FROM_ORIGIN = 2e4
_MOST_STRETCHES = 20
_SUBSET_SIZE = 10_000
BOTH_ENDS = "source and receiver coordinates"
# Higher than any streamer depth that was stored with the wrong sign.
_CLEARLY_ON_LAND = 30.0
# The range in m/s of a replacement velocity, as estimated from the statics.
_SLOWEST, _FASTEST = 100.0, 1.2 * FASTEST_ROCK
ANGLE_UNITS = {2: 3600, 3: 1, 4: 10_000}
"""One degree, for the codes of byte 89 that are angles: seconds of arc, degrees, and DDDMMSS."""
Levels = tuple[np.ndarray, np.ndarray]
"""Elevations in metres of the sources and of the receivers."""


def length(vectors: np.ndarray) -> np.ndarray:
    """The horizontal length of each row, whose first two values are x and y."""
    return np.sqrt(vectors[:, 0] ** 2 + vectors[:, 1] ** 2)


def subset(values: np.ndarray) -> np.ndarray:
    """A random subset of the rows, large enough for a statistic. Arrays of one length give the same rows."""
    if len(values) <= _SUBSET_SIZE:
        return values
    # A regular stride could fall in step with the channels of a shot.
    return values[np.sort(np.random.default_rng(0).integers(len(values), size=_SUBSET_SIZE))]


def groups(*keys: np.ndarray) -> list[np.ndarray]:
    """The sets of rows that agree in all the keys, sorted by the keys."""
    order = np.lexsort(keys[::-1])
    return np.split(order, 1 + np.flatnonzero(np.any([np.diff(key[order]) for key in keys], axis=0)))


def place_in_group(*keys: np.ndarray) -> np.ndarray:
    """For each row, how many earlier rows agree with it in all the keys, as for a channel in its record."""
    order, places = np.lexsort(keys), np.empty(len(keys[0]), int)
    starts = np.flatnonzero(np.diff(np.array(keys)[:, order], prepend=np.nan).any(axis=0))
    places[order] = np.arange(len(order)) - np.repeat(starts, np.diff(starts, append=len(order)))
    return places


def unset(points: np.ndarray) -> np.ndarray:
    """Which (n, 2) points were left at zero, on a line that lies nowhere near the origin."""
    zero = (points[:, 0] == 0) & (points[:, 1] == 0)
    if zero.all() or not zero.any():
        return np.zeros_like(zero)
    centre = np.median(points[~zero], axis=0)
    spread = np.median(length(points[~zero] - centre))
    return zero & (np.hypot(*centre) > max(_FAR_FROM_ORIGIN, 10 * spread))


def outliers(distance: np.ndarray, allowed: float) -> np.ndarray:
    """Which distances exceed `allowed` and ten times the median, and lie beyond a gap of a factor of two."""
    allowed = max(10 * float(np.median(subset(distance))), allowed)
    if distance.max() <= allowed:
        return np.zeros(len(distance), bool)
    ordered = np.sort(distance)
    beyond = (ordered[1:] > allowed) & (ordered[1:] > 2 * ordered[:-1])
    return distance >= (ordered[1:][beyond][0] if beyond.any() else np.inf)


def wild(source: np.ndarray, receiver: np.ndarray) -> np.ndarray:
    """Which traces have a station that is unset or far from all the others. Stations are (n, 2) or (n, 3)."""
    bad = np.logical_or(*unset(np.concatenate([source, receiver])[:, :2]).reshape(2, -1))
    if bad.all():
        return bad
    good = ~bad
    ends = (source[good], receiver[good]) if bad.any() else (source, receiver)
    centre = np.median((subset(ends[0]) + subset(ends[1])) / 2, axis=0)
    far = outliers(np.maximum(*(length(end - centre) for end in ends)), 1000)
    if source.shape[1] == 3:
        far |= outliers(np.maximum(*(np.abs(end[:, 2] - np.median(subset(end[:, 2]))) for end in ends)), 500)
    bad[good] = far
    return bad


def agrees(distance: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """Where an offset header, which is rounded and may be measured along the line, matches a distance."""
    return np.abs(distance - np.abs(offset)) <= 1.5 + 0.05 * distance


def geographic(source: np.ndarray, receiver: np.ndarray, offset: np.ndarray, units: int) -> bool:
    """Whether (n, 2) positions are longitude and latitude. The `units` code (byte 89) is often wrong."""
    source, receiver, offset = subset(source), subset(receiver), subset(offset)
    distance = length(receiver - source)
    measured = np.abs(offset) > 3
    if measured.any() and agrees(distance, offset)[measured].mean() > 0.5:
        return False
    points = np.concatenate([source, receiver])
    reach = np.quantile(np.abs(points), 0.9, axis=0)
    degree = ANGLE_UNITS.get(units, 1)
    if reach.max() > 360 * degree or reach.min() > 90 * degree:
        return False
    if units in ANGLE_UNITS:
        return bool(points[:, 1].any())
    if measured.any():
        metres_per_unit = np.median(np.abs(offset)) / max(np.median(distance), 1e-12)
        return bool(reach.min() > 0 and 2e4 < metres_per_unit < 2e5)
    extent = np.ptp(np.quantile(points, [0.05, 0.95], axis=0), axis=0).max()
    steps = length(np.diff(receiver, axis=0))
    dense = steps.any() and np.median(steps[steps > 0]) < 2e-3
    return bool((extent < 1 or dense) and reach.min() > 2 * min(extent, 0.5))


def covers_area(source: np.ndarray, receiver: np.ndarray) -> bool:
    """Whether a survey is 3-D: its midpoints spread wider than a crooked line or feathering can explain."""
    source, receiver = subset(source), subset(receiver)
    midpoints = (source + receiver) / 2
    midpoints = midpoints - midpoints.mean(axis=0)
    across, along = (midpoints @ np.linalg.eigh(midpoints.T @ midpoints)[1]).T
    extent, longest = np.ptp(along), length(receiver - source).max()
    if extent <= 0.1 * longest:
        return False
    # Each stretch of the line needs enough points to show a width once its trend is removed.
    bins = int(np.clip(np.sqrt(len(along)) / 2, 1, _MOST_STRETCHES))
    cell = np.minimum(((along - along.min()) / extent * bins).astype(int), bins - 1)
    widths = []
    for inside in (cell == index for index in np.unique(cell)):
        u, w = along[inside] - along[inside].mean(), across[inside]
        widths.append(np.ptp(np.quantile(w - u * (u @ w) / max(u @ u, 1e-12), [0.05, 0.95])))
    width = np.median(widths)
    # A walk through the midpoints of a stacked line is not much longer than the line itself.
    order = np.argsort(along)
    if length(np.diff(midpoints[order], axis=0)).sum() < 3 * extent:
        return False
    return bool(width > 0.25 * extent or width > 0.5 * longest + 0.02 * extent)


@dataclass(frozen=True)
class Positions:
    """World positions, (traces, 3), of the traces that `placed` selects among all in the files."""

    source: np.ndarray
    receiver: np.ndarray
    placed: np.ndarray
    basis: str
    """The headers that they come from, in words."""

    @property
    def has_coordinates(self) -> bool:
        """False where x only counts traces or CDP numbers from the first."""
        return "coordinates" in self.basis or self.basis.startswith("SU's")

    @property
    def is_3d(self) -> bool:
        return covers_area(self.source[:, :2], self.receiver[:, :2])


def locate(files: TraceFiles, live: np.ndarray, spacing: float | None) -> Positions:
    """The positions of the live traces. Those with wild coordinates are left out."""
    if any(block.feet for block in files.blocks):
        files.notes.append("Lengths are in feet, as the binary header says; they are converted to metres.")
    source, receiver, basis = _horizontal(files, live, spacing)
    heights = elevations(files, live, source, receiver)
    source, receiver = np.column_stack([source, heights[0]]), np.column_stack([receiver, heights[1]])
    good = ~wild(source, receiver)
    if not good.any():
        raise _no_geometry(files, "every trace lacks its source's or its receiver's coordinates")
    placed = files.keep(live, good, "with wild or missing coordinates")
    return Positions(source.compress(good, axis=0), receiver.compress(good, axis=0), placed, basis)


def area_of(files: TraceFiles, placed: np.ndarray, source: np.ndarray, receiver: np.ndarray) -> Area:
    """The bins of a 3-D survey, from its inline and crossline numbers or else from its station intervals."""
    area = Area.numbered((source + receiver) / 2, files["iline"][placed], files["xline"][placed])
    basis = "its inline and crossline numbers" if area else "its station intervals"
    area = area or Area.fit(source, receiver)
    files.notes.append(f"{files.name} is 3-D, with bins of {area.bin[0]:g} x {area.bin[1]:g} m from {basis}.")
    return area


def refuse_angles(files: TraceFiles, live: np.ndarray, source: np.ndarray, receiver: np.ndarray) -> None:
    """Refuses longitude and latitude that have not been projected, as byte 89 does not call them angles."""
    units = int(np.median(files["counit"][live]))
    if geographic(source, receiver, files.metres("offset")[live], units):
        raise InputError(
            f"The coordinates in {files.name} are geographic (longitude and latitude), but byte 89 states "
            "no angles. Set it (2 for seconds of arc, 3 for degrees) to get UTM, or give `geometry`."
        )
    if units in ANGLE_UNITS:
        files.notes.append("The coordinate units code says angles, but the values are lengths and used so.")


def _no_geometry(files: TraceFiles, cause: str) -> InputError:
    shots = _varies(files["fldr"]) and _repeats(files["fldr"])
    cure = "for a stacked section or CDP numbers give their `spacing` in metres"
    if shots and "CDP numbers" not in cause:
        spread = "" if files["offset"].any() else ", `group_interval` and `near_offset`"
        cure = f"for a spread that moves with the shots give `shot_interval`{spread} in metres"
    return InputError(
        f"{files.name} has no geometry: {cause}. Give `geometry`, point `header_bytes` at the coordinates "
        f"(as in sx=73,gx=81), or {cure}."
    )


def _varies(values: np.ndarray) -> bool:
    return bool((values != values[0]).any())


def _repeats(values: np.ndarray) -> bool:
    """Whether most values occur more than once, as the positions of prestack traces do."""
    flat = values if values.ndim == 1 else values[:, 0] + 1j * values[:, 1]
    return len(np.unique(flat)) < 0.75 * len(flat)


def _horizontal(
    files: TraceFiles, live: np.ndarray, spacing: float | None
) -> tuple[np.ndarray, np.ndarray, str]:
    """The (n, 2) sources and receivers, and in words the headers that they come from."""
    source, receiver = (files.coordinates(prefix).compress(live, axis=0) for prefix in "sg")
    if files.placed_by:
        return source, receiver, f"the coordinates in {files.placed_by}"
    offset = files.metres("offset")[live]
    distance = length(receiver - source)
    stations = np.concatenate([source, receiver])
    wrong = np.count_nonzero(~agrees(distance, offset))
    confirmed = offset.any() and wrong < len(offset) / 2
    # Zeros are a true position only for a single gather at the origin.
    no_source = not source.any() and not confirmed and (_repeats(receiver) or unset(stations).any())
    no_receiver = not receiver.any() and not confirmed
    moving = _varies(source) or _varies(receiver) or (len(source) == 1 and stations.any())
    if moving and not (no_source or no_receiver):
        refuse_angles(files, live, source, receiver)
        if not distance.any() and _varies(offset) and _repeats(source):
            return _stations_from_offsets(files, source, offset, 0.5, "midpoint coordinates and offsets")
        return source, receiver, BOTH_ENDS
    cdp = files.coordinates("cdp")[live]
    for points, share, name in ((cdp, 0.5, "CDP"), (source, 0.0, "source"), (receiver, 1.0, "receiver")):
        if _varies(points):
            refuse_angles(files, live, points, points)
            if _repeats(points[~unset(points)]) and not _varies(offset):
                raise _no_geometry(files, f"it has {name} coordinates that repeat, and no offsets")
            return _stations_from_offsets(files, points, offset, share, f"{name} coordinates and offsets")
    x, basis = _counted_midpoints(files, live, offset, spacing)
    return _stations_from_offsets(files, np.column_stack([x, np.zeros_like(x)]), offset, 0.5, basis)


def _stations_from_offsets(
    files: TraceFiles, points: np.ndarray, offset: np.ndarray, share: float, basis: str
) -> tuple[np.ndarray, np.ndarray, str]:
    """Stations along the line through `points`, which lie `share` of the way from source to receiver."""
    if not offset.any():
        basis = basis.replace(" and offsets", "") + ", at zero offset"
    files.notes.append(f"The geometry comes from {basis}.")
    good, along = ~wild(points, points), np.zeros_like(points)
    if offset.any():
        line = Line.fit(points[good], points[good])
        x = line.to_local(points[good])[:, 0]
        along[good] = (line.to_world(x + 0.5) - line.to_world(x - 0.5)) * offset[good, None]
    return points - share * along, points + (1 - share) * along, basis


def _counted_midpoints(
    files: TraceFiles, live: np.ndarray, offset: np.ndarray, spacing: float | None
) -> tuple[np.ndarray, str]:
    """Midpoints from CDP numbers, or from the order of the traces."""
    cdp, record = files["cdp"][live], files["fldr"][live]
    inlines, crosslines = (len(np.unique(files[name][live])) for name in ("iline", "xline"))
    if min(inlines, crosslines) > 1 and inlines * crosslines == len(cdp):
        raise InputError(
            f"{files.name} has no geometry in metres, and its inline and crossline numbers make it a 3-D "
            "volume. Point `header_bytes` at its coordinates, as in cdpx=181,cdpy=185."
        )
    axes = files.su_axes
    if axes.d2 and spacing is None and not _varies(offset) and not (_varies(cdp) and _repeats(cdp)):
        return axes.f2 + np.flatnonzero(live) * axes.d2, f"SU's f2 and d2, {abs(axes.d2):g} m apart"
    if _varies(cdp):
        if _repeats(cdp) and not _varies(offset):
            raise _no_geometry(files, "it has gathers with CDP numbers, but no coordinates or offsets")
        step = _cdp_interval(cdp, offset, record) if spacing is None else spacing
        if step is None:
            raise _no_geometry(files, "it has CDP numbers, but no coordinates")
        source = "as given" if spacing else "from the offsets within shots"
        return (cdp - cdp.min()) * step, f"CDP numbers {step:g} m apart ({source}) and offsets"
    if spacing is None or _varies(offset) or (_varies(record) and _repeats(record)):
        raise _no_geometry(files, "its source, receiver and CDP positions are all unset or the same")
    return np.flatnonzero(live) * spacing, f"the order of the traces, {spacing:g} m apart"


def _cdp_interval(cdp: np.ndarray, offset: np.ndarray, record: np.ndarray) -> float | None:
    """The CDP interval in metres, if shots show it: there the midpoint moves half as far as the receiver."""
    order = np.lexsort((cdp, record)) if _varies(record) else np.arange(len(cdp))
    cells, metres = np.abs(np.diff(cdp[order])), np.abs(np.diff(offset[order]))
    pairs = (np.diff(record[order]) == 0) & (cells > 0) & (metres > 0)
    if not pairs.any():
        return None
    # Offsets are rounded to whole units, so single steps scatter about the true one.
    pairs &= np.abs(metres - cells * np.median(metres[pairs] / cells[pairs])) <= 1.01
    return float(metres[pairs].sum() / cells[pairs].sum() / 2) if pairs.mean() > 0.75 else None


def elevations(files: TraceFiles, live: np.ndarray, source: np.ndarray, receiver: np.ndarray) -> Levels:
    """The levels that the live traces' times run from: the stations', or a datum that they were moved to."""
    said = len(files.notes)
    stations = _station_elevations(files, live, source, receiver)
    if np.array_equal(source, receiver) and (datum := _stack_datum(files, live, stations)):
        why = "This is a stack"
    elif datum := _statics_datum(files, live, stations):
        why = "Statics have been applied (byte 103)"
    else:
        return stations
    if not np.allclose(datum, stations):
        low, high = np.min(datum), np.max(datum)
        del files.notes[said:]
        level = f"{low:g} to {high:g}" if high > low else f"{low:g}"
        files.notes.append(f"{why}, so times run from the datum at {level} m and not from the stations.")
    return datum


def _datum_fields(files: TraceFiles, live: np.ndarray) -> Levels:
    source, receiver = (files.metres(name)[live] for name in ("sdel", "gdel"))
    return source if source.any() else receiver, receiver if receiver.any() else source


def _stack_datum(files: TraceFiles, live: np.ndarray, stations: Levels) -> Levels | None:
    datum = _datum_fields(files, live)
    if np.any(datum) or files.is_stack():
        return datum
    if np.ptp(stations) and not files.facts and not files["tstat"][live].any():
        files.notes.append(
            "These zero-offset traces state no datum (bytes 53 and 57), so their times run from the ground; "
            "for a stack on sea level give --header-bytes gelev=none,selev=none."
        )
    return None


def _statics_datum(files: TraceFiles, live: np.ndarray, stations: Levels) -> Levels | None:
    """The datum, if the statics that were applied are datum statics and not only residual ones."""
    static, steps = files.milliseconds("tstat")[live] / 1000, prepared_steps(files.blocks)
    if not static.any():
        if files["sstat"][live].any() or files["gstat"][live].any():
            files.notes.append(
                "The statics at bytes 99 and 101 are not used: byte 103 says none has been applied."
            )
        return None
    if steps is not None and "refraction-statics" not in steps:
        return None
    datum = _datum_fields(files, live)
    height = np.sum(stations, axis=0) - np.sum(datum, axis=0)
    if not height.any():
        return datum
    # Datum statics follow the relief, and span the height above the datum, at one slowness.
    relief, varying = height - height.mean(), static - static.mean()
    follows = -(relief @ varying) > 0.7 * np.linalg.norm(relief) * np.linalg.norm(varying) > 1e-9
    overall = -(height @ static) / (height @ height)
    if np.any(datum):
        if follows or np.abs(static).mean() > np.abs(height).mean() / _FASTEST:
            return datum
    elif follows and 1 / _FASTEST < (slowness := -(relief @ varying) / (relief @ relief)) < 1 / _SLOWEST:
        if 0.5 < overall / slowness < 2:
            return datum
        level = np.full(len(static), round((height.mean() + static.mean() / slowness) / 2, 1))
        return level, level
    elif 1 / _FASTEST < overall < 1 / _SLOWEST and np.ptp(static) <= 0.5 * np.abs(static).mean():
        return datum
    if steps is None:
        files.notes.append(
            "The statics applied (byte 103) do not lead to the datum of bytes 53 and 57, so they are taken "
            "as residual ones, and times run from the stations."
        )
    return None


def _station_elevations(
    files: TraceFiles, live: np.ndarray, source: np.ndarray, receiver: np.ndarray
) -> Levels:
    surface, depth, ground, water = (files.metres(at)[live] for at in ("selev", "sdepth", "gelev", "gwdep"))
    depth = np.abs(depth)
    if (surface <= 0).all() and (ground > 0).all() and (ground <= np.abs(water)).all():
        files.notes.append("The receivers' elevations are positive at sea, and taken as depths.")
        ground = -ground
    heights = np.concatenate([surface, ground])
    if not files.placed_by and (missing := _unset_heights(surface, ground)).any():
        stations = np.concatenate([source, receiver])
        distinct, first = np.unique(stations[~missing], axis=0, return_index=True)
        heights[missing] = heights[~missing][first][KDTree(distinct).query(stations[missing])[1]]
        surface, ground = np.split(heights, 2)
        lacking = live.copy()
        lacking[live] = missing.reshape(2, -1).any(axis=0)
        files.notes.append(
            f"Elevations are missing in {files.describe(lacking)}; the nearest station's is used."
        )
    # Marine files often give the gun's depth twice, once as a negative elevation.
    depth = np.where(np.isclose(surface, -depth).all(), 0, depth)
    if depth.any():
        files.notes.append(f"Sources lie below the surface by their depth header, {np.median(depth):g} m.")
    return surface - depth, ground


def _unset_heights(surface: np.ndarray, ground: np.ndarray) -> np.ndarray:
    """Which elevations, sources' then receivers', are zeros on a line that lies well above sea level."""
    heights = np.concatenate([surface, ground])
    known = heights[heights != 0]
    if not known.size:
        return np.zeros(len(heights), bool)
    if not (surface.any() and ground.any()):
        return (heights == 0) & (np.median(known) > _CLEARLY_ON_LAND)
    return (heights == 0) & (known.min() > max(_CLEARLY_ON_LAND, np.median(known) / 2))
