"""The earth that explains picked velocities: bounded interval velocities, with their uncertainty.

The logarithm of interval velocity has a Gaussian prior: a trend, layers, and lateral changes of two
lengths. How large the layers and the lateral changes are, and how much the picks scatter, are learnt from
the picks (MacKay's evidence rule). The posterior's covariance gives the uncertainty.
"""

import math
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve
from jaxtyping import Array, ArrayLike, Float

from jimg.core.arrays import safe_divide, safe_sqrt
from jimg.core.grid import Axis, Grid
from jimg.signal.smoothing import gaussian
from jimg.signal.tents import onto_grid

FASTEST_ROCK = 7000.0
"""In m/s."""
_LAYERS, _ITERATIONS = 28, 10
# The lengths of lateral change in spreads, and the most modes of each. Moveout cannot resolve shorter ones.
_LATERAL = ((2.5, 8), (0.5, 28))
# What is expected of the layers, of each lateral change, and of the picks' scatter in their resolution.
_EXPECTED = np.array([0.12, 0.03, 0.012])
_SCATTER = 0.15
_PER_SPREAD, _MOST_INDEPENDENT = 6.0, 120.0
# No pick is better than this; a path with no event on it is this vague.
_FINEST, _VAGUE = 0.003, 0.25
# A pick farther than this from the earth, in log velocity, is of another event.
_OWN_EVENT = 0.1
# Errors that no fit sees: shares of the velocity, of the rays' bending, and of a period in an event's time.
_UNSEEN, _UNSEEN_BENDING, _UNSEEN_PERIODS = 0.003, 0.4, 0.1


class Water(NamedTuple):
    floor: Float[ArrayLike, "*x"]
    """The time of the sea floor's reflection."""
    velocity: ArrayLike


class EventPicks(NamedTuple):
    """Velocities that flatten gathers, on a coarse grid."""

    level: Float[Array, "*x time"]
    """The logarithm."""
    weight: Float[Array, "*x time"]
    """It adds up to about one over the wavelet of a sure event."""
    presence: Float[Array, "*x time"]
    """From 0 to 1: how sure an event is, all through its wavelet."""
    resolution: Float[Array, "*x time"]
    """The change of `level` that would matter, given the moveout and the noise."""
    reach: Float[Array, "*x time"]
    """The square of the live offsets' length, over that of velocity times time."""


class Setting(NamedTuple):
    """What is known beside the picks."""

    coarse: Grid
    grid: Grid
    period: float
    spread: float
    bounds: tuple[ArrayLike, ArrayLike]
    """Of the interval velocity."""
    water: Water | None
    delay: ArrayLike
    """How long after its ray a wavelet's energy arrives."""


class Earth(NamedTuple):
    velocity: Float[Array, "*x time"]
    """The rms velocity."""
    flattening: Float[Array, "*x time"]
    """The velocity to migrate with: straight rays stand in for bent ones, and it follows each event."""
    uncertainty: Float[Array, "*x time"]
    """One standard deviation of `velocity`, as a share of it."""
    residual: Float[Array, "*x time"]
    """Of each pick's log velocity, on the coarse grid."""


def fit_earth(picks: EventPicks, setting: Setting, stiffness: ArrayLike = 1.0) -> Earth:
    """Gauss-Newton with robust weights. `stiffness` divides the lateral changes that are expected."""
    coarse, dtype, time = setting.coarse, picks.level.dtype, setting.coarse.z
    level, weight, _, resolution, reach = (values.reshape(-1, time.size) for values in picks)
    lateral, group = _lateral_modes(coarse, setting.spread)
    lateral, vertical = jnp.asarray(lateral, dtype), _vertical_modes(time, setting.period, weight)
    weight = weight * _independence(coarse, setting.spread)
    # Every parameter belongs to the trend, which is free, or to a group whose size is learnt.
    is_layer = np.arange(vertical.shape[1]) >= 3
    group = np.where(group[:, None] == 0, is_layer - 1, group[:, None]).ravel()
    member = jnp.asarray(group == np.arange(len(_EXPECTED))[:, None], dtype)
    expected = jnp.asarray(_EXPECTED, dtype) / jnp.sqrt(jnp.stack([1, stiffness, stiffness]).astype(dtype))
    reference = jnp.sum((weight + 1e-4) * level) / jnp.sum(weight + 1e-4)
    wet = _wetness(setting, coarse, dtype).reshape(-1, time.size)
    vague = 2 / level.size / _VAGUE**2

    def over_wavelet(values: Array) -> Array:
        """(x, any, time) means over each event: its flanks want a fall in velocity that is not real."""
        widths, each = (None, None, 0.7 * setting.period / time.step), weight[:, None] + 1e-6
        return gaussian(each * values, widths) / gaussian(each, widths)

    def logarithm(model: Array) -> Array:
        free = jnp.einsum(
            "xk,kj,tj->xt", lateral, model.reshape(lateral.shape[1], -1), vertical, precision="highest"
        )
        return reference + free

    def improve(state: tuple[Array, ...], tolerance: Array) -> tuple[tuple[Array, ...], None]:
        model, sizes, scatter, _, _ = state
        dry, slope = _bounded(logarithm(model), setting.bounds)
        square = _with_water(dry, wet, setting.water) ** 2
        mean_square = _running_mean(square, time)
        residual = level - jnp.log(mean_square) / 2 - _bending(square, reach, setting)
        change = (
            _running_mean(((1 - wet) * slope * dry**2)[:, None] * vertical.T, time) / mean_square[:, None]
        )
        residual, change = over_wavelet(residual[:, None])[:, 0], over_wavelet(change)
        variance = _FINEST**2 + (scatter * resolution) ** 2
        trust = weight / (1 + residual**2 / (6 * variance + tolerance**2)) ** 2
        precision = trust / variance + vague
        blocks = jnp.einsum("xit,xjt->xij", change * precision[:, None], change, precision="highest")
        normal = jnp.einsum(
            "xkl,xij->kilj", lateral[:, :, None] * lateral[:, None], blocks, precision="highest"
        )
        pull = jnp.matmul(
            lateral.T, jnp.sum(change * (precision * residual)[:, None], -1), precision="highest"
        )
        prior = (1 - member.sum(axis=0)) + jnp.sum(member / sizes[:, None] ** 2, axis=0)
        covariance = _inverse(normal.reshape(model.size, -1) + jnp.diag(prior))
        step = jnp.sum(covariance * (pull.ravel() - prior * model), axis=1)
        model = model + step / jnp.hypot(1, 2 * jnp.abs(logarithm(step) - reference).max())
        known = 1 - prior * jnp.diag(covariance)
        sizes = jnp.sqrt((jnp.sum(member * model**2, 1) + 2 * expected**2) / (jnp.sum(member * known, 1) + 2))
        freedom = jnp.maximum(trust.sum() - known.sum(), 0.2 * trust.sum())
        ratio = (jnp.sum(trust * residual**2 / variance) + 3 * (_SCATTER / scatter) ** 2) / (freedom + 3)
        # While the model is still far off, its misfit is no measure of the picks.
        scatter *= (1.3 * ratio) ** jnp.where(tolerance < 0.07, 0.5, 0)
        by_mode = covariance.reshape(2 * (lateral.shape[1], vertical.shape[1]))
        local = jnp.einsum(
            "xkl,kilj->xij", lateral[:, :, None] * lateral[:, None], by_mode, precision="highest"
        )
        doubt = jnp.sum(jnp.matmul(local, change, precision="highest") * change, axis=1)
        return (model, sizes, scatter, doubt, residual), None

    start = jnp.zeros(group.size, dtype), expected, jnp.asarray(_SCATTER, dtype), 0 * level, 0 * level
    tolerances = jnp.asarray(np.append([3, 1, 0.3], np.geomspace(0.1, 0.01, _ITERATIONS - 3)), dtype)
    model, _, _, doubt, residual = jax.lax.scan(improve, start, tolerances)[0]

    dry = _bounded(logarithm(model), setting.bounds)[0]
    square = _with_water(dry, wet, setting.water) ** 2
    bending = _bending(square, reach, setting)
    times = jnp.asarray(np.maximum(time.values, setting.period), dtype)
    doubt += _UNSEEN**2 + (_UNSEEN_BENDING * bending) ** 2 + (_UNSEEN_PERIODS * setting.period / times) ** 2
    excess = _excess(picks, jnp.log(_running_mean(square, time)) / 2, bending, setting)
    dry, excess, doubt = (
        onto_grid(v.reshape(coarse.shape), coarse, setting.grid) for v in (dry, excess, doubt)
    )
    interval = _with_water(dry, _wetness(setting, setting.grid, dtype), setting.water)
    velocity = jnp.sqrt(_running_mean(interval**2, setting.grid.z))
    return Earth(velocity, velocity * jnp.exp(excess), safe_sqrt(doubt), residual.reshape(coarse.shape))


def _excess(picks: EventPicks, level: Array, bending: Array, setting: Setting) -> Array:
    """The logarithm of the velocity that flattens the gathers, over the rms one, whose logarithm is `level`.

    Beside the bending, sure events keep what they want of statics and anomalies too small for the earth.
    """
    coarse = setting.coarse
    widths = np.array(
        [*(setting.spread / axis.step for axis in coarse.lateral), setting.period / coarse.z.step]
    )
    bending = gaussian(bending.reshape(coarse.shape), list(widths / 2))
    residual = picks.level - level.reshape(coarse.shape) - bending
    trust = picks.presence * jnp.exp(-((residual / _OWN_EVENT) ** 2))
    widths = [*(0.12 * widths[:-1]), 0.5 * widths[-1]]
    return bending + gaussian(trust * residual, widths) / (gaussian(trust, widths) + 0.1)


def _lateral_modes(coarse: Grid, spread: float) -> tuple[np.ndarray, np.ndarray]:
    """(place, mode) shapes, the first one constant, and the group of each."""
    modes, groups = [np.ones((coarse.size // coarse.z.size, 1))], [0]
    for group, (length, most) in enumerate(_LATERAL, 1):
        each = [
            _leading(np.exp(-0.5 * (_lags(axis.values) / length / spread) ** 2), most)
            for axis in coarse.lateral
        ]
        shapes = reduce(np.kron, each)
        shapes = shapes - shapes.mean(axis=0)
        size = np.mean(shapes**2, axis=0)
        kept = np.argsort(-size)[: np.clip(np.sum(size > 2e-3), 1, most)]
        modes.append(shapes[:, kept])
        groups += [group] * len(kept)
    return np.hstack(modes), np.array(groups)


def _vertical_modes(time: Axis, period: float, weight: Array) -> Array:
    """(time, mode): three of the trend, which levels off below the last event, then those of the layers."""
    times = np.maximum(time.values, 0)
    lag = _lags(np.log(times + 10 * period))
    layers = _leading(0.6 * (1 + lag / 0.35) * np.exp(-lag / 0.35) + 0.4 * np.exp(-lag / 0.12), _LAYERS)
    along, seen = jnp.asarray(times / times[-1], weight.dtype), weight.sum(axis=0) + 1e-6
    last = 1.3 * (jnp.sum(seen * along**6) / seen.sum()) ** (1 / 6)
    share = along / (along**4 + last**4) ** 0.25
    early = 10 * period / times[-1] / last
    trend = jnp.stack(
        [jnp.ones_like(share), share - 0.5, 0.3 * jnp.log((share + early) / (0.5 + early))], axis=1
    )
    return jnp.concatenate([trend, jnp.asarray(layers, weight.dtype)], axis=1)


def _lags(values: np.ndarray) -> np.ndarray:
    return np.abs(values[:, None] - values)


def _leading(covariance: np.ndarray, most: int) -> np.ndarray:
    """The columns whose unit combinations have nearly this covariance."""
    powers, shapes = np.linalg.eigh(covariance)
    return (shapes * np.sqrt(powers.clip(0)))[:, : -most - 1 : -1]


def _independence(coarse: Grid, spread: float) -> float:
    """What one column's pick is worth: neighbours share their errors, and all share some."""
    count = math.prod(max(_PER_SPREAD * axis.size * axis.step / spread, 1) for axis in coarse.lateral)
    return count / (1 + count / _MOST_INDEPENDENT) / (coarse.size // coarse.z.size)


def _running_mean(values: Array, time: Axis) -> Array:
    """From time zero to each time, along the last axis. The first value holds above the first time."""
    ends = np.maximum(time.values, 0) + 1e-6 * time.step
    between = (values + jnp.concatenate([values[..., :1], values[..., :-1]], axis=-1)) / 2
    steps, ends = (jnp.asarray(v, values.dtype) for v in (np.diff(ends, prepend=0), ends))
    return jnp.cumsum(between * steps, axis=-1) / ends


def _bounded(logarithm: Array, bounds: tuple[ArrayLike, ArrayLike]) -> tuple[Array, Array]:
    """The velocity, eased into its bounds, and the slope of its logarithm."""
    low, high = (20 * (logarithm - jnp.log(bound)) for bound in bounds)
    eased = jnp.log(bounds[0]) + (jax.nn.softplus(low) - jax.nn.softplus(high)) / 20
    return jnp.exp(eased), jax.nn.sigmoid(low) - jax.nn.sigmoid(high)


def _wetness(setting: Setting, grid: Grid, dtype: jnp.dtype) -> Array:
    """One in the water and zero below it."""
    if setting.water is None:
        return jnp.zeros(grid.shape, dtype)
    floor = jnp.broadcast_to(jnp.asarray(setting.water.floor, dtype)[..., None], setting.coarse.shape)
    below = jnp.asarray(grid.z.values, dtype) - onto_grid(floor, setting.coarse, grid)
    return jnp.clip(1 - below / grid.z.step, 0, 1)


def _with_water(dry: Array, wet: Array, water: Water | None) -> Array:
    return dry if water is None else jnp.sqrt(dry**2 + wet * (jnp.asarray(water.velocity) ** 2 - dry**2))


def _bending(square: Array, reach: Array, setting: Setting) -> Array:
    """The logarithm of the best hyperbola's velocity over the rms velocity.

    Rays bend in layers, which makes it faster (the series' fourth order, damped). A wavelet that is
    late makes it slower.
    """
    time = setting.coarse.z
    unit = square / square.mean()
    unevenness = safe_divide(_running_mean(unit**2, time), _running_mean(unit, time) ** 2)
    faster = (unevenness - 1) * reach / 8 / (1 + unevenness * reach / 4)
    return faster - 0.42 * setting.delay / jnp.asarray(
        np.maximum(time.values, 3 * setting.period), square.dtype
    )


def _inverse(matrix: Array) -> Array:
    """Of a positive matrix, scaled so that float32 is enough."""
    scale, identity = jax.lax.rsqrt(jnp.diag(matrix)), jnp.eye(len(matrix), dtype=matrix.dtype)
    return (
        scale
        * solve(scale * matrix * scale[:, None] + 2e-6 * identity, identity, assume_a="pos")
        * scale[:, None]
    )
