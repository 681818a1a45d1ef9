"""Stretching from two-way time to depth, along vertical rays."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jimg.core.arrays import as_float
from jimg.core.errors import InputError
from jimg.core.grid import Axis
from jimg.core.velocity import check_velocity
from jimg.signal.interpolation import sample_traces


@jax.jit
def depths(interval: Float[Array, "*x time"], time: Axis) -> Float[Array, "*x time"]:
    """The depth of each time. The first sample's velocity holds from time zero."""
    first = interval[..., :1]
    return (time.step * (jnp.cumsum(interval, axis=-1) - (interval + first) / 2) + time.start * first) / 2


def time_to_depth(
    values: ArrayLike, interval: ArrayLike, time: Axis, depth: Axis, *, hold: bool = False
) -> Array:
    """An image or a velocity at the given depths, from its samples and the interval velocity in time.

    Beyond the record the result is zero, as suits an image; `hold` continues the ends, as suits a velocity.
    """
    check_velocity(interval)
    values, interval = as_float(values), as_float(interval)
    if values.shape[-1:] != (time.size,) or interval.shape not in ((), (time.size,), values.shape):
        raise InputError(
            f"The values have shape {values.shape} and the velocity {interval.shape}; give the {time.size} "
            "times along the last axis, and one velocity, a profile, or one for each value."
        )
    known = depths(jnp.broadcast_to(interval, values.shape), time)
    wanted, samples = jnp.asarray(depth.values, known.dtype), jnp.arange(time.size, dtype=known.dtype)
    beyond = None if hold else -3.0
    locate = jnp.vectorize(lambda own: jnp.interp(wanted, own, samples, beyond, beyond), signature="(t)->(z)")
    return sample_traces(values, locate(known), 2 if hold else 4)
