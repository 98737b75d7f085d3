"""Gross outliers: visits so far from the rest that they can only be mistakes, such as a code for "missing".

Real data have long tails, so distance alone does not make an outlier. It must lie several times as far out as
most do, and beyond a gap that parts it from them. Its visit is then set aside whole.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ovb.base._types import Array
from ovb.models._pooled import Fences
from ovb.models._summaries import Ragged
from ovb.study._subject import Subject

# The columns of a summary's `visits`. A subject with one value a visit has only the first.
TIME, LOW, HIGH, LOW_AT, HIGH_AT, MEAN = range(6)

# Times the upper quartile of the distances. For Gaussian values these are 5.8 and 6.9 standard deviations.
_FAR_VALUE = 5.0
_FAR_RESIDUAL = 6.0
_FAR_EXTREME = 3.0  # the distance of an image is that of its farthest value, which varies less
_GAP = 1.5  # the ratio of the nearest outlier's distance to the farthest ordinary one
_ALONE = 3.0  # and to the farthest of its own subject's ordinary residuals
_FAMILIAR = 2.5  # times as far out must a residual be whose value lies among other subjects' values
_FEWEST_VISITS = 12
_FEWEST_SUBJECTS = 10  # for all of one subject to be an outlier
_QUANTILE_SAMPLE = 200_000

# Given the visits kept and some subjects: every visit's residual, which is 0 for the other subjects.
Residuals = Callable[[Array, Array], Array]


@dataclass(frozen=True, eq=False)
class Visits:
    """Every visit of every subject, in order. NaN stands for a visit without data."""

    starts: Array  # (n + 1,)
    times: Array
    means: Array
    low: Array
    high: Array
    places: Array | None = None  # (2, visits): the locations of `low` and `high`

    @classmethod
    def of(cls, visits: Ragged, values: Array) -> "Visits":
        """`values` are those of the subjects who have one a visit."""
        if (visits.shapes[:, 1] == 1).all():
            return cls(visits.row_starts, visits.values, values, values, values)
        single = np.repeat(visits.shapes[:, 1] == 1, visits.shapes[:, 0])
        table = np.zeros((len(single), MEAN + 1))
        table[~single[:, None] | (np.arange(MEAN + 1) == TIME)] = visits.values
        table[np.ix_(single, np.array([LOW, HIGH, MEAN]))] = values[:, None]
        times, means, low, high = table.T[[TIME, MEAN, LOW, HIGH]]
        return cls(visits.row_starts, times, means, low, high, table.T[[LOW_AT, HIGH_AT]])

    @cached_property
    def seen(self) -> Array:
        return ~np.isnan(self.means)

    @cached_property
    def extremes(self) -> tuple[float, float]:
        return float(np.fmin.reduce(self.low)), float(np.fmax.reduce(self.high))

    def mean_gap(self) -> float:
        """Between a subject's visits; 1 where none has two."""
        steps = len(self.times) - (len(self.starts) - 1)
        return (
            float((self.times[self.starts[1:] - 1] - self.times[self.starts[:-1]]).sum() / steps)
            if steps
            else 1.0
        )

    def owners(self, visits: Array) -> Array:
        return np.searchsorted(self.starts, visits, side="right") - 1

    def counted(self, flags: Array) -> Array:
        """(n,) how many of each subject's visits are flagged."""
        return np.add.reduceat(flags, self.starts[:-1], dtype=np.int32)

    def distances(self, centre: float) -> Array:
        """Of each visit's farthest value; 0 where it has none."""
        distances = self.high - centre
        if self.low is self.high:
            np.abs(distances, out=distances)
        else:
            np.fmax(distances, centre - self.low, out=distances)
        return np.fmax(distances, 0, out=distances)

    def culprit(self, visit: int, fences: Fences) -> tuple[int, float]:
        """The location and the value that set a visit aside: its farthest from the study's centre."""
        side = int(self.high[visit] - fences.centre > fences.centre - self.low[visit])
        place = 0 if self.places is None else int(self.places[side, visit])
        return place, float((self.low, self.high)[side][visit])


def _quantile(values: Array, level: float) -> float:
    step = len(values) // _QUANTILE_SAMPLE
    sample = np.random.default_rng(0).choice(values, _QUANTILE_SAMPLE) if step > 1 else values
    return float(np.quantile(sample, level))


def _least(typical: Array, far: float) -> float:
    """The distance that lies far out for the `typical` ones; 0 where they are too few to tell."""
    return far * _quantile(typical, 0.75) if len(typical) >= _FEWEST_VISITS else 0.0


def _fence(distances: Array, least: float) -> float:
    """In the first gap among the `distances` from `least` on, or beyond them all."""
    outer = np.append(np.sort(distances[distances > least / _GAP]), np.inf)
    ends = np.maximum(_GAP * np.append(0, outer[:-1]), least)
    return float(ends[np.argmax(outer > ends)])


def value_fences(visits: Visits) -> Fences:
    centre = _quantile((visits.low + visits.high)[visits.seen] / 2, 0.5)
    distances = visits.distances(centre)
    least = _least(distances[visits.seen], _FAR_VALUE if visits.places is None else _FAR_EXTREME)
    reach = least and _fence(distances, least)
    # Whole visits that lie far out in several subjects are a cluster, not mistakes.
    whole = np.abs(visits.means - centre) > (reach or np.inf)
    counts = visits.counted(whole)
    subjects = len(visits.starts) - 1
    lost = subjects < _FEWEST_SUBJECTS and (counts == visits.counted(visits.seen)).any()
    if whole.any() and (lost or np.count_nonzero(counts) > 1 + (subjects >= 10 * _FEWEST_SUBJECTS)):
        reach = _GAP * float(distances[whole].max())
    return Fences(centre, reach)


def within_reach(visits: Visits, fences: Fences) -> Array:
    reach = fences.reach or np.inf
    if max(visits.extremes[1] - fences.centre, fences.centre - visits.extremes[0]) <= reach:
        return visits.seen
    return visits.seen & (visits.distances(fences.centre) <= reach)


def with_residual_fence(
    visits: Visits, fences: Fences, sizes: Array, beyond: Callable[[float], Array]
) -> Fences:
    """From the `sizes` of a fair sample of the residuals, and all those `beyond` a size. Others may be 0.

    An outlier drags its subject's other residuals along, so only each subject's largest is looked at.
    """
    if not (least := _least(sizes[sizes > 0], _FAR_RESIDUAL)):
        return fences
    largest = np.maximum.reduceat(beyond(least / _GAP), visits.starts[:-1])
    fence = _fence(largest, least)
    ordinary = within_reach(visits, fences) & np.repeat(largest <= fence, np.diff(visits.starts))
    low = visits.low.min(where=ordinary, initial=np.inf)
    high = visits.high.max(where=ordinary, initial=-np.inf)
    return replace(fences, residual=fence, low=float(low), high=float(high))


def kept_visits(visits: Visits, fences: Fences, residuals: Residuals, sizes: Array | None = None) -> Array:
    """The visits that have data and are no outliers. `sizes` are the first residuals, where known.

    A subject's largest residual goes first, until the rest are ordinary. If that would take half of its
    visits, the subject is only noisy, and keeps them all.
    """
    start = within_reach(visits, fences)
    if not fences.residual:
        return start
    sizes = residuals(start, np.arange(len(visits.starts) - 1)) if sizes is None else sizes
    suspects = np.unique(visits.owners(np.flatnonzero(sizes > fences.residual)))
    kept = start.copy()
    least = {}
    allowed = (visits.counted(start) - 1) // 2
    dropped = 0
    while len(suspects):
        spans = {i: slice(*visits.starts[i : i + 2]) for i in suspects}
        for i, span in spans.items():
            # With one degree of freedom all residuals are equal, and the farthest value is the suspect.
            tied = sizes[span] >= (1 - 1e-6) * sizes[span].max()
            worst = np.argmax(np.where(tied, np.abs(visits.means[span] - fences.centre), -1))
            kept[span.start + worst] = False
            least[i] = sizes[span.start + worst]
        sizes = residuals(kept, suspects)
        dropped = dropped + 1
        remaining = []
        for i, span in spans.items():
            left = sizes[span].max()
            gone = start[span] & ~kept[span]
            familiar = (
                fences.low <= visits.low[span][gone].min() and visits.high[span][gone].max() <= fences.high
            )
            needed = max(_ALONE * left, _FAMILIAR * fences.residual * familiar)
            if dropped > allowed[i] or (left <= fences.residual and least[i] < needed):
                kept[span] = start[span]
            elif left > fences.residual:
                remaining.append(i)
        suspects = np.array(remaining, np.int64)
    return kept


def visit_ranges(subject: Subject, means: Array) -> Array:
    """A summary's `visits`, given each visit's mean."""
    y = subject.y
    each = np.arange(len(means))
    low = y.argmin(axis=1)
    high = y.argmax(axis=1)
    for t in np.flatnonzero(np.isnan(y[each, low]) & ~np.isnan(means)):
        low[t] = np.nanargmin(y[t])
        high[t] = np.nanargmax(y[t])
    return np.array([subject.times, y[each, low], y[each, high], low, high, means]).T
