"""What a fit says about the population."""

from dataclasses import dataclass
from typing import NamedTuple

from ovb.base._types import Array


class Effect(NamedTuple):
    """A row of effects.csv: an average over the population, with its 95% interval and two-sided p-value."""

    term: str
    group: str  # "all", a group's name, or "B - A"
    estimate: float
    se: float
    lower: float
    upper: float
    p: float


@dataclass(frozen=True, eq=False)
class Course:
    """A mean value over time: a group's, with its 95% band, or one subject's as observed."""

    name: str
    times: Array
    mean: Array
    band: Array | None = None  # (2, times)
