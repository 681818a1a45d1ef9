"""`read`: SEG-Y, SU and SEG-2 files as a `Survey`."""

import hashlib
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from jimg.core.acquisition import midpoint_spacing
from jimg.core.geometry import Geometry, Survey
from jimg.core.grid import Axis, nominal
from jimg.core.line import Cdps, Line
from jimg.io.geometry.consistency import drop_misplaced_stations
from jimg.io.geometry.placing import Nominal
from jimg.io.geometry.positions import area_of, locate
from jimg.io.inputs import Paths
from jimg.io.segy.opening import assign_geometry, open_files, seismic_traces, stated_domain
from jimg.io.traces.files import TraceFiles
from jimg.io.traces.headers import HeaderBytes
from jimg.io.traces.layout import row_ranges
from jimg.io.traces.timing import check_lags, common_axis, delayed, require_interval
from jimg.io.traces.vibroseis import correlate
from jimg.io.units import Spacing, split_spacing
from jimg.runtime.errors import InputError
from jimg.runtime.limits import check_memory, fits_in_memory
from jimg.runtime.processes import own_share, summed
from jimg.runtime.streaming import LazyTraces


@dataclass(frozen=True, eq=False)
class Origin:
    """Which traces of its files a survey holds, so that results can be written with the same headers."""

    files: TraceFiles
    live: np.ndarray
    """Which traces of the files are in the survey."""
    lags: np.ndarray
    """How many samples into the survey's time axis each trace of the files begins."""

    @property
    def seg2(self) -> bool:
        """Whether the files are an engineering seismograph's."""
        return all(block.seg2 for block in self.files.blocks)

    @property
    def records(self) -> np.ndarray:
        """Each trace's record, counted from 0. Two files' records differ even if their numbers are alike."""
        return np.unique(self.files.records()[self.live], return_inverse=True)[1]

    def header(self, name: str) -> np.ndarray:
        """A header field of the survey's traces as it is stored, by its Seismic Unix keyword."""
        return self.files[name][self.live]


def read(
    paths: Paths,
    *,
    dt: float | None = None,
    spacing: Spacing = None,
    header_bytes: HeaderBytes = None,
    geometry: Paths | None = None,
    delay: float | None = None,
    unit: str | None = None,
    shot_interval: float | None = None,
    group_interval: float | None = None,
    near_offset: float | None = None,
    keep_empty: bool = False,
    lazy: bool = False,
) -> Survey:
    """Reads the live seismic traces of SEG-Y, SU or SEG-2 files as a `Survey`, in SI units.

    Args:
        paths: A file, a folder, or a list of either.
        dt: The sample interval in seconds, in place of the headers'.
        spacing: Metres between CDP numbers or stacked traces; used only if there are no coordinates.
        header_bytes: Fields that are not at their standard bytes, as {"sx": 181} or "sx=181,gx=185:f4". A
            field at "none" is ignored.
        geometry: SPS files, station tables or an elevation profile, in place of the headers' positions.
        delay: The time of the first sample in seconds, in place of the headers'.
        unit: The unit of lengths in the headers, and in geometry files that state none, as "ft" or "cm".
        shot_interval: Metres from shot to shot, for a nominal geometry in place of the headers' positions.
        group_interval: Metres from channel to channel, in place of the offset header.
        near_offset: Metres from a shot to its nearest channel; negative if the spread trails the shots.
        keep_empty: Keep traces that are all zeros, as when only the geometry is wanted.
        lazy: Check the samples but leave them on disk, until `survey.traces[rows]` asks for some.

    The survey's `traces` are (traces, samples), and its `notes` list what was assumed or left out.

    >>> geometry = jimg.Geometry.along_line(0, [50, 100, 150], jimg.Axis(8, 0.004))
    >>> jimg.write_traces("shot.sgy", ones := np.ones((3, 8)), jimg.Survey(ones, geometry))
    >>> jimg.read("shot.sgy").geometry.offset.tolist()
    [50.0, 100.0, 150.0]
    """
    files = open_files(paths, header_bytes, delay, unit)
    if stated_domain(files, dt) == "depth":
        cure = "" if files.facts else " If they are, give `header_bytes` trid=none and `dt`."
        raise InputError(f"{files.name} is a section in depth; give traces recorded in time.{cure}")
    live = seismic_traces(files)
    step = require_interval(files, live, dt)
    check_lags(files, live, step)
    correlate(files, live, step)
    assign_geometry(files, live, step, geometry, Nominal(shot_interval, group_interval, near_offset))
    # On a large file, finding the geometry takes as long as reading the samples, so the two overlap.
    with ThreadPoolExecutor(1) as helper:
        placing = helper.submit(_place, files, live, step, split_spacing(spacing)[0])
        samples, strength = _scan_samples(files, placing, lazy)
        found, placed, lags = placing.result()
    live = _usable(files, strength, placed, keep_empty or not found.offset.any())
    found = found if live.sum() == len(found) else found[live[placed]]
    rows, size = np.flatnonzero(live), found.time.size
    if lazy:
        digest = hashlib.sha256(samples.data).hexdigest().encode() + rows.tobytes() + lags.tobytes()
        traces = LazyTraces(
            lambda at: delayed(files.take(rows[at]), lags[rows[at]], size),
            found.shape,
            files.dtype,
            hashlib.sha256(digest).hexdigest(),
        )
    else:
        check_memory(len(rows) * size * samples.itemsize, f"The traces of {files.name}")
        traces = delayed(_compacted(samples, rows), lags[live], size)
    return Survey(traces, found, tuple(dict.fromkeys(files.notes)), Origin(files, live, lags))


def station_tolerance(survey: Survey) -> float:
    """How far in metres two positions may differ and be one station: well short of the next station."""
    return 0.6 * float(np.min(midpoint_spacing(survey.geometry, 1.0)))


def world_positions(survey: Survey) -> np.ndarray:
    """(traces, 4): the source's and the receiver's easting and northing, in metres."""
    geometry, origin = survey.geometry, survey.origin
    placed = np.hstack(
        [geometry.line.to_world(*end[:, :2].T) for end in (geometry.source, geometry.receiver)]
    )
    if origin is not None:
        # Projecting back from a crooked line is not exact, so the headers' own values are preferred.
        stated = np.hstack([origin.files.coordinates(end)[origin.live] for end in "sg"])
        if np.median(np.abs(stated - placed).max(axis=1)) < station_tolerance(survey):
            return stated
    return placed


def with_cdp_numbers(line: Line, x: np.ndarray, cdp: np.ndarray) -> Line:
    """The line with the survey's own CDP numbers, if those of the traces at `x` count even bins along it."""
    numbers, index, fold = np.unique(cdp, return_inverse=True, return_counts=True)
    if len(numbers) < 3 or (numbers != np.rint(numbers)).any():
        return line
    gaps = np.diff(numbers).astype(np.int64)
    increment = int(np.gcd.reduce(gaps))
    # Numbers that are really positions in metres skip most values.
    if np.median(gaps) != increment or gaps.sum() > 4 * increment * len(numbers):
        return line
    bins, centres = (numbers - numbers[0]) / increment, np.bincount(index, x) / fold
    step, start = np.polyfit(bins, centres, 1, w=np.sqrt(fold))
    if abs(step) < 1e-9:
        return line
    # On a crooked line the survey's bins follow another curve than ours, and drift a little along it.
    scatter, drift = np.abs(x - centres[index]), np.abs(centres - start - step * bins)
    if (
        np.quantile(scatter / abs(step), 0.9) > 2
        or np.quantile(drift / abs(step), 0.9) > 0.5 + bins[-1] / 200
    ):
        return line
    planned = np.copysign(nominal(abs(step)), step)
    step = planned if abs(planned - step) * bins[-1] < 0.5 * abs(step) else float(f"{step:.6g}")
    ends = np.round(np.median(x - step * bins[index]) + step * bins[[0, -1]], 6)
    axis = Axis(int(bins[-1]) + 1, abs(step), ends.min())
    cdps = Cdps(axis, int(numbers[0]), increment) if step > 0 else Cdps(axis, int(numbers[-1]), -increment)
    return replace(line, cdps=cdps)


def _place(
    files: TraceFiles, live: np.ndarray, step: float, spacing: float | None
) -> tuple[Geometry, np.ndarray, np.ndarray]:
    """The geometry, which traces it describes, and every trace's lag."""
    positions = drop_misplaced_stations(files, locate(files, live, spacing))
    source, receiver, placed = positions.source, positions.receiver, positions.placed
    area = area_of(files, placed, source[:, :2], receiver[:, :2]) if positions.is_3d else None
    time, lags = common_axis(files, placed, step)
    geometry = Geometry.from_world(source, receiver, time, line=area)
    line = area or with_cdp_numbers(geometry.line, geometry.midpoint, files["cdp"][placed])
    return replace(geometry, line=line), placed, lags


def _scan_samples(files: TraceFiles, placing: Future, lazy: bool) -> tuple[np.ndarray, np.ndarray]:
    """Reads every sample once. Returns the traces, or if `lazy` each batch's hash, and each trace's strength.

    The strength is zero for a trace of zeros, and not finite for one with a NaN or an infinity.
    """
    if not (lazy or fits_in_memory(len(files) * files.samples * files.dtype.itemsize)):
        placing.result()  # An error in the geometry is reported first.
    ranges, strength = list(enumerate(files.batches())), np.zeros(len(files))
    kept = np.zeros((len(ranges), 32), np.uint8) if lazy else files.allocate(len(files))
    for index, rows in own_share(ranges) if lazy else ranges:
        if placing.done():
            placing.result()
        batch = files.read(rows, None if lazy else kept[rows])
        if lazy:
            kept[index] = list(hashlib.sha256(batch.data).digest())
        # The energy settles most traces in one quick pass, but it can overflow or underflow.
        with np.errstate(all="ignore"):
            energy = np.vecdot(batch, batch)
        doubtful = ~np.isfinite(energy) | (energy == 0)
        energy[doubtful] = np.abs(batch[doubtful]).max(axis=1)
        strength[rows] = energy
    return (summed(kept), summed(strength)) if lazy else (kept, strength)


def _usable(files: TraceFiles, strength: np.ndarray, live: np.ndarray, keep_empty: bool) -> np.ndarray:
    live = files.keep(live, np.isfinite(strength[live]), "with NaN or infinite samples")
    if not live.any():
        raise InputError(
            f"Every trace of {files.name} has NaN or infinite samples; check its sample format code."
        )
    # A file that is mostly zeros is a template or an impulse test, not a line with dead channels.
    if keep_empty or np.mean(strength[live] == 0) > 0.5:
        return live
    return files.keep(live, strength[live] != 0, "with nothing but zeros")


def _compacted(traces: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`traces[rows]` in the same memory, so that reading never holds the data twice."""
    if len(rows) < len(traces):
        for batch in row_ranges(len(rows)):
            traces[batch] = traces[rows[batch]]
    return traces[: len(rows)]
