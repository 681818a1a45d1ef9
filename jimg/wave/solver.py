"""Acoustic finite-difference modelling of a survey."""

import math
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from jimg.core.arrays import as_float, concrete
from jimg.core.errors import InputError, JimgWarning
from jimg.core.geometry import Geometry
from jimg.core.grid import Grid
from jimg.core.velocity import velocity_on
from jimg.signal.wavelets import Wavelet
from jimg.wave import limits
from jimg.wave.propagation import LEVELS, Clock, Run, Storage, propagate
from jimg.wave.scheme import Scheme
from jimg.wave.shots import Shots, by_trace, map_shots, place, sort_into_shots, windows
from jimg.wave.stations import Footprint, footprint
from jimg.wave.stencil import cells_per_wavelength, stable_time_step
from jimg.wave.stepping import Medium, padded_medium

_STEP_FRACTION = 0.95
# The wavelet's amplitude, relative to its peak, down to which the grid should be accurate.
_USEFUL_LEVEL = 0.2
_ACCELERATOR_SHOTS = 8


class WaveSolver(eqx.Module):
    """Solves p_tt / (rho v²) - div(grad p / rho) = w(t) delta(x - source) for every shot of a survey.

    Density counts relative to 1000 kg/m³. The time step and the windows are fixed here; `replace` changes
    the velocity, density or wavelet without recompiling, and is what to call under `jax.grad`.

    Args:
        geometry: The traces. A station's depth is `datum` minus its elevation.
        grid: The model's grid, in depth; with a y axis, 3-D.
        velocity: In m/s: a number, a profile, or an array on the grid.
        wavelet: A `Wavelet`, or the peak frequency in Hz of a zero-phase Ricker wavelet.
        density: In kg/m³, shaped like `velocity`; None is constant, and faster.
        order: Of the spatial stencil; even, 2 to 16.
        free_surface: Makes the grid's first depth a surface of zero pressure.
        datum: The elevation of depth 0.
        aperture: Metres of the model that a shot sees beyond its stations; by default the model's depth.
        max_velocity: Keeps the time step stable up to this, for velocities given to `replace` later.
        absorbing_cells: The thickness of the absorbing layers, which lie outside the model.
        reciprocal: Models common-receiver gathers: the same traces, cheaper if receivers are few.
        storage: What a gradient keeps of the time steps: "checkpoints", "all" or "least".
        shots_together: Shots vectorised on each device; by default 1 on a CPU, else 8.
    """

    velocity: Array
    density: Array | None
    wavelet: Wavelet
    shots: Shots
    absorbed: Array
    """The velocity and the frequency that the absorbing layers are tuned for."""
    grid: Grid = eqx.field(static=True)
    datum: float = eqx.field(static=True)
    aperture: float = eqx.field(static=True)
    shot_interval: float = eqx.field(static=True)
    scheme: Scheme = eqx.field(static=True)
    clock: Clock = eqx.field(static=True)
    traces: int = eqx.field(static=True)
    reciprocal: bool = eqx.field(static=True)
    together: int = eqx.field(static=True)

    def __init__(
        self,
        geometry: Geometry,
        grid: Grid,
        velocity: ArrayLike,
        wavelet: Wavelet | float,
        *,
        density: ArrayLike | None = None,
        order: int = 8,
        free_surface: bool = False,
        datum: float = 0.0,
        aperture: float | None = None,
        max_velocity: float | None = None,
        absorbing_cells: int = 16,
        reciprocal: bool = False,
        storage: Storage = "checkpoints",
        shots_together: int | None = None,
    ) -> None:
        limits.check_grid(grid)
        aperture = grid.z.end - grid.z.start if aperture is None else aperture
        together = shots_together or (1 if jax.default_backend() == "cpu" else _ACCELERATOR_SHOTS)
        _check_options(grid, order, aperture, absorbing_cells, storage, together)
        self.grid, self.traces, self.reciprocal, self.together = grid, len(geometry), reciprocal, together
        self.datum, self.aperture = float(datum), float(aperture)
        self.velocity = velocity_on(grid, velocity)
        self.density = None if density is None else _density_on(grid, density)
        with jax.ensure_compile_time_eval():
            self.wavelet = wavelet if isinstance(wavelet, Wavelet) else Wavelet.ricker(wavelet)

        known, known_density = concrete(velocity), None if density is None else concrete(density)
        if (known is None and max_velocity is None) or (density is not None and known_density is None):
            raise InputError(
                "The time step cannot be chosen from a traced model. Build the solver outside jit and grad, "
                "and call solver.replace(velocity=...) inside."
            )
        fastest = max(max_velocity or 0.0, 0.0 if known is None else float(known.max()))
        bound = np.asarray(fastest) if known is None else known * (fastest / known.max())
        time_step = _STEP_FRACTION * self._longest_step(bound, known_density, order)
        self.clock = Clock.plan(time_step, self.wavelet, geometry.time, storage)
        if self.clock.steps.size > limits.MOST_STEPS:
            raise InputError(
                f"The record needs {self.clock.steps.size:,} time steps, over the limit of "
                f"{limits.MOST_STEPS:,}; give a coarser spacing or a shorter record."
            )

        spread = sort_into_shots(geometry, grid, datum, reciprocal)
        gaps = np.diff(np.unique(spread.source[:, 0, 1])) * grid.x.step
        self.shot_interval = float(np.median(gaps)) if len(gaps) else math.inf
        axes, margins = (grid.z, *grid.lateral), (math.inf, *(aperture / axis.step for axis in grid.lateral))
        shape, corner = windows(spread, tuple(axis.size for axis in axes), margins)
        spacing = tuple(axis.step for axis in axes)
        self.scheme = Scheme(
            shape, spacing, time_step, order, absorbing_cells, free_surface, density is not None
        )
        self.shots = place(spread, self.scheme, corner, self.velocity.dtype)
        self.absorbed = jnp.asarray([fastest, self.wavelet.frequency_at(1.0)], self.velocity.dtype)
        limits.check_fits(self.memory, "Modelling", "give a coarser spacing or a smaller aperture")
        on_top = (np.minimum(spread.source[..., 0], spread.receivers[..., 0]) < 1e-3)[spread.live]
        if free_surface and on_top.any():
            message = (
                f"{on_top.sum()} of {on_top.size} traces have a station on the free surface, where pressure "
                "is zero; put the stations below it, or raise the datum."
            )
            if on_top.all():
                raise InputError(message)
            warnings.warn(message, JimgWarning, stacklevel=3)
        if known is not None:
            self._warn_of_dispersion(float(known.min()))

    def replace(
        self,
        *,
        velocity: ArrayLike | None = None,
        density: ArrayLike | None = None,
        wavelet: ArrayLike | None = None,
    ) -> "WaveSolver":
        """The same solver with another velocity, density, or samples of the wavelet. They may be traced.

        A traced velocity cannot be checked: beyond `max_velocity` the traces grow until they are NaN.
        """
        solver = self
        if velocity is not None:
            solver = eqx.tree_at(lambda s: s.velocity, solver, velocity_on(self.grid, velocity))
        if density is not None:
            if self.density is None:
                raise InputError("This solver has constant density; build it with a density to change that.")
            solver = eqx.tree_at(lambda s: s.density, solver, _density_on(self.grid, density))
        if wavelet is not None:
            solver = eqx.tree_at(lambda s: s.wavelet, solver, Wavelet(wavelet, self.wavelet.time))
        known = [concrete(values) for values in (solver.velocity, solver.density)]
        if known[0] is not None and (self.density is None or known[1] is not None):
            longest = self._longest_step(
                known[0], None if self.density is None else known[1], self.scheme.order
            )
            if longest < self.scheme.time_step:
                needed = self.absorbed[0] * self.scheme.time_step / (_STEP_FRACTION * longest)
                raise InputError(
                    f"The model is unstable at this time step; build with max_velocity={needed:.0f}."
                )
        return solver

    @jax.jit
    def model(self) -> Array:
        """The (traces, samples) records."""
        limits.check_fits(self.memory + 3 * self.survey_bytes, "Modelling all shots at once", "give fewer")
        return by_trace(self.shots, self.records(self.shots), self.traces)

    @jax.jit
    def born(self, velocity_change: ArrayLike) -> Array:
        """The singly scattered records of a change in velocity, in m/s: the derivative of `model`."""
        change = jnp.asarray(velocity_change, self.velocity.dtype)
        if change.shape != self.grid.shape:
            raise InputError(f"The change has shape {change.shape}; give one on the grid, {self.grid.shape}.")
        return jax.jvp(lambda velocity: self.replace(velocity=velocity).model(), (self.velocity,), (change,))[
            1
        ]

    @jax.jit
    def records(self, shots: Shots) -> Array:
        """(shots, receivers, samples) for some of `self.shots`."""

        def one(shot: Shots, solver: WaveSolver) -> Array:
            return solver.clock.receive(solver.fire(shot, solver.velocity.dtype, snapshots=False).heard)

        return map_shots(one, shots, self, self.together)

    def fire(self, shot: Shots, dtype: Any, *, snapshots: bool) -> Run:
        """Runs one shot's source, for its snapshots or else for what its receivers hear."""
        source = self.source(shot, dtype)
        receivers = None if snapshots else footprint(shot.receivers, dtype)
        medium = self.medium(shot, dtype)
        return propagate(
            self.scheme, self.clock, medium, sources=source, receivers=receivers, snapshots=snapshots
        )

    def source(self, shot: Shots, dtype: Any) -> tuple[Footprint, Array]:
        series = self.clock.emit(self.wavelet.samples[None].astype(dtype), self.wavelet.time)
        if shot.echoes is not None:
            echoes = self.clock.emit(jnp.asarray(shot.echoes, dtype), self.clock.record)
            series = jnp.concatenate([series, echoes], axis=1)
        return footprint(shot.source, dtype), series

    def medium(self, shot: Shots, dtype: Any) -> Medium:
        def window(values: Array) -> Array:
            return lax.dynamic_slice(
                jnp.moveaxis(values, -1, 0), list(shot.corner), self.scheme.shape
            ).astype(dtype)

        density = None if self.density is None else window(self.density)
        return padded_medium(self.scheme, window(self.velocity), density, *self.absorbed.astype(dtype))

    def wavelet_power(self, frequency: np.ndarray) -> Array:
        sampled = np.linspace(0, 0.5 / self.wavelet.time.step, max(2048, 2 * self.wavelet.time.size) + 1)
        power = jnp.abs(jnp.fft.rfft(self.wavelet.samples, 2 * len(sampled) - 2)) ** 2
        return jnp.interp(frequency, sampled, power, right=0)

    @property
    def memory(self) -> int:
        """About the most bytes that modelling holds at once, beside the survey's traces."""
        taps = math.prod(cells.shape[-1] for cells in self.shots.receivers.cells)
        one_receiver = (
            8 * (self.clock.steps.size + taps) + 3 * limits.GROUPS_IN_A_BATCH * self.clock.record.size
        )
        one_shot = 16 * math.prod(self.scheme.padded_shape) + self.shots.trace.shape[1] * one_receiver
        lanes = jax.local_device_count() * self.together
        return self.velocity.dtype.itemsize * (lanes * one_shot + 4 * self.velocity.size)

    @property
    def survey_bytes(self) -> int:
        return self.velocity.dtype.itemsize * self.traces * self.clock.record.size

    def _longest_step(self, velocity: np.ndarray, density: np.ndarray | None, order: int) -> float:
        if density is not None:
            velocity, density = (np.broadcast_to(values, self.grid.shape) for values in (velocity, density))
        return stable_time_step(velocity, density, [axis.step for axis in self.grid.axes], order)

    def _warn_of_dispersion(self, slowest: float) -> None:
        scheme, step = self.scheme, max(self.scheme.spacing)
        coarsest = coarsest_spacing(slowest, self.wavelet, scheme.order, scheme.variable_density)
        if step > coarsest:
            frequency = self.wavelet.frequency_at(_USEFUL_LEVEL)
            warnings.warn(
                f"{slowest / frequency / step:.1f} cells per wavelength at {frequency:.0f} Hz and "
                f"{slowest:.0f} m/s are too few for order {scheme.order}, so waves will disperse; a spacing "
                f"of {coarsest:g} m would work, or a lower frequency.",
                JimgWarning,
                stacklevel=4,
            )


def coarsest_spacing(slowest: float, wavelet: Wavelet, order: int, variable_density: bool) -> float:
    """The spacing, to two digits, that keeps phase velocity within 1 % over the wavelet's useful band."""
    exact = slowest / wavelet.frequency_at(_USEFUL_LEVEL) / cells_per_wavelength(order, variable_density)
    unit = 10.0 ** (math.floor(math.log10(exact)) - 1)
    return round(math.floor(exact / unit) * unit, 12)


def _check_options(grid: Grid, order: int, aperture: float, layer: int, storage: str, together: int) -> None:
    if order not in range(2, 17, 2):
        raise InputError(f"The order is {order}; give an even number from 2 to 16.")
    if grid.z.size <= max(order, 4) or min(grid.shape) < 2:
        raise InputError(
            f"A grid of {grid.shape} cells is too small for order {order}; give a finer spacing."
        )
    if not aperture >= 0:
        raise InputError(f"The aperture is {aperture}; give 0 or more metres.")
    if layer < 6:
        raise InputError(f"{layer} absorbing cells are too few; give 6 or more.")
    if storage not in LEVELS:
        raise InputError(f"The storage is {storage!r}; give one of {', '.join(map(repr, LEVELS))}.")
    if together < 1:
        raise InputError(f"shots_together is {together}; give 1 or more.")


def _density_on(grid: Grid, density: ArrayLike) -> Array:
    values, known = as_float(density), concrete(density)
    if values.shape not in ((), grid.shape[-1:], grid.shape):
        raise InputError(f"The density has shape {values.shape}; give a number, a profile or {grid.shape}.")
    if known is not None and not (np.isfinite(known) & (known > 0)).all():
        raise InputError("The density is NaN, infinite, zero or negative somewhere; give positive kg/m³.")
    if known is not None and known.max() < 30:
        raise InputError(
            f"The density is at most {known.max():g}, like g/cm³; multiply by 1000 to give kg/m³."
        )
    return jnp.broadcast_to(values, grid.shape)
