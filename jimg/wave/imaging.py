"""What comes before and after reverse-time migration, outside the adjoint pair."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jimg.core.arrays import as_float, safe_divide
from jimg.core.compiling import hasty_jit
from jimg.core.geometry import Geometry
from jimg.signal.mutes import top_mute
from jimg.wave.solver import WaveSolver

# The share of the strongest illumination below which the image is no longer boosted.
_DARKEST = 1e-3


def mute_direct_wave(traces: ArrayLike, geometry: Geometry, solver: WaveSolver) -> np.ndarray:
    """The traces without the direct wave and all that comes before it.

    It travels straight, at the mean slowness of the solver's model at its two stations.
    """
    grid, velocity, datum = solver.grid, np.asarray(solver.velocity), solver.datum

    def slowness(station: np.ndarray) -> np.ndarray:
        place = (*station.T[: len(grid.lateral)], datum - station[:, 2])
        cells = (
            np.clip(np.rint((at - axis.start) / axis.step), 0, axis.size - 1).astype(int)
            for at, axis in zip(place, grid.axes, strict=True)
        )
        return 1 / velocity[tuple(cells)]

    distance = np.linalg.norm(geometry.receiver - geometry.source, axis=1)
    arrival = distance * (slowness(geometry.source) + slowness(geometry.receiver)) / 2
    loud = np.abs(np.atleast_2d(solver.wavelet.samples)).max(axis=0)
    passed = arrival + solver.wavelet.time.values[loud > 0.02 * loud.max()][-1]
    return np.asarray(top_mute(traces, geometry.time, passed, 1 / solver.wavelet.frequency_at(1.0)))


def depth_derivative(image: ArrayLike, step: float) -> Array:
    """d/dz of the last axis, centred, which removes RTM's long-wavelength backscatter."""
    image = as_float(image)
    size, weights = image.shape[-1], (4 / 5, -1 / 5, 4 / 105, -1 / 280)
    padded = jnp.pad(image, [(0, 0)] * (image.ndim - 1) + [(4, 4)], mode="edge")
    terms = (
        w * (padded[..., 4 + k : 4 + k + size] - padded[..., 4 - k : 4 - k + size])
        for k, w in enumerate(weights, 1)
    )
    return jnp.asarray(sum(terms)) / step


@hasty_jit
def reflectivity(gathers: ArrayLike, illumination: ArrayLike | None, step: float) -> Array:
    """Gathers, (x, lags..., z), as they are looked at: zero-phase, positive where impedance rises downward.

    That is minus their depth derivative, over the sources' (x, z) illumination if it is given.
    """
    image = -depth_derivative(gathers, step)
    if illumination is None:
        return image
    lit = safe_divide(as_float(illumination), jnp.max(as_float(illumination))) + _DARKEST
    return image / jnp.expand_dims(lit, tuple(range(lit.ndim - 1, image.ndim - 1)))
