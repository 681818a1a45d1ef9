"""`jimg image`."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from types import ModuleType
from typing import Literal

from jimg.cli.imaging_options import (
    ApertureOptions,
    Flag,
    GridOptions,
    Output,
    PrepareOptions,
    ScanOptions,
    choices_from,
)
from jimg.cli.methods import crs, icube, path_integral, refine
from jimg.cli.options import ReadOptions, load_survey
from jimg.cli.record import RunRecord
from jimg.core.errors import InputError
from jimg.io.path_weight import read_path_weight

_METHODS = {"path-integral": path_integral, "crs": crs, "icube": icube}
_ON_REQUEST = ("path_weight.json", "cubes.zarr")


def result_folder(
    output: Path, method: ModuleType, inputs: Sequence[object], overwrite: bool, *more: str
) -> AbstractContextManager[Path]:
    """Where a method's files are gathered, and `more`. None of another method's older result outlives it."""
    from jimg.cli.imaging_run import FILES
    from jimg.io.outputs import output_folder

    others = {name for other in (*_METHODS.values(), refine) for name in other.FILES} - {*method.FILES}
    names, optional = [*FILES, *method.FILES, *more], [*others, *_ON_REQUEST]
    return output_folder(output, names, optional=optional, inputs=inputs, overwrite=overwrite)


def title_of(data: list[Path]) -> str:
    return data[0].name + (f" and {len(data) - 1} more" if data[1:] else "")


def image(
    data: list[Path],
    /,
    *,
    output: Output,
    method: Literal["path-integral", "crs", "icube"] = "path-integral",
    overwrite: Flag = False,
    steps: PrepareOptions | None = None,
    grid: GridOptions | None = None,
    scan: ScanOptions | None = None,
    aperture: ApertureOptions | None = None,
    path_options: path_integral.Options | None = None,
    crs_options: crs.Options | None = None,
    icube_options: icube.Options | None = None,
    reading: ReadOptions | None = None,
) -> None:
    """Make a time image and an rms velocity from shot records, with no picking.

    The processing, the grid and the velocity range come from the data unless given. The last line is a
    verdict: good, doubtful or poor.

    Parameters
    ----------
    data
        SEG-Y or SU files, or a folder of them.
    output
        The folder for image.sgy, velocity.sgy, confidence.sgy, uncertainty.sgy, report.html and run.json.
    method
        How the velocity is found.
    overwrite
        Replace an existing result.
    """
    guide = scan.guide if scan else None
    record = RunRecord("image", [*data, *filter(None, [guide])])
    given = dict(zip(_METHODS, (path_options, crs_options, icube_options), strict=True))
    for name, options in given.items():
        if name != method and options not in (None, _METHODS[name].Options()):
            raise InputError(f"An option of the {name} method was given; add --method {name}, or drop it.")
    if path_options and path_options.path_weight:
        read_path_weight(path_options.path_weight)  # A bad file is refused before any work.

    if guide and (method != "path-integral" or path_options not in (None, path_integral.Options())):
        raise InputError(
            "--guide steers only the default path integral; drop it, or --method, --sigma and --extraction."
        )

    from jimg.cli.imaging_run import conclude, guided, run_method
    from jimg.core.devices import setup

    setup()
    choices, chosen = choices_from(grid, aperture, scan), _METHODS[method]
    with result_folder(output, chosen, [data, scan, path_options, reading], overwrite) as folder:
        with record.timing("reading"):
            survey = load_survey(data, reading, lazy=True)
        if method == "crs":
            survey.geometry.require_line("The CRS method")
        choices = guided(choices, guide, survey) if guide else choices
        options = given[method] or chosen.Options()
        quality = run_method(
            chosen,
            options,
            survey,
            choices,
            steps or PrepareOptions(),
            title_of(data),
            record,
            folder,
            output,
        )
    conclude(output, quality)
