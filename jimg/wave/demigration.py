"""Reverse-time demigration (Weibull and Arntsen, 2014): the traces whose migration matches given gathers.

The unknown is the data, which makes this the converse of least-squares migration.
"""

from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike

from jimg.core.arrays import as_float
from jimg.core.descent import Stage, descend
from jimg.core.errors import InputError
from jimg.core.progress import Progress, silent
from jimg.core.solvers import Solution
from jimg.signal.resampling import fft_size
from jimg.wave.batches import Generations, Passes, Store, Wavefields, collect, inner, take
from jimg.wave.limits import require_plane
from jimg.wave.reverse_time import ReverseTime
from jimg.wave.solver import WaveSolver

Method = Literal["conjugate-gradients", "steepest-descent"] | optax.GradientTransformation
Callback = Callable[[int, np.ndarray], None]

# The share of its peak below which the preconditioner stops making up for the wavelet's power.
_WATER_LEVEL = 0.02


def demigration_misfit(operator: ReverseTime, gathers: ArrayLike, traces: ArrayLike) -> Array:
    """Eq. 4: half the squared depth derivative of the gathers less the migrated traces.

    Its `jax.grad` in the traces is eq. 6.
    """
    return 0.5 * jnp.sum(_slope(as_float(gathers) - operator.T(traces), operator.solver.grid.z.step) ** 2)


def reverse_time_demigration(
    operator: ReverseTime,
    gathers: ArrayLike,
    iterations: int = 9,
    *,
    method: Method = "conjugate-gradients",
    preconditioned: bool = True,
    start: ArrayLike | None = None,
    wavefields: Wavefields | Passes = "auto",
    iterates: Store | None = None,
    callback: Callback | None = None,
    progress: Progress = silent,
) -> Solution:
    """The traces that minimise `demigration_misfit`, and its root relative to that of no traces.

    Args:
        operator: With the geometry wanted, and the grid, velocity, wavelet and lags of the gathers.
        gathers: From `operator.T`, or from another geometry's, perhaps edited.
        iterations: Each costs a migration and a modelling.
        method: "steepest-descent" with `preconditioned=False` is the published method. An optax optimiser
            works in memory and by autodiff, on a misfit that starts near 1 and traces of about unit size.
            `optax.lbfgs()` suits; Adam rescales each sample, which adds noise that the gathers cannot see.
        preconditioned: Undoes the wavelet's and the propagation's colouring of the spectrum.
        start: Traces to start from, such as the data before the gathers were edited; by default zero.
        wavefields: Source wavefields wait in "memory" or in a store, or we "recompute" them; or "auto".
        iterates: A store for the iterates, a batch of shots to an array. A run resumes from what it holds.
        callback: Called with the iteration's number and its traces.
        progress: Called as batches end.
    """
    require_plane(operator.solver.grid, "Reverse-time demigration")
    gathers = as_float(gathers)
    if gathers.shape != operator.in_shape:
        raise InputError(f"The gathers have shape {gathers.shape}; this operator's are {operator.in_shape}.")
    if start is not None and np.shape(start) != operator.out_shape:
        raise InputError(f"The starting traces have shape {np.shape(start)}; give {operator.out_shape}.")
    if iterations < 0:
        raise InputError(f"The number of iterations is {iterations}; give 0 or more.")
    # Unit amplitude keeps every square within float32's range.
    scale = float(jnp.max(jnp.abs(gathers))) or 1.0
    if not np.isfinite(scale):
        raise InputError("The gathers hold NaN or infinite values; set muted samples to zero.")
    start = None if start is None else np.asarray(start, gathers.dtype) / scale
    report = None if callback is None else lambda iteration, traces: callback(iteration, scale * traces)
    if not isinstance(method, str):
        found = _by_optax(operator, gathers / scale, iterations, method, preconditioned, start, report)
    elif method in ("conjugate-gradients", "steepest-descent"):
        passes = (
            wavefields
            if isinstance(wavefields, Passes)
            else plan_passes(operator, wavefields, iterates is None)
        )
        descent = _Descent(passes, Generations({} if iterates is None else iterates, "demigration"), progress)
        found = descent.run(
            gathers / scale, iterations, method != "steepest-descent", preconditioned, start, report
        )
    else:
        raise InputError(
            f"The method is 'conjugate-gradients', 'steepest-descent' or from optax, not {method!r}."
        )
    return Solution(scale * found.x, found.history)


def plan_passes(operator: ReverseTime, wavefields: Wavefields, iterates_in_memory: bool) -> Passes:
    """Checks that demigration fits in memory, and decides which wavefields to keep."""
    copies = 4 * np.prod(operator.in_shape) + 7 * iterates_in_memory * np.prod(operator.out_shape)
    return Passes(operator, wavefields, reserve=int(copies) * operator.solver.velocity.dtype.itemsize)


@jax.jit
def _slope(gathers: Array, step: float) -> Array:
    """The depth derivative between samples, which has no blind spot at Nyquist."""
    return jnp.diff(gathers, axis=-1) / step


@jax.jit
def _slope_transposed(slope: Array, step: float) -> Array:
    return -jnp.diff(slope, axis=-1, prepend=0, append=0) / step


@jax.jit
def _precondition(solver: WaveSolver, records: Array, power: float = 1.0) -> Array:
    """A symmetric, positive filter along time that approximates the inverse of the misfit's Hessian.

    At high frequency that Hessian is the wavelet's power over f², or over f where the shots are aliased.
    """
    time = solver.clock.record
    size = fft_size(2 * time.size)
    frequency = np.fft.rfftfreq(size, time.step)
    f = jnp.hypot(frequency, 0.1 * solver.absorbed[1])
    aliased = solver.velocity[:, 0].mean() / (2 * solver.shot_interval)
    hessian = solver.wavelet_power(frequency) * jnp.hypot(f, aliased) / f**2
    gain = (hessian / hessian.max() + _WATER_LEVEL) ** -power
    return jnp.fft.irfft(jnp.fft.rfft(records, size) * gain, size)[..., : time.size].astype(records.dtype)


class _Descent:
    """The methods of `jimg.core.solvers`, with the unknown in a store, a batch at a time, and resumable."""

    def __init__(self, passes: Passes, saved: Generations, progress: Progress) -> None:
        self.passes, self.saved, self.progress = passes, saved, progress
        self.operator, self.indices = passes.operator, range(len(passes.batches))
        self.step = self.operator.solver.grid.z.step
        self.done = self.total = 0

    def run(
        self,
        gathers: Array,
        iterations: int,
        conjugate: bool,
        preconditioned: bool,
        start: np.ndarray | None,
        callback: Callback | None,
    ) -> Solution:
        # Set n holds the state after n - 1 iterations.
        saved, residual = self.saved, _slope(gathers, self.step)
        size = _norm(residual) or 1.0
        if saved.last - 1 > iterations:
            raise InputError(
                f"The store holds {saved.last - 1} iterations already; ask for more, or empty it."
            )
        passes = 2 * (iterations - max(saved.last - 1, 0)) + (start is not None and not saved.last)
        self.total = passes * len(self.indices)
        self.progress("Demigrating", 0, self.total)
        if not saved.last:
            for index, batch in enumerate(self.passes.batches):
                shape = (*batch.trace.shape, self.operator.out_shape[1])
                saved[1, f"traces {index}"] = (
                    np.zeros(shape, gathers.dtype) if start is None else take(batch, start)
                )
            if start is not None:
                residual = residual - self._migrate(1, "traces")
            saved[1, "residual"], saved[1, "history"] = residual, np.array([_norm(residual) / size])
            saved.commit(1)
        for iteration in range(saved.last, iterations + 1):
            old, new = iteration, iteration + 1
            residual = jnp.asarray(saved[old, "residual"])
            slope = self._choose_direction(old, new, residual, conjugate and iteration > 1, preconditioned)
            change = self._migrate(new, "direction")
            length = slope / (_norm(change) ** 2 or np.inf)  # The exact line search of a quadratic.
            for index in self.indices:
                moved = saved[old, f"traces {index}"] + length * saved[new, f"direction {index}"]
                saved[new, f"traces {index}"] = moved
            saved[new, "residual"] = residual = residual - length * change
            saved[new, "history"] = np.append(saved[old, "history"], _norm(residual) / size)
            saved.commit(new)
            if callback is not None:
                callback(iteration, self._traces())
        return Solution(jnp.asarray(self._traces()), jnp.asarray(saved[saved.last, "history"]))

    def _choose_direction(
        self, old: int, new: int, residual: Array, conjugate: bool, preconditioned: bool
    ) -> float:
        """Stores the search direction, and returns how fast the misfit falls along it."""
        saved, band = self.saved, self.operator.to_band(_slope_transposed(residual, self.step))
        turn = slope = 0.0
        for index in self.indices:
            downhill = self.passes.scatter(index, band)  # Eq. 6.
            direction = (
                np.asarray(_precondition(self.operator.solver, downhill)) if preconditioned else downhill
            )
            saved[new, f"downhill {index}"], saved[new, f"direction {index}"] = downhill, direction
            if conjugate:
                turn += inner(direction, downhill - saved[old, f"downhill {index}"])
            self._tick()
        for index in self.indices:
            direction = saved[new, f"direction {index}"]
            if conjugate:
                direction = (
                    direction
                    + turn / (float(saved[old, "slope"]) or np.inf) * saved[old, f"direction {index}"]
                )
                saved[new, f"direction {index}"] = direction
            slope += inner(direction, saved[new, f"downhill {index}"])
        saved[new, "slope"] = np.array(slope)
        return slope

    def _migrate(self, number: int, label: str) -> Array:
        band = 0
        for index in self.indices:
            band = (
                band + self.passes.image(index, self.saved[number, f"{label} {index}"])
            ).block_until_ready()
            self._tick()
        return _slope(self.operator.to_gathers(band), self.step)

    def _traces(self) -> np.ndarray:
        saved = self.saved
        return collect(
            self.operator.solver, self.passes.batches, lambda index: saved[saved.last, f"traces {index}"]
        )

    def _tick(self) -> None:
        self.done += 1
        self.progress("Demigrating", self.done, self.total)


def _norm(values: Array) -> float:
    return inner(np.asarray(values), np.asarray(values)) ** 0.5


def _by_optax(
    operator: ReverseTime,
    gathers: Array,
    iterations: int,
    optimiser: optax.GradientTransformation,
    preconditioned: bool,
    start: np.ndarray | None,
    callback: Callback | None,
) -> Solution:
    step, power = operator.solver.grid.z.step, 0.5 * preconditioned
    target = _slope(gathers, step)
    # One steepest-descent step from zero tells the size of the answer.
    downhill = _precondition(operator.solver, operator(_slope_transposed(target, step)), power)
    change = _slope(operator.T(_precondition(operator.solver, downhill, power)), step)
    size = _norm(downhill) ** 3 / (_norm(change) ** 2 or np.inf) / downhill.size**0.5
    origin = jnp.zeros_like(downhill) if start is None else start
    given = (operator, gathers, origin, size, 0.5 * _norm(target) ** 2 or 1.0)

    def traces(unknown: Array, given: tuple) -> Array:
        operator, _, origin, size, _ = given
        return origin + size * _precondition(operator.solver, unknown, power)

    def loss(unknown: Array, given: tuple) -> Array:
        return demigration_misfit(given[0], given[1], traces(unknown, given)) / given[-1]

    report = (
        None if callback is None else lambda done, unknown: callback(done, np.asarray(traces(unknown, given)))
    )
    found = descend(loss, jnp.zeros_like(downhill), optimiser, Stage(iterations, [given]), callback=report)
    return Solution(traces(found.model, given), jnp.sqrt(found.history[0]))
