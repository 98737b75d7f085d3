"""From a fitted mixture to the posterior that users see."""

from collections.abc import Sequence

import numpy as np

from ovb.base._types import Array
from ovb.mixture._bound import Fit, Problem
from ovb.mixture._cluster_intervals import ClusterIntervals, cluster_intervals
from ovb.mixture._components import times
from ovb.mixture._intervals import IndependentUnits, Intervals
from ovb.mixture._predictive import Width, predictive, subject_betas, widths_of
from ovb.mixture._sticks import concentration
from ovb.posterior._clusters import Cluster
from ovb.posterior._posterior import Posterior


def _cluster_intervals(
    problem: Problem, widths: Sequence[Width], listed: Array, weights: Array, units: IndependentUnits
) -> ClusterIntervals:
    """With the scores at the likeliest width, and the means' covariances averaged over the widths."""
    fit = widths[0].fit
    width = max(widths, key=lambda width: width.weight)
    components = width.components
    messages = fit.messages
    if components.gaussian:
        scores = width.deviations @ components.precisions
    else:
        scores = messages.linear - times(
            messages.precision, components.means[:, None] - problem.evidence.origin
        )
    covs = np.tensordot([each.weight for each in widths], [each.components.covs for each in widths], 1)
    found = fit.membership[listed], problem.discounts, scores[listed], covs[listed]
    return cluster_intervals(
        weights, components.means[listed], *found, gaussian=components.gaussian, units=units
    )


def report(
    problem: Problem,
    fit: Fit,
    intervals: Intervals,
    names: Sequence[str],
    groups: Sequence[str | None],
    coefficients: tuple[str, ...],
) -> Posterior:
    """The clusters that have a member are listed, the largest first."""
    mixture = fit.mixture
    components = fit.mixture.components
    sizes = fit.membership.sum(axis=1)
    order = np.argsort(-sizes, kind="stable")
    listed = order[: max(np.count_nonzero(sizes >= 1 - 1e-9), 1)]
    widths = widths_of(problem, fit)
    beta_covs = components.spreads() if components.gaussian else components.covs
    weights = mixture.sticks.weights[listed] / mixture.sticks.weights[listed].sum()
    ranges = _cluster_intervals(problem, widths, listed, weights, intervals.units)
    clusters = tuple(
        Cluster(
            weight=float(weights[place]),
            size=round(float(sizes[r]), 8),
            beta_mean=components.means[r],
            beta_cov=beta_covs[r],
            theta=intervals.thetas[r] if intervals.thetas else None,
            weight_interval=ranges.weights[place],
            beta_mean_interval=ranges.means[place],
        )
        for place, r in enumerate(listed)
    )
    means, sds = subject_betas(widths)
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
        beta_sd=sds,
        predictive=predictive(problem, widths, groups),
        misfit=np.where(freedom >= 1, squares / np.maximum(freedom, 1), 1.0),
        observations=np.maximum(freedom, 0),
        priors=problem.priors,
        converged=True,
        plain=problem.evidence.pooled is None,
        atoms=problem.options.mixing == "atoms",
    )
