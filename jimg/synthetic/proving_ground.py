"""Made-up raw lines with a known answer: one for each seed (docs/proving-ground.md), and the demo's."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import uniform_filter1d

from jimg.core.geometry import Geometry, Survey
from jimg.core.grid import Axis
from jimg.runtime.errors import InputError
from jimg.synthetic import reflections
from jimg.synthetic.band import MARGIN, Frequencies, phasor
from jimg.synthetic.design import Design, draw_design
from jimg.synthetic.earth import LayerColumn, LayeredEarth, Site, draw_site, undulation
from jimg.synthetic.full_waves import bedded_wavefields, finite_differences, marine_wavefields
from jimg.synthetic.gradient_line import DEMO_MODEL, split_spread
from jimg.synthetic.noise import draw_recorder, land_noise

_COLUMNS = 40
_DEMO_DESIGN = Design(
    samples=501,
    top_velocity=DEMO_MODEL.surface_velocity,
    weathering_time=0.3,
    statics=0.3,
    coupling=0.2,
    first_arrivals=8.0,
    ringing=0.6,
    ground_roll=8.0,
    air_wave=2.0,
    bursts=10.0,
    coda=0.4,
    ambient=0.5,
    bad_traces=0.03,
)
_SPACING = 25.0
# The peak and rms of the reflections in the middle of the record, after spreading.
_PEAK, _RMS = 0.8, 0.2


@dataclass(frozen=True, eq=False)
class ProvingLine:
    """A synthetic survey and its truth. Times are vertical two-way ones, from the floating datum.

    >>> line = jimg.synthetic.proving_line(jimg.synthetic.Design(shots=4))
    >>> line.survey.traces.shape, len(line.points) == len(line.velocity)
    ((192, 350), True)
    """

    design: Design
    survey: Survey
    points: np.ndarray
    """(n, 2): x and time of the wavelet's envelope peak on the reflectors, where the fold is near full."""
    velocity: np.ndarray
    """(n,): the rms velocity at the points."""
    reflector: np.ndarray
    """(n,): which reflector each point is on, from 0 at the top. At sea, 0 is the floor."""
    delay: float
    """How long after the traveltime the wavelet's envelope peaks. The points include it."""
    water_velocity: float | None = None
    sea_floor: np.ndarray | None = None
    """(m, 2): x and the floor's traveltime, without the delay, under every midpoint."""
    primaries: Survey | None = None
    """At sea, the same survey with the same noise and no surface multiples."""

    @property
    def traits(self) -> tuple[str, ...]:
        return self.design.traits


def proving_line(
    seed: int | Design, *, scale: float = 1.0, oversampling: int = 1, record: float = 1.0
) -> ProvingLine:
    """Returns the synthetic raw line of a seed or of a `Design`, with its true velocity.

    `scale` multiplies every distance and velocity, and leaves the samples as they are. `oversampling` divides
    the sample interval. `record` multiplies the record's length; what it adds is ambient noise.

    >>> line = jimg.synthetic.proving_line(6)
    >>> shots, true_velocity = line.survey, line.velocity
    """
    design = seed if isinstance(seed, Design) else draw_design(seed)
    time = _time_axis(design, oversampling, record)
    if not scale > 0:
        raise InputError(f"`scale` must be positive, not {scale}.")
    if not design.reflective and (design.kind == "marine" or design.engine != "rays"):
        raise InputError("A design with `reflective=False` must be of land or the near surface, by rays.")
    flat = not (design.dip or design.folding or design.lateral_change or design.relief)
    if design.engine == "plane waves" and not flat:
        raise InputError("Plane waves need a flat earth; leave out dip, folding, lateral change and relief.")
    site, band, marine = draw_site(design), Frequencies(design), design.kind == "marine"
    whole, primaries, peak, rms = _wavefields(site, band)
    recording = draw_recorder(site, peak, rms, (time.size - 1) // oversampling + 1)
    source, receiver = scale * site.geometry.source, scale * site.geometry.receiver
    geometry = Geometry.from_world(source, receiver, time, line=site.geometry.line)

    def survey(wavefield: np.ndarray) -> Survey:
        return Survey(recording.record(wavefield, oversampling) / np.float32(peak), geometry)

    ghosts = reflections.ghosts(band, np.ones(1))[0] if marine else 1
    delay = band.delay(reflections.source_spectrum(band) * ghosts)
    x, times, velocity, reflector = _truth(site)
    points = np.column_stack([scale * x, times + delay])
    line = ProvingLine(design, survey(whole), points, scale * velocity, reflector, delay)
    if not marine:
        return line
    x = np.linspace(site.geometry.midpoint.min(), site.geometry.midpoint.max(), 4 * _COLUMNS)
    return replace(
        line,
        primaries=survey(primaries),
        water_velocity=scale * design.water_velocity,
        sea_floor=np.column_stack([scale * x, site.earth.vertical(1, x)[0]]),
    )


def _time_axis(design: Design, oversampling: int, record: float) -> Axis:
    microseconds = round(design.interval * 1e6)
    if oversampling < 1 or microseconds % oversampling:
        raise InputError(f"`oversampling` must divide the interval of {microseconds} microseconds.")
    if record < 1:
        raise InputError(f"`record` must be 1 or more, not {record}; a design's `samples` shortens a line.")
    return Axis(round((design.samples - 1) * record) * oversampling + 1, microseconds // oversampling / 1e6)


def _wavefields(site: Site, band: Frequencies) -> tuple[np.ndarray, np.ndarray, float, float]:
    """Returns the whole wavefield, the same without surface multiples, and the reflections' peak and rms."""
    design, marine = site.design, site.design.kind == "marine"
    bedded = design.engine == "plane waves"
    if design.engine == "rays":
        primaries = reflections.primaries(site, band)
        levels = _reflection_levels(site, primaries)
        if marine:
            primaries += reflections.direct_wave(site, band)
            return primaries + reflections.surface_multiples(site, band), primaries, *levels
    elif marine:
        whole, primaries = (bedded_wavefields if bedded else marine_wavefields)(site, band)
        return whole, primaries, *_reflection_levels(site, primaries)
    else:
        primaries = bedded_wavefields(site, band)[0] if bedded else finite_differences(site, band, False)
        levels = _reflection_levels(site, primaries)
    whole = primaries * design.reflective + land_noise(site, band, *levels)
    return whole, whole, *levels


def _reflection_levels(site: Site, primaries: np.ndarray) -> tuple[float, float]:
    """Returns the peak of a median reflection, and the rms from the second reflector to the last."""
    geometry, design = site.geometry, site.design
    near = np.flatnonzero(np.abs(geometry.offset) <= np.quantile(np.abs(geometry.offset), 0.15))
    buried = [int(k) for k in site.earth.column.reflectors if k > 1]
    times = np.array([site.earth.vertical(k, geometry.midpoint[near])[0] for k in buried])
    period, clock = 1 / design.frequency, (np.arange(primaries.shape[1]) - MARGIN) * design.interval
    windows = np.abs(clock - times[..., None] - period / 2) < 1.5 * period
    peak = np.median(np.abs(primaries[near] * windows).max(-1))
    second, last = times[min(1, len(buried) - 1), :, None], times[-1, :, None]
    span = (clock > second - period) & (clock < last + 2 * period)
    return float(peak), float(np.sqrt(np.mean(primaries[near][span] ** 2)))


def _truth(site: Site) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The x, traveltime, rms velocity and reflector of points under near-full fold and inside the record."""
    design, midpoint = site.design, site.geometry.midpoint
    bins = np.rint(4 * (midpoint - midpoint.min()) / site.spacing).astype(int)
    fold = uniform_filter1d(np.bincount(bins).astype(float), 8 * design.shot_step, mode="constant")
    full = midpoint.min() + np.flatnonzero(fold >= 0.75 * np.quantile(fold, 0.9)) * site.spacing / 4
    x = full[np.linspace(0, full.size - 1, _COLUMNS).astype(int)]
    reflectors = site.earth.column.reflectors
    time, velocity = np.stack([site.earth.vertical(int(k), x) for k in reflectors], axis=1)
    kept = (time < design.duration - 3 / design.frequency) & design.reflective
    reflector, column = np.nonzero(kept)
    return x[column], time[kept], velocity[kept], reflector


def field_demo_line() -> Survey:
    """`demo_line`'s earth under weathering, with first arrivals, ground roll, bad traces and noise."""
    design, site, band = _DEMO_DESIGN, _demo_site(_DEMO_DESIGN), Frequencies(_DEMO_DESIGN)
    clean = DEMO_MODEL.record(site.geometry, design.frequency).traces
    spread = clean / np.maximum(site.geometry.time.values, 0.2)
    delay = np.add(*site.at_ends(site.weathering)) * -np.diff(1 / site.earth.column.velocity[:2])
    spectra = np.fft.rfft(spread, band.length)[:, : band.frequency.size]
    wavefield = band.traces(spectra * phasor(delay[:, None] * band.angular))
    wavefield[:, :MARGIN] = 0
    recording = draw_recorder(site, _PEAK, _RMS, design.samples)
    return Survey(recording.record(wavefield + land_noise(site, band, _PEAK, _RMS), 1), site.geometry)


def _demo_site(design: Design) -> Site:
    """Flat ground, and the model's gradient as a few layers whose head waves stand for its diving wave."""
    time, x = Axis(design.samples, design.interval), Axis.covering(-1500, 4500, _SPACING / 2)
    geometry = split_spread(np.arange(0, 3001, 2 * _SPACING), np.arange(-1000, 1001, _SPACING), time)
    slow = design.weathering_velocity * design.top_velocity
    depth = np.array([0, slow * design.weathering_time / design.frequency, 70])
    velocity = np.array([slow, *DEMO_MODEL.velocity(0, [20, 110])])
    column = LayerColumn(np.diff(depth), velocity, np.zeros(2), np.zeros(2))
    earth = LayeredEarth(x, np.outer(depth, np.ones(x.size)), np.outer(velocity, np.ones(x.size)), column)
    generator = design.random("ground")
    variation = 0.6 * undulation(generator, x, _SPACING / 2) + 0.8 * undulation(generator, x, 3 * _SPACING)
    weathering = depth[1] * np.exp(design.statics * variation)
    return Site(design, geometry, earth, _SPACING, np.zeros(x.size), weathering)
