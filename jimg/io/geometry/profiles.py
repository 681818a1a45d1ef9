"""The ground along a line, for data whose files know only where on the tape each station stood."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from jimg.core.errors import InputError
from jimg.core.line import Line
from jimg.io.geometry.projection import to_utm


class Profile(NamedTuple):
    path: Path
    distance: np.ndarray | None
    """Along the line."""
    world: np.ndarray | None
    """(n, 2). With `distance`, it puts the stations on the map; alone, it finds them there."""
    elevation: np.ndarray
    geographic: bool = False


def drape(profile: Profile, stations: np.ndarray, notes: list[str]) -> np.ndarray:
    """(n, 3) positions on the ground, of (n, 2) stations."""
    path, distance, world, elevation, angles = profile
    if len(elevation) < 2:
        raise InputError(f"{path} has one point, and a profile needs two or more; add some.")
    if world is not None and angles:
        (world,) = to_utm([world], notes)
    if distance is None:
        assert world is not None
        line = Line.fit(world, world)
        distance, (x, aside) = line.to_local(world)[:, 0], line.to_local(stations).T
        if np.median(np.abs(aside)) > 0.2 * np.ptp(distance):
            raise InputError(f"{path} lies beside the data's line; give both in the same coordinates.")
        world = None
    elif np.ptp(stations[:, 1]) == 0:
        x = stations[:, 0]
    else:
        x = Line.fit(stations, stations).to_local(stations)[:, 0]
        notes.append(f"Distances in {path.name} are taken from the line's western station.")
    distance, first, count = np.unique(distance, return_index=True, return_counts=True)
    if count.max() > 1:
        raise InputError(f"{path} has the point at {distance[count.argmax()]:g} m twice; keep one.")
    beyond = np.maximum(distance[0] - x, x - distance[-1]) > 1e-3 * np.ptp(distance)
    if beyond.mean() > 0.25:
        raise InputError(
            f"{path} runs from {distance[0]:g} to {distance[-1]:g} m and the stations from {x.min():g} to "
            f"{x.max():g}; give a profile of the whole line."
        )
    if beyond.any():
        notes.append(
            f"{len(np.unique(x[beyond]))} stations lie beyond {path.name} and take its end's elevation."
        )
    if world is not None:
        stations = make_interp_spline(distance, world[first], k=1)(x)
    return np.column_stack([stations, np.interp(x, distance, elevation[first])])
