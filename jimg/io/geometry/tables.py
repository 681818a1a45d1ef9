"""Reads geometry tables: of stations, of traces, or of the ground's elevation."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from jimg.io.geometry.positions import geographic
from jimg.io.geometry.spreads import Profile, Spreads, TraceRows, key
from jimg.io.tables import NoColumnsError, read_numbers, read_table
from jimg.runtime.errors import InputError

_KINDS = {
    **dict.fromkeys(("source", "shot", "src", "s"), "source"),
    **dict.fromkeys(("receiver", "geophone", "channel", "rec", "r", "g"), "receiver"),
}
_PLACE = ("easting", "northing", "longitude", "latitude", "elevation")
_ENDS = ("source", "receiver")
_TRACE_PLACE = tuple(
    f"{end} {name}" for end in _ENDS for name in ("x", "y", "longitude", "latitude", "elevation")
)
# The table of formikoj: x, y, elevation, then whether a geophone stands there, and the record shot there.
_ROLL_ALONG = ("easting", "northing", "elevation", "geo", "record", "first receiver", "num geo")
# If one of these columns is missing, an unknown column may be it under another name.
_VITAL = [
    *(("easting", "longitude", "distance"), ("northing", "latitude"), ("elevation",), ("first receiver",)),
    *((f"{end} y", f"{end} latitude") for end in _ENDS),
    *((f"{end} elevation",) for end in _ENDS),
    *(("hole depth",), ("receiver depth",), ("record",), ("channel",)),
]

Table = dict[str, np.ndarray]


def read_geometry_table(path: Path, spreads: Spreads) -> Profile | TraceRows | None:
    """Adds a table's stations to `spreads`, or returns what it holds if they have no names."""

    def headed(required: tuple[str, ...], *optional: str) -> Table | None:
        with suppress(NoColumnsError):
            return read_table(
                path,
                required + optional,
                optional=optional,
                text=("kind", "id", "record", "first receiver"),
                sparse=("hole depth", "receiver depth", "first receiver"),
                vital=[names for names in _VITAL if names[0] in required + optional],
                headed=True,
                unit=spreads.unit,
                notes=spreads.notes,
            )
        return None

    if table := headed(("kind", "id"), *_PLACE, "hole depth", "first receiver"):
        return _stations(path, table, spreads)
    for east in ("x", "longitude"):
        required = (f"source {east}", f"receiver {east}")
        others = (name for name in _TRACE_PLACE if name not in required)
        if table := headed(required, *others, "hole depth", "receiver depth", "record", "channel"):
            return _traces(path, table, spreads)
    if table := headed(_ROLL_ALONG):
        return _roll_along(path, table, spreads)
    if table := headed(("elevation",), "distance", *_PLACE[:4], "id", "kind"):
        if not table.keys() & {"id", "kind"} or "distance" in table:
            return _profile(path, table)
        raise InputError(f"{path} has only one of the columns kind and id; a table of stations needs both.")
    with suppress(NoColumnsError):
        columns = read_numbers(path).T
        if len(columns) == len(_ROLL_ALONG) and np.isin(columns[3], (0, 1)).all():
            columns[:3] *= spreads.unit
            return _roll_along(path, dict(zip(_ROLL_ALONG, columns, strict=True)), spreads)
        columns *= spreads.unit
        if len(columns) == 2:
            return Profile(path, columns[0], None, columns[1])
        if len(columns) == 4 and _is_distance(*columns[:3]):
            return Profile(path, columns[0], columns[1:3].T, columns[3])
    raise InputError(
        f"{path} is neither SPS nor a table that jimg knows; head its columns kind,id,x,y,elevation for "
        "stations, source_x,receiver_x for a row to each trace, or x,elevation for a profile."
    )


def _is_distance(first: np.ndarray, east: np.ndarray, north: np.ndarray) -> bool:
    """Whether the first column is the distance along the points of the other two, and not their number."""
    way = np.hypot(np.diff(east), np.diff(north)).sum()
    return bool(way > 0 and 0.8 < way / max(np.abs(np.diff(first)).sum(), 1e-9) < 1.1)


def _places(path: Path, table: Table, names: tuple[str, ...]) -> tuple[np.ndarray, bool]:
    """The (n, 4) values of `Station`s in the columns `names`, and whether they are in degrees."""
    east, north, longitude, latitude, elevation = (table.get(name) for name in names)
    angles = east is None
    if east is None:
        if longitude is None or latitude is None:
            raise InputError(f"{path} has no column headed x, nor longitude and latitude; add them.")
        if np.abs(latitude).max() > 90 or np.abs(longitude).max() > 360:
            raise InputError(f"{path} has a latitude beyond 90 or a longitude beyond 360; give degrees.")
        east, north = longitude, latitude
    points = np.column_stack([east, 0 * east if north is None else north])
    if not angles and np.ptp(points, axis=0).any() and geographic(points, points, 0 * east, 1):
        raise InputError(
            f"x and y in {path} look like degrees; if they are, head them longitude and latitude."
        )
    return np.column_stack([points, np.nan * east if elevation is None else elevation, 0 * east]), angles


def _stations(path: Path, table: Table, spreads: Spreads) -> None:
    places, angles = _places(path, table, _PLACE)
    spreads.use_angles(path, angles)
    places[:, 3] = np.nan_to_num(table.get("hole depth", 0.0))
    firsts = table.get("first receiver", [""] * len(places))
    for word, name, place, first in zip(table["kind"], table["id"], places.tolist(), firsts, strict=True):
        kind = _KINDS.get(word.casefold())
        if kind is None or not name:
            raise InputError(
                f"{path} has a row of kind {str(word)[:20]!r} and id {str(name)[:20]!r}; give source or "
                "receiver, and its record, file or channel."
            )
        spreads.add(path, kind, name, place)
        if first and kind == "source":
            spreads.first_receiver[key(name)] = key(first)


def _traces(path: Path, table: Table, spreads: Spreads) -> TraceRows | None:
    source, angles = _places(path, table, _TRACE_PLACE[:5])
    receiver, also = _places(path, table, _TRACE_PLACE[5:])
    spreads.use_angles(path, angles)
    spreads.use_angles(path, also)
    source[:, 3] = np.nan_to_num(table.get("hole depth", 0.0))
    receiver[:, 3] = np.nan_to_num(table.get("receiver depth", 0.0))
    if not {"record", "channel"} <= table.keys():
        return TraceRows(path, source, receiver)
    traces = zip(table["record"], table["channel"], source.tolist(), receiver.tolist(), strict=True)
    for record, channel, shot, station in traces:
        spreads.connect(path, record, shot, int(channel), station)
    return None


def _roll_along(path: Path, table: Table, spreads: Spreads) -> None:
    places, _ = _places(path, table, _PLACE)
    spreads.use_angles(path, False)
    for number, place in enumerate(places[table["geo"] == 1].tolist(), 1):
        spreads.add(path, "receiver", number, place)
    for record, first, place in zip(table["record"], table["first receiver"], places.tolist(), strict=True):
        if key(record) not in ("-1", ""):
            spreads.add(path, "source", key(record), place)
            spreads.first_receiver[key(record)] = "1" if key(first).startswith("-") else key(first)


def _profile(path: Path, table: Table) -> Profile:
    if not table.keys() & {"northing", "latitude"}:
        if not table.keys() & {"distance", "easting"}:
            raise InputError(f"{path} has elevations but no places; add a column headed x, in metres.")
        return Profile(path, table.get("distance", table.get("easting")), None, table["elevation"])
    places, angles = _places(path, table, _PLACE)
    return Profile(path, table.get("distance"), places[:, :2], table["elevation"], angles)
