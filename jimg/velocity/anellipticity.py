"""Finds eta, the anellipticity of shale, in the moveout that the best hyperbola leaves in image gathers.

Layers bend rays, which looks like eta, so the trial curves are traced through the interval velocity. Each is
scored by semblance, with the velocity left free. Moveout fixes little more than the line's mean eta and its
trend with time, so those two are the model. It is NumPy: the gathers are thinned, and nothing is compiled.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.fft import ifft, rfft
from scipy.interpolate import make_interp_spline
from scipy.ndimage import gaussian_filter1d
from scipy.special import logsumexp

from jimg.core.grid import Axis
from jimg.core.section import Section
from jimg.signal.semblance import semblance_of_sums
from jimg.velocity.time_to_depth import running_integral

_TRIALS = np.linspace(-0.1, 0.4, 11)
# Changes of log velocity that are tried with each, and their standard deviation.
_RESIDUALS, _RESIDUAL = np.linspace(-0.025, 0.025, 21), 0.01
_PLACES, _COLUMNS, _RAYS, _MOST_WINDOWS = 9, 12, 160, 80
# The standard deviation of a window, in periods.
_WINDOW = 0.8
# Of offset / (velocity * time). On land the weathering turns the phase of the offsets under the first, and an
# event counts in full only with offsets beyond the second, which is 1.8 depths.
_NEAR, _WIDE = 0.05, 0.9
# A window counts as so many independent samples. With it the error bars fit elastic lines.
_SAMPLES = 30.0
# The chance that a window misleads, as one does past a critical angle. So no single event decides.
_MISLEADING = 0.05
# The prior: the share of lines that are isotropic, and the others' mean eta and its change down the record.
_ISOTROPIC, _TYPICAL, _TREND = 0.6, 0.13, 0.04
# Eta is used only if isotropy is this unlikely, since on raw land records a weak one is as often statics.
_UNLIKELY = 0.25
# What AVO and multiples add to every window's eta alike.
_UNSEEN = 0.018
_MEANS, _TRENDS = np.linspace(-0.1, 0.4, 101), np.linspace(-2.5, 2.5, 11) * _TREND
# Under the sea floor, eta accounts for at most this share of the velocity's rise over the water's.
_MOST_OF_THE_RISE = 0.6


class EtaFit(NamedTuple):
    """On the image's grid. Ratios of velocities are logarithms."""

    eta: Float[np.ndarray, "*x time"] | None
    """The effective eta, without the part that bent rays imitate; None if the rock is probably isotropic."""
    excess: Float[np.ndarray, "*x time"]
    """How much that eta has raised a velocity from hyperbolas above the short-spread one."""
    doubt: Float[np.ndarray, "*x time"]
    """The standard deviation of `excess`."""
    rock: float
    """The mean interval eta of the rock."""
    deviation: float
    """Its standard deviation."""


def fit_eta(
    gathers: Section, used: np.ndarray, rms: np.ndarray, floor: np.ndarray, period: float, stretch: float
) -> EtaFit:
    """Fits eta to gathers that were migrated along hyperbolas with the velocity `used`.

    Args:
        rms: A smooth rms velocity, from hyperbolas too.
        floor: The time of the sea floor at each x; zero on land.
        stretch: The migration's stretch mute.
    """
    grid, time = gathers.grid, gathers.grid.z
    count = np.clip(round(time.size * time.step / (1.5 * _WINDOW * period)), 2, _MOST_WINDOWS)
    rows = np.unique(np.linspace(0, time.size - 1, count).round().astype(int))
    along = round(_PLACES ** (1 / len(grid.lateral)))
    spans = [np.array_split(np.arange(axis.size), min(along, axis.size)) for axis in grid.lateral]
    places = []
    for span in itertools.product(*spans):
        columns = np.reshape(np.meshgrid(*span), (len(span), -1))
        at = tuple(columns[:, :: max(columns.shape[1] // _COLUMNS, 1)])
        windows = _Windows.of(gathers, at, used[at].mean(axis=0), rows, period, stretch)
        late, excess = windows.residual_moveout(rms[at].mean(axis=0), time, floor[at].mean())
        places.append((windows.likelihood(late), excess, windows.live.sum() ** 4, floor[at].mean()))
    likelihood, excess, weight, floors = map(np.array, zip(*places, strict=True))

    # An event's eta is a mean over the rock above it, in which a trend counts by half.
    mean, trend = (one.ravel() for one in np.meshgrid(_MEANS, _TRENDS, indexing="ij"))
    above = mean + trend * ((time.values[rows] - floors[:, None]).clip(0) / time.end / 2 - 0.25)[..., None]
    # Places share their beds, and so their errors: they are averaged, and the line's short ends count little.
    weight = (weight + 1e-30) / np.sum(weight + 1e-30)
    pooled = np.tensordot(weight, _at(likelihood, above), 1).sum(axis=0)
    posterior, isotropic = _posterior(pooled, mean, trend)
    found = posterior @ isotropic < _UNLIKELY
    chosen = posterior * (isotropic != found)
    chosen /= chosen.sum()

    # The velocity at the ends of the line is mostly carried over from its middle.
    full = (weight / weight.max())[:, None, None]
    excess = _at(full * excess + (1 - full) * np.tensordot(weight, excess, 1), above)
    best = excess @ chosen
    doubt = np.sqrt((excess - best[..., None]) ** 2 @ posterior)
    knots, wet = [*([one.mean() for one in span] for span in spans), rows], time.values <= floor[..., None]
    best, doubt = (np.where(wet, 0, _refined(one, knots, grid.shape)) for one in (best * found, doubt))
    rise = np.log(rms / rms[..., :1]).clip(0)
    best = np.where(floor[..., None] > 0, np.minimum(best, _MOST_OF_THE_RISE * rise), best)
    level, eta = float(mean @ chosen), None
    if found:
        interval = level + trend @ chosen * ((time.values - floor[..., None]) / time.end - 0.25)
        eta = effective_eta(np.where(wet, 0, interval.clip(0)), rms * np.exp(-best), time)
    deviation = float(np.sqrt((mean - level) ** 2 @ posterior))
    return EtaFit(eta, best.astype(np.float32), doubt.astype(np.float32), level, deviation)


def _at(values: Float[np.ndarray, "*n trial"], etas: Float[np.ndarray, "*n model"]) -> np.ndarray:
    """Interpolates between the trial etas."""
    fine = np.linspace(_TRIALS[0], _TRIALS[-1], 201)
    index = np.rint((etas - fine[0]) / (fine[1] - fine[0])).astype(int).clip(0, len(fine) - 1)
    return np.take_along_axis(make_interp_spline(_TRIALS, values, axis=-1)(fine), index, -1)


def _posterior(likelihood: np.ndarray, mean: np.ndarray, trend: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The probability of each model, from its log likelihood; and which model is the isotropic one."""
    chance = np.exp(likelihood - likelihood.max()).reshape(len(_MEANS), -1)
    chance = gaussian_filter1d(chance, _UNSEEN / np.ptp(_MEANS[:2]), 0, mode="nearest", truncate=30).ravel()
    shale = np.exp(-0.5 * (mean / _TYPICAL) ** 2 - 0.5 * (trend / _TREND) ** 2) * (mean > 1e-6)
    isotropic = mean**2 + trend**2 < 1e-12
    posterior = chance * (_ISOTROPIC * isotropic + (1 - _ISOTROPIC) * shale / shale.sum())
    return posterior / posterior.sum(), isotropic


def _refined(values: np.ndarray, knots: list, shape: tuple[int, ...]) -> np.ndarray:
    """Values of the places and windows, smoothed, at every sample. `knots` are their indices on each axis."""
    values = gaussian_filter1d(values, 1.5, mode="nearest").reshape([len(one) for one in knots])
    for own, size in zip(knots, shape, strict=True):
        tents = [np.interp(np.arange(size), own, unit) for unit in np.eye(len(own))]
        values = np.tensordot(values, tents, (0, 0))
    return values


class _Windows(NamedTuple):
    """The gathers of one stretch of the line, in windows of time."""

    products: np.ndarray
    """(window, offset, offset), of analytic traces at unit power. They are summed over x, where a sum of the
    gathers themselves would smear dips."""
    live: Float[np.ndarray, "window offset"]
    slant: Float[np.ndarray, "window offset"]
    """Offset / (velocity * time)."""
    vertical: Float[np.ndarray, "window 1"]
    velocity: Float[np.ndarray, "window 1"]
    frequency: Float[np.ndarray, " window"]
    """In radians a second, before NMO stretch."""

    @classmethod
    def of(
        cls, gathers: Section, at: tuple, used: np.ndarray, rows: np.ndarray, period: float, stretch: float
    ) -> "_Windows":
        time, analytic = gathers.grid.z, _whitened(gathers.values[at])
        vertical, velocity = time.values[rows, None].clip(time.step), used[rows, None]
        slant, each = np.asarray(gathers.offsets) / velocity / vertical, analytic.transpose(2, 1, 0)
        window = np.exp(-0.5 * ((time.values - vertical) / (_WINDOW * period)) ** 2).astype(np.float32)
        products = np.tensordot(window, each @ each.conj().mT, 1)
        power, ratio = np.einsum("wii->wi", products).real, np.hypot(1, slant)
        floor = 0.05 * power.max(axis=1, keepdims=True) + 1e-6 * power.max() + 1e-15
        live = power / (power + floor) * ((stretch - ratio) / (0.45 * (stretch - 1))).clip(0, 1)
        size = np.sqrt(power + 1e-3 * floor)
        # The frequency is that of what neighbouring offsets share, since noise has its own.
        level, turned = (
            window[:, 1:] @ np.sum(one[:, 1:] * each[:-1, :-1].conj(), axis=-1) / size[:, 1:] / size[:, :-1]
            for one in (each[:-1], each[1:])
        )
        shared = live[:, 1:] * live[:, :-1] * np.abs(level) ** 2 + 1e-12
        frequency = np.average(np.angle(turned * level.conj()) * ratio[:, 1:] / time.step, 1, shared)
        return cls(products / size[:, None] / size[..., None], live, slant, vertical, velocity, frequency)

    def residual_moveout(self, rms: np.ndarray, time: Axis, floor: float) -> tuple[np.ndarray, np.ndarray]:
        """For each trial eta: the times over their best hyperbola's, and how much eta raises its velocity."""
        slowness, intercept = _plane_waves(rms, time, self.vertical[:, 0], floor)
        own = np.interp(self.vertical, time.values, rms)[..., None]
        excess = np.zeros((len(own), len(_TRIALS), 1))
        weight = (self.live + 1e-4 * np.exp(-self.slant.clip(0, 10)))[:, None]
        for _ in range(2):
            # The gathers' velocity is the best hyperbola's, so each earth is slowed to share it.
            offset = (self.slant * self.vertical)[:, None] * own * np.exp(excess)
            # Of all plane waves, the one that follows the ray arrives last.
            times = np.max(intercept[:, :, None] + offset[..., None].astype(np.float32) * slowness, axis=-1)
            hyperbola, slope = _best_hyperbola(times, offset, weight)
            excess = (-np.log(slope * own**2) / 2).clip(-0.3, 0.3)
        return times - hyperbola, excess[..., 0] - excess[:, np.abs(_TRIALS).argmin()]  # pyright: ignore

    def likelihood(self, late: Float[np.ndarray, "window trial offset"]) -> Float[np.ndarray, "window trial"]:
        """The log likelihood of each residual moveout, at any velocity near the gathers' own."""
        lever = self.vertical * self.slant**2 / np.hypot(1, self.slant)
        late = late[:, :, None] - _RESIDUALS[:, None] * lever[:, None, None]
        live = (self.live * ((self.slant - _NEAR) / _NEAR + 0.5).clip(0, 1)).astype(np.float32)
        # The shifts are a small part of a period, so a turn of phase does for each.
        turn = (self.frequency[:, None, None, None] * late).astype(np.float32)
        steering = (np.cos(turn) + 1j * np.sin(turn)) * live[:, None, None]
        stacked = np.sum((steering @ self.products[:, None] * steering.conj()).real, axis=-1)
        fold, own = (one.sum(axis=1)[:, None, None] for one in (live, live**2))
        coherent, total = semblance_of_sums(np.sqrt(stacked.clip(0)), fold, fold, own)
        each = -_SAMPLES * np.log1p(-coherent.clip(0) / (total + 1e-9)) - 0.5 * (_RESIDUALS / _RESIDUAL) ** 2
        widest = np.max(self.slant * (live > 0.3), axis=1, keepdims=True)
        own = np.asarray(logsumexp(each, axis=-1)) * np.minimum(widest / _WIDE, 1) ** 4
        return np.logaddexp(own - own.max(axis=1, keepdims=True), np.log(_MISLEADING))


def _whitened(gathers: np.ndarray) -> np.ndarray:
    """Analytic traces with a flat spectrum in their band: high frequencies time an event best."""
    size = gathers.shape[-1]
    spectra = np.asarray(rfft(gathers / (np.abs(gathers).max() + 1e-30)))
    power = gaussian_filter1d(np.mean(np.abs(spectra) ** 2, axis=(0, 1)), size / 90)
    return np.asarray(ifft(spectra / np.sqrt(power + 0.03 * power.max() + 1e-30), size))


def _plane_waves(
    rms: np.ndarray, time: Axis, vertical: np.ndarray, floor: float
) -> tuple[Float[np.ndarray, " ray"], Float[np.ndarray, "window trial ray"]]:
    """Slownesses, and the intercept times of the reflections from `vertical` times, for each trial eta."""
    edges = np.unique([0, *vertical, *(vertical[1:] + vertical[:-1]) / 2, np.clip(floor, 0, vertical[-1])])
    moment = edges * np.interp(edges, time.values, rms) ** 2
    square = (np.diff(moment) / np.diff(edges)).clip(0.25 * rms.min() ** 2)
    slowness = np.linspace(0, square[0] ** -0.5, _RAYS)
    sine = square[:, None, None] * slowness**2
    # The acoustic approximation of a VTI layer (Alkhalifah, 1998). No wave goes past its critical angle.
    rest = 1 - 2 * (edges[1:] > floor)[:, None, None] * _TRIALS[:, None] * sine
    cosine = np.where(rest > sine, np.sqrt(np.abs(1 - sine / rest.clip(1e-9))), -np.inf)
    intercept = np.cumsum(np.diff(edges)[:, None, None] * cosine, axis=0)
    return slowness.astype(np.float32), intercept[np.searchsorted(edges, vertical) - 1].astype(np.float32)


def _best_hyperbola(
    times: np.ndarray, offset: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The times of the hyperbola that fits `times` best along the last axis, and its squared slowness."""

    def mean(values: np.ndarray) -> np.ndarray:
        return np.average(values, -1, weight / times**2, keepdims=True)

    centred = offset**2 - mean(offset**2)
    slope = mean(centred * times**2) / (mean(centred**2) + 1e-30)
    return np.sqrt(np.abs(mean(times**2) + slope * centred)), slope.clip(1e-12)


def _fourth_powers(rms: np.ndarray, time: Axis) -> tuple[np.ndarray, np.ndarray]:
    """The fourth power of Dix's interval velocity, and that of the smooth rms velocity times the time."""
    square = rms.astype(np.float64) ** 2
    interval = np.gradient(square * time.values, time.step, axis=-1).clip(0.25 * square, 9 * square)
    return interval**2, square**2 * time.values.clip(1e-3 * time.step)


def effective_eta(interval: np.ndarray, rms: np.ndarray, time: Axis) -> np.ndarray:
    """The eta of each reflection, from that of the layers above it and the short-spread velocity."""
    own, whole = _fourth_powers(rms, time)
    return (running_integral(interval * own, time) / whole).clip(0, 0.5).astype(np.float32)


def interval_eta(effective: np.ndarray, rms: np.ndarray, time: Axis) -> np.ndarray:
    """The inverse of `effective_eta`, smoothed, since it is a derivative."""
    own, whole = _fourth_powers(rms, time)
    rise, own = (
        gaussian_filter1d(one, time.size / 100, mode="nearest")
        for one in (np.gradient(effective * whole, time.step, axis=-1), own)
    )
    return (rise / own).clip(0, 0.5).astype(np.float32)
