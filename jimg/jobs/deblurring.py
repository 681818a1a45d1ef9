"""Deblurring filters for the panels of a migration cube (Feng et al., steps 2 to 4)."""

import math
from typing import Any, Literal, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float
from scipy.ndimage import gaussian_filter1d

from jimg.core.arrays import fast_length, safe_divide
from jimg.core.errors import InputError
from jimg.core.geometry import Geometry
from jimg.core.grid import Grid
from jimg.core.progress import Progress, silent
from jimg.jobs.job import ImagingJob
from jimg.kirchhoff.aperture import Aperture
from jimg.kirchhoff.cube import Panel
from jimg.kirchhoff.fold import liveness, normalise
from jimg.kirchhoff.straight_rays import Points, Stations, StraightRays
from jimg.kirchhoff.unmigration import image_of, migrate, spectrum_of, unmigrate
from jimg.signal.filters import end_taper
from jimg.signal.interpolation import lagrange_taps
from jimg.signal.matching import MatchingFilters, fit_matching_filters

Reference = Literal["prestack", "poststack"]

# Filters are fitted at velocities at most this ratio apart, and interpolated between.
_ANCHOR_RATIO = 1.3
# Scatterers lie this many traces and periods apart, and filter nodes twice that.
_APART = (24, 3.0)
# A filter spans this many traces and periods.
_SPAN = (5, 1.2)
# The scatterers' rms over the signal's: theirs is spread over all dips, and blurring weakens it.
_LEVEL = 2.0
_OVERSAMPLING = 4

Spectrum = tuple[Array, Array]
"""Frequencies and amplitudes."""


class Deblurring(eqx.Module):
    """A filter bank for any velocity. It gives what to add to a panel, so damping leaves the panel alone."""

    velocities: Float[Array, " anchor"]
    banks: MatchingFilters
    """With the anchor velocity as an extra first axis."""

    def __call__(self, image: Float[Array, "x time"], velocity: Array) -> Array:
        anchors = jnp.log(self.velocities)
        shares = jax.vmap(lambda own: jnp.interp(jnp.log(velocity), anchors, own))(jnp.eye(len(anchors)))
        bank = jax.tree.map(lambda each: jnp.tensordot(shares, each, 1, precision="highest"), self.banks)
        return image + bank(image)


def fit_deblurring(
    job: ImagingJob,
    velocity: ArrayLike,
    *,
    reference: Reference = "prestack",
    damping: float = 0.03,
    progress: Progress = silent,
) -> Deblurring:
    """The filters that turn the migration of a grid of point scatterers back into those points.

    The reference carries as much noise as the data, so the filters do not raise what is mostly noise.

    Args:
        velocity: a rough rms velocity, used only to tell signal from noise.
        reference: models and migrates the scatterers in the job's geometry, with its mute and stretch, or
            at zero offset only.
        damping: more leaves the panels closer to how they were.
    """
    if not 0 < damping < math.inf:
        raise InputError(f"The deblurring's damping is {damping:g}; give a positive number.")
    grid, (slowest, fastest) = job.grid, job.velocities[[0, -1]]
    anchors = np.geomspace(slowest, fastest, math.ceil(math.log(fastest / slowest, _ANCHOR_RATIO)) + 1)
    period = 1 / job.frequency / grid.z.step
    apart = (min(_APART[0], grid.x.size), min(math.ceil(_APART[1] * period), grid.z.size))
    size = (_SPAN[0], 2 * min(math.ceil(_SPAN[1] * period / 2), 10) + 1)
    points, spacing = _scatterers(grid, apart), (2 * apart[0], 2 * apart[1])

    progress("deblurring filters", 0, len(anchors))
    # With random signs nothing stacks, and noise migrates as before.
    noise = job.traces * np.random.default_rng(0).choice(np.array([-1, 1], np.float32), (len(job.traces), 1))
    noise_image, wavelet, level = _signal(job, velocity, noise)
    banks = []
    for anchor in anchors.astype(np.float32):
        sharp = _band_limited(points, grid, anchor, wavelet, job.aperture)
        gain = safe_divide(_LEVEL * level, sharp.std())
        if reference == "prestack":
            traces = _record(points, grid, anchor, wavelet, job.geometry, job.datum.astype(np.float32))
            traces = gain * traces * (job.traces != 0) + noise
            blurred = job.cube(velocities=np.array([anchor])).reduce(traces, _normalised)[0]
        else:
            blurred = (
                gain * migrate(unmigrate(sharp, grid, anchor, inverse=False), grid, anchor) + noise_image
            )
        # No filter brings back a scatterer in the mute, and trying to would overdrive the events near it.
        seen = liveness(job.operator(anchor).fold(job.traces)) ** 2
        missing = gain * sharp - blurred
        banks.append(
            fit_matching_filters(blurred, missing, size=size, spacing=spacing, damping=damping, weights=seen)
        )
        progress("deblurring filters", len(banks), len(anchors))
    return Deblurring(jnp.asarray(anchors, jnp.float32), jax.tree.map(lambda *each: jnp.stack(each), *banks))


def _signal(job: ImagingJob, velocity: ArrayLike, noise: Array) -> tuple[np.ndarray, Spectrum, float]:
    """The image of the noise, and the spectrum and the rms of what the data's image holds beyond that."""
    operator = job.operator(velocity)
    fold = operator.fold(job.traces)
    images = np.stack([normalise(operator.T(traces), fold) for traces in (job.traces, noise)]).astype(float)
    time = job.grid.z
    power, noise_power = np.mean(np.abs(np.fft.rfft(images * end_taper(time.size))) ** 2, axis=1)
    amplitude = np.sqrt(
        gaussian_filter1d(power - noise_power, 0.1 * job.frequency * time.size * time.step).clip(0)
    )
    spectrum = np.fft.rfftfreq(time.size, time.step), amplitude / (amplitude.max() or 1)
    level = math.sqrt(max(images[0].var() - images[1].var(), 0.05 * images[0].var()))
    return images[1].astype(np.float32), (jnp.float32(spectrum[0]), jnp.float32(spectrum[1])), level


def _normalised(panel: Panel, _: None) -> tuple[Array, None]:
    return normalise(panel.image, panel.fold), None


def _scatterers(grid: Grid, apart: tuple[int, int]) -> np.ndarray:
    """(point, 2) indices. Each is moved a little at random, or the grid's spectrum would be a comb."""
    axes = [np.arange(step // 2, size, step) for size, step in zip(grid.shape, apart, strict=True)]
    points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    jitter = np.random.default_rng(0).uniform(-0.25, 0.25, points.shape) * apart
    return np.clip(np.rint(points + jitter), 0, np.array(grid.shape) - 1).astype(np.int32)


@jax.jit
def _band_limited(points: Array, grid: Grid, velocity: Array, wavelet: Spectrum, aperture: Aperture) -> Array:
    """The scatterers as the data's band and the dip limit allow them to be seen."""
    spikes = jnp.zeros(grid.shape, velocity.dtype).at[points[:, 0], points[:, 1]].set(1)
    spectrum, frequency, cosine = spectrum_of(spikes, grid, velocity)
    return image_of(
        spectrum * jnp.interp(frequency, *wavelet, right=0) * aperture.dip_weight(2 * cosine**2 - 1), grid
    )


@jax.jit
def _record(
    points: Array, grid: Grid, velocity: Array, wavelet: Spectrum, geometry: Geometry, datum: Array
) -> Float[Array, "trace time"]:
    """Kirchhoff modelling that visits only the scatterers, with the data's amplitude spectrum."""
    record, dtype = geometry.time, velocity.dtype
    x, time = (jnp.asarray(axis.values, dtype)[points[:, k]] for k, axis in enumerate((grid.x, grid.z)))
    tile = Points(x, datum[points[:, 0]], time / 2, cast(Any, None))
    rays = StraightRays(Aperture(None, None), record)
    size = fast_length(record.size + record.size // 4)
    frequency = jnp.asarray(np.fft.rfftfreq(size, record.step), dtype)
    response = (
        jnp.interp(frequency, *wavelet, right=0)
        * jnp.sqrt(2j * np.pi * frequency)
        * (grid.z.step / record.step)
    )

    def one(trace: Geometry) -> Array:
        ends = trace.midpoint + trace.offset * jnp.array([-0.5, 0.5], dtype)
        stations = Stations(
            jnp.asarray(ends),
            jnp.stack([trace.source[2], trace.receiver[2]]),
            jnp.asarray(grid.x.step, dtype),
        )
        arrival = rays.arrival(stations, tile, [1 / velocity])
        position = (arrival.time - record.start) * (_OVERSAMPLING / record.step)
        amplitude = arrival.weight * lax.rsqrt(2 * np.pi * arrival.time) * (arrival.time < record.end)
        spikes = jnp.zeros(size * _OVERSAMPLING, dtype)
        for index, share in lagrange_taps(position, spikes.size, 2):
            spikes = spikes.at[index].add(share * amplitude)
        return jnp.fft.irfft(jnp.fft.rfft(spikes)[: frequency.size] * response, size)[: record.size]

    return lax.map(one, geometry, batch_size=64)
