"""One or many SEG-Y, SU and SEG-2 files as a single list of traces."""

import itertools
import os
import re
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jimg.core.line import main_direction
from jimg.io.inputs import Paths, as_paths, first_few, reading
from jimg.io.traces import headers, seg2
from jimg.io.traces.headers import FIELDS, HEADER_SIZE, SCALED, HeaderBytes, apply_scalar, get, put
from jimg.io.traces.layout import IBM, NotSeismicError, TraceBlock, find_blocks, row_ranges
from jimg.io.traces.text_header import read_facts, unpadded
from jimg.runtime.errors import InputError
from jimg.runtime.limits import check_memory

_SEISMIC_SUFFIXES = (".sgy", ".segy", ".seg", ".su", ".sg2", ".seg2")
_SU_ONLY_BYTES = slice(180, 212)
_LENGTHS = (*SCALED["scalco"], *SCALED["scalel"], "offset")
_RAW, _CONVERTED, _PREPARED, _SECTION = range(4)
_LISTED = 5
_SHORT_GAP, _LONGEST_READ = 64, 2048


class SuAxes(NamedTuple):
    """Seismic Unix's steps and first values, down a trace and across traces. Zero is unset."""

    d1: float = 0.0
    f1: float = 0.0
    d2: float = 0.0
    f2: float = 0.0


class TraceFiles:
    """Holds every trace header in memory, big-endian, and reads samples on request.

    The `override` methods change those headers, so every later step and every output sees the new values.
    `notes` collects what reading assumes, corrects or leaves out.
    """

    def __init__(self, paths: Paths, header_bytes: HeaderBytes = None) -> None:
        self.notes: list[str] = []
        self.moved, self.switched_off = headers.parse_header_bytes(header_bytes)
        self.ignored = set(self.switched_off)
        """The fields that read as zero: those that the user switched off, and those found implausible."""
        self.gains: np.ndarray | None = None
        """What each trace's samples are multiplied by."""
        self.convert: Callable[[np.ndarray, slice], np.ndarray] | None = None
        """Applied to each range of stored traces as it is read: the vibroseis correlation."""
        self.placed_by: str | None = None
        """The name of the user's geometry, once its positions are in the headers."""
        self.unit: float | None = None
        """Metres in the unit of length that the user gave."""
        self.su_axes = SuAxes()
        self.blocks = self._find(paths)
        self.paths = list(dict.fromkeys(block.path for block in self.blocks))
        self.name = str(self.paths[0]) + (f" (and {len(self.paths) - 1} more)" if self.paths[1:] else "")
        self.bounds = np.cumsum([0, *(block.count for block in self.blocks)])
        self.samples = self.stored_samples = max(block.samples for block in self.blocks)
        self.dtype = np.dtype(np.float64 if any(block.format == 6 for block in self.blocks) else np.float32)
        self.facts = read_facts(self.blocks[0])
        check_memory(int(self.bounds[-1]) * HEADER_SIZE, f"The trace headers of {self.name}")
        self.headers = np.empty((self.bounds[-1], HEADER_SIZE), np.uint8)
        parts = Counter(block.path for block in self.blocks)
        for block, start in zip(self.blocks, self.bounds, strict=False):
            self._load_headers(block, self.headers[start : start + block.count], parts[block.path] == 1)
        if all(block.seg2 for block in self.blocks):
            self.notes += seg2.number_records(self.blocks, self.headers)
        if self.blocks[0].format == IBM and self.blocks[0].unnormalised_share() > 0.02:
            self.notes.append(
                "Many IBM floats are unnormalised. They are read as the format code says, but IEEE floats "
                "under a wrong code look the same: check the waveforms."
            )

    def __len__(self) -> int:
        return len(self.headers)

    def __getitem__(self, name: str) -> np.ndarray:
        """A header field of every trace, by its Seismic Unix keyword."""
        if name in self.ignored:
            return np.zeros(len(self))
        if name not in self.moved:
            return get(self.headers, FIELDS[name])
        # A float field can be NaN or huge. It stays implausible, but safe to compute with.
        return np.nan_to_num(get(self.headers, self.moved[name]), nan=1e15).clip(-1e15, 1e15).round(12)

    def byte(self, name: str) -> int:
        """The byte that a field is read from."""
        return self.moved.get(name, FIELDS[name]).byte

    def binary(self, byte: int) -> np.ndarray:
        """For each trace, a 2-byte field of its file's binary header."""
        return np.repeat([block.field(byte) for block in self.blocks], np.diff(self.bounds))

    def file_index(self) -> np.ndarray:
        """For each trace, its file's place in `paths`."""
        place = {path: index for index, path in enumerate(self.paths)}
        return np.repeat([place[block.path] for block in self.blocks], np.diff(self.bounds))

    def per_trace(self, attribute: str) -> np.ndarray:
        """An attribute of each trace's block."""
        return np.repeat([getattr(block, attribute) for block in self.blocks], np.diff(self.bounds))

    def records(self) -> np.ndarray:
        """A key for each trace's record: its file's index plus 1j times its field record number."""
        return self.file_index() + 1j * self["fldr"]

    def metres(self, name: str) -> np.ndarray:
        """A length field with its scalar and the file's unit applied."""
        values = apply_scalar(self[name], self[headers.SCALAR_OF[name]]) if name != "offset" else self[name]
        return values * self.per_trace("unit") if any(block.unit != 1 for block in self.blocks) else values

    def coordinates(self, prefix: str) -> np.ndarray:
        """(traces, 2) in metres, of the source ("s"), the receiver ("g") or the "cdp"."""
        return np.column_stack([self.metres(prefix + axis) for axis in "xy"])

    def time_scalars(self) -> np.ndarray:
        """Byte 215 of each trace, or zero where it is not a power of ten."""
        return np.where(np.isin(np.abs(scalar := self["sctrh"]), (1, 10, 100, 1000, 10_000)), scalar, 0)

    def milliseconds(self, name: str) -> np.ndarray:
        """A time field with its scalar applied."""
        return apply_scalar(self[name], self.time_scalars())

    def start_times(self) -> np.ndarray:
        """The time in seconds of every trace's first sample."""
        return self.milliseconds("delrt") / 1000

    def is_stack(self) -> bool:
        """Whether the binary header's sorting code says that the traces are stacked."""
        return all(block.field(3229) == 4 for block in self.blocks)

    def override(self, **fields: np.ndarray) -> None:
        """Sets fields that have no scalar."""
        put(self.headers, **fields)
        self._now_standard(fields)

    def override_lengths(self, rows: np.ndarray, **new: np.ndarray) -> None:
        """Rewrites every length in metres at its standard bytes, with `new` values for the traces `rows`."""
        fields = {name: np.zeros(len(self)) for name in new}
        for name, values in new.items():
            fields[name][rows] = values
        self._put_lengths(self.headers, **fields)
        put(self.headers, counit=1)
        self.blocks = [replace(block, unit=1.0) for block in self.blocks]
        self._now_standard([*_LENGTHS, "scalco", "scalel", "counit"])

    def override_positions(
        self, rows: np.ndarray, source: np.ndarray, receiver: np.ndarray, **more: np.ndarray
    ) -> None:
        """Sets the coordinates, midpoints and offsets of `rows` from (n, 2) stations in metres."""
        step = receiver - source
        offset = np.copysign(np.hypot(*step.T), step @ main_direction(step.T @ step))
        self.override_lengths(rows, offset=offset, **headers.station_fields(source, receiver), **more)

    def override_start(self, seconds: np.ndarray | float) -> None:
        """Sets the first sample's time. It alone chooses the scalar; times that then overflow are zeroed."""
        others = {name: self.milliseconds(name) for name in SCALED["sctrh"] if name != "delrt"}
        headers.put_scaled(self.headers, delrt=np.zeros(len(self)) + 1000 * seconds)
        self._now_standard([*SCALED["sctrh"], "sctrh"])
        scaled = {name: values * np.abs(self["sctrh"]) for name, values in others.items()}
        put(self.headers, **{name: np.where(np.abs(one) < 2**15 - 1, one, 0) for name, one in scaled.items()})

    def standardise(self, rows: np.ndarray, source: np.ndarray, receiver: np.ndarray) -> None:
        """`override_positions`, with the start time and every moved field put at their standard bytes too."""
        rewritten = {"offset", "counit", "ns", "dt", *SCALED, *headers.SCALAR_OF}
        moved, starts = {name: self[name] for name in self.moved.keys() - rewritten}, self.start_times()
        self.override_positions(rows, source, receiver)
        self.override_start(starts)
        self.override(**moved)
        self.moved.clear()

    def output_headers(self) -> np.ndarray:
        """A copy of the headers, to write. If some files are in feet and some are not, all become metres."""
        table, feet = self.headers.copy(), self.per_trace("feet")
        # The output's float samples need no weight, and fields that the user switched off are cleared.
        settled = dict.fromkeys([*self.switched_off, *(() if self.gains is None else ["trwf"])], 0)
        for name, values in {**settled, "sctrh": self.time_scalars()}.items():
            if not any(FIELDS[name].overlaps(field) for field in self.moved.values()):
                put(table, **{name: values})
        if feet.any() and not feet.all():
            self._put_lengths(table)
        return table

    def _put_lengths(self, table: np.ndarray, **new: np.ndarray) -> None:
        """Writes every length in metres into `table`: the `new` values, or else the files' own."""
        lengths = {name: self.metres(name) for name in _LENGTHS} | new
        for scalar in ("scalco", "scalel"):
            headers.put_scaled(table, **{name: lengths[name] for name in SCALED[scalar]})
        put(table, offset=lengths["offset"])

    def _now_standard(self, names: Iterable[str]) -> None:
        """Reads these fields from their standard bytes from now on, and ignores any that they overwrote."""
        names = set(names)
        self.ignored, self.switched_off = self.ignored - names, self.switched_off - names
        self.moved = {name: field for name, field in self.moved.items() if name not in names}
        written = [FIELDS[name] for name in names]
        self.ignored |= {name for name, field in self.moved.items() if any(map(field.overlaps, written))}

    def read(self, rows: slice = slice(None), out: np.ndarray | None = None) -> np.ndarray:
        """The samples of a range of traces, in `out` if it is given. Short traces are padded with zeros."""
        start, stop, _ = rows.indices(len(self))
        out = self.allocate(stop - start) if out is None else out
        if self.convert is None:
            return self.stored(start, len(out), out)
        out[:] = self.convert(self.stored(start, len(out)), rows)
        return out

    def take(self, rows: np.ndarray) -> np.ndarray:
        """The samples of any traces, as `read` gives them."""
        wanted, back = np.unique(rows, return_inverse=True)
        out = self.allocate(len(wanted))
        # Reading across a short gap is quicker than a new read.
        stretch = (np.cumsum(np.diff(wanted, prepend=0) > _SHORT_GAP), wanted // _LONGEST_READ)
        starts = np.flatnonzero(np.diff(stretch, prepend=-1).any(axis=0))
        for start, stop in itertools.pairwise([*starts, len(wanted)]):
            first, last = int(wanted[start]), int(wanted[stop - 1])
            out[start:stop] = self.read(slice(first, last + 1))[wanted[start:stop] - first]
        return out[back]

    def allocate(self, count: int) -> np.ndarray:
        check_memory(count * self.samples * self.dtype.itemsize, f"The traces of {self.name}")
        return np.zeros((count, self.samples), self.dtype)

    def stored(self, start: int, count: int, out: np.ndarray | None = None) -> np.ndarray:
        """The samples of `count` traces, without `convert`."""
        out = np.zeros((count, self.stored_samples), self.dtype) if out is None else out
        stop = start + count
        for index in range(np.searchsorted(self.bounds, start, "right") - 1, len(self.blocks)):
            block, offset = self.blocks[index], int(self.bounds[index])
            if offset >= stop:
                break
            first, last = max(start, offset), min(stop, offset + block.count)
            block.read_samples(first - offset, out[first - start : last - start, : block.samples])
        if self.gains is not None:
            out *= self.gains[start:stop, None]
        return out

    def batches(self) -> list[slice]:
        """Ranges that cover the traces, of about 16 MB each."""
        return row_ranges(len(self), 2**22 // self.stored_samples)

    def describe(self, chosen: np.ndarray) -> str:
        """How many traces a mask selects and the first few of them, counted from 1 in their files."""
        indices, file = np.flatnonzero(chosen), self.file_index()
        numbers: dict[Path, list[str]] = {}
        for index in indices[:_LISTED]:
            first = np.searchsorted(file, file[index])
            numbers.setdefault(self.paths[file[index]], []).append(str(index - first + 1))
        listed = "; ".join(", ".join(k) + f" of {p.name}" * (len(self.paths) > 1) for p, k in numbers.items())
        more = ", ..." if len(indices) > _LISTED else ""
        return f"{len(indices)} trace{'s' * (len(indices) != 1)} ({listed}{more})"

    def keep(self, live: np.ndarray, good: np.ndarray, why: str) -> np.ndarray:
        """Narrows the mask `live` to those of its traces that are `good`, and notes the ones left out."""
        kept = live.copy()
        kept[live] = good
        if not good.all():
            self.notes.append(f"Left out {self.describe(live & ~kept)} {why}.")
        return kept

    def _find(self, paths: Paths) -> list[TraceBlock]:
        if not (given := as_paths(paths)):
            raise InputError("No data given; name SEG-Y, SU or SEG-2 files, or a folder of them.")
        files: dict[Path, list[TraceBlock]] = {}
        for path in given:
            for blocks in self._folder(path) if os.path.isdir(path) else [self._blocks(path)]:
                if files.setdefault(blocks[0].path.resolve(), blocks) is not blocks:
                    self.notes.append(f"{blocks[0].path} is named twice and read once.")
        kept = self._least_processed(files, {path.resolve() for path in given})
        return [block for path in kept for block in files[path]]

    def _least_processed(self, files: dict[Path, list[TraceBlock]], named: set[Path]) -> list[Path]:
        """The files to read, since jimg's results may lie in the folder of the shots."""

        def stage(path: Path) -> int:
            block = files[path][0]
            content = read_facts(block).get("CONTENT")
            if content != "traces":
                return _RAW if content is None else _SECTION
            return _RAW if path in named else _PREPARED if "Prepared:" in block.text else _CONVERTED

        stages = {path: stage(path) for path in files}
        least = min(stages.values())
        skipped = [files[path][0].path.name for path in files if stages[path] > least]
        if least == _SECTION and len(files) > 1:
            listed = first_few([blocks[0].path.name for blocks in files.values()])
            raise InputError(f"There are no shots here, only sections that jimg wrote ({listed}); name one.")
        if skipped:
            self.notes.append(f"Skipped, as jimg's own results: {first_few(skipped)}.")
        return [path for path in files if stages[path] == least]

    def _blocks(self, path: Path) -> list[TraceBlock]:
        if seg2.is_seg2(path):
            return [seg2.find_block(path)]
        blocks = find_blocks(path, None if "ns" in self.ignored else self.moved.get("ns", FIELDS["ns"]))
        return [unpadded(block) for block in blocks]

    def _folder(self, folder: Path) -> list[list[TraceBlock]]:
        with reading(folder):
            entries = sorted(folder.iterdir(), key=_natural_order)
        found, skipped = [], []
        for path in (entry for entry in entries if not entry.name.startswith(".")):
            try:
                found.append(self._blocks(path))
            except NotSeismicError:
                if path.suffix.lower() in _SEISMIC_SUFFIXES and path.is_file():
                    raise
                skipped.append(path.name)
        if not found:
            raise InputError(
                f"{folder} holds no SEG-Y, SU or SEG-2 file; name the folder that the files are in."
            )
        if skipped:
            kinds = "not SEG-2" if found[0][0].seg2 else "neither SEG-Y nor SU"
            self.notes.append(f"Skipped, as {kinds}: {first_few(skipped)}.")
        return found

    def _load_headers(self, block: TraceBlock, table: np.ndarray, whole_file: bool) -> None:
        block.read_headers(table)
        if block.order == "<":
            table[:] = headers.to_big_endian(table, self.moved)
        if whole_file:
            self.notes += _truncation_note(block, table)
        if block.su and not any(180 < field.byte <= 212 for field in self.moved.values()):
            if block is self.blocks[0]:
                self.su_axes = _su_axes(table)
            if len(table) > 1 or any(self.su_axes):
                _repair_su_cdp_coordinates(table)


def _truncation_note(block: TraceBlock, headers: np.ndarray) -> list[str]:
    """A note if the headers count more traces than the file holds, as after a cut between two traces."""
    count, record = len(headers), get(headers, FIELDS["fldr"])
    sizes = np.diff(np.flatnonzero(np.diff(record, prepend=np.nan, append=np.nan)))
    su_ntr = headers[0, 204:208].view(">i4")[0]
    total = str(su_ntr) if block.su else read_facts(block).get("TRACES", "")
    ensemble, whole = block.field(3213), int(sizes[0])
    if total.isdecimal() and count < int(total) < (100 * count if block.su else np.inf):
        sign = f"has {count} traces but was written with {total[:12]}"
    elif len(sizes) > 1 and (sizes[:-1] == whole).all() and sizes[-1] < whole:
        stated = whole in (ensemble, ensemble + block.field(3215)) or len(sizes) > 3
        sign = f"ends after {sizes[-1]} of the {whole} traces of record {record[-1]:.0f}" * stated
    else:
        sign = f"has {count} traces where its binary header counts {ensemble}" * (1 < count < ensemble)
    return [f"{block.path} {sign}; it may have been cut short."] if sign else []


def _su_axes(headers: np.ndarray) -> SuAxes:
    """SU's d1, f1, d2 and f2, where all traces agree on them and they are not integers misread as floats."""
    with np.errstate(invalid="ignore"):
        floats = headers[:, 180:196].view(">f4").astype(np.float64)
    first = [float(f"{value:.7g}") for value in floats[0]]
    sane = [value == 0 or 1e-6 < abs(value) < 1e8 for value in first] & (floats == floats[0]).all(axis=0)
    down, across = (first[k : k + 2] if sane[k : k + 2].all() else [0.0, 0.0] for k in (0, 2))
    return SuAxes(*(down if down[0] > 0 else (0.0, 0.0)), *across)


def _repair_su_cdp_coordinates(headers: np.ndarray) -> None:
    """Clears SU's own floats from the bytes of CDP X/Y, or swaps CDP X/Y that a converter left unswapped."""
    cdp = headers[:, 180:188]
    if (cdp == cdp[0]).all():
        headers[:, _SU_ONLY_BYTES] = 0
        return
    as_is, swapped = (np.abs(np.diff(cdp.view(kind).astype(float), axis=0)).mean() for kind in (">i4", "<i4"))
    if 10 * swapped < as_is:
        cdp.view(">i4")[:] = cdp.view("<i4").copy()


def _natural_order(path: Path) -> tuple[list[str], str]:
    """Sorts shot2 before shot10, in any letter case."""
    parts = re.split(r"([0-9]+)", path.name.lower())
    return [part.zfill(30) if index % 2 else part for index, part in enumerate(parts)], path.name
