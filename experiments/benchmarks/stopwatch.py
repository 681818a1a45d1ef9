"""Timing for the benchmarks."""

import time
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax


class Timing(NamedTuple):
    best: float
    first: float
    """The first run, with whatever it compiles."""


def race(runners: Mapping[str, Callable[[], object]], repeats: int) -> dict[str, Timing]:
    """Runs the candidates in turn, so that a machine whose speed wanders treats them alike."""
    times: dict[str, list[float]] = {name: [] for name in runners}
    for _ in range(repeats + 1):
        for name, run in runners.items():
            began = time.perf_counter()
            jax.block_until_ready(run())
            times[name].append(time.perf_counter() - began)
    return {name: Timing(min(runs[1:]), runs[0]) for name, runs in times.items()}
