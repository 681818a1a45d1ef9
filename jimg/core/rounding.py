"""Sizes that similar lines have in common, so that the next line finds its kernels in the cache."""

from typing import Any

from jimg.core.trees import numpy_for

_COLUMNS = 64


def rounded_count(count: int) -> int:
    """Up to the next of four sizes in each octave."""
    return _next_multiple(count, 2 ** max(count.bit_length() - 3, 0))


def power_of_two(count: int) -> int:
    """For padding that is skipped, and so costs only memory."""
    return 2 ** (count - 1).bit_length()


def rounded_columns(count: int) -> int:
    """By a fixed step, not a share: empty columns cost time, and on a long line a compilation is little."""
    return _next_multiple(count, _COLUMNS)


def lengthened(values: Any, *shape: int, mode: Any = "constant") -> Any:
    """Padded at the ends of its first axes. On the host, unless traced: a program would serve one line."""
    widths = [
        (0, new - old) for new, old in zip((*shape, *values.shape[len(shape) :]), values.shape, strict=True)
    ]
    if not any(after for _, after in widths):
        return values
    return numpy_for(values).pad(values, widths, mode)


def _next_multiple(count: int, unit: int) -> int:
    return -(-count // unit) * unit
