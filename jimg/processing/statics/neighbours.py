"""Short-wavelength statics from the delays between neighbouring stations, with no velocity.

Two nearby receivers record a shot alike, apart from their statics and the moveout between them. That moveout,
of whatever waves, is much the same along the line at one offset. So the line's mean cross-spectrum at that
offset is a matched filter for it, and what is left is the difference of the statics. Sources likewise.
"""

from typing import NamedTuple

import numpy as np
from scipy.fft import rfft, rfftfreq
from scipy.sparse import csr_array, diags_array, eye_array
from scipy.sparse.linalg import spsolve

from jimg.core.arrays import summing
from jimg.core.geometry import Geometry
from jimg.processing.statics.stations import Statics, station_interval
from jimg.signal.filters import Band

# Each station is compared with so many of the next, so that one skipped cycle is outvoted.
_NEIGHBOURS, _ROUNDS = 4, 10
# Dips delay neighbours too, and add up along the line: a static is forgotten over about this many stations.
_MEMORY, _WHOLE_LINE = 8.0, 100.0


class Links(NamedTuple):
    """A cell holds the traces of one link, a pair of stations, that have one kind of moveout."""

    cross: np.ndarray
    """(cell, frequency)."""
    link: np.ndarray
    kind: np.ndarray
    difference: csr_array
    """(link, station): the second station's value less the first's. Sources come before receivers."""


def neighbour_statics(traces: np.ndarray, geometry: Geometry, band: Band, limit: float) -> Statics:
    """The shifts, within `limit` seconds, that make events run smoothly across whitened, balanced traces."""
    none, time = Statics.zero(geometry), geometry.time
    frequency = rfftfreq(time.size, time.step)
    # Only short lags matter, so nearby frequencies are summed.
    merged = max(int(time.size * time.step / (12 * limit)), 1)
    used = merged * max(np.sum(frequency < band[1]) // merged, 1)
    omega = 2 * np.pi * frequency[:used].reshape(-1, merged).mean(axis=1)
    links = neighbour_links(np.asarray(rfft(traces))[:, :used].astype(np.complex64), merged, none, geometry)
    if not len(links.link):
        return none
    count = links.link.max() + 1
    shifts, trust = np.zeros(len(none.sources) + len(none.receivers)), np.ones(count)
    by_link, by_kind = summing(links.link, count), summing(links.kind, links.kind.max() + 1)
    lags = np.linspace(-2 * limit, 2 * limit, 2 * int(np.ceil(16 * limit * band[1])) + 1)
    turns = np.exp(-1j * np.outer(omega, lags)).astype(np.complex64)
    # Low frequencies go first: only they add up in the mean while the statics are unknown.
    for highest in np.geomspace(min(0.2 / limit, band[1]), band[1], _ROUNDS):
        cross = links.cross * np.exp(-((omega / (2 * np.pi * highest)) ** 2) / 2).astype(np.float32)
        turn = np.exp(-1j * np.outer(links.difference @ shifts, omega)).astype(np.complex64)
        aligned = cross * turn[links.link]
        expected = (by_kind @ aligned)[links.kind] - aligned
        match = ((by_link @ (cross * expected.conj())) @ turns).real
        sizes = [by_link @ np.sum(np.abs(v) ** 2, axis=1, dtype=np.float64) for v in (aligned, expected)]
        likeness = match.max(axis=1).clip(0) / np.sqrt(sizes[0] * sizes[1] + 1e-30)
        best = lags[match.argmax(axis=1)]
        trust = _trusted(links.difference, best, likeness**2, 0.25 / highest)
        shifts = _integrated(links.difference, best, trust, _WHOLE_LINE)
    shifts = _integrated(links.difference, links.difference @ shifts, np.sqrt(trust), _MEMORY)
    return none.plus(*np.split(shifts.clip(-limit, limit), [len(none.sources)]))


def neighbour_links(spectra: np.ndarray, merged: int, statics: Statics, geometry: Geometry) -> Links:
    sides, interval = (statics.sources, statics.receivers), station_interval(geometry)
    crosses, keys, stations = [], [], len(statics.sources) + len(statics.receivers)
    for moving, fixed, first in ((*sides, 0), (*sides[::-1], len(statics.sources))):
        place = fixed.index.astype(np.int64) * (len(moving) + _NEIGHBOURS) + moving.index
        order = np.argsort(place)
        for step in range(1, _NEIGHBOURS + 1):
            partner = order[np.searchsorted(place[order], place + step).clip(0, len(place) - 1)]
            one = np.flatnonzero(place[partner] == place + step)
            start, end = moving.index[one], moving.index[partner[one]]
            cross = spectra[partner[one]] * spectra[one].conj()
            crosses.append(cross.reshape(len(one), cross.shape[1] // merged, merged).mean(axis=-1))
            # By reciprocity the moveout is the same whichever of the two is the source.
            offset = np.floor((moving.x[start] - fixed.x[fixed.index[one]]) / (2 * interval) + 0.25)
            apart = np.rint((moving.x[end] - moving.x[start]) / interval)
            keys.append(np.column_stack([start + first, end + first, offset, apart]).astype(np.int32))
    cells, cell = np.unique(np.concatenate(keys), axis=0, return_inverse=True)
    (pairs, link), (_, kind) = (np.unique(v, axis=0, return_inverse=True) for v in np.split(cells, 2, axis=1))
    difference = summing(pairs[:, 1], stations).T - summing(pairs[:, 0], stations).T
    cross = summing(cell.ravel(), len(cells)) @ np.concatenate(crosses)
    return Links(cross, link.ravel(), kind.ravel(), csr_array(difference))


def _trusted(difference: csr_array, lags: np.ndarray, weight: np.ndarray, tolerance: float) -> np.ndarray:
    """The weights, lowered for lags that are far from what the others imply."""
    trust = weight = weight / (weight.mean() + 1e-30)
    for _ in range(5):
        misfit = difference @ _integrated(difference, lags, trust, _WHOLE_LINE) - lags
        trust = weight / (1 + (misfit / tolerance) ** 2)
    return trust


def _integrated(difference: csr_array, lags: np.ndarray, trust: np.ndarray, memory: float) -> np.ndarray:
    """The shifts whose differences are the lags, forgotten over about `memory` stations."""
    pull = (trust.mean() + 1e-9) * np.sum(np.arange(1, _NEIGHBOURS + 1) ** 2) / memory**2
    weighted = difference.T @ diags_array(trust)
    normal = weighted @ difference + pull * eye_array(weighted.shape[0])
    return np.asarray(spsolve(normal.tocsc(), weighted @ lags))
