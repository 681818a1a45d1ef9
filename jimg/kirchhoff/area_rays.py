"""The rays of 3-D time migration: straight, from stations anywhere on the surface."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jimg.core.grid import Axis
from jimg.kirchhoff.aperture import Aperture
from jimg.kirchhoff.straight_rays import (
    ANGLE_ERROR,
    Points,
    Range,
    angle_from_vertical,
    interval_product,
    inverse_product,
    vertical_times,
)
from jimg.kirchhoff.summation import Arrival
from jimg.kirchhoff.tiles import Tiling


class AreaStations(NamedTuple):
    """A trace's source and receiver, along the last axis."""

    x: Array
    y: Array
    elevation: Array
    spacing: Array
    """The distances to the next trace, in x and in y."""


class AreaPoints(NamedTuple):
    """A tile's image points."""

    x: Array
    y: Array
    datum: Array
    one_way_time: Array
    ranges: tuple[Range, ...]
    """The least and greatest x, datum, one-way time, slowness and y."""

    @classmethod
    def of(
        cls, tiling: Tiling, x: Array, y: Array, datum: Array, time: Array, slowness: Array
    ) -> "AreaPoints":
        x, y = jnp.meshgrid(x, y, indexing="ij")
        points, y = Points.of(tiling, x, datum, time, slowness), tiling.columns(y)
        y_range = y.min(axis=(1, 2)), y.max(axis=(1, 2))
        return cls(points.x, y, points.datum, points.one_way_time, (*points.ranges, y_range))


@dataclass(frozen=True)
class AreaRays:
    aperture: Aperture
    record: Axis

    def arrival(self, trace: AreaStations, tile: AreaPoints, medium: Sequence[Array]) -> Arrival:
        (slowness,) = medium
        # Distances belong to a column, so they cost nothing beside what varies down it.
        x, y = ([own[end] - at for end in (0, 1)] for own, at in ((trace.x, tile.x), (trace.y, tile.y)))
        down = vertical_times(trace, tile, slowness)
        square, guard = slowness * slowness, (1e-3 * self.record.step) ** 2
        length = [jnp.sqrt((x[k] ** 2 + y[k] ** 2) * square + (down[k] ** 2 + guard)) for k in (0, 1)]
        inverse = inverse_product(length, guard)
        cosines = (down[0] * length[1] + down[1] * length[0]) * inverse
        opening = (down[0] * down[1] + (x[0] * x[1] + y[0] * y[1]) * square) * inverse
        # With the bank's spreading it keeps a reflection's amplitude, by stationary phase.
        weight = cosines * square * (2 * trace.spacing[0] * trace.spacing[1])
        weight *= self.aperture.distance_weight(jnp.hypot(x[0] + x[1], y[0] + y[1]) / 2)
        weight *= self.aperture.dip_weight(cosines * cosines / (opening + 1.0001) - 1)
        weight *= self.aperture.stretch_weight(opening)
        by_x, by_y = (
            jnp.abs(d[0] * length[1] + d[1] * length[0]) * trace.spacing[k] for k, d in enumerate((x, y))
        )
        moveout = jnp.where(by_x > by_y, by_x, by_y) * square, length[0] * length[1]
        return Arrival(length[0] + length[1], moveout, weight)

    def reaches(self, trace: AreaStations, tiles: AreaPoints) -> Bool[Array, " tile"]:
        """By the circle about each tile. A reflector's normal meets the surface between the stations."""
        (left, right), (low, high), (top, bottom), slowness, (near, far) = tiles.ranges
        radius = jnp.hypot(right - left, far - near) / 2
        x, y = trace.x[:, None] - (left + right) / 2, trace.y[:, None] - (near + far) / 2

        def distance(share: Array | float) -> Array:
            """To the point that share of the way from source to receiver."""
            return jnp.maximum(
                jnp.hypot(x[0] + share * (x[1] - x[0]), y[0] + share * (y[1] - y[0])) - radius, 0
            )

        earliest = deepest = 0.0
        for end in (0, 1):
            lift = interval_product((trace.elevation[end] - high, trace.elevation[end] - low), slowness)
            earliest += jnp.hypot(distance(end) * slowness[0], jnp.maximum(top + lift[0], 0))
            deepest = jnp.maximum(deepest, bottom + lift[1])
        dx, dy = x[1] - x[0], y[1] - y[0]
        nearest = distance(jnp.clip(-(x[0] * dx + y[0] * dy) / (dx * dx + dy * dy + 1e-6), 0, 1))
        return (
            (earliest <= self.record.end + self.record.step)
            & (angle_from_vertical(nearest * slowness[0], deepest) <= self.aperture.dip_angle + ANGLE_ERROR)
            & (distance(0.5) <= (self.aperture.distance or math.inf))
        )
