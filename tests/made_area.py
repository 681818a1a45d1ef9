"""A 3-D land survey over a dipping plane and a diffractor, in a constant velocity, from exact times."""

import numpy as np

import jimg
from jimg.core.line import Line

VELOCITY, FREQUENCY = 2000.0, 16.0
TIME = jimg.Axis(100, 0.008)
DIFFRACTOR = np.array([475.0, 325.0, 250.0])
# The plane passes through this point, and dips 20 degrees towards an azimuth of 40.
ON_PLANE = np.array([400.0, 400.0, 520.0])
_DIP, _AZIMUTH = np.radians([20, 40])
NORMAL = np.array([-np.sin(_DIP) * np.cos(_AZIMUTH), -np.sin(_DIP) * np.sin(_AZIMUTH), np.cos(_DIP)])


def plane_depth(x, y):
    return ON_PLANE[2] - (NORMAL[0] * (x - ON_PLANE[0]) + NORMAL[1] * (y - ON_PLANE[1])) / NORMAL[2]


def stations():
    """Receiver lines along x and source lines along y, 200 m apart, with 50 m stations: bins of 25 m."""
    along, lines = np.arange(-25, 850, 50.0), np.arange(0, 801, 200.0)
    receivers = np.array([(x, y, 0) for y in lines + 25 for x in along + 25])
    sources = np.array([(x, y, 0) for x in lines for y in along])
    source, receiver = np.repeat(sources, len(receivers), axis=0), np.tile(receivers, (len(sources), 1))
    near = np.linalg.norm(source - receiver, axis=1) < 800
    return source[near], receiver[near]


def record(source, receiver, diffractor=1.0, plane=1.0):
    """Stations are (x, y, elevation). The diffraction is a wavelet's derivative, which migrates to it."""
    source, receiver = source * (1, 1, -1), receiver * (1, 1, -1)
    mirror = source - 2 * ((source - ON_PLANE) @ NORMAL)[:, None] * NORMAL
    reflected = np.linalg.norm(receiver - mirror, axis=1) / VELOCITY
    scattered = sum(np.linalg.norm(end - DIFFRACTOR, axis=1) for end in (source, receiver)) / VELOCITY
    reflection, diffraction = (
        np.asarray(jimg.ricker(TIME.values - time[:, None], FREQUENCY)) for time in (reflected, scattered)
    )
    return (plane * reflection + diffractor * np.gradient(diffraction, axis=1) / 2).astype(np.float32)


def to_world(points):
    """Turned by 30 degrees, at UTM coordinates."""
    flat = (points[:, 0] + 1j * points[:, 1]) * np.exp(1j * np.radians(30)) + (512_000 + 4_260_000j)
    return np.column_stack([flat.real, flat.imag, points[:, 2:]])


def from_world(points):
    flat = (points[:, 0] + 1j * points[:, 1] - (512_000 + 4_260_000j)) / np.exp(1j * np.radians(30))
    return flat.real, flat.imag


def write(path, noise=0.3):
    source, receiver = stations()
    traces = record(source, receiver)
    traces += noise * np.random.default_rng(0).standard_normal(traces.shape, np.float32)
    geometry = jimg.Geometry.from_world(to_world(source), to_world(receiver), TIME, line=Line())
    jimg.write_traces(path, traces, jimg.Survey(traces, geometry))
    return path
