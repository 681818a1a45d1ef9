"""The project's speed targets, each as a ratio to a peer or to release e68650e in the same run.

    python -m experiments.benchmarks.targets DATA [ROW ...] [--folder FOLDER]

Run it from a git checkout, which holds the release, on an idle Linux machine with the `bench` extra.
FORGE 301 is from Utah FORGE (DOI 10.15121/1452746). A FOLDER keeps the surveys that rows make.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import numpy as np

import jimg
from experiments.benchmarks import scaling, wave
from experiments.benchmarks.forge_kirchhoff import HIGHEST
from experiments.scoring import FORGE
from jimg.synthetic import DEMO_MODEL, split_spread

RELEASE, ROOT = "e68650e", Path(__file__).resolve().parents[2]


def show(work: str, value: float, target: str, detail: str) -> None:
    print(f"| {work} | {value:.2f} | {target} | {detail} |", flush=True)


@cache
def source_of(program: str, folder: Path) -> dict[str, str]:
    """The environment in which `python -P` imports today's jimg, or the release's."""
    if program != "release":
        return {"PYTHONPATH": str(ROOT)}
    (folder / RELEASE).mkdir(exist_ok=True)
    archive = subprocess.run(
        ["git", "archive", RELEASE, "jimg"], cwd=ROOT, stdout=subprocess.PIPE, check=True
    )
    subprocess.run(["tar", "x"], cwd=folder / RELEASE, input=archive.stdout, check=True)
    # Both start with their bytecode made.
    subprocess.run([sys.executable, "-m", "compileall", "-q", folder / RELEASE, ROOT / "jimg"], check=True)
    return {"PYTHONPATH": os.pathsep.join(map(str, (folder / RELEASE, ROOT)))}


@cache
def kirchhoff_times(data: Path, folder: Path, program: str) -> dict[str, float]:
    command = [
        sys.executable,
        "-P",
        "-m",
        "experiments.benchmarks.forge_kirchhoff",
        data / FORGE,
        folder,
        program,
    ]
    done = subprocess.run(
        command, env=os.environ | source_of(program, folder), stdout=subprocess.PIPE, check=True
    )
    return json.loads(done.stdout.splitlines()[-1])


def kirchhoff(data: Path, folder: Path) -> None:
    old, new = (kirchhoff_times(data, folder, program) for program in ("release", "jimg"))
    before, after = (np.load(folder / f"{program}.npz") for program in ("release", "jimg"))
    for way in ("migrate", "demigrate"):
        # The release's traces also hold frequencies above the band, most of all where the record cuts off.
        error, size = np.fft.rfft(after[way] - before[way]), np.linalg.norm(np.fft.rfft(before[way]))
        band = np.fft.rfftfreq(before[way].shape[-1], float(before["step"])) <= HIGHEST
        inside, whole = (100 * np.linalg.norm(part) / size for part in (error[:, band], error))
        detail = f"{new[way]:.2f} s against {old[way]:.2f} s; "
        detail += f"{inside:.1f} % rms apart in the band, {whole:.1f} % in all"
        show(f"{way}, speed over the release's", old[way] / new[way], "at least 2.3", detail)
    cost = new["gradient"] / new["migrate"]
    show("a loss and its velocity gradient, in migrations", cost, "at most 2.5", f"{new['gradient']:.2f} s")


def pylops(data: Path, folder: Path) -> None:
    peer, new = (kirchhoff_times(data, folder, program) for program in ("pylops", "jimg"))
    for way in ("migrate", "demigrate"):
        best = min(peer[f"PyLops {way} {bits}"] for bits in (32, 64))
        show(
            f"{way}, speed over PyLops'",
            best / new[way],
            "at least 4",
            f"{new[way]:.2f} s against {best:.2f} s",
        )


@cache
def imaging_time(path: Path, folder: Path, program: str, *options: str) -> float:
    """From start to end, with an empty kernel cache that the command fills."""
    with tempfile.TemporaryDirectory() as scratch:
        variables = source_of(program, folder) | {"JAX_COMPILATION_CACHE_DIR": "", "XDG_CACHE_HOME": scratch}
        command = ["image", path, *options, "-o", Path(scratch) / "image"]
        return scaling.run(command, cached=True, variables=variables)[0]


def compare_imaging(work: str, target: str, path: Path, folder: Path, *options: str) -> None:
    old, new = imaging_time(path, folder, "release"), imaging_time(path, folder, "jimg", *options)
    show(f"{work}, speed over the release's", old / new, target, f"{new:.1f} s against {old:.1f} s")


def image_unprepared(data: Path, folder: Path) -> None:
    compare_imaging("`image --prepare none`", "at least 2.5", data / FORGE, folder, "--prepare", "none")


def image(data: Path, folder: Path) -> None:
    compare_imaging("`image`, prepared and judged", "at least 0.8", data / FORGE, folder)


def small_line(data: Path, folder: Path) -> None:
    path = folder / "small.sgy"
    if not path.exists():
        spread = split_spread(np.arange(1000, 2201, 50), np.arange(-575, 576, 50), jimg.Axis(301, 0.004))
        survey = DEMO_MODEL.record(spread)
        noise = 0.15 * np.random.default_rng(0).standard_normal(spread.shape, np.float32)
        jimg.write_traces(path, survey.traces + noise, survey)
    compare_imaging("`image` of 600 traces", "at least 4", path, folder)


def memory(name: str, data: Path, folder: Path) -> None:
    section, result = (
        folder / "section.sgy",
        folder / (name if name in ("image", "prepare") else "result.sgy"),
    )
    if name == "demigrate" and not section.exists():
        scaling.run(["migrate", data / FORGE, *scaling.MIGRATE, "-o", section])
    before = {
        "demigrate": [section, "--velocity", 2200, "--like"],
        "migrate": ["--velocity", 2200],
        "image": [],
        "prepare": [],
    }[name]
    small, large = (
        scaling.run([name, *before, scaling.repeated(data, folder, times), "--overwrite", "-o", result])[1]
        for times in (1, 10)
    )
    detail = f"{large:.2f} GB against {small:.2f} GB"
    show(f"`{name}`, peak memory for ten times the traces", large / small, "at most 1.3", detail)


def waves(data: Path, folder: Path) -> None:
    shots = 3 * wave.CORES
    ours, peer = (
        wave.measure(program, wave.LAYERS[program], shots, processes=count, arguments=[data / "models"])[0]
        / shots
        for program, count in (("jimg", 1), ("devito", wave.CORES))
    )
    show(
        "wave modelling, speed over Devito's",
        peer / ours,
        "at least 1.7",
        f"{ours:.3f} s against {peer:.3f} s",
    )


def processes(data: Path, folder: Path) -> None:
    one, two = (scaling.pinned(data, folder, count, 12.5) for count in (1, 2))
    show("two processes, speed over one", one / two, "at least 1.8", f"{two:.0f} s against {one:.0f} s")


ROWS: dict[str, Callable[[Path, Path], None]] = {
    **{
        row.__name__: row
        for row in (kirchhoff, pylops, image_unprepared, image, small_line, waves, processes)
    },
    **{f"memory_{name}": partial(memory, name) for name in ("migrate", "demigrate", "image", "prepare")},
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path)
    parser.add_argument("rows", nargs="*", help=f"by default all: {', '.join(ROWS)}")
    parser.add_argument("--folder", type=Path)
    arguments = parser.parse_args()
    if unknown := set(arguments.rows) - set(ROWS):
        parser.error(f"there is no row {', '.join(unknown)}; choose from {', '.join(ROWS)}")
    if not (arguments.data / FORGE).exists():
        parser.error(f"{arguments.data} does not hold {FORGE}")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(arguments.folder or scratch).resolve()
        folder.mkdir(parents=True, exist_ok=True)
        print("| Work | Ratio | Target | From |\n|---|---|---|---|")
        for name in arguments.rows or ROWS:
            ROWS[name](arguments.data.resolve(), folder)


if __name__ == "__main__":
    main()
