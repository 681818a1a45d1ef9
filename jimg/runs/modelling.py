"""`jimg model`: finite-difference shot records, in the geometry of a file or of a regular spread."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from jimg.core.area import Area
from jimg.core.geometry import Geometry, Survey
from jimg.core.grid import Axis
from jimg.core.line import Line
from jimg.core.section import Section
from jimg.io.inputs import Paths
from jimg.io.segy.writing import check_writable, write_traces
from jimg.options import SpreadOptions, WaveOptions, numbers, take
from jimg.report.wave import modelling_blocks, shown_shots
from jimg.runs.run import WaveRun
from jimg.runs.wave_solver import build_solver, gridded_model
from jimg.runtime.errors import InputError
from jimg.runtime.progress import driven
from jimg.runtime.streaming import LazyTraces
from jimg.wave.batches import modelled
from jimg.wave.checks import check_fits
from jimg.workflows.reverse_time import estimated_seconds

_SHOTS = (11, 3)  # Along each axis, in 2-D and 3-D.


def model(velocity: str, like: Paths | None = None, **options: Any) -> None:
    """Writes each trace as soon as those before it are done, and keeps only those that the page shows."""
    spread, wave = take(SpreadOptions, options), take(WaveOptions, options)
    if like and spread != SpreadOptions():
        raise InputError("`like` gives the geometry, so a regular spread does not apply; drop either.")
    with WaveRun("model", **options) as run:
        (path,) = run.reserve([like, velocity, wave])
        if like:
            survey = run.read(like, keep_empty=True, lazy=True)
        else:
            geometry = _regular_spread(run, spread, gridded_model(run, velocity, Line()), wave.datum or 0.0)
            survey = Survey(np.broadcast_to(np.float32(0), geometry.shape), geometry)
            check_writable(geometry.time)
        solver, geometry, kept = build_solver(run, velocity, survey, wave)[0], survey.geometry, {}
        run.announce(solver, solver.memory, estimated_seconds(solver, 1))
        with driven(run.progress):
            traces = _keeping(modelled(solver), np.concatenate(shown_shots(geometry)), kept)
            write_traces(path, traces, survey, description="Finite-difference modelling", datum=solver.datum)
        if run.page:
            traces = LazyTraces(lambda rows: [kept[row] for row in rows], geometry.shape, np.dtype("f4"))
            record = wave.record or "pressure"
            run.show(modelling_blocks(solver.grid, np.asarray(solver.velocity), geometry, traces, record))
        run.outcome = f"{solver.traces} traces"


def _keeping(blocks: Iterator[np.ndarray], rows: np.ndarray, kept: dict) -> Iterator[np.ndarray]:
    """Passes consecutive blocks of traces on, and adds these rows of them to `kept`."""
    first = 0
    for block in blocks:
        here = rows[(rows >= first) & (rows < first + len(block))]
        kept.update(zip(here, block[here - first], strict=True))
        first += len(block)
        yield block


def _regular_spread(run: WaveRun, options: SpreadOptions, model: Section | None, datum: float) -> Geometry:
    def axis(text: str, option: str) -> Axis:
        first, last, step = numbers(text, 3, option, "0,2000,25")
        if not step:
            raise InputError(f"`{option}` has a step of 0; give FIRST,LAST,STEP.")
        return Axis(int(abs((last - first) / step) + 1e-6) + 1, abs(step), min(first, last))

    own = model.grid.lateral if model is not None and model.grid.x.size > 1 else ()
    given = [(options.shots, options.offsets, ""), (options.shots_y, options.offsets_y, "_y")]
    given = given[: 2 if len(own) == 2 or options.shots_y or options.offsets_y else 1]
    if own and len(own) < len(given):
        raise InputError("--shots-y and --offsets-y are for 3-D, and the velocity is 2-D; give a volume.")
    if not (own or (options.duration and all(shots and offsets for shots, offsets, _ in given))):
        raise InputError(
            "This velocity tells nothing of a spread; give --like DATA, or --shots, --offsets and --duration "
            "(and in 3-D, --shots-y and --offsets-y)."
        )
    count, shots, offsets = _SHOTS[len(given) - 1], [], []
    for index, (at, apart, suffix) in enumerate(given):
        whole = own[index] if own else Axis(2, 1.0)
        gap, half = (whole.end - whole.start) / (count + 1), whole.size // 2
        shots.append(axis(at, f"shots{suffix}") if at else Axis(count, gap, whole.start + gap))
        every_other = Axis(2 * half + 1, 2 * whole.step, -2 * whole.step * half)
        offsets.append(axis(apart, f"offsets{suffix}") if apart else every_other)
    duration = options.duration or 0.0
    if model is not None and not duration:
        duration = 3 * model.grid.z.step * float(np.sum(1 / model.values.mean(axis=tuple(range(len(own))))))
    time = Axis.covering(0, duration, run.reading.get("dt") or 0.004)
    traces = math.prod(one.size for one in shots + offsets)
    check_fits(1000 * traces, "This spread", "give fewer shots or offsets")

    # y varies slowest, so that shots and receivers come in lines along x.
    mesh = np.meshgrid(*(one.values for one in shots[::-1] + offsets[::-1]), indexing="ij")
    source, receiver = np.zeros((2, traces, 3))
    for index in range(len(given)):
        source[:, index] = mesh[len(given) - 1 - index].ravel()
        receiver[:, index] = source[:, index] + mesh[-1 - index].ravel()
    for station, depth in ((source, options.source_depth), (receiver, options.receiver_depth)):
        station[:, 2] = datum - (10.0 if depth is None else depth)
    keep = np.ones(traces, bool)
    for index, whole in enumerate(own):
        keep &= (receiver[:, index] >= whole.start) & (receiver[:, index] <= whole.end)
    if not keep.reshape(math.prod(one.size for one in shots), -1).any(axis=1).all():
        keep[:] = True  # The solver names the station that is outside.
    if (options.offsets or options.offsets_y) and not keep.all():
        run.note(f"{np.sum(~keep)} receivers beyond the model's sides are left out")
    if len(given) == 1:
        return Geometry.from_world(source[keep], receiver[keep], time, line=Line())
    geometry = Geometry.over_area(source[keep], receiver[keep], time)
    # A SEG-Y volume has a frame of its own, and the spread is in that.
    return replace(geometry, line=model.line) if model and isinstance(model.line, Area) else geometry
