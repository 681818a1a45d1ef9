"""The page of an imaging method's result."""

from collections.abc import Sequence

from jimg.jobs.job import ImagingResult
from jimg.report.editors import Semblance
from jimg.report.imaging import result_blocks
from jimg.report.page import Block, render
from jimg.report.verdict import judged_page


def result_page(title: str, result: ImagingResult, more: Sequence[Block], notes: Sequence[str]) -> bytes:
    blocks = result_blocks(
        result.image,
        result.velocity,
        result.confidence,
        result.gathers,
        uncertainty=result.uncertainty,
        semblance=result.semblance and Semblance(*result.semblance),
        used=result.sections.get("migration_velocity"),
        stack=result.sections.get("stack"),
        guide=result.guide,
    )
    if result.quality is None:
        return render(title, [*blocks, *more], notes)
    return judged_page(title, result.quality.record(), [*blocks, *more], notes)
