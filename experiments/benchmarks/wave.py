"""Acoustic and elastic modelling, and their gradients, against Devito and Deepwave.

    python -m experiments.benchmarks.wave MODELS [--only edges modelling acoustic density elastic ensemble]

MODELS holds marmousi_vp.npy. Each program runs in a process of its own, on all cores, at order 8 in float32,
depth first on one grid with one time step, and with the whole model for every shot. Every gradient keeps the
wavefield as seldom as jimg's does. Times leave out compilation. "acoustic", "density" and "elastic"
time a shot on each core and its gradient, "edges" measures what each program's boundaries reflect,
and "ensemble" sets `vmap` over 16 small models beside a loop.
"""

import argparse
import itertools
import json
import os
import resource
import subprocess
import sys
import time
import timeit
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np

SPACING, PEAK, DELAY = 12.5, 20.0, 0.07
# Absorbing cells at the sides and on top: the thinnest found that reflect about 0.6 %.
LAYERS = {"jimg": (10, 10), "devito": (30, 60), "deepwave": (6, 16)}
SPONGE = (30.0, 4)  # The strength and the power of Devito's damping, the best found for that.
STRIDE = {False: 6, True: 12}  # Steps between a gradient's snapshots, for acoustic and elastic waves.
STAGGERED = (1225 / 1024, -245 / 3072, 49 / 5120, -5 / 7168)
KINDS = ("acoustic", "density", "elastic")
CORES = len(os.sched_getaffinity(0))
# On one core, the process's own time is the same, and other work on the machine hardly alters it.
CLOCK = time.perf_counter if CORES > 1 else time.process_time
Work = Callable[[], np.ndarray]


@dataclass(frozen=True)
class Job:
    velocity: np.ndarray
    sources: np.ndarray
    """Cells along x."""
    receivers: np.ndarray
    level: int
    """The stations' depth in cells."""
    steps: int
    layer: int
    """Absorbing cells."""
    top: int
    """The same above, where waves graze. jimg's layers are all alike."""
    elastic: bool = False
    """Then vs is vp over the root of 3, the band is halved, and a vertical force is heard by geophones."""
    density: bool = False

    @property
    def peak(self) -> float:
        return PEAK / (1 + self.elastic)

    @property
    def medium(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """vp, vs and Gardner's density."""
        return self.velocity, self.velocity / np.float32(3**0.5), 310 * self.velocity**0.25

    @property
    def dt(self) -> float:
        """Just under leapfrog's limit, which the stencil's response at Nyquist sets."""
        nyquist = (2161 / 840) ** 2 if self.elastic else 2048 / 315
        return 0.95 * 2 * SPACING / float(self.velocity.max()) / (2 * nyquist) ** 0.5

    @property
    def wavelet(self) -> np.ndarray:
        phase = (np.pi * (self.peak * self.dt * np.arange(self.steps) - PEAK * DELAY)) ** 2
        return ((1 - 2 * phase) * np.exp(-phase)).astype(np.float32)


def with_jimg(job: Job, gradient: bool = False) -> Work:
    import jax

    from jimg import Axis, Geometry, Grid, Medium, WaveSolver

    grid = Grid(*(Axis(size, SPACING) for size in job.velocity.shape), "depth")
    record, height = Axis.covering(0, job.steps * job.dt - 2.5 / job.peak, 0.004), -SPACING * job.level
    stations = SPACING * job.sources[:, None], SPACING * job.receivers
    geometry = Geometry.along_line(*stations, record, source_elevation=height, receiver_elevation=height)
    vp, vs, density = job.medium
    medium = Medium(
        vp, vs=vs if job.elastic else None, density=density if job.elastic or job.density else None
    )
    options = {"source": "force_z", "record": "velocity_z"} if job.elastic else {}
    options |= {"aperture": np.inf, "absorbing_cells": job.layer, "max_velocity": float(vp.max())}
    solver = WaveSolver(geometry, grid, medium, job.peak, **options)
    unknown = {"vp": vp, "vs": vs} if job.elastic else {"vp": vp}

    @jax.jit
    @jax.value_and_grad
    def slope(unknown: dict, solver: WaveSolver) -> jax.Array:
        return (solver.replace(medium=solver.medium.replace(**unknown)).model() ** 2).sum()

    return lambda: np.asarray(slope(unknown, solver)[1]["vp"] if gradient else solver.model())


def with_deepwave(job: Job, gradient: bool = False) -> Work:
    import deepwave
    import torch

    torch.set_flush_denormal(True)
    count, wavelet = len(job.sources), torch.tensor(job.wavelet)
    sources = torch.tensor([[[job.level, x]] for x in job.sources])
    receivers = torch.tensor([[[job.level, x] for x in job.receivers]] * count)
    medium = [torch.tensor(one.T).contiguous() for one in job.medium]

    options = {"accuracy": 8, "pml_width": [job.top, *[job.layer] * 3], "pml_freq": job.peak}
    # Deepwave's default limit on the time step is stricter than the scheme's, and would halve it.
    options |= {
        "courant_number": 1.001 * float(job.velocity.max()) * job.dt * 2**0.5 / SPACING,
        "model_gradient_sampling_interval": STRIDE[job.elastic] if gradient else 1,
    }

    def work() -> np.ndarray:
        (vp, vs), records = (one.clone().requires_grad_(gradient) for one in medium[:2]), []
        # A shot to a core at a time is its least memory at full speed.
        for shots in torch.arange(count).split(CORES):
            given = wavelet.repeat(len(shots), 1, 1), sources[shots], receivers[shots]
            names = "source_amplitudes", "source_locations", "receiver_locations"
            stations = {name + "_y" * job.elastic: one for name, one in zip(names, given, strict=True)}
            if job.elastic:
                moduli = deepwave.common.vpvsrho_to_lambmubuoyancy(vp, vs, medium[2])
                traces = deepwave.elastic(*moduli, SPACING, job.dt, **stations, **options)[-2]
            else:
                traces = deepwave.scalar(vp, SPACING, job.dt, **stations, **options)[-1]
            if gradient:
                traces.square().sum().backward()
            records.append(traces.detach().numpy().reshape(-1, job.steps))
        return np.concatenate(records)

    return work


def with_devito(job: Job, gradient: bool = False) -> Work:
    """Coefficients are worked out beforehand, and fields are overwritten in place.

    The equations are their own adjoints but for a scaling, so a gradient runs the same steps backward.
    """
    import devito

    devito.configuration["log-level"] = "ERROR"
    padding, (strength, power), dt = [(job.layer, job.layer), (job.top, job.layer)], SPONGE, job.dt
    vp, vs, rho = (np.pad(one, padding, "edge") for one in job.medium)
    extent = tuple(SPACING * (size - 1) for size in vp.shape)
    grid = devito.Grid(vp.shape[::-1], extent[::-1], origin=(-SPACING * job.top, -SPACING * job.layer))
    z, x = grid.dimensions
    across, down = (
        np.pad(np.zeros(size), cells, "linear_ramp", end_values=1) ** power
        / np.pad(np.ones(size), cells, constant_values=cells)
        for size, cells in zip(job.velocity.shape, padding, strict=True)
    )
    loss = 0.5 * dt * strength * vp / SPACING * (across[:, None] + down)

    def given(name: str, values: np.ndarray) -> devito.Function:
        function = devito.Function(name=name, grid=grid, space_order=0)
        function.data[:] = values.T
        return function

    def between(values: np.ndarray, axis: int) -> np.ndarray:
        return (values + np.roll(values, -1, axis)) / 2

    def field(name: str, held: int = 1) -> devito.TimeFunction:
        return devito.TimeFunction(
            name=name, grid=grid, time_order=held, space_order=8, save=devito.Buffer(held)
        )

    def d(f: devito.Function, along: devito.Dimension, after: bool) -> Any:
        """The staggered derivative, times the spacing."""
        at = {k: f.subs(along, along + (k + after) * along.spacing) for k in range(-4, 4)}
        return sum(weight * (at[k] - at[-1 - k]) for k, weight in enumerate(STAGGERED))

    keep = given("keep", (1 - loss) / (1 + loss))
    bx, bz = (given(f"b{k}", dt / SPACING / between(rho, k) / (1 + loss * job.elastic)) for k in (0, 1))
    if job.elastic:
        vx, p, xx, zz, xz = fields = [field(name) for name in ("vx", "vz", "xx", "zz", "xz")]
        mu, imaged = dt / SPACING * rho * vs**2 / (1 + loss), [xx, zz, xz]
        c11, c13 = (given(name, mu * ((vp / vs) ** 2 - less)) for name, less in (("c11", 0), ("c13", 2)))
        c55 = given("c55", 1 / between(between(1 / mu, 0), 1))

        def step(new: Callable, _: Callable) -> list:
            ex, ez = d(new(vx), x, False), d(new(p), z, False)
            rates = bx * (d(xx, x, True) + d(xz, z, False)), bz * (d(xz, x, False) + d(zz, z, True))
            rates += c11 * ex + c13 * ez, c13 * ex + c11 * ez
            rates += (c55 * (d(new(vx), z, True) + d(new(p), x, True)),)
            return [devito.Eq(new(f), keep * f + rate) for f, rate in zip(fields, rates, strict=True)]

    else:
        (p,) = fields = imaged = [field("p", 2)]
        push = given("push", (vp**2 * rho * dt / SPACING if job.density else (vp * dt) ** 2) / (1 + loss))
        fx, fz = (devito.Function(name=name, grid=grid, space_order=4) for name in ("fx", "fz"))

        def step(new: Callable, old: Callable) -> list:
            fluxes = [devito.Eq(fx, bx * d(p, x, True)), devito.Eq(fz, bz * d(p, z, True))] * job.density
            change = d(fx, x, False) + d(fz, z, False) if job.density else p.laplace
            return [*fluxes, devito.Eq(new(p), p + keep * (p - old(p)) + push * change)]

    source, receivers = (
        devito.SparseTimeFunction(name=name, grid=grid, npoint=count, nt=job.steps)
        for name, count in (("source", 1), ("receivers", len(job.receivers)))
    )
    source.data[:, 0] = job.wavelet
    receivers.coordinates.data[:] = [(SPACING * job.level, SPACING * at) for at in job.receivers]
    later, earlier = attrgetter("forward"), attrgetter("backward")
    runs = [[*step(later, earlier), source.inject(p.forward, source), receivers.interpolate(p)]]
    if gradient:
        stride, slope = STRIDE[job.elastic], given("slope", 0 * vp)
        frames = devito.ConditionalDimension("frame", parent=grid.time_dim, factor=stride)
        options = {"grid": grid, "space_order": 0, "save": job.steps // stride + 1, "time_dim": frames}
        kept = {f: devito.TimeFunction(name=f"kept_{f.name}", **options) for f in imaged}
        runs[0] += [devito.Eq(snapshots, f) for f, snapshots in kept.items()]
        sums = [devito.Inc(slope, sum(snapshots * f for f, snapshots in kept.items()))]
        if job.elastic:
            sums.append(devito.Inc(given("bulk", 0 * vp), (kept[xx] + kept[zz]) * (xx + zz)))
        runs.append([*step(earlier, later), receivers.inject(p.backward, receivers), *sums])
    operators = [devito.Operator(run, subs=grid.spacing_map) for run in runs]

    def shot(at: int) -> np.ndarray:
        source.coordinates.data[:] = (SPACING * job.level, SPACING * at)
        for operator in operators:
            for f in fields:
                f.data[:] = 0
            operator.apply(time_m=0, time_M=job.steps - 1)
        return np.array(receivers.data).T

    return lambda: np.concatenate([shot(at) for at in job.sources])


PROGRAMS = {"jimg": with_jimg, "devito": with_devito, "deepwave": with_deepwave}


def edge_reflection(program: str, job: Job) -> float:
    """The error of a shot in the model's top left, relative to the same with the edges out of earshot."""
    job = replace(
        job, velocity=job.velocity[:120, :100].copy(), sources=np.array([30]), receivers=np.arange(40, 120, 8)
    )
    job, far = replace(job, steps=int(1.3 / job.dt)), 130
    wide = replace(
        job,
        velocity=np.pad(job.velocity, far, "edge"),
        sources=job.sources + far,
        receivers=job.receivers + far,
        level=job.level + far,
        layer=40,
        top=40,
    )
    traces, exact = PROGRAMS[program](job)(), PROGRAMS[program](wide)()
    return float((np.abs(traces - exact).max(axis=1) / np.abs(exact).max(axis=1)).max())


def ensemble() -> list[float]:
    """The seconds of `vmap` over 16 models and of a loop over them: for modelling, then for the gradient.

    The last is a gradient that takes the models in turn but holds all their snapshots, as any `vmap` must.
    """
    import jax

    from jimg import Axis, Geometry, Grid, WaveSolver

    grid, seconds = Grid(Axis(200, 10.0), Axis(100, 10.0), "depth"), []
    geometry = Geometry.along_line(
        np.linspace(500, 1500, CORES)[:, None], grid.x.values[::4], Axis(200, 0.004)
    )
    models = np.random.default_rng(0).uniform(2000, 2500, (16, *grid.shape)).astype(np.float32)
    solver = WaveSolver(geometry, grid, 2500.0, PEAK)

    def power(velocity: jax.Array) -> jax.Array:
        return (solver.replace(velocity=velocity).model() ** 2).sum()

    for function in (power, jax.grad(power)):
        mapped, single = jax.jit(jax.vmap(function)), jax.jit(function)
        works = partial(mapped, models), partial(lambda one: [one(model) for model in models], single)
        seconds += timed([lambda work=work: jax.block_until_ready(work()) for work in works], 2)
    held = jax.jit(jax.grad(lambda every: jax.lax.map(power, every).sum()))
    return seconds + timed([lambda: jax.block_until_ready(held(models))], 2)


def timed(works: list[Callable[[], object]], repeats: int) -> list[float]:
    """The least seconds of each in so many turns, after one that compiles."""
    turns = [[timeit.timeit(work, timer=CLOCK, number=1) for work in works] for _ in range(repeats + 1)]
    return np.min(turns[1:], axis=0).tolist()


def child(arguments: argparse.Namespace) -> None:
    program, layer, shots, task = json.loads(arguments.child)
    if not program.startswith("de"):
        import jimg

        jimg.setup()
    from experiments.marmousi import load

    velocity = load(arguments.models, SPACING).velocity.astype(np.float32)
    sources = np.linspace(200, 700, shots).astype(int)
    job = Job(velocity, sources, np.arange(0, len(velocity), 4), 1, arguments.steps, *layer)
    job = replace(job, elastic="elastic" in task, density="density" in task)
    if "edges" in task or task == "ensemble":
        print(json.dumps(ensemble() if task == "ensemble" else [edge_reflection(program, job)]))
        return
    works = [PROGRAMS[program](job, gradient) for gradient in (False, True)[: 1 + ("gradient" in task)]]
    print(
        json.dumps(
            [*timed(works, arguments.repeats), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6]
        )
    )


def measure(
    program: str,
    layer: tuple[int, int],
    shots: int,
    task: str = "time",
    processes: int = 1,
    arguments: list | None = None,
) -> list[float]:
    """The slowest process's seconds, for modelling and any gradient, and its peak GB; or the edges' echo."""
    threads = {"DEVITO_LANGUAGE": "openmp", "OMP_NUM_THREADS": str(CORES), "OMP_PROC_BIND": "true"}
    environment = os.environ | (threads if processes == 1 and program.startswith("de") else {})
    order = json.dumps([program, layer, shots // processes, task])
    command = [
        sys.executable,
        "-W",
        "ignore",
        "-m",
        "experiments.benchmarks.wave",
        *(arguments or sys.argv[1:]),
        "--child",
        order,
    ]
    running = [subprocess.Popen(command, env=environment, stdout=subprocess.PIPE) for _ in range(processes)]
    return max(json.loads(process.communicate()[0].splitlines()[-1]) for process in running)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("models", type=Path)
    parser.add_argument("--only", nargs="+", default=["edges", "modelling", *KINDS, "ensemble"])
    parser.add_argument("--programs", nargs="+", default=list(PROGRAMS))
    parser.add_argument("--shots", type=int, default=4 * CORES)
    parser.add_argument("--steps", type=int, default=2004)
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--child", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        return child(arguments)
    shots, runs = (
        arguments.shots,
        {name: (name, layer) for name, layer in LAYERS.items() if name in arguments.programs},
    )
    runs["jimg, with its default layers"] = ("jimg", (16, 16))
    if "edges" in arguments.only:
        for (name, (program, layer)), kind in itertools.product(runs.items(), ("acoustic", "elastic")):
            reflected = measure(program, layer, 1, f"{kind} edges")[0]
            print(f"{kind} edges, {name}, {layer} cells: {100 * reflected:.2f} %", flush=True)
    if "modelling" in arguments.only:
        seconds = {name: measure(*run, shots)[0] for name, run in runs.items()}
        if "devito" in runs:
            seconds["devito, a process a core"] = measure(*runs["devito"], shots, processes=CORES)[0]
        for name, value in seconds.items():
            print(
                f"modelling, {name}: {value / shots:.3f} s a shot, {value / seconds['jimg']:.2f} times jimg's"
            )
    for kind, name in itertools.product(KINDS, arguments.programs):
        if kind in arguments.only and (kind, name) != ("density", "deepwave"):
            # A shot on each core. Devito is fastest with a process for each.
            processes = CORES if name == "devito" else 1
            forward, both, memory = measure(name, LAYERS[name], CORES, f"{kind} gradient", processes)
            said = f"loss and gradient {both:.2f} s, {both / forward:.2f} forward runs, {memory:.1f} GB"
            print(f"{kind}, {name}: modelling {forward:.2f} s; {said}", flush=True)
    if "ensemble" in arguments.only:
        mapped, looped, *gradients = measure("jimg", LAYERS["jimg"], 1, "ensemble")
        vectorised, _, held = (seconds / gradients[1] for seconds in gradients)
        print(f"vmap over a loop: modelling {mapped / looped:.2f}, gradient {vectorised:.2f}")
        print(f"gradients in turn that hold all snapshots, over a loop: {held:.2f}")


if __name__ == "__main__":
    main()
