"""Runs `jimg image`, with no options, on lines with a known answer, and prints a scorecard.

    python -m experiments.proving_ground --seeds 100-139 -o FOLDER [--jobs 2] [--invariance] [--bedded]

Lines are kept in FOLDER/lines and results in FOLDER/results; FOLDER/index.html shows them, the worst first.
"""

import argparse
import json
import multiprocessing
import os
import shutil
import time
import traceback
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jimg
from experiments.proving_lines import Truth, cached_line, read_truth
from experiments.proving_multiples import level_changes
from experiments.proving_pictures import draw_result, write_index
from experiments.proving_scores import difference, line_table, score, summary
from jimg.synthetic import draw_design

VARIATIONS = {
    "twelfth": {"scale": 1 / 12},
    "fivefold": {"scale": 5.0},
    "oversampled": {"oversampling": 4},
    "longer": {"record": 2.0},
}


@dataclass(frozen=True)
class Trial:
    """One line, plain or varied, and the place of its result."""

    seed: int
    lines: Path
    results: Path
    variation: str | None = None
    bedded: bool = False

    @property
    def name(self) -> str:
        return "-".join(filter(None, [str(self.seed), "bedded" * self.bedded, self.variation]))

    @property
    def line(self) -> Path:
        return self.lines / f"{self.name}.sgy"

    @property
    def folder(self) -> Path:
        return self.results / self.name

    @property
    def finished(self) -> bool:
        return (
            all((self.folder / name).exists() for name in ("run.json", "proving.json")) and self.line.exists()
        )


def run_trial(trial: Trial) -> None:
    """A line that fails is a result too: its traceback goes to its log, and the others go on."""
    variation = VARIATIONS.get(trial.variation or "", {})
    truth = read_truth(cached_line(trial.line, trial.seed, trial.bedded, **variation))
    shutil.rmtree(trial.folder, ignore_errors=True)
    measured, start = {}, time.perf_counter()
    with trial.folder.with_suffix(".log").open("w") as log, redirect_stdout(log), redirect_stderr(log):
        try:
            jimg.main(["image", str(trial.line), "-o", str(trial.folder)])
            measured["seconds"] = time.perf_counter() - start
            if truth.kind == "marine" and not trial.variation:
                measured |= _multiple_levels(trial.line, truth)
        except Exception:
            traceback.print_exc()
    trial.folder.mkdir(exist_ok=True)
    draw_result(trial.folder, jimg.read(trial.line), truth)
    (trial.folder / "proving.json").write_text(json.dumps(measured))
    # No two lines share a shape, so compiled kernels would only pile up.
    jax.clear_caches()


def _multiple_levels(line: Path, truth: Truth) -> dict[str, float]:
    raw, primaries = jimg.read(line), jimg.read(line.with_suffix(".primaries.sgy"))
    return level_changes(jimg.prepared_for_imaging(raw).survey, raw, primaries, truth)


def _start_worker(cores: Any) -> None:
    core = cores.get()
    if core is not None:
        os.sched_setaffinity(0, {core})
    jimg.setup(cores=1)


def run_trials(trials: list[Trial], cores: list[int | None], jobs: int) -> None:
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    context = multiprocessing.get_context("spawn")
    free = context.Queue()
    for job in range(jobs):
        free.put(cores[job % len(cores)])
    with ProcessPoolExecutor(jobs, context, _start_worker, (free,)) as pool:
        running = {pool.submit(run_trial, trial): trial for trial in trials}
        for count, done in enumerate(as_completed(running), 1):
            done.result()
            trial = running[done]
            result = score(trial.folder, read_truth(trial.line))
            error = f"{result.error:.2f} % off" if result.errors.size else "no reflection"
            print(f"[{count}/{len(trials)}] {trial.name}: {error}, {result.verdict}", flush=True)


def seed_list(text: str) -> list[int]:
    """Such as 3,7,100-139."""
    ranges = [part.split("-") for part in text.split(",")]
    return list(dict.fromkeys(seed for ends in ranges for seed in range(int(ends[0]), int(ends[-1]) + 1)))


def varied_trials(trials: list[Trial]) -> list[Trial]:
    """Of the first ray line of each kind that has reflections. Water cannot be scaled."""
    first: dict[str, Trial] = {}
    for trial in trials:
        design = draw_design(trial.seed)
        if design.reflective and design.engine == "rays":
            first.setdefault(design.kind, trial)
    return [
        replace(trial, variation=name)
        for kind, trial in first.items()
        for name, variation in VARIATIONS.items()
        if kind != "marine" or "scale" not in variation
    ]


def main() -> None:
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else [None] * os.cpu_count()
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=seed_list, required=True, help="such as 3,7,100-139")
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument("--lines", type=Path, help="a folder of lines to share, in place of OUTPUT/lines")
    parser.add_argument("--jobs", type=int, default=len(cores), help="processes, each on one core")
    parser.add_argument("--again", action="store_true", help="replace finished results")
    parser.add_argument("--invariance", action="store_true", help="also scale, oversample and lengthen some")
    parser.add_argument("--bedded", action="store_true", help="flat earths with dense beds, all multiples")
    options = parser.parse_args()
    lines, results = options.lines or options.output / "lines", options.output / "results"
    results.mkdir(parents=True, exist_ok=True)
    plain = [Trial(seed, lines, results, bedded=options.bedded) for seed in options.seeds]
    varied = varied_trials(plain) if options.invariance else []
    if waiting := [trial for trial in plain + varied if options.again or not trial.finished]:
        run_trials(waiting, cores, min(options.jobs, len(waiting)))

    scores = [score(trial.folder, read_truth(trial.line)) for trial in plain]
    rows, differences = line_table(scores), {name: [] for name in VARIATIONS}
    for trial in varied:
        original, scale = replace(trial, variation=None), VARIATIONS[trial.variation].get("scale", 1)
        apart = difference(original.folder, read_truth(original.line), trial.folder, scale)
        differences[trial.variation].append(float(np.median(apart)))
        rows.append(
            f"{trial.name}: differs by a median of {np.median(apart):.2f} %, at most {apart.max():.2f} %"
        )
    targets = summary(scores, differences)
    scorecard = "\n".join([*rows, "", *targets])
    (options.output / "scorecard.txt").write_text(scorecard + "\n")
    write_index(options.output / "index.html", results, scores, targets)
    print(scorecard)


if __name__ == "__main__":
    main()
