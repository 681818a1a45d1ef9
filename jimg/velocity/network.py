"""The small U-Net that finds the primaries in a velocity spectrum. `make train` rebuilds its parameters."""

from functools import cache
from importlib.resources import files
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

PARAMETERS = Path(str(files("jimg.velocity") / "network.npz"))
MULTIPLE = 4
"""A panel is halved twice, so its sides are padded to a multiple of this."""
_WIDTHS = (16, 32, 48)
# In time and velocity. With them, a point of the coarsest level sees a whole panel.
_DILATIONS = ((1, 1), (2, 2), (4, 1), (1, 4), (8, 2), (2, 1))


class Network(eqx.Module):
    """From a panel's (time, velocity, channel) features to the evidence for a primary at each point.

    It is convolutional, so a panel may have any size.
    """

    kernels: dict[str, Array]
    """Each is (taps times inputs, outputs)."""
    biases: dict[str, Array]

    @classmethod
    def untrained(cls, channels: int, seed: int = 0) -> "Network":
        fine, middle, coarse = _WIDTHS
        shapes = {"in": (channels, fine), "out": (fine, 1), "context": (4 * coarse, coarse)}
        shapes |= {"down1": (4 * fine, middle), "down2": (4 * middle, coarse)}
        shapes |= {"up1": (middle, 4 * fine), "up2": (coarse, 4 * middle)}
        for level, count in enumerate((3, 4, len(_DILATIONS))):
            shapes |= {f"conv{level}{k}": (9 * _WIDTHS[level], _WIDTHS[level]) for k in range(count)}
        random = np.random.default_rng(seed)
        kernels = {name: random.normal(0, shape[0] ** -0.5, shape) for name, shape in shapes.items()}
        biases = {name: np.zeros(shape[1]) for name, shape in shapes.items()}
        return cls(*jax.tree.map(lambda values: jnp.asarray(values, jnp.float32), (kernels, biases)))

    def save(self, path: Path) -> None:
        stacked = {name: np.vstack([kernel, self.biases[name]]) for name, kernel in self.kernels.items()}
        np.savez_compressed(path, allow_pickle=False, **{k: v.astype(np.float16) for k, v in stacked.items()})

    @classmethod
    def load(cls, path: Path) -> "Network":
        with np.load(path) as stored:
            stacked: dict = {name: values.astype(np.float32) for name, values in stored.items()}
        return cls({k: v[:-1] for k, v in stacked.items()}, {k: v[-1] for k, v in stacked.items()})

    def __call__(self, features: Float[Array, "batch time v channel"]) -> Float[Array, "batch time v"]:
        rows, columns = features.shape[1:3]
        padded = jnp.pad(features, ((0, 0), (0, -rows % MULTIPLE), (0, -columns % MULTIPLE), (0, 0)))
        fine = self._residual("conv00", self._dense("in", padded))
        middle = self._residual("conv11", self._residual("conv10", self._dense("down1", _folded(fine))))
        coarse = self._dense("down2", _folded(middle))
        for k, dilation in enumerate(_DILATIONS):
            coarse = self._residual(f"conv2{k}", coarse, dilation)
            if k == 1:
                coarse += self._dense("context", _surroundings(jax.nn.silu(coarse))) / 2
        middle = self._residual("conv12", middle + _unfolded(self._dense("up2", jax.nn.silu(coarse))))
        middle = self._residual("conv13", middle)
        fine = self._residual("conv01", fine + _unfolded(self._dense("up1", jax.nn.silu(middle))))
        fine = self._residual("conv02", fine)
        return jax.nn.softplus(self._dense("out", jax.nn.silu(fine))[:, :rows, :columns, 0] - 1)

    def _dense(self, name: str, values: Array) -> Array:
        kernel, bias = (jnp.asarray(each[name], values.dtype) for each in (self.kernels, self.biases))
        return jnp.matmul(values, kernel, precision="highest") + bias

    def _residual(self, name: str, values: Array, dilation: tuple[int, int] = (1, 1)) -> Array:
        kernel, bias = (jnp.asarray(each[name], values.dtype) for each in (self.kernels, self.biases))
        change = jax.lax.conv_general_dilated(
            jax.nn.silu(values),
            kernel.reshape(3, 3, -1, len(bias)),
            (1, 1),
            "SAME",
            rhs_dilation=dilation,
            dimension_numbers=("NHWC", "HWIO", "NHWC"),
            precision="highest",
        )
        return values + (change + bias) / 2


@cache
def trained_network() -> Network:
    return Network.load(PARAMETERS)


def _folded(values: Array) -> Array:
    """Half as many times and velocities, with each square of four points as channels."""
    batch, rows, columns, _ = values.shape
    squares = values.reshape(batch, rows // 2, 2, columns // 2, -1).swapaxes(2, 3)
    return squares.reshape(batch, rows // 2, columns // 2, -1)


def _unfolded(values: Array) -> Array:
    batch, rows, columns, width = values.shape
    squares = values.reshape(batch, rows, columns, 2, -1).swapaxes(2, 3)
    return squares.reshape(batch, 2 * rows, 2 * columns, width // 4)


def _surroundings(values: Array) -> Array:
    """Fading means of what is slower, faster, earlier and later: a multiple is known by its primaries."""

    def fading(axis: int, sign: int, length: float) -> Array:
        lag = sign * np.subtract.outer(*[np.arange(values.shape[axis])] * 2)
        matrix = jnp.asarray((lag > 0) * np.exp(-np.abs(lag) / length) * 2 / length, values.dtype)
        return jnp.moveaxis(jnp.tensordot(matrix, values, (1, axis), precision="highest"), 0, axis)

    return jnp.concatenate([fading(axis, sign, 6.0) for axis in (1, 2) for sign in (1, -1)], axis=-1)
