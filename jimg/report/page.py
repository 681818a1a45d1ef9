"""The report: one HTML file that needs no other."""

import base64
import io
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

from matplotlib.figure import Figure

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2126 }
body { max-width: 1200px; margin: 2rem auto; padding: 0 1rem }
h1 { overflow-wrap: anywhere } h2 { margin: 2rem 0 0.2rem } p { margin: 0.2rem 0 0.8rem; color: #4a535c }
nav a { margin-right: 1rem; white-space: nowrap; display: inline-block } img { max-width: 100% }
table { border-collapse: collapse } th { font-weight: 600; white-space: nowrap; vertical-align: top }
th, td { text-align: left; padding: 0.15rem 1.5rem 0.15rem 0; border-bottom: 1px solid #e3e6e9 }
td { overflow-wrap: anywhere } ul.notes { background: #fff7e0; padding: 0.6rem 2rem }
p.verdict { font-size: 1.2rem; color: #1c2126; padding: 0.8rem 1rem; border-left: 0.5rem solid }
p.good { background: #e4f5e7; border-color: #2a8a43 }
p.doubtful { background: #fff2cc; border-color: #c98a00 }
p.poor { background: #fde3e1; border-color: #c0342b }
"""


@dataclass(frozen=True)
class Block:
    """A part of the page. The title and the caption are text; `html` is markup, already escaped."""

    title: str
    caption: str
    html: str


def data_url(figure: Figure) -> str:
    """The figure as an image inside the page."""
    buffer = io.BytesIO()
    # Left to `savefig`, the layout would cost a second drawing, and would change between frames.
    if (layout := figure.get_layout_engine()) is not None:
        layout.execute(figure)
        figure.set_layout_engine(None)
    figure.savefig(buffer, format="jpeg", dpi=110, pil_kwargs={"quality": 90, "subsampling": 0})
    return "data:image/jpeg;base64," + base64.b64encode(buffer.getvalue()).decode()


def figure_block(title: str, caption: str, figure: Figure) -> Block:
    return Block(title, caption, f'<img src="{data_url(figure)}" alt="{escape(title)}">')


def table_block(title: str, caption: str, rows: Mapping[str, Any]) -> Block:
    cells = (
        f"<tr><th>{escape(name)}</th><td>{escape(as_text(value))}</td></tr>" for name, value in rows.items()
    )
    return Block(title, caption, f"<table>{''.join(cells)}</table>")


def as_text(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(as_text, value))
    return f"{value:.5g}" if isinstance(value, float) else "none" if value is None else str(value)


def render(
    title: str, blocks: Iterable[Block], notes: Sequence[str] = (), verdict: tuple[str, str] | None = None
) -> bytes:
    """The whole page, as UTF-8. `verdict` is a word, which sets the colour, and a sentence."""
    blocks = list(blocks)
    links = "".join(f'<a href="#part{k}">{escape(block.title)}</a>' for k, block in enumerate(blocks))
    banner = f'<p class="verdict {escape(verdict[0])}">Verdict: {escape(verdict[1])}</p>' if verdict else ""
    remarks = "".join(f"<li>{escape(note)}</li>" for note in notes)
    parts = "\n".join(
        f'<h2 id="part{k}">{escape(block.title)}</h2><p>{escape(block.caption)}</p>{block.html}'
        for k, block in enumerate(blocks)
    )
    page = (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head>\n"
        f"<body><h1>{escape(title)}</h1>{banner}<nav>{links}</nav>\n"
        + (f'<ul class="notes">{remarks}</ul>\n' if notes else "")
        + f"{parts}\n</body></html>\n"
    )
    # A file name can hold bytes that are not text.
    return page.encode(errors="replace")
