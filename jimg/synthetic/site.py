"""The place that a design describes: its stations, its ground and the earth below."""

from dataclasses import dataclass

import numpy as np

from jimg.core.acquisition import floating_datum
from jimg.core.geometry import Geometry
from jimg.core.grid import Axis
from jimg.synthetic.design import Design
from jimg.synthetic.earth import Earth, draw_column, draw_earth, undulation


@dataclass(frozen=True, eq=False)
class Site:
    """`elevation` and `weathering` lie on `earth.x`. The earth holds both smoothed; the rest is statics."""

    design: Design
    geometry: Geometry
    earth: Earth
    spacing: float
    elevation: np.ndarray
    weathering: np.ndarray
    """The thickness of the weathering."""

    def at_ends(self, profile: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A profile on `earth.x` at each trace's source and at its receiver."""
        x, geometry = self.earth.x.values, self.geometry
        return np.interp(geometry.source[:, 0], x, profile), np.interp(geometry.receiver[:, 0], x, profile)

    def crossing_time(self, slowness: np.ndarray) -> np.ndarray:
        """The integral of a profile from each trace's source to its receiver."""
        return np.abs(np.subtract(*self.at_ends((np.cumsum(slowness) - slowness / 2) * self.earth.x.step)))

    @property
    def statics(self) -> np.ndarray:
        """Each trace's delay by the ground's and the weathering's departures from the earth's."""
        earth = self.earth
        thicker = self.weathering - (earth.depth[1] - earth.depth[0])
        higher = self.elevation + earth.depth[0]
        return np.add(*self.at_ends(thicker / earth.velocity[0] + (higher - thicker) / earth.velocity[1]))


def draw_site(design: Design) -> Site:
    column = draw_column(design)
    deepest = float(column.thickness.sum())
    source, receiver = _stations(design)
    # A fixed spread's longest offsets are too few to count.
    longest = np.abs(receiver - source).max() * (0.55 if design.spread == "fixed" else 1)
    spacing = float(f"{design.reach * deepest / longest:.2g}")
    first = min(source.min(), receiver.min())
    source, receiver = (source - first) * spacing, (receiver - first) * spacing
    length = max(source.max(), receiver.max())
    x = Axis.covering(-deepest, length + deepest, spacing / 2)
    generator, inside = design.random("ground"), (x.values >= 0) & (x.values <= length)
    elevation, weathering = np.zeros(x.size), np.full(x.size, column.thickness[0])
    if design.kind == "marine":
        heights = -round(design.source_depth, 1), -round(design.cable_depth, 1)
    else:
        hills = undulation(generator, x, 0.35 * deepest) + 0.1 * undulation(generator, x, 2 * spacing)
        hills = (hills - hills[inside].mean()) / np.ptp(hills[inside])
        elevation = round(0.2 * deepest) + design.relief * column.thickness[:3].sum() * hills
        widths = {0.4 * spacing: 0.45, 3 * spacing: 0.65, 0.25 * deepest: 0.6}
        weathering = np.exp(design.statics * sum(w * undulation(generator, x, s) for s, w in widths.items()))
        weathering *= column.thickness[0] / weathering[inside].mean()
        heights = np.interp(source, x.values, elevation), np.interp(receiver, x.values, elevation)
    geometry = Geometry.along_line(
        source,
        receiver,
        Axis(design.samples, design.interval),
        source_elevation=heights[0],
        receiver_elevation=heights[1],
    )
    earth = draw_earth(design, column, x, floating_datum(geometry, x), (0.0, length))
    return Site(design, geometry, earth, spacing, elevation, weathering)


def _stations(design: Design) -> tuple[np.ndarray, np.ndarray]:
    """Each trace's source and receiver, in station intervals."""
    generator = design.random("stations")
    shots, channels = design.shot_step * np.arange(design.shots)[:, None], np.arange(design.channels)
    if design.spread == "end-on":
        # The spread trails the shot, as a streamer does.
        source, receiver = shots, shots - design.near_offset - channels
    elif design.spread == "split":
        source, receiver = shots + 0.5, shots + channels - design.channels // 2 + 1
    else:
        source, receiver = shots + 0.5, channels
    source, receiver = (np.ravel(ends).astype(float) for ends in np.broadcast_arrays(source, receiver))
    kept = np.ones(source.size, bool)
    if design.gaps:
        # A river stops shots and receivers; a village, only shots.
        river, village = generator.uniform(0.2, 0.8, 2) * source.max()
        kept = (np.abs(receiver - river) > 2.5) & (np.abs(source - river) > 3)
        kept &= np.abs(source - village) > 1.6 * design.shot_step
    return source[kept], receiver[kept]
