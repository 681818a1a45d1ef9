"""Two-point rays through a layered earth, by Fermat's principle."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import RectBivariateSpline

from jimg.synthetic.earth import Earth


@dataclass(frozen=True, eq=False)
class Rays:
    time: np.ndarray
    spreading: np.ndarray
    """Of a point source, in metres: in a uniform earth, the length of the ray."""
    slowness: np.ndarray
    """The ray parameter, averaged over the two ends."""


def bounce_path(*reflectors: int) -> list[int]:
    """The interfaces that a ray meets on its way to each reflector and back to the surface."""
    return [0] + [k for deepest in reflectors for k in (*range(1, deepest), *range(deepest, -1, -1))]


def trace_rays(earth: Earth, path: Sequence[int], source: np.ndarray, receiver: np.ndarray) -> Rays:
    """The least-time rays that meet the interfaces of `path` in turn, from and to positions on the datum."""
    nodes = np.asarray(path)
    layers = np.minimum(nodes[:-1], nodes[1:])
    slowness_table, slope_table = 1 / earth.velocity, np.gradient(earth.depth, earth.x.step, axis=1)
    change_table = np.gradient(slowness_table, earth.x.step, axis=1)

    def legs(x: np.ndarray) -> tuple[np.ndarray, ...]:
        across, down = np.diff(x), np.diff(earth.at(earth.depth, nodes, x))
        length = np.hypot(across, down)
        return across / length, down / length, length, earth.at(slowness_table, layers, x[:, 1:] - across / 2)

    x = _flat_layer_rays(earth, layers, source, receiver)
    sine, cosine, length, slowness = legs(x)
    inner, damping = np.arange(len(nodes) - 2), np.ones((len(x), 1))
    for _ in range(12):
        # Newton's method, without the interfaces' curvature so that the matrix stays positive.
        slope = earth.at(slope_table, nodes, x)
        sideways = earth.at(change_table, layers, (x[:, 1:] + x[:, :-1]) / 2) * length / 2
        arriving = slowness * (sine + cosine * slope[:, 1:]) + sideways
        leaving = slowness * (sine + cosine * slope[:, :-1]) - sideways
        start, end = (np.sqrt(slowness / length) * (cosine - sine * s) for s in (slope[:, :-1], slope[:, 1:]))
        matrix = np.zeros((len(x), inner.size, inner.size))
        matrix[:, inner, inner] = (end[:, :-1] ** 2 + start[:, 1:] ** 2) * (1 + 1e-6)
        matrix[:, inner[1:], inner[:-1]] = matrix[:, inner[:-1], inner[1:]] = -(start * end)[:, 1:-1]
        gradient = arriving[:, :-1] - leaving[:, 1:]
        step = np.linalg.solve(matrix, gradient[..., None])[..., 0]
        time = (length * slowness).sum(1, keepdims=True)
        if np.max(damping * (step * gradient).sum(1, keepdims=True) / time) < 2e-6:
            break
        trial = x - damping * np.pad(step, ((0, 0), (1, 1)))
        better = np.multiply(*legs(trial)[2:]).sum(1, keepdims=True) <= time
        x, damping = np.where(better, trial, x), np.where(better, np.minimum(2 * damping, 1), damping / 4)
        sine, cosine, length, slowness = legs(x)
    steepness, weight = np.maximum(cosine**2, 0.003), length / slowness
    in_plane = (weight / steepness).sum(1) * np.sqrt(steepness[:, 0] * steepness[:, -1])
    return Rays(
        (length * slowness).sum(1),
        np.sqrt(weight.sum(1) * in_plane) * slowness[:, 0],
        (sine * slowness)[:, [0, -1]].mean(1),
    )


def interpolated_rays(
    earth: Earth, path: Sequence[int], midpoint: np.ndarray, offset: np.ndarray, columns: int
) -> Rays:
    """As `trace_rays`, from splines through rays at `columns` midpoints: times are smooth, traces many."""
    one_sided = offset.max() * offset.min() > 0
    root = np.sign(offset) * np.sqrt(np.abs(offset))
    roots = np.linspace(root.min(), root.max(), 12 if one_sided else 24)
    midpoints, offsets = np.linspace(midpoint.min(), midpoint.max(), columns), roots * np.abs(roots)
    centre, half = (values.ravel() for values in np.meshgrid(midpoints, offsets / 2, indexing="ij"))
    rays = trace_rays(earth, path, centre - half, centre + half)
    squared, spreading, slowness = (
        RectBivariateSpline(midpoints, offsets, values.reshape(columns, -1)).ev(midpoint, offset)
        for values in (rays.time**2, np.log(rays.spreading), rays.slowness)
    )
    return Rays(np.sqrt(squared), np.exp(spreading), np.abs(slowness))


def _flat_layer_rays(
    earth: Earth, layers: np.ndarray, source: np.ndarray, receiver: np.ndarray
) -> np.ndarray:
    """The x of every node if the layers were everywhere as they are at the midpoint."""
    middle, offset = (source + receiver)[:, None] / 2, (receiver - source)[:, None]
    thickness = earth.at(np.diff(earth.depth, axis=0), layers, middle)
    velocity = earth.at(earth.velocity, layers, middle)
    ratio = velocity / velocity.max(1, keepdims=True)
    # The offset is concave in the tangent of the angle in the fastest layer, so Newton's method is safe.
    tangent, across = np.zeros_like(offset), thickness
    for _ in range(6):
        stretch = 1 + tangent**2 * (1 - ratio**2)
        across = thickness * ratio / np.sqrt(stretch)
        missing = offset - tangent * across.sum(1, keepdims=True)
        tangent = tangent + missing / (across / stretch).sum(1, keepdims=True)
    share = np.cumsum(np.pad(across, ((0, 0), (1, 0))), axis=1) / across.sum(1, keepdims=True)
    return source[:, None] + offset * share
