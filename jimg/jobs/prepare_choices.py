"""What a user may set for `prepare`."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal

import numpy as np

from jimg.core.errors import InputError
from jimg.core.velocity import check_velocity

_SECONDS = ("max_static", "gap", "multiple_moveout")


@dataclass(frozen=True, kw_only=True, eq=False)
class PrepareChoices:
    """Settings in SI units. None leaves one to the data."""

    only: Collection[str] = ()
    skip: Collection[str] = ()
    include: Collection[str] = ()
    """Steps to add to the recipe."""
    setting: Literal["land", "marine"] | None = None
    source: Literal["vibroseis", "impulsive"] | None = None
    picks: np.ndarray | None = None
    """A first arrival for each trace, or NaN, in place of automatic ones."""
    pick_offset: float | None = None
    replacement_velocity: float | None = None
    band: tuple[float, float] | None = None
    gap: float | None = None
    max_static: float = 0.04
    multiple_moveout: float | None = None
    radon: Literal["sparse", "least-squares"] = "sparse"
    noise_velocity: float | None = None

    def __post_init__(self) -> None:
        for name in ("pick_offset", "replacement_velocity", "noise_velocity", *_SECONDS):
            value, most = getattr(self, name), 1 if name in _SECONDS else math.inf
            if value is not None and not 0 < value < most:
                unit = "of seconds, under 1" if name in _SECONDS else "in SI units"
                raise InputError(f"--{name.replace('_', '-')} is {value:g}; give a positive number {unit}.")
        for velocity in filter(None, (self.replacement_velocity, self.noise_velocity)):
            check_velocity(velocity)
        if self.band is not None and not 0 <= self.band[0] < self.band[1] < math.inf:
            raise InputError(f"--band is {self.band[0]:g} {self.band[1]:g}; give the lower end first.")
