"""The binary and trace headers of the SEG-Y that we write."""

import struct
from collections.abc import Mapping

import numpy as np

from jimg.core.errors import InputError
from jimg.core.geometry import Geometry
from jimg.core.grid import Axis
from jimg.io.block import FILE_HEADER_SIZE, IEEE, TEXT_SIZE
from jimg.io.files import TraceFiles
from jimg.io.headers import FIELDS, HEADER_SIZE, SCALED, put, put_scaled
from jimg.io.numbering import bin_headers
from jimg.io.timing import time_scalars

# Revision 1 has signed 2-byte fields, and other readers take it at its word.
_LARGEST = 32_767
# The interval field counts thousandths of the start field's unit: milliseconds, or metres.
_START_UNITS = {"time": 1000.0, "depth": 1.0}


def axis_fields(axis: Axis, domain: str) -> dict[str, int]:
    unit, fine = ("s", "microseconds") if domain == "time" else ("m", "millimetres")
    if axis.size > _LARGEST:
        raise InputError(
            f"SEG-Y's number of samples (byte 3221) holds at most {_LARGEST}, not {axis.size}; "
            "use a shorter or coarser axis."
        )
    interval = axis.step * _START_UNITS[domain] * 1000
    if not 1 <= round(interval) <= _LARGEST or abs(interval - round(interval)) > 1e-6 * interval:
        raise InputError(
            f"SEG-Y's sample interval (byte 3217) holds 1 to {_LARGEST} whole {fine}, not {axis.step:g} "
            f"{unit}; choose a step that it can hold."
        )
    for scalar in (1, -10, -100, -1000, -10_000, 10, 100):
        start = axis.start * _START_UNITS[domain] * (-scalar if scalar < 0 else 1 / scalar)
        if abs(start) <= _LARGEST and abs(start - round(start)) < 1e-3:
            return {"ns": axis.size, "dt": round(interval), "delrt": round(start), "sctrh": scalar}
    raise InputError(
        f"SEG-Y's delay recording time (byte 109) cannot hold a start of {axis.start:.9g} {unit}; "
        "choose a rounder one."
    )


def needs_revision_2(samples: int, step: float) -> bool:
    """For a time axis. Engineering seismographs sample at 62.5 or 31.25 microseconds."""
    return samples > _LARGEST or round(step * 1e6) > _LARGEST or abs(step * 1e6 - round(step * 1e6)) > step


def recorded_fields(samples: int, step: float) -> dict[str, int]:
    """The nearest that the 2-byte fields come to a time axis; zero for what they cannot hold."""
    return {name: value * (value <= _LARGEST) for name, value in (("ns", samples), ("dt", round(step * 1e6)))}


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


def binary_header(
    fields: Mapping[str, int], ensemble: int, *, sorting: int, feet: bool, exact: Axis | None = None
) -> bytes:
    """`exact` is a time axis that needs the extended fields of revision 2."""
    header = bytearray(FILE_HEADER_SIZE - TEXT_SIZE)
    values = {
        3213: ensemble if ensemble <= _LARGEST else 0,
        3217: fields["dt"],
        3221: fields["ns"],
        3225: IEEE,
        3229: sorting,
        3255: 2 if feet else 1,
        3501: 0x0200 if exact else 0x0100,  # the revision
        3503: 1,  # all traces have one length
    }
    for byte, value in values.items():
        struct.pack_into(">h", header, byte - 1 - TEXT_SIZE, value)
    if exact:
        struct.pack_into(">Id", header, 3269 - 1 - TEXT_SIZE, exact.size, round(exact.step * 1e6, 9))
        struct.pack_into(">I", header, 3297 - 1 - TEXT_SIZE, 0x01020304)  # the byte order
    return bytes(header)
