"""Adaptive subtraction: matches predicted multiples to the recorded ones, without fitting the primaries.

A long filter, shared by many traces, supplies the wavelet. Short local filters then correct amplitude, phase
and time, and are held to the shared answer wherever the data hold much that no prediction explains.
"""

import math

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import irfft, rfft, rfftfreq

from jimg.core.arrays import fast_length
from jimg.signal.smoothing import running_mean

# Local filters sit this many periods apart; each sees the cells on all four sides of it.
_CELL_PERIODS = 2.5
# A local filter's damping, as a share of the energy that it leaves unexplained.
_DAMPING = 0.5
_MOST_EQUATIONS = 60_000


def balancing(traces: np.ndarray, period: float) -> np.ndarray:
    """Weights that even out a gather's amplitude. `period` is in samples, here and below."""
    power = running_mean(traces**2, (1, round(8 * period)))
    power = np.maximum(power, running_mean(power, (9, 1)))
    return 1 / np.sqrt(power + 1e-2 * np.median(power.mean(axis=1)) + 1e-30)


def robust_fit(columns: np.ndarray, target: np.ndarray, damping: float = 1e-3) -> np.ndarray:
    """The mix of (columns, equations) nearest to `target`, discounting large misfits: the primaries."""
    weights, mix = np.ones_like(target), np.zeros(len(columns), np.float32)
    for _ in range(3):
        weighted = columns * weights
        normal = (weighted @ columns.T).astype(np.float64)
        normal += (damping * np.trace(normal) / len(normal) + 1e-30) * np.eye(len(normal))
        mix = np.linalg.solve(normal, weighted @ target).astype(np.float32)
        misfit = (target - mix @ columns) ** 2
        weights = 1 / np.sqrt(1 + misfit / (0.3 * misfit.mean() + 1e-30))
    return mix


def shared_filter(model: np.ndarray, traces: np.ndarray, weights: np.ndarray, reach: int) -> np.ndarray:
    """The one filter, with lags to `reach` either way, that turns `model` into the multiples of `traces`."""
    every = math.ceil(model.size / _MOST_EQUATIONS)
    model, traces, weights = model[::every], traces[::every], weights[::every]
    lagged = sliding_window_view(np.pad(model, ((0, 0), (reach, reach))), model.shape[1], axis=1)
    columns = (lagged.swapaxes(0, 1) * weights).reshape(2 * reach + 1, -1)
    return robust_fit(columns, (traces * weights).ravel(), 1e-4)[::-1]


def filtered(models: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """Convolves along time with a centred filter."""
    return scipy.signal.fftconvolve(models, taps.reshape((1,) * (models.ndim - 1) + (-1,)), "same", axes=-1)


def match_locally(
    models: np.ndarray, shared: np.ndarray, traces: np.ndarray, weights: np.ndarray, period: float, width: int
) -> np.ndarray:
    """A gather's multiples: the `shared` estimate, corrected with (models, traces, samples) of its size.

    The filters sit `width` traces apart.
    """
    cell = (width, max(round(_CELL_PERIODS * period), 2))
    columns = _cells(np.concatenate([_variants(models, period), (traces - shared)[None]]), cell)
    weight = _cells(weights[None], cell)
    x, t = ((np.arange(size) + 0.5) / size for size in cell)
    # Bilinear weights of a cell's four corners.
    tents = np.array([np.outer(a, b).ravel() for a in (1 - x, x) for b in (1 - t, t)], np.float32)
    left = columns[:, :, -1:]
    correction = np.zeros_like(left)
    for _ in range(2):
        # Where a primary stands out of what is left, the samples count for less.
        misfit = running_mean(((left - correction) * weight) ** 2, (1, 1, 1, max(round(period), 1)))
        typical = running_mean(misfit.mean(axis=3, keepdims=True), (3, 3, 1, 1))
        weighted = columns * (weight / np.sqrt(1 + misfit / (typical + 1e-12)))
        products = _onto_nodes((weighted @ weighted.swapaxes(2, 3)).astype(np.float64))
        taps = _damped_solution(products)
        corners = np.stack([taps[:-1, :-1], taps[:-1, 1:], taps[1:, :-1], taps[1:, 1:]], axis=2)
        correction = np.sum(corners.astype(np.float32) @ columns[:, :, :-1] * tents, axis=2, keepdims=True)
    whole = correction.reshape(*left.shape[:2], *cell).swapaxes(1, 2).reshape(len(left) * cell[0], -1)
    return shared + whole[: traces.shape[0], : traces.shape[1]]


def _damped_solution(products: np.ndarray) -> np.ndarray:
    """Least squares, damped by the energy that it leaves. The last row and column are the target's."""
    normal, right, energy = products[..., :-1, :-1], products[..., :-1, -1:], products[..., -1:, -1:]
    least = 1e-4 * np.trace(products, axis1=2, axis2=3)[..., None, None] + 1e-30

    def solve(unexplained: np.ndarray) -> np.ndarray:
        return np.linalg.solve(normal + (_DAMPING * unexplained + least) * np.eye(normal.shape[-1]), right)

    first = solve(energy)
    return solve((energy - first.swapaxes(2, 3) @ (2 * right - normal @ first)).clip(0))[..., 0]


def _variants(models: np.ndarray, period: float) -> np.ndarray:
    """Each model, its quadrature, and what shifts its envelope: a filter of three coefficients."""
    size = fast_length(models.shape[-1] + round(2 * period))
    spectra, relative = np.asarray(rfft(models, size)) * 1j, (rfftfreq(size) * period).astype(np.float32)
    turned = np.asarray(irfft(np.concatenate([spectra, spectra * (relative - 1)]), size))
    return np.concatenate([models, turned[..., : models.shape[-1]]])


def _cells(values: np.ndarray, cell: tuple[int, int]) -> np.ndarray:
    """(columns, traces, samples) as (cells across, cells down, columns, a cell's samples)."""
    padded = np.pad(values, ((0, 0), (0, -values.shape[1] % cell[0]), (0, -values.shape[2] % cell[1])))
    split = padded.reshape(len(values), padded.shape[1] // cell[0], cell[0], -1, cell[1])
    return split.transpose(1, 3, 0, 2, 4).reshape(split.shape[1], split.shape[3], len(values), -1)


def _onto_nodes(cells: np.ndarray) -> np.ndarray:
    """The sum over the four cells about each corner."""
    padded = np.pad(cells, ((1, 1), (1, 1), (0, 0), (0, 0)))
    return padded[:-1, :-1] + padded[:-1, 1:] + padded[1:, :-1] + padded[1:, 1:]
