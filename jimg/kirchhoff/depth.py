"""Kirchhoff depth migration and demigration."""

from dataclasses import replace
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jimg.core.acquisition import class_of, floating_datum
from jimg.core.arrays import as_array
from jimg.core.errors import InputError
from jimg.core.geometry import Geometry
from jimg.core.grid import Grid
from jimg.core.trees import on_host
from jimg.kirchhoff import primitive
from jimg.kirchhoff.depth_rays import Ends, Points, TabledRays
from jimg.kirchhoff.depth_tables import Rounds, Tables, stations_of
from jimg.kirchhoff.fold import Coverage
from jimg.kirchhoff.operator import Kirchhoff, check_dimensions
from jimg.kirchhoff.summation import Layout, Plan

_recomputed = jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]


class KirchhoffDepth(Kirchhoff):
    """`op(image)` demigrates, and `op.T(traces)`, its exact transpose, migrates.

    Traveltimes are first arrivals, solved for when the operator is built; zero offsets make it poststack.
    It is differentiable in the velocity given here, and in the stations of a `geometry.shifted`, which keep
    the mean slowness of their surveyed places. The other arguments are `KirchhoffTime`'s.

    Args:
        grid: in depth, measured down from the datum: by default the highest station, or sea level.
        velocity: interval velocity in m/s: a number, a vertical profile or a section on `grid`. Its edges
            continue outward, to stations that lie beside or above the grid.
    """

    _tables: Tables
    _table_of: Int[np.ndarray, "trace 2"]
    """Which tables serve each trace's source and receiver."""
    _surface: Array
    """The stations' smoothed depth at each x."""
    _rounds: Rounds
    _tiled: tuple[Array, Array] | None
    """Where one round holds all the tables, they stay on the image's grid between calls."""

    __init__ = Kirchhoff.__init__  # Or a type checker would make one up from the fields.

    @staticmethod
    def _check(geometry: Geometry, grid: Grid) -> None:
        if grid.domain != "depth":
            raise InputError("Depth migration needs a grid in depth: Grid(x, z, 'depth').")
        geometry.require_line("Depth migration")
        check_dimensions(geometry, grid)

    def _prepare(self) -> None:
        geometry = self.geometry.unshifted
        self._surface = as_array(
            on_host(self.datum) - floating_datum(geometry, self.grid.x), self.datum.dtype
        )
        tables, self._table_of = Tables.of(geometry, self.grid, self.velocity, self.datum, self.aperture)
        rounds = Rounds.of(self._table_of, np.asarray(geometry.midpoint), tables)
        self._tables, self._rounds = tables, rounds
        chosen, start = on_host((rounds.tables, rounds.start))
        self._tiled = tables.tiled(chosen[0], start[0], rounds.wide) if len(chosen) == 1 else None

    def _part(self, rows: np.ndarray) -> Self:
        table = np.asarray(self._table_of)[rows]
        if self._tiled is None:
            rounds = Rounds.of(
                table, np.asarray(self.geometry.unshifted.midpoint)[rows], self._tables, standard=True
            )
        else:
            every, ends = (as_array(values[None], jnp.int32) for values in (np.arange(len(rows)), table))
            rounds = replace(self._rounds, traces=every, ends=ends)
        return eqx.tree_at(lambda part: (part._table_of, part._rounds), super()._part(rows), (table, rounds))

    def forward(self, x: Array) -> Array:
        images = self._cut(x)

        @_recomputed
        def add(traces: Array, group: Rounds) -> tuple[Array, None]:
            part = primitive.demigrate(*self._summation(group, x.dtype), group.window(images, self.grid))
            return traces.at[group.traces].add(part, mode="drop"), None

        return lax.scan(add, jnp.zeros(self.out_shape, x.dtype), self._rounds)[0]

    def adjoint(self, y: Array) -> Array:
        @_recomputed
        def add(images: Array, group: Rounds) -> tuple[Array, None]:
            part = y.at[group.traces].get(mode="clip")
            return group.added(
                images, primitive.migrate(*self._summation(group, y.dtype), part), self.grid
            ), None

        return self._joined(lax.scan(add, self._cut(jnp.zeros(self.in_shape, y.dtype)), self._rounds)[0])

    def _class_fold(self, coverage: Coverage) -> Array:
        """From the hyperbola of the rms velocity down each column, from the ground."""
        depth, velocity = self.grid.z, self.velocity

        # Each sample's cell, less what lies above the stations; the first holds up to them.
        bottom = jnp.asarray(depth.values, velocity.dtype) - self._surface[:, None].astype(velocity.dtype)
        lower, upper = (jnp.maximum(bottom + half * depth.step, 0) for half in (0.5, -0.5))
        cell, beyond = lower - upper.at[:, 0].set(0), lower - jnp.maximum(bottom, 0)

        def integral(values: Array) -> Array:
            total = 2 * (jnp.cumsum(cell * values, axis=1) - beyond * values)
            return jnp.maximum(total, 1e-3 * values)[:, None]

        vertical, offset = integral(1 / velocity), coverage.offset[:, None]
        squared = integral(velocity) / vertical
        recorded = jnp.sqrt(vertical**2 + offset**2 / squared)
        sine = velocity[:, None] * offset / (squared * recorded)
        return coverage.at(recorded, self.aperture.stretch_weight(1 - 2 * sine**2))

    def _summation(self, group: Rounds, dtype: jnp.dtype) -> tuple[Plan, Layout, Array]:
        geometry, live = self.geometry, group.traces < len(self.geometry)
        x, elevation, offset = (
            jnp.asarray(values).at[group.traces].get(mode="clip")
            for values in (*stations_of(geometry), geometry.unshifted.offset)
        )
        spacing = jnp.full(live.shape, self.trace_spacing, dtype)
        gather, inside = (
            class_of(offset, self.offsets) if self.offsets else (jnp.zeros_like(group.traces), live)
        )
        tables, coarse = (
            v.astype(dtype) for v in self._tiled or self._tables.tiled(group.tables, group.start, group.wide)
        )
        columns, datum, depth = (
            jnp.asarray(v, dtype) for v in (self.grid.x.values, self.datum, self.grid.z.values)
        )
        tiling = self._tiling
        places = tiling.columns(columns), tiling.columns(datum), tiling.rows(depth)
        layout = Layout(
            live & inside,
            gather,
            jnp.concatenate([group.ends, group.ends + len(group.tables)], axis=1),
            Ends(x.astype(dtype), elevation.astype(dtype), group.ends, spacing),
            Points.of([group.window(values, self.grid, 0) for values in places], coarse),
        )
        rays, bank = TabledRays(self._tables.aperture, self._bank.support), self._bank
        return primitive.plan_for(rays, bank, self.offsets.size if self.offsets else 1), layout, tables
