"""The outlier rule, which every output and every forecast follows.

A value is *suspect* if it lies beyond a gap in the study's tail that the tail's own length cannot explain
(`_limit`): far from all other values, or from its subject's visits before and after. It is cleared if a
neighbouring visit confirms it, or if the design or its subject's line explains it. Otherwise it is

    set aside   if it is a code such as -99, or is very far out and the visits on both sides contradict it,
                or lies some twenty standard deviations out;
    named       and kept, in every other case, such as a collapse at the last visit.

The fences are known only once all subjects are read. So an image nominates the values that stand out within
its own subject (`nominees`), and is summarised both with and without them.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np

from ovb.base._types import Array
from ovb.kernels._small import generalised_inverse
from ovb.models._quadratic import estimable
from ovb.models._summaries import Ragged
from ovb.study._subject import Subject

# The columns of a summary's `visits`. A subject with one value a visit has only the first.
TIME, LOW, HIGH, LOW_AT, HIGH_AT, MEAN = range(6)
ORDINARY, NAMED, STRAY, NEVER = range(4)  # verdicts; no value reaches the last

GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples, modulo 1, are spread more evenly than any others
_SIDES = (-1, 1)
# Distances are in units of their upper quartile, which for Gaussian values is 1.15 standard deviations.
_FAR = 5.0  # no nearer value is suspect
_GROSS = 20.0  # a value that nothing confirms or contradicts is set aside from here on
_EXTREME = 2.0  # an image's farthest value lies about this many times as far out as any one value
# For naming and for setting aside: the chance of so wide a gap in a Pareto tail, and the narrowest gap.
_NAMING = (0.02, 1.5)
_STRAYING = (0.002, 2.0)
_NOMINATING = (0.1, 1.5)  # more liberal, since the study has the last word
_TAIL = 20  # values that show how long a tail is
_CONFIRMS = 1 / 3  # of a suspect's distance: a neighbour that far out confirms it
_SEVERAL = 3  # subjects who share a feature, so that it is no mistake
_FEWEST_VISITS = 12  # in a study, for it to have fences
_STUDY_SAMPLE = 200_000  # values for the quantiles
_IMAGE_SAMPLE = 512
_PILED_SHARE = 0.03  # at the least or greatest value, for a warning
_PILED_VALUES = 10
_CODE_SIZES = [99, 99.9, 999.9, 777, 888, 997, 998, 8888, 9998, 32767, 32768, *(10 ** np.arange(3, 9) - 1)]
_CODES = np.sort(np.array([-9, *_CODE_SIZES, *np.negative(_CODE_SIZES)], np.float32))


def _is_code(values: Array) -> Array:
    """Whether each is a number that commonly stands for "missing", in single precision."""
    values = np.asarray(np.clip(values, -1e30, 1e30), np.float32)
    return np.asarray(_CODES.take(_CODES.searchsorted(values), mode="clip") == values)


@lru_cache(maxsize=4)
def _sampled_places(size: int, among: int) -> Array:
    """Spread evenly, whatever the width of an image."""
    return np.sort((np.arange(size) * GOLDEN % 1 * among).astype(np.int64))


def _sample(values: Array, size: int) -> Array:
    """At most about `size` of the observed values."""
    some = values.ravel()
    if some.size > 2 * size:
        some = some.take(_sampled_places(size, some.size))
    return some[~np.isnan(some)].astype(float)


def _quartile(distances: Array) -> float:
    """The upper one, of those that are not zero."""
    distances = distances[distances > 0]
    place = 3 * (len(distances) - 1) // 4
    return float(np.partition(distances, place)[place]) if len(distances) else 0.0


def _limit(distances: Array, scale: float, chance: float, narrowest: float) -> float:
    """The distance beyond which a value does not belong to the tail of these `distances`.

    In a Pareto tail the next value's logarithm exceeds the last one's by an exponential amount. Its mean is
    estimated from the m values before it (Hill, 1975), so it exceeds c estimates with the chance
    (1 + c / m)^-m. Skewed laws therefore get wide limits, and lighter tails than Pareto's safe ones. The
    limit is that of the innermost gap so wide, or else that beyond the last value.
    """
    tail = min(_TAIL, len(distances) // 3)
    far = min(int(np.count_nonzero(distances > _FAR * scale)), len(distances) - tail - 1)
    top = np.sort(np.partition(distances, -far - tail - 1)[-far - tail - 1 :])[::-1]
    logs = np.log(np.maximum(top, 0).astype(float) + scale)
    lengths = np.convolve(logs[:-1], np.full(tail, 1 / tail), "valid") - logs[tail:]
    gaps = np.maximum(tail * (chance ** (-1 / tail) - 1) * lengths, math.log(narrowest))
    limits = np.maximum(np.exp(logs[: far + 1] + np.minimum(gaps, 100)) - scale, _FAR * scale)
    return float(limits[np.flatnonzero(np.append(np.inf, top[:far]) > limits)[-1]])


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


def nominees(y: Array, ranges: Array) -> Array:
    """(m, 3): the visit, location and value of each value that stands out alone in a subject's images."""
    found = [np.empty((0, 3))]
    sample = _sample(y, _IMAGE_SAMPLE)
    sample = np.sort(sample[~_is_code(sample)])
    centre = sample[len(sample) // 2] if len(sample) else 0.0
    scale = _quartile(np.abs(sample - centre)) if len(sample) >= _SEVERAL else 0.0
    for side, column in zip(_SIDES, (LOW, HIGH), strict=True):
        if not scale or not (side * (ranges[:, column] - centre) > _FAR * scale).any():
            continue
        distances = side * (y - y.dtype.type(centre))
        visits, places = np.nonzero(distances > _FAR * scale)
        values = y[visits, places]
        own = distances[visits, places]
        coded = _is_code(values)
        distances[visits[coded], places[coded]] = np.nan
        outer = distances[distances > _FAR / 2 * scale]  # in a large image, these hold the whole tail
        outer = outer if len(outer) > len(own) + 3 * _TAIL else distances[~np.isnan(distances)]
        far = own > _limit(outer, scale, *_NOMINATING)
        if not (far | coded).any():
            continue
        rows = np.flatnonzero(~np.isnan(ranges[:, MEAN]))  # the visits with data
        for step in _SIDES:
            beside = np.searchsorted(rows, visits) + step
            other = np.where(
                (beside >= 0) & (beside < len(rows)), distances[rows[beside % len(rows)], places], 0
            )
            far &= ~(other > _CONFIRMS * own) | _repeats_code(own, other, scale)
        chosen = far | coded
        # A visit that stands out as a whole is judged as one.
        whole = np.bincount(visits[chosen], minlength=len(y)) > 0.75 * np.count_nonzero(~np.isnan(y), axis=1)
        found.append(np.column_stack([visits, places, values])[chosen & ~whole[visits]])
    return np.concatenate(found)


def _repeats_code(distances: Array, beside: Array, scale: float) -> Array:
    """The same gross number twice is an unfamiliar code, and confirms nothing."""
    return (distances == beside) & (distances > 1.25 * _GROSS * scale)


def piles(y: Array, ranges: Array, observations: int) -> Array:
    """A subject's least and greatest value, and about how many values equal each."""
    ends = np.array([np.fmin.reduce(ranges[:, LOW]), np.fmax.reduce(ranges[:, HIGH])])
    sample = _sample(y, _IMAGE_SAMPLE)
    return np.append(ends, (sample == ends[:, None]).sum(axis=1) * observations / max(len(sample), 1))


def blanked(subject: Subject, visits: Array, locations: Array | slice) -> Subject:
    """A copy, with these values missing."""
    subject = copy.copy(subject)
    subject.y = subject.y.copy()
    subject.y[visits, locations] = np.nan
    return subject


@dataclass(frozen=True, eq=False)
class Visits:
    """Every visit of every subject, in order. NaN stands for a visit without data."""

    starts: Array  # (n + 1,)
    times: Array
    means: Array
    low: Array
    high: Array
    places: Array | None = None  # (2, visits): the locations of `low` and `high`; None for single values
    design: Callable[[Array], Array] | None = None  # some subjects -> the mean row at each of their visits
    nominated: Array | None = None  # (2, visits): whether `low` and `high` are `nominees`

    @classmethod
    def of(cls, visits: Ragged, values: Array, design: Callable[[Array], Array] | None) -> Visits:
        """`values` are those of the subjects who have one a visit."""
        if (visits.shapes[:, 1] == 1).all():
            return cls(visits.row_starts, visits.values, values, values, values, None, design)
        single = np.repeat(visits.shapes[:, 1] == 1, visits.shapes[:, 0])
        table = np.zeros((len(single), MEAN + 1))
        table[~single[:, None] | (np.arange(MEAN + 1) == TIME)] = visits.values
        table[np.ix_(single, np.array([LOW, HIGH, MEAN]))] = values[:, None]
        times, means, low, high = table.T[[TIME, MEAN, LOW, HIGH]]
        return cls(visits.row_starts, times, means, low, high, table.T[[LOW_AT, HIGH_AT]], design)

    @cached_property
    def seen(self) -> Array:
        return ~np.isnan(self.means)

    def mean_gap(self) -> float:
        """Between a subject's visits; 1 where none has two."""
        steps = len(self.times) - (len(self.starts) - 1)
        spans = self.times[self.starts[1:] - 1] - self.times[self.starts[:-1]]
        return float(spans.sum() / steps) if steps else 1.0

    def owners(self, visits: Array) -> Array:
        return np.searchsorted(self.starts, visits, side="right") - 1

    def counted(self, flags: Array) -> Array:
        """(n,) how many of each subject's visits are flagged."""
        return np.add.reduceat(flags, self.starts[:-1], dtype=np.int32)

    def beside(self, values: Array, visits: Array) -> Array:
        """(2, visits): the `values` at their subjects' visits before and after, or NaN."""
        rows = np.flatnonzero(self.seen)
        places = np.searchsorted(rows, visits) + np.array(_SIDES)[:, None]
        others = rows[places.clip(0, len(rows) - 1)]
        return np.where(
            (others != visits) & (self.owners(others) == self.owners(visits)), values[others], np.nan
        )

    def with_nominees(self, nominees: Ragged) -> Visits:
        """With the farthest values as they were before the nominees were left out."""
        if self.places is None or not nominees.values.size:
            return self
        ends = np.array([self.low, self.high])
        places = self.places.copy()
        rows = np.repeat(self.starts[:-1], nominees.shapes[:, 0]) + nominees.rows[:, 0].astype(int)
        _, locations, values = nominees.rows.T
        for end, side in enumerate(_SIDES):
            order = np.argsort(side * values)
            order = order[side * (values - ends[end, rows])[order] > 0]  # the farthest is written last
            ends[end, rows[order]] = values[order]
            places[end, rows[order]] = locations[order]
        nominated = self.seen & (ends != [self.low, self.high])
        return replace(self, low=ends[0], high=ends[1], places=places, nominated=nominated)

    def steps(self, levels: Array) -> tuple[Array, Array]:
        """The visits that have `levels`, and the step into each and out of the last; NaN between subjects."""
        rows = np.flatnonzero(~np.isnan(levels))
        steps = np.diff(levels[rows], prepend=np.nan, append=np.nan)
        steps[np.searchsorted(rows, self.starts)] = np.nan
        return rows, steps

    def spikes(self, levels: Array) -> Array:
        """How far each level juts out from both its neighbours, or from its only one."""
        rows, steps = self.steps(levels)
        sizes = np.zeros(len(levels))
        lengths = np.abs(steps)
        sizes[rows] = np.fmax(np.fmin(lengths[:-1], lengths[1:]), 0) * ~(steps[:-1] * steps[1:] > 0)
        return sizes

    def predicted(self, suspects: Array) -> Array:
        """Each level by the design, fitted without the `suspects`; itself where that cannot tell."""
        rows = np.ones((len(self.times), 1))
        if self.design is not None:
            rows = np.column_stack([rows, self.design(np.arange(len(self.starts) - 1))])
        used = self.seen & ~suspects
        gram = rows[used].T @ rows[used]
        fitted = rows @ (generalised_inverse(gram)[0] @ (self.means[used] @ rows[used]))
        return np.where(estimable(gram, rows), fitted, self.means)

    def at_busy_times(self, suspects: Array) -> Array:
        """Those of the `suspects` at a time at which a quarter of all visits are, as after a challenge."""
        times, kinds, counts = np.unique(self.times[suspects], return_inverse=True, return_counts=True)
        everyone = np.sort(self.times[self.seen])
        present = np.searchsorted(everyone, times, "right") - np.searchsorted(everyone, times)
        return (counts >= np.maximum(_SEVERAL, present / 4))[kinds]


class Suspect(NamedTuple):
    subject: int
    visit: int
    location: int
    time: float
    value: float
    whole_visit: bool  # the visit's other values go with it
    verdict: int


@dataclass(frozen=True, eq=False)
class Fences:
    """What a study shows of how far out a value can lie."""

    centre: float = 0.0
    scale: float = 0.0  # of a value's distance from the centre
    step: float = 0.0  # and of the change in level between two visits
    # For low values, high values and spikes: the distances from which to name and to set aside.
    limits: Array = field(default_factory=partial(np.full, (3, 2), np.inf))
    positive: bool = False  # no value but a code is negative
    keep: bool = False  # nothing is set aside

    @property
    def threshold(self) -> int:
        """The least verdict that is set aside."""
        return NEVER if self.keep else STRAY

    @classmethod
    def of(cls, visits: Visits, nominees: Ragged | None = None, *, keep: bool = False) -> Fences:
        """The limits of the study's tails, widened to take in what several subjects or the design explain."""
        raw = visits if nominees is None else visits.with_nominees(nominees)
        sample = _sample(visits.means, _STUDY_SAMPLE)
        sample = sample[~_is_code(sample)]
        if len(sample) < _FEWEST_VISITS:
            return cls(keep=keep)
        centre = float(np.median(sample))
        ends = np.append(_sample(visits.low, _STUDY_SAMPLE), _sample(visits.high, _STUDY_SAMPLE))
        distances = np.abs(ends[~_is_code(ends)] - centre)
        if np.count_nonzero(distances) < 2 * _FEWEST_VISITS:
            return cls(keep=keep)
        scale = _quartile(distances) / (1 if visits.places is None else _EXTREME)
        fences = cls(centre, scale, positive=bool(_is_code(visits.low[visits.low < 0]).all()), keep=keep)
        for end, side in enumerate(_SIDES):
            fences.limits[end] = fences._value_limits(raw, end, side, (visits.low, visits.high)[end])
        levels = np.where(fences._of_values(visits).any(axis=0), np.nan, visits.means)
        steps = np.abs(_sample(visits.steps(levels)[1], _STUDY_SAMPLE))
        if np.count_nonzero(steps) >= _FEWEST_VISITS:
            fences = replace(fences, step=_quartile(steps))
            fences.limits[2] = fences._spike_limits(visits, levels)
        return fences

    def _value_limits(self, visits: Visits, end: int, side: int, without_nominees: Array) -> Array:
        """For the low or the high `end`. Codes are no part of the tail."""
        values = (visits.low, visits.high)[end]
        distances = side * (values - self.centre)
        coded = np.flatnonzero(distances > _FAR * self.scale)
        coded = coded[_is_code(values[coded])]
        instead = without_nominees[coded]
        distances[coded] = side * (instead - self.centre) * ~_is_code(instead)
        known = distances[visits.seen]
        limits = np.array([_limit(known, self.scale, *level) for level in (_NAMING, _STRAYING)])
        far = np.flatnonzero(distances > limits[0])
        if not len(far):
            return limits
        own = distances[far]
        suspects = (distances > limits[0]) | _is_code(visits.means)
        explained = side * (values - visits.predicted(suspects))[far] < _CONFIRMS * own
        explained |= visits.at_busy_times(far)
        # Subjects who lie far out together are a cluster. With one visit each, only many are surely one.
        confirmed, neighbours = self._support(visits, distances, far, end)
        lone = (neighbours == 0) & (visits.nominated is None or ~visits.nominated[end, far])
        if len(np.unique(visits.owners(far[confirmed]))) >= _SEVERAL:
            explained |= confirmed
        if len(np.unique(own[lone])) >= _SEVERAL:
            explained |= lone & (lone.sum() >= 0.05 * (len(visits.starts) - 1))
            limits[1] = max(limits[1], _STRAYING[1] * own[lone].max())
        return np.maximum(limits, np.array([_NAMING[1], _STRAYING[1]]) * own[explained].max(initial=0))

    def _spike_limits(self, visits: Visits, levels: Array) -> Array:
        """From the `levels` that are not suspect as values."""
        sizes = visits.spikes(levels)
        known = sizes[~np.isnan(levels)]
        limits = np.array([_limit(known, self.step, *level) for level in (_NAMING, _STRAYING)])
        far = np.flatnonzero(sizes > limits[0])
        if not len(far):
            return limits
        left = visits.spikes(levels - visits.predicted((sizes > limits[0]) | np.isnan(levels)))[far]
        explained = (left < _CONFIRMS * sizes[far]) | visits.at_busy_times(far)
        explained &= ~_is_code(levels[far])
        return np.maximum(limits, np.array([_NAMING[1], _STRAYING[1]]) * sizes[far][explained].max(initial=0))

    def _support(self, visits: Visits, distances: Array, far: Array, end: int) -> tuple[Array, Array]:
        """Whether a neighbouring visit confirms each of the `far` ones, and how many neighbours it has."""
        beside = visits.beside(distances, far)
        confirms = (beside > _CONFIRMS * distances[far]) & ~_repeats_code(distances[far], beside, self.scale)
        if visits.nominated is not None:  # nothing confirmed these at their own locations
            confirms &= ~visits.nominated[end, far]
        return np.asarray(confirms.any(axis=0)), np.count_nonzero(~np.isnan(beside), axis=0)

    def _on_its_line(self, visits: Visits, visit: int, size: float, others: Array) -> bool:
        """Whether the subject's `others` predict most of a level's distance, by a line or by its design."""
        (owner,) = visits.owners(np.array([visit]))
        span = slice(*visits.starts[owner : owner + 2])
        used = others[span] & (np.arange(span.start, span.stop) != visit)
        place = visit - span.start
        designs = [visits.times[span, None] - visits.times[visit]]
        designs += [] if visits.design is None else [visits.design(np.array([owner]))]
        for design in designs:
            rows = np.column_stack([np.ones(len(design)), design])
            gram = rows[used].T @ rows[used]
            weights = rows[used] @ generalised_inverse(gram)[0] @ rows[place]
            error = abs(visits.means[visit] - weights @ visits.means[span][used])
            chance = 2 * self.step * math.sqrt(1 + weights @ weights)  # about 3 standard errors
            if estimable(gram, rows[place]) and error < min(max(_CONFIRMS * size, chance), 0.9 * size):
                return True
        return False

    def _of_values(self, visits: Visits) -> Array:
        """(2, visits): the verdicts on each visit's least and greatest value."""
        verdicts = np.zeros((2, len(visits.times)), np.int8)
        for end, (side, values) in enumerate(zip(_SIDES, (visits.low, visits.high), strict=True)):
            distances = side * (values - self.centre)
            far = np.flatnonzero(
                (distances > self.limits[end, 0]) | (self.positive and side < 0 and values < 0)
            )
            far = far[(distances[far] > self.limits[end, 0]) | _is_code(values[far])]
            if not len(far):
                continue
            coded = _is_code(values[far])
            distances[far[coded]] = 0  # a code confirms nothing
            confirmed, neighbours = self._support(visits, distances, far, end)
            gross = distances[far] > _GROSS * self.scale
            stray = (distances[far] > self.limits[end, 1]) & (gross | (neighbours == 2))
            verdicts[end, far] = np.select([coded, confirmed, stray], [STRAY, NAMED * gross, STRAY], NAMED)
            others = visits.seen.copy()
            others[far] = False
            for visit in far[~coded & ~confirmed & (neighbours > 0)]:
                size = side * (visits.means[visit] - self.centre)
                if size > distances[visit] / 2 and self._on_its_line(visits, visit, size, others):
                    verdicts[end, visit] = ORDINARY
        return verdicts

    def _of_spikes(self, visits: Visits, levels: Array) -> Array:
        """The verdicts on the `levels`, which lie among the study's but may be far from their subject's."""
        verdicts = np.zeros(len(levels), np.int8)
        sizes = visits.spikes(levels)
        far = np.flatnonzero(sizes > self.limits[2, 0])
        others = ~np.isnan(levels) & (sizes <= self.limits[2, 0])
        for visit, owner in zip(far.tolist(), visits.owners(far), strict=True):
            start, stop = visits.starts[owner : owner + 2]
            rows = start + np.flatnonzero(~np.isnan(levels[start:stop]))
            rest = levels[rows[rows != visit]]
            usual = np.median(np.abs(np.diff(rest))) if len(rest) > 2 else 0.0
            # It must stand out for this subject too, which may be noisy, or have spikes on both sides of it.
            size = min(sizes[visit], abs(levels[visit] - np.median(rest)))
            if size <= max(self.limits[2, 0], 2 * _FAR * usual) or self._on_its_line(
                visits, visit, size, others
            ):
                continue
            contradicted = rows[0] < visit < rows[-1] and size > self.limits[2, 1]
            verdicts[visit] = STRAY if contradicted or _is_code(levels[visit]) else NAMED
        return verdicts

    def judge(self, visits: Visits, nominees: Ragged | None = None) -> list[Suspect]:
        """Every suspect among the subjects' `nominees`, and among the `visits` that those leave.

        A subject's nominees share one verdict, since it has one summary without them.
        """
        found = []
        if nominees is not None and (raw := visits.with_nominees(nominees)).nominated is not None:
            worst = np.maximum.reduceat(
                (self._of_values(raw) * raw.nominated).max(axis=0), visits.starts[:-1]
            )
            for owner in np.flatnonzero(worst).tolist():
                for visit, place, value in nominees[owner].tolist():
                    time = float(visits.times[visits.starts[owner] + int(visit)])
                    found.append(
                        Suspect(owner, int(visit), int(place), time, value, False, int(worst[owner]))
                    )
        of_values = self._of_values(visits)
        verdicts = of_values.max(axis=0)
        if self.step:
            verdicts += self._of_spikes(visits, np.where(verdicts, np.nan, visits.means))
        rows = np.flatnonzero(verdicts)
        for row, owner in zip(rows, visits.owners(rows).tolist(), strict=True):
            end = int(visits.high[row] - self.centre > self.centre - visits.low[row])
            found.append(
                Suspect(
                    owner,
                    int(row - visits.starts[owner]),
                    0 if visits.places is None else int(visits.places[end, row]),
                    float(visits.times[row]),
                    float((visits.low, visits.high)[end][row]),
                    visits.places is not None,
                    int(verdicts[row]),
                )
            )
        return sorted(found)

    def suspects(self, subject: Subject) -> list[Suspect]:
        """Those of one subject, as its fit would find them. From `threshold` on they are set aside."""
        ranges = _ranges(subject)
        nominated = nominees(subject.y, ranges) if subject.y.shape[1] > 1 else np.empty((0, 3))
        if len(nominated):
            ranges = _ranges(blanked(subject, *nominated.T[:2].astype(int)))

        def mean_rows(_: Array) -> Array:
            if (design := subject.design) is None:
                return np.empty((len(ranges), 0))
            table = design.table if design.fixed is None else np.concatenate([design.table, design.fixed], 2)
            sizes = (
                np.ones(1) if design.labels is None else np.bincount(design.labels, minlength=table.shape[1])
            )
            return sizes / sizes.sum() @ table

        single = subject.y.shape[1] == 1
        visits = Ragged.of([ranges[:, :1] if single else ranges])
        values = ranges[:, MEAN] if single else np.empty(0)
        return self.judge(Visits.of(visits, values, mean_rows), Ragged.of([nominated]))

    def screened(self, subject: Subject) -> Subject:
        """The subject without the values that are set aside."""
        stray = [each for each in self.suspects(subject) if each.verdict >= self.threshold]
        for whole in (False, True):
            if chosen := [(each.visit, each.location) for each in stray if each.whole_visit == whole]:
                visits, locations = np.transpose(chosen)
                subject = blanked(subject, visits, slice(None) if whole else locations)
        return subject

    def kept_ranges(self, visits: Visits) -> Array:
        """(2, visits): a value outside them is set aside. For a pass that keeps only each visit's range."""
        ranges = np.tile(np.array([[-np.inf], [np.inf]]), len(visits.times))
        bounds = self.centre + np.array(_SIDES) * self.limits[:2, 0]
        for each in self.judge(visits):
            if each.verdict >= self.threshold:
                row = visits.starts[each.subject] + each.visit
                low = (
                    max(bounds[0], np.nextafter(each.value, np.inf))
                    if _is_code(np.array(each.value)) and each.value < 0
                    else bounds[0]
                )
                spike = low <= each.value <= bounds[1]
                ranges[:, row] = (np.inf, -np.inf) if spike else (low, bounds[1])
        return ranges


def _ranges(subject: Subject) -> Array:
    counts = np.count_nonzero(~np.isnan(subject.y), axis=1)
    return visit_ranges(subject, np.nansum(subject.y, axis=1, dtype=float) / np.where(counts, counts, np.nan))


def floor_warnings(ends: Array, counts: Array, observations: float) -> list[str]:
    """`ends` (2, any) are the extremes of parts of a study, and `counts` the values equal to them."""
    found = []
    extremes = np.fmin.reduce(ends[0], initial=np.inf), np.fmax.reduce(ends[1], initial=-np.inf)
    for end, (name, word) in enumerate([("floor", "least"), ("ceiling", "greatest")]):
        piled = float(counts[end] @ (ends[end] == extremes[end]))
        if piled < max(_PILED_VALUES, _PILED_SHARE * observations):
            continue
        distances = np.abs(ends[end] - extremes[end])
        following = counts[end] @ (distances == distances.min(where=distances > 0, initial=np.inf))
        if piled >= following / 2:  # or it is only the end of a rounded tail
            found.append(
                f"{piled / observations:.0%} of the values equal {extremes[end]:.6g}, the {word} there is, "
                f"which looks like a {name}; the model takes them as exact, so subjects near it seem to "
                "change less, and to have less noise, than they do. Check the effects without those "
                "subjects or locations"
            )
    return found
