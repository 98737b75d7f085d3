"""What a sample of the subjects' voxels says of a whole study of images."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ovb.base._types import Array

_STUDY_VALUES = 4_000_000  # that are read before a fit, unless the few subjects that always are have more
_MOST_SUBJECTS = 200
_SUBJECT_VALUES = 50_000  # that are searched for a background
_BACKGROUND = 0.05  # the least share of voxels that counts as one
_ABOVE_NEXT = 5  # times as frequent as any other value, which tells it from the mode of whole numbers
_ROUNDING = 1e-9  # of an image's largest value, below which a value counts as 0


def chosen(sizes: Mapping[int, int], values: int) -> list[int]:
    """All subjects of a small study, and a few of a large one. A subject's files hold up to `values`.

    Those without a mask, and then those with the largest, are the likeliest to have a background.
    """
    order = sorted(sizes, key=lambda index: -sizes[index])
    count = max(min(3, math.ceil(len(order) / 20)), min(_STUDY_VALUES // values, _MOST_SUBJECTS, len(order)))
    return [order[place * len(order) // count] for place in range(count)]


class Background(NamedTuple):
    """A value that many voxels of a visit have."""

    visit: int
    value: float
    share: float
    exact: bool  # or only up to rounding


def _suspects(sample: Array) -> list[int]:
    """The visits at which some value is frequent enough for a closer look."""
    sizes = np.abs(sample)
    faint = sizes < _ROUNDING * np.fmax.reduce(sizes, axis=1, keepdims=True)
    ordered = np.sort(np.where(faint, 0, sample))
    run = max(_ABOVE_NEXT, int(_BACKGROUND * (sample.shape[1] - np.isnan(sample).sum(axis=1).max())))
    return np.flatnonzero((ordered[:, run:] == ordered[:, :-run]).any(axis=1)).tolist()


def _background(visit: int, values: Array) -> Background | None:
    values = values[~np.isnan(values)]
    faint = np.abs(values) < _ROUNDING * np.abs(values).max(initial=0)
    distinct, counts = np.unique(np.where(faint, 0, values), return_counts=True)
    second = np.partition(np.append(counts, [1, 1]), -2)[-2]
    if counts.max(initial=0) <= max(_BACKGROUND * len(values), _ABOVE_NEXT * second):
        return None
    value = float(distinct[counts.argmax()])
    return Background(visit, value, counts.max() / len(values), value != 0 or not values[faint].any())


@dataclass(frozen=True)
class Glance:
    """One subject's values."""

    low: float
    high: float
    missing: float  # a share
    visits: int
    backgrounds: list[Background]

    @classmethod
    def at(cls, y: Array) -> Glance:
        count = max(_SUBJECT_VALUES // len(y), 500)
        sample = y if y.shape[1] <= count else y[:, np.random.default_rng(0).choice(y.shape[1], count, False)]
        found = [one for visit in _suspects(sample) if (one := _background(visit, sample[visit]))]
        flat = y.reshape(-1)
        low, high = float(np.fmin.reduce(flat)), float(np.fmax.reduce(flat))
        return cls(low, high, float(np.isnan(y).mean()), len(y), found)

    def doubt(self, name: str, times: list[str], masked: bool, noun: str) -> str:
        """The warning for a subject that has a background."""
        first = self.backgrounds[0]
        same = [one for one in self.backgrounds if one.value == first.value]
        when = "at every visit" if len(same) == self.visits else f"at time {times[first.visit]}"
        fixes = ["give a tighter mask" if masked else "name a mask in the column 'mask'"]
        if first.share == 1 and len(same) < self.visits:
            fixes = ["leave that image out"]
        if len(same) == len(self.backgrounds) and all(one.exact for one in same):
            fixes.append(f"give --missing image={first.value:.17g}")
        return (
            f"{first.share:.0%} of the {noun} of subject {name!r} are {first.value:.9g} {when}, and are "
            f"fitted as data; if that is background, {', or '.join(fixes)}"
        )
