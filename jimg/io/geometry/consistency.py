"""Geometry QC: checks the coordinates against the offset header, and each station against its neighbours.

Where they disagree, rough first breaks decide, since those come later the further a trace is from its shot.
"""

from dataclasses import replace

import numpy as np

from jimg.core.velocity import FASTEST_ROCK
from jimg.io.geometry.positions import BOTH_ENDS, Positions, agrees, groups, length, locate, subset
from jimg.io.inputs import first_few
from jimg.io.traces.files import TraceFiles
from jimg.io.traces.headers import SCALED
from jimg.io.units import FOOT
from jimg.runtime.errors import InputError

_MOST_PICKED = 600
# A rank correlation of first breaks with distance that noise does not reach.
CLEAR = 0.5
# Energy below this share of a trace's peak is not an arrival.
_FLOOR = 1e-4
# The range in m/s of first arrivals: from shear waves in peat, to rock with a margin for rough picks.
_SLOWEST, _FASTEST = 40.0, 1.2 * FASTEST_ROCK
# Offset headers are often nominal, or measured along a crooked line: they may be off by this share.
_SLACK = 0.1
# The rank correlation of arrivals with distance that it takes to overrule coordinates.
_VERY_CLEAR = 0.8
# No map coordinate is larger than this, in metres.
_EARTH = 2e7
# A run of up to _LONE stations is suspect if it is _FAR station intervals from its neighbours.
_FAR, _LONE = 5, 3


def random_rows(chosen: np.ndarray) -> np.ndarray:
    """The indices of a random subset of the traces that a mask selects."""
    rows = np.flatnonzero(chosen)
    return np.sort(np.random.default_rng(0).permutation(rows)[:_MOST_PICKED])


def first_breaks(files: TraceFiles, rows: np.ndarray) -> np.ndarray:
    """Each trace's first break in samples, by Akaike's information criterion on its energy up to the peak."""
    traces = np.nan_to_num(files.take(rows).astype(np.float64), posinf=0, neginf=0)
    traces -= np.median(traces, axis=1, keepdims=True)
    energy = (traces / (np.abs(traces).max(axis=1, keepdims=True) + 1e-300)) ** 2 + _FLOOR
    total, count, end = energy.cumsum(axis=1), np.arange(traces.shape[1]) + 1, energy.argmax(axis=1)[:, None]
    after = np.maximum(end + 1 - count, 0)
    later = np.maximum(np.take_along_axis(total, end, 1) - total, _FLOOR) / np.maximum(after, 1)
    return np.where(after > 0, count * np.log(total / count) + after * np.log(later), np.inf).argmin(axis=1)


def rank_correlation(distance: np.ndarray, onset: np.ndarray) -> float:
    """Spearman's coefficient, or zero if either is constant. scipy.stats is too slow to import."""
    if not (np.ptp(distance) and np.ptp(onset)):
        return 0.0
    ranks = [np.sort(v).searchsorted(v) + np.sort(v).searchsorted(v, "right") for v in (distance, onset)]
    return float(np.corrcoef(ranks[0], ranks[1])[0, 1])


def _traveltime_curve(distance: np.ndarray, onset: np.ndarray) -> np.ndarray:
    """(2, points): the median distance and onset in ranges of distance."""
    ranges = np.array_split(np.argsort(distance), max(round(len(distance) ** 0.5), 1))
    return np.array([[np.median(values[rows]) for rows in ranges] for values in (distance, onset)])


def reconcile_offsets(files: TraceFiles, live: np.ndarray, step: float, stated: np.ndarray) -> None:
    """Decides between the coordinates and the `stated` offset header where they differ throughout the line.

    The user's own geometry stands, unless the first breaks contradict it or it seems to be in feet.
    """
    source, receiver = (files.coordinates(end) for end in "sg")
    distance, offset = length(receiver - source), np.abs(stated)
    wrong = live & (offset > 0) & ~agrees(distance, offset)
    if not wrong.any() or not distance[live].any():
        return
    positions = locate(files, live, 1.0)
    known = positions.placed & (offset > 0) & (distance > 0)
    if not (_is_surveyed(files, positions) and (wrong & known).any()):
        return
    far = known & (distance >= np.median(distance[known]))
    ratio, spread = float(np.median(offset[far] / distance[far])), np.median(distance[far])
    alike = abs(ratio - 1) * spread < _SLACK * spread + 1.5
    note = f"The offset header disagrees with the coordinates in {wrong.sum()} of {live.sum()} traces"
    nominal = alike and _offset_is_wrong(distance, offset, receiver)[known].mean() < 0.25
    if nominal or not np.ptp(offset[known]):
        return files.notes.append(f"{note}, and is not used.")

    rows = random_rows(known)
    times = files.start_times()[rows] + step * first_breaks(files, rows)
    ours, theirs = rank_correlation(distance[rows], times), rank_correlation(offset[rows], times)
    scaled = not alike and agrees(ratio * distance[rows], offset[rows]).mean() > 0.75
    in_feet = [scaled and abs(share * FOOT - 1) < 0.01 for share in (1 / ratio, ratio)]
    factor, why = None, "the first arrivals do not tell which is right"
    if not scaled and theirs > CLEAR and 1 - theirs < (1 - ours) / 2:
        why = "the first arrivals follow the header"
    elif in_feet[0] and files.unit is None:
        why = "the coordinates seem to be in feet"
    elif files.placed_by or (in_feet[1] and not files.per_trace("feet").any()):
        factor = 1.0
    elif scaled and min(ratio, 1) < _EARTH / np.abs(receiver[rows]).max(initial=1) < max(ratio, 1):
        factor, why = min(_rounded(ratio), 1.0), "only one of them fits on the Earth"
    elif ours > CLEAR and not scaled:
        factor = 1.0 if alike or 1 - ours < (1 - theirs) / 2 else None
    elif ours > CLEAR:
        # The slope of t**2 against x**2 gives the velocity of a direct wave and of a reflection alike.
        x, t = _traveltime_curve(distance[rows], times)
        velocity = max(np.polyfit(x**2, t * np.abs(t), 1)[0], 1e-20) ** -0.5 if np.ptp(x) else np.inf
        possible = [one for one in (1.0, _rounded(ratio)) if _SLOWEST < one * velocity < _FASTEST]
        # Noise makes the arrivals seem faster.
        factor = possible[0] if len(possible) == 1 and (possible[0] == 1 or ours > _VERY_CLEAR) else None
        why = f"the first arrivals then travel at {velocity:.0f} or at {ratio * velocity:.0f} m/s"
    if factor is None:
        raise InputError(
            f"The geometry of {files.name} contradicts itself: the "
            f"coordinates{f' in {files.placed_by}' * bool(files.placed_by)} give offsets up to "
            f"{distance[known].max():.5g} m and the offset header up to {offset[known].max():.5g} m, and "
            f"{why}. If the coordinates are right, give `header_bytes` offset=none; "
            f"{_cure(files, ratio if scaled else 1.0)}."
        )
    if factor == 1:
        files.notes.append(f"{note}; the coordinates are used.")
    else:
        files.notes.append(f"{note}, and {why}; the coordinates are multiplied by {factor:g}.")
    if not files.placed_by:
        # The headers are corrected too, so that outputs do not repeat the contradiction.
        fields = {name: factor * files.metres(name)[live] for name in SCALED["scalco"]}
        files.override_lengths(live, offset=(np.copysign(factor * distance, stated) * known)[live], **fields)


def _is_surveyed(files: TraceFiles, positions: Positions) -> bool:
    """Whether both ends' coordinates were stated, and are not derived from offsets."""
    return bool(files.placed_by or positions.basis == BOTH_ENDS) and files.facts.get("CONTENT") != "gathers"


def _rounded(ratio: float) -> float:
    """The ratio of two units or scalars, if it is near one."""
    usual = np.outer([1, FOOT, 1 / FOOT], 10.0 ** np.arange(-4, 5)).ravel()
    nearest = usual[np.abs(np.log(usual / ratio)).argmin()]
    return float(nearest) if abs(nearest / ratio - 1) < 0.02 else ratio


def _cure(files: TraceFiles, ratio: float) -> str:
    if _rounded(ratio) == FOOT:
        return "if they are in feet, add `unit` ft"
    if files.placed_by:
        return "if not, check their record and channel numbers"
    if ratio != 1 and np.allclose(subset(files.metres("sx")) * _rounded(ratio), subset(files["sx"])):
        return "if the header is, give `header_bytes` scalco=none"
    return "if the header is, give `shot_interval` or `geometry`"


def _offset_is_wrong(distance: np.ndarray, offset: np.ndarray, receiver: np.ndarray) -> np.ndarray:
    """Which traces' offset headers are off by more than a nominal one's would be."""
    steps = subset(length(np.diff(receiver, axis=0)))
    interval = np.quantile(steps[steps > 0], 0.25) if steps.any() else 0.0
    return (offset > 0) & (np.abs(distance - offset) > 1.5 + 2 * interval + _SLACK * offset)


def drop_misplaced_stations(files: TraceFiles, positions: Positions) -> Positions:
    """Leaves out the traces of stations that lie far from their neighbours, or contradict the offset header.

    A station stays if its first breaks fit its stated place better than the expected one.
    """
    ends, placed = (positions.source, positions.receiver), positions.placed
    across, offset = length(ends[1] - ends[0]), np.abs(files.metres("offset")[placed])
    if not (across.any() and _is_surveyed(files, positions)):
        return positions
    record, channel = files["fldr"][placed], files["tracf"][placed]
    off, suspects = _offset_is_wrong(across, offset, ends[1]), []
    # A header that is wrong throughout says nothing of one station.
    off &= off.mean() < 0.25
    for end, expected in enumerate(expected_places(*ends, record, channel)):
        gap = _distance(expected - ends[end])
        if gap.any() or off.any():
            # One station's wrong place may be another's right one, so the two are kept apart.
            stations = groups(*ends[end][:, :2].T, gap > 0)
            odd, other = off | (gap > 0), np.where(gap > 0, _distance(expected - ends[1 - end]), offset)
            suspects += [(end, at, other[at], gap[at].max()) for at in stations if odd[at].mean() > 0.5]
    trusted, stored = np.ones(len(across), bool), np.flatnonzero(placed)
    for _, rows, *_ in suspects:
        trusted[rows] = False
    if trusted.all() or trusted.mean() < 0.5:
        return positions

    distance, sampled = _distance(ends[1] - ends[0]), random_rows(trusted)
    onset = first_breaks(files, stored[sampled])
    clear = rank_correlation(distance[sampled], onset) > CLEAR
    arrivals = _traveltime_curve(distance[sampled], onset)
    kept, strays = np.ones(len(distance), bool), []
    for end, rows, other, gap in suspects:
        if clear:
            onset = first_breaks(files, stored[rows])
            # A skidded shot is likelier than a wrong header, and a place that other shots use is real.
            likely = not gap or (ends[end][trusted] == ends[end][rows[0]]).all(axis=1).any()
            own, rival = (_misfit(arrivals, one, onset) for one in (distance[rows], other))
            stays = own < rival * (2 if likely else 1)
        else:
            # Without clear first breaks, a gap shorter than the spread may be intended.
            stays = not off[rows].any() and gap < distance[trusted].max()
        if not stays and kept[rows].any():
            kept[rows], first = False, rows[0]
            which = f"record {record[first]:.0f}" + f", channel {channel[first]:.0f}" * end
            fault = f"{gap:,.0f} m from its neighbours" if gap else "not where the offset header has it"
            place = ", ".join(f"{at:.1f}" for at in ends[end][first])
            strays.append(f"the {('source', 'receiver')[end]} at {place} ({which}) is {fault}")
    if not strays:
        return positions
    why = f"of stations whose place the first arrivals do not bear out: {first_few(strays, 3, '; ')}"
    return replace(
        positions, source=ends[0][kept], receiver=ends[1][kept], placed=files.keep(placed, kept, why)
    )


def _misfit(arrivals: np.ndarray, distance: np.ndarray, onset: np.ndarray) -> float:
    """The first breaks' misfit to the traveltime curve. Beyond its end, a layer may be five times as fast."""
    x, t = arrivals
    beyond = np.maximum(distance - x[-1], 0) * np.ptp(t) / max(np.ptp(x), 1e-9)
    late = onset - np.interp(distance, x, t)
    return float(np.median(np.abs(late - np.clip(late, beyond / 5, beyond))))


def expected_places(
    source: np.ndarray, receiver: np.ndarray, record: np.ndarray, channel: np.ndarray
) -> np.ndarray:
    """The sources and receivers, (2, traces, 3), with each outlying one put at its nearest neighbour."""
    rows = np.argsort(record * 2**20 + channel, kind="stable")
    source, receiver, places = source[rows], receiver[rows], np.empty((2, len(rows), 3))
    new = np.r_[
        True, _distance(np.diff(source, axis=0)) > 1e-3 * np.median(subset(length(receiver - source)))
    ]
    shots, shot = source[new], np.cumsum(new) - 1
    places[0, rows] = source + (_without_outliers(shots, np.zeros(len(shots))) - shots)[shot]
    places[1, rows] = _without_outliers(receiver, shot)
    return places


def _without_outliers(points: np.ndarray, row: np.ndarray) -> np.ndarray:
    """Moves each point that is far from those beside it in its `row` to the nearest one that is not."""
    steps, joined = _distance(np.diff(points, axis=0)), np.diff(row) == 0
    usual = subset(steps[joined & (steps > 0)])
    if len(usual) <= _FAR or not (long := joined & (steps > _FAR * np.median(usual))).any():
        return points
    run = np.cumsum(np.r_[0, long | ~joined])
    short = (np.bincount(run) <= _LONE)[run]
    lone, sound, mended = np.flatnonzero(short), np.flatnonzero(~short), points.copy()
    if not len(sound):
        return points
    beside = sound[(np.searchsorted(sound, lone) - [[1], [0]]).clip(0, len(sound) - 1)]
    gaps = np.where(
        row[beside] == row[lone], [_distance(points[side] - points[lone]) for side in beside], np.inf
    )
    nearer, gap = beside[gaps.argmin(axis=0), np.arange(len(lone))], gaps.min(axis=0)
    far = np.isfinite(gap) & (gap > (_FAR + np.abs(nearer - lone) - 1) * np.median(usual))
    mended[lone[far]] = points[nearer[far]]
    return mended


def _distance(steps: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", steps, steps))
