"""What a geometry says about how to image it: trace spacing, datum and offset classes.

`midpoint_spacing` and `floating_datum` also take a traced geometry, for operators built under `jit`.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jimg.core.arrays import concrete
from jimg.core.geometry import Geometry
from jimg.core.grid import Axis

# Stations closer than this, in metres, are the same station.
_SAME_PLACE = 0.02
# Streamers, air guns and the stations of a modelled survey lie no deeper than this below zero.
_DEEPEST_TOW = 50.0


def _arrays(geometry: Geometry) -> Any:
    """NumPy where it can be used: it needs no compiling."""
    return jnp if concrete(geometry.midpoint) is None else np


def _median_step(xp: Any, group: Any, position: Any) -> Any:
    """The median distance between neighbouring positions within groups; infinite if there is none."""
    order = xp.lexsort((position, group))
    steps = xp.diff(position[order], append=position[order][-1:])
    counts = (xp.diff(group[order], append=group[order][-1:]) == 0) & (steps > _SAME_PLACE)
    return xp.sort(xp.where(counts, steps, xp.inf))[counts.sum() // 2]


def midpoint_spacing(geometry: Geometry, fallback: float) -> Any:
    """The natural bin size: the midpoint step within shots or receiver gathers, or else between traces."""
    xp, midpoint = _arrays(geometry), geometry.midpoint
    gathers = xp.minimum(*(_median_step(xp, s[:, 0], midpoint) for s in (geometry.source, geometry.receiver)))
    section = _median_step(xp, xp.zeros_like(midpoint), midpoint)
    return xp.where(xp.isfinite(gathers), gathers, xp.where(xp.isfinite(section), section, fallback))


def gather_spacing(geometry: Geometry) -> float:
    """The larger of the source and the receiver interval: how far apart traces of one offset lie."""
    steps = [
        _median_step(np, np.zeros(len(geometry)), np.asarray(station[:, 0]))
        for station in (geometry.source, geometry.receiver)
    ]
    return max((float(step) for step in steps if np.isfinite(step)), default=0.0)


def floating_datum(geometry: Geometry, x: Axis) -> Any:
    """The stations' elevation smoothed over about a spread, at each x; sea level for a marine line."""
    xp = _arrays(geometry)
    stations = xp.concatenate([geometry.source, geometry.receiver])
    elevation = stations[:, 2]
    cell = xp.clip(xp.rint((stations[:, 0] - x.start) / x.step), 0, x.size - 1).astype(int)
    length = {"minlength": x.size} if xp is np else {"length": x.size}
    count = xp.bincount(cell, **length)
    mean = elevation.mean()
    height = xp.bincount(cell, elevation - mean, **length) / xp.maximum(count, 1)
    width = xp.maximum(xp.median(xp.abs(geometry.offset)) / 4, x.step) / x.step
    lag = xp.arange(1 - x.size, x.size) / width
    # The long tails carry the surface across gaps and past the ends.
    window = xp.exp(-0.5 * lag**2) + 1e-6 / (1 + lag**4)
    precision = {} if xp is np else {"precision": "highest"}
    total, weight = (xp.convolve(window, v, "valid", **precision) for v in (height, 1.0 * (count > 0)))
    marine = (elevation.max() <= 0) & (elevation.min() >= -_DEEPEST_TOW)
    return xp.where(marine, 0.0, mean + total / weight)


def offset_classes(geometry: Geometry, most: int = 24) -> Axis:
    """Centres of at most `most` classes of absolute offset, wide enough to have a trace in every bin."""
    offsets = np.abs(np.asarray(geometry.offset))
    span = float(np.ptp(offsets)) * (1 + 1e-6)
    interval = 2 * gather_spacing(geometry) or span / most or 1.0
    width = interval * max(np.ceil(span / most / interval), 1)
    if span < 6 * width:
        width = max(span / 6, 1.0)  # Few shots: holes in the classes beat having no moveout to look at.
    count = int(span // width) + 1
    return Axis(count, width, (offsets.min() + offsets.max() - (count - 1) * width) / 2)


def class_of(offset: Any, classes: Axis) -> tuple[Any, Any]:
    """The index of the class nearest each absolute offset, and whether the offset lies within it."""
    index = ((abs(offset) - classes.start) / classes.step + 0.5) // 1
    return index.clip(0, classes.size - 1).astype("int32"), (index >= 0) & (index < classes.size)
