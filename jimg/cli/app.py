"""The `jimg` command: its subcommands and exit codes.

Command modules import JAX and the methods inside their functions, so that `--help` answers at once.
"""

import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from cyclopts import App, CycloptsError, Parameter

from jimg import __version__
from jimg.cli.cluster import HELP, fail, is_shared, join_cluster, split_cluster_options
from jimg.cli.console import forget_notes, show_warning
from jimg.core.errors import InputError

# Each is the function of that name in the module of that name.
_COMMANDS = (
    "demo",
    "info",
    "convert",
    "prepare",
    "image",
    "refine",
    "velocity",
    "migrate",
    "demigrate",
    "model",
    "rtm",
    "rtm_demigrate",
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
    for position, name in enumerate(_COMMANDS):
        app.command(getattr(import_module(f"jimg.cli.{name}"), name), sort_key=position)
    return app


def _run(arguments: Sequence[str]) -> None:
    app, (cluster, rest) = _build_app(), split_cluster_options(arguments)
    command, bound, _ = app.parse_args(rest, exit_on_error=False, print_error=False)
    if getattr(command, "__name__", "") in _COMMANDS:
        join_cluster(cluster, rest)
    command(*bound.args, **bound.kwargs)


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs a command. Exit code 2 is a user's mistake, 1 a failure of the machine, 130 an interrupt."""
    forget_notes()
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
    except KeyboardInterrupt:
        return fail(130, "interrupted")
    except Exception as error:
        if not is_shared():
            raise
        # The usual cause is a broken connection to a process that has died.
        return fail(1, f"a process failed; run the same command to resume. {str(error).splitlines()[:1]}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
