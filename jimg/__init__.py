"""Differentiable seismic imaging in JAX.

The names here are the public interface; submodules are internal. They load on first use, so that
`jimg --help` does not wait for JAX.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_EXPORTS = {
    "core.descent": ["Stage", "descend"],
    "core.devices": ["setup"],
    "core.errors": ["InputError", "JimgWarning"],
    "core.geometry": ["Geometry"],
    "core.grid": ["Axis", "Grid"],
    "core.operator": ["LinearOperator", "dot_test"],
    "core.section": ["Section"],
    "core.solvers": ["conjugate_gradients", "steepest_descent"],
    "core.survey": ["Survey"],
    "io.reading": ["read"],
    "io.sections": ["read_section"],
    "io.velocity": ["read_velocity"],
    "io.writing": ["write_section", "write_traces"],
    "kirchhoff.aperture": ["Aperture"],
    "kirchhoff.cube": ["VelocityCube"],
    "kirchhoff.depth": ["KirchhoffDepth"],
    "kirchhoff.time": ["KirchhoffTime"],
    "signal.gather_editing": ["picked_mute", "three_point_mute"],
    "signal.matching": ["fit_matching_filters"],
    "processing.multiples.radon": ["ParabolicRadon"],
    "signal.wavelets": ["Wavelet", "ricker"],
    "processing.statics.picking": ["pick_first_arrivals"],
    "processing.statics.refraction": ["refraction_statics"],
    "processing.statics.residual": ["residual_statics"],
    "processing.statics.tomography": ["refraction_tomography"],
    "traveltime.crs": ["Wavefront", "hyperbolic_time", "implicit_time"],
    "traveltime.dsr": ["dsr_apex_time", "dsr_time"],
    "traveltime.eikonal": ["traveltimes"],
    "velocity.crs_search": ["CrsSearch", "search_crs"],
    "velocity.dix": ["dix"],
    "velocity.models": ["IntervalVelocity", "SplineVelocity"],
    "velocity.objectives": [
        "data_misfit",
        "differential_semblance",
        "diffraction_focusing",
        "gather_semblance",
        "lag_penalty",
        "stack_power",
    ],
    "velocity.path_integral": ["PathWeight"],
    "velocity.time_to_depth": ["time_to_depth"],
    "velocity.wave_analysis": ["focus_gathers"],
    "wave.demigration": ["demigration_misfit", "reverse_time_demigration"],
    "wave.lags": ["Lags"],
    "wave.least_squares": ["least_squares_rtm"],
    "wave.multiples": ["surface_multiples"],
    "wave.reverse_time": ["ReverseTime"],
    "wave.solver": ["WaveSolver"],
    "jobs.choices": ["Choices"],
    "jobs.crs": ["crs_imaging"],
    "jobs.deconvolution": ["TraceFilter", "migration_deconvolution"],
    "jobs.icube": ["icube", "migrate_section"],
    "jobs.icube_synthesis": ["Recipe"],
    "jobs.least_squares": ["least_squares_migration"],
    "jobs.path_integral": ["path_integral", "published_path_integral"],
    "jobs.planning": ["plan_job"],
    "jobs.prepare": ["prepare"],
    "jobs.prepare_choices": ["PrepareChoices"],
    "jobs.refinement": ["learn_weight", "refine"],
    "jobs.regularisation": ["enhance_traces", "rebuild_traces"],
    "jobs.reverse_time": ["rtm"],
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jimg' has no attribute {name!r}")
    return getattr(import_module(f"jimg.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(_HOMES)
