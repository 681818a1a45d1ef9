"""Full-waveform inversion (FWI) with an unknown wavelet, from the lowest frequencies up."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Array, ArrayLike

from jimg.core.arrays import as_array, concrete
from jimg.core.geometry import Geometry
from jimg.core.grid import Grid
from jimg.core.medium import Medium
from jimg.methods.fwi import checks
from jimg.methods.fwi.bands import chosen_band, widening_bands
from jimg.methods.fwi.descent import BandFit, Comparison, shaped_wavelet
from jimg.runtime.progress import counted, step
from jimg.runtime.streaming import LazyTraces
from jimg.runtime.trees import on_host
from jimg.signal.wavelets import Wavelet
from jimg.wave.equation import Equation

# Iterations on one batch, where there are other shots to take.
_ON_A_BATCH = 12


class WaveformInversion(NamedTuple):
    """What `waveform_inversion` returns."""

    velocity: Array
    """The P velocity on the grid, in m/s."""
    wavelet: Wavelet
    """The source's signature within the last band, with a peak of one."""
    bands: Array
    """(bands, 2): the lowest and highest frequency of each, in Hz."""
    history: list[Array]
    """For each batch, the misfit at each trial: the adaptive one, or one minus the correlation."""
    correlation: Array
    """(2,): how the held-out shots correlate with their records in the last band, before and after."""
    skipped: Array
    """The share of those traces that end over half a period from their records."""
    tolerated: Array
    """The share by which the start may be out before the first band's far traces are half a period off."""
    medium: Medium
    """All the properties on the grid, found and held."""

    @property
    def doubts(self) -> list[str]:
        """Reasons not to trust the velocity. Unless the inversion was traced, each was also a warning."""
        lacking = checks.lacks_low_frequencies(self.bands[0, 0], self.tolerated)
        return lacking + checks.skips_cycles(self.skipped) + checks.fits_badly(self.correlation)


def waveform_inversion(
    traces: ArrayLike | LazyTraces,
    geometry: Geometry,
    grid: Grid,
    start_velocity: Medium | ArrayLike,
    *,
    lowest: float | None = None,
    highest: float | None = None,
    iterations: int = 24,
    align: bool = True,
    shots: int | None = None,
    bounds: tuple[float, float] | None = None,
    held: ArrayLike = False,
    datum: float = 0.0,
    free_surface: bool | ArrayLike = False,
    density: ArrayLike | Callable[[Array], Array] | None = None,
    unknown: Sequence[str] | None = None,
    source: str | ArrayLike | None = None,
    record: str | None = None,
    equation: Equation | None = None,
) -> WaveformInversion:
    """Full-waveform inversion (FWI): finds the velocity, or the medium, whose waves match the shot records.

    Of 16 shots or more, every fourth is held out, and a band's result is kept only if it fits those better.
    It can be traced: in the traces if `lowest` and `highest` are given, and in the
    start's vp if `bounds` are. Those are otherwise measured, and they fix the shapes of the grids.

    Args:
        traces: (traces, samples), with their first arrivals. The wavelet and the gains may be unknown.
            From `read(lazy=True)`, one batch at a time is in memory.
        geometry: Of a line, or of an area if the grid has a y axis.
        grid: In depth. Each band is modelled on the coarsest grid that carries it.
        start_velocity: A `Medium`, or a P velocity in m/s: a number, a profile, or an array on the grid.
        lowest: Where every band begins, in Hz; by default where neighbouring traces begin to agree.
        highest: The last band's top in Hz; by default a quarter above the data's dominant frequency, if the
            grid resolves that and its longest offset or depth is within 50 wavelengths.
        iterations: In each band; the first spends half on aligning. Each is one batch's gradient.
        align: False if the start is known to fit the first arrivals' times. Aligning is then skipped, and the
            first band is wider, since waves that are not modelled can bias both.
        shots: In a batch; by default one for every 2.5 of the band's shortest wavelengths, and 12 or more.
        bounds: On vp; by default, as for vs, a quarter below the start's least and above its greatest.
        held: True where the medium is known, as in water; a profile, or an array on the grid.
        datum: The elevation of depth 0.
        free_surface: True if the records come from under one at the grid's top, or its elevations.
        density: In kg/m³: a profile or an array on the grid, which is held; or a function of vp, such as
            Gardner's `lambda vp: 310 * vp**0.25`. At sea, give the floor's step.
        unknown: The names of the properties to find; by default vp, and vs if the start has one.
        source: As for `WaveSolver`.
        record: As for `WaveSolver`.
        equation: As for `WaveSolver`.

    `docs/fwi.md` has an example, which takes about a minute.
    """
    records = checks.records(traces, geometry, grid, iterations, shots)
    given = start_velocity if isinstance(start_velocity, Medium) else Medium(start_velocity)
    surface = free_surface if np.ndim(free_surface) else bool(free_surface)
    options = {
        "datum": datum,
        "free_surface": surface,
        "source": source,
        "record": record,
        "equation": equation,
    }
    start, earth = checks.earth(grid, given, bounds, held, unknown, density, **options)

    # Find the lowest frequencies that stand above the noise, and widen the band from there.
    lowest, highest = chosen_band(records, geometry, grid, earth.slowest, lowest, highest)
    bands = widening_bands(lowest, highest, 0 if align else checks.safe_top(lowest, geometry, earth.slowest))
    stages = [BandFit(geometry, earth, band, shots) for band in bands]
    tolerated = as_array(checks.tolerated_error(bands[0], geometry, earth.typical))
    checks.warn(checks.lacks_low_frequencies, bands[0][0], tolerated)

    model, history, done = start, [], []
    for stage in stages:
        held_out = stage.batch(records, geometry)
        began = model, on_host(stage.compare(model, held_out))
        # While the first band's traces are cycles apart, align them; then fit each band's waveforms.
        phases = (True, False) if align and not done else (False,)
        for aligning in phases:
            name = f"{'Aligning' if aligning else 'FWI'} to {stage.band[1]:.3g} Hz"
            count = -(-iterations // len(phases))
            rounds = -(-count // _ON_A_BATCH) if stage.batch_size < len(stage.pool(held=False)) else 1
            for number in counted(name, range(rounds)):
                batch = stage.batch(records, geometry, len(history))
                adaptive = _is_far_off(on_host(stage.compare(model, held_out))) if aligning else np.False_
                # From a far start the first arrivals must be fitted before the reflections can help.
                task = model, batch, adaptive, np.bool_(len(phases) == 1), -(-count // rounds)
                model, misfits = on_host(step(f"{name}, batch {number}", stage.descend, *task))
                history.append(misfits)
        # Keep the band's result only if it fits the held-out shots better, and go no higher after a bad fit.
        model, after = on_host(_better(began, (model, on_host(stage.compare(model, held_out)))))
        done.append((stage, held_out, after))
        if concrete(1 - after.waveform < checks.LEAST_CORRELATION):
            break

    (last, held_out, after), bands = done[-1], bands[: len(done)]
    before = on_host(last.compare(start, held_out))
    correlation = as_array([1 - before.waveform, 1 - after.waveform])
    checks.warn(checks.skips_cycles, after.skipped)
    checks.warn(checks.fits_badly, correlation)
    wavelet = shaped_wavelet(last.solver.wavelet, after.shaping, last.solver.clock.record.step, last.band)
    medium = jax.tree.map(as_array, last.medium_of(on_host(model)))
    return WaveformInversion(
        medium.vp, wavelet, as_array(bands), history, correlation, as_array(after.skipped), tolerated, medium
    )


@jax.jit
def _better(*two: tuple[Array, Comparison]) -> tuple[Array, Comparison]:
    return optax.tree.where(two[1][1].robust < two[0][1].robust, two[1], two[0])


def _is_far_off(found: Comparison) -> Array:
    """Whether the fit is bad enough for the adaptive misfit, which noise misleads more easily."""
    return (found.skipped > 0.03) | (found.waveform > 0.5)
