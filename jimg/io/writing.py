"""SEG-Y out: revision 1, big-endian IEEE floats."""

import os
import struct
from collections import deque
from collections.abc import Iterable, Iterator, Mapping

import numpy as np
from numpy.typing import ArrayLike

from jimg.core.area import Area
from jimg.core.errors import InputError
from jimg.core.geometry import Geometry
from jimg.core.grid import Axis, Grid
from jimg.core.limits import check_grid_size
from jimg.core.processes import is_first
from jimg.core.section import Section
from jimg.core.survey import Survey
from jimg.io.files import PathLike
from jimg.io.headers import FIELDS, HEADER_SIZE, get, keyword, put, put_scaled
from jimg.io.layout import FILE_HEADER_SIZE, IEEE, TEXT_SIZE
from jimg.io.outputs import output_file
from jimg.io.reading import Origin
from jimg.io.stamp import text_header, volume_facts
from jimg.io.timing import delayed, time_scalars

# Revision 1 has signed 2-byte fields, and other readers take it at its word.
_LARGEST = 32_767
_ROWS_AT_ONCE = 1024
# The interval field counts thousandths of the start field's unit: milliseconds, or metres.
_START_UNITS = {"time": 1000.0, "depth": 1.0}
EXACT_OFFSET = "uint1"
"""The unassigned field where gathers keep their offset in millimetres."""


def check_writable(grid_or_time_axis: Grid | Axis) -> None:
    """Refuses, before any work is done, a grid or a time axis that SEG-Y cannot hold."""
    if isinstance(grid_or_time_axis, Grid):
        check_grid_size(grid_or_time_axis.shape, "The grid")
        _axis_fields(grid_or_time_axis.z, grid_or_time_axis.domain)
    else:
        _axis_fields(grid_or_time_axis, "time")


def segy_size(traces: int, samples: int) -> int:
    """The bytes of a file as we write it."""
    return FILE_HEADER_SIZE + traces * (HEADER_SIZE + 4 * samples)


def write_traces(
    path: PathLike,
    traces: ArrayLike | Iterator[np.ndarray],
    like: Survey,
    *,
    headers: Mapping[str, ArrayLike] | None = None,
    description: str = "",
) -> None:
    """Writes one trace for each of `like`'s, in the order and with the headers of its files.

    Traces that the reader left out are written as zeros. A survey that came from no file gets headers
    from its geometry. `headers` overwrites fields of the live traces with values as they are stored, by
    Seismic Unix keyword or segyio name. `traces` may be an iterator over consecutive batches of them.
    """
    count, time, origin = len(like.geometry), like.geometry.time, like.origin
    if not isinstance(traces, Iterator):
        traces = np.asarray(traces)
        if traces.shape != like.geometry.shape:
            raise InputError(
                f"The traces have shape {traces.shape}; give {like.geometry.shape}, as the survey has."
            )
        traces = iter([traces])
    if origin is None:
        table, live, feet = _geometry_headers(like.geometry), np.ones(count, bool), False
        fields, batches = _axis_fields(time, "time"), _regrouped(traces, live, time.size)
    else:
        if origin.live.sum() != count:
            raise InputError("The survey no longer has the traces of its files; set its origin to None.")
        if any(
            os.path.exists(path) and os.path.exists(given) and given.samefile(path)
            for given in origin.files.paths
        ):
            raise InputError(f"Writing {path} would replace an input; choose another output.")
        (table, feet), live = _original_headers(origin), origin.live
        fields = _axis_fields(Axis(origin.files.samples, time.step), "time")
        fields = {name: fields[name] for name in ("ns", "dt")}
        batches = _as_recorded(_regrouped(traces, live, time.size), origin)
    for name, value in fields.items():
        put(table, name, value)
    for name, values in (headers or {}).items():
        if np.shape(values) not in ((), (count,)):
            raise InputError(
                f"The header {name} has shape {np.shape(values)}; give one value for each trace."
            )
        put(table, keyword(name), values, live)
    text = text_header({"CONTENT": "traces", "DOMAIN": "time", "TRACES": len(table)}, description)
    ensemble = np.unique(get(table, FIELDS["fldr"]), return_counts=True)[1].max()
    _write(path, text + _binary_header(fields, ensemble, sorting=0, feet=feet), table, batches)


def write_section(path: PathLike, section: Section, *, description: str = "") -> None:
    """Writes an image, a velocity model or gathers, with CDP numbers, world coordinates and the datum.

    A volume is written inline by inline.
    """
    grid, line, gathers = section.grid, section.line, section.offsets is not None
    check_writable(grid)
    offsets = np.asarray(section.offsets if gathers else [0], np.float64)
    across = grid.y or Axis(1, 1.0)
    row, column, member = np.indices((across.size, grid.x.size, len(offsets))).reshape(3, -1)
    x, y, offset = grid.x.values[column], across.values[row], offsets[member]
    centre = line.to_world(x, y)
    half = (line.to_world(x + 0.5) - line.to_world(x - 0.5)) * offset[:, None] / 2
    table = _new_headers(centre - half, centre + half, offset)
    fields = _axis_fields(grid.z, grid.domain)
    numbers = {
        "cdp": row * grid.x.size + column + 1,
        "cdpt": member + 1,
        "iline": row + 1,
        "xline": column + 1,
    }
    if isinstance(line, Area):
        numbers |= {
            "xline": line.numbers(grid.x.values, 0)[column],
            "iline": line.numbers(across.values, 1)[row],
        }
    for name, value in {**fields, **numbers, EXACT_OFFSET: offset * 1000}.items():
        put(table, name, value)
    datum = np.zeros(len(x)) if section.datum is None else section.datum.reshape(-1, across.size)[column, row]
    put_scaled(table, "scalel", dict.fromkeys(("gelev", "selev", "gdel", "sdel"), datum))
    facts = {
        "CONTENT": "gathers" if gathers else "section",
        "DOMAIN": grid.domain,
        "TRACES": len(table),
        "X START (M)": repr(grid.x.start),
        "X STEP (M)": repr(grid.x.step),
        **(volume_facts(grid.y, line) if grid.y else {}),
        "Z START (S OR M)": repr(grid.z.start),
        "Z STEP (S OR M)": repr(grid.z.step),
        "DATUM": "none" if section.datum is None else "elevation at byte 53, scalar at 69",
        "POSITION": "CDP at byte 21, X and Y at 181 and 185, scalar at 71",
    }
    binary = _binary_header(fields, len(offsets), sorting=2 if gathers else 4, feet=False)
    values = np.asarray(section.values).reshape(grid.x.size, across.size, len(offsets), -1)
    blocks = (values[index] for index in zip(_batches(column), _batches(row), _batches(member), strict=True))
    _write(path, text_header(facts, description) + binary, table, blocks)


def _axis_fields(axis: Axis, domain: str) -> dict[str, int]:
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


def _new_headers(source: np.ndarray, receiver: np.ndarray, offset: np.ndarray) -> np.ndarray:
    table = np.zeros((len(offset), HEADER_SIZE), np.uint8)
    count = np.arange(len(offset)) + 1
    for name, value in {"tracl": count, "tracr": count, "trid": 1, "counit": 1, "offset": offset}.items():
        put(table, name, value)
    points = {"s": source, "g": receiver, "cdp": (source + receiver) / 2}
    put_scaled(table, "scalco", {name + "xy"[i]: xy[:, i] for name, xy in points.items() for i in (0, 1)})
    return table


def _geometry_headers(geometry: Geometry) -> np.ndarray:
    stations = [np.asarray(station, np.float64) for station in (geometry.source, geometry.receiver)]
    source, receiver = (geometry.line.to_world(station[:, 0], station[:, 1]) for station in stations)
    table = _new_headers(source, receiver, np.asarray(geometry.offset))
    put_scaled(table, "scalel", {"selev": stations[0][:, 2], "gelev": stations[1][:, 2]})
    _, first, shot = np.unique(stations[0], axis=0, return_index=True, return_inverse=True)
    record = np.argsort(np.argsort(first))[shot.ravel()]
    order = np.argsort(record, kind="stable")
    put(table, "fldr", record + 1)
    put(table, "ep", record + 1)
    put(table, "tracf", np.arange(len(order)) - np.searchsorted(record[order], record[order]) + 1, order)
    return table


def _original_headers(origin: Origin) -> tuple[np.ndarray, bool]:
    """The files' headers, and whether they are in feet. Files in both units are all put in metres."""
    files = origin.files
    table, feet = files.headers.copy(), files.per_trace("feet")
    if not files.moved:
        put(table, "sctrh", time_scalars(files))
    if feet.any() and not feet.all():
        for scalar, names in (
            ("scalco", ("sx", "sy", "gx", "gy", "cdpx", "cdpy")),
            ("scalel", ("gelev", "selev", "sdepth", "gdel", "sdel", "swdep", "gwdep")),
        ):
            put_scaled(table, scalar, {name: files.metres(name, scalar) for name in names})
        put(table, "offset", files.metres("offset"))
    return table, bool(feet.all())


def _batches(traces: np.ndarray) -> Iterator[np.ndarray]:
    return (traces[start : start + _ROWS_AT_ONCE] for start in range(0, len(traces), _ROWS_AT_ONCE))


def _regrouped(blocks: Iterator[np.ndarray], live: np.ndarray, samples: int) -> Iterator[np.ndarray]:
    """The live traces of each batch that is written, from blocks of any size."""
    held = np.zeros((0, samples), np.float32)
    mistake = InputError(
        f"The batches do not add up to the survey's {live.sum()} traces of {samples} samples."
    )
    for wanted in map(np.count_nonzero, _batches(live)):
        while len(held) < wanted:
            block = np.asarray(next(blocks, ()))
            if block.shape[1:] != (samples,):
                raise mistake
            held = np.concatenate([held, block]) if len(held) else block
        yield held[:wanted]
        held = held[wanted:]
    if len(held) or next(blocks, None) is not None:
        raise mistake


def _as_recorded(groups: Iterator[np.ndarray], origin: Origin) -> Iterator[np.ndarray]:
    """Every trace of the files, each from its own start time."""
    for traces, live, lags in zip(groups, _batches(origin.live), _batches(origin.lags), strict=True):
        batch = np.zeros((len(live), origin.files.samples), np.result_type(traces, np.float32))
        batch[live] = delayed(traces, -lags[live], origin.files.samples)
        yield batch


def _binary_header(fields: Mapping[str, int], ensemble: int, *, sorting: int, feet: bool) -> bytes:
    header = bytearray(FILE_HEADER_SIZE - TEXT_SIZE)
    values = {
        3213: ensemble if ensemble <= _LARGEST else 0,
        3217: fields["dt"],
        3221: fields["ns"],
        3225: IEEE,
        3229: sorting,
        3255: 2 if feet else 1,
        3501: 0x0100,  # revision 1.0
        3503: 1,  # all traces have one length
    }
    for byte, value in values.items():
        struct.pack_into(">h", header, byte - 1 - TEXT_SIZE, value)
    return bytes(header)


def _write(path: PathLike, file_header: bytes, table: np.ndarray, batches: Iterable[np.ndarray]) -> None:
    if not is_first():
        deque(batches, 0)  # Making the batches may need every process.
        return
    size = segy_size(len(table), int(get(table[:1], FIELDS["ns"])[0]))
    with output_file(path, overwrite=True, size=size) as staged, staged.open("wb") as file:
        file.write(file_header)
        for headers, batch in zip(_batches(table), batches, strict=True):
            with np.errstate(over="ignore"):
                samples = np.ascontiguousarray(batch, ">f4")
            if (np.isinf(samples) & np.isfinite(batch)).any():
                raise InputError("The amplitudes are too large for SEG-Y's 4-byte floats; scale them down.")
            file.write(np.hstack([headers, samples.view(np.uint8)]).data)
