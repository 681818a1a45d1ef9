"""The stages of depth imaging that use the wave equation: waveform inversion, and the image by RTM."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates

from jimg.core.geometry import Geometry, Survey
from jimg.core.grid import Axis, Grid
from jimg.core.medium import Medium
from jimg.core.section import Section
from jimg.kirchhoff.operator import station_positions
from jimg.methods.fwi import checks as limits
from jimg.methods.fwi.bands import chosen_band
from jimg.methods.fwi.method import WaveformInversion, waveform_inversion
from jimg.methods.fwi.water import fitting_water
from jimg.methods.tomography.appraisal import DepthVelocity
from jimg.runtime.errors import InputError, JimgWarning
from jimg.runtime.progress import Checkpoint, Progress
from jimg.runtime.streaming import processed
from jimg.runtime.trees import on_host
from jimg.signal.filters import Band
from jimg.signal.wavelets import Wavelet
from jimg.wave.checks import check_grid, coarsest_spacing
from jimg.wave.solver import WaveSolver
from jimg.workflows.depth_start import DepthJob
from jimg.workflows.quality import Check
from jimg.workflows.reverse_time import rtm

# RTM's order of finite differences, and its cells between the stations and the absorbing layers.
_ORDER, _MARGIN = 8, 4
# The share of the tomography's flatness that FWI must leave. Rays are less exact in a rougher velocity.
_LEAST_FLATNESS = 0.8
# In each band: three batches of shots.
_ITERATIONS = 36
# Under the diving waves, FWI's start keeps only this share of the tomography's lateral changes.
_BELIEVED = 1 / 3
KEPT = "The tomography's velocity is kept."


class FwiPlan(NamedTuple):
    records: Survey
    """The raw traces: preparation would remove the first arrivals and the lowest frequencies."""
    band: Band
    free_surface: bool
    asked: bool
    """If not, it runs only if acoustic waves fit the records."""

    @property
    def picked(self) -> dict[str, Any]:
        return {"fwi_band": "{:.3g} to {:.3g} Hz".format(*self.band), "free_surface": self.free_surface}


def plan_fwi(
    job: DepthJob,
    survey: Survey,
    rows: np.ndarray,
    highest: float | None,
    free_surface: bool | None,
    asked: bool,
) -> FwiPlan | str:
    """Finds the band, or says why there is none. If FWI is `asked` for, a lack of one is an error."""
    geometry = survey.geometry[rows]
    if geometry.line != job.geometry.line:
        geometry = geometry.on(job.geometry.line)
    traces = processed(survey.traces, rows, lambda read, _: read, geometry.time.size)
    submerged = bool(max(geometry.source[:, 2].max(), geometry.receiver[:, 2].max()) < job.datum)
    if free_surface and not submerged:
        raise InputError("`free_surface` needs every station below sea level, and some are not; drop it.")
    try:
        band = chosen_band(traces, geometry, job.grid, 0.9 * float(job.start.values.min()), None, highest)
    except InputError as error:
        if not asked:
            return "the records have no band to invert"
        raise InputError(f"`fwi`: {str(error).replace('`highest`', '`fwi_frequency`')}") from None
    if not asked:
        band = band[0], min(band[1], max(2 * band[0], job.frequency))
    tolerated = limits.tolerated_error((band[0], 2 * band[0]), geometry, np.median(job.start.values))
    if not asked and tolerated < limits.START_ERROR:
        return f"the records lack low frequencies: they begin at {band[0]:.3g} Hz"
    marine = submerged and bool(job.fixed.any())
    return FwiPlan(Survey(traces, geometry), band, marine if free_surface is None else free_surface, asked)


def fwi_velocity(
    job: DepthJob, plan: FwiPlan, tomography: DepthVelocity
) -> tuple[np.ndarray, WaveformInversion] | str:
    """The velocity from FWI of the tomography's, and its record; or why it was not tried."""
    moved, lit = int(tomography.chosen) > 0, _illuminated(job, plan, tomography)
    start = np.asarray(tomography.velocity)
    if moved and job.primaries is not None:
        start = _tempered(start, job.primaries, job.grid.z, plan.records.geometry)
    line = plan.records.traces, plan.records.geometry, Grid(job.grid.x, lit, "depth")
    water = fitting_water(*line, start[:, : lit.size], job.fixed, plan.band, job.datum, plan.free_surface)
    if not (plan.asked or water.correlation > limits.LEAST_CORRELATION):
        return f"acoustic waves correlate only {water.correlation:.2f} with the records' lowest frequencies"
    with warnings.catch_warnings(action="ignore", category=JimgWarning):  # The checks say the same.
        found = on_host(
            waveform_inversion(
                *line,
                Medium(water.start, epsilon=None if job.eta is None else job.eta[:, : lit.size]),
                lowest=plan.band[0],
                highest=plan.band[1],
                iterations=_ITERATIONS,
                align=not moved,
                held=water.held,
                density=water.density,
                datum=job.datum,
                free_surface=plan.free_surface,
            )
        )
    # The change fades out over the last tenth of the depth, to meet the velocity under it.
    share, velocity = np.minimum(np.linspace(10, 0, lit.size), 1) if lit != job.grid.z else 1, start.copy()
    velocity[:, : lit.size] += share * (np.asarray(found.velocity) - start[:, : lit.size])
    return velocity, found


def _tempered(velocity: np.ndarray, dix: np.ndarray, z: Axis, geometry: Geometry) -> np.ndarray:
    """The tomography's velocity, with its deep lateral changes drawn back toward Dix's.

    Under faults it overshoots, and waves mend a missing body more easily than a false one.
    """
    change = np.log(velocity / dix)
    lateral = change - np.median(change, axis=0)
    # Diving waves reach about a third of the longest offset down.
    deep = np.clip(3 * z.values / np.abs(geometry.offset).max() - 0.5, 0, 1)
    return (velocity * np.exp((_BELIEVED - 1) * deep * lateral)).astype(velocity.dtype)


def for_rays(job: DepthJob, velocity: np.ndarray) -> np.ndarray:
    """Smooths over a quarter wavelength: first arrivals follow thin, fast layers that carry no energy."""
    width = float(np.median(velocity)) / job.frequency / 4
    return 1 / gaussian_filter(1 / velocity, [width / axis.step for axis in job.grid.axes], mode="nearest")


def _illuminated(job: DepthJob, plan: FwiPlan, tomography: DepthVelocity) -> Axis:
    """The depths that waves come back from: those of the reflections, or of the diving waves."""
    events, z = np.asarray(tomography.events).sum(axis=0) + 1e-6, job.grid.z
    deepest = np.quantile(tomography.coarse.z.values, 0.98, weights=events, method="inverted_cdf")
    reach = 1.15 * max(deepest, np.abs(plan.records.geometry.offset).max() / 2, z.end / 4)
    return Axis(int(np.sum(z.values <= reach)), z.step, z.start)


def fwi_checks(found: WaveformInversion, flatness: float) -> tuple[Check, ...]:
    (before, after), skipped = np.asarray(found.correlation), float(found.skipped)
    rows = [
        (
            ("fwi_low_frequencies", 100 * float(found.tolerated), 100 * limits.START_ERROR),
            "per cent of error in the start that the lowest frequencies tolerate",
            limits.lacks_low_frequencies(found.bands[0, 0], found.tolerated),
        ),
        (
            ("fwi_skipped", skipped, limits.MOST_SKIPPED),
            "share of the traces that end over half a period from their records",
            limits.skips_cycles(skipped),
        ),
        (
            ("fwi_correlation", float(after), max(limits.LEAST_CORRELATION, round(float(before), 3))),
            "correlation of the modelled traces with the records",
            [f"{doubt} {KEPT}" for doubt in limits.fits_badly((before, after))],
        ),
        (
            ("fwi_flatness", flatness, _LEAST_FLATNESS),
            "held-out shots' semblance across offset after waveform inversion, over that before",
            [f"Waveform inversion made the gathers less flat. {KEPT}"] * (not flatness >= _LEAST_FLATNESS),
        ),
    ]
    return tuple(
        Check(name, round(value, 3), limit, not doubts, meaning, advice="".join(doubts))
        for (name, value, limit), meaning, doubts in rows
    )


def rtm_image(
    job: DepthJob, velocity: np.ndarray, progress: Progress, checkpoint: Checkpoint | None
) -> Section:
    """The reverse-time migration of all the traces, on the coarsest square cells that carry their band."""
    wavelet, grid, geometry = Wavelet.of_line_source(job.frequency), job.grid, job.whole.geometry
    cell = coarsest_spacing(float(velocity.min()), wavelet, _ORDER, job.eta is not None)
    x, _, elevation = station_positions(geometry)
    first, last = min(x.min(), grid.x.start), max(x.max(), grid.x.end)
    above = max(elevation.max() - job.datum, 0) + _MARGIN * cell
    bottom = max(grid.z.end, job.datum - elevation.min() + _MARGIN * cell)
    across = Axis.covering(first - _MARGIN * cell, last + _MARGIN * cell, cell)
    own = Grid(across, Axis.covering(0, above + bottom, cell), "depth")
    check_grid(own)
    eta = None if job.eta is None else _regridded(job.eta, grid, own, -above, 1)
    model = Medium(1 / _regridded(1 / velocity, grid, own, -above, 1), epsilon=eta)
    reach = (job.aperture.distance or grid.z.end) / 2
    solver = WaveSolver(
        geometry, own, model, wavelet, order=_ORDER, datum=job.datum + above, aperture=reach, storage="all"
    )
    image = rtm(job.whole, solver, direct_wave="keep", checkpoint=checkpoint, progress=progress).image
    return job.section(_regridded(image, solver.grid, job.grid, solver.datum - job.datum, 5))


def _regridded(values: np.ndarray, own: Grid, wanted: Grid, lowered: float, order: int) -> np.ndarray:
    """Interpolates by splines onto a grid whose depth zero is `lowered` metres under that of the values."""
    columns = (wanted.x.values[:, None] - own.x.start) / own.x.step
    rows = (wanted.z.values + lowered - own.z.start) / own.z.step
    return map_coordinates(values, np.broadcast_arrays(columns, rows), order=order, mode="nearest")
