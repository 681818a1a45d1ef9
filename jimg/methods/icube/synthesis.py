"""From the migration cube to one zero-offset section (Yilmaz, steps 6 to 10; Feng et al., steps 4 to 7)."""

import math
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, get_args, get_type_hints

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jimg.core.arrays import safe_divide
from jimg.core.geometry import Geometry
from jimg.core.grid import Axis, Grid
from jimg.kirchhoff.aperture import Aperture
from jimg.kirchhoff.cube import MigratedPanel
from jimg.kirchhoff.fold import Coverage, full_fold, normalise
from jimg.methods.icube.deblurring import Deblurring
from jimg.methods.icube.filters import cadzow, enhance_coherency
from jimg.methods.icube.picking import primary_semblance
from jimg.methods.icube.unmigration import unmigrate
from jimg.methods.prestack import Balance, Prestack, reported
from jimg.optimize.least_squares import solve_positive
from jimg.runtime.compiling import fast_compile_jit
from jimg.runtime.errors import InputError
from jimg.runtime.trees import on_host
from jimg.signal.filters import band_pass
from jimg.signal.interpolation import sample_rows
from jimg.signal.smoothing import gaussian, onto_grid
from jimg.velocity.path_weight import path_weights, transitions
from jimg.velocity.spectra import Spectra

Cube = Float[Array, "velocity x time"]
# The sparse Radon transform's settings.
_REWEIGHTINGS, _ITERATIONS, _DAMPING = 2, 4, 0.1
# Half the path integral's sharpness, so that velocities nearly as good as the best stay in the sum.
_SHARPNESS = 4.0
_quotient = fast_compile_jit(safe_divide)


@jax.tree_util.register_static
@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The choices in building the i-cube's zero-offset section; docs/icube.md compares them.

    >>> as_yilmaz = jimg.Recipe(demigration="inverse", summation="plain", radon=True)
    """

    demigration: Literal["deblurred", "inverse", "adjoint"] = "deblurred"
    reference: Literal["prestack", "poststack"] = "prestack"
    """The migration whose blur the deblurring filters undo."""
    damping: float = 0.03
    """The damping of those filters. More leaves the panels closer to how they were."""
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
            (0 < self.damping < math.inf, f"`damping` is {self.damping:g}; give a positive number."),
            (0 < self.corridor < 1, f"`corridor` is {self.corridor:g}; give a share: 0.1 is 10 %."),
            (0 <= self.coherency < math.inf, f"`coherency` is {self.coherency:g}; give 0 or more."),
            (0 <= self.cadzow < 12, f"`cadzow` is {self.cadzow}; give 1 to 11 dips to keep."),
            (0 <= band[0] < band[1] < math.inf, "`section_band` needs two frequencies, the lower first."),
            (
                not (self.radon and self.summation == "path"),
                "Path weights leave no smear for `radon` to remove; set `summation` to plain or corridor.",
            ),
        ):
            if not valid:
                raise InputError(message)

    def check(self, geometry: Geometry, time: Axis) -> None:
        """Refuses what cannot be done on this survey and this image's time axis."""
        steps = (self.demigration == "deblurred", self.radon, self.coherency, self.cadzow)
        for wanted, name in zip(steps, ("Deblurring", "`radon`", "`coherency`", "`cadzow`"), strict=True):
            if wanted:
                geometry.require_line(name)
        if self.section_band and self.section_band[0] >= (nyquist := 0.5 / time.step):
            raise InputError(f"`section_band` starts above the Nyquist frequency, {nyquist:g} Hz; lower it.")


def default_recipe(geometry: Geometry) -> Recipe:
    """Returns the default recipe. Deblurring is 2-D only, so a 3-D survey takes Yilmaz's inverse."""
    return Recipe(demigration="inverse") if geometry.areal else Recipe()


class _Summation(NamedTuple):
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
    """The indices of the panels to keep; None keeps them all."""


@jax.jit
def _path_weights(spectra: Spectra, sharers: Array) -> Array:
    time, (semblance, local, pooled) = spectra.coarse.z, primary_semblance(spectra)
    steps = transitions(np.array(spectra.velocities), time.values, spectra.nominal_period)
    weights = path_weights(_SHARPNESS * pooled * (time.step / spectra.period), steps)
    # The path weights choose the peak, and the likelihood places it: a lopsided peak's mean is too fast.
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
    """Returns the sum over velocity, and the `shown` panels of both cubes. `picked` centres a corridor."""
    velocities = trials.astype(line.traces.dtype)
    weights, scanned = None, np.abs(trials[:, None] - spectra.velocities).argmin(axis=1)
    if recipe.summation == "path":
        # Panels that lie closer than the spectra's velocities share a weight.
        sharers = np.bincount(scanned, minlength=len(spectra.velocities)).clip(1)
        weights = _path_weights(spectra, sharers.astype(velocities.dtype))
    whole = recipe.radon or len(shown) == len(trials)
    wanted = None if whole else shown
    given = _Summation(
        recipe, line.grid, velocities, filters, spectra.coarse, weights, scanned, picked, wanted
    )
    (total, shares, migrated), kept = line.cube(trials).reduce(
        line.traces, _summed, given, name="demigration cube"
    )
    if recipe.radon:
        section = reported("Radon transform", _focused_sum, line, kept, given)
    else:
        section = _quotient(total, shares)
    migrated = on_host(kept)[shown] if whole else migrated
    return on_host((section, migrated, _demigrated_cube(migrated, velocities[shown], given)))


def finish_section(section: Array, line: Prestack, picked: Array, recipe: Recipe, balance: Balance) -> Any:
    """Balances the section as a stack of its fold would be, and applies the recipe's filters."""
    fold = line.operator(picked).fold(line.traces)
    section = balance(_unnormalised(section, fold), fold)
    if recipe.section_band:
        section = band_pass(section, line.grid.z.step, recipe.section_band)
    return on_host(cadzow(section, recipe.cadzow) if recipe.cadzow else section)


@fast_compile_jit
def _unnormalised(section: Array, fold: Array) -> Array:
    return section * jnp.maximum(fold, full_fold(fold))


def _summed(panel: MigratedPanel, given: _Summation) -> tuple[Any, Array | None]:
    """Returns what `VelocityCube.reduce` sums and what it stacks.

    It sums the panel's demigration, its weight, and the migrated panel in its place among those shown.
    """
    image, recipe = normalise(panel.image, panel.fold), given.recipe
    index = jnp.abs(given.velocities - panel.velocity).argmin()
    if recipe.coherency:
        image = enhance_coherency(image, recipe.coherency)
    if given.filters is not None:
        image = given.filters(image, panel.velocity)
    if given.weights is None:
        share = _corridor(panel.velocity, given)
        term = share * _demigrated(image, panel.velocity, given)
    else:
        # Weigh before demigrating: events that cross at zero offset lie apart here, at their own velocities.
        own = onto_grid(given.weights[..., given.scanned[index]], given.coarse, given.grid)
        share = jnp.asarray(1 / len(given.velocities), image.dtype)
        term = _demigrated(own * image, panel.velocity, given)
    if given.shown is None:
        return (term, share, None), image
    return (term, share, jnp.expand_dims(given.shown == index, range(1, image.ndim + 1)) * image), None


def _demigrated(image: Array, velocity: Array, given: _Summation) -> Array:
    return unmigrate(image, given.grid, velocity, inverse=given.recipe.demigration == "inverse")


@jax.jit
def _demigrated_cube(migrated: Array, velocities: Array, given: _Summation) -> Array:
    return jax.lax.map(lambda panel: _demigrated(panel[0], panel[1], given), (migrated, velocities))


def _corridor(velocity: Array, given: _Summation) -> Array:
    """Returns one in the corridor's inner half, falling to zero at its edge; for the plain sum, one."""
    if given.recipe.summation == "plain":
        return jnp.ones_like(velocity)
    width = jnp.maximum(given.recipe.corridor, jnp.diff(jnp.log(given.velocities)).max())
    return jnp.clip(2 - 2 * jnp.abs(jnp.log(velocity / given.picked)) / width, 0, 1)


def _focused_sum(line: Prestack, migrated: Array, given: _Summation) -> Array:
    cube, spacing = _demigrated_cube(migrated, given.velocities, given), line.options["trace_spacing"]
    coverage = Coverage.of(line.geometry, line.grid, line.offsets, spacing, line.traces)
    events = focus_velocities(
        cube, line.grid.z, given.velocities, coverage, line.aperture, 1 / line.frequency
    )
    return _along_corridor(events, given)


@jax.jit
def _along_corridor(events: Array, given: _Summation) -> Array:
    return jnp.sum(events * _corridor(given.velocities[:, None, None], given), axis=0)


@jax.jit
def focus_velocities(
    cube: Cube, time: Axis, velocities: Array, coverage: Coverage, aperture: Aperture, period: float
) -> Cube:
    """Focuses each event of a cube of constant-velocity stacks at its own velocity: a sparse Radon transform.

    A (velocity, time) panel is N C N' m: the events m are spread along hyperbolas by N', weighted by the fold
    C, and stacked by N. Reweighted least squares undoes that smear (after Thorson and Claerbout).
    """
    dtype, record = cube.dtype, coverage.record
    vertical = jnp.asarray(np.maximum(time.values, 1e-6), dtype)
    offsets, samples = coverage.offset.astype(dtype), jnp.asarray(record.values, dtype)
    fold = (coverage.unmuted[..., None] * coverage.lateral.T[:, None]).astype(dtype)

    def stack(gathers: Float[Array, "offset record x"]) -> Float[Array, "velocity time x"]:
        def at(velocity: Array) -> Array:
            def add(total: Array, trace: tuple[Array, Array]) -> tuple[Array, None]:
                recorded = jnp.hypot(vertical, trace[1] / velocity)
                gain = aperture.stretch_weight(2 * (vertical / recorded) ** 2 - 1) * jnp.ones_like(vertical)
                return total + sample_rows(trace[0], (recorded - samples[0]) / record.step, 2, gain), None

            return lax.scan(add, jnp.zeros((time.size, cube.shape[1]), dtype), (gathers, offsets))[0]

        return lax.map(at, velocities)

    spread = jax.linear_transpose(stack, fold)
    stacked_fold = stack(fold)
    divisor = jax.vmap(lambda own: jnp.maximum(own, full_fold(own.T)[:, None]))(stacked_fold)
    peak = jnp.abs(cube).max()
    events = safe_divide(cube.swapaxes(1, 2), peak)
    stacks = events * divisor

    def refine(_: int, events: Array) -> Array:
        energy = gaussian(events**2, (None, 0.4 * period / time.step, 2))
        # Weigh against the strongest event nearby, so that the smear between events is not focused too.
        strongest = energy.max(axis=0)
        root = safe_divide(energy, strongest + 0.1 * gaussian(strongest, (3 * period / time.step,)))

        def normal(scaled: Array) -> Array:
            return root * stack(fold * spread(root * scaled)[0]) + _DAMPING * divisor * scaled

        scale = safe_divide(1, divisor * (_DAMPING + jnp.sum(root**2, axis=0)))
        return root * solve_positive(normal, root * stacks, _ITERATIONS, lambda r: scale * r)

    return peak * lax.fori_loop(0, _REWEIGHTINGS, refine, events).swapaxes(1, 2)
