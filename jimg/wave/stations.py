"""Where stations touch the grid: Kaiser-windowed sincs (Hicks, 2002), on any number of axes."""

import itertools
import math
from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jimg.wave.boundaries import top_row
from jimg.wave.program import Coefficients, Contact, Port, Program
from jimg.wave.scheme import SINC_RADIUS, Field, Scheme
from jimg.wave.stencil import staggered_weights

# Hicks's value for this radius: about 0.1 % error down to four cells a wavelength.
_KAISER = 6.31
_ON_GRID = 1e-4
# That kernel's error would be a tenth of a second derivative in position, so moving stations get another.
_MOVING_RADIUS, _MOVING_KAISER = 6, 9.6
# Its window is I0 less 1, which ends with no kink, as a series in 1 - (distance / radius)².
_WINDOW = [(_MOVING_KAISER / 2) ** (2 * k) / math.factorial(k) ** 2 * (k > 0) for k in range(20, -1, -1)]
MOST_OUTSIDE = 0.5
"""Cells by which a moving station may leave its window."""


class Taps(NamedTuple):
    """For each axis, the cells that each station touches and their weights, both (..., stations, taps)."""

    cells: tuple[np.ndarray, ...]
    weights: tuple[np.ndarray, ...]


class Footprint(NamedTuple):
    """One shot's taps with their axes multiplied out: all arrays are (stations, taps)."""

    cells: tuple[Array, ...]
    weights: Array


class Surface(NamedTuple):
    """A free surface."""

    depth: Any
    """In cells below the grid's top: for each column, or one zero if it is flat."""
    rough: Any
    """For each column, whether it is solid or has topography. None for a flat surface on a fluid."""


def around(xp: Any, values: Any, position: Any) -> Any:
    """(corners, ...): the values of the columns on each side of stations at `position`, in cells."""
    sides = []
    for axis, size in enumerate(values.shape, 1):
        columns = (rounded(position[..., axis]) for rounded in (xp.floor, xp.ceil))
        sides.append([xp.clip(column, 0, size - 1).astype(np.int32) for column in columns])
    zeros = xp.zeros(position.shape[:-1], values.dtype)
    return xp.stack([values[corner] + zeros for corner in itertools.product(*sides)])


def locate(
    program: Program, port: Port, position: Any, live: Any, corner: Any, surface: Surface | None, dtype: Any
) -> tuple[Taps, ...]:
    """The taps of each contact, in the windows that start at each shot's `corner`.

    `position` is (shots, stations, axes), in cells of the model. Stations that are not `live` are silent.
    A JAX array of positions gets taps that are smooth in them, and NaN for a station outside its window.
    """
    scheme, xp, overhead = program.scheme, np if isinstance(position, np.ndarray) else jnp, None
    if surface is not None and surface.rough is not None:
        overhead = Surface(*(around(xp, values, position).max(axis=0) for values in surface))
    position = position - corner[:, None]
    position = position if xp is np else jnp.where(live[..., None], position, 0)

    def taps(contact: Contact) -> Taps:
        field, cells, weights = program.field(contact.field), [], []
        for axis, name in enumerate(scheme.names):
            shift = 0.5 * ((name in field.stagger) + (name == contact.axis))
            sinc = _fixed if xp is np else _moving
            cell, weight = sinc(position[..., axis, None], shift, scheme.shape[axis])
            if name == contact.axis:
                cell, weight = _differentiated(xp, cell, weight / scheme.spacing[axis], min(scheme.order, 8))
            if name == "z" and scheme.free_surface:
                cell, weight = _below_surface(xp, scheme, field, cell, weight, overhead)
            cells.append(cell.astype(np.int32) + scheme.window.start[axis])
            weights.append(weight)
        strength = contact.weight * live
        for name in contact.cosines:
            direction = _direction(xp, position * np.array(scheme.spacing), live)
            strength = strength * direction[..., scheme.names.index(name)]
        weights[0] = weights[0] * strength[..., None]
        return Taps(tuple(cells), tuple(weight.astype(dtype) for weight in weights))

    return tuple(map(taps, port.contacts))


def _fixed(position: np.ndarray, shift: float, size: int) -> tuple[np.ndarray, np.ndarray]:
    exact = position - shift
    if np.abs(exact - np.rint(exact)).max() < _ON_GRID:
        return np.rint(exact), np.ones(exact.shape)
    cell = np.minimum(np.floor(exact), size - 2) + np.arange(1 - SINC_RADIUS, 1 + SINC_RADIUS)
    window = np.i0(_KAISER * np.sqrt(np.clip(1 - ((cell - exact) / SINC_RADIUS) ** 2, 0, 1)))
    return cell, np.sinc(cell - exact) * window / np.i0(_KAISER)


def _moving(position: Array, shift: float, size: int) -> tuple[Array, Array]:
    exact, last = position - shift, size - 1
    cell = jnp.clip(jnp.floor(exact), -1, last - 1) + np.arange(1 - _MOVING_RADIUS, 1 + _MOVING_RADIUS)
    inside = jnp.maximum(1 - ((cell - exact) / _MOVING_RADIUS) ** 2, 0)
    window = jnp.polyval(jnp.asarray(_WINDOW, exact.dtype), inside) / sum(_WINDOW)
    lost = jnp.where(jnp.abs(position - last / 2) > last / 2 + MOST_OUTSIDE, jnp.nan, 1)
    return cell, _sinc(cell - exact) * window * lost


def _sinc(x: Array) -> Array:
    """The derivatives of `jnp.sinc` are all rounding error just beside zero, where a station on a cell is."""
    small, series = jnp.abs(x) < 0.1, [(-1) ** k / math.factorial(2 * k + 1) for k in range(5, -1, -1)]
    near = jnp.polyval(jnp.asarray(series, x.dtype), (np.pi * x) ** 2)
    return jnp.where(small, near, jnp.sin(np.pi * x) / (np.pi * jnp.where(small, 1, x)))


def _differentiated(xp: Any, cell: Any, weight: Any, order: int) -> tuple[Any, Any]:
    """Taps that read a field, from those that would read its finite difference half a cell on."""
    half, count = np.array(staggered_weights(order)), cell.shape[-1]
    matrix = np.array([np.convolve(row, np.r_[-half[::-1], half]) for row in np.eye(count)])
    cells = cell[..., :1] + np.arange(matrix.shape[1]) + 1 - order // 2
    return cells, (weight[..., None] * matrix).sum(axis=-2)


def _direction(xp: Any, metres: Any, live: Any) -> Any:
    """Unit vectors along a fibre through each shot's receivers. The nearer neighbour counts the most."""
    gaps, both = xp.diff(metres, axis=-2), (live[..., 1:] & live[..., :-1])[..., None]
    pulls = both * gaps / ((gaps**2).sum(axis=-1, keepdims=True) + 1e-12) ** 1.5
    edges = [(0, 0)] * (metres.ndim - 2)
    along = xp.pad(pulls, [*edges, (1, 0), (0, 0)]) + xp.pad(pulls, [*edges, (0, 1), (0, 0)])
    along = xp.where((along != 0).any(axis=-1, keepdims=True), along, np.eye(metres.shape[-1])[1])
    return along / xp.sqrt((along**2).sum(axis=-1, keepdims=True))


def _below_surface(
    xp: Any, scheme: Scheme, field: Field, cell: Any, weight: Any, overhead: Surface | None
) -> tuple[Any, Any]:
    """Moves the taps that lie in the air to their mirror images. `overhead` is the surface at each station.

    A mirror is exact only in a fluid. In a solid a velocity has a slope at the surface, and a stress has a
    value there. More taps estimate that from the first rows, and add what the mirror misses of it.
    """
    top, half = 0 if overhead is None else top_row(overhead.depth)[..., None], 0.5 * ("z" in field.stagger)
    depth, free = cell + half - top, field.surface == "free"
    image = top + xp.abs(depth) - half
    mirrored = weight if free else weight * xp.sign(depth)
    if overhead is None:
        return image, mirrored
    if free:
        rows, offset = np.arange(3), _surface_offset(scheme.order, half)
        kinked, level = rows + half + offset * (rows == 0), np.ones(3)
        estimate = np.linalg.inv([level, kinked, (rows + half) ** 2])[:, 1]
        missed = depth - xp.abs(depth) - offset * (xp.abs(depth) == half)
    else:
        rows = np.arange(3) + (not half)
        estimate = np.linalg.inv([np.ones(3), rows + half, (rows + half) ** 3])[:, 0]
        missed = 1 - xp.sign(depth)
    extra = (weight * missed).sum(axis=-1, keepdims=True) * overhead.rough[..., None] * estimate
    return xp.concatenate([image, top + rows + 0 * image[..., :1]], -1), xp.concatenate([mirrored, extra], -1)


@cache
def _surface_offset(order: int, half: float) -> float:
    """How much deeper a velocity's first row behaves, in cells, because the stencil straddles the mirror."""
    half_stencil, size = np.array(staggered_weights(order)), 4 * order
    matrix = np.zeros((size, size + order))
    for k, weight in enumerate(half_stencil):
        for rows, sign in ((np.arange(size) + k + 1, 1), (np.arange(size) - k, -1)):
            np.add.at(matrix, (np.arange(size), (np.abs(rows + half) - half).astype(int)), sign * weight)
    # The offsets that give a uniform gradient die out with depth.
    error = 1 - matrix @ (np.arange(size + order) + half)
    return float(np.linalg.solve(matrix[:, :size], error)[0])


def footprints(
    program: Program, port: Port, taps: tuple[Taps, ...], coefficients: Coefficients
) -> tuple[Footprint, ...]:
    """One shot's taps with their axes multiplied out, and with the port's coefficients in their weights."""
    scheme, found = program.scheme, []

    def spread(values: tuple[np.ndarray, ...]) -> list[Array]:
        apart = (
            one.reshape(len(one), *[-1 if b == a else 1 for b in scheme.axes]) for a, one in enumerate(values)
        )
        return [array.reshape(len(array), -1) for array in jnp.broadcast_arrays(*apart)]

    for contact, one in zip(port.contacts, taps, strict=True):
        cells, weights = spread(one.cells), math.prod(spread(one.weights))
        if contact.coefficient is not None:
            inner = tuple(index - halo for index, halo in zip(cells, scheme.border, strict=True))
            weights *= coefficients.contacts[contact.coefficient].at[inner].get(mode="clip")
        found.append(Footprint(tuple(cells), jnp.asarray(weights, coefficients.filters[0][0].gain.dtype)))
    return tuple(found)
