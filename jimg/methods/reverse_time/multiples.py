"""Free-surface multiples, modelled from the gathers with the records themselves as their source.

The surface sends each upgoing wave back down. So, under an absorbing top, the records are the response to
the shot and to that echo together, which is still linear in the gathers. We fit the gathers to both, and the
echo's share is the multiples of every order. Unlike a mute, this needs no difference in moveout.
"""

import equinox as eqx
import jax
import numpy as np
from scipy import fft

from jimg.core.arrays import as_array, fast_length
from jimg.core.geometry import Geometry, Survey
from jimg.core.grid import Axis, Grid
from jimg.methods.reverse_time.least_squares import Solve, fit_gathers, scanned
from jimg.runtime.compiling import fast_compile_jit
from jimg.runtime.errors import InputError
from jimg.runtime.progress import step
from jimg.signal.interpolation import sample_traces
from jimg.signal.wavelets import Wavelet
from jimg.wave import batches, checks
from jimg.wave.equations import Acoustic
from jimg.wave.imaging import mute_direct_wave
from jimg.wave.reverse_time import ReverseTime
from jimg.wave.solver import WaveSolver
from jimg.wave.spread import Spread, sort_into_shots
from jimg.wave.stations import Taps, locate

# The least correlation of the modelled and the recorded direct wave at which the wavelet counts as right.
_LIKENESS = 0.8
# The ghost is undone up to this phase, short of its notch at pi, and for this cosine of a typical angle.
_GHOST_PHASE, _GHOST_COSINE = 2.3, 0.9


def surface_multiples(
    survey: Survey, solver: WaveSolver, iterations: int, lags: int | None = None, solve: Solve = scanned
) -> np.ndarray:
    """Predicts the multiples. `jimg.surface_multiples` describes the arguments."""
    checks.require_plane(solver.grid, "Predicting multiples")
    if solver.surface is None:
        raise InputError("Multiples need a surface to come from; build the solver with free_surface=True.")
    if not isinstance(solver.equation, Acoustic) or solver.surface.depth.ndim:
        raise InputError("Multiples are predicted from pressure in an isotropic fluid under a flat surface.")
    if solver.wavelet.samples.ndim > 1 or solver.shots.source[0].cells[0].shape[1] > 1:
        raise InputError("Predicting multiples takes one wavelet for all shots, and no simultaneous sources.")
    if survey.traces.shape != (solver.traces, solver.clock.record.size):
        raise InputError(f"The solver is not for traces of shape {survey.traces.shape}; build another.")
    geometry, water = survey.geometry, float(np.asarray(solver.velocity)[:, 0].mean())
    depth = solver.datum - geometry.receiver[:, 2] - solver.grid.z.start
    if depth.min() <= 0:
        raise InputError("A receiver is on the free surface, where it hears nothing; leave such traces out.")
    peak, wavelength = float(np.abs(survey.traces).max()) or 1.0, water / solver.wavelet.frequency_at(1.0)
    traces, distance = np.asarray(survey.traces) / peak, np.abs(geometry.offset)[:, None] / wavelength
    after_direct = mute_direct_wave(np.ones_like(traces), geometry, solver)
    # The ghost cancels the direct wave farther out, where a mute would cut the wide-angle reflections.
    live = np.maximum(after_direct, np.clip(distance - 1.5, 0, 1)).astype(traces.dtype)

    both = _echoing(geometry, solver, _surface_source(traces * live, depth, water, geometry.time))
    shot = eqx.tree_at(lambda s: s.shots.echoes, both, replace_fn=np.zeros_like)
    echo = both.replace(wavelet=np.zeros_like(both.wavelet.samples))
    # A mirrored source and a mirrored receiver together count the direct wave twice.
    direct = _modelled("the direct wave", shot.replace(velocity=water)) / 2
    strength = _strength(direct, traces, geometry, solver.wavelet, water)
    unscattered = strength * (_modelled("the shot", shot) - direct)
    turned = _modelled("the echo", echo)

    lags = 1 + 2 * round(wavelength / 2 / both.grid.x.step) if lags is None else lags
    operator = ReverseTime(both.replace(wavelet=strength * np.asarray(both.wavelet.samples)), lags)
    # Near the stations the echo is not yet a wave, and the gathers could mimic any trace.
    mute = np.clip(2 * (both.grid.z.values - solver.grid.z.start) / wavelength - 1, 0, 1)
    mute *= np.arange(1, len(mute) + 1) ** 0.25  # With so few lags, deep events need more weight.
    if lags > 1:
        mute = mute * np.exp(-1.5 * np.linspace(-1, 1, lags)[:, None] ** 2)
    scattered = traces - unscattered - turned
    fit = fit_gathers(operator, scattered, iterations, mute=mute, live=live, derivative=0.5, solve=solve)
    return peak * live * (turned + batches.Passes(ReverseTime(echo, lags))(fit.x))


def _modelled(name: str, solver: WaveSolver) -> np.ndarray:
    return step(name, lambda: np.concatenate(list(batches.modelled(solver, f"Modelling {name}"))))


def _strength(
    modelled: np.ndarray, recorded: np.ndarray, geometry: Geometry, wavelet: Wavelet, water: float
) -> float:
    """The source's amplitude over the wavelet's, measured on the direct wave of the nearest traces."""
    period, arrival = 1 / wavelet.frequency_at(1.0), np.abs(geometry.offset) / water
    # A grid does not resolve the singularity at the source.
    near = arrival > 0.4 * period
    near &= arrival <= 2 * arrival[near].min(initial=np.inf)
    loudest = wavelet.time.values[np.abs(np.asarray(wavelet.samples)).argmax()]
    window = geometry.time.values < arrival[near, None] + loudest + 0.6 * period
    a, b = modelled[near] * window, recorded[near] * window
    ab, aa, bb = (np.einsum("nt,nt->n", *pair, dtype=np.float64) for pair in ((a, b), (a, a), (b, b)))
    heard = aa * bb > 0
    likeness = abs(np.median(ab[heard] / np.sqrt(aa * bb)[heard])) if heard.any() else 0.0
    if likeness < _LIKENESS:
        raise InputError(
            f"The modelled direct wave correlates {likeness:.2f} with the recorded one on the nearest "
            "traces; give the source's signature as the wavelet, and records that are not muted."
        )
    return float(np.median(ab[heard] / aa[heard]))


def _surface_source(traces: np.ndarray, depth: np.ndarray, water: float, time: Axis) -> np.ndarray:
    """What each metre of the surface emits downward: minus the vertical gradient of the pressure there."""
    size = fast_length(2 * time.size)
    phase = 2 * np.pi * fft.rfftfreq(size, time.step) * _GHOST_COSINE * depth[:, None] / water
    gain = -1 / (depth[:, None] * np.sinc(np.minimum(phase, _GHOST_PHASE) / np.pi))
    return np.asarray(fft.irfft(fft.rfft(traces, size) * gain.astype(traces.dtype), size))[:, : time.size]


def _echoing(geometry: Geometry, solver: WaveSolver, emitted: np.ndarray) -> WaveSolver:
    """A solver with an absorbing top, mirrored stations for the ghosts, and a surface that is a source."""
    z, dtype = solver.grid.z, solver.velocity.dtype
    deepest = solver.datum - min(geometry.source[:, 2].min(), geometry.receiver[:, 2].min()) - z.start
    surface = int(np.ceil(deepest / z.step - 1e-6))
    grid = Grid(solver.grid.x, Axis(z.size + surface, z.step, z.start - surface * z.step), "depth")
    above = ((0, 0), (surface, 0))
    solver = WaveSolver(
        geometry,
        grid,
        jax.tree.map(lambda values: np.pad(values, above, "edge"), solver.medium),
        solver.wavelet,
        order=solver.scheme.order,
        datum=solver.datum,
        aperture=solver.aperture,
        max_velocity=float(solver.fastest),
        storage="all",
    )
    spread = sort_into_shots(geometry, grid, solver.datum, reciprocal=False)
    program, corner = solver.program, solver.shots.corner

    def with_ghosts(position: np.ndarray, live: np.ndarray) -> tuple[Taps]:
        (real,) = locate(program, program.record, position, live, corner, None, dtype)
        below = live & (position[..., 0] > surface)
        mirrored = position * (-1, 1) + (2 * surface, 0)
        (ghost,) = locate(program, program.record, mirrored, below, corner, None, dtype)
        cells = np.concatenate([real.cells[0], ghost.cells[0]], axis=-1)
        weights = np.concatenate([real.weights[0], -ghost.weights[0]], axis=-1)
        return (Taps((cells, real.cells[1]), (weights, real.weights[1])),)

    speed = float(np.asarray(solver.velocity)[:, 0].mean())
    reach = 0.5 * speed / solver.scheme.frequency / grid.x.step
    x, trace, width = _bounce_points(spread, corner[:, 1], program.scheme.shape[1], reach)
    # A trace that stands in for a missing one is moved out to that one's offset.
    excess = (geometry.offset[trace] ** 2 - (grid.x.step * (x - spread.source[:, :1, 1])) ** 2) / speed**2
    echoes, time = emitted[trace], geometry.time
    if (moved := np.abs(excess) > time.step**2).any():
        recorded = np.sqrt((time.values**2 + excess[moved, None]).clip(0))
        position = np.where(time.values > 0, recorded, time.values) - time.start
        echoes[moved] = fast_compile_jit(sample_traces)(
            as_array(echoes[moved]), as_array(position / time.step, dtype)
        )
    points = np.concatenate([spread.source, np.stack([np.full_like(x, surface), x], axis=-1)], axis=1)
    # The solver scales a source by the density, which is in the records already.
    water = 1.0 if solver.density is None else float(np.asarray(solver.density)[:, 0].mean()) / 1000
    shots = solver.shots._replace(
        source=with_ghosts(points, np.ones(points.shape[:2], bool)),
        receivers=with_ghosts(spread.receivers, spread.live),
        echoes=echoes * (width * grid.x.step / water).astype(dtype)[..., None],
    )
    return eqx.tree_at(lambda s: s.shots, solver, shots)


def _bounce_points(
    spread: Spread, starts: np.ndarray, cells: int, reach: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each shot: the surface's bounce points, the trace recorded at each, and their widths, in cells.

    Beyond the spread, reciprocity gives the trace: another shot's, from a receiver within `reach` of ours.
    The edges of a gap, as between a source and its streamer, would diffract; the nearest trace fills it.
    """
    sources, receivers = spread.source[:, 0, 1], np.where(spread.live, spread.receivers[..., 1], np.inf)
    rows, found = np.arange(len(sources)), []
    for shot, source in enumerate(sources):
        own, nearest = receivers[shot, spread.live[shot]], np.abs(receivers - source).argmin(axis=1)
        miss = receivers[rows, nearest] - source
        other = sources - miss
        usable = (np.abs(miss) <= reach) & ((other < own.min()) | (other > own.max()))
        usable &= (other >= starts[shot]) & (other <= starts[shot] + cells - 1)
        x = np.concatenate([own, other[usable]])
        trace = np.concatenate([spread.trace[shot, spread.live[shot]], spread.trace[rows, nearest][usable]])
        interval = float(np.median(np.diff(np.sort(own)).astype(float))) if len(own) > 1 else np.inf
        filled = _filled(np.sort(x), interval)
        nearest = np.abs(filled[:, None] - x).argmin(axis=1)
        found.append((filled, trace[nearest], np.gradient(filled) if len(x) > 1 else np.zeros(1)))
    most = max(len(x) for x, _, _ in found)
    x, trace, width = (
        np.array([np.pad(row[k], (0, most - len(row[k])), mode) for row in found])
        for k, mode in enumerate(("edge", "edge", "constant"))
    )
    return x, trace, width


def _filled(x: np.ndarray, interval: float) -> np.ndarray:
    """The sorted positions, with points added evenly so that no gap is much over `interval`."""
    steps = np.cumsum(np.append(0, np.rint(np.diff(x) / max(interval, 1)).clip(1)), dtype=np.float64)
    return np.interp(np.arange(steps[-1] + 1), steps, x)
