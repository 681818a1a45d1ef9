"""`jimg image --method path-integral`."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from cyclopts import Parameter

from jimg.core.progress import Progress

if TYPE_CHECKING:
    from jimg.jobs.job import Checkpoint, ImagingJob, ImagingResult
    from jimg.report.page import Block

FILES = ("path_integral.sgy", "migration_velocity.sgy")


@Parameter(name="*", group="Path integral")
@dataclass(frozen=True, kw_only=True)
class Options:
    sigma: float | None = None
    """Use the published slope weight, of this width in samples a trace (the paper's is 0.1)."""
    extraction: Literal["stabilised", "nearest", "average", "spline"] | None = None
    """Use the published method with this way from the two sums to a velocity."""


def run(
    job: "ImagingJob", options: Options, progress: Progress, checkpoint: "Checkpoint", folder: Path
) -> "ImagingResult":
    """`folder` is where the outputs are being gathered, for a method that writes more than sections."""
    from jimg.jobs.path_integral import path_integral, published_path_integral

    given = {name: value for name, value in vars(options).items() if value is not None}
    method = published_path_integral if given else path_integral
    return method(job, progress=progress, checkpoint=checkpoint, **given)


def figures(job: "ImagingJob", result: "ImagingResult") -> list["Block"]:
    import numpy as np

    from jimg.report.imaging import image_block, semblance_block

    caption = "The weighted sum of the constant-velocity migrations. It uses no velocity model."
    blocks = [image_block("Path-integral image", caption, result.sections["path_integral"])]
    if result.details is not None:
        coarse, found = result.details
        blocks.append(
            semblance_block(np.asarray(found.evidence.semblance), coarse, job.velocities, result.velocity)
        )
    return blocks
