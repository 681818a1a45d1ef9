"""The commands that run a workflow. Each hands its flags to one call of the library, by their names."""

from collections.abc import Callable
from dataclasses import dataclass, is_dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Parameter

import jimg
from jimg import options
from jimg.cli.console import progress_bars, say
from jimg.cli.options import Data, Flag, Output, Overwrite, ReadOptions, SegyOutput, Shape

if TYPE_CHECKING:
    from jimg.runs.result import Result


def _flags(group: str | None = None, *, signed: bool = False) -> Parameter:
    """Makes each field of a dataclass a flag. A `signed` value may start with a minus, as -3000,0,25 does."""
    return Parameter(name="*", group=group, negative=(), allow_leading_hyphen=signed)


Aperture = Annotated[options.ApertureOptions | None, _flags("Aperture")]
Grid = Annotated[options.GridOptions | None, _flags("Grid and conditioning")]
Scan = Annotated[options.ScanOptions | None, _flags("Velocity scan")]
Steps = Annotated[list[str] | None, Parameter(consume_multiple=True)]
_GUIDE = "A few velocity picks to honour, such as the report saves; the rest is found automatically."
Guide = Annotated[Path | None, Parameter(help=_GUIDE, group="Velocity scan")]


@Parameter(name="*", group="Preparation")
@dataclass(frozen=True, kw_only=True)
class PreparationFlags:
    prepare: Literal["auto", "all", "none"] = "auto"
    """The processing of raw records: the steps that they need, all that apply, or none."""
    skip: Steps = None
    """Leave out these steps, such as residual-statics. The report lists them all."""
    include: Annotated[Steps, Parameter(name="--with")] = None
    """Run these steps, whatever the data seem to need."""


def _call(function: Callable[..., Any], flags: dict[str, Any], **keywords: Any) -> Any:
    """Calls the library with progress bars and messages. `flags` are a command's `locals()`.

    Each that was given becomes a keyword, as does each field of a group. `data` is passed by position.
    """
    for name, value in flags.items():
        if is_dataclass(value):
            keywords |= vars(value)
        elif value is not None and value is not function:
            keywords[name] = value
    data = [keywords.pop("data")] if "data" in keywords else []
    with progress_bars() as progress:
        return function(*data, **keywords, progress=progress, log=say)


def _conclude(output: Path, result: "Result | None" = None) -> None:
    say(f"wrote {output}; open {output / 'report.html'}")
    if result:
        for one in result.quality.failed:
            say(f"failed: {one.name} is {one.value:g}, against a limit of {one.limit:g}. {one.advice}")
        say(f"verdict: {result.quality.sentence}")


def demo(*, output: Output = Path("demo"), overwrite: Overwrite = False) -> None:
    """Make up a line of shot records and image it.

    Args:
        output: The folder for line.sgy and all that `jimg image` writes.
    """
    from jimg.io.outputs import output_folder
    from jimg.runs.image import files_of
    from jimg.synthetic.proving_ground import field_demo_line

    names, optional = files_of("path-integral")
    with output_folder(output, [*names, "line.sgy"], optional=optional, overwrite=overwrite) as folder:
        say("making a raw 3 km land line over an anticline, a fault and two diffractors")
        line = field_demo_line()
        jimg.write_traces(folder / "line.sgy", line.traces, line, description="made-up shot records")
        result = _call(jimg.image, {}, survey=line)
        replace(result.contents, title="Demo line", record=result.record | {"command": "demo"}).write(folder)
    _conclude(output, result)


def image(
    data: Data,
    /,
    *,
    output: Output,
    method: Literal["path-integral", "crs", "icube"] = "path-integral",
    velocity: str | None = None,
    eta: str | None = None,
    shape: Shape = None,
    overwrite: Overwrite = False,
    steps: PreparationFlags | None = None,
    grid: Grid = None,
    scan: Scan = None,
    guide: Guide = None,
    aperture: Aperture = None,
    path: Annotated[options.PathIntegralOptions | None, _flags("Path integral")] = None,
    crs: Annotated[options.CrsOptions | None, _flags("CRS")] = None,
    icube: Annotated[options.IcubeOptions | None, _flags("i-cube")] = None,
    reading: ReadOptions | None = None,
) -> None:
    """Make a time image and an rms velocity from shot records, with no picking.

    The processing, the grid and the velocity range come from the data unless given. The last line is a
    verdict: good, doubtful or poor. A stack or a single-channel line gets its velocity from diffractions.

    Args:
        output: The folder for image.sgy, stack.sgy, velocity.sgy, its uncertainty, and the report.
        method: How the velocity is found.
        velocity: Image with this rms velocity, and judge it: a number, or a file as for `jimg migrate`.
        eta: The anellipticity of shale: a number for all the rock, or a SEG-Y section; 0 is isotropic. By
            default it is found, or with a result's velocity file it is that result's eta.sgy.
    """
    _conclude(output, _call(jimg.image, locals()))


def refine(
    data: Data,
    /,
    *,
    velocity: str,
    output: Output,
    descent: Annotated[options.RefineOptions | None, _flags()] = None,
    shape: Shape = None,
    overwrite: Overwrite = False,
    steps: PreparationFlags | None = None,
    grid: Grid = None,
    aperture: Aperture = None,
    reading: ReadOptions | None = None,
) -> None:
    """Improve an rms velocity by gradient descent through the migration, and image with it.

    Args:
        velocity: Where to start, as for `jimg migrate`: a number will do.
        output: The folder for what `jimg image` writes, and interval_velocity.sgy.
    """
    _conclude(output, _call(jimg.image, locals(), method="refine"))


def depth(
    data: Data,
    /,
    *,
    output: Output,
    velocity: str | None = None,
    shape: Shape = None,
    overwrite: Overwrite = False,
    own: Annotated[options.DepthOptions | None, Parameter(name="*", group="Depth")] = None,
    well: Annotated[options.WellOptions | None, _flags("Anisotropy and wells")] = None,
    steps: PreparationFlags | None = None,
    grid: Grid = None,
    scan: Scan = None,
    guide: Guide = None,
    aperture: Aperture = None,
    reading: ReadOptions | None = None,
) -> None:
    """Make a depth image and an interval velocity from a line's shot records, with no picking.

    Depths run from a flat datum: by default the highest station, or sea level. The last line is a verdict:
    good, doubtful or poor. A run that was stopped resumes.

    Args:
        output: The folder for depth_image.sgy, depth_velocity.sgy, their uncertainties, angle_gathers.sgy,
            report.html and run.json.
        velocity: Where to start: the folder of an earlier `jimg image` or `jimg depth`, a number, or a
            velocity file in time or depth. By default it is found as `jimg image` does.
    """
    _conclude(output, _call(jimg.depth, locals()))


def prepare(
    data: Data,
    /,
    *,
    output: Output,
    only: Steps = None,
    skip: Steps = None,
    include: Annotated[Steps, Parameter(name="--with")] = None,
    picks: Path | None = None,
    overwrite: Overwrite = False,
    settings: Annotated[options.StepOptions | None, _flags("Steps")] = None,
    reading: ReadOptions | None = None,
) -> None:
    """Apply statics and signal processing to raw records, ready for `jimg image`.

    The steps, in order: edit, polarity, first-arrivals, refraction-statics, spreading, whitening,
    deconvolution, residual-statics, demultiple, linear-noise, random-noise. One that does not apply is
    skipped, with the reason.

    Args:
        output: The folder for prepared.sgy, statics.csv, picks.csv, picks.sgt, near_surface.sgy, report.html
            and run.json.
        only: Run just these steps.
        skip: Leave out these steps.
        include: Add steps of `jimg image`: hum, surface-multiples, first-arrival-mute, elevation-statics,
            loud-noise, delay-time-statics.
        picks: Your own first arrivals: pyGIMLi's .sgt, or CSV with source_x, source_y, receiver_x,
            receiver_y and time_ms.
    """
    given = vars(settings or options.StepOptions())
    choices = jimg.PrepareChoices(only=only or (), skip=skip or (), include=include or (), **given)
    flags = dict(data=data, output=output, picks=picks, overwrite=overwrite, reading=reading)
    _call(jimg.prepare, flags, choices=choices)
    _conclude(output)


def migrate(
    data: Data,
    /,
    *,
    velocity: str,
    output: SegyOutput,
    own: Annotated[options.MigrationOptions | None, _flags()] = None,
    shape: Shape = None,
    overwrite: Overwrite = False,
    grid: Grid = None,
    aperture: Aperture = None,
    reading: ReadOptions | None = None,
) -> None:
    """Kirchhoff migration with a given velocity, before or after stack, in time or depth, 2-D or 3-D.

    No filter, gain or mute is applied unless asked for; `jimg image --velocity` prepares raw records first.

    Args:
        velocity: In m/s: a number, a SEG-Y section, RSF, a .npy or raw array with --spacing, or picks (CSV,
            SU or VFUNC). Rms velocity in time; with --depth, interval velocity in depth.
    """
    made = _call(jimg.migrate, locals()).grid
    sizes = " x ".join(f"{axis.size:g}" for axis in made.lateral)
    steps = " x ".join(f"{axis.step:g}" for axis in made.lateral)
    say(f"wrote {output}: {sizes} positions {steps} m apart, {made.z.size} samples")


def demigrate(
    image: Path,
    /,
    *,
    velocity: str,
    like: Annotated[list[Path], Parameter(consume_multiple=True)],
    output: SegyOutput,
    adjoint: Flag = False,
    shape: Shape = None,
    overwrite: Overwrite = False,
    aperture: Aperture = None,
    reading: ReadOptions | None = None,
) -> None:
    """Model traces from an image or gathers, with the wavelet and amplitude that migration took in.

    Args:
        image: A migrated section, or gathers from `jimg migrate --gathers`.
        velocity: The velocity that made it, as for `jimg migrate`.
        like: Files whose geometry, order and headers the traces take.
        adjoint: Apply the plain operator, the exact transpose of `jimg migrate --adjoint`; for
            least-squares images.
    """
    _call(jimg.demigrate, locals())
    say(f"wrote {output}")


Wave = Annotated[options.WaveOptions | None, _flags("Wave equation", signed=True)]
Spread = Annotated[options.SpreadOptions | None, _flags("A regular spread, in place of --like", signed=True)]
Report = Annotated[bool, Parameter(help="Write plots to OUTPUT.html.")]
_IN_DEPTH = (
    "Interval velocity in m/s: a number, a SEG-Y section, a .npy or raw array with --spacing, or CSV picks."
)
DepthVelocity = Annotated[str, Parameter(help=_IN_DEPTH)]


def model(
    *,
    velocity: DepthVelocity,
    output: SegyOutput,
    like: Annotated[list[Path] | None, Parameter(consume_multiple=True)] = None,
    shape: Shape = None,
    report: Report = True,
    overwrite: Overwrite = False,
    spread: Spread = None,
    wave: Wave = None,
    reading: ReadOptions | None = None,
) -> None:
    """Model shot records by finite differences: acoustic, anisotropic or elastic, in 2-D or 3-D.

    Args:
        like: Files whose geometry, order and headers the traces take.
    """
    from jimg.runs.modelling import model

    _call(model, locals())


def rtm(
    data: Data,
    /,
    *,
    velocity: DepthVelocity,
    output: Output,
    own: Annotated[options.RtmOptions | None, _flags()] = None,
    shape: Shape = None,
    report: Report = True,
    overwrite: Overwrite = False,
    wave: Wave = None,
    reading: ReadOptions | None = None,
) -> None:
    """Reverse-time migration into extended gathers, or in 3-D into an image. A run that was stopped resumes.

    Args:
        output: The Zarr store to write.
    """
    from jimg.runs.reverse_time import migrate

    _call(migrate, locals())


def rtm_demigrate(
    store: Path,
    /,
    *,
    like: Annotated[list[Path], Parameter(consume_multiple=True)],
    output: SegyOutput,
    own: Annotated[options.RtmDemigrationOptions | None, _flags(signed=True)] = None,
    precondition: bool = True,
    report: Report = True,
    overwrite: Overwrite = False,
    reading: ReadOptions | None = None,
) -> None:
    """Get shot records back from extended gathers, edited or not (2-D). A run that was stopped resumes.

    Args:
        store: Gathers from `jimg rtm`. Those of least squares need no iterations: they are modelled once.
        like: Files whose geometry, order and headers the traces take; they need not be the migrated ones. If
            they are, and a third or more of their traces are zeros, those are filled by least squares.
        precondition: Balance the spectrum of each step.
    """
    from jimg.runs.reverse_time import demigrate

    _call(demigrate, locals())


def rtm_demultiple(
    data: Data,
    /,
    *,
    velocity: DepthVelocity,
    output: SegyOutput,
    own: Annotated[options.RtmDemultipleOptions | None, _flags()] = None,
    shape: Shape = None,
    report: Report = True,
    overwrite: Overwrite = False,
    wave: Wave = None,
    reading: ReadOptions | None = None,
) -> None:
    """Predict a marine line's free-surface multiples, and subtract them. A run that was stopped resumes.

    The data are pressure, with the direct wave and no gain, and the velocity must focus the primaries. The
    sea surface is at the datum. --wavelet or --ricker must give the source's signature without its ghost.
    """
    from jimg.runs.reverse_time import demultiple

    _call(demultiple, locals())
