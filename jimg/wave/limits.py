"""What a wave job may ask for, and whether this machine can hold it."""

import math
from contextlib import suppress
from pathlib import Path

import jax

from jimg.core.errors import InputError
from jimg.core.grid import Grid
from jimg.core.limits import host_memory

MOST_CELLS_ON_AN_AXIS = 100_000
MOST_CELLS = 200_000_000
MOST_STEPS = 1_000_000
# Each batch pays once for fresh memory, which costs as much as a shot.
GROUPS_IN_A_BATCH = 12


def check_grid(grid: Grid) -> None:
    if grid.domain != "depth":
        raise InputError(
            "Waves propagate in depth; give Grid(x, z, domain='depth') and an interval velocity."
        )
    if max(grid.shape) > MOST_CELLS_ON_AN_AXIS or math.prod(grid.shape) > MOST_CELLS:
        raise InputError(
            f"The grid has {' x '.join(f'{size:,}' for size in grid.shape)} cells, over the limit of "
            f"{MOST_CELLS_ON_AN_AXIS:,} on an axis or {MOST_CELLS:,} in all; give a coarser spacing."
        )


def require_plane(grid: Grid, what: str, cure: str = "extract one line") -> None:
    if grid.y is not None:
        raise InputError(f"{what} is 2-D only, and this survey is 3-D; {cure}.")


def memory_limit() -> float:
    """The bytes that all devices together may use: for CPUs, the least of the machine's and our limits."""
    reported = [(device.memory_stats() or {}).get("bytes_limit") for device in jax.local_devices()]
    return sum(filter(None, reported)) if all(reported) else host_memory()


def free_memory() -> float:
    """What may be used now without squeezing other programs."""
    with suppress(OSError, IndexError):
        return min(
            memory_limit(), 1024 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0])
        )
    return memory_limit() / 2


def check_fits(size: float, what: str, cure: str) -> None:
    if size > memory_limit():
        raise InputError(
            f"{what} needs {size / 1e9:,.1f} GB of memory and there are {memory_limit() / 1e9:.1f}; {cure}."
        )
