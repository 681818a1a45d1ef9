"""Random-noise attenuation by prediction across traces."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jimg.core.arrays import safe_divide
from jimg.core.errors import InputError

_TAPS, _DAMPING = 2, 0.02


@partial(jax.jit, static_argnums=1)
def predictable_part(traces: Float[Array, "trace time"], window: int) -> Array:
    """What a few evenly spaced traces predict of each other: f-x prediction in windows of samples.

    Each trace is predicted from two on either side, by a filter for each window and frequency. Events
    that are straight within a window pass, whatever their dip.
    """
    count, size = traces.shape
    if count <= 3 * _TAPS:
        raise InputError(f"Prediction needs more than {3 * _TAPS} traces, not {count}; give a wider gather.")
    hop, peak = max(window // 2, 2), jnp.abs(traces).max()
    blocks = jnp.pad(safe_divide(traces, peak), ((0, 0), (hop, hop + -size % hop))).reshape(count, -1, hop)
    taper = np.sin(np.pi * (np.arange(2 * hop) + 0.5) / (2 * hop)).astype(traces.dtype)
    spectra = jnp.fft.rfft(jnp.concatenate([blocks[:, :-1], blocks[:, 1:]], axis=-1) * taper)

    # A plane wave is predicted backward by the conjugate of its forward filter, so both ways design one.
    both = jnp.stack([spectra, spectra[::-1].conj()])
    target, one, two = both[:, 2:], both[:, 1:-1], both[:, :-2]

    def product(first: Array, second: Array) -> Array:
        total = jnp.sum(first.conj() * second, axis=(0, 1))
        return total + (jnp.roll(total, 1, -1) + jnp.roll(total, -1, -1)) / 2

    a, d, b = product(one, one).real, product(two, two).real, product(one, two)
    a, d = a + _DAMPING * (a + d) / 2, d + _DAMPING * (a + d) / 2
    scale = safe_divide(1, a + d)
    a, b, d, u, v = (scale * value for value in (a, b, d, product(one, target), product(two, target)))
    inverse = safe_divide(1, a * d - jnp.abs(b) ** 2)
    predicted = inverse * (d * u - b * v) * one + inverse * (a * v - b.conj() * u) * two
    forward, backward = jnp.pad(predicted, ((0, 0), (_TAPS, 0), (0, 0), (0, 0)))
    ways = 1 + (np.minimum(np.arange(count), np.arange(count)[::-1]) >= _TAPS).astype(traces.dtype)
    frames = jnp.fft.irfft((forward + backward[::-1].conj()) / ways[:, None, None], 2 * hop) * taper
    joined = (frames[:, 1:, :hop] + frames[:, :-1, hop:]).reshape(count, -1)[:, :size]
    return jnp.where(traces != 0, peak * joined, 0)
