"""A quick look at a few supergathers, from which the full scan takes its velocities, band and mute."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.fft import rfft, rfftfreq
from scipy.ndimage import gaussian_filter1d

from jimg.core.acquisition import class_of
from jimg.core.geometry import Geometry
from jimg.core.grid import Axis
from jimg.core.streaming import Traces
from jimg.kirchhoff.aperture import Aperture
from jimg.signal.interpolation import sample_traces
from jimg.signal.semblance import semblance_parts
from jimg.signal.smoothing import along, gaussian_matrix
from jimg.velocity.path_integral import PathWeight, semblance_evidence
from jimg.velocity.paths import mean_and_spread, path_weights, transitions

_POSITIONS, _TRACES_EACH = 12, 192
# Wider supergathers would smear dipping events; in midpoint intervals.
_HALF_WIDTH = 4
# Slower than soil and faster than rock.
WIDEST_RANGE = (300.0, 7500.0)
_STEP = 0.025


class Trend(NamedTuple):
    time: np.ndarray
    velocity: Float[np.ndarray, "position time"]
    """Stacking velocities: too high where events dip."""
    support: Float[np.ndarray, "position time"]
    """The evidence for each, near one at the line's better events."""
    frequency: np.ndarray
    coherent_share: np.ndarray
    """The share of the power at each frequency that stacks."""


class _Supergathers(NamedTuple):
    traces: Float[Array, "position trace time"]
    offset: Float[Array, "position trace"]
    membership: Float[Array, "position class trace"]
    """Rows that average the traces of each offset class."""


def reconnoitre(
    traces: Traces,
    geometry: Geometry,
    classes: Axis,
    spacing: float | list[float],
    frequency: float,
    aperture: Aperture,
    limits: tuple[float, float] = WIDEST_RANGE,
) -> Trend:
    """Normal-moveout semblance of balanced traces at a few midpoints, summed over paths."""
    record, gathers = geometry.time, _supergathers(traces, geometry, classes, spacing)
    time = Axis.covering(0, record.end, record.step)
    velocities = np.geomspace(*limits, max(round(np.log(limits[1] / limits[0]) / _STEP), 8))
    coarse = np.arange(0, time.size, max(round(0.5 / frequency / time.step), 1))
    smoothing = gaussian_matrix(coarse, time.size, max(0.4 / frequency / time.step, 1), jnp.dtype("float32"))
    evidence = np.asarray(
        _evidence(gathers, record, time, aperture, velocities.astype(np.float32), smoothing)
    )
    # One supergather is too noisy to stand alone; the whole line has most of the say.
    pooled = (evidence + gaussian_filter1d(evidence, 1.5, axis=0) + 2 * evidence.mean(axis=0)) / 2
    nats = PathWeight().sharpness * np.float32(time.end * frequency / len(coarse))
    weights = path_weights(nats * pooled, transitions(velocities, len(coarse)).astype(np.float32))
    velocity = np.exp(jax.jit(mean_and_spread)(weights, velocities)[0])
    support = np.sum(np.asarray(weights) * evidence, axis=-1).clip(0)

    def every_sample(values: np.ndarray) -> np.ndarray:
        return np.stack([np.interp(np.arange(time.size), coarse, row) for row in values]).astype(np.float32)

    flat, live = _moved_out(gathers, record, time, aperture, every_sample(velocity)[:, None])
    spectra = np.asarray(rfft(np.asarray(flat) * np.asarray(live) * every_sample(support)[:, None]))
    own = np.sum(np.abs(spectra) ** 2, axis=(0, 1))
    cross = np.sum(np.abs(spectra.sum(axis=1)) ** 2, axis=0) - own
    cross, own = (gaussian_filter1d(power, max(0.08 * frequency * time.end, 1)) for power in (cross, own))
    share = cross / (own + 1e-5 * own.max() + 1e-30) / max(classes.size - 1, 1)
    return Trend(time.values[coarse], velocity, support, rfftfreq(time.size, time.step), share)


def _supergathers(
    traces: Traces, geometry: Geometry, classes: Axis, spacing: float | list[float]
) -> _Supergathers:
    member, inside = class_of(geometry.offset, classes)
    bins = (np.array(geometry.midpoints).T / spacing).round(3)
    order = np.lexsort(bins.T[::-1])
    chosen, near = [], []
    for centre in bins[order[((np.arange(_POSITIONS) + 0.5) / _POSITIONS * len(order)).astype(int)]]:
        distance = np.where(inside, np.linalg.norm(bins - centre, axis=1), np.inf)
        # Ties go by offset and not by the order of the file.
        nearest = np.lexsort((geometry.offset, distance.round(3)))
        # Where the fold is high, the nearest traces are thinned rather than cut short at some offset.
        count = np.count_nonzero(distance <= max(np.sort(distance)[:_TRACES_EACH][-1], 0.5))
        chosen.append(nearest[np.linspace(0, count - 1, min(_TRACES_EACH, len(order))).round().astype(int)])
        near.append(distance[chosen[-1]] <= _HALF_WIDTH + 0.25)
    chosen, near = np.array(chosen), np.array(near)
    membership = (member[chosen][:, None] == np.arange(classes.size)[:, None]) & near[:, None]
    membership = membership / np.maximum(membership.sum(axis=-1, keepdims=True), 1)
    return _Supergathers(
        *(jnp.asarray(v, jnp.float32) for v in (traces[chosen], geometry.offset[chosen], membership))
    )


@jax.jit
def _moved_out(
    gathers: _Supergathers, record: Axis, time: Axis, aperture: Aperture, velocity: Array
) -> tuple[Array, Array]:
    """(position, class, time) partial stacks, and how live each sample is."""
    vertical = jnp.asarray(np.maximum(time.values, 1e-6), jnp.float32)

    def recorded(offset: Array) -> Array:
        return jnp.sqrt(vertical**2 + (offset[..., None] / velocity) ** 2)

    flat = sample_traces(gathers.traces, (recorded(gathers.offset) - record.start) / record.step, taps=2)
    central = recorded(jnp.sum(gathers.membership * jnp.abs(gathers.offset)[:, None], axis=-1))
    live = gathers.membership.sum(axis=-1, keepdims=True) * (central < record.end)
    live *= aperture.stretch_weight(2 * (vertical / central) ** 2 - 1)
    return jnp.matmul(gathers.membership, flat, precision="highest"), live


@jax.jit
def _evidence(
    gathers: _Supergathers, record: Axis, time: Axis, aperture: Aperture, velocities: Array, smoothing: Array
) -> Array:
    def measure(velocity: Array) -> Array:
        flat, live = _moved_out(gathers, record, time, aperture, velocity)
        coherent, total = along(smoothing, jnp.stack(semblance_parts(flat, live)), 2)
        # Slow velocities leave a few near traces, which agree by chance far more often than many do.
        return jnp.stack([coherent * along(smoothing, live.sum(axis=1), 1), total])

    return semblance_evidence(*jnp.moveaxis(jax.lax.map(measure, velocities), 0, -1))[1]
