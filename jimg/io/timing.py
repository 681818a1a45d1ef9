"""When each trace's samples were recorded, and one time axis for them all."""

import numpy as np
from scipy.ndimage import correlate1d

from jimg.core.errors import InputError
from jimg.core.grid import Axis
from jimg.core.limits import MAX_SAMPLES
from jimg.io.files import TraceFiles
from jimg.io.headers import factors

LONGEST_INTERVAL = 0.1
_SINC_HALF_LENGTH = 12
_LONGEST_PADDING = 20


def sample_interval(files: TraceFiles, live: np.ndarray, dt: float | None) -> float | None:
    """In seconds: the user's, or the one that the headers settle on; None where they state none."""
    in_file, in_trace = files.per_trace("interval")[live], files["dt"][live]
    stated = np.unique(np.concatenate([in_file, in_trace]))
    stated = stated[stated > 0]
    listed = ", ".join(f"{value / 1e6:g}" for value in stated[:4])
    if dt is not None:
        if not 1e-12 < dt <= LONGEST_INTERVAL:
            raise InputError(f"--dt {dt:g} is not a sample interval in seconds; 4 ms is --dt 0.004.")
        if not np.allclose(stated, dt * 1e6):
            files.notes.append(f"The sample interval is {dt:g} s as given; the headers say {listed} s.")
        return dt
    if not len(stated):
        return files.su_axes.d1 if 0 < files.su_axes.d1 <= LONGEST_INTERVAL else None
    if len(stated) == 1:
        return float(stated[0]) / 1e6
    # The binary header settles it when most traces bear it out; they can only round a fraction.
    in_file, in_trace = np.unique(in_file[in_file > 0]), in_trace[in_trace > 0]
    if len(in_file) == 1 and np.mean(np.abs(in_trace - in_file[0]) < 1) > 0.9:
        if odd := np.count_nonzero(np.abs(in_trace - in_file[0]) >= 1):
            files.notes.append(
                f"The sample interval is {in_file[0] / 1e6:g} s, as the binary header and all but {odd} of "
                "the trace headers say."
            )
        return float(in_file[0]) / 1e6
    raise InputError(
        f"The headers of {files.name} disagree on the sample interval ({listed} s); give the right one with "
        "--dt, or resample traces that really differ."
    )


def require_interval(files: TraceFiles, live: np.ndarray, dt: float | None) -> float:
    interval = sample_interval(files, live, dt)
    if interval is None:
        raise InputError(f"{files.name} states no sample interval; give it in seconds, as in --dt 0.002.")
    return interval


def start_times(files: TraceFiles) -> np.ndarray:
    """Of every trace's first sample, in seconds."""
    return milliseconds(files, "delrt") / 1000


def check_lags(files: TraceFiles, live: np.ndarray, step: float) -> None:
    """Refuses lag times that may hold the start. The standard has a lag precede the shot; writers differ."""
    if not (fields := [name for name in ("laga", "lagb") if files[name][live].any()]):
        return
    lags = (milliseconds(files, "laga") + milliseconds(files, "lagb"))[live] / 1000
    lag, starts = float(lags[np.abs(lags).argmax()]), start_times(files)[live]
    where = " and ".join(f"byte {files.byte(name)}" for name in fields)
    if abs(lag) <= step or np.allclose(np.abs(lags), np.abs(starts), rtol=0, atol=step):
        return
    if starts.any() or files.facts or abs(lag) > step * files.samples:
        return files.notes.append(
            f"The lag time of {1000 * lag:g} ms ({where}) is not used; --delay sets the start."
        )
    raise InputError(
        f"{files.name} has a lag time of {1000 * lag:g} ms ({where}) and no delay (byte 109), so its start "
        f"is unclear. Give --delay {-lag:g} if the shot was at {lag:g} s on the record, as the standard has "
        f"it; --delay {lag:g} if that is the first sample's time; or --header-bytes laga=none,lagb=none if "
        "the lag means nothing."
    )


def milliseconds(files: TraceFiles, name: str) -> np.ndarray:
    """A time field with its scalar applied."""
    multiplier, divisor = factors(time_scalars(files))
    return files[name] * multiplier / divisor


def time_scalars(files: TraceFiles) -> np.ndarray:
    """Zero in place of what is no scalar."""
    scalar = files["sctrh"]
    return np.where(np.isin(np.abs(scalar), (1, 10, 100, 1000, 10_000)), scalar, 0)


def common_axis(files: TraceFiles, live: np.ndarray, step: float) -> tuple[Axis, np.ndarray]:
    """The axis that holds every live trace, and how many samples into it each trace begins."""
    starts, lengths = start_times(files), files.per_trace("samples")[live]
    lengths = np.minimum(lengths, files.samples)
    first, last = starts[live].min(), starts[live].max()
    lags = np.round((starts - first) / step, 4)
    size = np.ceil((lags[live] + lengths).max())
    if size > min(MAX_SAMPLES, _LONGEST_PADDING * files.samples):
        raise InputError(
            f"The start times in {files.name} run from {first:g} to {last:g} s, too far apart for traces of "
            f"{files.samples * step:g} s; give --delay, or move byte 109 with --header-bytes."
        )
    if last > first:
        files.notes.append(f"Traces start between {first:g} and {last:g} s; they are put on one time axis.")
    if np.ptp(lengths):
        files.notes.append(f"Traces have {lengths.min()} to {lengths.max()} samples; short ones are padded.")
    return Axis(int(size), step, first), lags


def delayed(traces: np.ndarray, lags: np.ndarray, size: int) -> np.ndarray:
    """Traces of `size` samples, each later by its lag; a windowed sinc makes the fractions of a sample."""
    if not lags.any() and size == traces.shape[1]:
        return traces
    out = np.zeros((len(traces), size), traces.dtype)
    for lag in np.unique(lags):
        rows, whole = lags == lag, int(np.floor(lag))
        moved = traces[rows]
        if lag != whole:
            taps = np.arange(-_SINC_HALF_LENGTH, _SINC_HALF_LENGTH + 1) + (lag - whole)
            window = np.i0(7 * np.sqrt(1 - (taps / (_SINC_HALF_LENGTH + 1)) ** 2)) / np.i0(7)
            moved = correlate1d(np.pad(moved, ((0, 0), (0, 1))), np.sinc(taps) * window, mode="constant")
        first, last = max(whole, 0), min(whole + moved.shape[-1], size)
        if last > first:
            out[rows, first:last] = moved[:, first - whole : last - whole]
    return out
