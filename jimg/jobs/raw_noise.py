"""The steps of `jimg image`'s preparation that remove noise. Each returns what it did, in words."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.ndimage import uniform_filter1d

from jimg.core.spool import zeros_like
from jimg.core.streaming import Traces, processed
from jimg.core.survey import Survey
from jimg.jobs import land_signal
from jimg.jobs.land_state import LandLine, NotApplicableError
from jimg.jobs.prepare_choices import PrepareChoices
from jimg.jobs.raw_line import CLEARLY, RawLine
from jimg.processing.first_arrivals import without_ringing
from jimg.processing.harm import lost_reflection
from jimg.processing.multiples.surface import remove_surface_multiples
from jimg.processing.noise.editing import bad_traces
from jimg.processing.noise.hum import without_tones
from jimg.processing.noise.loud import quietened
from jimg.processing.statics.stations import Stations
from jimg.signal.patches import in_parallel, live_traces, rewritten
from jimg.velocity.reconnaissance import Look

# Noise has this many times the reflections' power. At sea the near traces' reflections are far the loudest.
_LOUD_ON_LAND, _LOUD_AT_SEA = 2.0, 30.0
# The shares of the samples that must be swamped for loud noise, and for ground roll, to be worth a step.
_SOME, _MUCH = 0.005, 0.08
# Reflections of this significance gain too little from a slow filter.
_PLAIN = 25.0
# Slower events with this share of the primaries' evidence are worth a Radon transform.
_RIVALS = 0.3


def edit(line: RawLine) -> str:
    killed = bad_traces(line.traces, line.geometry) & live_traces(line.traces)
    if not killed.any():
        raise NotApplicableError("no trace is far weaker, louder or spikier than its neighbours")
    line.traces = rewritten(lambda some, rows: np.where(killed[rows, None], 0, some), line.traces)
    return f"killed {killed.sum()} of {len(killed)} traces"


def hum(line: RawLine) -> str:
    tones, time = line.measured.tones, line.geometry.time
    if not tones:
        raise NotApplicableError("there is no steady tone")
    line.traces = rewritten(lambda some, _: without_tones(some, time, tones), line.traces)
    return f"subtracted tones at {', '.join(f'{tone:.1f}' for tone in tones)} Hz"


def surface_multiples(line: RawLine) -> str:
    floor = line.measured.sea_floor
    if floor is None:
        raise NotApplicableError("the traces show no water layer")
    if not (floor.multiple_strength or line.forced):
        raise NotApplicableError("the sea floor has no multiple in the record")
    before, line.traces = line.traces, remove_surface_multiples(line.survey, floor, line.progress)
    taken = processed(
        before, np.arange(len(before)), lambda some, rows: some - line.traces[rows], before.shape[1]
    )
    remnants = _middle_look(line).remnants_of(line.traces, taken, float(np.median(floor.time)))
    line.measured = replace(line.measured, remnants=remnants)
    return (
        f"predicted and subtracted them; the first had {floor.multiple_strength:.2g} of the floor's amplitude"
    )


def first_arrival_mute(line: RawLine) -> str:
    floor, geometry = line.measured.sea_floor, line.geometry
    arrivals = None if floor else line.first_arrivals()
    line.measured = replace(line.measured, first_arrivals=arrivals)
    if line.choices.mute is not None:
        raise NotApplicableError("--mute is given")
    if floor:
        period = 2.5 / line.measured.recording.band[1]
        direct = np.abs(geometry.offset) / floor.velocity + floor.delay + 1.25 * period
        reflected = floor.reflection_time(geometry.midpoint, geometry.offset) + floor.delay
        # The direct wave rings on, and nothing else arrives in the water before the floor's reflection.
        line.traces = _muted(line.survey, np.maximum(direct, reflected - 2 * period), period)
        return "muted the direct wave in the water"
    assert arrivals is not None
    start, period = arrivals.times + arrivals.ringing, arrivals.picks.period
    summary = f"muted until {1e3 * arrivals.ringing:.3g} ms after the first arrivals, while they ring"
    beneath, look = line.survey, _middle_look(line)
    muted, look = _muted(beneath, start, period), replace(look, end=min(look.end, start.max() + 4 * period))
    left = look.at(muted)
    lost = lost_reflection(look.at(line.traces), left)
    # Long ringing can hide a reflection altogether.
    if arrivals.ringing > 3 * period:
        cleared = without_ringing(beneath, arrivals)
        hidden = lost_reflection(look.at(cleared), left)
        if hidden and not (lost and lost[0] < hidden[0] - period):
            lost, beneath = hidden, replace(beneath, traces=cleared)
    if lost:
        reflected = np.hypot(lost[0], geometry.offset / lost[1])
        if np.median((reflected - arrivals.times)[reflected <= max(1.2 * lost[0], reflected.min())]) < period:
            line.measured = replace(line.measured, first_arrivals=None)
            raise NotApplicableError(
                f"tried and dropped: the picks are no earlier than the reflection at {lost[0]:.3g} s"
            )
        muted = _muted(beneath, np.minimum(start, reflected - 1.25 * period), period)
        summary += f", but not the reflection at {lost[0]:.3g} s"
    line.traces = muted
    return summary


def _muted(line: Survey, start: np.ndarray, period: float) -> Traces:
    times, start = line.geometry.time.values.astype(np.float32), start.astype(np.float32)[:, None]
    ramp = np.float32(period / 2)
    return rewritten(lambda some, rows: some * ((times - start[rows]) / ramp).clip(0, 1), line.traces)


def _middle_look(line: RawLine) -> Look:
    """In the middle of the band, and at all velocities."""
    look = replace(line.measured, first_arrivals=None).look(line.geometry, line.choices)
    return replace(look, band=(max(look.band[1] / 6, look.band[0]), look.band[1] / 1.5))


def loud_noise(line: RawLine) -> str:
    (band, end), time, quiet = line.measured.recording, line.geometry.time, zeros_like(line.traces)
    loud = _LOUD_AT_SEA if line.measured.sea_floor else _LOUD_ON_LAND
    window = max(round(12 / band[1] / time.step), 3)

    def quieten(rows: np.ndarray) -> tuple[int, int]:
        """Counts the shot's samples that were swamped, and those that could have been."""
        before = line.traces[rows]
        quiet[rows] = after = quietened(before, time, band, end - max(time.start, 0), loud)
        left, had = (uniform_filter1d(one**2, window, axis=1) for one in (after, before))
        counted = (after != 0) & (time.values <= end)
        return int(np.sum((left < 0.1 * had) & counted)), int(counted.sum())

    swamped, live = np.sum(list(in_parallel(quieten, Stations.at(line.geometry.source).members())), axis=0)
    line.noisy_share = float(swamped / max(live, 1))
    if line.noisy_share < _SOME and not line.forced:
        raise NotApplicableError("nothing is far louder than the reflections")
    summary = f"turned down ground roll, swell or bursts in {line.noisy_share:.0%} of the samples"
    # Such noise would be smeared over the image, and may be all that stacks where reflections are faint.
    return line.keep_best({summary: quiet}, 0 if line.forced or line.trend.significance < _PLAIN else 0.95)


def _tried(line: RawLine, step: Callable[[LandLine], str]) -> str:
    """A step of `jimg prepare`, with what has been measured here."""
    # Radon would carve flat events out of noise, at whatever velocity it was given.
    moveout = line.need_moveout(guess=line.forced and step is not land_signal.demultiple)
    land = LandLine(line.traces, line.geometry, PrepareChoices(), line.progress)
    vars(land).update(moveout=moveout, spectrum=(moveout.band, moveout.frequency))
    summary = step(land)
    return line.keep_best({summary: land.traces}, 0 if line.forced else CLEARLY)


def on_request(step: Callable[[LandLine], str]) -> Callable[[RawLine], str]:
    """For steps that change the look of an image, and do nothing for its velocity."""

    def run(line: RawLine) -> str:
        if not line.forced:
            raise NotApplicableError("it does not steady the velocity; --prepare all runs it")
        return _tried(line, step)

    return run


def linear_noise(line: RawLine) -> str:
    if line.measured.sea_floor or not (line.noisy_share > _MUCH or line.forced):
        raise NotApplicableError("there is no ground roll to speak of")
    if line.trend.significance > _PLAIN and not line.forced:
        raise NotApplicableError("the reflections stand clear of what is left of the ground roll")
    return _tried(line, land_signal.slow_noise)


def demultiple(line: RawLine) -> str:
    if line.trend.slower < _RIVALS and not line.forced:
        raise NotApplicableError("no strong events are left that are slower than the primaries")
    return _tried(line, land_signal.demultiple)
