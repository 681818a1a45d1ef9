"""Surface-consistent residual statics: from delays between neighbouring stations, and by stack power."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.fft import rfft, rfftfreq
from scipy.interpolate import BSpline
from scipy.ndimage import gaussian_filter, gaussian_filter1d
from scipy.sparse import csr_array, diags_array, eye_array, hstack
from scipy.sparse.linalg import spsolve

from jimg.core.acquisition import class_of, offset_classes
from jimg.core.arrays import distinct_rows, fast_length, real_times, summing
from jimg.core.geometry import Geometry
from jimg.processing.stacking import NmoVelocity, balanced, midpoint_bins
from jimg.processing.stations import LEAST_FOLD, Statics, StationIndex, station_interval, stations_of
from jimg.runtime.streaming import Traces
from jimg.signal.filters import Band
from jimg.signal.interpolation import peak_fraction, shift_traces
from jimg.signal.patches import rewritten
from jimg.signal.semblance import semblance_of_sums

# Each station is compared with so many of the next, so that one skipped cycle is outvoted.
_NEIGHBOURS, _ROUNDS = 4, 10
# Dips also delay neighbours, and add up along the line, so statics are damped over this many stations.
_MEMORY, _WHOLE_LINE = 8.0, 100.0
# In far offsets: the distances over which structure and velocity are taken to change.
_STRUCTURE_SCALE, _VELOCITY_SCALE = 0.25, 4.0
# A pattern of statics is kept if structure and velocity leave at least this share of it unexplained.
_RESOLVED = 0.04
# Each stage's highest frequency over the dominant one, and the bins over which its pilot trace is mixed.
_STAGES, _SWEEPS = ((1.0, 1.0), (2.0, 0.7)), 2
# The share of the traces held out to test the statics, and by how many deviations their stack must gain.
_HELD_OUT, _BEYOND_CHANCE = 0.2, 1.5
# The squared correlation that one trace reaches with its pilot by chance, coherent noise included.
_CHANCE = 0.3


class Links(NamedTuple):
    """Cross-spectra of neighbouring stations, summed in cells that each have one link and one kind."""

    cross: np.ndarray
    """(cell, frequency)."""
    link: np.ndarray
    """Which pair of stations each cell is of."""
    kind: np.ndarray
    """Which offset class and station distance. Cells of a kind have the same moveout between their traces."""
    difference: csr_array
    """(link, station): the second station's value less the first's. Sources come before receivers."""


def neighbour_statics(traces: np.ndarray, geometry: Geometry, band: Band, limit: float) -> Statics:
    """The statics, within `limit` seconds, that make events run smoothly across balanced traces.

    Two nearby stations record alike, apart from their statics and the moveout between them. At one offset
    that moveout is much the same along the line, so the mean cross-spectrum removes it with no velocity.
    """
    zero, time = Statics.zero(geometry), geometry.time
    frequency = rfftfreq(time.size, time.step)
    # Only short lags matter, so nearby frequencies are summed.
    merged = max(int(time.size * time.step / (12 * limit)), 1)
    used = merged * max(np.sum(frequency < band[1]) // merged, 1)
    omega = 2 * np.pi * frequency[:used].reshape(-1, merged).mean(axis=1)
    links = neighbour_links(np.asarray(rfft(traces))[:, :used].astype(np.complex64), merged, zero, geometry)
    if not len(links.link):
        return zero
    count = links.link.max() + 1
    shifts, trust = np.zeros(len(zero.sources) + len(zero.receivers)), np.ones(count)
    by_link, by_kind = summing(links.link, count), summing(links.kind, links.kind.max() + 1)
    lags = np.linspace(-2 * limit, 2 * limit, 2 * int(np.ceil(16 * limit * band[1])) + 1)
    turns = np.exp(-1j * np.outer(omega, lags)).astype(np.complex64)
    # Start with low frequencies, which cannot skip a cycle.
    for highest in np.geomspace(min(0.2 / limit, band[1]), band[1], _ROUNDS):
        cross = links.cross * np.exp(-((omega / (2 * np.pi * highest)) ** 2) / 2).astype(np.float32)
        turn = np.exp(-1j * np.outer(links.difference @ shifts, omega)).astype(np.complex64)
        aligned = cross * turn[links.link]
        expected = real_times(by_kind, aligned)[links.kind] - aligned
        match = (real_times(by_link, cross * expected.conj()) @ turns).real
        sizes = [by_link @ np.sum(np.abs(v) ** 2, axis=1, dtype=np.float64) for v in (aligned, expected)]
        likeness = match.max(axis=1).clip(0) / np.sqrt(sizes[0] * sizes[1] + 1e-30)
        best = lags[match.argmax(axis=1)]
        trust = _trusted(links.difference, best, likeness**2, 0.25 / highest)
        shifts = _integrated(links.difference, best, trust, _WHOLE_LINE)
    shifts = _integrated(links.difference, links.difference @ shifts, np.sqrt(trust), _MEMORY)
    return zero.plus(*np.split(shifts.clip(-limit, limit), [len(zero.sources)]))


def neighbour_links(spectra: np.ndarray, merged: int, statics: Statics, geometry: Geometry) -> Links:
    """Cross-correlates each station with its next few, averaging `merged` frequencies into one."""
    sides, interval = (statics.sources, statics.receivers), station_interval(geometry)
    crosses, keys, stations = [], [], len(statics.sources) + len(statics.receivers)
    runs = spectra.reshape(len(spectra), -1, merged)
    for moving, fixed, first in ((*sides, 0), (*sides[::-1], len(statics.sources))):
        place = fixed.index.astype(np.int64) * (len(moving) + _NEIGHBOURS) + moving.index
        order = np.argsort(place)
        for step in range(1, _NEIGHBOURS + 1):
            partner = order[np.searchsorted(place[order], place + step).clip(0, len(place) - 1)]
            one = np.flatnonzero(place[partner] == place + step)
            start, end = moving.index[one], moving.index[partner[one]]
            crosses.append(np.vecdot(runs[one], runs[partner[one]]) / merged)
            # By reciprocity the moveout is the same whichever of the two is the source.
            offset = np.floor((moving.x[start] - fixed.x[fixed.index[one]]) / (2 * interval) + 0.25)
            apart = np.rint((moving.x[end] - moving.x[start]) / interval)
            keys.append(np.column_stack([start + first, end + first, offset, apart]).astype(np.int32))
    cells, cell = distinct_rows(np.concatenate(keys))
    (pairs, link), (_, kind) = map(distinct_rows, np.split(cells, 2, axis=1))
    difference = summing(pairs[:, 1], stations).T - summing(pairs[:, 0], stations).T
    cross = real_times(summing(cell, len(cells)), np.concatenate(crosses))
    return Links(cross, link, kind, csr_array(difference))


def _trusted(difference: csr_array, lags: np.ndarray, weight: np.ndarray, tolerance: float) -> np.ndarray:
    """The weights, lowered for lags that are far from what the others imply."""
    trust = weight = weight / (weight.mean() + 1e-30)
    for _ in range(5):
        misfit = difference @ _integrated(difference, lags, trust, _WHOLE_LINE) - lags
        trust = weight / (1 + (misfit / tolerance) ** 2)
    return trust


def _integrated(difference: csr_array, lags: np.ndarray, trust: np.ndarray, memory: float) -> np.ndarray:
    """The least-squares shifts whose differences are the lags, damped over about `memory` stations."""
    pull = (trust.mean() + 1e-9) * np.sum(np.arange(1, _NEIGHBOURS + 1) ** 2) / memory**2
    weighted = difference.T @ diags_array(trust)
    normal = weighted @ difference + pull * eye_array(weighted.shape[0])
    return np.asarray(spsolve(normal.tocsc(), weighted @ lags))


def shifted(traces: Traces, geometry: Geometry, shifts: np.ndarray) -> Any:
    """Applies statics: each trace is made later by its shift in seconds."""
    shifts = shifts.astype(np.float32)
    return rewritten(lambda some, rows: shift_traces(some, geometry.time, shifts[rows]), traces)


def stack_power_statics(
    traces: np.ndarray, geometry: Geometry, moveout: NmoVelocity, limit: float
) -> Statics:
    """The statics, each within `limit` seconds, that maximise the power of the CMP stack.

    Each station in turn takes the lag at which its traces best match a pilot: the stack of all the others,
    mixed along the line to tie together stations that share no midpoint. Some traces are held out of the
    first stage; unless those then stack better too, the statics are zero.
    """
    time, (bins, index) = geometry.time, midpoint_bins(geometry)
    # Statics that are still wrong narrow the band that stacks, so the band is taken generously.
    band = (0.8 * moveout.band[0], 1.3 * moveout.band[1])
    flat, _ = moveout.flatten(balanced(traces, time, band, moveout.frequency), geometry)
    length = fast_length(time.size + round(2 * limit / time.step))
    frequency = rfftfreq(length, time.step)
    frequency = frequency[frequency < 1.1 * band[1]]
    stack, sides = summing(index, bins.size), stations_of(geometry)
    flat *= _coherence_weight(flat, stack, 1 / moveout.frequency / time.step)[index]
    spectra = np.asarray(rfft(flat, length))[:, : len(frequency)].astype(np.complex64)
    omega = (2 * np.pi * frequency).astype(np.float32)
    totals = [np.zeros(len(side)) for side in sides]
    resolved = resolvable(geometry, sides, np.sum(flat**2, axis=1))
    lags = np.linspace(-2 * limit, 2 * limit, 2 * int(np.ceil(32 * limit * moveout.frequency)) + 1)
    turns = np.exp(-1j * np.outer(omega, lags)).astype(np.complex64)

    # Shifts of stations that are hardly ever used twice would only align the noise of single traces.
    solved = [side for side in (0, 1) if np.median(sides[side].fold) >= LEAST_FOLD]

    fold = np.min([np.full(len(index), LEAST_FOLD), *(sides[k].fold[sides[k].index] for k in solved)], axis=0)
    trust = ((fold / LEAST_FOLD) ** 3).astype(np.float32).reshape(-1, 1)
    classes = class_of(geometry.offset, offset_classes(geometry))[0]

    def move(side: int, change: np.ndarray) -> None:
        totals[side] += change
        spectra[...] *= np.exp(-1j * np.outer(change, omega)).astype(np.complex64)[sides[side].index]

    def pilot_of(data: np.ndarray, width: float, own: Any) -> np.ndarray:
        trusted = trust * data
        mixed = gaussian_filter1d(real_times(stack, trusted), width, axis=0, mode="constant")
        return mixed[index] - real_times(own, trusted)

    held = np.random.default_rng(0).random((len(index), 1)) < _HELD_OUT
    for share, width in _STAGES:
        weight = np.exp(-((frequency / max(share * moveout.frequency, band[0])) ** 4))
        kernel = gaussian_filter1d(np.eye(1, 61, 30)[0], width, mode="constant")
        used = slice(int(np.sum(weight > 0.01)))
        # The pilot leaves out a station's own traces, and those of the same offset: they share its noise.
        same_offset = _mixing(classes, index, kernel)
        others = [_mixing(side.index, index, kernel).maximum(same_offset) for side in sides]
        unmoved = spectra[:, used].copy() if held.any() else None
        for side in solved * _SWEEPS:
            stations, data = sides[side], spectra[:, used] * ~held
            pilot = pilot_of(data, width, others[side])
            members = summing(stations.index, len(stations))
            power = ((real_times(members, data * pilot.conj()) * weight[used]) @ turns[used]).real
            sizes = [members @ (np.abs(values) ** 2 @ weight[used]) for values in (data, pilot)]
            likeness = power / np.sqrt(sizes[0] * sizes[1] + 1e-30)[:, None]
            likeness += _CHANCE * _plausibility(likeness, totals[side][:, None] + lags, stations.fold)
            # Single traces at the line's ends have only each other in the pilot, and would drift off.
            move(side, (stations.fold > 1) * _best_lags(likeness, lags, totals[side], limit))
        for side, kept in enumerate(resolved(*totals)):
            move(side, kept - totals[side])
        if unmoved is not None:
            before, after = (
                ((data * pilot_of(data * ~held, width, others[0]).conj()).real @ weight[used])[held[:, 0]]
                for data in (unmoved, spectra[:, used])
            )
            if np.sum(after - before) <= _BEYOND_CHANCE * np.linalg.norm(after - before):
                return Statics.zero(geometry)
            held[:] = False
    return Statics(*sides, totals[0].clip(-limit, limit), totals[1].clip(-limit, limit))


def _coherence_weight(flat: np.ndarray, stack: csr_array, period: float) -> np.ndarray:
    """A (CMP, time) weight that is high where events stack already, so that noise counts for less."""
    parts = semblance_of_sums(stack @ flat, stack @ flat**2, stack @ (flat != 0).astype(np.float32), extra=2)
    coherent, total = (gaussian_filter(part, (12, period)) for part in parts)
    semblance = coherent.clip(0) / (total + 0.1 * total.mean() + 1e-30)
    return np.sqrt(semblance / (semblance.mean() + 1e-30) + 0.2)


def _mixing(group: np.ndarray, index: np.ndarray, kernel: np.ndarray) -> csr_array:
    """The matrix that gives what the traces of each trace's own group add to its pilot."""
    half = len(kernel) // 2
    keys, cell = np.unique(group.astype(int) * (index.max() + 2 * half + 1) + index, return_inverse=True)
    taps = np.flatnonzero(kernel > 1e-4 * kernel.max())
    wanted = keys[:, None] + taps - half
    other = np.searchsorted(keys, wanted).clip(0, len(keys) - 1)
    row, tap = np.nonzero(keys[other] == wanted)
    mixing = csr_array((kernel[taps[tap]].astype(np.float32), (row, other[row, tap])), (len(keys),) * 2)
    return mixing[cell] @ summing(cell, len(keys))


def _plausibility(likeness: np.ndarray, away: np.ndarray, fold: np.ndarray) -> np.ndarray:
    """A log prior to add to the correlations, so that a chance peak moves no station.

    `away` is the static that each lag would give. The prior is as wide as the line's statics are scattered.
    """
    best, wanted = likeness.max(axis=1).clip(1e-3, 1), away[np.arange(len(away)), likeness.argmax(axis=1)]
    # Stations that see no reflection prefer a random lag, so they get little weight.
    scatter = np.quantile(np.abs(wanted - np.median(wanted)), 0.5, weights=best**2, method="inverted_cdf")
    width = max(1.48 * float(scatter), away[0, 1] - away[0, 0])
    # Heavy tails, so that a clear correlation still wins a rare large static.
    surprise = 2 * np.log1p((away / (2 * width)) ** 2)
    return ((1 - best**2) / (best * fold))[:, None] * (surprise.max() - surprise)


def _best_lags(power: np.ndarray, lags: np.ndarray, total: np.ndarray, limit: float) -> np.ndarray:
    """The peak of each station's correlation. Of two that are nearly equal, the smaller static wins."""
    size = np.abs(total[:, None] + lags) / limit
    scale = np.ptp(power, axis=1, keepdims=True) / 2
    peaks = (power >= np.roll(power, 1, 1)) & (power > np.roll(power, -1, 1)) & (size <= 1) & (power > 0)
    peaks[:, [0, -1]] = False
    best, rows = np.where(peaks, power - 0.4 * scale * size**2, -np.inf).argmax(axis=1), np.arange(len(power))
    return peaks[rows, best] * (lags[best] + peak_fraction(power, best) * (lags[1] - lags[0]))


def resolvable(geometry: Geometry, sides: tuple[StationIndex, StationIndex], weight: np.ndarray) -> Callable:
    """Returns a function that removes from source and receiver statics what could be geology.

    A pattern of statics delays a CMP's traces partly alike, as structure does, and partly with the square of
    offset, as velocity does. Only the rest is evidence for it (Wiggins, Larner and Wisecup, 1976): a tilt, a
    bow and wavelengths of several spreads have next to none. `weight` is how much each trace counts.
    """
    weight = weight / (weight.mean() + 1e-30) + 0.01
    distance, along = np.abs(geometry.offset), geometry.midpoint - geometry.midpoint.min()
    reach = float(np.quantile(distance, 0.9, weights=weight, method="inverted_cdf")) + 1e-9

    def smooth(spacing: float) -> csr_array:
        count = max(round(along.max() / spacing), 1)
        return BSpline.design_matrix(along * count / (along.max() + 1e-9), np.arange(-2.0, count + 4), 2)

    moveout = diags_array((distance / reach) ** 2) @ smooth(_VELOCITY_SCALE * reach)
    geology = hstack([smooth(_STRUCTURE_SCALE * reach), moveout])
    solved = [side for side in sides if np.median(side.fold) >= LEAST_FOLD]
    stations = hstack([summing(side.index, len(side)).T for side in solved])
    pairs = (stations, stations), (stations, geology), (geology, geology)
    own, cross, other = ((a.T @ diags_array(weight) @ b).toarray() for a, b in pairs)
    size = np.sqrt(own.diagonal())
    evidence = own - cross @ np.linalg.pinv(other, 1e-10, hermitian=True) @ cross.T
    shares, patterns = np.linalg.eigh(evidence / np.outer(size, size))
    hidden = patterns[:, shares < _RESOLVED]

    def kept(*shifts: np.ndarray) -> list[np.ndarray]:
        both = np.concatenate([one for one, side in zip(shifts, sides, strict=True) if side in solved])
        parts = np.split(both - hidden @ (both * size @ hidden) / size, [len(solved[0])])
        return [parts[solved.index(side)] if side in solved else np.zeros(len(side)) for side in sides]

    return kept
