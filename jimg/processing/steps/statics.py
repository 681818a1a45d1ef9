"""The steps that pick first arrivals and apply statics. Each returns a summary of what it did.

Only refraction statics replace the weathering. The others have no mean, so times stay those from the ground.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from jimg.core.geometry import Survey
from jimg.processing.arrivals.picking import ArrivalPicks
from jimg.processing.arrivals.waves import FirstArrivals, delay_times, earliest_arrivals, rough_picks
from jimg.processing.near_surface import Datuming, NearSurface, refraction_statics, refraction_tomography
from jimg.processing.residual_statics import (
    neighbour_statics,
    resolvable,
    shifted,
    stack_power_statics,
)
from jimg.processing.stacking import balanced
from jimg.processing.state import CLEAR, NotApplicableError, RawLine
from jimg.processing.stations import LEAST_FOLD, Statics, stations_of
from jimg.processing.steps.pieces import blended_statics, picks_of, some_shots
from jimg.runtime.errors import InputError

# In periods: shifts too small to matter, and the largest residual static of a station.
_NEGLIGIBLE, _LARGEST = 0.01, 1.0
_PASSES, _WORTH_ANOTHER = 3, 1.1
# A model that misses its picks by more than this many periods explains nothing.
_WORST_FIT = 1.0
# Smoothed weathering statics are used if they strengthen the stack by this ratio.
_CLEARLY = 1.15
# The tomography's budget, in picks times iterations, and its fewest and most iterations.
_WORK, _ITERATIONS = 50_000, (40, 150)


def _picked(line: RawLine) -> ArrivalPicks:
    """The user's picks, or automatic ones on the traces as they now are."""
    given = line.options.picks
    if given is None:
        return picks_of(Survey(line.traces, line.recorded, origin=line.origin), line.options.source)
    if np.shape(given) != (len(line.geometry),):
        raise InputError(f"`picks` has shape {np.shape(given)}; give one time, or NaN, for each trace.")
    return ArrivalPicks(np.asarray(given, np.float64), 1 / line.spectrum[1])


def _usable(picks: ArrivalPicks) -> ArrivalPicks:
    if picks.doubt:
        raise NotApplicableError(f"there are no usable first arrivals: {picks.doubt}")
    return picks


def first_arrivals(line: RawLine) -> str:
    line.need_land()
    line.picks = picks = _usable(_picked(line))
    if line.options.picks is not None:
        return f"{np.isfinite(picks.times).sum()} picks as given"
    line.parameters["source"] = picks.source
    where = "centre of a vibroseis" if picks.source == "vibroseis" else "onset of an impulsive"
    return f"picked {np.isfinite(picks.times).sum()} of {len(picks.times)} traces, at the {where} wavelet"


def arrivals_of(line: RawLine) -> FirstArrivals:
    """Measures the first arrivals, and records them in the line's measurements."""
    survey, rows = Survey(line.traces, line.recorded), some_shots(line.geometry)
    picks = _usable(rough_picks(survey, line.picks or _picked(line), rows))
    arrivals = earliest_arrivals(survey, picks, rows)
    line.measured = replace(line.measured, first_arrivals=arrivals)
    return arrivals


def _need_arrivals(line: RawLine, why: str) -> FirstArrivals:
    line.need_land()
    if line.datuming:
        raise NotApplicableError("the refraction statics have done that")
    if line.measured.first_arrivals is None and not line.forced:
        raise NotApplicableError(why)
    return line.measured.first_arrivals or arrivals_of(line)


def _need_shared_stations(line: RawLine) -> None:
    stations = stations_of(line.recorded)
    if min(map(len, stations)) < 3 or all(np.median(side.fold) < LEAST_FOLD for side in stations):
        raise NotApplicableError("too few sources and receivers are shared between traces")


def refraction(line: RawLine) -> str:
    line.need_land()
    if line.shifts:
        raise NotApplicableError("other statics have moved the first arrivals; it must come before them")
    line.picks = _usable(line.picks or _picked(line))
    geometry, times, choices = line.geometry, line.picks.times, line.options
    try:
        # Few picks are quick to fit, and leave more for the iterations to find.
        iterations = int(np.clip(_WORK / max(np.isfinite(times).sum(), 1), *_ITERATIONS))
        model = refraction_tomography(
            geometry, times, max_offset=choices.pick_offset, iterations=iterations, progress=line.progress
        )
    except InputError as error:
        if choices.picks is not None or choices.pick_offset:
            raise
        raise NotApplicableError("there are too few first arrivals") from error
    line.near_surface, line.parameters["tomography_misfit"] = model, model.misfit
    if not model.misfit < _WORST_FIT * line.picks.period:
        best = f"the best, to {_misfit_in_ms(model)}"
        raise NotApplicableError(f"no model fits the picks ({best}); see the report, or give --picks")
    if not (geometry.source[:, 2].any() or geometry.receiver[:, 2].any()):
        line.notes.append(
            "Skipped the elevation statics: the headers hold no elevations. The ground is taken as flat, "
            "and only the weathering is corrected."
        )
    line.datuming = found = _best_datuming(line, model, times)
    model = _without_outliers(line, line.picks, model) if choices.picks is None else model
    line.move("refraction", found.statics.ends, found.geometry)
    line.parameters |= {
        "pick_offset": model.max_offset,
        "replacement_velocity": found.replacement_velocity,
        "pick_misfit": model.misfit,
    }
    both = 1e3 * np.append(found.statics.source, found.statics.receiver)
    return (
        f"fits {np.isfinite(model.predicted).sum()} picks out to {model.max_offset:.4g} m within "
        f"{_misfit_in_ms(model)}; "
        f"replaced its top {model.surface[0] - found.base[0]:.3g} m by {found.replacement_velocity:.0f} m/s; "
        f"statics from {both.min():.1f} to {both.max():.1f} ms, with a standard deviation of {both.std():.1f}"
    )


def _misfit_in_ms(model: NearSurface) -> str:
    return f"{1e3 * model.misfit:.1f} ms rms"


def _without_outliers(line: RawLine, picks: ArrivalPicks, model: NearSurface) -> NearSurface:
    """Rejects the automatic picks that the model does not come near: wrong cycles, and wrong triggers."""
    miss = np.abs(model.predicted - picks.times)
    wild = miss > max(picks.period / 4, 4 * np.nanmedian(miss))
    times, predicted = (np.where(wild, np.nan, values) for values in (picks.times, model.predicted))
    rejected = np.where(wild, picks.times, np.nan if picks.rejected is None else picks.rejected)
    misfit = float(np.sqrt(np.nanmean((predicted - times) ** 2)))
    line.picks = replace(picks, times=times, rejected=rejected)
    line.near_surface = replace(model, predicted=predicted, misfit=misfit)
    if wild.any():
        line.notes.append(
            f"Rejected {wild.sum()} picks that lie far from the near-surface model; with them it fits to "
            f"{_misfit_in_ms(model)}."
        )
    return line.near_surface


def _best_datuming(line: RawLine, model: NearSurface, times: np.ndarray) -> Datuming:
    """The model's statics in full, unless the reflections clearly stack better without their detail."""
    widths, velocity = model.max_offset * np.array([0, 0.125, 0.35, 1]), line.options.replacement_velocity
    trials = [
        refraction_statics(line.geometry, model, times, replacement_velocity=velocity, smoothing=width)
        for width in widths[: 1 if line.few_shots or not line.trend.found else None]
    ]

    def strength(shifts: np.ndarray) -> float:
        return line.trend_of(shifted(line.traces, line.geometry, shifts - shifts.mean())).strength

    strengths = [strength(one.statics.shifts) for one in trials] if trials[1:] else [0.0]
    best = int(np.argmax([_CLEARLY * strengths[0], *strengths[1:]]))
    if best:
        line.notes.append(
            f"The weathering statics are smoothed over {widths[best]:.4g} m, because their detail weakened "
            "the stack; shorter wavelengths are left to the residual statics."
        )
    line.parameters["statics_smoothing"] = float(widths[best])
    return trials[best]


def _rms(shifts: np.ndarray) -> str:
    return f"{1e3 * shifts.sum(axis=0).std():.2g} ms rms"


def elevation(line: RawLine) -> str:
    why = "no first arrivals give the ground's velocity; the migration allows for elevations"
    geometry, arrivals = line.geometry, _need_arrivals(line, why)
    ends = np.stack([geometry.source, geometry.receiver])
    moved = np.dstack([ends[..., :2], line.datum_at(ends[..., 0])])
    shifts = (moved - ends)[..., 2] / arrivals.velocities[1]
    if shifts.sum(axis=0).std() < _NEGLIGIBLE * arrivals.picks.period:
        raise NotApplicableError("the stations lie on the floating datum")
    line.move("elevation", shifts, replace(geometry, source=moved[0], receiver=moved[1]))
    return f"moved the stations to the floating datum at {arrivals.velocities[1]:.0f} m/s, by {_rms(shifts)}"


def _keep_best(line: RawLine, kind: str, trials: dict[str, np.ndarray]) -> str:
    least = _NEGLIGIBLE / line.trend.frequency
    trials = {f"{name}, of {_rms(one)}": one for name, one in trials.items() if one.sum(0).std() > least}
    if not trials:
        raise NotApplicableError("the stations have no delays to speak of")
    versions = {name: shifted(line.traces, line.geometry, one.sum(axis=0)) for name, one in trials.items()}
    summary = line.keep_best(versions)
    line.shifts[kind] = line.shifts.get(kind, 0) + trials[summary.partition(";")[0]]
    return summary


def delay_time(line: RawLine) -> str:
    arrivals, geometry = _need_arrivals(line, "there are no first arrivals"), line.recorded
    _need_shared_stations(line)
    delays = delay_times(geometry, arrivals.picks).ends
    x, _, height = np.stack([geometry.source, geometry.receiver]).transpose(2, 0, 1)
    x, climb = x - x.mean(axis=1, keepdims=True), height / arrivals.velocities[1]

    def untilted(shifts: np.ndarray) -> np.ndarray:
        """Removes the mean, and any tilt of sources against receivers, which would pass for moveout."""
        shifts = shifts - shifts.mean(axis=1, keepdims=True)
        return shifts - np.linalg.lstsq(x.T, shifts.sum(axis=0))[0][:, None] * x

    # A refractor that follows the ground hides the relief from the first arrivals; a level one does not.
    trials = {"delay times": untilted(delays)}
    if untilted(climb).sum(axis=0).std() > _NEGLIGIBLE * arrivals.picks.period:
        trials["delay times to a level refractor"] = untilted(delays + climb)

    def credible(shifts: np.ndarray) -> bool:
        """Delays of over a period may be a deep refractor's relief, so they must show clear reflections."""
        if line.forced or shifts.std() < arrivals.picks.period or line.trend.found:
            return True
        return line.wide_analysis.search(shifted(line.traces, line.geometry, shifts)).significance > CLEAR

    if not (trials := {name: one for name, one in trials.items() if credible(one.sum(axis=0))}):
        raise NotApplicableError("tried and dropped: the delays are large, and show no clear reflection")
    return _keep_best(line, "delay", trials)


def residual(line: RawLine) -> str:
    line.need_land()
    _need_shared_stations(line)
    if line.few_shots and line.forced:
        raise NotApplicableError("there are too few shots for a stack")
    if line.flattened:
        raise NotApplicableError("the moveout has been removed already, and a static must come before that")
    trend, geometry, summaries = line.trend, line.geometry, []
    wanted, levelling = line.forced, line.levelling
    limit = line.parameters["max_static"] = line.options.max_static if wanted else _LARGEST / trend.frequency
    # Even when asked for, each pass must help if there are reflections to judge it by.
    line.forced = wanted and not trend.found

    # Statics narrow the band that stacks, but not that in which neighbours are alike.
    band = trend.band[0], max(trend.band[1], 0.7 * line.measured.recording.band[1])

    def from_neighbours(part: Survey, _: np.ndarray) -> Statics:
        level = balanced(part.traces, geometry.time, band, trend.frequency)
        found = neighbour_statics(level, part.geometry, band, limit)
        sides = found.sources, found.receivers
        resolved = resolvable(part.geometry, sides, np.abs(level).sum(axis=1))
        return Statics(*sides, *resolved(found.source, found.receiver))

    def by_stack_power(part: Survey, rows: np.ndarray) -> Statics:
        level = shifted(part.traces, part.geometry, levelling[rows])
        return stack_power_statics(level, part.geometry, line.need_moveout(guess=wanted), limit)

    found = blended_statics(line.survey, from_neighbours)
    if found.sum(axis=0).std() < 2 * _NEGLIGIBLE / trend.frequency and not wanted:
        raise NotApplicableError("events run smoothly from station to station")
    with suppress(NotApplicableError):
        summaries.append(_keep_best(line, "residual", {"delays between neighbouring stations": found}))
    for _ in range(_PASSES):
        strength = line.trend.strength
        try:
            if not (found := blended_statics(line.survey, by_stack_power)).any():
                raise NotApplicableError("tried and dropped: traces that were held out stack no better")
            summaries.append(_keep_best(line, "residual", {"stack-power shifts": found}))
        except NotApplicableError:
            if not summaries:
                raise
        if line.trend.strength < _WORTH_ANOTHER * strength:
            break
    if wanted and np.mean(np.abs(line.shifts["residual"]) > 0.85 * limit) > 0.02:
        line.notes.append(f"Residual statics press against their limit of {limit:g} s; raise --max-static.")
    return ", then ".join(summaries)
