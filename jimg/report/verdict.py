"""A verdict and its checks, from the record that run.json keeps of them."""

from collections.abc import Mapping, Sequence
from typing import Any

from jimg.report.page import Block, Failure, render, table_block

Record = Mapping[str, Any]
"""`verdict`; `checks`, each with its name, value, limit, passed, and perhaps advice and a place; and perhaps
the places where the velocity is `unfixed`."""
_MEANINGS = {
    "doubtful": "Look at these places before you rely on the result.",
    "poor": "Do not rely on this result.",
}


def judged_page(title: str, quality: Record, blocks: Sequence[Block], notes: Sequence[str] = ()) -> bytes:
    """The verdict first, with a way to each place that is in doubt; the checks follow the first block."""
    checks, word = quality["checks"], str(quality["verdict"])
    failures = [_failure(check) for check in checks if not check["passed"]]
    sentence = f"{word}. The velocity passed all {len(checks)} checks at the events that fix it."
    if failures:
        sentence = f"{word}. {len(failures)} of the {len(checks)} checks failed. {_MEANINGS.get(word, '')}"
    rows = {
        one["name"]: f"{'ok' if one['passed'] else 'FAILED'}: {one['value']:.3g} (limit {one['limit']:g}) "
        f"{one.get('meaning', '')}"
        for one in checks
    }
    blocks = [*blocks[:1], table_block("Checks", "What the verdict rests on.", rows), *blocks[1:]]
    return render(
        title, blocks, notes, (word, sentence), [*failures, *map(_unfixed, quality.get("unfixed", ()))]
    )


def _failure(check: Record) -> Failure:
    place = check.get("place") or {}
    sides = place.get("x"), place.get("time", place.get("depth"))
    return Failure(check.get("advice") or check["name"], *sides)


def _unfixed(place: Record) -> Failure:
    sides = place["x"], place["time"]
    where = "x = {:.0f} to {:.0f} m and {:.3g} to {:.3g} s".format(*sides[0], *sides[1])
    return Failure(f"The data do not fix the velocity at {where}.", *sides)
