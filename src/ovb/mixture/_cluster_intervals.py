"""95% intervals for the clusters' weights and means, allowing for uncertain labels.

By Louis's identity the information is what known labels would give, less the variance of the score over the
labels. Each cluster has a log rate (the weights are the rates' shares), a mean, and a log variance towards
the uncertain subjects: where clusters overlap, a wider one can stand in for a heavier one.
Under nesting each variance is multiplied by its design effect, where that is above 1.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import betaincinv, stdtrit

from ovb.base._types import Array
from ovb.mixture._intervals import IndependentUnits

# Where the labels seem to take all the information, the likelihood is not quadratic, and the priors decide.
_MOST_MISSING = 0.95
_CERTAIN = 1 - 1e-9


class ClusterIntervals(NamedTuple):
    weights: Array  # (R, 2)
    means: Array  # (R, 2, g)


def _missing_information(membership: Array, discounts: Array, scores: list[Array]) -> Array:
    """The score's variance over the labels. Its block r is `scores[r]` for a member, and 0 for others."""
    expected = np.hstack([each * share[:, None] for each, share in zip(scores, membership, strict=True)])
    squares = [each.T * (share * discounts) @ each for each, share in zip(scores, membership, strict=True)]
    return np.asarray(block_diag(*squares) - expected.T * discounts @ expected)


def cluster_intervals(
    weights: Array,
    means: Array,
    membership: Array,
    discounts: Array,
    scores: Array,
    covs: Array,
    *,
    gaussian: bool,
    units: IndependentUnits | None = None,
) -> ClusterIntervals:
    """Intervals around `weights` (R,) and `means` (R, g).

    Args:
        membership: (R, n).
        discounts: (n,) the weight of each subject's likelihood.
        scores: (R, n, g), the gradient in a cluster's mean of a subject's log-likelihood, were it a member.
        covs: (R, g, g), each mean's covariance given the labels, with the members' betas integrated out.
        gaussian: whether clusters have a spread that was estimated, or are atoms.
        units: the independent ones; by default the subjects.
    """
    (clusters, g) = means.shape
    counts = np.maximum(membership @ discounts, 1)
    shares = counts / counts.sum()
    units = units or IndependentUnits()
    weighted = membership * discounts
    influences = (weighted[..., None] * scores @ covs).swapaxes(1, 2).reshape(-1, len(discounts))
    mean_effects = np.maximum(units.design_effect(influences), 1).reshape(clusters, g)
    weight_effects = np.maximum(units.design_effect(weighted - np.outer(shares, discounts)), 1)
    degrees = counts / units.design_effect(weighted) + 1 if gaussian else np.inf

    uncertain = membership.max(axis=0) < _CERTAIN
    membership = membership[:, uncertain]
    discounts = discounts[uncertain]
    roots = np.linalg.cholesky(covs)
    whitened = []  # the scores, scaled so that known labels give unit information
    for share, score, root, count in zip(membership, scores[:, uncertain], roots, counts, strict=True):
        of_mean = score @ root
        columns = [np.full(len(share), count**-0.5), of_mean]
        if gaussian and g:
            towards = (share * (1 - share) * discounts) @ of_mean
            along = of_mean @ towards / max(float(np.linalg.norm(towards)), np.finfo(float).tiny)
            columns.append((count * along**2 - 1) / np.sqrt(2 * count))
        whitened.append(np.column_stack(columns))
    missing, axes = np.linalg.eigh(_missing_information(membership, discounts, whitened))
    factor = (axes / np.sqrt(1 - np.clip(missing, 0, _MOST_MISSING))).reshape(clusters, -1, len(missing))

    sds = np.linalg.norm(roots @ factor[:, 1 : 1 + g], axis=2) * np.sqrt(mean_effects)
    half = sds * stdtrit(degrees, 0.975).reshape(-1, 1)
    of_means = np.stack([means - half, means + half], axis=1)
    if clusters == 1:
        return ClusterIntervals(np.ones((1, 2)), of_means)
    # Jeffreys's interval, for the number of subjects with known labels that would give the same variance.
    log_rates = factor[:, 0] / np.sqrt(counts)[:, None]
    effective = (1 - shares) / shares / np.sum((log_rates - shares @ log_rates) ** 2, axis=1) / weight_effects
    inside, outside = (0.5 + effective * share for share in (weights, 1 - weights))
    return ClusterIntervals(betaincinv(inside[:, None], outside[:, None], [0.025, 0.975]), of_means)
