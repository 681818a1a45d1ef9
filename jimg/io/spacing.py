"""The user's `spacing`: between traces, and perhaps between samples."""

from collections.abc import Sequence

import numpy as np

from jimg.core.errors import InputError

Spacing = float | Sequence[float] | None


def split_spacing(spacing: Spacing) -> tuple[float | None, float | None]:
    """The step along the line and the step down, each None where it is not given."""
    if spacing is None:
        return None, None
    steps = [float(step) for step in np.ravel(spacing)]
    if len(steps) not in (1, 2) or not all(1e-12 < step < 1e7 for step in steps):
        raise InputError(
            f"--spacing takes one or two positive numbers, as in 12.5 or 12.5,0.004, not {spacing}."
        )
    return steps[0], steps[1] if len(steps) == 2 else None
