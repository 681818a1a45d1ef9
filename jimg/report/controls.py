"""The markup around a plot: its controls, which the scripts find by name, and its readout."""

import math
from collections.abc import Iterable
from html import escape
from typing import get_args

from jimg.report.parts import Gain, Plot

_AMPLITUDE_COLOURS = ("grey", "grey, reversed", "red-blue")
_LOAD = '<label class="button">Load picks <input name="load" type="file" accept=".csv" hidden></label>'
_NUMBER = '<input name="number" type="number" title="Type a number, and press Enter">'
_HEADERS = (
    '<details><summary>Trace headers of this record, as stored</summary><div class="headers"></div></details>'
)


def plot_markup(plot: Plot) -> str:
    panels, first = plot.every_panel, plot.frames[0].panels if plot.frames else ()
    widths = plot.widths or [1] * (len(plot.panels) + len(first))
    display = []
    for name, label, choices, chosen in (
        ("raster", "Show", max(([one.name for one in p.rasters] for p in panels), key=len), 0),
        (
            "overlay",
            "Overlay",
            ["none", *max(([one.name for one in p.overlays] for p in panels), key=len)],
            1,
        ),
    ):
        if len(choices) > 1:
            display.append(_select(name, label, choices, choices[chosen * plot.overlaid]))
    if any(one.colours is None for panel in panels for one in panel.rasters):
        display += [
            '<label>Clip <input name="clip" type="range" min="-5" max="3" step="0.1" value="0"></label>',
            _select("gain", "Gain", get_args(Gain), plot.gain),
            _select("colours", "Colours", _AMPLITUDE_COLOURS, "grey"),
            '<label><input name="wiggles" type="checkbox"> Wiggles</label>',
        ]
    display += [_button("whole", "Zoom out"), _button("picture", "PNG")]
    if plot.frames:
        numbered = plot.frames[0].number is not None
        display.append(
            f'<span class="frames"><label>{escape(plot.slider)} {_NUMBER * numbered}</label>'
            f'<input name="frame" type="range" aria-label="{escape(plot.slider)}" min="0" '
            f'max="{len(plot.frames) - 1}" value="{len(plot.frames) // 2}"> <output name="label"></output>'
            "</span>"
        )
    columns = " ".join(f"minmax(0, {width:g}fr)" for width in widths)
    rows = math.ceil((len(plot.panels) + len(first)) / len(widths))
    return (
        f'<form autocomplete="off"><div class="bar">{"".join(display)}</div>{_editor(plot)}'
        '<output name="missing" class="left-out"></output>'
        f'<div class="panels" style="grid-template-columns: {columns}; --height: {plot.height:d}px; '
        f'--rows: {rows:d}"></div><output name="readout" class="readout"></output>'
        f"{_HEADERS * any(frame.table for frame in plot.frames)}</form>"
        + (f'<p class="hint">{escape(plot.editor["hint"])}</p>' if plot.editor else "")
        + (f'<p class="left-out">Left out: {escape(" ".join(plot.left_out))}</p>' if plot.left_out else "")
    )


def _editor(plot: Plot) -> str:
    if not (editor := plot.editor):
        return ""
    series = editor.get("series", ())
    controls = [
        f'<label class="switch"><input name="editing" type="checkbox"> {escape(editor["action"])}</label>',
        _select("series", "Edge", series, series[0]) if series else "",
        _button("adopt", editor["adopt"]) if editor.get("adopt") else "",
        _button("clear", "Clear here"),
        _button("undo", "Undo"),
        _button("redo", "Redo"),
        _LOAD,
        *(
            f'<button type="button" class="save" value="{escape(name)}">Save {escape(name)}</button>'
            for name in editor["files"]
        ),
        '<output name="status"></output>',
    ]
    return f'<div class="bar editor">{"".join(controls)}</div>'


def _select(name: str, label: str, choices: Iterable[str], chosen: str) -> str:
    options = "".join(f"<option{' selected' * (one == chosen)}>{escape(one)}</option>" for one in choices)
    return f'<label>{label} <select name="{name}">{options}</select></label>'


def _button(name: str, label: str) -> str:
    return f'<button type="button" name="{name}">{escape(label)}</button>'
