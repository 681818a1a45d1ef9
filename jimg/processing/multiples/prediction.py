"""Surface multiples as sums over the point where they bounce off the sea surface.

At one frequency, let D hold the trace between every two stations, and G the wave that a floor of unit
reflectivity sends from one to the other. For a shot's row d of D, and its row g of G:

    p D                             SRME, where p is an estimate of the shot's primaries
    R (d - w) G + R g D + R² g D G  the water layer's multiples; w is the floor's own reflection

The three terms are the receiver side, the source side, and what those two count twice.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.fft import irfft, rfft

from jimg.processing.multiples.regular_shots import Frame, Shot
from jimg.processing.multiples.sampling import ramp

# Delays are rounded to this fraction of a period, so that their phases can be looked up.
_DELAY_STEP = 1 / 64
# The number of matrix elements built at a time.
_ELEMENTS = 2**20


def aperture(frame: Frame) -> int:
    """How many stations beyond a source or a receiver a bounce may lie: Fresnel zones, and more for dip."""
    floor = frame.floor
    path = floor.velocity * float(floor.time.max())
    fresnel = math.sqrt(floor.velocity * frame.period * path)
    return max(math.ceil((2 * fresnel + 2 * min(floor.steepest, 0.3) * path) / frame.spacing), 8)


class Bounces:
    """The predictions for a run of neighbouring shots. Each is (shots, lags, frequencies).

    Args:
        shots: Those to predict for, by increasing x. Each is taken to lie at its nearest station.
        spectra: From `Frame.spectra`, of all the shots near enough to help.
    """

    def __init__(
        self, frame: Frame, shots: Sequence[Shot], spectra: Sequence[tuple[np.ndarray, np.ndarray]]
    ) -> None:
        margin, lags = aperture(frame), np.arange(frame.lags)
        self._frame = frame
        self._sources = margin + np.rint([(s.x - shots[0].x) / frame.spacing for s in shots]).astype(int)
        stations = np.arange(self._sources[-1] + frame.lags)
        # By reciprocity a pair of stations is named by the first of them and their lag.
        apart = np.abs(stations[:, None] - stations)
        first = np.minimum(stations[:, None], stations)
        self._pair = first * frame.lags + np.minimum(apart, frame.lags - 1)
        self._pair[apart >= frame.lags] = len(stations) * frame.lags
        midpoint = shots[0].x + frame.spacing * (stations[:, None] - margin + lags / 2)
        echo = frame.floor.reflection_time(midpoint, frame.spacing * lags)
        self._data = _between_shots(frame, spectra, midpoint, echo)
        self._echo = np.append(echo, frame.time.end)[self._pair]
        self._water = _water_kernel(frame, self._echo, frame.spacing * apart)
        self._taper = ramp((stations - self._sources[:, None] + margin) / (0.6 * margin))
        self._own = self._data[:, self._pair[self._sources]]
        self._terms: list[np.ndarray] = []

    def water_layer(self) -> np.ndarray:
        """The receiver side, the source side and both, stacked, for a floor of unit reflectivity."""
        frame, water = self._frame, self._water
        time, count = frame.time, len(frame.omega)
        below = np.empty_like(self._own)
        for k, echo in enumerate(self._echo[self._sources]):
            keep = ramp((time.values[:, None] - echo) / frame.period - 0.8)
            below[:, k] = np.asarray(rfft(irfft(self._own[:, k], time.size, axis=0) * keep, axis=0))[:count]
        source_side = self._sum(water(slice(None), self._sources), self._recorded)
        both = self._sum(np.concatenate([below, source_side], axis=1), lambda f: water(f, slice(None)))
        self._terms = [both[:, : len(self._sources)], source_side, both[:, len(self._sources) :]]
        return np.stack([self._gathers(term) for term in self._terms])

    def from_data(self, reflectivity: float) -> np.ndarray:
        """SRME, after `water_layer`. Primaries on one side give each order its true amplitude."""
        receiver_side, source_side, both = self._terms
        primaries = self._own + reflectivity * (receiver_side + source_side + reflectivity * both)
        return self._gathers(self._sum(primaries, self._recorded))

    def _recorded(self, frequencies: slice) -> np.ndarray:
        return self._data[frequencies].take(self._pair, axis=1)

    def _sum(self, rows: np.ndarray, matrix: Callable[[slice], np.ndarray]) -> np.ndarray:
        rows = rows * np.tile(self._taper, (rows.shape[1] // len(self._taper), 1))
        step = max(_ELEMENTS // self._pair.size, 1)
        chunks = (slice(start, start + step) for start in range(0, len(rows), step))
        return np.concatenate([rows[chunk] @ matrix(chunk) for chunk in chunks])

    def _gathers(self, rows: np.ndarray) -> np.ndarray:
        return np.stack([rows[:, k, s : s + self._frame.lags].T for k, s in enumerate(self._sources)])


def _phases(omega: np.ndarray, delays: np.ndarray, period: float) -> tuple[np.ndarray, np.ndarray]:
    """A (delays, frequencies) table of phase shifts, and the row of each of `delays`."""
    step = _DELAY_STEP * period
    index = np.rint(delays / step).astype(np.intp)
    table = np.exp(-1j * step * np.arange(index.min(), index.max() + 1)[:, None] * omega)
    return table.astype(np.complex64), index - index.min()


def _water_kernel(
    frame: Frame, echo: np.ndarray, distance: np.ndarray
) -> Callable[[slice, slice | np.ndarray], np.ndarray]:
    """G for some frequencies and rows: Rayleigh's integral from the mirror image of a station."""
    velocity, echo = frame.floor.velocity, echo.clip(frame.period / 2, frame.time.end)
    cosine = np.sqrt((1 - (distance / velocity / echo) ** 2).clip(0))
    # Grazing rays would be aliased, and carry little.
    amplitude = cosine * ramp(cosine / 0.3) * frame.spacing / (velocity * np.sqrt(2 * np.pi * echo))
    amplitude = np.where(echo < frame.time.end, amplitude, 0).astype(np.float32)
    table, index = _phases(frame.omega, echo, frame.period)
    table = np.ascontiguousarray((table * np.sqrt(1j * frame.omega)).T, np.complex64)
    return lambda frequencies, rows: table[frequencies].take(index[rows], axis=1) * amplitude[rows]


def _between_shots(
    frame: Frame, spectra: Sequence[tuple[np.ndarray, np.ndarray]], midpoint: np.ndarray, echo: np.ndarray
) -> np.ndarray:
    """(frequencies, pairs and one of zeros): each offset interpolated between shots, along the floor.

    Past the last shot its traces are repeated, so a line of few shots is taken as locally flat.
    """
    known = np.array([midpoints for _, midpoints in spectra])
    known_echo = frame.floor.reflection_time(known, frame.spacing * np.arange(frame.lags))
    donors, weights = np.zeros((2, *midpoint.shape), int), np.zeros((2, *midpoint.shape), np.float32)
    for lag in range(frame.lags):
        order = np.argsort(known[:, lag])
        position = np.interp(midpoint[:, lag], known[order, lag], np.arange(len(order)))
        donors[..., lag] = order[np.floor(position).astype(int)], order[np.ceil(position).astype(int)]
        weights[..., lag] = 1 - position % 1, position % 1
    table, shift = _phases(frame.omega, echo - known_echo[donors, np.arange(frame.lags)], frame.period)
    data = np.zeros((len(frame.omega), midpoint.size + 1), np.complex64)
    for lag in range(frame.lags):
        section = np.array([values[lag] for values, _ in spectra])
        moved = section[donors[..., lag]] * table[shift[..., lag]] * weights[..., lag, None]
        data[:, lag : -1 : frame.lags] = (moved[0] + moved[1]).T
    return data
