import numpy as np

from jimg.core.operator import Diagonal


def diagonal(dtype):
    return Diagonal(np.arange(12, dtype=dtype).reshape(3, 4))


def transposed(dtype):
    return diagonal(dtype).T


def composed(dtype):
    return diagonal(dtype) @ transposed(dtype)


CASES = [diagonal, transposed, composed]
