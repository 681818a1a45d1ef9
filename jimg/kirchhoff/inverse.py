"""Demigration that undoes a time migration, where the transpose only mirrors it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jimg.core.arrays import at_least, safe_divide
from jimg.kirchhoff import primitive
from jimg.kirchhoff.fold import normalise
from jimg.kirchhoff.straight_rays import Points, Stations, StraightRays
from jimg.kirchhoff.summation import Arrival
from jimg.kirchhoff.tiles import Tiling
from jimg.kirchhoff.time import KirchhoffTime


@dataclass(frozen=True)
class _InverseRays(StraightRays):
    """Weights whose product with migration's is Beylkin's determinant, so that the pair is the identity."""

    def arrival(self, trace: Stations, tile: Points, medium: Sequence[Array]) -> Arrival:
        slowness, trend = medium
        time, moveout, weight = super().arrival(trace, tile, [slowness])
        # The traveltime's gradient at the image point, and its change with the midpoint.
        by_x = by_time = turn_x = turn_time = obliquity = 0.0
        for end in (0, 1):
            across = (trace.x[end] - tile.x) * slowness
            down = at_least(tile.one_way_time + (trace.elevation[end] - tile.datum) * slowness, 0)
            inverse = jax.lax.rsqrt(across * across + (down * down + self.record.step**2))
            sin, cos = across * inverse, down * inverse
            by_x, turn_x = by_x + sin, turn_x + cos * cos * inverse
            by_time += cos / 2 + trend * across * sin
            turn_time += sin * (trend * (1 + cos * cos) - cos * inverse / 2)
            obliquity += cos
        determinant = at_least(by_time * turn_x - by_x * turn_time, 0)
        return Arrival(time, moveout, weight * time * determinant / (obliquity * obliquity + 1e-4))


@jax.jit
def inverse_migration(operator: KirchhoffTime, image: Array) -> Array:
    """The traces that `operator.migrate` would turn into `image`, to leading order in frequency."""
    grid, tiling = operator.grid, Tiling(operator.grid.shape)
    plan, layout, slowness = operator._summation(image.dtype)
    logarithm = jnp.pad(-jnp.log(operator.velocity.astype(image.dtype)), ((0, 0), (1, 1)), "edge")
    trend = tiling.cut((logarithm[:, 2:] - logarithm[:, :-2]) / (2 * grid.z.step), mode="edge")
    # This sum runs over image points, so it is their spacing that sets its weights and its aliasing.
    stations = layout.traces._replace(spacing=jnp.full_like(layout.traces.spacing, grid.x.step))
    layout = layout._replace(traces=stations, layers=layout.layers + jnp.arange(2, dtype=jnp.int32))
    aperture, images = operator.aperture, image[None]
    if operator.offsets is not None:
        # Gathers already bear migration's stretch mute; a second one would narrow it.
        aperture, images = replace(aperture, stretch=None), _with_mute(operator, image).swapaxes(0, 1)
    plan = replace(plan, rays=_InverseRays(aperture, operator.geometry.time))
    traces = primitive.demigrate(plan, layout, jnp.concatenate([slowness, trend[None]]), tiling.cut(images))
    return traces * (grid.z.step / operator.geometry.time.step)


def _with_mute(operator: KirchhoffTime, gathers: Array) -> Array:
    """Takes back the gain that made up for the mute of flat events: it overshoots for dipping ones."""
    if operator.offsets is None or operator.aperture.stretch is None:
        return gathers
    vertical, offset = (jnp.asarray(a.values, gathers.dtype) for a in (operator.grid.z, operator.offsets))
    recorded = vertical**2 + (offset[:, None] / operator.velocity.astype(gathers.dtype)[:, None]) ** 2
    kept = operator.aperture.stretch_weight(2 * safe_divide(vertical**2, recorded) - 1)
    ones = jnp.ones_like(gathers)
    return safe_divide(gathers, normalise(ones, ones * kept))
