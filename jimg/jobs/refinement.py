"""Velocities by gradient descent through Kirchhoff time migration."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike

from jimg.core.arrays import safe_divide
from jimg.core.descent import LBFGS, Descent, Stage, descend
from jimg.core.errors import InputError
from jimg.core.grid import Axis, Grid
from jimg.core.progress import Progress, silent
from jimg.core.velocity import velocity_on
from jimg.jobs.job import Checkpoint, ImagingJob, ImagingResult
from jimg.jobs.path_integral import scan_spectra
from jimg.kirchhoff.aperture import Aperture
from jimg.kirchhoff.fold import liveness, normalise
from jimg.kirchhoff.time import KirchhoffTime
from jimg.signal.filters import band_pass
from jimg.signal.semblance import semblance_parts
from jimg.signal.smoothing import gaussian
from jimg.velocity import path_integral as paths
from jimg.velocity import splines
from jimg.velocity.models import IntervalVelocity
from jimg.velocity.objectives import pair_products
from jimg.velocity.spectra import Spectra

# From coarse to fine: the top of the band in dominant frequencies, the reach across offset as a share of
# the classes, and the width in knots over which a step is smoothed along the line.
_SCHEDULE = ((0.7, 0.05, 30.0), (1.2, 0.2, 5.0), (2.2, 4.0, 1.5))
# A coarse stage must raise the semblance by this ratio. Energy is levelled from this many times its mean.
_CLEARLY, _FAINT = 1.1, 3.0
# Steeper dips cost much, and say little more about the velocity.
_STEEPEST = 45.0
# An image point depends on no velocity but its own, so a few gathers tell as much as all.
_GATHERS_PER_KNOT = 6
_TOLERANCE = 1e-3


class Flatness(eqx.Module):
    """How far from flat a velocity leaves the gathers at a few places along the line."""

    operator: KirchhoffTime
    traces: Array
    fold: Array
    live: Array
    """Both are fixed, or the descent would gain by muting what does not fit."""
    reach: Array
    period: Array
    """In samples."""
    floor: Array
    """The energy under which a window's semblance fades."""

    @classmethod
    def of(
        cls,
        job: ImagingJob,
        velocity: ArrayLike,
        top: float = _SCHEDULE[-1][0],
        reach: float = _SCHEDULE[-1][1],
    ) -> "Flatness":
        """`velocity`, on the job's grid, sets the mute. The shapes are the same for any `top` and `reach`."""
        x, z, time = job.grid.x, job.grid.z, job.geometry.time
        across = max(round(_knots(job)[0] / _GATHERS_PER_KNOT / x.step), 1)
        down = max(int(1 / (2 * _SCHEDULE[-1][0] * job.frequency * z.step)), 1)
        grid = Grid(
            Axis(math.ceil(x.size / across), x.step * across, x.start),
            Axis(math.ceil(z.size / down), z.step * down, z.start),
        )
        # The stretch mute moves with the velocity, so it is kept outside the fixed one.
        limits = Aperture(
            min(job.aperture.dip or 90, _STEEPEST),
            job.aperture.stretch and 1.25 * job.aperture.stretch,
            job.aperture.distance,
        )
        shared: dict[str, Any] = dict(
            offsets=job.offsets, datum=job.datum[::across], aperture=limits, trace_spacing=job.trace_spacing
        )
        # Aliasing noise is not flat at any velocity, so the descent can do without the costly filters.
        operator = KirchhoffTime(job.geometry, grid, float(job.trend[0]), antialias=False, **shared)
        traces = band_pass(job.traces, time.step, (0.0, top * job.frequency))
        wide = replace(job, aperture=limits)
        fold, muted = (
            np.asarray(one.operator(velocity, gathers=True).fold(job.traces))[::across, :, ::down]
            for one in (wide, job)
        )
        period = round(1 / job.frequency / grid.z.step)
        numbers = (jnp.float32(value) for value in (max(reach * job.offsets.size, 0.7), period, 0))
        flatness = cls(operator, traces, jnp.asarray(fold), liveness(jnp.asarray(muted)), *numbers)
        energy = np.asarray(
            _windows(flatness, flatness.sampled(np.asarray(velocity_on(job.grid, velocity)), job.grid))[1]
        )
        return eqx.tree_at(lambda old: old.floor, flatness, jnp.float32(_FAINT * energy.mean() + 1e-30))

    def sampled(self, velocity: Any, grid: Grid) -> Array:
        """A velocity on the job's grid, at this operator's points."""
        own = self.operator.grid
        return velocity[:: round(own.x.step / grid.x.step), :: round(own.z.step / grid.z.step)]

    def __call__(self, velocity: Array) -> Array:
        """One minus the semblance of small windows, each levelled, for a velocity on `self.operator.grid`.

        Without the levelling a high velocity would gain by dimming noise; without the ratio, by stretching.
        """
        coherent, total = _windows(self, velocity)
        weight = 1 / (total + self.floor)
        return 1 - safe_divide(jnp.sum(weight * coherent), jnp.sum(weight * total))


@jax.jit
def _windows(flatness: Flatness, velocity: Array) -> tuple[Array, Array]:
    operator = eqx.tree_at(lambda operator: operator.velocity, flatness.operator, velocity)
    gathers = normalise(operator.T(flatness.traces), flatness.fold)
    coherent, total = pair_products(gathers, flatness.live, flatness.reach)
    return gaussian(coherent, (2.0, flatness.period)), gaussian(total, (2.0, flatness.period))


def _knots(job: ImagingJob) -> tuple[float, float]:
    spread = max(float(np.median(np.abs(job.geometry.offset))), 8 * job.grid.x.step)
    return spread / 2, 5 / job.frequency


class _Batch(NamedTuple):
    flatness: Flatness
    origin: IntervalVelocity
    first: Array
    """The coefficients of the start. Only the change from them must be smooth, or a rough start is lost."""
    across: Array
    down: Array
    """The two shape a step, so that long wavelengths converge first, and single events last."""
    stiffness: Array

    def model(self, step: Array) -> IntervalVelocity:
        change = splines.evaluate(step, self.across, self.down)
        return eqx.tree_at(lambda model: model.coefficients, self.origin, self.origin.coefficients + change)


def _smoother(size: int, width: float) -> Array:
    slope, bend = (np.diff(np.eye(size), order, axis=0) for order in (1, 2))
    penalties, modes = np.linalg.eigh(width**4 * bend.T @ bend + width**2 / 4 * slope.T @ slope)
    return jnp.asarray(modes / np.sqrt(1 + penalties.clip(0)) @ modes.T, jnp.float32)


def _event_by_event(size: int) -> Array:
    """Steps that move the rms velocity near one time: the layer below takes most of each change back."""
    return jnp.asarray((np.eye(size) - 0.8 * np.eye(size, k=-1)) * np.linspace(1, 3, size), jnp.float32)


def _loss(step: Array, batch: _Batch) -> Array:
    model = batch.model(step)
    coherence = 1 - batch.flatness(model(batch.flatness.operator.grid))
    change = eqx.tree_at(lambda old: old.coefficients, model, model.coefficients - batch.first)
    # The logarithm makes the stiffness mean the same on clean data as on noisy.
    return -jnp.log(jax.nn.softplus(200 * coherence) / 200) + batch.stiffness * change.roughness()


def _coherence(judge: Flatness, velocity: ArrayLike) -> float:
    return max(1 - float(judge(jnp.asarray(np.asarray(velocity, np.float32)))), 0)


def _stage(
    job: ImagingJob,
    model: IntervalVelocity,
    first: Array,
    number: int,
    iterations: int,
    stiffness: float,
    report: Callable,
) -> Descent:
    top, reach, width = _SCHEDULE[number]
    flatness, shape = Flatness.of(job, model(), top, reach), model.coefficients.shape
    last = number == len(_SCHEDULE) - 1
    down = _event_by_event(shape[1]) if last else _smoother(shape[1], math.sqrt(width))
    batch = _Batch(flatness, model, first, _smoother(shape[0], width), down, jnp.float32(stiffness))
    stage = Stage(iterations * (1 + last), [batch])
    found = descend(_loss, np.zeros(shape, np.float32), LBFGS, stage, tolerance=_TOLERANCE, callback=report)
    return found._replace(model=batch.model(found.model))


def refine(
    job: ImagingJob,
    start: ArrayLike,
    *,
    iterations: int = 12,
    stiffness: float = 1.0,
    progress: Progress = silent,
    checkpoint: Checkpoint | None = None,
) -> ImagingResult:
    """Flattens the gathers by L-BFGS on interval velocity, from `start`: a number, a profile or a section.

    It takes up to `iterations` steps in each of two coarse stages, and twice that in the fine one.
    `stiffness` scales the smoothing.
    """
    job.geometry.require_line("Refinement")
    if iterations < 1 or not 0 <= stiffness < math.inf:
        raise InputError("Give 1 or more --iterations, and a --stiffness of 0 or more.")
    start = velocity_on(job.grid, start)
    bounds = 0.6 * min(float(start.min()), job.velocities[0]), 2 * max(float(start.max()), job.velocities[-1])
    model, history, notes = IntervalVelocity.fit(start, job.grid, _knots(job), bounds), [], []
    store, total = {} if checkpoint is None else checkpoint, (len(_SCHEDULE) + 1) * iterations
    judge, first = Flatness.of(job, start), model.coefficients
    for number in range(len(_SCHEDULE)):
        if f"model {number}" not in store:

            def report(steps: int, _: Array, before: int = number * iterations) -> None:
                progress("descent", min(before + steps, total - 1), total)

            found = _stage(job, model, first, number, iterations, stiffness, report)
            # Low frequencies and near neighbours can follow noise, so a coarse stage must clearly help.
            before, after = (_coherence(judge, one(judge.operator.grid)) for one in (model, found.model))
            kept = (
                found.model if after > (1 if number == len(_SCHEDULE) - 1 else _CLEARLY) * before else model
            )
            store[f"history {number}"], store[f"diverged {number}"] = (
                found.history[0],
                np.array(found.diverged),
            )
            store[f"model {number}"] = np.asarray(kept.coefficients)
        model = eqx.tree_at(lambda model: model.coefficients, model, jnp.asarray(store[f"model {number}"]))
        history.append(store[f"history {number}"])
        if store[f"diverged {number}"]:
            notes.append(f"The descent diverged in stage {number + 1}; this is its best model until then.")
            break
    reached, began = (_coherence(judge, judge.sampled(one, job.grid)) for one in (model(), start))
    if _CLEARLY * reached < began:
        notes.append(
            "The gathers were flatter with the starting velocity; lower --stiffness, or keep that one."
        )
    progress("descent", total, total)
    velocity = model()
    image, gathers = job.migrate(velocity, progress, checkpoint)
    live = liveness(job.operator(velocity, gathers=True).fold(job.traces))
    confidence = _local_semblance(jnp.asarray(gathers.values), live, 0.5 / job.frequency / job.grid.z.step)
    parameters = {"iterations": [len(losses) - 1 for losses in history], "stiffness": stiffness}
    sections = {"interval_velocity": job.section(model.interval())}
    details = (history, job.section(start))
    return ImagingResult(
        image,
        job.section(velocity),
        job.section(confidence),
        gathers,
        sections,
        tuple(notes),
        parameters,
        details,
    )


@jax.jit
def _local_semblance(gathers: Array, live: Array, samples: float) -> Array:
    coherent, total = (gaussian(part, (6.0, samples)) for part in semblance_parts(gathers, live))
    return jnp.clip(safe_divide(coherent, total + 0.1 * total.mean()), 0, 1)


class LearnedWeight(NamedTuple):
    weight: paths.PathWeight
    history: np.ndarray
    """One minus the gathers' semblance, at each step."""


def _weight_loss(logarithms: paths.PathWeight, batch: tuple[Spectra, Flatness]) -> Array:
    spectra, flatness = batch
    velocity = paths.extract(spectra, jax.tree.map(jnp.exp, logarithms)).earth.flattening
    return flatness(flatness.sampled(velocity, spectra.grid))


_WEIGHT_OPTIMISER = optax.adam(0.3, b1=0.5, eps=1e-10)


def learn_weight(
    job: ImagingJob,
    *,
    iterations: int = 12,
    progress: Progress = silent,
    checkpoint: Checkpoint | None = None,
) -> LearnedWeight:
    """The path integral's width and smoothing that leave the flattest gathers, by descent through it all.

    Give `path_integral` the weight, and the same `checkpoint` to save it the velocity scan.
    """
    job.geometry.require_line("Learning the weight")
    spectra = scan_spectra(job, progress, checkpoint)
    start = jax.tree.map(lambda value: np.log(np.float32(value)), paths.PathWeight())
    batch = spectra, Flatness.of(job, paths.extract(spectra).earth.flattening)
    found = descend(
        _weight_loss,
        start,
        _WEIGHT_OPTIMISER,
        Stage(iterations, [batch]),
        callback=lambda steps, _: progress("learning the weight", steps, iterations),
    )
    return LearnedWeight(jax.tree.map(lambda value: math.exp(value), found.model), found.history[0])
