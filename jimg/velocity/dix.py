"""Conversions between rms velocity, interval velocity in time and interval velocity in depth."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float
from scipy.ndimage import gaussian_filter

from jimg.core.arrays import as_array, as_float, concrete, symmetric_solve
from jimg.core.grid import Axis
from jimg.core.section import Section
from jimg.core.velocity import FASTEST_ROCK, check_velocity
from jimg.runtime.compiling import fast_compile_jit
from jimg.runtime.errors import InputError
from jimg.runtime.limits import check_grid_size, check_memory
from jimg.velocity import splines
from jimg.velocity.time_to_depth import running_integral

_KNOT_INTERVALS, _ITERATIONS = 32, 8
# Penalties, relative to one knot interval's misfit. Velocity falls with depth only if trusted picks say so.
_SLOPE_COST, _BEND_COST, _FALL_COST = 1e-4, 2e-3, 2e-2
# The penalty on a step in velocity at the seam of `KnownLayers`.
_SEAM_COST = 4e-3
# Interval velocities stay within these multiples of the column's least and greatest rms velocity.
_LIMITS = (0.6, 2.0)
# An interval velocity under this share of its column's slowest rms velocity comes of errors in the picks.
_DEEPEST_INVERSION = 0.3


class Interval(NamedTuple):
    velocity: Float[Array, "*x time"]
    imaginary: Bool[Array, "*x time"]
    """Where the rms velocity falls so fast that Dix's formula has no real root."""


def dix(rms: ArrayLike, time: Axis, *, weights: ArrayLike | None = None, smoothing: float = 1.0) -> Interval:
    """Converts an rms velocity to the smooth, positive interval velocity that fits it best.

    Dix's formula is a derivative and amplifies every error, so this is a regularised fit. The velocity above
    the first time is that of the first sample. It is differentiable in `rms`.

    Args:
        rms: In m/s: a profile, or an (x, time) section.
        time: Its axis of two-way time.
        weights: How much each sample counts, from 0 to 1, such as the picks' confidence.
        smoothing: The penalty on roughness: about the square of the picks' error in per cent.

    >>> found = jimg.dix(np.linspace(1500, 2500, 100), jimg.Axis(100, 0.02))
    >>> found.velocity.shape, bool(found.imaginary.any())
    ((100,), False)
    """
    check_velocity(rms)
    rms = as_float(rms)
    weights = as_array(1, rms.dtype, rms.shape) if weights is None else as_array(weights, rms.dtype)
    if rms.shape[-1:] != (time.size,) or weights.shape != rms.shape or time.size < 2 or time.end <= 0:
        raise InputError(
            f"The rms velocity has shape {rms.shape} and its weights {weights.shape}; give both with the "
            f"{time.size} times, 2 or more and reaching past zero, along the last axis."
        )
    known = concrete(weights)
    if not smoothing > 0 or (known is not None and not ((known >= 0) & (known < np.inf)).all()):
        raise InputError("Dix conversion needs a positive smoothing, and finite weights of 0 or more.")
    return _dix(rms, time, weights, smoothing, None)


class KnownLayers(NamedTuple):
    """The parts of an interval velocity that need no fit, such as the water or the weathering."""

    velocity: Float[np.ndarray, "*x time"] | float
    share: Float[np.ndarray, "*x time"]
    """One within them, and zero in the rock."""
    seam: Float[np.ndarray, "*x time"] | float = 0.0
    """Positive where they are of the rock itself, which should have their velocity there."""


def rock_beside(known: KnownLayers, rms: np.ndarray, time: Axis, weights: ArrayLike = 1.0) -> np.ndarray:
    """As `dix`, for the rock alone, continued through the `known` layers. A fit to both would ring."""
    rms, weights, *parts = (np.broadcast_to(v, rms.shape).astype(np.float32) for v in (rms, weights, *known))
    return np.asarray(_dix(rms, time, weights, 1.0, KnownLayers(*parts)).velocity)


@jax.jit
def _dix(rms: Array, time: Axis, weights: Array, smoothing: float, known: KnownLayers | None) -> Interval:
    dtype, times = rms.dtype, np.maximum(time.values, 1e-3 * time.step)
    basis = splines.basis(time, (time.end - time.start) / _KNOT_INTERVALS)
    slope, bend = (np.diff(np.eye(basis.shape[1]), order, axis=0) for order in (1, 2))
    roughness = jnp.asarray(_SLOPE_COST * slope.T @ slope + _BEND_COST * bend.T @ bend, dtype)
    falls = jnp.asarray(_FALL_COST * slope[:, :, None] * slope[:, None], dtype)
    basis, steps = jnp.asarray(basis, dtype), jnp.asarray(np.diff(times, prepend=0)[:, None], dtype)
    times = jnp.asarray(times, dtype)

    def integral(values: Array) -> Array:
        return jnp.cumsum(steps * (values + jnp.concatenate([values[:1], values[:-1]])) / 2, axis=0)

    def column(given: tuple[Array, Array, Any]) -> Array:
        """Gauss-Newton on the spline coefficients of the logarithm, which keeps the velocity positive."""
        reference = given[0].mean()
        wanted, weight = jnp.log(given[0] / reference), given[1] / (given[1].max() + 1e-30) + 1e-4
        weight = weight * (_KNOT_INTERVALS / weight.sum())
        low, high = wanted.min() + np.log(_LIMITS[0]).item(), wanted.max() + np.log(_LIMITS[1]).item()
        own, share, seam = given[2] or (reference, 0 * wanted, 0 * wanted)
        rock, fixed = 1 - share, integral((share * (own / reference) ** 2)[:, None])[:, 0]
        seam /= seam.sum() + 1e-9
        joint, level = (seam * basis.T).sum(axis=1), jnp.sum(seam * jnp.log(own / reference))
        # This keeps the step regular where the whole record is water.
        damping = 1e-6 * share.mean() * jnp.eye(basis.shape[1], dtype=dtype)

        def improve(knots: Array, _: None) -> tuple[Array, None]:
            square = rock * jnp.exp(2 * jnp.matmul(basis, knots, precision="highest"))
            parts = integral(square[:, None] * basis)
            total = fixed + parts.sum(axis=1)
            jacobian, residual = parts / total[:, None], wanted - jnp.log(total / times) / 2
            penalty = smoothing * (roughness + jnp.sum(falls * (jnp.diff(knots) < 0)[:, None, None], axis=0))
            normal = jnp.matmul(jacobian.T * weight, jacobian, precision="highest") + penalty
            downhill = (weight * residual * jacobian.T).sum(axis=1) - (penalty * knots).sum(axis=1)
            normal += damping + _SEAM_COST * jnp.outer(joint, joint)
            downhill += _SEAM_COST * joint * (level - jnp.sum(joint * knots))
            step = jnp.clip(symmetric_solve(normal, downhill, "gen"), -0.4, 0.4)
            return jnp.clip(knots + step, low, high), None

        knots = lax.scan(improve, jnp.zeros(basis.shape[1], dtype), length=_ITERATIONS)[0]
        return reference * jnp.exp(jnp.matmul(basis, knots, precision="highest"))

    velocity = lax.map(column, jax.tree.map(lambda one: one.reshape(-1, time.size), (rms, weights, known)))
    return Interval(velocity.reshape(rms.shape), imaginary_at(rms, time))


@fast_compile_jit
def imaginary_at(rms: Array, time: Axis) -> Bool[Array, "*x time"]:
    """Where the rms velocity falls so fast that Dix's formula has no real root."""
    moment = rms**2 * jnp.asarray(np.maximum(time.values, 1e-3 * time.step), rms.dtype)
    return jnp.diff(moment, prepend=0 * moment[..., :1]) < 0


def interval_of(rms: Section) -> tuple[Section, float]:
    """The interval velocity by Dix's formula, and the share of columns that needed `dix` instead."""
    z, values = rms.grid.z, rms.values.astype(np.float64)
    if z.size < 2 or z.end <= 0:
        return rms, 0.0
    times = np.maximum(z.values, 0)
    square = np.where(z.values > 0, np.gradient(values**2 * times, z.step, axis=-1), values**2)
    slowest, fastest = _DEEPEST_INVERSION * values.min(axis=-1, keepdims=True), 1.2 * FASTEST_ROCK
    bad = ((square < slowest**2) | (square > np.maximum(fastest, values) ** 2)).any(axis=-1)
    interval = np.sqrt(square.clip(0))
    if bad.any():
        interval[bad] = np.asarray(dix(values[bad].astype(np.float32), z).velocity).clip(None, fastest)
    return replace(rms, values=interval), float(bad.mean())


def rms_of(interval: Section) -> Section:
    """The rms velocity of an interval velocity in time."""
    z, square = interval.grid.z, interval.values.astype(np.float64) ** 2
    mean = np.divide(running_integral(square, z), z.values, out=square, where=z.values > 1e-6 * z.step)
    return replace(interval, values=np.sqrt(mean))


def depth_of(interval: Section, step: float | None = None) -> Section:
    """An interval velocity in time, stretched to depth below the highest point of its datum."""
    depths = running_integral(interval.values.astype(np.float64) / 2, interval.grid.z)
    return _stretched(interval, depths, step, "depth").levelled(hold=True)


def time_of(model: Section, step: float | None = None) -> Section:
    """An interval velocity in depth, stretched to two-way time."""
    times = running_integral(2 / model.values.astype(np.float64), model.grid.z)
    return _stretched(model, times, step, "time")


def smoothed(section: Section, across: float, down: float) -> Section:
    """Gaussian smoothing, with these standard deviations. In depth it smooths slowness, to keep times."""
    grid = section.grid
    widths = [
        min(width / axis.step, axis.size)
        for width, axis in zip([across] * len(grid.lateral) + [down], grid.axes, strict=True)
    ]
    power = -1.0 if grid.domain == "depth" else 1.0
    return replace(section, values=gaussian_filter(section.values**power, widths, mode="nearest") ** power)


def _stretched(section: Section, levels: np.ndarray, step: float | None, domain: str) -> Section:
    """The section on a regular axis of the `levels` that its samples have."""
    if section.grid.z.size < 2 or levels.max() <= 0:
        raise InputError("The velocity has one sample, or none below its datum; give one that reaches down.")
    # As fine as the slow part needs, in one digit, within what SEG-Y's interval field holds.
    fine = float(f"{np.quantile(np.diff(levels), 0.1):.1g}")
    limits = (1e-3, 30) if domain == "depth" else (1e-6, 0.03)
    axis = Axis.covering(0, levels.max(), step or float(np.clip(fine, *limits)))
    grid = replace(section.grid, z=axis, domain=domain)
    check_grid_size(grid.shape, "The velocity")
    check_memory(32 * grid.size, "The velocity")
    columns = zip(*(values.reshape(-1, levels.shape[-1]) for values in (levels, section.values)), strict=True)
    values = np.reshape([np.interp(axis.values, *one) for one in columns], grid.shape)
    return replace(section, values=values, grid=grid)
