"""The text header of jimg's own SEG-Y files, whose NAME=value facts hold what SEG-Y has no field for."""

import re
import textwrap
from collections.abc import Iterable, Mapping
from dataclasses import replace

from jimg import __version__
from jimg.io.inputs import check_format_version
from jimg.io.traces.layout import IEEE, TraceBlock

FORMAT_VERSION = 1
_WIDTH = 76


def text_header(facts: Mapping[str, object], description: str, revision: int = 1) -> bytes:
    """Forty EBCDIC cards: the format version, one card for each fact, then the description."""
    plain = re.sub(r"[^ -~]", "?", " ".join(description.split()))
    cards = [
        f"JIMG FORMAT {FORMAT_VERSION}, WRITTEN BY JIMG {__version__}",
        *(f"{name}={value}" for name, value in facts.items()),
        "",
        *textwrap.wrap(plain, _WIDTH),
    ][:38]
    cards += [""] * (38 - len(cards))
    cards += ["SEG Y REV1" if revision == 1 else "SEG-Y_REV2.0", "END TEXTUAL HEADER"]
    return "".join(f"C{row:2} {card:{_WIDTH}}" for row, card in enumerate(cards, 1)).encode("cp037")


def padding_facts(count: int, samples: int, later: float) -> dict[str, str]:
    """The fact that a trace's first `count` samples are padding, and the rest start `later` than stated."""
    return {"PADDING": f"{count} of {samples} samples, start + {later:.10g}"}


def unpadded(block: TraceBlock) -> TraceBlock:
    """The block without the padding that jimg put first, unless another program has cut the traces since."""
    padding = re.fullmatch(
        rf"([0-9]{{1,4}}) of {block.samples} samples, start \+ (-?[0-9]{{1,5}}(\.[0-9]+)?(e-[0-9]+)?)",
        read_facts(block).get("PADDING", ""),
    )
    if not padding or block.format != IEEE or (count := int(padding[1])) >= block.samples:
        return block
    header_size = block.header_size + 4 * count
    return replace(block, header_size=header_size, samples=block.samples - count, later=float(padding[2]))


def read_facts(block: TraceBlock) -> dict[str, str]:
    """The facts of a file that jimg wrote; none for any other file."""
    cards = [*(card.strip() for card in block.cards), ""]
    if not (version := re.match(r"JIMG FORMAT ([0-9]+)", cards[0])):
        return {}
    check_format_version(block.path, int(version[1]), FORMAT_VERSION)
    return {name: value for name, _, value in (card.partition("=") for card in cards[1 : cards.index("")])}


def prepared_steps(blocks: Iterable[TraceBlock]) -> list[str] | None:
    """The steps that `jimg prepare` lists in the text headers; None if it did not write the files."""
    steps = None
    for text in dict.fromkeys("".join(block.cards) for block in blocks):
        if listed := re.search(r"Prepared:([a-z,\- ]*)\.", text):
            steps = [*(steps or ()), *filter(None, listed[1].replace(" ", "").split(","))]
    return steps
