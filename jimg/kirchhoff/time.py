"""Kirchhoff time migration and demigration."""

import jax.numpy as jnp
from jaxtyping import Array

from jimg.core.acquisition import class_of
from jimg.core.errors import InputError
from jimg.core.geometry import Geometry
from jimg.core.grid import Grid
from jimg.kirchhoff import primitive
from jimg.kirchhoff.area_rays import AreaPoints, AreaRays, AreaStations
from jimg.kirchhoff.fold import Coverage
from jimg.kirchhoff.operator import Kirchhoff, check_dimensions
from jimg.kirchhoff.straight_rays import Points, Stations, StraightRays
from jimg.kirchhoff.summation import Layout, Plan
from jimg.kirchhoff.twins import Twins


class KirchhoffTime(Kirchhoff):
    """`op(image)` demigrates, and `op.T(traces)`, its exact transpose, migrates; in 2-D or 3-D.

    Traveltimes are double square roots (Glöckner et al., eq. 4); zero offsets make it poststack. A
    reflection keeps its wavelet and its amplitude times the fold. Differentiable to any order in the
    velocity, and in the stations of a `geometry.shifted`.

    Args:
        velocity: rms velocity in m/s: a number, a vertical profile or an array on `grid`.
        offsets: centres of classes of absolute offset. The image is then (x, [y,] offset, time) gathers.
        datum: the elevation of time zero: a number, or one for each column. By default the smoothed surface.
        trace_spacing: the midpoint interval that anti-aliasing and amplitudes assume; by default the
            geometry's. Give it and `datum` when an operator covers only part of a survey.
        max_frequency: the highest in the traces, in hertz. The work falls in proportion, and whatever lies
            above it is lost.
    """

    __init__ = Kirchhoff.__init__  # Or a type checker would make one up from the fields.
    _wide_vectors = True

    @staticmethod
    def _check(geometry: Geometry, grid: Grid) -> None:
        if grid.domain != "time":
            raise InputError("Time migration needs a grid in two-way time, and this one is in depth.")
        check_dimensions(geometry, grid)

    def forward(self, x: Array) -> Array:
        plan, twins, medium = self._summation(x.dtype)
        return twins.copied(primitive.demigrate(plan, twins.layout, medium, self._cut(x)))

    def adjoint(self, y: Array) -> Array:
        plan, twins, medium = self._summation(y.dtype)
        return self._joined(primitive.migrate(plan, twins.layout, medium, twins.added(y)))

    def _class_fold(self, coverage: Coverage) -> Array:
        return coverage.fold(self.grid.z, self.velocity, self.aperture)

    def _summation(self, dtype: jnp.dtype) -> tuple[Plan, Twins, Array]:
        geometry, tiling, count = self.geometry, self._tiling, len(self.geometry)
        slowness = tiling.cut(self._rows.average(1 / self.velocity.astype(dtype)), mode="edge")
        x, y, elevation = (
            jnp.stack([geometry.source, geometry.receiver], axis=-1).astype(dtype).swapaxes(0, 1)
        )
        spacing = jnp.broadcast_to(self.trace_spacing.astype(dtype), (count, *self.trace_spacing.shape))
        *lateral, time = (jnp.asarray(axis.values, dtype) for axis in (*self.grid.lateral, self._rows.axis))
        fields = self.datum.astype(dtype), time, slowness
        if geometry.areal:
            stations, rays = (
                AreaStations(x, y, elevation, spacing),
                AreaRays(self.aperture, self._bank.support),
            )
            points = AreaPoints.of(tiling, lateral[0], lateral[1], *fields)
        else:
            # On a crooked line the stations move onto the line, keeping their midpoint and true offset.
            x = jnp.asarray(
                geometry.midpoint[:, None] + geometry.offset[:, None] * jnp.array([-0.5, 0.5]), dtype
            )
            stations, rays = Stations(x, elevation, spacing), StraightRays(self.aperture, self._bank.support)
            points = Points.of(tiling, lateral[0], *fields)
        gather, live = jnp.zeros(count, jnp.int32), jnp.ones(count, bool)
        if self.offsets is not None:
            gather, live = class_of(geometry.unshifted.offset, self.offsets)
        layout = Layout(live, gather, jnp.zeros((count, 1), jnp.int32), stations, points)
        return (
            primitive.plan_for(rays, self._bank, self.offsets.size if self.offsets else 1),
            # A shift has a derivative of its own in each trace.
            Twins(layout, None) if geometry.is_shifted else Twins.of(layout),
            slowness[None],
        )
