"""Traces that stay on disk, in their own files or in a temporary one, and going through them in batches."""

import tempfile
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np

from jimg.runtime.compiling import lengthened, power_of_two
from jimg.runtime.limits import check_memory
from jimg.runtime.processes import joined_rows

# A device's share of a batch: enough work to hide a batch's fixed costs.
_SAMPLES_EACH = 2**19
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


@dataclass(frozen=True, eq=False)
class LazyTraces:
    """Stands in for a (traces, samples) array. `traces[rows]` reads those rows, and nothing is kept."""

    fetch: Callable[[np.ndarray], Any]
    """From row numbers, in any order, to their traces."""
    shape: tuple[int, int]
    dtype: np.dtype
    digest: str = ""
    """A hash of the samples, if they come straight from files."""

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: Any) -> np.ndarray:
        rows = np.arange(*rows.indices(len(self))) if isinstance(rows, slice) else np.asarray(rows)
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        check_memory(rows.size * self.shape[1] * self.dtype.itemsize, "These traces")
        return np.asarray(self.fetch(rows.ravel()), self.dtype).reshape(*rows.shape, self.shape[1])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        check_memory(self.shape[0] * self.shape[1] * self.dtype.itemsize, "All the traces")
        whole = np.empty(self.shape, dtype or self.dtype)
        for rows, batch in batches(self):
            whole[rows] = batch[: len(rows)]
        return whole


Traces = np.ndarray | LazyTraces


def processed(
    traces: Traces, rows: np.ndarray, process: Callable[[Any, np.ndarray], Any], samples: int
) -> LazyTraces:
    """The chosen `rows` as lazy float32 traces, which `process(samples, indices into rows)` makes."""
    return LazyTraces(lambda at: process(traces[rows[at]], at), (len(rows), samples), np.dtype(np.float32))


def prefetched(load: Callable[[_Item], _Result], items: Iterable[_Item]) -> Iterator[_Result]:
    """`map(load, items)`, which loads the next item in a thread while the caller works on this one."""
    with ThreadPoolExecutor(1) as reader:
        ahead = None
        for item in items:
            ready, ahead = ahead, reader.submit(load, item)
            if ready is not None:
                yield ready.result()
        if ahead is not None:
            yield ahead.result()


def batch_size(shape: tuple[int, ...]) -> int:
    """The traces in a batch: a multiple of eight for every device, and the same share for each process."""
    unit = 8 * jax.device_count() * jax.process_count()
    most = max(_SAMPLES_EACH * jax.device_count() // (shape[1] * unit), 1)
    return unit * min(most, power_of_two(-(-shape[0] // unit)))


def padded(rows: np.ndarray, size: int) -> np.ndarray:
    """Repeats the last row up to `size`, so that a short batch does not compile again."""
    return np.pad(rows, (0, size - len(rows)), "edge")


def batches(traces: Traces, start: int = 0) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The row numbers and the traces of each batch from row `start`. Zero traces fill the last.

    Each process reads only its share of a batch, and is sent the rest.
    """
    return ((rows, joined_rows(share)) for rows, _, share in shares_of_batches(traces, start))


def shares_of_batches(traces: Traces, start: int = 0) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The row numbers of each batch, then the `padded` rows and the traces of this process's share of it."""
    size = batch_size(traces.shape)
    share = np.split(np.arange(size), jax.process_count())[jax.process_index()]

    def load(first: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows = np.arange(first, min(first + size, len(traces)))
        own = padded(rows, size)[share]
        return rows, own, lengthened(traces[own][: np.count_nonzero(share < len(rows))], len(own))

    return prefetched(load, range(start, len(traces), size))


class Spool(LazyTraces):
    """Traces in a temporary file, which is deleted with the spool. `spool[rows] = values` writes."""

    def __init__(self, shape: tuple[int, int], dtype: Any = np.float32) -> None:
        rows = _SpoolFile(shape, np.dtype(dtype))
        super().__init__(rows.read, shape, np.dtype(dtype))
        self._write = rows.write

    def __setitem__(self, rows: np.ndarray, values: Any) -> None:
        self._write(rows, np.ascontiguousarray(values, self.dtype))


class _SpoolFile:
    """A spool's file. It is not memory-mapped, since mapped pages would count as the process's memory."""

    def __init__(self, shape: tuple[int, int], dtype: np.dtype) -> None:
        self.samples, self.dtype, self.lock = shape[1], dtype, threading.Lock()
        self.file = tempfile.TemporaryFile(prefix="jimg-")  # noqa: SIM115
        weakref.finalize(self, self.file.close)
        self.file.truncate(shape[0] * shape[1] * dtype.itemsize)

    def read(self, rows: np.ndarray) -> np.ndarray:
        values = np.empty((len(rows), self.samples), self.dtype)
        with self.lock:
            for run in self._runs(rows):
                self.file.readinto(values[run].data)
        return values

    def write(self, rows: np.ndarray, values: np.ndarray) -> None:
        try:
            with self.lock:
                for run in self._runs(rows):
                    self.file.write(values[run].data)
                self.file.flush()
        except OSError as error:
            raise OSError(
                f"A working copy of the traces cannot be written in {tempfile.gettempdir()} "
                f"({error.strerror}); set TMPDIR to a folder with room for five copies."
            ) from error

    def _runs(self, rows: np.ndarray) -> Iterator[slice]:
        """Yields each run of consecutive rows, after seeking to its start."""
        starts = np.flatnonzero(np.diff(rows.astype(np.int64), prepend=-2) != 1).tolist()
        for first, last in zip(starts, [*starts[1:], len(rows)], strict=False):
            self.file.seek(int(rows[first]) * self.samples * self.dtype.itemsize)
            yield slice(first, last)


def spooled(traces: Traces) -> Spool:
    """A float32 copy of the traces in a temporary file."""
    copy = Spool((len(traces), traces.shape[1]))
    for rows, batch in batches(traces):
        copy[rows] = batch[: len(rows)]
    return copy


def zeros_like(traces: Traces) -> np.ndarray | Spool:
    """In memory if the traces are, and otherwise on disk."""
    return Spool(traces.shape, traces.dtype) if isinstance(traces, Spool) else np.zeros_like(traces)
