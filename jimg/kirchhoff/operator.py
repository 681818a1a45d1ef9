"""What the Kirchhoff operators share: their arguments, their fold, and migrating traces in batches."""

import abc
import math
from collections.abc import Callable, Iterator, MutableMapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jimg.core.acquisition import class_of, flat_datum, floating_datum, midpoint_spacing
from jimg.core.arrays import as_array, as_float, concrete
from jimg.core.geometry import Geometry
from jimg.core.grid import Axis, Grid
from jimg.core.labelled import Coordinates, Imager, coordinates_on
from jimg.core.operator import LinearOperator, Shape, check_shape
from jimg.kirchhoff.aperture import Aperture
from jimg.kirchhoff.band import Rows, checked_frequency
from jimg.kirchhoff.bank import Bank
from jimg.kirchhoff.fold import (
    Columns,
    Coverage,
    Spreading,
    class_shares,
    muted_gathers,
    normalise,
    refine_classes,
    unmuted_shares,
    without_spreading,
)
from jimg.kirchhoff.rays import TraceEnds
from jimg.kirchhoff.summation import SumLayout
from jimg.kirchhoff.tiles import Tiling
from jimg.runtime.compiling import OLD_EMITTER, compile_only, fast_compile_jit
from jimg.runtime.devices import apart, on_all_devices, sum_processes
from jimg.runtime.errors import InputError
from jimg.runtime.progress import Progress, silent
from jimg.runtime.stopping import SaveClock
from jimg.runtime.streaming import LazyTraces, Traces, batch_size, batches, padded, shares_of_batches
from jimg.runtime.trees import Applicable, numpy_for, on_host

# The partial sum is saved this often, in seconds, unless that would take over this share of the time.
_SAVE_INTERVAL, _SAVE_SHARE = 3.0, 0.02
# With fewer pairs of a trace and an image point than this, optimising the loop takes longer than it saves.
_FEW_CONTRIBUTIONS = 6e7


class Migrator(Applicable, Imager):
    """The checked survey, grid and options of a Kirchhoff operator or a `VelocityCube`."""

    geometry: Geometry
    grid: Grid
    datum: Float[Array, "*x"]
    trace_spacing: Array
    offsets: Axis | None
    aperture: Aperture
    max_frequency: float | None = eqx.field(static=True)

    def __init__(
        self,
        geometry: Geometry,
        grid: Grid,
        offsets: Axis | None,
        datum: ArrayLike | None,
        aperture: Aperture | None,
        trace_spacing: ArrayLike | None,
        max_frequency: float | None,
    ) -> None:
        check_dimensions(geometry, grid)
        if not isinstance(offsets, Axis | None):
            raise InputError("`offsets` are evenly spaced classes; give them as Axis(count, step, first).")
        self.geometry, self.grid, self.offsets = geometry, grid, offsets
        self.aperture = aperture or Aperture()
        self.max_frequency = checked_frequency(max_frequency, geometry.time)
        with jax.ensure_compile_time_eval():
            self.datum = datum_on(geometry.unshifted, grid, datum)
        self.trace_spacing = spacing_of(geometry.unshifted, grid, trace_spacing)

    def _coordinates(self) -> Coordinates:
        return coordinates_on(self.grid, offset=self.offsets)


class BatchSum(NamedTuple):
    """A migration as a sum over batches of traces, kept in whatever shape suits the operator."""

    shape: Shape
    of_rows: Callable[[np.ndarray], Any]
    """From trace numbers to a pytree whose `adjoint` migrates those traces."""
    joined: Callable[[Array], Array]
    """From the sum to the image."""


class Kirchhoff(Migrator, LinearOperator):
    """The base of `KirchhoffTime` and `KirchhoffDepth`."""

    velocity: Float[Array, "*x z"]
    antialias: bool = eqx.field(static=True)
    _in_wells = False

    @abc.abstractmethod
    def _columns(self) -> Columns: ...

    @property
    def in_shape(self) -> Shape:
        return (*self.grid.shape[:-1], *([self.offsets.size] if self.offsets else []), self.grid.z.size)

    @property
    def out_shape(self) -> Shape:
        return self.geometry.shape

    def fold(self, traces: ArrayLike | None = None) -> Array:
        """How many traces build each point of a flat reflector. Zero samples of `traces` count as muted."""
        return self._fold(self._coverage(traces))

    def migrate(self, traces: ArrayLike | LazyTraces, *, spreading: Spreading | None = None) -> Array:
        """The image or gathers to look at: `op.T(traces)` divided by the fold. It is not the transpose.

        Gathers keep a reflection's amplitude right up to their stretch mute, so they suit AVO analysis.

        Args:
            traces: (trace, time). Those of a lazy survey are migrated in batches.
            spreading: Undoes geometrical spreading, for traces with no gain: "point" for field data and 3-D
                modelling, "line" for 2-D modelling. A source of amplitude 1 at 1 m then images as the
                reflection coefficient.
        """
        summed = migrate_batches if isinstance(traces, LazyTraces) else lambda op, d: (op.T(d), op.fold(d))
        return normalised_migration(self, traces, spreading, summed)

    def _part(self, rows: np.ndarray) -> Self:
        """The operator for some of the traces, with the whole survey's datum and spacing."""
        return eqx.tree_at(lambda operator: operator.geometry, self, self.geometry[rows])

    def _in_parts(self, dtype: np.dtype) -> BatchSum:
        return BatchSum(self.in_shape, self._part, lambda sums: sums)

    def _coverage(self, traces: ArrayLike | None) -> Coverage:
        geometry = self.geometry.unshifted
        classes = refine_classes(geometry, self.offsets)
        return Coverage.of(geometry, self.grid, classes, self.trace_spacing, traces)

    def _fold(self, coverage: Coverage) -> Array:
        # With one trace, the program does not depend on the size of the survey.
        return _summed_fold(self._part(np.arange(1)), coverage)

    def _layout(self, dtype: jnp.dtype) -> SumLayout:
        """The summation's layout without its tiles; in NumPy, unless the geometry is traced."""
        geometry, count = self.geometry, len(self.geometry)
        xp = numpy_for(geometry, self.trace_spacing)
        x, y, elevation = (xp.asarray(values, dtype) for values in station_positions(geometry))
        spacing = xp.broadcast_to(xp.asarray(self.trace_spacing, dtype), (count, *self.trace_spacing.shape))
        gather, live = xp.zeros(count, np.int32), xp.ones(count, bool)
        if self.offsets is not None:
            gather, live = class_of(geometry.unshifted.offset, self.offsets)
        ends = TraceEnds(x, elevation, spacing, y if geometry.areal else None)
        return SumLayout(live, gather, xp.zeros((count, 1), np.int32), ends, None)

    @property
    def _bank(self) -> Bank:
        return Bank(self.geometry.time, self.antialias, len(self.grid.lateral), self.max_frequency)

    @property
    def _rows(self) -> Rows:
        # A band in hertz limits an image in time; in depth the limit would depend on the velocity.
        return Rows(self.grid.z, self.max_frequency if self.grid.domain == "time" else None)

    @property
    def _tiling(self) -> Tiling:
        return Tiling((*self.grid.shape[:-1], self._rows.axis.size))

    def _cut(self, image: Array) -> Float[Array, "gather tile x z"]:
        image = self._rows.coarsen(image)
        return self._tiling.cut(image[None] if self.offsets is None else jnp.moveaxis(image, -2, 0))

    def _joined(self, tiles: Float[Array, "gather tile x z"]) -> Array:
        return self._rows.refine(jnp.moveaxis(self._tiling.join(tiles), 0, -2)).reshape(self.in_shape)


@partial(fast_compile_jit, most=0, otherwise=OLD_EMITTER)
def _summed_fold(operator: Kirchhoff, coverage: Coverage) -> Array:
    fold = coverage.lateral[..., None] * coverage.downward(operator._columns(), operator.aperture)
    return fold.reshape(*operator.in_shape[:-1], -1, fold.shape[-1]).sum(axis=-2)


def station_positions(geometry: Geometry) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The x, y and elevation of each trace's source and receiver, as (trace, 2).

    On a crooked line the stations move onto the line, and keep their midpoint and true offset.
    """
    xp = numpy_for(geometry)
    x, y, elevation = xp.stack([geometry.source, geometry.receiver], axis=-1).swapaxes(0, 1)
    if not geometry.areal:
        x = geometry.midpoint[:, None] + geometry.offset[:, None] * xp.array([-0.5, 0.5])
    return x, y, elevation


def check_dimensions(geometry: Geometry, grid: Grid) -> None:
    if geometry.areal and grid.y is None:
        raise InputError("The survey is 3-D and the grid is a section; give it a y axis: Grid(x, z, y=y).")
    if grid.y is not None and not geometry.areal:
        raise InputError("The grid is a volume and the geometry a line; build it with Geometry.over_area.")


def datum_on(geometry: Geometry, grid: Grid, datum: ArrayLike | None) -> Array:
    """The checked elevation of the datum at each column; by default floating in time, and flat in depth."""
    if datum is None and grid.domain == "depth" and concrete(geometry.offset) is not None:
        datum = flat_datum(geometry)
    values = as_float(floating_datum(geometry, *grid.lateral) if datum is None else datum)
    known, shape = concrete(values), grid.shape[:-1]
    if values.shape not in ((), shape):
        raise InputError(f"The datum has shape {values.shape}; give one elevation, or {shape}: one a column.")
    if known is not None and not np.isfinite(known).all():
        raise InputError("The datum is NaN or infinite; give elevations in metres.")
    return as_array(values, shape=shape)


def spacing_of(geometry: Geometry, grid: Grid, spacing: ArrayLike | None) -> Array:
    """The checked midpoint interval, or in 3-D the two; by default the geometry's."""
    value = as_float(midpoint_spacing(geometry, grid.x.step) if spacing is None else spacing)
    known, shape = concrete(value), (2,) if geometry.areal else ()
    if value.shape not in ((), shape) or (known is not None and not (known > 0).all()):
        raise InputError(f"The trace spacing is {spacing}; give positive metres: one number, or in 3-D two.")
    return as_array(value, shape=shape)


def normalised_migration(
    operator: Kirchhoff, traces: Any, spreading: Spreading | None, summed: Callable[..., tuple[Array, Array]]
) -> Array:
    """`operator.migrate`, where `summed(operator, traces)` gives the migration and its fold."""
    if spreading is not None:
        if operator._in_wells:
            raise InputError("`spreading` is for surface surveys; gain the traces of a well beforehand.")
        check_shape("Migration", traces, operator.out_shape)
        columns = fast_compile_jit(type(operator)._columns)(operator)
        traces = without_spreading(traces, operator.geometry.unshifted, operator.grid, columns, spreading)
    if operator.offsets is None or operator.aperture.stretch is None or operator._in_wells:
        return normalise(*summed(operator, traces))
    # A taper within the sum varies across the Fresnel zone and distorts amplitudes, so mute afterwards.
    wider = replace(operator.aperture, stretch=operator.aperture.untapered_stretch)
    wide = eqx.tree_at(lambda own: own.aperture, operator, wider)
    return muted_gathers(*summed(wide, traces), operator.fold(), wide.fold())


def migrate_batches(
    operator: Kirchhoff,
    traces: Traces,
    progress: Progress = silent,
    checkpoint: MutableMapping[str, np.ndarray] | None = None,
    stage: str = "migration",
) -> tuple[Array, Array]:
    """`operator.T(traces)` and `operator.fold(traces)`, in memory that follows the image and not the survey.

    `checkpoint` keeps the partial sums under the name `stage`.
    """
    check_shape("Migration", traces, operator.out_shape)
    dtype, key = jax.dtypes.canonicalize_dtype(traces.dtype), stage
    begun_in_file_order = checkpoint is not None and stage in checkpoint
    if isinstance(traces, np.ndarray) and operator.grid.domain == "time" and not begun_in_file_order:
        operator, traces, key = *_by_midpoint(operator, traces), f"{stage} by midpoint"
    classes = refine_classes(operator.geometry.unshifted, operator.offsets)
    member, shares = class_shares(operator.geometry.unshifted, classes)
    saved = checkpoint[key] if checkpoint is not None and key in checkpoint else None
    earlier, done = _resumed(saved, traces, member, shares, classes.size)
    clock = SaveClock(_SAVE_INTERVAL, _SAVE_SHARE, checkpoint is not None)

    def totals(sums: Array, unmuted: np.ndarray) -> list[np.ndarray]:
        """The image and the unmuted shares of all processes, with what an earlier run had summed."""
        own = {"image": on_host(parts.joined(on_host(sums))), "unmuted": unmuted}
        return [sum_processes(one) + earlier[name] for name, one in own.items()]

    # Each process sums its own share of the batches. They add their sums only to save them, and at the end.
    with apart(operator) as local:
        parts, add = local._in_parts(dtype), _batch_adder(operator)
        sums = on_all_devices(np.zeros(parts.shape, dtype))
        unmuted = np.zeros((classes.size, traces.shape[1]), dtype)
        progress(stage, done, len(traces))
        for rows, own, batch in clock.over(shares_of_batches(traces, done)):
            previous, sums = sums, add(sums, parts.of_rows(own), batch)
            unmuted += unmuted_shares(member[own], shares[own], batch, classes.size)
            # One batch is queued behind the running one, and no more are held.
            jax.block_until_ready(previous)
            progress(stage, int(rows[0]), len(traces))
            if checkpoint is not None and clock.is_due(sums):
                image, so_far = totals(sums, unmuted)
                fields = [("image", dtype, image.shape), ("unmuted", dtype, so_far.shape), ("done", np.int64)]
                checkpoint[key] = np.array((image, so_far, rows[-1] + 1), fields)
        image, unmuted = totals(sums, unmuted)
    fold = operator._fold(replace(operator._coverage(None), unmuted=unmuted))
    result = jax.block_until_ready((jax.device_put(image), fold))
    progress(stage, len(traces), len(traces))
    return result


def _resumed(
    saved: np.ndarray | None, traces: Traces, member: np.ndarray, shares: np.ndarray, classes: int
) -> tuple[dict[str, Any], int]:
    """The image and the unmuted shares that an earlier run had summed, and how many traces that was."""
    if saved is None:
        return {"image": 0, "unmuted": 0}, 0
    unmuted, done = saved["unmuted"], int(saved["done"])
    if len(unmuted) != classes:  # The oldest checkpoints have other offset classes.
        unmuted = sum(
            unmuted_shares(member[rows], shares[rows] * (rows < done), batch[: len(rows)], classes)
            for rows, batch in batches(traces)
        )
    return {"image": saved["image"], "unmuted": unmuted}, done


def _by_midpoint(operator: Kirchhoff, traces: np.ndarray) -> tuple[Kirchhoff, Traces]:
    """Sorts the traces by CMP, so that a batch covers one part of the image and holds reciprocal pairs."""
    geometry = operator.geometry.unshifted
    rows = np.lexsort([np.abs(geometry.offset), *geometry.midpoints[::-1]])
    return operator._part(rows), LazyTraces(lambda at: traces[rows[at]], traces.shape, traces.dtype)


def rehearse_migration(operator: Kirchhoff, dtype: np.dtype) -> None:
    """Compiles the programs of `migrate_batches` without running them, for `compiling_ahead`."""
    parts, size = operator._in_parts(dtype), batch_size(operator.out_shape)
    sums, traces = np.zeros(parts.shape, dtype), np.zeros((size, operator.out_shape[1]), dtype)
    compile_only(_batch_adder(operator), on_all_devices(sums), parts.of_rows(np.zeros(size, int)), traces)
    compile_only(parts.joined, sums)
    compile_only(operator._fold, operator._coverage(None))


def _with_batch(sums: Array, part: Any, traces: Array) -> Array:
    return sums + part.adjoint(traces)


_unoptimised, _optimised = (fast_compile_jit(_with_batch, most, jit=jax.jit) for most in (math.inf, 0))


def _batch_adder(operator: Kirchhoff) -> Callable[[Array, Any, Any], Array]:
    return _unoptimised if len(operator.geometry) * operator.grid.size < _FEW_CONTRIBUTIONS else _optimised


def demigrate_batches(
    operator: Kirchhoff, model: Callable[[Kirchhoff], Array], progress: Progress = silent
) -> Iterator[np.ndarray]:
    """Consecutive batches of the traces `model(operator)`. The next is computed while the caller writes."""
    count, size, ready = len(operator.geometry), batch_size(operator.out_shape), None
    for first in range(0, count, size):
        ahead = model(operator._part(padded(np.arange(first, min(first + size, count)), size)))
        if ready is not None:
            yield np.asarray(ready)
        progress("demigration", first, count)
        ready = ahead
    last = np.asarray(ready)[: (count - 1) % size + 1]
    progress("demigration", count, count)
    yield last
