"""Finds where the traces lie in a SEG-Y or SU file, and decodes their headers and samples.

The layout is told from the content and checked against the file's size. segyio is not used for this: it must
be told the format and the byte order, trusts counts that are often wrong, and misreads unnormalised IBM
floats and 3-byte integers.
"""

import math
import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import BinaryIO, ClassVar

import numpy as np

from jimg.io.inputs import reading
from jimg.io.traces.headers import FIELDS, HEADER_SIZE, HeaderField
from jimg.io.units import FOOT
from jimg.runtime.errors import InputError
from jimg.runtime.limits import MAX_SAMPLES

TEXT_SIZE = 3200
FILE_HEADER_SIZE = 3600
IBM, IEEE = 1, 5
SAMPLE_KINDS = {
    **{IBM: "u4", IEEE: "f4", 6: "f8"},
    **{8: "i1", 3: "i2", 7: "i3", 2: "i4", 9: "i8"},
    **{16: "u1", 11: "u2", 15: "u3", 10: "u4", 12: "u8"},
}
_MAX_EXTENDED_TEXTS = 10_000
_PROBES = 16
# Samples are decoded in chunks that stay in the processor's cache.
_CHUNK_BYTES, _MAP_BYTES = 2**19, 2**24
# Writers disagree on the order of the two bytes.
_REVISIONS = {b"\1\0": 1.0, b"\0\1": 1.0, b"\2\0": 2.0, b"\0\2": 2.0, b"\2\1": 2.1, b"\1\2": 2.1}
_SEGD_FORMATS = re.compile(r"(00|80|90)(15|22|24|36|38|42|44|48|58|80)")
_ASCII_EBCDIC = ("latin-1", "cp037")
_OTHER_FORMATS = {
    b"\x1f\x8b\x08": "compressed with gzip; unpack it first",
    b"PK\3\4": "a zip archive; unpack it first",
    b"\x93NUMPY": "a NumPy array, which has no trace headers; give SEG-Y or SU",
}


def row_ranges(count: int, size: int = 1024) -> list[slice]:
    """Splits `count` traces into consecutive ranges of `size`, or of one if that is zero."""
    return [slice(*ends) for ends in pairwise([*range(0, count, max(size, 1)), count])]


@dataclass(frozen=True)
class TraceBlock:
    """A run of traces of one length in a file, and how they are stored. Most files are one block."""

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
    """The SEG-Y revision that the trace headers follow; 0 for SU."""
    binary: bytes = bytes(FILE_HEADER_SIZE - TEXT_SIZE)
    later: float = 0.0
    """Milliseconds (metres in depth) to add to the headers' start, in a file that jimg padded."""
    seg2: ClassVar[bool] = False

    @property
    def feet(self) -> bool:
        return self.unit == FOOT

    @property
    def integers(self) -> bool:
        return self.format != IBM and SAMPLE_KINDS[self.format][0] != "f"

    @property
    def stride(self) -> int:
        return self.header_size + self.samples * int(SAMPLE_KINDS[self.format][1])

    @property
    def cards(self) -> list[str]:
        """The lines of the text header, without their "C 1 " labels."""
        return [self.text[start + 4 : start + 80] for start in range(0, len(self.text), 80)]

    def field(self, byte: int) -> int:
        """A 2-byte field of the binary header; zero where there is no such header."""
        return struct.unpack_from(self.order + "h", self.binary, byte - 1 - TEXT_SIZE)[0]

    def read_headers(self, out: np.ndarray) -> None:
        """Fills (traces, 240) bytes, in the file's byte order."""
        # A memory map touches only the headers. A new one for each part keeps the file out of our memory.
        for rows in row_ranges(self.count, _MAP_BYTES // self.stride):
            start, shape = self.start + rows.start * self.stride, (rows.stop - rows.start, self.stride)
            out[rows] = np.memmap(self.path, np.uint8, "r", start, shape)[:, :HEADER_SIZE]

    def read_samples(self, first: int, out: np.ndarray) -> None:
        """Fills (traces, samples) floats, from trace `first` on."""
        with np.errstate(over="ignore", invalid="ignore"):
            for rows, raw in self._sample_bytes(first, len(out)):
                self._decode(raw, out[rows])

    def unnormalised_share(self) -> float:
        """The share of unnormalised IBM floats in a middle trace. IEEE floats read as IBM give 1 in 16."""
        ((_, raw),) = self._sample_bytes(self.count // 2, 1)
        fractions = raw.view(self.order + "u4") & 0xFFFFFF
        return float(np.mean(fractions[fractions > 0] < 0x100000)) if fractions.any() else 0.0

    def _sample_bytes(self, first: int, count: int) -> Iterator[tuple[slice, np.ndarray]]:
        with self.path.open("rb") as file:
            file.seek(self.start + first * self.stride)
            for rows in row_ranges(count, _CHUNK_BYTES // self.stride):
                raw = np.empty((rows.stop - rows.start, self.stride), np.uint8)
                if file.readinto(raw.data) != raw.size:
                    raise InputError(
                        f"{self.path} was truncated while it was read; run again when it is whole."
                    )
                yield rows, raw[:, self.header_size :]

    def _decode(self, raw: np.ndarray, out: np.ndarray) -> None:
        kind = SAMPLE_KINDS[self.format]
        if self.format == IBM:
            words = raw.view(self.order + "u4").astype(np.uint32)
            fraction = (words & 0xFFFFFF).view(np.int32).astype(np.float32)
            fraction.view(np.uint32)[...] |= words & 0x80000000
            # The fraction counts units of 2**-24, and the exponent powers of 16 from -64.
            np.ldexp(fraction, (words >> 22 & 0x1FC).view(np.int32) - 280, out=out)
        elif kind[1] == "3":
            triples = raw.reshape(*out.shape, 3)
            padded = np.zeros((*out.shape, 4), np.uint8)
            padded[..., :3] = triples if self.order == ">" else triples[..., ::-1]
            out[...] = padded.view(f">{kind[0]}4")[..., 0] >> 8
        else:
            out[...] = raw.view(self.order + kind)


class NotSeismicError(InputError):
    """The file is not seismic data at all. A damaged seismic file raises a plain `InputError`."""


def find_blocks(path: Path, count_field: HeaderField | None = FIELDS["ns"]) -> list[TraceBlock]:
    """The blocks of a SEG-Y or SU file. `count_field` is where a trace header counts its samples."""
    with reading(path):
        if path.exists() and not path.is_file():
            raise NotSeismicError(f"{path} is not an ordinary file; give a SEG-Y or SU file.")
        with path.open("rb") as file:
            return _Scanner(path, file, count_field).blocks()


def decode_text(raw: bytes) -> str:
    """Decodes a text header as ASCII or EBCDIC, whichever gives more letters and digits."""
    return max(map(raw.decode, _ASCII_EBCDIC), key=lambda text: len(re.findall(r"[A-Za-z0-9 ]", text)))


class _Scanner:
    """Tries the layouts that a file's headers suggest, until one fills the file exactly."""

    def __init__(self, path: Path, file: BinaryIO, count_field: HeaderField | None) -> None:
        self.path, self.file, self.count_field = path, file, count_field
        self.size = file.seek(0, 2)

    def read(self, position: int, size: int) -> bytes:
        self.file.seek(min(position, self.size))
        return self.file.read(size)

    def number(self, kind: str, byte: int) -> int:
        """The value at a byte counted from 1, or zero past the end of the file."""
        size = struct.calcsize(kind)
        return struct.unpack(kind, self.read(byte - 1, size).ljust(size, b"\0"))[0]

    def stated_samples(self, order: str, position: int) -> int:
        if self.count_field is None:
            return 0
        kind = order + ("H" if self.count_field.kind[1] == "2" else "I")
        return min(self.number(kind, position + self.count_field.byte), MAX_SAMPLES)

    def blocks(self) -> list[TraceBlock]:
        for magic, name in _OTHER_FORMATS.items():
            if self.read(0, len(magic)) == magic:
                raise NotSeismicError(f"{self.path} is {name}.")
        orders = [order for order in "><" if self.number(order + "H", 3225) in SAMPLE_KINDS]
        if not orders:
            return self.su() or self.refuse()
        try:
            return self.segy(orders[0])
        except InputError:
            # The samples of an SU file can look like a format code.
            if blocks := self.su():
                return blocks
            self.refuse_segd()
            raise

    def segy(self, order: str) -> list[TraceBlock]:
        def binary(kind: str, byte: int) -> int:
            return self.number(order + kind, byte)

        # Before revision 2, the bytes that it assigns may hold anything.
        revision = _REVISIONS.get(self.read(3500, 2), 0.0)
        revision_2 = revision >= 2
        samples, interval, extensions, end = binary("H", 3221), float(binary("H", 3217)), 0, self.size
        starts = self.possible_starts(binary("h", 3505))
        if revision_2:
            samples = binary("I", 3269) or samples
            interval = binary("d", 3273) if 1e-6 < binary("d", 3273) < 1e9 else interval
            # Two bytes in revision 2.1, where the survey type follows; four in 2.0.
            extensions = binary("H", 3507) or (binary("I", 3507) if revision == 2 else 0)
            starts = [binary("Q", 3521)] if binary("Q", 3521) >= FILE_HEADER_SIZE else starts
            end -= TEXT_SIZE * max(binary("i", 3529), 0)
        if samples > MAX_SAMPLES:
            raise InputError(
                f"{self.path} claims {samples:,} samples a trace, over the limit of {MAX_SAMPLES:,}; "
                "its binary header is damaged, so export it again."
            )
        if self.size <= FILE_HEADER_SIZE or end == starts[0]:
            state = "is truncated in its header and has" if self.size < FILE_HEADER_SIZE else "has"
            raise InputError(f"{self.path} {state} no traces; copy or export it again.")
        first = TraceBlock(
            self.path,
            su=False,
            order=order,
            format=binary("H", 3225),
            start=starts[0],
            samples=samples,
            header_size=HEADER_SIZE * (1 + extensions),
            interval=interval,
            unit=FOOT if binary("h", 3255) == 2 else 1.0,
            text=decode_text(self.read(0, TEXT_SIZE)),
            revision=revision,
            binary=self.read(TEXT_SIZE, FILE_HEADER_SIZE - TEXT_SIZE),
        )
        for start in starts:
            if blocks := self.fit(replace(first, start=start), end):
                found = sum(block.count for block in blocks)
                if revision_2 and binary("Q", 3513) > found:
                    raise InputError(
                        f"{self.path} is truncated: it holds {found} of the {binary('Q', 3513)} traces that "
                        "its header claims. Copy or export it again."
                    )
                return blocks
        raise self.truncated(replace(first, samples=samples or self.stated_samples(order, first.start)))

    def possible_starts(self, extended_texts: int) -> list[int]:
        """Where the first trace may begin, likeliest first."""
        if extended_texts == -1:
            for count in range(min(self.size // TEXT_SIZE, _MAX_EXTENDED_TEXTS)):
                raw = self.read(FILE_HEADER_SIZE + count * TEXT_SIZE, TEXT_SIZE)
                if any("((seg:endtext))" in raw.decode(c).replace(" ", "").lower() for c in _ASCII_EBCDIC):
                    return [FILE_HEADER_SIZE + (count + 1) * TEXT_SIZE]
        if extended_texts <= 0:
            return [FILE_HEADER_SIZE]
        # Revision 0 leaves the count unassigned. A trace header, unlike text, mixes zeros with values.
        following = self.read(FILE_HEADER_SIZE, HEADER_SIZE)
        stated = [FILE_HEADER_SIZE + extended_texts * TEXT_SIZE]
        is_trace = 0 in following[:8] and any(following)
        return [FILE_HEADER_SIZE, *stated] if is_trace else stated

    def fit(self, block: TraceBlock, end: int) -> list[TraceBlock]:
        """The blocks that fill the file exactly, by the binary header's count or by the traces' own."""
        stated = self.stated_samples(block.order, block.start)
        by_file, by_trace = (self.filled(replace(block, samples=n), end) for n in (block.samples, stated))
        if by_trace and by_trace.count == 1 and block.samples:
            by_trace = None  # There is no second header to confirm it.
        # A multiple of the true trace length also lands on headers, so the shorter length wins.
        if confirmed := [fit for fit in (by_file, by_trace) if fit and self.repeats(fit) == 1]:
            return [min(confirmed, key=lambda fit: fit.samples)]
        walked = self.walk(block, end)
        return walked if len(walked) > 1 else [by_file] if by_file else []

    def filled(self, block: TraceBlock, end: int) -> TraceBlock | None:
        """The block with its count of traces, if a whole number of them ends at `end`."""
        count, rest = divmod(end - block.start, block.stride)
        return replace(block, count=count) if block.samples and count > 0 and not rest else None

    def repeats(self, block: TraceBlock) -> float:
        """The share of probed headers whose sample count is the first header's."""
        traces = {*np.linspace(0, block.count - 1, _PROBES).astype(int).tolist(), min(1, block.count - 1)}
        counts = [self.stated_samples(block.order, block.start + i * block.stride) for i in sorted(traces)]
        return counts[1:].count(counts[0]) / (len(counts) - 1) if len(counts) > 1 else 1.0

    def walk(self, block: TraceBlock, end: int) -> list[TraceBlock]:
        """Steps from trace to trace by each one's own length. Returns no blocks unless that ends at `end`."""
        runs: list[list[int]] = []
        position, width = block.start, int(SAMPLE_KINDS[block.format][1])
        while position < end:
            samples = self.stated_samples(block.order, position)
            if not samples:
                return []
            if not runs or runs[-1][1] != samples:
                runs.append([position, samples, 0])
            runs[-1][2] += 1
            position += block.header_size + samples * width
        if position != end:
            return []
        # A walk through samples can end there by chance, but will not find one sample interval too.
        if len({self.read(start + FIELDS["dt"].byte - 1, 2) for start, _, _ in runs}) > 1:
            return []
        return [replace(block, start=start, samples=samples, count=count) for start, samples, count in runs]

    def su_guesses(self) -> list[TraceBlock]:
        """The layout that the first trace header would give an SU file, in each byte order."""
        guesses = (
            TraceBlock(self.path, True, order, IEEE, 0, self.stated_samples(order, 0)) for order in "<>"
        )
        # A trace header has unset fields, whereas text and raw velocities have no zeros.
        head = self.read(0, HEADER_SIZE)
        is_header = sum(head[start : start + 4] == bytes(4) for start in range(0, HEADER_SIZE, 4)) > 3
        return [guess for guess in guesses if guess.samples and is_header]

    def su(self) -> list[TraceBlock]:
        fixed = [block for guess in self.su_guesses() if (block := self.filled(guess, self.size))]
        if fixed := [block for block in fixed if self.repeats(block) > 0.5]:
            return [min(fixed, key=self.implausibility)]
        for guess in self.su_guesses():
            if blocks := self.walk(guess, self.size):
                return blocks
        return []

    def implausibility(self, block: TraceBlock) -> float:
        """A score that is low in the right byte order, where headers are small and samples alike."""
        fields = [FIELDS[name] for name in ("tracl", "fldr", "tracf", "cdp", "trid", "offset", "scalco")]
        values = [self.number(block.order + ("i" if f.kind == "i4" else "h"), f.byte) for f in fields]
        raw = self.read(block.count // 2 * block.stride + HEADER_SIZE, 4 * block.samples)
        exponents = (np.frombuffer(raw, block.order + "u4") >> 23 & 255).astype(int)
        jumps = np.abs(np.diff(exponents)).sum() / max(np.count_nonzero(exponents), 1)
        return sum(math.log2(1 + abs(value)) for value in values) + jumps

    def truncated(self, block: TraceBlock) -> InputError:
        if not block.samples:
            return InputError(f"{self.path} is truncated, or states no sample count; export it again.")
        whole, rest = divmod(max(self.size - block.start, 0), block.stride)
        return InputError(
            f"{self.path} is truncated, or its sample count of {block.samples} is wrong: it ends {rest} "
            f"bytes into trace {whole + 1}, which needs {block.stride}. Copy or export it again."
        )

    def refuse_segd(self) -> None:
        """Refuses SEG-D, which starts with a tape label or with a BCD file number, format and date."""
        digits = self.read(0, 16).hex()
        dated = _SEGD_FORMATS.fullmatch(digits[4:8]) and digits[20:22].isdigit() and digits[23:].isdigit()
        if re.match(rb"SD[1-3]\.[0-9]", self.read(4, 5)) or (
            dated and (digits[4] != "0" or int(digits[23:26]))
        ):
            raise InputError(
                f"{self.path} is SEG-D, which jimg does not read; export it as SEG-Y from the recorder, or "
                "convert it with Seismic Unix's segdread."
            )

    def refuse(self) -> list[TraceBlock]:
        """Raises the error that best explains a file that is neither SEG-Y nor SU."""
        for guess in self.su_guesses():
            if self.stated_samples(guess.order, guess.stride) == guess.samples:
                raise self.truncated(guess)
        self.refuse_segd()
        head = self.read(0, TEXT_SIZE)
        if re.match(r"C ?0?1 ", decode_text(head)) and b"\n" not in head[:79]:
            if self.size < FILE_HEADER_SIZE:
                raise InputError(f"{self.path} is truncated in its header; copy or export it again.")
            raise InputError(
                f"{self.path} has sample format code {self.number('>H', 3225)} (byte 3225), which jimg does "
                "not read; export it as IEEE or IBM floats."
            )
        if head.startswith((b"\x55\x3a", b"\x3a\x55")):
            raise InputError(f"{self.path} is SEG-2 with a damaged header; copy it from the recorder again.")
        state = "is neither SEG-Y nor SU nor SEG-2, or is truncated" if self.size else "is empty"
        raise NotSeismicError(f"{self.path} {state}; give a whole SEG-Y or SU file.")
