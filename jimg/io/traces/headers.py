"""The fields of the SEG-Y trace header: their names, bytes and scalars. Headers are (traces, 240) bytes."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import segyio
from numpy.typing import ArrayLike
from segyio.su import words

from jimg.runtime.errors import InputError

HEADER_SIZE = 240
_MOST_PADDING = 100

HeaderBytes = str | Mapping[str, int | str] | None
"""Fields that are not at their standard bytes: "sx=181,gx=185:f4" or {"sx": 181, "gx": "185:f4"}.

A field at "none" is ignored.
"""


class HeaderField(NamedTuple):
    byte: int
    """Counted from 1, as the standard does."""
    kind: str
    """A NumPy type without its byte order."""

    @property
    def span(self) -> slice:
        return slice(self.byte - 1, self.byte - 1 + int(self.kind[1]))

    def overlaps(self, other: "HeaderField") -> bool:
        return self.span.start < other.span.stop and other.span.start < self.span.stop


def _standard_fields() -> dict[str, HeaderField]:
    starts = sorted(int(field) for field in segyio.TraceField.enums())
    widths = dict(zip(starts, np.diff([*starts, HEADER_SIZE + 1]), strict=True))
    places = {name: int(byte) for name, byte in vars(words).items() if isinstance(byte, int)}
    fields = {name: HeaderField(byte, f"i{widths[byte]}") for name, byte in places.items() if byte in widths}
    return fields | {"ns": HeaderField(115, "u2"), "dt": HeaderField(117, "u2")}


FIELDS = _standard_fields()
"""The standard fields, by Seismic Unix keyword."""

SCALED = {
    "scalco": ("sx", "sy", "gx", "gy", "cdpx", "cdpy"),
    "scalel": ("gelev", "selev", "sdepth", "gdel", "sdel", "swdep", "gwdep"),
    "sctrh": ("sut", "gut", "sstat", "gstat", "tstat", "laga", "lagb", "delrt", "muts", "mute"),
}
"""Each scalar, and the fields that it applies to."""
SCALAR_OF = {name: scalar for scalar, names in SCALED.items() for name in names}

_KEYWORDS = {field.byte: name for name, field in FIELDS.items()}
_ALIASES = {
    **{str(field).replace("_", "").lower(): _KEYWORDS[int(field)] for field in segyio.TraceField.enums()},
    "receiverx": "gx",
    "receivery": "gy",
    "receiverelevation": "gelev",
    "sourceelevation": "selev",
}


def keyword(name: str) -> str:
    """The Seismic Unix keyword of a field, given as that keyword or by segyio's name."""
    plain = re.sub(r"[-_ ]", "", name).lower()
    if plain not in FIELDS and plain not in _ALIASES:
        raise InputError(
            f"{name!r} is not a trace header field; use a Seismic Unix keyword such as sx, sy, gx, gy, "
            "selev, gelev, cdp, cdpx, cdpy or offset."
        )
    return _ALIASES.get(plain, plain)


def parse_header_bytes(header_bytes: HeaderBytes) -> tuple[dict[str, HeaderField], set[str]]:
    """The fields that the user has moved, and those set to "none"."""
    if isinstance(header_bytes, str):
        pairs = (item.partition("=") for item in header_bytes.split(",") if item.strip())
        header_bytes = {name: place for name, _, place in pairs}
    moved, ignored = {}, set()
    for name, place in (header_bytes or {}).items():
        if (place := str(place).strip().lower()) == "none":
            ignored.add(keyword(name))
            continue
        match = re.fullmatch(r"([0-9]{1,3})(?::([iu][24]|f[48]))?", place)
        if not match:
            raise InputError(
                f"`header_bytes` cannot use {name!r} at {place!r}; write NAME=BYTE, NAME=none or "
                "NAME=BYTE:TYPE with a type of i2, i4, u2, u4, f4 or f8, as in sx=181,gx=185:f4."
            )
        name = keyword(name)
        moved[name] = HeaderField(int(match[1]), match[2] or FIELDS[name].kind)
        if moved[name].byte < 1 or moved[name].span.stop > HEADER_SIZE:
            raise InputError(f"`header_bytes` puts {name} outside the header; use bytes 1 to {HEADER_SIZE}.")
    return moved, ignored


def get(headers: np.ndarray, field: HeaderField) -> np.ndarray:
    """One field of big-endian headers, as float64, which holds every type of field exactly."""
    with np.errstate(invalid="ignore"):
        return headers[:, field.span].view(">" + field.kind)[:, 0].astype(np.float64)


def put(headers: np.ndarray, rows: np.ndarray | slice = slice(None), /, **fields: ArrayLike) -> None:
    """Rounds values into standard fields of big-endian headers, and refuses those that do not fit."""
    for name, values in fields.items():
        field = FIELDS[name]
        rounded, limits = np.rint(np.asarray(values, np.float64)), np.iinfo(field.kind)
        fits = (rounded >= limits.min) & (rounded <= limits.max)
        if not fits.all():
            raise InputError(
                f"SEG-Y's trace header field {name} (byte {field.byte}) holds {limits.min} to {limits.max}, "
                f"not {rounded[~fits].flat[0]:g}; check the units."
            )
        headers[:, field.span].view(">" + field.kind)[rows, 0] = rounded


def to_big_endian(headers: np.ndarray, moved: Mapping[str, HeaderField]) -> np.ndarray:
    """Little-endian headers with every field's bytes reversed."""
    source = np.arange(HEADER_SIZE)
    for field in (*FIELDS.values(), *moved.values()):
        source[field.span] = np.arange(HEADER_SIZE)[field.span][::-1]
    return headers.take(source, axis=1)


def apply_scalar(values: np.ndarray, scalar: np.ndarray) -> np.ndarray:
    """A positive SEG-Y scalar multiplies, a negative one divides, and zero counts as one."""
    return values * np.maximum(scalar, 1) / np.maximum(-scalar, 1)


def put_scaled(headers: np.ndarray, **fields: np.ndarray) -> None:
    """Writes fields that share a scalar, with the coarsest one that is exact or else the finest that fits."""
    values, first = np.concatenate([np.ravel(column) for column in fields.values()]), next(iter(fields))
    factor, largest = 1, np.iinfo(FIELDS[first].kind).max
    while factor < 10_000 and np.abs(values).max() * factor * 10 < largest:
        if np.abs(values * factor - np.rint(values * factor)).max() < 1e-6:
            break
        factor *= 10
    put(headers, **{SCALAR_OF[first]: 1 if factor == 1 else -factor})
    put(headers, **{name: column * factor for name, column in fields.items()})


def station_fields(source: np.ndarray, receiver: np.ndarray) -> dict[str, np.ndarray]:
    """The coordinate fields of (traces, 2) sources and receivers, with their midpoints as CDP X and Y."""
    points = {"s": source, "g": receiver, "cdp": (source + receiver) / 2}
    return {name + "xy"[k]: xy[:, k] for name, xy in points.items() for k in (0, 1)}


def new_headers(source: np.ndarray, receiver: np.ndarray, offset: np.ndarray) -> np.ndarray:
    table = np.zeros((len(offset), HEADER_SIZE), np.uint8)
    count = np.arange(len(offset)) + 1
    put(table, tracl=count, tracr=count, trid=1, counit=1, offset=offset)
    put_scaled(table, **station_fields(source, receiver))
    return table


def round_start(table: np.ndarray, step: float) -> tuple[int, float]:
    """Moves a fractional start time back to a whole one, since many programs ignore its scalar.

    `step` is in the start's unit. Returns how many samples of padding to put first, and how much earlier the
    start now is.
    """
    times = {at: apply_scalar(get(table, FIELDS[at]), get(table, FIELDS["sctrh"])) for at in SCALED["sctrh"]}
    fraction = np.round(times["delrt"] % 1, 6)
    if np.ptp(fraction) or not fraction[0]:
        return 0, 0.0
    starts = fraction[0] - step * np.arange(_MOST_PADDING)
    # If none is whole, the nearest is within half a sample.
    count = int((np.abs(starts - np.rint(starts)) / step).round(2).argmin())
    earlier = float(fraction[0] - np.rint(starts[count]))
    times["delrt"] -= earlier
    put(table, **times, sctrh=1)
    return count, earlier
