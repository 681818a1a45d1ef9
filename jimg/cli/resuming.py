"""Where a command keeps its checkpoint."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jimg.cli.console import say
from jimg.core.errors import InputError
from jimg.core.processes import is_shared
from jimg.io.checkpoint import Checkpoint


@contextmanager
def resumable(output: Path, identity: str) -> Iterator[Checkpoint]:
    """A checkpoint that outlives an interrupt or a kill, but not a result or a mistake."""
    output = output.resolve()
    home = next(folder for folder in (output, *output.parents) if folder.is_dir())
    # The output folder may have been made since the interrupted run.
    places = [folder / f".{output.name}.checkpoint" for folder in (home, home.parent)]
    checkpoint = Checkpoint(next((place for place in places if place.is_dir()), places[0]), identity)
    if len(checkpoint):
        say("resuming an interrupted run")
    try:
        yield checkpoint
    except InputError:
        if not is_shared():  # The other processes may not have met the mistake.
            checkpoint.discard()
        raise
    checkpoint.discard()
