"""Choosing the best round of the tomography, and estimating the uncertainty of its velocity and depths."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jimg.core.arrays import safe_divide, safe_sqrt, smoothstep
from jimg.core.grid import Grid
from jimg.methods.tomography.lattice import WINDOW, Lattice, StartModel
from jimg.methods.tomography.update import VelocityUpdate
from jimg.signal.smoothing import along, onto_grid, tent_matrix, window_mean

# A round that changes the velocity at the events by less than this share is the last.
_SETTLED = 0.003
# A later round is preferred while it is within this share of the flattest: few held-out shots alias.
AS_FLAT = 0.03
# Relative errors in velocity and in depth that no moveout shows, such as layers thinner than the knots.
_UNSEEN_VELOCITY, _UNSEEN_DEPTH = 0.01, 0.004
# A body narrower than the spread is smeared between the events above and below it, by this share of itself.
_SMEARED = 0.7
# Below the deepest event the velocity is unconstrained, and may be wrong by up to this share.
_UNSEEN_BELOW = 0.4


class DepthVelocity(NamedTuple):
    """The result of `depth_tomography`. The velocity is interval velocity in m/s."""

    velocity: Float[Array, "x z"]
    uncertainty: Float[Array, "x z"]
    """One standard deviation of the velocity, in m/s."""
    depth_uncertainty: Float[Array, "x z"]
    """The standard deviation in metres that this gives the depth of what is imaged at each point."""
    flatness: Float[Array, " round"]
    """The held-out shots' semblance across offset: with the start, and after each round; NaN once settled."""
    chosen: Array
    """The index in `flatness` of the round that gave `velocity`; 0 if none beat the start."""
    unsettled: Float[Array, "x z"]
    """The change that one more round would make, as a share of the velocity."""
    coarse: Grid
    """The grid of `events`. Its x are the positions of the common-image gathers that were picked."""
    moveout: Float[Array, " gather"]
    """The rms residual moveout of each gather's events, in periods."""
    events: Float[Array, "gather level"]
    """How many events the velocity explains, on `coarse`."""


@jax.jit
def is_settled(before: VelocityUpdate, after: VelocityUpdate, lattice: Lattice) -> Array:
    change = along(lattice.down(lattice.levels, after.change.dtype), (after.change - before.change)[1:-1], 1)
    return jnp.sum(after.events * change**2) <= _SETTLED**2 * after.events.sum()


@jax.jit
def flattest(
    model: StartModel, estimates: list[VelocityUpdate], scores: list[Array], skipped: Bool[Array, " round"]
) -> DepthVelocity:
    """The round whose held-out gathers are flattest. Its covariance and moveout come from the next round."""
    flat = safe_divide(*jnp.stack(scores).sum(axis=-1).T)
    best = jnp.max(flat, where=~skipped, initial=-1)
    good = (flat > flat[0]) & (flat >= best - AS_FLAT * jnp.abs(best)) & ~skipped
    chosen = jnp.max(jnp.arange(len(flat)) * good)
    change = jnp.stack([one.change for one in estimates])[chosen]
    following = jax.tree.map(lambda *values: jnp.stack(values)[chosen + 1], *estimates)
    velocity, wanted = model.velocity(change), model.free * model.lattice.evaluate(following.change - change)
    share, depth = _deviations(model, following, velocity, wanted)
    read = model.lattice.coarse, following.moveout, following.events
    flat = jnp.where(skipped, jnp.nan, flat)
    return DepthVelocity(velocity, velocity * share, depth, flat, chosen, wanted, *read)


def _deviations(
    model: StartModel, last: VelocityUpdate, velocity: Array, wanted: Array
) -> tuple[Array, Array]:
    """The standard deviations of log velocity and of depth. The change still `wanted` counts as error."""
    lattice, dtype, (x, z) = model.lattice, wanted.dtype, model.lattice.grid.axes
    across = tent_matrix(x.values, lattice.gathers, lattice.gathers.step, dtype)

    def variance(rows: Float[Array, "gather z knot"]) -> Array:
        weighted = jnp.matmul(rows, last.covariance[1:-1], precision="highest")
        return along(across, jnp.sum(weighted * rows, axis=-1), 0)

    rows = model.free[lattice.columns, :, None] * lattice.down(z, dtype)
    others = jnp.stack([wanted, model.free * _beyond_events(last.events, lattice)])
    anomaly = jnp.log(velocity / window_mean(velocity, WINDOW // 2 * lattice.stride | 1, 0))
    share = variance(rows) + (_SMEARED * anomaly) ** 2 + jnp.sum(others**2, axis=0) + _UNSEEN_VELOCITY**2
    depth = variance(jnp.cumsum(rows, axis=1)) + jnp.sum(jnp.cumsum(others, axis=-1) ** 2, axis=0)
    depth = z.step**2 * depth + (_UNSEEN_DEPTH * jnp.asarray(z.values, dtype)) ** 2
    return safe_sqrt(share), safe_sqrt(depth)


def _beyond_events(events: Float[Array, "gather level"], lattice: Lattice) -> Float[Array, "x z"]:
    """The relative error of the velocity that comes from lying below the deepest event nearby."""
    deeper = jnp.cumsum(window_mean(events, 5, 0)[:, ::-1], axis=1)[:, ::-1]
    unseen = jnp.cumsum(1 - smoothstep(deeper / 0.3), axis=1)
    seen = jnp.arange(1, events.shape[1] + 1, dtype=events.dtype) - unseen
    share = _UNSEEN_BELOW * jnp.tanh(unseen / jnp.maximum(seen, events.shape[1] / 4))
    return onto_grid(share, lattice.coarse, lattice.grid)
