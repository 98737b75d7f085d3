"""What a fit reports of the population: effects, joint tests and courses."""

from dataclasses import dataclass
from typing import NamedTuple

from ovb.base._types import Array

ALL = "all"  # the group of a row about the whole population
CONTRAST = "contrast"  # and of a row that --contrast asked for
LOG_THETA = "log theta"  # the term of the rows about the walks' precision


class Effect(NamedTuple):
    """A row of effects.csv: an average over the population, with its 95% interval and two-sided p-value."""

    term: str
    group: str  # "all", a group's name, "B - A" or "contrast"
    estimate: float
    se: float
    lower: float
    upper: float
    p: float
    df: float | None = None  # of estimate / se; a fit of format 2 lacks it


class JointTest(NamedTuple):
    """A row of tests.csv: the F test that several effects are all zero."""

    test: str
    f: float
    df1: int
    df2: float
    p: float


@dataclass(frozen=True, eq=False)
class Course:
    """A mean value over time: a group's, with its 95% band, or one subject's as observed."""

    name: str
    times: Array
    mean: Array
    band: Array | None = None  # (2, times)
