"""Traces in their records, of which only those on the page are read."""

import math

import numpy as np

from jimg.core.errors import InputError
from jimg.core.grid import Axis
from jimg.core.streaming import LazyTraces, Traces
from jimg.core.survey import Survey
from jimg.io.files import TraceFiles
from jimg.io.timing import sample_interval, start_times
from jimg.jobs.choices import Choices, image_grid
from jimg.report.layout import geometry_block
from jimg.report.page import Block, plot_block
from jimg.report.panels import OFFSET
from jimg.report.parts import DEPTH, Frame, Panel, Raster
from jimg.report.spectra import spectra_block
from jimg.report.thinning import PAGE_BYTES, bytes_of, spread
from jimg.report.volumes import MOST_SLICES
from jimg.viewing.moveout import moveout_block
from jimg.viewing.records import Record, Records, chosen, groups, records_block

_SLICE_SAMPLES = 2_500_000
_READOUT = ("fldr", "tracf", "cdp", "iline", "xline", "offset")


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
    blocks.append(_spectrum_block(survey.traces, geometry.time))
    if geometry.time.end > 0:
        grid = image_grid(geometry, Choices())
        blocks.append(geometry_block(geometry, grid.x, grid.y))
    room, down = (
        PAGE_BYTES - sum(bytes_of(one.plot) for one in blocks if one.plot),
        ("Time (s)", geometry.time),
    )
    stored, ticks = origin and (origin.files, origin.live), None if geometry.areal else OFFSET
    first = records_block(
        "Shots", slider, shots, survey.traces, headers, down, room, stored=stored, ticks=ticks
    )
    return [first, *blocks]


def _shots(survey: Survey, record: np.ndarray) -> tuple[str, list[Record]]:
    """The shots along the line, and whether their numbers are those of a "Record" or count the "Shot"s."""
    geometry = survey.geometry
    source, receiver = geometry.source.round(2).T[:2], geometry.receiver.round(2).T
    # A shot that repeats a position has its own record number, or else meets its receivers a second time.
    turn = np.zeros(len(geometry))
    order = np.lexsort(traces := np.vstack([source, receiver, record]))
    starts = np.flatnonzero(np.diff(traces[:, order], prepend=np.nan).any(axis=0))
    turn[order] = np.arange(len(order)) - np.repeat(starts, np.diff(starts, append=len(order)))
    for keys in ((*source, record, turn), source):
        if len(shots := groups(*keys)) <= len(geometry) / 3:
            break
    else:
        # So few traces share a source that the file's own order shows more.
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
    """Traces with no geometry, or too many to bin, grouped by the first header that groups them."""
    try:
        step = sample_interval(files, np.ones(len(files), bool), dt)
    except InputError:
        step = None
    down = "Sample", Axis(files.samples, 1.0, 1.0)
    if step:
        unit, name = (1000, DEPTH) if domain == "depth" else (1, "Time (s)")
        down = name, Axis(files.samples, unit * step, unit * float(start_times(files)[0]))
    headers = {name: files[name] for name in _READOUT} | {"Trace in the file": 1.0 + np.arange(len(files))}

    traces = LazyTraces(files.take, (len(files), files.samples), files.dtype)
    stored = files, np.arange(len(files))

    def block(title: str, key: str, values: np.ndarray, wanted: Records = wanted, share: float = 1) -> Block:
        records = chosen([Record(int(values[rows[0]]), "", rows) for rows in groups(values)], wanted)
        return records_block(title, key, records, traces, headers, down, share * PAGE_BYTES, stored=stored)

    keys = {name: headers[name] for name in ("iline", "xline", "fldr", "cdp")} | {
        "file": 1 + files.file_index()
    }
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
    return blocks + ([_spectrum_block(traces, down[1])] if down[0] == "Time (s)" else [])


def _spectrum_block(traces: Traces, time: Axis) -> Block:
    return spectra_block("Spectrum", "The mean of the traces, to its peak.", {"": (traces, time.step)})


def _level_block(
    files: TraceFiles, inline: np.ndarray, crossline: np.ndarray, down: tuple[str, Axis]
) -> list[Block]:
    """Slices of a stacked volume, from one pass over it."""
    (ys, row), (xs, column) = (np.unique(numbers, return_inverse=True) for numbers in (inline, crossline))
    if not len(files) <= len(xs) * len(ys) <= 10 * len(files):
        return []
    (name, axis), stride = down, math.ceil(math.sqrt(len(xs) * len(ys) * MOST_SLICES / _SLICE_SAMPLES))
    levels, kept = spread(axis.size, MOST_SLICES), (row % stride == 0) & (column % stride == 0)
    planes = np.full((len(levels), len(xs[::stride]), len(ys[::stride])), np.nan, np.float32)
    for rows in files.batches():
        some, samples = kept[rows], files.read(rows.start, rows.stop)[:, levels]
        planes[:, column[rows][some] // stride, row[rows][some] // stride] = samples[some].T
    frames = [
        Frame(
            f"{level:.6g}",
            [
                Panel(
                    "",
                    "xline",
                    "iline",
                    [Raster("Amplitude", plane, xs[::stride], ys[::stride])],
                    downward=False,
                )
            ],
        )
        for level, plane in zip(axis.values[levels], planes, strict=True)
    ]
    left_out = [f"{axis.size - len(levels)} of the {axis.size} levels."] * (len(levels) < axis.size)
    left_out += [f"All but 1 inline and crossline in {stride}."] * (stride > 1)
    return [plot_block("Slices", "", frames=frames, slider=name, left_out=left_out)]
