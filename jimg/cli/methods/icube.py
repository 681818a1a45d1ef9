"""`jimg image --method icube`."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from cyclopts import Parameter

from jimg.core.errors import InputError
from jimg.core.progress import Progress

if TYPE_CHECKING:
    from jimg.report.page import Block
    from jimg.workflows.job import Checkpoint, ImagingJob, ImagingResult

FILES: tuple[str, ...] = ()


@Parameter(name="*", group="icube")
@dataclass(frozen=True, kw_only=True)
class Options:
    icube_placeholder: int | None = None


def run(
    job: "ImagingJob", options: Options, progress: Progress, checkpoint: "Checkpoint", folder: Path
) -> "ImagingResult":
    raise InputError("This method is not built yet; leave out --method.")


def figures(job: "ImagingJob", result: "ImagingResult") -> list["Block"]:
    return []
