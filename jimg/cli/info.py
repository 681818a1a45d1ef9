"""`jimg info`."""

from json import dumps
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from jimg.cli.options import ReadOptions


def info(
    data: list[Path],
    /,
    *,
    json: Annotated[bool, Parameter(negative=())] = False,
    options: ReadOptions | None = None,
) -> None:
    """Summarise seismic files: their traces, time axis, amplitudes and geometry.

    Parameters
    ----------
    data
        SEG-Y or SU files, or a folder of them.
    json
        Print JSON, in seconds and metres.
    """
    from jimg.io.summary import summarise

    options = options or ReadOptions()
    summary = summarise(data, dt=options.dt, spacing=options.spacing, header_bytes=options.header_bytes)
    print(dumps(summary, indent=2) if json else _as_text(summary))


def _as_text(summary: dict[str, Any]) -> str:
    files, geometry = summary["files"], summary["geometry"]
    step, start, unit = ("dz", "z0", "m") if "dz" in summary else ("dt", "t0", "s")
    interval = f"{summary[step]:g} {unit}" if summary[step] else "an unknown interval (give --dt)"
    finite = summary["peak"] is not None
    rows = [
        ("files", files[0] + (f" and {len(files) - 1} more" if files[1:] else "")),
        ("format", "; ".join(summary["formats"])),
        ("traces", summary["traces"]),
        ("samples", f"{summary['samples']} at {interval}, from {summary[start]:g} {unit}"),
        (
            "amplitude",
            f"peak {summary['peak']:.6g}, rms {summary['rms']:.6g}" if finite else "none is finite",
        ),
        ("geometry", f"{geometry['dimensions']}-D, from {geometry['from']}" if geometry else "none"),
    ]
    if geometry:
        rows.append(
            ("stations", "{sources} sources, {receivers} receivers, {traces} traces".format(**geometry))
        )
        for name in ("easting", "northing", "elevation", "offset", "midpoint"):
            if geometry[name]:
                rows.append((name, "{:.1f} to {:.1f} m".format(*geometry[name])))
    rows += [("note", note) for note in summary["notes"]]
    # A file name can hold control characters, and bytes that are not text at all.
    lines = (f"{name:<10} {value}" for name, value in rows)
    return "\n".join("".join(c if c.isprintable() else "?" for c in line) for line in lines)
