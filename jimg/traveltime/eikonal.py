"""First-arrival traveltimes in a section or a volume."""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jimg.core.arrays import as_float, concrete, pad_to_multiple, recomputed
from jimg.core.grid import Grid
from jimg.core.medium import Medium, medium_on
from jimg.runtime.devices import map_devices
from jimg.runtime.errors import InputError
from jimg.traveltime.eikonal_sweeps import Anisotropy, Problem, differentiable, solve, squared_length

_Rock = tuple[Array, Anisotropy | None]
"""The slowness along the symmetry axis, and the anisotropy, at the nodes."""


def traveltimes(
    grid: Grid, velocity: Medium | ArrayLike, sources: ArrayLike, *, at: ArrayLike | None = None
) -> Array:
    """One-way first-arrival P times in s, (source, x, [y,] z), from the eikonal equation.

    Differentiable in the medium and the positions, in either mode; a gradient keeps one table for each
    source. Rays stay inside the grid. For topography, continue the ground's velocity a cell above the
    surface and make the air beyond it slow.

    Args:
        grid: A section or a volume in depth.
        velocity: In m/s at the nodes: a number, a vertical profile or an array on `grid`. Or a `Medium`,
            whose epsilon, delta and tilt make it VTI or TTI.
        sources: (source, 2) x and z in metres, or (source, 3) x, y and z, anywhere inside the grid.
        at: Positions inside the grid, (point, 2 or 3) or (source, point, 2 or 3). The result is then
            (source, point).

    >>> grid = jimg.Grid(jimg.Axis(5, 100.0), jimg.Axis(4, 100.0), "depth")
    >>> round(float(jimg.traveltimes(grid, 2000.0, [[0.0, 0.0]])[0, 4, 3]), 3)
    0.25
    """
    if grid.domain != "depth":
        raise InputError("Traveltimes need a grid in depth, and this one is in two-way time.")
    medium, sources, rank = for_rays(medium_on(grid, velocity)), as_float(sources), len(grid.axes)
    if sources.ndim != 2 or sources.shape[1] != rank or not len(sources):
        names = "x, y and z" if grid.y else "x and z"
        raise InputError(f"The sources have shape {sources.shape}; give (source, {rank}): {names}.")
    _check_inside(grid, sources, "source")
    if at is not None:
        at = as_float(at)
        if at.ndim < 2 or at.shape[-1] != rank or at.shape[:-2] not in ((), (len(sources),)):
            raise InputError(f"`at` has shape {at.shape}; give (point, {rank}) or (source, point, {rank}).")
        _check_inside(grid, at, "point")
        at = jnp.broadcast_to(at.astype(medium.vp.dtype), (len(sources), *at.shape[-2:]))
    return _solve_all(grid, medium, sources.astype(medium.vp.dtype), at, _times)


def for_rays(medium: Medium) -> Medium:
    """The medium without the properties that P traveltimes do not depend on."""
    tilt = medium.tilt if medium.anisotropic else None
    return Medium(medium.vp, epsilon=medium.epsilon, delta=medium.delta, tilt=tilt)


def mean_slowness(grid: Grid, medium: Medium, sources: Array) -> Float[Array, "source *x z"]:
    """Traveltime over distance from each source: unlike the time, smooth enough to interpolate."""
    return _solve_all(grid, medium, sources, None, _mean)


def _check_inside(grid: Grid, positions: Array, kind: str) -> None:
    if (known := concrete(positions)) is None:
        return
    start, end, step = np.transpose([(axis.start, axis.end, axis.step) for axis in grid.axes])
    inside = ((known >= start - 0.01 * step) & (known <= end + 0.01 * step)).all(axis=-1)
    if not inside.all():
        names = "xyz" if grid.y else "xz"
        place = ", ".join(f"{name} = {value:g}" for name, value in zip(names, known[~inside][0], strict=True))
        span = " and ".join(f"{n} from {a:g} to {b:g}" for n, a, b in zip(names, start, end, strict=True))
        raise InputError(
            f"A {kind} at {place} m lies outside the grid, which spans {span} m; extend the grid."
        )


def _rock(grid: Grid, medium: Medium) -> _Rock:
    if not medium.anisotropic:
        return 1 / medium.vp, None
    zero = jnp.zeros_like(medium.vp)
    epsilon, delta, tilt = (zero if v is None else v for v in (medium.epsilon, medium.delta, medium.tilt))
    axis = jnp.sin(jnp.radians(tilt)), *([zero] if grid.y else []), jnp.cos(jnp.radians(tilt))
    return 1 / medium.vp, Anisotropy(1 + 2 * delta, (epsilon - delta) / (1 + 2 * delta), axis)


@partial(jax.jit, static_argnums=4)
def _solve_all(grid: Grid, medium: Medium, sources: Array, at: Array | None, result: Callable) -> Array:
    count, devices = len(sources), jax.device_count()
    # Sources are solved together to fill the vectors; fewer in a volume, for the gradient's memory.
    most = (8 if grid.y else 16) * (1 if jax.default_backend() == "cpu" else 16)
    lanes = min(most, 2 ** math.ceil(math.log2(count / devices + 0.5)))

    def on_device(batches: tuple[Array, Array | None], rock: _Rock) -> Array:
        def one_batch(batch: tuple[Array, Array | None]) -> Array:
            solved = solve(_steps(grid), lax.stop_gradient(_problem(grid, rock, batch[0])))
            return recomputed(result)(grid, solved, rock, *batch)

        return lax.map(one_batch, batches)

    def deal(values: Array) -> Array:
        padded = pad_to_multiple(values, devices * lanes, mode="edge")
        return padded.reshape(devices, -1, lanes, *values.shape[1:])

    times = map_devices(on_device, jax.tree.map(deal, (sources, at)), _rock(grid, medium))
    return times.reshape(-1, *times.shape[3:])[:count]


def _steps(grid: Grid) -> tuple[float, ...]:
    return tuple(axis.step for axis in grid.axes)


def _problem(grid: Grid, rock: _Rock, sources: Array) -> Problem:
    nodes = np.ix_(*(axis.values for axis in grid.axes))
    position = tuple(
        jnp.asarray(own[..., None], sources.dtype) - sources[:, k] for k, own in enumerate(nodes)
    )
    at_sources = jax.tree.map(lambda v: _interpolate(grid, v, sources).reshape(*[1] * v.ndim, -1), rock)
    return Problem(position, *jax.tree.map(lambda values: values[..., None], rock), *at_sources)


def _mean(grid: Grid, solved: Array, rock: _Rock, sources: Array, at: None) -> Array:
    problem = _problem(grid, rock, sources)
    mean = differentiable(_steps(grid), solved, problem)
    if problem.source_anisotropy:
        plain = squared_length(problem.position, None) + 1e-4
        mean *= jnp.sqrt(squared_length(problem.position, problem.source_anisotropy) / plain)
    return jnp.moveaxis(mean, -1, 0)


def _times(grid: Grid, solved: Array, rock: _Rock, sources: Array, at: Array | None) -> Array:
    problem = _problem(grid, rock, sources)
    mean, apart = differentiable(_steps(grid), solved, problem), problem.position
    if at is not None:
        mean = jax.vmap(partial(_interpolate, grid), (-1, 0), -1)(mean, at)
        apart = tuple((at - sources[:, None]).T)
    times = mean * jnp.sqrt(squared_length(apart, problem.source_anisotropy))
    return jnp.moveaxis(times.reshape(mean.shape), -1, 0)


def _interpolate(
    grid: Grid, field: Float[Array, "*x z"], points: Float[Array, "n axis"]
) -> Float[Array, " n"]:
    position = [(points[:, k] - axis.start) / axis.step for k, axis in enumerate(grid.axes)]
    return jax.scipy.ndimage.map_coordinates(field, position, order=1, mode="nearest")
