"""Which programs JAX compiles, and which of them are single operations that ran outside `jit`."""

import traceback
from contextlib import contextmanager
from pathlib import Path

import jax

import jimg

_OURS, _JAX = (str(Path(package.__file__).parent) + "/" for package in (jimg, jax))


@contextmanager
def compilations():
    """The name of each program, the lines of jimg that called it, and whether its function is JAX's own."""
    found = []

    def note(event, seconds, fun_name="", **others):
        if event.endswith("backend_compile_duration"):
            frames = [frame for frame, _ in traceback.walk_stack(None)]
            ours = [f"{f.f_code.co_filename}:{f.f_lineno}" for f in frames if _OURS in f.f_code.co_filename]
            found.append((fun_name[len("jit(") : -1], ours[:3], _JAX in _traced_source(frames)))

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield found
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


def _traced_source(frames):
    """A name would not do: jimg has its own `add`, `stack` and `divide`."""
    programs = (frame.f_locals.get("jaxpr") for frame in frames if _JAX in frame.f_code.co_filename)
    return next(
        (str(program.jaxpr.debug_info.func_src_info) for program in programs if program is not None), ""
    )


def outside_jit(compiled):
    """There JAX compiles a program for each operation. `stage` is only a copy to the device."""
    return [(name, callers) for name, callers, of_jax in compiled if of_jax and name != "stage"]
