"""Choosing the grid, the velocity range and the conditioning from the data."""

import math
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jimg.core.acquisition import midpoint_spacing, offset_classes
from jimg.core.errors import InputError
from jimg.core.geometry import Geometry
from jimg.core.grid import Axis
from jimg.core.progress import Progress, silent
from jimg.core.streaming import LazyTraces, processed
from jimg.core.survey import Survey
from jimg.jobs.choices import Choices, datum_for, image_grid
from jimg.jobs.job import ImagingJob
from jimg.jobs.partial_stacks import reduced
from jimg.kirchhoff.aperture import Aperture
from jimg.signal.filters import Band, band_above, band_pass, dominant_frequency, mean_spectrum
from jimg.signal.gain import agc
from jimg.signal.mutes import top_mute
from jimg.velocity.reconnaissance import WIDEST_RANGE, Trend, reconnoitre

# Finely sampled data are thinned to at most this interval, where their band allows.
_COARSEST_INTERVAL = 0.004
_AGC_PERIODS = 10
_MOST_VELOCITIES = 2000
_SAMPLED = 1000


def plan_job(survey: Survey, choices: Choices | None = None, progress: Progress = silent) -> ImagingJob:
    """Conditions the traces and settles everything that `choices` leaves open.

    Of a survey that is large beside its image, the job holds partial stacks; its last migration takes all.
    """
    choices = choices or Choices()
    aperture = choices.aperture or Aperture()
    rows = _usable(survey, choices)
    geometry = survey.geometry[rows]
    spacing = np.asarray(midpoint_spacing(geometry, 1.0)).tolist()

    # A first look, at balanced traces over their whole band.
    record, (sample, peak) = geometry.time, _sample(survey, rows)
    spectrum = mean_spectrum(np.asarray(agc(sample, record.size // 4)), record.step)
    wide = choices.band or band_above(*spectrum, 0.02)
    frequency = _dominant(spectrum, wide, record)
    stride = max(int(min(0.3 / wide[1], _COARSEST_INTERVAL) / record.step + 1e-6), 1)
    time = Axis(math.ceil(record.size / stride), stride * record.step, record.start)
    geometry = replace(geometry, time=time)

    def conditioned(rows: np.ndarray, band: Band, window: float, mute: np.ndarray, ramp: float) -> LazyTraces:
        def process(raw: np.ndarray, at: np.ndarray) -> Array:
            # A peak near one, so that squares fit in float32.
            scaled = (raw / peak).astype(np.float32)
            return _conditioned(scaled, record, stride, band, window, mute[at].astype(np.float32), ramp)

        return processed(survey.traces, rows, process, time.size)

    balanced = conditioned(rows, wide, _AGC_PERIODS / frequency, np.full(len(rows), -np.inf), 1.0)
    low = choices.vmin or min(WIDEST_RANGE[0], (choices.vmax or math.inf) / 2)
    limits = (low, choices.vmax or max(WIDEST_RANGE[1], 2 * low))
    trend = reconnoitre(balanced, geometry, offset_classes(geometry), spacing, frequency, aperture, limits)
    if not trend.support.any():
        raise InputError(
            "No event lines up across offset at any velocity; check the geometry with jimg info."
        )

    # The band that stacks, the gain, and the mute that goes with the velocities found.
    band = choices.band or _signal_band(trend, wide)
    share = np.interp(spectrum[0], trend.frequency, trend.coherent_share).clip(0)
    frequency = _dominant((spectrum[0], spectrum[1] * np.sqrt(share)), band, time)
    window = round(_AGC_PERIODS / frequency, 3) if choices.agc is None else choices.agc
    grid = image_grid(geometry, choices)
    profile = np.interp(grid.z.values, trend.time, np.median(trend.velocity, axis=0))
    mute = _mute_times(geometry, trend, aperture, choices.mute, frequency)
    reach = np.abs(geometry.offset)[mute < time.end - 2 / frequency]
    max_offset = choices.max_offset or float(reach.max(initial=np.abs(geometry.offset).min()))
    keep = np.abs(geometry.offset) <= max_offset
    whole = Survey(conditioned(rows[keep], band, window, mute[keep], 1 / frequency), geometry[keep])
    geometry = whole.geometry
    _check_offsets(geometry)

    velocities = _trial_velocities(trend, choices, max_offset, frequency, aperture)
    datum, offsets = datum_for(geometry, grid, choices), offset_classes(geometry)
    picked = {
        "dx": grid.x.step,
        "x_range": [grid.x.start, grid.x.end],
        **({"dy": grid.y.step, "y_range": [grid.y.start, grid.y.end]} if grid.y else {}),
        "image_dt": grid.z.step,
        "tmax": grid.z.end,
        "datum": "floating" if np.ptp(datum) else float(datum.flat[0]),
        "band": list(band),
        "agc": window,
        "mute": "stretch" if choices.mute is None else choices.mute,
        "max_offset": max_offset,
        "offset_classes": offsets.size,
        "vmin": float(velocities[0]),
        "vmax": float(velocities[-1]),
        "velocities": len(velocities),
        "dip": aperture.dip,
        "stretch": aperture.stretch,
        "aperture": aperture.distance,
    }
    stacks = reduced(whole, grid, offsets, profile, progress)
    if stacks is not None:
        picked["partial_stacks"] = len(stacks.geometry)
    held = stacks or whole
    limits = datum, aperture, offsets, spacing, velocities, profile, frequency
    return ImagingJob(
        jnp.asarray(np.asarray(held.traces)), held.geometry, grid, *limits, picked, stacks and whole
    )


def _usable(survey: Survey, choices: Choices) -> np.ndarray:
    """The rows within the offset limit."""
    geometry = survey.geometry
    if geometry.time.size < 32 or geometry.time.end <= 0:
        raise InputError("The record is too short to image: it needs 32 samples, and to end after time zero.")
    if choices.band and choices.band[0] >= 0.5 / geometry.time.step:
        raise InputError(
            f"--band starts above the Nyquist frequency, {0.5 / geometry.time.step:g} Hz; lower it."
        )
    rows = np.flatnonzero(np.abs(geometry.offset) <= (choices.max_offset or math.inf))
    _check_offsets(geometry[rows])
    return rows


def _sample(survey: Survey, rows: np.ndarray) -> tuple[np.ndarray, float]:
    """Traces from all over the survey, whatever its order, over their peak; and that peak."""
    geometry, traces = survey.geometry[rows], survey.traces
    order = np.lexsort((geometry.offset.round(1), *(midpoint.round(1) for midpoint in geometry.midpoints)))
    sample = np.asarray(traces[rows[order[np.random.default_rng(0).permutation(len(rows))[:_SAMPLED]]]])
    peak = float(np.abs(sample).max())
    if not 0 < peak < math.inf or not (isinstance(traces, LazyTraces) or np.isfinite(traces).all()):
        raise InputError(
            "The traces are all zero, or hold NaN or infinite samples; there is nothing to image."
        )
    return (sample / peak).astype(np.float32), peak


def _check_offsets(geometry: Geometry) -> None:
    if len(np.unique(np.abs(geometry.offset).round(1))) < 3:
        raise InputError(
            "Velocities come from moveout, and fewer than 3 offsets are left. Raise --max-offset or --mute, "
            "or for a stacked section use `jimg migrate --velocity V`."
        )


def _dominant(spectrum: tuple[np.ndarray, np.ndarray], band: Band, time: Axis) -> float:
    frequency, amplitude = spectrum
    passed = amplitude * ((frequency >= band[0]) & (frequency <= band[1])) + 1e-9
    return max(dominant_frequency(frequency, passed), 4 / (time.size * time.step))


@partial(jax.jit, static_argnums=(2, 3, 4))
def _conditioned(
    traces: Array, record: Axis, stride: int, band: Band, window: float, mute: Array, ramp: float
) -> Array:
    # Samples that were muted before the data came here stay muted, and so stay out of the fold.
    live, step = traces[:, ::stride] != 0, stride * record.step
    if stride > 1:
        traces = band_pass(traces, record.step, (0.0, 0.4 / step))[:, ::stride]
    traces = jnp.where(live, band_pass(traces, step, band), 0)
    traces = agc(traces, max(round(window / step), 3)) if window else traces
    return top_mute(traces, Axis(traces.shape[1], step, record.start), mute, ramp)


def _signal_band(trend: Trend, wide: Band) -> Band:
    """Firm at the low end, where ground roll is; generous at the high end, which moveout has stretched."""
    low = band_above(trend.frequency, trend.coherent_share, 0.6)[0]
    high = 1.15 * band_above(trend.frequency, trend.coherent_share, 0.1)[1]
    high = min(max(high, 3 * low), wide[1])
    return float(f"{min(max(low, wide[0], 1.0), high / 3):.2g}"), float(f"{high:.2g}")


def _mute_times(
    geometry: Geometry, trend: Trend, aperture: Aperture, velocity: float | None, frequency: float
) -> np.ndarray:
    """By default, where the faster of the line's velocities reach the stretch limit.

    The migration's own stretch mute moves with the trial velocity, and would let first arrivals in at
    the high ones.
    """
    distance = np.abs(geometry.offset)
    if velocity or velocity == 0 or aperture.stretch is None:
        return distance / velocity if velocity else np.full(len(geometry), -np.inf)
    fast = np.quantile(trend.velocity, 0.75, axis=0)
    offsets = np.maximum.accumulate(trend.time * fast * math.tan(aperture.incidence_angle))
    # The first period holds the source's own noise, and could hold no whole reflection.
    return (
        np.maximum(np.interp(distance, offsets, trend.time * aperture.stretch), 2 / frequency) - 1 / frequency
    )


def _trial_velocities(
    trend: Trend, choices: Choices, max_offset: float, frequency: float, aperture: Aperture
) -> np.ndarray:
    slow, fast = np.quantile(trend.velocity, (0.02, 0.98), weights=trend.support**2, method="inverted_cdf")
    low = choices.vmin or min(float(f"{0.75 * slow:.2g}"), (choices.vmax or math.inf) / 1.2)
    high = choices.vmax or max(float(f"{1.3 * fast:.2g}"), 1.2 * low)
    if choices.dv:
        count = math.floor((high - low) / choices.dv + 1e-6) + 1
        if not 3 <= count <= _MOST_VELOCITIES:
            raise InputError(
                f"--dv {choices.dv:g} gives {count} velocities from {low:g} to {high:g} m/s; "
                f"choose it to give 3 to {_MOST_VELOCITIES}."
            )
        return low + choices.dv * np.arange(count)
    # A step moves the farthest live trace by no more than a quarter of a period.
    slant = np.minimum(max_offset / trend.velocity, trend.time * math.tan(min(aperture.incidence_angle, 1.0)))
    moveout = np.max(slant**2 / np.hypot(trend.time + 1e-6, slant))
    step = np.clip(0.25 / frequency / moveout, 0.006, 0.015)
    return np.geomspace(low, high, max(math.ceil(math.log(high / low) / step) + 1, 3))
