"""What preparation did to a marine line's first sea-floor multiple and to its primaries, on the traces."""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial import KDTree

import jimg
from experiments.proving_lines import Truth


def level_changes(
    prepared: jimg.Survey, raw: jimg.Survey, primaries: jimg.Survey, truth: Truth
) -> dict[str, float]:
    """In dB, as the median over the traces under the true points, out to 45 degrees for the multiple.

    The multiple's level is the energy of all that differs from the multiple-free line in its window, so a
    shifted or a damaged event counts. The primaries' is their weight in a fit of the prepared trace by the
    primaries and the multiples, at offsets up to their depth. Both are taken in the reflections' band.
    """
    geometry = prepared.geometry
    after, before, wanted = (
        _in_band(_like(s, geometry), geometry, truth) for s in (prepared, raw, primaries)
    )
    multiples, distance = before - wanted, np.abs(geometry.offset)
    x = geometry.line.to_world(geometry.midpoint)[:, 0]
    inside = (x >= truth.points[:, 0].min()) & (x <= truth.points[:, 0].max())

    def window(vertical: np.ndarray, velocity: np.ndarray | float, reach: float) -> np.ndarray:
        arrival = np.hypot(vertical, distance / velocity) + truth.delay
        near = inside & (distance <= np.maximum(reach * velocity * vertical, np.quantile(distance, 0.05)))
        return near[:, None] & (np.abs(geometry.time.values - arrival[:, None]) < 1.2 / truth.frequency)

    first = window(2 * np.interp(x, *truth.sea_floor.T), truth.water_velocity, 1)
    left, there = ((values**2 * first).sum(1)[first.any(1)] for values in (after - wanted, multiples))
    buried = np.zeros_like(first)
    for reflector in np.unique(truth.reflector[truth.reflector > 0]):
        on = truth.reflector == reflector
        time, velocity = (
            np.interp(x, truth.points[on, 0], v[on]) for v in (truth.points[:, 1], truth.velocity)
        )
        buried |= window(time - truth.delay, velocity, 0.5)
    rows = buried.any(1)
    basis = np.stack([wanted * buried, multiples * buried], axis=-1)[rows]
    weight = (np.linalg.pinv(basis) @ after[rows, :, None])[:, 0, 0]
    return {
        "multiple_change": float(10 * np.log10(max(np.median(left / there), 1e-10))),
        "primary_change": float(20 * np.log10(max(np.median(weight), 1e-5))),
    }


def _like(survey: jimg.Survey, geometry: jimg.Geometry) -> np.ndarray:
    """The survey's traces at another geometry's stations and times."""
    own, other = (np.column_stack([g.source[:, 0], g.receiver[:, 0]]) for g in (survey.geometry, geometry))
    traces, time = np.asarray(survey.traces)[KDTree(own).query(other)[1]], survey.geometry.time
    if time == geometry.time:
        return traces
    return np.nan_to_num(CubicSpline(time.values, traces, axis=1, extrapolate=False)(geometry.time.values))


def _in_band(traces: np.ndarray, geometry: jimg.Geometry, truth: Truth) -> np.ndarray:
    """Without the swell, whose removal is no damage."""
    size = geometry.time.size
    band = np.interp(
        np.fft.rfftfreq(2 * size, geometry.time.step) / truth.frequency, [0.4, 0.7, 1.6, 2.2], [0, 1, 1, 0]
    )
    return np.fft.irfft(np.fft.rfft(traces, 2 * size) * band)[:, :size]
