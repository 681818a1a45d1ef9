"""SEG-Y and SU files as a survey."""

from concurrent.futures import Future, ThreadPoolExecutor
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
    # On a large file, placing the traces takes as long as reading them.
    with ThreadPoolExecutor(1) as helper:
        placing = helper.submit(_place, files, live, step, split_spacing(spacing)[0])
        traces, strength = _all_samples(files, placing)
        geometry, placed, lags = placing.result()
    live = _usable(files, strength, placed, keep_empty or not geometry.offset.any())
    check_memory(int(live.sum()) * geometry.time.size * traces.itemsize, f"The traces of {files.name}")
    traces = delayed(_compacted(traces, live), lags[live], geometry.time.size)
    geometry = geometry if len(traces) == len(geometry) else geometry[live[placed]]
    return Survey(traces, geometry, tuple(files.notes), Origin(files, live, lags))


def _place(
    files: TraceFiles, live: np.ndarray, step: float, spacing: float | None
) -> tuple[Geometry, np.ndarray, np.ndarray]:
    """From the headers alone: the geometry, which traces it describes, and every trace's lag."""
    positions = locate(files, live, spacing)
    if positions.is_3d:
        raise InputError(
            f"{files.name} is a 3-D survey: its midpoints cover an area. Imaging is 2-D only; "
            "extract one line."
        )
    time, lags = common_axis(files, positions.placed, step)
    return Geometry.from_world(positions.source, positions.receiver, time), positions.placed, lags


def _all_samples(files: TraceFiles, placing: Future) -> tuple[np.ndarray, np.ndarray]:
    """The traces and their strengths. Gives up as soon as `placing` fails, and lets its error go first."""
    try:
        traces = files.allocate(len(files))
    except InputError:
        placing.result()
        raise
    strength = np.empty(len(files))
    for rows in files.batches():
        if placing.done():
            placing.result()
        files.read_into(traces[rows], rows.start)
        strength[rows] = _strength(traces[rows])
    return traces, strength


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


def _strength(traces: np.ndarray) -> np.ndarray:
    """Zero for a trace of zeros, not finite for one with a NaN or an infinity, and otherwise positive."""
    with np.errstate(all="ignore"):
        strength = np.vecdot(traces, traces)
    # The energy clears most traces in one quick pass, but it can overflow or underflow.
    doubtful = ~np.isfinite(strength) | (strength == 0)
    strength[doubtful] = np.abs(traces[doubtful]).max(axis=1)
    return strength


def _usable(files: TraceFiles, strength: np.ndarray, live: np.ndarray, keep_empty: bool) -> np.ndarray:
    broken = live & ~np.isfinite(strength)
    live = live & ~broken
    if not live.any():
        raise InputError(
            f"Every trace of {files.name} has NaN or infinite samples; check its sample format code."
        )
    if broken.any():
        files.notes.append(f"Left out {files.describe(broken)} with NaN or infinite samples.")
    empty = live & (strength == 0)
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
