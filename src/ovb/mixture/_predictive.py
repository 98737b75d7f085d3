"""The betas of the subjects seen, and of a new one.

Where subjects' own errors blur the clusters' width, q(S_r) is too sure of that width, and too high. So these
results are averaged over a common factor on every S_r, weighted with the means m_r integrated out.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ovb.base._types import Array
from ovb.mixture._belief import beta_moments
from ovb.mixture._bound import Fit, Problem, normalise
from ovb.mixture._components import Components, inverse
from ovb.mixture._information import spread_axes
from ovb.posterior._clusters import Marginals

_NARROWER, _WIDER = -np.arange(1, 17) / 2, np.arange(1, 7) / 2  # log factors, tried until they are negligible
_NEGLIGIBLE = 1e-3  # of a view's weight


@dataclass(frozen=True, eq=False)
class View:
    """The fit with the clusters at one width."""

    weight: float
    fit: Fit
    components: Components  # their `covs` have the members' betas integrated out
    deviations: Array


def _diagonals(matrices: Array) -> Array:
    return np.maximum(np.einsum("...aa->...a", matrices), 1e-300)


def _at_width(problem: Problem, fit: Fit, log_factor: float) -> View:
    """A view whose `weight` is a logarithm, up to a constant."""
    widened, origin = fit.mixture.components.widened(log_factor), problem.evidence.origin
    log_evidence, deviations = replace(widened, covs=0 * widened.covs).log_evidence(fit.messages, origin)
    statistics = widened.statistics(fit.messages, origin, deviations, fit.membership * problem.discounts)
    covs = inverse(inverse(problem.priors.beta_cov) + statistics.curvature)
    shape, rate = fit.mixture.components.psi_prior(problem.priors)
    weight = problem.discounts @ normalise(log_evidence + fit.mixture.sticks.log_weights[:, None])[1]
    weight += np.linalg.slogdet(covs)[1].sum() / 2 + shape * log_factor - rate * np.exp(log_factor)
    return View(float(weight), fit, replace(widened, covs=covs), deviations)


def views_of(problem: Problem, fit: Fit) -> list[View]:
    if not fit.mixture.components.gaussian:
        return [View(1.0, fit, fit.mixture.components, fit.deviations)]
    views = [_at_width(problem, fit, 0.0)]
    for factors, place in (
        ((_NARROWER, 0), (_WIDER, len(_NARROWER) + len(_WIDER))) if spread_axes(fit) else ()
    ):
        for factor in factors:
            views.insert(place, view := _at_width(problem, fit, factor))
            if view.weight < max(each.weight for each in views) + 2 * np.log(_NEGLIGIBLE):
                break
    weights = normalise(np.array([view.weight for view in views]))[0]
    weights *= weights > _NEGLIGIBLE
    pairs = zip(views, weights / weights.sum(), strict=True)
    return [replace(view, weight=weight) for view, weight in pairs if weight]


def _moments(view: View, membership: Array) -> tuple[Array, Array]:
    return beta_moments(view.components, view.fit.messages, view.deviations, membership)


def subject_betas(views: Sequence[View]) -> tuple[Array, Array]:
    """Each subject's posterior means and standard deviations, (n, g)."""
    means, variances = [], []
    for view in views:
        mean, cov = _moments(view, view.fit.membership)
        if view.components.gaussian:  # a beta that leans on its cluster's mean shares that mean's uncertainty
            best = view.fit.membership.argmax(axis=0)
            follows = (
                _moments(view, np.eye(len(view.deviations))[:, best].copy())[1]
                @ view.components.precisions[best]
            )
            cov += follows @ view.components.covs[best] @ follows.swapaxes(1, 2)
        means.append(mean)
        variances.append(_diagonals(cov))
    weights = [view.weight for view in views]
    mean = np.tensordot(weights, means, 1)
    return mean, np.sqrt(np.tensordot(weights, variances + (means - mean) ** 2, 1))


def _cluster_moments(view: View, members: Array | None) -> tuple[Array, Array]:
    """Each cluster's means and variances, for a new subject of the group with these weighted `members`.

    Groups can differ by less than it takes to split a cluster, and weights alone would then hide it. So a
    group has its own moments, drawn towards the cluster's by a few members' worth.
    """
    components = view.components
    variances = _diagonals(components.covs + (components.spreads() if components.gaussian else 0))
    if members is None or not components.gaussian:
        return components.means, variances
    counts = members.sum(axis=1, keepdims=True)
    offsets = np.einsum("ri,ria->ra", members, view.deviations) / (counts + 1)
    squares = np.einsum("ri,ria->ra", members, (view.deviations - offsets[:, None]) ** 2)
    squares += members @ _diagonals(_moments(view, view.fit.membership)[1])
    return components.means + offsets, (squares + 4 * variances) / (counts + 4) * (1 + 1 / (counts + 1))


def predictive(problem: Problem, views: Sequence[View], groups: Sequence[str | None]) -> dict[str, Marginals]:
    fit, priors = views[0].fit, problem.priors
    sticks, components = fit.mixture.sticks, fit.mixture.components
    unseen = max(1 - sticks.weights.sum(), 0.0)
    unseen_variance = priors.beta_cov.diagonal() + components.gaussian * components.psi.diagonal()

    def marginals(members: Array | None) -> Marginals:
        shares = sticks.weights if members is None else members.sum(axis=1) + sticks.weights * sticks.alpha[1]
        weights = np.append(
            np.outer([view.weight for view in views], shares / shares.sum() * (1 - unseen)), unseen
        )
        means, variances = zip(*(_cluster_moments(view, members) for view in views), strict=True)
        kept = weights > 1e-9
        sds = np.sqrt(np.vstack([*variances, unseen_variance]))
        return Marginals(
            weights[kept] / weights[kept].sum(), np.vstack([*means, priors.beta_mean])[kept], sds[kept]
        )

    if len(set(groups)) == 1:
        return dict.fromkeys(["all", *filter(None, groups[:1])], marginals(None))
    names, weighted = np.array(groups, object), fit.membership * problem.discounts
    named = sorted({group for group in groups if group is not None})
    return {"all": marginals(None)} | {group: marginals(weighted * (names == group)) for group in named}
