"""Sizes beyond which a file or a grid is taken to be a mistake."""

import math
import os

from jimg.core.errors import InputError

MAX_SAMPLES = 1_000_000
MAX_COLUMNS = 1_000_000
MAX_GRID_POINTS = 2_000_000_000
MAX_TABLE_BYTES = 256 * 2**20


def check_memory(size: int, what: str) -> None:
    """Refuses `size` bytes that this machine could not hold even with nothing else running."""
    if not hasattr(os, "sysconf"):
        return
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if size > memory:
        raise InputError(
            f"{what} would take {size / 1e9:.1f} GB but this machine has {memory / 1e9:.1f} GB of memory; "
            "work on a part at a time."
        )


def check_grid_size(shape: tuple[int, ...], what: str) -> None:
    columns, samples = math.prod(shape[:-1]), shape[-1]
    if max(shape[:-1]) > MAX_COLUMNS or samples > MAX_SAMPLES or columns * samples > MAX_GRID_POINTS:
        raise InputError(
            f"{what} has {columns} x {samples} points, over the limit of {MAX_COLUMNS:,} on an axis or "
            f"{MAX_GRID_POINTS:,} in all; check its spacing and units."
        )
