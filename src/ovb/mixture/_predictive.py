"""The betas of the subjects seen, and of a new one.

Where subjects' own errors blur the clusters' width, q(S_r) is too sure of that width, and too high. So these
results are averaged over a common factor on every S_r, weighted with the means m_r integrated out.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ovb.base._types import Array
from ovb.mixture._bound import Fit, Problem, normalise
from ovb.mixture._components import Components, inverse
from ovb.mixture._information import spread_axes
from ovb.mixture._subject import beta_moments
from ovb.posterior._clusters import Marginals

# The log factors, each tried in turn until its weight is negligible.
_NARROWER = -np.arange(1, 17) / 2
_WIDER = np.arange(1, 7) / 2
_NEGLIGIBLE = 1e-3  # of a width's weight
_PRIOR_MEMBERS = 4  # the weight, in members, of a cluster's variance in a group's


@dataclass(frozen=True, eq=False)
class Width:
    """The fit with every S_r multiplied by one factor: a node of the quadrature over that factor."""

    weight: float
    fit: Fit
    components: Components  # their `covs` have the members' betas integrated out
    deviations: Array


def _diagonals(matrices: Array) -> Array:
    return np.maximum(np.einsum("...aa->...a", matrices), 1e-300)


def _at_width(problem: Problem, fit: Fit, log_factor: float) -> Width:
    """A width whose `weight` is a logarithm, up to a constant."""
    widened = fit.mixture.components.widened(log_factor)
    origin = problem.evidence.origin
    log_evidence, deviations = replace(widened, covs=0 * widened.covs).log_evidence(fit.messages, origin)
    statistics = widened.statistics(fit.messages, origin, deviations, fit.membership * problem.discounts)
    covs = inverse(inverse(problem.priors.beta_cov) + statistics.curvature)
    shape, rate = fit.mixture.components.psi_prior(problem.priors)
    weight = problem.discounts @ normalise(log_evidence + fit.mixture.sticks.log_weights[:, None])[1]
    weight += np.linalg.slogdet(covs)[1].sum() / 2 + shape * log_factor - rate * np.exp(log_factor)
    return Width(float(weight), fit, replace(widened, covs=covs), deviations)


def widths_of(problem: Problem, fit: Fit) -> list[Width]:
    """The nodes whose weights matter; only the fit's own width where sampling error is slight."""
    if not fit.mixture.components.gaussian:
        return [Width(1.0, fit, fit.mixture.components, fit.deviations)]
    widths = [_at_width(problem, fit, 0.0)]
    for factors in (_NARROWER, _WIDER) if spread_axes(fit) else ():
        for factor in factors:
            width = _at_width(problem, fit, factor)
            widths.insert(0 if factor < 0 else len(widths), width)
            if width.weight < max(each.weight for each in widths) + 2 * np.log(_NEGLIGIBLE):
                break
    weights = normalise(np.array([width.weight for width in widths]))[0]
    weights *= weights > _NEGLIGIBLE
    pairs = zip(widths, weights / weights.sum(), strict=True)
    return [replace(width, weight=weight) for width, weight in pairs if weight]


def _moments(width: Width, membership: Array) -> tuple[Array, Array]:
    return beta_moments(width.components, width.fit.messages, width.deviations, membership)


def subject_betas(widths: Sequence[Width]) -> tuple[Array, Array]:
    """Each subject's posterior means and standard deviations, (n, g)."""
    means = []
    variances = []
    for width in widths:
        mean, cov = _moments(width, width.fit.membership)
        if width.components.gaussian:  # a beta shares its cluster's mean's error, as far as it is shrunk
            best = width.fit.membership.argmax(axis=0)
            _, given_best = _moments(width, np.eye(len(width.deviations))[:, best].copy())
            shrinkage = given_best @ width.components.precisions[best]
            cov += shrinkage @ width.components.covs[best] @ shrinkage.swapaxes(1, 2)
        means.append(mean)
        variances.append(_diagonals(cov))
    weights = [width.weight for width in widths]
    mean = np.tensordot(weights, means, 1)
    return mean, np.sqrt(np.tensordot(weights, variances + (means - mean) ** 2, 1))


def _cluster_moments(width: Width, members: Array | None) -> tuple[Array, Array]:
    """Each cluster's means and variances, for a new subject of the group with these weighted `members`.

    Groups can differ by less than it takes to split a cluster, and weights alone would then hide it. So a
    group has its own moments, shrunk towards the cluster's.
    """
    components = width.components
    variances = _diagonals(components.covs + (components.spreads() if components.gaussian else 0))
    if members is None or not components.gaussian:
        return components.means, variances
    counts = members.sum(axis=1, keepdims=True)
    offsets = np.einsum("ri,ria->ra", members, width.deviations) / (counts + 1)
    squares = np.einsum("ri,ria->ra", members, (width.deviations - offsets[:, None]) ** 2)
    squares += members @ _diagonals(_moments(width, width.fit.membership)[1])
    pooled = (squares + _PRIOR_MEMBERS * variances) / (counts + _PRIOR_MEMBERS)
    return components.means + offsets, pooled * (1 + 1 / (counts + 1))


def predictive(
    problem: Problem, widths: Sequence[Width], groups: Sequence[str | None]
) -> dict[str, Marginals]:
    """The law of a new subject's beta, in "all" and each group. Its cluster may be one not yet seen."""
    fit = widths[0].fit
    priors = problem.priors
    sticks = fit.mixture.sticks
    components = fit.mixture.components
    unseen = max(1 - sticks.weights.sum(), 0.0)
    unseen_variance = priors.beta_cov.diagonal() + components.gaussian * components.psi.diagonal()

    def marginals(members: Array | None) -> Marginals:
        shares = sticks.weights if members is None else members.sum(axis=1) + sticks.weights * sticks.alpha[1]
        seen = np.outer([width.weight for width in widths], shares / shares.sum() * (1 - unseen))
        weights = np.append(seen, unseen)
        means, variances = zip(*(_cluster_moments(width, members) for width in widths), strict=True)
        kept = weights > 1e-9
        sds = np.sqrt(np.vstack([*variances, unseen_variance]))
        centres = np.vstack([*means, priors.beta_mean])
        return Marginals(weights[kept] / weights[kept].sum(), centres[kept], sds[kept])

    if len(set(groups)) == 1:
        return dict.fromkeys(["all", *filter(None, groups[:1])], marginals(None))
    names = np.array(groups, object)
    weighted = fit.membership * problem.discounts
    named = sorted({group for group in groups if group is not None})
    return {"all": marginals(None)} | {group: marginals(weighted * (names == group)) for group in named}
