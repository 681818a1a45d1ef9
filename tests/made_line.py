"""The small line that the imaging commands are tested on; one shape, so that they share their kernels."""

import functools

import numpy as np
import segyio

import jimg
from jimg.synthetic.gradient_line import GradientModel, split_spread

MODEL = GradientModel(
    1800.0, 0.5, ((1, ((-600, 250), (1600, 250))), (1, ((-600, 420), (1600, 640)))), ((500, 750),)
)


@functools.cache
def made_line():
    geometry = split_spread(np.arange(0, 1001, 50), np.arange(-600, 601, 50), jimg.Axis(128, 0.008))
    return MODEL.record(geometry, 15.0)


def write_line(path):
    jimg.write_traces(path, made_line().traces, made_line())
    return path


def values(path):
    with segyio.open(path, ignore_geometry=True) as file:
        return file.trace.raw[:]


def assert_same(first, second, tolerance=1e-5):
    np.testing.assert_allclose(first, second, rtol=0, atol=tolerance * np.abs(second).max())
