"""Deciding from the traces whether a line is marine, and measuring its water layer."""

import math

import numpy as np

from jimg.core.geometry import Geometry, Survey
from jimg.processing.multiples import water_layer
from jimg.processing.multiples.echoes import (
    LEAST_TRACES,
    WATER_PRIOR,
    CmpGather,
    Estimate,
    FloorReflection,
    balanced_analytic,
    from_onsets,
    from_reflections,
    is_water,
    with_prior,
)
from jimg.processing.multiples.water_layer import SeaFloor
from jimg.processing.stations import StationIndex
from jimg.signal.amplitudes import finite
from jimg.signal.filters import dominant_frequency
from jimg.signal.interpolation import values_at

_GATHERS, _OFFSETS, _MOST_SHOTS = 7, 36, 1200
# How well multiples must correlate with a floor's reflection: a curved one in water, and any other.
_TRAIN_IN_WATER, _TRAIN_ALONE = 0.3, 0.5
# The semblance of a clear event.
_CLEAR = 0.4
# A scaled model's floor has more semblance than this, and its multiples as much likeness.
_SCALED = 0.8
# The trough in the autocorrelation that shows a reverberation.
_REVERBERATION = 0.2
# An echo within this many periods may be only the ringing of a wavelet.
_RINGING = 2.5
# Stations are level if their elevations vary by less than this share of the typical offset.
_LEVEL = 0.004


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
    nearest = _near_traces(geometry, shots, 0.0)
    spread = np.concatenate([rows[: len(rows) // 3] for rows in shots])
    sample = np.unique(spread[np.linspace(0, len(spread) - 1, 100).astype(int)])
    period = 1 / dominant_frequency(finite(survey.traces[sample]), geometry.time.step, robust=True)
    if not 2 * geometry.time.step < period < (geometry.time.end - max(geometry.time.start, 0)) / 6:
        return None
    gathers = [_gather(survey, rows, period) for rows in _midpoint_gathers(geometry, shots)]
    gathers = [gather for gather in gathers if len(np.unique(gather.distance)) >= LEAST_TRACES]
    section = _gather(survey, nearest, period)
    if not gathers or not len(section.traces):
        return None
    highest = max(geometry.source[:, 2].max(), geometry.receiver[:, 2].max())
    end_on = max(np.mean(geometry.offset >= 0), np.mean(geometry.offset <= 0)) > 0.95
    # A split spread that is not under sea level is most likely on land, so its floor must be a clear event.
    faintest = 0.0 if end_on or highest < 0 else _CLEAR
    echoes = [[echo for echo in gather.echoes() if echo.semblance >= faintest] for gather in gathers]
    level = _is_level(geometry[nearest], float(np.median(np.abs(geometry.offset))))
    found = _agreed([_with_multiples(own, level) for own in echoes])
    floor = _follow(found, survey, shots, section, multiples=True) if found else None
    if floor and not is_water(floor.velocity):
        # Ringing ground roll can mimic a train in some gathers, so more is asked of any other velocity.
        plain = len(found) >= 0.7 * len(gathers) and not _has_slow_waves(gathers, floor.velocity)
        # A primary may lie where one multiple would by chance, so both must be clear.
        plain &= np.median([(echo.semblance, *echo.likeness) for echo in found], axis=0).min() > _SCALED
        floor = floor if highest < 0 or (plain and end_on and highest == 0) else None
    # Elevations of zero say nothing, so then the traces must be free of ground roll too.
    afloat = highest < 0 or (highest == 0 and not _has_slow_waves(gathers, WATER_PRIOR.velocity))
    towed = level and end_on and afloat
    if towed and not floor and (found := _agreed([_first(own) for own in echoes])):
        floor = _follow(found, survey, shots, section, multiples=False)
        # At zero elevation a floor with no multiple is believed only if that would come after the record.
        too_deep = 2 * np.median(floor.time) > section.time.end - period
        floor = floor if is_water(floor.velocity, 0.0) and (highest < 0 or too_deep) else None
    shallow = _shallow(gathers, section, floor) if towed or (floor and level) else None
    if shallow and (floor or highest < 0 or np.median(shallow.time) > _RINGING * period):
        return shallow
    return floor


def _is_level(geometry: Geometry, offset: float) -> bool:
    """Whether the sources lie at one elevation, and so do the receivers."""
    ranges = (np.ptp(np.quantile(ends[:, 2], [0.05, 0.95])) for ends in (geometry.source, geometry.receiver))
    return bool(max(ranges) <= _LEVEL * offset)


def _has_slow_waves(gathers: list[CmpGather], velocity: float) -> bool:
    """Whether the loudest arrival moves out more slowly than anything does in water of this velocity."""
    slopes = []
    for gather in gathers:
        loudest = gather.time.values[np.abs(gather.traces).argmax(axis=1)]
        slopes.append(np.diff(loudest) / np.diff(gather.distance).clip(1e-9))
    slowness = np.concatenate([one[: max(len(one) // 2, LEAST_TRACES)] for one in slopes]) * velocity
    return bool(np.mean((slowness > 1.3) & (slowness < 15)) > 0.3)


def _shots(geometry: Geometry) -> list[np.ndarray]:
    """The traces of each shot that has enough of them, nearest first."""
    # Of a repeated shot only the first record counts, or the nearest traces would all have one offset.
    firsts = (
        rows[np.sort(np.unique(geometry.receiver[rows], axis=0, return_index=True)[1])]
        for rows in StationIndex.at(geometry.source).members()
    )
    members = (rows for rows in firsts if len(rows) >= LEAST_TRACES)
    return [rows[np.argsort(np.abs(geometry.offset[rows]), kind="stable")] for rows in members]


def _near_traces(geometry: Geometry, shots: list[np.ndarray], longest: float) -> np.ndarray:
    """The near-trace section: two traces of each shot, and past its ends any within `longest` metres."""
    nearest = np.concatenate([rows[:2] for rows in shots[:: math.ceil(len(shots) / _MOST_SHOTS)]])
    midpoint, ends = geometry.midpoint, np.concatenate([shots[0], shots[-1]])
    outside = (midpoint[ends] < midpoint[nearest].min()) | (midpoint[ends] > midpoint[nearest].max())
    rows = np.union1d(nearest, ends[outside & (np.abs(geometry.offset[ends]) < longest)])
    return rows[np.argsort(midpoint[rows], kind="stable")]


def _midpoint_gathers(geometry: Geometry, shots: list[np.ndarray]) -> list[np.ndarray]:
    """The trace numbers of a few CMP gathers: for each channel, the trace with the nearest midpoint."""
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


def _gather(survey: Survey, rows: np.ndarray, period: float) -> CmpGather:
    ordered, back = np.unique(rows, return_inverse=True)
    traces, geometry = finite(survey.traces[ordered])[back], survey.geometry
    rows, traces = rows[traces.any(axis=1)], traces[traces.any(axis=1)]
    signal, time = balanced_analytic(traces, geometry.time, period)
    return CmpGather(signal, time, np.abs(geometry.offset[rows]), geometry.midpoint[rows], period)


def _with_multiples(echoes: list[FloorReflection], level: bool) -> FloorReflection | None:
    """A gather's earliest reflection that a train of multiples follows, unless it is itself a multiple."""

    def is_enough(echo: FloorReflection) -> bool:
        plain = level and _is_curved(echo)
        if is_water(echo.velocity):
            return echo.train > (_TRAIN_IN_WATER if plain else _TRAIN_ALONE)
        return plain and echo.bounce < 0 and echo.train > _TRAIN_ALONE

    enough = list(filter(is_enough, echoes))
    found = next((echo for echo in enough if echo.train > 0.7 * max(one.train for one in enough)), None)
    first = _first(echoes)
    # Nothing comes out of the water before the floor's reflection.
    if found and first and first.time < found.time - 2 * found.gather.period:
        return first if first in enough else None
    return found


def _first(echoes: list[FloorReflection]) -> FloorReflection | None:
    """A gather's earliest strong reflection, if it has the velocity of water."""
    curved = [echo for echo in echoes if _is_curved(echo) and echo.time > 3 * echo.gather.period]
    first = next((e for e in curved if e.amplitude > 0.3 * max(one.amplitude for one in curved)), None)
    return first if first and is_water(first.velocity) else None


def _is_curved(echo: FloorReflection) -> bool:
    """Whether the event's apex is recorded. Cycles of a direct wave or ground roll can mimic multiples."""
    return echo.time > max(_RINGING * echo.gather.period, echo.gather.distance[0] / echo.velocity)


def _agreed(candidates: list[FloorReflection | None]) -> list[FloorReflection]:
    """Of one candidate from each gather, those that share a velocity; none if they are under 40 % of all."""
    found = [echo for echo in candidates if echo]
    groups = [[echo for echo in found if abs(echo.velocity / one.velocity - 1) < 0.05] for one in found]
    largest = max(groups, key=len, default=[])
    return largest if len(largest) >= 0.4 * len(candidates) else []


def _follow(
    found: list[FloorReflection], survey: Survey, shots: list[np.ndarray], section: CmpGather, multiples: bool
) -> SeaFloor:
    """Tracks the floor along the line, through the reflections that were found in the gathers."""
    gathers = [echo.gather for echo in found]
    velocity = float(np.median([echo.velocity for echo in found]))
    delay = float(np.median([echo.delay for echo in found]))
    bounce = int(np.sign(sum(echo.bounce for echo in found) - 0.5)) * multiples
    x, vertical = _track(found, section, velocity, delay, bounce)
    slope = np.gradient(vertical, x) * velocity / 2 if len(x) > 1 else np.zeros(1)
    places = [gather.midpoint[0] for gather in gathers]
    dips, times = np.arctan(np.interp(places, x, slope)), np.interp(places, x, vertical)
    # A dipping floor's moveout is that of a faster layer.
    moveouts = np.array([echo.velocity for echo in found]) * np.cos(dips)
    velocity, error = from_reflections(gathers, times, moveouts)
    if not multiples:
        # Nothing shows the wavelet's delay, which passes for depth and so lowers the velocity.
        doubt = 0.3 * velocity * section.period / float(np.median(times))
        velocity, error = with_prior(Estimate(velocity, math.hypot(error, doubt)))
    rows = _near_traces(survey.geometry, shots, float(np.median(times)) * velocity)
    section = _gather(survey, rows, section.period)
    x, vertical = _track(found, section, velocity, delay, bounce)
    if multiples:
        # The gathers took the floor to be flat, and so put part of its time down to the wavelet.
        lag = water_layer.multiple_lag(section, SeaFloor(x, vertical, velocity, delay=delay), bounce)
        vertical, delay = (vertical + lag).clip(section.period / 2), delay - lag
    reflectivity, strength = _decay(found) if multiples else (np.nan, 0.0)
    return SeaFloor(x, vertical, velocity, error, reflectivity, strength, delay)


def _track(
    found: list[FloorReflection], section: CmpGather, velocity: float, delay: float, bounce: int
) -> tuple[np.ndarray, ...]:
    """Positions and vertical times of the event on the near traces that the gathers took for the floor."""
    times, period = water_layer.trial_times(section), section.period
    phase, anchors = 0j, []
    for echo in found:
        gather = echo.gather
        arrival = echo.delay + math.hypot(echo.time, gather.distance[0] / echo.velocity)
        time = math.sqrt(max((arrival - delay) ** 2 - (gather.distance[0] / velocity) ** 2, 0))
        anchors.append((np.abs(section.midpoint - gather.midpoint[0]).argmin(), time))
        if abs(echo.delay - delay) < period / 3 or len(found) < 3:
            arrivals = delay + np.hypot(time, gather.distance[:3] / velocity)
            phase += values_at(gather.traces, gather.time, np.arange(3), arrivals).sum()
    scores = water_layer.reflection_scores(section, velocity, delay, phase / (abs(phase) or 1), bounce)
    for row, time in anchors:
        scores[row] += len(scores) / len(anchors) * (np.abs(times - time) < period / 2)
    normal = water_layer.tracked_times(scores, times, period)
    return water_layer.migrated(section.midpoint, normal, velocity, period)


def _decay(echoes: list[FloorReflection]) -> tuple[float, float]:
    """The reflectivity, and the first multiple's size, from amplitudes that go as Rⁿ / nᵃ."""
    first, second = np.median([echo.ratios for echo in echoes], axis=0)
    # The power a is 1 for a point source, a half for a line source, and about 0 after a gain.
    power = np.clip(np.log(second / first**2) / np.log(4 / 3), 0, 1) if second > 0 else 1.0
    reflectivity = float(first * 2**power)
    return reflectivity if 0 < reflectivity < 1 else np.nan, max(float(first), 0.0)


def _shallow(gathers: list[CmpGather], section: CmpGather, rival: SeaFloor | None) -> SeaFloor | None:
    """A floor from the period of the reverberation alone, if that is much clearer than the `rival`'s."""
    velocity = WATER_PRIOR.velocity
    # Any deeper floor shows its own reflection.
    deepest = 1.5 * np.median(section.distance) / velocity + 3 * section.period
    if rival and (np.median(rival.time) > 2 * deepest or not is_water(rival.velocity, 0.3)):
        return None
    scores, times = water_layer.period_scores(section, velocity), water_layer.trial_times(section)

    def strength(periods: np.ndarray) -> float:
        return float(np.mean([np.interp(t, times, row) for t, row in zip(periods, scores, strict=True)]))

    keep = times < deepest
    normal = water_layer.tracked_times(2 * scores[:, keep], times[keep], section.period)
    rivals = abs(strength(rival.time_at(section.midpoint))) if rival else 0
    # A ringing wavelet has troughs too, but greater swings before them.
    before = (times > 0.9 * section.period) & (times < np.quantile(normal, 0.1) - 0.75 * section.period)
    swing = np.abs(scores[:, before].mean(axis=0)).max() if before.any() else _REVERBERATION
    if strength(normal) < max(_REVERBERATION, 1.5 * rivals, 1.5 * swing):
        return None
    x, vertical = water_layer.migrated(section.midpoint, normal, velocity, section.period)
    places = [gather.midpoint[0] for gather in gathers]
    water = from_onsets(gathers, np.interp(places, x, vertical), velocity)
    if not water or not is_water(water.velocity):
        return None
    return SeaFloor(x, vertical, *with_prior(water), multiple_strength=strength(normal))
