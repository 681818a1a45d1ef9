"""From the wavefield to the record: coupling, faulty channels, and noise that the shot did not make."""

from dataclasses import dataclass

import numpy as np
from scipy import signal

from jimg.synthetic.band import MARGIN
from jimg.synthetic.design import Design
from jimg.synthetic.site import Site

_TAPS, _FADE = 65, 16


@dataclass(frozen=True, eq=False)
class Recording:
    """What is the same whatever the shots made, so that a line can be recorded with and without multiples."""

    gain: np.ndarray
    """Of each trace: zero if dead, negative if reversed."""
    noise: np.ndarray
    """With margins."""

    def record(self, wavefield: np.ndarray, oversampling: int) -> np.ndarray:
        """The traces of a wavefield with margins, which fades out in the later one."""
        fade = np.clip(np.arange(wavefield.shape[1], dtype=np.float32)[::-1] / _FADE, 0, 1)
        traces = self.noise.copy()
        traces[:, : fade.size] += wavefield * fade * self.gain[:, None]
        if oversampling > 1:
            traces = signal.resample_poly(traces, oversampling, 1, axis=1, window=("kaiser", 8.0))
        kept = traces[:, MARGIN * oversampling : 1 - (MARGIN + 1) * oversampling]
        return np.ascontiguousarray(kept, np.float32)


def draw_recording(site: Site, peak: float, rms: float, samples: int) -> Recording:
    """`peak` and `rms` are the reflections'. More `samples` continue the same noise."""
    design, geometry, generator = site.design, site.geometry, site.design.random("recording")
    shot = np.unique(geometry.source[:, 0], return_inverse=True)[1]
    # A streamer's faults travel with the boat; a geophone's stay in the ground.
    place = geometry.offset if design.kind == "marine" else geometry.receiver[:, 0]
    receiver = np.unique(np.rint(2 * place / site.spacing), return_inverse=True)[1]

    def lognormal(index: np.ndarray, deviation: float) -> np.ndarray:
        return np.exp(deviation * generator.standard_normal(index.max() + 1))[index]

    gain = lognormal(shot, design.coupling) * lognormal(receiver, design.coupling)
    level = design.ambient * rms * lognormal(shot, design.coupling) * lognormal(receiver, design.coupling)
    faulty = generator.permutation(receiver.max() + 1)[: round(design.bad_traces * (receiver.max() + 1))]
    dead, flipped, noisy = (np.isin(receiver, faulty[k::3]) for k in range(3))
    level = np.where(noisy, np.maximum(8 * level, 2 * peak), level)
    shape = (len(geometry), samples + 2 * MARGIN)
    noise = _coloured(design, "ambient", shape, [0, 0.2, 0.6, 1.5, 2.6, 3.2], [0, 1, 1, 0.7, 0.4, 0])
    noise *= level[:, None]
    if design.swell:
        # Patches of the cable, different at each shot.
        patches = signal.fftconvolve(
            design.random("patches").standard_normal(shape[0]), np.hanning(9), "same"
        )
        strength = design.swell * peak / 3 * (0.1 + np.maximum(patches / patches.std() - 0.5, 0))
        noise += strength[:, None] * _coloured(design, "swell", shape, [0, 0.08, 0.2, 0.5], [0, 1, 0.5, 0])
    if design.hum:
        noise += design.hum * peak * _hum(design, shot, receiver, shape[1])
    if design.bursts:
        _add_bursts(design, noise, design.bursts * peak)
    noise[dead] = 0
    return Recording(np.where(dead, 0, np.where(flipped, -gain, gain)).astype(np.float32), noise)


def _coloured(
    design: Design, purpose: str, shape: tuple[int, int], corners: list[float], levels: list[float]
) -> np.ndarray:
    """Noise of unit rms, with a spectrum through `corners`, which are multiples of the dominant frequency."""
    frequency = np.fft.rfftfreq(_TAPS, design.interval)
    spectrum = np.interp(frequency / design.frequency, corners, levels) * (frequency * design.interval < 0.36)
    taps = np.fft.fftshift(np.fft.irfft(spectrum, _TAPS)) * np.hanning(_TAPS)
    # Drawn time by time, so that a longer record starts with the same numbers.
    white = design.random(purpose).standard_normal((shape[1] + _TAPS - 1, shape[0]), np.float32)
    taps = (taps / np.linalg.norm(taps)).astype(np.float32)
    return signal.fftconvolve(np.ascontiguousarray(white.T), taps[None], "valid", axes=1)


def _hum(design: Design, shot: np.ndarray, receiver: np.ndarray, samples: int) -> np.ndarray:
    """Mains and its third harmonic near a power line, with a new phase at each shot."""
    generator, count = design.random("hum"), receiver.max() + 1
    mains, crossing = (
        generator.choice([50, 60]) + generator.normal(0, 0.05),
        generator.uniform(0.2, 0.8) * count,
    )
    strength = generator.uniform(0.4, 1, count) / (1 + ((np.arange(count) - crossing) / (0.05 * count)) ** 2)
    phase = generator.uniform(0, 2 * np.pi, shot.max() + 1)[shot] + generator.normal(0, 0.5, count)[receiver]
    angle = (phase[:, None] + 2 * np.pi * mains * design.interval * np.arange(samples)).astype(np.float32)
    hum = np.zeros_like(angle)
    for harmonic in (1, 3):
        if harmonic * mains * design.interval < 0.36:
            hum += np.sin(harmonic * angle) / harmonic
    return strength[receiver, None] * hum


def _add_bursts(design: Design, noise: np.ndarray, peak: float) -> None:
    """Footsteps and knocks: a few cycles on a few neighbouring traces."""
    generator = design.random("bursts")
    cycles = (np.arange(design.samples + 2 * MARGIN) - MARGIN) * design.interval * design.frequency
    for first in generator.integers(len(noise), size=len(noise) // 60):
        middle, width = generator.uniform(0, 0.95 * cycles[design.samples]), generator.uniform(0.5, 2.5)
        pitch, size = generator.uniform(0.4, 1.8), peak * generator.lognormal(-0.5, 0.5)
        for trace in noise[first : first + generator.integers(1, 4)]:
            lag = cycles - middle - generator.normal(0, 0.5)
            trace[: lag.size] += size * np.exp(-((lag / width) ** 2)) * np.sin(2 * np.pi * pitch * lag)
