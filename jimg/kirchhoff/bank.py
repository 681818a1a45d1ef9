"""The filter bank in which the summation looks up a trace.

A trace is half-differentiated, oversampled, low-passed at several levels and given the spreading factor
1 / sqrt(2 pi t). Anti-aliasing is then a bilinear lookup in time and level, which is continuous in both
and so has a true derivative in velocity. Each cell's four corners are stored side by side, so that a
lookup or its transpose moves one vector.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jimg.core.arrays import clamp, fast_length
from jimg.core.errors import InputError
from jimg.core.grid import Axis

_OVERSAMPLING = 2
# Level l passes (_LEVELS - l) / (_LEVELS + 2 l) of the Nyquist frequency: nearly even ratios, no logarithm.
_LEVELS = 6
# The corners of a cell: (early, late) at its own level, then at the next.
_LATE, _NEXT = np.array([False, True, False, True]), np.array([False, False, True, True])


@dataclass(frozen=True)
class Bank:
    time: Axis
    antialias: bool
    lateral_axes: int = 1
    """Two in 3-D, which takes the derivative's half and the spreading twice."""

    def __post_init__(self) -> None:
        if self.levels * self.cells >= 2**23:
            raise InputError(
                f"Traces of {self.time.size} samples are too long to migrate; cut or resample them."
            )

    @property
    def levels(self) -> int:
        return _LEVELS if self.antialias else 1

    @property
    def cells(self) -> int:
        """Cells at each level: the record, and a ramp to zero at each end."""
        return (self.time.size - 1) * _OVERSAMPLING + 3

    def _responses(self, length: int) -> np.ndarray:
        frequency = np.fft.rfftfreq(length, self.time.step)
        relative = frequency * 2 * self.time.step
        level = np.arange(self.levels)[:, None]
        cutoff = (_LEVELS - level) / (_LEVELS + 2 * level)
        low_pass = np.sin(np.pi / 2 * np.clip((1.15 - relative / cutoff) / 0.45, 0, 1)) ** 2
        low_pass[0] = np.sin(np.pi / 2 * np.clip((1 - relative) / 0.1, 0, 1)) ** 2
        # Summing along a diffraction curve half-integrates; linear interpolation droops as sinc².
        derivative = np.sqrt(-2j * np.pi * frequency) ** self.lateral_axes
        return _OVERSAMPLING * low_pass * derivative / np.sinc(relative / 2 / _OVERSAMPLING) ** 2

    def _copies(self, traces: Float[Array, "trace time"]) -> Float[Array, "trace level cell-2"]:
        length = 2 * fast_length(int(self.time.size * 0.52) + 8)
        spectra = jnp.fft.rfft(traces, length)
        spectra = spectra[:, None] * jnp.asarray(self._responses(length), spectra.dtype)
        copies = jnp.fft.irfft(spectra, length * _OVERSAMPLING)[..., : self.cells - 2]
        times = np.linspace(self.time.start, self.time.end, self.cells - 2)
        spreading = (2 * np.pi * np.maximum(times, 2 * self.time.step)) ** (-0.5 * self.lateral_axes)
        return copies * jnp.asarray(spreading, copies.dtype)

    def build(self, traces: Float[Array, "trace time"], stored: Callable) -> Float[Array, "cell 4"]:
        """The cells of all the traces, one after another. `stored` evaluates a function into memory."""
        nodes = stored(lambda: jnp.pad(self._copies(traces), ((0, 0), (0, 1), (1, 2))))
        own, following = nodes[:, :-1], nodes[:, 1:]
        return side_by_side(own[..., :-1], own[..., 1:], following[..., :-1], following[..., 1:]).reshape(
            -1, 4
        )

    def collapse(self, cells: Float[Array, "cell 4"], stored: Callable) -> Float[Array, "trace time"]:
        """The transpose of `build`."""
        corners = cells.reshape(-1, self.levels, self.cells, 4)
        own, following = stored(lambda: [corners[..., 1:-1, k] + corners[..., :-2, k + 1] for k in (0, 2)])
        copies = stored(lambda: own + jnp.roll(following, 1, axis=1) * (np.arange(self.levels) > 0)[:, None])
        traces = jax.ShapeDtypeStruct((len(corners), self.time.size), cells.dtype)
        return jax.linear_transpose(self._copies, traces)(copies)[0]

    def locate(self, time: Array, moveout: Array) -> tuple[Array, Array]:
        """An arrival's fractional position and level; `moveout` is its change from one trace to the next."""
        rate = _OVERSAMPLING / self.time.step
        position = clamp(time * rate + (1 - self.time.start * rate), 0, self.cells - 1)
        if not self.antialias:
            return position, jnp.zeros_like(position)
        level = _LEVELS - 3 * _LEVELS * self.time.step / (jnp.abs(moveout) + 2 * self.time.step)
        return position, clamp(level, 0, _LEVELS - 1e-3)

    def cell(self, position: Array, level: Array) -> Int[Array, "..."]:
        """The cell within one trace's, read from a mantissa: a conversion would also test for overflow."""
        whole = jax.lax.stop_gradient(jnp.floor(level) * self.cells + jnp.floor(position)).astype(jnp.float32)
        return jax.lax.bitcast_convert_type(whole + 2.0**23, jnp.int32) & np.int32(2**23 - 1)

    def recorded(self, position: Array) -> Array:
        return position < self.cells - 1


def fractions(position: Array, level: Array) -> tuple[Array, Array]:
    """How far into its cell a location lies, in time and in level."""
    return position - jnp.floor(position), level - jnp.floor(level)


def side_by_side(*corners: Array) -> Float[Array, "... 4"]:
    """`jnp.stack` on a new last axis, in a form that XLA compiles to vector instructions."""
    a, b, c, d = (corner[..., None] for corner in corners)
    return jnp.where(_NEXT, jnp.where(_LATE, d, c), jnp.where(_LATE, b, a))


def spread(values: Array, late: Array, coarse: Array) -> Float[Array, "... 4"]:
    """Each value shared among its cell's corners."""
    values, late, coarse = values[..., None], late[..., None], coarse[..., None]
    return values * jnp.where(_LATE, late, 1 - late) * jnp.where(_NEXT, coarse, 1 - coarse)
