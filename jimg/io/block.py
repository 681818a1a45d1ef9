"""A run of traces in a file, and how they are stored."""

import struct
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from jimg.io.headers import FOOT, HEADER_SIZE

TEXT_SIZE = 3200
FILE_HEADER_SIZE = 3600
IBM, IEEE = 1, 5
SAMPLE_KINDS = {
    **{IBM: "u4", IEEE: "f4", 6: "f8"},
    **{8: "i1", 3: "i2", 7: "i3", 2: "i4", 9: "i8"},
    **{16: "u1", 11: "u2", 15: "u3", 10: "u4", 12: "u8"},
}


@dataclass(frozen=True)
class Block:
    """Traces of one length. Most files are a single block."""

    path: Path
    su: bool
    order: str
    format: int
    start: int
    samples: int
    count: int = 0
    header_size: int = HEADER_SIZE
    interval: float = 0.0
    """The binary header's sample interval in microseconds; 0 where it states none."""
    unit: float = 1.0
    """Metres in a length of the trace headers."""
    text: str = ""
    revision: float = 0.0
    """Of the SEG-Y standard that the trace headers follow. SU's are those of revision 0."""
    binary: bytes = b""
    later: float = 0.0
    """How much later than their headers say the samples start, in the unit of the delay field."""
    headers: np.ndarray | None = field(default=None, compare=False, repr=False)
    """For SEG-2, the SEG-Y trace headers that say the same."""

    @property
    def seg2(self) -> bool:
        return self.headers is not None

    @property
    def feet(self) -> bool:
        return self.unit == FOOT

    @property
    def integers(self) -> bool:
        return self.format != IBM and SAMPLE_KINDS[self.format][0] != "f"

    @property
    def stride(self) -> int:
        return self.header_size + self.samples * int(SAMPLE_KINDS[self.format][1])

    def field(self, byte: int) -> int:
        """A 2-byte field of the binary header; zero where there is no such header."""
        return (
            struct.unpack_from(self.order + "h", self.binary, byte - 1 - TEXT_SIZE)[0] if self.binary else 0
        )
