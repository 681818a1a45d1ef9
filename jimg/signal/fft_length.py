"""Lengths at which Fourier transforms are quick."""

from typing import cast

from scipy.fft import next_fast_len


def fast_length(least: int) -> int:
    """SciPy's choice for real signals, with the type that SciPy leaves out."""
    return cast(int, next_fast_len(least, real=True))
