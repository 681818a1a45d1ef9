"""Reads a well: check shots from a table, or a sonic log from a LAS file."""

import io
import itertools
import logging
import re
from contextlib import suppress
from typing import Any

import numpy as np

from jimg.core.well import Reading, Well
from jimg.io.inputs import PathLike, first_few, read_text
from jimg.io.tables import NoColumnsError, read_table
from jimg.io.units import FOOT, LENGTHS, SPEEDS, TIMES, words
from jimg.runtime.errors import InputError

# The columns and curves that may serve, the most telling first.
_DEPTHS = ("subsea depth", "vertical depth", "depth", "measured depth")
_WAYS = {"two way time": {"": 1}, "one way time": {"": 2}, "time": {"two-way": 1, "one-way": 2}}
_SLOWNESS_CURVES = ["DT", "DTC", "DTCO", "DTP", "DT4P", "AC", "DTL", "DTLN", "DTLF", "DT24", "SONIC", "SON"]
_SPEED_CURVES = ["VP", "VEL"]
_DENSITIES = ["RHOB", "RHOZ", "DEN", "DENS", "ZDEN", "RHO"]
_NULLS = (-999.25, -999, -9999, -99999)
_LENGTHS = LENGTHS | {"f": FOOT}
_ANY_LENGTH = {"depths in metres": 1.0, "depths in feet": FOOT}
_SLOWNESSES = {
    time + per + length: seconds / metres
    for (time, seconds), (length, metres) in itertools.product(TIMES.items(), _LENGTHS.items())
    for per in ("", "p", "per")
    if seconds < 1e-3
}
# A sonic value beyond this ratio to the log's median is a null or a skipped cycle.
_WILD = 4.0
# Shorter gaps in a log, as a share of its length, are bridged.
_SHORT_GAP = 0.005


def read_well(path: PathLike) -> Well:
    """Check shots, in columns of depth and time, or the sonic and any density of a LAS file."""
    text = read_text(path)
    return _log(path, text) if re.search(r"(?im)^\s*~[VWCA]", text) else _check_shots(path)


def _check_shots(path: PathLike) -> Well:
    for names in itertools.product(_DEPTHS, _WAYS):
        with suppress(NoColumnsError):
            # Reading with two units shows whether the heading states one.
            place = "easting", "northing"
            columns = *names, *place
            table, in_feet = (
                read_table(path, columns, optional=place, sparse=columns, headed=True, unit=unit)
                for unit in (1.0, FOOT)
            )
            break
    else:
        raise InputError(
            f"{path} is no LAS file, and has no columns of check shots. Head them as in 'TVD (m)' and "
            "'TWT (ms)', or 'OWT (ms)' for one-way times."
        )
    depth, time = (table[name] for name in names)
    stated = np.array_equal(depth, in_feet[names[0]], equal_nan=True)
    nulls = np.outer((1, FOOT, 1e-3), _NULLS).round(6)  # A heading's unit has scaled them too.
    kept = np.isfinite(depth + time) & ~np.isin(np.round([depth, time], 6), nulls).any(axis=0)
    depth, time = depth[kept], np.abs(time[kept])  # Some programs count times and depths upward.
    if len(np.unique(depth)) < 2:
        raise InputError(f"{path} has fewer than two check shots; give two or more.")
    depth, level = np.unique(depth * np.sign(np.cov(depth, time)[0, 1] or 1), return_inverse=True)
    time = np.bincount(level, time) / np.bincount(level)
    if (falls := np.flatnonzero(np.diff(time) < -0.01 * np.ptp(time))).size:
        raise InputError(
            f"In {path} the time falls between the depths {depth[falls[0]]:g} and {depth[falls[0] + 1]:g}"
            f"{' m' * stated}; mend or remove the wrong check shot."
        )
    scales = {"": 1.0, "times in milliseconds": 1e-3}
    ways = {way and f"{way} times": factor for way, factor in _WAYS[names[1]].items()}
    readings = tuple(
        Reading(metres, seconds * factor, ", ".join(filter(None, (length, scale, way))))
        for length, metres in ({"": 1.0} if stated else _ANY_LENGTH).items()
        for scale, seconds in scales.items()
        for way, factor in ways.items()
    )
    known = [table[name][np.isfinite(table[name])] for name in place if name in table]
    position = tuple(float(np.median(one)) for one in known if one.size and "easting" in table)
    return Well(str(path), depth, time, readings, 0.0 if names[0] == "subsea depth" else None, position)


def _log(path: PathLike, text: str) -> Well:
    import lasio

    logging.getLogger("lasio").setLevel(logging.ERROR)
    try:
        las = lasio.read(io.StringIO(text, newline=None))
    except Exception as error:  # lasio raises many kinds.
        cause = (str(error).strip() or type(error).__name__).splitlines()[-1][:120]
        raise InputError(f"Cannot read {path} as LAS: {cause}. Export it again, as LAS 2.0.") from None

    def curve(names: Any) -> tuple[str, np.ndarray, str] | None:
        """The name, values and unit of the first of these curves that holds anything."""
        for name, one in itertools.product(names, las.curves):
            if one.original_mnemonic.upper() == name and np.size(one.data):
                if one.data.dtype.kind != "f":
                    raise InputError(f"The curve {name} of {path} holds text; give numbers, or its NULL.")
                if np.isfinite(values := np.where(np.isin(one.data, _NULLS), np.nan, one.data)).any():
                    return name, values, words(one.unit).replace(" ", "")
        return None

    names = [one.original_mnemonic.upper() for one in las.curves]
    sonic, index = curve(_SLOWNESS_CURVES + _SPEED_CURVES), curve(["TVDSS", "TVD", *names[:1]])
    if sonic is None or index is None:
        raise InputError(
            f"{path} has no sonic values; its curves are {first_few(names, 12) or 'none'}. Name the P-wave "
            "slowness DT."
        )
    (name, values, unit), depth = sonic, index[1]
    is_speed, kept = name in _SPEED_CURVES, np.isfinite(depth) & (values > 0)
    median = np.median(values[kept]) if kept.any() else 1
    kept &= np.abs(np.log(np.where(kept, values, 1) / median)) < np.log(_WILD)
    # Elevations are given as negative depths.
    depth, rows = np.unique((depth * (1 if np.nanmax(depth) > 0 else -1))[kept], return_index=True)
    if len(depth) < 3:
        raise InputError(f"The curve {name} of {path} has fewer than three values; give a longer log.")
    slowness, steps = values[kept][rows] ** (-1.0 if is_speed else 1.0), np.diff(depth)
    time = np.append(0, np.cumsum(steps * (slowness[1:] + slowness[:-1])))
    length = _LENGTHS.get(index[2] or _item(las, "STRT")[1])
    known = {key: 1 / speed for key, speed in SPEEDS.items()} if is_speed else _SLOWNESSES
    either = {"m/s": 1.0, "ft/s": 1 / FOOT} if is_speed else {"us/m": 1e-6, "us/ft": 1e-6 / FOOT}
    scales = {"": known[unit]} if unit in known else {f"{name} in {key}": one for key, one in either.items()}
    if not length:  # Feet for metres would change no velocity, so the seismic cannot tell.
        raise InputError(f"{path} states no unit for its depths; add M or FT, as in {index[0]}.M.")
    readings = tuple(Reading(length, length * scale, said) for said, scale in scales.items())
    density = curve(_DENSITIES)
    if density is not None:
        has = (density := density[1][kept][rows]) > 0
        density = np.interp(depth, depth[has], density[has]) if has.any() else None
    logged = steps <= max(1.5 * np.median(steps), _SHORT_GAP * np.ptp(depth))
    elevation = 0.0 if index[0] == "TVDSS" else _length(las, length, "EREF", "EKB", "KB", "EDF", "DF")
    east, north = _length(las, 1.0, "X", "XCOORD", "XWELL"), _length(las, 1.0, "Y", "YCOORD", "YWELL")
    position = () if east is None else (east,) if north is None else (east, north)
    return Well(str(path), depth, time, readings, elevation, position, logged, density)


def _item(las: Any, name: str) -> tuple[Any, str]:
    """The value and unit of an entry in the headers; both are empty if there is none."""
    found = [one for one in (*las.well, *las.params) if one.original_mnemonic.upper() == name]
    return (found[0].value, words(found[0].unit)) if found else ("", "")


def _length(las: Any, bare: float, *names: str) -> float | None:
    """The first of these entries that is a number, in metres. `bare` is the unit of one that states none."""
    for value, unit in (_item(las, name) for name in names):
        if not isinstance(value, str) and value not in _NULLS and np.isfinite(value):
            return float(value) * _LENGTHS.get(unit, bare)
    return None
