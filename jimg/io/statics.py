"""The files of preparation: first-arrival picks as CSV or pyGIMLi's .sgt, statics, and prepared traces."""

import re
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from jimg.core.geometry import Survey
from jimg.io.inputs import PathLike, read_text
from jimg.io.outputs import output_file
from jimg.io.segy.reading import station_tolerance, world_positions
from jimg.io.segy.writing import write_traces
from jimg.io.tables import NUMBER, read_table, write_table
from jimg.io.traces.headers import apply_scalar
from jimg.io.traces.text_header import prepared_steps
from jimg.io.units import FOOT, match
from jimg.runtime.errors import InputError
from jimg.runtime.streaming import batches

_PICK_COLUMNS = ("source_x", "source_y", "receiver_x", "receiver_y", "time")
_DEAD = 2


def is_sgt(path: PathLike) -> bool:
    """Whether a file is pyGIMLi's, by its suffix or by a first line that is only a count."""
    first = re.sub("#.*", "", read_text(path)[:4000]).strip().splitlines()[:1]
    return Path(path).suffix.lower() == ".sgt" or "".join(first).strip().isdecimal()


def read_sgt(path: PathLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The shot's and the geophone's (picks, 2) x and y, and the time in seconds, of each valid pick.

    The file lists points, and then rows of shot point, geophone point and time.
    """
    lines = [(k, line.strip()) for k, line in enumerate(read_text(path).splitlines(), 1) if line.strip()]
    names, points, used = _block(path, lines, "points")
    if names:
        y = _column(path, names, points, "y") if any(name[0] == "y" for name in names) else 0 * points[:, 0]
        points = np.column_stack([_column(path, names, points, "x"), y])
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
    """A column in SI units. Its name may carry a unit, as x/mm and t/ms do."""
    if not (found := match(names, name)):
        raise InputError(
            f"{path} has the columns {' '.join(names)[:60]!r}, and no {name} in a unit that jimg knows; name "
            "them in lines '#x y' above the points and '#s g t' above the picks."
        )
    return rows[:, found[0][0]] * found[0][1]


def _block(path: PathLike, lines: list[tuple[int, str]], what: str) -> tuple[list[str], np.ndarray, int]:
    """Parses a count, an optional comment of column names, and the rows. Also returns the lines used."""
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
            NUMBER.fullmatch(one) and abs(float(one)) < 1e12 for one in row
        ):
            raise InputError(
                f"{path}, line {lines[place][0]} is no row of plain numbers like the other {what}; check it, "
                "and their count."
            )
    names = lines[places[0] - 1][1].lstrip("#").lower().split() if places[0] > head + 1 else []
    names = names if len(names) == len(rows[0]) and any(re.match(r"[xs]\b", name) for name in names) else []
    return names, np.array(rows, np.float64), places[-1] + 1


def write_picks(path: PathLike, survey: Survey, times: np.ndarray) -> None:
    """Writes a CSV row for each trace that has a pick in seconds, with its stations' world coordinates."""
    picked = np.isfinite(times)
    columns = dict(zip(_PICK_COLUMNS, world_positions(survey)[picked].T.round(3), strict=False))
    write_table(path, {**columns, "time_ms": (1e3 * times[picked]).round(2)})


def write_sgt_picks(path: PathLike, survey: Survey, times: np.ndarray) -> None:
    """Writes the picks for pyGIMLi, with each station's distance along the line and elevation."""
    picked, geometry = np.isfinite(times), survey.geometry
    stations = np.concatenate([geometry.source[picked, ::2], geometry.receiver[picked, ::2]])
    points, index = np.unique(stations.round(3) + 0.0, axis=0, return_inverse=True)
    lines = [f"{len(points)} # shot/geophone points", "#x y", *(f"{x:.3f} {y:.3f}" for x, y in points)]
    lines += [f"{picked.sum()} # measurements", "#s g t"]
    lines += [f"{s} {g} {t:.6f}" for s, g, t in zip(*(index.reshape(2, -1) + 1), times[picked], strict=True)]
    with output_file(path, overwrite=True) as staged:
        staged.write_text("\n".join(lines) + "\n", encoding="ascii")


def shot_names(survey: Survey) -> tuple[np.ndarray | None, Callable[[np.ndarray], str]]:
    """Each trace's record if the files number them, and a function that names the shot of some traces."""
    files, geometry = survey.origin.files, survey.geometry
    file, record = files.file_index()[survey.origin.live], survey.origin.header("fldr")
    index = survey.origin.records
    numbered = len(np.unique(index + 1j * geometry.source[:, 0])) == index.max() + 1

    def name(rows: np.ndarray) -> str:
        place = f"at x = {geometry.source[rows[0], 0]:.6g} m"
        within = f"{files.paths[file[rows[0]]].name}, " * (len(files.paths) > 1)
        return f"Record {record[rows[0]]:.0f} ({within}{place})" if numbered else f"The shot {place}"

    return index if numbered else None, name


def read_picks(path: PathLike, survey: Survey) -> np.ndarray:
    """The pick of each trace in seconds, or NaN, from a table as `write_picks` writes it or from a .sgt.

    Rows are matched to traces by position. A time of zero or less stands for no pick.
    """
    geometry, world, tolerance = survey.geometry, world_positions(survey), station_tolerance(survey)
    if is_sgt(path):
        source, receiver, times = read_sgt(path)
        ours = np.column_stack([geometry.source[:, 0], geometry.receiver[:, 0]])
        both, first, last = np.hstack([source, receiver]), ours[:, 1].min(), ours[:, 1].max()
        # Its x may be along our line, an easting, or a tape's from the first geophone. The best fit is taken.
        frames = [
            (ours, both[:, ::2]),
            (world[:, ::2], both[:, ::2]),
            (world, both),
            (ours - first, both[:, ::2]),
        ]
        heading = "t/ms"
        cure = f"x in metres along the line, where the geophones lie from {first:.6g} to {last:.6g}"
    else:
        optional = "source_y", "receiver_y"
        table = read_table(path, _PICK_COLUMNS, optional=optional, vital=list(zip(optional)))
        given, times = [k for k, name in enumerate(_PICK_COLUMNS[:4]) if name in table], table["time"]
        frames = [(world[:, given], np.column_stack([table[_PICK_COLUMNS[k]] for k in given]))]
        example = ", ".join(f"{value:.1f}" for value in world[0, given])
        heading, cure = "time_ms", f"the stations' world coordinates in metres, as in {example}"
    if np.median(times) > geometry.time.end:
        raise InputError(
            f"Most picks in {path} come after the record's end at {geometry.time.end:g} s; if they are in "
            f"milliseconds, head the column {heading}."
        )
    gaps = [np.asarray(KDTree(traces).query(places, p=np.inf)[0]) for traces, places in frames]
    best = int(np.argmin([np.minimum(gap, tolerance).mean().round(3) for gap in gaps]))
    if (astray := gaps[best] > tolerance).mean() > 0.5:
        raise InputError(f"{astray.sum()} of the {len(times)} picks in {path} match no trace; give {cure}.")
    gap, row = KDTree(frames[best][1]).query(frames[best][0], p=np.inf)
    return np.where((np.asarray(gap) <= tolerance) & (times[row] > 0), times[row], np.nan)


def write_statics(path: PathLike, survey: Survey, *sides: tuple[np.ndarray, np.ndarray]) -> None:
    """Writes statics.csv. For sources, then receivers, give each trace's station and their shifts in s."""
    world, kinds, rows = world_positions(survey), [], []
    for kind, places, (index, shifts) in zip(("source", "receiver"), np.hsplit(world, 2), sides, strict=True):
        kinds += [kind] * len(shifts)
        rows.append(np.column_stack([places[np.unique(index, return_index=True)[1]], 1e3 * shifts]))
    x, y, static = np.concatenate(rows).round(3).T + 0.0
    write_table(path, {"kind": kinds, "x": x, "y": y, "static_ms": static})


def steps_done(survey: Survey) -> dict[str, str]:
    """The preparation steps that the survey's files have been through, each with the evidence for it."""
    if survey.origin is None:
        return {}
    files, live = survey.origin.files, survey.origin.live
    done = dict.fromkeys(prepared_steps(files.blocks) or (), "the text header says that it has been applied")
    # Other programs keep the trace headers but replace the text header.
    datum = files["gdel"][live]
    on_datum = all((files[f"{end}del"] == files[f"{end}elev"])[live].all() for end in "sg")
    if np.ptp(files["tstat"][live]) and (not done or (on_datum and datum.any())):
        why = "byte 103 says that statics have been applied (if not, give --header-bytes tstat=none)"
        done.setdefault("refraction-statics", why)
    return done


def write_prepared(
    path: PathLike,
    survey: Survey,
    steps: Iterable[str],
    *,
    shifts: tuple[np.ndarray, np.ndarray] | None,
    datumed: bool,
    killed: np.ndarray | None,
) -> None:
    """Writes traces that were read from files, with only the headers that the steps own changed.

    `shifts` are each trace's source and receiver static. `datumed` says that the geometry's elevations
    are now those of the datum.
    """
    files, live, headers = survey.origin.files, survey.origin.live, {}
    if killed is not None and killed.any():
        headers["trid"] = np.where(killed, _DEAD, files["trid"][live])
    if shifts is not None:
        source, receiver = (apply_scalar(1e3 * shift, -files.time_scalars()[live]) for shift in shifts)
        # Statics that were in the headers but never applied are replaced, not added to.
        applied = files["tstat"][live].any() or "residual-statics" in steps_done(survey)
        for name, shift in (("sstat", source), ("gstat", receiver), ("tstat", source + receiver)):
            headers[name] = applied * files[name][live] + shift
    if datumed:
        if (feet := files.per_trace("feet")).any() != feet.all():
            raise InputError(
                "Some files are in feet and some in metres; convert them to one unit for statics."
            )
        unit = apply_scalar(np.array(FOOT if feet.all() else 1.0), files["scalel"][live])
        source, receiver = survey.geometry.source[:, 2] / unit, survey.geometry.receiver[:, 2] / unit
        headers |= dict(selev=source, sdel=source, gelev=receiver, gdel=receiver, sdepth=0)
    listed = ", ".join(dict.fromkeys([*steps_done(survey), *steps]))
    traces = (batch[: len(rows)] for rows, batch in batches(survey.traces))
    write_traces(path, traces, survey, headers=headers, description=f"Prepared: {listed}.")
