"""Scores the default imaging on flat lines from another modeller: python -m experiments.flat_lines *.sgy

Beside NAME.sgy lies NAME.npz, with the true rms velocity `vrms` at the two-way times `t`, and at sea the
depth of the water, `cover`. Errors are over the middle three fifths of the line, from 0.45 to 1.4 s, or to
the model's bottom.
"""

import sys
from pathlib import Path

import numpy as np
from scipy.signal import hilbert, resample

import jimg


def score(path: Path) -> str:
    ready = jimg.prepared_for_imaging(jimg.read(path))
    job = jimg.plan_job(ready.survey, measured=ready.measured)
    result, truth = jimg.path_integral(job), np.load(path.with_suffix(".npz"))
    x, time = job.grid.x.values, job.grid.z.values
    inside = np.ix_(
        np.abs(x - x.mean()) < 0.3 * np.ptp(x), (time >= 0.45) & (time <= min(1.4, truth["t"][-1]))
    )
    true = np.interp(time, truth["t"], truth["vrms"])
    error = np.abs(result.velocity.values / true - 1)[inside]
    covered = np.mean(error < 2 * (result.uncertainty.values / true)[inside])
    row = f"{path.stem}: median {np.median(error):.2%}, worst {error.max():.2%}, covered {covered:.0%}"
    if floor := ready.measured.sea_floor:
        envelope = np.abs(resample(hilbert(result.image.values[len(x) // 2]), 8 * len(time)))
        first = np.argmax(envelope > 0.5 * envelope.max())
        peak = (first + np.argmax(np.diff(envelope[first:]) < 0)) * job.grid.z.step / 8
        row += f", floor {(peak - 2 * truth['cover'] / floor.velocity) * job.centroid:+.2f} periods"
    return " ".join([f"{row}, {result.quality.verdict}", *(check.name for check in result.quality.failed)])


if __name__ == "__main__":
    jimg.setup()
    for name in sys.argv[1:]:
        print(score(Path(name)), flush=True)
