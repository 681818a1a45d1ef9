"""Traces that have the same two stations, in either order, have the same rays: they are summed as one."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jimg.kirchhoff.summation import Layout


class Twins(NamedTuple):
    layout: Layout
    """A trace for each pair of stations. The rest are not `live`, and so cost nothing."""
    twin: Int[Array, " trace"] | None
    """Which of those stands for each trace; None if each stands for itself."""

    @classmethod
    def of(cls, layout: Layout, merged: bool) -> "Twins":
        """For straight rays. The stations' fields hold the two ends on their last axis, but for `spacing`."""
        if not merged:
            return cls(layout, None)
        ends = {name: values for name, values in layout.traces._asdict().items() if name != "spacing"}
        reverse = jnp.zeros_like(layout.live)
        for values in reversed(ends.values()):
            reverse = jnp.where(values[:, 0] == values[:, 1], reverse, values[:, 0] > values[:, 1])
        ends = {name: jnp.where(reverse[:, None], values[:, ::-1], values) for name, values in ends.items()}
        keys = jnp.hstack(list(ends.values()))
        order = jnp.lexsort(keys.T[::-1]).astype(jnp.int32)
        new = jnp.append(True, (keys[order[1:]] != keys[order[:-1]]).any(axis=1))
        index = jnp.zeros_like(order).at[order].set(jnp.cumsum(new, dtype=jnp.int32) - 1)
        first = jnp.full_like(order, len(order)).at[index].min(jnp.arange(len(order), dtype=jnp.int32))

        def kept(values: Array) -> Any:
            return jnp.asarray(values).at[first].get(mode="clip")

        each = jax.tree.map(kept, layout._replace(tiles=None, traces=layout.traces._replace(**ends)))
        return cls(each._replace(live=each.live & (first < len(order)), tiles=layout.tiles), index)

    def added(self, traces: Float[Array, "trace time"]) -> Float[Array, "trace time"]:
        return traces if self.twin is None else jnp.zeros_like(traces).at[self.twin].add(traces)
