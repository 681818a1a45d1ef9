"""First-arrival picks in pyGIMLi's format: a list of points, then rows of shot, geophone and time."""

import re
from pathlib import Path

import numpy as np

from jimg.core.errors import InputError
from jimg.io.files import PathLike
from jimg.io.headings import match
from jimg.io.outputs import output_file
from jimg.io.tables import read_text

_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]{1,2})?")


def is_sgt(path: PathLike) -> bool:
    """By its suffix, or by a first line that is only a count."""
    first = next(
        (line for line in re.sub("#.*", "", read_text(path)[:4000]).splitlines() if line.strip()), ""
    )
    return Path(path).suffix.lower() == ".sgt" or first.strip().isdecimal()


def read_sgt(path: PathLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each valid pick's shot and geophone, as (picks, 2) of the points' x and y, and its seconds."""
    lines = [
        (number, line.strip()) for number, line in enumerate(read_text(path).splitlines(), 1) if line.strip()
    ]
    names, points, used = _block(path, lines, "points")
    if names:
        second = (
            _column(path, names, points, "y") if any(name[0] == "y" for name in names) else 0 * points[:, 0]
        )
        points = np.column_stack([_column(path, names, points, "x"), second])
    names, rows, _ = _block(path, lines[used:], "measurements")
    names = names if {"s", "g"} <= set(names) else ["s", "g", "t"][: rows.shape[1]]
    shot, geophone, times = (_column(path, names, rows, name) for name in ("s", "g", "time"))
    ends = np.array([shot, geophone])
    if (wrong := ~np.isin(ends, np.arange(len(points)) + 1)).any():
        raise InputError(
            f"{path} has a pick at point {ends[wrong][0]:g}; number its {len(points)} points from 1."
        )
    valid = rows[:, names.index("valid")] != 0 if "valid" in names else np.ones(len(rows), bool)
    if not valid.any():
        raise InputError(f"{path} marks every pick as invalid; give some that are valid.")
    source, receiver = np.pad(points, ((0, 0), (0, 1)))[ends[:, valid].astype(int) - 1, :2]
    return source, receiver, times[valid]


def _column(path: PathLike, names: list[str], rows: np.ndarray, name: str) -> np.ndarray:
    """In SI units: a name may carry its own, as x/mm and t/ms do."""
    if not (found := match(names, name)):
        raise InputError(
            f"{path} has the columns {' '.join(names)[:60]!r}, and no {name} in a unit that jimg knows; name "
            "them in lines '#x y' above the points and '#s g t' above the picks."
        )
    return rows[:, found[0][0]] * found[0][1]


def write_sgt(path: PathLike, source: np.ndarray, receiver: np.ndarray, times: np.ndarray) -> None:
    """From (picks, 2) of x and elevation, and seconds."""
    points, index = np.unique(np.concatenate([source, receiver]).round(3) + 0.0, axis=0, return_inverse=True)
    lines = [f"{len(points)} # shot/geophone points", "#x y", *(f"{x:.3f} {y:.3f}" for x, y in points)]
    lines += [f"{len(times)} # measurements", "#s g t"]
    lines += [f"{s} {g} {t:.6f}" for s, g, t in zip(*(index.reshape(2, -1) + 1), times, strict=True)]
    with output_file(path, overwrite=True) as staged:
        staged.write_text("\n".join(lines) + "\n", encoding="ascii")


def _block(path: PathLike, lines: list[tuple[int, str]], what: str) -> tuple[list[str], np.ndarray, int]:
    """A count, perhaps a comment of column names, and the rows; and how many lines they took."""
    content = (place for place, (_, line) in enumerate(lines) if not line.startswith("#"))
    head = next(content, None)
    count = "" if head is None else lines[head][1].partition("#")[0].strip()
    if head is None or not re.fullmatch(r"0*[1-9][0-9]{0,8}", count):
        raise InputError(f"{path} lacks the number of its {what} above them; give a whole .sgt file.")
    places = [place for _, place in zip(range(int(count)), content, strict=False)]
    if len(places) < int(count):
        raise InputError(f"{path} is truncated: it has {len(places)} of its {count} {what}. Copy it again.")
    rows = [lines[place][1].partition("#")[0].split() for place in places]
    for place, row in zip(places, rows, strict=True):
        if len(row) != len(rows[0]) or not all(
            _NUMBER.fullmatch(word) and abs(float(word)) < 1e12 for word in row
        ):
            raise InputError(
                f"{path}, line {lines[place][0]} is no row of plain numbers like the other {what}; check it, "
                "and their count."
            )
    names = lines[places[0] - 1][1].lstrip("#").lower().split() if places[0] > head + 1 else []
    names = names if len(names) == len(rows[0]) and any(re.match(r"[xs]\b", name) for name in names) else []
    return names, np.array(rows, np.float64), places[-1] + 1
