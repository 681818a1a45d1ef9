"""SEG-Y and SU files as a survey."""

from dataclasses import dataclass

import numpy as np

from jimg.core.errors import InputError
from jimg.core.geometry import Geometry
from jimg.core.survey import Survey
from jimg.io.files import Paths, TraceFiles
from jimg.io.headers import HeaderBytes
from jimg.io.limits import check_memory
from jimg.io.positions import locate
from jimg.io.spacing import Spacing, split_spacing
from jimg.io.timing import common_axis, delayed, require_interval

_UNKNOWN, _DEAD = 0, (2, 3)
# Seismic or pressure; failing those, vertical components; failing those, sections in depth or "other".
_SEISMIC_CODES = ((1, 11), (12, 15), (25, 130, -1))
_ROWS_AT_ONCE = 1024


@dataclass(frozen=True, eq=False)
class Origin:
    """How a survey's traces sit among all those of its files."""

    files: TraceFiles
    live: np.ndarray
    """Which traces of the files are in the survey."""
    lags: np.ndarray
    """How many samples into the survey's time axis each trace of the files begins."""


def read(
    paths: Paths,
    *,
    dt: float | None = None,
    spacing: Spacing = None,
    header_bytes: HeaderBytes = None,
    keep_empty: bool = False,
) -> Survey:
    """The live seismic traces of SEG-Y or SU files, or of a folder of them, in SI units.

    Args:
        paths: A file, a folder, or a list of either.
        dt: The sample interval in seconds, in place of the headers'.
        spacing: Metres between CDP numbers or stacked traces; used only if there are no coordinates.
        header_bytes: Fields in other places than the standard's, as {"sx": 181} or "sx=181,gx=185:f4".
        keep_empty: Keep traces that are all zeros, as when only the geometry is wanted.

    Whatever is assumed, corrected or left out is in the survey's `notes`.
    """
    files = TraceFiles(paths, header_bytes)
    if files.facts.get("DOMAIN") == "depth":
        raise InputError(f"{files.name} is a section in depth; give traces recorded in time.")
    live = seismic_traces(files)
    step = require_interval(files, live, dt)
    positions = locate(files, live, split_spacing(spacing)[0])
    if positions.is_3d:
        raise InputError(
            f"{files.name} is a 3-D survey: its midpoints cover an area. Imaging is 2-D only; "
            "extract one line."
        )
    traces = files.read()
    stacked = np.array_equal(positions.source[:, :2], positions.receiver[:, :2])
    live = _usable(files, traces, positions.placed, keep_empty or stacked)
    time, lags = common_axis(files, live, step)
    check_memory(int(live.sum()) * time.size * traces.itemsize, f"The traces of {files.name}")
    kept = live[positions.placed]
    geometry = Geometry.from_world(positions.source[kept], positions.receiver[kept], time)
    traces = delayed(_compacted(traces, live), lags[live], time.size)
    return Survey(traces, geometry, tuple(files.notes), Origin(files, live, lags))


def seismic_traces(files: TraceFiles) -> np.ndarray:
    """Which traces are neither auxiliary nor dead, by their identification code."""
    code = files["trid"]
    wanted = next((codes for codes in _SEISMIC_CODES if np.isin(code, codes).any()), ())
    live = np.isin(code, (_UNKNOWN, *wanted))
    if not live.any():
        raise InputError(
            f"Every trace of {files.name} is marked dead or auxiliary (code {code[0]:g} at byte 29); "
            "set the code to 1, or point trid at unused bytes, as in --header-bytes trid=239."
        )
    dead = np.isin(code, _DEAD)
    for left_out, reason in ((dead, "dead"), (~live & ~dead, "auxiliary or as another component")):
        if left_out.any():
            files.notes.append(f"Left out {files.describe(left_out)} marked as {reason}.")
    return live


def _usable(files: TraceFiles, traces: np.ndarray, live: np.ndarray, keep_empty: bool) -> np.ndarray:
    highest, lowest = traces.max(axis=1), traces.min(axis=1)
    broken = live & ~(np.isfinite(highest) & np.isfinite(lowest))
    live = live & ~broken
    if not live.any():
        raise InputError(
            f"Every trace of {files.name} has NaN or infinite samples; check its sample format code."
        )
    if broken.any():
        files.notes.append(f"Left out {files.describe(broken)} with NaN or infinite samples.")
    empty = live & (highest == 0) & (lowest == 0)
    # A file that is mostly zeros is a template or an impulse test, not a line with dead channels.
    if keep_empty or not 0 < empty.sum() <= live.sum() / 2:
        return live
    files.notes.append(f"Left out {files.describe(empty)} with nothing but zeros.")
    return live & ~empty


def _compacted(traces: np.ndarray, live: np.ndarray) -> np.ndarray:
    """`traces[live]` in the same memory, so that reading never holds the data twice."""
    rows = np.flatnonzero(live)
    if len(rows) < len(traces):
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            batch = rows[start : start + _ROWS_AT_ONCE]
            traces[start : start + len(batch)] = traces[batch]
    return traces[: len(rows)]
