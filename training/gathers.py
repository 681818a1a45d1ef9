"""Midpoint gathers over flat earths, by plane waves, as they are after recording and preparation."""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import jax
import numpy as np
from scipy.fft import ifft, irfft, rfft, rfftfreq
from scipy.ndimage import gaussian_filter1d, uniform_filter1d

import jimg
from jimg.signal.filters import band_response
from training.earths import LONGEST, PERIOD, Column, Draw

TIME, TRACES = jimg.Axis(round(LONGEST / 0.004), 0.004), 72
_OFFSETS = 6500 * np.linspace(0.01, 1, 320) ** 2
_LENGTH = 900
_CYCLES = rfftfreq(_LENGTH, TIME.step) * PERIOD
_BROADBAND = jimg.Wavelet(
    (np.sinc(4 * np.arange(-40, 41) * TIME.step / PERIOD) * np.blackman(81)).astype(np.float32),
    jimg.Axis(81, TIME.step, -40 * TIME.step),
)
_FIELD_NOISES = 100


class Gather(NamedTuple):
    versions: np.ndarray
    """(trace, time, 4): without the noise that changes along a line, with it, the multiples that were
    subtracted, and one where the trace is live."""
    offsets: np.ndarray
    delay: float
    """Of the wavelet's envelope."""


@jax.jit
def _shots(thickness: jax.Array, *layers: jax.Array, depths: jax.Array, shares: jax.Array) -> jax.Array:
    velocity, density, q = layers
    known = dict(density=density, q=q, depths=tuple(depths), velocity_range=(1600.0, 3500.0))
    return jax.vmap(
        lambda share: jimg.layered_shot(
            thickness, velocity, _OFFSETS, TIME, _BROADBAND, surface_multiples=share, **known
        )
    )(shares)


def shots_over(column: Column, draw: Draw) -> np.ndarray:
    """(2, offset, time): with the surface's multiples, and without. Rough ground returns only a share."""
    if column.marine:
        depths, share = draw.uniform(3, 12, 2).clip(0, 0.8 * column.thickness[0]), 1.0
    else:
        depths, share = np.full(2, 2.0), min(draw.uniform(0.3, 1.6), 1)
        share *= draw.chance(0.88 if column.dense else 0.5)
    # A modeller's surface may be rigid, and a geophone's ground stiff.
    share *= -1 if draw.chance(0.3) else 1
    layers = (np.float32(v) for v in (column.thickness[:-1], column.velocity, column.density, column.q))
    return np.asarray(_shots(*layers, depths=np.float32(depths), shares=np.float32([share, 0])))


@cache
def _field_noise(number: int) -> np.ndarray:
    """A shot of the proving ground's ground roll, air wave, coda, bursts and hum."""
    design = jimg.synthetic.draw_design(100_003 + 20 * number)
    shape = dict(spread="end-on", channels=TRACES, shots=3, gaps=False, samples=TIME.size, interval=TIME.step)
    design = replace(design, **shape, frequency=1 / PERIOD, first_arrivals=0.0, ambient=0.01, bad_traces=0.0)
    survey = jimg.synthetic.proving_line(design).survey
    return survey.traces[np.argsort(np.abs(survey.geometry.offset[:TRACES]))]


def recorded(column: Column, shots: np.ndarray, draw: Draw) -> Gather:
    times = TIME.values.astype(np.float32)
    depth = np.sum(column.thickness) * (
        draw.between(0.55, 2) if draw.chance(0.87) else draw.between(0.1, 0.55)
    )
    far = min(0.85 * depth, _OFFSETS[-1])
    near = far * (draw.uniform(0.02, 0.16) if column.marine else draw.uniform(0, 0.25) ** 2)
    rows = np.abs(np.linspace(near, far, TRACES)[:, None] - _OFFSETS).argmin(axis=1)
    offsets, rms = _OFFSETS[rows], np.sqrt(column.mean(2, times))
    sine = (offsets[:, None] / (rms * times + 1)).clip(0, 1).astype(np.float32)
    # The ghosts' rise with frequency is undone, so that the wavelet alone shapes the spectrum.
    both = _filtered(shots[:, np.append(rows, 0)], band_response(_CYCLES, (0.2, 2.2)) / (_CYCLES**2 + 0.2))
    # Noise is measured against the buried beds' reflections at zero offset, which are one in the middle.
    buried, since = times > column.time[0] + 2 * PERIOD, times + 2 * PERIOD
    buried &= times < column.record
    power, counted = (gaussian_filter1d(v * buried, 80) for v in ((both[1, -1] * since) ** 2.0, 1.0))
    envelope = np.sqrt((power + 1e-3 * power.max() + 1e-36) / (counted + 1e-3)) / since
    middle = np.median(envelope[buried])
    envelope = (envelope / middle).clip(0.03, 30).astype(np.float32)
    # In elastic rock, and after preparation, wide angles are weaker than in a fluid.
    whole, primaries = both[:, :-1] * np.exp(-draw.uniform(0, 2.5) * sine**2) / np.float32(middle)

    taken = np.zeros_like(whole)
    if column.marine and draw.chance(0.7):
        # Wide angles are predicted worst.
        left = draw.between(0.05, 0.7) + draw.uniform(0, 1) * sine**2
        taken = (whole - primaries) * (1 - left.clip(0, 1))
    signal = whole - taken
    if draw.chance(0.4):
        # Converted waves: later, slower, and absent at zero offset.
        late = np.arange(TIME.size) / draw.uniform(1.35, 2)
        late = primaries[:, late.astype(int)] * (1 - late % 1) + primaries[:, late.astype(int) + 1] * (
            late % 1
        )
        signal += draw.between(0.1, 1.5) * sine * late * envelope / (_rms(late) + envelope)
    if draw.chance(0.15):
        signal += draw.between(0.4, 2.5) * _strays(draw, offsets, rms, envelope, column, (0.72, 0.94))
    if draw.chance(0.03):
        signal, taken = 0 * signal, 0 * taken
    signal += draw.between(5, 200, 0.6) * envelope * _spikes(offsets[None] / column.velocity[0], 1.0)

    level = envelope ** draw.uniform(0, 1)
    noise = draw.between(0.03, 5) * level * draw.generator.standard_normal(signal.shape, np.float32) * 1.7
    if draw.chance(0.3):
        # Energy from out of the plane may be faster than the primaries.
        noise += draw.between(0.3, 2) * _strays(draw, offsets, rms, envelope, column, (0.75, 1.4))
    wavelet, delay = _wavelet(draw)
    statics = draw.between(0.005, 0.16) * draw.normal(size=(TRACES, 1))
    turn = draw.normal(0, 0.3) * draw.chance(0.3) * (offsets[:, None] / far) ** 2
    response = wavelet * np.exp(1j * turn - 2j * np.pi * _CYCLES * statics)
    signal, taken = _filtered(np.stack([signal, taken]), response)
    noise = _filtered(noise, np.abs(wavelet) ** draw.uniform(0.4, 1.2) * band_response(_CYCLES, (0.3, 2.2)))
    if not column.marine and draw.chance(0.7):
        field = _filtered(_field_noise(draw.generator.integers(_FIELD_NOISES)), np.abs(wavelet))
        # Preparation has mostly turned the loudest of it down.
        field /= (_rms(field) + 0.1 * field.std()) ** draw.uniform(0.2, 0.9)
        field *= draw.between(0.05, 2.5) * level / field.std()
        steady = draw.uniform(0, 1)
        signal, noise = signal + steady * field, noise + (1 - steady) * field

    live = _unmuted(column, offsets, rms * draw.uniform(0.85, 1.12), delay, draw)
    gain = _gain((signal + noise) * live, envelope, draw) * live
    versions = np.stack([gain * signal, gain * (signal + noise), gain * taken, live > 0], axis=-1)
    return Gather(versions.astype(np.float32), offsets, delay)


def _filtered(traces: np.ndarray, response: np.ndarray) -> np.ndarray:
    spectra = rfft(traces.astype(np.float32), _LENGTH) * response.astype(np.complex64)
    return irfft(spectra, _LENGTH)[..., : TIME.size]


def _rms(traces: np.ndarray) -> np.ndarray:
    """Over a few periods."""
    return np.sqrt(uniform_filter1d(traces**2, 48).clip(0))


def _spikes(times: np.ndarray, sizes: np.ndarray | float) -> np.ndarray:
    """(trace, time), from (event, trace) arrivals."""
    traces, position = np.zeros((TRACES, TIME.size + 2), np.float32), (times / TIME.step).clip(0, TIME.size)
    for step, share in enumerate((1 - position % 1, position % 1)):
        np.add.at(traces, (np.arange(TRACES), position.astype(int) + step), share * sizes)
    return traces[:, : TIME.size]


def _strays(
    draw: Draw, offsets: np.ndarray, rms: np.ndarray, size: np.ndarray, column: Column, ratios: tuple
) -> np.ndarray:
    """Hyperbolas that belong to no bed of this column, as multiples and sideswipe in a real earth do."""
    count = round(draw.between(1, 9))
    apex = draw.uniform(0.3, 0.98, (count, 1)) * (column.record - column.time[0]) + column.time[0]
    sample = (apex / TIME.step).astype(int)
    times = np.hypot(apex, offsets / (rms[sample] * draw.uniform(*ratios, (count, 1))))
    return _spikes(times, 10 * size[sample] * draw.normal(size=(count, 1)))


def _wavelet(draw: Draw) -> tuple[np.ndarray, float]:
    """A spectrum whose centroid is near one cycle a period, and its envelope's delay."""
    if draw.chance(0.55):
        cycles = _CYCLES / draw.between(0.72, 1.15)
        size = (cycles**2 * np.exp(1 - cycles**2)) ** draw.uniform(0.7, 2)
    else:
        low = draw.uniform(0.25, 0.7)
        size = band_response(_CYCLES, (low, (2 - low) * draw.uniform(0.8, 1.2)))
        size = size * (_CYCLES + 0.1) ** draw.uniform(-0.8, 0.5)
    spectrum = size * np.exp(1j * draw.uniform(-np.pi, np.pi) * draw.chance(0.7))
    if draw.chance(0.35):
        cepstrum = irfft(np.log(size + 0.02 * size.max()), _LENGTH)
        spectrum = size * np.exp(1j * rfft(2 * cepstrum * (np.arange(_LENGTH) < _LENGTH // 2)).imag)
    if draw.chance(0.2):
        # A bubble, or ringing ground.
        spectrum /= 1 + draw.uniform(-0.5, 0.5) * np.exp(-2j * np.pi * _CYCLES * draw.between(0.5, 3))
    spectrum /= np.abs(spectrum).max()
    peak = np.abs(ifft(spectrum, 8 * _LENGTH)).argmax() / 8
    return spectrum, float((peak + 50) % _LENGTH - 50) * TIME.step


def _unmuted(column: Column, offsets: np.ndarray, trend: np.ndarray, delay: float, draw: Draw) -> np.ndarray:
    times, start = TIME.values, np.full(TRACES, -PERIOD)
    if draw.chance(0.8) and column.marine:
        across = offsets / column.velocity[0]
        start = delay + np.maximum(across + 1.25 * PERIOD, np.hypot(column.time[0], across) - 2 * PERIOD)
    elif draw.chance(0.7) and not column.marine:
        start = column.first_arrivals(offsets) + draw.between(1.2, 4.5) * PERIOD
    if draw.chance(0.85):
        stretched = np.interp(offsets, np.maximum.accumulate(1.118 * times * trend), 1.5 * times)
        start = np.maximum(start, np.maximum(stretched, 2 * PERIOD) - PERIOD)
    alive = draw.uniform(size=(TRACES, 1)) > draw.between(0.02, 0.3, 0.2)
    return (((times - start[:, None]) / PERIOD).clip(0, 1) * (times <= column.record) * alive).astype("f4")


def _gain(traces: np.ndarray, envelope: np.ndarray, draw: Draw) -> np.ndarray:
    """Mostly automatic, as `jimg image` has it; at times only a smooth one, as a caller may give."""
    if draw.chance(0.12):
        gain = 1 / envelope ** draw.uniform(0.5, 1.2)
        return gain / ((gain * traces).std() + 1e-30)
    window, scale = round(draw.between(5, 22) * PERIOD / TIME.step), np.abs(traces).max() + 1e-30
    power = uniform_filter1d(uniform_filter1d((traces / scale).astype(float) ** 2, window), window).clip(0)
    return 1 / scale / np.sqrt(power + 0.01 * np.quantile(power[:, ::32], 0.75, axis=1)[:, None] + 1e-9)
