"""95% intervals for the shared parameters and the thetas, from the marginal likelihood's joint information.

The Gamma factors of q are far too narrow for this: they treat the fields, walks and labels as known.
The information H is itself too hopeful where the model is only roughly true. So by default a variance is
never less than the sandwich estimate, H^-1 (sum of u u') H^-1, where u is an independent unit's score: a
subject's, or the sum over the subjects of a nest.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import log_ndtr, ndtri, ndtri_exp, stdtrit

from ovb.base._types import Array
from ovb.mixture._bound import Fit, Problem
from ovb.mixture._information import Curvature, curvature, spread_axes
from ovb.models._parameters import Correlation
from ovb.posterior._clusters import Estimate

_Z = float(ndtri(0.975))
_WIDEST = 30.0  # half an interval, in the logarithm, where the data say nothing
_FEWEST_DEGREES = 3  # the fewest with which Student's t has a variance
_AT_CEILING = 0.999
_UNSEEN = 100.0  # a precision at its ceiling is reported as within this factor of it
_INDEFINITE = 0.05  # the share of a variance that may come from negative eigenvalues without a warning
_LEVELS = (np.arange(2000) + 0.5) / 2000  # of the quantiles that stand for a correlation's posterior


class IndependentUnits:
    """The nests, and each subject that has none. Without `nests`, every subject is a unit."""

    def __init__(self, nests: Sequence[str | None] | None = None) -> None:
        self.nested = bool(nests) and any(nest is not None for nest in nests or ())
        if nests and self.nested:
            numbers: dict[str | int, int] = {}
            keys = (subject if nest is None else nest for subject, nest in enumerate(nests))
            units = [numbers.setdefault(key, len(numbers)) for key in keys]
            self._members = sparse.csr_array((np.ones(len(units)), (np.arange(len(units)), units)))

    def sum_of_squares(self, values: Array) -> Array:
        """Of the units' totals, along the last axis of (k, n) values."""
        return np.sum((values @ self._members if self.nested else values) ** 2, axis=-1)

    def design_effect(self, values: Array) -> Array:
        """Kish's: the variance of each row's sum, over what it would be were the subjects independent."""
        independent = np.sum(values**2, axis=-1)
        return np.where(independent > 0, self.sum_of_squares(values) / np.maximum(independent, 1e-300), 1)


@dataclass(frozen=True, eq=False)
class Intervals:
    shared: dict[str, Estimate]
    thetas: list[Estimate] | None
    warnings: tuple[str, ...] = ()
    # (n,) an estimate of each subject's log theta that is not shrunk, at the shared parameters' estimates;
    # and the variance that those add to its mean.
    log_thetas: Array | None = None
    shared_variance: float = 0.0
    units: IndependentUnits = IndependentUnits()  # noqa: RUF009


def _positive(log_mode: float, variance: float) -> Estimate:
    """The mode of a Gamma law's logarithm is its mean; the median lies about variance / 3 below it."""
    half = min(_Z * np.sqrt(max(variance, 0.0)), _WIDEST)
    centre = log_mode - min(variance / 3, half / 2)
    return Estimate(float(np.exp(log_mode)), float(np.exp(centre - half)), float(np.exp(centre + half)))


def _truncated_quantiles(centre: float, variance: float, levels: Array) -> Array:
    """Of a Gaussian cut off below zero, however far out the cut is, and held to a correlation's limit."""
    sd = np.sqrt(variance)
    return np.clip(centre - sd * ndtri_exp(np.log1p(-levels) + log_ndtr(centre / sd)), *Correlation.limits)


def _correlation(mode: float, score: float, variance: float) -> tuple[Estimate, Array]:
    """The estimate, and evenly spaced quantiles of the coordinate."""
    # At 0 the likelihood peaks outside the range, one Newton step away. Elsewhere one less the correlation is
    # skewed like a Gamma law, whose shape is at least 1.
    peak = mode + (variance * min(score, 0) if mode == 0 else min(variance / 3, 0.5))
    quantiles = _truncated_quantiles(peak, variance, _LEVELS)
    lower, upper = -np.expm1(-_truncated_quantiles(peak, variance, np.array([0.025, 0.975])))
    mean = np.clip(-np.expm1(-quantiles).mean(), lower, upper)
    return Estimate(float(mean), float(lower), float(upper)), quantiles


def _off_peak(names: list[str]) -> tuple[str, ...]:
    if not names:
        return ()
    return (
        f"the likelihood has no clear peak in {', '.join(dict.fromkeys(names))}, so do not rely on the "
        "interval; the data may be too few to tell the model's terms apart",
    )


def _robust(problem: Problem, fit: Fit, local: Curvature, cov: Array, units: IndependentUnits) -> Array:
    """`cov`, with each variance raised to the sandwich's, and that widened as Student's t would."""
    discounts = problem.discounts
    bread = cov
    if (coupling := problem.evidence.coupling(discounts)) is not None:
        # The inverse Jacobian of the scores, which is block triangular.
        shared = slice(len(fit.mixture.shared))
        bread = cov - cov[:, shared] @ coupling @ cov[shared]
        passed = (bread - cov)[:, shared]
        cov = cov + passed @ local.information[shared, shared] @ passed.T
    influence = bread @ local.subject_scores
    influence = (influence - (influence @ discounts)[:, None] / discounts.sum()) * discounts
    # The effective number of units: of all the subjects, and for a theta or a weight of its cluster's.
    counts = np.full(len(cov), discounts.sum() ** 2 / units.sum_of_squares(discounts[None])[0])
    if problem.model.has_walks:
        members = fit.mixture.sticks.counts / units.design_effect(fit.membership * discounts)
        counts[len(local.axes) :] = np.tile(members, 2)
    degrees = np.maximum(counts - 1, _FEWEST_DEGREES)
    sandwich = units.sum_of_squares(influence) * (1 + 1 / degrees) * (stdtrit(degrees, 0.975) / _Z) ** 2
    factors = np.sqrt(np.maximum(sandwich / np.maximum(cov.diagonal(), 1e-300), 1))
    return np.asarray(cov * np.outer(factors, factors))


def _log_thetas(fit: Fit, local: Curvature, cov: Array, stepped: Array) -> tuple[Array, float]:
    """Pseudo-values: the mean log theta, plus n times each subject's influence on it; NaN unless `stepped`.

    Also the variance that the other parameters' errors give to that mean.
    """
    counts = fit.mixture.sticks.counts
    shares = counts / counts.sum()
    logs = np.log(fit.mixture.thetas)
    first = len(local.axes)
    gradient = np.concatenate([np.zeros(first), shares, shares * (logs - shares @ logs)])
    direction = gradient @ local.covariance(np.arange(len(cov)) >= first)
    values = shares @ logs + counts.sum() * stepped.mean() * direction @ local.subject_scores
    slopes = direction @ local.information[:, :first]
    return np.where(stepped, values, np.nan), max(float(slopes @ cov[:first, :first] @ slopes), 0.0)


def laplace_intervals(problem: Problem, fit: Fit, nests: Sequence[str | None] | None = None) -> Intervals:
    """Gaussian in each parameter's coordinate. `nests` has each subject's, or None for one on its own."""
    mixture = fit.mixture
    parameters = mixture.shared.parameters
    units = IndependentUnits(nests)
    local = curvature(problem, fit, [*range(len(parameters)), *spread_axes(fit)])
    ceilings = problem.evidence.ceilings.items()
    capped = {name: value for name, value in ceilings if mixture.shared[name] >= _AT_CEILING * value}
    centre = np.zeros(len(local.score))
    centre[: len(parameters)] = mixture.shared.coordinates
    free = np.ones(len(local.score), bool)
    free[: len(parameters)] = [parameter.name not in capped for parameter in parameters]
    correlations = [axis for axis, parameter in enumerate(parameters) if isinstance(parameter, Correlation)]
    for axis in correlations:
        if centre[axis] > 0:
            # Where the data only bound it from below, 1 - rho is exponential: its logarithm has curvature 1.
            local.information[axis, axis] += max(1 - 1 / local.covariance(free)[axis, axis], 0)
    cov = local.covariance(free)
    if units.nested or not problem.options.plain:
        cov = _robust(problem, fit, local, cov, units)

    # A correlation's law is cut and skewed, and the others follow it by their regressions on it.
    variances = cov.diagonal().copy()
    found = {}
    for axis in correlations:
        found[axis], quantiles = _correlation(centre[axis], local.score[axis], cov[axis, axis])
        slopes = cov[axis] / cov[axis, axis]
        centre += slopes * (quantiles.mean() - centre[axis])
        variances += slopes**2 * (quantiles.var() - cov[axis, axis])
    shared = {
        parameter.name: found.get(axis) or _positive(centre[axis], variances[axis])
        for axis, parameter in enumerate(parameters)
    }
    shared |= {name: Estimate(value, value / _UNSEEN, value * _UNSEEN) for name, value in capped.items()}
    indefinite = local.indefinite_share(free) > _INDEFINITE
    unreliable = [parameter.name for axis, parameter in enumerate(parameters) if indefinite[axis]]
    if not problem.model.has_walks:
        return Intervals(shared, None, _off_peak(unreliable), units=units)

    own = slice(len(local.axes), len(local.axes) + len(mixture))
    if indefinite[own][mixture.sticks.counts >= 1].any():
        unreliable.append("theta")
    thetas = list(map(_positive, np.log(mixture.thetas) + centre[own], variances[own]))
    log_thetas, variance = _log_thetas(fit, local, cov, problem.evidence.walk_steps > 0)
    return Intervals(shared, thetas, _off_peak(unreliable), log_thetas, variance, units)
