"""Planning a job in depth: its grid, and a starting model with the water or the weathering on top."""

import itertools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array
from scipy.interpolate import BSpline
from scipy.ndimage import gaussian_filter1d
from scipy.sparse.linalg import lsqr

from jimg.core.acquisition import flat_datum, floating_datum
from jimg.core.geometry import Geometry, Survey
from jimg.core.grid import Axis, Grid
from jimg.core.medium import Medium
from jimg.core.section import Section, resampled
from jimg.kirchhoff.aperture import Aperture
from jimg.methods.tomography.shots import spread_of
from jimg.processing.arrivals.curves import offset_medians
from jimg.processing.choices import Choices, check_depth
from jimg.processing.near_surface import refraction_tomography
from jimg.processing.residual_statics import shifted
from jimg.runtime.errors import InputError
from jimg.runtime.limits import check_grid_size, check_memory
from jimg.runtime.progress import Checkpoint, Progress, driven, silent, step
from jimg.velocity.dix import KnownLayers, rms_of, rock_beside, smoothed, time_of
from jimg.velocity.time_to_depth import depths, image_ray_velocity, running_integral
from jimg.workflows.job import ImagingJob
from jimg.workflows.prepare import Preparation

# Samples in the migrated wavelet's period, in all but the slowest tenth of the record.
_PER_PERIOD = 5.5
_FEWEST_DEPTHS = 64
# SEG-Y holds no longer step, in metres.
_LONGEST_STEP = 32.0
# Dix's velocities are smoothed over this share of the spread: under a narrower anomaly their sign is wrong.
_SMOOTHING = 0.25
# The gathers of a round, its tables and the angle gathers, in images.
_IMAGES_IN_MEMORY = 600
# The settings of the job in time that still hold in depth.
_SHARED = ("dx", "x_range", "band", "agc", "mute", "max_offset", "partial_stacks", "dip", "stretch")
# The tomogram is trusted down to the depth above which this share of its rays' length lies.
_COVERED = 0.8
# A model that misses its picks by more than this many periods is not used.
_WORST_FIT = 0.3
# Residual statics have taken out changes that are shorter than about this share of the picks' offsets.
_TOMOGRAM_SMOOTHING = 0.15
# First arrivals show no lateral change if four fifths lie within this many periods of one curve.
_ALIKE = 0.2
# Statics count as long if a spline with knots this share of the spread apart can follow them.
_LONG_STATICS = 0.2
# A tomogram that changes times by fewer periods than this may show only the phase of the picks.
_PHASE = 0.25
# The weight of the shallow rms velocities under weathering, whose ringing and ground roll spoil them.
_SHALLOW = 0.005


@dataclass(frozen=True, eq=False)
class Weathering:
    """The first-arrival tomogram: the top of a model in depth, which reflections are too deep to see."""

    slowness: np.ndarray
    """On `grid`, whose depths are from the ground."""
    grid: Grid
    base: float
    """The depth in metres that the first arrivals reach."""
    misfit: float
    """In seconds: four fifths of the picks are fitted better than this."""

    def in_time(self, grid: Grid, ground: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The velocity on a grid in time, and the time of the base. Time zero is `ground` metres up."""
        columns = np.array([np.interp(grid.x.values, self.grid.x.values, row) for row in self.slowness.T]).T
        down = running_integral(2 * columns, self.grid.z) + 2 * ground[:, None] * columns[:, :1]
        slowness = [np.interp(grid.z.values, *one) for one in zip(down, columns, strict=True)]
        base = [np.interp([self.base], self.grid.z.values, one) for one in down]
        return 1 / np.array(slowness), np.maximum(base, grid.z.step)


def without_long_statics(ready: Preparation) -> Survey:
    """The prepared traces, with the smooth part of their residual statics undone.

    In time that part stands in for lateral changes of velocity at any depth. A model in depth holds those
    where they are; left in the traces as well, they would be corrected twice.
    """
    survey, geometry = ready.survey, ready.survey.geometry
    if not np.any(ready.residual_statics):
        return survey
    return Survey(shifted(survey.traces, geometry, -_long_statics(ready)), geometry)


def first_arrivals_of(ready: Preparation) -> tuple[Geometry, np.ndarray] | None:
    """The picks, moved by the statics that the traces of `without_long_statics` hold.

    None if they are alike all along the line. They would then only replace the mean velocity of the top,
    which fixes depths, by that of its fastest beds.
    """
    arrivals, geometry = ready.measured.first_arrivals, ready.survey.geometry
    if arrivals is None or len(arrivals.picks.times) != len(geometry):
        return None
    long = _long_statics(ready) if np.any(ready.residual_statics) else 0.0
    times = arrivals.picks.times + ready.statics - long
    distance, known = np.abs(geometry.offset)[np.isfinite(times)], times[np.isfinite(times)]
    far, late = offset_medians(distance, known, int(np.clip(len(known) // 10, 1, 40)))
    scatter = np.quantile(np.abs(known - np.interp(distance, far, late)), 0.8)
    return (geometry, times) if scatter > _ALIKE * arrivals.picks.period else None


def _long_statics(ready: Preparation) -> np.ndarray:
    geometry = ready.survey.geometry
    x = np.stack([geometry.source[:, 0], geometry.receiver[:, 0]]) / (_LONG_STATICS * spread_of(geometry))
    knots = np.arange(np.floor(x.min()) - 3, np.floor(x.max()) + 5)
    source, receiver = (BSpline.design_matrix(end, knots, 3) for end in x)
    return (source + receiver) @ lsqr(source + receiver, ready.residual_statics, damp=0.2)[0]


def weathering_of(
    ready: Preparation, recorded: Geometry, progress: Progress = silent, checkpoint: Checkpoint | None = None
) -> Weathering | str:
    """The tomogram for the prepared traces, or why there is none. `recorded` is the picks' geometry.

    Refraction statics have made the weathering the same all along the line, so after them only the tomogram's
    mean profile is used: its lateral changes would be corrected twice.
    """
    arrivals = ready.measured.first_arrivals
    if arrivals is None or ready.measured.sea_floor:
        return "the data are marine" if ready.measured.sea_floor else "no first arrivals were picked"
    try:
        with driven(progress, checkpoint):
            slowness, facts = step("near surface", _tomogram, recorded, arrivals.picks.times, progress)
    except InputError:
        return "there are too few first arrivals"
    start, dx, dz, base, misfit, reach = facts.tolist()
    if not misfit < _WORST_FIT * arrivals.picks.period:
        return f"no model fits the first arrivals (the best, to {1e3 * misfit:.1f} ms)"
    if any(
        one.applied and one.step in ("delay-time-statics", "refraction-statics") for one in ready.outcomes
    ):
        slowness = np.broadcast_to(slowness.mean(axis=0), slowness.shape)
    grid = Grid(Axis(len(slowness), dx, start), Axis(slowness.shape[1], dz), "depth")
    return Weathering(
        gaussian_filter1d(slowness, _TOMOGRAM_SMOOTHING * reach / dx, 0, mode="nearest"), grid, base, misfit
    )


def _tomogram(geometry: Geometry, picks: np.ndarray, progress: Progress) -> tuple[np.ndarray, np.ndarray]:
    """The slowness below the ground; and an array of its grid, base, misfit and offset range."""
    picks = picks + _pick_lead(np.abs(geometry.offset), picks)
    model = refraction_tomography(geometry, picks, progress=progress)
    # A few picks that have skipped a cycle do not move the model, and must not discredit it.
    misfit = np.nanquantile(np.abs(model.predicted - picks), 0.8)
    (x, z), lift = model.velocity.grid.axes, model.surface - np.asarray(model.velocity.datum)
    slowness, coverage = (
        resampled(values, z, z, lift, hold=True)
        for values in (1 / model.filled().values, model.coverage.values)
    )
    above = np.cumsum(coverage.sum(axis=0))
    base = max(np.interp(_COVERED * above[-1], above, z.values), z.step)
    return slowness, np.array([x.start, x.step, z.step, base, misfit, model.max_offset])


def _pick_lead(distance: np.ndarray, picks: np.ndarray) -> float:
    """How far before time zero the picks extrapolate, in seconds, as a zero-phase wavelet's onsets do."""
    known = np.isfinite(picks) & (distance > 0)
    if known.sum() < 12:
        return 0.0
    bounds = np.quantile(distance[known], (0, 0.1, 0.25))
    groups = (known & (distance >= low) & (distance <= high) for low, high in itertools.pairwise(bounds))
    (near, first), (far, second) = ((np.median(distance[rows]), np.median(picks[rows])) for rows in groups)
    return max(float(near * (second - first) / (far - near) - first), 0.0) if far > near else 0.0


@dataclass(frozen=True, eq=False)
class DepthJob:
    """Conditioned traces, with the wavelet's delay taken off their times, and the model to start from."""

    traces: Array
    geometry: Geometry
    start: Section
    """Interval velocity in depth, from a flat datum."""
    frequency: float
    aperture: Aperture
    offsets: Axis
    fixed: np.ndarray
    """At each x, the depth down to which the velocity is the water's."""
    trusted: np.ndarray
    """The depth down to which the start's detail is the near-surface tomogram's or the user's."""
    whole: Survey
    """All the traces, where `traces` are only their partial stacks."""
    significance: float | None
    """The deviations by which each half of the shots shows the other's reflections, if that was measured."""
    picked: dict[str, Any]
    """Every choice, given or taken from the data, by the name of its option."""
    water_velocity: float | None = None
    """In m/s, where a sea floor was found."""
    eta: np.ndarray | None = None
    """The (x, z) interval anellipticity; None if the earth is taken as isotropic."""
    first_arrivals: tuple[Geometry, np.ndarray] | None = None
    """A geometry, and the time of each of its traces' first arrival."""
    primaries: np.ndarray | None = None
    """An (x, z) interval velocity that flattens the primaries roughly. What is slower is a multiple."""
    bare: "DepthJob | None" = None
    """If the start has the tomogram on top, the same job without it."""

    @property
    def grid(self) -> Grid:
        return self.start.grid

    @property
    def datum(self) -> float:
        assert self.start.datum is not None
        return float(self.start.datum[0])

    def medium(self, velocity: Any) -> Medium:
        """The earth of a velocity on the job's grid. Delta is zero, since moveout cannot show it."""
        return Medium(velocity, epsilon=self.eta)

    def section(self, values: Any, across: Axis | None = None) -> Section:
        """A section on the job's grid, or gathers with the axis `across`."""
        return replace(self.start, values=np.asarray(values), offsets=across and across.values)


def plan_depth(
    job: ImagingJob,
    velocity: Section,
    *,
    interval: bool = False,
    eta: Section | None = None,
    primaries: Section | None = None,
    weathering: Weathering | None = None,
    first_arrivals: tuple[Geometry, np.ndarray] | None = None,
    datum: float | None = None,
    depth: float | None = None,
    dz: float | None = None,
) -> DepthJob:
    """Turns a job in time into one for `depth_imaging`: chooses the grid, and makes the starting model.

    Args:
        velocity: At the job's x: rms velocity in time, or interval velocity in depth. Without a datum of its
            own it hangs from the job's, or in depth from `datum`.
        interval: Whether a velocity in time is interval velocity already.
        eta: The interval anellipticity at the job's x, in time or depth. The velocity is then the NMO one.
        primaries: A velocity that flattens the primaries, such as `path_integral`'s: rms in time, or interval
            in depth. Events that are distinctly slower are left out, as multiples.
        weathering: Put on top of a velocity in time, if the two differ there.
        first_arrivals: As for `depth_tomography`.
        datum: The elevation of depth zero; by default the highest station's, or sea level.
        depth: How far to image in metres; by default what the record reaches. `dz` is the step.

    >>> job = jimg.plan_job(jimg.synthetic.small_line())
    >>> jimg.plan_depth(job, job.section(np.full(job.grid.shape, 1900.0)), depth=900, dz=10).grid.shape
    (65, 91)
    """
    job.geometry.require_line("Depth imaging")
    check_depth(job.geometry, Choices(datum=datum), depth, dz)
    for name, given in (("velocity", velocity), ("anellipticity", eta), ("velocity", primaries)):
        if given is not None and (given.grid.x != job.grid.x or given.grid.y or given.offsets is not None):
            raise InputError(
                f"The {name} must be a section at the job's x; see `read_velocity` and `job.section`."
            )
    x, spread, known = job.grid.x, spread_of(job.geometry), job.known
    datum = flat_datum(job.geometry) if datum is None else datum
    surface, fixed = datum - floating_datum(job.geometry, x), np.zeros(x.size)
    if (floor := job.measured and job.measured.sea_floor) is not None:
        fixed = datum + floor.time_at(x.values) * floor.velocity / 2
    layers = _layers(job, velocity, interval, datum)
    grid = Grid(x, _depth_axis(job, layers, depth, dz), "depth")

    def model(given: Section, layers: _Layers) -> np.ndarray:
        if given.grid.domain == "depth":
            return resampled(given.values, given.grid.z, grid.z, layers.top, hold=True).astype(np.float32)
        values = image_ray_velocity(layers.velocity, job.grid, grid, surface=layers.top, smoothing=spread)
        return np.where(grid.z.values < fixed[:, None], floor.velocity, values) if floor else np.array(values)

    def guide(start: np.ndarray, weathering: Weathering | None) -> np.ndarray | None:
        if primaries is None:
            return None
        if primaries is velocity and not interval:
            return start
        return model(primaries, _weathered(job, _layers(job, primaries, False, datum), weathering, surface))

    start = model(velocity, layers)
    trusted = np.full(x.size, grid.z.end) if velocity.grid.domain == "depth" else surface

    # An impulsive wavelet's energy arrives after its ray, and would be imaged too deep.
    record = job.geometry.time
    record = replace(record, start=record.start - float(np.asarray(known.delay)))
    whole = job.whole or Survey(np.asarray(job.traces), job.geometry)
    aperture = replace(
        job.aperture, distance=job.aperture.distance or float(f"{max(grid.z.end, spread / 2):.3g}")
    )
    trend = job.measured and job.measured.trend
    picked = {name: job.picked[name] for name in _SHARED if name in job.picked}
    bare = DepthJob(
        job.traces,
        replace(job.geometry, time=record),
        Section(start, grid, job.geometry.line, np.asarray(datum)),
        job.frequency,
        aperture,
        job.offsets,
        fixed,
        trusted,
        Survey(whole.traces, replace(whole.geometry, time=record)),
        trend.significance if trend else None,
        picked | {"dz": grid.z.step, "depth": grid.z.end, "datum": datum, "aperture": aperture.distance},
        known.water_velocity,
        None
        if eta is None
        else _in_depth(eta, start, grid, datum, job.datum) * (grid.z.values >= fixed[:, None]),
        first_arrivals,
        guide(start, None),
    )
    topped = layers if velocity.grid.domain == "depth" else _weathered(job, layers, weathering, surface)
    if weathering is None or topped is layers:
        return bare
    start = model(velocity, topped)
    own = {"trusted": surface + weathering.base, "primaries": guide(start, weathering)}
    return replace(bare, start=bare.section(start), bare=bare, **own)


class _Layers(NamedTuple):
    """An interval velocity at the times of the job."""

    velocity: np.ndarray
    top: np.ndarray
    """The depth of time zero. Where rock stands in for the water, it is higher, to keep the floor's depth."""


def _layers(job: ImagingJob, velocity: Section, interval: bool, datum: float) -> _Layers:
    in_depth, time, known = velocity.grid.domain == "depth", job.grid.z, job.known
    if velocity.datum is None:
        velocity = replace(velocity, datum=np.asarray(datum) if in_depth else job.datum)
    top = datum - np.asarray(velocity.datum)
    timed = time_of(velocity) if in_depth else velocity
    given = resampled(timed.values, timed.grid.z, time, 0 * top, hold=True).astype(np.float32)
    if in_depth or interval:
        return _Layers(given, top)
    floor = -np.inf if known.sea_floor is None else np.asarray(known.sea_floor)[:, None]
    wet = np.clip((floor - time.values) / time.step + 0.5, 0, 1)
    water = KnownLayers(known.water_velocity or 1.0, wet)
    rock = _smooth(job, rock_beside(water, given, time))
    return _Layers(rock, top - running_integral(wet * (rock - water.velocity), time)[:, -1] / 2)


def _weathered(
    job: ImagingJob, layers: _Layers, weathering: Weathering | None, ground: np.ndarray
) -> _Layers:
    """Puts the tomogram on top, from the depths `ground`, if it changes the times; refits the rock below.

    That rock's velocity was averaged with the weathering's, and above the first event it was a guess. Events
    keep their times and their rms velocities, and the rock well under the first keeps its own.
    """
    if weathering is None:
        return layers
    time, trend = job.grid.z, job.measured and job.measured.trend
    tomogram, base = weathering.in_time(job.grid, ground - layers.top)
    upper = np.clip(2.5 - 2 * time.values / base, 0, 1)
    later = time.step * np.cumsum(upper * (1 - tomogram / layers.velocity), axis=1)
    if np.median(np.abs(later).max(axis=1)) < _PHASE / job.frequency:
        return layers
    first = np.maximum(2 * base, trend.first_event if trend else 0.0).clip(max=time.end / 2)
    lower = np.clip(2 * time.values / first - 3, 0, 1) * (upper == 0)
    known = KnownLayers(np.where(upper > 0, tomogram, layers.velocity), upper + lower, upper * (1 - upper))
    rms = rms_of(job.section(layers.velocity)).values
    rock = _smooth(job, rock_beside(known, rms, time, lower + _SHALLOW * (time.values >= first)))
    velocity = np.sqrt(rock**2 + known.share * (known.velocity**2 - rock**2))
    return _Layers(velocity.astype(np.float32), layers.top)


def _smooth(job: ImagingJob, interval: np.ndarray) -> np.ndarray:
    return smoothed(job.section(interval), _SMOOTHING * spread_of(job.geometry), 0).values


def _in_depth(
    section: Section, velocity: np.ndarray, grid: Grid, datum: float, in_time: np.ndarray
) -> np.ndarray:
    """A section in time or depth on `grid`, along vertical rays. `in_time` is the default datum of times."""
    own = section.grid.z
    if section.grid.domain == "depth":
        below = np.asarray(0.0 if section.datum is None else datum - section.datum)
        return resampled(section.values, own, grid.z, below, hold=True).astype(np.float32)
    tops = np.broadcast_to(datum - (in_time if section.datum is None else section.datum), grid.x.size)
    columns = zip(running_integral(2 / velocity, grid.z), tops, section.values, strict=True)
    return np.array(
        [np.interp(t - np.interp(top, grid.z.values, t), own.values, one) for t, top, one in columns],
        np.float32,
    )


def _depth_axis(job: ImagingJob, layers: _Layers, depth: float | None, dz: float | None) -> Axis:
    time = job.grid.z
    depth = depth or float(np.median(np.asarray(depths(layers.velocity, time))[:, -1] + layers.top))
    period = float(np.quantile(layers.velocity, 0.1)) / 2 / job.frequency
    fine = min(period / _PER_PERIOD, depth / _FEWEST_DEPTHS, _LONGEST_STEP)
    if dz and dz > min(period / 3, depth / 8):
        raise InputError(
            f"`dz` {dz:g} is too coarse for a wavelet {period:.3g} m long, or for a depth of {depth:.3g} m; "
            f"give about {fine:.2g}, or leave it out."
        )
    axis = Axis.covering(0, depth, dz or max(round(float(f"{fine:.2g}"), 3), 0.001))
    check_grid_size((job.grid.x.size, axis.size), "The grid in depth")
    check_memory(
        4 * _IMAGES_IN_MEMORY * job.grid.x.size * axis.size,
        "This grid (see `dx`, `dz`, `depth`)",
        device=True,
    )
    return axis
