"""Reads SPS (Shell Processing Support) revisions 0 and 2.1: source, receiver and relation records."""

import math
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from jimg.io.geometry.spreads import Spreads, Station, key
from jimg.runtime.errors import InputError

# The first and last column of each field, in revision 0 and in 2.1.
_POINT = {
    "line": ((2, 17), (2, 11)),
    "point": ((18, 25), (12, 21)),
    "index": ((26, 26), (24, 24)),
    "depth": ((33, 36), (31, 34)),
    "easting": ((47, 55), (47, 55)),
    "northing": ((56, 65), (56, 65)),
    "elevation": ((66, 71), (66, 71)),
}
_RELATION = {
    "record": ((8, 11), (8, 15)),
    "line": ((14, 29), (18, 27)),
    "point": ((30, 37), (28, 37)),
    "index": ((38, 38), (38, 38)),
    "first channel": ((39, 42), (39, 43)),
    "last channel": ((43, 46), (44, 48)),
    "channel step": ((47, 47), (49, 49)),
    "receiver line": ((48, 63), (50, 59)),
    "first receiver": ((64, 71), (60, 69)),
    "last receiver": ((72, 79), (70, 79)),
    "receiver index": ((80, 80), (80, 80)),
}
_KINDS = {"S": "source", "R": "receiver", "X": "relation"}
_Name = tuple[str, float, int]
"""A station's line, point and index."""


class _Card(NamedTuple):
    path: Path
    row: int
    text: str
    new: bool = False
    """Whether it is in revision 2.1."""

    @property
    def where(self) -> str:
        return f"{self.path}, line {self.row}"

    def word(self, name: str) -> str:
        first, last = (_RELATION if self.text[0] == "X" else _POINT)[name][self.new]
        return self.text[first - 1 : last].strip()

    def number(self, name: str, default: float | None = None) -> float:
        word = self.word(name)
        if not word and default is not None:
            return default
        if not re.fullmatch(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)", word):
            raise InputError(
                f"{self.where}: the {name} is {word!r}, not a number; keep to the columns of SPS revision 0 "
                "or 2.1."
            )
        return float(word)

    def name(self, line: str = "line", point: str = "point", index: str = "index") -> _Name:
        return key(self.word(line)), round(self.number(point), 2), int(self.number(index, 1)) or 1


def is_sps(text: str) -> bool:
    """Whether the first lines are header cards, or records of fixed columns."""
    lines = [line for line in text[:8000].splitlines() if line.strip()][:3]
    card = re.compile(r"H[0-9]{2}|[SRX][^,;\t]{45,}[0-9 .]{18}")
    return bool(lines) and all(card.match(line) for line in lines)


def refuse_navigation(path: Path, text: str) -> None:
    """Refuses SEG-P1 and UKOOA P1/90 files, whose shotpoints nothing ties to the traces."""
    lines = text[:8000].splitlines()
    segp1 = [re.match(r"[^,;\t]{17}[ \d]{7}\d.[ \d.NSEW]{19}[ \d]{7}\d[ \d]{7}\d", line) for line in lines]
    if re.match(r"H0100", text) or (not is_sps(text) and sum(map(bool, segp1)) > len(lines) / 2):
        raise InputError(
            f"{path} is {'UKOOA P1/90' if text.startswith('H0100') else 'SEG-P1'} navigation, which jimg "
            "does not read; give a table with a row for each trace, headed "
            "source_x,source_y,receiver_x,receiver_y."
        )


def read_sps(texts: Mapping[Path, str], spreads: Spreads) -> None:
    """Adds the records of a set of files, which may hold the three kinds in any order."""
    cards: dict[str, list[_Card]] = {kind: [] for kind in _KINDS}
    for path, text in texts.items():
        for card in _cards(path, text):
            cards[card.text[0]].append(card)
    first = next(iter(texts))
    for kind, name in _KINDS.items():
        if not cards[kind]:
            raise InputError(
                f"{first} is SPS, but no file has {name} ({kind}) records; give `geometry` for each of the "
                "three."
            )
    spreads.use_angles(first, False)
    units = {path: _unit(text) or spreads.unit for path, text in texts.items()}
    sources, receivers = (_stations(cards[kind], units) for kind in "SR")
    for card in cards["X"]:
        record, name = key(card.number("record")), card.name()
        if name not in sources:
            raise InputError(f"{card.where}: source {_spelled(name)} is in no source file; add it.")
        for channel, receiver in _channels(card):
            if receiver not in receivers:
                raise InputError(
                    f"{card.where}: receiver {_spelled(receiver)} is in no receiver file; add it."
                )
            spreads.connect(card.path, record, sources[name], channel, receivers[receiver])


def _cards(path: Path, text: str) -> list[_Card]:
    cards = []
    for row, line in enumerate(text.splitlines(), 1):
        if line[:1] in _KINDS:
            cards.append(_Card(path, row, line.ljust(80)))
        elif line.strip() and line[0] not in "HC" and line.strip() != "EOF":
            raise InputError(
                f"{path}, line {row} is no SPS record, which starts with H, S, R, X or C; remove it."
            )
    # The H cards are often missing or wrong, so the revision is told by where numbers end.
    new = {
        kind: all(
            " " not in (text[14], text[26], text[42], text[58])
            if kind == "X"
            else re.match(r".{20}\S  ", text)
            for text in [card.text for card in cards if card.text[0] == kind][:5]
        )
        for kind in _KINDS
    }
    return [card._replace(new=new[card.text[0]]) for card in cards]


def _unit(text: str) -> float | None:
    """Metres in a unit of the grid, if the header says."""
    stated = re.search(r"^H201.{28} *([0-9]*\.[0-9]+)", text, re.MULTILINE)
    return float(stated[1]) if stated and 0.1 < float(stated[1]) < 10 else None


def _stations(cards: list[_Card], units: Mapping[Path, float]) -> dict[_Name, Station]:
    stations = {}
    for card in cards:
        if (name := card.name()) in stations:
            raise InputError(
                f"{card.where}: {_KINDS[card.text[0]]} {_spelled(name)} is there twice; keep one."
            )
        defaults = {"easting": None, "northing": None, "elevation": math.nan, "depth": 0}
        stations[name] = [units[card.path] * card.number(*field) for field in defaults.items()]
    return stations


def _channels(card: _Card) -> Iterator[tuple[int, _Name]]:
    first, last = int(card.number("first channel")), int(card.number("last channel"))
    channels = range(first, last + 1, int(card.number("channel step", 1)) or 1)
    if not channels:
        raise InputError(
            f"{card.where}: the channels run from {first} down to {last}; swap both pairs of ends."
        )
    line, start, index = card.name("receiver line", "first receiver", "receiver index")
    stride = (card.number("last receiver") - start) / max(len(channels) - 1, 1)
    if len(channels) > 1 and not stride:
        raise InputError(f"{card.where}: {len(channels)} channels share receiver {start:g}; give its range.")
    return ((channel, (line, round(start + k * stride, 2), index)) for k, channel in enumerate(channels))


def _spelled(name: _Name) -> str:
    return f"{name[1]:.10g} of line {name[0].upper()}" + f" (index {name[2]})" * (name[2] != 1)
