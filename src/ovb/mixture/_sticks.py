"""The clusters' weights, by stick breaking, and the concentration alpha.

Only the clusters that a fit carries have sticks of their own. Later sticks keep their prior and add nothing
to the bound, which is why the bound can compare fits with different numbers of clusters.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import betaln, digamma

from ovb.base._types import Array
from ovb.kernels._conjugate import break_sticks
from ovb.posterior._clusters import Estimate


def log_gap(shape: Array | float) -> Array:
    """E[log x] - log E[x] under a Gamma law."""
    return np.asarray(digamma(shape) - np.log(shape))


@dataclass(frozen=True, eq=False)
class Sticks:
    """q(v) and q(alpha)."""

    counts: Array  # (R,) each cluster's discounted members
    log_weights: Array  # E[log pi]
    weights: Array  # E[pi]; what they leave of 1 belongs to clusters not yet seen
    alpha: tuple[float, float]  # shape and mean
    divergence: float

    @classmethod
    def update(
        cls,
        counts: Array,
        alpha_mean: float,
        prior: tuple[float, float],
        truncation: int,
        *,
        sort: bool = True,
    ) -> "Sticks":
        """Update q(v), then q(alpha). Breaking the largest cluster's stick first gives the highest bound."""
        order = (-counts).argsort(kind="stable") if sort else np.arange(len(counts))
        free = min(len(counts), truncation - 1)  # the truncation's last stick takes all that is left
        log_weights, weights, shape, mean, divergence = break_sticks(counts, order, free, alpha_mean, *prior)
        return cls(counts, log_weights, weights, (shape, mean), divergence)


def concentration(clusters: int, subjects: float, prior: tuple[float, float]) -> Estimate:
    """alpha given the partition, by quadrature (Escobar and West, 1995). q(alpha) alone is too narrow."""
    # p(log alpha | partition) is proportional to alpha^(shape + clusters) exp(-rate alpha) B(alpha, n).
    logs = np.linspace(-30, 15, 9001)
    alpha = np.exp(logs)
    log_density = (prior[0] + clusters) * logs - prior[1] * alpha + betaln(alpha, subjects)
    mass = np.exp(log_density - log_density.max())
    mass /= mass.sum()
    lower, upper = np.interp([0.025, 0.975], mass.cumsum() - mass / 2, alpha)
    return Estimate(float(mass @ alpha), float(lower), float(upper))
