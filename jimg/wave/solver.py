"""Finite-difference modelling of a survey, by any wave equation, and Born modelling."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from jimg.core.arrays import as_array, concrete
from jimg.core.geometry import Geometry
from jimg.core.grid import Grid
from jimg.core.medium import Medium
from jimg.core.operator import LinearOperator, Shape, check_shape
from jimg.runtime.compiling import wide_jit
from jimg.runtime.errors import InputError
from jimg.runtime.trees import is_traced, numpy_for, on_host
from jimg.signal.wavelets import Wavelet
from jimg.wave import checks, propagation
from jimg.wave.equation import Equation
from jimg.wave.equations import equation_for
from jimg.wave.program import Coefficients, Program, Source, traced
from jimg.wave.propagation import Clock, Experiment, Storage, snapshot_budget, snapshot_bytes
from jimg.wave.scheme import Scheme
from jimg.wave.shots import Shots, by_trace, chosen, map_shots
from jimg.wave.spread import check_inside, moved, place, sort_into_shots, sources_of, surface_on, windows
from jimg.wave.stations import MOST_OUTSIDE, Surface, footprints
from jimg.wave.stencil import stable_time_step

_STEP_FRACTION = 0.95
# With that fraction, this lets `replace` take a medium 10 % faster than the first.
_HEADROOM = 1.05
_MOST_TOGETHER = 8
# The lightest nodes of a slope vibrate as fast as a wave of this many times the S velocity would.
_ON_HILLS = 1.6


class WaveSolver(eqx.Module):
    """Models every shot of a survey by finite differences, in an acoustic, anisotropic or elastic medium.

    The time step and each shot's window of the model are fixed here. `replace` changes the medium, the
    wavelet or the stations, and is what to call under `jax.grad`.

    Args:
        geometry: The traces. A station's depth is `datum` minus its elevation. It may be `shifted` by traced
            distances, as in `replace`.
        grid: The model's grid, in depth; with a y axis, 3-D.
        velocity: A `Medium`, or a P velocity in m/s: a number, a profile, or an array on the grid.
        wavelet: A `Wavelet`, or the peak frequency in Hz of a zero-phase Ricker wavelet. A `Wavelet` may have
            a row for each source; `source_index` gives each trace's row.
        density: In kg/m³, for a `velocity` that is not a `Medium`. None is constant, and faster.
        source: "pressure" (the default); "force_x", "force_y" or "force_z", with the wavelet in newtons; or
            a moment tensor in newton metres, over (x, z) or (x, y, z). z points down.
        record: "pressure" (the default); "velocity_x", "velocity_y" or "velocity_z" in m/s; or "strain_rate"
            in 1/s along a fibre through each shot's receivers, in their order (DAS).
        equation: A `jimg.Equation`; by default the cheapest that holds the medium, source and record.
        order: Of the spatial stencil; even, 2 to 16.
        free_surface: True for one at the grid's first depth, or its elevation in metres at each x (and y).
        datum: The elevation of depth 0.
        aperture: Metres of the model that a shot sees beyond its stations; by default all that an echo can
            come from within the record. A smaller one is faster, and loses steep and distant reflectors.
        max_velocity: The fastest wave of any medium that `replace` will be given. It sets the time step.
            By default a medium may be 10 % faster than this one.
        absorbing_cells: The thickness of the absorbing layers, which lie outside the model.
        reciprocal: Models common-receiver gathers: the same traces, cheaper if receivers are few.
        simultaneous: A label for each trace. The sources of the traces with one label fire together, and
            each of those traces hears them all.
        storage: What a gradient keeps of the wavefield. "snapshots" at the wavelet's Nyquist rate are
            fastest, and right to 0.1 %. "all" steps, "checkpoints" and the "least" give autodiff's result, as
            any does in float64.
        shots_together: Shots vectorised on each device; by default 1 on a CPU, else up to 8 as memory allows.
    """

    medium: Medium
    wavelet: Wavelet
    equation: Equation
    surface: Surface | None
    shots: Shots
    source_index: np.ndarray = eqx.field(compare=False)
    """(traces,): the number of each trace's source, from 0 in order of x."""
    fastest: Array
    """The velocity that the time step and the absorbing layers are made for."""
    grid: Grid = eqx.field(static=True)
    datum: float = eqx.field(static=True)
    aperture: float = eqx.field(static=True)
    shot_interval: float = eqx.field(static=True)
    kinds: tuple[Source, str | None] = eqx.field(static=True)
    """The kind of source and the kind of record; None for the equation's default."""
    program: Program = eqx.field(static=True)
    clock: Clock = eqx.field(static=True)
    sources: int = eqx.field(static=True)
    reciprocal: bool = eqx.field(static=True)
    shots_together: int | None = eqx.field(static=True)

    def __init__(
        self,
        geometry: Geometry,
        grid: Grid,
        velocity: Medium | ArrayLike,
        wavelet: Wavelet | float,
        *,
        density: ArrayLike | None = None,
        source: str | ArrayLike | None = None,
        record: str | None = None,
        equation: Equation | None = None,
        order: int = 8,
        free_surface: bool | ArrayLike = False,
        datum: float = 0.0,
        aperture: float | None = None,
        max_velocity: float | None = None,
        absorbing_cells: int = 16,
        reciprocal: bool = False,
        simultaneous: ArrayLike | None = None,
        storage: Storage = "snapshots",
        shots_together: int | None = None,
    ) -> None:
        checks.check_grid(grid)
        checks.check_options(grid, order, aperture, absorbing_cells, storage, shots_together)
        self.grid, self.datum, self.shots_together = grid, float(datum), shots_together
        self.kinds, self.reciprocal = checks.kinds(source, record, grid, reciprocal), reciprocal
        given = velocity if isinstance(velocity, Medium) else Medium(velocity)
        given = given if density is None else given.replace(density=density)
        self.medium, self.wavelet = given.on(grid), checks.as_wavelet(wavelet)
        known, dtype = checks.known_medium(given, grid, max_velocity), self.velocity.dtype
        self.surface = surface_on(grid, self.datum, free_surface, known)
        plain = set(self.kinds) <= {None, "pressure"}
        self.equation = equation or equation_for(known, plain, np.ndim(free_surface) > 0)

        slowest, fastest, longest = self._speeds(known, order)
        headroom = max(max_velocity / float(fastest), 1.0) if max_velocity else _HEADROOM
        self.fastest = as_array(headroom * fastest, dtype)
        time_step = _STEP_FRACTION * float(longest) / headroom
        if concrete(geometry.unshifted.source) is None:
            raise InputError(
                "Traces cannot be sorted into shots from a traced geometry. Build it outside jit and grad, "
                "and call geometry.shifted(...) inside."
            )
        if reciprocal and simultaneous is not None:
            raise InputError("Simultaneous sources have no receiver gathers; give reciprocal=False.")
        spread = sort_into_shots(geometry.unshifted, grid, datum, reciprocal, simultaneous)
        self.source_index = spread.source_index.astype(np.int32)
        self.sources = int(spread.source_index.max()) + 1
        checks.check_wavelets(self.wavelet, self.sources, reciprocal)
        gaps = np.diff(np.unique(spread.source[:, 0, 1])) * grid.x.step
        self.shot_interval = float(np.median(gaps)) if len(gaps) else math.inf
        earshot = headroom * fastest * max(geometry.time.end - self.wavelet.time.start, 0) / 2
        self.aperture, axes = float(earshot if aperture is None else aperture), (grid.z, *grid.lateral)
        margins = (math.inf, *(self.aperture / axis.step for axis in grid.lateral))
        shape, corner = windows(spread, tuple(axis.size for axis in axes), margins)

        spacing, peak = tuple(axis.step for axis in axes), self.wavelet.frequency_at(1.0)
        scheme = Scheme(shape, spacing, time_step, peak, order, absorbing_cells, self.surface is not None)
        self.program = jax.eval_shape(lambda: self._traced(scheme, corner[0], dtype)[0])
        self.clock = Clock.plan(self.program, self.wavelet, geometry.time, storage, dtype)
        if self.clock.steps.size > checks.MOST_STEPS:
            raise InputError(
                f"The record needs {self.clock.steps.size:,} time steps, over the limit of "
                f"{checks.MOST_STEPS:,}; give a coarser spacing or a shorter record."
            )
        if self.surface is not None:
            checks.check_below_surface(spread, self.surface, self.program)
        self.shots = place(spread, self.program, corner, self.surface, dtype)
        if geometry.is_shifted:
            self.shots = self._moved(geometry)
        checks.check_fits(self.memory, "Modelling", "give a coarser spacing or a smaller aperture")
        if not is_traced(given):
            checks.warn_of_dispersion(scheme, self.wavelet, float(slowest), self.equation.staggered)

    def replace(
        self,
        *,
        medium: Medium | None = None,
        velocity: Medium | ArrayLike | None = None,
        density: ArrayLike | None = None,
        wavelet: Wavelet | ArrayLike | None = None,
        geometry: Geometry | None = None,
    ) -> "WaveSolver":
        """The same solver with another medium, P velocity, density, wavelet or stations, perhaps traced.

        A medium has the first one's properties, and a wavelet its time axis and band. The geometry is the
        first one, `shifted`: its traces keep their shots and windows, and a source moves by the mean of its
        traces'. What is traced cannot be refused: a wave too fast for the time step gives NaN, and
        so does a station over half a cell outside its shot's window.
        """
        solver = self
        if wavelet is not None:
            if isinstance(wavelet, Wavelet) and wavelet.time != self.wavelet.time:
                raise InputError(
                    f"`wavelet` is on another time axis than the solver's; sample it on {self.wavelet.time}, "
                    "or build another solver."
                )
            samples = wavelet.samples if isinstance(wavelet, Wavelet) else wavelet
            solver = eqx.tree_at(lambda s: s.wavelet, solver, Wavelet(samples, self.wavelet.time))
            checks.check_wavelets(solver.wavelet, self.sources, self.reciprocal)
        if geometry is not None:
            solver = eqx.tree_at(lambda s: s.shots, solver, self._moved(geometry))
        medium, velocity = (velocity, None) if isinstance(velocity, Medium) else (medium, velocity)
        changes = {name: new for name, new in (("vp", velocity), ("density", density)) if new is not None}
        if medium is None and not changes:
            return solver
        medium, own = (medium or self.medium).replace(**changes).on(self.grid), self.medium.properties
        if medium.properties.keys() != own.keys():
            raise InputError(
                f"This solver's medium has {', '.join(own)}, and the new one {', '.join(medium.properties)}; "
                "build another solver to add or drop a property."
            )
        slowest, _, longest = self._speeds(on_host(lax.stop_gradient(medium)), self.scheme.order)
        fastest = self.fastest
        if is_traced(longest):
            fastest = fastest * jnp.where(longest < self.scheme.time_step, jnp.nan, 1)
        elif longest < self.scheme.time_step:
            needed = self.fastest * self.scheme.time_step / (_STEP_FRACTION * longest)
            raise InputError(
                f"The model is unstable at this time step; build with max_velocity={needed:.0f}."
            )
        elif not is_traced(self):
            checks.warn_of_dispersion(self.scheme, self.wavelet, float(slowest), self.equation.staggered)
        return eqx.tree_at(lambda s: (s.medium, s.fastest), solver, (medium, fastest))

    @property
    def velocity(self) -> Array:
        """The medium's P velocity on the grid, in m/s."""
        return self.medium.vp

    @property
    def density(self) -> Array | None:
        """The medium's density on the grid, in kg/m³, or None if it is constant."""
        return self.medium.density

    @property
    def scheme(self) -> Scheme:
        return self.program.scheme

    @property
    def traces(self) -> int:
        """The number of traces in the survey."""
        return len(self.source_index)

    def select(self, shots: ArrayLike | None) -> "WaveSolver":
        """The solver of these shots alone, in this order; of all if None. The indices may be traced.

        Shots are numbered from 0 in order of x, or like the labels of `simultaneous`. Each keeps its traces
        in their order, and a short spread is filled up with traces of zeros, so that any choice of as many
        shots shares one compilation. A traced index that is out of range gives NaN.
        """
        if shots is None:
            return self
        picked, trace = chosen(self.shots, shots, self.traces)
        index = jnp.take(self.source_index, trace, mode="fill", fill_value=self.sources)
        return eqx.tree_at(lambda s: (s.shots, s.source_index), self, (picked, index))

    def traces_of(self, traces: ArrayLike, shots: ArrayLike) -> Array:
        """The rows of the survey's (traces, samples) that `model(shots=shots)` models."""
        check_shape("`traces_of`", traces, (self.traces, self.clock.record.size))
        return jnp.take(traces, chosen(self.shots, shots, self.traces)[1], axis=0, mode="fill", fill_value=0)

    def model(self, shots: ArrayLike | None = None) -> Array:
        """The (traces, samples) records of the whole survey, or of the `shots` that `select` takes."""
        return self.select(shots)._model()

    @wide_jit
    def _model(self) -> Array:
        checks.check_fits(self.memory + 3 * self.survey_bytes, "Modelling all shots at once", "give fewer")
        return by_trace(self.shots, self.records(self.shots), self.traces)

    def born(self, velocity_change: ArrayLike, shots: ArrayLike | None = None) -> Array:
        """The singly scattered records of a change of velocity on the grid, in m/s: `jimg.Born`."""
        return Born(self, shots)(as_array(velocity_change, self.velocity.dtype))

    def snapshots(self, times: ArrayLike, shot: int = 0) -> Array:
        """One shot's wavefield, (times, x, z), at any times of the record; zero beyond the shot's window.

        It is the pressure, or the velocity that `record` names, which lies half a cell on along its axis.
        Shots are numbered as in `select`.
        """
        count, record, times = len(self.shots.trace), self.clock.record, np.atleast_1d(np.asarray(times))
        if (known := concrete(shot)) is not None and not 0 <= known < count:
            raise InputError(f"There is no shot {shot}; give a number from 0 to {count - 1}.")
        if times.ndim > 1 or not ((times >= self.clock.steps.start) & (times <= record.end + 1e-9)).all():
            raise InputError(f"Give a list of times from {self.clock.steps.start:g} to {record.end:g} s.")
        size = self.velocity.dtype.itemsize * (self.clock.frames + len(times)) * self.velocity.size
        checks.check_fits(
            self.memory + size, "Keeping a wavefield", "give a shorter record or a smaller grid"
        )
        weights = self.clock.between_frames(times, self._shown)
        return self._snapshots(weights.astype(self.velocity.dtype), shot)

    @property
    def _shown(self) -> Any:
        return self.program.image if self.program.record.contacts[0].axis else self.program.record

    @jax.jit
    def _snapshots(self, weights: Array, number: Array) -> Array:
        shot = jax.tree.map(lambda leaf: leaf[number], self.shots)
        experiment = self.experiment(shot, weights.dtype)._replace(receivers=())
        frames = propagation.snapshots(self.program, self.clock, experiment, self._shown)
        window = jnp.moveaxis(jnp.tensordot(weights, frames, 1, precision="highest"), 1, -1)
        corner = jnp.pad(jnp.roll(shot.corner, -1), (1, 0))
        whole = jnp.zeros_like(window, shape=(len(window), *self.grid.shape))
        return lax.dynamic_update_slice(whole, window, list(corner))

    @wide_jit
    def records(self, shots: Shots) -> Array:
        """(shots, receivers, samples) for some of `self.shots`."""

        dtype, count = self.velocity.dtype, math.ceil(len(shots.trace) / jax.device_count())
        kept = snapshot_bytes(self.program, self.clock, dtype)
        together = self.together(kept)

        def one(shot: Shots, solver: WaveSolver) -> Array:
            return propagation.records(solver.program, solver.clock, solver.experiment(shot, dtype), together)

        # A loss needs all its shots before its gradient can begin. Beyond the budget, each is modelled again.
        held = self.clock.storage == "snapshots" and count * kept <= snapshot_budget()
        return map_shots(one, shots, self, together, recompute=not held)

    def experiment(self, shot: Shots, dtype: Any) -> Experiment:
        """What the time loop needs of one shot."""
        program, coefficients = self._traced(self.scheme, shot.corner, dtype)
        count = len(shot.source[0].cells[0]) - (0 if shot.echoes is None else len(shot.echoes))
        samples = self.wavelet.samples.astype(dtype)
        if samples.ndim > 1:
            samples = jnp.take(samples, sources_of(shot.trace, self.source_index, count), axis=0, mode="clip")
        signals = [(jnp.broadcast_to(samples, (count, samples.shape[-1])), self.wavelet.time)]
        signals += [] if shot.echoes is None else [(jnp.asarray(shot.echoes, dtype), self.clock.record)]
        series = jnp.concatenate([self.clock.emit(*signal, program.source) for signal in signals], axis=1)
        sources = footprints(program, program.source, shot.source, coefficients)
        receivers = footprints(program, program.record, shot.receivers, coefficients)
        # `replace` marks an unstable medium by a `fastest` of NaN.
        volume = math.prod(self.scheme.spacing) + 0 * lax.stop_gradient(self.fastest).astype(dtype)
        return Experiment(coefficients, sources, series / volume, receivers)

    def _traced(self, scheme: Scheme, corner: Any, dtype: Any) -> tuple[Program, Coefficients]:
        def window(values: Array) -> Array:
            values = jnp.moveaxis(values, -1, 0) if values.ndim == len(corner) else values
            start, shape = (list(one)[len(one) - values.ndim :] for one in (corner, scheme.shape))
            return lax.dynamic_slice(values, start, shape).astype(dtype)

        medium, depth = jax.tree.map(window, (self.medium, self.surface and self.surface.depth))
        return traced(self.equation, scheme, medium, depth, self.fastest.astype(dtype), self.kinds)

    def wavelet_power(self, frequency: np.ndarray) -> Array:
        sampled = np.linspace(0, 0.5 / self.wavelet.time.step, max(2048, 2 * self.wavelet.time.size) + 1)
        power = jnp.abs(jnp.fft.rfft(jnp.atleast_2d(self.wavelet.samples), 2 * len(sampled) - 2)) ** 2
        return jnp.interp(frequency, sampled, power.mean(axis=0), right=0)

    def together(self, extra: float = 0) -> int:
        """How many shots a device vectorises, if each needs `extra` bytes beyond modelling."""
        if self.shots_together or jax.default_backend() == "cpu":
            return self.shots_together or 1
        most = min(_MOST_TOGETHER, math.ceil(len(self.shots.trace) / jax.device_count()))
        return int(np.clip(snapshot_budget() // (self._shot_bytes + extra), 1, most))

    @property
    def _shot_bytes(self) -> int:
        taps = sum(math.prod(cells.shape[-1] for cells in one.cells) for one in self.shots.receivers)
        receiver = 8 * (self.clock.steps.size + taps) + 3 * checks.GROUPS_IN_A_BATCH * self.clock.record.size
        arrays = 12 + 2 * (len(self.program.fields) + len(self.program.scaled))
        values = arrays * math.prod(self.scheme.padded_shape) + self.shots.trace.shape[1] * receiver
        return self.velocity.dtype.itemsize * values

    @property
    def memory(self) -> int:
        """About the most bytes that modelling holds at once, beside the survey's traces."""
        model = 4 * len(self.medium.properties) * self.velocity.dtype.itemsize * self.velocity.size
        return jax.local_device_count() * self.together() * self._shot_bytes + model

    @property
    def survey_bytes(self) -> int:
        return self.velocity.dtype.itemsize * self.traces * self.clock.record.size

    def _moved(self, geometry: Geometry) -> Shots:
        if (len(geometry), geometry.time) != (self.traces, self.clock.record):
            raise InputError("The geometry has other traces than the solver's; build another solver for it.")
        if all(concrete(values) is not None for values in jax.tree.leaves(geometry)):
            check_inside(geometry, self.grid, self.datum, MOST_OUTSIDE)
        fixed = (self.program, self.grid, self.datum, self.reciprocal, self.sources)
        shots = moved(self.shots, self.source_index, geometry, self.surface, *fixed)
        weights = (concrete(one) for taps in (*shots.source, *shots.receivers) for one in taps.weights)
        if any(known is not None and np.isnan(known).any() for known in weights):
            raise InputError("A station has left its shot's window; build the solver with a larger aperture.")
        return shots

    def _speeds(self, medium: Medium, order: int) -> tuple[Any, Any, Any]:
        """The slowest wave that the grid must carry, the fastest, and the longest stable time step."""
        xp, hills = numpy_for(medium, self.surface), self.surface is not None and self.surface.depth.ndim
        if self.surface is not None and hills:  # What lies in the air does not count.
            rows = xp.maximum(np.arange(self.grid.z.size), xp.ceil(self.surface.depth)[..., None])
            rows = rows.astype(np.int32)
            medium = jax.tree.map(lambda values: xp.take_along_axis(values, rows, -1), medium)
        slowest, fastest = self.equation.speeds(medium)
        if hills and medium.vs is not None:
            fastest = xp.maximum(fastest, _ON_HILLS * medium.vs)
        steps, staggered = [axis.step for axis in self.grid.axes], self.equation.staggered
        longest = stable_time_step(fastest, medium.density if staggered else None, steps, order, staggered)
        return checks.slowest_wave(slowest, medium.vs, self.surface is not None), fastest.max(), longest


class Born(LinearOperator):
    """Born modelling: from a change of P velocity on the grid, in m/s, to the traces that it scatters once.

    It is the derivative of `solver.model`. Its transpose turns a residual into the gradient of FWI.

    Args:
        solver: The survey, the wavelet and the background medium.
        shots: Only these, as `WaveSolver.select` takes them; by default all.
    """

    solver: WaveSolver

    def __init__(self, solver: WaveSolver, shots: ArrayLike | None = None) -> None:
        self.solver = solver.select(shots)

    @property
    def in_shape(self) -> Shape:
        return self.solver.grid.shape

    @property
    def out_shape(self) -> Shape:
        return (self.solver.traces, self.solver.clock.record.size)

    def forward(self, x: Array) -> Array:
        return jax.jvp(self._model, (self.solver.velocity.astype(x.dtype),), (x,))[1]

    def _model(self, velocity: Array) -> Array:
        return eqx.tree_at(lambda solver: solver.medium.vp, self.solver, velocity).model()
