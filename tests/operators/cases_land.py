import numpy as np

from jimg import Axis
from jimg.processing.multiples.radon import ParabolicRadon


def parabolic_radon(dtype):
    offsets = np.random.default_rng(0).uniform(-900, 900, 7).astype(dtype)
    return ParabolicRadon(offsets, Axis(40, 0.004), Axis(9, 0.01, -0.02), highest=90.0)


CASES = [parabolic_radon]
