"""Muting and displaying extended gathers, (x, lag, z), as Weibull and Arntsen (2014) do."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jimg.core.arrays import as_float, safe_divide
from jimg.core.errors import InputError
from jimg.core.grid import Axis, Grid


def three_point_mute(grid: Grid, lag: Axis, points: ArrayLike, *, taper: float | None = None) -> np.ndarray:
    """Weights, (1, lag, z), that keep the triangle of three (lag, depth) points, the apex on top.

    Below the two lower points the edges run straight down. See `picked_mute` for `taper`.
    """
    corners = np.asarray(points, np.float64)
    if corners.shape != (3, 2):
        raise InputError(f"A three-point mute takes three (lag, depth) pairs, not shape {corners.shape}.")
    apex, *others = corners[np.argsort(corners[:, 1], kind="stable")]
    left, right = sorted(others, key=lambda point: point[0])
    if not (left[0] < right[0] and apex[1] < min(left[1], right[1])):
        raise InputError("A three-point mute needs an apex above two points of different lag.")
    depth = grid.z.values
    lowest, highest = (np.interp(depth, [apex[1], foot[1]], [apex[0], foot[0]]) for foot in (left, right))
    taper = _taper(lag, taper)
    below = _fade((apex[1] - depth) * lag.step / grid.z.step, taper)
    return _keep(lag, lowest[None], highest[None], taper) * below


def picked_mute(
    grid: Grid,
    lag: Axis,
    x: ArrayLike,
    depth: ArrayLike,
    *,
    lowest: ArrayLike | None = None,
    highest: ArrayLike | None = None,
    taper: float | None = None,
) -> np.ndarray:
    """Weights, (x, lag, z), that keep lags from `lowest` to `highest`, picked at points (`x`, `depth`).

    The edges are linear between a position's picks, then between positions, and held beyond the last.
    An edge left out mutes nothing. Outside an edge the weight fades over `taper`, by default four lags.
    """
    if lowest is None and highest is None:
        raise InputError("A mute needs an edge; give the lowest lag to keep, the highest, or both.")
    low, high = (
        np.full(grid.shape, open_end) if picks is None else _between_picks(grid, x, depth, picks)
        for picks, open_end in ((lowest, -np.inf), (highest, np.inf))
    )
    if (low > high + 1e-9).any():
        raise InputError("The mute's lowest lag is above its highest somewhere; swap them.")
    return _keep(lag, low, high, _taper(lag, taper))


def equalise(gathers: ArrayLike) -> Array:
    """For picking: squared amplitude over its largest at that depth, for (..., lag, z) gathers."""
    gathers = as_float(gathers)
    return safe_divide(gathers, jnp.max(jnp.abs(gathers), axis=-2, keepdims=True)) ** 2


def _between_picks(grid: Grid, x: ArrayLike, depth: ArrayLike, lags: ArrayLike) -> np.ndarray:
    picks = np.column_stack(np.broadcast_arrays(x, depth, lags)).astype(np.float64)
    if not (len(picks) and np.isfinite(picks).all()):
        raise InputError("The mute has no picks, or one that is NaN; give finite numbers.")
    picks = np.unique(picks, axis=0)
    positions, profiles = np.unique(picks[:, 0]), []
    for position in positions:
        _, levels, edge = picks[picks[:, 0] == position].T
        if not np.diff(levels).all():
            twice = levels[np.argmin(np.diff(levels))]
            raise InputError(f"The mute has two picks at x = {position:g} m, depth {twice:g} m; keep one.")
        profiles.append(np.interp(grid.z.values, levels, edge))
    return np.column_stack([np.interp(grid.x.values, positions, row) for row in np.transpose(profiles)])


def _taper(lag: Axis, taper: float | None) -> float:
    if taper is not None and not taper >= 0:
        raise InputError(f"The mute's taper is {taper}; give 0 or more.")
    return max(4 * lag.step if taper is None else taper, 1e-3 * lag.step)


def _fade(beyond: np.ndarray, taper: float) -> np.ndarray:
    return 0.5 + 0.5 * np.cos(np.pi * np.clip(beyond / taper, 0, 1).astype(np.float32))


def _keep(lag: Axis, lowest: np.ndarray, highest: np.ndarray, taper: float) -> np.ndarray:
    lags = lag.values[:, None]
    return _fade(np.maximum(lowest[:, None] - lags, lags - highest[:, None]), taper)
