"""Sizes beyond which a file or a grid is taken to be a mistake."""

import math
import os

from jimg.core.errors import InputError

MAX_SAMPLES = 1_000_000
MAX_COLUMNS = 1_000_000
MAX_GRID_POINTS = 2_000_000_000
MAX_TABLE_BYTES = 256 * 2**20


def _memory() -> float:
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else math.inf


def fits_in_memory(size: int) -> bool:
    """Whether this machine could hold `size` bytes with nothing else running."""
    return size <= _memory()


def check_memory(size: int, what: str) -> None:
    if not fits_in_memory(size):
        raise InputError(
            f"{what} would take {size / 1e9:.1f} GB but this machine has {_memory() / 1e9:.1f} GB of memory; "
            "work on a part at a time."
        )


def check_grid_size(shape: tuple[int, ...], what: str) -> None:
    columns, samples = math.prod(shape[:-1]), shape[-1]
    if max(shape[:-1]) > MAX_COLUMNS or samples > MAX_SAMPLES or columns * samples > MAX_GRID_POINTS:
        raise InputError(
            f"{what} has {columns} x {samples} points, over the limit of {MAX_COLUMNS:,} on an axis or "
            f"{MAX_GRID_POINTS:,} in all; check its spacing and units."
        )
