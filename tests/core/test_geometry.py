import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jimg import Axis, Geometry, InputError
from jimg.core.acquisition import class_of, floating_datum, midpoint_spacing, offset_classes

TIME = Axis(10, 0.004)
SOURCE, RECEIVER = (v.ravel() for v in np.meshgrid(np.arange(0, 2001, 50.0), np.arange(0, 2001, 25.0)))


def placed(x, azimuth, bend=0.0):
    y = bend * np.sin(np.pi * x / 2000)
    cos, sin = np.cos(azimuth), np.sin(azimuth)
    return np.column_stack([5e5 + x * cos - y * sin, 4.3e6 + x * sin + y * cos, 0 * x])


@given(st.floats(-1.5, 1.57))
def test_a_straight_line_in_utm_is_the_same_at_any_azimuth(azimuth):
    geometry = Geometry.from_world(placed(SOURCE, azimuth), placed(RECEIVER, azimuth), TIME)
    np.testing.assert_allclose(geometry.midpoint, (SOURCE + RECEIVER) / 2, atol=1e-3)
    np.testing.assert_allclose(geometry.offset, RECEIVER - SOURCE, atol=1e-3)


def test_a_crooked_line_keeps_true_offsets_and_runs_through_its_midpoints():
    source, receiver = placed(SOURCE, 0.5, 200), placed(RECEIVER, 0.5, 200)
    geometry = Geometry.from_world(source, receiver, TIME)
    np.testing.assert_allclose(np.abs(geometry.offset), np.linalg.norm(receiver - source, axis=1))
    np.testing.assert_allclose(geometry.line.to_world(*geometry.receiver[:, :2].T), receiver[:, :2], atol=0.2)
    assert abs(geometry.line.to_local((source + receiver)[:, :2] / 2)[:, 1].mean()) < 15


def test_natural_bins():
    assert midpoint_spacing(Geometry.along_line(SOURCE, RECEIVER, TIME), 1.0) == 12.5
    assert midpoint_spacing(Geometry.along_line(RECEIVER, RECEIVER, TIME), 1.0) == 25
    assert midpoint_spacing(Geometry.along_line(3, 4, TIME), 7.0) == 7


@given(st.integers(0, 1000), st.integers(1, 300))
def test_every_offset_has_a_class(seed, count):
    geometry = Geometry.along_line(*np.random.default_rng(seed).uniform(0, 3000, (2, count)), TIME)
    assert class_of(geometry.offset, offset_classes(geometry))[1].all()


def test_the_datum_follows_the_land_without_its_bumps_and_is_sea_level_at_sea():
    def surface(x):
        return 500 + 0.02 * x + 5 * np.sin(x / 20)

    x = Axis(81, 25.0)
    land = Geometry.along_line(
        SOURCE, RECEIVER, TIME, source_elevation=surface(SOURCE), receiver_elevation=surface(RECEIVER)
    )
    np.testing.assert_allclose(floating_datum(land, x)[20:60], 500 + 0.02 * x.values[20:60], atol=0.5)
    sea = Geometry.along_line(SOURCE, RECEIVER, TIME, source_elevation=-6, receiver_elevation=-10)
    assert not floating_datum(sea, x).any()


@pytest.mark.parametrize("arguments", [(0, 1.0), (2.5, 1.0), (3, 0.0), (3, np.nan), (3, 1.0, np.inf)])
def test_impossible_axes_are_refused(arguments):
    with pytest.raises(InputError):
        Axis(*arguments)


def test_importing_changes_no_jax_setting_and_every_public_name_loads():
    script = (
        "import os, jax; before = dict(jax.config.values), dict(os.environ); import jimg; "
        "[getattr(jimg, name) for name in dir(jimg)]; "
        "assert before[0].items() <= jax.config.values.items(); "
        "assert before[1].get('XLA_FLAGS') == os.environ.get('XLA_FLAGS')"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


@pytest.mark.parametrize("scale", [1 / 12, 1 / 1000, 5])
@pytest.mark.parametrize("reach", [30, 2000])
def test_bins_classes_and_datum_scale_with_the_line(scale, reach):
    def measured(scale):
        near = np.abs(SOURCE - RECEIVER) <= reach
        source, receiver = SOURCE[near] * scale, RECEIVER[near] * scale
        line = Geometry.along_line(
            source,
            receiver,
            TIME,
            source_elevation=-200 * scale - source / 9,
            receiver_elevation=-200 * scale - receiver / 9,
        )
        datum = floating_datum(line, Axis(81, 25.0 * scale))
        return np.concatenate([offset_classes(line).values, [midpoint_spacing(line, 1.0)], datum]) / scale

    np.testing.assert_allclose(measured(scale), measured(1), atol=1e-6)


@pytest.mark.parametrize(
    ("receiver", "source_elevation", "receiver_elevation", "datum"),
    [
        (RECEIVER, -6, -200 - RECEIVER / 50, 0),  # on the sea floor
        (1000, -6, -100 - RECEIVER, 0),  # in a well at sea
        (1000, 300, 200 - RECEIVER, 300),  # and on land
        (RECEIVER, -400, -400, -400),  # by the Dead Sea
    ],
)
def test_stations_at_depth_leave_the_datum_at_the_surface(
    receiver, source_elevation, receiver_elevation, datum
):
    geometry = Geometry.along_line(
        SOURCE, receiver, TIME, source_elevation=source_elevation, receiver_elevation=receiver_elevation
    )
    np.testing.assert_allclose(floating_datum(geometry, Axis(81, 25.0)), datum, atol=1e-6)
