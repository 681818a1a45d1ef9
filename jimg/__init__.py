"""Differentiable seismic imaging in JAX.

The names here are the public interface; submodules are internal. They load on first use, so that
`jimg --help` does not wait for JAX.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_EXPORTS = {
    "traveltime.eikonal": ["traveltimes"],
    "kirchhoff.depth": ["KirchhoffDepth"],
    "workflows.icube": ["icube", "migrate_section"],
    "workflows.icube_synthesis": ["Recipe"],
    "velocity.dix": ["dix"],
    "velocity.time_to_depth": ["time_to_depth"],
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
    "kirchhoff.time": ["KirchhoffTime"],
    "signal.gather_editing": ["equalise", "picked_mute", "three_point_mute"],
    "signal.wavelets": ["Wavelet", "ricker"],
    "traveltime.dsr": ["dsr_apex_time", "dsr_time"],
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
    "velocity.wave_analysis": ["focus_gathers"],
    "wave.demigration": ["demigration_misfit", "reverse_time_demigration"],
    "wave.lags": ["Lags"],
    "wave.reverse_time": ["ReverseTime"],
    "wave.solver": ["WaveSolver"],
    "workflows.choices": ["Choices"],
    "workflows.path_integral": ["path_integral", "published_path_integral"],
    "workflows.planning": ["plan_job"],
    "workflows.refinement": ["refine"],
    "workflows.reverse_time": ["rtm"],
    "traveltime.crs": ["Wavefront", "hyperbolic_time", "implicit_time"],
    "velocity.crs_search": ["CrsSearch", "search_crs"],
    "signal.matching": ["MatchingFilters", "fit_matching_filters"],
    "signal.gap_filling": ["fill_laplacian"],
    "workflows.crs": ["crs_imaging", "scan_near_surface_velocity"],
    "workflows.deconvolution": ["TraceFilter", "migration_deconvolution"],
    "workflows.least_squares": ["least_squares_migration"],
    "workflows.regularisation": ["enhance_traces", "rebuild_traces"],
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jimg' has no attribute {name!r}")
    return getattr(import_module(f"jimg.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(_HOMES)
