"""`jimg model`."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from jimg.cli.console import progress_bars, say
from jimg.cli.imaging_options import Flag, Output
from jimg.cli.options import ReadOptions, load_survey
from jimg.cli.wave_options import WaveOptions, numbers
from jimg.core.errors import InputError

if TYPE_CHECKING:
    from jimg.core.geometry import Geometry
    from jimg.core.section import Section

Range = Annotated[str | None, Parameter(allow_leading_hyphen=True)]
_SHOTS = 11


@Parameter(name="*", group="A regular spread, in place of --like")
@dataclass(frozen=True, kw_only=True)
class SpreadOptions:
    shots: Range = None
    """Source x in metres, as FIRST,LAST,STEP; by default 11 across the model."""
    offsets: Range = None
    """Receiver x less source x, as FIRST,LAST,STEP; by default every other cell of the model."""
    duration: float | None = None
    """Seconds to record, sampled at --dt or 4 ms; by default long enough to hear the model's bottom."""
    source_depth: float | None = None
    """Metres below the datum; by default 10."""
    receiver_depth: float | None = None
    """Metres below the datum; by default 10."""


def model(
    *,
    velocity: str,
    output: Output,
    like: Annotated[list[Path] | None, Parameter(consume_multiple=True)] = None,
    report: bool = True,
    overwrite: Flag = False,
    spread: SpreadOptions | None = None,
    wave: WaveOptions | None = None,
    reading: ReadOptions | None = None,
) -> None:
    """Model shot records by acoustic finite differences.

    Parameters
    ----------
    velocity
        Interval velocity in depth, in m/s: a number, a SEG-Y section, a .npy or raw array with --spacing, or
        CSV picks.
    output
        The SEG-Y file to write.
    like
        Files whose geometry, order and headers the traces take.
    report
        Write plots to OUTPUT.html.
    overwrite
        Replace an existing file.
    """
    from jimg.core.devices import setup

    setup()
    spread, wave, reading = spread or SpreadOptions(), wave or WaveOptions(), reading or ReadOptions()
    wave.check()
    if like and spread != SpreadOptions():
        raise InputError(
            "--like gives the geometry, so the options of a regular spread do not apply; drop either."
        )

    import numpy as np

    from jimg.cli import wave_setup
    from jimg.core.line import Line
    from jimg.core.survey import Survey
    from jimg.io.outputs import output_file
    from jimg.io.writing import check_writable, write_traces
    from jimg.wave import batches
    from jimg.workflows.reverse_time import estimated_seconds, peak_frequency

    inputs = [*(like or ()), velocity, wave.density, wave.wavelet]
    with output_file(output, inputs=inputs, overwrite=overwrite) as path:
        if like:
            survey = load_survey(like, reading, keep_empty=True)
        else:
            own = wave_setup.gridded_model(velocity, Line(), wave, reading)
            geometry = _regular_spread(spread, own, reading.dt or 0.004, wave.datum or 0.0)
            survey = Survey(np.broadcast_to(np.float32(0), geometry.shape), geometry)
        check_writable(survey.geometry.time)
        solver = wave_setup.build_solver(velocity, survey.geometry, peak_frequency(survey), wave, reading)
        rows = wave_setup.announce(solver, solver.memory, estimated_seconds(solver, 1))
        with progress_bars() as progress:
            traces = batches.model(solver, progress)
        write_traces(path, traces, survey, description="Acoustic finite-difference modelling")
    say(f"wrote {output}: {len(traces)} traces")
    if report:
        from jimg.report.wave import modelling_blocks

        blocks = modelling_blocks(solver.grid, np.asarray(solver.velocity), survey.geometry, traces, rows)
        say(f"wrote {wave_setup.write_report(output, output.name, blocks, survey.notes)}")


def _regular_spread(options: SpreadOptions, model: "Section | None", dt: float, datum: float) -> "Geometry":
    import numpy as np

    from jimg.core.geometry import Geometry
    from jimg.core.grid import Axis
    from jimg.wave.limits import check_fits

    def axis(text: str, option: str) -> Axis:
        first, last, step = numbers(text, 3, option, "0,2000,25")
        if not step:
            raise InputError(f"{option} has a step of 0; give FIRST,LAST,STEP.")
        return Axis(int(abs((last - first) / step) + 1e-6) + 1, abs(step), min(first, last))

    if options.duration is not None and not 0 < options.duration < np.inf:
        raise InputError(f"--duration is {options.duration:g}; give a positive number of seconds.")
    if model is not None and model.grid.x.size > 1:
        x = model.grid.x
        inside, slowness = (x.start, x.end), 1 / model.values.mean(axis=0)
        shots = Axis(_SHOTS, (x.end - x.start) / (_SHOTS + 1), x.start + (x.end - x.start) / (_SHOTS + 1))
        offsets = Axis(2 * (x.size // 2) + 1, 2 * x.step, -2 * x.step * (x.size // 2))
        duration = options.duration or 3 * model.grid.z.step * float(slowness.sum())
        shots = axis(options.shots, "--shots") if options.shots else shots
        offsets = axis(options.offsets, "--offsets") if options.offsets else offsets
    elif options.shots and options.offsets and options.duration:
        shots, offsets = axis(options.shots, "--shots"), axis(options.offsets, "--offsets")
        inside, duration = (-np.inf, np.inf), options.duration
    else:
        raise InputError(
            "This velocity tells nothing of a spread; give --like DATA, or --shots, --offsets and --duration."
        )
    time = Axis.covering(0, duration, dt)
    check_fits(
        shots.size * offsets.size * (12 * time.size + 500), "This spread", "give fewer shots or offsets"
    )
    depths = [10.0 if depth is None else depth for depth in (options.source_depth, options.receiver_depth)]
    sources = shots.values[:, None]
    geometry = Geometry.along_line(
        sources,
        sources + offsets.values,
        time,
        source_elevation=datum - depths[0],
        receiver_elevation=datum - depths[1],
    )
    keep = (geometry.receiver[:, 0] >= inside[0]) & (geometry.receiver[:, 0] <= inside[1])
    if not keep.reshape(shots.size, -1).any(axis=1).all():
        return geometry  # The solver names the station that is outside.
    if options.offsets and not keep.all():
        say(f"note: {np.sum(~keep)} receivers beyond the model's sides are left out")
    return geometry[keep]
