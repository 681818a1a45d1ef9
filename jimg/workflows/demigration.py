"""LSRTM, reverse-time demigration and demultiple, run a batch of shots at a time so that they can resume."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike

from jimg.core.arrays import as_array, safe_divide
from jimg.core.geometry import Survey
from jimg.methods.reverse_time import demigration, multiples
from jimg.methods.reverse_time.least_squares import GatherProblem, born_form, fit_gathers, scanned
from jimg.optimize.descent import Stage, descend
from jimg.optimize.driver import iterate
from jimg.optimize.least_squares import Iterate, Solution, norm
from jimg.runtime.errors import InputError
from jimg.runtime.progress import Progress, driven, silent
from jimg.runtime.trees import is_tracing, on_host
from jimg.wave.batches import Generations, Passes, Store, Wavefields, collect, take
from jimg.wave.reverse_time import ReverseTime
from jimg.wave.solver import Born, WaveSolver

Method = Literal["conjugate-gradients", "steepest-descent"] | optax.GradientTransformation
Callback = Callable[[int, Any], None]


class Fit(NamedTuple):
    """What `least_squares_rtm` returns."""

    gathers: Any
    """Without lags, the change of velocity in m/s on the grid. With lags, the operator's gathers."""
    traces: Any
    """(traces, samples), modelled from the gathers: both the live traces and the others."""
    history: Any
    """The norm of the whitened residual over that of the data, at the start and after each iteration."""


def reverse_time_demigration(
    operator: ReverseTime,
    gathers: ArrayLike,
    iterations: int = 9,
    *,
    method: Method = "conjugate-gradients",
    preconditioned: bool = True,
    start: ArrayLike | None = None,
    wavefields: Wavefields = "auto",
    iterates: Store | None = None,
    callback: Callback | None = None,
    progress: Progress = silent,
) -> Solution:
    """Finds the shot records whose migration matches the gathers (Weibull and Arntsen, 2014).

    The result's `x` is (traces, samples), and its `history` is the share of the gathers left unexplained.
    It works under `jit`, `vmap` and `grad`, in the gathers, the start and the operator; autodiff then goes
    through the iterations, which recompute their wavefields and take no optimiser, store or callback.

    Args:
        operator: Has the geometry wanted, and the grid, velocity, wavelet and lags of the gathers.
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

    >>> grid = jimg.Grid(jimg.Axis(9, 20.0), jimg.Axis(9, 20.0), "depth")
    >>> shot = jimg.Geometry.along_line([[40.0]], [80.0, 120.0], jimg.Axis(20, 0.008))
    >>> op = jimg.ReverseTime(jimg.WaveSolver(shot, grid, 2500.0, 4.0, order=2))
    >>> jimg.reverse_time_demigration(op, op.T(np.ones(shot.shape)), 1).x.shape
    (2, 20)
    """
    if isinstance(method, str) and method not in ("conjugate-gradients", "steepest-descent"):
        raise InputError(
            f"The method is 'conjugate-gradients', 'steepest-descent' or from optax, not {method!r}."
        )
    optimiser = None if isinstance(method, str) else method
    report = callback and (lambda done, found: callback(done, np.asarray(found.x)))
    if _traced(
        iterations, (operator, gathers, start), method=optimiser, iterates=iterates, callback=callback
    ):
        solve = scanned
    elif optimiser is not None:
        solve = partial(_by_optax, optimiser, preconditioned / 2, callback)
    else:
        solve = partial(_in_batches, "demigration", wavefields, iterates, report, progress)
    options = {"conjugate": method != "steepest-descent", "preconditioned": preconditioned}
    return demigration.reverse_time_demigration(
        operator, gathers, iterations, start=start, solve=solve, **options
    )


def least_squares_rtm(
    operator: ReverseTime | Born,
    traces: ArrayLike,
    iterations: int = 9,
    *,
    mute: ArrayLike = 1.0,
    live: ArrayLike = 1.0,
    derivative: float = 1.0,
    wavefields: Wavefields = "auto",
    iterates: Store | None = None,
    callback: Callable[[int, Fit], None] | None = None,
    progress: Progress = silent,
) -> Fit:
    """Least-squares RTM (LSRTM): fits a model to reflections by preconditioned conjugate gradients.

    Without lags the model is the change of velocity, in m/s, that `jimg.Born` turns into the traces. With
    lags it is the operator's gathers. It can be traced as `reverse_time_demigration` can, in the weights too.

    Args:
        operator: To interpolate, give it lags and the geometry wanted, and mark the recorded traces `live`.
        traces: (traces, samples), without the direct wave.
        iterations: Each costs a migration and a modelling.
        mute: Weights that broadcast to the gathers, which stay zero where these are.
        live: Weights that broadcast to the traces; samples of zero weight are not fitted.
        derivative: The order of the depth derivative that holds back backscatter and wide angles, which
            would converge first. Where ghosts do the same, 0.5 is enough.
        wavefields: Source wavefields wait in "memory" or in a store, or we "recompute" them; or "auto".
        iterates: A store for the iterates. A run resumes from what it holds.
        callback: Called with the iteration's number and its fit, which costs another modelling.
        progress: Called as batches end.

    >>> grid = jimg.Grid(jimg.Axis(9, 20.0), jimg.Axis(9, 20.0), "depth")
    >>> shot = jimg.Geometry.along_line([[40.0]], [80.0, 120.0], jimg.Axis(20, 0.008))
    >>> born = jimg.Born(jimg.WaveSolver(shot, grid, 2500.0, 4.0, order=2))
    >>> jimg.least_squares_rtm(born, np.ones(shot.shape), 1).gathers.shape
    (9, 9)
    """
    waves = ReverseTime(operator.solver) if isinstance(operator, Born) else operator
    waves, unit = (waves, 1.0) if waves.lags.shape else on_host(born_form(waves))
    fit = partial(fit_gathers, waves, traces, iterations, mute=mute, live=live, derivative=derivative)
    if _traced(iterations, (waves, traces, mute, live), iterates=iterates, callback=callback):
        found = fit()
        return Fit(unit * found.x, waves(found.x), found.history)
    passes = plan_passes(waves, wavefields)

    def modelled(found: Solution) -> Fit:
        return Fit(unit * np.asarray(found.x), passes(found.x), np.array(found.history))

    report = callback and (lambda done, found: callback(done, modelled(found)))
    return modelled(fit(solve=partial(_in_batches, "fit", passes, iterates, report, progress)))


def surface_multiples(
    survey: Survey,
    solver: WaveSolver,
    iterations: int = 9,
    *,
    lags: int | None = None,
    wavefields: Wavefields = "auto",
    checkpoint: Store | None = None,
    progress: Progress = silent,
) -> np.ndarray:
    """Predicts a marine line's free-surface multiples, (traces, samples), ready to subtract from its traces.

    It takes minutes even on a small line; `docs/wave.md` has an example.

    Args:
        survey: Pressure, with the direct wave, which gives the wavelet's scale, and with no gain.
        solver: For this survey, with `free_surface=True`, a velocity that focuses the primaries, and the
            source's signature without its ghost. The sea floor must lie a wavelength below the stations.
        iterations: Of `least_squares_rtm`.
        lags: How many horizontal lags absorb the velocity's errors; by default they reach half a wavelength.
        wavefields: As for `least_squares_rtm`.
        checkpoint: A store in which each step is saved. A run resumes from what it holds.
        progress: Called as the work goes on.
    """
    if _traced(iterations, (solver, survey.traces)):
        raise InputError("`surface_multiples` measures the survey; call it outside jit, vmap and grad.")
    with driven(progress, checkpoint):
        solve = partial(_in_batches, "fit", wavefields, checkpoint, None, progress)
        return multiples.surface_multiples(survey, solver, iterations, lags, solve)


def plan_passes(operator: ReverseTime, wavefields: Wavefields | Passes) -> Passes:
    """Checks that the iterates fit in memory, and decides which wavefields to keep."""
    if isinstance(wavefields, Passes):
        return wavefields
    copies = 8 * int(np.prod(operator.in_shape) + np.prod(operator.out_shape))
    return Passes(operator, wavefields, reserve=copies * operator.solver.velocity.dtype.itemsize)


def _traced(iterations: int, arguments: Any, **impure: Any) -> bool:
    if iterations < 0:
        raise InputError(f"The number of iterations is {iterations}; give 0 or more.")
    traced = is_tracing(arguments)
    if traced and (given := [name for name, value in impure.items() if value is not None]):
        raise InputError(f"This `{given[0]}` cannot be used under jit, vmap or grad; leave it out.")
    return traced


def _in_batches(
    name: str,
    wavefields: Wavefields | Passes,
    store: Store | None,
    callback: Callback | None,
    progress: Progress,
    problem: GatherProblem,
    iterations: int,
) -> Solution:
    passes = plan_passes(problem.waves, wavefields)
    saved = Generations({} if store is None else store, name)  # Set n is the state after n - 1 iterations.
    count = 2 * (iterations - max(saved.last - 1, 0)) + (problem.start is not None and not saved.last)
    stage = "Demigrating" if name == "demigration" else "Fitting"
    problem = problem._replace(waves=passes.reporting(progress, stage, count))
    checkpoint = None if store is None else _SavedIterate(saved, problem)

    def report(done: int, state: Iterate, history: list) -> None:
        if callback is not None:
            callback(done, Solution(problem.answer(state), as_array(history)))

    last, history = iterate(problem.solver(), iterations, checkpoint=checkpoint, callback=report)
    return Solution(problem.answer(last), history)


# A demigration's traces are stored a batch of shots to an array, under these names.
_BY_BATCH = {"x": "traces", "downhill": "downhill", "direction": "direction"}


class _SavedIterate(NamedTuple):
    saved: Generations
    problem: GatherProblem

    def save(self, state: Iterate, history: list) -> None:
        saved, number = self.saved, len(history)
        for field, values in (*state._asdict().items(), ("history", history)):
            if saved.name == "demigration" and field in _BY_BATCH:
                for index, batch in enumerate(self.problem.waves.batches):
                    saved[number, f"{_BY_BATCH[field]} {index}"] = take(batch, np.asarray(values))
            else:
                saved[number, field] = np.asarray(values)
        saved.commit(number)

    def restore(self) -> tuple[Iterate, list] | None:
        saved, problem = self

        def read(field: str) -> Array:
            if saved.last == 1 and field not in ("x", "residual"):  # No step has been taken.
                return as_array(0, problem.data.dtype, () if field == "slope" else problem.shape)
            if saved.name == "demigration" and field in _BY_BATCH:
                solver, batches = problem.waves.operator.solver, problem.waves.batches
                parts = (saved[saved.last, f"{_BY_BATCH[field]} {index}"] for index in range(len(batches)))
                return jnp.asarray(collect(solver, batches, parts))
            return as_array(saved[saved.last, field], problem.data.dtype)

        if not saved.last:
            return None
        return Iterate(*map(read, Iterate._fields)), list(saved[saved.last, "history"])


def _by_optax(
    optimiser: optax.GradientTransformation,
    power: float,
    callback: Callback | None,
    problem: GatherProblem,
    iterations: int,
) -> Solution:
    def root(waves: ReverseTime, traces: Array) -> Array:
        return demigration.balanced(waves.solver, traces, power)

    # One steepest-descent step from zero gives the size of the answer.
    waves = problem.waves
    downhill = root(waves, problem.transposed(waves, problem.data))
    length = safe_divide(norm(downhill), norm(problem.predict(waves, root(waves, downhill)))) ** 2
    origin = jnp.zeros_like(downhill) if problem.start is None else problem.start
    given = (waves, origin, length * norm(downhill) / downhill.size**0.5, problem.data)

    def traces(unknown: Array, given: tuple) -> Array:
        return given[1] + given[2] * root(given[0], unknown)

    def loss(unknown: Array, given: tuple) -> Array:
        residual = given[3] - problem.predict(given[0], traces(unknown, given))
        return safe_divide(jnp.sum(residual**2), jnp.sum(given[3] ** 2))

    report = callback and (lambda done, at: callback(done, np.asarray(problem.scale * traces(at, given))))
    found = descend(loss, jnp.zeros_like(downhill), optimiser, Stage(iterations, [given]), callback=report)
    return Solution(problem.scale * traces(found.model, given), jnp.sqrt(found.history[0]))
