"""Traces in a temporary file, for steps that rewrite a survey too large to hold."""

import tempfile
import threading
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np

from jimg.core.streaming import LazyTraces, Traces, batches


class Spool(LazyTraces):
    """Zeros at first, and `spool[rows] = values` writes. The file goes when the spool does."""

    def __init__(self, shape: tuple[int, int], dtype: Any = np.float32) -> None:
        rows = _Rows(shape, np.dtype(dtype))
        super().__init__(rows.read, shape, np.dtype(dtype))
        self._write = rows.write

    def __setitem__(self, rows: np.ndarray, values: Any) -> None:
        self._write(rows, np.ascontiguousarray(values, self.dtype))


class _Rows:
    """Read and written, since the pages of a mapped file would count as the process's memory."""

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
        """Of consecutive rows, with the file at the start of each."""
        starts = np.flatnonzero(np.diff(rows.astype(np.int64), prepend=-2) != 1).tolist()
        for first, last in zip(starts, [*starts[1:], len(rows)], strict=False):
            self.file.seek(int(rows[first]) * self.samples * self.dtype.itemsize)
            yield slice(first, last)


def spooled(traces: Traces) -> Spool:
    copy = Spool((len(traces), traces.shape[1]))
    for rows, batch in batches(traces):
        copy[rows] = batch[: len(rows)]
    return copy


def zeros_like(traces: Traces) -> np.ndarray | Spool:
    """In memory if the traces are, and otherwise on disk."""
    return Spool(traces.shape, traces.dtype) if isinstance(traces, Spool) else np.zeros_like(traces)
