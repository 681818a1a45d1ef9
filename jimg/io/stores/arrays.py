"""Zarr stores of arrays on named, regular axes, which xarray opens as they are."""

import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jimg import __version__
from jimg.core.grid import Axis
from jimg.io.inputs import PathLike, check_format_version
from jimg.runtime.errors import InputError
from jimg.runtime.limits import MAX_SAMPLES, check_memory

FORMAT_VERSION = 1
_CHUNK_SAMPLES = 2**20
# An array may claim this many points for each byte on disk, plus this many in unstored chunks of zeros.
_BEST_PACKING, _FEW_POINTS = 100, 2**26


class Labelled(NamedTuple):
    """An array and the names of its axes."""

    axes: tuple[str, ...]
    values: Any
    """A NumPy array, or a Zarr array that is still on disk."""


@dataclass(frozen=True, eq=False)
class Dataset:
    """The content of a store."""

    kind: str
    """What it holds, such as "extended gathers"; a reader asks for one kind."""
    axes: Mapping[str, Axis]
    arrays: Mapping[str, Labelled]
    attributes: Mapping[str, Any] = field(default_factory=dict)
    """Whatever JSON can hold."""
    units: Mapping[str, str] = field(default_factory=dict)
    """Of axes and arrays, by name."""


def write_store(path: PathLike, dataset: Dataset) -> None:
    """Writes a new store; see `output_file` for one that appears whole or not at all."""
    import zarr  # It is slow to import, and most runs have no store.

    marks = {"kind": dataset.kind, "format_version": FORMAT_VERSION, "jimg_version": __version__}
    group = zarr.create_group(Path(path), attributes={**dataset.attributes, **marks})
    coordinates = {name: Labelled((name,), axis.values) for name, axis in dataset.axes.items()}
    for name, (axes, values) in {**coordinates, **dataset.arrays}.items():
        values = np.asarray(values)
        attributes: dict[str, Any] = {"units": dataset.units[name]} if name in dataset.units else {}
        if name in coordinates:
            attributes["step"] = dataset.axes[name].step
        rows = min(len(values), max(1, _CHUNK_SAMPLES // values[0].size))
        chunks = (rows, *values.shape[1:])
        group.create_array(name, data=values, chunks=chunks, dimension_names=axes, attributes=attributes)
    # xarray looks for consolidated metadata first; Zarr warns that it is an extension of its format.
    with warnings.catch_warnings(action="ignore"):
        zarr.consolidate_metadata(Path(path))


def is_store(path: Path) -> bool:
    return any((path / mark).is_file() for mark in ("zarr.json", ".zgroup"))


def read_store(path: PathLike, kind: str) -> Dataset:
    """Reads a whole store of the given kind, as `write_store` wrote it or xarray saved it again."""
    with opened_store(path, kind) as stored:
        arrays = stored.arrays
        check_memory(sum(one.dtype.itemsize * math.prod(one.shape) for _, one in arrays.values()), str(path))
        loaded = {name: Labelled(axes, np.asarray(one[...])) for name, (axes, one) in arrays.items()}
        return replace(stored, arrays=loaded)


@contextmanager
def opened_store(path: PathLike, kind: str | None = None) -> Iterator[Dataset]:
    """Opens a store and leaves its arrays on disk. Any error in the block is reported as damage."""
    wanted, kind = kind, kind or "arrays"
    if not Path(path).is_dir():
        raise InputError(f"{path} is not a Zarr store, which is a folder; give the {kind} that jimg wrote.")
    try:
        with warnings.catch_warnings(action="ignore"):
            yield _opened(Path(path), wanted)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Each codec has its own errors for damaged bytes.
        cause = " ".join(str(error).split())[:100]
        raise InputError(f"{path} is damaged or no store of {kind} ({cause}); write it again.") from None


def _opened(path: Path, wanted: str | None) -> Dataset:
    import zarr

    group = zarr.open_group(path, mode="r", use_consolidated=False)
    attributes = dict(group.attrs)
    if (kind := attributes.get("kind")) is None or wanted not in (None, kind):
        raise InputError(
            f"{path} does not hold {wanted or 'arrays'} from jimg; if you edited it, keep its attributes."
        )
    check_format_version(path, attributes.get("format_version"), FORMAT_VERSION)
    stored = dict(sorted(group.arrays()))  # Zarr lists them in no fixed order.
    _check_sizes(path, stored)
    axes, arrays = {}, {}
    for name, array in stored.items():
        in_zarr_2: Any = array.attrs.get("_ARRAY_DIMENSIONS", ())
        names = getattr(array.metadata, "dimension_names", None) or in_zarr_2
        if tuple(names) == (name,):
            axes[name] = _axis(path, name, np.asarray(array[...], np.float64), array.attrs.get("step"))
        else:
            arrays[name] = Labelled(tuple(names), array)
    for name, (names, values) in arrays.items():
        if values.shape != tuple(axes[axis].size if axis in axes else -1 for axis in names):
            raise InputError(f"In {path}, {name} does not lie on the store's axes; write the store again.")
    units = {name: str(array.attrs["units"]) for name, array in stored.items() if "units" in array.attrs}
    return Dataset(str(kind), axes, arrays, attributes, units)


def _check_sizes(path: Path, arrays: Mapping[str, Any]) -> None:
    """Zarr fills in missing chunks, so a few bytes of metadata can ask for any amount of memory."""
    most = _FEW_POINTS + _BEST_PACKING * sum(part.stat().st_size for part in path.rglob("*"))
    for name, array in arrays.items():
        points = max(math.prod(array.shape), math.prod(array.chunks))
        if points > most or max(array.shape, default=0) > MAX_SAMPLES:
            raise InputError(
                f"In {path}, {name} claims {points:,} points, over the limit of what its files or an "
                "axis can hold; write the store again."
            )


def _axis(path: Path, name: str, values: np.ndarray, step: Any) -> Axis:
    """The axis of these coordinates. Its stored step is exact, and is used unless they were thinned since."""
    measured = (values[-1] - values[0]) / (len(values) - 1) if len(values) > 1 else step or 1.0
    if not (measured > 0 and np.allclose(np.diff(values), measured, rtol=1e-6, atol=0)):
        raise InputError(f"In {path}, the axis {name} is not regular and increasing; do not reorder it.")
    exact = step and math.isclose(step, measured, rel_tol=1e-9)
    return Axis(len(values), step if exact else measured, values[0])
