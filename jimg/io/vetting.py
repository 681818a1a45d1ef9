"""Which header fields can be believed: those that the file's revision defines, holding a possible value."""

import numpy as np

from jimg.io.files import TraceFiles
from jimg.io.headers import FIELDS, SCALED, put
from jimg.io.plausibility import length, sample
from jimg.io.timing import milliseconds, time_scalars

_EARTH_RELIEF = 12_000.0
# In milliseconds: the time through that much rock.
_LARGEST_STATIC = 5000.0
# No converter has more bits, and float32 has no room for much more.
_LARGEST_WEIGHT = 64
_STATICS = ("sstat", "gstat", "tstat")
# Where the user has put another field over one of these, it is not there.
_DISPLACED = ("gdel", "sdel", "swdep", "gwdep", *_STATICS, "corr", "trwf", "sctrh")


def vet(files: TraceFiles) -> None:
    """Sets aside, with a note, the fields that cannot be believed, and applies the samples' weights."""
    for name in _DISPLACED:
        if name not in files.moved and any(FIELDS[name].overlaps(field) for field in files.moved.values()):
            files.ignored.add(name)
    _time_scalar(files)
    for name in SCALED["scalel"]:
        if _typical(files.metres(name, "scalel")) >= _EARTH_RELIEF:
            _ignore(files, name, "holds no possible height")
    for name in _STATICS:
        if _typical(milliseconds(files, name)) > _LARGEST_STATIC:
            _ignore(files, name, "holds no possible static")
    _weights(files)
    _cdp_coordinates(files)


def _typical(values: np.ndarray) -> float:
    return float(np.median(np.abs(sample(values))))


def _ignore(files: TraceFiles, name: str, why: str) -> None:
    files.ignored.add(name)
    files.notes.append(f"The header field {name} (byte {files.byte(name)}) {why} and is ignored.")


def _time_scalar(files: TraceFiles) -> None:
    if "sctrh" in files.moved.keys() | files.ignored:
        return
    undefined = files.per_trace("revision") < 1
    matters = undefined & (np.abs(time_scalars(files)) > 1)
    if matters.any() and any(files[name][matters].any() for name in ("delrt", *_STATICS)):
        files.notes.append(
            f"Byte 215 holds {files['sctrh'][matters][0]:g}, but is no time scalar before SEG-Y revision 1 "
            "and is ignored; --header-bytes sctrh=215 applies it."
        )
    # What we write is revision 1, where it would be one.
    put(files.headers, "sctrh", 0, undefined)


def _weights(files: TraceFiles) -> None:
    """An integer sample counts units of 2**-N."""
    weight, integers = files["trwf"], files.per_trace("integers")
    if not weight.any():
        return
    if not weight[integers].any():
        _ignore(files, "trwf", "weights only integer samples")
    elif np.abs(weight[integers]).max() > _LARGEST_WEIGHT:
        _ignore(files, "trwf", "holds no possible weighting factor")
    else:
        files.gains = np.exp2(-np.where(integers, weight, 0)).astype(files.dtype)
        files.notes.append(f"The samples are scaled by their weighting factors (byte {files.byte('trwf')}).")


def _cdp_coordinates(files: TraceFiles) -> None:
    """Many files that call themselves revision 0 do have CDP X/Y, so these count if nothing belies them."""
    if files.facts or "cdpx" in files.moved or all(block.revision for block in files.blocks):
        return
    cdp, source, receiver = (
        sample(np.column_stack([files.metres(prefix + axis, "scalco") for axis in "xy"]))
        for prefix in ("cdp", "s", "g")
    )
    if not cdp.any():
        return
    stations = [end for end in (source, receiver) if np.ptp(end, axis=0).any()]
    number, offset = sample(files["cdp"]), sample(files.metres("offset"))
    if stations:
        centre = (source + receiver) / 2 if source.any() and receiver.any() else stations[0]
        reach = np.abs(offset).max() / 2 if len(stations) == 1 else 0.0
        believed = np.median(length(cdp - centre)) <= reach + 0.05 * np.ptp(centre, axis=0).max()
    else:
        # A CDP has one place, and prestack traces share theirs.
        _, first, index = np.unique(number, return_index=True, return_inverse=True)
        scatter = np.median(length(cdp - cdp[first][index])) if len(first) > 1 else 0.0
        counter = np.ptp(offset) > 0 and len(files) > 2 and (np.diff(files["cdpx"]) == 1).mean() > 0.9
        believed = scatter <= 0.05 * np.ptp(cdp, axis=0).max() and not counter
    if not believed:
        files.ignored |= {"cdpx", "cdpy"}
        files.notes.append(
            "Bytes 181-188 are anybody's in SEG-Y revision 0, and do not fit this survey as CDP X/Y; they "
            "are ignored."
        )
    elif not stations and np.ptp(cdp, axis=0).any():
        files.notes.append(
            "Bytes 181-188 are taken as CDP X/Y, which SEG-Y revision 0 does not define; if they are not, "
            "give --header-bytes cdpx=none,cdpy=none."
        )
