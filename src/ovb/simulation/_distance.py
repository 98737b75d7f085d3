"""How far one set of marginal densities is from another."""

import numpy as np
from scipy.special import ndtr

from ovb.base._types import Array
from ovb.posterior._clusters import Marginals

_MAX_EDGES = 8000


def total_variation(first: Marginals, second: Marginals) -> Array:
    """The total variation distance for each coefficient, from 0 to 1. Components may be points (sd 0)."""
    weights = np.concatenate([first.weights, -second.weights])
    distances = []
    for means, sds in zip(
        np.vstack([first.means, second.means]).T, np.vstack([first.sds, second.sds]).T, strict=True
    ):
        sds = np.maximum(sds, 1e-12 * (np.abs(means).max() or 1.0))
        # Exact masses of cells that are narrow wherever a component is.
        edges = np.unique(means[:, None] + sds[:, None] * np.linspace(-7, 7, 701))
        edges = np.concatenate([[-np.inf], edges[:: 1 + len(edges) // _MAX_EDGES], [np.inf]])
        gap = np.zeros(len(edges))
        for weight, mean, sd in zip(weights, means, sds, strict=True):
            gap += weight * ndtr((edges - mean) / sd)
        distances.append(np.abs(np.diff(gap)).sum() / 2)
    return np.array(distances)
