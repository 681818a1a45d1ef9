"""A flat site's wavefield by plane waves: beds as dense as a well log's, and every multiple between them."""

import numpy as np
from scipy import fft

from jimg.core.grid import Axis
from jimg.signal.wavelets import Wavelet
from jimg.synthetic.band import MARGIN, Band, phasor
from jimg.synthetic.reflections import direct_wave, source_spectrum
from jimg.synthetic.site import Site
from jimg.wave.reflectivity import layered_shot

# In periods of two-way time.
_BED = 0.35
_WEATHERING_Q = 20.0


def bedded_wavefields(site: Site, band: Band) -> tuple[np.ndarray, np.ndarray]:
    """With the free surface's multiples, and without."""
    design, marine = site.design, site.design.kind == "marine"
    thickness, velocity, density = _beds(site)
    q = np.append(np.inf if marine else _WEATHERING_Q, np.full(len(thickness), design.quality_factor))
    spectrum, depths = source_spectrum(band), (design.source_depth, design.cable_depth)
    if not marine:
        # Just under the ground, the two ghosts differentiate the wavelet, as geophones' stations do not.
        depths = (0.01 * velocity[0] / design.frequency,) * 2
        spectrum = -spectrum * (design.frequency / band.frequency.clip(0.1 * design.frequency)) ** 2
    clock = Axis(design.samples + 2 * MARGIN, design.interval, -MARGIN * design.interval)
    samples = 4 * np.pi * band.traces(spectrum)[: 3 * MARGIN]
    wavelet = Wavelet(samples.astype(np.float32), Axis(3 * MARGIN, clock.step, clock.start))
    offsets, rows = np.unique(np.abs(site.geometry.offset).round(3), return_inverse=True)
    known = dict(density=density, q=q, depths=depths)
    shots = [
        layered_shot(thickness, velocity, offsets, clock, wavelet, surface_multiples=share, **known)  # pyright: ignore
        for share in (1.0, 0.0)
    ]
    delays = phasor(2 * np.pi * site.statics[:, None] * fft.rfftfreq(band.length, clock.step))
    spectra = np.asarray(fft.rfft(np.array(shots), band.length))[:, rows] * delays
    whole, primaries = np.asarray(fft.irfft(spectra, band.length))[..., : clock.size]
    direct = direct_wave(site, band) if marine else 0
    return whole + direct, primaries + direct


def _beds(site: Site) -> tuple[np.ndarray, ...]:
    """Each layer of rock keeps its time and its rms velocity, so the truth at its base stays as it is."""
    design, column, generator = site.design, site.earth.column, site.design.random("beds")
    times = 2 * column.thickness / column.velocity[:-1]
    # The half-space is bedded too, to the record's end.
    times = np.append(times, max(design.duration - times.sum(), 1 / design.frequency))
    count = np.append(1, np.ceil(times[1:] * design.frequency / _BED)).astype(int)
    layer = np.repeat(np.arange(len(count)), count)
    change = np.exp(design.bedding * generator.standard_normal(len(layer)))
    change /= np.sqrt(np.bincount(layer, change**2) / count)[layer]
    ratios = (1 + column.reflectivity) / (1 - column.reflectivity)
    # The weathering's base reflects by its velocity alone.
    ratios[0] = ratios[0] if design.kind == "marine" else column.velocity[1] / column.velocity[0]
    density = 1000 * np.cumprod([column.velocity[0], *ratios]) / column.velocity
    velocity = column.velocity[layer] * change
    return ((times / count)[layer] * velocity / 2)[:-1], velocity, density[layer] * change**0.25
