"""The template of a common space, learnt from the survey's scratch file without reading a subject again.

Each subject gives two images: its mean at each location, and its least-squares slope in time. Their means
over the subjects give the template's offsets, and their principal images the patterns. Patterns never see the
groups.
"""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from ovb.base._options import FitOptions
from ovb.base._types import Array
from ovb.common_space._low_rank import Images, held_out_errors, principal_images
from ovb.common_space._mean_image import beyond_design, less_levels, mean_image
from ovb.common_space._patterns import MOST_CHOSEN, Patterns
from ovb.common_space._template import Template, TypicalDesign
from ovb.inference._reading import discounts, in_reading_order
from ovb.population.maps._survey import Survey
from ovb.posterior._shrinkage import shrunk

_PRIOR_DEGREES = 4  # with which a location's variance is drawn towards that of all locations
_MOST_GROUPS = 8  # that get images of their own
_FEWEST_SUBJECTS = 5  # for a group's images, and for patterns
# A fit without patterns looks for them in a sample, and names them if they would cut the error by this share.
_SAMPLED_SUBJECTS = 256
_SAMPLED_LOCATIONS = 2048
_STRONG = 0.1
_ENOUGH = 0.98  # of the best gain. Spare patterns gain a trifle, by predicting the true ones' errors.
_NONE = {
    False: f"there are no patterns: they need {_FEWEST_SUBJECTS} subjects who differ, and 4 locations",
    True: "--patterns auto chose none: no pattern helps to predict subjects that were held out",
}


class _Lines(NamedTuple):
    """Each subject's line at each of L locations, as (L, n). Counts and `spans` have one row without gaps."""

    counts: Array
    means: Array
    spans: Array  # the sum of squares of the times about their mean
    slopes: Array
    squares: Array  # (L,) of all subjects' values about their own means


def _lines(survey: Survey, levels: Array, ranges: Array) -> Iterator[_Lines]:
    """Of the values less their visit's level, for one block of locations after another."""
    visits = survey.visits
    times = survey.times - visits.repeat(visits.total(survey.times) / visits.counts)
    for start, stop in survey.spans:
        y, absent = less_levels(survey.block(start, stop).y, levels, ranges)
        seen = (~absent[:1] if (absent == absent[:1]).all() else ~absent).astype(float)
        counts = visits.total(seen)
        if not visits.repeated:
            yield _Lines(counts, y, 0 * counts, y[:, :0], np.zeros(len(y)))
            continue
        means = visits.total(y) / np.maximum(counts, 1)
        centred = seen * (times - visits.repeat(visits.total(seen * times) / np.maximum(counts, 1)))
        spans = visits.total(centred**2) * (counts > 1)
        slopes = visits.total(y * centred) / np.where(spans > 0, spans, np.inf)
        squares = np.vecdot(y, y) - np.vecdot(counts * means, means)
        yield _Lines(counts, means, spans, slopes, squares.clip(0))


def _moderated(squares: Array, degrees: Array) -> Array:
    """Each location's variance, drawn towards that of all."""
    pooled = squares.sum() / degrees.sum() if degrees.any() else np.inf
    return np.asarray((squares + _PRIOR_DEGREES * pooled) / (degrees + _PRIOR_DEGREES))


class _Average:
    """The weighted mean of the subjects' images, over everyone and within each group.

    Args:
        members: (n, 1 + groups), whose first column is everyone.
    """

    def __init__(self, members: Array) -> None:
        self._members = members
        self._parts: list[Array] = []

    def add(self, values: Array, weights: Array) -> Array:
        """Take in the next locations, and return their values less the mean over everyone."""
        totals = np.broadcast_to(weights @ self._members, (len(values), self._members.shape[1]))
        divisors = np.where(totals > 0, totals, np.inf)
        means = (weights * values) @ self._members / divisors
        centred = values - means[:, :1]
        squares = np.vecdot(weights * centred, weights * centred) / divisors[:, 0] ** 2
        self._parts.append(np.column_stack([squares, means, weights**2 @ self._members / divisors**2]))
        return np.asarray(centred)

    def _columns(self) -> tuple[Array, Array, Array]:
        """A subject's variance at each location; the means; and one over the subjects that each is worth."""
        table = np.concatenate(self._parts)
        means, inverses = np.split(table[:, 1:], 2, axis=1)
        subjects = 1 / np.where(inverses[:, 0] > 0, inverses[:, 0], np.inf)
        return _moderated(table[:, 0] * subjects**2, (subjects - 1).clip(0).round(6)), means, inverses

    def variances(self) -> Array:
        return self._columns()[0]

    def image(self, group: int = 0) -> Array:
        """Everyone's mean, or a group's difference from it, shrunk by its sampling error."""
        variances, means, inverses = self._columns()
        known = (inverses[:, group] > 0) & np.isfinite(variances)
        estimates = means[:, group] - (means[:, 0] if group else 0)
        shares = np.abs(inverses[:, group] - (inverses[:, 0] if group else 0))
        image = np.zeros(len(means))
        image[known] = shrunk(estimates[known], variances[known] * shares[known])
        return image


def _changes_in_time(survey: Survey) -> bool:
    """Whether the design lets a subject's values change. Without that, no image of change is sought."""
    rows = np.add.reduceat(survey.table, survey.table_rows)
    firsts = survey.visits.counts.cumsum() - survey.visits.counts
    return bool((rows != rows[firsts].repeat(survey.visits.counts, axis=0)).any())


def _typical_design(survey: Survey, levels: Array, times: Array, model: str) -> TypicalDesign:
    """`times` are counted from each subject's own mean."""
    tabled = survey.table.shape[1] - len(survey.fixed)
    labels = np.diff(survey.table_rows, append=len(survey.table))
    rows = np.zeros((len(times), len(survey.own)))
    rows[:, :tabled] = np.add.reduceat(survey.table[:, :tabled], survey.table_rows) / labels[:, None]
    seen = ~np.isnan(survey.extremes[0])
    levels = np.where(seen, levels, survey.visits.repeat(_own_means(survey, levels, seen)))
    span = float(times @ times) or 1.0
    return TypicalDesign(
        model, survey.own, survey.fixed, rows.mean(axis=0), times @ rows / span, float(times @ levels) / span
    )


def _own_means(survey: Survey, values: Array, seen: Array) -> Array:
    """(n,) each subject's mean over the visits that have data."""
    return survey.visits.total(values * seen) / np.maximum(survey.visits.total(seen.astype(float)), 1)


def _gains(images: Images, most: int, units: Array, seed: int) -> tuple[int, float]:
    """The number of patterns that held-out data support, and the share of the error that they remove.

    It is the smallest number that is about as good as the best, and must beat none by two standard errors.
    """
    units = np.unique(units[images.subjects], return_inverse=True)[1]
    by_subject = held_out_errors(images, most, units, seed)
    errors = np.column_stack([np.bincount(units, column) for column in by_subject.T])

    def excess(worse: int, better: int) -> float:
        """In standard errors, paired within units."""
        differences = errors[:, worse] - errors[:, better]
        return float(differences.mean() * np.sqrt(len(errors) - 1) / (differences.std() or np.inf))

    gains = errors[:, 0].sum() - errors.sum(axis=0)
    best = int(gains.argmax())
    count = next(j for j in range(best + 1) if excess(j, best) <= 1 or gains[j] >= _ENOUGH * gains[best])
    if excess(0, count) <= 2:
        return 0, 0.0
    return count, float(1 - errors[:, count].sum() / errors[:, 0].sum())


class _Found(NamedTuple):
    patterns: Array  # (count, K)
    shares: Array
    loadings: Array
    variance: float


class _Learner:
    def __init__(self, survey: Survey, options: FitOptions, subjects: Array) -> None:
        """`subjects` counts those at each location, by the locations' numbers."""
        self._survey = survey
        self._options = options
        self._weights = subjects / max(subjects.sum(), 1)
        keys = [f"subject {i}" if nest is None else f"nest {nest}" for i, nest in enumerate(survey.nests)]
        self._units = np.unique(keys, return_inverse=True)[1]

    def beyond_design(self, image: Array) -> Array:
        """The image less what the design can express, such as a level for each label."""
        return (self._weights > 0) * beyond_design(image, self._weights, self._survey.mean_design)

    def _room(self, images: Images, wanted: int) -> int:
        """Patterns of both kinds, and the design, must leave the noise half of the locations."""
        if len(images.subjects) < _FEWEST_SUBJECTS or images.empty:
            return 0
        free = np.count_nonzero(self._weights) - 1 - np.linalg.matrix_rank(self._design_gram())
        return int(max(min(wanted, len(images.subjects) - 2, (free + 1) // 4, images.locations - 2), 0))

    def _design_gram(self) -> Array:
        centred = self._survey.mean_design - self._survey.mean_design.mean(axis=0)
        return np.pad(centred.T @ centred, (0, 1))

    def patterns(self, images: Images) -> _Found:
        """By the locations' numbers."""
        wanted = self._options.patterns
        count = self._room(images, MOST_CHOSEN if wanted == "auto" else wanted)
        if count and wanted == "auto":
            count = _gains(images, count, self._units, self._options.seed)[0]
        if not count:
            none = np.empty((0, images.locations))
            return _Found(none, np.empty(0), none, 1.0)
        fit = principal_images(images, count, self._options.seed)
        loadings = fit.loadings[:, 1:].T
        shares = fit.shares[:count]
        found = np.column_stack([self.beyond_design(pattern) for pattern in loadings[:count]])
        seen = self._weights > 0
        found[seen] -= found[seen].mean(axis=0)
        basis, triangle = np.linalg.qr(found)
        # What is left of a pattern that the design explains, or of one past the data's rank, is rounding.
        sizes = np.linalg.norm(loadings[:count], axis=1)
        kept = (np.abs(triangle.diagonal()) > 0.1 * sizes) & (shares > 1e-6)
        basis = basis[:, kept].T * seen * np.sqrt(len(found))
        basis *= np.where((basis**3).sum(axis=1) < 0, -1, 1)[:, None]
        # What the loadings leave is smooth too: along a smooth image it varies about as much as the last.
        remainder = max(fit.variance, float(loadings[-1] @ loadings[-1]))
        return _Found(basis, shares[kept], loadings * images.unit, remainder * images.unit**2)

    def strength(self, images: Images) -> float:
        """The share of the held-out error that patterns would remove."""
        count = self._room(images, MOST_CHOSEN // 2)
        return _gains(images, count, self._units, self._options.seed)[1] if count else 0.0


def _groups(survey: Survey) -> tuple[list[str], Array]:
    """The groups that get images of their own, and the (n, 1 + groups) members that `_Average` takes."""
    names = sorted({name for name in survey.groups if name is not None})
    names = names if len(names) <= _MOST_GROUPS else []
    names = [name for name in names if _FEWEST_SUBJECTS <= survey.groups.count(name) < len(survey.groups)]
    members = [[True] * len(survey.groups), *([group == name for group in survey.groups] for name in names)]
    return names, np.array(members, float).T


class _Place(NamedTuple):
    name: int


def _discounts(options: FitOptions, count: int) -> Array:
    """Each subject's weight at the end of the stream, in the survey's order."""
    places: Any = [_Place(place) for place in range(count)]
    order: Any = in_reading_order(places, options)
    return discounts(options, count)[np.argsort([each.name for each in order])]


class _Pass:
    """One pass over the survey: the averages of the subjects' two images, and those images in `file`.

    Without `--patterns` only a sample of the images is kept.

    Args:
        times: (N,) counted from each subject's own mean; all 0 where no image of change is sought.
    """

    def __init__(
        self, survey: Survey, lines: Iterator[_Lines], times: Array, options: FitOptions, file: IO[bytes]
    ) -> None:
        spans = survey.visits.total(times**2)
        self.changes = bool(spans.any())
        # One subject who was followed far longer than the rest must not decide alone.
        cap = np.quantile(spans[spans > 0], 0.9) if self.changes else 0.0
        scales = np.minimum(1, cap / np.where(spans > 0, spans, np.inf))
        remembered = _discounts(options, len(spans))
        sampled = np.ones(len(spans))
        step = 1
        if not options.patterns:
            sampled *= np.random.default_rng(options.seed).permutation(len(spans)) < _SAMPLED_SUBJECTS
            step = -(-len(survey.space) // _SAMPLED_LOCATIONS)

        self.groups, members = _groups(survey)
        self.level = _Average(members)
        self.change = _Average(members)
        self.level_images = Images(file, sampled, len(survey.space), step)
        self.change_images = Images(file, sampled * spans * scales, len(survey.space), step)
        squares = []
        degrees = []
        for block in lines:
            present = (block.counts > 0).astype(float)
            self.level_images.add(self.level.add(block.means, present * remembered), present)
            if self.changes:
                weights = block.spans * scales
                self.change_images.add(self.change.add(block.slopes, weights * remembered), weights)
            squares.append(block.squares)
            degrees.append(np.broadcast_to((block.counts - present).sum(axis=1), len(block.means)))
        self.noise = _moderated(np.concatenate(squares), np.concatenate(degrees))


def _with_averages(template: Template, found: _Pass, learner: _Learner, order: Array) -> Template:
    """With the image of change, the groups' images and the maps of variance."""

    def images(group: int) -> Array:
        level = found.level.image(group) if group else np.zeros(len(order))
        change = found.change.image(group) if found.changes else np.zeros(len(order))
        return np.array([learner.beyond_design(each)[order] for each in (level, change)])

    groups = {name: images(group) for group, name in enumerate(found.groups, 1)}
    if template.patterns:  # along those, a group's mean scores say how it differs
        basis = template.patterns.basis
        spans = (basis[: len(template.patterns.level)], template.patterns.change)
        for both in groups.values():
            both -= [image @ span.T @ span / len(order) for image, span in zip(both, spans, strict=True)]
    noise = found.noise[order]
    spread = found.level.variances()[order]
    return replace(
        template,
        change=images(0)[1] if found.changes else None,
        groups=groups,
        noise=noise / noise.mean() if np.isfinite(noise).all() and noise.all() else None,
        spread=spread - spread.mean() if np.isfinite(spread).all() else None,
    )


def _bounds(extremes: Array) -> Array:
    """The range of these values, and as much again."""
    if not extremes.size:
        return np.array([-1, 1]) * np.finfo(np.float32).max
    return np.asarray(np.array([extremes.min(), extremes.max()]) + np.array([-0.5, 0.5]) * np.ptp(extremes))


def learn_template(
    survey: Survey, ranges: Array, options: FitOptions, scratch: Path | None = None
) -> tuple[Template, tuple[str, ...]]:
    """The template, and what to tell the user of the patterns."""
    image, levels = mean_image(survey, ranges)
    visits = survey.visits
    order = survey.order
    seen = ~np.isnan(survey.extremes[0])
    centres = _own_means(survey, survey.times, seen)
    times = seen * (survey.times - visits.repeat(centres)) * _changes_in_time(survey)
    template = Template(survey.space, image, float(centres.mean()))
    learner = _Learner(survey, options, image.subjects[np.argsort(order)])

    with tempfile.TemporaryFile(dir=scratch) as file:
        found = _Pass(survey, _lines(survey, levels, ranges), times, options, file)
        if not options.patterns:
            strength = learner.strength(found.level_images)
            notes = (_suggestion(strength),) if strength >= _STRONG else ()
            return _with_averages(template, found, learner, order), notes
        level = learner.patterns(found.level_images)
        change = learner.patterns(found.change_images)

    shares = np.append(level.shares, change.shares)
    if not len(shares):
        return _with_averages(template, found, learner, order), (_NONE[options.patterns == "auto"],)
    patterns = Patterns(
        level.patterns[:, order],
        change.patterns[:, order],
        shares,
        float(np.median(survey.times[visits.counts.cumsum() - visits.counts])),
        level.loadings[:, order],
        level.variance,
        _bounds(survey.extremes[:, seen & (ranges[0] == -np.inf)]),
    )
    design = _typical_design(survey, levels, times, options.model)
    return _with_averages(replace(template, patterns=patterns, design=design), found, learner, order), ()


def _suggestion(strength: float) -> str:
    return (
        f"subjects differ by patterns that explain {strength:.0%} of the variation within held-out images, "
        "but clusters see only the formula's coefficients; add --patterns auto to find subtypes by them"
    )
