"""Plots as JSON, and their arrays as text that the page decodes only when it draws them."""

import base64
import json
import math
from collections.abc import Mapping
from dataclasses import is_dataclass
from typing import Any

import numpy as np

from jimg.report.parts import Raster

# Half floats keep three digits over nine decades below this.
_PEAK = 60000.0
_SAMPLED, _WIDEST_RANGE = 100_000, 1e6


class Packer:
    """Gathers a page's arrays. Equal ones are stored once."""

    def __init__(self) -> None:
        self._numbers: dict[bytes, int] = {}

    def script(self, value: Any) -> str:
        # With no "<" in it, no text can end the element.
        text = json.dumps(self._plain(value), separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
        return f'<script type="application/json">{text}</script>'

    def arrays(self) -> bytes:
        element = b'<script type="application/octet-stream" id="array%d">%b</script>\n'
        return b"".join(element % (number, base64.b64encode(raw)) for raw, number in self._numbers.items())

    def _plain(self, value: Any) -> Any:
        if isinstance(value, Raster):
            rest = {name: part for name, part in vars(value).items() if name != "values"}
            return self._plain(rest) | self._samples(value)
        if is_dataclass(value):
            return self._plain(vars(value))
        if isinstance(value, Mapping):
            return {name: self._plain(part) for name, part in value.items()}
        if isinstance(value, list | tuple):
            return [self._plain(part) for part in value]
        if np.ndim(value):
            kind = {"float16": "f4", "float32": "f4", "int32": "i4"}.get(value.dtype.name, "f8")
            return self._stored(np.asarray(value), kind)
        value = value.item() if hasattr(value, "item") else value
        return None if isinstance(value, float) and not np.isfinite(value) else value

    def _stored(self, values: np.ndarray, kind: str, **decoding: float) -> dict[str, Any]:
        """A value is `zero + scale * stored`, or with a `bend`, `scale * sinh(bend * stored)`."""
        number = self._numbers.setdefault(values.astype(f"<{kind}").tobytes(), len(self._numbers))
        return {"array": number, "kind": kind, **decoding}

    def _samples(self, raster: Raster) -> dict[str, Any]:
        values = np.asarray(raster.values)
        finite = np.isfinite(values)
        known = values.ravel() if finite.all() else values[finite]
        low, high = (float(known.min()), float(known.max())) if known.size else (0.0, 1.0)
        limits = raster.limits
        if limits is None and raster.colours:
            limits = (low, high) if high > low else (low - (abs(low) / 100 or 1), low + (abs(low) / 100 or 1))
        peak, values = max(-low, high) or 1.0, np.where(finite, values, np.nan)
        if not raster.rough:
            stored = self._stored(values / peak * _PEAK, "f2", scale=peak / _PEAK)
        elif raster.colours:
            zero, step = (low + high) / 2, (high - low) / 254 or 1.0
            stored = self._stored(_levels((values - zero) / step), "i1", scale=step, zero=zero)
        else:
            # Levels that grow with the amplitude, so that a gain still finds the weak events.
            sizes = np.abs(known[:: known.size // _SAMPLED | 1])
            knee = max(float(np.quantile(sizes[sizes > 0], 0.25)) if sizes.any() else 0, peak / _WIDEST_RANGE)
            bend = math.asinh(peak / knee) / 127
            stored = self._stored(_levels(np.arcsinh(values / knee) / bend), "i1", scale=knee, bend=bend)
        return {"values": stored, "limits": self._plain(limits)}


def _levels(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(values.round().clip(-127, 127), nan=-128)
