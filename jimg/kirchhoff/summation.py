"""The Kirchhoff summation loop, for any kind of rays.

Migration, demigration and all their derivatives in the medium are one multilinear sum,

    F(traces, image, u1 .. uk) = sum over traces and image points of
                                 image * D^k (weight * trace(time)) [u1 .. uk],

where D differentiates in the medium (the slowness, or traveltime tables). `contract` leaves one of F's
arguments open and sums over the rest: the image for migration, the traces for demigration, a u for a
gradient. It visits only the tiles that a trace can reach, and holds a few traces' banks at a time.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jimg.core.arrays import in_memory
from jimg.kirchhoff.bank import Bank, fractions, side_by_side, spread

TRACES, IMAGE = 0, 1
"""Positions among F's arguments; the directions u follow."""


class Arrival(NamedTuple):
    time: Array
    moveout: Array
    """The change in time from one trace to the next."""
    weight: Array


class Rays(Protocol):
    """How a trace sees a tile. Hashable; its arrays travel in a `Layout`."""

    def arrival(self, trace: Any, tile: Any, medium: Sequence[Array]) -> Arrival:
        """At each point of one tile, given the tile's part of each of the trace's medium layers."""
        ...

    def reaches(self, trace: Any, tiles: Any) -> Bool[Array, " tile"]:
        """False only for tiles to which the trace contributes nothing."""
        ...


class Layout(NamedTuple):
    """What the sum is not differentiable in."""

    live: Bool[Array, " trace"]
    gather: Int[Array, " trace"]
    """The image that each trace belongs to."""
    layers: Int[Array, "trace layer"]
    """The layers of the medium that each trace's rays read."""
    traces: Any
    """For the rays: a pytree with the trace as first axis."""
    tiles: Any
    """For the rays: a pytree with the tile as first axis."""


@dataclass(frozen=True)
class Plan:
    rays: Rays
    bank: Bank
    gathers: int
    batch: int
    """Traces whose banks are held at once."""
    width: int
    """Pairs of a trace and a tile in one step: one suits a CPU, many an accelerator."""


def contract(
    plan: Plan, open_slot: int, layout: Layout, medium: Float[Array, "layer tile x z"], given: Sequence[Array]
) -> Array:
    """The derivative of F in the argument at `open_slot`; `given` holds the other arguments in order."""
    arguments: list[Any] = [*given[:open_slot], None, *given[open_slot:]]
    dtype = medium.dtype
    cells_per_trace = plan.bank.levels * plan.bank.cells

    def visit(batch: Layout, cells: Array, pair: Array, wanted: Array) -> tuple[Any, Array]:
        """Where in the result one trace and one tile contribute, and what."""
        tile, index = lax.div(pair, np.int32(plan.batch)), lax.rem(pair, np.int32(plan.batch))
        trace, gather, layers = _item((batch.traces, batch.gather, batch.layers), index)

        def local(field: Array) -> list[Array]:
            return [_item(field, layers[k], tile) for k in range(layers.size)]

        def lookup(medium: list[Array]) -> tuple[Array, Array, Array]:
            arrival = plan.rays.arrival(trace, _item(layout.tiles, tile), medium)
            return arrival.weight, *plan.bank.locate(arrival.time, arrival.moveout)

        def corner_weights(medium: list[Array]) -> list[Array]:
            weight, *location = lookup(medium)
            late, coarse = fractions(*location)
            return [weight * b * a for b in (1 - coarse, coarse) for a in (1 - late, late)]

        here, first = local(medium), index * cells_per_trace
        directions = [local(direction) for direction in arguments[2:] if direction is not None]

        def differentiated(function: Callable) -> Callable:
            for direction in directions:
                function = partial(_derivative, function, direction)
            return function

        stored = partial(in_memory, wanted) if plan.width == 1 else lambda compute: compute()
        if open_slot == TRACES:

            def shares() -> tuple[Any, ...]:
                weight, position, level = lookup(here)
                parts = differentiated(corner_weights)(here) if directions else [weight]
                return position, level, [part * _item(arguments[IMAGE], gather, tile) for part in parts]

            position, level, parts = stored(shares)
            # Arrivals after the record are dropped: added to one cell, each would wait for the last.
            cell = jnp.where(
                plan.bank.recorded(position), first + plan.bank.cell(position, level), len(cells)
            )
            return cell, side_by_side(*parts) if directions else spread(parts[0], *fractions(position, level))
        cell = first + plan.bank.cell(*lookup(here)[1:])
        corners = stored(lambda: _rows(cells, cell))

        def value(medium: list[Array]) -> Array:
            weight, *location = lookup(medium)
            late, coarse = fractions(*location)
            own, following = (
                corners[..., k] + late * (corners[..., k + 1] - corners[..., k]) for k in (0, 2)
            )
            return weight * (own + coarse * (following - own))

        value = differentiated(value)

        if open_slot == IMAGE:
            return (gather[None], tile[None]), value(here)[None]
        image = _item(arguments[IMAGE], gather, tile)
        # A point reads the medium only at that point, so a tangent of ones gives the whole diagonal.
        units = [[jnp.full_like(part, j == k) for j, part in enumerate(here)] for k in range(len(here))]
        changes = jnp.stack([image * _derivative(value, unit, here) for unit in units])
        return (layers, jnp.full_like(layers, tile)), changes

    def add_batch(total: Any, inputs: tuple[Layout, Any]) -> tuple[Any, Any]:
        batch, traces = inputs
        reached = jax.vmap(plan.rays.reaches, (0, None))(batch.traces, layout.tiles) & batch.live[:, None]
        count = reached.sum(dtype=jnp.int32)
        stored = partial(in_memory, count > 0)
        pairs = jnp.nonzero(reached.T.ravel(), size=reached.size + plan.width)[0].astype(jnp.int32)
        if open_slot == TRACES:
            cells = total = jnp.zeros((plan.batch * cells_per_trace, 4), dtype)
        else:
            cells = plan.bank.build(traces, stored)

        def add_pairs(step: Array, total: Array) -> Array:
            if plan.width == 1:
                where, values = visit(batch, cells, _item(pairs, step), step < count)
                if open_slot != TRACES:
                    return _add_tiles(total, where, values)
            else:
                steps = step * plan.width + jnp.arange(plan.width, dtype=jnp.int32)
                where, values = jax.vmap(partial(visit, batch, cells))(pairs[steps], steps < count)
                values = jax.vmap(jnp.multiply)(values, steps < count)
            return total.at[where].add(values, mode="drop", wrap_negative_indices=False)

        total = lax.fori_loop(np.int32(0), (count + plan.width - 1) // plan.width, add_pairs, total)
        return (None, plan.bank.collapse(total, stored)) if open_slot == TRACES else (total, None)

    batches = jax.tree.map(
        lambda values: values.reshape(-1, plan.batch, *values.shape[1:]),
        (layout._replace(tiles=None), arguments[TRACES]),
    )
    shape = result_shape(plan, open_slot, layout.live.size, medium.shape)
    total, traces = lax.scan(add_batch, None if open_slot == TRACES else jnp.zeros(shape, dtype), batches)
    return traces.reshape(shape) if total is None else total


def result_shape(plan: Plan, slot: int, traces: int, medium: tuple[int, ...]) -> tuple[int, ...]:
    if slot == TRACES:
        return (traces, plan.bank.time.size)
    return (plan.gathers, *medium[1:]) if slot == IMAGE else medium


def _derivative(function: Callable[[list[Array]], Any], direction: list[Array], medium: list[Array]) -> Any:
    return jax.jvp(function, (medium,), (direction,))[1]


def _item(tree: Any, *indices: Array) -> Any:
    """Indexes the leading axes of every leaf, without the cost of allowing for negative indices."""

    def pick(values: Array) -> Array:
        rest = values.shape[len(indices) :]
        start = (*indices, *[np.int32(0)] * len(rest))
        sizes = (1,) * len(indices) + rest
        return lax.dynamic_slice(values, start, sizes, allow_negative_indices=False).reshape(rest)

    return jax.tree.map(pick, tree)


def _add_tiles(total: Array, where: tuple[Array, Array], values: Array) -> Array:
    """`total.at[where].add(values)` as updates in place, into which XLA fuses the values' arithmetic."""
    for k in range(values.shape[0]):
        layer, tile = where[0][k], where[1][k]
        updated = (_item(total, layer, tile) + values[k])[None, None]
        start = (layer, tile, np.int32(0), np.int32(0))
        total = lax.dynamic_update_slice(total, updated, start, allow_negative_indices=False)
    return total


def _rows(table: Array, index: Array) -> Array:
    """`table[index]`. XLA clamps every index; an unsigned one needs only half of that."""
    unsigned, numbers = (
        index.astype(jnp.uint32)[..., None],
        lax.GatherDimensionNumbers((index.ndim,), (0,), (0,)),
    )
    return lax.gather(table, unsigned, numbers, (1, table.shape[1]), mode="promise_in_bounds")
