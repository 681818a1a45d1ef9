"""A layered earth along a line: curved interfaces, and velocities that change sideways."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

from jimg.core.grid import Axis
from jimg.synthetic.design import Design


@dataclass(frozen=True, eq=False)
class Column:
    """The layers in the middle of the line. The first is the weathering or the water."""

    thickness: np.ndarray
    velocity: np.ndarray
    """One more than there are layers: the last is the half-space's."""
    reflectivity: np.ndarray
    """At each layer's base; zero where the step in velocity stands for a gradient."""
    gradient: np.ndarray
    """The change of reflectivity with the squared sine of the angle."""

    @property
    def reflectors(self) -> np.ndarray:
        """The interfaces that reflect, counted from the surface, which is 0."""
        return 1 + np.flatnonzero(self.reflectivity)


@dataclass(frozen=True, eq=False)
class Earth:
    """Layer k lies between interfaces k and k + 1. Interface 0 is the floating datum, or sea level."""

    x: Axis
    depth: np.ndarray
    """(interfaces, x), down from elevation zero."""
    velocity: np.ndarray
    """(interfaces, x): below each interface."""
    column: Column

    def at(self, table: np.ndarray, rows: np.ndarray | int, x: np.ndarray) -> np.ndarray:
        """Rows of an (interfaces, x) table, interpolated at x."""
        position = np.clip((x - self.x.start) / self.x.step, 0, self.x.size - 1.000001)
        left = position.astype(int)
        return table[rows, left] + (position - left) * (table[rows, left + 1] - table[rows, left])

    def vertical(self, interface: int, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The two-way time from the datum straight down to an interface, and the rms velocity there."""
        thickness, velocity = np.diff(self.depth, axis=0)[:interface], self.velocity[:interface]
        time = (2 * thickness / velocity).sum(0)
        rms = np.sqrt((2 * thickness * velocity).sum(0) / time)
        return np.interp(x, self.x.values, time), np.interp(x, self.x.values, rms)


def undulation(generator: np.random.Generator, x: Axis, width: float) -> np.ndarray:
    """A random curve of zero mean and unit rms, smooth over `width`."""
    curve = gaussian_filter1d(generator.standard_normal(x.size), width / x.step, mode="wrap")
    return (curve - curve.mean()) / curve.std()


def draw_column(design: Design) -> Column:
    generator, count, marine = design.random("column"), design.reflectors, design.kind == "marine"
    if marine:
        cover, top = design.water_velocity, 2 * design.water_depth / design.water_velocity
    else:
        cover = design.weathering_velocity * design.top_velocity
        top = 2 * design.weathering_time / design.frequency
    span = 0.82 * design.duration - top
    shares = np.linspace(0.3, 1, count) + generator.uniform(-0.17, 0.17, count) / count
    # A silent interface above the first reflector bends the first arrivals, as compaction does.
    times = np.concatenate([[0, top], top + span * np.concatenate([[0.1], shares])])
    steps = generator.uniform(0.5, 1.5, count + 1)
    # Finite differences would make the silent interface reflect.
    steps[0] *= 0.5 if design.engine == "rays" else 0
    steps *= np.log(design.growth) / steps[:-1].sum()
    if design.inversion:
        steps[generator.integers(1, max(count - 1, 2))] = -generator.uniform(0.1, 0.2)
    velocity = np.concatenate([[cover], design.top_velocity * np.exp(np.cumsum([0, *steps]))])
    # Density decides a reflector's strength as much as velocity does, and now and then its sign.
    sign = np.sign(steps[1:]) * np.where(generator.random(count) < 0.2, -1, 1)
    strength = sign * generator.uniform(0.07, 0.14, count) * np.linspace(0.8, 1.2, count)
    reflectivity = np.concatenate([[design.floor_reflectivity * marine, 0], strength])
    gradient = reflectivity * generator.uniform(-1.2, 0.6, count + 2)
    return Column(np.diff(times) / 2 * velocity[:-1], velocity, reflectivity, gradient)


def draw_earth(
    design: Design, column: Column, x: Axis, datum: np.ndarray, ends: tuple[float, float]
) -> Earth:
    """The column, tilted and folded between the line's `ends`, under a datum given as elevation."""
    generator, layers = design.random("structure"), len(column.thickness)
    along = 1.5 * np.tanh((x.values - np.mean(ends)) / (0.75 * (ends[1] - ends[0])))
    middle = np.cumsum(column.thickness)
    wedge = design.dip * generator.choice([-1, 1]) * generator.uniform(0.3, 1, layers)
    wedge[:2] = 0
    depth = np.cumsum(column.thickness[:, None] * (1 + wedge[:, None] * along), axis=0)
    # Folds die out upward: a curved overburden is a lens, under which no time velocity is the rms velocity.
    wavelength, phase = middle[-1] * generator.uniform(2.2, 3.2), generator.uniform(0, 2 * np.pi)
    height = design.folding * middle[-1] * (middle / middle[-1]) ** 3
    depth += height[:, None] * np.sin(2 * np.pi * x.values / wavelength + phase)
    if design.kind == "marine" and design.engine != "plane waves":
        swing = min(0.12 * design.water_depth, 30) * generator.uniform(0.4, 1) * generator.choice([-1, 1])
        depth[:2] += swing * (along + 0.2 * np.sin(2 * np.pi * x.values / wavelength + 2 * phase))
    elif design.kind != "marine":
        depth -= datum.mean()
        depth[0] = column.thickness[0] - datum
        depth[1] -= 0.7 * (datum - datum.mean())
    change = design.lateral_change * generator.choice([-1, 1]) * generator.uniform(0.6, 1, layers + 1)
    change[0] = 0
    return Earth(
        x, np.vstack([-datum, depth]), column.velocity[:, None] * (1 + change[:, None] * along), column
    )
