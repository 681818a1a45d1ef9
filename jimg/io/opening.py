"""From files to records: which traces are seismic, and the headers as the user has amended them."""

import math

import numpy as np

from jimg.core.errors import InputError
from jimg.io.files import Paths, TraceFiles
from jimg.io.geometry.placing import place
from jimg.io.geometry.projection import project_headers
from jimg.io.headers import HeaderBytes, ignored_fields, remapped_fields
from jimg.io.restating import restate_start
from jimg.io.timing import LONGEST_INTERVAL, require_interval, start_times
from jimg.io.vetting import vet
from jimg.io.vibroseis import correlate

_UNKNOWN, _DEAD = 0, (2, 3)
# SEG-Y's and Seismic Unix's.
_DEPTH_CODES = (25, 130)
# Seismic or pressure; failing those, vertical components; failing those, sections in depth or "other".
_SEISMIC_CODES = ((1, 11), (12, 15), (*_DEPTH_CODES, -1))
# In seconds: what the delay field holds with no scalar.
_LONGEST_DELAY = 32.767


def open_files(paths: Paths, header_bytes: HeaderBytes = None, delay: float | None = None) -> TraceFiles:
    files = TraceFiles(paths, header_bytes)
    vet(files)
    if delay is not None:
        if not (math.isfinite(delay) and abs(delay) <= _LONGEST_DELAY):
            raise InputError(
                f"--delay {delay:g} is not a time in seconds; 40 ms before the shot is --delay -0.04."
            )
        if abs((stated := start_times(files)[0]) - delay) > 1e-9:
            files.notes.append(f"The first sample is at {delay:g} s as given; the headers say {stated:g} s.")
        restate_start(files, delay)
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


def open_records(
    paths: Paths, *, dt: float | None, header_bytes: HeaderBytes, geometry: Paths | None, delay: float | None
) -> tuple[TraceFiles, np.ndarray, float]:
    """Traces recorded in time, which of them are live, and their sample interval."""
    files = open_files(paths, header_bytes, delay)
    if stated_domain(files, dt) == "depth":
        cure = "" if files.facts else " If they are, give --header-bytes trid=none and --dt."
        raise InputError(f"{files.name} is a section in depth; give traces recorded in time.{cure}")
    live = seismic_traces(files)
    step = require_interval(files, live, dt)
    correlate(files, live, step)
    amend_positions(files, live, geometry)
    return files, live, step


def amend_positions(files: TraceFiles, live: np.ndarray, geometry: Paths | None = None) -> None:
    project_headers(files, live)
    if geometry:
        place(files, live, geometry)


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
