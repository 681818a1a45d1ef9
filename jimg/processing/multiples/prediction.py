"""Surface multiples as sums over the point where they bounce off the sea surface.

At one frequency, let D hold the trace between every two stations, and G the wave that a floor of unit
reflectivity sends from one to the other. For a shot's row d of D, and its row g of G:

    p D                             SRME, where p is an estimate of the shot's primaries
    R (d - w) G + R g D + R² g D G  the water layer's multiples; w is the floor's own reflection

The three terms are the receiver side, the source side, and what those two count twice.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
from scipy.fft import irfft, rfft

from jimg.core.arrays import smoothstep
from jimg.processing.multiples.regular_shots import PredictionGrid, StreamerShot

# Delays are rounded to this fraction of a period, so that their phases can be looked up.
_DELAY_STEP = 1 / 64
# A matrix is built this many columns, and this many elements, at a time.
_COLUMNS, _ELEMENTS = 48, 2**17

_Matrix = Callable[[slice, tuple], np.ndarray]
"""(frequencies, rows, columns), given the frequencies and an index into pairs of stations."""
_Spectra = Sequence[tuple[np.ndarray, np.ndarray]]
"""Each shot's (lags, frequencies) spectra and their midpoints, from `PredictionGrid.spectra`."""


class MultiplePrediction:
    """The predictions for a run of neighbouring shots. Each is (shots, lags, frequencies).

    Args:
        shots: Those to predict for, by increasing x. Each is taken to lie at its nearest station.
        spectra: Of all the shots whose midpoints lie under the run.
    """

    def __init__(self, grid: PredictionGrid, shots: Sequence[StreamerShot], spectra: _Spectra) -> None:
        margin, lags = grid.aperture, np.arange(grid.lags)
        self._grid, self._margin = grid, margin
        self._sources = margin + np.rint([(s.x - shots[0].x) / grid.spacing for s in shots]).astype(int)
        stations = np.arange(self._sources[-1] + grid.lags)
        # By reciprocity a pair of stations is named by their lag and the first of them. One more pair, of
        # zeros, stands for all that are further apart than the streamer is long.
        starts = np.cumsum(np.append(0, len(stations) - lags))
        apart = np.abs(stations[:, None] - stations)
        first = np.minimum(stations[:, None], stations)
        self._pair = np.minimum(starts[np.minimum(apart, grid.lags)] + first, starts[-1])
        lag = np.repeat(lags, np.diff(starts))
        midpoint = shots[0].x + grid.spacing * (np.arange(starts[-1]) - starts[lag] - margin + lag / 2)
        echo = grid.floor.reflection_time(midpoint, grid.spacing * lag)
        self._data = _between_shots(grid, spectra, midpoint, echo, starts)
        self._echo = np.append(echo, grid.time.end)[self._pair]
        self._water = _water_kernel(grid, self._echo, grid.spacing * apart)
        # Bounces far behind the source or past the receiver would cancel each other, were they not aliased.
        self._past_source = smoothstep((stations - self._sources[:, None] + margin) / (0.6 * margin))
        self._short_of_receiver = smoothstep((stations - stations[:, None] + margin) / (0.6 * margin))
        self._own = self._recorded(slice(None), (self._sources,))
        self._terms: list[np.ndarray] = []

    def water_layer(self) -> np.ndarray:
        """The receiver side, the source side and both, stacked, for a floor of unit reflectivity."""
        grid = self._grid
        time, count = grid.time, len(grid.omega)
        below = np.zeros_like(self._own)
        for k, source in enumerate(self._sources):
            near = slice(source - self._margin, source + grid.lags)
            keep = smoothstep((time.values[:, None] - self._echo[source, near]) / grid.period - 0.8)
            traces = np.asarray(irfft(self._own[:, k, near], time.size, axis=0))
            below[:, k, near] = np.asarray(rfft(traces * keep, axis=0))[:count]
        (source_side,) = self._sum([self._water(slice(None), (self._sources,))], self._recorded)
        receiver_side, both = self._sum([below, source_side], self._water)
        self._terms = [receiver_side, source_side, both]
        return np.stack([self._gathers(term) for term in self._terms])

    def from_data(self, reflectivity: float) -> np.ndarray:
        """SRME, after `water_layer`. Primaries on one side give each order its true amplitude."""
        receiver_side, source_side, both = self._terms
        primaries = self._own + reflectivity * (receiver_side + source_side + reflectivity * both)
        return self._gathers(self._sum([primaries], self._recorded)[0])

    def _recorded(self, frequencies: slice, pairs: tuple) -> np.ndarray:
        return self._data[frequencies].take(self._pair[pairs], axis=1)

    def _sum(self, fields: list[np.ndarray], matrix: _Matrix) -> list[np.ndarray]:
        """Each (frequencies, shots, stations) field times a matrix, of which only the band is built."""
        lags, margin, sources = self._grid.lags, self._margin, self._sources
        sums = [np.zeros_like(field) for field in fields]
        for start in range(0, len(self._pair), _COLUMNS):
            end = start + _COLUMNS
            first, last = np.searchsorted(sources, [start - lags, end + margin])
            shots, receivers = slice(first, last), slice(start, end)
            bounces = slice(max(start - lags, 0), end + margin)
            taper = self._short_of_receiver[bounces, receivers]
            step = max(_ELEMENTS // taper.size, 1)
            for low in range(0, len(self._data), step):
                band = slice(low, low + step)
                block = matrix(band, (bounces, receivers)) * taper
                for field, total in zip(fields, sums, strict=True):
                    tapered = field[band, shots, bounces] * self._past_source[shots, bounces]
                    total[band, shots, receivers] = tapered @ block
        return sums

    def _gathers(self, rows: np.ndarray) -> np.ndarray:
        return np.stack([rows[:, k, s : s + self._grid.lags].T for k, s in enumerate(self._sources)])


def _phases(omega: np.ndarray, delays: np.ndarray, period: float) -> tuple[np.ndarray, np.ndarray]:
    """A (delays, frequencies) table of phase shifts, and the row of each of `delays`."""
    step = _DELAY_STEP * period
    index = np.rint(delays / step).astype(np.intp)
    table = np.exp(-1j * step * np.arange(index.min(), index.max() + 1)[:, None] * omega)
    return table.astype(np.complex64), index - index.min()


def _water_kernel(grid: PredictionGrid, echo: np.ndarray, distance: np.ndarray) -> _Matrix:
    """G: Rayleigh's integral from the mirror image of a station."""
    velocity, echo = grid.floor.velocity, echo.clip(grid.period / 2, grid.time.end)
    cosine = np.sqrt((1 - (distance / velocity / echo) ** 2).clip(0))
    # Grazing rays would be aliased, and carry little.
    amplitude = cosine * smoothstep(cosine / 0.3) * grid.spacing / (velocity * np.sqrt(2 * np.pi * echo))
    amplitude = np.where(echo < grid.time.end, amplitude, 0).astype(np.float32)
    table, index = _phases(grid.omega, echo, grid.period)
    table = np.ascontiguousarray((table * np.sqrt(1j * grid.omega)).T, np.complex64)
    return lambda frequencies, pairs: table[frequencies].take(index[pairs], axis=1) * amplitude[pairs]


def _between_shots(
    grid: PredictionGrid, spectra: _Spectra, midpoint: np.ndarray, echo: np.ndarray, starts: np.ndarray
) -> np.ndarray:
    """(frequencies, pairs): each offset interpolated between shots, along the floor.

    Past the last shot its traces are repeated, so a line of few shots is taken as locally flat.
    """
    known = np.array([midpoints for _, midpoints in spectra])
    known_echo = grid.floor.reflection_time(known, grid.spacing * np.arange(grid.lags))
    sections = [slice(start, end) for start, end in pairwise(starts)]
    donors, weights = np.zeros((2, len(echo)), int), np.zeros((2, len(echo)), np.float32)
    delays = np.zeros(donors.shape)
    for lag, pairs in enumerate(sections):
        order = np.argsort(known[:, lag])
        position = np.interp(midpoint[pairs], known[order, lag], np.arange(len(order)))
        donors[:, pairs] = order[np.floor(position).astype(int)], order[np.ceil(position).astype(int)]
        weights[:, pairs] = 1 - position % 1, position % 1
        delays[:, pairs] = echo[pairs] - known_echo[donors[:, pairs], lag]
    table, shift = _phases(grid.omega, delays, grid.period)
    data = np.zeros((len(grid.omega), len(echo) + 1), np.complex64)
    for lag, pairs in enumerate(sections):
        moved = np.array([values[lag] for values, _ in spectra])[donors[:, pairs]]
        moved *= table[shift[:, pairs]] * weights[:, pairs, None]
        data[:, pairs] = (moved[0] + moved[1]).T
    return data
