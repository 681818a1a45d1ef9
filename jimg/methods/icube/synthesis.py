"""From the migration cube to one zero-offset section (Yilmaz, steps 6 to 10; Feng et al., steps 4 to 7)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jimg.core.arrays import safe_divide
from jimg.core.compiling import hasty_jit
from jimg.core.grid import Grid
from jimg.core.trees import on_host
from jimg.kirchhoff.cube import Panel
from jimg.kirchhoff.fold import Coverage, full_fold, normalise
from jimg.methods.icube.cadzow import cadzow
from jimg.methods.icube.coherency import enhance_coherency
from jimg.methods.icube.deblurring import Deblurring
from jimg.methods.icube.picking import primary_semblance
from jimg.methods.icube.recipe import Recipe
from jimg.methods.icube.unmigration import unmigrate
from jimg.methods.icube.velocity_radon import focus_velocities
from jimg.methods.prestack import Balance, Prestack, reported
from jimg.signal.filters import band_pass
from jimg.signal.tents import onto_grid
from jimg.velocity.paths import path_weights, transitions
from jimg.velocity.spectra import Spectra

# Half the path integral's own: velocities that are nearly as good as the best stay in the sum.
_SHARPNESS = 4.0
_quotient = hasty_jit(safe_divide)


class _Given(NamedTuple):
    recipe: Recipe
    grid: Grid
    velocities: Any
    filters: Deblurring | None
    coarse: Grid
    weights: Array | None
    scanned: Any
    """For each panel, the index of its weights."""
    picked: Array
    shown: Any
    """The indices of the panels to keep."""


@jax.jit
def _path_weights(spectra: Spectra, sharers: Array) -> Array:
    time, (semblance, local, pooled) = spectra.coarse.z, primary_semblance(spectra)
    steps = transitions(np.array(spectra.velocities), time.values, spectra.nominal_period)
    weights = path_weights(_SHARPNESS * pooled * (time.step / spectra.period), steps)
    # The paths choose the peak, and its own likelihood places it: the mean of a lopsided one is too fast.
    likelihood = -2 * _SHARPNESS * jnp.log1p(-jnp.clip(semblance, 0, 0.99))
    sure = jnp.tanh(2 * local.max(axis=-1, keepdims=True))
    return jax.nn.softmax(jnp.log(weights) + sure * likelihood, axis=-1) / sharers


def synthesise(
    line: Prestack,
    trials: np.ndarray,
    spectra: Spectra,
    picked: Array,
    recipe: Recipe,
    filters: Deblurring | None,
    shown: np.ndarray,
) -> tuple[Array, Array, Array]:
    """The sum over velocity, and the `shown` panels of both cubes. `picked` only centres a corridor."""
    velocities = trials.astype(line.traces.dtype)
    weights, scanned = None, np.abs(trials[:, None] - spectra.velocities).argmin(axis=1)
    if recipe.summation == "path":
        # Panels that lie closer than the spectra's velocities share a weight.
        sharers = np.bincount(scanned, minlength=len(spectra.velocities)).clip(1)
        weights = _path_weights(spectra, sharers.astype(velocities.dtype))
    given = _Given(recipe, line.grid, velocities, filters, spectra.coarse, weights, scanned, picked, shown)
    whole = recipe.radon or len(shown) == len(trials)
    summary = _keep_panel if whole else _sample_panel
    (total, shares, migrated), kept = line.cube(trials).reduce(
        line.traces, summary, given, name="demigration cube"
    )
    section = (
        reported("Radon transform", _focused_sum, line, kept, given)
        if recipe.radon
        else _quotient(total, shares)
    )
    migrated = on_host(kept)[shown] if whole else migrated
    return on_host((section, migrated, _demigrated_cube(migrated, velocities[shown], given)))


def cleaned(section: Array, line: Prestack, picked: Array, recipe: Recipe, balance: Balance) -> Any:
    """The section balanced as a stack of its fold would be, and through the recipe's filters."""
    fold = line.operator(picked).fold(line.traces)
    section = balance(_unnormalised(section, fold), fold)
    if recipe.section_band:
        section = band_pass(section, line.grid.z.step, recipe.section_band)
    return on_host(cadzow(section, recipe.cadzow) if recipe.cadzow else section)


@hasty_jit
def _unnormalised(section: Array, fold: Array) -> Array:
    return section * jnp.maximum(fold, full_fold(fold))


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


def _demigrated(image: Array, velocity: Array, given: _Given) -> Array:
    return unmigrate(image, given.grid, velocity, inverse=given.recipe.demigration == "inverse")


@jax.jit
def _demigrated_cube(migrated: Array, velocities: Array, given: _Given) -> Array:
    return jax.lax.map(lambda panel: _demigrated(panel[0], panel[1], given), (migrated, velocities))


def _corridor(velocity: Array, given: _Given) -> Array:
    """One in the corridor's inner half, falling to zero at its edge; one everywhere for the plain sum."""
    if given.recipe.summation == "plain":
        return jnp.ones_like(velocity)
    width = jnp.maximum(given.recipe.corridor, jnp.diff(jnp.log(given.velocities)).max())
    return jnp.clip(2 - 2 * jnp.abs(jnp.log(velocity / given.picked)) / width, 0, 1)


def _focused_sum(line: Prestack, migrated: Array, given: _Given) -> Array:
    cube, spacing = _demigrated_cube(migrated, given.velocities, given), line.options["trace_spacing"]
    coverage = Coverage.of(line.geometry, line.grid, line.offsets, spacing, line.traces)
    events = focus_velocities(
        cube, line.grid.z, given.velocities, coverage, line.aperture, 1 / line.frequency
    )
    return _along_corridor(events, given)


@jax.jit
def _along_corridor(events: Array, given: _Given) -> Array:
    return jnp.sum(events * _corridor(given.velocities[:, None, None], given), axis=0)
