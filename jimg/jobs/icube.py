"""The i-cube: a zero-offset section that is committed to no velocity, then its time and depth images.

After Yilmaz (2018), with the deblurring of Feng, Yilmaz, Chen and Schuster.
"""

from dataclasses import asdict, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jimg.core.area import Area
from jimg.core.geometry import Geometry
from jimg.core.grid import Axis
from jimg.core.line import Line
from jimg.core.progress import Progress, silent
from jimg.core.section import Section
from jimg.jobs.icube_synthesis import Cubes, Recipe, default_recipe, synthesise
from jimg.jobs.job import Checkpoint, ImagingJob, ImagingResult, remembered
from jimg.jobs.path_integral import scan_spectra
from jimg.kirchhoff.aperture import Aperture
from jimg.kirchhoff.depth import KirchhoffDepth
from jimg.kirchhoff.time import KirchhoffTime
from jimg.signal.smoothing import gaussian
from jimg.signal.wavelet_shaping import extract_wavelet, shape_wavelet
from jimg.signal.wavelets import Wavelet
from jimg.velocity.dix import dix, imaginary_at
from jimg.velocity.picking import Picks, pick_velocities
from jimg.velocity.spectra import Spectra
from jimg.velocity.splines import spline_smooth
from jimg.velocity.time_to_depth import depths, time_to_depth

# Under this semblance at the better events, the gathers hold little but noise.
_WEAK_SEMBLANCE = 0.05
# Picks reach this confidence on noise alone.
_NOISE_CONFIDENCE = 0.3
_WAVELET_PERIODS, _WAVELET_TRACES = 6, 200


class Details(NamedTuple):
    cubes: Cubes
    picks: Picks
    spectra: Spectra
    prestack: Section
    """Prestack time migration with the picked velocity, for comparison."""


def icube(
    job: ImagingJob,
    recipe: Recipe | None = None,
    *,
    panels: int = 0,
    progress: Progress = silent,
    checkpoint: Checkpoint | None = None,
) -> ImagingResult:
    """The principal image, with the sections `zero_offset`, `depth_image` and `interval_velocity`.

    `details.cubes` holds up to `panels` panels of each cube; `len(job.velocities)` keeps them whole.
    """
    recipe, time = recipe or default_recipe(job), job.grid.z
    spectra = scan_spectra(job.with_few_velocities(), progress, checkpoint)
    picks = pick_velocities(spectra)

    def synthesis() -> np.ndarray:
        section, cubes = synthesise(job, spectra, picks.velocity, recipe, panels=panels, progress=progress)
        remembered(checkpoint, "panel_velocities", lambda: cubes.velocities)
        return np.concatenate([section[None], cubes.migration, cubes.demigration])

    checkpoint = {} if checkpoint is None else checkpoint
    stored = remembered(checkpoint, "zero_offset", synthesis)
    zero_offset = job.section(stored[0])
    cubes = Cubes(checkpoint["panel_velocities"], *np.split(stored[1:], 2))

    progress("poststack migrations", 0, 2)
    principal = migrate_section(zero_offset, picks.velocity, job.aperture)
    progress("poststack migrations", 1, 2)
    interval, imaginary = _interval_velocity(spectra, picks), np.asarray(imaginary_at(picks.velocity, time))
    step = float(f"{float(np.min(interval)) * time.step / 2:.1g}")
    depth = Axis.covering(0, float(np.max(depths(interval, time))), step)
    model = time_to_depth(interval, interval, time, depth, hold=True)
    notes = _doubts(job, picks, imaginary)
    if job.geometry.areal:
        stretched = np.asarray(time_to_depth(principal.values, interval, time, depth))
        auxiliary = replace(principal, values=stretched, grid=replace(job.grid, z=depth, domain="depth"))
        notes += ("Depth migration is 2-D only, so the depth image is the time image, stretched vertically.",)
    else:
        auxiliary = migrate_section(zero_offset, model, job.aperture, depth)
    progress("poststack migrations", 2, 2)

    prestack, gathers = job.migrate(picks.velocity, progress, checkpoint)
    return ImagingResult(
        principal,
        job.section(picks.velocity),
        job.section(picks.confidence),
        gathers,
        sections={
            "zero_offset": zero_offset,
            "depth_image": auxiliary.levelled(),
            "interval_velocity": replace(auxiliary, values=np.asarray(model)).levelled(hold=True),
        },
        notes=notes,
        parameters={**asdict(recipe), "imaginary_share": float(np.mean(imaginary))},
        details=Details(cubes, picks, spectra, prestack),
    )


@jax.jit
def _interval_velocity(spectra: Spectra, picks: Picks) -> Array:
    """From picks smoothed over a few spreads: Dix's formula assumes layers, and dips make picks too fast."""
    grid, trust = spectra.grid, jnp.maximum(picks.confidence - _NOISE_CONFIDENCE, 0) ** 2
    knots, stiffness = (spectra.spread, 3 * spectra.period), jnp.array([10, 0.01])
    smooth = jnp.exp(spline_smooth(jnp.log(picks.velocity), trust + 1e-3, grid, knots, stiffness))
    weights = gaussian(trust, [spectra.spread / 2 / axis.step for axis in grid.lateral])
    return dix(smooth, grid.z, weights=weights).velocity


def migrate_section(
    section: Section, velocity: ArrayLike, aperture: Aperture | None = None, depth: Axis | None = None
) -> Section:
    """Poststack migration from the section's datum: in time, or with an interval velocity on `depth`."""
    grid, datum = section.grid, 0.0 if section.datum is None else section.datum
    steps, across = [axis.step for axis in grid.lateral], grid.y.values if grid.y else [0.0]
    x, y = np.meshgrid(grid.x.values, across, indexing="ij")
    stations = np.column_stack([x.ravel(), y.ravel(), np.broadcast_to(datum, grid.shape[:-1]).ravel()])
    geometry = Geometry.from_world(
        stations, stations, grid.z, line=Area(bin=(steps[0], steps[1])) if grid.y else Line()
    )
    kind, grid = (
        (KirchhoffTime, grid) if depth is None else (KirchhoffDepth, replace(grid, z=depth, domain="depth"))
    )
    operator = kind(geometry, grid, velocity, datum=datum, aperture=aperture, trace_spacing=np.squeeze(steps))
    return replace(
        section, values=np.asarray(operator.T(np.reshape(section.values, geometry.shape))), grid=grid
    )


def shaped(job: ImagingJob, event: float, peak_frequency: float | None = None) -> ImagingJob:
    """The job with a Ricker wavelet for the one reflected near `event` s on the nearest traces."""
    time, nearest = job.geometry.time, np.argsort(np.abs(job.geometry.offset), kind="stable")
    chosen = nearest[: np.clip(len(nearest) // 30, 1, _WAVELET_TRACES)]
    wavelet = extract_wavelet(np.asarray(job.traces)[chosen], time, event, _WAVELET_PERIODS / job.frequency)
    frequency = job.frequency if peak_frequency is None else peak_frequency
    # The reflection's own sign is unknown: the data keep theirs.
    sign = np.sign(wavelet.samples[np.abs(wavelet.samples).argmax()])
    traces = sign * shape_wavelet(job.traces, time.step, wavelet, Wavelet.ricker(frequency))
    picked = {**job.picked, "wavelet_event": event, "ricker": frequency}
    return replace(job, traces=traces * (job.traces != 0), frequency=frequency, picked=picked, whole=None)


def _doubts(job: ImagingJob, picks: Picks, imaginary: np.ndarray) -> tuple[str, ...]:
    notes, trust = [], np.asarray(picks.confidence) ** 2
    if np.quantile(np.max(picks.semblance, axis=-1), 0.9) < _WEAK_SEMBLANCE:
        notes.append("Few events line up across offset, so the picks are poorly known; see the confidence.")
    for end, option in ((job.velocities[0], "lower --vmin"), (job.velocities[-1], "raise --vmax")):
        if np.sum(trust * (np.abs(np.asarray(picks.velocity) / end - 1) < 0.01)) > 0.02 * trust.sum():
            notes.append(f"The picks press against the end of the scan at {end:.0f} m/s; {option}.")
    if imaginary.any():
        x, *_, time = (a.values[index] for a, index in zip(job.grid.axes, np.nonzero(imaginary), strict=True))
        notes.append(
            f"The picks give an imaginary interval velocity at {100 * imaginary.mean():.2g} % of the points, "
            f"within x = {x.min():.0f} to {x.max():.0f} m and {time.min():.2f} to {time.max():.2f} s. "
            "A smooth, positive one was fitted; trust depths there less."
        )
    return tuple(notes)
