"""What every run shares: reserving its output, reading and preparing the data, its checkpoint and record."""

import inspect
import itertools
import os
import platform
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax

from jimg import __version__
from jimg.core.geometry import Survey
from jimg.io.inputs import PathLike, Paths
from jimg.io.outputs import output_file, output_folder
from jimg.io.segy.reading import read
from jimg.io.statics import steps_done
from jimg.io.stores.checkpoint import Checkpoint, fingerprint
from jimg.kirchhoff.aperture import Aperture
from jimg.options import ApertureOptions, take
from jimg.processing.choices import Choices
from jimg.processing.recipes import Outcome, Step, names_in
from jimg.report.page import Block, render, table_block
from jimg.runs.result import Contents, Files, Writers, step_blocks, steps_table, with_units
from jimg.runtime.devices import setup
from jimg.runtime.errors import InputError, JimgWarning
from jimg.runtime.processes import is_shared
from jimg.runtime.progress import Progress, silent
from jimg.wave.solver import WaveSolver
from jimg.workflows.prepare import Mode, Preparation, prepared_for_imaging
from jimg.workflows.quality import Quality

FORMAT_VERSION = 1
Log = Callable[[str], object]


class Run(ExitStack):
    """One call, as a context. Its output is reserved before any work, and appears if the block ends well.

    `options` are those that the caller has not taken: a velocity file's `shape`, and the options of `read`.
    """

    def __init__(
        self, command: str, options: dict[str, Any], progress: Progress = silent, log: Log | None = None
    ) -> None:
        super().__init__()
        self.began, self.progress, self.log = time.perf_counter(), progress, log or (lambda line: None)
        shape = options.pop("shape", None)
        inspect.signature(read).bind_partial(**options)  # Raises TypeError for an unknown option.
        if shape and not all(size >= 1 and float(size).is_integer() for size in shape):
            raise InputError("`shape` takes whole numbers, as in 767,251.")
        self.reading = {name: value for name, value in options.items() if value is not None}
        self.velocity_format: dict[str, Any] = {
            name: options.get(name) for name in ("spacing", "header_bytes")
        }
        self.velocity_format["shape"] = shape and [int(size) for size in shape]
        self.record: dict[str, Any] = {"format_version": FORMAT_VERSION, "command": command}
        self.record["started"] = datetime.now(UTC).isoformat(timespec="seconds")
        self.notes, self.recipe, self.timings = [], [], {}
        if jax.config.values["jax_num_cpu_devices"] < 0:
            # The command's devices give the command's sums. If JAX has started, its devices stay.
            with warnings.catch_warnings(action="ignore", category=JimgWarning):
                setup(processes=1)

    def open(
        self,
        data: Survey | Paths,
        others: list,
        output: PathLike | None,
        overwrite: bool,
        files: Files | None = None,
        keep_empty: bool = False,
    ) -> Survey:
        """Reserves the output, a folder of `files` or else one file, and then reads the data.

        `others` are the other arguments that may name input files.
        """
        paths = _paths(data.origin.files.paths if isinstance(data, Survey) and data.origin else data)
        self.title = paths[0].name + f" and {len(paths) - 1} more" * (len(paths) > 1) if paths else "Survey"
        self.record["inputs"] = [
            {"path": str(path)} | ({"bytes": path.stat().st_size} if path.is_file() else {})
            for path in (*paths, *_paths(others))
        ]
        inputs = self.inputs = [paths, _paths(others), self.reading.get("geometry")]
        self.output, self.files, self.staged = output, files or Files(()), None
        if output is not None:
            reserve = (
                partial(output_folder, names=files.names, optional=files.optional) if files else output_file
            )
            self.staged = self.enter_context(reserve(output, inputs=inputs, overwrite=overwrite))
        with self.timing("reading"):
            return self.read(data, lazy=True, keep_empty=keep_empty)

    def read(self, data: Survey | Paths, **how: Any) -> Survey:
        if not isinstance(data, Survey):
            data = read(data, **self.reading, **how)
        elif unused := sorted(self.reading.keys() - self.velocity_format.keys()):
            raise InputError(f"`{unused[0]}` is for reading files; give it to `read`, or give the path.")
        self.note(*data.notes)
        return data

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        began = time.perf_counter()
        self.timings.setdefault("starting", began - self.began)
        yield
        self.timings[stage] = self.timings.get(stage, 0) + time.perf_counter() - began

    def note(self, *notes: str) -> None:
        """Tells the user now, and again in the report."""
        for note in (note for note in notes if note not in self.notes):
            self.notes.append(note)
            self.log(f"note: {note}")

    def prepare(
        self, survey: Survey, choices: Choices, recipe: Mode | Sequence[Step], **changes: Any
    ) -> Preparation:
        """Runs and records the preparation. `changes` name the steps to `skip` and to `include`."""
        names = recipe if isinstance(recipe, str) else [step.name for step in recipe]
        asked = {"prepare": names, "skip": names_in(changes["skip"]), "with": names_in(changes["include"])}
        self.record |= asked
        with self.timing("preparing"):
            done = steps_done(survey)
            ready = prepared_for_imaging(
                survey, recipe, choices, **changes, done=done, progress=self.progress
            )
        # The name of a user's own step does not say what it does, so then the traces identify the run.
        self.recipe = [asked, None if isinstance(recipe, str) else ready.survey]
        return ready

    def tell(self, outcomes: Sequence[Outcome], picked: dict[str, Any]) -> None:
        """Logs the steps that ran and the settings that were chosen."""
        steps = {one.step: one.summary for one in outcomes if one.applied}
        for name, text in (steps | with_units(picked)).items():
            self.log(f"  {name:<20}{text}")

    def checkpoint(self, *identity: object) -> Checkpoint | None:
        """The finished stages of an interrupted run with this `identity`. With no output, none are kept."""
        if self.output is None:
            return None
        checkpoint = self.enter_context(resumable(Path(self.output), fingerprint(*identity, *self.recipe)))
        if len(checkpoint):
            self.log("resuming an interrupted run")
        return checkpoint

    def finish(self, blocks: Sequence[Block], writers: Writers, **record: Any) -> Contents:
        """Completes run.json, and writes the folder if there is one."""
        libraries = {name: version(name) for name in ("jax", "jaxlib", "numpy", "scipy", "segyio")}
        record = self.record | record | {"notes": self.notes}
        record["versions"] = {"jimg": __version__, "python": platform.python_version(), **libraries}
        record["devices"] = {"backend": jax.default_backend(), "count": jax.device_count()}
        record["timings"] = self.timings | {"total": time.perf_counter() - self.began}
        contents = Contents(self.title, record, blocks, writers, self.files, self.inputs)
        if self.staged:
            contents.write(self.staged)
        return contents

    def finish_image(
        self,
        ready: Preparation,
        quality: Quality,
        settings: dict[str, Any],
        blocks: list[Block],
        writers: Writers,
    ) -> Contents:
        """`finish`, with the verdict, preparation and settings that an image in time or depth has."""
        self.notes += [check.advice for check in quality.failed]
        measured = ready.measured.summary()
        with self.timing("report"):
            blocks = [
                *blocks,
                steps_table("Preparation", ready.outcomes),
                *step_blocks(ready.outcomes, ready.shown),
                table_block("Measured", "On the traces, in SI units.", measured),
                table_block("Settings", "As given, or as picked from the data.", with_units(settings)),
            ]
        steps = {one.step: {"applied": one.applied, "summary": one.summary} for one in ready.outcomes}
        self.record |= {"quality": quality.record(), "measured": measured}
        return self.finish(blocks, writers, steps=steps, parameters=settings)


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


def _paths(given: object) -> list[Path]:
    """The existing files and folders among arguments that may also be numbers, arrays or None."""
    each = given if isinstance(given, list | tuple) else [given]
    return [Path(one) for one in each if isinstance(one, str | os.PathLike) and os.path.exists(one)]


@contextmanager
def resumable(output: Path, identity: str) -> Iterator[Checkpoint]:
    """A checkpoint beside `output` that survives an interrupt or a kill. A result or a mistake removes it."""
    output = output.resolve()
    # It lies in the nearest folder that exists, named by the rest of the path, which may be made meanwhile.
    places = [
        folder / f".{'%'.join(output.relative_to(folder).parts)}.checkpoint" for folder in output.parents
    ]
    places = [place for place in (output / ".checkpoint", *places) if place.parent.is_dir()]
    checkpoint = Checkpoint(next(filter(os.path.isdir, places), places[0]), identity)
    try:
        yield checkpoint
    except InputError:
        if not is_shared():  # The other processes may not have met the mistake.
            checkpoint.discard()
        raise
    checkpoint.discard()


def take_choices(options: dict[str, Any]) -> Choices:
    """Removes the options of the grid, the scan and the aperture from `options`."""
    return take(Choices, options, aperture=take_aperture(options))


def take_aperture(options: dict[str, Any]) -> Aperture:
    limits = take(ApertureOptions, options)
    return Aperture(limits.dip or None, limits.stretch or None, limits.aperture)
