"""CSV as people and spreadsheets really save it."""

import codecs
import csv
import io
import os
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jimg.core.errors import InputError
from jimg.core.limits import MAX_TABLE_BYTES
from jimg.io.headings import UNITS, match, words
from jimg.io.outputs import output_file

Row = tuple[int, list[str]]
"""A line number and its cells."""

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LINES_BEFORE_HEADER, _HEAD = 50, 2**16
# A spreadsheet's error in the first column is no comment.
_COMMENT = re.compile(r"#(?!N/A$|[A-Z/0]+[!?]$)")
_BARE = re.compile(r"[-+0-9.,eE]+")
_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")


class NoColumnsError(InputError):
    """The table is of another kind than was asked for."""


def read_table(
    path: str | os.PathLike[str],
    columns: Sequence[str],
    *,
    optional: Collection[str] = (),
    text: Collection[str] = (),
    sparse: Collection[str] = (),
    headed: bool = False,
) -> dict[str, np.ndarray]:
    """The named columns of a CSV file, as float64 in SI units, or as strings for those in `text`.

    Columns are found by their headings, in any order and letter case; a unit after a heading, as in
    "Time (ms)", is converted. A file of bare numbers must have just these columns, in this order.
    Columns in `optional` are missing from the result where the file lacks them; those in `sparse`
    have NaN for an empty cell. `headed` rules out bare numbers.
    """
    rows, places, delimiter = _find_columns(path, read_text(path), columns, optional, headed)
    if rows and all(words(cell) in UNITS for cell in rows[0][1]):
        raise InputError(
            f"{path}, line {rows[0][0]} is a row of units; put them in the headings, as in 'time (ms)'."
        )
    if not rows:
        raise InputError(f"{path} has headings but no rows; add some.")
    cells = {
        name: [(line, row[place] if place < len(row) else "") for line, row in rows]
        for name, (place, _) in places.items()
    }
    numeric = {name: column for name, column in cells.items() if name not in text}
    mark = _decimal_mark([cell for column in numeric.values() for _, cell in column], delimiter)
    return {
        name: places[name][1]
        * np.array(
            [
                _number(path, line, name, cell, mark) if cell or name not in sparse else np.nan
                for line, cell in column
            ]
        )
        if name in numeric
        else np.array([cell[1:] if cell[:1] == "'" and _FORMULA.match(cell) else cell for _, cell in column])
        for name, column in cells.items()
    }


def read_numbers(path: str | os.PathLike[str]) -> np.ndarray:
    """A table with no headings, as (rows, columns). A title and comments are passed over."""
    content = read_text(path)
    for delimiter in ";\t|, ":
        rows = [(line, row) for line, row in _split(content, delimiter) if not _COMMENT.match(row[0])]
        # Mostly numbers, so that one bad cell is named and not taken for a heading.
        shares = (
            np.mean([bool(_BARE.fullmatch(cell)) for cell in row]) * (len(row) > 1)
            for _, row in rows[:_LINES_BEFORE_HEADER]
        )
        numeric = [bool(share > 0.6) for share in shares]
        if True not in numeric:
            continue
        first = numeric.index(True)
        width = len(rows[first][1])
        # Headings that we do not know could say anything of the columns.
        if first and len(rows[first - 1][1]) == width:
            break
        for line, row in rows[first:]:
            if len(row) != width:
                raise InputError(
                    f"{path}, line {line}: {len(row)} values where others have {width}; mend it."
                )
        mark = _decimal_mark([cell for _, row in rows[first:] for cell in row], delimiter)
        return np.array(
            [[_number(path, line, "a value", cell, mark) for cell in row] for line, row in rows[first:]]
        )
    raise NoColumnsError(f"{path} is no table of numbers; head its columns.")


def write_table(path: str | os.PathLike[str], columns: Mapping[str, Iterable[Any]]) -> None:
    """Writes UTF-8 CSV. Text that a spreadsheet would run as a formula gets an apostrophe first."""

    def cell(value: Any) -> str:
        return "'" + value if isinstance(value, str) and _FORMULA.match(value) else str(value)

    with output_file(path, overwrite=True) as staged, staged.open("w", encoding="utf-8", newline="") as file:
        rows = (columns.keys(), *zip(*columns.values(), strict=True))
        csv.writer(file).writerows([cell(value) for value in row] for row in rows)


def read_text(path: str | os.PathLike[str]) -> str:
    """A text file in whichever encoding it has."""
    try:
        with Path(path).open("rb") as file:
            raw = file.read(min(os.path.getsize(path) or MAX_TABLE_BYTES, MAX_TABLE_BYTES) + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if len(raw) > MAX_TABLE_BYTES:
        raise InputError(f"{path} is over the limit of {MAX_TABLE_BYTES >> 20} MB for a table; thin it out.")
    if raw.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a spreadsheet workbook; save it as CSV.")
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw[:200].count(0) > len(raw[:200]) / 4:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    try:
        content = raw.decode(encoding)
    except UnicodeDecodeError:
        # Digits and our headings are the same in every code page.
        content = raw.decode("cp1252", errors="replace")
    content = unicodedata.normalize("NFKC", content).replace("\N{MINUS SIGN}", "-")
    return re.sub("[\ufeff\u200b\u200e\u200f]", "", content).rstrip("\x1a\0")


def _split(content: str, delimiter: str) -> list[Row]:
    if delimiter == " ":
        content = content.replace("\t", " ")
    reader = csv.reader(io.StringIO(content, newline=None), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error:
        return []
    for _, row in rows:
        while row and not row[-1]:
            row.pop()
    return [(line, row) for line, row in rows if row]


def _find_columns(
    path: str | os.PathLike[str],
    content: str,
    columns: Sequence[str],
    optional: Collection[str],
    headed: bool,
) -> tuple[list[Row], dict[str, tuple[int, float]], str]:
    """The rows of data, each column's place and unit, and the delimiter."""
    required = [name for name in columns if name not in optional]
    for delimiter in ";\t|, ":
        # A large table is split only once its head has shown it to be the one.
        head = _split(content[:_HEAD], delimiter)
        for index, (line, row) in enumerate(head[:_LINES_BEFORE_HEADER]):
            row = row[1:] if delimiter == " " and row[0] == "#" else row
            found = {name: places for name in columns if (places := match(row, name))}
            if not all(name in found for name in required) or not found:
                continue
            if twice := [name for name, places in found.items() if len(places) > 1]:
                raise InputError(f"{path}, line {line}: two columns are headed {twice[0]}; keep one.")
            rows = _split(content, delimiter)
            body = [item for item in rows[index + 1 :] if item[1] != row and not _COMMENT.match(item[1][0])]
            for line, cells in body:
                if len(cells) > len(row) or (delimiter == " " and len(cells) < len(row)):
                    raise InputError(
                        f"{path}, line {line}: {len(cells)} values under {len(row)} headings; look for a "
                        "stray separator or a decimal comma."
                    )
            return body, {name: places[0] for name, places in found.items()}, delimiter
        rows = (
            [] if headed else [item for item in _split(content, delimiter) if not _COMMENT.match(item[1][0])]
        )
        bare = rows and all(map(_BARE.fullmatch, rows[0][1]))
        for names in (columns, required):
            if bare and len(names) > 1 and all(len(row) == len(names) for _, row in rows):
                return rows, {name: (place, 1.0) for place, name in enumerate(names)}, delimiter
    raise NoColumnsError(f"{path} has no columns headed {', '.join(required)}; put those in its first line.")


def _decimal_mark(cells: list[str], delimiter: str) -> str | None:
    """The mark that the table's numbers show to be decimal; None if each could group thousands."""
    votes = {".": 0, ",": 0}
    for cell in cells:
        marks = re.findall(r"[.,]", cell)
        if len(marks) > 1 and len(set(marks)) == 1:
            votes["," if marks[0] == "." else "."] += 1
        elif marks and not re.fullmatch(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}", cell):
            votes[marks[-1]] += 1
    if any(votes.values()):
        return max(votes, key=lambda mark: votes[mark])
    return None if delimiter == ";" or any("," in cell for cell in cells) else "."


def _number(path: str | os.PathLike[str], line: int, name: str, cell: str, mark: str | None) -> float:
    where = f"{path}, line {line}: {name} is"
    if mark is None and re.search(r"[.,]", cell):
        raise InputError(
            f"{where} {cell[:40]!r}, which could have decimals or thousands; save it without thousands "
            "separators, with a decimal point and commas between the columns."
        )
    grouping = "[ '\N{RIGHT SINGLE QUOTATION MARK}" + ("." if mark == "," else ",") + "]"
    whole = rf"(?:[1-9][0-9]{{0,2}}(?:{grouping}[0-9]{{3}})+|[0-9]*)"
    plain = cell.removeprefix("'")
    if re.search("[0-9]", plain.lower().partition("e")[0]) and re.fullmatch(
        rf"[-+]?{whole}(?:[{mark or '.'}][0-9]*)?(?:[eE][-+]?[0-9]+)?", plain
    ):
        value = float(re.sub(grouping, "", plain).replace(",", "."))
        if abs(value) < 1e100:
            return value
    raise InputError(f"{where} {repr(cell[:40]) if cell else 'empty'}; give a plain number.")
