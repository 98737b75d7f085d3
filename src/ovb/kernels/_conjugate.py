"""The sticks' update, and divergences, for the laws in `Priors`.

A search for clusters makes thousands of them, on arrays so small that NumPy's calls would be all the cost.
"""

import math

import numpy as np

from ovb.base._types import Array
from ovb.kernels._jit import brief_kernel

_DIGAMMA_SERIES = (
    1 / 12,
    -691 / 32760,
    1 / 132,
    -1 / 240,
    1 / 252,
    -1 / 120,
    1 / 12,
)  # B_2k / 2k, last first


@brief_kernel
def digamma(x: float) -> float:
    """For positive x. SciPy's cannot be called from a cached kernel."""
    total = series = 0.0
    while 0 < x < 10:
        total = total - 1 / x
        x = x + 1
    for coefficient in _DIGAMMA_SERIES:
        series = (series + coefficient) / (x * x)
    return total + np.log(x) - 0.5 / x - series


@brief_kernel
def gamma_divergence(shape: float, mean: float, prior_shape: float, prior_rate: float) -> float:
    """KL(q || prior), for the Gamma law q with this shape and mean."""
    total = (shape - prior_shape) * digamma(shape) - math.lgamma(shape) + math.lgamma(prior_shape)
    return total + prior_shape * np.log(shape / (prior_rate * mean)) + prior_rate * mean - shape


@brief_kernel
def break_sticks(
    counts: Array, order: Array, free: int, alpha: float, prior_shape: float, prior_rate: float
) -> tuple[Array, Array, float, float, float]:
    """q(v), where the first `free` clusters in this `order` break a stick and any other takes the rest.

    Returns E[log pi], E[pi], the shape and mean of the q(alpha) that follows, and the divergence of both.
    """
    log_weights = np.empty(counts.size)
    weights = np.empty(counts.size)
    behind = np.zeros(counts.size)
    for place in range(counts.size - 1, 0, -1):
        behind[place - 1] = behind[place] + counts[order[place]]
    log_rest = 0.0
    rest = 1.0
    entropy = 0.0
    for place, r in enumerate(order):
        log_weights[r] = log_rest
        weights[r] = rest
        if place < free:
            own = 1 + counts[r]
            later = alpha + behind[place]
            both = digamma(own + later)
            log_taken = digamma(own) - both
            log_left = digamma(later) - both
            log_weights[r] = log_rest + log_taken
            weights[r] = rest * own / (own + later)
            log_rest = log_rest + log_left
            rest = rest * later / (own + later)
            entropy += math.lgamma(own) + math.lgamma(later) - math.lgamma(own + later)
            entropy -= (own - 1) * log_taken + (later - 1) * log_left
    shape = prior_shape + free
    mean = shape / (prior_rate - log_rest)
    expected = free * (np.log(mean / shape) + digamma(shape)) + (mean - 1) * log_rest
    divergence = gamma_divergence(shape, mean, prior_shape, prior_rate) - entropy - expected
    return log_weights, weights, shape, mean, divergence


@brief_kernel
def wishart_gap(dof: float, size: int) -> float:
    """E[log det] - log det E, under a Wishart law."""
    total = -size * np.log(dof / 2)
    for j in range(size):
        total += digamma((dof - j) / 2)
    return total


@brief_kernel
def wishart_divergence(
    dof: float, mean: Array, log_det: float, prior_dof: int, rate: Array, rate_log_det: float
) -> float:
    """KL of a Wishart law from a prior whose inverse scale has the mean `rate`. Log dets are expectations."""
    total = -prior_dof / 2 * (log_det + rate_log_det)
    for j in range(len(mean)):
        total += dof / 2 * (digamma((dof - j) / 2) - 1) + prior_dof / 2 * np.log(2)
        total += math.lgamma((prior_dof - j) / 2) - math.lgamma((dof - j) / 2)
        for k in range(len(mean)):
            total += rate[j, k] * mean[j, k] / 2
    return total
