"""Kirchhoff depth migration and demigration."""

from collections.abc import Callable
from dataclasses import replace
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Int
from scipy.spatial import KDTree

from jimg.core.acquisition import floating_datum
from jimg.core.arrays import as_array, concrete, recomputed
from jimg.core.geometry import Geometry
from jimg.core.grid import Axis, Grid
from jimg.core.medium import Medium, medium_on
from jimg.kirchhoff import primitive
from jimg.kirchhoff.aperture import Aperture
from jimg.kirchhoff.depth_tables import Rounds, Tables
from jimg.kirchhoff.fold import Columns, Coverage
from jimg.kirchhoff.operator import Kirchhoff, Migrator
from jimg.kirchhoff.rays import TabledRays, TilePoints
from jimg.kirchhoff.summation import Plan, SumLayout
from jimg.runtime.errors import InputError
from jimg.runtime.trees import on_host
from jimg.traveltime.eikonal import for_rays


class KirchhoffDepth(Kirchhoff):
    """Prestack Kirchhoff depth migration in 2-D or 3-D, from the surface or from wells (VSP and crosswell).

    `op(image)` demigrates to (trace, time), and `op.T(traces)`, its exact transpose, migrates to
    (x, [y,] z). Traveltimes are first arrivals, solved for when the operator is built; zero offsets make it
    poststack. It is differentiable in the medium or the tables given here, and in the stations of a
    `geometry.shifted`. The other arguments are `KirchhoffTime`'s.

    Args:
        grid: In depth, measured down from the datum: by default the highest station, or sea level.
        velocity: Interval velocity in m/s: a number, a vertical profile or an array on `grid`. Or a
            `Medium`, which may be VTI or TTI. Its edges continue outward, to stations outside the grid.
        tables: Your own traveltimes, as (stations, times), shaped as `traveltimes` takes and gives them:
            x, [y] and depth of every source and receiver, and one-way times (station, x, [y,] z) in s.
            `velocity` then serves only for the fold.
        buried: Says that the stations lie in a horizontal well, so that what is above them is imaged too.
            It needs a `datum`. Steep wells are recognised without it.
    """

    _tables: Tables
    _table_of: Int[np.ndarray, "trace 2"]
    """Which tables serve each trace's source and receiver."""
    _surface: Array
    """The stations' smoothed depth at each column."""
    _rounds: Rounds
    _tiled: tuple[Array, Array] | None
    """If one round holds all the tables, they stay on the image's grid between calls."""
    _nmo_velocity: Array
    _wells: tuple[bool, bool] = eqx.field(static=True)
    _in_wells: bool = eqx.field(static=True)

    def __init__(
        self,
        geometry: Geometry,
        grid: Grid,
        velocity: Medium | ArrayLike,
        *,
        offsets: Axis | None = None,
        datum: ArrayLike | None = None,
        aperture: Aperture | None = None,
        antialias: bool = True,
        trace_spacing: ArrayLike | None = None,
        max_frequency: float | None = None,
        tables: tuple[ArrayLike, ArrayLike] | None = None,
        buried: bool = False,
    ) -> None:
        surveyed = geometry.unshifted
        if grid.domain != "depth":
            raise InputError("Depth migration needs a grid in depth: Grid(x, z, 'depth').")
        if concrete(surveyed.offset) is None or concrete(datum) is None:
            raise InputError(
                "Depth migration needs a known geometry and datum; close over them instead of passing them "
                "to jit, or pass in the operator itself."
            )
        if buried and datum is None:
            raise InputError("The stations are `buried`; give the elevation of depth 0 as `datum`.")
        intervals = _well_interval(surveyed.source), _well_interval(surveyed.receiver)
        if trace_spacing is None and any(intervals):
            trace_spacing = min(filter(None, intervals)) / 2
        Migrator.__init__(self, geometry, grid, offsets, datum, aperture, trace_spacing, max_frequency)
        medium = for_rays(medium_on(grid, velocity))
        self.velocity, self.antialias = medium.vp, antialias
        self._nmo_velocity = medium.vp if medium.delta is None else _nmo_velocity(medium)
        self._wells, level = (intervals[0] > 0, intervals[1] > 0), np.asarray(self.datum)
        self._in_wells = buried or any(self._wells)
        self._surface = as_array(level - floating_datum(surveyed, *grid.lateral), level.dtype)
        given = on_host(surveyed), grid, medium, level, self.aperture
        self._tables, self._table_of = Tables.given(*given, *tables) if tables else Tables.solved(*given)
        self._rounds = rounds = Rounds.of(self._table_of, np.asarray(surveyed.midpoint), self._tables)
        chosen, start = on_host((rounds.tables, rounds.start))
        self._tiled = self._tables.tiled(chosen[0], start[0], rounds.wide) if len(chosen) == 1 else None

    def forward(self, x: Array) -> Array:
        images = self._cut(x)

        @recomputed
        def add(traces: Array, group: Rounds) -> tuple[Array, None]:
            part = primitive.demigrate(*self._summation(group, x.dtype), group.window(images, self.grid))
            return traces.at[group.traces].add(part, mode="drop"), None

        return lax.scan(add, jnp.zeros(self.out_shape, x.dtype), self._rounds)[0]

    def adjoint(self, y: Array) -> Array:
        def term(group: Rounds, plan: Plan, layout: SumLayout, tables: Array) -> Array:
            return primitive.migrate(plan, layout, tables, y.at[group.traces].get(mode="clip"))

        return self._over_rounds(term, y.dtype)

    def _over_rounds(self, term: Callable[..., Array], dtype: jnp.dtype) -> Array:
        """The image that sums the tiles `term(group, plan, layout, tables)` of each round."""

        @recomputed
        def add(images: Array, group: Rounds) -> tuple[Array, None]:
            return group.added(images, term(group, *self._summation(group, dtype)), self.grid), None

        return self._joined(lax.scan(add, self._cut(jnp.zeros(self.in_shape, dtype)), self._rounds)[0])

    def _summation(self, group: Rounds, dtype: jnp.dtype) -> tuple[Plan, SumLayout, Array]:
        own = jax.tree.map(lambda v: jnp.asarray(v).at[group.traces].get(mode="clip"), self._layout(dtype))
        tiled = self._tiled or self._tables.tiled(group.tables, group.start, group.wide)
        tables, coarse = (values.astype(dtype) for values in tiled)
        *lateral, depth = (jnp.asarray(axis.values, dtype) for axis in self.grid.axes)
        points = TilePoints.of(self._tiling, lateral, self.datum.astype(dtype), depth)
        ends, layers = own.traces._replace(table=group.ends), len(self._tables.layers)
        if self.grid.y:
            sources = self._tables.sources[group.tables[group.ends]].swapaxes(1, 2).astype(dtype)
            ends = ends._replace(from_table=jnp.stack([ends.x, ends.y, -ends.elevation], axis=1) - sources)
        layout = own._replace(
            live=own.live & (group.traces < len(self.geometry)),
            layers=jnp.hstack([group.ends + k * len(group.tables) for k in range(layers)]),
            traces=ends,
            tiles=jax.tree.map(lambda values: group.window(values, self.grid, 0), points).bounded(coarse),
        )
        aperture = replace(self.aperture, distance=self._tables.distance)
        rays = TabledRays(aperture, self._bank.support, self._wells, self._in_wells, layers)
        return primitive.plan_for(rays, self._bank, self.offsets.size if self.offsets else 1), layout, tables

    def _part(self, rows: np.ndarray) -> Self:
        table = np.asarray(self._table_of)[rows]
        if self._tiled is None:
            midpoint = np.asarray(self.geometry.unshifted.midpoint)[rows]
            rounds = Rounds.of(table, midpoint, self._tables, rounded=True)
        else:
            every, ends = (as_array(values[None], jnp.int32) for values in (np.arange(len(rows)), table))
            rounds = replace(self._rounds, traces=every, ends=ends)
        return eqx.tree_at(lambda part: (part._table_of, part._rounds), super()._part(rows), (table, rounds))

    def _columns(self) -> Columns:
        depth, velocity = self.grid.z, self.velocity
        # Each sample's cell, less what lies above the stations; the first reaches up to them.
        below = jnp.asarray(depth.values, velocity.dtype) - self._surface[..., None].astype(velocity.dtype)
        lower, upper = (jnp.maximum(below + half * depth.step, 0) for half in (0.5, -0.5))
        cell, beyond = lower - upper.at[..., 0].set(0), lower - jnp.maximum(below, 0)

        def integral(values: Array) -> Array:
            return jnp.maximum(2 * (jnp.cumsum(cell * values, axis=-1) - beyond * values), 1e-3 * values)

        vertical = integral(1 / velocity)
        return Columns(vertical, jnp.sqrt(integral(self._nmo_velocity**2 / velocity) / vertical), velocity)

    def _fold(self, coverage: Coverage) -> Array:
        return _illumination(self) if self._in_wells else super()._fold(coverage)


@jax.jit
def _nmo_velocity(medium: Medium) -> Array:
    return medium.vp * jnp.sqrt(1 + 2 * medium.delta)


@jax.jit
def _illumination(operator: KirchhoffDepth) -> Array:
    """The sum of the weights at each image point. It stands for the fold of wells, which have no CMPs."""

    def of_round(_: Rounds, plan: Plan, layout: SumLayout, tables: Array) -> Array:
        @recomputed
        def add(total: Array, one: SumLayout) -> tuple[Array, None]:
            time, _, weight = plan.rays.arrival(one.traces, layout.tiles, list(tables[one.layers]))
            weight *= lax.rsqrt(2 * np.pi * (time + plan.bank.time.step)) ** plan.bank.lateral_axes
            return total.at[one.gather].add(weight * (one.live & (time < plan.bank.time.end))), None

        empty = jnp.zeros((plan.gathers, *tables.shape[1:]), tables.dtype)
        return lax.scan(add, empty, layout._replace(tiles=None))[0]

    return operator._over_rounds(of_round, operator.velocity.dtype)


def _well_interval(stations: np.ndarray) -> float:
    """The distance between neighbouring stations if most of them lie down wells, and otherwise zero."""
    distinct = np.unique(np.round(stations, 2), axis=0) if np.ptp(stations[:, 2]) else stations[:1]
    if len(distinct) < 2:
        return 0.0
    distances, near = KDTree(distinct).query(distinct, min(len(distinct), 5))
    extent = np.ptp(distinct[near], axis=1)
    steep = extent[:, 2] > np.hypot(extent[:, 0], extent[:, 1])
    return float(np.median(np.asarray(distances)[:, 1])) if steep.mean() > 0.5 else 0.0
