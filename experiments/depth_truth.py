"""Scores the default `jimg depth` on another modeller's lines: python -m experiments.depth_truth *.sgy

Beside NAME.sgy lies NAME.npz. For flat layers it holds the velocity `vp` above each depth `z`; for a
structure, `vp` as (x, z) on square cells of `h` metres. Depths are compared at equal vertical times, over the
middle 70 % of the midpoints, from 0.3 s to 80 % of the record or to the model's bottom. A structure's
velocity is compared along the whole line, as it is and after smoothing slowness by a Gaussian of 150 m. Its
lowest fifth is not scored. With `--start`, the start from Dix's formula is scored instead.
"""

import sys
import time
from pathlib import Path

import numpy as np
from scipy.ndimage import map_coordinates

import jimg
from jimg.synthetic import smooth_slowness


def score(path: Path, **options: int) -> str:
    survey, truth, began = jimg.read(path), np.load(path.with_suffix(".npz")), time.process_time()
    result = jimg.depth(survey, **options)
    grid, ours = result.velocity.grid, result.velocity.values
    x, z = grid.x.values, grid.z.values
    if flat := "z" in truth:
        true = np.broadcast_to(np.interp(z, truth["z"] - truth["z"][0] / 2, truth["vp"]), grid.shape)
    else:
        cells = np.broadcast_arrays(x[:, None] / truth["h"], z / truth["h"])
        true = map_coordinates(truth["vp"], cells, order=1, mode="nearest")
    times, exact = (grid.z.step * (2 * np.cumsum(1 / v, axis=1) - 1 / v - 1 / v[:, :1]) for v in (ours, true))
    error = np.abs(z - np.array([np.interp(*one, z) for one in zip(times, exact, strict=True)]))
    first, last = np.quantile(survey.geometry.midpoint, (0.15, 0.85))
    inside = ((x > first) & (x < last))[:, None] & (times > 0.3) & (times < 0.8 * survey.geometry.time.end)
    above = z < (truth["z"][-1] if flat else 0.8 * truth["h"] * truth["vp"].shape[1])
    inside &= above
    share = (error / z.clip(1))[inside]
    covered = np.mean((error < 2 * result.sections["depth_uncertainty"].values)[inside])
    row = (
        f"{path.stem}: depths, median {np.median(share):.1%}, worst {share.max():.1%}, covered {covered:.0%}"
    )
    if not flat:
        smooth = [smooth_slowness(grid, one, 150.0) for one in (ours, true)]
        pairs = {"velocity": (ours, true), "both smoothed": smooth, "the truth smoothed": (ours, smooth[1])}
        for name, (found, wanted) in pairs.items():
            row += f"; {name} {np.sqrt(np.mean((found / wanted - 1)[:, above] ** 2)):.1%} rms"
    return f"{row}; {time.process_time() - began:.0f} CPU seconds; {result.quality.sentence}"


if __name__ == "__main__":
    jimg.setup()
    options = {"rounds": 0} if "--start" in sys.argv else {}
    for name in sys.argv[1:]:
        if name != "--start":
            print(score(Path(name), **options), flush=True)
