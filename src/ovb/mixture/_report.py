"""From a fitted mixture to the posterior that users see."""

from collections.abc import Sequence

import numpy as np

from ovb._posterior import Cluster, Marginals, Posterior
from ovb._types import Array
from ovb.mixture._belief import beta_moments
from ovb.mixture._bound import Fit, Problem
from ovb.mixture._components import inverse
from ovb.mixture._intervals import Intervals
from ovb.mixture._sticks import concentration


def _diagonals(matrices: Array) -> Array:
    return np.maximum(np.einsum("...aa->...a", matrices), 1e-300)


def _mean_covariances(problem: Problem, fit: Fit) -> Array:
    """Cov[m_r] with the members' betas integrated out; q(m_r) takes them as known."""
    components = fit.mixture.components
    if not components.gaussian:
        return components.covs
    weights = fit.membership * problem.discounts
    statistics = components.statistics(fit.messages, problem.evidence.origin, fit.deviations, weights)
    return inverse(inverse(problem.priors.beta_cov) + statistics.stiffness)


def _group_moments(fit: Fit, weights: Array, variances: Array, own_variances: Array) -> tuple[Array, Array]:
    """A group's mean and variance in each cluster, drawn towards the cluster's by a few members' worth.

    Groups can differ by less than it takes to split a cluster, and weights alone would then hide it.
    """
    counts = weights.sum(axis=1, keepdims=True)
    offsets = np.einsum("ri,ria->ra", weights, fit.deviations) / (counts + 1)
    squares = (
        np.einsum("ri,ria->ra", weights, (fit.deviations - offsets[:, None]) ** 2) + weights @ own_variances
    )
    return fit.mixture.components.means + offsets, (squares + 4 * variances) / (counts + 4) * (
        1 + 1 / (counts + 1)
    )


def _predictive(
    problem: Problem, fit: Fit, mean_covs: Array, own_covs: Array, groups: Sequence[str | None]
) -> dict[str, Marginals]:
    components, priors, weights = fit.mixture.components, problem.priors, fit.mixture.sticks.weights
    spreads = _diagonals(components.spreads()) if components.gaussian else 0
    variances = _diagonals(mean_covs) + spreads
    unseen = max(1 - weights.sum(), 0.0)
    unseen_variance = priors.beta_cov.diagonal() + components.gaussian * components.psi.diagonal()

    def marginals(shares: Array, means: Array, variances: Array) -> Marginals:
        sds = np.sqrt(np.vstack([variances, unseen_variance]))
        whole = Marginals(
            np.append(shares / shares.sum() * (1 - unseen), unseen), np.vstack([means, priors.beta_mean]), sds
        )
        kept = whole.weights > 1e-9
        return Marginals(whole.weights[kept] / whole.weights[kept].sum(), whole.means[kept], whole.sds[kept])

    out = {"all": marginals(weights, components.means, variances)}
    names = np.array(groups, object)
    for group in sorted({group for group in groups if group is not None}):
        members = fit.membership * problem.discounts * (names == group)
        moments = components.means, variances
        if components.gaussian:
            moments = _group_moments(fit, members, variances, _diagonals(own_covs))
        out[group] = marginals(members.sum(axis=1) + weights * fit.mixture.sticks.alpha[1], *moments)
    return out


def report(
    problem: Problem,
    fit: Fit,
    intervals: Intervals,
    names: Sequence[str],
    groups: Sequence[str | None],
    coefficients: tuple[str, ...],
) -> Posterior:
    mixture, components = fit.mixture, fit.mixture.components
    sizes = fit.membership.sum(axis=1)
    order = np.argsort(-sizes, kind="stable")
    listed = order[: max(np.count_nonzero(sizes >= 1 - 1e-9), 1)]
    mean_covs = _mean_covariances(problem, fit)
    beta_covs = components.spreads() if components.gaussian else mean_covs
    clusters = tuple(
        Cluster(
            weight=float(mixture.sticks.weights[r] / mixture.sticks.weights[listed].sum()),
            size=round(float(sizes[r]), 8),
            beta_mean=components.means[r],
            beta_cov=beta_covs[r],
            theta=intervals.thetas[r] if intervals.thetas else None,
        )
        for r in listed
    )
    means, covs = beta_moments(components, fit.messages, fit.deviations, fit.membership)
    predictive = _predictive(problem, fit, mean_covs, covs, groups)
    if components.gaussian:  # a beta that leans on its cluster's mean shares that mean's uncertainty
        best = fit.membership.argmax(axis=0)
        own = beta_moments(components, fit.messages, fit.deviations, np.eye(len(mixture))[:, best].copy())[1]
        lean = own @ components.tightness[best]
        covs = covs + lean @ mean_covs[best] @ lean.swapaxes(1, 2)
    squares, freedom = problem.evidence.misfit(mixture.shared, mixture.thetas, problem.priors, fit.membership)
    occupied = max(int((mixture.sticks.counts >= 0.5).sum()), 1)
    alpha = concentration(occupied, max(float(problem.discounts.sum()), occupied), problem.priors.alpha)
    return Posterior(
        model=problem.options.model,
        method=problem.options.method,
        coefficients=coefficients,
        subjects=tuple(names),
        groups=tuple(groups),
        shared=intervals.shared | {"alpha": intervals.shared.get("alpha", alpha)},
        clusters=clusters,
        membership=fit.membership[listed].T,
        beta_mean=means,
        beta_sd=np.sqrt(_diagonals(covs)),
        predictive=predictive,
        misfit=np.where(freedom >= 1, squares / np.maximum(freedom, 1), 1.0),
        observations=np.maximum(freedom, 0),
        priors=problem.priors,
        converged=True,
    )
