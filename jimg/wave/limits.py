"""What a wave job may ask for, and whether this machine can hold it."""

import math
import os
from contextlib import suppress
from pathlib import Path

import jax

from jimg.core.errors import InputError
from jimg.core.grid import Grid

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
    if all(reported):
        return sum(filter(None, reported))
    limits = [math.inf]
    with suppress(AttributeError, ValueError, ImportError):
        import resource

        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limit for limit in limits if limit > 0)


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
