"""Perfectly matched layers and the free surface.

In a layer, each derivative along its axis is divided by s = 1 + sigma / (alpha + i omega), with two
recursive filters (Pasalic and McGarry, 2010). The layer only adds a correction to the ordinary time step, on
its own thin strip. Multiplying the equation by s makes it symmetric, so reciprocity holds to rounding error
between any two undamped points.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jimg.wave.scheme import Scheme
from jimg.wave.stencil import Box

# The natural logarithm of the attenuation of a round trip at normal incidence, for each cell of the layer.
# Far more than normal incidence needs: waves that graze the top edge get only its cosine's share.
_ATTENUATION = 2.2
_POWER = 3


class Strip(NamedTuple):
    axis: int
    far: bool
    """At the end of the axis, not at its start."""
    box: Box


class Filter(NamedTuple):
    """memory = decay * memory + gain * input, which is the input times (1 / s - 1)."""

    decay: Array
    gain: Array


class Damping(NamedTuple):
    """A strip's filters, on its cells and half a cell after them, shaped to broadcast along its axis."""

    cells: Filter
    between: Filter


def strips(scheme: Scheme) -> list[Strip]:
    active = scheme.active
    return [
        Strip(axis, far, active.resized(axis, active.start[axis] + far * (active.shape[axis] - width), width))
        for axis, width in enumerate(scheme.strip_widths)
        for far in (False, True)
        if far or axis > 0 or not scheme.free_surface
    ]


def correction_order(scheme: Scheme) -> int:
    """The order of the derivatives in the correction. Above the Laplacian's own, they would be unstable."""
    return min(scheme.order, 4)


def damping(scheme: Scheme, strip: Strip, velocity: Array, frequency: Array) -> Damping:
    """Filters that absorb waves as fast as `velocity`, with frequencies around `frequency`."""
    axis, width = strip.axis, strip.box.shape[strip.axis]
    # The inner cells stay undamped, so that the correction's stencil ends within the strip.
    thickness = scheme.layer - correction_order(scheme) // 2
    strongest = _ATTENUATION * (_POWER + 1) / 2 * velocity / scheme.spacing[axis]
    alpha = 0.3 * frequency

    def at(position: np.ndarray) -> Filter:
        from_outside = width - 1 - position if strip.far else position
        profile = np.clip(1 - from_outside / thickness, 0, 1) ** _POWER
        shape = [width if other == axis else 1 for other in scheme.axes]
        sigma = strongest * jnp.asarray(profile.reshape(shape), velocity.dtype)
        decay = jnp.exp(-(sigma + alpha) * scheme.time_step)
        return Filter(decay, sigma / (sigma + alpha) * (decay - 1))

    return Damping(at(np.arange(width)), at(np.arange(width) + 0.5))


def mirror(scheme: Scheme, field: Array) -> Array:
    """Fills the halo above a free surface with the negative image of the field below it."""
    halo = Box((0,) * field.ndim, field.shape).resized(0, 0, scheme.halo)
    return halo.update(field, -halo.shifted(0, scheme.halo + 1).of(field)[::-1], keep=0.0)
