"""How many traces build each image point, for normalising outside the adjoint pair."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jimg.core.acquisition import class_of, gather_spacing, offset_classes
from jimg.core.arrays import concrete, safe_divide
from jimg.core.errors import InputError
from jimg.core.geometry import Geometry
from jimg.core.grid import Axis
from jimg.kirchhoff.aperture import Aperture
from jimg.signal.smoothing import gaussian

# Enough classes that one offset can stand for all of a class's traces.
_FINE_CLASSES = 20
# Below this share of the best fold at a time, an image fades rather than having its noise raised.
_LOW_FOLD = 0.25


def refine_classes(geometry: Geometry, offsets: Axis | None) -> tuple[Axis, int]:
    """Narrow offset classes that split each of `offsets` (or all offsets) evenly, and how many to each."""
    if concrete(geometry.offset) is None:
        raise InputError("Offset classes need a known geometry; close over it instead of passing it to jit.")
    if offsets is None:
        classes = offset_classes(geometry)
        return classes, classes.size
    split = max(1, math.floor(_FINE_CLASSES / offsets.size + 0.5))
    step = offsets.step / split
    return Axis(offsets.size * split, step, offsets.start - (offsets.step - step) / 2), split


class Coverage(eqx.Module):
    """The fold of each offset class, as a factor along the line times a factor in recorded time."""

    along_line: Float[Array, "x offset"]
    unmuted: Float[Array, "offset time"]
    offset: Float[Array, " offset"]
    """The rms offset of each class's traces."""
    record: Axis

    @classmethod
    def of(
        cls, geometry: Geometry, x: Axis, classes: Axis, spacing: ArrayLike, traces: ArrayLike | None
    ) -> "Coverage":
        member, inside = class_of(np.asarray(geometry.offset), classes)
        count = np.bincount(member, inside, classes.size)
        squares = np.bincount(member, inside * np.square(geometry.offset), classes.size)
        offset = np.where(count > 0, np.sqrt(squares / np.maximum(count, 1)), classes.values)
        cell = np.rint((np.asarray(geometry.midpoint) - x.start) / x.step).astype(int)
        on_grid = inside & (cell >= 0) & (cell < x.size)
        hits = np.zeros((x.size, classes.size), np.float32)
        np.add.at(hits, (cell[on_grid], member[on_grid]), 1)
        # Migration draws on a Fresnel zone, and so bridges the bins that a class misses.
        width = max(gather_spacing(geometry), 2 * x.step) / x.step
        shares = (inside / np.maximum(count, 1)[member]).astype(np.float32)
        along_line, unmuted = _coverage(hits, width, spacing / np.float32(x.step), member, shares, traces)
        unmuted = jnp.broadcast_to(unmuted, (classes.size, geometry.time.size))
        return cls(along_line, unmuted, jnp.asarray(offset, jnp.float32), geometry.time)

    @jax.jit
    def fold(self, time: Axis, velocity: Array, aperture: Aperture) -> Float[Array, "x offset time"]:
        """The fold of flat reflectors, for a velocity that is a number or a section."""
        vertical = jnp.asarray(np.maximum(time.values, 1e-6), velocity.dtype)
        slant = self.offset[:, None] / (velocity[:, None] if velocity.ndim else velocity[None, None, None])
        recorded = jnp.hypot(vertical, slant)
        position = (recorded - self.record.start) / self.record.step
        samples = jnp.arange(self.record.size, dtype=position.dtype)
        live = jax.vmap(lambda at, share: jnp.interp(at, samples, share, 0, 0), (1, 0), 1)(
            position, self.unmuted
        )
        return self.along_line[..., None] * (
            live * aperture.stretch_weight(2 * (vertical / recorded) ** 2 - 1)
        )


@jax.jit
def _coverage(
    hits: Array, width: float, scale: Array, member: Array, shares: Array, traces: Array | None
) -> tuple[Array, Array]:
    live = shares[:, None] if traces is None else shares[:, None] * (traces != 0)
    return gaussian(hits, (width, None)) * scale, jax.ops.segment_sum(live, member, hits.shape[1])


def full_fold(fold: Array) -> Array:
    """The fold from which a point counts as fully covered, at each time."""
    across = tuple(range(fold.ndim - 1))
    return jnp.maximum(_LOW_FOLD * fold.max(axis=across), _LOW_FOLD**2 * fold.max())


def liveness(fold: Array) -> Array:
    """From 0, where nothing is recorded or all is muted, to 1 at full fold."""
    return jnp.minimum(safe_divide(fold, full_fold(fold)), 1)


@jax.jit
def normalise(image: Array, fold: Array) -> Array:
    """An image or gathers divided by their fold."""
    return safe_divide(image, jnp.maximum(fold, full_fold(fold)))
