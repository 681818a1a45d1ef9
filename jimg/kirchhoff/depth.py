"""Kirchhoff depth migration and demigration."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jimg.core.acquisition import class_of
from jimg.core.errors import InputError
from jimg.core.geometry import Geometry
from jimg.core.grid import Axis, Grid
from jimg.core.operator import LinearOperator, Shape
from jimg.core.velocity import velocity_on
from jimg.kirchhoff import primitive
from jimg.kirchhoff.aperture import Aperture
from jimg.kirchhoff.bank import Bank
from jimg.kirchhoff.depth_rays import Ends, Points, TabledRays
from jimg.kirchhoff.depth_tables import Rounds, Tables, stations_of
from jimg.kirchhoff.fold import Coverage, normalise, refine_classes
from jimg.kirchhoff.summation import Layout, Plan
from jimg.kirchhoff.tiles import Tiling
from jimg.kirchhoff.time import datum_on, spacing_of

_recomputed = jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]


class KirchhoffDepth(LinearOperator):
    """`op(image)` demigrates, and `op.T(traces)`, its exact transpose, migrates.

    Traveltimes are first arrivals, solved for when the operator is built; zero offsets make it poststack.
    It is differentiable in the velocity given here. The other arguments are `KirchhoffTime`'s.

    Args:
        grid: in depth, measured down from the datum.
        velocity: interval velocity in m/s: a number, a vertical profile or a section on `grid`. Its edges
            continue outward, to stations that lie beside or above the grid.
    """

    geometry: Geometry
    grid: Grid
    velocity: Float[Array, "x z"]
    datum: Float[Array, " x"]
    trace_spacing: Float[Array, ""]
    offsets: Axis | None
    aperture: Aperture
    antialias: bool = eqx.field(static=True)
    _tables: Tables
    _rounds: Rounds
    _tiled: tuple[Array, Array] | None
    """Where one round holds all the tables, they stay on the image's grid between calls."""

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
        if grid.domain != "depth":
            raise InputError("Depth migration needs a grid in depth: Grid(x, z, 'depth').")
        self.geometry, self.grid, self.offsets, self.antialias = geometry, grid, offsets, antialias
        self.velocity, self.aperture = velocity_on(grid, velocity), aperture or Aperture()
        with jax.ensure_compile_time_eval():
            self.datum = datum_on(geometry, grid.x, datum)
        self.trace_spacing = spacing_of(geometry, grid.x, trace_spacing)
        self._tables, table = Tables.of(geometry, grid, self.velocity, self.datum)
        self._rounds = Rounds.of(table, grid)
        self._tiled = self._tables.tiled(self._rounds.tables[0]) if len(self._rounds.tables) == 1 else None

    @property
    def in_shape(self) -> Shape:
        return (self.grid.x.size, *([self.offsets.size] if self.offsets else []), self.grid.z.size)

    @property
    def out_shape(self) -> Shape:
        return self.geometry.shape

    def forward(self, x: Array) -> Array:
        images = Tiling(self.grid.shape).cut(x[None] if self.offsets is None else x.swapaxes(0, 1))

        @_recomputed
        def add(traces: Array, group: Rounds) -> tuple[Array, None]:
            part = primitive.demigrate(*self._summation(group, x.dtype), images)
            return traces.at[group.traces].add(part, mode="drop"), None

        return lax.scan(add, jnp.zeros(self.out_shape, x.dtype), self._rounds)[0]

    def adjoint(self, y: Array) -> Array:
        tiling, gathers = Tiling(self.grid.shape), self.offsets.size if self.offsets else 1

        @_recomputed
        def add(images: Array, group: Rounds) -> tuple[Array, None]:
            part = y.at[group.traces].get(mode="clip")
            return images + primitive.migrate(*self._summation(group, y.dtype), part), None

        empty = tiling.cut(jnp.zeros((gathers, *self.grid.shape), y.dtype))
        return tiling.join(lax.scan(add, empty, self._rounds)[0]).swapaxes(0, 1).reshape(self.in_shape)

    def fold(self, traces: ArrayLike | None = None) -> Array:
        """How many traces build each point of a flat reflector. Zero samples of `traces` count as muted."""
        classes, split = refine_classes(self.geometry, self.offsets)
        coverage = Coverage.of(self.geometry, self.grid.x, classes, self.trace_spacing, traces)
        fold = _fold(coverage, self.grid.z, self.velocity, self.aperture)
        return fold.reshape(self.grid.x.size, -1, split, self.grid.z.size).sum(axis=2).reshape(self.in_shape)

    def migrate(self, traces: ArrayLike) -> Array:
        """`op.T(traces)` divided by the fold: the image to look at. It is not the transpose of `op`."""
        return normalise(self.T(traces), self.fold(traces))

    def _summation(self, group: Rounds, dtype: jnp.dtype) -> tuple[Plan, Layout, Array]:
        geometry, live = self.geometry, group.traces < len(self.geometry)
        x, elevation, offset = (
            jnp.asarray(values).at[group.traces].get(mode="clip")
            for values in (*stations_of(geometry), geometry.offset)
        )
        spacing = jnp.full(live.shape, self.trace_spacing, dtype)
        gather, inside = (
            class_of(offset, self.offsets) if self.offsets else (jnp.zeros_like(group.traces), live)
        )
        tables, coarse = (v.astype(dtype) for v in self._tiled or self._tables.tiled(group.tables))
        columns, datum, depth = (
            jnp.asarray(v, dtype) for v in (self.grid.x.values, self.datum, self.grid.z.values)
        )
        layout = Layout(
            live & inside,
            gather,
            jnp.concatenate([group.ends, group.ends + len(group.tables)], axis=1),
            Ends(x.astype(dtype), elevation.astype(dtype), group.ends, spacing),
            Points.of(Tiling(self.grid.shape), columns, datum, depth, coarse),
        )
        rays, bank = TabledRays(self.aperture, geometry.time), Bank(geometry.time, self.antialias)
        return primitive.plan_for(rays, bank, self.offsets.size if self.offsets else 1), layout, tables


@jax.jit
def _fold(coverage: Coverage, depth: Axis, velocity: Array, aperture: Aperture) -> Float[Array, "x offset z"]:
    """From the hyperbola of the rms velocity down each column."""

    def integral(values: Array) -> Array:
        total = 2 * depth.step * jnp.cumsum(values, axis=1) - depth.step * (values + values[:, :1])
        return jnp.maximum(total + 2 * depth.start * values[:, :1], 1e-3 * values)[:, None]

    vertical, record = integral(1 / velocity), coverage.record
    squared = integral(velocity) / vertical
    offset = coverage.offset[:, None]
    recorded = jnp.sqrt(vertical**2 + offset**2 / squared)
    sine = velocity[:, None] * offset / (squared * recorded)
    samples = jnp.asarray(record.values, recorded.dtype)
    live = jax.vmap(lambda at, share: jnp.interp(at, samples, share, 0, 0), (1, 0), 1)(
        recorded, coverage.unmuted
    )
    return coverage.along_line[..., None] * live * aperture.stretch_weight(1 - 2 * sine**2)
