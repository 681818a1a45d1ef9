from dataclasses import replace

import numpy as np
import pytest

import jimg
from jimg.kirchhoff.fold import liveness, normalise
from jimg.signal.semblance import semblance_parts
from jimg.velocity import spectra, splines
from tests.made_line import made_line

VELOCITIES = (1850.0, 1900.0, 1950.0)


def apart(found, wanted):
    return np.linalg.norm(found - wanted) / np.linalg.norm(wanted)


# The second band is low enough for the scan to work on fewer rows than the image has.
@pytest.mark.slow
@pytest.mark.parametrize(("highest", "tolerance"), [(None, 0.01), (45.0, 0.03)])
def test_sums_made_a_class_at_a_time_are_those_of_whole_gathers(highest, tolerance):
    line = made_line()
    traces = line.traces / np.abs(line.traces).max()
    grid = jimg.Grid(jimg.Axis(41, 25.0), replace(line.geometry.time, size=255, step=0.004))
    cube = jimg.VelocityCube(
        line.geometry, grid, VELOCITIES, offsets=jimg.Axis(7, 100.0), max_frequency=highest
    )
    found, stacks = spectra.scan_and_stack(cube, traces, 15.0)
    assert (stacks.rows.axis.size < grid.z.size) == bool(highest)

    images, folds = cube.reduce(traces, _image_and_fold)[1]
    smoothing = spectra._prepared(traces, grid, found.coarse, found.period)[2]
    gathers, live = normalise(images[1], folds[1]), liveness(folds[1])
    wanted = *semblance_parts(gathers, live), semblance_parts(gathers[:, 1::2], live[:, 1::2])[0]
    for part, whole in zip((found.parts.coherent, found.parts.total, found.parts.odd), wanted, strict=True):
        assert apart(part[..., 1], splines.evaluate(whole, *smoothing)) < tolerance
    middle = stacks.weighted_sum(np.broadcast_to(np.float32([0, 1, 0]), found.parts.total.shape), found)
    assert apart(middle, normalise(images[1].sum(axis=1), folds[1].sum(axis=1))) < tolerance


def _image_and_fold(panel, _):
    return None, (panel.image, panel.fold)
