"""What a solver checks: its arguments, the dispersion of its grid, and the memory that it needs."""

import math
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jimg.core.arrays import concrete
from jimg.core.grid import Grid
from jimg.core.medium import Medium
from jimg.runtime.errors import InputError, JimgWarning
from jimg.runtime.limits import device_memory
from jimg.runtime.trees import is_traced, numpy_for
from jimg.signal.wavelets import Wavelet
from jimg.wave.program import Program, Source
from jimg.wave.propagation import LEVELS
from jimg.wave.scheme import Scheme
from jimg.wave.spread import Spread
from jimg.wave.stations import Surface, around
from jimg.wave.stencil import cells_per_wavelength

# The wavelet's amplitude, relative to its peak, down to which the grid should be accurate.
_USEFUL_LEVEL = 0.2
# Ground roll needs so many times the cells to a wavelength that body waves do.
_GROUND_ROLL_CELLS = 3.0
_MOST_CELLS_ON_AN_AXIS, _MOST_CELLS, MOST_STEPS = 100_000, 200_000_000, 1_000_000
# Each batch pays once for fresh memory, which costs as much as a shot.
GROUPS_IN_A_BATCH = 12


def coarsest_spacing(slowest: float, wavelet: Wavelet, order: int, variable_density: bool) -> float:
    """The spacing, to two digits, that keeps phase velocity within 1 % over the wavelet's useful band."""
    exact = slowest / wavelet.frequency_at(_USEFUL_LEVEL) / cells_per_wavelength(order, variable_density)
    unit = 10.0 ** (math.floor(math.log10(exact)) - 1)
    return round(math.floor(exact / unit) * unit, 12)


def check_options(
    grid: Grid, order: int, aperture: float | None, layer: int, storage: str, together: int | None
) -> None:
    if order not in range(2, 17, 2):
        raise InputError(f"The order is {order}; give an even number from 2 to 16.")
    if grid.z.size <= max(order, 4) or min(grid.shape) < 2:
        raise InputError(
            f"A grid of {grid.shape} cells is too small for order {order}; give a finer spacing."
        )
    if aperture is not None and not aperture >= 0:
        raise InputError(f"The aperture is {aperture}; give 0 or more metres.")
    if layer < 6:
        raise InputError(f"{layer} absorbing cells are too few; give 6 or more.")
    if storage not in LEVELS:
        raise InputError(f"The storage is {storage!r}; give one of {', '.join(map(repr, LEVELS))}.")
    if together is not None and together < 1:
        raise InputError(f"shots_together is {together}; give 1 or more.")


def as_wavelet(given: Wavelet | float) -> Wavelet:
    """A `Wavelet` as it is, or the Ricker wavelet of a peak frequency."""
    if isinstance(given, Wavelet):
        return given
    if np.ndim(given):
        raise InputError("`wavelet` is an array without its times; give jimg.Wavelet(samples, time_axis).")
    with jax.ensure_compile_time_eval():
        return Wavelet.ricker(given)


def kinds(source: Any, record: Any, grid: Grid, reciprocal: bool) -> tuple[Source, str | None]:
    """The kinds of source and record, with a moment tensor as nested tuples."""
    if not isinstance(record, str | None):
        raise InputError("`record` takes one name, such as 'velocity_z'; build a solver for each component.")
    if not isinstance(source, str | None):
        tensor, size = concrete(source), len(grid.axes)
        if tensor is None or tensor.shape != (size, size) or not (np.isfinite(tensor).all() and tensor.any()):
            raise InputError(f"`source` takes a name, or a {size} x {size} moment tensor that is not traced.")
        source = tuple(map(tuple, tensor.astype(float).tolist()))
    if reciprocal and str(source or "pressure").replace("force", "velocity") != (record or "pressure"):
        raise InputError(
            "`reciprocal` needs pressure at both ends, or a force and a velocity along one axis."
        )
    return source, record


def known_medium(medium: Medium, grid: Grid, max_velocity: float | None) -> Medium:
    """The medium on the host, which sets the time step. `max_velocity` stands in for a traced vp."""
    medium = medium.replace(vp=max_velocity) if max_velocity and is_traced(medium.vp) else medium
    if is_traced(medium):
        raise InputError(
            "The time step cannot be chosen from a traced model. Build the solver outside jit and grad, "
            "and call solver.replace(...) inside."
        )
    return jax.tree.map(lambda values: np.broadcast_to(values, grid.shape), medium)


def slowest_wave(slowest: Any, vs: Any, free_surface: bool) -> Any:
    """The least of the velocities, lowered for ground roll: the surface is only accurate to second order."""
    if vs is None or not free_surface:
        return slowest.min()
    xp, top = numpy_for(vs, slowest), vs[..., 0]
    return xp.minimum(slowest.min(), xp.where(top > 0, top, np.inf).min() / _GROUND_ROLL_CELLS)


def check_wavelets(wavelet: Wavelet, sources: int, reciprocal: bool) -> None:
    if wavelet.samples.ndim > 1 and reciprocal:
        raise InputError("A receiver gather holds many shots; give one wavelet, or reciprocal=False.")
    if wavelet.samples.ndim > 1 and len(wavelet.samples) != sources:
        raise InputError(
            f"There are {len(wavelet.samples)} wavelets for {sources} sources; "
            "give one for all, or one for each, in order of x."
        )


def check_below_surface(spread: Spread, surface: Surface, program: Program) -> None:
    silent = []
    for position, port in ((spread.source, program.source), (spread.receivers, program.record)):
        depth = position[..., 0] - around(np, surface.depth, position).min(axis=0)
        if (depth < -0.5).any():
            raise InputError(
                f"A station lies {-depth.min() * program.scheme.spacing[0]:.3g} m above the free surface; "
                "give a surface that passes through the stations or over them."
            )
        fluid = True if surface.rough is None else ~around(np, surface.rough, position).any(axis=0)
        silent.append((depth < 1e-3) & fluid & (program.field(port.contacts[0].field).surface != "free"))
    on_top = (silent[0].all(axis=1, keepdims=True) | silent[1])[spread.live]
    message = (
        f"{on_top.sum()} of {on_top.size} traces have a station on the free surface, where pressure "
        "is zero; put the stations below it, or raise the datum."
    )
    if on_top.all():
        raise InputError(message)
    if on_top.any():
        warnings.warn(message, JimgWarning, stacklevel=4)


def warn_of_dispersion(scheme: Scheme, wavelet: Wavelet, slowest: float, staggered: bool) -> None:
    step = max(scheme.spacing)
    coarsest = coarsest_spacing(slowest, wavelet, scheme.order, staggered)
    if step > coarsest:
        frequency = wavelet.frequency_at(_USEFUL_LEVEL)
        warnings.warn(
            f"{slowest / frequency / step:.1f} cells per wavelength at {frequency:.0f} Hz and "
            f"{slowest:.0f} m/s are too few for order {scheme.order}, so waves will disperse; a spacing "
            f"of {coarsest:g} m would work, or a lower frequency.",
            JimgWarning,
            stacklevel=4,
        )


def check_grid(grid: Grid) -> None:
    if grid.domain != "depth":
        raise InputError(
            "Waves propagate in depth; give Grid(x, z, domain='depth') and an interval velocity."
        )
    if max(grid.shape) > _MOST_CELLS_ON_AN_AXIS or math.prod(grid.shape) > _MOST_CELLS:
        raise InputError(
            f"The grid has {' x '.join(f'{size:,}' for size in grid.shape)} cells, over the limit of "
            f"{_MOST_CELLS_ON_AN_AXIS:,} on an axis or {_MOST_CELLS:,} in all; give a coarser spacing."
        )


def require_plane(grid: Grid, what: str, cure: str = "extract one line") -> None:
    if grid.y is not None:
        raise InputError(f"{what} is 2-D only, and this survey is 3-D; {cure}.")


def free_memory() -> float:
    """What may be used now without squeezing other programs."""
    limit = device_memory(spread=True)
    with suppress(OSError, IndexError):
        if jax.default_backend() == "cpu":
            kilobytes = int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0])
            return min(limit, 1024 * kilobytes)
    return limit / 2


def check_fits(size: float, what: str, cure: str) -> None:
    if size > (limit := device_memory(spread=True)):
        raise InputError(
            f"{what} needs {size / 1e9:,.1f} GB of memory and there are {limit / 1e9:.1f}; {cure}."
        )
