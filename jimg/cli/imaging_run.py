"""From a survey to a folder of results: what `image`, `demo` and `refine` have in common."""

from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from jimg.cli.console import progress_bars, say
from jimg.cli.record import RunRecord
from jimg.cli.resuming import resumable
from jimg.core.limits import check_memory
from jimg.core.survey import Survey
from jimg.io.checkpoint import fingerprint
from jimg.io.writing import check_writable, write_section
from jimg.jobs.choices import Choices, image_grid
from jimg.jobs.job import ImagingJob, ImagingResult
from jimg.jobs.planning import plan_job
from jimg.report import imaging, page

FILES = ("image.sgy", "velocity.sgy", "confidence.sgy", "report.html", "run.json")
_UNITS = dict(dx="m", x_range="m", image_dt="s", tmax="s", band="Hz", agc="s", max_offset="m", dip="degrees")
_UNITS |= dict(vmin="m/s", vmax="m/s", mute="m/s", datum="m", aperture="m", dy="m", y_range="m")
# The gathers of a few velocities on each device, and the spectra, in images of four bytes a point.
_IMAGES_IN_MEMORY = 400


def run_method(
    method: ModuleType,
    options: Any,
    survey: Survey,
    choices: Choices,
    title: str,
    record: RunRecord,
    folder: Path,
    output: Path,
) -> None:
    """Writes a method's results in `folder`, which will become `output`."""
    grid = image_grid(survey.geometry, choices)
    check_writable(grid)
    check_memory(4 * _IMAGES_IN_MEMORY * grid.size, "Imaging on this grid (see --dx, --x-range)")
    with record.timing("conditioning"), progress_bars() as progress:
        job = plan_job(survey, choices, progress)
    settings = {name: _with_unit(name, value) for name, value in job.picked.items()}
    for name, value in settings.items():
        say(f"  {name:<15}{value}")
    name = method.__name__.rpartition(".")[2].replace("_", "-")
    with resumable(output, fingerprint(name, options, survey, choices)) as checkpoint:
        with record.timing("imaging"), progress_bars() as progress:
            result = method.run(job, options, progress, checkpoint, folder)
        for note in result.notes:
            say(f"note: {note}")
        sections = dict(image=result.image, velocity=result.velocity, confidence=result.confidence)
        with record.timing("writing"):
            for stem, section in (sections | result.sections).items():
                write_section(folder / f"{stem}.sgy", section, description=f"{stem}, {name} method")
        with record.timing("report"):
            blocks = _report(method, survey, job, result, {"method": name, **settings, **result.parameters})
            (folder / "report.html").write_bytes(page.render(title, blocks, (*survey.notes, *result.notes)))
        positions = {name: axis.values.round(3) for name, axis in zip("xy", job.grid.lateral, strict=False)}
        record.write(
            folder / "run.json",
            method=name,
            parameters={**job.picked, **result.parameters},
            traces={"read": len(survey.geometry), "used": len((job.whole or job).geometry)},
            datum={**positions, "elevation": job.datum.round(2)},
            notes=[*survey.notes, *result.notes],
        )


def _with_unit(name: str, value: Any) -> str:
    text = page.as_text(value).replace(", ", " to ")
    return text if value is None or isinstance(value, str) else f"{text} {_UNITS.get(name, '')}".strip()


def _report(
    method: ModuleType, survey: Survey, job: ImagingJob, result: ImagingResult, settings: dict[str, Any]
) -> list[page.Block]:
    used, dt = np.asarray(job.traces), job.geometry.time.step
    return [
        *imaging.result_blocks(result.image, result.velocity, result.confidence, result.gathers),
        *method.figures(job, result),
        *imaging.input_blocks(survey.traces, survey.geometry, used, dt, result.image),
        page.table_block(
            "Settings", "As given, or as picked from the data. See --help to change them.", settings
        ),
    ]
