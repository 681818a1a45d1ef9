"""Picked edges of a mute of extended gathers."""

import os
from typing import NamedTuple

import numpy as np

from jimg.core.errors import InputError
from jimg.core.grid import Axis, Grid
from jimg.io.tables import read_table


class MutePicks(NamedTuple):
    x: np.ndarray
    depth: np.ndarray
    lowest: np.ndarray | None
    highest: np.ndarray | None


def read_mute_picks(path: str | os.PathLike[str], grid: Grid, lag: Axis) -> MutePicks:
    """A CSV headed x, depth, min_lag and max_lag. x may be left out, and so may one of the lags."""
    optional = "x", "min lag", "max lag"
    table = read_table(path, ("x", "depth", *optional[1:]), optional=optional, vital=list(zip(optional)))
    edges = [table[name] for name in ("min lag", "max lag") if name in table]
    if not edges:
        raise InputError(
            f"{path} has no column headed min_lag or max_lag; give the lags to keep in one or both."
        )
    depth, x = table["depth"], table.get("x", np.full(len(table["depth"]), grid.x.start))
    if x.min() > grid.x.end or x.max() < grid.x.start or 0 < np.ptp(x) < grid.x.step:
        raise InputError(
            f"The picks in {path} lie at x = {x.min():g} to {x.max():g} and the gathers at "
            f"{grid.x.start:g} to {grid.x.end:g} m; give x in metres along the line."
        )
    if 0 < depth.max() < grid.z.step or 0 < np.abs(edges).max() < lag.step / 10:
        raise InputError(
            f"The picks in {path} lie within one cell of zero; give metres, or put the unit in the heading, "
            "as in 'depth (km)'."
        )
    return MutePicks(x, depth, table.get("min lag"), table.get("max lag"))
