"""Where each trace's source and receiver were, from whichever headers say so."""

from dataclasses import dataclass

import numpy as np

from jimg.core.area import Area
from jimg.core.errors import InputError
from jimg.core.line import Line
from jimg.io.files import TraceFiles
from jimg.io.levels import elevations
from jimg.io.plausibility import agrees, covers_area, geographic, length, unset, wild

BOTH_ENDS = "source and receiver coordinates"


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
    """Places the live traces, but for those with wild coordinates."""
    if any(block.feet for block in files.blocks):
        files.notes.append("Lengths are in feet, as the binary header says; they are converted to metres.")
    source, receiver, basis = _horizontal(files, live, spacing)
    heights = elevations(files, live, source, receiver)
    source, receiver = np.column_stack([source, heights[0]]), np.column_stack([receiver, heights[1]])
    good = ~wild(source, receiver)
    if not good.any():
        raise _no_geometry(files, "every trace lacks its source's or its receiver's coordinates")
    placed = live.copy()
    placed[live] = good
    if not good.all():
        files.notes.append(f"Left out {files.describe(live & ~placed)} with wild or missing coordinates.")
    return Positions(source.compress(good, axis=0), receiver.compress(good, axis=0), placed, basis)


def area_of(files: TraceFiles, placed: np.ndarray, source: np.ndarray, receiver: np.ndarray) -> Area:
    """The bins of a 3-D survey with (n, 2) stations: those of its headers, or else natural ones."""
    area = Area.numbered((source + receiver) / 2, files["iline"][placed], files["xline"][placed])
    basis = "its inline and crossline numbers" if area else "its station intervals"
    area = area or Area.fit(source, receiver)
    files.notes.append(f"{files.name} is 3-D, with bins of {area.bin[0]:g} x {area.bin[1]:g} m from {basis}.")
    return area


def coordinates(files: TraceFiles, prefix: str) -> np.ndarray:
    """(traces, 2) in metres, of the source ("s"), the receiver ("g") or the "cdp"."""
    return np.column_stack([files.metres(prefix + axis, "scalco") for axis in "xy"])


def refuse_angles(files: TraceFiles, live: np.ndarray, source: np.ndarray, receiver: np.ndarray) -> None:
    units = int(np.median(files["counit"][live]))
    if geographic(source, receiver, files.metres("offset")[live], units):
        raise InputError(
            f"The coordinates in {files.name} are geographic (longitude and latitude), but byte 89 states "
            "no angles. Set it (2 for seconds of arc, 3 for degrees) to get UTM, or give --geometry."
        )
    if units in (2, 3, 4):
        files.notes.append("The coordinate units code says angles, but the values are lengths and used so.")


def _no_geometry(files: TraceFiles, cause: str) -> InputError:
    shots = _varies(files["fldr"]) and _repeats(files["fldr"])
    cure = "for a stacked section or CDP numbers give their --spacing in metres"
    if shots and "CDP numbers" not in cause:
        spread = "" if files["offset"].any() else ", --group-interval and --near-offset"
        cure = f"for a spread that moves with the shots give --shot-interval{spread} in metres"
    return InputError(
        f"{files.name} has no geometry: {cause}. Give --geometry, point --header-bytes at the coordinates "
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
    source, receiver = (coordinates(files, prefix).compress(live, axis=0) for prefix in "sg")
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
            return _spread(files, source, offset, 0.5, "midpoint coordinates and offsets")
        return source, receiver, BOTH_ENDS
    cdp = coordinates(files, "cdp")[live]
    for points, share, name in ((cdp, 0.5, "CDP"), (source, 0.0, "source"), (receiver, 1.0, "receiver")):
        if _varies(points):
            refuse_angles(files, live, points, points)
            if _repeats(points[~unset(points)]) and not _varies(offset):
                raise _no_geometry(files, f"it has {name} coordinates that repeat, and no offsets")
            return _spread(files, points, offset, share, f"{name} coordinates and offsets")
    x, basis = _numbered(files, live, offset, spacing)
    return _spread(files, np.column_stack([x, np.zeros_like(x)]), offset, 0.5, basis)


def _spread(
    files: TraceFiles, points: np.ndarray, offset: np.ndarray, share: float, basis: str
) -> tuple[np.ndarray, np.ndarray, str]:
    """Stations along the line through `points`, which lie `share` of the way from source to receiver."""
    if not offset.any():
        basis = basis.replace(" and offsets", "") + ", at zero offset"
    files.notes.append(f"The geometry comes from {basis}.")
    level = np.column_stack([points, np.zeros(len(points))])
    good = ~wild(level, level)
    along = np.zeros_like(points)
    if offset.any():
        line = Line.fit(points[good], points[good])
        x = line.to_local(points[good])[:, 0]
        along[good] = (line.to_world(x + 0.5) - line.to_world(x - 0.5)) * offset[good, None]
    return points - share * along, points + (1 - share) * along, basis


def _numbered(
    files: TraceFiles, live: np.ndarray, offset: np.ndarray, spacing: float | None
) -> tuple[np.ndarray, str]:
    """Midpoints from CDP numbers, or from the order of the traces."""
    cdp, record = files["cdp"][live], files["fldr"][live]
    inlines, crosslines = (len(np.unique(files[name][live])) for name in ("iline", "xline"))
    if min(inlines, crosslines) > 1 and inlines * crosslines == len(cdp):
        raise InputError(
            f"{files.name} has no geometry in metres, and its inline and crossline numbers make it a 3-D "
            "volume. Point --header-bytes at its coordinates, as in cdpx=181,cdpy=185."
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
    """Within a shot, the midpoint moves half as far as the receiver."""
    order = np.lexsort((cdp, record)) if _varies(record) else np.arange(len(cdp))
    cells, metres = np.abs(np.diff(cdp[order])), np.abs(np.diff(offset[order]))
    pairs = (np.diff(record[order]) == 0) & (cells > 0) & (metres > 0)
    if not pairs.any():
        return None
    # Offsets are rounded to whole units, so single steps scatter about the true one.
    pairs &= np.abs(metres - cells * np.median(metres[pairs] / cells[pairs])) <= 1.01
    return float(metres[pairs].sum() / cells[pairs].sum() / 2) if pairs.mean() > 0.75 else None
