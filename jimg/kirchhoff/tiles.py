"""Cutting an image into tiles that fit in a core's cache, and can be skipped outside the aperture."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array, Float

from jimg.core.arrays import pad_to_multiple

# Smaller tiles pay more for each loop step; larger ones leave the cache and overhang the aperture.
_POINTS = 4800
_HEIGHTS = (96, 112, 128, 80)
_VECTOR = 16


@dataclass(frozen=True)
class Tiling:
    image_shape: tuple[int, int]

    @property
    def shape(self) -> tuple[int, int]:
        """One tile's shape: whole vectors high, and with the least padding."""
        columns, samples = self.image_shape
        height = min(min(_HEIGHTS, key=lambda height: -samples % height), samples + -samples % _VECTOR)
        return math.ceil(columns / math.ceil(columns * height / _POINTS)), height

    @property
    def counts(self) -> tuple[int, int]:
        across, down = (
            math.ceil(size / step) for size, step in zip(self.image_shape, self.shape, strict=True)
        )
        return across, down

    def cut(self, images: Float[Array, "*n x z"], mode: str = "constant") -> Float[Array, "*n tile x z"]:
        (across, down), (width, height) = self.counts, self.shape
        padded = pad_to_multiple(pad_to_multiple(images, across * width, -2, mode), down * height, -1, mode)
        batch = images.shape[:-2]
        blocks = padded.reshape(*batch, across, width, down, height).swapaxes(-3, -2)
        return blocks.reshape(*batch, across * down, width, height)

    def join(self, tiles: Float[Array, "*n tile x z"]) -> Float[Array, "*n x z"]:
        """The transpose of `cut`."""
        (across, down), (width, height) = self.counts, self.shape
        batch = tiles.shape[:-3]
        blocks = tiles.reshape(*batch, across, down, width, height).swapaxes(-3, -2)
        whole = blocks.reshape(*batch, across * width, down * height)
        return whole[..., : self.image_shape[0], : self.image_shape[1]]

    def columns(self, values: Float[Array, " x"]) -> Float[Array, "tile x 1"]:
        """Each tile's share of values that vary only along the line."""
        (across, down), (width, _) = self.counts, self.shape
        columns = pad_to_multiple(values, across * width, mode="edge").reshape(across, width, 1)
        return jnp.repeat(columns, down, axis=0)

    def rows(self, values: Float[Array, " z"]) -> Float[Array, "tile 1 z"]:
        """Each tile's share of values that vary only downward."""
        (across, down), (_, height) = self.counts, self.shape
        rows = pad_to_multiple(values, down * height, mode="edge").reshape(down, 1, height)
        return jnp.tile(rows, (across, 1, 1))
