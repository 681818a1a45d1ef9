"""`run.json`: what a command was given, what it chose and how long it took."""

import json
import platform
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

from jimg import __version__

FORMAT_VERSION = 1
_command_began = 0.0


def begin_command() -> None:
    """Starts the clock, before JAX is imported."""
    global _command_began
    _command_began = time.perf_counter()


class RunRecord:
    def __init__(self, command: str, inputs: Sequence[object]) -> None:
        self.began, self.timings = _command_began or time.perf_counter(), {}
        self.head = {
            "format_version": FORMAT_VERSION,
            "command": command,
            "started": datetime.now(UTC).isoformat(timespec="seconds"),
            "inputs": [_describe(given) for given in inputs],
        }

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        began = time.perf_counter()
        self.timings = self.timings or {"starting": round(began - self.began, 2)}
        yield
        self.timings[stage] = round(self.timings.get(stage, 0) + time.perf_counter() - began, 2)

    def write(self, path: Path, **contents: Any) -> None:
        import jax

        versions = {name: version(name) for name in ("jax", "jaxlib", "numpy", "scipy", "segyio")}
        whole = {
            **self.head,
            **contents,
            "versions": {"jimg": __version__, "python": platform.python_version(), **versions},
            "devices": {"backend": jax.default_backend(), "count": jax.device_count()},
            "timings": {**self.timings, "total": round(time.perf_counter() - self.began, 2)},
        }
        path.write_text(json.dumps(whole, indent=2, default=_plain) + "\n")


def _describe(given: object) -> dict[str, Any]:
    if isinstance(given, Path) and given.is_file():
        return {"path": str(given), "bytes": given.stat().st_size}
    return {"path": str(given)}


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)
