"""Between rms velocity, interval velocity in time and interval velocity in depth, along vertical rays."""

from dataclasses import replace

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.ndimage import gaussian_filter

from jimg.core.errors import InputError
from jimg.core.grid import Axis
from jimg.core.limits import check_grid_size, check_memory
from jimg.core.section import Section
from jimg.velocity.dix import dix

_FASTEST_ROCK = 8500.0
# An interval velocity under this share of its column's slowest rms velocity comes of errors in the picks.
_DEEPEST_INVERSION = 0.3


def interval_of(rms: Section) -> tuple[Section, float]:
    """Dix's formula, and the share of columns where it gave no possible rock and a smooth fit is used."""
    z, values = rms.grid.z, rms.values.astype(np.float64)
    if z.size < 2 or z.end <= 0:
        return rms, 0.0
    times = np.maximum(z.values, 0)
    square = np.where(z.values > 0, np.gradient(values**2 * times, z.step, axis=-1), values**2)
    slowest = _DEEPEST_INVERSION * values.min(axis=-1, keepdims=True)
    bad = ((square < slowest**2) | (square > np.maximum(_FASTEST_ROCK, values) ** 2)).any(axis=-1)
    interval = np.sqrt(square.clip(0))
    if bad.any():
        interval[bad] = np.asarray(dix(values[bad].astype(np.float32), z).velocity).clip(None, _FASTEST_ROCK)
    return replace(rms, values=interval), float(bad.mean())


def rms_of(interval: Section) -> Section:
    z, square = interval.grid.z, interval.values.astype(np.float64) ** 2
    total = _integral(square, z)
    return replace(
        interval, values=np.sqrt(np.divide(total, z.values, out=square, where=z.values > 1e-6 * z.step))
    )


def depth_of(interval: Section, step: float | None = None) -> Section:
    """From a flat datum: the highest point of the section's own."""
    depths = _integral(interval.values / 2, interval.grid.z)
    return _stretched(interval, depths, step, "depth").levelled(hold=True)


def time_of(model: Section, step: float | None = None) -> Section:
    return _stretched(model, _integral(2 / model.values, model.grid.z), step, "time")


def smoothed(section: Section, across: float, down: float) -> Section:
    """By a Gaussian with these standard deviations. In depth slowness is smoothed, to keep the times."""
    grid = section.grid
    widths = [
        min(width / axis.step, axis.size)
        for width, axis in zip([across] * len(grid.lateral) + [down], grid.axes, strict=True)
    ]
    power = -1.0 if grid.domain == "depth" else 1.0
    return replace(section, values=gaussian_filter(section.values**power, widths, mode="nearest") ** power)


def _integral(values: np.ndarray, z: Axis) -> np.ndarray:
    """From zero; the first sample's value holds down to it."""
    return cumulative_trapezoid(values.astype(np.float64), dx=z.step, initial=0) + z.start * values[..., :1]


def _stretched(section: Section, levels: np.ndarray, step: float | None, domain: str) -> Section:
    """The section on a regular axis of the `levels` that its samples have."""
    if section.grid.z.size < 2 or levels.max() <= 0:
        raise InputError("The velocity has one sample, or none below its datum; give one that reaches down.")
    # As fine as the slow part needs, in one digit, within what SEG-Y's interval field holds.
    fine = float(f"{np.quantile(np.diff(levels), 0.1):.1g}")
    axis = Axis.covering(
        0, levels.max(), step or float(np.clip(fine, *((1e-3, 30) if domain == "depth" else (1e-6, 0.03))))
    )
    grid = replace(section.grid, z=axis, domain=domain)
    check_grid_size(grid.shape, "The velocity")
    check_memory(32 * grid.size, "The velocity")
    columns = zip(*(values.reshape(-1, levels.shape[-1]) for values in (levels, section.values)), strict=True)
    return replace(
        section, values=np.reshape([np.interp(axis.values, *one) for one in columns], grid.shape), grid=grid
    )
