"""Projects longitude and latitude to UTM metres."""

from collections.abc import Sequence

import numpy as np

from jimg.io.geometry.positions import ANGLE_UNITS, geographic
from jimg.io.traces.files import TraceFiles
from jimg.io.traces.headers import apply_scalar
from jimg.runtime.errors import InputError

_DMS = 4  # The units code of degrees, minutes and seconds.


def to_utm(places: Sequence[np.ndarray], notes: list[str]) -> list[np.ndarray]:
    """Projects (n, 2) arrays of WGS 84 degrees to the UTM zone of their median."""
    from pyproj import Transformer

    points = np.concatenate(places)
    longitude, latitude = np.quantile(points, 0.5, axis=0, method="lower")
    zone, south = int((longitude + 180) % 360 // 6) + 1, latitude < 0
    code = (32700 if south else 32600) + zone
    transformer = Transformer.from_crs(4326, code, always_xy=True)
    projected = [np.column_stack(transformer.transform(*place.T.tolist())) for place in places]
    if not all((np.abs(place) < 2e7).all() for place in projected):
        raise InputError(
            "Some longitudes and latitudes lie far from the others; check that none is swapped or unset."
        )
    notes.append(
        f"Longitude and latitude are taken as WGS 84 and projected to UTM zone {zone}{'S' if south else 'N'} "
        f"(EPSG:{code})."
    )
    return projected


def project_headers(files: TraceFiles, live: np.ndarray) -> None:
    """Puts the coordinates in metres, if both the units code and their values say that they are angles."""
    units = int(np.median(files["counit"][live]))
    if units not in ANGLE_UNITS:
        return
    stored = {at: np.column_stack([files[at + axis][live] for axis in "xy"]) for at in ("s", "g", "cdp")}
    points = {at: apply_scalar(xy, files["scalco"][live, None]) for at, xy in stored.items() if xy.any()}
    ends = [points[prefix] for prefix in "sg" if prefix in points] or list(points.values())
    if not ends or not geographic(ends[0], ends[-1], files.metres("offset")[live], units):
        return
    degrees = {prefix: _degrees(values, units) for prefix, values in points.items()}
    # Zeros are unset, and stay so.
    known = {at: xy.any(axis=1) & (np.abs(xy) <= (360, 90)).all(axis=1) for at, xy in degrees.items()}
    if not any(rows.any() for rows in known.values()):
        return
    metres, fields = to_utm([degrees[prefix][rows] for prefix, rows in known.items()], files.notes), {}
    for (prefix, rows), values in zip(known.items(), metres, strict=True):
        whole = np.zeros_like(degrees[prefix])
        whole[rows] = values.reshape(-1, 2)
        fields |= {prefix + "x": whole[:, 0], prefix + "y": whole[:, 1]}
    files.override_lengths(live, **fields)


def _degrees(values: np.ndarray, units: int) -> np.ndarray:
    if units != _DMS:
        return values / ANGLE_UNITS[units]
    size = np.abs(values)
    return np.sign(values) * (size // 10_000 + size // 100 % 100 / 60 + size % 100 / 3600)
