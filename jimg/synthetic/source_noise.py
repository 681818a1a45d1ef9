"""What a shot on land makes besides reflections: first arrivals, ground roll and the air wave.

Each comes with its margins, and with a peak of one at the offset where it competes with the reflections.
"""

import numpy as np

from jimg.synthetic.band import MARGIN, Band, phasor
from jimg.synthetic.earth import undulation
from jimg.synthetic.site import Site

_SOUND = 338.0


def land_noise(site: Site, band: Band, peak: float, rms: float) -> np.ndarray | float:
    """All that the design asks for, beside reflections of this peak and rms."""
    design = site.design
    levels = {
        first_arrivals: peak * design.first_arrivals * (design.engine == "rays"),
        ground_roll: peak * design.ground_roll,
        air_wave: peak * design.air_wave,
        coda: rms * design.coda,
    }
    return sum(level * make(site, band) for make, level in levels.items() if level)


def head_waves(site: Site) -> list[tuple[np.ndarray, np.ndarray]]:
    """The time and the critical distance along each interface that is faster than all above it."""
    earth, waves = site.earth, []
    base = site.weathering - site.elevation
    thickness = np.diff(np.vstack([-site.elevation, base, np.maximum(earth.depth[2:], base)]), axis=0)
    for k in range(1, len(earth.depth)):
        sine = earth.velocity[:k] / earth.velocity[k]
        if sine.max() < 0.99:
            cosine = np.sqrt(1 - sine**2)
            delay = np.add(*site.at_ends((thickness[:k] * cosine / earth.velocity[:k]).sum(0)))
            critical = np.add(*site.at_ends((thickness[:k] * sine / cosine).sum(0)))
            waves.append((delay + site.crossing_time(1 / earth.velocity[k]), critical))
    return waves


def first_arrivals(site: Site, band: Band) -> np.ndarray:
    """The direct wave and the head waves, ringing in the weathering if the design says so."""
    design, distance = site.design, np.abs(site.geometry.offset)
    wavelength, typical = design.top_velocity / design.frequency, np.median(distance)
    decay = ((typical + wavelength) / (distance + wavelength)) ** 1.5
    spectra = band.zeros(len(distance))
    for order, (time, critical) in enumerate(head_waves(site)):
        onset = np.clip((distance - critical) / (0.3 * critical) + 0.5, 0, 1)
        if onset.any():
            spectra += band.arrival(time, decay * onset * 0.6**order, design.quality_factor / 2)
    spectra += band.arrival(
        site.crossing_time(1 / site.earth.velocity[0]), decay * np.exp(-distance / wavelength), 15
    )
    if design.ringing:
        tuning = 1 + 0.06 * undulation(design.random("ringing"), site.earth.x, 8 * site.spacing)
        half_period = np.add(*site.at_ends(tuning)) / (3.6 * design.frequency)
        spectra /= 1 + design.ringing * phasor(half_period[:, None] * band.angular)
    return _levelled(band.traces(spectra * band.wavelet(design.frequency)), distance, typical)


def ground_roll(site: Site, band: Band) -> np.ndarray:
    """Two dispersive modes, slower where the weathering is thick, and the first's echoes from obstacles."""
    design, generator, distance = site.design, site.design.random("ground roll"), np.abs(site.geometry.offset)
    # On a shear line these are Love waves, between the weathering's velocity and that below it.
    shear = "shear" in design.traits
    slowest = (
        design.top_velocity * design.weathering_velocity * (0.85 if shear else generator.uniform(0.4, 0.55))
    )
    slowest = slowest if shear else min(slowest, 0.265 * design.top_velocity)
    fastest = design.top_velocity * (0.8 if shear else generator.uniform(0.3, 0.45))
    centre, quality_factor = design.frequency * generator.uniform(0.35, 0.6), generator.uniform(18, 40)
    ratio = band.frequency[band.frequency < 3.5 * centre] / centre
    local = (site.weathering / site.weathering.mean()) ** 0.25
    path, spectra = site.crossing_time(local), band.zeros(len(distance))

    def add(path: np.ndarray, strength: float, mode: int) -> None:
        velocity = (slowest + (fastest - slowest) / (1 + (ratio / (1 + 0.7 * mode)) ** 2)) * (1 + 0.3 * mode)
        wavenumber = band.angular[: ratio.size] / velocity
        group_time = np.outer(path, np.gradient(wavenumber, band.angular[: ratio.size])).astype(np.float32)
        # What comes after the record must not wrap round to its start.
        inside = np.clip((1.15 * band.latest - group_time) / (0.15 * band.latest), 0, 1)
        angle, peak = np.outer(path, wavenumber).astype(np.float32), ratio / (1 + 0.4 * mode)
        size = strength * inside * np.exp(-angle / (2 * quality_factor)) * peak**3 * np.exp(-1.5 * peak**2)
        spectra[:, : ratio.size] += phasor(angle) * (size / np.sqrt(path + slowest / centre)[:, None])

    add(path, 1, 0)
    add(path, generator.uniform(0.15, 0.5), 1)
    for obstacle in generator.choice(site.geometry.receiver[:, 0], 2):
        add(np.add(*site.at_ends(np.abs(site.earth.x.values - obstacle))), generator.uniform(0.05, 0.2), 0)
    if design.impulsive:
        spectra *= phasor(band.angular * 0.7 / centre)
    crossing = min(0.45 * design.duration * slowest, np.median(distance))
    return _levelled(band.traces(spectra * band.high_cut), distance, crossing)


def air_wave(site: Site, band: Band) -> np.ndarray:
    design, distance = site.design, np.abs(site.geometry.offset)
    spectra = band.arrival(distance / _SOUND, 1 / (distance + site.spacing))
    traces = band.traces(spectra * band.wavelet(1.7 * design.frequency))
    return _levelled(traces, distance, min(0.45 * design.duration * _SOUND, np.median(distance)))


def coda(site: Site, band: Band) -> np.ndarray:
    """Scattered in the near surface: it follows the first arrival, dies away, and is barely coherent.

    Its rms is one in the middle of the record, at a middling offset.
    """
    design, distance = site.design, np.abs(site.geometry.offset)
    white = design.random("coda").standard_normal((len(distance) + 1, 2 * band.frequency.size), np.float32)
    spectra = white.view(np.complex64) * band.wavelet(0.75 * design.frequency)
    traces = band.traces(spectra[1:] + 0.4 * spectra[:-1])
    clock = np.maximum(np.arange(traces.shape[1]) - MARGIN, 0) * design.interval
    first = np.min([time for time, _ in head_waves(site)], axis=0)
    onset = np.clip((clock - first[:, None]) * design.frequency / 2, 0, 1)
    near = np.sqrt(1.2 / (distance / np.median(distance) + 0.2))
    return traces / traces.std() * onset * near[:, None] * (0.65 / (clock / design.duration + 0.15)) ** 1.5


def _levelled(traces: np.ndarray, distance: np.ndarray, reference: float | np.floating) -> np.ndarray:
    nearest = np.argsort(np.abs(distance - reference))[: max(len(distance) // 40, 1)]
    return traces / np.median(np.abs(traces[nearest]).max(1))
