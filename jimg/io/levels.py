"""The level from which each trace's time runs: its stations', or a datum that it has been moved to."""

import re

import numpy as np
from scipy.spatial import KDTree

from jimg.io.files import TraceFiles
from jimg.io.timing import milliseconds

# Higher than any streamer depth that was stored with the wrong sign.
_CLEARLY_ON_LAND = 30.0
# In m/s: dry soil, and the fastest rock that a static could have been computed for.
_SLOWEST, _FASTEST = 100.0, 8000.0
_STACKED = 4

Levels = tuple[np.ndarray, np.ndarray]
"""Elevations in metres of the sources and of the receivers."""


def elevations(files: TraceFiles, live: np.ndarray, source: np.ndarray, receiver: np.ndarray) -> Levels:
    """Where the live traces, with these (n, 2) stations, are to be imaged from."""
    said = len(files.notes)
    stations = _stations(files, live, source, receiver)
    if np.array_equal(source, receiver) and (datum := _of_stack(files, live, stations)):
        why = "This is a stack"
    elif datum := _after_statics(files, live, stations):
        why = "Statics have been applied (byte 103)"
    else:
        return stations
    if not np.allclose(datum, stations):
        low, high = np.min(datum), np.max(datum)
        del files.notes[said:]
        level = f"{low:g} to {high:g}" if high > low else f"{low:g}"
        files.notes.append(f"{why}, so times run from the datum at {level} m and not from the stations.")
    return datum


def prepared_steps(files: TraceFiles) -> list[str] | None:
    """The steps that `jimg prepare` lists in the text headers; None if it did not write the files."""
    steps = None
    for text in {block.text for block in files.blocks}:
        cards = "".join(text[start + 4 : start + 80] for start in range(0, len(text), 80))
        if listed := re.search(r"Prepared:([a-z,\- ]*)\.", cards):
            steps = [*(steps or ()), *filter(None, listed[1].replace(" ", "").split(","))]
    return steps


def is_stack(files: TraceFiles) -> bool:
    """Whether the binary header says so."""
    return all(block.field(3229) == _STACKED for block in files.blocks)


def _datum_fields(files: TraceFiles, live: np.ndarray) -> Levels:
    source, receiver = (files.metres(name, "scalel")[live] for name in ("sdel", "gdel"))
    return source if source.any() else receiver, receiver if receiver.any() else source


def _of_stack(files: TraceFiles, live: np.ndarray, stations: Levels) -> Levels | None:
    datum = _datum_fields(files, live)
    if np.any(datum) or is_stack(files):
        return datum
    if np.ptp(stations) and not files.facts and not files["tstat"][live].any():
        files.notes.append(
            "These zero-offset traces state no datum (bytes 53 and 57), so their times run from the ground; "
            "for a stack on sea level give --header-bytes gelev=none,selev=none."
        )
    return None


def _after_statics(files: TraceFiles, live: np.ndarray, stations: Levels) -> Levels | None:
    """The datum, if the statics applied are those that lead to one and not only residual ones."""
    static, steps = milliseconds(files, "tstat")[live] / 1000, prepared_steps(files)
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
    # The slowness with which the statics follow the relief, and that with which they span the whole height.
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


def _stations(files: TraceFiles, live: np.ndarray, source: np.ndarray, receiver: np.ndarray) -> Levels:
    surface, depth, ground, water = (
        files.metres(name, "scalel")[live] for name in ("selev", "sdepth", "gelev", "gwdep")
    )
    depth = np.abs(depth)
    if (surface <= 0).all() and (ground > 0).all() and (ground <= np.abs(water)).all():
        files.notes.append("The receivers' elevations are positive at sea, and taken as depths.")
        ground = -ground
    heights = np.concatenate([surface, ground])
    if not files.placed_by and (missing := _unset_heights(surface, ground)).any():
        stations = np.concatenate([source, receiver])
        heights[missing] = _nearest(stations[~missing], heights[~missing], stations[missing])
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


def _nearest(points: np.ndarray, values: np.ndarray, targets: np.ndarray) -> np.ndarray:
    distinct, first = np.unique(points, axis=0, return_index=True)
    return values[first][KDTree(distinct).query(targets)[1]]
