"""The run of a wave command: its outputs, its checkpoint and its page."""

import itertools
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax

from jimg.core.geometry import Survey
from jimg.io.inputs import Paths
from jimg.io.outputs import output_file
from jimg.io.segy.reading import read
from jimg.io.stores.checkpoint import Checkpoint, fingerprint
from jimg.report.page import Block, render, table_block
from jimg.runs.run import Run
from jimg.runtime.errors import InputError
from jimg.wave.solver import WaveSolver


class WaveRun(Run):
    """A `Run` whose output is one file or store, with its plots in OUTPUT.html."""

    def __init__(self, command: str, *, output: Path, report: bool, overwrite: bool, **options: Any) -> None:
        callbacks = options.pop("progress"), options.pop("log")
        super().__init__(command, options, *callbacks)
        self.path, self._report, self._overwrite, self._kept = output, report, overwrite, None
        self.rows: dict[str, str] = {}  # The table that ends the page.
        self.page: Any = None  # Where to write the page, if one is wanted.
        self.outcome = ""  # What the last message says was written.

    def reserve(self, inputs: list, *others: Path | None) -> list[Any]:
        """Where to write the output and the `others`. They appear only if the run ends well."""
        page, inputs = Path(f"{self.path}.html") if self._report else None, [*inputs, *self.reading.values()]
        for one, other in itertools.permutations(filter(None, (self.path, *others, page)), 2):
            if Path(os.path.realpath(one)).is_relative_to(os.path.realpath(other)):
                raise InputError(f"The outputs {one} and {other} are in the same place; give each its own.")

        def staged(one: Path) -> Any:
            output = output_file(one, inputs=inputs, overwrite=self._overwrite, named=one != page)
            return self.enter_context(output)

        *paths, self.page = (one and staged(one) for one in (self.path, *others, page))
        return paths

    def read(self, data: Paths, **how: Any) -> Survey:
        survey = read(data, **self.reading, **how)
        self.note(*survey.notes)
        return survey

    def announce(self, solver: WaveSolver, memory: float, seconds: float) -> None:
        """Says what the job is and what it will cost."""
        grid, steps = solver.grid, solver.clock.steps
        count = f"{len(solver.shots.trace)} {'receiver gathers' if solver.reciprocal else 'shots'}"
        cell = " x ".join(f"{axis.step:.4g}" for axis in grid.axes)
        self.rows |= {
            "grid": f"{' x '.join(map(str, grid.shape))} cells of {cell} m",
            "work": f"{count}, {steps.size} steps of {1000 * steps.step:.3g} ms",
            "peak frequency": f"{solver.scheme.frequency:.3g} Hz",
            "datum": f"{solver.datum:g} m",
        }
        unit, size = ("h", 3600) if seconds > 7200 else ("min", 60) if seconds > 90 else ("s", 1)
        time = f" and {(seconds + 5) / size:.0f} {unit} on {jax.device_count()} cores"
        self.log(f"{self.rows['grid']}; {self.rows['work']}")
        self.log(
            f"estimate: {max(memory / 1e9, 0.1):.1f} GB of memory{time * (jax.default_backend() == 'cpu')}"
        )

    def checkpoint(self, *identity: object) -> Checkpoint:
        """OUTPUT.checkpoint. Its batches depend on the number of devices, so that identifies it too."""
        identity = jax.device_count(), (self.record["command"], *identity)
        self._kept = Checkpoint(f"{self.path}.checkpoint", fingerprint(*identity))
        if any(key.endswith(" whole") for key in self._kept):
            self.log(f"resuming from {self._kept.folder}")
        return self._kept

    def show(self, blocks: Iterable[Block]) -> None:
        """Writes the page, which ends with the table of `rows`."""
        blocks = [*blocks, table_block("Run", "", self.rows)]
        self.page.write_bytes(render(self.page.stem, blocks, self.notes))

    def __exit__(self, kind: Any, *failure: Any) -> None:
        super().__exit__(kind, *failure)
        if kind is None:
            if self._kept is not None:
                self._kept.discard()
            self.log(f"wrote {self.path}.html\n" * bool(self.page) + f"wrote {self.path}: {self.outcome}")
