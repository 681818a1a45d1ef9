"""The methods of `image`. Each runs a workflow with the user's options, and adds its plots and files."""

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jimg.core.grid import Axis
from jimg.io.stores.arrays import Dataset, Labelled, write_store
from jimg.io.stores.path_weight import read_path_weight, write_path_weight
from jimg.methods.crs.search import CrsSearch
from jimg.methods.icube.method import Cubes
from jimg.methods.icube.synthesis import Recipe, default_recipe
from jimg.options import CrsOptions, IcubeOptions, PathIntegralOptions, RefineOptions
from jimg.report import methods as plots
from jimg.report.imaging import image_block, semblance_block
from jimg.report.page import Block, table_block
from jimg.report.panels import even_indices
from jimg.runs.result import Writers
from jimg.runtime.errors import InputError
from jimg.runtime.limits import check_memory
from jimg.velocity.path_weight import PathWeight
from jimg.workflows.anisotropy import hyperbolic_excess
from jimg.workflows.crs import crs_imaging
from jimg.workflows.diffractions import diffraction_imaging
from jimg.workflows.icube import icube, with_ricker_wavelet
from jimg.workflows.job import ImagingJob, ImagingResult
from jimg.workflows.path_integral import (
    learn_weight,
    path_integral,
    published_path_integral,
    refine,
    with_verdict,
)

_SLIDER_PANELS = 12


class Found(NamedTuple):
    """A method's result, with its plots and the files that are not sections."""

    result: ImagingResult
    blocks: Sequence[Block] = ()
    writers: Writers | None = None


def _by_path_integral(job: ImagingJob, options: PathIntegralOptions, _: None, **driver: Any) -> Found:
    published = {
        name: value for name in ("sigma", "extraction") if (value := getattr(options, name)) is not None
    }
    weight, learning = None, {}
    if options.path_weight:
        weight = PathWeight(**read_path_weight(Path(options.path_weight)), network=None)
    if options.learn_weight:
        weight, history = learn_weight(job, **driver)
        learning = {"default_flatness": 1 - float(history[0]), "learned_flatness": 1 - float(history.min())}
    if published:
        if job.anelliptic is not None:
            raise InputError("The published method is isotropic; drop `eta`, or `sigma` and `extraction`.")
        result = published_path_integral(job, **published, **driver)
    else:
        result = path_integral(job, weight=weight, **driver)
    caption = "The weighted sum of the constant-velocity migrations. It uses no velocity model."
    block = image_block("Path-integral image", caption, result.sections["path_integral"])
    files = {"path_weight.json": partial(write_path_weight, weight=result.parameters)} if weight else {}
    return Found(replace(result, parameters=result.parameters | learning), [block], files)


def _by_crs(job: ImagingJob, options: CrsOptions, _: None, **driver: Any) -> Found:
    given = dict(vars(options))
    search = CrsSearch(**{name: given.pop(name) for name in ("surface", "optimiser", "half_width")})
    result = crs_imaging(job, search=search, **given, **driver)
    (stages, raw_gathers), sections = result.details, result.sections
    velocities = {
        "From the attributes": job.section(stages.raw),
        "Kept": job.section(np.where(stages.kept, stages.raw, np.nan)),
        "Filled": job.section(stages.filled),
        "Smoothed": result.velocity,
    }
    scan = [result.parameters.get(f"near_surface_{name}") for name in ("trials", "semblance", "velocity")]
    caption = "The wavelet and uneven illumination are partly undone."
    blocks = [
        image_block("Deconvolved image", caption, sections["deconvolved"]),
        plots.spectra_block(result.image, sections["deconvolved"]),
        image_block("CRS stack", "A zero-offset section, not migrated.", sections["crs_stack"]),
        plots.attribute_block(sections),
        plots.stages_block(velocities, stages.threshold),
        plots.refined_gathers_block(raw_gathers, result.gathers),
    ]
    return Found(result, [*blocks, plots.scan_block(*scan)] if scan[0] else blocks)


def _by_icube(job: ImagingJob, options: IcubeOptions, _: None, **driver: Any) -> Found:
    given = {one.name: value for one in fields(Recipe) if (value := getattr(options, one.name)) is not None}
    recipe, shaping = replace(default_recipe(job.geometry), **given), {}
    if options.keep_cubes or recipe.radon:
        copies, cube_bytes = 14 if recipe.radon else 6, 4 * len(job.velocities) * job.grid.size
        check_memory(copies * cube_bytes, "Holding the cubes (see `dv`, `x_range`)", device=True)
    if options.wavelet_event is not None:
        job = with_ricker_wavelet(job, options.wavelet_event, options.ricker)
        shaping = {"wavelet_event": options.wavelet_event, "ricker": job.frequency}
    kept = len(job.velocities) if options.keep_cubes else _SLIDER_PANELS
    result = icube(job, recipe, panels=kept, **driver)

    cubes, picks, spectra, prestack = result.details
    some = even_indices(len(cubes.velocities), _SLIDER_PANELS)
    middle = (some,) if job.grid.y is None else (some, slice(None), job.grid.y.size // 2)
    panels = cubes.velocities[some], cubes.migration[middle], cubes.demigration[middle]
    caption = "The sum of the demigrated panels. The image above is its poststack migration."
    blocks = [
        image_block("Zero-offset section", caption, result.sections["zero_offset"]),
        plots.slider_block(*panels, result.image.inline().grid),
        plots.depth_block(result.sections["depth_image"], result.sections["interval_velocity"]),
        image_block("Prestack migration", "With the same velocity as the image, for comparison.", prestack),
        semblance_block(
            np.asarray(picks.semblance), spectra.coarse, np.array(spectra.velocities), result.velocity
        ),
    ]
    store = {"cubes.zarr": partial(write_store, dataset=_dataset(job, cubes))} if options.keep_cubes else {}
    return Found(replace(result, parameters=result.parameters | shaping), blocks, store)


def _dataset(job: ImagingJob, cubes: Cubes) -> Dataset:
    # The velocities are not evenly spaced, so they label the panels rather than being an axis.
    lateral = dict(zip("xy", job.grid.lateral, strict=False))
    axes = {"panel": Axis(len(cubes.velocities), 1), **lateral, "time": job.grid.z}
    arrays = {
        "migration": Labelled(tuple(axes), cubes.migration),
        "demigration": Labelled(tuple(axes), cubes.demigration),
        "velocity": Labelled(("panel",), cubes.velocities),
        "datum": Labelled(tuple(lateral), job.datum),
    }
    units = {**dict.fromkeys(lateral, "m"), "time": "s", "velocity": "m/s", "datum": "m"}
    return Dataset("velocity cubes", axes, arrays, {"coordinates": "velocity datum"}, units)


def _by_descent(job: ImagingJob, options: RefineOptions, start: np.ndarray, **driver: Any) -> Found:
    result = refine(job, start, **vars(options), **driver)
    history, first = result.details
    interval = result.sections["interval_velocity"]
    return Found(result, plots.descent_blocks(history, first, result.velocity, interval))


def _with_velocity(job: ImagingJob, _: object, velocity: np.ndarray, **driver: Any) -> Found:
    result, (coarse, stride) = job.imaged(velocity, **driver), job.for_judging()
    eta = 0 * velocity if job.eta is None else job.eta
    # The spectra scan hyperbolic moveout, so it is the best hyperbola's velocity that is judged.
    best = velocity * np.exp(hyperbolic_excess(replace(job, eta=eta), velocity), dtype=np.float32)
    judged = with_verdict(coarse, replace(result, velocity=coarse.section(best[::stride])), **driver)
    assert judged.uncertainty is not None
    share = np.repeat(judged.uncertainty.values / best[::stride], stride, axis=0)[: len(velocity)]
    judged = replace(judged, velocity=result.velocity, uncertainty=job.section(share * velocity))
    sections = {"migration_velocity": result.velocity, "eta": job.section(eta)}
    return Found(replace(judged, sections=sections, hyperbolic=job.section(best)))


def _by_diffractions(job: ImagingJob, _: object, velocity: np.ndarray | None, **driver: Any) -> Found:
    result = diffraction_imaging(job, velocity, **driver)
    rows = {f"x = {x:.6g} m, {time:.3g} s": f"{speed:.0f} m/s" for x, time, speed in sorted(result.details)}
    table = table_block("Diffractions", "Each apex, and the velocity that collapses it.", rows)
    return Found(result, [table] if rows else [])


class Method(NamedTuple):
    run: Callable[..., Found]
    """Takes the job, the method's options, any velocity on the job's grid, `progress` and `checkpoint`."""
    sections: str
    """The names of the sections that it adds to every method's."""
    options: type | None = None
    """None for a method that is not chosen by name."""


_CRS_SECTIONS = "deconvolved crs_stack crs_coherence crs_angle crs_nip_radius crs_normal_radius"
METHODS = {
    "path-integral": Method(_by_path_integral, "path_integral migration_velocity eta", PathIntegralOptions),
    "crs": Method(_by_crs, _CRS_SECTIONS, CrsOptions),
    "icube": Method(_by_icube, "zero_offset depth_image interval_velocity", IcubeOptions),
    "refine": Method(_by_descent, "interval_velocity", RefineOptions),
    "given": Method(_with_velocity, "migration_velocity eta"),
    "diffractions": Method(_by_diffractions, ""),
}
