"""What kind of velocity a file holds, and whether its values are possible."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from jimg.core.section import Section
from jimg.core.velocity import FASTEST_ROCK, check_velocity
from jimg.io.units import words
from jimg.runtime.errors import InputError

Kind = Literal["rms", "interval", "depth"]
KINDS = {
    "rms": "rms velocity in time",
    "interval": "interval velocity in time",
    "depth": "interval velocity in depth",
}

# In m/s. A model may overshoot the fastest rock, but beyond this its unit is wrong.
_FASTEST = 20_000.0
# The share by which a stored or picked velocity may be off.
_ROUNDING = 0.01
UNITS = {"time": "s", "depth": "m"}


class VelocityFile(NamedTuple):
    """A velocity on its own grid, with what its file says of it."""

    section: Section
    kind: Kind | None
    placed: bool = True
    """False if x only counts CDPs."""


def check_values(values: np.ndarray, path: Path | None) -> None:
    prefix = f"{path}: " if path else ""
    try:
        check_velocity(values)
    except InputError as error:
        raise InputError(f"{prefix}{error}") from None
    if values.max() > _FASTEST:
        raise InputError(f"{prefix}The velocity reaches {values.max():g}, faster than any rock; give m/s.")


def stated_kind(text: str) -> Kind | None:
    """What a label, a text header or the head of a table calls its velocity."""
    text = words(text)
    interval = re.search(r"(?<!sample )interval velocit|\bv ?int\b", text)
    rms = re.search(r"\b(v ?(rms|nmo|mig|stack)|vfunc|handvel)\b|(rms|nmo|stacking|migration) velocit", text)
    # The kind that is named first is what the file holds; the other is what it was made from.
    return "interval" if interval and not (rms and rms.start() < interval.start()) else "rms" if rms else None


def require_rms(
    path: Path, kind: Kind | None, functions: Iterable[Sequence[np.ndarray] | np.ndarray]
) -> None:
    """Refuses an interval velocity in time. `functions` are each column's times and velocities.

    If the file does not state its kind, Dix's formula must give possible velocities in most columns.
    """
    if kind == "interval":
        raise InputError(
            f"{path} holds interval velocities in time; convert them with `jimg velocity --to rms`, or --to "
            "depth."
        )
    faults = [] if kind else [_first_impossible(*one) for one in functions]
    if len(times := [time for time in faults if time is not None]) > len(faults) / 2:
        raise InputError(
            f"{path} does not say what it holds, and cannot be an rms velocity: near {np.median(times):.3g} "
            "s it changes faster than any rock could make it. Convert it with `jimg velocity --from "
            "interval --to rms` or `--from depth`; if it is rms after all, with `--from rms`."
        )


def _first_impossible(times: np.ndarray, rms: np.ndarray) -> float | None:
    """The first time at which v²t, the integral of the squared interval velocity, falls or jumps."""
    times, rms = times[times > 0], rms[times > 0].astype(np.float64)
    low, high = (times * (rms * (1 + slack)) ** 2 for slack in (-_ROUNDING, _ROUNDING))
    fastest = max(1.2 * FASTEST_ROCK, 1.5 * rms.max(initial=0)) ** 2 * times
    bad = (high < np.maximum.accumulate(low)) | (low - fastest > np.minimum.accumulate(high - fastest))
    return float(times[bad.argmax()]) if bad.any() else None
