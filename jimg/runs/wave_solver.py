"""Builds the solver that a wave command's velocity, survey and options describe."""

import math
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy.interpolate import griddata

from jimg.core.area import Area
from jimg.core.geometry import Geometry, Survey
from jimg.core.grid import Axis, Grid
from jimg.core.line import Line
from jimg.core.medium import Medium
from jimg.core.section import Section, resampled
from jimg.io.segy.sections import read_section
from jimg.io.tables import read_table
from jimg.io.units import split_spacing
from jimg.io.velocity.arrays import file_format
from jimg.io.velocity.models import as_number, columns_at, place_velocity, read_gridded, read_velocity
from jimg.options import WaveOptions, numbers
from jimg.runs.run import Run
from jimg.runtime.errors import InputError
from jimg.signal.wavelets import Wavelet
from jimg.wave.checks import coarsest_spacing, slowest_wave
from jimg.wave.equations import Elastic
from jimg.wave.solver import WaveSolver
from jimg.workflows.reverse_time import default_frequency, default_grid, depth_reached, peak_frequency

# Where a velocity has no grid of its own, it is first looked at on these depths.
_FIRST_LOOK = Axis(501, 10.0)
_POINT = Grid(Axis(1, 1.0), Axis(1, 1.0), "depth")


def gridded_model(run: Run, spec: str, line: Line) -> Section | None:
    """The velocity on its own grid; None for a number or picks."""
    if as_number(spec) is not None or file_format(Path(spec), run.velocity_format["shape"]) == "text":
        return None
    return read_gridded(Path(spec), "depth", line, **run.velocity_format).section


def _in_frame_of(run: Run, model: Section | None, geometry: Geometry, spec: str) -> Geometry:
    """The geometry of a 3-D survey in the local coordinates of its velocity volume; a line's as it is."""
    if model is None or model.grid.x.size == 1:
        return geometry
    if geometry.areal != (model.grid.y is not None):
        kinds = ("a 3-D volume", "a line", "its section") if model.grid.y else ("2-D", "3-D", "a volume")
        raise InputError("{} is {} and the data are {}; give {} or one profile.".format(spec, *kinds))
    if not isinstance(geometry.line, Area):
        return geometry
    if file_format(Path(spec)) != "npy":
        return geometry if model.line == geometry.line else geometry.on(model.line)
    world = geometry.on(Area(bin=geometry.line.bin))
    stations = np.concatenate([world.source, world.receiver])[:, :2]
    if ((stations > -0.01) & (stations < [axis.end + 0.01 for axis in model.grid.lateral])).all():
        return world
    run.note(f"{spec} starts at the survey's first bin, with x along the inlines")
    return geometry


def build_solver(run: Run, spec: str, survey: Survey, options: WaveOptions) -> tuple[WaveSolver, Geometry]:
    """The solver for the velocity `spec`, and the survey's geometry in its grid's coordinates."""
    model = gridded_model(run, spec, survey.geometry.line)
    geometry = _in_frame_of(run, model, survey.geometry, spec)
    stations, datum = np.concatenate([geometry.source, geometry.receiver]), options.datum
    if datum is None:
        datum = float(
            max(0 if model is None or model.datum is None else model.datum.max(), stations[:, 2].max())
        )
        if datum:
            run.note(f"depth 0 is at elevation {datum:g} m; --datum sets another")
    depth, slowest = _depth_and_slowest(spec, geometry, model, options.depth, datum, stations)
    specs = {name: getattr(options, name) for name in ("vs", "epsilon", "delta", "tilt", "q")}
    others = {name: _read_property(name, given, model) for name, given in specs.items() if given is not None}
    if others:
        own = Medium(slowest if model is None else model.values, **others).on(model.grid if model else _POINT)
        own, surface = jax.device_get(own), options.free_surface or options.topography
        slowest = float(slowest_wave(Elastic().speeds(own)[0], own.vs, surface))
    step_x, step_z = (options.cell, None) if options.cell else split_spacing(run.velocity_format["spacing"])
    across = 1 + geometry.areal
    steps = [*[step_x] * across, step_z or step_x] if step_x else None
    kinds = station_kinds(options, across + 1)
    staggered = options.density or options.topography or kinds or others.keys() - {"q"}
    stencil = options.order, bool(staggered)
    if options.wavelet:
        wavelet = _read_wavelet(options.wavelet)
    elif options.ricker:
        wavelet = Wavelet.ricker(options.ricker)
    else:
        frequency = peak_frequency(survey)
        given = steps or (model and not frequency and [axis.step for axis in model.grid.axes])
        peak = default_frequency(frequency, max(given or [0]), slowest, geometry.time.step, *stencil)
        origin = "as in the data" if peak == frequency else "which this grid and sampling carry"
        run.note(f"the source is a {peak:g} Hz Ricker wavelet, {origin}; --ricker sets another")
        wavelet = Wavelet.ricker(peak)
    if wavelet.frequency_at(1.0) > 0.5 / geometry.time.step:
        raise InputError(
            f"The wavelet peaks above Nyquist, {0.5 / geometry.time.step:g} Hz; give a lower frequency."
        )

    if not steps:
        fine = coarsest_spacing(slowest, wavelet, *stencil)
        own = model and [*(model.grid.x, model.grid.y or model.grid.x)[:across], model.grid.z]
        steps = [axis.step / math.ceil(axis.step / fine) for axis in own] if own else [fine] * (across + 1)
    grid = default_grid(stations, model and model.grid, depth, steps)

    def choose_datum(own: np.ndarray | None) -> np.ndarray | None:
        return None if own is None else np.full_like(own, datum)

    def on_grid(spec: str | Path) -> np.ndarray:
        values, own = place_velocity(
            spec, grid, geometry.line, choose_datum=choose_datum, **run.velocity_format
        )
        return _lowered(values, grid.z, grid, geometry.line, model, datum) if own is None else values

    try:
        density = options.density and on_grid(options.density)
    except InputError as error:
        message = str(error).replace("velocity", "density").replace("km/s", "g/cm3").replace("m/s", "kg/m3")
        raise InputError(message) from None
    velocity = on_grid(spec)
    others = {name: _placed(name, one, model, grid, geometry.line, datum) for name, one in others.items()}
    solver = WaveSolver(
        geometry,
        grid,
        Medium(velocity, density=density, **others),
        wavelet,
        order=options.order,
        free_surface=_ground(geometry, grid) if options.topography else options.free_surface,
        datum=datum,
        aperture=options.aperture,
        max_velocity=float(velocity.max()),
        reciprocal=options.common_receiver,
        storage="checkpoints" if geometry.areal else "all",
        **kinds,
    )
    return solver, geometry


def _read_property(name: str, spec: str, model: Section | None) -> float | np.ndarray:
    """A number, or an array on the grid of the velocity's file."""
    if (number := as_number(spec)) is not None:
        return number
    if model is None or not Path(spec).is_file():
        raise InputError(
            f"`{name}` is {spec}; give a number, or a .npy or SEG-Y file if the velocity is one too."
        )
    try:
        values = np.load(spec) if file_format(Path(spec), None) == "npy" else read_section(spec).values
        return np.broadcast_to(np.asarray(values, np.float32), model.grid.shape)
    except ValueError as error:
        raise InputError(
            f"`{name}` takes an array of the velocity's shape, {model.grid.shape}. {error}"
        ) from None


def _placed(name: str, values: Any, model: Section | None, grid: Grid, line: Line, datum: float) -> Any:
    """A property from `_read_property`, on the solver's grid."""
    if model is None or not np.ndim(values):
        return values

    def moved(values: np.ndarray) -> np.ndarray:
        return _lowered(columns_at(model, values, grid, line)[0], model.grid.z, grid, line, model, datum)

    if name == "vs":  # Between a fluid and a solid is fluid, not a very slow solid.
        return moved(values) * (moved((values > 0).astype(np.float32)) > 0.999)
    return 1 / moved(1 / values).clip(1e-9) if name == "q" else moved(values)


def _ground(geometry: Geometry, grid: Grid) -> np.ndarray:
    """The elevation of each column, through the receivers and any sources that lie higher."""
    across = len(grid.lateral)

    def through(stations: np.ndarray, at: np.ndarray) -> np.ndarray:
        stations = stations[np.argsort(-stations[:, 2])]
        places, highest = np.unique(stations[:, :across].round(1), axis=0, return_index=True)
        if across == 1:
            return np.interp(at[..., 0], places[:, 0], stations[highest, 2])
        inside, nearest = (
            griddata(places, stations[highest, 2], at, method) for method in ("linear", "nearest")
        )
        return np.where(np.isnan(inside), nearest, inside)

    higher = geometry.source[geometry.source[:, 2] > through(geometry.receiver, geometry.source[:, :across])]
    columns = np.stack(np.meshgrid(*(axis.values for axis in grid.lateral), indexing="ij"), axis=-1)
    return through(np.concatenate([geometry.receiver, higher]), columns)


def station_kinds(options: WaveOptions, dimensions: int) -> dict[str, Any]:
    """The solver's `source` and `record`, where they were given."""
    source = options.source
    if source and "," in source:
        source = np.reshape(numbers(source, dimensions**2, "source", "0,1,1,0"), (dimensions, -1)).tolist()
    return {name: kind for name, kind in (("source", source), ("record", options.record)) if kind}


def _lowered(values: np.ndarray, z: Axis, grid: Grid, line: Line, model: Section | None, datum: float) -> Any:
    """Resamples columns from the depths `z` below the velocity's datum to the grid's depths below `datum`."""
    own = datum if model is None or model.datum is None else columns_at(model, model.datum, grid, line)[0]
    lowered = np.broadcast_to(datum - own, grid.shape[:-1])
    return resampled(values, z, grid.z, lowered, hold=True).astype(np.float32)


def _depth_and_slowest(
    spec: str, geometry: Geometry, model: Section | None, depth: float | None, datum: float, stations: Any
) -> tuple[float, float]:
    """The depth that the grid must reach, and the lowest velocity in it."""
    if model is not None:
        return depth or model.grid.z.end, float(model.values.min())
    first, width = stations[:, 0].min(), max(np.ptp(stations[:, 0]), 1.0)
    z = Axis(_FIRST_LOOK.size, depth / (_FIRST_LOOK.size - 1)) if depth else _FIRST_LOOK
    with warnings.catch_warnings(action="ignore"):
        values = read_velocity(spec, Grid(Axis(101, width / 100, first), z, "depth"), geometry.line)
    reached = datum - stations[:, 2].min() + depth_reached(z, values.mean(axis=0), geometry.time)
    return depth or reached, float(values.min())


def _read_wavelet(path: Path) -> Wavelet:
    table = read_table(path, ("time", "amplitude"))
    time, steps = table["time"], np.diff(table["time"])
    if len(time) < 3 or not (steps > 0).all() or np.ptp(steps) > 0.02 * steps.mean() or steps.mean() > 0.1:
        raise InputError(f"The times in {path} must rise in equal steps, in seconds or under 'time (ms)'.")
    return Wavelet(table["amplitude"].astype(np.float32), Axis(len(time), steps.mean(), time[0]))
