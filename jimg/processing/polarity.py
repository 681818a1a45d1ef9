"""Finding reversed geophones and shots, and the opposite blows of a shear source."""

import numpy as np
from scipy.fft import rfft, rfftfreq
from scipy.ndimage import uniform_filter1d
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import spsolve

from jimg.core.arrays import real_times, summing
from jimg.core.geometry import Geometry, Survey
from jimg.core.grid import Axis
from jimg.processing.residual_statics import neighbour_links
from jimg.processing.stations import Statics, StationIndex, station_interval
from jimg.signal.filters import Band
from jimg.signal.patches import map_traces

# The longest delay between neighbours, in periods of the band's middle.
_LAG = 1.0
# A match counts in full from so many deviations above chance.
_SURE = 10.0
# The least share by which a reversed station's troughs beat its peaks, and the fewest links that say so.
_CLEAR, _FEWEST_LINKS = 0.15, 1.5
# The weight of a station's recorded sign, relative to a perfect match with a neighbour.
_AS_RECORDED = 0.01


def _whitened(traces: np.ndarray, time: Axis, band: Band) -> tuple[np.ndarray, np.ndarray, int]:
    """Spectra after AGC and whitening, so that a correlation has one clear peak.

    Also returns the frequencies, and how many of them may be summed when only short lags matter.
    """
    frequency, period = rfftfreq(time.size, time.step), 1 / np.sqrt(band[0] * band[1])
    merged = max(int(time.size * time.step / (8 * _LAG * period)), 1)
    used = merged * max(np.sum(frequency < band[1]) // merged, 1)

    def some(rows: np.ndarray) -> np.ndarray:
        unit = traces[rows] / np.abs(traces[rows]).max(axis=1, keepdims=True).clip(1e-36)
        level = uniform_filter1d(np.abs(unit), max(round(3 * period / time.step), 3), axis=1) + 1e-3
        spectra = np.asarray(rfft((unit / level).astype(np.float32)))[:, :used] * (frequency[:used] > band[0])
        size = uniform_filter1d(np.abs(spectra), 2 * merged + 1, axis=1)
        return spectra / (size + 0.05 * size.max(axis=1, keepdims=True) + 1e-30)

    return map_traces(some, traces.shape), frequency[:used], merged


def _peaks(cross: np.ndarray, frequency: np.ndarray, band: Band) -> tuple[np.ndarray, np.ndarray]:
    """How far each correlation's peak beats its trough, from -1 to 1; and the phase that aligns the two."""
    longest = _LAG / np.sqrt(band[0] * band[1])
    lags = np.linspace(-longest, longest, 2 * int(8 * longest * band[1]) + 3)
    turns = np.exp(-2j * np.pi * np.outer(frequency, lags)).astype(np.complex64)
    match = (cross @ turns).real
    peak, trough = match.max(axis=1), -match.min(axis=1)
    best = np.maximum(peak, trough) + 1e-30
    return (peak - trough) / best, np.sign(peak - trough)[:, None] * turns.T[np.abs(match).argmax(axis=1)]


def opposite_blows(survey: Survey, band: Band) -> tuple[np.ndarray, int]:
    """A sign for each trace that makes the blows at a station agree with its first, and how many it flips."""
    geometry, signs, count = survey.geometry, np.ones(len(survey.geometry), np.float32), 0
    receiver = StationIndex.at(geometry.receiver).index
    for rows in StationIndex.at(geometry.source).members(receiver):
        first = np.searchsorted(receiver[rows], receiver[rows])
        blow = np.arange(len(rows)) - first
        # A few repeats are a station that was surveyed twice, or a marine shot that lay on another.
        if np.sum(blow > 0) < len(rows) / 3:
            continue
        spectra, frequency, _ = _whitened(survey.traces[rows], geometry.time, band)
        cross = summing(blow, blow.max() + 1) @ (spectra * spectra[first].conj())
        chance = np.sqrt(np.bincount(blow) * len(frequency) / 2)
        evidence, turn = _peaks(cross, frequency, band)
        opposite = (evidence < -_CLEAR) & (np.sum(cross * turn, axis=1).real > _SURE / 2 * chance)
        signs[rows[opposite[blow]]] = -1
        count += int(opposite.sum())
    return signs, count


def station_signs(traces: np.ndarray, geometry: Geometry, band: Band) -> Statics:
    """The polarity of each source and receiver: -1 if it is reversed against its neighbours, and else 1.

    A static of half a period also makes a trace unlike its neighbour, but at some lag their correlation
    still has a peak. A reversal makes that a trough.
    """
    zero, (spectra, frequency, merged) = Statics.zero(geometry), _whitened(traces, geometry.time, band)
    links, frequency = neighbour_links(spectra, merged, zero, geometry), frequency.reshape(-1, merged).mean(1)
    if not len(links.link):
        return zero.plus(np.ones(1), np.ones(1))
    by_link, by_kind = (summing(index, index.max() + 1) for index in (links.link, links.kind))
    turn, evidence, products = np.ones((links.link.max() + 1, 1), np.complex64), np.zeros(0), links.cross
    for _ in range(3):
        aligned = links.cross * turn[links.link]
        products = links.cross * (real_times(by_kind, aligned)[links.kind] - aligned).conj()
        evidence, turn = _peaks(real_times(by_link, products), frequency, band)
    chance = np.sqrt(by_link @ np.sum(np.abs(products) ** 2, axis=1, dtype=np.float64) / 2) + 1e-30
    deviations = np.sum(by_link @ products * turn, axis=1).real / chance
    trust = (2 * deviations / _SURE - 1).clip(0, 1)
    # The mean cross-spectrum's sign is arbitrary: choose it so that most stations are not reversed.
    x = np.concatenate([zero.sources.x, zero.receivers.x]) / station_interval(geometry)
    apart = np.rint(np.abs(links.difference @ x)).astype(int)
    evidence *= np.sign(np.bincount(apart, trust * evidence))[apart]
    signs = _agreeing(abs(links.difference), trust * evidence, trust)
    return zero.plus(*np.split(signs, [len(zero.sources)]))


def _agreeing(ends: csr_array, evidence: np.ndarray, trust: np.ndarray) -> np.ndarray:
    """The signs that best fit the evidence of the links, whose stations are marked in `ends`."""
    pairs = ends.T @ diags_array(evidence) @ ends
    pull = ends.T @ (np.abs(evidence) + evidence) + _AS_RECORDED
    flipped = np.asarray(spsolve((diags_array(pull) - pairs).tocsc(), np.ones(len(pull)))) < 0
    # A run of flipped stations is tested on its links to the stations outside it.
    run = np.cumsum(np.diff(flipped, prepend=False)) * flipped
    leaving = (ends @ summing(run, run.max() + 1).T) == 1
    against, links = (leaving.T @ values for values in (evidence, trust))
    return np.where(flipped & ((against < -_CLEAR * links) & (links > _FEWEST_LINKS))[run], -1.0, 1.0)
