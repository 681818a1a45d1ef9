"""The summation as a JAX primitive, spread over the devices.

Its loop has a length that depends on the aperture, which reverse-mode autodiff cannot follow. It need
not: a transpose opens another argument of the same sum, and a derivative adds one. So any
order of derivative, in either mode, runs in the memory of one migration.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from jimg.core.arrays import pad_to_multiple
from jimg.kirchhoff.bank import Bank
from jimg.kirchhoff.summation import (
    IMAGE,
    MEDIUM,
    STATIONS,
    TRACES,
    Plan,
    RayModel,
    Slots,
    SumLayout,
    contract,
    result_shape,
)
from jimg.runtime.devices import device_count, map_devices, replicated, sum_devices
from jimg.runtime.errors import InputError

_MIGRATION, _DEMIGRATION = Slots((TRACES, IMAGE), IMAGE), Slots((TRACES, IMAGE), TRACES)
_SLOPE = Slots((TRACES, IMAGE, MEDIUM), IMAGE)


def plan_for(rays: RayModel, bank: Bank, gathers: int) -> Plan:
    """Loop shapes for the backend in use."""
    if jax.default_backend() == "cpu":
        return Plan(rays, bank, gathers, batch=8, points=4096, staged=True)
    return Plan(rays, bank, gathers, batch=128, points=2**22, staged=False)


def migrate(plan: Plan, layout: SumLayout, medium: Array, traces: Array) -> Array:
    """Tiled images, (gather, tile, x, z), of (trace, time) traces."""

    def on_device(part: tuple[SumLayout, Array], shared: tuple[Any, Array]) -> Array:
        return _bind(plan, _MIGRATION, part[0]._replace(tiles=shared[0]), shared[1], [part[1]])

    parts = _deal(plan, (layout._replace(tiles=None), traces))
    return sum_devices(on_device, parts, (layout.tiles, medium))


def demigrate(plan: Plan, layout: SumLayout, medium: Array, image: Array, rows: Array | None = None) -> Array:
    """The transpose of `migrate`, or these rows of it."""

    def on_device(part: SumLayout, shared: tuple[Any, Array, Array]) -> Array:
        return _bind(plan, _DEMIGRATION, part._replace(tiles=shared[0]), shared[1], [shared[2]])

    dealt = map_devices(on_device, _deal(plan, layout._replace(tiles=None)), (layout.tiles, medium, image))
    if rows is None:
        return dealt.swapaxes(0, 1).reshape(-1, dealt.shape[-1])[: layout.live.size]
    devices, each, samples = dealt.shape
    return (
        replicated(dealt)
        .reshape(-1, samples)
        .at[rows % devices * each + rows // devices]
        .get(mode="promise_in_bounds")
    )


def _deal(plan: Plan, per_trace: Any) -> Any:
    """Deals traces to the devices like cards, since neighbours cost alike. Padding is not `live`."""
    devices = device_count()

    def deal(values: Array) -> Array:
        padded = pad_to_multiple(values, devices * plan.batch)
        return padded.reshape(-1, devices, *values.shape[1:]).swapaxes(0, 1)

    return jax.tree.map(deal, per_trace)


_sum = Primitive("kirchhoff_sum")


def _bind(plan: Plan, slots: Slots, layout: SumLayout, medium: Array, given: Sequence[Any]) -> Array:
    leaves, structure = jax.tree.flatten(layout)
    return _sum.bind(*leaves, medium, *given, plan=plan, slots=slots, structure=structure)


def _unpack(operands: Sequence[Any], structure: Any) -> tuple[SumLayout, Any, list[Any]]:
    count = structure.num_leaves
    return jax.tree.unflatten(structure, operands[:count]), operands[count], list(operands[count + 1 :])


def _evaluate(*operands: Array, plan: Plan, slots: Slots, structure: Any) -> Array:
    return contract(plan, slots, *_unpack(operands, structure))


def _shape(*operands: Any, plan: Plan, slots: Slots, structure: Any) -> Any:
    layout, medium, _ = _unpack(operands, structure)
    shape = result_shape(plan, slots.result, layout, medium.shape)
    return medium.update(shape=(2, *shape) if slots.sloped else shape, weak_type=False)


def _apart(slots: Slots, medium: Array, given: Sequence[Any]) -> list[tuple[Slots, list[Any]]]:
    """The plain sums of which this one is made."""
    if not slots.sloped:
        return [(slots, list(given))]
    return [(_MIGRATION, list(given)), (_SLOPE, [*given, jnp.ones_like(medium)])]


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], *, plan: Plan, slots: Slots, structure: Any) -> Any:
    layout, medium, given = _unpack(primals, structure)
    moved, medium_change, changes = _unpack([None if type(t) is ad.Zero else t for t in tangents], structure)
    if jax.tree.leaves(moved.tiles):
        raise InputError(
            "Kirchhoff operators are differentiable in their input, the velocity and the shifts of "
            "geometry.shifted, not in the geometry itself or the datum."
        )
    shifts = _in_rows(layout.traces, moved.traces)

    def terms(own: Slots, given: list[Any], medium_change: Array | None) -> list[Array]:
        each = [(own, [*given[:k], change, *given[k + 1 :]]) for k, change in enumerate(changes)]
        for kind, change in ((MEDIUM, medium_change), (STATIONS, shifts)):
            each.append((own._replace(kinds=(*own.kinds, kind)), [*given, change]))
        return [
            _bind(plan, one, layout, medium, term) for one, term in each if all(v is not None for v in term)
        ]

    if slots == _MIGRATION and medium_change is not None and len(medium) == 1:
        # A point reads the medium only at that point, so the Jacobian is diagonal: one pass gives it too.
        image, slope = _bind(plan, slots._replace(sloped=True), layout, medium, given)
        return image, sum(terms(slots, given, None), slope * medium_change)
    parts = [reduce(jnp.add, terms(*part, medium_change)) for part in _apart(slots, medium, given)]
    return _bind(plan, slots, layout, medium, given), jnp.stack(parts) if slots.sloped else parts[0]


def _in_rows(stations: Any, changes: Any) -> Array | None:
    """The changes in the floats of `stations`, in a row for each trace."""
    if not jax.tree.leaves(changes):
        return None
    whole = jax.tree.map(
        lambda own, change: jnp.zeros_like(own) if change is None else change, stations, changes
    )
    floats = filter(eqx.is_inexact_array, jax.tree.leaves(whole))
    return jnp.concatenate([leaf.reshape(len(leaf), -1) for leaf in floats], axis=1)


def _transpose(cotangent: Any, *operands: Any, plan: Plan, slots: Slots, structure: Any) -> list[Any]:
    results: list[Any] = [None] * len(operands)
    if type(cotangent) is not ad.Zero:
        layout, medium, given = _unpack(operands, structure)
        (linear,) = (k for k, argument in enumerate(given) if ad.is_undefined_primal(argument))
        parts, terms = _apart(slots, medium, given), []
        for (own, values), part in zip(parts, cotangent if slots.sloped else [cotangent], strict=True):
            arguments = [*values[: own.open], part, *values[own.open :]]
            opened = own._replace(open=linear + (linear >= own.open))
            del arguments[opened.open]
            terms.append(_bind(plan, opened, layout, medium, arguments))
        results[structure.num_leaves + 1 + linear] = reduce(jnp.add, terms)
    return results


def _batch(operands: Sequence[Array], axes: Sequence[int | None], **parameters: Any) -> tuple[Array, int]:
    """One member at a time: each already fills the device."""
    mapped = {k: jnp.moveaxis(operands[k], axis, 0) for k, axis in enumerate(axes) if axis is not None}

    def one(member: dict[int, Array]) -> Array:
        return _sum.bind(*(member.get(k, operand) for k, operand in enumerate(operands)), **parameters)

    return jax.lax.map(one, mapped), 0


_sum.def_impl(jax.jit(_evaluate, static_argnames=("plan", "slots", "structure")))
_sum.def_abstract_eval(_shape)
mlir.register_lowering(_sum, mlir.lower_fun(_evaluate, multiple_results=False))
ad.primitive_jvps[_sum] = _jvp
ad.primitive_transposes[_sum] = _transpose
batching.primitive_batchers[_sum] = _batch
