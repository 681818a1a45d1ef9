"""Least squares through the waves, as a first state and one iteration, so that any loop can run it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jimg.core.arrays import as_array, concrete
from jimg.core.errors import InputError
from jimg.core.solvers import Iterate, Solution, less, share, stepped, turned
from jimg.core.trees import numpy_for, on_host
from jimg.signal.resampling import fft_size

# Rows filtered at once, so that their spectra are small beside the whole array.
_ROWS = 4096


class Problem(NamedTuple):
    """Minimise |data - predict(waves, x)|². The answer is `scale` times x."""

    waves: Any
    """A `ReverseTime`, or a job's stand-in that runs it a batch of shots at a time."""
    predict: Callable[[Any, Array], Array]
    transposed: Callable[[Any, Array], Array]
    precondition: Callable[[Array], Array]
    data: Array
    scale: Array
    shape: tuple[int, ...]
    start: Array | None = None
    conjugate: bool = True

    def begin(self) -> Iterate:
        if self.start is None:
            return Iterate.at(as_array(0, self.data.dtype, self.shape), self.data)
        return Iterate.at(self.start, less(self.data, 1.0, self.predict(self.waves, self.start)))

    def advance(self, last: Iterate) -> Iterate:
        downhill = self.transposed(self.waves, last.residual)
        direction = turned(self.precondition(downhill), downhill, last if self.conjugate else None)
        return stepped(last, downhill, direction, self.predict(self.waves, direction))

    def answer(self, state: Iterate) -> Array:
        return _scaled(state.x, self.scale)

    def unexplained(self, state: Iterate) -> Array:
        return share(state.residual, self.data)


Solve = Callable[[Problem, int], Solution]
"""Runs so many iterations. A job's also batches, saves and reports them."""


def scanned(problem: Problem, iterations: int) -> Solution:
    """The loop that can be traced. It compiles one iteration, and a gradient keeps only the iterates."""

    @jax.checkpoint
    def iteration(state: Iterate, _: None) -> tuple[Iterate, Array]:
        state = problem.advance(state)
        return state, problem.unexplained(state)

    first = problem.begin()
    last, history = lax.scan(iteration, first, length=iterations)
    return Solution(problem.answer(last), jnp.append(problem.unexplained(first), history))


@jax.jit
def _scaled(values: Array, factor: Array) -> Array:
    return values * factor


def peak_of(values: Array, complaint: str) -> Array:
    """What to divide a problem's data by. The answer is in proportion, so this takes no gradient."""
    if (known := concrete(values)) is not None and not np.isfinite(known).all():
        raise InputError(complaint)
    xp = numpy_for(values)
    peak = xp.abs(on_host(lax.stop_gradient(values))).max()
    return xp.where(peak == 0, 1, peak)


def filtered(values: Array, gain: Callable[[np.ndarray], Any], least: int) -> Array:
    """A zero-phase filter along the last axis, padded to `least`; `gain` is of the cycles per sample."""
    size, count = fft_size(least), values.shape[-1]
    response = jnp.asarray(gain(np.fft.rfftfreq(size)), values.dtype)

    def one(row: Array) -> Array:
        return jnp.fft.irfft(jnp.fft.rfft(row, size) * response, size)[:count]

    return lax.map(one, values.reshape(-1, count), batch_size=_ROWS).reshape(values.shape)
