"""The traces of a 3-D volume, put in their bins."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import distance_transform_edt

from jimg.core.area import Area
from jimg.core.errors import InputError
from jimg.core.grid import Axis
from jimg.core.limits import check_grid_size, check_memory
from jimg.core.section import Section
from jimg.io.files import TraceFiles
from jimg.io.positions import area_of

# A trace lies within this share of a bin of its centre.
_IN_BIN = 0.3


def volume_of(files: TraceFiles, rows: np.ndarray, points: np.ndarray, listed: Section) -> Section:
    """`listed` has a column for each of the files' `rows`, at the world `points`. Empty bins hold zeros."""
    area, starts = _our_frame(files, rows, points) or (area_of(files, rows, points, points), (0.0, 0.0))
    exact = (area.to_local(points) - starts) / area.bin
    index = np.rint(exact).astype(int)
    if np.abs(exact - index).max() > _IN_BIN or len(np.unique(index, axis=0)) < len(index):
        raise InputError(
            f"{files.name} is 3-D, but has not one trace at the centre of each bin; stack it first."
        )
    first = index.min(axis=0)
    sizes, index = np.ptp(index, axis=0) + 1, tuple((index - first).T)
    x, y = (Axis(*axis) for axis in zip(sizes, area.bin, starts + first * np.array(area.bin), strict=True))
    grid = replace(listed.grid, x=x, y=y)
    check_grid_size(grid.shape, files.name)
    check_memory(x.size * y.size * listed.values[0].nbytes, files.name)
    values, column = np.zeros((*sizes, *listed.values.shape[1:]), listed.values.dtype), np.full(sizes, -1)
    values[index], column[index] = listed.values, np.arange(len(points))
    if (column < 0).any():
        files.notes.append(f"{np.mean(column < 0):.0%} of the bins of {files.name} are empty.")
    datum = None if listed.datum is None else listed.datum[column[nearest_live(column >= 0)]]
    return Section(values, grid, area, datum, listed.offsets)


def nearest_live(live: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each bin, the indices of the nearest live one."""
    return tuple(np.asarray(distance_transform_edt(~live, return_distances=False, return_indices=True)))


def _our_frame(
    files: TraceFiles, rows: np.ndarray, points: np.ndarray
) -> tuple[Area, tuple[float, float]] | None:
    """The frame and the first x and y that we wrote, unless the coordinates have been changed since."""
    names = ("ORIGIN (M)", "AT X 10000 M", "X STEP (M)", "Y STEP (M)", "X START (M)", "Y START (M)")
    try:
        east, north, far_east, far_north, dx, dy, x, y = map(
            float, " ".join(map(files.facts.__getitem__, names)).split()
        )
    except (KeyError, ValueError):
        return None
    sound = (
        abs(np.hypot(far_east - east, far_north - north) - 1e4) < 1 and min(dx, dy) > 1e-6 and dx + dy < 1e6
    )
    if not sound:
        return None
    area = Area(((east, north), (far_east, far_north)), bin=(dx, dy))
    local = area.to_local(points)
    if not np.allclose(local.min(axis=0), (x, y), rtol=0, atol=0.1 * min(dx, dy)):
        return None
    numbers = []
    for axis, name in enumerate(("xline", "iline")):
        number, bins = files[name][rows], local[:, axis] / area.bin[axis]
        increment = (
            round((number[-1] - number[0]) / (bins[-1] - bins[0])) if abs(bins[-1] - bins[0]) > 0.5 else 1
        )
        numbers.append((round(number[0] - increment * bins[0]), increment or 1))
    return replace(area, crosslines=numbers[0], inlines=numbers[1]), (x, y)
