"""One or many SEG-Y and SU files as a single list of traces."""

import itertools
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from jimg.core.errors import InputError
from jimg.core.limits import check_memory
from jimg.io.headers import (
    FIELDS,
    FOOT,
    HEADER_SIZE,
    HeaderBytes,
    factors,
    get,
    remapped_fields,
    to_big_endian,
)
from jimg.io.layout import IBM, Block, NotSeismicError, find_blocks
from jimg.io.samples import read_headers, read_samples, unnormalised_share
from jimg.io.stamp import read_facts

PathLike = str | os.PathLike[str]
Paths = PathLike | Sequence[PathLike]

_SEISMIC_SUFFIXES = (".sgy", ".segy", ".seg", ".su")
_SU_ONLY_BYTES = slice(180, 212)
_LISTED = 5
_SHORT_GAP, _LONGEST_READ = 64, 2048


class TraceFiles:
    """Holds every trace header, big-endian, and reads samples on request.

    `notes` gathers what the steps of reading assume, correct or leave out.
    """

    def __init__(self, paths: Paths, header_bytes: HeaderBytes = None) -> None:
        self.notes: list[str] = []
        self._factors: dict[str | None, tuple[np.ndarray, np.ndarray]] = {}
        self.moved = remapped_fields(header_bytes)
        self.blocks = self._find(paths)
        self.paths = list(dict.fromkeys(block.path for block in self.blocks))
        self.name = str(self.paths[0]) + (f" (and {len(self.paths) - 1} more)" if self.paths[1:] else "")
        self.bounds = np.cumsum([0, *(block.count for block in self.blocks)])
        self.samples = max(block.samples for block in self.blocks)
        self.dtype = np.dtype(np.float64 if any(block.format == 6 for block in self.blocks) else np.float32)
        self.facts = read_facts(self.blocks[0])
        check_memory(int(self.bounds[-1]) * HEADER_SIZE, f"The trace headers of {self.name}")
        self.headers = np.empty((self.bounds[-1], HEADER_SIZE), np.uint8)
        for block, start in zip(self.blocks, self.bounds, strict=False):
            self._load_headers(block, self.headers[start : start + block.count])
        written = self.facts.get("TRACES", str(len(self)))
        if len(self.paths) == 1 and written != str(len(self)):
            self.notes.append(f"{self.name} has {len(self)} traces but was written with {written[:12]!r}.")
        if self.blocks[0].format == IBM and unnormalised_share(self.blocks[0]) > 0.02:
            self.notes.append(
                "Many IBM floats are unnormalised. They are read as the format code says, but IEEE floats "
                "under a wrong code look the same: check the waveforms."
            )

    def __len__(self) -> int:
        return len(self.headers)

    def __getitem__(self, name: str) -> np.ndarray:
        """A header field of every trace, by its Seismic Unix keyword."""
        if name not in self.moved:
            return get(self.headers, FIELDS[name])
        # A float field can be NaN, huge or tiny; this keeps it wild, but safe to compute with.
        return np.nan_to_num(get(self.headers, self.moved[name]), nan=1e15).clip(-1e15, 1e15).round(12)

    def per_trace(self, attribute: str) -> np.ndarray:
        """An attribute of each trace's block."""
        return np.repeat([getattr(block, attribute) for block in self.blocks], np.diff(self.bounds))

    def metres(self, name: str, scalar: str | None = None) -> np.ndarray:
        """A length field with its scalar and the file's unit applied."""
        if scalar not in self._factors:
            multiplier, divisor = factors(self[scalar] if scalar else np.ones(len(self)))
            self._factors[scalar] = (multiplier * np.where(self.per_trace("feet"), FOOT, 1.0), divisor)
        multiplier, divisor = self._factors[scalar]
        return self[name] * multiplier / divisor

    def read(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """The samples of a range of traces as stored, with zeros after any that are short."""
        out = self.allocate((len(self) if stop is None else min(stop, len(self))) - start)
        self.read_into(out, start)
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
            out[start:stop] = self.read(first, last + 1)[wanted[start:stop] - first]
        return out[back]

    def allocate(self, count: int) -> np.ndarray:
        check_memory(count * self.samples * self.dtype.itemsize, f"The traces of {self.name}")
        return np.zeros((count, self.samples), self.dtype)

    def read_into(self, out: np.ndarray, start: int) -> None:
        stop = start + len(out)
        for index in range(np.searchsorted(self.bounds, start, "right") - 1, len(self.blocks)):
            block, offset = self.blocks[index], int(self.bounds[index])
            if offset >= stop:
                break
            first, last = max(start, offset), min(stop, offset + block.count)
            read_samples(block, first - offset, out[first - start : last - start, : block.samples])

    def batches(self) -> Iterator[slice]:
        """Ranges that cover the traces, of about 16 MB each."""
        step = max(2**22 // self.samples, 1)
        return (slice(start, min(start + step, len(self))) for start in range(0, len(self), step))

    def describe(self, chosen: np.ndarray) -> str:
        """How many traces a mask selects and the first few of them, counted from 1 in their files."""
        indices = np.flatnonzero(chosen)
        numbers: dict[Path, list[str]] = {}
        for index in indices[:_LISTED]:
            path = self.blocks[np.searchsorted(self.bounds, index, "right") - 1].path
            first = next(self.bounds[i] for i, block in enumerate(self.blocks) if block.path == path)
            numbers.setdefault(path, []).append(str(index - first + 1))
        listed = "; ".join(
            ", ".join(some) + (f" of {path.name}" if self.paths[1:] else "") for path, some in numbers.items()
        )
        more = ", ..." if len(indices) > _LISTED else ""
        return f"{len(indices)} trace{'s' * (len(indices) != 1)} ({listed}{more})"

    def _find(self, paths: Paths) -> list[Block]:
        given = [Path(paths)] if isinstance(paths, str | os.PathLike) else [Path(path) for path in paths]
        if not given:
            raise InputError("No data given; name SEG-Y or SU files, or a folder of them.")
        files: dict[Path, list[Block]] = {}
        for path in given:
            for blocks in self._folder(path) if os.path.isdir(path) else [find_blocks(path)]:
                if files.setdefault(blocks[0].path.resolve(), blocks) is not blocks:
                    self.notes.append(f"{blocks[0].path} is named twice and read once.")
        return [block for blocks in files.values() for block in blocks]

    def _folder(self, folder: Path) -> list[list[Block]]:
        try:
            entries = sorted(folder.iterdir(), key=_natural_order)
        except OSError as error:
            raise InputError(f"Cannot read {folder}: {error.strerror}. Check the path.") from None
        found, skipped = [], []
        for path in (entry for entry in entries if not entry.name.startswith(".")):
            try:
                found.append(find_blocks(path))
            except NotSeismicError:
                if path.suffix.lower() in _SEISMIC_SUFFIXES and path.is_file():
                    raise
                skipped.append(path.name)
        if not found:
            raise InputError(f"{folder} holds no SEG-Y or SU file; name the folder that the files are in.")
        if skipped:
            more = f" and {len(skipped) - _LISTED} more" if len(skipped) > _LISTED else ""
            self.notes.append(f"Skipped, as neither SEG-Y nor SU: {', '.join(skipped[:_LISTED])}{more}.")
        return found

    def _load_headers(self, block: Block, headers: np.ndarray) -> None:
        read_headers(block, headers)
        if block.order == "<":
            headers[:] = to_big_endian(headers, self.moved)
        if block.su and not self.moved and len(headers) > 1:
            _settle_su_extras(headers)


def _settle_su_extras(headers: np.ndarray) -> None:
    """SU has floats of its own where SEG-Y has CDP X and Y, but converters copy those over unswapped."""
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
