"""The lines on which depth imaging is scored, by name, and their scores."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates, uniform_filter1d
from scipy.signal import hilbert

import jimg
from experiments.scoring import GRADIENT_LINE
from jimg.synthetic import DepthLine, lens_line, modelled_line, proving_line, sloping_line


def load(name: str, data: Path) -> Any:
    """sloping-SEED, lens-SEED, overthrust-SEED, proving-SEED, or gradient."""
    kind, _, seed = name.partition("-")
    if kind == "proving":
        return proving_line(int(seed))
    if kind == "gradient":
        return _gradient(data)
    if kind == "overthrust":
        return _overthrust(data, int(seed))
    return lens_line(int(seed)) if kind == "lens" else sloping_line(int(seed))


def _overthrust(data: Path, seed: int) -> DepthLine:
    """The 12 km about the thrusts of the SEG/EAGE model (Aminzadeh et al., 1997); a seed is noise."""
    values = np.load(data / "models" / "overthrust_vp.npy")
    grid = jimg.Grid(jimg.Axis(len(values), 25.0), jimg.Axis(values.shape[1], 25.0), "depth")
    source = np.arange(4000.0, 16001, 100)[:, None]
    geometry = jimg.Geometry.along_line(source, source + np.arange(-3500, 3501, 50), jimg.Axis(376, 0.008))
    model = jimg.Section(values, grid, geometry.line, np.asarray(0.0))
    return DepthLine(
        modelled_line(model, geometry, 12.0, 0.5, seed), model, (5500, 14500), np.zeros((0, 800))
    )


def _gradient(data: Path) -> DepthLine:
    """Seismic Unix's line. The first reflector is the one that dips at 34 degrees."""
    survey = jimg.read(data / GRADIENT_LINE)
    grid = jimg.Grid(jimg.Axis(321, 12.5), jimg.Axis(251, 10.0), "depth")
    x = grid.x.values
    steep = np.interp(x, (3000, 3600), (550, 950))
    depths = [
        np.where((x >= 3100) & (x <= 3500), steep, np.nan),
        400 + 0 * x,
        np.interp(x, (1000, 4000), (700, 1200)),
        np.where(np.abs(x - 2000) < 150, np.nan, np.where(x < 2000, 1500, 1650)),
        2200 + 0 * x,
    ]
    velocity = np.broadcast_to(1600 + 0.6 * grid.z.values, grid.shape)
    return DepthLine(
        survey, jimg.Section(velocity, grid, datum=np.asarray(0.0)), (500, 3600), np.array(depths)
    )


def at(section: jimg.Section, x: np.ndarray, z: np.ndarray) -> np.ndarray:
    cells = [(v - axis.start) / axis.step for v, axis in zip((x, z), section.grid.axes, strict=True)]
    return map_coordinates(section.values, np.broadcast_arrays(*cells), order=1, mode="nearest")


def scored_columns(line: DepthLine) -> np.ndarray:
    x = line.velocity.grid.x.values
    return (x >= line.scored[0]) & (x <= line.scored[1])


def velocity_errors(line: DepthLine, velocity: jimg.Section, smoothing: float = 0.0) -> np.ndarray:
    """Shares of the truth, from the surface to the last reflector; or with none, to 80 % of the model.

    `smoothing` is a Gaussian's width in metres, for the true slowness.
    """
    grid, inside = line.velocity.grid, scored_columns(line)
    truth = 1 / gaussian_filter(1 / line.velocity.values, [smoothing / axis.step for axis in grid.axes])
    above = grid.z.values <= (line.reflectors[-1].mean() if len(line.reflectors) else 0.8 * grid.z.end)
    return at(velocity, grid.x.values[inside, None], grid.z.values[above]) / truth[inside][:, above] - 1


def imaged_depths(line: DepthLine, image: jimg.Section) -> np.ndarray:
    """(reflector, scored x): the envelope's peak within 90 m of each, after a sum over 125 m along it."""
    x, lags = line.velocity.grid.x, np.arange(-90, 90.01, 0.25)
    fine = 32 * image.grid.z.size
    signal = np.fft.ifft(np.fft.fft(hilbert(image.values)), fine)
    grid = jimg.Grid(image.grid.x, jimg.Axis(fine, image.grid.z.step / 32, image.grid.z.start), "depth")
    found = []
    for depth in line.reflectors:
        along = at(jimg.Section(signal, grid), x.values[:, None], np.nan_to_num(depth)[:, None] + lags)
        along = uniform_filter1d(along * np.isfinite(depth)[:, None], round(125 / x.step) | 1, axis=0)
        found.append(depth + lags[np.abs(along).argmax(axis=1)])
    return np.reshape(found, line.reflectors.shape)[:, scored_columns(line)]
