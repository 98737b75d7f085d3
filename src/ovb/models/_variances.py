"""The one estimator of variance components, and the one test of whether the data have a term at all.

Variances maximise the restricted likelihood (REML), by Fisher scoring among values that are not negative.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from ovb.base._types import Array
from ovb.models._quadratic import column_scales

_LEVEL = 0.02  # of the chi-square test. A variance of 0 lies on the boundary, which halves it to 1%.
_MAX_STEPS = 50
_CONVERGED = 1e-4  # a step's gain in the log-likelihood
_RIDGE = 1e-6  # on the scaled information, for variances that the data cannot tell apart


class Restricted(NamedTuple):
    """The restricted log-likelihood at some variances."""

    value: float
    score: Array
    information: Array


def is_present(gain: float, variances: int = 1) -> bool:
    """Whether a term with so many `variances` raises the log-likelihood by more than chance would."""
    return bool(variances and 2 * gain > chdtri(variances, _LEVEL))


def _scoring_step(at: Restricted, variances: Array, allowed: Array) -> Array:
    """Fisher's next point. A variance that would be negative is held at 0, and the others are found again."""
    information = (at.information + at.information.T) / 2
    scales = column_scales(information)
    free = allowed & (information.diagonal() > 0) & ((variances > 0) | (at.score > 0))
    while True:
        units = scales[free]
        block = information[np.ix_(free, free)] / np.outer(units, units) + _RIDGE * np.eye(len(units))
        score = at.score[free] + information[np.ix_(free, ~free)] @ variances[~free]
        found = np.zeros_like(variances)
        found[free] = variances[free] + np.linalg.solve(block, score / units) / units
        if (found >= 0).all():
            return found
        free &= found * scales > (found * scales).min() / 2


def fit_variances(
    restricted: Callable[[Array], Restricted], start: Array, allowed: Array
) -> tuple[Array, float]:
    """The variances, of which only the `allowed` may be positive, and their log-likelihood."""
    variances = start
    best = start, -math.inf
    for _ in range(_MAX_STEPS):
        at = restricted(variances)
        if at.value < best[1] - _CONVERGED:
            variances = (variances + best[0]) / 2
            continue
        best = variances, at.value
        variances = _scoring_step(at, variances, allowed)
        if at.score @ (variances - best[0]) < _CONVERGED:
            break
    return best


def fit_term(restricted: Callable[[Array], Restricted], of_term: Array) -> tuple[Array, float]:
    """`fit_variances`, with those marked as `of_term` at 0 unless the data have that term."""
    at = lru_cache(1)(
        lambda variances: restricted(np.array(variances))
    )  # one fit starts where the other ends
    without = fit_variances(lambda x: at(tuple(x)), np.zeros(len(of_term)), ~of_term)
    found = fit_variances(lambda x: at(tuple(x)), without[0], np.ones(len(of_term), bool))
    return found if is_present(found[1] - without[1], int(np.count_nonzero(found[0][of_term]))) else without
