"""Coordinates that contradict the offset header: the first arrivals settle which is right, if they can."""

import numpy as np

from jimg.core.errors import InputError
from jimg.io.files import TraceFiles
from jimg.io.geometry.arrivals import CLEAR, curve, onsets, order, some_of
from jimg.io.headers import FOOT, SCALED
from jimg.io.plausibility import agrees, length, sample
from jimg.io.positions import BOTH_ENDS, Positions, coordinates, locate
from jimg.io.restating import restate_lengths
from jimg.io.timing import start_times

# In m/s: shear waves in peat, and the mantle.
_SLOWEST, _FASTEST = 40.0, 8500.0
# Offset headers are often nominal, or measured along a crooked line: they may be off by this share.
_SLACK = 0.1
# The rank correlation of arrivals with distance that it takes to overrule coordinates.
_VERY_CLEAR = 0.8
# Metres from the equator to beyond a pole, which no map's northing reaches.
_EARTH = 2e7


def settle_offsets(files: TraceFiles, live: np.ndarray, step: float, stated: np.ndarray) -> None:
    """Keeps what is right, where the coordinates and the offset header, `stated`, differ throughout.

    A table that the user gave stands, unless the arrivals or its unit speak against it.
    """
    source, receiver = (coordinates(files, end) for end in "sg")
    distance, offset = length(receiver - source), np.abs(stated)
    wrong = live & (offset > 0) & ~agrees(distance, offset)
    if not wrong.any() or not distance[live].any():
        return
    positions = locate(files, live, 1.0)
    known = positions.placed & (offset > 0) & (distance > 0)
    if not (is_surveyed(files, positions) and (wrong & known).any()):
        return
    far = known & (distance >= np.median(distance[known]))
    ratio, spread = float(np.median(offset[far] / distance[far])), np.median(distance[far])
    alike = abs(ratio - 1) * spread < _SLACK * spread + 1.5
    note = f"The offset header disagrees with the coordinates in {wrong.sum()} of {live.sum()} traces"
    if not np.ptp(offset[known]) or (
        alike and off_their_header(distance, offset, receiver)[known].mean() < 0.25
    ):
        return files.notes.append(f"{note}, and is not used.")

    rows = some_of(known)
    times = start_times(files)[rows] + step * onsets(files, rows)
    ours, theirs = order(distance[rows], times), order(offset[rows], times)
    scaled = not alike and agrees(ratio * distance[rows], offset[rows]).mean() > 0.75
    in_feet = [scaled and abs(share * FOOT - 1) < 0.01 for share in (1 / ratio, ratio)]
    factor, why = None, "the first arrivals do not tell which is right"
    if not scaled and theirs > CLEAR and 1 - theirs < (1 - ours) / 2:
        why = "the first arrivals follow the header"
    elif in_feet[0] and files.unit is None:
        why = "the coordinates seem to be in feet"
    elif files.placed_by or (in_feet[1] and not files.per_trace("feet").any()):
        factor = 1.0
    elif scaled and min(ratio, 1) < _EARTH / np.abs(receiver[rows]).max(initial=1) < max(ratio, 1):
        factor, why = min(_rounded(ratio), 1.0), "only one of them fits on the Earth"
    elif ours > CLEAR and not scaled:
        factor = 1.0 if alike or 1 - ours < (1 - theirs) / 2 else None
    elif ours > CLEAR:
        # The slope of t**2 against x**2 gives the velocity of a direct wave and of a reflection alike.
        x, t = curve(distance[rows], times)
        velocity = max(np.polyfit(x**2, t * np.abs(t), 1)[0], 1e-20) ** -0.5 if np.ptp(x) else np.inf
        possible = [one for one in (1.0, _rounded(ratio)) if _SLOWEST < one * velocity < _FASTEST]
        # Noise makes the arrivals seem faster.
        factor = possible[0] if len(possible) == 1 and (possible[0] == 1 or ours > _VERY_CLEAR) else None
        why = f"the first arrivals then travel at {velocity:.0f} or at {ratio * velocity:.0f} m/s"
    if factor is None:
        raise InputError(
            f"The geometry of {files.name} contradicts itself: the "
            f"coordinates{f' in {files.placed_by}' * bool(files.placed_by)} give offsets up to "
            f"{distance[known].max():.5g} m and the offset header up to {offset[known].max():.5g} m, and "
            f"{why}. If the coordinates are right, give --header-bytes offset=none; "
            f"{_cure(files, ratio if scaled else 1.0)}."
        )
    if factor == 1:
        files.notes.append(f"{note}; the coordinates are used.")
    else:
        files.notes.append(f"{note}, and {why}; the coordinates are multiplied by {factor:g}.")
    if not files.placed_by:
        # What we write must not hand the contradiction on.
        fields = {name: factor * files.metres(name, "scalco")[live] for name in SCALED["scalco"]}
        restate_lengths(
            files, live, fields | {"offset": np.copysign(factor * distance, stated)[live] * known[live]}
        )


def is_surveyed(files: TraceFiles, positions: Positions) -> bool:
    """Whether both ends' coordinates were stated, and are not derived from offsets."""
    return bool(files.placed_by or positions.basis == BOTH_ENDS) and files.facts.get("CONTENT") != "gathers"


def _rounded(ratio: float) -> float:
    """The ratio of two units or scalars, if it is near one."""
    usual = np.outer([1, FOOT, 1 / FOOT], 10.0 ** np.arange(-4, 5)).ravel()
    nearest = usual[np.abs(np.log(usual / ratio)).argmin()]
    return float(nearest) if abs(nearest / ratio - 1) < 0.02 else ratio


def _cure(files: TraceFiles, ratio: float) -> str:
    if _rounded(ratio) == FOOT:
        return "if they are in feet, add --unit ft"
    if files.placed_by:
        return "if not, check their record and channel numbers"
    if ratio != 1 and np.allclose(
        sample(files.metres("sx", "scalco")) * _rounded(ratio), sample(files["sx"])
    ):
        return "if the header is, give --header-bytes scalco=none"
    return "if the header is, give --shot-interval or --geometry"


def off_their_header(distance: np.ndarray, offset: np.ndarray, receiver: np.ndarray) -> np.ndarray:
    """Which traces' offset headers are off by more than a nominal one's would be."""
    steps = sample(length(np.diff(receiver, axis=0)))
    interval = np.quantile(steps[steps > 0], 0.25) if steps.any() else 0.0
    return (offset > 0) & (np.abs(distance - offset) > 1.5 + 2 * interval + _SLACK * offset)
