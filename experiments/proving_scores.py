"""Scores of a result folder of `jimg image` against a line's truth, and the scorecard of many."""

import json
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.ndimage import map_coordinates
from scipy.signal import hilbert

import jimg
from experiments.proving_lines import Truth


@dataclass(frozen=True, eq=False)
class Score:
    """Errors are in per cent and levels in dB. NaN stands for what does not apply or was not written."""

    name: str
    truth: Truth
    errors: np.ndarray
    """Signed, at each true point; infinite if there is no velocity."""
    verdict: str
    highest_confidence: float
    covered: float
    """The per cent of points whose truth lies within two standard deviations."""
    water_error: float
    multiple_in_image: float
    """The first sea-floor multiple's amplitude over the buried primaries'."""
    multiple_change: float
    primary_change: float
    seconds: float

    @property
    def error(self) -> float:
        """The median size of the errors."""
        return float(np.median(np.abs(self.errors))) if self.errors.size else np.nan

    @property
    def badness(self) -> tuple[bool, float]:
        """Sorts a verdict that misleads above any error."""
        if self.errors.size:
            return self.error > 5 and self.verdict == "good", self.error
        return self.verdict != "poor" or not self.highest_confidence < 0.5, 0.0


def section_in(folder: Path, name: str) -> jimg.Section | None:
    path = folder / f"{name}.sgy"
    with warnings.catch_warnings(action="ignore", category=jimg.JimgWarning):
        return jimg.read_section(path) if path.exists() else None


def eastings(section: jimg.Section) -> np.ndarray:
    return section.line.to_world(section.grid.x.values)[:, 0]


def values_at(section: jimg.Section, points: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
    """The section, or other `values` on its grid, at (x, time) points; held beyond its edges."""
    column = np.interp(points[:, 0], eastings(section), np.arange(section.grid.x.size))
    row = (points[:, 1] - section.grid.z.start) / section.grid.z.step
    return map_coordinates(
        section.values if values is None else values, [column, row], order=1, mode="nearest"
    )


def velocity_at(folder: Path, points: np.ndarray) -> np.ndarray:
    velocity = section_in(folder, "velocity")
    return np.full(len(points), np.inf) if velocity is None else values_at(velocity, points).astype(float)


def score(folder: Path, truth: Truth) -> Score:
    """`folder` is what `jimg image` wrote; `proving.json` in it adds what the proving ground measured."""
    found = np.nan_to_num(velocity_at(folder, truth.points), nan=np.inf, posinf=np.inf)
    confidence, uncertainty = section_in(folder, "confidence"), section_in(folder, "uncertainty")
    covered = water_error = np.nan
    if uncertainty is not None and found.size:
        covered = 100 * np.mean(np.abs(found - truth.velocity) <= 2 * values_at(uncertainty, truth.points))
    if truth.kind == "marine":
        water_error = 100 * np.median(np.abs(velocity_at(folder, _floor(truth)) / truth.water_velocity - 1))
    run, measured = (_json(folder / name) for name in ("run.json", "proving.json"))
    return Score(
        name=folder.name,
        truth=truth,
        errors=100 * (found / truth.velocity - 1),
        verdict=(run.get("quality") or {}).get("verdict", "none") if run else "failed",
        highest_confidence=np.nan if confidence is None else float(confidence.values.max()),
        covered=float(covered),
        water_error=float(water_error),
        multiple_in_image=multiple_in_image(folder, truth),
        multiple_change=measured.get("multiple_change", np.nan),
        primary_change=measured.get("primary_change", np.nan),
        seconds=measured.get("seconds", np.nan),
    )


def multiple_in_image(folder: Path, truth: Truth) -> float:
    """The image's envelope at twice the floor's time, over that on the buried reflectors.

    NaN where a primary lies within a period of the multiple all along the line.
    """
    image = section_in(folder, "image") if truth.kind == "marine" else None
    if image is None:
        return np.nan
    multiple, buried = _floor(truth) * (1, 2) + (0, truth.delay), truth.points[truth.reflector > 0]
    apart = np.abs(multiple[:, None] - buried)
    clear = ~((apart[..., 0] == 0) & (apart[..., 1] < 1 / truth.frequency)).any(1)
    if not clear.any():
        return np.nan
    envelope, lags = np.abs(hilbert(image.values)), np.linspace(-0.3, 0.3, 5) / truth.frequency
    unwanted, wanted = (
        np.median(np.max([values_at(image, points + np.array([0, lag]), envelope) for lag in lags], axis=0))
        for points in (multiple[clear], buried)
    )
    return float(unwanted / wanted)


def difference(folder: Path, truth: Truth, varied: Path, scale: float) -> np.ndarray:
    """In per cent at the true points, of the result of the same line varied, from the plain line's."""
    with np.errstate(invalid="ignore"):
        ratio = velocity_at(varied, truth.points * (scale, 1)) / scale / velocity_at(folder, truth.points)
    return np.where(np.isfinite(ratio) & (ratio > 0), 100 * np.abs(ratio - 1), np.inf)


def line_table(scores: Sequence[Score]) -> list[str]:
    """A row for each line, the worst first."""
    rows = ["seed  kind          error%   bias%  worst%  verdict   conf  2sd%  seconds  what is in it"]
    for s in sorted(scores, key=lambda s: s.badness, reverse=True):
        bias, worst = (np.median(s.errors), np.abs(s.errors).max()) if s.errors.size else (np.nan, np.nan)
        words = [s.truth.engine] * (s.truth.engine != "rays") + s.truth.traits
        row = (
            f"{s.name:>4}  {s.truth.kind:12} {s.error:7.2f} {bias:7.2f} {worst:7.1f}  {s.verdict:8}"
            f" {s.highest_confidence:5.2f} {s.covered:5.0f} {s.seconds:8.0f}  {', '.join(words)}"
        )
        if s.truth.kind == "marine":
            row += (
                f"\n{'':6}water {s.water_error:.2f} %, first multiple {s.multiple_change:.1f} dB, primaries "
                f"{s.primary_change:.1f} dB; multiple over primaries in the image {s.multiple_in_image:.2f}"
            )
        rows.append(row.replace("nan", "  -"))
    return rows


def summary(scores: Sequence[Score], differences: dict[str, list[float]] | None = None) -> list[str]:
    """The targets, met or missed. `differences` holds each line's median for each variation."""
    live, empty = [s for s in scores if s.errors.size], [s for s in scores if not s.errors.size]
    marine, errors = [s for s in scores if s.truth.kind == "marine"], [s.error for s in live]
    rows = [f"{'':50} {'lines':>9} {'target':>7} {'':6} {'median':>8} {'worst':>8}"]

    def add(what: str, passed: Sequence[bool], share: float, values: Sequence[float] = ()) -> None:
        met = "-" if not passed else "met" if np.mean(passed) >= share else "MISSED"
        spread = f"{np.median(values):8.2f} {max(values):8.2f}" if values else ""
        rows.append(
            f"{what:50} {f'{sum(passed)} of {len(passed)}':>9} {share:7.0%} {met:6} {spread}".rstrip()
        )

    def under(what: str, values: Sequence[float], limit: float, share: float = 1.0) -> None:
        known = [value for value in values if not np.isnan(value)]
        add(what, [value < limit for value in known], share, known)

    under("Median velocity error under 1 %", errors, 1, 0.8)
    under("Median velocity error under 2.5 %", errors, 2.5, 0.95)
    add("More than 5 % off: not good", [s.verdict != "good" for s in live if s.error > 5], 1)
    add("No reflection: poor", [s.verdict == "poor" for s in empty], 1)
    under("No reflection: confidence under 0.5 everywhere", [s.highest_confidence for s in empty], 0.5)
    add("Within 1 %: good", [s.verdict == "good" for s in live if s.error < 1], 0.8)
    under("Marine: water within 2 %", [s.water_error for s in marine], 2)
    under("Marine: first multiple changed by under -15 dB", [s.multiple_change for s in marine], -15)
    under("Marine: primaries kept within 1 dB", [abs(s.primary_change) for s in marine], 1)
    for variation, medians in (differences or {}).items():
        under(f"The same velocity within 1 %: {variation}", medians, 1)
    return [*rows, _coverage([s for s in live if not np.isnan(s.covered)])]


def _coverage(scores: Sequence[Score]) -> str:
    what, shares = "The truth within two standard deviations", [s.covered for s in scores]
    if not scores:
        return f"{what}: no uncertainty.sgy"
    pooled = np.average(shares, weights=[s.errors.size for s in scores])
    met = "met" if 85 <= pooled <= 99 else "MISSED"
    return (
        f"{what}: {pooled:.0f} % of the points (target 85 to 99, {met}); "
        f"the median line {np.median(shares):.0f} %, the worst {min(shares):.0f} %"
    )


def _floor(truth: Truth) -> np.ndarray:
    return truth.points[truth.reflector == 0] - (0, truth.delay)


def _json(path: Path) -> dict:
    return json.loads(path.read_text()) if path.exists() else {}
