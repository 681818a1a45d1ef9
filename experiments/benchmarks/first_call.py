"""The CPU-seconds of the first call of a whole method under `jit`, and of its gradient, with no kernel cache.

python -m experiments.benchmarks.first_call [path_integral] [tomography]
"""

import sys
import time
from collections.abc import Callable

import jax
import numpy as np

import jimg
from jimg.synthetic import small_line

FREQUENCY, COLUMNS = 15.0, jimg.Axis(41, 25.0)


def path_integral(traces: jax.Array, geometry: jimg.Geometry) -> jax.Array:
    grid, trials = jimg.Grid(COLUMNS, geometry.time), np.geomspace(1600, 2600, 40)
    return jimg.path_integral_velocity(traces, geometry, grid, trials, frequency=FREQUENCY).velocity.mean()


def tomography(traces: jax.Array, geometry: jimg.Geometry) -> jax.Array:
    grid = jimg.Grid(COLUMNS, jimg.Axis(64, 10.0), "depth")
    return jimg.depth_tomography(traces, geometry, grid, 2000.0, FREQUENCY).velocity.mean()


def first_call(function: Callable[..., jax.Array], line: jimg.Survey) -> str:
    jax.clear_caches()
    marks = [time.process_time()]
    lowered = jax.jit(lambda traces: function(traces, line.geometry)).lower(line.traces)
    marks.append(time.process_time())
    program = lowered.compile()
    marks.append(time.process_time())
    jax.block_until_ready(program(line.traces))
    seconds = " | ".join(f"{one:.1f}" for one in np.diff([*marks, time.process_time()]))
    return f"{seconds} | {(program.as_text() or '').count(' fusion('):,}"


def main(*names: str) -> None:
    jax.config.update("jax_enable_compilation_cache", False)
    jimg.setup(cache=False)
    line = small_line()
    print("| Method | | Tracing | Compiling | Running | Kernels |\n|---|---|---|---|---|---|")
    for method in (path_integral, tomography):
        if not names or method.__name__ in names:
            for kind, function in (("value", method), ("gradient", jax.grad(method))):
                print(f"| {method.__name__} | {kind} | {first_call(function, line)} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
