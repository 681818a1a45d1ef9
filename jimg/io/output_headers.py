"""The binary and trace headers of the SEG-Y that we write."""

import struct

import numpy as np

from jimg.core.errors import InputError
from jimg.core.geometry import Geometry
from jimg.core.grid import Axis
from jimg.io.block import FILE_HEADER_SIZE, IEEE, TEXT_SIZE
from jimg.io.files import TraceFiles
from jimg.io.headers import FIELDS, HEADER_SIZE, SCALED, factors, get, put, put_scaled
from jimg.io.numbering import bin_headers
from jimg.io.timing import time_scalars

# Revision 1 has signed 2-byte fields, and other readers take it at its word.
_LARGEST = 32_767
_MOST_PADDING = 100
# The interval field counts thousandths of the start field's unit: milliseconds, or metres.
START_UNITS = {"time": 1000.0, "depth": 1.0}


def check_axis(axis: Axis, domain: str) -> None:
    """Refuses an axis that a section cannot have."""
    unit, fine = ("s", "microseconds") if domain == "time" else ("m", "millimetres")
    if axis.size > _LARGEST:
        raise InputError(
            f"SEG-Y's number of samples (byte 3221) holds at most {_LARGEST}, not {axis.size}; "
            "use a shorter or coarser axis."
        )
    interval = axis.step * START_UNITS[domain] * 1000
    # A time axis is the recorder's, which no option changes.
    if not 1 <= round(interval) <= _LARGEST or (domain == "depth" and not _is_whole(interval)):
        raise InputError(
            f"SEG-Y's sample interval (byte 3217) holds 1 to {_LARGEST} whole {fine}, not {axis.step:g} "
            f"{unit}; choose a step that it can hold."
        )
    start_fields(axis, domain)


def start_fields(axis: Axis, domain: str) -> dict[str, int]:
    for scalar in (1, -10, -100, -1000, -10_000, 10, 100):
        start = axis.start * START_UNITS[domain] * (-scalar if scalar < 0 else 1 / scalar)
        if abs(start) <= _LARGEST and abs(start - round(start)) < 1e-3:
            return {"delrt": round(start), "sctrh": scalar}
    raise InputError(
        f"SEG-Y's delay recording time (byte 109) cannot hold a start of {axis.start:.9g} "
        f"{'s' if domain == 'time' else 'm'}; choose a rounder one."
    )


def _is_whole(interval: float) -> bool:
    return abs(interval - round(interval)) <= 1e-6 * interval


def start_whole(table: np.ndarray, step: float) -> tuple[int, float]:
    """Moves a fractional start to a whole one, since many programs ignore its scalar.

    `step` is in the start's unit. Returns how many samples to put first, and how much earlier the start is.
    """
    multiplier, divisor = factors(get(table, FIELDS["sctrh"]))
    times = {name: get(table, FIELDS[name]) * multiplier / divisor for name in SCALED["sctrh"]}
    fraction = np.round(times["delrt"] % 1, 6)
    if np.ptp(fraction) or not fraction[0]:
        return 0, 0.0
    starts = fraction[0] - step * np.arange(_MOST_PADDING)
    # If none is whole, the nearest is within half a sample.
    count = int((np.abs(starts - np.rint(starts)) / step).round(2).argmin())
    earlier = float(fraction[0] - np.rint(starts[count]))
    times["delrt"] -= earlier
    for name, values in {**times, "sctrh": 1}.items():
        put(table, name, values)
    return count, earlier


def new_headers(source: np.ndarray, receiver: np.ndarray, offset: np.ndarray) -> np.ndarray:
    table = np.zeros((len(offset), HEADER_SIZE), np.uint8)
    count = np.arange(len(offset)) + 1
    for name, value in {"tracl": count, "tracr": count, "trid": 1, "counit": 1, "offset": offset}.items():
        put(table, name, value)
    points = {"s": source, "g": receiver, "cdp": (source + receiver) / 2}
    put_scaled(table, "scalco", {name + "xy"[i]: xy[:, i] for name, xy in points.items() for i in (0, 1)})
    return table


def geometry_headers(geometry: Geometry, datum: float | None) -> np.ndarray:
    stations = [np.asarray(station, np.float64) for station in (geometry.source, geometry.receiver)]
    source, receiver = (geometry.line.to_world(station[:, 0], station[:, 1]) for station in stations)
    table = new_headers(source, receiver, np.asarray(geometry.offset))
    heights = {"selev": stations[0][:, 2], "gelev": stations[1][:, 2]}
    if datum is not None:
        # Zero-offset traces read as a stack, which lies on its datum.
        levels = np.full((2, len(table)), datum) if np.any(geometry.offset) else heights.values()
        heights |= dict(zip(("sdel", "gdel"), levels, strict=True))
    put_scaled(table, "scalel", heights)
    for name, values in bin_headers(geometry).items():
        put(table, name, values)
    _, first, shot = np.unique(stations[0], axis=0, return_index=True, return_inverse=True)
    record = np.argsort(np.argsort(first))[shot.ravel()]
    order = np.argsort(record, kind="stable")
    put(table, "fldr", record + 1)
    put(table, "ep", record + 1)
    put(table, "tracf", np.arange(len(order)) - np.searchsorted(record[order], record[order]) + 1, order)
    return table


def original_headers(files: TraceFiles) -> tuple[np.ndarray, bool]:
    """The files' headers, and whether they are in feet. Files in both units are all put in metres."""
    table, feet = files.headers.copy(), files.per_trace("feet")
    # Our samples are floats that need no weight, and what the user disowned must not mislead again.
    settled = dict.fromkeys([*files.disowned, *(() if files.gains is None else ["trwf"])], 0)
    for name, values in {**settled, "sctrh": time_scalars(files)}.items():
        if not any(FIELDS[name].overlaps(field) for field in files.moved.values()):
            put(table, name, values)
    if feet.any() and not feet.all():
        for scalar in ("scalco", "scalel"):
            put_scaled(table, scalar, {name: files.metres(name, scalar) for name in SCALED[scalar]})
        put(table, "offset", files.metres("offset"))
    return table, bool(feet.all())


def binary_header(samples: int, interval: float, ensemble: int, *, sorting: int, feet: bool) -> bytes:
    """`interval` is in microseconds, or millimetres."""
    header, fields = bytearray(FILE_HEADER_SIZE - TEXT_SIZE), sampling_fields(samples, interval)
    values = {
        3213: ensemble if ensemble <= _LARGEST else 0,
        3217: fields["dt"],
        3221: fields["ns"],
        3225: IEEE,
        3229: sorting,
        3255: 2 if feet else 1,
        3501: 0x0100 * revision_for(samples, interval),
        3503: 1,  # all traces have one length
    }
    for byte, value in values.items():
        struct.pack_into(">h", header, byte - 1 - TEXT_SIZE, value)
    if revision_for(samples, interval) == 2:
        struct.pack_into(">Id", header, 3269 - 1 - TEXT_SIZE, samples, round(interval, 9))
        struct.pack_into(">I", header, 3297 - 1 - TEXT_SIZE, 0x01020304)  # the byte order
    return bytes(header)


def revision_for(samples: int, interval: float) -> int:
    """Engineering seismographs sample at 62.5 or 20.833 microseconds, which only revision 2 holds."""
    return 1 if max(samples, round(interval)) <= _LARGEST and _is_whole(interval) else 2


def sampling_fields(samples: int, interval: float) -> dict[str, int]:
    """The nearest that the 2-byte fields come; zero for what they cannot hold."""
    return {name: value * (value <= _LARGEST) for name, value in (("ns", samples), ("dt", round(interval)))}
