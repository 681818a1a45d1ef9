"""What geometry files are read into: the stations and which of them each record used, or the ground."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from jimg.core.line import Line
from jimg.io.geometry.projection import to_utm
from jimg.runtime.errors import InputError

Station = Sequence[float]
"""Easting, northing, the surface's elevation or NaN if the file gives none, and the depth below it."""


def key(name: object) -> str:
    """One spelling for "007", "7.0" and 7, and for a file's name in any letter case."""
    text = str(name).strip().casefold()
    if re.fullmatch(r"[-+]?[0-9]{1,15}([.,][0-9]*)?", text):
        return f"{float(text.replace(',', '.')):.15g}"
    return text


class TraceRows(NamedTuple):
    """A row for each trace, in the data's order: (n, 4) of a `Station`'s values for each end."""

    path: Path
    source: np.ndarray
    receiver: np.ndarray


class Profile(NamedTuple):
    """The ground's elevation along a line."""

    path: Path
    distance: np.ndarray | None
    """Along the line."""
    world: np.ndarray | None
    """(n, 2) coordinates. With `distance` they place the line on the map; alone, they match its stations."""
    elevation: np.ndarray
    geographic: bool = False


@dataclass
class Spreads:
    """All that a set of geometry files holds: stations by their ids or by trace, and the ground."""

    name: str
    sources: dict[str, Station] = field(default_factory=dict)
    """By record number or file name."""
    receivers: dict[str, Station] = field(default_factory=dict)
    """By number, which is the channel unless the spread rolls."""
    first_receiver: dict[str, str] = field(default_factory=dict)
    """For a record of a rolling spread, the receiver of its channel 1."""
    channels: dict[str, dict[int, Station]] = field(default_factory=dict)
    """For a record whose channels are listed, their stations."""
    rows: TraceRows | None = None
    profile: Profile | None = None
    geographic: bool | None = None
    """Whether positions are longitude and latitude."""
    unit: float = 1.0
    """Metres in a length of the files that state no unit."""
    notes: list[str] = field(default_factory=list)

    @property
    def has_stations(self) -> bool:
        return bool(self.rows or self.sources or self.receivers)

    def add(self, path: Path, kind: str, name: object, station: Station) -> None:
        stations = self.sources if kind == "source" else self.receivers
        if key(name) in stations:
            raise InputError(f"{path} has {kind} {str(name)[:40]} twice; keep one.")
        stations[key(name)] = station

    def connect(self, path: Path, record: object, source: Station, channel: int, receiver: Station) -> None:
        """Adds one trace: its record's source, and its channel's receiver."""
        shot = self.sources.setdefault(name := key(record), source)
        if shot != source and not np.array_equal(shot, source, equal_nan=True):
            raise InputError(f"{path} has the source of record {name[:40]} in two places; keep one.")
        if channel in (channels := self.channels.setdefault(name, {})):
            raise InputError(f"{path} has channel {channel} of record {name[:40]} twice; keep one.")
        channels[channel] = receiver

    def use_angles(self, path: Path, geographic: bool) -> None:
        if self.geographic not in (None, geographic):
            raise InputError(
                f"{path} mixes metres with the other files' longitude and latitude; use one kind."
            )
        self.geographic = geographic

    def receivers_of(self, record: str, channels: np.ndarray) -> list[Station | None]:
        if record in self.channels:
            return [self.channels[record].get(int(channel)) for channel in channels]
        if record not in self.first_receiver:
            return [self.receivers.get(str(int(channel))) for channel in channels]
        # Station numbers may skip, so channels follow the receivers' order.
        names = list(self.receivers)
        if all(re.fullmatch(r"-?[0-9]+(\.[0-9]+)?", name) for name in names):
            names.sort(key=float)
        first = self.first_receiver[record]
        if first not in self.receivers:
            raise InputError(
                f"Record {record} starts at receiver {first[:40]}, which the geometry lacks; add it."
            )
        names = names[names.index(first) :]
        return [self.receivers[names[int(k) - 1]] if 1 <= k <= len(names) else None for k in channels]


def drape(profile: Profile, stations: np.ndarray, notes: list[str]) -> np.ndarray:
    """Puts (n, 2) stations on the profile's ground, and returns their (n, 3) positions."""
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
