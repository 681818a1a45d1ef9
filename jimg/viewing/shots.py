"""The plots of prestack traces: a slider through their records, and velocity analysis on CMP gathers.

Only the traces that the page shows are read.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from jimg.core.acquisition import midpoint_spacing
from jimg.core.geometry import Survey
from jimg.core.grid import Axis, Grid
from jimg.core.velocity import FASTEST_ROCK, WATER_VELOCITY
from jimg.io.geometry.positions import groups, place_in_group
from jimg.io.traces.files import TraceFiles
from jimg.io.traces.headers import FIELDS
from jimg.io.traces.timing import sample_interval
from jimg.processing.choices import Choices, image_grid
from jimg.report.editors import Semblance, spectrum_panel, velocity_editor
from jimg.report.overviews import MOST_SLICES, geometry_block, spectrum_block
from jimg.report.page import Block, plot_block
from jimg.report.panels import DEPTH, OFFSET, TIME, VELOCITY, Frame, Panel, Raster, even_indices, omitted
from jimg.report.prepare import balanced
from jimg.report.thinning import PAGE_BYTES, bytes_of, thinned
from jimg.runtime.errors import InputError
from jimg.runtime.streaming import LazyTraces, Traces
from jimg.signal.semblance import semblance_of_sums

Records = float | Sequence[float] | None
"""The number of one record, or those of the first and the last; None for all."""
_FRAME_SAMPLES = 3_000_000
# A trace may be thinned to about twice a screen's height, if that makes room for every record.
_ENOUGH_SAMPLES = 1000
_PLACES, _FOLD, _LEAST_FOLD, _TIMES = 11, 96, 6, 750
# In m/s: shear waves in peat, a little under water, and most sediments.
_PEAT, _BELOW_WATER, _SEDIMENTS = 50.0, 0.9 * WATER_VELOCITY, 4000.0
_VELOCITY_RATIO, _STRETCH = 1.02, 1.5
_SLICE_SAMPLES = 2_500_000
_READOUT = ("fldr", "tracf", "cdp", "iline", "xline", "offset")


class NoRecordError(InputError):
    """The records that were asked for are not in the data."""


class Record(NamedTuple):
    number: int
    label: str
    rows: np.ndarray


def chosen(records: list[Record], wanted: Records) -> list[Record]:
    if wanted is None:
        return records
    first, last, numbers = np.min(wanted), np.max(wanted), [one.number for one in records]
    if kept := [one for one in records if first <= one.number <= last]:
        return kept
    raise NoRecordError(
        f"`records` names none of the records, which are numbered from {min(numbers)} to {max(numbers)}."
    )


def records_block(
    title: str,
    slider: str,
    records: Sequence[Record],
    traces: Traces,
    readout: Mapping[str, np.ndarray],
    down: tuple[str, Axis],
    room: float,
    table: Mapping[str, np.ndarray],
    ticks: str | None = None,
) -> Block:
    """A slider through records, with as many of them as fit in `room` bytes.

    `readout` are the headers to show under the pointer, and `ticks` names the one that labels the traces.
    `table` holds all the stored headers, to list under the plot.
    """
    (name, axis), sizes = down, np.array([len(one.rows) for one in records])
    stride = math.ceil(sizes.max() * axis.size / (_FRAME_SAMPLES / min(len(records), 3)))
    readout = {key: values for key, values in readout.items() if values.any() or key == ticks}

    def headed(record: Record) -> tuple[np.ndarray, dict[str, np.ndarray], dict[str, Any]]:
        rows = record.rows[::stride]
        own = {key: one[rows] if np.ptp(one[rows]) else one[rows[0]] for key, one in table.items()}
        return rows, {key: _compact(one[rows]) for key, one in readout.items()}, own

    def frame(record: Record) -> Frame:
        (rows, headers, own), across = headed(record), 1.0 + np.arange(len(record.rows))[::stride]
        samples = np.asarray(traces[rows])
        raster = Raster("Amplitude", samples, across, axis.values, headers=headers, rough=rough)
        panel = Panel("", "Trace", name, [thinned(raster, 1, step)], ticks=ticks)
        return Frame(record.label, [panel], number=record.number, table=own)

    # In bytes for each trace: the room that there is, and what its position and headers take of that.
    room /= np.ceil(sizes / stride).sum()
    headers = max(
        sum(one.nbytes for one in (rows, *first.values(), *second.values())) / len(rows)
        for rows, first, second in (headed(records[k]) for k in even_indices(len(records), 20))
    )
    rough, count = 2 * axis.size + headers > room, len(records)
    step = math.ceil(axis.size / max(int(room - headers), 1))
    if step > max(2, axis.size // _ENOUGH_SAMPLES):
        step, count = 1, max(int(count * room / (axis.size + headers)), 3)
    frames = [frame(records[k]) for k in even_indices(len(records), count)]

    left_out = omitted(len(frames), len(records), title.lower())
    left_out += [f"All but 1 {what} in {n}." for what, n in (("trace", stride), ("sample", step)) if n > 1]
    left_out += ["All but 255 levels of amplitude; --records FIRST,LAST shows a few in full."] * bool(rough)
    options: dict[str, Any] = {"height": 680, "left_out": left_out, "slider": slider}
    options["gain"] = "AGC" if title in ("Shots", "Gathers") else "none"
    return plot_block(title, "", frames=frames, elsewhere="Run jimg view with --records {}.", **options)


def _table(files: TraceFiles, rows: np.ndarray) -> dict[str, np.ndarray]:
    """The headers that are not all zero."""
    fields = ((name, files[name][rows]) for name in sorted(FIELDS, key=files.byte))
    return {f"{name} ({files.byte(name)})": _compact(values) for name, values in fields if values.any()}


def _compact(values: np.ndarray) -> np.ndarray:
    whole = np.abs(values).max() < 2**31 and not (values % 1).any()
    return values.astype(np.int32) if whole else values


def moveout_block(survey: Survey) -> list[Block]:
    """Velocity spectra and CMP gathers in which to pick stacking velocities; none if the fold is too low."""
    geometry, time = survey.geometry, survey.geometry.time
    reach, distance = 2.1 * float(np.min(midpoint_spacing(geometry, 1.0))), np.abs(geometry.offset)
    # A slower event would leave the record within half of the spread.
    slowest = np.clip(0.5 * distance.max() / time.end, _PEAT, _BELOW_WATER)
    velocities = np.geomspace(slowest, FASTEST_ROCK, round(math.log(FASTEST_ROCK / slowest, _VELOCITY_RATIO)))
    frames, peaks = [], []
    for x in np.unique(np.quantile(geometry.midpoint, np.linspace(0.05, 0.95, _PLACES), method="nearest")):
        rows = np.flatnonzero(np.abs(geometry.midpoint - x) <= reach)
        rows = rows[np.argsort(distance[rows], kind="stable")][even_indices(len(rows), _FOLD)]
        offsets, index = np.unique(distance[rows].round(2), return_inverse=True)
        if len(offsets) < _LEAST_FOLD:
            continue
        gather = np.zeros((len(offsets), time.size), np.float32)
        np.add.at(gather, index, balanced(np.asarray(survey.traces[rows]), time.size // 8))
        gather /= np.bincount(index)[:, None]
        values, levels = velocity_spectrum(gather, offsets, time, velocities)
        peaks.append(_peaks(values, velocities))
        spectra = Semblance(values[None], Grid(Axis(1, 1.0, x), levels), velocities)
        raster = Raster("Balanced amplitude", gather, offsets, time.values, rough=True)
        raster = thinned(raster, 1, math.ceil(time.size / (2 * _TIMES)))
        both = spectrum_panel(spectra, x, time), Panel("CMP gather", OFFSET, TIME, [raster], role="gather")
        frames.append(Frame(f"x = {x:.6g} m", both, x, {"times": time.values}))
    caption = (
        "Stacking velocities from a few neighbouring midpoints, with AGC and no statics. The gather is as "
        "recorded until there is a pick, and then has its normal moveout removed."
    )
    if not frames:
        return []
    caption += f" Zoom out for velocities up to {FASTEST_ROCK:g} m/s."
    # Ground roll may make the only strong peaks, so the first view also covers what the spread can measure.
    found, editor = np.concatenate(peaks), velocity_editor(None, ours=False)
    fastest = (
        max(1.5 * np.quantile(found, 0.95), min(12 * slowest, _SEDIMENTS)) if found.size else FASTEST_ROCK
    )
    zoom = {VELOCITY: (slowest, min(fastest, FASTEST_ROCK))}
    return [plot_block("Velocity analysis", caption, frames=frames, height=680, editor=editor, zoom=zoom)]


def _peaks(values: np.ndarray, velocities: np.ndarray) -> np.ndarray:
    """The velocities of a spectrum's strong peaks, but for events that have no moveout."""
    best, height = values.argmax(axis=1), values.max(axis=1)
    return velocities[best[(height > 0.5 * height.max()) & (values[:, -1] < 0.5 * height)]]


def velocity_spectrum(
    gather: np.ndarray, offsets: np.ndarray, time: Axis, velocities: np.ndarray
) -> tuple[np.ndarray, Axis]:
    """The (time, velocity) semblance of a CMP gather after NMO with a stretch mute, and its time axis."""
    stride = math.ceil(time.size / _TIMES)
    times = time.values[::stride].astype(np.float32)
    sums = np.empty((2, len(times), len(velocities)), np.float32)
    for k, velocity in enumerate(velocities):
        arrival = np.hypot(times, (offsets[:, None] / velocity).astype(np.float32))
        live = (arrival <= time.end) & (arrival <= _STRETCH * times)
        index = ((arrival - time.start) / time.step + 0.5).astype(int).clip(0, time.size - 1)
        flat, fold = np.take_along_axis(gather, index, axis=1) * live, live.sum(axis=0)
        # A few traces can agree by chance, so a low fold counts as a higher one.
        fold = np.maximum(fold, len(offsets) / 4)
        sums[..., k] = semblance_of_sums(flat.sum(axis=0), (flat**2).sum(axis=0), fold, own=0, extra=0)
    coherent, total = uniform_filter1d(sums, max(len(times) // 80, 3) | 1, axis=1)[:, ::2]
    levels = Axis(len(total), 2 * stride * time.step, time.start)
    return coherent / (total + 1e-3 * total.max() + 1e-30), levels


def survey_blocks(survey: Survey, wanted: Records = None) -> list[Block]:
    geometry, origin = survey.geometry, survey.origin
    headers = {OFFSET: geometry.offset.round(1)}
    for name, end in (("Source", geometry.source), ("Receiver", geometry.receiver)):
        headers |= {f"{name} x (m)": end[:, 0].round(1), f"{name} elevation (m)": end[:, 2].round(1)}
    if origin is not None:
        headers |= {name: origin.header(name) for name in _READOUT[:3]}
    slider, shots = _shots(survey, headers.get("fldr", np.zeros(len(geometry))))
    shots, blocks = chosen(shots, wanted), []
    if not geometry.areal and geometry.offset.any() and geometry.time.end > 0:
        blocks += moveout_block(survey)
    blocks.append(spectrum_block(survey.traces, geometry.time.step))
    if geometry.time.end > 0:
        grid = image_grid(geometry, Choices())
        blocks.append(geometry_block(geometry, grid.x, grid.y))
    room = PAGE_BYTES - sum(bytes_of(one.plot) for one in blocks if one.plot)
    down = "Time (s)", geometry.time
    table, ticks = _table(origin.files, origin.live) if origin else {}, None if geometry.areal else OFFSET
    return [records_block("Shots", slider, shots, survey.traces, headers, down, room, table, ticks), *blocks]


def _shots(survey: Survey, record: np.ndarray) -> tuple[str, list[Record]]:
    """The slider's label, "Record" if the files number the shots and else "Shot", and the shots."""
    geometry = survey.geometry
    source, receiver = geometry.source.round(2).T[:2], geometry.receiver.round(2).T
    # A shot that repeats a position has its own record number, or else meets its receivers a second time.
    turn = place_in_group(*source, *receiver, record)
    for keys in ((*source, record, turn), source):
        if len(shots := groups(*keys)) <= len(geometry) / 3:
            break
    else:
        # Few traces share a source, so they are shown in the file's own order.
        return "Shot", [Record(1, "all traces", np.arange(len(geometry)))]
    numbered = len(keys) > len(source) and record.any() and (np.ptp(record) or len(shots) == 1)
    return "Record" if numbered else "Shot", [
        Record(
            int(record[rows[0]]) if numbered else k,
            f"x = {geometry.source[rows[0], 0]:.6g} m",
            rows if geometry.areal else rows[np.argsort(geometry.offset[rows], kind="stable")],
        )
        for k, rows in enumerate(shots, 1)
    ]


def stored_blocks(
    files: TraceFiles, domain: str | None, dt: float | None, wanted: Records = None
) -> list[Block]:
    """The plots of traces with no geometry, or too many to bin, grouped by the first header that can."""
    try:
        step = sample_interval(files, np.ones(len(files), bool), dt)
    except InputError:
        step = None
    down = "Sample", Axis(files.samples, 1.0, 1.0)
    if step:
        unit, name = (1000, DEPTH) if domain == "depth" else (1, "Time (s)")
        down = name, Axis(files.samples, unit * step, unit * float(files.start_times()[0]))
    headers = {name: files[name] for name in _READOUT} | {"Trace in the file": 1.0 + np.arange(len(files))}

    traces = LazyTraces(files.take, (len(files), files.samples), files.dtype)
    table = _table(files, np.arange(len(files)))

    def block(title: str, key: str, values: np.ndarray, wanted: Records = wanted, share: float = 1) -> Block:
        records = chosen([Record(int(values[rows[0]]), "", rows) for rows in groups(values)], wanted)
        return records_block(title, key, records, traces, headers, down, share * PAGE_BYTES, table)

    keys = {name: headers[name] for name in ("iline", "xline", "fldr", "cdp")}
    keys["file"] = 1 + files.file_index()
    grouping = [name for name, values in keys.items() if 1 < len(np.unique(values)) <= len(files) / 2]
    if grouping[:2] == ["iline", "xline"]:
        blocks = [
            block("Inlines", "iline", keys["iline"], share=0.4),
            block("Crosslines", "xline", keys["xline"], None, 0.4),
        ]
        blocks += _level_block(files, keys["iline"], keys["xline"], down)
    elif grouping:
        blocks = [block("Gathers", grouping[0], keys[grouping[0]])]
    else:
        blocks = [block("Traces", "Record", np.ones(len(files)))]
    return blocks + ([spectrum_block(traces, down[1].step)] if down[0] == "Time (s)" else [])


def _level_block(
    files: TraceFiles, inline: np.ndarray, crossline: np.ndarray, down: tuple[str, Axis]
) -> list[Block]:
    """Slices of a stacked volume, from one pass over it."""
    (ys, row), (xs, column) = (np.unique(numbers, return_inverse=True) for numbers in (inline, crossline))
    if not len(files) <= len(xs) * len(ys) <= 10 * len(files):
        return []
    (name, axis), stride = down, math.ceil(math.sqrt(len(xs) * len(ys) * MOST_SLICES / _SLICE_SAMPLES))
    levels, kept = even_indices(axis.size, MOST_SLICES), (row % stride == 0) & (column % stride == 0)
    planes = np.full((len(levels), len(xs[::stride]), len(ys[::stride])), np.nan, np.float32)
    for rows in files.batches():
        some, samples = kept[rows], files.read(rows)[:, levels]
        planes[:, column[rows][some] // stride, row[rows][some] // stride] = samples[some].T
    frames, left_out = [], omitted(len(levels), axis.size, "levels")
    for level, plane in zip(axis.values[levels], planes, strict=True):
        raster = Raster("Amplitude", plane, xs[::stride], ys[::stride])
        frames.append(Frame(f"{level:.6g}", [Panel("", "xline", "iline", [raster], downward=False)]))
    left_out += [f"All but 1 inline and crossline in {stride}."] * (stride > 1)
    return [plot_block("Slices", "", frames=frames, slider=name, left_out=left_out)]
