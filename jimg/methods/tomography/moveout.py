"""Picking dips and residual moveout (RMO) on depth-migrated common-image gathers.

All of it is done in vertical two-way time, where the wavelet has one length at every depth.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jimg.core.arrays import fast_length, recomputed, safe_divide, safe_sqrt, smoothstep
from jimg.core.grid import Axis
from jimg.methods.tomography.lattice import KNOTS_DOWN, Lattice
from jimg.signal.filters import analytic
from jimg.signal.interpolation import sample_traces
from jimg.signal.semblance import semblance_of_sums
from jimg.signal.smoothing import window_mean

PER_PERIOD = 8
"""Samples of vertical time in a dominant period."""
_CURVES, _MOST_EVENTS = 33, 24
# Ratios of coherent to incoherent power: noise reaches the first on its best curve, and never the second.
_CHANCE, _SURE = 5.0, 14.0
# What is this much weaker than its neighbours in power is their sidelobe, or the migration's.
_SIDELOBE = 0.01
# Below the first share of a shallower event's power, an event counts as a multiple; above the second, not.
_ECHO, _NO_ECHO = 0.02, 0.06
# No trace's phase is read better than this, in radians.
_FINEST_PHASE = 0.08
# The semblance along the dip from which a dip is believed, and the share of the smoothing left at a fault.
_LAYERED, _FAULTED = 0.6, 0.05


class DepthGathers(NamedTuple):
    """The lattice's gathers in vertical time, each summed with its neighbours along the dip."""

    traces: Array
    """(set, gather, offset, time), analytic. A set is some of the shots."""
    live: Float[Array, "gather offset time"]
    depth: Float[Array, "gather time"]
    dip: Float[Array, "gather time"]
    """In radians, positive where a reflector deepens along the line."""
    continuity: Float[Array, "2 gather time"]
    """The power of the stack when it is summed along the dip, and before."""


class Layering(NamedTuple):
    """The image's structure at the knots under each gather."""

    slope: Float[Array, "gather knot"]
    """Depth over distance."""
    unbroken: Float[Array, "gather knot"]
    """One where the layers run on as well as elsewhere at that depth, and less at a fault."""


class MoveoutPicks(NamedTuple):
    depth: Float[Array, "gather event"]
    dip: Float[Array, "gather event"]
    delay: Float[Array, "gather event offset"]
    """In periods of vertical time, from an arbitrary level."""
    precision: Float[Array, "gather event offset"]
    """One over the delay's variance."""
    presence: Float[Array, "gather event"]
    """From 0 to 1: the confidence that the event is a reflection, and not noise."""


def _analytic(traces: Array) -> Array:
    return analytic(traces, fast_length(traces.shape[-1] + 2 * PER_PERIOD))


def _power(values: Array) -> Array:
    return values.real**2 + values.imag**2


def _phase(values: Array) -> Array:
    """The angle of complex values, with a finite gradient where they vanish."""
    return jnp.angle(jnp.where(_power(values) > 1e-24, values, 1))


def _smooth(values: Array, length: int, axis: int = -1) -> Array:
    return window_mean(window_mean(values, length | 1, axis), length | 1, axis)


@jax.jit
def supergathers(
    gathers: Float[Array, "set x offset z"],
    fold: Float[Array, "x offset z"],
    velocity: Float[Array, "x z"],
    surface: Float[Array, " x"],
    lattice: Lattice,
    time: Axis,
) -> DepthGathers:
    """Takes gathers to vertical time from the depth `surface`, and sums along the first set's dips."""
    x, z, dtype = lattice.grid.x, lattice.grid.z, gathers.dtype
    depths, times = jnp.asarray(z.values, dtype), jnp.asarray(time.values, dtype)
    vertical = z.step * (2 * jnp.cumsum(1 / velocity, axis=1) - 1 / velocity)
    vertical -= jax.vmap(jnp.interp, (0, None, 0))(surface, depths, vertical)[:, None]
    depth = jax.vmap(lambda own: jnp.interp(times, own, depths, right=z.end + 3 * z.step))(vertical)
    # A class that is muted nearly everywhere must not be raised to the level of the others.
    share = safe_divide(fold, jnp.maximum(fold.max(axis=(0, 2), keepdims=True), 0.2 * fold.max()))
    live = smoothstep((share - 0.15) / 0.35)
    weight = safe_divide(live, jnp.maximum(fold, 0.02 * fold.max()))
    weight = safe_divide(weight, lax.stop_gradient(jnp.abs(gathers * weight).max()))
    rows, columns = (depth - z.start) / z.step, lattice.columns
    stack = _analytic(sample_traces(jnp.sum(gathers[0] * weight, axis=1), rows))
    slope = _slopes(stack, lattice.stride)[columns]
    samples = jnp.arange(time.size, dtype=dtype)

    def add(total: Array, lag: Array) -> tuple[Array, None]:
        """Only these columns are taken to time at once, which saves most of the memory."""
        taper = (1 - jnp.abs(lag) / lattice.stride) * (columns + lag >= 0) * (columns + lag < x.size)
        at = jnp.clip(columns + lag, 0, x.size - 1)
        near = jnp.concatenate([gathers[:, at] * weight[at], live[None, at]])
        moved = sample_traces(
            sample_traces(near, rows[None, at, None]), (samples + lag * slope)[None, :, None]
        )
        return total + (taper / lattice.stride).astype(dtype)[:, None, None] * moved, None

    nothing = jnp.zeros((len(gathers) + 1, len(columns), fold.shape[1], time.size), dtype)
    summed = lax.scan(recomputed(add), nothing, jnp.arange(1 - lattice.stride, lattice.stride))[0]
    sideways, down = (jnp.asarray(jnp.gradient(depth, axis=k))[columns] for k in (0, 1))
    # XLA's `arctan`, which a constant run would become, can crash on 512-bit vectors.
    dip = jnp.arctan2(sideways + slope * down, x.step + 0 * down)
    # Interpolation leaks tiny weights past a mute. The derivative of dividing by them would overflow.
    live = jnp.where(summed[-1] > 1e-6, jnp.minimum(summed[-1], 1), 0)
    traces = _analytic(summed[:-1])
    powers = _power(traces[0].sum(axis=1)), _smooth(_power(stack), lattice.stride, 0)[columns]
    return DepthGathers(traces, live, depth[columns], dip, jnp.stack(powers))


@jax.jit
def layering(found: DepthGathers, lattice: Lattice) -> Layering:
    """Averages the dips about each knot. Where the image is not coherent, they fade to flat."""
    numbers = jnp.arange(KNOTS_DOWN, dtype=found.depth.dtype)
    near = jnp.exp(-0.5 * (lattice.knot_at(found.depth)[..., None] - numbers) ** 2)
    coherent, total = lax.stop_gradient(found.continuity) + 1e-12
    values = jnp.stack([coherent * lax.stop_gradient(found.dip), coherent, total])
    dip, coherent, total = jnp.einsum("pgt,gtk->pgk", values, lax.stop_gradient(near), precision="highest")
    semblance = safe_divide(coherent, total)
    unbroken = jnp.clip(safe_divide(semblance, jnp.median(semblance, axis=0)) ** 4, _FAULTED, 1)
    dip = safe_divide(dip, coherent) * smoothstep(semblance / _LAYERED)
    return Layering(jnp.tan(dip.clip(-1, 1)), unbroken)


def _slopes(signal: Array, width: int) -> Array:
    """The dip in samples a column of an analytic (x, time) stack, from the turn of phase between columns."""
    edged = jnp.pad(signal, 1)
    neighbours = (edged[2:, 1:-1], edged[:-2, 1:-1]), (edged[1:-1, 2:], edged[1:-1, :-2])
    turns = jnp.stack([after * signal.conj() + signal * before.conj() for after, before in neighbours])
    across, down = _phase(_smooth(_smooth(turns, PER_PERIOD), max(width, 3), 1))
    return -across / jnp.maximum(down, 1 / PER_PERIOD)


@jax.jit
def flatness(traces: Array, live: Array) -> Float[Array, "2 gather"]:
    """The numerator and the denominator of each gather's semblance across offset."""
    sums = traces.sum(axis=1), _power(traces).sum(axis=1), jnp.maximum(live.sum(axis=1), 1)
    return jnp.stack(semblance_of_sums(*sums, extra=0)).sum(axis=-1)


@jax.jit
def pick_events(found: DepthGathers, offsets: Axis, reach: Array | float) -> MoveoutPicks:
    """Picks the first set's clearest events whose far traces are within `reach` periods of flat."""
    each = (found.traces[0], found.live, found.depth, found.dip)
    distances = jnp.asarray(offsets.values, found.live.dtype)
    return lax.map(recomputed(lambda one: _events(one[0], one[1], one[2], one[3], distances, reach)), each)


def _events(
    traces: Array, live: Array, depth: Array, dip: Array, offset: Array, reach: Array | float
) -> MoveoutPicks:
    dtype, size = live.dtype, live.shape[-1]
    samples, curves = jnp.arange(size, dtype=dtype), jnp.linspace(-1, 1, _CURVES, dtype=dtype)
    # The mean square offset of an even spread is a third of its longest's.
    farthest = 3 * safe_divide(*(_smooth(sums, 4 * PER_PERIOD) for sums in (offset**2 @ live, live.sum(0))))
    shape = reach * PER_PERIOD * jnp.minimum(safe_divide(offset[:, None] ** 2, farthest), 1.5)

    def powers(curve: Array) -> Array:
        bent = sample_traces(traces, samples + curve * shape, 2)
        return jnp.stack([_power(bent.sum(axis=0)), _power(bent).sum(axis=0)])

    stacked, total = _smooth(lax.map(powers, curves), PER_PERIOD // 2).swapaxes(0, 1)
    # Of two events that cross, the flatter is likelier to be the primary.
    favoured = stacked * jnp.exp(-(curves[:, None] ** 2))
    best, strength = favoured.argmax(axis=0), favoured.max(axis=0)
    stacked, total = (jnp.take_along_axis(values, best[None], 0)[0] for values in (stacked, total))
    count = jnp.maximum(safe_divide(live.sum(0) ** 2, (live**2).sum(0)), 1)
    coherent = stacked / count
    noise = jnp.maximum(total - coherent, 0) + _SIDELOBE * _greatest(lax.stop_gradient(total), 4 * PER_PERIOD)
    clarity = safe_divide(coherent * (count - 1), noise + 1e-12)
    clarity *= smoothstep(count - 2) * (abs(curves[best]) < 1)
    peaks = jnp.where(strength >= _greatest(lax.stop_gradient(strength), PER_PERIOD), clarity, 0)
    clarity, at = lax.top_k(peaks, min(_MOST_EVENTS, math.ceil(size / PER_PERIOD / 2)))
    picked = samples[at], curves[best[at], None] * shape.T[at], live.T[at]
    delay, precision = jax.vmap(partial(_delays, traces))(*picked)
    presence = smoothstep((clarity - _CHANCE) / (_SURE - _CHANCE))
    # Multiples between layers outlast the primaries, and would flatten in a velocity that no rock has there.
    power = (coherent / count)[at]
    above = jnp.max(presence * power * (at <= at[:, None]), axis=1)
    presence *= smoothstep((safe_divide(power, above + 1e-12) - _ECHO) / (_NO_ECHO - _ECHO))
    return MoveoutPicks(depth[at], dip[at], delay, precision, presence)


def _greatest(values: Array, half: int) -> Array:
    return lax.reduce_window(values, -np.inf, lax.max, (2 * half + 1,), (1,), "SAME")


def _delays(traces: Array, centre: Array, curve: Array, live: Array) -> tuple[Array, Array]:
    """Each offset's delay and its precision: the curve's, refined by phase against the others' stack."""
    lags = jnp.arange(-PER_PERIOD * 3 // 4, PER_PERIOD * 3 // 4 + 1, dtype=live.dtype)
    taper = jnp.exp(-((2 * lags / PER_PERIOD) ** 2))

    def adjusted(curve: Array) -> tuple[Array, ...]:
        cut = sample_traces(traces, centre + curve[:, None] + lags) * taper
        pilot = cut.sum(axis=0)
        turn = jnp.maximum(_phase(jnp.sum(pilot[1:] * pilot[:-1].conj())), 2 / PER_PERIOD)
        others = pilot - cut
        match = jnp.sum(cut * others.conj(), axis=1)
        # Each trace moves the others' sum too, so the full step would overshoot.
        return curve - _phase(match) / turn * (1 - 1 / jnp.maximum(live.sum(), 2)), cut, others, match, turn

    curve, cut, others, match, turn = adjusted(adjusted(curve)[0])
    signal = safe_divide(_power(match), _power(others).sum(axis=1) + 1e-12)
    noise = jnp.maximum(_power(cut).sum() - signal.sum(), 0) / jnp.maximum(live.sum() - 1, 1)
    variance = noise / (signal + 1e-12) + _FINEST_PHASE**2
    return curve / PER_PERIOD, live * safe_sqrt(live) * (turn * PER_PERIOD) ** 2 / jnp.minimum(variance, 1e6)
