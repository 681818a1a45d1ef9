"""The bytes of a block's headers, and its samples as floats."""

import warnings
from collections.abc import Iterator

import numpy as np
import segyio

from jimg.core.errors import InputError
from jimg.io import seg2
from jimg.io.block import FILE_HEADER_SIZE, IBM, SAMPLE_KINDS, Block
from jimg.io.headers import HEADER_SIZE

# Small enough to stay in the processor's cache between the steps of a conversion.
_CHUNK_BYTES = 2**19
_MAP_BYTES = 2**24
# segyio gives wrong values, with no error, for unnormalised IBM floats and for 3-byte integers.
_MISREAD_BY_SEGYIO = (IBM, 7, 15)


def read_headers(block: Block, headers: np.ndarray) -> None:
    """Fills (traces, 240) bytes, in the file's byte order."""
    if block.headers is not None:
        headers[:] = block.headers
        return
    # A map touches only the headers; one for each part keeps the file out of the process's memory.
    for rows in _chunks(block, block.count, _MAP_BYTES):
        start, shape = block.start + rows.start * block.stride, (rows.stop - rows.start, block.stride)
        headers[rows] = np.memmap(block.path, np.uint8, "r", start, shape)[:, :HEADER_SIZE]


def read_samples(block: Block, first: int, out: np.ndarray) -> None:
    """Fills `out`, (traces, samples), from the block's trace `first` on."""
    with np.errstate(over="ignore", invalid="ignore"):
        if block.seg2:
            seg2.read_samples(block, first, out)
        elif not _read_with_segyio(block, first, out):
            for rows, records in _records(block, first, len(out)):
                _decode(records[:, block.header_size :], block, out[rows])


def unnormalised_share(block: Block) -> float:
    """Among the IBM floats of a middle trace. Writers leave none; IEEE floats read as IBM give 1 in 16."""
    ((_, record),) = _records(block, block.count // 2, 1)
    fractions = record[:, block.header_size :].view(block.order + "u4") & 0xFFFFFF
    return np.count_nonzero((fractions > 0) & (fractions < 0x100000)) / max(np.count_nonzero(fractions), 1)


def _chunks(block: Block, count: int, size: int = _CHUNK_BYTES) -> Iterator[slice]:
    step = max(size // block.stride, 1)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def _records(block: Block, first: int, count: int) -> Iterator[tuple[slice, np.ndarray]]:
    with block.path.open("rb") as file:
        file.seek(block.start + first * block.stride)
        for rows in _chunks(block, count):
            records = np.empty((rows.stop - rows.start, block.stride), np.uint8)
            if file.readinto(records.data) != records.size:
                raise InputError(f"{block.path} was truncated while it was read; run again when it is whole.")
            yield rows, records


def _read_with_segyio(block: Block, first: int, out: np.ndarray) -> bool:
    """False where segyio would misread the file, refuses it, or sees other traces in it than we do."""
    plain = block.start == (0 if block.su else FILE_HEADER_SIZE) and block.header_size == HEADER_SIZE
    if block.format in _MISREAD_BY_SEGYIO or not plain:
        return False
    opener = segyio.su.open if block.su else segyio.open
    try:
        with warnings.catch_warnings(action="ignore"):
            file = opener(block.path, ignore_geometry=True, endian="big" if block.order == ">" else "little")
    except (RuntimeError, OSError, ValueError, IndexError, MemoryError):
        return False
    with file:
        seen = (file.tracecount, np.size(np.asarray(file.samples)), file.dtype)
        if seen != (block.count, block.samples, SAMPLE_KINDS[block.format]) or (
            not block.su and file.ext_headers
        ):
            return False
        file.mmap()
        for rows in _chunks(block, len(out)):
            out[rows] = file.trace.raw[first + rows.start : first + rows.stop]
    return True


def _decode(raw: np.ndarray, block: Block, out: np.ndarray) -> None:
    kind = SAMPLE_KINDS[block.format]
    if block.format == IBM:
        words = raw.view(block.order + "u4").astype(np.uint32)
        fraction = (words & 0xFFFFFF).view(np.int32).astype(np.float32)
        fraction.view(np.uint32)[...] |= words & 0x80000000
        # The fraction counts units of 2**-24, and the exponent powers of 16 from -64.
        np.ldexp(fraction, (words >> 22 & 0x1FC).view(np.int32) - 280, out=out)
    elif kind[1] == "3":
        triples = raw.reshape(*out.shape, 3)
        padded = np.zeros((*out.shape, 4), np.uint8)
        padded[..., :3] = triples if block.order == ">" else triples[..., ::-1]
        out[...] = padded.view(f">{kind[0]}4")[..., 0] >> 8
    else:
        out[...] = raw.view(block.order + kind)
