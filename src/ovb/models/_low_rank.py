"""The noise that the best few factors leave in a subject's residuals, whatever their prior."""

import numpy as np

from ovb.base._types import Array

_MAX_ROUNDS = 50


def _fitted(values: Array, factors: int) -> tuple[Array, Array]:
    """The best approximation of that rank, and its squared singular values."""
    if len(values) > values.shape[1]:
        fitted, sizes = _fitted(values.T, factors)
        return fitted.T, sizes
    sizes, axes = (part[..., -factors:] for part in np.linalg.eigh(values @ values.T))
    return axes @ (axes.T @ values), sizes


def _overfit(sizes: Array, rows: int, columns: int) -> float:
    """The degrees of freedom that weak factors take, beyond their count of parameters.

    In unit noise a factor of strength x shows as x + rows + columns + rows columns / x, by the
    theory of spiked random matrices. The last term is the smaller root of a quadratic.
    """
    excess = np.maximum(sizes - rows - columns, 0)
    return float(np.sum(excess - np.sqrt(np.maximum(excess**2 - 4 * rows * columns, 0))) / 2)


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
        fitted, sizes = _fitted(values - level, factors)
        fitted += level
        np.copyto(values, fitted, where=missing)
        fitted -= values
        before, squares = squares, float(np.vdot(fitted, fitted))
        if before - squares < 0.1 * squares / freedom:
            break
    if not squares > 1e-20 * np.vdot(values, values):
        return 0.0, 0.0
    return squares, max(freedom - _overfit(sizes * freedom / squares, visits, locations), freedom / 2)
