"""The noise that the best few factors leave in a subject's residuals, whatever their prior."""

import numpy as np

from ovb._types import Array

_MAX_ROUNDS = 50


def _fitted(values: Array, factors: int) -> Array:
    if len(values) > values.shape[1]:
        return _fitted(values.T, factors).T
    axes = np.linalg.eigh(values @ values.T)[1][:, -factors:]
    return np.asarray(axes @ (axes.T @ values))


def low_rank_noise(residuals: Array, factors: int, cells: int) -> tuple[float, float]:
    """Its sum of squares and degrees of freedom. `cells` coefficients of each visit are already taken out."""
    missing = np.isnan(residuals)
    if missing.any():
        rows, columns = ~missing.all(axis=1), ~missing.all(axis=0)
        residuals, missing = residuals[rows][:, columns], missing[rows][:, columns]
    visits, locations = residuals.shape[0] - factors, residuals.shape[1] - cells - factors
    freedom = float(visits * locations - np.count_nonzero(missing))
    if min(visits, locations, freedom) <= 0:
        return 0.0, 0.0
    values, squares = np.where(missing, 0, residuals), np.inf
    for _ in range(_MAX_ROUNDS if missing.any() else 1):  # EM: the gaps are filled with the fit
        level = values.mean(axis=1, keepdims=True)
        fitted = level + _fitted(values - level, factors)
        values = np.where(missing, fitted, values)
        before, squares = squares, float(np.sum((values - fitted) ** 2))
        if before - squares < 0.1 * squares / freedom:
            break
    return (squares, freedom) if squares > 1e-20 * np.sum(values**2) else (0.0, 0.0)
