"""Amplitude spectra of traces."""

from collections.abc import Mapping

import numpy as np
from scipy.fft import rfft, rfftfreq

from jimg.core.streaming import Traces
from jimg.report.page import Block, plot_block
from jimg.report.panels import graph
from jimg.report.parts import Curve
from jimg.report.thinning import spread
from jimg.signal.filters import end_taper

FREQUENCY = "Frequency (Hz)"
_FLOOR_DB, _SAMPLES = -60, 2_000_000


def spectra_block(title: str, caption: str, traces: Mapping[str, tuple[Traces, float]]) -> Block:
    """`traces` are by name, each with their sample interval. It opens on the frequencies that they hold."""
    curves = [Curve(name, *_decibels(*one)) for name, one in traces.items()]
    highest = max(one.across[one.down > _FLOOR_DB].max(initial=0) for one in curves)
    zoom = {FREQUENCY: (0, min(1.2 * highest, max(one.across[-1] for one in curves)))} if highest else {}
    panel = graph(FREQUENCY, "Amplitude (dB)", *curves, limits=(_FLOOR_DB, 3))
    return plot_block(title, caption, panel, height=340, zoom=zoom)


def _decibels(traces: Traces, dt: float) -> tuple[np.ndarray, np.ndarray]:
    """The mean power of some of the traces, to its peak. Smoothing would fill a low cut or a notch."""
    size = traces.shape[-1]
    traces = np.reshape(traces, (-1, size)) if len(traces.shape) > 2 else traces
    some = np.asarray(traces[spread(len(traces), max(_SAMPLES // size, 10))], np.float64)
    some = np.nan_to_num(some, posinf=0, neginf=0)
    # A record is cut off only at its end. A taper at its start would eat a hammer's first arrivals.
    some *= end_taper(2 * size, 0.1)[size:] / (np.abs(some).max() or 1)
    power = np.mean(np.abs(np.asarray(rfft(some))) ** 2, axis=0)
    return rfftfreq(size, dt), 10 * np.log10(np.maximum(power / (power.max() or 1), 1e-12))
