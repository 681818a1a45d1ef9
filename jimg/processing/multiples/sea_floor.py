"""Deciding from the traces whether a line is marine, and measuring its water layer."""

import math

import numpy as np

from jimg.core.geometry import Geometry
from jimg.core.survey import Survey
from jimg.processing.multiples import floor_tracking
from jimg.processing.multiples.echoes import LEAST_TRACES, Echo, Gather, analytic
from jimg.processing.multiples.sampling import dominant_period, finite, values_at
from jimg.processing.multiples.water_layer import SeaFloor
from jimg.processing.statics.stations import Stations

__all__ = ["SeaFloor", "find_sea_floor"]

# From cold fresh water to warm brine, in m/s, and the error allowed in a first measurement.
_WATER, _TOLERANCE = (1400.0, 1560.0), 0.03
_GATHERS, _OFFSETS, _MOST_SHOTS = 7, 36, 1200
# The evidence for multiples that is enough at the velocity of water, and at any other.
_TRAIN_IN_WATER, _TRAIN_ALONE = 0.3, 0.5
_DIRECT_SEMBLANCE = 0.35


def find_sea_floor(survey: Survey) -> SeaFloor | None:
    """The water layer of a streamer line, or None if the traces do not show one; see docs/marine.md.

    It reads the nearest traces of each shot and a few midpoint gathers.
    """
    geometry = survey.geometry
    if geometry.areal or geometry.time.size < 32:
        return None
    shots = _shots(geometry)
    if not shots:
        return None
    nearest = np.concatenate([rows[:2] for rows in shots[:: math.ceil(len(shots) / _MOST_SHOTS)]])
    spread = np.concatenate([rows[: len(rows) // 3] for rows in shots])
    sample = np.unique(spread[np.linspace(0, len(spread) - 1, 100).astype(int)])
    period = dominant_period(finite(survey.traces[sample]), geometry.time)
    if not 2 * geometry.time.step < period < (geometry.time.end - max(geometry.time.start, 0)) / 6:
        return None
    gathers = [_gather(survey, rows, period) for rows in _midpoint_gathers(geometry, shots)]
    gathers = [gather for gather in gathers if len(np.unique(gather.distance)) >= LEAST_TRACES]
    section = _gather(survey, nearest[np.argsort(geometry.midpoint[nearest], kind="stable")], period)
    if not gathers or not len(section.traces):
        return None
    echoes = [gather.echoes() for gather in gathers]
    level = all(
        np.ptp(np.quantile(station[nearest, 2], [0.05, 0.95]))
        <= 0.02 * np.median(np.abs(geometry.offset)) / 5
        for station in (geometry.source, geometry.receiver)
    )
    end_on = max(np.mean(geometry.offset >= 0), np.mean(geometry.offset <= 0)) > 0.95
    highest = max(geometry.source[:, 2].max(), geometry.receiver[:, 2].max())
    found = _agreed(gathers, [_with_multiples(some, level) for some in echoes])
    if found:
        return _follow(found, section, multiples=True)
    if not (level and end_on and highest <= 0):
        return None
    direct = _direct_velocity(gathers, math.sqrt(math.prod(_WATER)), 0.06)
    shallow = _shallow(section, direct) if direct else None
    if shallow:
        return shallow
    found = _agreed(gathers, [_first(gather, some) for gather, some in zip(gathers, echoes, strict=True)])
    if not found:
        return None
    floor = _follow(found, section, multiples=False)
    unrecorded = 2 * np.median(floor.time) > geometry.time.end - period
    agrees = direct is not None and abs(direct[0] / floor.velocity - 1) < _TOLERANCE
    return floor if _is_water(floor.velocity, 0.0) and (highest < 0 or unrecorded or agrees) else None


def _is_water(velocity: float, tolerance: float = _TOLERANCE) -> bool:
    return _WATER[0] * (1 - tolerance) <= velocity <= _WATER[1] * (1 + tolerance)


def _shots(geometry: Geometry) -> list[np.ndarray]:
    """The traces of each shot that has enough of them, nearest first."""
    members = (rows for rows in Stations.at(geometry.source).members() if len(rows) >= LEAST_TRACES)
    return [rows[np.argsort(np.abs(geometry.offset[rows]), kind="stable")] for rows in members]


def _midpoint_gathers(geometry: Geometry, shots: list[np.ndarray]) -> list[np.ndarray]:
    """For a few places, the trace of each channel whose midpoint is nearest, so that dip matters little."""
    count = int(np.median([len(rows) for rows in shots]))
    # Every near channel, for shallow water, and ever fewer of the far ones.
    steps = np.arange(min(count, _OFFSETS))
    channels = np.unique(steps + ((count - len(steps)) * (steps / steps[-1]) ** 3).astype(int))
    table = np.array([rows[channels] for rows in shots if len(rows) >= count])
    midpoint = geometry.midpoint[table]
    places = np.quantile(midpoint[:, len(channels) // 4], (np.arange(_GATHERS) + 0.5) / _GATHERS)
    picks = np.unique([np.abs(midpoint - x).argmin(axis=0) for x in places], axis=0)
    gathers = [table[pick, np.arange(len(channels))] for pick in picks]
    return [rows[np.argsort(np.abs(geometry.offset[rows]), kind="stable")] for rows in gathers]


def _gather(survey: Survey, rows: np.ndarray, period: float) -> Gather:
    ordered, back = np.unique(rows, return_inverse=True)
    traces, geometry = finite(survey.traces[ordered])[back], survey.geometry
    rows, traces = rows[traces.any(axis=1)], traces[traces.any(axis=1)]
    signal, time = analytic(traces, geometry.time, period)
    return Gather(
        signal, time, np.abs(geometry.offset[rows]), geometry.midpoint[rows], traces.std(axis=1), period
    )


def _with_multiples(echoes: list[Echo], level: bool) -> Echo | None:
    """The earliest reflection that a train of multiples follows."""
    enough = [
        echo
        for echo in echoes
        if (level and echo.train > _TRAIN_ALONE)
        or (_is_water(echo.velocity) and echo.train > (_TRAIN_IN_WATER if level else _TRAIN_ALONE))
    ]
    return next((echo for echo in enough if echo.train > 0.7 * max(one.train for one in enough)), None)


def _first(gather: Gather, echoes: list[Echo]) -> Echo | None:
    """The earliest strong reflection, if it has the velocity of water. The direct wave is too straight."""
    curved = [e for e in echoes if e.time > max(3 * gather.period, gather.distance[0] / e.velocity)]
    first = next((e for e in curved if e.amplitude > 0.3 * max(one.amplitude for one in curved)), None)
    return first if first and _is_water(first.velocity) else None


def _agreed(gathers: list[Gather], echoes: list[Echo | None]) -> list[tuple[Gather, Echo]]:
    """The gathers that share one velocity, if they are enough."""
    found = [(gather, echo) for gather, echo in zip(gathers, echoes, strict=True) if echo]
    groups = [[(g, e) for g, e in found if abs(e.velocity / one.velocity - 1) < 0.05] for _, one in found]
    largest = max(groups, key=len, default=[])
    return largest if len(largest) >= 0.4 * len(gathers) else []


def _direct_velocity(gathers: list[Gather], about: float, within: float) -> tuple[float, float] | None:
    """The direct wave's velocity and its error, if there is one near that given."""
    velocities = about * np.exp(np.arange(-within, within, 0.001))
    curves = np.array([gather.straight(velocities) for gather in gathers])
    mean = curves.mean(axis=0)
    best = int(mean.argmax())
    if mean[best] < _DIRECT_SEMBLANCE or best in (0, len(mean) - 1):
        return None
    return float(velocities[best]), float(np.ptp(velocities[mean > 0.9 * mean[best]]) / 2 + 0.002 * about)


def _follow(found: list[tuple[Gather, Echo]], section: Gather, *, multiples: bool) -> SeaFloor:
    """The floor along the line, through the reflections found in the gathers."""
    echoes, period = [echo for _, echo in found], section.period
    velocity = float(np.median([echo.velocity for echo in echoes]))
    delay = float(np.median([echo.delay for echo in echoes]))
    times, phase, anchors = floor_tracking.trial_times(section), 0j, []
    for gather, echo in found:
        if abs(echo.delay - delay) < period / 3 or len(found) < 3:
            arrival = delay + np.hypot(echo.time + echo.delay - delay, gather.distance[:3] / velocity)
            phase += values_at(gather.traces, gather.time, np.arange(3), arrival).sum()
        anchors.append(
            (np.abs(section.midpoint - gather.midpoint[0]).argmin(), echo.time + echo.delay - delay)
        )
    scores = floor_tracking.reflection_scores(section, velocity, delay, phase / (abs(phase) or 1), multiples)
    for row, time in anchors:
        scores[row] += len(scores) / len(anchors) * (np.abs(times - time) < period / 2)
    normal = floor_tracking.best_path(scores, times, period)
    x, vertical = floor_tracking.migrated(section.midpoint, normal, velocity, period)
    # A dipping floor's moveout is that of a faster layer.
    slope = np.gradient(vertical, x) * velocity / 2 if len(x) > 1 else np.zeros(1)
    each = np.array([e.velocity / math.hypot(1, np.interp(g.midpoint[0], x, slope)) for g, e in found])
    velocity = float(np.median(each))
    error = math.hypot(1.5 * np.median(np.abs(each - velocity)) / math.sqrt(len(each)), 0.007 * velocity)
    direct = _direct_velocity([gather for gather, _ in found], velocity, 0.04)
    if direct:
        share = error**2 / (error**2 + direct[1] ** 2)
        velocity, error = velocity + share * (direct[0] - velocity), error * math.sqrt(1 - share)
    reflectivity, strength = _decay(echoes) if multiples else (np.nan, 0.0)
    return SeaFloor(x, vertical, velocity, error, reflectivity, strength, delay)


def _decay(echoes: list[Echo]) -> tuple[float, float]:
    """The reflectivity, and the first multiple's size, from amplitudes that go as Rⁿ / nᵃ."""
    first, second = np.median([echo.ratios for echo in echoes], axis=0)
    # The power a is 1 for a point source, a half for a line source, and about 0 after a gain.
    power = np.clip(np.log(second / first**2) / np.log(4 / 3), 0, 1) if second > 0 else 1.0
    reflectivity = float(first * 2**power)
    return reflectivity if 0 < reflectivity < 1 else np.nan, max(float(first), 0.0)


def _shallow(section: Gather, direct: tuple[float, float]) -> SeaFloor | None:
    """A floor from the period of the reverberation alone, under a direct wave at the velocity of water."""
    scores, times = floor_tracking.period_scores(section, direct[0]), floor_tracking.trial_times(section)
    # Any deeper floor shows its own reflection.
    keep = times < 2 * np.median(section.distance) / direct[0] + 5 * section.period
    normal = floor_tracking.best_path(3 * scores[:, keep], times[keep], section.period)
    strength = float(np.median([np.interp(t, times, row) for t, row in zip(normal, scores, strict=True)]))
    if strength < 0.2:
        return None
    x, vertical = floor_tracking.migrated(section.midpoint, normal, direct[0], section.period)
    return SeaFloor(x, vertical, *direct, multiple_strength=strength)
