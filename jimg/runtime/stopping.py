"""When a long sum is checkpointed, and a tidy exit on SIGTERM, which a scheduler sends before it kills."""

import signal
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np

from jimg.runtime.errors import Terminated
from jimg.runtime.processes import is_shared, summed

# Seconds that a batch is given to finish and be saved. Slurm and Kubernetes kill after 30 by default.
_GRACE = 20.0
# Processes that meet wait for the slowest, so they do it only after about these seconds, or this many items.
_SECONDS_APART, _ITEMS_APART = 3.0, 16
_Item = TypeVar("_Item")


@dataclass
class _Termination:
    unsaved: bool = False
    """Whether a loop holds a sum that it would save."""
    asked: bool = False
    leaving: bool = False


_state = _Termination()


@contextmanager
def leaving_on_sigterm() -> Iterator[None]:
    """Makes SIGTERM raise `Terminated`: at once, or in a `SaveClock`'s loop after it has saved."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def expire() -> None:
        _state.unsaved = False
        signal.raise_signal(signal.SIGTERM)

    def handle(*_: Any) -> None:
        # Both a scheduler and the launcher under it may send one; the second must not cut the tidying short.
        if not (_state.unsaved or _state.leaving):
            _leave()
        if not _state.asked:
            _state.asked = True
            deadline.start()

    deadline = threading.Timer(_GRACE, expire)
    before = signal.signal(signal.SIGTERM, handle)
    try:
        yield
    finally:
        deadline.cancel()
        # None stands for a handler that Python did not set.
        signal.signal(signal.SIGTERM, signal.SIG_DFL if before is None else before)
        _state.asked = _state.leaving = False


def _leave() -> None:
    _state.asked = _state.leaving = True
    raise Terminated


class SaveClock:
    """Tells a loop when to save its sum: at intervals, and on SIGTERM. All processes get the same answer.

    Saves are `interval` seconds apart, or further if they would take over `share` of the time. Set `wanted`
    to False if there is nowhere to save.
    """

    def __init__(self, interval: float, share: float, wanted: bool) -> None:
        self._interval, self._share, self._wanted = interval, share, wanted
        self._next, self._began, self._last = time.monotonic() + interval, None, False
        self._met, self._since, self._stride = time.monotonic(), 0, 1

    def over(self, items: Iterable[_Item]) -> Iterator[_Item]:
        """Yields the loop's items. The loop's body must end with `if clock.is_due(sums):` and the saving."""
        _state.unsaved = self._wanted
        try:
            for item in items:
                yield item
                if self._last:
                    _leave()
                if self._began is not None:
                    spent, self._began = time.monotonic() - self._began, None
                    self._next = time.monotonic() + max(self._interval, spent / self._share)
        finally:
            _state.unsaved = False
        if summed(np.array([_state.asked], np.int32)).any():
            _leave()

    def is_due(self, sums: Any) -> bool:
        self._since += 1
        if not self._wanted or self._since < self._stride:
            return False
        now = time.monotonic()
        pace = (now - self._met + 1e-9) / self._since
        stride = min(min(self._interval, _SECONDS_APART) / pace, _ITEMS_APART)
        late, asked, strides = summed(np.array([now >= self._next, _state.asked, stride], np.int32))
        self._met, self._since, self._last = now, 0, bool(asked)
        self._stride = strides // jax.process_count() if is_shared() else 1
        if late or self._last:
            jax.block_until_ready(sums)
            self._began = time.monotonic()
        return self._began is not None
