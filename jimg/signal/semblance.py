"""Semblance and other measures of how flat (x, [y,] offset, time) gathers are, and weights to stack them."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jimg.core.arrays import safe_divide, safe_sqrt
from jimg.signal.smoothing import gaussian, window_sum

Gathers = Float[Array, "*x offset time"]
# The least weight of an offset, and the share of the best signal-to-noise ratio that earns full weight.
_LEAST, _NEARLY = 0.15, 0.7


def semblance_of_sums(stack: Any, energy: Any, fold: Any, own: Any = None, extra: Any = 1) -> tuple[Any, Any]:
    """The numerator and denominator of semblance, from sums over a gather's traces: NumPy or JAX.

    For traces u, which may be analytic, with weights w: `stack` sums w u, `energy` w |u|², `fold` w, and
    `own` |w u|², which is `energy` where the weights are 0 or 1. No trace is correlated with itself, so
    noise scores zero at any fold. `extra` silent traces in the denominator keep a low fold from scoring high.
    """
    own = energy if own is None else own
    return (stack * stack.conj()).real - own, (fold + extra) * energy - own


def semblance_parts(gathers: Any, live: Any) -> tuple[Any, Any]:
    """`semblance_of_sums` at each (x, time) of gathers. `live` weighs each sample from 0, muted, to 1."""
    weighted = live * gathers
    sums = (values.sum(axis=-2) for values in (weighted, weighted * gathers, live, weighted**2))
    return semblance_of_sums(*sums)


def semblance(
    gathers: Gathers, live: Gathers, widths: Sequence[ArrayLike | None] | None = None, floor: float = 0.0
) -> Array:
    """Semblance, near 1 for flat events and 0 for noise: one number, or with `widths` one for each (x, time).

    `widths` are the standard deviations of a Gaussian window in samples, one for each axis but offset.
    Windows with less than `floor` times the mean energy fade to zero.
    """
    parts = semblance_parts(gathers, live)
    coherent, total = (part.sum() if widths is None else gaussian(part, widths) for part in parts)
    return safe_divide(coherent, total + floor * total.mean())


def mean_slope(gathers: Gathers, live: Gathers, window: int) -> tuple[Array, Array]:
    """The mean absolute slope across offset, in samples a trace, and the live trace pairs it rests on.

    Each slope is sqrt(sum u_h² / sum u_t²) over a time window: the plane-wave estimate, corrected for
    the least-squares one's pull towards zero. Only neighbours that are both live and not silent count.
    """
    # Both differences are centred between the same four samples, so their errors largely cancel.
    later = jnp.concatenate([gathers[..., 1:], gathers[..., -1:]], axis=-1)
    across = jnp.diff(later + gathers, axis=-2)
    down = (later - gathers)[..., 1:, :] + (later - gathers)[..., :-1, :]
    across, down = (window_sum(change**2, window) for change in (across, down))
    audible = safe_divide(down, down + 1e-4 * down.mean())
    pairs = (live[..., 1:, :] * live[..., :-1, :]) ** 2 * audible
    slope = safe_sqrt(safe_divide(across, down + 1e-8 * down.mean()))
    return safe_divide(jnp.sum(pairs * slope, axis=-2), pairs.sum(axis=-2)), pairs.sum(axis=-2)


def mirrored(times: Any, offset: Any, weight: Any) -> Any:
    """A moveout curve, along the last axis, bent the other way about its best straight line in offset.

    Linear noise stacks as well along this curve as along the original, and a reflection does not.
    """
    weight = weight / (weight.sum(axis=-1, keepdims=True) + 1e-12)
    centred = offset - (weight * offset).sum(axis=-1, keepdims=True)
    mean, slope, scatter = (
        (weight * v).sum(axis=-1, keepdims=True) for v in (times, times * centred, centred**2)
    )
    return 2 * (mean + slope * centred / (scatter + 1e-6 * offset.max() ** 2)) - times


def offset_weights(gathers: Float[Array, "x offset time"], across: ArrayLike, down: ArrayLike) -> Array:
    """Stacking weights from 0.15 to 1: each offset's signal over its power, in Gaussian windows.

    The signal is what an offset shares with the sum of the others. The windows, `across` and `down` samples
    wide, must hold many events, or the weights would be fitted to noise.
    """
    gathers = safe_divide(gathers, jnp.abs(gathers).max())
    stack = gathers.sum(axis=1, keepdims=True)
    levelled = safe_divide(gathers, safe_sqrt(gaussian(stack**2, (across, None, jnp.multiply(0.5, down)))))
    shared, own = (gaussian(levelled * other, (across, 0.7, down)) for other in (stack - gathers, gathers))
    worth = safe_divide(shared, own + 0.05 * own.max(axis=1, keepdims=True)).clip(0) + _LEAST
    return (worth / (_NEARLY * worth.max(axis=1, keepdims=True))).clip(_LEAST, 1)
