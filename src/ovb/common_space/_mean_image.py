"""The pattern m that all subjects share, in y[visit, k] = level[visit] + m[k] + the subject's departure.

Levels and pattern are fitted in turn, so that a subject who lacks the bright locations is not taken for a
dark one. Whatever the design can express, such as a level for each label, is then taken out of m, so that the
coefficients keep their meaning. Last, m is shrunk by its sampling error: where one subject alone was seen,
it would otherwise be that subject's own noise.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ovb.base._types import Array
from ovb.population.maps._survey import Survey

_MAX_ROUNDS = 20
_TOLERANCE = 0.01  # on a level's change, in standard deviations of the subjects' departures
# Masks make the mean design vary a little in directions in which no subject's design does.
_FAINT_DIRECTION = 0.02


class MeanImage(NamedTuple):
    """Each array is (K,)."""

    pattern: Array  # m
    variance: Array  # of its error
    spread: float  # the variance of m over locations, and so its error where nobody was seen
    average: Array  # the values' mean, level included; NaN where nobody was seen
    subjects: Array


def less_levels(y: Array, levels: Array, ranges: Array) -> tuple[Array, Array]:
    """`y` less its visits' levels, in place; and where it is missing or set aside, and so 0."""
    if (ranges[0] > -np.inf).any():
        y[(y < ranges[0]) | (y > ranges[1])] = np.nan
    y -= levels
    absent = np.isnan(y)
    if absent.any():
        y[absent] = 0
    return y, absent


def _round(survey: Survey, levels: Array, ranges: Array) -> tuple[Array, Array, Array, float]:
    """Given the levels: m, the subjects at each location, the levels' next step, the departures' variance."""
    visits, squares = survey.visits, 0.0
    pattern, subjects = np.zeros((2, len(survey.space)))
    missed, counts = np.zeros((2, visits.size))
    for start, stop in survey.spans:
        y, absent = less_levels(survey.block(start, stop).y, levels, ranges)
        seen = (~absent if absent.any() else ~absent[:1]).astype(float)
        own_counts = visits.total(seen)
        means = visits.total(y) / np.maximum(own_counts, 1) if visits.repeated else y
        subjects[start:stop] = np.count_nonzero(own_counts, axis=1)
        pattern[start:stop] = found = means.sum(axis=1) / np.maximum(subjects[start:stop], 1)
        squares += np.vdot(means, means) - subjects[start:stop] @ found**2
        seen = np.broadcast_to(seen, y.shape)
        missed += y.sum(axis=0) - np.einsum("k,kn->n", found, seen)
        counts += seen.sum(axis=0)
    freedom = np.maximum(subjects - 1, 0).sum()
    return pattern, subjects, missed / np.maximum(counts, 1), max(squares, 0) / freedom if freedom else np.inf


def beyond_design(pattern: Array, weights: Array, design: Array) -> Array:
    """The residual of a weighted regression on a constant and the columns of `design`."""
    pattern, design = pattern - weights @ pattern, design - weights @ design
    lengths = np.sqrt(weights @ design**2)
    design = design[:, lengths > 0] / lengths[lengths > 0]
    weighted = design.T * weights
    return pattern - design @ np.linalg.pinv(weighted @ design, _FAINT_DIRECTION**2) @ (weighted @ pattern)


def mean_image(survey: Survey, ranges: Array) -> tuple[MeanImage, Array]:
    """From the values within the fences. The visits' levels come with it."""
    levels = survey.levels
    for _ in range(_MAX_ROUNDS):
        pattern, subjects, step, departure = _round(survey, levels, ranges)
        levels = levels + step
        if np.abs(step).max() ** 2 <= _TOLERANCE**2 * departure:
            break
    weights, seen = subjects / max(subjects.sum(), 1), subjects > 0
    level = np.mean(survey.visits.total(levels) / survey.visits.counts)
    average = np.where(seen, level + pattern, np.nan)
    pattern = beyond_design(pattern, weights, survey.mean_design)
    errors = departure / np.maximum(subjects, 1)
    spread = max(float(weights[seen] @ (pattern**2 - errors)[seen]), 0)
    trust = seen * spread / (spread + errors) if spread else np.zeros(len(pattern))
    pattern = seen * beyond_design(trust * pattern, weights, survey.mean_design)
    order = survey.order
    image = MeanImage(pattern[order], (1 - trust[order]) * spread, spread, average[order], subjects[order])
    return image, levels
