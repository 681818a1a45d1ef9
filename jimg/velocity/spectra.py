"""Semblance of migrated gathers over velocity, and its worth as evidence for a primary reflection."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.ndimage import map_coordinates
from jaxtyping import Array, ArrayLike, Float

from jimg.core.arrays import as_float, safe_divide, safe_sqrt, smoothstep
from jimg.core.errors import InputError
from jimg.core.grid import Axis, Grid
from jimg.core.progress import Progress, silent
from jimg.kirchhoff.cube import Panel, VelocityCube
from jimg.kirchhoff.fold import liveness, normalise
from jimg.signal.interpolation import sample_rows
from jimg.signal.semblance import mirrored, semblance_parts
from jimg.signal.smoothing import gaussian, gaussian_matrix
from jimg.velocity import splines
from jimg.velocity.earth import Water

# Spectra are kept at every so many x.
_COLUMN_STEP = 4
# Energy, as a share of the mean, and semblance, in deviations of the noise's, that count half.
_FAINT, _NOISE_MARGIN = 0.5, 4.0
# In deviations of chance: from where an event counts, and from where it counts in full.
_CHANCE, _SURE = 1.5, 4.5
# One over the mean evidence around a point that makes it sure.
_CARRY = 8.0


class Parts(NamedTuple):
    """(x, time, velocity) measures of the gathers."""

    coherent: Array
    total: Array
    """Semblance's numerator and denominator."""
    mirror: Array
    """The numerator with the moveout bent the other way, which straight events and noise fill as well."""
    even: Array
    odd: Array
    """The numerators of two halves of the data: every other offset class."""
    lever: Array
    """The live offsets' scatter in time, in seconds, for a unit change of log velocity."""
    reach: Array
    """The square of their length, over that of velocity times time."""


class Spectra(eqx.Module):
    """What one pass over the cube's gathers leaves, on a coarse grid."""

    parts: Parts
    grid: Grid = eqx.field(static=True)
    """The image's grid."""
    velocities: tuple[float, ...] = eqx.field(static=True)
    period: float = eqx.field(static=True)
    spread: float = eqx.field(static=True)
    """The offsets' typical length, in metres: velocities cannot vary much faster along the line."""
    water: Water | None = None
    delay: ArrayLike = 0.0
    """How long after its ray a wavelet's energy arrives."""

    @classmethod
    def of(cls, cube: VelocityCube, frequency: float, parts: ArrayLike) -> "Spectra":
        spread = max(float(np.median(np.abs(cube.geometry.offset))), 8 * cube.grid.x.step)
        return cls(Parts(*as_float(parts)), cube.grid, cube.velocities, 1 / frequency, spread)

    @property
    def coarse(self) -> Grid:
        return _coarse_grid(self.grid, self.period)

    @property
    def steps(self) -> float:
        """How many velocities there are in a unit of their logarithm."""
        return (len(self.velocities) - 1) / math.log(self.velocities[-1] / self.velocities[0])

    def refining(self) -> list[Array]:
        """Matrices that take each axis from the coarse grid to the image's."""
        pairs = zip(self.coarse.axes, self.grid.axes, strict=True)
        return [_resampling(a, b, 0.6 * a.step, self.parts.total.dtype) for a, b in pairs]


def _coarse_grid(grid: Grid, period: float) -> Grid:
    stride = max(round(period / 3 / grid.z.step), 1)
    strides = [*[_COLUMN_STEP] * len(grid.lateral), stride]
    return grid.with_axes(
        Axis.covering(a.start, a.end, a.step * n) for a, n in zip(grid.axes, strides, strict=True)
    )


def _resampling(source: Axis, target: Axis, width: float, dtype: jnp.dtype) -> Array:
    return gaussian_matrix(
        (target.values - source.start) / source.step, source.size, width / source.step, dtype
    )


def scan(cube: VelocityCube, traces: ArrayLike, frequency: float, progress: Progress = silent) -> Spectra:
    """The one pass over the cube's gathers; `frequency` is the data's dominant one."""
    if cube.offsets is None or cube.offsets.size < 3 or len(cube.velocities) < 3:
        raise InputError("The path integral needs a cube with 3 or more offset classes and velocities.")
    traces, grid, coarse = as_float(traces), cube.grid, _coarse_grid(cube.grid, 1 / frequency)
    across = [
        _resampling(a, b, b.step / 2, traces.dtype) for a, b in zip(grid.lateral, coarse.lateral, strict=True)
    ]
    down = _resampling(grid.z, coarse.z, max(0.4 / frequency, grid.z.step), traces.dtype)
    unit = safe_divide(traces, jnp.abs(jax.lax.stop_gradient(traces)).max())
    parts = cube.reduce(unit, _measure, (cube.offsets, grid.z, coarse.z, *across, down), progress)[1]
    return Spectra.of(cube, frequency, jnp.moveaxis(parts, 0, -1))


def _measure(panel: Panel, given: tuple) -> tuple[None, Array]:
    classes, time, coarse, *smoothing = given
    gathers, live = normalise(panel.image, panel.fold), liveness(panel.fold)
    offset = jnp.asarray(classes.values, gathers.dtype)
    halves = [semblance_parts(gathers[..., k::2, :], live[..., k::2, :])[0] for k in (0, 1)]
    mirror = semblance_parts(_bent_back(gathers, live, offset / panel.velocity, time), live)[0]
    squares = (offset[:, None] / offset[-1]) ** 2
    moments = [jnp.sum(live * squares**n, axis=-2) for n in range(4)]
    sums = (*semblance_parts(gathers, live), mirror, *halves, *moments)
    *sums, count, first, second, third = (splines.evaluate(part, *smoothing) for part in sums)
    first, second, third = (moment / (count + 1e-3) for moment in (first, second, third))
    scatter = jax.nn.relu(second - first**2) + 1e-7
    vertical = jnp.asarray(np.maximum(coarse.values, coarse.step), gathers.dtype)
    farthest = (offset[-1] / panel.velocity / vertical) ** 2
    reach = jnp.clip(farthest * (third - first * second) / scatter, 0, 3)
    return None, jnp.stack([*sums, jnp.sqrt(scatter) * farthest * vertical, reach])


def _bent_back(gathers: Array, live: Array, slant: Array, time: Axis) -> Array:
    """Gathers in which those events are flat that were recorded with the mirror image of the moveout."""
    vertical, count = jnp.asarray(time.values, gathers.dtype)[:, None], len(slant)
    weight = live.reshape(-1, count, time.size).mean(axis=0).T
    wanted = safe_sqrt(mirrored(jnp.sqrt(vertical**2 + slant**2 + 1e-12), slant, weight) ** 2 - slant**2)
    position = jnp.clip((wanted.T - time.start) / time.step, 0, time.size - 1)
    rows = (position + time.size * jnp.arange(count)[:, None]).ravel()
    return sample_rows(gathers.reshape(-1, count * time.size).T, rows, taps=2).T.reshape(gathers.shape)


class Evidence(NamedTuple):
    semblance: Float[Array, "*x time v"]
    local: Float[Array, "*x time v"]
    """One at the line's better events, and zero for what chance or a straight event could give."""
    pooled: Float[Array, "*x time v"]
    """With the neighbours' and the whole line's, which steadies a noisy stretch."""
    echo: Float[Array, "*x time v"]
    """From 0 to 1: how clear an event lies one round trip through the water earlier."""
    parts: Parts
    """Smoothed along the line."""


def evidence_of(spectra: Spectra, lateral: ArrayLike) -> Evidence:
    """`lateral` is the smoothing along the line, as a share of the spread."""
    dtype, unit = spectra.parts.total.dtype, spectra.parts.total.mean()
    widths = [lateral * jnp.asarray(spectra.spread / axis.step, dtype) for axis in spectra.coarse.lateral]
    sums = zip(Parts._fields[:5], spectra.parts, strict=False)
    parts = spectra.parts._replace(**{name: gaussian(safe_divide(v, unit), widths) for name, v in sums})
    # Semblance ignores amplitude, so faint artefacts and a wavelet's tails are faded.
    faded, mirror = (values / (parts.total + _FAINT) for values in (parts.coherent, parts.mirror))
    # Where the moveout is slight, no wave along the surface is fast enough to pass for a reflection.
    mirror *= smoothstep((parts.reach - 0.05) / 0.15)
    wider = [4 * width for width in widths]
    deviations = jnp.maximum(
        _deviations(faded, mirror, spectra),
        _deviations(gaussian(faded, wider), gaussian(mirror, wider), spectra),
    )
    sure = smoothstep((deviations - _CHANCE) / (_SURE - _CHANCE))
    # An event that is sure in one place is no chance where it carries on.
    worth, echo = _worth(faded), jnp.zeros_like(faded)
    around = [
        *(2 * width for width in wider),
        1.5 * spectra.period / spectra.coarse.z.step,
        0.04 * spectra.steps,
    ]
    local = worth * (sure + (1 - sure) * smoothstep(_CARRY * gaussian(worth * sure**2, around)))
    if spectra.water is not None:
        echo = jnp.tanh(2 * _one_bounce_earlier(local, spectra, spectra.water))
        local *= (1 - 0.85 * echo) * _faster_than_water(spectra, spectra.water)
    whole = local.mean(axis=tuple(range(len(widths))))
    pooled = (local + gaussian(local, wider) + whole) / 2
    return Evidence(parts.coherent / (parts.total + 1e-4), local, pooled, echo, parts)


def _worth(faded: Array) -> Array:
    """What noise alone reaches is faded, or a long run of it could outweigh a few events."""
    positive, negative = jax.nn.relu(faded), jax.nn.relu(-faded)
    # Noise scores below zero as often as above; events never do.
    noise = safe_sqrt(safe_divide(jnp.sum(negative**3), negative.sum()))
    evidence = safe_divide(positive**2, positive + _NOISE_MARGIN * noise)
    best = evidence.max(axis=-1)
    typical = safe_divide(jnp.sum(best**3), jnp.sum(best**2))
    # Compressed, so that one bright reflector does not silence the weaker ones.
    return jnp.log1p(3 * safe_divide(evidence, typical)) / math.log(4)


def _deviations(bent: Array, mirror: Array, spectra: Spectra) -> Array:
    """The excess of semblance over the mirror's, against what chance gives nearby: its negative side."""
    samples = spectra.period / spectra.coarse.z.step
    below = jnp.mean(jax.nn.relu(mirror - bent) ** 2, axis=tuple(range(bent.ndim - 2)))
    power = 2 * gaussian(below, (5 * samples, 0.2 * spectra.steps))
    # A hyperbola touches ringing waves earlier than its mirror image does, where they are stronger.
    smooth = gaussian(mirror, [*[None] * (bent.ndim - 2), samples / 2, 0.03 * spectra.steps])
    index = np.arange(bent.shape[-2])
    earlier = jnp.stack([smooth[..., (index - round(k * samples)).clip(0), :] for k in range(4)]).max(axis=0)
    return (bent - mirror - (earlier - smooth)) / jnp.sqrt(power + 0.2 * power.mean() + 1e-12)


def _one_bounce_earlier(values: Array, spectra: Spectra, water: Water) -> Array:
    """(x, time, velocity) values, taken at the event whose peg-leg or multiple each point would be."""
    time, dtype = spectra.coarse.z, values.dtype
    velocities, times = jnp.asarray(spectra.velocities, dtype), jnp.asarray(time.values, dtype)[:, None]

    def column(values: Array, period: Array) -> Array:
        earlier = jnp.maximum(times - period, time.step)
        velocity = safe_sqrt((velocities**2 * times - jnp.square(water.velocity) * period) / earlier)
        index = jnp.interp(velocity, velocities, jnp.arange(len(velocities), dtype=dtype), -9.0, -9.0)
        return map_coordinates(values, jnp.broadcast_arrays((earlier - time.start) / time.step, index), 1)

    return jax.vmap(column)(values, jnp.asarray(water.floor, dtype) - spectra.delay)


def _faster_than_water(spectra: Spectra, water: Water) -> Array:
    """Zero where an event is so slow that all its path was in the water: a multiple of the floor."""
    dtype = spectra.parts.total.dtype
    times = jnp.asarray(np.maximum(spectra.coarse.z.values, spectra.period), dtype)[:, None]
    in_rock = 1 - (jnp.asarray(water.floor, dtype)[:, None, None] + 2 * spectra.period) / times
    excess = jnp.log(jnp.asarray(spectra.velocities, dtype) / water.velocity) + 0.42 * spectra.delay / times
    return 1 - smoothstep(5 * in_rock) * (1 - smoothstep((excess - 0.05 * in_rock) / 0.025))
