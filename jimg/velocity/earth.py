"""Fits a layered earth to picked velocities, and gives its rms velocity with an uncertainty.

The logarithm of interval velocity has a Gaussian prior: a trend, layers, and lateral changes of two lengths.
It is a sum of modes, the leading eigenvectors of that prior's covariance. Long-wavelength statics bias the
picks and are no part of the earth, so they are fitted beside it. How large each of these is, and how much the
picks scatter, is learnt from the picks (MacKay's evidence rule). The posterior's covariance gives the
uncertainty.
"""

import math
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jimg.core.arrays import positive_inverse, recomputed, safe_divide, safe_sqrt, smoothstep
from jimg.core.grid import Axis, Grid
from jimg.signal.smoothing import gaussian, onto_grid

_LAYERS = 28
# The lengths of lateral change in spreads, and the most modes of each. Moveout cannot resolve shorter ones.
_LATERAL = ((2.5, 8), (0.5, 28))
# The same for statics. Shorter ones are left to residual statics.
_DELAYS = (0.36, 40)
_PER_SPREAD, _MOST_INDEPENDENT = 6.0, 120.0
LATE_WAVELET = 0.42
"""A wavelet that is late by 1 % of its event's time lowers the best hyperbola's velocity by this many %."""
_ITERATIONS = 10
# Prior standard deviations: of the layers and the two lateral changes in log velocity, of statics in periods.
_EXPECTED = np.array([0.12, 0.03, 0.008, 0.12])
# The picks' expected scatter about the fit, in their own standard deviations.
_SCATTER = 0.7
# The error of the best pick, and of one that is mostly a guess. Picks are alike over this many periods.
_FINEST, _VAGUE, _ALIKE = 0.0015, 0.04, 2.0
# A pick this far from the earth, in log velocity, is of another event: on the cleanest line, and on any.
_OWN_EVENT = (0.025, 0.1)
# Departures of the picks from those about them: one that tells of structure, and one that is a wrong pick.
_STRUCTURE, _WILD = 0.06, 0.3
# Under such structure, the velocity's variance is so many times that of the departures.
_MISLED = 12.0
# Errors that no fit sees: shares of the picks' own, which all places have in common; of the rays'
# bending; and of a period in an event's time, at sea and on land, where the weathering rings.
_COMMON, _UNSEEN_BENDING, _UNSEEN_PERIODS = 0.9, 0.3, (0.08, 0.12)
_einsum = partial(jnp.einsum, precision="highest")


def lateral_modes(coarse: Grid, spread: float) -> tuple[Float[np.ndarray, "place mode"], np.ndarray]:
    """The modes along the line and the group of each: a constant, then long and short changes."""
    modes = [np.ones((coarse.size // coarse.z.size, 1))]
    modes += [_smooth_shapes(coarse, length * spread, most, centred=True) for length, most in _LATERAL]
    return np.hstack(modes), np.repeat(np.arange(len(modes)), [one.shape[1] for one in modes])


def vertical_modes(time: Axis, period: float, weight: Array) -> Float[Array, "time mode"]:
    """The modes in time: three for a trend that levels off below the last event, then the layers'."""
    times = np.maximum(time.values, 0)
    lag = _lags(np.log(times + 10 * period))
    layers = _leading(0.6 * (1 + lag / 0.35) * np.exp(-lag / 0.35) + 0.4 * np.exp(-lag / 0.12), _LAYERS)
    along, seen = jnp.asarray(times / times[-1], weight.dtype), weight.sum(axis=0) + 1e-6
    last = 1.3 * (jnp.sum(seen * along**6) / seen.sum()) ** (1 / 6)
    share = along / (along**4 + last**4) ** 0.25
    early = 10 * period / times[-1] / last
    compaction = 0.3 * jnp.log((share + early) / (0.5 + early))
    trend = jnp.stack([jnp.ones_like(share), share - 0.5, compaction], axis=1)
    return jnp.concatenate([trend, jnp.asarray(layers, weight.dtype)], axis=1)


def statics_effects(
    coarse: Grid, spread: float, velocity: Float[Array, "place time"], reach: Float[Array, "place time"]
) -> Float[Array, "place mode time"]:
    """How one second of each pattern of statics changes the logarithm of the stacking velocity.

    Statics s(x) of wavenumber k curve a CMP gather by s k² h² / 4 at offset h, which passes for a change of s
    k² v² t / 4: it grows with time, as no change in the rock does. Offsets longer than the wave fade it.
    """
    length, most = _DELAYS
    shapes = _smooth_shapes(coarse, length * spread, most, centred=False)
    laid = shapes.reshape(*coarse.shape[:-1], -1)
    slopes = sum(
        np.sum(np.diff(laid, axis=k).reshape(-1, shapes.shape[1]) ** 2, axis=0) / axis.step**2
        for k, axis in enumerate(coarse.lateral)
    )
    square = jnp.asarray(slopes / np.sum(shapes**2, axis=0), velocity.dtype)[:, None]
    times = jnp.asarray(coarse.z.values.clip(0), velocity.dtype)
    curving = square * (velocity**2 * times / 4)[:, None]
    effect = jnp.asarray(shapes, velocity.dtype)[..., None] * curving
    return effect * jnp.exp(-curving * (reach * times)[:, None] / 12)


def independence(coarse: Grid, spread: float) -> float:
    """The weight of one column's pick. It is under one, since neighbouring picks share their errors."""
    count = math.prod(max(_PER_SPREAD * axis.size * axis.step / spread, 1) for axis in coarse.lateral)
    return count / (1 + count / _MOST_INDEPENDENT) / (coarse.size // coarse.z.size)


def _smooth_shapes(coarse: Grid, length: float, most: int, *, centred: bool) -> np.ndarray:
    each = [_leading(np.exp(-0.5 * (_lags(axis.values) / length) ** 2), most) for axis in coarse.lateral]
    shapes = reduce(np.kron, each)
    shapes = shapes - centred * shapes.mean(axis=0)
    size = np.mean(shapes**2, axis=0)
    return shapes[:, np.argsort(-size)[: np.clip(np.sum(size > 2e-3), 1, most)]]


def _lags(values: np.ndarray) -> np.ndarray:
    return np.abs(values[:, None] - values)


def _leading(covariance: np.ndarray, most: int) -> np.ndarray:
    """The columns whose unit combinations have nearly this covariance."""
    powers, shapes = np.linalg.eigh(covariance)
    return (shapes * np.sqrt(powers.clip(0)))[:, : -most - 1 : -1]


class WaterLayer(NamedTuple):
    """The water layer of a marine line."""

    floor: Float[ArrayLike, "*x"]
    """The time of the sea floor's reflection."""
    velocity: ArrayLike


class SpectrumPicks(NamedTuple):
    """The velocities that flatten the common-image gathers, on a coarse grid."""

    level: Float[Array, "*x time"]
    """The logarithm of the velocity."""
    spread: Float[Array, "*x time"]
    """Its standard deviation."""
    presence: Float[Array, "*x time"]
    """From 0 to 1: how surely an event is there, and not only a plausible curve."""
    reach: Float[Array, "*x time"]
    """(offset / (velocity * time))² of the live offsets: how wide the rays' angles are."""


class FitSetting(NamedTuple):
    """What the fit needs beside the picks: its two grids, the scales of the survey, and the water."""

    coarse: Grid
    grid: Grid
    period: ArrayLike
    nominal_period: float
    """Near `period`, and never traced."""
    spread: float
    bounds: tuple[ArrayLike, ArrayLike]
    """Of the interval velocity."""
    water: WaterLayer | None
    delay: ArrayLike
    """How long after its ray a wavelet's energy arrives."""


class EarthFit(NamedTuple):
    """The fitted velocity, on the image's grid."""

    velocity: Float[Array, "*x time"]
    """The rms velocity."""
    flattening: Float[Array, "*x time"]
    """The velocity to migrate with: straight rays stand in for bent ones, and it follows each event."""
    uncertainty: Float[Array, "*x time"]
    """One standard deviation of `velocity`, as a share of it."""
    residual: Float[Array, "*x time"]
    """Of each pick's log velocity, on the coarse grid."""


def fit_earth(picks: SpectrumPicks, setting: FitSetting, stiffness: ArrayLike = 1.0) -> EarthFit:
    """Gauss-Newton with robust weights. `stiffness` divides the lateral changes that are expected."""
    coarse, dtype, time = setting.coarse, picks.level.dtype, setting.coarse.z
    level, spread, presence, reach = (values.reshape(-1, time.size) for values in picks)
    lateral, group = lateral_modes(coarse, setting.spread)
    lateral, vertical = jnp.asarray(lateral, dtype), vertical_modes(time, setting.nominal_period, presence)
    # Between events the picks are interpolated, and count for little. Near the surface they count for
    # almost nothing, since no event shows the weathering.
    guessed = 0.2 * smoothstep(jnp.asarray(time.values / setting.period / 4 - 1, dtype)) + 3e-3
    # All places share a vague guess, so it counts for less still.
    weight = (guessed + presence**2) / (1 + (spread / _VAGUE) ** 4)
    weight *= independence(coarse, setting.spread) * time.step / (_ALIKE * setting.period)
    sure = 1 / (spread**2 + 0.01**2)
    rough = _departures(level, sure, setting)
    # Every parameter belongs to the trend, which is free, or to a group whose size is learnt.
    is_layer = np.arange(vertical.shape[1]) >= 3
    group = np.where(group[:, None] == 0, is_layer - 1, group[:, None]).ravel()
    count, modes = group.size, vertical.shape[1]
    statics = setting.period * statics_effects(coarse, setting.spread, jnp.exp(level), reach)
    # What statics do to the whole line alike cannot be told from rock, and only adds to the uncertainty.
    share = jnp.sum(1 / (spread**2 + _FINEST**2), axis=1)[:, None, None]
    common = jnp.sum(share * statics, axis=0) / share.sum()
    statics -= common
    group = np.append(group, np.full(statics.shape[1], len(_EXPECTED) - 1))
    member = jnp.asarray(group == np.arange(len(_EXPECTED))[:, None], dtype)
    expected = jnp.asarray(_EXPECTED, dtype) / jnp.sqrt(jnp.stack([1, stiffness, stiffness, 1]).astype(dtype))
    reference = level.mean()
    wet = _wetness(setting, coarse, dtype).reshape(-1, time.size)
    # For all the modes at once, a product is much faster than XLA's cumulative sum.
    averaging = _running_mean(jnp.eye(time.size, dtype=dtype), time)

    def logarithm(model: Array) -> Array:
        return reference + _einsum("xk,kj,tj->xt", lateral, model[:count].reshape(-1, modes), vertical)

    def static_bias(model: Array) -> Array:
        return _einsum("xmt,m->xt", statics, model[count:])

    def improve(state: tuple[Array, ...], tolerance: Array) -> tuple[tuple[Array, ...], None]:
        model, sizes, scatter, _, _ = state
        dry, slope = _bounded(logarithm(model), setting.bounds)
        square = _with_water(dry, wet, setting.water) ** 2
        mean_square = _running_mean(square, time)
        residual = level - jnp.log(mean_square) / 2 - _bending(square, reach, setting) - static_bias(model)
        change = ((1 - wet) * slope * dry**2)[:, None] * vertical.T
        change = _einsum("xjs,st->xjt", change, averaging) / mean_square[:, None]
        every = jnp.concatenate([change, statics, residual[:, None]], axis=1)
        variance = _FINEST**2 + (scatter * spread) ** 2 + (rough**2 / _WILD) ** 2
        trust = weight * (1 - wet) / (1 + residual**2 / (8 * variance + tolerance**2))
        precision = trust / variance
        products = _einsum("xit,xjt->xij", every * precision[:, None], every)
        normal, pull = _normal_equations(products, lateral, modes)
        prior = (1 - member.sum(axis=0)) + jnp.sum(member / sizes[:, None] ** 2, axis=0)
        covariance = positive_inverse(normal + jnp.diag(prior))
        step = jnp.sum(covariance * (pull - prior * model), axis=1)
        model = model + step / jnp.hypot(1, 2 * jnp.abs(logarithm(step) - reference).max())
        known = 1 - prior * jnp.diag(covariance)
        sizes = jnp.sqrt((jnp.sum(member * model**2, 1) + 2 * expected**2) / (jnp.sum(member * known, 1) + 2))
        # Long delays are seldom larger, and wild picks must not be put down to them.
        sizes = sizes.at[-1].min(2 * expected[-1])
        freedom = jnp.maximum(trust.sum() - known.sum(), 0.2 * trust.sum())
        ratio = (jnp.sum(trust * residual**2 / variance) + 10 * (_SCATTER / scatter) ** 2) / (freedom + 10)
        # While the model is still far off, its misfit is no measure of the picks.
        scatter *= (1.3 * ratio) ** jnp.where(tolerance < 0.07, 0.5, 0)
        by_mode = covariance[:count, :count].reshape(2 * (lateral.shape[1], modes))
        local = _einsum("xkl,kilj->xij", lateral[:, :, None] * lateral[:, None], by_mode)
        error_variance = jnp.sum(_einsum("xij,xjt->xit", local, change) * change, axis=1)
        return (model, sizes, scatter, error_variance, residual), None

    start = jnp.zeros(group.size, dtype), expected, jnp.asarray(4 * _SCATTER, dtype), 0 * level, 0 * level
    tolerances = jnp.asarray(np.append([3, 1, 0.3], np.geomspace(0.1, 0.01, _ITERATIONS - 3)), dtype)
    model, sizes, _, error_variance, residual = jax.lax.scan(recomputed(improve), start, tolerances)[0]

    dry = _bounded(logarithm(model), setting.bounds)[0]
    square = _with_water(dry, wet, setting.water) ** 2
    bending = _bending(square, reach, setting)
    times = jnp.asarray(jnp.maximum(time.values, setting.period), dtype)
    late = _UNSEEN_PERIODS[setting.water is None] * setting.period / times
    error_variance += (_UNSEEN_BENDING * bending) ** 2 + late**2
    error_variance += jnp.sum((sizes[-1] * common) ** 2, axis=0)
    own = 1 / _nearby(1 / (spread**2 + _FINEST**2), setting)
    # Where the picks change much within a spread, moveout no longer measures the rock under the midpoint.
    structure = _nearby(sure * rough**2, setting, 1.0, 8.0) / _nearby(sure, setting, 1.0, 8.0)
    structure *= _MISLED * structure / (structure + _STRUCTURE**2)
    error_variance += (1 - wet) * jnp.hypot(_COMMON**2 * own, _nearby(residual, setting) ** 2 + structure)
    excess = _excess(picks, jnp.log(_running_mean(square, time)) / 2, bending + static_bias(model), setting)
    dry, excess, error_variance = (
        onto_grid(v.reshape(coarse.shape), coarse, setting.grid) for v in (dry, excess, error_variance)
    )
    interval = _with_water(dry, _wetness(setting, setting.grid, dtype), setting.water)
    velocity = jnp.sqrt(_running_mean(interval**2, setting.grid.z))
    flattening = velocity * jnp.exp(excess)
    return EarthFit(velocity, flattening, safe_sqrt(error_variance), residual.reshape(coarse.shape))


def _departures(level: Array, sure: Array, setting: FitSetting) -> Array:
    """How far each pick lies from a robust mean of those within a spread length."""

    def again(rough: Array, _: None) -> tuple[Array, None]:
        weight = sure / (1 + (3 * rough / _WILD) ** 2)
        return level - _nearby(weight * level, setting, 0.8) / _nearby(weight, setting, 0.8), None

    return jax.lax.scan(recomputed(again), 0 * level, length=4)[0]


def _nearby(values: Array, setting: FitSetting, spreads: float = 0.2, periods: float = 0.7) -> Array:
    """The Gaussian mean of (place, time) values, over so many spread lengths and periods."""
    *lateral, time = setting.coarse.axes
    across = [spreads * setting.spread / axis.step for axis in lateral]
    widths = [*across, periods * setting.period / time.step]
    return gaussian(values.reshape(setting.coarse.shape), widths).reshape(values.shape)


def _normal_equations(products: Array, lateral: Array, modes: int) -> tuple[Array, Array]:
    """The matrix and the right side, from each place's products of modes, statics and residual."""
    earth, rest = products[:, :modes], products[:, modes:, modes:].sum(axis=0)
    own = _einsum("xkl,xij->kilj", lateral[:, :, None] * lateral[:, None], earth[..., :modes])
    across = _einsum("xk,xim->kim", lateral, earth[..., modes:]).reshape(-1, len(rest))
    whole = jnp.block([[own.reshape(len(across), -1), across], [across.T, rest]])
    return whole[:-1, :-1], whole[:-1, -1]


def _excess(picks: SpectrumPicks, level: Array, bending: Array, setting: FitSetting) -> Array:
    """The log ratio of the migration velocity to the rms velocity, whose logarithm is `level`.

    It holds the rays' bending, and what clear events still ask for because of statics and small anomalies.
    """
    coarse = setting.coarse
    across, down = np.array([setting.spread / a.step for a in coarse.lateral]), setting.period / coarse.z.step
    bending = gaussian(bending.reshape(coarse.shape), [*(across / 2), down / 2])
    residual = picks.level - level.reshape(coarse.shape) - bending
    # On a clean line a pick that strays is a diffraction's flank, and following it would draw a tail.
    usual = safe_divide(jnp.sum(picks.presence * jnp.hypot(residual, 1e-3)), picks.presence.sum())
    trust = picks.presence * jnp.exp(-((residual / jnp.clip(4 * usual, *_OWN_EVENT)) ** 2))
    widths = [*(0.12 * across), down / 2]
    return bending + gaussian(trust * residual, widths) / (gaussian(trust, widths) + 0.1)


def _running_mean(values: Array, time: Axis) -> Array:
    """The mean from time zero to each time, along the last axis. The first value holds above it."""
    ends = np.maximum(time.values, 0) + 1e-6 * time.step
    between = (values + jnp.concatenate([values[..., :1], values[..., :-1]], axis=-1)) / 2
    steps, ends = (jnp.asarray(v, values.dtype) for v in (np.diff(ends, prepend=0), ends))
    return jnp.cumsum(between * steps, axis=-1) / ends


def _bounded(logarithm: Array, bounds: tuple[ArrayLike, ArrayLike]) -> tuple[Array, Array]:
    """The velocity, eased into its bounds, and the slope of its logarithm."""
    low, high = (20 * (logarithm - jnp.log(bound)) for bound in bounds)
    eased = jnp.log(bounds[0]) + (jax.nn.softplus(low) - jax.nn.softplus(high)) / 20
    return jnp.exp(eased), jax.nn.sigmoid(low) - jax.nn.sigmoid(high)


def _wetness(setting: FitSetting, grid: Grid, dtype: jnp.dtype) -> Array:
    """One in the water and zero below it."""
    if setting.water is None:
        return jnp.zeros(grid.shape, dtype)
    floor = jnp.broadcast_to(jnp.asarray(setting.water.floor, dtype)[..., None], setting.coarse.shape)
    below = jnp.asarray(grid.z.values, dtype) - onto_grid(floor, setting.coarse, grid)
    return jnp.clip(1 - below / grid.z.step, 0, 1)


def _with_water(dry: Array, wet: Array, water: WaterLayer | None) -> Array:
    return dry if water is None else jnp.sqrt(dry**2 + wet * (jnp.asarray(water.velocity) ** 2 - dry**2))


def _bending(square: Array, reach: Array, setting: FitSetting) -> Array:
    """The logarithm of the best hyperbola's velocity over the rms velocity.

    Rays bend in layers, which makes it faster (the series' fourth order, damped). A wavelet that is
    late makes it slower.
    """
    time = setting.coarse.z
    unit = square / square.mean()
    unevenness = safe_divide(_running_mean(unit**2, time), _running_mean(unit, time) ** 2)
    times = jnp.asarray(jnp.maximum(time.values, 3 * setting.period), square.dtype)
    return ray_bending(unevenness, reach) - LATE_WAVELET * setting.delay / times


def ray_bending(unevenness: Any, reach: Any) -> Any:
    """How much bent rays raise the logarithm of the best hyperbola's velocity.

    `unevenness` is the mean fourth power of the velocity above, over the square of its mean square.
    """
    return (unevenness - 1) * reach / 8 / (1 + unevenness * reach / 4)
