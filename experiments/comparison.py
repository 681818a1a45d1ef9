"""Every velocity method, alone and followed by `refine`, on four lines.

    python -m experiments.comparison DATA [--lines gradient lateral marmousi forge] [--scale 1]

A quarter of the shots are held out: no method sees them, and flatness is the semblance of their gathers.
Seconds are of CPU, summed over the cores, with compiling, for the whole job; picking is the i-cube's.
"learned weight" is the path integral with its width and smoothing fitted by descent.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

import jimg
from experiments import lines, scoring
from jimg import ImagingJob


def held_out(job: ImagingJob) -> tuple[ImagingJob, ImagingJob]:
    """The job without every fourth shot, and with only those."""
    unseen = np.unique(job.geometry.source[:, 0], return_inverse=True)[1] % 4 == 2
    first, second = (
        replace(job, traces=job.traces[part], geometry=job.geometry[part]) for part in (~unseen, unseen)
    )
    return first, second


def integrated(job: ImagingJob, learn: bool = False) -> np.ndarray:
    store: dict = {}
    weight = jimg.learn_weight(job, checkpoint=store).weight if learn else jimg.PathWeight()
    print(
        "  weight:",
        f"sharpness {weight.sharpness:.2g}, lateral {weight.lateral:.2g}, stiffness {weight.stiffness:.2g}",
    )
    return jimg.path_integral(job, weight=weight, checkpoint=store).sections["migration_velocity"].values


METHODS: dict[str, Callable[[ImagingJob], np.ndarray]] = {
    "path integral": integrated,
    "learned weight": lambda job: integrated(job, learn=True),
    "picking": lambda job: jimg.icube(job, jimg.Recipe(demigration="inverse")).velocity.values,
    "published path integral": lambda job: jimg.published_path_integral(job, sigma=0.5).velocity.values,
    "CRS": lambda job: jimg.crs_imaging(job).velocity.values,
}
REFINED = ("path integral", "picking", "CRS")


def velocities(job: ImagingJob, names: list[str]) -> Iterator[tuple[str, np.ndarray, float]]:
    for name in names:
        began = time.process_time()
        velocity = METHODS[name](job)
        seconds = time.process_time() - began
        yield name, velocity, seconds
        if name in REFINED:
            began = time.process_time()
            yield (
                f"{name}, refined",
                jimg.refine(job, velocity).velocity.values,
                seconds + time.process_time() - began,
            )


def main() -> None:
    parser = lines.parser(__doc__, ["gradient", "lateral", "marmousi", "forge"])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    arguments = parser.parse_args()
    jimg.setup()
    arguments.output.mkdir(parents=True, exist_ok=True)
    for name in arguments.lines:
        line = lines.load(name, arguments.data, arguments.output, arguments.scale)
        seen, unseen = held_out(jimg.plan_job(line.survey))
        figure = Figure(figsize=(11, 12), layout="constrained")
        axes = figure.subplots(4, 2, sharex=True, sharey=True).flat
        print(name)
        for one, (method, velocity, seconds) in zip(axes, velocities(seen, arguments.methods), strict=False):
            flatness = scoring.gather_flatness(unseen, unseen.migrate(velocity)[1].values)
            score = line.score(seen.section(velocity))
            print(f"  {method:<25}flatness {flatness:.4f} {seconds:5.0f} s   {score}", flush=True)
            limits = {"vmin": seen.velocities[0], "vmax": seen.velocities[-1], "label": "m/s"}
            seen.section(velocity).plot(one, **limits).set_title(method)
        figure.savefig(arguments.output / f"comparison_{name}.png", dpi=80)


if __name__ == "__main__":
    main()
