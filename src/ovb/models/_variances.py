"""Variance components, by restricted maximum likelihood."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ovb.base._types import Array

_MAX_STEPS = 50
_SETTLED = 1e-4  # a step's gain in the log-likelihood


def scoring_step(information: Array, score: Array, variances: Array) -> Array:
    """Fisher's next point among the variances that are not negative."""
    free = information.diagonal() > 0
    while True:
        units = np.sqrt(information.diagonal()[free])
        block = information[np.ix_(free, free)] / np.outer(units, units) + 1e-6 * np.eye(len(units))
        pull = score[free] + information[np.ix_(free, ~free)] @ variances[~free]
        found = np.zeros_like(variances)
        found[free] = variances[free] + np.linalg.solve(block, pull / units) / units
        if (found >= 0).all():
            return found
        free[np.argmin(found * np.sqrt(np.abs(information.diagonal())))] = False


def fit_variances(fit: Callable[[Array], Any], start: Array, discounts: Array) -> tuple[Array, float]:
    """The variances and their log-likelihood. `fit` gives the cells' scores at any variances."""
    variances = start
    best = (start, -np.inf)
    for _ in range(_MAX_STEPS):
        at = fit(variances)
        value = float(-0.5 * discounts @ (at.squares + at.log_det))
        if value < best[1] - _SETTLED:
            variances = (variances + best[0]) / 2
            continue
        best = (variances, value)
        information = at.scoring[:, :-1]
        score = at.scoring[:, -1]
        variances = scoring_step((information + information.T) / 2, score, variances)
        if score @ (variances - best[0]) < _SETTLED:
            break
    return best
