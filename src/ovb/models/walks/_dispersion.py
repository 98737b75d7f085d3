"""How many independent series a subject's K locations are worth.

Real locations move together, so chance makes a subject's steps look far more like a walk, or less, than K
independent series could. That would make clusters. Steps two or more visits apart are uncorrelated whatever
theta and the noise, so the size of their correlations over the locations shows how many series there are.
"""

import numpy as np

from ovb.base._types import Array

_LAGS = range(2, 8)
_PRIOR_PAIRS = 10  # a subject with so many pairs of steps gets a dispersion halfway to its own
_SIGNIFICANT = 3.0
_CLEAR = 1.25  # a smaller dispersion is ignored


def step_echoes(residuals: Array) -> Array:
    """The sum over pairs of steps of a square whose mean is 1 for independent locations, and their number."""
    steps = np.diff(residuals, axis=0)
    seen, steps = ~np.isnan(steps), np.nan_to_num(steps).astype(float, copy=False)
    variances = np.einsum("tk,tk->t", steps, steps) / np.maximum(seen.sum(axis=1), 1)
    total = np.zeros(2)
    for lag in _LAGS:
        products = np.einsum("tk,tk->t", steps[lag:], steps[:-lag])
        freedom = np.count_nonzero(seen[lag:] & seen[:-lag], axis=1) - 1
        expected = variances[lag:] * variances[:-lag] * (freedom + 1) ** 2 / np.maximum(freedom, 1)
        usable = (freedom > 0) & (expected > 0)
        total += np.sum(products[usable] ** 2 / expected[usable]), usable.sum()
    return total


def common_dispersion(echoes: Array, discounts: Array) -> float:
    """K over the number of independent series; 1 unless it is clearly more."""
    total, pairs = discounts @ echoes
    if not pairs:
        return 1.0
    error = np.sqrt(4 / pairs)  # a square has the variance 2, and neighbouring pairs share steps
    return float(total / pairs) if total / pairs > max(1 + _SIGNIFICANT * error, _CLEAR) else 1.0


def dispersions(echoes: Array, common: float) -> Array:
    """Each subject's own, shrunk towards the `common` one."""
    if common == 1:
        return np.ones(len(echoes))
    return np.maximum((echoes[:, 0] + _PRIOR_PAIRS * common) / (echoes[:, 1] + _PRIOR_PAIRS), 1)
