"""95% intervals for the shared parameters and the thetas, from the marginal likelihood's joint information.

The Gamma factors of q are far too narrow for this: they treat the fields, walks and labels as known.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from ovb._posterior import Estimate
from ovb._types import Array
from ovb.mixture._bound import Fit, Problem
from ovb.mixture._information import curvature, spread_axes
from ovb.models._shared import MAX_RHO_COORDINATE, NOISE, RHO, TAU

_Z = 1.959963984540054
_WIDEST = 30.0  # half an interval, in the logarithm, where the data say nothing


@dataclass(frozen=True, eq=False)
class Intervals:
    shared: dict[str, Estimate]
    thetas: list[Estimate] | None


def _positive(log_mode: float, variance: float) -> Estimate:
    """The mode of a Gamma law's logarithm is its mean; the median lies about variance / 3 below it."""
    half = min(_Z * np.sqrt(max(variance, 0.0)), _WIDEST)
    centre = log_mode - min(variance / 3, half / 2)
    return Estimate(float(np.exp(log_mode)), float(np.exp(centre - half)), float(np.exp(centre + half)))


def _above_zero(centre: float, sd: float, levels: Array) -> Array:
    """Quantiles of a Gaussian cut off below zero, however far out the cut is."""
    return np.maximum(centre - sd * ndtri_exp(np.log1p(-levels) + log_ndtr(centre / sd)), 0.0)


def laplace_intervals(problem: Problem, fit: Fit) -> Intervals:
    mixture, axes = fit.mixture, problem.shared_axes
    local = curvature(problem, fit, [*axes, *spread_axes(fit)])
    if problem.options.has_field and mixture.shared[RHO] > 0:
        # Where the data only bound rho from below, 1 - rho is exponential, and its logarithm has curvature 1.
        local.information[RHO, RHO] += max(1 - 1 / local.covariance()[RHO, RHO], 0)
    cov = local.covariance()
    first_theta = len(local.axes)
    centre = np.zeros(len(cov))
    centre[: len(axes)] = mixture.shared[axes]
    variances, shared = cov.diagonal().copy(), {}
    if problem.options.has_field:
        # At rho = 0 the likelihood peaks outside the range. Cut its Gaussian there, and let the rest follow.
        peak = mixture.shared[RHO] + (
            cov[RHO, RHO] * min(local.score[RHO], 0) if mixture.shared[RHO] == 0 else 0
        )
        sd = np.sqrt(cov[RHO, RHO])
        peak += min(sd**2 / 3, 0.5) if peak > 0 else 0  # 1 - rho is skewed like a Gamma law
        draws = np.minimum(_above_zero(peak, sd, (np.arange(2000) + 0.5) / 2000), MAX_RHO_COORDINATE)
        limits = np.minimum(_above_zero(peak, sd, np.array([0.025, 0.975])), MAX_RHO_COORDINATE)
        lower, upper = -np.expm1(-limits)
        shared["rho"] = Estimate(
            float(np.clip(-np.expm1(-draws).mean(), lower, upper)), float(lower), float(upper)
        )
        follow = cov[RHO] / cov[RHO, RHO]
        centre += follow * (draws.mean() - mixture.shared[RHO])
        variances += follow**2 * (draws.var() - cov[RHO, RHO])
        shared = {"tau": _positive(centre[TAU], variances[TAU])} | shared
    shared = {"noise_precision": _positive(centre[NOISE], variances[NOISE])} | shared
    if not problem.options.has_walks:
        return Intervals(shared, None)
    own = slice(first_theta, first_theta + len(mixture))
    pairs = zip(np.log(mixture.thetas) + centre[own], variances[own], strict=True)
    return Intervals(shared, [_positive(*pair) for pair in pairs])
