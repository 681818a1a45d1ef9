"""The start, and where and how a spline may change it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jimg.core.arrays import as_float
from jimg.core.errors import InputError
from jimg.methods.depth.lattice import Lattice
from jimg.signal.interpolation import sample_traces
from jimg.velocity.earth import FASTEST_ROCK


class Model(NamedTuple):
    start: Float[Array, "x z"]
    free: Float[Array, "x z"]
    """From 0 to 1: where the velocity may change."""
    shape: Float[Array, "knot knot"]
    """The part of the start's logarithm whose roughness is judged with the change's."""
    lattice: Lattice

    @classmethod
    def of(cls, start: Array, fixed: ArrayLike, trusted: ArrayLike, lattice: Lattice) -> "Model":
        for name, depth in (("fixed", fixed), ("trusted", trusted)):
            if np.shape(depth) not in ((), start.shape[:1]):
                raise InputError(
                    f"`{name}` has shape {np.shape(depth)}; give one depth, or {len(start)}: one for each x."
                )
        return _model(start, as_float(fixed), as_float(trusted), lattice)

    @jax.jit
    def velocity(self, change: Float[Array, "knot knot"]) -> Float[Array, "x z"]:
        changed = self.start * jnp.exp(self.free * self.lattice.evaluate(change))
        return jnp.minimum(changed, jnp.maximum(self.start, FASTEST_ROCK))


@jax.jit
def _model(start: Array, fixed: Array, trusted: Array, lattice: Lattice) -> Model:
    z, dtype, fixed, trusted = lattice.grid.z, start.dtype, fixed[..., None], trusted[..., None]
    depth, trusted = jnp.broadcast_to(jnp.asarray(z.values, dtype), start.shape), jnp.maximum(trusted, fixed)
    free = jnp.where(fixed > z.start, jnp.clip((depth - fixed) / z.step, 0, 1), 1)
    below = jnp.clip((jnp.maximum(depth, trusted + 2 * z.step) - z.start) / z.step, 0, z.size - 1)
    shape = sample_traces(jnp.log(start / start.mean()), below.astype(dtype), 2)
    return Model(start, free.astype(dtype), lattice.fit(jnp.where(trusted < z.end, shape, 0)), lattice)
