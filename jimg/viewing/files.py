"""Tells what a file holds, and has it plotted."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jimg.core.errors import InputError
from jimg.core.section import Section
from jimg.io.arrays import fits_raw, is_npy, is_text, map_npy, read_raw
from jimg.io.files import Paths, TraceFiles
from jimg.io.headers import HeaderBytes
from jimg.io.layout import NotSeismicError
from jimg.io.opening import open_files, stated_domain
from jimg.io.reading import read
from jimg.io.rsf import is_rsf, read_rsf, rsf_kind
from jimg.io.sections import Domain, section_of
from jimg.io.spacing import Spacing
from jimg.io.stores import is_store
from jimg.report.page import Block
from jimg.viewing import headers, sections, shots, stores, tables
from jimg.viewing.records import NoRecordError, Records

WHOLE_BYTES = 2**27
"""The samples of a larger section are not all read into memory."""


class Reading(NamedTuple):
    domain: Domain | None = None
    shape: Sequence[int] | None = None
    records: Records = None
    spacing: Spacing = None
    dt: float | None = None
    header_bytes: HeaderBytes = None
    geometry: Paths | None = None
    delay: float | None = None
    more: Mapping[str, Any] = {}
    """The other arguments of `read`."""


def file_blocks(paths: Sequence[Path], reading: Reading, notes: list[str]) -> list[Block]:
    """What was assumed is added to `notes`."""
    path = paths[0]
    if len(paths) == 1 and is_store(path):
        return stores.store_blocks(path)
    if len(paths) == 1 and path.is_file():
        if is_npy(path):
            return sections.array_blocks(map_npy(path), reading.spacing, reading.domain, notes)
        if reading.shape is not None:
            if not fits_raw(path, reading.shape):
                raise InputError(f"{path} does not hold the floats of {tuple(reading.shape)}; check --shape.")
            return sections.array_blocks(
                read_raw(path, reading.shape), reading.spacing, reading.domain, notes
            )
        if is_rsf(path):
            if not (domain := reading.domain or rsf_kind(path)[0]):
                raise InputError(f"{path} does not say whether it is in time or depth; give --domain.")
            return sections.section_blocks("Section", read_rsf(path, domain, None)[0])
        if is_text(path):
            return tables.table_blocks(path, reading.domain, notes)
    elif all(one.is_file() and is_text(one) for one in paths):
        return [tables.geometry_table(paths)]
    try:
        files = open_files(paths, reading.header_bytes, reading.delay)
    except NotSeismicError as error:
        raise InputError(f"{error} If it holds raw floats, give --shape NX,NZ.") from None
    about = headers.header_blocks(files)
    return [*_trace_blocks(files, paths, reading, notes), *about]


def whole_section(files: TraceFiles, reading: Reading) -> Section | None:
    """None if the traces are records, or too many."""
    if _are_records(files, reading) or len(files) * files.samples * files.dtype.itemsize > WHOLE_BYTES:
        return None
    return section_of(files, None, reading.spacing, reading.domain, reading.dt)


def _are_records(files: TraceFiles, reading: Reading) -> bool:
    if files.facts.get("CONTENT") in ("section", "gathers"):
        return False
    if "depth" in (reading.domain, stated_domain(files, reading.dt)):
        return False
    apart = any((files[f"s{axis}"] != files[f"g{axis}"]).any() for axis in "xy") and files["gx"].any()
    placed = reading.geometry or reading.more.get("shot_interval") is not None
    return bool(placed or files.blocks[0].seg2 or files["offset"].any() or apart)


def _trace_blocks(
    files: TraceFiles, paths: Sequence[Path], reading: Reading, notes: list[str]
) -> list[Block]:
    try:
        if _are_records(files, reading):
            ours = "domain", "shape", "records", "more"
            options = {name: value for name, value in reading._asdict().items() if name not in ours}
            survey = read(paths, **options, **reading.more, keep_empty=True, lazy=True)
            notes += survey.notes
            return shots.survey_blocks(survey, reading.records)
        if section := whole_section(files, reading):
            return sections.section_blocks("Section", section, sections.labels_of(files))
    except NoRecordError:
        raise
    except InputError as error:
        # Traces are worth seeing most when something is wrong with their headers; but not past a bad option.
        if reading.geometry or reading.dt is not None:
            raise
        notes.append(f"The traces are shown as stored. {error}")
    notes += files.notes
    domain = reading.domain or stated_domain(files, reading.dt)
    return shots.stored_blocks(files, domain, reading.dt, reading.records)
