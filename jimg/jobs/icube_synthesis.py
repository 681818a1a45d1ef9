"""From the migration cube to one zero-offset section (Yilmaz, steps 6 to 10; Feng et al., steps 4 to 7)."""

import math
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, get_args, get_type_hints

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jimg.core.arrays import safe_divide
from jimg.core.errors import InputError
from jimg.core.grid import Grid
from jimg.core.progress import Progress, silent
from jimg.jobs.deblurring import Deblurring, fit_deblurring
from jimg.jobs.job import ImagingJob
from jimg.kirchhoff.cube import Panel
from jimg.kirchhoff.fold import Coverage, full_fold, normalise
from jimg.kirchhoff.unmigration import unmigrate
from jimg.kirchhoff.velocity_radon import focus_velocities
from jimg.signal.cadzow import cadzow
from jimg.signal.coherency import enhance_coherency
from jimg.signal.filters import band_pass
from jimg.signal.tents import onto_grid
from jimg.velocity.path_integral import PathWeight, sum_paths
from jimg.velocity.spectra import Spectra, evidence_of

# Half the path integral's own: velocities that are nearly as good as the best stay in the sum.
_SHARPNESS = 4.0


@jax.tree_util.register_static
@dataclass(frozen=True, kw_only=True)
class Recipe:
    """How the zero-offset section is made; docs/icube.md compares the choices."""

    demigration: Literal["deblurred", "inverse", "adjoint"] = "deblurred"
    reference: Literal["prestack", "poststack"] = "prestack"
    """What the deblurring filters undo."""
    damping: float = 0.03
    """Of the deblurring filters."""
    summation: Literal["path", "corridor", "plain"] = "path"
    corridor: float = 0.1
    """How far the corridor reaches to either side, as a share of the picked velocity."""
    radon: bool = False
    """Focus each event along velocity before a plain or corridor sum. It holds the whole cube."""
    coherency: float = 0.0
    """The strength of each migrated panel's coherency enhancement."""
    cadzow: int = 0
    """The dips that a Cadzow filter of the section keeps; 0 for no filter."""
    section_band: tuple[float, float] | None = None
    """A band-pass of the section, in Hz."""

    def __post_init__(self) -> None:
        for name in ("demigration", "reference", "summation"):
            allowed = get_args(get_type_hints(Recipe)[name])
            if getattr(self, name) not in allowed:
                raise InputError(f"The {name} is {getattr(self, name)!r}; give one of {', '.join(allowed)}.")
        band = self.section_band or (0, 1)
        for valid, message in (
            (0 < self.damping < math.inf, f"--damping is {self.damping:g}; give a positive number."),
            (0 < self.corridor < 1, f"--corridor is {self.corridor:g}; give a share: 0.1 is 10 %."),
            (0 <= self.coherency < math.inf, f"--coherency is {self.coherency:g}; give 0 or more."),
            (0 <= self.cadzow < 12, f"--cadzow is {self.cadzow}; give 1 to 11 dips to keep."),
            (0 <= band[0] < band[1] < math.inf, "--section-band needs two frequencies, the lower first."),
            (
                not (self.radon and self.summation == "path"),
                "Path weights leave no smear for --radon to remove; add --summation plain or corridor.",
            ),
        ):
            if not valid:
                raise InputError(message)


def default_recipe(job: ImagingJob) -> Recipe:
    """Deblurring is 2-D, so a volume takes Yilmaz's inverse."""
    return Recipe(demigration="inverse") if job.geometry.areal else Recipe()


class Cubes(NamedTuple):
    """Panels of both cubes, (velocity, x, [y,] time), before any weight."""

    velocities: np.ndarray
    migration: np.ndarray
    demigration: np.ndarray


class _Given(NamedTuple):
    recipe: Recipe
    grid: Grid
    velocities: Array
    filters: Deblurring | None
    coarse: Grid
    weights: Array | None
    scanned: Array
    """For each panel, the index of its weights."""
    picked: Array
    shown: Array
    """The indices of the panels to keep."""


@jax.jit
def _path_weights(spectra: Spectra) -> Array:
    return sum_paths(spectra, evidence_of(spectra, PathWeight().lateral), _SHARPNESS)


def synthesise(
    job: ImagingJob,
    spectra: Spectra,
    picked: ArrayLike,
    recipe: Recipe | None = None,
    *,
    panels: int = 0,
    filters: Deblurring | None = None,
    progress: Progress = silent,
) -> tuple[np.ndarray, Cubes]:
    """The zero-offset section, and up to `panels` evenly chosen panels of each cube.

    `picked` is an rms velocity. It centres a corridor, and otherwise only measures fold and noise.
    `filters` saves fitting the deblurring again.
    """
    recipe, grid, count = recipe or default_recipe(job), job.grid, len(job.velocities)
    steps = (recipe.demigration == "deblurred", recipe.radon, recipe.coherency, recipe.cadzow)
    for wanted, name in zip(steps, ("Deblurring", "--radon", "--coherency", "--cadzow"), strict=True):
        if wanted:
            job.geometry.require_line(name)
    if recipe.section_band and recipe.section_band[0] >= 0.5 / grid.z.step:
        raise InputError(
            f"--section-band starts above the Nyquist frequency, {0.5 / grid.z.step:g} Hz; lower it."
        )
    picked, velocities = jnp.asarray(picked, jnp.float32), jnp.asarray(job.velocities, jnp.float32)
    if recipe.demigration != "deblurred":
        filters = None
    elif filters is None:
        filters = fit_deblurring(
            job, picked, reference=recipe.reference, damping=recipe.damping, progress=progress
        )
    weights, scanned = None, np.abs(job.velocities[:, None] - spectra.velocities).argmin(axis=1)
    if recipe.summation == "path":
        # Panels that lie closer than the spectra's velocities share a weight.
        sharers = np.bincount(scanned, minlength=len(spectra.velocities)).clip(1).astype(np.float32)
        weights = _path_weights(spectra) / sharers
    shown = np.linspace(0, count - 1, min(panels, count)).round().astype(np.int32)
    whole = recipe.radon or len(shown) == count
    weighing = spectra.coarse, weights, jnp.asarray(scanned)
    given = _Given(recipe, grid, velocities, filters, *weighing, picked, jnp.asarray(shown))

    def relabelled(stage: str, done: int, total: int) -> None:
        progress("demigration cube", done, total)

    summary = _keep_panel if whole else _sample_panel
    (total, shares, migrated), kept = job.cube().reduce(job.traces, summary, given, relabelled)
    section = safe_divide(total, shares)
    if recipe.radon:
        progress("Radon transform", 0, 1)
        section = _focused_sum(job, kept, given).block_until_ready()
        progress("Radon transform", 1, 1)
    migrated = np.asarray(kept)[shown] if whole else np.asarray(migrated)
    demigrated = np.empty_like(migrated)
    for k, index in enumerate(shown):
        demigrated[k] = _demigrated(migrated[k], velocities[index], given)

    fold = job.operator(picked).fold(job.traces)
    section = job.balanced(section * jnp.maximum(fold, full_fold(fold)), fold)
    if recipe.section_band:
        section = band_pass(section, grid.z.step, recipe.section_band)
    if recipe.cadzow:
        section = cadzow(section, recipe.cadzow)
    return np.asarray(section), Cubes(job.velocities[shown], migrated, demigrated)


def _summed(panel: Panel, given: _Given) -> tuple[Array, Array, Array]:
    """A panel's term of the sum over velocity, its weight there, and the migrated panel itself."""
    image, recipe = normalise(panel.image, panel.fold), given.recipe
    if recipe.coherency:
        image = enhance_coherency(image, recipe.coherency)
    if given.filters is not None:
        image = given.filters(image, panel.velocity)
    if given.weights is None:
        share = _corridor(panel.velocity, given)
        return share * _demigrated(image, panel.velocity, given), share, image
    # Weighted while migrated, where events that cross at zero offset lie apart, each with its own velocity.
    own = given.weights[..., given.scanned[jnp.abs(given.velocities - panel.velocity).argmin()]]
    term = _demigrated(onto_grid(own, given.coarse, given.grid) * image, panel.velocity, given)
    return term, jnp.asarray(1 / len(given.velocities), image.dtype), image


def _keep_panel(panel: Panel, given: _Given) -> tuple[Any, Array]:
    term, share, image = _summed(panel, given)
    return (term, share, None), image


def _sample_panel(panel: Panel, given: _Given) -> tuple[Any, None]:
    term, share, image = _summed(panel, given)
    wanted = given.shown == jnp.abs(given.velocities - panel.velocity).argmin()
    return (term, share, jnp.expand_dims(wanted, range(1, image.ndim + 1)) * image), None


@jax.jit
def _demigrated(image: Array, velocity: Array, given: _Given) -> Array:
    return unmigrate(image, given.grid, velocity, inverse=given.recipe.demigration == "inverse")


def _corridor(velocity: Array, given: _Given) -> Array:
    """One in the corridor's inner half, falling to zero at its edge; one everywhere for the plain sum."""
    if given.recipe.summation == "plain":
        return jnp.ones_like(velocity)
    width = jnp.maximum(given.recipe.corridor, jnp.diff(jnp.log(given.velocities)).max())
    return jnp.clip(2 - 2 * jnp.abs(jnp.log(velocity / given.picked)) / width, 0, 1)


def _focused_sum(job: ImagingJob, migrated: Array, given: _Given) -> Array:
    cube = jax.lax.map(lambda panel: _demigrated(*panel, given), (migrated, given.velocities))
    coverage = Coverage.of(job.geometry, job.grid, job.offsets, np.asarray(job.trace_spacing), job.traces)
    events = focus_velocities(cube, job.grid.z, given.velocities, coverage, job.aperture, 1 / job.frequency)
    return jnp.sum(events * _corridor(given.velocities[:, None, None], given), axis=0)
