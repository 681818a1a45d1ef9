"""Whole commands on large surveys: as two processes, under a memory cap, and with many velocities.

    python -m experiments.benchmarks.scaling DATA FOLDER [processes] [cap] [velocities]

Each figure is a command run from start to end, which compiles all its kernels.

The larger surveys repeat FORGE 301 (Utah FORGE, DOI 10.15121/1452746) with fresh noise. It needs Linux.
"""

import os
import re
import socket
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import jimg
from experiments.scoring import FORGE

MIGRATE = ("--velocity", "2200", "--overwrite")
CAP = 1_000_000_000


def repeated(data: Path, folder: Path, times: int) -> Path:
    path = folder / f"forge_{times}.sgy"
    if not path.exists():
        survey, random = jimg.read(data / FORGE), np.random.default_rng(0)
        level = 0.1 * np.median(np.abs(survey.traces), axis=1, keepdims=True)
        copies = (
            survey.traces + level * random.standard_normal(survey.traces.shape, np.float32)
            for _ in range(times)
        )
        geometry = survey.geometry[np.tile(np.arange(len(level)), times)]
        jimg.write_traces(path, copies, jimg.Survey(np.broadcast_to(np.float32(0), geometry.shape), geometry))
    return path


def run(
    *commands: list,
    prepare: Callable[[int, int], object] = lambda rank, pid: None,
    cached: bool = False,
    variables: dict[str, str] | None = None,
) -> tuple[float, float]:
    """The seconds that the commands take side by side, and the greatest peak memory in GB."""
    given = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": str(cached)} | (variables or {})
    began = time.perf_counter()
    children = [
        subprocess.Popen(
            [sys.executable, *["-P"] * bool(variables), "-m", "jimg.cli.app", *map(str, command)],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env={name: value for name, value in given.items() if value},
        )
        for command in commands
    ]
    for rank, child in enumerate(children):
        prepare(rank, child.pid)
    peak = 0
    while running := [child for child in children if child.poll() is None]:
        # The peak that `wait4` gives would count this process's memory too.
        status = "".join(Path(f"/proc/{child.pid}/status").read_text() for child in running)
        peak = max(peak, 0, *map(int, re.findall(r"VmHWM:\s*(\d+)", status)))
        time.sleep(0.05)
    if any(child.returncode for child in children):
        sys.exit(f"failed: {commands}")
    return time.perf_counter() - began, peak / 1e6


def pinned(data: Path, folder: Path, count: int, times: int = 10, step: float = 12.5) -> float:
    """The seconds that this many processes, on a core each, take for so many times the traces."""
    cores = sorted(os.sched_getaffinity(0))
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        cluster = ["--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", "--processes", count]
    command = ["migrate", repeated(data, folder, times), *MIGRATE, "--dx", step, *cluster]
    commands = [[*command, "-o", folder / f"by_{count}.sgy", "--process", rank] for rank in range(count)]
    return run(*commands, prepare=lambda rank, pid: os.sched_setaffinity(pid, {cores[rank]}))[0]


def processes(data: Path, folder: Path) -> None:
    for step in (12.5, 6.25):
        one, two = (pinned(data, folder, count, step=step) for count in (1, 2))
        first, second = (jimg.read_section(folder / f"by_{count}.sgy").values for count in (1, 2))
        difference = np.abs(first - second).max() / np.abs(first).max()
        print(
            f"{step} m bins, a core each: one process {one:.0f} s, two {two:.0f} s, {one / two:.2f} times; "
            f"they differ by {difference:.0e}",
            flush=True,
        )


def cap(data: Path, folder: Path) -> None:
    """The operating system ends a process whose data outgrow the cap."""
    import resource

    path = repeated(data, folder, 40)
    command = ["migrate", path, *MIGRATE, "--dx", 50, "--aperture", 300, "-o", folder / "capped.sgy"]
    seconds, memory = run(
        command, prepare=lambda _, pid: resource.prlimit(pid, resource.RLIMIT_DATA, (CAP, CAP))
    )
    print(
        f"{path.stat().st_size / 1e9:.2f} GB under a cap of {CAP / 1e9:g} GB: "
        f"{seconds:.0f} s, peak {memory:.2f} GB"
    )


def velocities(data: Path, folder: Path) -> None:
    command = [
        "image",
        data / FORGE,
        "--method",
        "icube",
        "--prepare",
        "none",
        "--overwrite",
        "-o",
        folder / "icube",
    ]
    for step in (25, 5):
        seconds, memory = run([*command, "--vmin", 1400, "--vmax", 4300, "--dv", step])
        print(f"i-cube with {2900 // step + 1} velocities: {seconds:.0f} s, peak {memory:.2f} GB", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (processes, cap, velocities)}
    if len(sys.argv) < 3 or not set(sys.argv[3:]) <= set(parts):
        sys.exit(__doc__)
    Path(sys.argv[2]).mkdir(parents=True, exist_ok=True)
    for chosen in sys.argv[3:] or parts:
        parts[chosen](Path(sys.argv[1]), Path(sys.argv[2]))
