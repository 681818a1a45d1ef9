"""Semblance along a CRS surface (Glöckner et al., eq. 3): its peak at each sample, and how the peak moves.

The two maximisers are vmapped over thousands of samples. Each takes exactly one evaluation a step, so that
the batch stays together. They start at the origin of coordinates in which the peak is about one unit wide.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jimg.core.arrays import at_least, clamp, in_memory, recomputed, safe_divide, safe_sqrt, smoothstep
from jimg.core.grid import Axis
from jimg.kirchhoff.aperture import Aperture
from jimg.traveltime.crs import Wavefront, hyperbolic_time, implicit_time

Surface = Literal["implicit", "hyperbolic"]
Optimiser = Literal["gradient", "nelder-mead"]
Moveout = tuple[Array, Array, Array]
"""p, 2 t0 M = 4 / v_NMO², and 2 t0 N: the coefficients of eq. 1a, which stay finite at time zero."""

WINDOW = 7
"""Samples in the semblance window. With their energy they fill one 8-wide vector, read in one lookup."""
STACKING_RANGE = (0.7, 1.6)
"""The range of NMO velocities searched, as multiples of the guide. Dip raises them."""
STEEPEST_SINE = 0.9
_FIRST_STEP = 0.4
_LONGEST_STEP = 0.7
_BEND_RANGE = (-2.0, 2.0)
"""The range of N / M: from a syncline's shallow focus, through planes and diffractors, to a buried one."""
# The step of the finite differences that give a peak's curvature; linear interpolation has none.
_PROBE = 0.1
# A peak this many times as wide as a clean event's counts as flat, and gets no derivative.
_WIDEST = 5.0


@dataclass(frozen=True)
class Settings:
    record: Axis
    """The time axis of the oversampled traces."""
    stride: int
    """The step between the window's samples, in samples of `record`."""
    frequency: float
    half_width: float
    aperture: Aperture
    surface: Surface
    optimiser: Optimiser
    evaluations: int


class Neighbours(NamedTuple):
    """The traces within the aperture of a block of CMPs; those from `used` on are padding."""

    traces: Float[Array, "trace time"]
    midpoint: Float[Array, " trace"]
    half_offset: Float[Array, " trace"]
    elevation: Float[Array, " trace"]
    """The mean of the source's and the receiver's elevation."""
    alive: Float[Array, " trace"]
    """0 for a dead trace, and 1 for the rest."""
    used: Array


class Sample(NamedTuple):
    """One zero-offset sample, or arrays of them on the host or a device."""

    x: Any
    datum: Any
    time: Any
    guide: Any
    """The rough velocity, which sets the mute and the limits of the search."""


class Measure(NamedTuple):
    stack: Array
    coherent: Array
    """The stack's energy in the window."""
    energy: Array
    """The traces' mean energy in the window."""
    fold: Array
    """The effective fold: how many equally weighted traces would suppress noise as well."""


Peaks = tuple[Moveout, Measure, Array]


def midpoint_weight(distance: Array, half_width: float) -> Array:
    return smoothstep(2 - jnp.abs(distance) * (2 / half_width))


def offset_weight(time: Array, half_offset: Array, guide: Array, aperture: Aperture, end: float) -> Array:
    """Returns the stretch mute at the guide velocity. One that followed the trial would favour low fold."""
    square = time**2 + (2 * half_offset / guide) ** 2
    return aperture.stretch_weight(2 * time**2 / square - 1) * (square < end**2).astype(square.dtype)


def as_wavefront(time: Array, moveout: Moveout) -> Wavefront:
    return Wavefront(time, moveout[0], moveout[1] / (2 * time), moveout[2] / (2 * time))


class _SampleSemblance:
    """The semblance at one zero-offset sample, as a function of a point: a step from the moveout `start`.

    A unit step shifts the traces against each other by a radian. Linear interpolation leaves a ripple in the
    semblance that is as curved as its peak; `smooth` derivatives have none.
    """

    def __init__(
        self, settings: Settings, near: Neighbours, sample: Sample, start: Moveout, smooth: bool = False
    ) -> None:
        self.settings, self.near, self.sample, self.start, self.smooth = settings, near, sample, start, smooth
        self.total, self.fold, self.whitening = self._moments()

    def moveout(self, point: Array) -> Moveout:
        change = jnp.sum(self.whitening * point, axis=1) / (2 * np.pi * self.settings.frequency)
        slope, nip, normal = (value + change[k] for k, value in enumerate(self.start))
        return _within_limits((slope, nip, normal), self.sample.guide)

    def semblance(self, window: Array) -> Array:
        return jnp.sum(window[:WINDOW] ** 2) / (self.total * window[WINDOW] + 1e-12)

    def value_and_gradient(self, point: Array, windows: tuple[Array, ...]) -> tuple[Array, Array]:
        window, *changes = windows
        value, by_window = jax.value_and_grad(self.semblance)(window)
        pull_back = jax.vjp(self.moveout, point)[1]
        return value, pull_back(tuple(jnp.sum(by_window * change) for change in changes))[0]

    def measure(self, window: Array) -> Measure:
        mean = safe_divide(window, self.total)
        return Measure(mean[WINDOW // 2], jnp.sum(mean[:WINDOW] ** 2), mean[WINDOW], self.fold)

    def _trace(self, index: Array) -> tuple[Array, Array, Array, Array]:
        """Returns a trace's midpoint distance, half-offset, weight and vertical time to the datum."""
        sample, settings = self.sample, self.settings
        midpoint, half_offset, elevation, alive = (
            lax.dynamic_index_in_dim(values, index, keepdims=False, allow_negative_indices=False)
            for values in self.near[1:5]
        )
        distance = midpoint - sample.x
        weight = offset_weight(sample.time, half_offset, sample.guide, settings.aperture, settings.record.end)
        weight *= alive * midpoint_weight(distance, settings.half_width)
        return distance, half_offset, weight, 2 * (elevation - sample.datum) / sample.guide

    def _time(self, moveout: Moveout, distance: Array, half_offset: Array, lift: Array) -> Array:
        wavefront = as_wavefront(self.sample.time, moveout)
        if self.settings.surface == "implicit":
            # The first guess will do: it is exact for planes and diffractors, and errs at second order.
            time = implicit_time(wavefront, distance, half_offset, iterations=0)
        else:
            time = hyperbolic_time(wavefront, distance, half_offset)
        flat = self.sample.time**2 + (2 * half_offset / self.sample.guide) ** 2
        return time + lift * self.sample.time * lax.rsqrt(flat)

    def _sum(self, term: Callable[[Array], Any]) -> Any:
        zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, np.int32(0)))
        return lax.fori_loop(
            np.int32(0), self.near.used, lambda k, total: jax.tree.map(jnp.add, total, term(k)), zero
        )

    def windows(self, table: Array, point: Array, derivatives: bool = False) -> tuple[Array, ...]:
        """Returns the weighted sum of the traces' windows, and if asked its derivative in each term."""
        moveout, cells = self.moveout(point), self.settings.record.size + 2
        return self._sum(lambda index: self.window(table, index * cells, index, moveout, derivatives))

    def window(self, table: Array, top: Any, index: Array, moveout: Moveout, derivatives: bool) -> tuple:
        """Returns one trace's term of `windows`. Its rows of the `_window_table` begin at `top`."""
        record, used = self.settings.record, index < self.near.used

        def locate() -> tuple[Array, ...]:
            distance, half_offset, weight, lift = self._trace(index)
            time, rates = jax.value_and_grad(self._time)(moveout, distance, half_offset, lift)
            position = clamp((time - record.start) / record.step + 1, 0, record.size + 0.99)
            whole = jnp.floor(position)
            rates = [weight * rate / record.step for rate in rates] if derivatives else []
            return whole.astype(jnp.int32) + top, weight, weight * (position - whole), *rates

        # The branches make XLA store each result; fused, the lookups compile to scalar code.
        cell, weight, late, *rates = in_memory(used, locate)
        first, second = in_memory(used, lambda: (_row(table, cell), _row(table, cell + 1)))
        slope = second - first
        if self.smooth:
            before, after = (_row(table, jnp.clip(cell + k, 0, len(table) - 1)) for k in (-1, 2))
            slope = (second - before + safe_divide(late, weight) * (after - first - second + before)) / 2
        return weight * first + late * (second - first), *(rate * slope for rate in rates)

    def _moments(self) -> tuple[Array, Array, Array]:
        """Returns the weights' sum, the effective fold, and a matrix that whitens the three coefficients."""
        time, near = self.sample.time, self.near
        pairs = list(zip(*np.triu_indices(4), strict=True))

        def term(index: Array) -> list[Array]:
            distance, half_offset, weight, _ = self._trace(index)
            x, h = distance / self.settings.half_width, half_offset / reach
            terms = (1.0, x, h * h, x * x)
            return [*(weight * terms[i] * terms[j] for i, j in pairs), weight * weight]

        reach = at_least(jnp.abs(near.half_offset).max(), 1.0)
        sums = jnp.stack(self._sum(term))
        upper = np.zeros((4, 4), int)
        upper[np.triu_indices(4)] = np.arange(len(pairs))
        means = safe_divide(sums[np.maximum(upper, upper.T)], sums[0])
        covariance = means[1:, 1:] - jnp.outer(means[0, 1:], means[0, 1:])
        # The ridge keeps a coefficient that the traces do not constrain near its start.
        covariance += jnp.diag(0.02 * jnp.diag(means)[1:] + np.array([1e-3, 1e-8, 1e-3], np.float32))
        width = self.settings.half_width
        units = jnp.stack([jnp.full_like(time, width), reach**2 / (2 * time), width**2 / (2 * time)])
        return sums[0], safe_divide(sums[0] ** 2, sums[-1]), _inverse_root(covariance) / units[:, None]


def _inverse_root(c: Array) -> Array:
    """Returns W with W' C W = I for a positive 3 x 3 matrix, by Gram-Schmidt."""
    columns: list[Array] = []
    for column in jnp.eye(3, dtype=c.dtype):
        for done in columns:
            column = column - jnp.sum(c * jnp.outer(done, column)) * done
        columns.append(column * lax.rsqrt(at_least(jnp.sum(c * jnp.outer(column, column)), 1e-12)))
    return jnp.stack(columns, axis=1)


def _row(table: Array, index: Array) -> Array:
    numbers = lax.GatherDimensionNumbers((0,), (0,), (0,))
    start = index.astype(jnp.uint32)[None]
    return lax.gather(table, start, numbers, (1, WINDOW + 1), mode="promise_in_bounds")


def _window_table(traces: Array, stride: int) -> Float[Array, "cell window+1"]:
    """Tabulates the window around every sample of every trace, and its energy, with zeros at each end."""
    half, size = WINDOW // 2 * stride, traces.shape[1]
    padded = jnp.pad(traces, ((0, 0), (half, half)))
    window = [padded[:, k * stride : k * stride + size] for k in range(WINDOW)]
    rows = jnp.stack([*window, jnp.asarray(sum(sample**2 for sample in window))], axis=-1)
    return jnp.pad(rows, ((0, 0), (1, 1), (0, 0))).reshape(-1, WINDOW + 1)


def nelder_mead(objective: Callable[[Array], Array], origin: Array, evaluations: int) -> Array:
    """Returns the best vertex of Nelder and Mead's (1965) simplex after so many evaluations."""
    size = origin.size
    simplex = origin + _FIRST_STEP * jnp.eye(size + 1, size, -1, dtype=origin.dtype)
    rank = jnp.arange(size + 1)

    def step(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # -inf marks a vertex with no value yet, and in `reflected` that no expansion or contraction is due.
        simplex, values, reflected = state
        best, worst = rank == jnp.argmax(values), rank == jnp.argmin(values)
        top, bottom, second = values.max(), values.min(), jnp.where(worst, jnp.inf, values).min()
        leader, last = (jnp.sum(simplex * which[:, None], axis=0) for which in (best, worst))
        centre = (simplex.sum(axis=0) - last) / size
        unknown, sequel = bottom == -jnp.inf, reflected > -jnp.inf
        expands = sequel & (reflected > top)
        reach = jnp.select([unknown, ~sequel, expands, reflected > bottom], [-1.0, 1.0, 2.0, 0.5], -0.5)
        value = objective(centre + reach * (centre - last))

        falls_back = expands & (value < reflected)
        reach, kept = jnp.where(falls_back, 1.0, reach), jnp.where(falls_back, reflected, value)
        contracted = value > jnp.maximum(reflected, bottom)
        accepted = unknown | jnp.where(sequel, expands | contracted, (value > second) & (value <= top))
        simplex = jnp.where((accepted & worst)[:, None], centre + reach * (centre - last), simplex)
        values = jnp.where(accepted & worst, kept, values)
        shrinks = sequel & ~accepted & ~best
        simplex = jnp.where(shrinks[:, None], (simplex + leader) / 2, simplex)
        return simplex, jnp.where(shrinks, -jnp.inf, values), jnp.where(accepted | sequel, -jnp.inf, value)

    nothing = jnp.full(size + 1, -jnp.inf, origin.dtype)
    simplex, values, _ = lax.fori_loop(0, evaluations, step, (simplex, nothing, nothing[0]))
    return simplex[jnp.argmax(values)]


def quasi_newton(
    value_and_gradient: Callable[[Array], tuple[Array, Array]], origin: Array, evaluations: int
) -> Array:
    """Returns the best point of BFGS steps within a trust region, for a positive, bell-shaped objective."""

    def step(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        point, value, gradient, inverse, radius = state
        move = jnp.sum(inverse * gradient, axis=1)
        length = safe_sqrt(jnp.sum(move**2))
        move *= jnp.minimum(safe_divide(radius, length), 1)
        new_value, new_gradient = value_and_gradient(point + move)
        # The logarithm of a bell is a parabola, with the same curvature whatever its height.
        new_gradient = safe_divide(new_gradient, new_value)

        change = gradient - new_gradient
        bend = jnp.sum(change * move)
        scale = safe_divide(1.0, jnp.where(bend > 0.1 * jnp.sum(move**2), bend, 0))
        pulled = jnp.sum(inverse * change, axis=1)
        mixed = jnp.outer(move, pulled)
        inverse += scale * ((1 + scale * jnp.sum(change * pulled)) * jnp.outer(move, move) - mixed - mixed.T)

        better = new_value > value
        point, gradient = jnp.where(better, point + move, point), jnp.where(better, new_gradient, gradient)
        radius = jnp.where(better, _LONGEST_STEP, jnp.minimum(radius, length) / 2)
        return point, jnp.maximum(new_value, value), gradient, inverse, radius

    zero = jnp.zeros((), origin.dtype)
    start = (origin, zero - 1, 0 * origin, jnp.eye(origin.size, dtype=origin.dtype) / 2, zero)
    return lax.fori_loop(0, evaluations, step, start)[0]


def _within_limits(moveout: Moveout, guide: Array) -> Moveout:
    def bounce(value: Array, low: Array, high: Array) -> Array:
        """Reflects at the limits. Clipping would leave a plateau, on which an optimiser stalls."""
        return jnp.clip(2 * jnp.clip(value, low, high) - value, low, high)

    slope, nip, normal = moveout
    nip = bounce(nip, *((2 / (factor * guide)) ** 2 for factor in STACKING_RANGE[::-1]))
    steepest = 2 * STEEPEST_SINE / guide
    return bounce(slope, -steepest, steepest), nip, bounce(normal, _BEND_RANGE[0] * nip, _BEND_RANGE[1] * nip)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def optimise_block(settings: Settings, near: Neighbours, samples: Sample, start: Moveout) -> Peaks:
    """Returns, for a flat list of samples, the best moveout near `start`, its measures and the step to it."""
    table = _window_table(near.traces, settings.stride)

    def optimise(sample: Sample, start: Moveout) -> Peaks:
        climb = _SampleSemblance(settings, near, sample, start)
        origin, count = jnp.zeros(3, table.dtype), settings.evaluations
        windows = partial(climb.windows, table)
        if settings.optimiser == "gradient":
            best = quasi_newton(lambda at: climb.value_and_gradient(at, windows(at, True)), origin, count)
        else:
            best = nelder_mead(lambda at: climb.semblance(windows(at)[0]), origin, count)
        return climb.moveout(best), climb.measure(windows(best)[0]), best

    return jax.vmap(optimise)(samples, start)


@optimise_block.defjvp
def _follow_peaks(settings: Settings, given: tuple, changes: tuple) -> tuple[Peaks, Peaks]:
    """Differentiates implicitly: a peak moves so that the gradient of semblance stays zero."""
    peaks = optimise_block(settings, *given)
    (near, samples, start), tops = lax.stop_gradient((given, peaks[2]))
    tabulate = partial(_window_table, stride=settings.stride)
    table = tabulate(near.traces)

    def follow(sample: Sample, start: Moveout, top: Array) -> Peaks:
        climb = _SampleSemblance(settings, near, sample, start, smooth=True)
        points = top + jnp.asarray(_PROBE * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)]), top.dtype)
        probed = lax.map(partial(climb.windows, table, derivatives=True), points)
        values, gradients = jax.vmap(climb.value_and_gradient)(points, probed)
        bend, windows = (gradients[4:] - gradients[1:4]) / (2 * _PROBE), tuple(each[0] for each in probed)
        # A clean event's peak is the exponential of minus the squared distance.
        height = 2 * values[0] + 1e-12
        root = _inverse_root((bend + bend.T) / (2 * height))
        root = jnp.where((jnp.abs(root).max() < _WIDEST) & (settings.evaluations > 0), root, 0)

        # Tabulate each trace apart: with one table, every step of the transposed loop would add all of it.
        @recomputed
        def term(index: Array, trace: Array, change: Array) -> tuple[Array, ...]:
            changed_table = jax.jvp(tabulate, (trace[None],), (change[None],))[1]
            return climb.window(changed_table, 0, index, climb.moveout(top), True)

        changed, _ = lax.scan(
            lambda total, each: (jax.tree.map(jnp.add, total, term(*each)), None),
            jax.tree.map(jnp.zeros_like, windows),
            (jnp.arange(len(near.traces), dtype=jnp.int32), near.traces, changes[0].traces),
        )
        pull = jax.jvp(partial(climb.value_and_gradient, top), (windows,), (changed,))[1][1] / height
        shift = jnp.sum(root * jnp.sum(root.T * pull, axis=1), axis=1)
        moved = jax.jvp(climb.moveout, (top,), (shift,))[1]
        window = changed[0] + sum(rate * move for rate, move in zip(windows[1:], moved, strict=True))
        return moved, jax.jvp(climb.measure, (windows[0],), (window,))[1], shift

    return peaks, jax.vmap(follow)(samples, start, tops)
