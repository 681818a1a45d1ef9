"""Kirchhoff time migration and demigration."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jimg.core.acquisition import class_of, floating_datum, midpoint_spacing
from jimg.core.arrays import as_float, concrete
from jimg.core.errors import InputError
from jimg.core.geometry import Geometry
from jimg.core.grid import Axis, Grid
from jimg.core.operator import LinearOperator, Shape
from jimg.core.velocity import velocity_on
from jimg.kirchhoff import primitive
from jimg.kirchhoff.aperture import Aperture
from jimg.kirchhoff.bank import Bank
from jimg.kirchhoff.fold import Coverage, normalise, refine_classes
from jimg.kirchhoff.straight_rays import Points, Stations, StraightRays
from jimg.kirchhoff.summation import Layout, Plan
from jimg.kirchhoff.tiles import Tiling


class KirchhoffTime(LinearOperator):
    """`op(image)` demigrates, and `op.T(traces)`, its exact transpose, migrates.

    Traveltimes are double square roots (Glöckner et al., eq. 4); zero offsets make it poststack. A
    reflection keeps its wavelet and its amplitude times the fold. Differentiable in the velocity.

    Args:
        velocity: rms velocity in m/s: a number, a vertical profile or a section on `grid`.
        offsets: centres of classes of absolute offset. The image is then (x, offset, time) gathers.
        datum: the elevation of time zero: a number, or one for each x. By default the smoothed surface.
        trace_spacing: the midpoint interval that anti-aliasing and amplitudes assume; by default the
            geometry's. Give it and `datum` when an operator covers only part of a survey.
    """

    geometry: Geometry
    grid: Grid
    velocity: Float[Array, "x z"]
    datum: Float[Array, " x"]
    trace_spacing: Float[Array, ""]
    offsets: Axis | None
    aperture: Aperture
    antialias: bool = eqx.field(static=True)

    def __init__(
        self,
        geometry: Geometry,
        grid: Grid,
        velocity: ArrayLike,
        *,
        offsets: Axis | None = None,
        datum: ArrayLike | None = None,
        aperture: Aperture | None = None,
        antialias: bool = True,
        trace_spacing: ArrayLike | None = None,
    ) -> None:
        if grid.domain != "time":
            raise InputError("Time migration needs a grid in two-way time, and this one is in depth.")
        self.geometry, self.grid, self.offsets, self.antialias = geometry, grid, offsets, antialias
        self.velocity = velocity_on(grid, velocity)
        self.datum = datum_on(geometry, grid.x, datum)
        self.trace_spacing = spacing_of(geometry, grid.x, trace_spacing)
        self.aperture = aperture or Aperture()

    @property
    def in_shape(self) -> Shape:
        return (
            self.grid.shape
            if self.offsets is None
            else (self.grid.x.size, self.offsets.size, self.grid.z.size)
        )

    @property
    def out_shape(self) -> Shape:
        return self.geometry.shape

    def forward(self, x: Array) -> Array:
        images = x[None] if self.offsets is None else x.swapaxes(0, 1)
        return primitive.demigrate(*self._summation(x.dtype), Tiling(self.grid.shape).cut(images))

    def adjoint(self, y: Array) -> Array:
        images = Tiling(self.grid.shape).join(primitive.migrate(*self._summation(y.dtype), y))
        return images[0] if self.offsets is None else images.swapaxes(0, 1)

    def fold(self, traces: ArrayLike | None = None) -> Array:
        """How many traces build each image point. Samples of `traces` that are zero count as muted."""
        classes, split = refine_classes(self.geometry, self.offsets)
        coverage = Coverage.of(self.geometry, self.grid.x, classes, self.trace_spacing, traces)
        fold = coverage.fold(self.grid.z, self.velocity, self.aperture)
        return fold.reshape(self.grid.x.size, -1, split, self.grid.z.size).sum(axis=2).reshape(self.in_shape)

    def migrate(self, traces: ArrayLike) -> Array:
        """`op.T(traces)` divided by the fold: the image to look at. It is not the transpose of `op`."""
        return normalise(self.T(traces), self.fold(traces))

    def _summation(self, dtype: jnp.dtype) -> tuple[Plan, Layout, Array]:
        geometry, tiling, count = self.geometry, Tiling(self.grid.shape), len(self.geometry)
        slowness = tiling.cut(1 / self.velocity.astype(dtype), mode="edge")
        # On a crooked line the stations move onto the line, keeping their midpoint and true offset.
        x = geometry.midpoint[:, None] + geometry.offset[:, None] * jnp.array([-0.5, 0.5])
        elevation = jnp.stack([geometry.source[:, 2], geometry.receiver[:, 2]], axis=1)
        stations = Stations(
            *(jnp.asarray(v, dtype) for v in (x, elevation, jnp.full(count, self.trace_spacing)))
        )
        x, datum, time = (jnp.asarray(v, dtype) for v in (self.grid.x.values, self.datum, self.grid.z.values))
        gather, live = jnp.zeros(count, jnp.int32), jnp.ones(count, bool)
        if self.offsets is not None:
            gather, live = class_of(geometry.offset, self.offsets)
        layout = Layout(
            live,
            gather,
            jnp.zeros((count, 1), jnp.int32),
            stations,
            Points.of(tiling, x, datum, time, slowness),
        )
        rays, bank = StraightRays(self.aperture, geometry.time), Bank(geometry.time, self.antialias)
        return (
            primitive.plan_for(rays, bank, self.offsets.size if self.offsets else 1),
            layout,
            slowness[None],
        )


def datum_on(geometry: Geometry, x: Axis, datum: ArrayLike | None) -> Array:
    """A checked datum elevation for each x."""
    values = as_float(floating_datum(geometry, x) if datum is None else datum)
    if values.shape not in ((), (x.size,)):
        raise InputError(
            f"The datum has shape {values.shape}; give one elevation, or {x.size}: one for each x."
        )
    if concrete(values) is not None and not jnp.isfinite(values).all():
        raise InputError("The datum is NaN or infinite; give elevations in metres.")
    return jnp.broadcast_to(values, (x.size,))


def spacing_of(geometry: Geometry, x: Axis, spacing: ArrayLike | None) -> Array:
    """A checked midpoint interval."""
    value = as_float(midpoint_spacing(geometry, x.step) if spacing is None else spacing)
    known = concrete(value)
    if value.ndim or (known is not None and not known > 0):
        raise InputError(f"The trace spacing is {spacing}; give one positive distance in metres.")
    return value
