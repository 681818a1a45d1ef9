"""The report: one HTML file that needs no other."""

import hashlib
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from html import escape
from importlib.resources import files
from typing import Any, NamedTuple

from jimg.report.controls import plot_markup
from jimg.report.packing import Packer
from jimg.report.parts import LINKED, Panel, Plot
from jimg.report.thinning import fitted

# Each comes after those that it imports.
_SCRIPTS = "arrays gain painting panel figure headers tables velocity arrivals mute keeping editor plot main"
# The browser itself then refuses any request.
_POLICY = (
    "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data: blob:; "
    "form-action 'none'; base-uri 'none'"
)
_HELP = "Drag to zoom · Shift-drag to pan · Ctrl-wheel to zoom at the pointer · Double-click to zoom out"


@dataclass(frozen=True)
class Block:
    """A part of the page. The title and the caption are text; `html` is markup, already escaped."""

    title: str
    caption: str
    html: str
    plot: Plot | None = None


class Failure(NamedTuple):
    """A failed check or another doubt, which leads to its place in the first section of the page."""

    text: str
    x: Sequence[float] | None = None
    z: Sequence[float] | None = None
    """The sides of a box; None for the whole image."""


def plot_block(title: str, caption: str, *panels: Panel, **options: Any) -> Block:
    """An interactive plot. `panels` builds the usual panels, and the options are those of `Plot`."""
    return Block(title, caption, "", Plot(panels, **options))


def table_block(title: str, caption: str, rows: Mapping[str, Any]) -> Block:
    cells = (
        f"<tr><th>{escape(name)}</th><td>{escape(as_text(value))}</td></tr>" for name, value in rows.items()
    )
    return Block(title, caption, f"<table>{''.join(cells)}</table>")


def text_block(title: str, caption: str, text: str) -> Block:
    return Block(title, caption, f"<pre>{escape(text)}</pre>")


def as_text(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(as_text, value))
    if isinstance(value, Mapping):
        return "; ".join(f"{name}: {as_text(part)}" for name, part in value.items())
    return f"{value:.5g}" if isinstance(value, float) else "none" if value is None else str(value)


def render(
    title: str,
    blocks: Iterable[Block],
    notes: Sequence[str] = (),
    verdict: tuple[str, str] | None = None,
    failures: Sequence[Failure] = (),
) -> bytes:
    """The whole page, as UTF-8. `verdict` is a word, which sets the colour, and a sentence."""
    blocks, packer = list(blocks), Packer()
    plots = fitted([block.plot for block in blocks if block.plot])
    waiting, parts = iter(plots), []
    for k, block in enumerate(blocks):
        drawn = plot_markup(plot := next(waiting)) + packer.script(plot) if block.plot else ""
        head = f"<h2>{escape(block.title)}</h2><p>{escape(block.caption)}</p>"
        parts.append(f'<section id="part{k}">{head}{block.html}{drawn}</section>\n')
    links = "".join(f'<a href="#part{k}">{escape(block.title)}</a>' for k, block in enumerate(blocks))
    told = {failure.text for failure in failures}
    remarks = "".join(f"<li>{escape(note)}</li>" for note in notes if note not in told)
    page = (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="generator" content="jimg">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">'
        f"<title>{escape(title)}</title><style>{_web('page.css')}</style></head>\n"
        f'<body data-linked="{escape("|".join(LINKED))}"><h1>{escape(title)}</h1>'
        f"{_banner(verdict, failures, packer)}<nav>{links}</nav>\n"
        + (f'<ul class="notes">{remarks}</ul>\n' if remarks else "")
        + f'<p class="hint">{_HELP}<noscript>. The plots need JavaScript.</noscript></p>' * bool(plots)
        + "".join(parts)
    )
    # A file name can hold bytes that are not text.
    body = page.encode(errors="replace") + packer.arrays()
    # The browser keeps a reader's picks under this name, so they return to no other page.
    name = b'<meta name="picks" content="jimg %b">' % hashlib.sha256(body).hexdigest().encode()
    return body.replace(b"<title>", name + b"<title>", 1) + _scripts() * bool(plots) + b"</body></html>\n"


def _banner(verdict: tuple[str, str] | None, failures: Sequence[Failure], packer: Packer) -> str:
    if not verdict:
        return ""
    items = "".join(
        f'<li>{escape(one.text)} <button type="button" class="place">Show where</button>'
        f"{packer.script({'x': one.x, 'z': one.z})}</li>"
        for one in failures
    )
    listed = f"<ul>{items}</ul>" if items else ""
    return f'<div class="verdict {escape(verdict[0])}"><p>Verdict: {escape(verdict[1])}</p>{listed}</div>'


def _web(name: str) -> str:
    return files("jimg.report").joinpath("web", name).read_text(encoding="utf-8")


@cache
def _scripts() -> bytes:
    """Plotly's own, and ours as one module, since a page on a disk may not import any."""
    plotly = files("plotly").joinpath("package_data", "plotly.min.js").read_bytes()
    ours = "\n".join(_web(f"{name}.js") for name in _SCRIPTS.split())
    ours = re.sub(r"^import [^;]*;|^export ", "", ours, flags=re.MULTILINE)
    return b'<script>%b</script>\n<script type="module">%b</script>\n' % (plotly, ours.encode())
