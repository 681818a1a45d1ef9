"""The water layer of a marine line, and the times of its echoes."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

_REFLECTION_POINTS = 41


@dataclass(frozen=True, eq=False)
class SeaFloor:
    """What `find_sea_floor` measures."""

    x: np.ndarray
    """Increasing positions along the line."""
    time: np.ndarray
    """The two-way vertical time from sea level to the floor at each `x`."""
    velocity: float
    """Of the water."""
    velocity_error: float = np.nan
    """One standard deviation of `velocity`."""
    reflectivity: float = np.nan
    """The floor's reflection coefficient, from the decay of its multiples; NaN if they do not show it."""
    multiple_strength: float = 0.0
    """The first multiple's amplitude over the floor reflection's, as recorded; zero if none was seen."""
    delay: float = 0.0
    """How much later than its ray a wavelet's energy arrives: about zero for a zero-phase wavelet."""

    def time_at(self, x: ArrayLike) -> np.ndarray:
        """The two-way vertical time at any x, held beyond the ends."""
        return np.interp(np.asarray(x, np.float64), self.x, self.time)

    def reflection_time(self, midpoint: ArrayLike, offset: ArrayLike) -> np.ndarray:
        """The least time of a ray from sea level to the floor and back, without `delay`."""
        midpoint, half = np.asarray(midpoint, np.float64), np.asarray(offset, np.float64) / 2
        depth = self.time_at(midpoint) * self.velocity / 2
        # On a slope the reflection point moves up-dip, and further the longer the offset.
        reach = self.steepest * (depth + half**2 / np.maximum(depth, np.abs(half) / 2))
        least = np.full(reach.shape, np.inf)
        for fraction in np.linspace(-1, 1, _REFLECTION_POINTS):
            aside = fraction * reach
            depth = self.time_at(midpoint + aside) * self.velocity / 2
            least = np.minimum(least, np.hypot(half + aside, depth) + np.hypot(half - aside, depth))
        return least / self.velocity

    def continued(self, distance: float) -> "SeaFloor":
        """Carried on past its greatest x, with the slope that it has over as great a distance before that."""
        if np.ptp(self.x) < distance:
            return self
        rise = self.time[-1] - self.time_at(self.x[-1] - distance)
        end = max(self.time[-1] + rise, self.time[-1] / 2)
        return replace(self, x=np.append(self.x, self.x[-1] + distance), time=np.append(self.time, end))

    @property
    def steepest(self) -> float:
        """The tangent of the floor's dip, where it is all but steepest."""
        if len(self.x) < 2:
            return 0.0
        return float(np.quantile(np.abs(np.diff(self.time) / np.diff(self.x)), 0.95) * self.velocity / 2)
