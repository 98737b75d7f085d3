"""Empirical Bayes for many estimates, under a prior of any shape.

    estimate_k ~ N(theta_k, variance_k),    theta_k ~ sum_j weight_j N(knot_j, width_j^2)

The knots lie at quantiles of the estimates, and the weights maximise the likelihood: a smoothed form of
Kiefer and Wolfowitz's estimate. A Gaussian prior would flatten a small patch of large values; this one keeps
it.
"""

import numpy as np
from scipy.special import ndtr

from ovb.base._types import Array

_QUANTILES = np.concatenate([[0], ndtr(np.linspace(-3.5, 3.5, 29)), [1]])
_ROUNDS = 30  # of EM. Stopping early smooths the prior.
_SAMPLE = 2000  # estimates to which the weights are fitted
_CHUNK = 2**15


def _likelihoods(estimates: Array, variances: Array, knots: Array, widths: Array) -> Array:
    """(estimates, knots), each row up to a factor."""
    total = variances[:, None] + widths**2
    logs = -((estimates[:, None] - knots) ** 2 / total + np.log(total)) / 2
    return np.asarray(np.exp(logs - logs.max(axis=1, keepdims=True)))


def shrunk(estimates: Array, variances: Array) -> Array:
    """Each theta's posterior mean. An estimate without a positive, finite variance stays as it is."""
    means = np.array(estimates, float)
    usable = np.flatnonzero(np.isfinite(estimates) & np.isfinite(variances) & (variances > 0))
    knots = np.unique(np.quantile(means[usable], _QUANTILES)) if len(usable) else np.empty(0)
    if len(knots) < 2:
        return means
    widths = np.gradient(knots) / 2

    ranked = usable[np.argsort(means[usable])]
    sample = ranked[np.linspace(0, len(ranked) - 1, min(len(ranked), _SAMPLE)).round().astype(int)]
    likelihoods = _likelihoods(means[sample], variances[sample], knots, widths)
    weights = np.full(len(knots), 1 / len(knots))
    for _ in range(_ROUNDS):
        weights = weights * ((1 / (likelihoods @ weights)) @ likelihoods) / len(sample)
    weights += np.finfo(float).eps  # for an estimate unlike any in the sample

    for start in range(0, len(usable), _CHUNK):
        part = usable[start : start + _CHUNK]
        shares = _likelihoods(means[part], variances[part], knots, widths) * weights
        trust = widths**2 / (widths**2 + variances[part, None])
        given_knot = knots + trust * (means[part, None] - knots)
        means[part] = (shares * given_knot).sum(axis=1) / shares.sum(axis=1)
    return means
