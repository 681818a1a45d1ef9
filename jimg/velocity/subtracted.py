"""Where in the velocity spectra a line's surface multiples lay, before they were subtracted."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.ndimage import gaussian_filter, map_coordinates

# Noise has a power of about one.
_NOISE = 2.0


class Subtracted(NamedTuple):
    x: np.ndarray
    time: np.ndarray
    velocities: np.ndarray
    share: Float[np.ndarray, "x time v"]
    """Of the stacks' power, from 0 to 1."""

    @classmethod
    def of(cls, axes: tuple[np.ndarray, ...], left: np.ndarray, taken: np.ndarray) -> "Subtracted":
        """From the stack power of what is left, and of what was taken."""
        left, taken = (gaussian_filter(power, (1, 1.5, 0.7)) for power in (left, taken))
        return cls(axes[0], axes[1], axes[2], taken / (left + taken + _NOISE))

    def at(self, x: np.ndarray, time: np.ndarray, velocities: np.ndarray) -> Float[np.ndarray, "x time v"]:
        pairs = zip((x, time, velocities), self[:3], strict=True)
        index = [np.interp(wanted, known, np.arange(len(known))) for wanted, known in pairs]
        return map_coordinates(self.share, np.meshgrid(*index, indexing="ij"), np.float32, order=1)
