"""What is in a set of files, even one that cannot be imaged."""

from typing import Any

import numpy as np

from jimg.core.errors import InputError
from jimg.core.geometry import Geometry
from jimg.core.grid import Axis
from jimg.io.files import Paths, TraceFiles
from jimg.io.headers import HeaderBytes
from jimg.io.layout import IBM, SAMPLE_KINDS, Block
from jimg.io.positions import Positions, locate
from jimg.io.reading import seismic_traces
from jimg.io.spacing import Spacing, split_spacing
from jimg.io.timing import sample_interval, start_times


def summarise(
    paths: Paths, *, dt: float | None = None, spacing: Spacing = None, header_bytes: HeaderBytes = None
) -> dict[str, Any]:
    """Plain values for JSON. Amplitudes are over the finite samples of all traces, read in batches."""
    files, step_x = TraceFiles(paths, header_bytes), split_spacing(spacing)[0]
    peak, rms, finite = _amplitudes(files)
    live, interval, geometry = np.ones(len(files), bool), None, None
    try:
        live = seismic_traces(files)
        geometry = _geometry(locate(files, live, step_x))
    except InputError as error:
        files.notes.append(str(error))
    try:
        interval = sample_interval(files, live, dt)
    except InputError as error:
        if dt is not None:
            raise
        files.notes.append(str(error))
    if not finite.all():
        files.notes.append(f"There are NaN or infinite samples in {files.describe(~finite)}.")
    starts = start_times(files)[live]
    if np.ptp(starts):
        files.notes.append(f"Traces start between {starts.min():g} and {starts.max():g} s.")
    in_depth = files.facts.get("DOMAIN") == "depth"
    depth = {"dz": interval and interval * 1000, "z0": float(starts.min()) * 1000} if in_depth else {}
    return {
        "files": [str(path) for path in files.paths],
        "formats": list(dict.fromkeys(_format(block) for block in files.blocks)),
        "traces": len(files),
        "samples": files.samples,
        "dt": None if in_depth else interval,
        "t0": None if in_depth else float(starts.min()),
        **depth,
        "peak": peak,
        "rms": rms,
        "geometry": geometry,
        "notes": files.notes,
    }


def _format(block: Block) -> str:
    kind, width = SAMPLE_KINDS[block.format]
    name = {"f": "IEEE floats", "i": "integers", "u": "unsigned integers"}[kind]
    samples = "IBM floats" if block.format == IBM else f"{width}-byte {name}"
    return f"{'SU' if block.su else 'SEG-Y'}, {'big' if block.order == '>' else 'little'}-endian, {samples}"


def _amplitudes(files: TraceFiles) -> tuple[float | None, float | None, np.ndarray]:
    """The peak, the rms, and which traces are wholly finite."""
    whole, lengths = np.empty(len(files), bool), files.per_trace("samples")
    peak, energy, count = 0.0, 0.0, 0
    for rows in files.batches():
        batch = files.read(rows.start, rows.stop)
        finite = np.isfinite(batch)
        whole[rows] = finite.all(axis=1)
        count += int(lengths[rows].sum()) - int(np.count_nonzero(~finite))
        values = np.where(finite, batch, 0).astype(np.float64).ravel()
        # The energy is in units of the peak, so that no square overflows.
        if highest := max(peak, float(np.abs(values).max())):
            values /= highest
            peak, energy = highest, energy * (peak / highest) ** 2 + float(np.square(values).sum())
    return (peak, peak * (energy / count) ** 0.5, whole) if count else (None, None, whole)


def _geometry(positions: Positions) -> dict[str, Any]:
    def span(values: np.ndarray) -> list[float]:
        return [round(float(values.min()), 3), round(float(values.max()), 3)]

    source, receiver = positions.source, positions.receiver
    stations = np.concatenate([source, receiver])
    is_3d = positions.is_3d
    along = None if is_3d else Geometry.from_world(source, receiver, Axis(1, 1.0))
    return {
        "from": positions.basis,
        "dimensions": 3 if is_3d else 2,
        "traces": len(source),
        "sources": len(np.unique(source[:, 0] + 1j * source[:, 1])),
        "receivers": len(np.unique(receiver[:, 0] + 1j * receiver[:, 1])),
        "easting": span(stations[:, 0]),
        "northing": span(stations[:, 1]),
        "elevation": span(stations[:, 2]),
        "offset": span(np.hypot(*(receiver - source)[:, :2].T) if along is None else along.offset),
        "midpoint": None if along is None else span(along.midpoint),
    }
