"""The clusters' conjugate updates and divergences, for the laws in `Priors`.

A search for clusters makes thousands of them, on arrays so small that NumPy's calls would be all the cost.
A family is the clusters that share one S, and `heads` gives each cluster the first one of its family.
"""

import math

import numpy as np

from ovb.base._types import Array
from ovb.kernels._jit import brief_kernel
from ovb.kernels._small import invert_all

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
        total, x = total - 1 / x, x + 1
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
    log_weights, weights, behind = np.empty(counts.size), np.empty(counts.size), np.zeros(counts.size)
    for place in range(counts.size - 1, 0, -1):
        behind[place - 1] = behind[place] + counts[order[place]]
    log_rest, rest, entropy = 0.0, 1.0, 0.0
    for place, r in enumerate(order):
        log_weights[r], weights[r] = log_rest, rest
        if place < free:
            own, later = 1 + counts[r], alpha + behind[place]
            both = digamma(own + later)
            log_taken, log_left = digamma(own) - both, digamma(later) - both
            log_weights[r], weights[r] = log_rest + log_taken, rest * own / (own + later)
            log_rest, rest = log_rest + log_left, rest * later / (own + later)
            entropy += math.lgamma(own) + math.lgamma(later) - math.lgamma(own + later)
            entropy -= (own - 1) * log_taken + (later - 1) * log_left
    shape = prior_shape + free
    mean = shape / (prior_rate - log_rest)
    expected = free * (np.log(mean / shape) + digamma(shape)) + (mean - 1) * log_rest
    divergence = gamma_divergence(shape, mean, prior_shape, prior_rate) - entropy - expected
    return log_weights, weights, shape, mean, divergence


@brief_kernel
def _posterior_covs(prior_precision: Array, factors: Array, precisions: Array) -> Array:
    """(prior_precision + factors_r precisions_r)^-1, for each r."""
    covs = np.empty_like(precisions)
    for r, a, b in np.ndindex(covs.shape):
        covs[r, a, b] = prior_precision[a, b] + factors[r] * precisions[r, a, b]
    invert_all(covs)
    return covs


@brief_kernel
def _times(matrices: Array, vectors: Array) -> Array:
    out = np.zeros(vectors.shape)
    for r, a, b in np.ndindex(matrices.shape):
        out[r, a] += matrices[r, a, b] * vectors[r, b]
    return out


@brief_kernel
def ascend(
    statistics: tuple[Array, Array, Array, Array, Array],
    precisions: Array,
    psi: Array,
    heads: Array,
    prior_precision: Array,
    psi_rate: Array,
    newton: bool,
) -> tuple[Array, Array, Array, Array, Array, float]:
    """Update q(m_r), q(S_r^-1) and q(Psi) in turn. The `statistics`' gradient includes the prior's.

    Returns the means' step and covariances, each E[S_r^-1] with its degrees of freedom, and Psi's scale with
    its own.
    """
    counts, gradient, curvature, offset, scatter = statistics
    clusters, size = gradient.shape
    covs = _posterior_covs(prior_precision, counts, precisions)
    step, sums, members = _times(covs, gradient), np.zeros(precisions.shape), np.zeros(clusters)
    for r in range(clusters):
        members[heads[r]] += counts[r]
        for a, b in np.ndindex(size, size):  # the scatter about the new mean
            moved = step[r, a] * offset[r, b] + (offset[r, a] - counts[r] * step[r, a]) * step[r, b]
            sums[heads[r], a, b] += scatter[r, a, b] - moved + counts[r] * covs[r, a, b]
    ones, dof, psi_dof = np.ones(clusters), np.empty(clusters), float(size)
    scales, found, total = _posterior_covs(psi, ones, sums), np.empty_like(sums), np.zeros((1, size, size))
    for r in range(clusters):
        dof[r], is_head = size + 2 + members[heads[r]], heads[r] == r
        psi_dof += is_head * (size + 2)
        for a, b in np.ndindex(size, size):
            found[r, a, b] = dof[r] * scales[heads[r], a, b]
            total[0, a, b] += is_head * found[r, a, b]
    if newton:
        step = _times(_posterior_covs(prior_precision, ones, curvature), gradient)
    covs = _posterior_covs(prior_precision, counts, found)
    return step, covs, found, dof, _posterior_covs(psi_rate, ones, total)[0], psi_dof


@brief_kernel
def expected_log_dets(dof: Array, means: Array) -> Array:
    """E[log det] under each Wishart law with this mean."""
    out = invert_all(means.copy())
    for r, j in np.ndindex(means.shape[:2]):
        out[r] += digamma((dof[r] - j) / 2) - np.log(dof[r] / 2)
    return out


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


@brief_kernel
def normal_divergence(means: Array, covs: Array, mean: Array, precision: Array, log_det: float) -> float:
    """KL, summed, of Gaussian laws from the one with this `mean`, whose covariance has this `log_det`."""
    total = len(means) * (log_det - len(mean)) - invert_all(covs.copy()).sum()
    for r, a, b in np.ndindex(covs.shape):
        total += precision[a, b] * (covs[r, a, b] + (means[r, a] - mean[a]) * (means[r, b] - mean[b]))
    return total / 2
