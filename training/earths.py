"""Random columns of rock, of every kind that a line may meet. One period and one scale serve for all."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter1d

PERIOD, WATER, LAYERS = 0.048, 1500.0, 128
LONGEST = 64 * PERIOD


class Draw:
    def __init__(self, *seed: int) -> None:
        self.generator = np.random.default_rng(seed)
        self.normal, self.uniform = self.generator.normal, self.generator.uniform

    def between(self, low: float, high: float, chance: float = 1.0) -> float:
        """Uniform in the logarithm; zero when the chance fails."""
        return float(np.exp(self.uniform(np.log(low), np.log(high)))) * self.chance(chance)

    def chance(self, probability: float) -> bool:
        return bool(self.generator.random() < probability)

    def smooth(self, size: int, length: float) -> np.ndarray:
        """A random curve of unit variance."""
        return gaussian_filter1d(self.normal(size=size), length, mode="wrap") * np.sqrt(3.55 * length)

    def blocks(self, size: int, length: float) -> np.ndarray:
        """Beds of about this many samples, with values of unit variance."""
        return self.normal(size=size + 1)[np.cumsum(self.generator.random(size) * length < 1)]


@dataclass(frozen=True)
class Column:
    """Layers from the top, the last a half-space. The first is water or weathering."""

    time: np.ndarray
    """Two-way, through each."""
    velocity: np.ndarray
    density: np.ndarray
    q: np.ndarray
    marine: bool
    record: float
    dense: bool = True
    """Bedded as a well log is, or with only a few reflectors, as a modeller's earth is."""

    @cached_property
    def thickness(self) -> np.ndarray:
        return self.time * self.velocity / 2

    def mean(self, power: int, times: np.ndarray) -> np.ndarray:
        """Of a power of the velocity, over two-way time from the top."""
        ends, sums = (np.append(0, np.cumsum(self.time * self.velocity**n)) for n in (0, power))
        times = np.clip(times, 1e-4, ends[-1])
        return np.interp(times, ends, sums) / times

    def first_arrivals(self, offsets: np.ndarray) -> np.ndarray:
        fastest = np.flatnonzero(self.velocity >= np.maximum.accumulate(self.velocity))
        slowness = 1 / self.velocity[fastest, None]
        vertical = np.sqrt((self.velocity**-2.0 - slowness**2).clip(0))
        delay = np.sum(2 * self.thickness * vertical * (np.arange(LAYERS + 1) < fastest[:, None]), axis=1)
        return np.min(delay[:, None] + slowness * offsets, axis=0)


def draw_column(draw: Draw, record: float | None = None, marine: bool | None = None) -> Column:
    record = record or min(draw.between(16, 90) * PERIOD, LONGEST)
    marine = draw.chance(0.42) if marine is None else marine
    dense = draw.chance(0.66)
    if marine:
        cover, above = draw.uniform(0.15, 0.75) ** 2 * record + 0.3 * PERIOD, WATER
        top = WATER * (draw.uniform(1.3, 1.8) if draw.chance(0.12) else draw.uniform(1.03, 1.35))
    else:
        cover, top = min(draw.between(0.3, 2.5) * PERIOD, 0.06 * record), 1800.0
        above = top * (draw.uniform(0.38, 0.9) if draw.chance(0.9 if dense else 0.6) else 1)
    time = draw.uniform(0.7, 1.3, LAYERS)
    time *= (record - cover) / time.sum()
    level, impedance = _rock(draw, (record - cover) / PERIOD, dense)
    velocity = np.clip(top * np.exp(level), 1.02 * WATER if marine else 0.7 * top, 3.5 * top)
    density = 310 * velocity**0.25 * np.exp(impedance)
    if marine:
        light = density[0] / draw.uniform(1.25, 2.3)
    else:
        light = density[0] * (draw.uniform(0.75, 1) if above < top else 1)
    q = np.full(LAYERS, draw.between(50, 800))
    covers = cover, above, light, 1e9 if marine else draw.between(7, 50)
    return Column(*map(np.append, covers, (time, velocity, density, q)), marine, record, dense)


def _rock(draw: Draw, periods: float, dense: bool) -> tuple[np.ndarray, np.ndarray]:
    """The logarithm of the velocity over the first layer's, and of the density over Gardner's."""
    share, per_period = (np.arange(LAYERS) + 0.5) / LAYERS, LAYERS / periods
    growth = draw.uniform(0.1, 1.0) if draw.chance(0.9) else 0.0
    level, density = growth * share ** draw.uniform(0.55, 1.25), np.zeros(LAYERS)
    if not dense:
        # A few reflectors: steps in velocity, or in density alone over a smooth rise.
        count = round(draw.between(2, 11))
        tops = (np.arange(count) + draw.uniform(0.3, 1.0, count)) / count * draw.uniform(0.55, 0.97)
        bed = np.searchsorted(tops, share)
        if draw.chance(0.6):
            level = np.bincount(bed, level) / np.bincount(bed).clip(1)
            level = (level + draw.normal(0, draw.uniform(0, 0.08), len(level)))[bed] - level[0]
        contrast = draw.between(0.04, 0.6) * draw.uniform(0.4, 1, count + 1)
        contrast *= (-1.0) ** np.cumsum(draw.uniform(size=count + 1) < 0.8)
        density = (np.cumsum(contrast) - contrast[0])[bed]
        beds = draw.between(0.001, 0.01, 0.4) * draw.normal(size=LAYERS)
        return level + beds, density
    strength = draw.between(0.006, 0.06) * np.exp(draw.uniform(0, 0.8) * draw.smooth(LAYERS, 3 * per_period))
    beds = strength.clip(0, 0.12) * draw.blocks(LAYERS, draw.between(0.2, 1) * per_period)
    beds += draw.uniform(0, 0.07) * draw.blocks(LAYERS, draw.between(2, 10) * per_period)
    density = draw.between(0.1, 1.2) * strength * draw.normal(size=LAYERS)
    for _ in range(draw.generator.poisson(0.9)):
        level = level + draw.normal(0.08, 0.2) * (share > draw.uniform(0.05, 0.9))
    for _ in range(draw.generator.poisson(0.7)):
        # A formation of carbonate, or of overpressured shale, under which the trend resumes.
        inside = np.abs(share - draw.uniform(0.1, 0.8)) < draw.between(0.02, 0.16)
        level = level + draw.normal(0, 0.22) * inside
    if draw.chance(0.15):
        # A basement, with little to see in it.
        under = share > draw.uniform(0.2, 0.8)
        level = np.where(under, level[under.argmax()] + draw.uniform(0.2, 0.7), level)
        beds, density = (values * np.where(under, draw.uniform(0, 0.4), 1) for values in (beds, density))
    return level + beds - beds[0] / 2, density
