"""The one loop that runs every iterative solver, and keeps its history, progress and checkpoints."""

import abc
from collections.abc import Callable
from typing import Any, Generic, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jimg.core.arrays import as_array, recomputed
from jimg.runtime.errors import InputError
from jimg.runtime.progress import driver, silent
from jimg.runtime.trees import is_tracing

State = TypeVar("State")


class Solver(abc.ABC, Generic[State]):
    """A problem with the method that solves it. The state is a pytree of arrays whose shapes never change."""

    @abc.abstractmethod
    def init(self) -> State:
        """Returns the state before the first iteration."""

    @abc.abstractmethod
    def step(self, state: State, number: Any) -> State:
        """Returns the state after iteration `number`, counted from 1."""

    @abc.abstractmethod
    def loss(self, state: State) -> Any:
        """Returns the number that the history records for this state."""

    def finished(self, state: State) -> Any:
        """Returns whether to stop early."""
        return False


class SavedState(Protocol[State]):
    """Where the latest state and its history are kept, so that a killed run can resume."""

    def restore(self) -> tuple[State, list] | None: ...

    def save(self, state: State, history: list) -> None: ...


def iterate(
    solver: Solver[State],
    iterations: int,
    *,
    name: str = "",
    checkpoint: SavedState[State] | None = None,
    callback: Callable[[int, State, list], None] | None = None,
) -> tuple[State, Array]:
    """Runs a solver, and returns its last state and its loss at the start and after each iteration.

    Under `jit`, `vmap` or `grad`, with no checkpoint or callback, the loop is a `scan`. Its history then
    always has `iterations + 1` entries, which are NaN after an early stop.

    Args:
        name: The name under which progress is reported. Without one, nothing is reported.
        checkpoint: Receives each state. The run resumes from the one that it holds.
        callback: Called after each iteration with its number, the state and the history so far.
    """
    if iterations < 0:
        raise InputError(f"The number of iterations is {iterations}; give 0 or more.")
    if checkpoint is not None and (saved := checkpoint.restore()):
        state, history = saved
    else:
        state = solver.init()
        history = [solver.loss(state)]
        if checkpoint is not None:
            checkpoint.save(state, history)
    if len(history) - 1 > iterations:
        raise InputError(f"The store holds {len(history) - 1} iterations already; ask for more, or empty it.")
    if checkpoint is None and callback is None and is_tracing((vars(solver), state)):
        return _scan(solver, state, history[0], iterations)
    progress = driver().progress if name else silent
    for number in range(len(history), iterations + 1):
        if solver.finished(state):
            break
        progress(name, number - 1, iterations)
        state = solver.step(state, number)
        # JAX runs ahead of Python, and the progress bar should not.
        history.append(jax.block_until_ready(solver.loss(state)))
        if checkpoint is not None:
            checkpoint.save(state, history)
        if callback is not None:
            callback(number, state, history)
    progress(name, iterations, iterations)
    return state, as_array(history)


def _scan(solver: Solver[State], first: State, loss: Array, iterations: int) -> tuple[State, Array]:
    """Compiles one iteration. A gradient stores only the states, and recomputes the rest."""

    def advance(state: State, number: Array) -> tuple[State, Array]:
        state = solver.step(state, number)
        return state, solver.loss(state)

    def rest(state: State, _: Array) -> tuple[State, Array]:
        return state, jnp.full_like(loss, jnp.nan)

    def iteration(state: State, number: Array) -> tuple[State, Array]:
        finished = solver.finished(state)
        if finished is False:  # This solver never stops early.
            return advance(state, number)
        return lax.cond(finished, rest, advance, state, number)

    last, history = lax.scan(recomputed(iteration), first, jnp.arange(1, iterations + 1))
    return last, jnp.append(loss, history)
