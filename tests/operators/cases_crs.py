import numpy as np

from jimg.signal.matching import MatchingFilters


def matching_filters(dtype):
    coefficients = np.random.default_rng(0).standard_normal((4, 3, 3, 5)).astype(dtype)
    return MatchingFilters(coefficients, (11, 14), (4, 7))


CASES = [matching_filters]
