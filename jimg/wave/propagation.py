"""The time loop of any equation, and what it keeps for a gradient."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from jimg.core.arrays import recomputed
from jimg.core.grid import Axis
from jimg.runtime.limits import device_memory
from jimg.signal.interpolation import resample
from jimg.signal.wavelets import Wavelet
from jimg.wave.program import Coefficients, Port, Program
from jimg.wave.stations import Footprint
from jimg.wave.stencil import zero_after
from jimg.wave.stepping import Flow, Setting, State, at_rest, scattering, step

Storage = Literal["snapshots", "all", "checkpoints", "least"]
"""What a gradient keeps of n time steps: snapshots at the band's Nyquist rate; or, for autodiff's result to
rounding error, all n steps, about n^(1/2) of them, or about n^(1/3)."""
LEVELS: dict[str, int] = {"snapshots": 2, "all": 1, "checkpoints": 2, "least": 3}
# The wavelet's amplitude, relative to its peak, that snapshots may alias: for RTM, and for a gradient.
_IMAGED, _DIFFERENTIATED = 0.01, 3e-4
# The share of a device's memory that a gradient's snapshots may take before they are recomputed.
_SNAPSHOT_SHARE = 0.25


@jax.tree_util.register_static
@dataclass(frozen=True)
class Clock:
    """The time steps of a run, in frames of `stride` steps. Wavefields are imaged once a frame."""

    steps: Axis
    """The times of the steps, until a little after the record ends."""
    stride: int
    record: Axis
    band: float
    """The wavelet's highest frequency."""
    storage: Storage
    gradient_stride: int
    """The steps between a gradient's snapshots."""

    @classmethod
    def plan(cls, program: Program, wavelet: Wavelet, record: Axis, storage: Storage, dtype: Any) -> "Clock":
        dt, band = program.scheme.time_step, wavelet.frequency_at(_IMAGED)
        # A second-order field swaps its two arrays in each step, so such steps come in pairs.
        unit = 2 if program.second_order else 1
        finest = wavelet.frequency_at(_DIFFERENTIATED)
        # Whoever pays for float64 wants derivatives to match.
        storage = "checkpoints" if storage == "snapshots" and dtype == np.float64 else storage
        strides = [unit * max(1, int(0.5 / (unit * highest * dt))) for highest in (band, finest)]
        steps = Axis.covering(wavelet.time.start, max(record.end, wavelet.time.start) + 3 / band, dt)
        return cls(steps, strides[0], record, band, storage, strides[1])

    @property
    def nesting(self) -> tuple[int, ...]:
        """The lengths of the nested loops over frames, outermost first; each inner loop is recomputed."""
        # A checkpoint is about three fields, and a frame keeps one for each of its steps.
        return self.nested(LEVELS[self.storage], self.stride / 3)

    def nested(self, levels: int, cost: float) -> tuple[int, ...]:
        """The lengths that take least memory, if a frame keeps `cost` times as much as a checkpoint."""
        frames, lengths = -(-self.steps.size // self.stride), []
        for level in range(levels, 1, -1):
            # Near the best length, choose the one that wastes the fewest frames.
            best = max(1, round((frames * cost) ** (1 / level)))
            choices = range(max(1, best * 3 // 4), best + best // 4 + 1)
            lengths.append(min(frames, min(choices, key=lambda length: -frames % length)))
            frames = -(-frames // lengths[-1])
        return (*lengths, frames)

    @property
    def frames(self) -> int:
        return math.prod(self.nesting)

    # Leapfrog steps treat a frequency f as if it were sin(pi f dt) / (pi dt). Warping the source's spectrum
    # one way and the records' the other takes that error out (Koene and others, 2018).

    def emit(self, signals: Array, time: Axis, port: Port) -> Array:
        """What a port takes at every step, (steps, stations), to emit (stations, samples) signals."""
        dt = self.steps.step
        steps = replace(self.steps, start=self.steps.start + port.time * dt)
        series = resample(signals, time, steps, warp=lambda f: np.sin(np.pi * f * dt) / (np.pi * dt)).T
        return dt * jnp.cumsum(series, axis=0) if port.integrated else series

    def receive(self, series: Array, delay: float, highest: float = math.inf) -> Array:
        """(stations, samples) records from what was heard in each step, `delay` steps after its start."""
        dt = self.steps.step
        heard = Axis(self.steps.size, dt, self.steps.start + delay * dt)
        fade = self._fade(heard.end - heard.values)
        return resample(
            series[: heard.size].T * fade.astype(series.dtype),
            heard,
            self.record,
            highest=min(highest, 0.99 / (np.pi * dt)),
            warp=lambda f: np.arcsin(np.pi * f * dt) / (np.pi * dt),
        )

    def between_frames(self, times: np.ndarray, port: Port) -> np.ndarray:
        """(times, frames) weights that do for snapshots what `receive` does for records."""
        dt, frame = self.steps.step, self.stride * self.steps.step
        taken = self.steps.start + frame * np.arange(1, self.frames + 1) + (port.time - 1) * dt
        highest, count = min(0.5 / frame, 0.99 / (np.pi * dt)), 2 * self.frames
        f = (np.arange(count) + 0.5) * highest / count
        warped = np.arcsin(np.pi * f * dt) / (np.pi * dt)
        taper = np.sin(np.pi / 2 * np.clip(10 * (1 - warped * 2 * frame), 0, 1)) ** 2
        spectrum = 2 * frame * highest / count * taper * np.exp(2j * np.pi * np.outer(times, f))
        weights = (spectrum @ np.exp(-2j * np.pi * np.outer(warped, taken))).real
        return weights * self._fade(self.steps.end - taken)

    def _fade(self, time_left: np.ndarray) -> np.ndarray:
        return np.sin(np.pi / 2 * np.clip(time_left * self.band / 2.5, 0, 1)) ** 2


class Experiment(NamedTuple):
    """One shot's medium and stations. It may lack sources, or receivers."""

    coefficients: Coefficients
    sources: tuple[Footprint, ...] = ()
    """The cells and weights of each field that the source touches."""
    series: Array | None = None
    """(steps, stations): what the sources emit."""
    receivers: tuple[Footprint, ...] = ()

    @property
    def dtype(self) -> Any:
        return self.coefficients.filters[0][0].gain.dtype

    def rest(self, program: Program, rooms: bool = False) -> State:
        return at_rest(program, self.coefficients, self.dtype, rooms)


def records(program: Program, clock: Clock, experiment: Experiment, lanes: int) -> Array:
    """One shot's (receivers, samples). `lanes` shots share a device's memory."""
    run = _records if clock.storage == "snapshots" else _plain_records
    return run(program, clock, lanes, experiment)


def _plain_records(program: Program, clock: Clock, _: int, experiment: Experiment) -> Array:
    def frame(state: State, series: Array) -> tuple[State, Array]:
        return _frame(program, clock, experiment, state, series)[:2]

    start, series = experiment.rest(program), _by_frame(clock, experiment.series)
    heard = _over_frames(frame, start, series, clock.nesting)[1]
    return clock.receive(heard.reshape(-1, heard.shape[-1]), program.record.time)


_records = jax.custom_jvp(_plain_records, nondiff_argnums=(0, 1, 2))


@partial(_records.defjvp, symbolic_zeros=True)
def _records_jvp(
    program: Program, clock: Clock, lanes: int, primals: Any, tangents: Any
) -> tuple[Array, Array]:
    """A change in the medium scatters the shot's wavefield, which holds nothing above the wavelet's band.

    So it need only scatter once in a frame, `stride` times as strongly. That adds copies of the spectrum
    above the frames' Nyquist frequency, which the records leave out. The transpose keeps a snapshot a frame.
    """
    (experiment,), (change,) = primals, tangents
    changes = {c: one for c, one in enumerate(change.coefficients.arrays) if type(one) is not SymbolicZero}
    # A new wavelet or new stations need no snapshots, and their changes may lie outside the band.
    moving = {"series": change.series, "receivers": change.receivers}
    moving |= {} if changes else {"sources": change.sources}
    leaves, tree = jax.tree.flatten({name: getattr(experiment, name) for name in moving})
    moved = {k: one for k, one in enumerate(jax.tree.leaves(moving)) if type(one) is not SymbolicZero}

    def exact(given: dict[int, Array]) -> Array:
        parts = jax.tree.unflatten(tree, [given.get(k, leaf) for k, leaf in enumerate(leaves)])
        return _plain_records(program, clock, lanes, experiment._replace(**parts))

    traces, tangent = jax.jvp(exact, ({k: leaves[k] for k in moved},), (moved,))
    if not changes:
        return traces, tangent
    clock = replace(clock, stride=clock.gradient_stride)
    probed = {program.scaled[c][1] for c in changes}
    changes = {c: clock.stride * one for c, one in changes.items()}
    strengths = (
        own._replace(
            weights=jnp.zeros_like(own.weights) if type(one.weights) is SymbolicZero else one.weights
        )
        for own, one in zip(experiment.sources, change.sources, strict=True)
    )
    scattered = experiment._replace(sources=tuple(strengths))

    def both(states: tuple[State, State], series: Array) -> tuple[Any, Any]:
        first, heard, probes = _frame(program, clock, experiment, states[0], series, probed=probed)
        volumes = scattering(program, changes, probes)
        second, echo, _ = _frame(program, clock, scattered, states[1], series, volumes)
        return (first, second), (heard, echo)

    fits = lanes * snapshot_bytes(program, clock, experiment.dtype, len(probed)) <= snapshot_budget()
    nesting = clock.nested(1 if fits else 2, len(probed) / (len(program.fields) + 2))
    states = experiment.rest(program), experiment.rest(program, rooms=True)
    series = _by_frame(clock, experiment.series, math.prod(nesting))
    heard, echo = (one.reshape(-1, one.shape[-1]) for one in _over_frames(both, states, series, nesting)[1])
    # The taper below `highest` is centred on the frames' Nyquist frequency, as the time steps warp it.
    highest = math.sin(np.pi / 2 / clock.stride) / (np.pi * clock.steps.step) / 0.95
    echo = clock.receive(echo, program.record.time, highest)
    return clock.receive(heard, program.record.time), echo + tangent if moved else echo


def snapshot_bytes(program: Program, clock: Clock, dtype: Any, count: int | None = None) -> int:
    """What a gradient keeps of one shot in `count` fields; by default, in all that the medium multiplies."""
    if count is None:
        constant = {c for _, c, term in program.terms if term.kind == "sponge"}
        count = len({first for c, (_, first) in program.scaled.items() if c not in constant})
    cells = math.prod(program.scheme.active.shape)
    return count * -(-clock.steps.size // clock.gradient_stride) * cells * np.dtype(dtype).itemsize


def snapshot_budget() -> float:
    """The bytes of snapshots that one device may hold."""
    return _SNAPSHOT_SHARE * device_memory(spread=True) / jax.local_device_count()


def snapshots(program: Program, clock: Clock, experiment: Experiment, port: Port) -> Array:
    """(frames, *window): what a port reads in every cell, at the end of each frame."""

    def frame(state: State, series: Array) -> tuple[State, Array]:
        state = _frame(program, clock, experiment, state, series)[0]
        return state, _snapshot(program, experiment, state, port)

    start, series = experiment.rest(program), _by_frame(clock, experiment.series)
    return _over_frames(frame, start, series, clock.nesting)[1]


def scattered(
    program: Program, clock: Clock, experiment: Experiment, wavefield: Array | None, image: Array | float
) -> tuple[Array, Array]:
    """The (receivers, samples) that `image` times a wavefield's snapshots radiates, and their energy.

    With no `wavefield`, the source's is run alongside. The transpose then keeps its snapshots, all at once or
    a block at a time, as the clock's storage says.
    """
    scheme, listening = program.scheme, experiment._replace(sources=(), series=None)
    lighting = experiment._replace(receivers=())

    def frame(carry: Any, given: Array) -> tuple[Any, Array]:
        incident, state, energy = carry
        if wavefield is None:
            incident = _frame(program, clock, lighting, incident, given)[0]
        lit = _snapshot(program, experiment, incident, program.image) if wavefield is None else given
        volume = jnp.pad(image * lit / math.prod(scheme.spacing), scheme.padding)
        volumes = {name: factor * volume for name, factor in _factors(experiment, program.scatter).items()}
        state, heard, _ = _frame(program, clock, listening, state, None, volumes)
        return (incident, state, energy + lit**2), heard

    incident = experiment.rest(program) if wavefield is None else None
    start = incident, experiment.rest(program, rooms=True), jnp.zeros(scheme.shape, experiment.dtype)
    inputs = _by_frame(clock, experiment.series) if wavefield is None else wavefield
    (*_, energy), heard = _over_frames(frame, start, inputs, clock.nesting)
    heard = heard.reshape(-1, heard.shape[-1])
    heard = clock.steps.step * jnp.cumsum(heard, axis=0) if program.scatter.integrated else heard
    # A snapshot from the end of a frame scatters at the start of that frame, so this run is early.
    # Scattering only once a frame adds copies of the spectrum, which lie above the wavelet's band.
    delay = clock.stride - 1 + program.image.time - program.scatter.time + program.record.time
    return clock.stride * clock.receive(heard, delay, highest=clock.band), energy


def _factors(experiment: Experiment, port: Port) -> dict[str, Any]:
    """What a port multiplies each of its fields by."""
    factors: dict[str, Any] = dict.fromkeys((contact.field for contact in port.contacts), 0.0)
    for name, weight, number, *_ in port.contacts:
        factors[name] += weight * (1.0 if number is None else experiment.coefficients.contacts[number])
    return factors


def _snapshot(program: Program, experiment: Experiment, state: State, port: Port) -> Array:
    scheme = program.scheme
    parts = (
        factor * scheme.active.of(state.fields[name]) for name, factor in _factors(experiment, port).items()
    )
    return scheme.inner(scheme.window).of(sum(parts, jnp.zeros((), experiment.dtype)))


def _by_frame(clock: Clock, series: Any, frames: int | None = None) -> Array:
    """(frames, stride, stations), with zeros after the series' end."""
    steps = (frames or clock.frames) * clock.stride
    return jnp.pad(series, [(0, steps - len(series)), (0, 0)]).reshape(-1, clock.stride, series.shape[-1])


def _frame(
    program: Program,
    clock: Clock,
    experiment: Experiment,
    state: State,
    series: Array | None,
    volumes: dict[str, Array] | None = None,
    probed: Any = (),
) -> tuple[State, Any, dict[int, Array]]:
    """Steps through a frame. Returns the state, the (stride, receivers) heard, and the first step's probes.

    The first step also takes the `volumes`.
    """
    sources, receivers, unit = experiment.sources, experiment.receivers, 2 if program.second_order else 1
    cells = (tuple(one.cells for one in ends) for ends in (sources, receivers))
    setting = Setting(experiment.coefficients, *cells)

    def steps(state: State, series: Any, volumes: Any = None, probed: Any = ()) -> tuple[State, Any]:
        heard, probes = [], {}
        for k in range(unit):
            points = tuple(one.weights * series[k][:, None] for one in sources)
            flow = step(program, setting, Flow(state, points, volumes or {}), probed)
            state, probes, volumes, probed = flow.state, probes or flow.volumes, None, ()
            contacts = zip(receivers, flow.points, strict=True)
            heard.append(sum((one.weights * values).sum(-1) for one, values in contacts))
        return state, (jnp.stack(heard) if receivers else jnp.zeros((unit, 0)), probes)

    series = None if series is None else series.reshape(-1, unit, series.shape[-1])
    heard, probes, count = [], {}, clock.stride // unit
    if volumes or probed:
        state, (first, probes) = steps(state, None if series is None else series[0], volumes, probed)
        heard, series, count = [first[None]], None if series is None else series[1:], count - 1
    if probed and series is not None:
        heard[0], zero = zero_after(heard[0])
        series = series + zero
    if count:
        state, (others, _) = lax.scan(steps, state, series, length=count)
        heard.append(others)
    return state, jnp.concatenate(heard).reshape(clock.stride, heard[0].shape[-1]), probes


def _over_frames(body: Callable, state: Any, inputs: Any, lengths: tuple[int, ...]) -> Any:
    """`lax.scan` as nested loops of these lengths. A gradient recomputes each inner loop from its start."""
    outer, *inner = lengths
    if not inner:
        return lax.scan(body, state, inputs)
    block = recomputed(partial(_over_frames, body, lengths=tuple(inner)))
    state, outputs = lax.scan(block, state, inputs.reshape(outer, -1, *inputs.shape[1:]))
    return state, jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), outputs)
