"""Many Toeplitz systems at once.

LAPACK is avoided: two of its batched calls, made from two threads, can wait on each other for ever.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array
from scipy.fft import next_fast_len


def toeplitz_solver(column: Array) -> Callable[[Array], Array]:
    """The solver of Hermitian Toeplitz systems with these (row, system) first columns.

    Levinson's recursion gives the inverse's first column, and Gohberg and Semencul's formula applies the
    whole inverse from it with FFTs.
    """
    size, rows = len(column), jnp.arange(len(column))[:, None]

    def grow(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        # `backward` is the forward vector reversed and conjugated, moved down one row.
        forward, backward = state
        backward = jnp.roll(backward, 1, 0)
        error = jnp.sum(column.conj() * backward, axis=0)
        scale = 1 / (1 - jnp.abs(error) ** 2)
        return (scale * (forward - error.conj() * backward), scale * (backward - error * forward)), None

    first = jnp.where(rows == 0, 1 / column[0], 0)
    forward, backward = jax.lax.scan(grow, (first, first), length=size - 1)[0]
    length = next_fast_len(2 * size - 1)
    lower = jnp.stack([forward, jnp.where(rows == 0, 0, jnp.roll(backward, 1, 0))])
    factors = jnp.fft.fft((lower / jnp.sqrt(forward[0].real)).swapaxes(1, 2), length)

    def solve(right: Array) -> Array:
        halfway = jnp.fft.ifft(factors.conj() * jnp.fft.fft(right.T, length))[..., :size]
        both = factors * jnp.fft.fft(halfway, length)
        return jnp.fft.ifft(both[0] - both[1])[:, :size].T

    return solve
