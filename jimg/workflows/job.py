"""The job that every method in time starts from, its final migration and NMO stack, and the result."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike
from scipy.fft import dctn, idctn, rfftfreq
from scipy.ndimage import convolve1d, gaussian_filter1d

from jimg.core.acquisition import bin_of
from jimg.core.arrays import safe_sqrt, summing
from jimg.core.geometry import Geometry, Survey
from jimg.core.grid import Axis, Grid
from jimg.core.section import Section
from jimg.kirchhoff.aperture import Aperture
from jimg.kirchhoff.cube import VelocityCube
from jimg.kirchhoff.fold import liveness, normalise
from jimg.kirchhoff.operator import migrate_batches, rehearse_migration
from jimg.kirchhoff.time import KirchhoffTime
from jimg.processing.deconvolution import ringing_share
from jimg.processing.measuring import Measurements
from jimg.runtime.compiling import fast_compile_jit, small_jit
from jimg.runtime.progress import Checkpoint, Progress, silent
from jimg.runtime.streaming import batches, padded
from jimg.signal.filters import band_passed_on_host, dominant_frequency, highest_frequency
from jimg.signal.interpolation import sample_traces
from jimg.signal.semblance import offset_weights, semblance
from jimg.traveltime.moveout import anelliptic
from jimg.velocity.guide import Known
from jimg.workflows.quality import Quality

_MOST_SCANNED = 128
# With fewer columns than this, a scan is quick as it is.
_MANY_COLUMNS = 128


@dataclass(frozen=True, eq=False)
class ImagingJob:
    """Conditioned traces, and the grid and limits to image them with in time. `plan_job` makes one.

    >>> job = jimg.plan_job(jimg.synthetic.small_line())
    >>> image, gathers = job.migrate(1900.0)
    >>> image.values.shape == job.grid.shape
    True
    """

    traces: Array
    """(trace, time), after band-pass, AGC and top mute."""
    geometry: Geometry
    grid: Grid
    datum: np.ndarray
    """The elevation in metres of time zero at each column."""
    aperture: Aperture
    offsets: Axis
    """The offset classes of the common-image gathers."""
    trace_spacing: float | list[float]
    velocities: np.ndarray
    """The trial velocities in m/s, ascending."""
    trend: np.ndarray
    """A rough stacking velocity for each of the grid's times."""
    frequency: float
    """The dominant frequency of the reflections, in Hz."""
    picked: dict[str, Any] = field(default_factory=dict)
    """Every choice, given or taken from the data, by the name of its option."""
    whole: Survey | None = None
    """All the conditioned traces, on disk, where `traces` are only their partial stacks."""
    measured: Measurements | None = None
    guide: np.ndarray | None = None
    open_ends: tuple[bool, bool] = (False, False)
    """Whether a method may widen the scan at its slow end, and at its fast end."""
    eta: np.ndarray | None = None
    """The effective anellipticity on the grid, which migration and NMO use; None if it is not known."""

    @property
    def anelliptic(self) -> np.ndarray | None:
        """Eta, or None if hyperbolas will do, which are quicker."""
        return self.eta if self.eta is not None and self.eta.any() else None

    @property
    def known(self) -> Known:
        """What has been measured of the water and the wavelet, and the user's picks."""
        delay, floor = (self.measured.delay, self.measured.sea_floor) if self.measured else (0.0, None)
        if floor is None:
            return Known(max(delay, self.ringing_delay), picks=self.guide)
        # The floor's times run from sea level, and the job's from its datum.
        times = floor.time_at(self.grid.x.values) + 2 * self.datum / floor.velocity
        return Known(delay, floor.velocity, times, self.guide, self.measured and self.measured.subtracted)

    @cached_property
    def ringing_delay(self) -> float:
        """The seconds by which ringing in the weathering makes a reflection's energy late.

        The first arrivals show how long the ground rings, and the traces how much of their energy does so.
        That share comes half the ringing's length late.
        """
        if self.measured is None or (arrivals := self.measured.first_arrivals) is None:
            return 0.0
        share = ringing_share(np.asarray(self.traces), self.geometry.time.step, 1 / self.centroid)
        return share * arrivals.ringing / 2

    @cached_property
    def max_frequency(self) -> float | None:
        """The highest frequency in the conditioned traces, in Hz."""
        return highest_frequency(np.asarray(self.traces), self.geometry.time.step)

    @cached_property
    def centroid(self) -> float:
        """The centroid in Hz of the traces' power spectrum, which sets the time scale of the path weight."""
        return float(f"{dominant_frequency(self.traces, self.geometry.time.step):.2g}")

    def settings(self, gathers: bool) -> dict[str, Any]:
        """The arguments that the Kirchhoff operators and the pure methods have in common."""
        offsets = self.offsets if gathers else None
        return dict(
            offsets=offsets, datum=self.datum, aperture=self.aperture, trace_spacing=self.trace_spacing
        )

    def operator(self, velocity: ArrayLike, *, gathers: bool = False) -> KirchhoffTime:
        """The Kirchhoff operator of the job's traces, for an rms velocity in m/s."""
        return KirchhoffTime(
            self.geometry, self.grid, velocity, eta=self.anelliptic, **self.settings(gathers)
        )

    def cube(self, *, gathers: bool = False, velocities: ArrayLike | None = None) -> VelocityCube:
        """The constant-velocity migrations of the job's traces, by default at its trial velocities."""
        trial = self.velocities if velocities is None else velocities
        return VelocityCube(
            self.geometry, self.grid, trial, max_frequency=self.max_frequency, **self.settings(gathers)
        )

    def with_few_velocities(self) -> "ImagingJob":
        """The job with at most 128 trial velocities. Picks interpolate, so more would only cost memory."""
        if len(self.velocities) <= _MOST_SCANNED:
            return self
        even = np.geomspace(self.velocities[0], self.velocities[-1], _MOST_SCANNED)
        nearest = np.unique(np.abs(self.velocities - even[:, None]).argmin(axis=1))
        return replace(self, velocities=self.velocities[nearest])

    def for_judging(self) -> tuple["ImagingJob", int]:
        """A job whose scan is enough to judge a given velocity, and the stride of its columns along x.

        The checks smooth over many columns and resolve 3 % of velocity, so every other one of each will do.
        """
        x, steps = self.grid.x, np.diff(np.log(self.velocities))
        if x.size < _MANY_COLUMNS or x.step > 1.5 * np.ravel(self.trace_spacing)[0]:
            return self, 1
        grid = replace(self.grid, x=Axis((x.size + 1) // 2, 2 * x.step, x.start))
        # Steps of 1 % are the finest that are planned, for peaks of semblance too narrow to sample less.
        spare = len(steps) > 20 and 0.01 < steps.min() <= steps.max() < 0.016
        velocities = np.union1d(self.velocities[:-2:2], self.velocities[-1]) if spare else self.velocities
        return replace(self, grid=grid, datum=self.datum[::2], velocities=velocities, eta=None), 2

    def section(self, values: ArrayLike) -> Section:
        """A section or gathers on the job's grid, with its place in the world."""
        values = np.asarray(values)
        offsets = self.offsets.values if values.ndim > len(self.grid.shape) else None
        return Section(values, self.grid, self.geometry.line, self.datum, offsets)

    def balanced(self, stack: Array, fold: Array) -> Array:
        """A migrated stack divided by its fold; after a gain, by the fold's root, which evens the noise."""
        return _balanced(stack, fold, bool(self.picked.get("agc")))

    def migrate(
        self, velocity: ArrayLike, progress: Progress = silent, checkpoint: Checkpoint | None = None
    ) -> tuple[Section, Section]:
        """The image, divided by its fold, and the common-image gathers, for an rms velocity in m/s."""
        operator = self._full_operator(velocity)
        traces = self.whole.traces if self.whole else np.asarray(self.traces)
        stage = "final migration" if self.anelliptic is None else "migration with eta"
        gathers, fold = migrate_batches(operator, traces, progress, checkpoint, stage)
        gained = bool(self.picked.get("agc"))
        fresnel = self._fresnel_fold(np.asarray(fold), np.asarray(operator.velocity)) if gained else 1.0
        image, gathers = balanced_stack(gathers, fold, gained, self._weighting_window, fresnel)
        image = self.in_band(np.asarray(image))
        return self.section(image * self._top_taper(image, np.asarray(fold))), self.section(gathers)

    def imaged(
        self, velocity: ArrayLike, progress: Progress = silent, checkpoint: Checkpoint | None = None
    ) -> "ImagingResult":
        """The migration with a given velocity, not yet judged. Its confidence is the gathers' semblance."""
        image, gathers = self.migrate(velocity, progress, checkpoint)
        live = liveness(self.operator(velocity, gathers=True).fold(self.traces))
        half_period = 0.5 / self.frequency / self.grid.z.step
        confidence = _local_semblance(jax.device_put(gathers.values), live, half_period)
        return ImagingResult(image, self.section(velocity), self.section(confidence), gathers)

    def in_band(self, image: np.ndarray) -> np.ndarray:
        """Low-cuts a gained image, since steep dips and the mute's edge stretch noise to below the band."""
        if not (self.picked.get("agc") and "band" in self.picked):
            return image
        return band_passed_on_host(image, self.grid.z.step, (self.picked["band"][0], np.inf))

    def _fresnel_fold(self, fold: np.ndarray, velocity: np.ndarray) -> np.ndarray:
        """The fold within each point's Fresnel zone over its own, which exceeds 1 near a line's ends."""
        own, columns = fold.sum(axis=-2), tuple(range(len(self.grid.lateral)))
        radius = velocity.mean(columns) / 2 * np.sqrt(self.grid.z.values.clip(0) / self.frequency)
        wavenumbers = (rfftfreq(2 * one.size, one.step)[:-1] for one in self.grid.lateral)
        cycles = np.meshgrid(*wavenumbers, indexing="ij")
        blur = np.exp(-0.5 * (2 * np.pi * np.linalg.norm(cycles, axis=0)[..., None] * radius) ** 2)
        drawn = idctn(dctn(own, axes=columns) * blur, axes=columns)
        return np.maximum(drawn / (own + 1e-6 * own.max() + 1e-30), 1).astype(np.float32)

    def rehearse_migration(self) -> None:
        """Compiles the programs of `migrate`, within `compiling_ahead`."""
        velocity = np.full(self.grid.shape, self.velocities[0], np.float32)
        rehearse_migration(self._full_operator(velocity), np.dtype(np.float32))

    def _full_operator(self, velocity: ArrayLike) -> KirchhoffTime:
        geometry, settings = (self.whole or self).geometry, self.settings(gathers=True)
        return KirchhoffTime(
            geometry, self.grid, velocity, max_frequency=self.max_frequency, eta=self.anelliptic, **settings
        )

    @property
    def _weighting_window(self) -> np.ndarray | None:
        """The (x, time) samples over which land data's offsets are weighted. At sea it favours multiples."""
        measured = self.measured
        if not (measured and measured.first_arrivals and measured.trend and measured.trend.found):
            return None
        across = max(0.5 * np.median(np.abs(self.geometry.offset)) / self.grid.x.step, 8)
        return np.array([across, 3 / self.frequency / self.grid.z.step], np.float32)

    def _top_taper(self, image: np.ndarray, fold: np.ndarray) -> np.ndarray | float:
        """Weights that fade a gained image above the first reflection.

        Few traces are live there, and the AGC raises the source's noise on them.
        """
        measured = self.measured
        if not (measured and measured.trend and self.picked.get("agc")):
            return 1.0
        trend, times, period = measured.trend, self.grid.z.values, 1 / self.frequency
        if (floor := self.known.sea_floor) is not None:
            # The water holds nothing but what the migration smears up from a shallow floor.
            return ((times - floor[:, None]) / period + 1.5).clip(0, 0.6).astype(np.float32) / 0.6
        above = times < (trend.first_event if trend.found else times[-1] / 3) - 2 * period
        if above.all():
            return 1.0
        power = np.mean(np.square(image, dtype=np.float64).reshape(-1, len(times)), axis=0)
        width = 0.5 * period / self.grid.z.step
        power = gaussian_filter1d(power, width) + 1e-30
        weight = np.sqrt(np.minimum(0.5 * power[~above].max() / power, 1))
        # What a single class of offsets shows cannot be told from the source's noise.
        classes = fold.reshape(-1, *fold.shape[-2:]).mean(axis=0)
        weight *= (np.minimum(3 * classes / classes.max(), 1).sum(axis=0) - 1).clip(0, 1)
        return gaussian_filter1d(np.where(above, weight, 1), width).astype(np.float32)


@fast_compile_jit
def _local_semblance(gathers: Array, live: Array, samples: float) -> Array:
    return semblance(gathers, live, (*[6.0] * (gathers.ndim - 2), samples), floor=0.1).clip(0, 1)


@fast_compile_jit
def _balanced(stack: Array, fold: Array, gained: bool) -> Array:
    return normalise(stack, safe_sqrt(fold * fold.max()) if gained else fold)


@fast_compile_jit
def balanced_stack(
    gathers: Array, fold: Array, gained: bool, windows: np.ndarray | None = None, fresnel: ArrayLike = 1.0
) -> tuple[Array, Array]:
    """The image, as `ImagingJob.balanced` gives it, and gathers that fade in the mute.

    `windows` are those of `offset_weights`. `fresnel` is the Fresnel zone's fold over each point's own.
    """
    weight = offset_weights(gathers, windows[0], windows[1]) if gained and windows is not None else 1
    stack = jnp.sum(weight * gathers, axis=-2)
    image = _balanced(stack, jnp.sum(weight**2 * fold, axis=-2) * jnp.asarray(fresnel), gained)
    return image, normalise(gathers, fold) * liveness(fold)


@dataclass(frozen=True, eq=False)
class ImagingResult:
    """What a method such as `path_integral` returns, on the job's grid. `view` shows it.

    >>> job = jimg.plan_job(jimg.synthetic.small_line())
    >>> job.imaged(np.full(job.grid.shape, 1900.0, np.float32)).gathers.values.ndim
    3
    """

    image: Section
    velocity: Section
    """Rms velocity in m/s."""
    confidence: Section
    """From 0 to 1: how well the data fix the velocity at each point."""
    gathers: Section
    sections: dict[str, Section] = field(default_factory=dict)
    """The method's other outputs, by the stem of their file names."""
    notes: tuple[str, ...] = ()
    parameters: dict[str, Any] = field(default_factory=dict)
    """The method's settings and figures, as plain values."""
    details: Any = field(default=None, repr=False)
    """Whatever else the method's figures need."""
    uncertainty: Section | None = None
    """One standard deviation of the velocity, in m/s."""
    quality: Quality | None = None
    """The verdict. With the uncertainty, it is None until the result has been judged."""
    semblance: tuple[np.ndarray, Grid, np.ndarray] | None = field(default=None, repr=False)
    """The velocity spectra that it was judged on: (x, time, velocity), their grid, and their velocities."""
    guide: np.ndarray | None = None
    """The user's picks that steered it: rows of x, time and velocity."""
    hyperbolic: Section | None = None
    """With eta, the velocity of the hyperbolas that fit the gathers best, which is what the spectra show."""


def nmo_stack(job: ImagingJob, velocity: np.ndarray) -> Section:
    """The CMP stack of all the job's traces, with the grid, datum, stretch mute and scale of its image."""
    grid, held = job.grid, job.whole or job
    geometry, traces = held.geometry, job.whole.traces if job.whole else np.asarray(job.traces)
    cell, inside = bin_of(geometry.midpoints, grid.lateral)
    heights = [end[:, 2] - job.datum.ravel()[cell] for end in (geometry.source, geometry.receiver)]
    places = np.column_stack([geometry.offset, *heights]).astype(np.float32)
    columns = np.asarray(velocity, np.float32).reshape(-1, grid.z.size)
    sums = np.zeros((2, *columns.shape), np.float32)
    for rows, batch in batches(traces):
        every = padded(rows, len(batch))
        eta = None if job.anelliptic is None else job.anelliptic.reshape(columns.shape)[cell[every]]
        moved = _nmo(batch, places[every], columns[cell[every]], eta, geometry.time, grid.z, job.aperture)
        kept = np.flatnonzero(inside[rows])
        bins, member = np.unique(cell[rows[kept]], return_inverse=True)
        for total, values in zip(sums, moved, strict=True):
            total[bins] += summing(member, len(bins)) @ np.asarray(values)[kept]
    sums = sums.reshape(2, *grid.shape)
    # Columns that are finer than the midpoints share their neighbours' traces.
    for k, (axis, spacing) in enumerate(zip(grid.lateral, np.atleast_1d(job.trace_spacing), strict=True)):
        reach = max(round(spacing / axis.step), 1)
        sums = convolve1d(sums, np.bartlett(2 * reach + 1), axis=k + 1, mode="constant")
    return job.section(job.in_band(np.asarray(job.balanced(*jax.device_put(tuple(sums))))))


@small_jit()
def _nmo(
    traces: Array,
    places: Array,
    velocity: Array,
    eta: Array | None,
    record: Axis,
    time: Axis,
    aperture: Aperture,
) -> tuple[Array, Array]:
    """The traces after NMO to the datum and the stretch mute, and the mute's weights."""
    offset, *heights = (places[:, k, None] / velocity for k in range(3))
    vertical = jnp.maximum(jnp.asarray(time.values, traces.dtype) + sum(heights), 1e-3 * time.step)
    straight = jnp.hypot(vertical, offset)
    recorded = straight if eta is None else jnp.sqrt(anelliptic(offset**2, vertical**2, eta))
    values = sample_traces(traces, (recorded - record.start) / record.step)
    weight = (values != 0) * aperture.stretch_weight(2 * (vertical / straight) ** 2 - 1)
    return weight * values, weight.astype(values.dtype)
