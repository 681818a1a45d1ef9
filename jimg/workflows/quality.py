"""A verdict on a result, and the checks that it rests on."""

import math
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.ndimage import label, maximum_filter

from jimg.core.grid import Grid

Verdict = Literal["good", "doubtful", "poor"]
_MOST_PLACES = 3


class Place(NamedTuple):
    """A box in a time image, in metres and seconds."""

    x: tuple[float, float]
    time: tuple[float, float]

    def __str__(self) -> str:
        return f"at x = {self.x[0]:.0f} to {self.x[1]:.0f} m and {self.time[0]:.3g} to {self.time[1]:.3g} s"


class DepthPlace(NamedTuple):
    """A box in a depth image, in metres."""

    x: tuple[float, float]
    depth: tuple[float, float]

    def __str__(self) -> str:
        return "at x = {:.0f} to {:.0f} m and depths of {:.0f} to {:.0f} m".format(*self.x, *self.depth)


def places(weight: np.ndarray, grid: Grid) -> tuple[Place | DepthPlace, ...]:
    """Boxes around the largest patches in which `weight` is not zero."""
    patches = np.zeros(weight.shape, np.int32)
    label(maximum_filter(weight > 0, [*[5] * len(grid.lateral), 7]), output=patches)
    sizes = np.bincount(patches.ravel(), weight.ravel())
    largest = [k for k in np.argsort(-sizes)[:_MOST_PLACES] if sizes[k] > 0.15 * sizes.sum()]
    x, *_, z = np.meshgrid(*(axis.values for axis in grid.axes), indexing="ij")

    def span(values: np.ndarray, patch: int) -> tuple[float, float]:
        own = weight * (patches == patch)
        return tuple(np.quantile(values, (0.03, 0.97), weights=own, method="inverted_cdf").round(4).tolist())

    kind = Place if grid.domain == "time" else DepthPlace
    return tuple(kind(span(x, patch), span(z, patch)) for patch in largest)


def nearest_samples(values: Any, grid: Grid, coarse: Grid) -> np.ndarray:
    """The values at the points of `grid` that are nearest to those of `coarse`."""
    for k, (old, new) in enumerate(zip(grid.axes, coarse.axes, strict=True)):
        values = np.take(values, np.rint((new.values - old.start) / old.step).astype(int), k, mode="clip")
    return values


@dataclass(frozen=True)
class Check:
    """One test of a result: its measured value, its limit, and what to do if it fails."""

    name: str
    value: float
    limit: float
    passed: bool
    meaning: str
    """What the value measures."""
    failure: Verdict = "doubtful"
    """The best verdict that is left if the check fails."""
    advice: str = ""
    """If it fails: what is wrong, where, and what to try."""
    place: Place | DepthPlace | None = None
    """Where most of what fails it lies; None if that is the whole image."""


def check(
    name: str,
    value: float,
    limits: float | tuple[float, float],
    meaning: str,
    advice: str,
    where: np.ndarray | None = None,
    grid: Grid | None = None,
) -> Check:
    """Tests a value against the most that it may be, or against a pair: the limits of doubtful and of poor.

    A falling pair sets least values. The braces in `advice` take the places of the weights `where` on `grid`.
    """
    limit, worst = limits if isinstance(limits, tuple) else (limits, math.inf)
    worse = np.sign(worst - limit)
    passed, tolerable = (bool(worse * (value - one) <= 0) or math.isinf(one) for one in (limit, worst))
    found = () if passed or where is None or grid is None else places(where, grid)
    advice = advice.replace("{}", ", and ".join(map(str, found)) or "all over the image")
    failure = "doubtful" if tolerable else "poor"
    return Check(
        name, round(np.asarray(value).item(), 3), limit, passed, meaning, failure, advice, *found[:1]
    )


@dataclass(frozen=True)
class Quality:
    """A result's checks, and the verdict that follows from them: good, doubtful or poor."""

    checks: tuple[Check, ...]
    unfixed: tuple[Place | DepthPlace, ...] = ()
    """The largest stretches whose velocity the data do not fix, whatever the verdict."""

    @property
    def failed(self) -> list[Check]:
        """The checks that failed, the gravest first."""
        return sorted((one for one in self.checks if not one.passed), key=lambda one: one.failure != "poor")

    @property
    def verdict(self) -> Verdict:
        return self.failed[0].failure if self.failed else "good"

    @property
    def sentence(self) -> str:
        """The verdict and its main reason, in words."""
        if not self.failed:
            loose = f" It is not fixed {', and '.join(map(str, self.unfixed))}." * bool(self.unfixed)
            return f"good. The velocity passed all {len(self.checks)} checks.{loose}"
        more = len(self.failed) - 1
        return f"{self.verdict}. {self.failed[0].advice}" + f" {more} more of the checks failed." * bool(more)

    def record(self) -> dict[str, Any]:
        """The verdict and the checks as plain values, for `run.json`."""
        checks = [
            {key: getattr(one, key) for key in ("name", "value", "limit", "passed", "meaning")}
            | ({} if one.passed else {"advice": one.advice})
            | ({"place": one.place._asdict()} if one.place and not one.passed else {})
            for one in self.checks
        ]
        return {"verdict": self.verdict, "checks": checks, "unfixed": [one._asdict() for one in self.unfixed]}
