"""Velocity analysis of records as they are: midpoint gathers, and their semblance along hyperbolas."""

import math

import numpy as np
from scipy.ndimage import uniform_filter1d

from jimg.core.acquisition import midpoint_spacing
from jimg.core.grid import Axis, Grid
from jimg.core.survey import Survey
from jimg.report.editors import VELOCITY, Semblance, spectrum_panel, velocity_editor
from jimg.report.page import Block, plot_block
from jimg.report.panels import OFFSET
from jimg.report.parts import TIME, Frame, Panel, Raster
from jimg.report.prepare import balanced
from jimg.report.thinning import spread, thinned

_PLACES, _FOLD, _LEAST_FOLD, _TIMES = 11, 96, 6, 750
# In m/s: shear waves in peat, a little under water, most sediments, and the fastest rock.
_SLOWEST_SOIL, _BELOW_WATER, _SEDIMENTS, _FASTEST = 50.0, 1350.0, 4000.0, 7000.0
_VELOCITY_RATIO, _STRETCH = 1.02, 1.5


def moveout_block(survey: Survey) -> list[Block]:
    """None if no gather has the fold for it."""
    geometry, time = survey.geometry, survey.geometry.time
    reach, distance = 2.1 * float(np.min(midpoint_spacing(geometry, 1.0))), np.abs(geometry.offset)
    # Anything slower leaves the record within half of the spread.
    slowest = np.clip(0.5 * distance.max() / time.end, _SLOWEST_SOIL, _BELOW_WATER)
    velocities = np.geomspace(slowest, _FASTEST, round(math.log(_FASTEST / slowest, _VELOCITY_RATIO)))
    frames, peaks = [], []
    for x in np.unique(np.quantile(geometry.midpoint, np.linspace(0.05, 0.95, _PLACES), method="nearest")):
        rows = np.flatnonzero(np.abs(geometry.midpoint - x) <= reach)
        rows = rows[np.argsort(distance[rows], kind="stable")][spread(len(rows), _FOLD)]
        offsets, index = np.unique(distance[rows].round(2), return_inverse=True)
        if len(offsets) < _LEAST_FOLD:
            continue
        gather = np.zeros((len(offsets), time.size), np.float32)
        np.add.at(gather, index, balanced(np.asarray(survey.traces[rows]), time.size // 8))
        gather /= np.bincount(index)[:, None]
        values, levels = semblance(gather, offsets, time, velocities)
        peaks.append(_peaks(values, velocities))
        spectra = Semblance(values[None], Grid(Axis(1, 1.0, x), levels), velocities)
        raster = Raster("Balanced amplitude", gather, offsets, time.values, rough=True)
        raster = thinned(raster, 1, math.ceil(time.size / (2 * _TIMES)))
        both = (
            spectrum_panel(spectra, x, time),
            Panel("Midpoint gather", OFFSET, TIME, [raster], role="gather"),
        )
        frames.append(Frame(f"x = {x:.6g} m", both, x, {"times": time.values}))
    caption = (
        "Stacking velocities from a few neighbouring midpoints, with AGC and no statics. The gather is as "
        "recorded until there is a pick, and then has its normal moveout removed."
    )
    if not frames:
        return []
    caption += f" Zoom out for velocities up to {_FASTEST:g} m/s."
    # Ground roll can make the only strong peaks, so it never opens on less than the spread is made for.
    found, editor = np.concatenate(peaks), velocity_editor(None, ours=False)
    fastest = max(1.5 * np.quantile(found, 0.95), min(12 * slowest, _SEDIMENTS)) if found.size else _FASTEST
    zoom = {VELOCITY: (slowest, min(fastest, _FASTEST))}
    return [plot_block("Velocity analysis", caption, frames=frames, height=680, editor=editor, zoom=zoom)]


def _peaks(values: np.ndarray, velocities: np.ndarray) -> np.ndarray:
    """The velocities of a spectrum's strong peaks. What still rises at the fastest has no moveout."""
    best, height = values.argmax(axis=1), values.max(axis=1)
    return velocities[best[(height > 0.5 * height.max()) & (values[:, -1] < 0.5 * height)]]


def semblance(
    gather: np.ndarray, offsets: np.ndarray, time: Axis, velocities: np.ndarray
) -> tuple[np.ndarray, Axis]:
    """(time, velocity), and its time axis."""
    stride = math.ceil(time.size / _TIMES)
    times = time.values[::stride].astype(np.float32)
    sums = np.empty((2, len(times), len(velocities)), np.float32)
    for k, velocity in enumerate(velocities):
        arrival = np.hypot(times, (offsets[:, None] / velocity).astype(np.float32))
        live = (arrival <= time.end) & (arrival <= _STRETCH * times)
        index = ((arrival - time.start) / time.step + 0.5).astype(int).clip(0, time.size - 1)
        flat, fold = np.take_along_axis(gather, index, axis=1) * live, live.sum(axis=0)
        # A few traces agree by chance, so they count as more.
        sums[..., k] = flat.sum(axis=0) ** 2, np.maximum(fold, len(offsets) / 4) * (flat**2).sum(axis=0)
    coherent, total = uniform_filter1d(sums, max(len(times) // 80, 3) | 1, axis=1)[:, ::2]
    return coherent / (total + 1e-3 * total.max() + 1e-30), Axis(
        len(total), 2 * stride * time.step, time.start
    )
