"""Single stations that are not where their neighbours or the offset header would have them."""

from dataclasses import replace

import numpy as np

from jimg.io.files import TraceFiles
from jimg.io.geometry.arrivals import CLEAR, curve, onsets, order, some_of
from jimg.io.geometry.consistency import is_surveyed, off_their_header
from jimg.io.plausibility import length, sample
from jimg.io.positions import Positions

# Up to _LONE stations in a row are far from their neighbours at _FAR usual steps.
_FAR, _LONE = 5, 3
_NAMED = 3


def without_strays(files: TraceFiles, positions: Positions) -> Positions:
    """Leaves out such stations, unless their first arrivals fit their own place better than that one."""
    ends, placed = (positions.source, positions.receiver), positions.placed
    across, offset = length(ends[1] - ends[0]), np.abs(files.metres("offset")[placed])
    if not (across.any() and is_surveyed(files, positions)):
        return positions
    record, channel = files["fldr"][placed], files["tracf"][placed]
    off, suspects = off_their_header(across, offset, ends[1]), []
    # A header that is wrong throughout says nothing of one station.
    off &= off.mean() < 0.25
    for end, expected in enumerate(expected_places(*ends, record, channel)):
        gap = _way(expected - ends[end])
        if gap.any() or off.any():
            # A wrong place may be another station's right one.
            station = np.unique(ends[end][:, 0] + 1j * ends[end][:, 1], return_inverse=True)[1] * 2 + (
                gap > 0
            )
            doubted = np.flatnonzero(np.bincount(station, off | (gap > 0)) > np.bincount(station) / 2)
            members = np.split(np.argsort(station, kind="stable"), np.cumsum(np.bincount(station))[:-1])
            other = np.where(gap > 0, _way(expected - ends[1 - end]), offset)
            suspects += [
                (end, rows, other[rows], gap[rows].max()) for rows in map(members.__getitem__, doubted)
            ]
    trusted, stored = np.ones(len(across), bool), np.flatnonzero(placed)
    for _, rows, *_ in suspects:
        trusted[rows] = False
    if trusted.all() or trusted.mean() < 0.5:
        return positions

    distance, sampled = _way(ends[1] - ends[0]), some_of(trusted)
    onset = onsets(files, stored[sampled])
    clear, arrivals = order(distance[sampled], onset) > CLEAR, curve(distance[sampled], onset)
    kept, strays = np.ones(len(distance), bool), []
    for end, rows, other, gap in suspects:
        if clear:
            onset = onsets(files, stored[rows])
            # A skid is likelier than a wrong header, and a place that other shots use may lie across a river.
            likely = not gap or (ends[end][trusted] == ends[end][rows[0]]).all(axis=1).any()
            stays = _misfit(arrivals, distance[rows], onset) < _misfit(arrivals, other, onset) * (
                2 if likely else 1
            )
        else:
            # With no witness, a gap within the spread's length may be meant.
            stays = not off[rows].any() and gap < distance[trusted].max()
        if not stays and kept[rows].any():
            kept[rows], first = False, rows[0]
            which = f"record {record[first]:.0f}" + f", channel {channel[first]:.0f}" * end
            fault = f"{gap:,.0f} m from its neighbours" if gap else "not where the offset header has it"
            place = ", ".join(f"{at:.1f}" for at in ends[end][first])
            strays.append(f"the {('source', 'receiver')[end]} at {place} ({which}) is {fault}")
    if not strays:
        return positions
    placed = placed.copy()
    placed[stored[~kept]] = False
    files.notes.append(
        f"Left out {files.describe(positions.placed & ~placed)} of stations whose place the first arrivals "
        f"do not bear out: {'; '.join(strays[:_NAMED])}{'; ...' * (len(strays) > _NAMED)}."
    )
    return replace(positions, source=ends[0][kept], receiver=ends[1][kept], placed=placed)


def _misfit(arrivals: np.ndarray, distance: np.ndarray, onset: np.ndarray) -> float:
    """From the line's curve, beyond whose end a layer up to five times as fast may arrive first."""
    x, t = arrivals
    beyond = np.maximum(distance - x[-1], 0) * np.ptp(t) / max(np.ptp(x), 1e-9)
    late = onset - np.interp(distance, x, t)
    return float(np.median(np.abs(late - np.clip(late, beyond / 5, beyond))))


def expected_places(
    source: np.ndarray, receiver: np.ndarray, record: np.ndarray, channel: np.ndarray
) -> np.ndarray:
    """(2, traces, 3): the stations, but a neighbour's place for a source that is far from the shots before
    and after it, and for a receiver that is far from the channels beside it."""
    rows = np.argsort(record * 2**20 + channel, kind="stable")
    source, receiver, places = source[rows], receiver[rows], np.empty((2, len(rows), 3))
    new = np.r_[True, _way(np.diff(source, axis=0)) > 1e-3 * np.median(sample(length(receiver - source)))]
    shots, shot = source[new], np.cumsum(new) - 1
    places[0, rows] = source + (_mended(shots, np.zeros(len(shots))) - shots)[shot]
    places[1, rows] = _mended(receiver, shot)
    return places


def _mended(points: np.ndarray, row: np.ndarray) -> np.ndarray:
    """Points in consecutive rows, with each lone one at the place of the next that is not."""
    steps, joined = _way(np.diff(points, axis=0)), np.diff(row) == 0
    usual = sample(steps[joined & (steps > 0)])
    if len(usual) <= _FAR or not (long := joined & (steps > _FAR * np.median(usual))).any():
        return points
    run = np.cumsum(np.r_[0, long | ~joined])
    short = (np.bincount(run) <= _LONE)[run]
    lone, sound, mended = np.flatnonzero(short), np.flatnonzero(~short), points.copy()
    if not len(sound):
        return points
    beside = sound[(np.searchsorted(sound, lone) - [[1], [0]]).clip(0, len(sound) - 1)]
    gaps = np.where(row[beside] == row[lone], [_way(points[side] - points[lone]) for side in beside], np.inf)
    nearer, gap = beside[gaps.argmin(axis=0), np.arange(len(lone))], gaps.min(axis=0)
    far = np.isfinite(gap) & (gap > (_FAR + np.abs(nearer - lone) - 1) * np.median(usual))
    mended[lone[far]] = points[nearer[far]]
    return mended


def _way(steps: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", steps, steps))
