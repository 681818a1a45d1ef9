import numpy as np

from jimg.jobs.deconvolution import TraceFilter
from jimg.signal.matching import MatchingFilters


def matching_filters(dtype):
    coefficients = np.random.default_rng(0).standard_normal((4, 3, 3, 5)).astype(dtype)
    return MatchingFilters(coefficients, (11, 14), (4, 7))


def trace_filter(dtype):
    return TraceFilter.of((3, 21), 0.004, lambda frequency: np.exp(-frequency / 30).astype(dtype))


CASES = [matching_filters, trace_filter]
