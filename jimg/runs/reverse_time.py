"""`jimg rtm`, `jimg rtm-demigrate` and `jimg rtm-demultiple`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jimg.core.geometry import Geometry, Survey
from jimg.core.medium import Medium
from jimg.core.section import Section
from jimg.io.inputs import Paths
from jimg.io.segy.writing import check_writable, write_section, write_traces
from jimg.io.stores.extended_gathers import StoredGathers, read_gathers, read_mute_picks, write_gathers
from jimg.methods.reverse_time.least_squares import born_form
from jimg.methods.reverse_time.mutes import focusing_weights, picked_mute, three_point_mute
from jimg.options import RtmDemigrationOptions, RtmDemultipleOptions, RtmOptions, WaveOptions, numbers, take
from jimg.report.wave import demigration_blocks, demultiple_blocks, migration_blocks
from jimg.runs.run import WaveRun
from jimg.runs.wave_solver import build_solver, station_kinds
from jimg.runtime.errors import InputError
from jimg.runtime.streaming import batches
from jimg.signal.wavelets import Wavelet
from jimg.wave.imaging import mute_direct_wave, reflectivity
from jimg.wave.lags import Lags
from jimg.wave.reverse_time import ReverseTime
from jimg.wave.solver import WaveSolver
from jimg.workflows.demigration import (
    least_squares_rtm,
    plan_passes,
    reverse_time_demigration,
    surface_multiples,
)
from jimg.workflows.reverse_time import Migrated, by_angle, default_lags, estimated_seconds, fitted, rtm

# With this many traces wanted for each that was migrated, the task is interpolation.
_SPARSE = 1.5
_SHOWN_GATHERS = 25


def migrate(data: Paths, velocity: str, **options: Any) -> None:
    """RTM or LSRTM, into a store that holds all that demigration needs."""
    own, wave = take(RtmOptions, options), take(WaveOptions, options)
    with WaveRun("rtm", **options) as run:
        path, image_path, angles_path = run.reserve([data, velocity, wave], own.image, own.angle_gathers)
        survey, iterations, lags = run.read(data, lazy=not own.iterations), own.iterations, own.lags
        solver, geometry = build_solver(run, velocity, survey, wave)
        survey, grid = replace(survey, geometry=geometry), solver.grid
        if image_path or angles_path:
            check_writable(grid)
        if lags is None:
            lags = 1 if iterations and not angles_path else default_lags(geometry, grid.x.step)
        counts = [_odd(run, count) for count in (lags, own.vertical_lags, own.time_lags)]
        operator = ReverseTime(solver, Lags(*counts))
        if angles_path and operator.lags.x == 1:
            raise InputError("`angle_gathers` are made from horizontal lags, in 2-D; give `lags` 3 or more.")
        seconds = (1 + 2 * iterations) * estimated_seconds(solver, 2 + operator.in_blocks, 1, operator.lags)
        run.announce(solver, (plan_passes(operator, "auto") if iterations else operator).memory, seconds)
        checkpoint = run.checkpoint(survey, operator, own.direct_wave, *[iterations] * (iterations > 0))
        how = {"direct_wave": own.direct_wave, "checkpoint": checkpoint, "progress": run.progress}
        if iterations:
            result, history = fitted(survey, operator, iterations, **how)
            run.rows["least squares"] = f"{100 * history[-1]:.1f} % of the whitened data is unexplained"
            run.log(run.rows["least squares"])
        else:
            result = rtm(survey, solver, operator.lags, **how)
        run.rows["direct wave"] = "muted" if result.muted else "not muted"
        if own.direct_wave == "auto":
            run.note(f"going by the near traces, the direct wave is {'muted' if result.muted else 'absent'}")
        write_gathers(path, stored := _stored(result, operator, survey, wave, iterations))
        place = grid, geometry.line, np.asarray(solver.datum)
        if image_path:
            write_section(image_path, Section(result.image, *place), description="Reverse-time migration")
        if angles_path:
            degrees, values = by_angle(operator, result, geometry)
            description = "RTM angle gathers; the offset is in degrees"
            write_section(angles_path, Section(values, *place, degrees), description=description)
        if run.page:
            shown = np.linspace(geometry.midpoint.min(), geometry.midpoint.max(), _SHOWN_GATHERS + 2)[1:-1]
            columns = np.searchsorted(grid.x.values, shown).clip(0, grid.x.size - 1)
            gathers = reflectivity(result.gathers[columns], result.illumination[columns], grid.z.step)
            run.show(migration_blocks(stored.sections, operator.axes, columns, np.asarray(gathers)))
        run.outcome = f"gathers ({', '.join(f'{name}: {axis.size}' for name, axis in operator.axes.items())})"


def _odd(run: WaveRun, lags: int) -> int:
    """Rounds a number of lags up to an odd one, which has zero lag in its middle."""
    if lags < 0:
        raise InputError(f"A number of lags is {lags}; give 1 or more.")
    if lags and lags % 2 == 0:
        run.note(f"lags are centred on zero, so {lags} becomes {lags + 1}")
    return lags | 1


def _stored(
    result: Migrated, operator: ReverseTime, survey: Survey, wave: WaveOptions, iterations: int
) -> StoredGathers:
    solver, geometry = operator.solver, survey.geometry
    sections = {"image": result.image, "illumination": result.illumination} | solver.medium.properties
    sections["velocity"] = sections.pop("vp")
    settings = {"order": wave.order, "free_surface": wave.free_surface, "datum": solver.datum}
    settings |= {"aperture": solver.aperture} | station_kinds(wave, len(solver.grid.axes))
    if solver.surface is not None and wave.topography:
        settings["topography"] = (solver.datum - solver.grid.z.step * solver.surface.depth).tolist()
    facts = {
        "traces": sum(int(batch.any(axis=1).sum()) for _, batch in batches(survey.traces)) or 1,
        "sample_interval": geometry.time.step,
        "direct_wave_muted": result.muted,
        "iterations": iterations,
        "velocity_change": iterations > 0 and not operator.lags.shape,
    }
    sections = {name: np.asarray(values) for name, values in sections.items()}
    wavelet = np.asarray(solver.wavelet.samples), solver.wavelet.time
    return StoredGathers(result.gathers, operator.axes, sections, *wavelet, geometry.line, settings, facts)


def _operator(stored: StoredGathers, geometry: Geometry, reciprocal: bool) -> ReverseTime:
    """The operator that `_stored` describes, for any geometry."""
    properties = {name: one for name, one in stored.sections.items() if name not in ("image", "illumination")}
    medium, settings = Medium(properties.pop("velocity"), **properties), dict(stored.settings)
    settings["free_surface"] = settings.pop("topography", settings["free_surface"])
    settings |= {"reciprocal": reciprocal, "storage": "all", "max_velocity": float(medium.vp.max())}
    solver = WaveSolver(
        geometry, stored.grid, medium, Wavelet(stored.wavelet, stored.wavelet_time), **settings
    )
    return ReverseTime(solver, Lags(*stored.lag_counts))


def demigrate(store: Path, like: Paths, precondition: bool, **options: Any) -> None:
    """Models a least-squares fit once, fills the empty traces of a sparse line, or else demigrates."""
    own = take(RtmDemigrationOptions, options)
    with WaveRun("rtm-demigrate", **options) as run:
        (path,), from_data = run.reserve([store, own.mute, like]), own.start == "data"
        stored, survey = read_gathers(store), run.read(like, keep_empty=not from_data)
        survey.geometry.require_line("Reverse-time demigration")
        # Other traces of a crooked line have another line fitted to them.
        geometry = survey.geometry if survey.geometry.line == stored.line else survey.geometry.on(stored.line)
        operator, is_fit = _operator(stored, geometry, own.common_receiver), stored.facts["iterations"] > 0
        if is_fit and (own.match_fold or from_data):
            raise InputError(f"{store} is a least-squares fit, only modelled; drop `match_fold` and `start`.")
        solver, live = operator.solver, survey.traces.any(axis=1, keepdims=True)
        fold = len(geometry) / stored.facts["traces"]
        asked = any((own.match_fold, own.mute, own.triangle, from_data, own.method == "steepest-descent"))
        filling = not (is_fit or asked) and fold >= _SPARSE and live.sum() == stored.facts["traces"]
        if filling:
            run.note(
                f"the {np.sum(~live)} empty traces are filled by least squares from the others, with "
                "the store's velocity and lags; --match-fold demigrates its gathers instead"
            )
        elif not (is_fit or own.match_fold) and abs(fold - 1) > 0.05:
            run.note(
                f"{fold:.3g} times the migrated traces are wanted; to interpolate, add --match-fold, "
                "or better, migrate with jimg rtm --iterations"
            )
        # The gathers are sums over the samples of the migrated traces.
        gain = (fold if own.match_fold else 1) * stored.facts["sample_interval"] / geometry.time.step
        gathers = _muted(stored, own) * np.float32(1 if is_fit else gain)
        if stored.facts["velocity_change"]:
            operator, unit = born_form(operator)
            gathers = gathers / np.asarray(unit)
        iterations, unmuted = 0 if is_fit else own.iterations, np.ones_like(survey.traces)
        if stored.facts["direct_wave_muted"]:
            unmuted = mute_direct_wave(unmuted, geometry, solver)
        known = survey.traces * unmuted
        start = known if from_data else None
        checkpoint = run.checkpoint(
            known if filling else gathers, operator, start, iterations, own.method, precondition
        )
        kept = "recompute" if is_fit else checkpoint if own.wavefields == "disk" else own.wavefields
        passes = plan_passes(operator, kept)
        runs = 1 + is_fit + 2 * iterations * (2 - passes.kept / len(passes.batches))
        seconds = estimated_seconds(solver, runs, is_fit + 2 * iterations, operator.lags)
        run.announce(solver, passes.memory, seconds)
        run.outcome = f"{len(geometry)} traces"
        how: dict[str, Any] = {"wavefields": kept, "iterates": checkpoint, "progress": run.progress}
        if is_fit:
            traces = passes.reporting(run.progress, "Modelling", 1)(gathers) * (unmuted > 0)
            history = np.zeros(0)
        elif filling:
            weights = {"mute": focusing_weights(operator), "live": live * unmuted}
            _, traces, history = least_squares_rtm(operator, known, iterations, **weights, **how)
            traces = np.where(live, survey.traces, traces * (unmuted > 0))
            run.outcome += f"; {100 * history[-1]:.1f} % of the data is unexplained"
        else:
            how |= {"method": own.method, "preconditioned": precondition, "start": start}
            found = reverse_time_demigration(operator, gathers, iterations, **how)
            # What the migration was not given stays out of the fit, and comes back only from the data.
            traces = np.asarray(found.x) * (unmuted > 0) + from_data * (survey.traces - known)
            history = np.asarray(found.history)
            run.outcome += f"; {100 * history[-1]:.1f} % of the gathers is unexplained"
        write_traces(path, traces, survey, description="Reverse-time demigration")
        if run.page:
            run.show(demigration_blocks(geometry, known, traces * (unmuted > 0), history))


def _muted(stored: StoredGathers, own: RtmDemigrationOptions) -> np.ndarray:
    if not (own.mute or own.triangle):
        return stored.gathers
    if "lag_x" not in stored.axes:
        raise InputError("A mute needs horizontal lags, and these gathers have none; migrate with --lags.")
    grid, lag, weights = stored.grid, stored.axes["lag_x"], np.float32(1)
    if own.mute:
        x, depth, lowest, highest = read_mute_picks(own.mute, grid, lag)
        weights = picked_mute(grid, lag, x, depth, lowest=lowest, highest=highest, taper=own.taper)
    if own.triangle:
        points = np.reshape(numbers(own.triangle, 6, "triangle", "0,0,-500,3000,500,3000"), (3, 2))
        weights = weights * three_point_mute(grid, lag, points, taper=own.taper)
    return stored.gathers * np.expand_dims(weights, tuple(range(2, stored.gathers.ndim - 1)))


def demultiple(data: Paths, velocity: str, **options: Any) -> None:
    """Subtracts the multiples that `surface_multiples` predicts."""
    own, wave = take(RtmDemultipleOptions, options), replace(take(WaveOptions, options), free_surface=True)
    if wave.common_receiver:
        raise InputError("Multiples are predicted shot by shot; drop `common_receiver`.")
    with WaveRun("rtm-demultiple", **options) as run:
        iterations, lags = own.iterations, None if own.lags is None else _odd(run, own.lags)
        path, multiples_path = run.reserve([data, velocity, wave], own.multiples)
        survey = run.read(data)
        survey.geometry.require_line("Predicting multiples")
        solver = build_solver(run, velocity, survey, wave)[0]
        like = ReverseTime(solver, lags or 3)
        seconds = estimated_seconds(solver, 6 + 2 * iterations, 1 + 2 * iterations, like.lags)
        run.announce(solver, like.memory + 16 * solver.survey_bytes, seconds)
        how = {"checkpoint": run.checkpoint(survey, solver, iterations, lags), "progress": run.progress}
        found = surface_multiples(survey, solver, iterations, lags=lags, **how)
        write_traces(path, survey.traces - found, survey, description="Free-surface multiples removed")
        if multiples_path:
            write_traces(multiples_path, found, survey, description="Free-surface multiples alone")
        if run.page:
            run.show(demultiple_blocks(survey.geometry, np.asarray(survey.traces), found))
        run.outcome = f"{len(found)} traces without their free-surface multiples"
