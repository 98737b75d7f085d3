"""Points at which to tabulate or draw a predictive density."""

import numpy as np
from scipy.special import ndtr

from ovb.base._types import Array
from ovb.posterior._clusters import Marginals

_CELL_ERROR = 1e-6  # of the trapezoid rule, in probability
_CELL_MASS = 0.01


def density_curve(marginals: Marginals, coefficient: int) -> tuple[Array, Array]:
    """(x, density), integrating to 1 by the trapezoid rule.

    Cells are halved until that rule matches their exact mass, so no spike is missed, however narrow.
    """
    kept = marginals.weights > 1e-10
    weights, means = marginals.weights[kept], marginals.means[kept, coefficient]
    sds = np.maximum(marginals.sds[kept, coefficient], 1e-12 * np.abs(means) + 1e-150)

    def evaluate(x: Array) -> Array:
        z = (x[:, None] - means) / sds
        density = np.exp(-0.5 * np.clip(z, -40, 40) ** 2) @ (weights / sds) / np.sqrt(2 * np.pi)
        return np.stack([x, density, ndtr(z) @ weights])

    points = evaluate(np.linspace((means - 6 * sds).min(), (means + 6 * sds).max(), 65))
    for _ in range(80):
        x, density, below = points
        mass, middle = np.diff(below), (x[:-1] + x[1:]) / 2
        error = np.abs(np.diff(x) * (density[:-1] + density[1:]) / 2 - mass)
        coarse = ((error > _CELL_ERROR) | (mass > _CELL_MASS)) & (x[:-1] < middle) & (middle < x[1:])
        if not coarse.any():
            break
        points = np.insert(points, np.flatnonzero(coarse) + 1, evaluate(middle[coarse]), axis=1)
    x, density, _ = points
    density[density < 1e-300] = 0  # spreadsheets and R stumble on subnormal numbers
    return x, density / np.trapezoid(density, x)


def central_range(x: Array, density: Array, tail: float = 0.005) -> tuple[float, float]:
    """Where a curve has all but `tail` of its mass on each side."""
    below = np.concatenate([[0], np.cumsum(np.diff(x) * (density[:-1] + density[1:]) / 2)])
    low, high = np.interp([tail, 1 - tail], below, x)
    return float(low), float(high)
