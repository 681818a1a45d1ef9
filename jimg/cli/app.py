"""The `jimg` command: its subcommands and exit codes.

Command modules import JAX and the methods inside their functions, so that `--help` answers at once.
"""

import atexit
import gc
import os
import re
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

from cyclopts import App, CycloptsError, Parameter

from jimg import __version__
from jimg.cli import files, workflows
from jimg.cli.cluster import HELP, TERMINATED, fail, is_shared, run_in_cluster, split_cluster_options
from jimg.cli.console import forget_notes, show_warning
from jimg.runtime.errors import InputError, Terminated

WIDE_VECTORS = "--xla_cpu_prefer_vector_width=512"
"""Only for a process that runs nothing but jimg: with it, jaxlib 0.10.2 gets `jnp.arctan` wrong."""
# XLA has no MemoryError, and words the failure differently on each kind of device.
_OUT_OF_MEMORY = r"(?i)(RESOURCE_EXHAUSTED|out.of.memory).*"
_COMMANDS = (
    workflows.demo,
    files.info,
    files.view,
    files.convert,
    workflows.prepare,
    workflows.image,
    workflows.depth,
    workflows.refine,
    files.velocity,
    workflows.migrate,
    workflows.demigrate,
    workflows.model,
    workflows.rtm,
    workflows.rtm_demigrate,
    workflows.rtm_demultiple,
)


def _build_app() -> App:
    app = App(
        name="jimg",
        help="Seismic imaging: shot records in, image and velocity out. Options are in SI units.",
        help_epilogue=HELP,
        version=__version__,
        default_parameter=Parameter(negative_iterable=(), negative_none=()),
        result_action="return_value",
    )
    for position, command in enumerate(_COMMANDS):
        app.command(command, sort_key=position)
    return app


def _run(arguments: Sequence[str]) -> None:
    app, (cluster, rest) = _build_app(), split_cluster_options(arguments)
    command, bound, _ = app.parse_args(rest, exit_on_error=False, print_error=False)
    name, call = getattr(command, "__name__", ""), partial(command, *bound.args, **bound.kwargs)
    if command not in _COMMANDS:
        return call()
    try:
        run_in_cluster(name, call, cluster, rest)
    except InputError as error:
        raise InputError(_with_flags(str(error), app[name.replace("_", "-")])) from None


def _with_flags(message: str, command: App) -> str:
    """Turns each `argument` that a library error names into the command's flag for it."""
    arguments = command.assemble_argument_collection()
    flags = {one.field_info.name: one.name for one in arguments if one.name.startswith("--")}
    return re.sub(r"`(\w+)`", lambda found: flags.get(found[1], found[0]), message)


def _own_the_process() -> None:
    """Settings that a program which calls `main` would not want."""
    if "prefer_vector_width" not in os.environ.get("XLA_FLAGS", ""):
        os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {WIDE_VECTORS}".strip()
    # OpenBLAS's idle threads would spin, on the cores that JAX needs.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "12")
    # Importing and tracing make a million objects that stay: looking for garbage among them takes seconds.
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs a command, as in `jimg.main(["image", "line.sgy", "-o", "out"])`, and returns its exit code.

    2 is a user's mistake, 1 a failure of the machine, 130 an interrupt and 143 SIGTERM.
    """
    forget_notes()
    if arguments is None:
        _own_the_process()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_warning
            _run(sys.argv[1:] if arguments is None else arguments)
    except CycloptsError as error:
        return fail(2, f"{' '.join(str(error).split())} See --help.")
    except InputError as error:
        return fail(2, str(error))
    except (OSError, MemoryError) as error:
        return fail(1, str(error) or "out of memory")
    except Terminated:
        return fail(TERMINATED, "terminated; the same command resumes from any checkpoint")
    except KeyboardInterrupt:
        return fail(130, "interrupted")
    except Exception as error:
        if isinstance(error, RuntimeError | ValueError) and (cause := re.search(_OUT_OF_MEMORY, str(error))):
            return fail(1, f"the device is out of memory; work on a part at a time. {cause[0][:200]}")
        if not is_shared():
            raise
        # The usual cause is a broken connection to a process that has died.
        return fail(1, f"a process failed; run the same command to resume. {str(error).splitlines()[:1]}")
    return 0


def program() -> int:
    """The `jimg` executable. After a failure it skips Python's shutdown, for the outputs are tidied already.

    XLA may still be compiling or computing then, and can crash if its libraries are torn down under it.
    """
    if sys.platform == "linux" and "GLIBC_TUNABLES" not in os.environ:
        # XLA takes fresh memory in every call, and huge pages save most of its page faults: a fifth of a wave
        # gradient. glibc reads this setting only when a program starts.
        os.execve(sys.executable, sys.orig_argv, os.environ | {"GLIBC_TUNABLES": "glibc.malloc.hugetlb=1"})
    if code := main():
        for stream in (sys.stdout, sys.stderr):
            with suppress(OSError):
                stream.flush()
        os._exit(code)
    return 0


if __name__ == "__main__":
    sys.exit(program())
