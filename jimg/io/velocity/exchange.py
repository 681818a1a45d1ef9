"""What `jimg velocity` reads and writes: any velocity on a grid of its own, in other programs' formats."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jimg.core.grid import Axis
from jimg.core.line import Cdps, Line
from jimg.core.section import Section
from jimg.io.segy.sections import Domain
from jimg.io.segy.writing import UNPLACED, cdps_on, write_section
from jimg.io.traces.headers import HeaderBytes
from jimg.io.units import Spacing
from jimg.io.velocity.arrays import file_format, write_rsf
from jimg.io.velocity.checks import Kind, require_rms
from jimg.io.velocity.models import as_number, read_gridded, require_rms_model
from jimg.io.velocity.picks import SLOTH, functions, grid_picks, read_velocity_picks
from jimg.runtime.errors import InputError

SUFFIXES = (".sgy", ".segy", ".rsf", ".npy", ".csv", ".dat", ".txt", ".par", ".vfunc")
_LABELS = {"rms": "Rms velocity", "interval": "Interval velocity", "depth": "Interval velocity"}
# Written picks reproduce the section to within this share.
_THINNING = 1e-3


def load_any_velocity(
    spec: Path,
    kind: Kind | None,
    *,
    layered: bool,
    like: tuple[Axis, Line] | None,
    spacing: Spacing,
    shape: Sequence[float] | None,
    header_bytes: HeaderBytes,
) -> tuple[Section, Kind, bool]:
    """Reads a velocity file of any format. Returns it, its kind, and False if its x only counts CDPs.

    `kind` overrules the file's own, which is rms if it states none. Picks are gridded on the x axis and line
    of `like`, if given. With `layered`, rms picks bound layers of one interval velocity each.
    """
    if as_number(spec) is not None:
        raise InputError(f"The velocity {spec} is the same in every kind; give it to --velocity as it is.")
    domain: Domain | None = kind and ("depth" if kind == "depth" else "time")
    if file_format(spec, shape) == "text":
        picks = read_velocity_picks(spec, domain)
        if not kind and (kind := "depth" if picks.domain == "depth" else picks.kind or "rms") == "rms":
            require_rms(spec, picks.kind, functions(picks)[1])
        section, placed = grid_picks(picks, layered and kind == "rms", like, spacing)
    else:
        section, stated, placed = read_gridded(spec, domain, like and like[1], spacing, shape, header_bytes)
        if not kind and (kind := "depth" if section.grid.domain == "depth" else stated or "rms") == "rms":
            require_rms_model(spec, section, stated)
    return section, kind, placed or like is not None


def check_output(path: Path, kind: Kind) -> None:
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"{path.name} names no format; end it with one of {', '.join(SUFFIXES)}.")
    if kind == "depth" and path.suffix.lower() in (".par", ".vfunc"):
        raise InputError(f"{path.suffix} files hold velocities in time; for depth write .sgy, .rsf or .csv.")


def write_velocity(path: Path, section: Section, kind: Kind, placed: bool = True) -> None:
    """Writes a velocity in the format that the suffix names. If not `placed`, its x only counts CDPs."""
    suffix = path.suffix.lower()
    check_output(path, kind)
    if suffix in (".sgy", ".segy"):
        facts = {"VELOCITY": "rms" if kind == "rms" else "interval"}
        facts |= {} if placed else {"POSITION": UNPLACED}
        return write_section(path, section, description=f"{_LABELS[kind]} in m/s", facts=facts)
    if suffix == ".npy":
        with path.open("wb") as file:
            return np.save(file, section.values.astype(np.float32))
    if section.grid.y:
        raise InputError(f"A volume cannot be written as {suffix}; write .sgy or .npy.")
    cdps = cdps_on(section.line, section.grid.x)
    if suffix == ".rsf":
        return write_rsf(path, section, _LABELS[kind], None if placed else cdps)
    path.write_text("\n".join(_as_picks(section, kind, placed, cdps, suffix)) + "\n", encoding="ascii")


def _as_picks(section: Section, kind: Kind, placed: bool, cdps: Cdps, suffix: str) -> list[str]:
    grid, power = section.grid, SLOTH if suffix == ".par" else 1
    columns = _corners(section.values.astype(np.float64) ** power)[:: 1 if cdps.increment > 0 else -1]
    numbers = [cdps.first + cdps.increment * column for column in columns]
    corners = {k: _corners(section.values[k, :, None]) for k in columns}
    picks = [(grid.z.values[rows], section.values[k, rows]) for k, rows in corners.items()]
    comment = "*" if suffix == ".vfunc" else "#"
    lines = [f"{comment} {_LABELS[kind]}"]
    if section.datum is not None and not np.ptp(section.datum):
        lines.append(f"{comment} datum={section.datum.max():.3f} m")
    if suffix == ".par":
        lines.append("cdp=" + ",".join(map(str, numbers)))
        for times, speeds in picks:
            lines.append("tnmo=" + ",".join(f"{time:.7g}" for time in times))
            lines.append("vnmo=" + ",".join(f"{speed:.7g}" for speed in speeds))
    elif suffix == ".vfunc":
        for number, (times, speeds) in zip(numbers, picks, strict=True):
            pairs = [f"{1000 * time:8.6g}{speed:8.6g}" for time, speed in zip(times, speeds, strict=True)]
            lines += [f"VFUNC   {number:8}", *("".join(pairs[k : k + 4]) for k in range(0, len(pairs), 4))]
    else:
        by_x, gap = suffix == ".csv" and placed, "," if suffix == ".csv" else " "
        down = "depth_m" if kind == "depth" else "time_s"
        lines.append(gap.join(["x_m" if by_x else "cdp", down, "velocity"]))
        for place, pairs in zip(grid.x.values[columns] if by_x else numbers, picks, strict=True):
            lines += [f"{place:.10g}{gap}{z:.7g}{gap}{speed:.2f}" for z, speed in zip(*pairs, strict=True)]
    return lines


def _corners(values: np.ndarray) -> list[int]:
    """The rows between which straight lines give all the others, by Douglas and Peucker's splitting."""
    kept, spans = {0, len(values) - 1}, [(0, len(values) - 1)]
    while spans:
        first, last = spans.pop()
        straight = np.linspace(values[first], values[last], last - first + 1)
        miss = np.abs(straight / values[first : last + 1] - 1).max(axis=1)
        if last - first > 1 and miss[1:-1].max() > _THINNING / 2:
            kept.add(middle := first + 1 + int(miss[1:-1].argmax()))
            spans += [(first, middle), (middle, last)]
    return sorted(kept)
