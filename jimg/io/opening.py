"""From files to records: which traces are seismic, and the headers as the user has amended them."""

import math
from dataclasses import replace

import numpy as np

from jimg.core.errors import InputError
from jimg.io.files import Paths, TraceFiles
from jimg.io.geometry.consistency import settle_offsets
from jimg.io.geometry.nominal import Nominal, lay_out
from jimg.io.geometry.placing import place, read_geometry
from jimg.io.geometry.projection import project_headers
from jimg.io.headers import HeaderBytes, ignored_fields, remapped_fields
from jimg.io.headings import metres_in
from jimg.io.restating import restate_lengths, restate_start
from jimg.io.timing import LONGEST_INTERVAL, check_lags, require_interval, start_times
from jimg.io.vetting import vet
from jimg.io.vibroseis import correlate

_UNKNOWN, _DEAD = 0, (2, 3)
# SEG-Y's and Seismic Unix's.
_DEPTH_CODES = (25, 130)
# The first of these that a file has: seismic or pressure; vertical, crossline or inline components; sections
# in depth or "other".
_SEISMIC_CODES = ((1, 11), (12, 15), (13, 16), (14, 17), (*_DEPTH_CODES, -1))
# In seconds: what the delay field holds with no scalar.
_LONGEST_DELAY = 32.767


def open_files(
    paths: Paths, header_bytes: HeaderBytes = None, delay: float | None = None, unit: str | None = None
) -> TraceFiles:
    files = TraceFiles(paths, header_bytes)
    if unit is not None:
        files.unit = metres_in(unit)
        files.blocks = [replace(block, unit=files.unit) for block in files.blocks]
    vet(files)
    if delay is not None:
        if not (math.isfinite(delay) and abs(delay) <= _LONGEST_DELAY):
            raise InputError(
                f"--delay {delay:g} is not a time in seconds; 40 ms before the shot is --delay -0.04."
            )
        if abs((stated := start_times(files)[0]) - delay) > 1e-9:
            files.notes.append(f"The first sample is at {delay:g} s as given; the headers say {stated:g} s.")
        files.ignored |= {"laga", "lagb"}
        restate_start(files, delay)
    elif any(block.later for block in files.blocks):
        restate_start(files, start_times(files) + files.per_trace("later") / 1000)
    elif (
        files.su_axes.f1
        and stated_domain(files) != "depth"
        and not (files["dt"].any() or files["delrt"].any())
    ):
        restate_start(files, files.su_axes.f1)
    return files


def open_beside(path: Paths, header_bytes: HeaderBytes) -> TraceFiles:
    """A velocity or an image that comes with data, whose `header_bytes` may not be meant for it.

    They are not for a file of ours, nor for a field whose new place is empty in this one.
    """
    plain = open_files(path)
    if plain.facts or not header_bytes:
        return plain
    moved = {
        name: f"{field.byte}:{field.kind}"
        for name, field in remapped_fields(header_bytes).items()
        if plain.headers[:, field.span].any()
    }
    return open_files(path, dict.fromkeys(ignored_fields(header_bytes), "none") | moved)


def recorded_traces(files: TraceFiles, dt: float | None) -> tuple[np.ndarray, float]:
    """Which traces are live, and their sample interval. Refuses those that were not recorded in time."""
    if stated_domain(files, dt) == "depth":
        cure = "" if files.facts else " If they are, give --header-bytes trid=none and --dt."
        raise InputError(f"{files.name} is a section in depth; give traces recorded in time.{cure}")
    live = seismic_traces(files)
    step = require_interval(files, live, dt)
    check_lags(files, live, step)
    correlate(files, live, step)
    return live, step


def amend_positions(
    files: TraceFiles,
    live: np.ndarray,
    step: float | None = None,
    geometry: Paths | None = None,
    nominal: Nominal | None = None,
) -> None:
    """Puts the positions that count in the headers. With the sample interval, the traces bear witness."""
    project_headers(files, live)
    if any(block.unit != 1 and (files.unit or block.seg2) for block in files.blocks):
        restate_lengths(files, live, {})
    stated, surveyed = (
        files.metres("offset"),
        read_geometry(geometry, files.unit or 1.0) if geometry else None,
    )
    listed = surveyed is not None and surveyed.has_stations
    if nominal and nominal != Nominal():
        if listed:
            raise InputError("--geometry places the stations, and so does --shot-interval; give one of them.")
        lay_out(files, live, nominal)
    elif step and not listed:
        settle_offsets(files, live, step, stated)
    if surveyed:
        place(files, live, surveyed)
    if step and listed:
        settle_offsets(files, live, step, stated)


def stated_domain(files: TraceFiles, dt: float | None = None) -> str | None:
    """ "time" or "depth", if the files say."""
    if np.isin(files["trid"], _DEPTH_CODES).any():
        return "depth"
    if files.su_axes.d1 > LONGEST_INTERVAL and dt is None and not files["dt"].any():
        return "depth"
    return files.facts.get("DOMAIN")


def seismic_traces(files: TraceFiles) -> np.ndarray:
    """Which traces are neither auxiliary nor dead, by their identification code."""
    code = files["trid"]
    wanted = next((codes for codes in _SEISMIC_CODES if np.isin(code, codes).any()), ())
    live = np.isin(code, (_UNKNOWN, *wanted))
    if not live.any():
        raise InputError(
            f"Every trace of {files.name} is marked dead or auxiliary (code {code[0]:g} at byte 29); "
            "set the code to 1, or give --header-bytes trid=none."
        )
    dead = np.isin(code, _DEAD)
    for left_out, reason in ((dead, "dead"), (~live & ~dead, "auxiliary or as another component")):
        if left_out.any():
            files.notes.append(f"Left out {files.describe(left_out)} marked as {reason}.")
    return live
