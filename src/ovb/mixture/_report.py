"""From a fitted mixture to the posterior that users see."""

from collections.abc import Sequence

import numpy as np

from ovb._posterior import Cluster, Posterior
from ovb.mixture._bound import Fit, Problem
from ovb.mixture._intervals import Intervals
from ovb.mixture._predictive import predictive, subject_betas, views_of
from ovb.mixture._sticks import concentration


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
    views = views_of(problem, fit)
    beta_covs = components.spreads() if components.gaussian else components.covs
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
    means, sds = subject_betas(views)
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
        predictive=predictive(problem, views, groups),
        misfit=np.where(freedom >= 1, squares / np.maximum(freedom, 1), 1.0),
        observations=np.maximum(freedom, 0),
        priors=problem.priors,
        converged=True,
    )
