"""Ground roll, air waves and other slow linear noise, on irregular offsets."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.fft import next_fast_len, rfftfreq

from jimg.core.arrays import safe_divide
from jimg.core.errors import InputError
from jimg.signal.smoothing import gaussian

_SLOWNESSES, _REWEIGHTINGS = 64, 4
# What the plane waves leave unexplained, as a share of the power.
_INCOHERENT = 0.3
# The share of the band over which powers are pooled.
_POOLING = 0.12


@partial(jax.jit, static_argnums=(1, 3, 4))
def linear_noise(
    traces: Float[Array, "trace time"],
    dt: float,
    distance: Float[Array, " trace"],
    velocities: tuple[float, float],
    highest: float = np.inf,
) -> Array:
    """The part of a few neighbouring traces that moves outward at between the two `velocities`.

    At each frequency up to `highest`, the traces are fitted by plane waves, slow and fast, at their true
    distances from the source. The waves' powers are learnt again and again, pooled over neighbouring
    frequencies: an alias moves with frequency and a true wave does not, so aliased noise is told from signal.
    Traces of zeros count as missing.
    """
    slowest, fastest = velocities
    if not 0 < slowest < fastest:
        raise InputError(f"The noise velocities are {slowest:g} and {fastest:g} m/s; give the lower first.")
    size, real = traces.shape[1], traces.dtype
    length = next_fast_len(size + size // 8, real=True)
    frequency = rfftfreq(length, dt)
    frequency = frequency[frequency <= highest]
    slowness = np.linspace(-0.7 / fastest, 1 / slowest, _SLOWNESSES)
    is_noise = np.clip((slowness * fastest - 0.85) / 0.3, 0, 1).astype(real)

    peak, live = jnp.abs(traces).max(), (traces != 0).any(axis=1).astype(real)
    data = jnp.fft.rfft(safe_divide(traces, peak), length)[:, : len(frequency)].T
    angle = (
        -jnp.asarray(2 * np.pi * np.outer(frequency, slowness), real)[:, None]
        * (distance - distance[0])[:, None]
    )
    waves = jax.lax.complex(jnp.cos(angle), jnp.sin(angle)) * live[:, None]
    # Every frequency has an equal say in the pooling.
    scale = jnp.sqrt(gaussian(jnp.mean(jnp.abs(data) ** 2, axis=1), (2,)) + 1e-20)[:, None]
    data, pooling = data / scale, max(len(frequency) * _POOLING, 1)

    def fit(power: Array, steps: int) -> Array:
        """The most likely amplitudes, by conjugate gradients on the traces' covariance."""

        def amplitudes(weights: Array) -> Array:
            return power * jnp.sum(waves.conj() * weights[..., None], axis=1)

        def step(state: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
            model, residual, direction, norm = state
            change = amplitudes(direction)
            mapped = jnp.sum(waves * change[:, None], axis=2) + _INCOHERENT * direction
            size = safe_divide(norm, jnp.sum((direction.conj() * mapped).real, axis=1, keepdims=True))
            residual = residual - size * mapped
            new = jnp.sum(jnp.abs(residual) ** 2, axis=1, keepdims=True)
            return (model + size * change, residual, residual + safe_divide(new, norm) * direction, new), None

        start = (
            jnp.zeros(power.shape, data.dtype),
            data,
            data,
            jnp.sum(jnp.abs(data) ** 2, axis=1, keepdims=True),
        )
        return jax.lax.scan(step, start, length=steps)[0][0]

    def relearn(power: Array, _: None) -> tuple[Array, None]:
        power = gaussian(jnp.abs(fit(power, 2)) ** 2, (pooling, None)) + 1e-20
        return power / power.sum(axis=1, keepdims=True), None

    flat = jnp.full((len(frequency), _SLOWNESSES), 1 / _SLOWNESSES, real)
    model = fit(jax.lax.scan(relearn, flat, length=_REWEIGHTINGS)[0], 4)
    fade = np.clip((1 - frequency / highest) / 0.15, 0, 1).astype(real)[:, None]
    noise = jnp.sum(waves * (is_noise * model)[:, None], axis=2) * scale * fade
    return jnp.where(traces != 0, peak * jnp.fft.irfft(noise.T, length)[:, :size], 0)
