"""Signs that coordinates are not those of a 2-D line in metres."""

import numpy as np

_FAR_FROM_ORIGIN = 2e4
_BINS = 20
_ENOUGH = 10_000


def length(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(vectors[:, 0] ** 2 + vectors[:, 1] ** 2)


def sample(values: np.ndarray) -> np.ndarray:
    """Enough rows for a statistic, in their order; of arrays of one length, the same rows."""
    if len(values) <= _ENOUGH:
        return values
    # A regular stride could fall in step with the channels of a shot.
    return values[np.sort(np.random.default_rng(0).integers(len(values), size=_ENOUGH))]


def unset(points: np.ndarray) -> np.ndarray:
    """Which (n, 2) points were left at zero, on a line that lies nowhere near the origin."""
    zero = (points[:, 0] == 0) & (points[:, 1] == 0)
    if zero.all() or not zero.any():
        return np.zeros_like(zero)
    centre = np.median(points[~zero], axis=0)
    spread = np.median(length(points[~zero] - centre))
    return zero & (np.hypot(*centre) > max(_FAR_FROM_ORIGIN, 10 * spread))


def outliers(distance: np.ndarray, allowed: float) -> np.ndarray:
    """Which distances lie beyond `allowed`, ten times the median, and a gap that doubles them."""
    allowed = max(10 * float(np.median(sample(distance))), allowed)
    if distance.max() <= allowed:
        return np.zeros(len(distance), bool)
    ordered = np.sort(distance)
    beyond = (ordered[1:] > allowed) & (ordered[1:] > 2 * ordered[:-1])
    return distance >= (ordered[1:][beyond][0] if beyond.any() else np.inf)


def wild(source: np.ndarray, receiver: np.ndarray) -> np.ndarray:
    """Which traces have a station, (n, 3), far from all the others."""
    missing = unset(np.concatenate([source, receiver])[:, :2])
    bad = missing[: len(source)] | missing[len(source) :]
    if bad.all():
        return bad
    good = ~bad
    ends = (source[good], receiver[good]) if bad.any() else (source, receiver)
    centre = np.median((sample(ends[0]) + sample(ends[1])) / 2, axis=0)
    across = np.maximum(*(length(end - centre) for end in ends))
    height = np.maximum(*(np.abs(end[:, 2] - np.median(sample(end[:, 2]))) for end in ends))
    bad[good] = outliers(across, 1000) | outliers(height, 500)
    return bad


def agrees(distance: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """Where an offset header, which is rounded and may be measured along the line, matches a distance."""
    return np.abs(distance - np.abs(offset)) <= 1.5 + 0.05 * distance


def geographic(source: np.ndarray, receiver: np.ndarray, offset: np.ndarray, units: int) -> bool:
    """Whether (n, 2) positions are angles. The units code alone is wrong too often, either way."""
    source, receiver, offset = sample(source), sample(receiver), sample(offset)
    distance = length(receiver - source)
    measured = np.abs(offset) > 3
    if measured.any() and agrees(distance, offset)[measured].mean() > 0.5:
        return False
    points = np.concatenate([source, receiver])
    reach = np.quantile(np.abs(points), 0.9, axis=0)
    # Seconds of arc, degrees, and degrees with minutes and seconds as DDDMMSS.
    degree = {2: 3600, 3: 1, 4: 10_000}.get(units, 1)
    if reach.max() > 360 * degree or reach.min() > 90 * degree:
        return False
    if units in (2, 3, 4):
        return bool(points[:, 1].any())
    if measured.any():
        return bool(
            reach.min() > 0 and 2e4 < np.median(np.abs(offset)) / max(np.median(distance), 1e-12) < 2e5
        )
    extent = np.ptp(np.quantile(points, [0.05, 0.95], axis=0), axis=0).max()
    steps = length(np.diff(receiver, axis=0))
    dense = steps.any() and np.median(steps[steps > 0]) < 2e-3
    return bool((extent < 1 or dense) and reach.min() > 2 * min(extent, 0.5))


def covers_area(source: np.ndarray, receiver: np.ndarray) -> bool:
    """Whether the midpoints of (n, 2) stations spread wider than bends or feathering can explain."""
    source, receiver = sample(source), sample(receiver)
    midpoints = (source + receiver) / 2
    midpoints = midpoints - midpoints.mean(axis=0)
    across, along = (midpoints @ np.linalg.eigh(midpoints.T @ midpoints)[1]).T
    extent, longest = np.ptp(along), length(receiver - source).max()
    if extent <= 0.1 * longest:
        return False
    # Enough points in a bin to show a width after its own trend is taken out.
    bins = int(np.clip(np.sqrt(len(along)) / 2, 1, _BINS))
    cell = np.minimum(((along - along.min()) / extent * bins).astype(int), bins - 1)
    widths = []
    for inside in (cell == index for index in np.unique(cell)):
        u, w = along[inside] - along[inside].mean(), across[inside]
        widths.append(np.ptp(np.quantile(w - u * (u @ w) / max(u @ u, 1e-12), [0.05, 0.95])))
    width = np.median(widths)
    # However a line of single traces winds, a walk along it is not much longer than the line.
    order = np.argsort(along)
    if length(np.diff(midpoints[order], axis=0)).sum() < 3 * extent:
        return False
    return bool(width > 0.25 * extent or width > 0.5 * longest + 0.02 * extent)
