"""What the velocity spectra keep of one velocity's gathers, summed over the offset classes as they are made.

Images have time as their first axis here. The semblance is that of `signal.semblance.semblance_parts`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jimg.core.arrays import in_memory, safe_divide, safe_sqrt
from jimg.core.grid import Axis
from jimg.kirchhoff.fold import full_fold
from jimg.kirchhoff.panels import Classes
from jimg.signal.interpolation import sample_rows
from jimg.signal.semblance import mirrored
from jimg.velocity import splines


class Measuring(NamedTuple):
    offsets: Float[Array, " offset"]
    time: Axis
    coarse: Float[Array, " time"]
    """The spectra's times, none under their step."""
    smoothing: list[Array]
    """For each axis of the image, the matrix that takes it to the spectra's."""
    scale: Array | None
    """If given, the stack is kept too, times this."""


class _Sums(NamedTuple):
    """Over the classes. `live` weighs each sample; `own` sums the squares of weighted ones."""

    halves: Float[Array, "2 time *x"]
    own_halves: Float[Array, "2 time *x"]
    energy: Array
    live: Array
    mirror: Array
    own_mirror: Array
    stack: Array


def measure_gathers(classes: Classes, given: Measuring) -> tuple[None, tuple[Array, Array | None]]:
    """The `Parts` of the spectra, stacked, and the image if it is asked for."""
    dtype, across = classes.downward.dtype, tuple(range(2, classes.lateral.ndim))
    offset = given.offsets.astype(dtype)
    full = full_fold(jnp.sum(classes.lateral.max(axis=across)[..., None] * classes.downward, axis=1))
    relative = classes._replace(downward=safe_divide(classes.downward, full))
    # Liveness is smooth, so what depends on it alone is found on the coarse columns.
    columns = jax.vmap(jax.vmap(lambda one: splines.evaluate(one, *given.smoothing[:-1])))(classes.lateral)
    live = jnp.minimum(jnp.einsum("op...,opt->o...t", columns, relative.downward, precision="highest"), 1)
    typical = live.reshape(len(offset), -1, len(full)).mean(axis=1)
    position = _bent_back(typical, offset / classes.velocity, given.time)
    sums = _summed(relative, safe_divide(1, full), position)

    own, halves = sums.own_halves[0] + sums.own_halves[1], sums.halves**2 - sums.own_halves
    semblance = (sums.halves[0] + sums.halves[1]) ** 2 - own, (sums.live + 1) * sums.energy - own
    parts = jnp.stack([*semblance, sums.mirror**2 - sums.own_mirror, *halves])
    parts = jax.vmap(lambda one: splines.evaluate(one, given.smoothing[-1], *given.smoothing[:-1]))(parts)
    parts = jnp.concatenate([jnp.moveaxis(parts, 1, -1), _leverage(live, offset, classes.velocity, given)])
    if given.scale is None:
        return None, (parts, None)
    fold = jnp.einsum("op...,opt->t...", classes.lateral, classes.downward, precision="highest")
    least = jnp.expand_dims(full_fold(fold.reshape(len(fold), -1).T), range(1, fold.ndim))
    return None, (parts, safe_divide(given.scale * sums.stack, jnp.maximum(fold, least)))


def _summed(relative: Classes, gain: Float[Array, " time"], position: Float[Array, "offset time"]) -> _Sums:
    """`relative` has its fold as a share of the full one, which is 1 / `gain`."""
    shape = (len(gain), *relative.lateral.shape[2:])
    gain = jnp.expand_dims(gain, range(1, len(shape)))

    def add(sums: _Sums, number: Array) -> tuple[_Sums, None]:
        image, fold = relative.image(number), relative.fold(number)
        gather, live = in_memory(
            number >= 0, lambda: (image * gain / jnp.maximum(fold, 1), jnp.minimum(fold, 1))
        )
        bent = sample_rows(gather.reshape(len(gather), -1), position[number], taps=4).reshape(shape)
        weighted, bent = live * gather, live * in_memory(number >= 0, lambda: bent)
        halves, own_halves = (
            jax.lax.dynamic_update_index_in_dim(total, total[number & 1] + more, number & 1, 0)
            for total, more in ((sums.halves, weighted), (sums.own_halves, weighted**2))
        )
        others = (
            a + b for a, b in zip(sums[2:], (weighted * gather, live, bent, bent**2, image), strict=True)
        )
        return _Sums(halves, own_halves, *others), None

    pair, one = jnp.zeros((2, *shape), gain.dtype), jnp.zeros(shape, gain.dtype)
    return jax.lax.scan(add, _Sums(pair, pair, *[one] * 5), jnp.arange(len(position), dtype=jnp.int32))[0]


def _bent_back(weight: Float[Array, "offset time"], slant: Array, time: Axis) -> Float[Array, "offset time"]:
    """The samples that flatten those events that were recorded with the mirror image of the moveout."""
    vertical = jnp.asarray(time.values, weight.dtype)[:, None]
    wanted = safe_sqrt(mirrored(jnp.sqrt(vertical**2 + slant**2 + 1e-12), slant, weight.T) ** 2 - slant**2)
    return jnp.clip((wanted.T - time.start) / time.step, 0, time.size - 1)


def _leverage(
    live: Float[Array, "offset *x time"], offset: Array, velocity: Array, given: Measuring
) -> Array:
    """The `lever` and the `reach` of `Parts`."""
    powers = jnp.stack([((offset / offset[-1]) ** 2) ** n for n in range(4)])
    moments = jnp.matmul(
        jnp.tensordot(powers, live, 1, precision="highest"), given.smoothing[-1].T, precision="highest"
    )
    first, second, third = moments[1:] / (moments[0] + 1e-3)
    scatter = jax.nn.relu(second - first**2) + 1e-7
    vertical = given.coarse.astype(live.dtype)
    farthest = (offset[-1] / velocity / vertical) ** 2
    reach = jnp.clip(farthest * (third - first * second) / scatter, 0, 3)
    return jnp.stack([jnp.sqrt(scatter) * farthest * vertical, reach])
