"""The steps of `jimg image`'s preparation that shift traces. Each returns what it did, in words.

The statics have no mean, so times stay those from the ground, and the velocity includes the weathering's.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from jimg.core.survey import Survey
from jimg.jobs.land_state import NotApplicableError
from jimg.jobs.raw_line import RawLine
from jimg.processing.first_arrivals import delay_times
from jimg.processing.statics.neighbours import neighbour_statics
from jimg.processing.statics.residual import LEAST_FOLD, polished_statics, resolvable, shifted
from jimg.processing.statics.stacking import balanced
from jimg.processing.statics.stations import Statics, stations_of

# In periods: shifts too small to matter, and the largest residual static of a station.
_NEGLIGIBLE, _LARGEST = 0.01, 1.0
_PASSES, _WORTH_ANOTHER = 3, 1.1


def _check_applies(line: RawLine) -> None:
    if line.measured.sea_floor:
        raise NotApplicableError("the data are marine")
    stations = stations_of(line.geometry)
    if min(map(len, stations)) < 3 or all(np.median(side.fold) < LEAST_FOLD for side in stations):
        raise NotApplicableError("too few sources and receivers are shared between traces")


def elevation(line: RawLine) -> str:
    geometry, arrivals = line.geometry, line.measured.first_arrivals
    if arrivals is None or line.measured.sea_floor:
        raise NotApplicableError(
            "no first arrivals give the ground's velocity; the migration allows for elevations"
        )
    source, receiver = (
        np.column_stack([end[:, :2], line.datum_at(end[:, 0])])
        for end in (geometry.source, geometry.receiver)
    )
    shifts = (source + receiver - geometry.source - geometry.receiver)[:, 2] / arrivals.velocities[1]
    if shifts.std() < _NEGLIGIBLE * arrivals.picks.period:
        raise NotApplicableError("the stations lie on the floating datum")
    line.traces = shifted(line.traces, geometry, shifts)
    line.geometry = replace(geometry, source=source, receiver=receiver)
    return f"moved the stations to the floating datum at {arrivals.velocities[1]:.0f} m/s, by {_size(shifts)}"


def _size(shifts: np.ndarray) -> str:
    return f"{1e3 * shifts.std():.2g} ms rms"


def _keep_best(line: RawLine, shifts: dict[str, np.ndarray]) -> str:
    versions = {
        f"{name}, of {_size(values)}": shifted(line.traces, line.geometry, values)
        for name, values in shifts.items()
        if values.std() > _NEGLIGIBLE / line.trend.frequency
    }
    if not versions:
        raise NotApplicableError("the stations have no delays to speak of")
    return line.keep_best(versions)


def refraction(line: RawLine) -> str:
    _check_applies(line)
    arrivals, geometry = line.measured.first_arrivals, line.recorded
    if arrivals is None:
        raise NotApplicableError("there are no first arrivals")
    delays = delay_times(geometry, arrivals.picks, float(np.quantile(np.abs(geometry.offset), 0.8))).shifts
    climb = (geometry.source + geometry.receiver)[:, 2] / arrivals.velocities[1]

    # A tilt of the sources against the receivers is a delay with offset, which would pass for moveout.
    tilts = np.column_stack(
        [np.ones(len(geometry)), geometry.midpoint - geometry.midpoint.mean(), geometry.offset]
    )

    def untilted(shifts: np.ndarray) -> np.ndarray:
        return shifts - tilts @ np.linalg.lstsq(tilts, shifts)[0]

    # A refractor that follows the ground hides the relief from the first arrivals; a level one does not.
    shifts = {"delay times": untilted(delays)}
    if untilted(climb).std() > _NEGLIGIBLE * arrivals.picks.period:
        shifts["delay times to a level refractor"] = untilted(delays + climb)
    return _keep_best(line, shifts)


def residual(line: RawLine) -> str:
    _check_applies(line)
    trend, geometry, summaries = line.trend, line.geometry, []
    limit, levelling = _LARGEST / trend.frequency, line.levelling

    def smooth(part: Survey, _: np.ndarray) -> Statics:
        level = balanced(part.traces, geometry.time, trend.band, trend.frequency)
        found = neighbour_statics(level, part.geometry, trend.band, limit)
        resolved = resolvable(part.geometry, sides := (found.sources, found.receivers), level.any(axis=1))
        return Statics(*sides, *resolved(found.source, found.receiver))

    def polished(part: Survey, rows: np.ndarray) -> Statics:
        level = shifted(part.traces, part.geometry, levelling[rows])
        return polished_statics(level, part.geometry, line.need_moveout(), limit)

    found = line.shifts_by(smooth)
    if found.std() < 2 * _NEGLIGIBLE / trend.frequency and not line.forced:
        raise NotApplicableError("events run smoothly from station to station")

    def keep(name: str, shifts: np.ndarray) -> None:
        summaries.append(_keep_best(line, {name: shifts}))
        line.residual_statics = line.residual_statics + shifts

    with suppress(NotApplicableError):
        keep("delays between neighbouring stations", found)
    for _ in range(_PASSES):
        strength = line.trend.strength
        try:
            keep("stack-power shifts", line.shifts_by(polished))
        except NotApplicableError:
            if not summaries:
                raise
        if line.trend.strength < _WORTH_ANOTHER * strength:
            break
    return ", then ".join(summaries)
