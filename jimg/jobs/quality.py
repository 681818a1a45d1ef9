"""A verdict on a result, and the checks that it rests on."""

from dataclasses import dataclass
from typing import Any, Literal

Verdict = Literal["good", "doubtful", "poor"]


@dataclass(frozen=True)
class Check:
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


@dataclass(frozen=True)
class Quality:
    checks: tuple[Check, ...]

    @property
    def failed(self) -> list[Check]:
        """The gravest first."""
        return sorted((one for one in self.checks if not one.passed), key=lambda one: one.failure != "poor")

    @property
    def verdict(self) -> Verdict:
        return self.failed[0].failure if self.failed else "good"

    @property
    def sentence(self) -> str:
        if not self.failed:
            return f"good. The velocity passed all {len(self.checks)} checks at the events that fix it."
        more = len(self.failed) - 1
        return f"{self.verdict}. {self.failed[0].advice}" + f" {more} more of the checks failed." * bool(more)

    def record(self) -> dict[str, Any]:
        """As plain values."""
        checks = [
            {
                "name": one.name,
                "value": one.value,
                "limit": one.limit,
                "passed": one.passed,
                "meaning": one.meaning,
            }
            | ({} if one.passed else {"advice": one.advice})
            for one in self.checks
        ]
        return {"verdict": self.verdict, "checks": checks}
