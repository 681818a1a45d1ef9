"""CDP numbers: a survey's own as bins on its line, and those of the traces and sections that we write."""

from dataclasses import replace

import numpy as np

from jimg.core.acquisition import natural_bins
from jimg.core.area import Area
from jimg.core.geometry import Geometry
from jimg.core.grid import Axis, nominal
from jimg.core.line import Cdps, Line


def numbered(line: Line, x: np.ndarray, cdp: np.ndarray) -> Line:
    """The line with the CDPs of traces at `x`, if those count even bins along it."""
    numbers, index, fold = np.unique(cdp, return_inverse=True, return_counts=True)
    if len(numbers) < 3 or (numbers != np.rint(numbers)).any():
        return line
    gaps = np.diff(numbers).astype(np.int64)
    increment = int(np.gcd.reduce(gaps))
    # Numbers that are really positions in metres skip most values.
    if np.median(gaps) != increment or gaps.sum() > 4 * increment * len(numbers):
        return line
    bins, centres = (numbers - numbers[0]) / increment, np.bincount(index, x) / fold
    step, start = np.polyfit(bins, centres, 1, w=np.sqrt(fold))
    if abs(step) < 1e-9:
        return line
    # On a crooked line the survey's bins follow another curve than ours, and drift a little along it.
    scatter, drift = np.abs(x - centres[index]), np.abs(centres - start - step * bins)
    if np.quantile(scatter, 0.9) > 2 * abs(step) or np.quantile(drift, 0.9) > (0.5 + 0.005 * bins[-1]) * abs(
        step
    ):
        return line
    planned = np.copysign(nominal(abs(step)), step)
    step = planned if abs(planned - step) * bins[-1] < 0.5 * abs(step) else float(f"{step:.6g}")
    ends = np.round(np.median(x - step * bins[index]) + step * bins[[0, -1]], 6)
    axis = Axis(int(bins[-1]) + 1, abs(step), ends.min())
    cdps = Cdps(axis, int(numbers[0]), increment) if step > 0 else Cdps(axis, int(numbers[-1]), -increment)
    return replace(line, cdps=cdps)


def cdps_on(line: Line, x: Axis) -> Cdps:
    """The numbers of a section's columns: the survey's, if each column is one of its CDPs, or else from 1."""
    if line.cdps:
        numbers = line.cdps.numbers(np.array([x.start, x.start + x.step, x.end]))
        first, second, _ = whole = np.rint(numbers)
        if np.abs(numbers - whole).max() < 0.01 and first != second:
            return Cdps(x, int(first), int(second - first))
    return Cdps(x, 1, 1)


def bin_headers(geometry: Geometry) -> dict[str, np.ndarray]:
    """Each trace's CDP number, and in 3-D its inline and crossline."""
    line = geometry.line
    if isinstance(line, Area):
        xline, iline = (
            line.numbers(np.floor(np.asarray(at) / step + 0.499) * step, axis)
            for axis, (at, step) in enumerate(zip(geometry.midpoints, line.bin, strict=True))
        )
        across, along = (np.unique(values, return_inverse=True)[1] for values in (iline, xline))
        return {"cdp": across * (along.max() + 1) + along + 1, "iline": iline, "xline": xline}
    cdps = cdps_on(line, natural_bins(geometry))
    # Halves go one way: to the even number, they would fill every other bin.
    index = np.floor((np.asarray(geometry.midpoint) - cdps.bins.start) / cdps.bins.step + 0.499)
    return {"cdp": cdps.first + cdps.increment * index.clip(0, cdps.bins.size - 1)}
