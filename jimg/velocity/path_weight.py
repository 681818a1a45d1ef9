"""The weight of each trial velocity at each point: that of all smooth paths through it.

The published weight judges each point and velocity alone, with a fixed width. On field data it vanishes
everywhere, and any local weight follows multiples, and noise between events.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jimg.core.errors import InputError
from jimg.velocity.features import ROW, STEP
from jimg.velocity.network import Network, trained_network
from jimg.velocity.paths import path_weights, transitions

Weight = Callable[[Float[Array, "*x time v"]], Float[Array, "*x time v"]]
"""From the evidence for a primary reflection, which is one or more where that is sure and zero where there
is none, to the logarithm of the weight that a path gains there in one period."""

BLUR = 0.6 * STEP
"""The width in log velocity that the weights are trained to have about a velocity that is known exactly."""


class PathWeight(NamedTuple):
    """The default weight: a trained network's evidence for primary reflections, times `sharpness`.

    A result is differentiable in every field. To train the network on, start from `PathWeight.trained()`.
    """

    sharpness: ArrayLike = 8.0
    """Nats from one period of unit evidence: the inverse of the weight's width."""
    lateral: ArrayLike = 0.1
    """The lateral smoothing of semblance, as a share of the typical offset."""
    stiffness: ArrayLike = 1.0
    """How little the velocity is expected to change along the line."""
    network: Network | None = None
    """None stands for the one that comes with jimg."""

    @classmethod
    def trained(cls) -> "PathWeight":
        """The default, with the network's parameters among its leaves."""
        return cls(network=trained_network())

    def __call__(self, evidence: Float[Array, "*x time v"]) -> Float[Array, "*x time v"]:
        return evidence * self.sharpness


def settings_of(weight: Weight | None) -> PathWeight:
    """The smoothing and the network for a weight, which are the default's unless it has its own."""
    own = weight if isinstance(weight, PathWeight) else PathWeight()
    return own._replace(network=own.network or trained_network())


def sum_paths(
    evidence: Float[Array, "*x time v"], weight: Weight, start: float = 0.0, row: ArrayLike = ROW
) -> Float[Array, "*x time v"]:
    """The share of all paths' weight that passes each point of panels, whose `start` is in periods."""
    nats = weight(evidence)
    if jnp.shape(nats) != evidence.shape:
        raise InputError(
            f"The weight gave shape {jnp.shape(nats)} for evidence of shape {evidence.shape}; "
            "give one value for each point and velocity."
        )
    times, levels = (step * np.arange(size) for step, size in zip((ROW, STEP), nats.shape[-2:], strict=True))
    return path_weights(nats * row, transitions(np.exp(levels), start + times, 1.0))


def centre_and_spread(weights: Float[Array, "*n v"]) -> tuple[Array, Array]:
    """The log velocity that a panel's weights choose, over its first; and that one's standard deviation."""
    levels = STEP * jnp.arange(weights.shape[-1], dtype=weights.dtype)
    # Squared, so that a faint second choice widens the error bar and does not drag the pick.
    centre = jnp.sum(weights**2 * levels, axis=-1) / jnp.sum(weights**2, axis=-1)
    excess = jnp.sum(weights * (levels - centre[..., None]) ** 2, axis=-1) - BLUR**2
    return centre, jnp.sqrt((excess + jnp.hypot(excess, 0.2 * BLUR**2)) / 2)
