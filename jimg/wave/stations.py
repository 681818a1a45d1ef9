"""Stations between grid points, as Kaiser-windowed sincs (Hicks, 2002), on any number of axes."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jimg.wave.scheme import SINC_RADIUS, Scheme

# Hicks's value for this radius: about 0.1 % error down to four cells a wavelength.
_KAISER = 6.31
_ON_GRID = 1e-4


class Stations(NamedTuple):
    """For each axis, the cells that each station touches and their weights, both (..., stations, taps)."""

    cells: tuple[np.ndarray, ...]
    weights: tuple[np.ndarray, ...]


class Footprint(NamedTuple):
    """One shot's stations with their axes multiplied out: all arrays are (stations, taps)."""

    cells: tuple[Array, ...]
    weights: Array

    def record(self, field: Array) -> Array:
        return jnp.sum(self.weights * self._at(field), axis=-1)

    def scaled(self, field: Array) -> "Footprint":
        return Footprint(self.cells, self.weights * self._at(field))

    def inject(self, field: Array, amplitudes: Array) -> Array:
        """Adds the transpose of `record`."""
        return field.at[self.cells].add(
            self.weights * amplitudes[:, None], mode="promise_in_bounds", wrap_negative_indices=False
        )

    def _at(self, field: Array) -> Array:
        return field.at[self.cells].get(mode="promise_in_bounds", wrap_negative_indices=False)


def locate(scheme: Scheme, position: np.ndarray, live: np.ndarray, dtype: np.dtype) -> Stations:
    """Stations at `position`, (..., axes), in cells from the window's corner. Those not `live` are silent."""
    cells, weights = [], []
    for axis in scheme.axes:
        exact = position[..., axis, None]
        if np.abs(exact - np.rint(exact)).max() < _ON_GRID:
            cell, weight = np.rint(exact), np.ones(exact.shape)
        else:
            cell = np.minimum(np.floor(exact), scheme.shape[axis] - 2)
            cell = cell + np.arange(1 - SINC_RADIUS, 1 + SINC_RADIUS)
            window = np.i0(_KAISER * np.sqrt(np.clip(1 - ((cell - exact) / SINC_RADIUS) ** 2, 0, 1)))
            weight = np.sinc(cell - exact) * window / np.i0(_KAISER)
        if axis == 0 and scheme.free_surface:
            cell, weight = np.abs(cell), weight * np.sign(cell)
        cells.append(cell.astype(np.int32) + scheme.window.start[axis])
        weights.append((weight * live[..., None]).astype(dtype))
    return Stations(tuple(cells), tuple(weights))


def footprint(stations: Stations, dtype: np.dtype) -> Footprint:
    count, axes = len(stations.cells[0]), range(len(stations.cells))

    def spread(values: tuple[np.ndarray, ...]) -> list[Array]:
        apart = (values[a].reshape(count, *[-1 if b == a else 1 for b in axes]) for a in axes)
        return [array.reshape(count, -1) for array in jnp.broadcast_arrays(*apart)]

    weights = jnp.prod(jnp.stack(spread(stations.weights)), axis=0)
    return Footprint(tuple(spread(stations.cells)), weights.astype(dtype))
