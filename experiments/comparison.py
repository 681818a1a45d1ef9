"""Every velocity method, alone and followed by `refine`, on four lines.

    python -m experiments.comparison DATA [--lines gradient lateral marmousi forge] [--scale 1]

A quarter of the shots are held out: no method sees them, and flatness is the semblance of their gathers.
Seconds are of CPU, summed over the cores, with compiling; CRS and the published path integral include their
final migration. "learned weight" is the path integral with its width and smoothing fitted by descent.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

import jimg
from experiments import lines, scoring
from jimg.core.progress import silent
from jimg.jobs.crs import crs_imaging
from jimg.jobs.job import ImagingJob
from jimg.jobs.path_integral import published_path_integral, scan_spectra
from jimg.jobs.refinement import learn_weight
from jimg.report import plots
from jimg.velocity.path_integral import extract
from jimg.velocity.picking import pick_velocities

Method = Callable[[ImagingJob, dict], np.ndarray]


def held_out(job: ImagingJob) -> tuple[ImagingJob, ImagingJob]:
    """The job without every fourth shot, and with only those."""
    unseen = np.unique(job.geometry.source[:, 0], return_inverse=True)[1] % 4 == 2
    first, second = (
        replace(job, traces=job.traces[part], geometry=job.geometry[part]) for part in (~unseen, unseen)
    )
    return first, second


def learned(job: ImagingJob, store: dict) -> np.ndarray:
    weight = learn_weight(job, checkpoint=store).weight
    print("  learned", ", ".join(f"{name} {value:.2g}" for name, value in weight._asdict().items()))
    return extract(scan_spectra(job, silent, store), weight).earth.flattening


METHODS: dict[str, Method] = {
    "path integral": lambda job, store: extract(scan_spectra(job, silent, store)).earth.flattening,
    "learned weight": learned,
    "picking": lambda job, store: pick_velocities(scan_spectra(job, silent, store)).velocity,
    "published path integral": lambda job, store: published_path_integral(job, sigma=0.5).velocity.values,
    "CRS": lambda job, store: crs_imaging(job).velocity.values,
}
REFINED = ("path integral", "picking", "CRS")


def velocities(job: ImagingJob, names: list[str]) -> Iterator[tuple[str, np.ndarray, float]]:
    store: dict = {}
    began = time.process_time()
    scan_spectra(job, silent, store)
    scanning = time.process_time() - began
    for name in names:
        began = time.process_time() - (scanning if name in list(METHODS)[:3] else 0)
        velocity = np.asarray(METHODS[name](job, store))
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
        figure, axes = plots.panels(4, 2, height=12, sharex=True, sharey=True)
        print(name)
        for one, (method, velocity, seconds) in zip(axes, velocities(seen, arguments.methods), strict=False):
            flatness = scoring.gather_flatness(unseen, unseen.migrate(velocity)[1].values)
            score = line.score(seen.section(velocity))
            print(f"  {method:<25}flatness {flatness:.4f} {seconds:5.0f} s   {score}", flush=True)
            plots.draw_field(
                one, seen.section(velocity), "m/s", vmin=seen.velocities[0], vmax=seen.velocities[-1]
            )
            one.set_title(method)
        figure.savefig(arguments.output / f"comparison_{name}.png", dpi=80)


if __name__ == "__main__":
    main()
