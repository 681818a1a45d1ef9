"""The `jimg` command: its subcommands and exit codes.

Command modules import JAX and the methods inside their functions, so that `--help` answers at once.
"""

import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from importlib.util import find_spec

from cyclopts import App, CycloptsError, Parameter

from jimg import __version__
from jimg.cli.console import say, show_warning
from jimg.core.errors import InputError

# Each is the function of that name in the module of that name.
_COMMANDS = (
    "demo",
    "info",
    "prepare",
    "image",
    "refine",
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
        version=__version__,
        default_parameter=Parameter(negative_iterable=(), negative_none=()),
        result_action="return_value",
    )
    for position, name in enumerate(_COMMANDS):
        if find_spec(f"jimg.cli.{name}"):
            app.command(getattr(import_module(f"jimg.cli.{name}"), name), sort_key=position)
    return app


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs a command. Exit code 2 is a user's mistake, 1 a failure of the machine, 130 an interrupt."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_warning
            _build_app()(arguments, exit_on_error=False, print_error=False)
    except CycloptsError as error:
        say(f"jimg: {' '.join(str(error).split())} See --help.")
        return 2
    except InputError as error:
        say(f"jimg: {error}")
        return 2
    except (OSError, MemoryError) as error:
        say(f"jimg: {str(error) or 'out of memory'}")
        return 1
    except KeyboardInterrupt:
        say("jimg: interrupted")
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main())
