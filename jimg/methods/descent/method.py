"""Velocity analysis by gradient descent through Kirchhoff time migration, and learning the path weight."""

import math
from functools import partial
from typing import Any, NamedTuple, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jimg.core.arrays import as_array, as_float, concrete
from jimg.core.geometry import Geometry
from jimg.core.grid import Grid
from jimg.methods.descent.flatness import ALL_OFFSETS, WHOLE_BAND, Flatness, knots
from jimg.methods.path_integral.extraction import extract
from jimg.methods.prestack import Migration, Prestack
from jimg.optimize.descent import LBFGS, Stage, descend
from jimg.optimize.least_squares import solve_to_tolerance
from jimg.runtime.compiling import fast_compile_jit
from jimg.runtime.errors import InputError
from jimg.runtime.progress import step
from jimg.runtime.trees import is_traced, numpy_for, on_host
from jimg.velocity import splines
from jimg.velocity.models import IntervalVelocity
from jimg.velocity.path_weight import PathWeight
from jimg.velocity.spectra import Spectra


class Scale(NamedTuple):
    name: str
    top: float
    reach: float
    """The top of the band and the range of offsets compared, as for `Flatness.of`."""
    width: float
    """The number of knots over which a step is smoothed along the line."""
    length: int
    """The stage's most steps, as a multiple of `iterations`."""
    gain: float
    """The factor by which the stage must raise the semblance to be kept."""


_TOLERANCE = 1e-3
# The most products with the Hessian in solving for a derivative.
_HESSIAN_PRODUCTS = 60
CLEARLY = 1.1
"""The ratio from which one semblance counts as clearly greater than another."""
FINE = Scale("fine", WHOLE_BAND, ALL_OFFSETS, 1.5, 3, 1.0)
SCALES = Scale("coarse", 0.7, 0.05, 30.0, 1, CLEARLY), Scale("middle", 1.2, 0.2, 5.0, 1, CLEARLY), FINE
_OPTIMISER = optax.adam(0.3, b1=0.5, eps=1e-10)


class Refined(NamedTuple):
    velocity: Float[Array, "x time"]
    """The rms velocity."""
    interval_velocity: Float[Array, "x time"]
    history: list[Array]
    """Each stage's loss at each step. It is NaN after an early stop, and ends in infinity if it diverged."""
    semblance: tuple[Array, Array]
    """The gathers' semblance with the starting velocity, and with this one."""


def descent_velocity(
    traces: ArrayLike,
    geometry: Geometry,
    grid: Grid,
    start: ArrayLike,
    bounds: tuple[float, float],
    *,
    iterations: int = 12,
    stiffness: ArrayLike = 1.0,
    frequency: float | None = None,
    **migration: Unpack[Migration],
) -> Refined:
    """Finds the rms velocity near `start` that flattens the common-image gathers, by L-BFGS.

    The velocities have first derivatives in the traces, the start and the stiffness. These are those of the
    loss's minimum, so they hold once the last stage has converged: its history then ends in NaN.

    Args:
        traces: (traces, samples), recorded at `geometry`.
        grid: The velocity's grid, in two-way time.
        start: An rms velocity in m/s: a number, a profile or a section.
        bounds: The least and the greatest interval velocity, in m/s.
        iterations: The most steps in each of two coarse stages; the fine one takes three times as many.
        stiffness: Scales the smoothing.
        frequency: The traces' dominant frequency in Hz. It must be given if they are traced.

    Returns:
        `velocity` and `interval_velocity`, each (x, time), the `history` and the `semblance`.

    >>> job = jimg.plan_job(jimg.synthetic.small_line())
    >>> found = jimg.descent_velocity(job.traces, job.geometry, job.grid, 2000.0, (1400, 3000), iterations=1)
    """
    geometry.require_line("Refinement")
    known = concrete(stiffness)
    if iterations < 1 or (known is not None and not 0 <= known < math.inf):
        raise InputError(
            f"There are {iterations} iterations at a stiffness of {stiffness}; give 1 or more, and 0 or more."
        )
    line = Prestack.of(traces, geometry, grid, frequency, migration)
    start = line.section_of(start).astype(line.traces.dtype)
    judge, history = lax.stop_gradient(Flatness.of(line, start)), []

    def semblance(velocity: Array) -> Array:
        unflat = on_host(judge(judge.sampled(on_host(lax.stop_gradient(velocity)), grid)))
        return numpy_for(unflat).maximum(1 - unflat, 0)

    # 1. Describe the start by a bounded spline of interval velocity.
    model = IntervalVelocity.fit(start, grid, knots(line), bounds)
    first = model.coefficients
    # 2. Descend with low frequencies and neighbouring offsets, which see no cycle skips; then with all.
    for scale in SCALES:
        found, losses = step(
            f"model, {scale.name}", flattened, line, model, first, scale, iterations, stiffness
        )
        history.append(losses)
        # 3. Undo a stage unless it raises the whole band's semblance; a coarse one can follow noise.
        better = semblance(_with(model, found)()) > scale.gain * semblance(model())
        model = _with(model, on_host(_chosen(better, found, model.coefficients)))
    began, reached = (as_array(semblance(velocity)) for velocity in (as_float(start), model()))
    return Refined(model(), model.interval(), history, (began, reached))


@fast_compile_jit
def _chosen(better: Array, found: Array, before: Array) -> Array:
    """Returns `found` if it is better. The derivative is `found`'s either way: both are near its minimum."""
    return lax.stop_gradient(jnp.where(better, found, before)) + (found - lax.stop_gradient(found))


def _with(model: IntervalVelocity, coefficients: Array) -> IntervalVelocity:
    return eqx.tree_at(lambda old: old.coefficients, model, jnp.asarray(coefficients))


class _StageData(NamedTuple):
    flatness: Flatness
    origin: IntervalVelocity
    first: Array
    """The coefficients of the start. Only the change from them must be smooth, or a rough start is lost."""
    across: Array
    down: Array
    """Preconditioners along x and time, so that long wavelengths converge first and single events last."""
    stiffness: Array

    @fast_compile_jit
    def model(self, step: Array) -> IntervalVelocity:
        change = splines.evaluate(step, self.across, self.down)
        return _with(self.origin, self.origin.coefficients + change)


def flattened(
    line: Prestack, model: IntervalVelocity, first: Array, scale: Scale, iterations: int, stiffness: ArrayLike
) -> tuple[Array, Any]:
    """Runs one stage, and returns the model's best coefficients and the loss at each step."""
    model, (columns, rows), iterations = lax.stop_gradient(model), first.shape, scale.length * iterations
    down = _event_by_event(rows) if scale is FINE else _smoother(rows, math.sqrt(scale.width))
    shaping = (as_array(each, first.dtype) for each in (_smoother(columns, scale.width), down, stiffness))
    batch = _StageData(Flatness.of(line, model(), scale.top, scale.reach), model, first, *shaping)
    # Only the last stage needs a derivative: its minimum does not depend on the way there.
    batch, start = batch if scale is FINE else lax.stop_gradient(batch), np.zeros(first.shape, first.dtype)

    def minimise(_: Any, start: ArrayLike) -> tuple[Array, Array]:
        stage, name = Stage(iterations, [batch]), f"{scale.name} descent"
        step, (losses,), diverged = descend(_loss, start, LBFGS, stage, tolerance=_TOLERANCE, name=name)
        xp = numpy_for(losses)
        losses = xp.pad(losses, (0, iterations + 1 - len(losses)), constant_values=np.nan)
        return step, xp.where(diverged & (np.arange(iterations + 1) == iterations), np.inf, losses)

    if is_traced(batch):
        # The minimum moves so that the loss's gradient stays zero.
        gradient = jax.grad(lambda step: _loss(step, batch))
        solve = partial(solve_to_tolerance, tolerance=1e-3, most=_HESSIAN_PRODUCTS)
        step, losses = lax.custom_root(gradient, jnp.asarray(start), minimise, solve, has_aux=True)
    else:
        step, losses = minimise(None, start)
    return batch.model(step).coefficients, losses.astype(first.dtype)


def _loss(step: Array, batch: _StageData) -> Array:
    model = batch.model(step)
    coherence = 1 - batch.flatness(model(batch.flatness.operator.grid))
    change = _with(model, model.coefficients - batch.first)
    # The logarithm makes the stiffness mean the same on clean data as on noisy.
    return -jnp.log(jax.nn.softplus(200 * coherence) / 200) + batch.stiffness * change.roughness()


def _smoother(size: int, width: float) -> np.ndarray:
    slope, bend = (np.diff(np.eye(size), order, axis=0) for order in (1, 2))
    penalties, modes = np.linalg.eigh(width**4 * bend.T @ bend + width**2 / 4 * slope.T @ slope)
    return modes / np.sqrt(1 + penalties.clip(0)) @ modes.T


def _event_by_event(size: int) -> np.ndarray:
    """Returns steps that move the rms velocity near one time: the layer below undoes most of each change."""
    return (np.eye(size) - 0.8 * np.eye(size, k=-1)) * np.linspace(1, 3, size)


class LearnedWeight(NamedTuple):
    weight: PathWeight
    history: np.ndarray
    """One minus the gathers' semblance, at each step."""


def _weight_loss(logarithms: PathWeight, batch: tuple[Spectra, Flatness]) -> Array:
    spectra, flatness = batch
    velocity = extract(spectra, jax.tree.map(jnp.exp, logarithms)).earth.flattening
    return flatness(flatness.sampled(velocity, spectra.grid))


def flattest_weight(line: Prestack, spectra: Spectra, iterations: int) -> LearnedWeight:
    """Learns the path weight that leaves the flattest gathers, by descent through the whole extraction."""
    start = jax.tree.map(lambda value: np.log(np.float32(value)), PathWeight())
    batch = spectra, Flatness.of(line, extract(spectra).earth.flattening)
    found = descend(_weight_loss, start, _OPTIMISER, Stage(iterations, [batch]), name="learning the weight")
    return LearnedWeight(jax.tree.map(math.exp, found.model), found.history[0])
