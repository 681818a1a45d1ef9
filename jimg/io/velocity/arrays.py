"""Tells the format of a velocity file, and reads those with no trace headers: RSF, NumPy and raw floats.

Madagascar's RSF is a header of NAME=VALUE words, with floats that follow it or lie in a file of their own.
"""

import math
import os
import re
import tokenize
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np

from jimg.core.grid import Axis, Grid
from jimg.core.line import Cdps, Line
from jimg.core.section import Section
from jimg.core.velocity import SLOWEST_SOIL
from jimg.io.inputs import check_domain, is_table, read_head
from jimg.io.segy.sections import Domain
from jimg.io.units import LENGTHS, SPEEDS, TIMES, Spacing, split_spacing
from jimg.io.velocity.checks import VelocityFile, check_values, stated_kind
from jimg.runtime.errors import InputError, warn
from jimg.runtime.limits import check_grid_size, check_memory

_END_OF_HEADER = b"\x0c\x0c\x04"
_LONGEST_HEADER = 2**20
_FORMATS = {"native_float": "<f4", "xdr_float": ">f4", "native_double": "<f8", "xdr_double": ">f8"}
# Cells in km are smaller than the first of these, and cells in metres larger than the second.
_COARSEST_KM, _FINEST_M = 0.2, 1.0
# No time axis is coarser than this in seconds, and no depth axis finer in metres.
_TIME_OR_DEPTH_STEP = 0.1


def file_format(
    path: Path, shape: Sequence[float] | None = None
) -> Literal["npy", "rsf", "raw", "text", "traces"]:
    """The format of a file, by its content. It is "raw" if it has the size of floats of the given `shape`."""
    if not path.is_file():
        raise InputError(f"Cannot read {path}: it is missing, or not a file. Give a number in m/s or a file.")
    if read_head(path, 6) == np.lib.format.MAGIC_PREFIX:
        return "npy"
    if {"n1", "in"} <= _header(path)[0].keys():
        return "rsf"
    if shape is not None:
        if len(shape) != 2 or not all(size >= 1 and size % 1 == 0 for size in shape):
            raise InputError(f"`shape` takes two positive whole numbers, NX,NZ, not {tuple(shape)}.")
        if path.stat().st_size in (4 * math.prod(shape), 8 * math.prod(shape)):
            return "raw"
    return "text" if is_table(path) else "traces"


def read_rsf(path: Path, domain: Domain | None, line: Line | None, default: Domain | None) -> VelocityFile:
    """Reads a 2-D velocity in m/s, in `domain` if given, else in the one it states, else in `default`."""
    words, start = _header(path)
    said = {
        name: words.get(name, "").lower()
        for name in ("unit1", "label1", "unit2", "label2", "unit3", "label3")
    }
    in_depth = said["unit1"] in LENGTHS or (said["label1"] in ("depth", "z") and said["unit1"] not in TIMES)
    stated = "depth" if in_depth else "time" if said["unit1"] in TIMES or "time" in said["label1"] else None
    by_cdp = any(said[f"label{k}"] in ("cdp", "cmp") and said[f"unit{k}"] not in LENGTHS for k in (2, 3))
    check_domain(path, stated, domain)
    if not (domain := domain or stated or default):
        raise InputError(f"{path} does not say whether it is in time or depth; give `domain`.")

    def number(name: str, default: float | None = None) -> float:
        try:
            value = float(words[name]) if name in words or default is None else default
        except (KeyError, ValueError):
            value = math.nan
        if not abs(value) < 1e9:
            raise InputError(f"{path} has no usable {name}=; set it with sfput.")
        return value

    sizes = {k: number(f"n{k}", 1) for k in range(1, 10)}
    if any(size < 1 or size != int(size) for size in sizes.values()):
        raise InputError(f"{path} has an axis whose size is no positive whole number; correct n1= and n2=.")
    # Picks from a velocity scan keep its empty second axis.
    across, *more = [k for k in range(2, 10) if sizes[k] > 1] or [2]
    if more:
        raise InputError(f"{path} has three axes or more; give a 2-D section, or a volume as SEG-Y or .npy.")
    shape = int(sizes[across]), int(sizes[1])
    check_grid_size(shape, str(path))
    values = _values(path, words, start, shape)
    dz, dx = (number(f"d{k}", None if sizes[k] > 1 else 1) for k in (1, across))
    down = _unit(path, words, "unit1", TIMES if domain == "time" else LENGTHS)
    along = None if by_cdp else _unit(path, words, f"unit{across}", LENGTHS)
    # One axis's length unit serves the other.
    length = along or (down if domain == "depth" else None)
    speed = _unit(path, words, "unit", SPEEDS | LENGTHS)
    if speed is None:
        if length in (None, 1) and 0 < values.max() < SLOWEST_SOIL:
            raise InputError(
                f"{path} looks like km/s but states no such unit; if so, run sfput unit=km/s on it."
            )
        # Midpoints in km come with velocities in either unit.
        speed = 1.0 if length is None or (length == 1e3 and values.max() > SLOWEST_SOIL) else length
        if speed != 1:
            warn(f"{path} states no unit of velocity; that of its axes is taken, {speed:g} m, per second.")
    if length is None and (domain == "depth" or not (by_cdp or shape[0] == 1)):
        length = _unstated_length(path, abs(dx if domain == "time" else dz), speed)
    down, along = down or (1.0 if domain == "time" else length or 1.0), 1.0 if by_cdp else length or 1.0
    dz, z0, dx, x0 = down * dz, down * number("o1", 0), along * dx, along * number(f"o{across}", 0)
    if dz <= 0 or not dx:
        raise InputError(f"{path} has a step of zero, or runs upward; correct d1= and d{across}=.")
    # With no data to place them by, CDP numbers serve as x.
    line = line or Line(cdps=Cdps(Axis(1, 1.0), 0, 1) if by_cdp else None)
    if by_cdp and shape[0] > 1:
        if line.cdps is None:
            raise InputError(
                f"{path} is placed by CDP and the data have no such numbers; `jimg convert` adds them."
            )
        x0, second = line.cdps.x(np.array([x0, x0 + dx]))
        dx = second - x0
    x = Axis(shape[0], abs(dx), min(x0, x0 + dx * (shape[0] - 1)))
    with np.errstate(over="ignore", invalid="ignore"):
        values = values[:: 1 if dx > 0 else -1] * speed
    datum = np.asarray(number("datum")) if "datum" in words else None
    section = Section(values, Grid(x, Axis(shape[1], dz, z0), domain), line, datum)
    return VelocityFile(section, stated_kind(words.get("label", "") + " velocity"), not by_cdp)


def _unit(path: Path, words: dict[str, str], name: str, known: dict[str, float]) -> float | None:
    unit = re.sub(r"[\W_]", "", words.get(name, "").casefold())
    if unit and unit not in known:
        raise InputError(
            f"{path} has {name}={words[name][:20]!r}, which is not a unit of this axis or of velocity that "
            "jimg knows; set it with sfput."
        )
    return known.get(unit)


def _unstated_length(path: Path, step: float, speed: float) -> float:
    """Metres in the unit of axes that state none: the velocity's own unit, if the cell size suits it."""
    if speed == 1e3 and step >= _FINEST_M:
        warn(f"{path} states no unit for its axes; they are taken as metres.")
        return 1.0
    if (speed == 1e3) != (step < _COARSEST_KM):
        raise InputError(
            f"{path} has cells of {step:g} in no stated unit; say whether m or km, as in sfput unit1=km "
            "unit2=km."
        )
    return speed


def write_rsf(path: Path, section: Section, label: str, cdps: Cdps | None) -> None:
    """Writes one file, with the floats after the header. With `cdps`, their numbers are the second axis."""
    x, z = section.grid.x, section.grid.z
    down = ("Time", "s") if section.grid.domain == "time" else ("Depth", "m")
    across = f'd2={x.step!r} o2={x.start!r} label2="Distance" unit2="m"'
    if cdps:
        across = f'd2={cdps.increment} o2={cdps.first} label2="CDP"'
    flat = section.datum is not None and not np.ptp(section.datum)
    lines = [
        f'n1={z.size} d1={z.step!r} o1={z.start!r} label1="{down[0]}" unit1="{down[1]}"',
        f"n2={x.size} {across}",
        f'label="{label}" unit="m/s"' + (f" datum={np.max(np.asarray(section.datum)):.10g}" if flat else ""),
        'data_format="native_float" esize=4 in="stdin"',
    ]
    header = "jimg\n" + "".join(f"\t{line}\n" for line in lines) + "\n"
    path.write_bytes(header.encode() + _END_OF_HEADER + np.asarray(section.values, "<f4").tobytes())


def _header(path: Path) -> tuple[dict[str, str], int]:
    """The last value of each name, since every program appends its own; and where the header ends."""
    head = read_head(path, _LONGEST_HEADER).partition(_END_OF_HEADER)[0]
    pairs = re.findall(r'(?<!\S)(\w+)=("[^"\n]*"|\S*)', "" if b"\0" in head else os.fsdecode(head))
    return {name: value.strip('"') for name, value in pairs}, len(head) + len(_END_OF_HEADER)


def _values(path: Path, words: dict[str, str], start: int, shape: tuple[int, int]) -> np.ndarray:
    source, kind = path, words.get("data_format", "native_float")
    if words["in"] != "stdin":
        # The header gives the path where the file was made, but a copy has its floats beside it.
        places = (path.parent / words["in"], Path(words["in"]), path.parent / Path(words["in"]).name)
        source, start = next((place for place in places if os.path.isfile(place)), None), 0
        if source is None:
            raise InputError(
                f"{path} keeps its values in {words['in'][:80]!r}, which is missing; put it beside it."
            )
    if kind not in _FORMATS:
        raise InputError(f"{path} has the format {kind[:20]!r}; convert it with sfdd form=native type=float.")
    size = math.prod(shape) * int(_FORMATS[kind][2])
    if source.stat().st_size - start != size:
        raise InputError(
            f"{source} is truncated, or n1= and n2= are wrong: they need {size:,} bytes of values. Copy it "
            "again."
        )
    check_memory(3 * size, str(path))
    with np.errstate(over="ignore", invalid="ignore"):
        return np.fromfile(source, _FORMATS[kind], offset=start).astype(np.float32).reshape(shape)


def map_npy(path: Path) -> np.ndarray:
    """Maps a .npy file, which checks its header against its size before any memory is taken."""
    try:
        with warnings.catch_warnings(action="ignore"):
            stored = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, OSError, EOFError, OverflowError, SyntaxError, TypeError, tokenize.TokenError):
        raise InputError(
            f"{path} is truncated or holds no plain array; save it again with np.save."
        ) from None
    if stored.dtype.kind not in "fiu" or not stored.size:
        raise InputError(f"{path} holds {stored.size} values of type {stored.dtype}; give real numbers.")
    return stored


def read_array(
    path: Path, domain: Domain, spacing: Spacing, shape: Sequence[float] | None, grid: Grid | None
) -> Section:
    """Reads a .npy or raw velocity, which lies on `grid` if it has that shape, or else starts from zero."""
    if is_raw := file_format(path, shape) == "raw":
        values = read_raw(path, shape or ())
    else:
        stored = map_npy(path)
        check_memory(stored.size * 8, str(path))
        values = np.array(stored, np.float64 if stored.dtype.str[1:] == "f8" else np.float32, order="C")
        values = values.squeeze() if values.ndim > 2 else values
    check_values(values, path)
    if values.ndim == 1 and grid:
        # One number of spacing may be meant for the data, so a profile of the grid's height ignores it.
        step_x, step_z = split_spacing(spacing)
        on_grid, step = len(values) == grid.z.size and step_z is None, step_z or step_x
        z = grid.z if on_grid else _array_grid(path, (1, len(values)), domain, step and (step, step), None).z
        return Section(values[None], Grid(Axis(1, 1.0), z, domain))
    if values.ndim != 2 and not (values.ndim == 3 and (grid is None or grid.y)):
        raise InputError(f"{path} has shape {values.shape}; give (x, {domain}) in 2-D, or (x, y, {domain}).")
    # By stating the shape of a .npy file, the user confirms that it is not transposed.
    if values.ndim == 2 and (is_raw or tuple(shape or ()) != values.shape):
        _check_orientation(path, values, domain, grid)
    return Section(values, _array_grid(path, values.shape, domain, spacing, grid))


def _array_grid(path: Path, shape: tuple, domain: Domain, spacing: Spacing, grid: Grid | None) -> Grid:
    """The grid of an (x, z) or (x, y, z) array: `grid` if it fits, or else from 0 with `spacing`."""
    step_x, step_z = split_spacing(spacing)
    if len(shape) == 3:
        if grid and shape == grid.shape and spacing is None:
            return grid
        if grid and shape != grid.shape and sorted(shape) == sorted(grid.shape):
            raise InputError(f"{path} has shape {shape}, not {grid.shape}; save it as (x, y, {domain}).")
        section = _array_grid(path, shape[::2], domain, spacing, None)
        return replace(section, y=Axis(shape[1], section.x.step))
    if grid and shape == grid.shape:
        pairs = ((step_x, grid.x.step), (step_z, grid.z.step))
        if all(given is None or math.isclose(given, step, rel_tol=1e-3) for given, step in pairs):
            return grid
    if step_z is None and grid and domain == "time" and shape[1] == grid.z.size:
        step_z = grid.z.step
    step_z = step_z or (step_x if domain == "depth" else None)
    if step_x is None or step_z is None:
        mismatch = f", not the grid's {grid.shape}" if grid else ""
        example = "DX,DT in metres and seconds" if domain == "time" else "DX or DX,DZ in metres"
        raise InputError(f"{path} has shape {shape}{mismatch}; give its cell size as `spacing` {example}.")
    if domain == "time" and step_z > _TIME_OR_DEPTH_STEP * 5:
        raise InputError(
            f"A step of {step_z:g} for {path} looks like depth or milliseconds, but an rms velocity in time "
            "is needed; give `spacing` DX,DT in metres and seconds."
        )
    if domain == "depth" and step_z < _TIME_OR_DEPTH_STEP and step_z < step_x / 100:
        raise InputError(
            f"A step of {step_z:g} for {path} looks like time, but an interval velocity in depth is needed; "
            "give `spacing` DX,DZ in metres."
        )
    return Grid(Axis(shape[0], step_x), Axis(shape[1], step_z), domain)


def _check_orientation(path: Path, values: np.ndarray, domain: Domain, grid: Grid | None) -> None:
    """Refuses an array that seems to be (z, x), by its shape or because its velocity rises sideways."""

    def rise(profile: np.ndarray) -> float:
        third = max(len(profile) // 3, 1)
        return float((profile[-third:].mean() - profile[:third].mean()) / profile.mean())

    cure = f"save it as (x, {domain}), with {domain} as the last axis"
    if grid and values.shape[0] != values.shape[1]:
        if values.shape == grid.shape:
            return
        if values.shape == grid.shape[::-1]:
            raise InputError(f"{path} has shape {values.shape}, the grid's transposed; {cure}.")
    sideways, down = rise(values.mean(axis=1)), rise(values.mean(axis=0))
    if sideways > max(0.1, 2.5 * abs(down)):
        raise InputError(
            f"{path} looks transposed: its velocity rises along the line, not with {domain}. If so, {cure}; "
            f"if not, save it as .npy and confirm with `shape` {values.shape[0]},{values.shape[1]}."
        )


def read_raw(path: Path, shape: Sequence[float]) -> np.ndarray:
    """Reads floats with the last axis fastest, in whichever byte order makes them velocities."""
    shape = tuple(int(size) for size in shape)
    size, count = path.stat().st_size, math.prod(shape)
    check_memory(2 * size, str(path))
    stored = np.fromfile(path, f"f{size // count}")
    with np.errstate(invalid="ignore"):
        values = max((stored, stored.byteswap()), key=lambda v: np.count_nonzero((v > 0.01) & (v < 1e5)))
    if min(shape) > 1 and _roughness(values, shape) > 3 * _roughness(values, shape[::-1]):
        raise InputError(
            f"{path} looks transposed: it is far smoother as {shape[1]} x {shape[0]}. Give `shape` NX,NZ, "
            "for a file in which depth or time varies fastest."
        )
    return values.reshape(shape)


def _roughness(values: np.ndarray, shape: Sequence[int]) -> float:
    with np.errstate(invalid="ignore", over="ignore"):
        return float(np.abs(np.diff(values.reshape(shape), axis=0)).mean())
