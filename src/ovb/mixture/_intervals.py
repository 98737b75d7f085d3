"""95% intervals for the shared parameters and the thetas, from the marginal likelihood's joint information.

The Gamma factors of q are far too narrow for this: they treat the fields, walks and labels as known.
The information is itself too hopeful where the model is only roughly true. So by default a variance is never
less than the sandwich estimate, which takes the scatter of the subjects' scores as it finds it.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtri_exp, stdtrit

from ovb.base._types import Array
from ovb.mixture._bound import Fit, Problem
from ovb.mixture._information import Curvature, curvature, spread_axes
from ovb.models._parameters import Correlation
from ovb.posterior._clusters import Estimate

_Z = 1.959963984540054
_WIDEST = 30.0  # half an interval, in the logarithm, where the data say nothing
_FEWEST_DEGREES = 3
_UNSEEN = 100.0  # a precision at its ceiling is reported as within this factor of it
_TURNED = 0.05  # the share of a variance that may come from upward curvature without a warning


@dataclass(frozen=True, eq=False)
class Intervals:
    shared: dict[str, Estimate]
    thetas: list[Estimate] | None
    warnings: tuple[str, ...] = ()
    # (n,) an estimate of each subject's log theta that is not shrunk, at the shared parameters' estimates;
    # and the variance that those add to its mean.
    log_thetas: Array | None = None
    shared_doubt: float = 0.0


def _positive(log_mode: float, variance: float) -> Estimate:
    """The mode of a Gamma law's logarithm is its mean; the median lies about variance / 3 below it."""
    half = min(_Z * np.sqrt(max(variance, 0.0)), _WIDEST)
    centre = log_mode - min(variance / 3, half / 2)
    return Estimate(float(np.exp(log_mode)), float(np.exp(centre - half)), float(np.exp(centre + half)))


def _above_zero(centre: float, sd: float, levels: Array) -> Array:
    """Quantiles of a Gaussian cut off below zero, however far out the cut is."""
    return np.maximum(centre - sd * ndtri_exp(np.log1p(-levels) + log_ndtr(centre / sd)), 0.0)


def _correlation(mode: float, score: float, variance: float) -> tuple[Estimate, Array]:
    """The estimate, and evenly spaced quantiles of the coordinate."""
    # At 0 the likelihood peaks outside the range, and its Gaussian is cut there.
    peak = mode + (variance * min(score, 0) if mode == 0 else 0)
    peak += min(variance / 3, 0.5) if peak > 0 else 0  # one less the correlation is skewed like a Gamma law
    draws, limits = (
        np.minimum(_above_zero(peak, np.sqrt(variance), levels), Correlation.limits[1])
        for levels in ((np.arange(2000) + 0.5) / 2000, np.array([0.025, 0.975]))
    )
    lower, upper = -np.expm1(-limits)
    return Estimate(float(np.clip(-np.expm1(-draws).mean(), lower, upper)), float(lower), float(upper)), draws


def _off_peak(names: list[str]) -> tuple[str, ...]:
    if not names:
        return ()
    return (
        f"the likelihood has no clear peak in {', '.join(dict.fromkeys(names))}, so do not rely on the "
        "interval; the data may be too few to tell the model's terms apart",
    )


def _robust(problem: Problem, fit: Fit, local: Curvature, cov: Array) -> Array:
    """`cov`, with each variance raised to the sandwich's, and that widened as Student's t would."""
    coupling, discounts = problem.evidence.coupling(problem.discounts), problem.discounts
    inverse, shared = cov, slice(len(fit.mixture.shared))
    if coupling is not None:  # the inverse Jacobian of the scores, which is block triangular
        inverse = cov - cov[:, shared] @ coupling @ cov[shared]
        passed = (inverse - cov)[:, shared]
        cov = cov + passed @ local.information[shared, shared] @ passed.T
    influence = inverse @ local.subject_scores
    influence = (influence - (influence @ discounts)[:, None] / discounts.sum()) * discounts
    subjects = np.full(len(cov), discounts.sum() ** 2 / (discounts @ discounts))
    if problem.model.has_walks:
        subjects[len(local.axes) :] = np.tile(fit.mixture.sticks.counts, 2)
    degrees = np.maximum(subjects - 1, _FEWEST_DEGREES)
    sandwich = (influence**2).sum(axis=1) * (1 + 1 / degrees) * (stdtrit(degrees, 0.975) / _Z) ** 2
    factors = np.sqrt(np.maximum(sandwich / np.maximum(cov.diagonal(), 1e-300), 1))
    return np.asarray(cov * np.outer(factors, factors))


def _log_thetas(fit: Fit, local: Curvature, cov: Array, stepped: Array) -> tuple[Array, float]:
    """The population's mean log theta, plus n times each subject's influence on it; NaN unless `stepped`."""
    counts, logs, first = fit.mixture.sticks.counts, np.log(fit.mixture.thetas), len(local.axes)
    shares = counts / counts.sum()
    gradient = np.concatenate([np.zeros(first), shares, shares * (logs - shares @ logs)])
    given = local.covariance(np.arange(len(cov)) >= first)
    values = shares @ logs + counts.sum() * stepped.mean() * gradient @ given @ local.subject_scores
    follows = gradient @ given @ local.information[:, :first]
    return np.where(stepped, values, np.nan), max(float(follows @ cov[:first, :first] @ follows), 0.0)


def laplace_intervals(problem: Problem, fit: Fit) -> Intervals:
    mixture, parameters = fit.mixture, fit.mixture.shared.parameters
    local = curvature(problem, fit, [*range(len(parameters)), *spread_axes(fit)])
    centre, free = np.zeros(len(local.score)), np.ones(len(local.score), bool)
    centre[: len(parameters)] = mixture.shared.coordinates
    ceilings = problem.evidence.ceilings
    capped = {name: value for name, value in ceilings.items() if mixture.shared[name] >= 0.999 * value}
    free[: len(parameters)] = [parameter.name not in capped for parameter in parameters]
    correlations = [axis for axis, parameter in enumerate(parameters) if isinstance(parameter, Correlation)]
    for axis in correlations:
        if centre[axis] > 0:
            # Where the data only bound it from below, 1 - rho is exponential: its logarithm has curvature 1.
            local.information[axis, axis] += max(1 - 1 / local.covariance(free)[axis, axis], 0)
    cov = local.covariance(free)
    cov = cov if problem.options.plain else _robust(problem, fit, local, cov)
    variances, found = cov.diagonal().copy(), {}
    for axis in correlations:  # the others follow the cut
        found[axis], draws = _correlation(centre[axis], local.score[axis], cov[axis, axis])
        follow = cov[axis] / cov[axis, axis]
        centre += follow * (draws.mean() - centre[axis])
        variances += follow**2 * (draws.var() - cov[axis, axis])
    shared = {
        parameter.name: found.get(axis) or _positive(centre[axis], variances[axis])
        for axis, parameter in enumerate(parameters)
    }
    shared |= {name: Estimate(value, value / _UNSEEN, value * _UNSEEN) for name, value in capped.items()}
    turned = local.turned_share(free) > _TURNED
    doubted = [parameter.name for axis, parameter in enumerate(parameters) if turned[axis]]
    if not problem.model.has_walks:
        return Intervals(shared, None, _off_peak(doubted))
    own = slice(len(local.axes), len(local.axes) + len(mixture))
    doubted += ["theta"] * bool(turned[own][mixture.sticks.counts >= 1].any())
    pairs = zip(np.log(mixture.thetas) + centre[own], variances[own], strict=True)
    of_subjects = _log_thetas(fit, local, cov, problem.evidence.walk_steps > 0)
    return Intervals(shared, [_positive(*pair) for pair in pairs], _off_peak(doubted), *of_subjects)
