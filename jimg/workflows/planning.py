"""Choosing the grid, the velocity range and the conditioning from the data."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jimg.core.acquisition import midpoint_spacing, offset_classes
from jimg.core.errors import InputError
from jimg.core.geometry import Geometry
from jimg.core.grid import Axis
from jimg.core.survey import Survey
from jimg.kirchhoff.aperture import Aperture
from jimg.signal.filters import Band, band_above, band_pass, dominant_frequency, mean_spectrum
from jimg.signal.gain import agc
from jimg.signal.mutes import top_mute
from jimg.velocity.reconnaissance import WIDEST_RANGE, Trend, reconnoitre
from jimg.workflows.choices import Choices, datum_for, image_grid
from jimg.workflows.job import ImagingJob

# Finely sampled data are thinned to at most this interval, where their band allows.
_COARSEST_INTERVAL = 0.004
_AGC_PERIODS = 10
_MOST_VELOCITIES = 2000


def plan_job(survey: Survey, choices: Choices | None = None) -> ImagingJob:
    """Conditions the traces and settles everything that `choices` leaves open."""
    choices = choices or Choices()
    aperture = choices.aperture or Aperture()
    raw, geometry = _usable(survey, choices)
    spacing = float(midpoint_spacing(geometry, 1.0))

    # A first look, at balanced traces over their whole band.
    time = geometry.time
    spectrum = mean_spectrum(np.asarray(agc(raw, time.size // 4)), time.step)
    wide = choices.band or band_above(*spectrum, 0.02)
    frequency = _dominant(spectrum, wide, time)
    stride = max(int(min(0.3 / wide[1], _COARSEST_INTERVAL) / time.step + 1e-6), 1)
    if stride > 1:
        raw = band_pass(raw, time.step, (0.0, 0.4 / stride / time.step))[:, ::stride]
        time = Axis(raw.shape[1], stride * time.step, time.start)
        geometry = Geometry(
            geometry.source, geometry.receiver, geometry.midpoint, geometry.offset, time, geometry.line
        )
    balanced = np.asarray(_conditioned(raw, time, wide, _AGC_PERIODS / frequency))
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
    traces = _conditioned(raw[keep], time, band, window)
    traces, geometry = top_mute(traces, time, mute[keep].astype(np.float32), 1 / frequency), geometry[keep]
    _check_offsets(geometry)

    velocities = _trial_velocities(trend, choices, max_offset, frequency, aperture)
    datum, offsets = datum_for(geometry, grid, choices), offset_classes(geometry)
    picked = {
        "dx": grid.x.step,
        "x_range": [grid.x.start, grid.x.end],
        "image_dt": grid.z.step,
        "tmax": grid.z.end,
        "datum": "floating" if np.ptp(datum) else float(datum[0]),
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
    return ImagingJob(
        traces, geometry, grid, datum, aperture, offsets, spacing, velocities, profile, frequency, picked
    )


def _usable(survey: Survey, choices: Choices) -> tuple[Array, Geometry]:
    """The traces within the offset limit, with a peak of one so that their squares fit in float32."""
    geometry, traces = survey.geometry, survey.traces
    if geometry.time.size < 32 or geometry.time.end <= 0:
        raise InputError("The record is too short to image: it needs 32 samples, and to end after time zero.")
    if choices.band and choices.band[0] >= 0.5 / geometry.time.step:
        raise InputError(
            f"--band starts above the Nyquist frequency, {0.5 / geometry.time.step:g} Hz; lower it."
        )
    keep = np.abs(geometry.offset) <= (choices.max_offset or math.inf)
    _check_offsets(geometry[keep])
    peak = np.abs(traces).max()
    if not 0 < peak < math.inf:
        raise InputError(
            "The traces are all zero, or hold NaN or infinite samples; there is nothing to image."
        )
    return jnp.asarray(traces[keep] / peak, jnp.float32), geometry[keep]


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


def _conditioned(traces: Array, time: Axis, band: Band, window: float) -> Array:
    # Samples that were muted before the data came here stay muted, and so stay out of the fold.
    filtered = jnp.where(traces != 0, band_pass(traces, time.step, band), 0)
    return agc(filtered, max(round(window / time.step), 3)) if window else filtered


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
    return np.interp(distance, offsets, trend.time * aperture.stretch) - 1 / frequency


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
