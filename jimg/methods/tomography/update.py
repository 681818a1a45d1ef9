"""One Gauss-Newton step of the tomography: the change of velocity that removes the residual moveout.

The logarithm of velocity has a Gaussian prior on its roughness along the image's layers and downward. How
rough it is, and how much the picks scatter, are learnt from the picks (the rule of Fellner and Schall). The
normal equations are block tridiagonal, so the work grows in proportion to the line's length.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jimg.core.arrays import as_array, recomputed, safe_divide, safe_sqrt, smoothstep
from jimg.core.grid import Axis
from jimg.methods.tomography.lattice import KNOTS_DOWN, WINDOW, Lattice, cubic
from jimg.methods.tomography.moveout import Layering, MoveoutPicks
from jimg.methods.tomography.rays import Slabs, incidence_at, reflect

_times = partial(jnp.matmul, precision="highest")
_BLOCK = WINDOW * KNOTS_DOWN
_PASSES = 3
# A knot's standard deviation from the start, if it had no neighbours.
_FREEDOM = 0.5
# The limits on the rms of the knots' second differences: along the layers, then down.
_SMOOTHEST, _ROUGHEST = np.array([0.001, 0.003]), np.array([0.05, 0.15])
# From this lateral roughness to twice it, the smoothing turns to follow the layers. In a smoother earth the
# velocity follows burial, and the image's folds would only mislead it.
_STRUCTURED = 0.008
# The penalty on first differences relative to that on second ones, in the same directions.
_SLOPE = (0.05, 0.02)
# Interference and stretch bend a whole event by about this many periods, however clear it is.
_BENT = 0.02
# So many neighbouring picks share an error.
_SHARED = 3.0
# No step changes the logarithm by much more than this.
_LONGEST_STEP = 0.2
# A share of the diagonal that is added to it, so that float32 can factor the matrix.
_JITTER = 2e-6


class Banded(NamedTuple):
    """A symmetric, positive, block-tridiagonal matrix."""

    diagonal: Float[Array, "block n n"]
    lower: Float[Array, "block n n"]
    """The block under each of the diagonal's. The last is zero."""

    def solve(self, right: Float[Array, "block n"]) -> tuple[Array, "Banded"]:
        """The solution, and the same blocks of the inverse (Takahashi's recursion)."""
        identity = jnp.eye(right.shape[1], dtype=right.dtype)

        def eliminate(above: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple, tuple]:
            diagonal, lower, right = row
            factor = jnp.linalg.cholesky(diagonal * (1 + _JITTER * identity) - above[0])
            root = solve_triangular(factor, identity, lower=True)
            coupling, partial = _times(lower, root.T), _times(root, right - above[1])
            carried = _times(coupling, coupling.T), _times(coupling, partial)
            return carried, (_times(root.T, root), _times(coupling, root), _times(root.T, partial))

        def substitute(below: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple, tuple]:
            inverse, gain, partial = row
            lower = -_times(below[0], gain)
            own = inverse - _times(gain.T, lower), partial - _times(gain.T, below[1])
            return own, (*own, lower)

        nothing = 0 * identity, 0 * right[0]
        rows = lax.scan(eliminate, nothing, (*self, right))[1]
        diagonal, solution, lower = lax.scan(substitute, nothing, rows, reverse=True)[1]
        return solution, Banded(diagonal, lower)

    def trace_with(self, other: "Banded") -> Array:
        """The trace of the product."""
        return jnp.sum(self.diagonal * other.diagonal) + 2 * jnp.sum(self.lower * other.lower)


class VelocityUpdate(NamedTuple):
    """The state of the tomography after a step."""

    change: Float[Array, "knot knot"]
    """The change in the logarithm of velocity since the start."""
    roughness: Float[Array, " 2"]
    covariance: Float[Array, "knot knot knot"]
    """The posterior covariance within each column of knots."""
    moveout: Float[Array, " gather"]
    """The events' rms residual moveout before the step, in periods."""
    events: Float[Array, "gather level"]
    """How many events the step explains."""

    @classmethod
    def none(cls, lattice: Lattice, dtype: jnp.dtype) -> "VelocityUpdate":
        knots, gathers = (lattice.knots.size, KNOTS_DOWN), lattice.gathers.size
        shapes = knots, (*knots, KNOTS_DOWN), (gathers,), (gathers, lattice.levels.size)
        change, *others = (as_array(0, dtype, shape) for shape in shapes)
        return cls(change, as_array(np.sqrt(_SMOOTHEST * _ROUGHEST), dtype), *others)


class Equations(NamedTuple):
    """The picks' linearised equations: `delay + slope @ step` should be noise of unit variance."""

    slope: Float[Array, "gather event offset window"]
    delay: Float[Array, "gather event offset"]
    freedom: Float[Array, "gather event"]
    """How many independent delays an event has."""
    presence: Float[Array, "gather event"]
    moveout: Float[Array, "gather event"]
    depth: Float[Array, "gather event"]


@jax.jit
def equations(events: MoveoutPicks, slabs: Slabs, offsets: Axis, ends: Array, period: float) -> Equations:
    """Traces the picks' rays. `ends` are the first and the last midpoint of each offset class."""
    lattice, dtype = slabs.lattice, events.delay.dtype
    knots, offset = lattice.knots, jnp.asarray(offsets.values, dtype)
    down, grid = lattice.down(lattice.levels, dtype), lattice.grid

    def one(given: tuple[MoveoutPicks, Array, Array]) -> Equations:
        own, x, first = given
        incidence, reached = incidence_at(slabs, x, own.depth, own.dip, offset)
        rays = reflect(slabs, x, own.depth[:, None], own.dip[:, None], incidence)
        position = (rays.x.clip(grid.x.start, grid.x.end) - knots.start) / knots.step - first
        across = cubic(position[..., None] - jnp.arange(WINDOW, dtype=dtype))
        both_legs = jnp.sum(rays.free_time[..., None] * across, -2)
        slope = jnp.tensordot(both_legs, down, (0, 0), precision="highest")
        slope /= (period * jnp.cos(incidence) * jnp.cos(own.dip)[:, None])[..., None, None]
        # Within a Fresnel zone of a class's end, the sum is cut short and its phase turns.
        middle, time = rays.end.mean(axis=-1), rays.time.sum(axis=-1)
        zone = own.depth[:, None] * jnp.sqrt(period / (time + period)) + grid.x.step
        whole = smoothstep(jnp.minimum(middle - ends[0], ends[1] - middle) / zone)
        inside = ((position > 0.5) & (position < WINDOW - 1.5)).all((0, 3))
        precision = own.precision * whole * (reached & rays.arrives.all(axis=-1) & inside)
        widest = (
            3 * jnp.sum(precision * offset**2, 1, keepdims=True) / (precision.sum(1, keepdims=True) + 1e-6)
        )
        bend = _BENT * offset**2 / (widest + 1e-6)
        return event_equations(slope, own.delay, precision, bend, own.presence, own.depth)

    each = events, jnp.asarray(grid.x.values[lattice.columns], dtype), lattice.windows
    return lax.map(recomputed(one), each)


def event_equations(
    slope: Array, delay: Array, precision: Array, bend: Array, presence: Array, depth: Array
) -> Equations:
    """One gather's equations, from its (event, offset) delays and their derivatives in the window's knots.

    `bend` is one standard deviation of an error that all of an event's delays share.
    """
    rows = jnp.concatenate([slope.reshape(*precision.shape, -1), delay[..., None]], axis=-1)
    rows, moveout = jax.vmap(_whitened)(rows, precision, bend)
    freedom = jnp.maximum(safe_divide(precision.sum(1) ** 2, (precision**2).sum(1) + 1e-6) - 1, 0)
    return Equations(rows[..., :-1], rows[..., -1], freedom, presence * smoothstep(freedom), moveout, depth)


def _whitened(rows: Array, precision: Array, bend: Array) -> tuple[Array, Array]:
    """Removes an event's unknown depth from its rows, and whitens them. Also gives its rms moveout."""
    share, root = precision / (precision.sum() + 1e-6), safe_sqrt(precision)
    rows = rows - _times(share, rows)
    moveout = safe_sqrt(jnp.sum(share * rows[:, -1] ** 2))
    bend, rows = root * (bend - jnp.sum(share * bend)), root[:, None] * rows
    # The inverse root of the identity plus the outer product of `bend`.
    size = jnp.sqrt(1 + jnp.sum(bend**2))
    return rows - bend[:, None] * _times(bend, rows) / (size * (size + 1)), moveout


@jax.jit
def improve(
    estimate: VelocityUpdate,
    parts: list[Equations],
    layers: Layering,
    shape: Array,
    lattice: Lattice,
    roughest: float,
) -> VelocityUpdate:
    """Takes the step that fits the equations of the reflections, and of any first arrivals after them.

    `shape` is the `StartModel`'s, and `roughest`, from 0 to 1, limits lateral detail.
    """
    dtype, count = shape.dtype, lattice.knots.size
    known = Equations(*(jnp.hstack(one) for one in zip(*parts, strict=True)))
    steered = smoothstep(lax.stop_gradient(estimate.roughness[0]) / _STRUCTURED - 1)
    prior = _Prior(lattice, Layering(steered * layers.slope, layers.unbroken**steered))
    limit = jnp.asarray(_ROUGHEST, dtype).at[0].mul((_SMOOTHEST[0] / _ROUGHEST[0]).item() ** (1 - roughest))
    padding = (0, lattice.blocks * WINDOW - count), (0, 0)
    change, shape = jnp.pad(estimate.change, padding), jnp.pad(shape, padding)

    def trusted(step: Array) -> tuple[Array, Array]:
        """Each event's robust weight, and the variance of the typical one."""
        moved = moved_by(known.slope, step, lattice)
        misfit = jnp.sum((known.delay + moved) ** 2, axis=-1) / jnp.maximum(known.freedom, 1)
        typical = jnp.exp(jnp.sum(known.presence * jnp.log(misfit + 0.1)) / (known.presence.sum() + 1e-6))
        return known.presence / (1 + misfit / (3 * typical)), typical

    def again(state: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, Array, Array], None]:
        step, roughness, _covariance = state
        trust, typical = trusted(step)
        normal, pull = _normal(known.slope, known.delay, trust / (_SHARED * typical), lattice)
        prices = roughness**-2
        smoothing = jnp.tensordot(prices, prior.pulls(shape + change)[0], 1, precision="highest")
        pull -= smoothing + change / _FREEDOM**2
        step, inverse = prior.added_to(normal, prices).solve(pull.reshape(lattice.blocks, _BLOCK))
        step = step.reshape(change.shape)
        model = shape + change + step
        resolved = prior.freedom(prices) - prices * jnp.stack([inverse.trace_with(p) for p in prior.parts])
        found = (prior.pulls(model)[1] + roughness**2) / (resolved.clip(0) + 1)
        roughness = jnp.clip(jnp.sqrt(found), jnp.asarray(_SMOOTHEST, dtype), limit)
        by_knot = inverse.diagonal.reshape(lattice.blocks, *(2 * (WINDOW, KNOTS_DOWN)))
        covariance = jnp.moveaxis(jnp.diagonal(by_knot, axis1=1, axis2=3), -1, 1)
        return (step, roughness, covariance.reshape(-1, KNOTS_DOWN, KNOTS_DOWN)[:count]), None

    start = jnp.zeros_like(change), jnp.minimum(estimate.roughness, limit), estimate.covariance
    step, roughness, covariance = lax.scan(recomputed(again), start, length=_PASSES)[0]
    trust = trusted(step)[0]
    reflections = parts[0]
    moveout = jnp.sum(reflections.presence * reflections.moveout**2, 1) / (reflections.presence.sum(1) + 1e-6)
    step = _LONGEST_STEP * jnp.tanh(step[:count] / _LONGEST_STEP)
    events = jnp.sum(trust[..., None] * lattice.on_levels(known.depth), axis=1)
    return VelocityUpdate(estimate.change + step, roughness, covariance, safe_sqrt(moveout), events)


def moved_by(slope: Array, step: Array, lattice: Lattice) -> Float[Array, "gather event offset"]:
    """How a step changes the delays."""
    step = jnp.pad(step, ((0, max(WINDOW - len(step), 0)), (0, 0)))
    near = step[lattice.windows[:, None] + np.arange(WINDOW)].reshape(-1, _BLOCK)
    return jnp.einsum("gehw,gw->geh", slope, near, precision="highest")


def _normal(slope: Array, delay: Array, weight: Array, lattice: Lattice) -> tuple[Banded, Array]:
    """The normal equations. Each window lies within a pair of neighbouring blocks."""
    dtype, size = weight.dtype, lattice.blocks * _BLOCK

    def add(sums: tuple[Array, Array], gather: tuple[Array, ...]) -> tuple[tuple[Array, Array], None]:
        slope, delay, weight, first = gather
        weighted = (weight[:, None, None] * slope).reshape(-1, _BLOCK).T
        pair = jnp.minimum(first // WINDOW, lattice.blocks - 2)
        corner = (pair, *(2 * [(first - pair * WINDOW) * KNOTS_DOWN]))
        block = lax.dynamic_slice(sums[0], corner, (1, _BLOCK, _BLOCK))
        block += _times(weighted, slope.reshape(-1, _BLOCK))
        pull = sums[1].at[first * KNOTS_DOWN + np.arange(_BLOCK)].add(-_times(weighted, delay.ravel()))
        return (lax.dynamic_update_slice(sums[0], block, corner), pull), None

    start = jnp.zeros((lattice.blocks - 1, 2 * _BLOCK, 2 * _BLOCK), dtype), jnp.zeros(size, dtype)
    pairs, pull = lax.scan(add, start, (slope, delay, weight, jnp.asarray(lattice.windows)))[0]
    own, following = (jnp.pad(pairs, (ends, (0, 0), (0, 0))) for ends in ((0, 1), (1, 0)))
    normal = Banded(own[:, :_BLOCK, :_BLOCK] + following[:, _BLOCK:, _BLOCK:], own[:, _BLOCK:, :_BLOCK])
    return normal, pull.reshape(-1, KNOTS_DOWN)


class _Prior:
    """Two penalties on roughness: one along the layers, which a fault weakens, and one downward."""

    def __init__(self, lattice: Lattice, layers: Layering) -> None:
        dtype, self.lattice = layers.slope.dtype, lattice
        # The eigenvalues of the first, if the layers were flat, and but for its ends.
        slopes = 4 * np.sin(np.pi / 2 * np.arange(lattice.knots.size) / lattice.knots.size) ** 2
        self.modes = jnp.asarray(slopes**2 + _SLOPE[0] * slopes, dtype)
        # The ground changes fastest at its top, and deep changes are seen only if they are broad.
        prices = np.geomspace(0.25, 4, KNOTS_DOWN)
        self.down = jnp.asarray(np.stack([np.diag(prices), _roughness(KNOTS_DOWN, _SLOPE[1])]), dtype)
        self.rows = (
            _differences(lattice, layers) * jnp.sqrt(prices.astype(dtype) * layers.unbroken)[:, None, :, None]
        )
        real = (np.arange(lattice.blocks * WINDOW) < lattice.knots.size).astype(dtype)
        self.real = real[:, None]
        vertical = jnp.kron(real.reshape(-1, WINDOW, 1) * jnp.eye(WINDOW, dtype=dtype), self.down[1:])
        lateral = _normal(self.rows, 0 * self.rows[..., 0], jnp.ones(self.rows.shape[:2], dtype), lattice)[0]
        self.parts = [lateral, Banded(vertical, 0 * vertical)]

    def pulls(self, model: Array) -> tuple[Array, Array]:
        """Half the gradient of each penalty, and their values."""
        # Velocity rises with burial, which follows no layer, and with age. The likeliest mix is free.
        mean = jnp.sum(model * self.real, axis=0) / self.real.sum() + 0 * model
        rough, trend = (moved_by(self.rows, one, self.lattice) for one in (model - mean, mean))
        rough += trend * jnp.clip(-jnp.sum(rough * trend) / (jnp.sum(trend**2) + 1e-6), 0, 1)
        pull = jnp.einsum("gehw,geh->gw", self.rows, rough, precision="highest")
        windows = self.lattice.windows[:, None] + np.arange(WINDOW)
        lateral = jnp.zeros_like(model).at[windows].add(pull.reshape(-1, WINDOW, KNOTS_DOWN))
        down = _times(model * self.real, self.down[1])
        return jnp.stack([lateral, down]), jnp.stack([jnp.sum(rough**2), jnp.sum(model * down).clip(0)])

    def added_to(self, normal: Banded, prices: Array) -> Banded:
        total = jax.tree.map(lambda own, a, b: own + prices[0] * a + prices[1] * b, normal, *self.parts)
        return total._replace(diagonal=total.diagonal + jnp.eye(_BLOCK, dtype=prices.dtype) / _FREEDOM**2)

    def freedom(self, prices: Array) -> Array:
        """How many of the knots each penalty would govern if there were no picks."""
        lateral = prices[0] * self.modes[:, None, None] * self.down[0]
        vertical = jnp.broadcast_to(prices[1] * self.down[1], lateral.shape)
        total = lateral + vertical + jnp.eye(KNOTS_DOWN, dtype=prices.dtype) / _FREEDOM**2
        inverse = lax.map(jnp.linalg.inv, total)  # Batched LAPACK can deadlock on two CPU devices.
        return jnp.stack([jnp.sum(inverse * lateral), jnp.sum(inverse * vertical)])


def _differences(lattice: Lattice, layers: Layering) -> Float[Array, "gather 3 knot window"]:
    """At each gather's knots, the second difference along the layer, and the first to either side."""
    dtype = layers.slope.dtype
    depths, numbers = (jnp.asarray(v, dtype) for v in (lattice.knot_depths, np.arange(KNOTS_DOWN)))
    sides = np.array([-1, 0, 1])
    reached = depths + (lattice.knots.step * sides[:, None]).astype(dtype) * layers.slope[:, None]
    down = jnp.maximum(1 - jnp.abs(jnp.interp(reached, depths, numbers)[..., None] - numbers), 0)
    own = np.arange(lattice.gathers.size) + 1 - lattice.windows
    across = (own[:, None, None] + sides[:, None] == np.arange(WINDOW)).astype(dtype)
    first = np.sqrt(_SLOPE[0] / 2)
    stencils = np.array([[1, -2, 1], [-first, first, 0], [0, -first, first]], dtype)
    rows = jnp.einsum("es,gsw,gskl->gekwl", stencils, across, down, precision="highest")
    return rows.reshape(*rows.shape[:3], _BLOCK)


def _roughness(size: int, slope_price: float) -> np.ndarray:
    slope, bend = (np.diff(np.eye(size), order, axis=0) for order in (1, 2))
    return bend.T @ bend + slope_price * slope.T @ slope
