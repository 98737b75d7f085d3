"""The widths S_r of Gaussian clusters and their common scale Psi.

Drawing them given beta is quick where each subject's data fix its beta, and crawls where they do not, as
when an intercept competes with a field's mean. The other two moves are quick in just that case.
"""

from __future__ import annotations

import numpy as np

from ovb.base._types import Array
from ovb.inference.mcmc._messages import Messages
from ovb.inference.mcmc._mixture import Mixture, log_wishart_constant, normal, wishart
from ovb.kernels._gibbs_mixture import sum_rows
from ovb.kernels._gibbs_small import likeliest_scale, log_determinants, scatters

MAX_CONDITION = 1e11  # of Psi's correlation matrix; the prior is cut here so that it can be factored
EM_ROUNDS = 20
MAX_INTERWOVEN = 16  # coefficients; the move solves for g^2 numbers
WEAK = 3.0  # a direction is weak where a cluster's variance is under this many error variances


def _factorable(scale: Array) -> bool:
    if not (np.isfinite(scale).all() and (scale.diagonal() > 0).all()):
        return False
    sds = np.sqrt(scale.diagonal())
    values = np.linalg.eigvalsh(scale / np.outer(sds, sds))
    return bool(values[0] * MAX_CONDITION > values[-1])


def draw_given_beta(mixture: Mixture, rng: np.random.Generator) -> None:
    """S_r given beta, then Psi given the occupied S_r; both are Wishart."""
    draw_widths(mixture, mixture.counts() > 0, rng)
    draw_scale(mixture, rng)


def draw_widths(mixture: Mixture, chosen: Array, rng: np.random.Generator) -> None:
    """The `chosen` S_r given beta, m_r and Psi."""
    within = scatters(mixture.beta, mixture.labels, mixture.mean)[chosen]
    freedoms = len(mixture.scale) + 2 + mixture.counts()[chosen]
    mixture.precision[chosen] = wishart(freedoms, mixture.scale + within, rng)


def _likeliest_root(mixture: Mixture, labels: Array) -> Array:
    counts = np.bincount(labels)
    centres = sum_rows(mixture.beta, mixture.everyone, labels, counts.size) / np.maximum(counts, 1)[:, None]
    within = scatters(mixture.beta, labels, centres)[counts > 0]
    counts = counts[counts > 0]
    scale = (within.sum(axis=0) + mixture.priors.spread) * (centres.shape[1] + 2) / (labels.size + 1)
    likeliest_scale(within, counts, mixture.scale_precision, scale, EM_ROUNDS)
    return np.linalg.cholesky(scale)


def carry_scale(mixture: Mixture, labels: Array, bystanders: Array) -> float:
    """Map Psi from where the current labels would have it to where the new `labels` would.

    With many coefficients Psi fits the clusters closely, and left alone it would veto any split or merge.
    Returns the log of the Jacobian, of the prior's ratio, and of the likelihood ratio of the clusters that
    are `bystanders`, whose S_r are integrated out and must be drawn again.
    """
    try:
        change = _likeliest_root(mixture, labels) @ np.linalg.inv(_likeliest_root(mixture, mixture.labels))
    except np.linalg.LinAlgError:
        return -np.inf
    old = mixture.scale
    new = _congruent(mixture.scale, change.T)
    if not _factorable(new):
        return -np.inf
    mixture.scale = new
    g = len(new)
    within = scatters(mixture.beta, mixture.labels, mixture.mean)[bystanders]
    counts = mixture.counts()[bystanders]
    ratio = (g + (g + 2) * counts.size) * np.log(change.diagonal()).sum()
    ratio -= (g + 2 + counts) @ (log_determinants(new + within) - log_determinants(old + within)) / 2
    return ratio - (mixture.scale_precision * (new - old)).sum() / 2


def log_spread_prior(mixture: Mixture, precisions: Array) -> float:
    """The log-density of the S_r that have these inverses, with Psi integrated out, up to a constant."""
    count, g, _ = precisions.shape
    freedom = g + (g + 2) * count
    logdets = log_determinants(
        np.vstack([precisions, (mixture.scale_precision + precisions.sum(axis=0))[None]])
    )
    constants = log_wishart_constant(freedom, g) - count * log_wishart_constant(g + 2, g)
    return constants + ((2 * g + 3) * logdets[:-1].sum() - freedom * logdets[-1]) / 2


def draw_scale(mixture: Mixture, rng: np.random.Generator) -> None:
    """Psi given the occupied S_r."""
    precisions = mixture.precision[mixture.counts() > 0]
    g = len(mixture.scale)
    freedom = np.array([g + (g + 2) * len(precisions)])
    scale = wishart(freedom, mixture.scale_precision + precisions.sum(axis=0), rng)[0]
    if _factorable(scale):
        mixture.scale = scale


def interweave(mixture: Mixture, messages: Messages, rng: np.random.Generator) -> None:
    """Draw C, where Psi = C C', holding C^-1 (beta_i - m_r) and C' S_r^-1 C fixed.

    Psi's Wishart prior makes the columns of C Gaussian, and beta is linear in C, so this is a Gaussian draw.
    """
    n, g = mixture.beta.shape
    if g > MAX_INTERWOVEN:
        return
    root = np.linalg.cholesky(mixture.scale)
    centres = mixture.mean[mixture.labels]
    white = (mixture.beta - centres) @ np.linalg.inv(root).T
    information = messages.gram[:, 1:, 1:]
    gradients = messages.gram[:, 0, 1:] - np.einsum("iab,ib->ia", information, centres - mixture.reference)
    precision = (white[:, :, None] * white[:, None]).reshape(n, -1).T @ information.reshape(n, -1)
    precision += np.outer(np.eye(g), mixture.scale_precision)
    precision = precision.reshape(g, g, g, g).swapaxes(1, 2).reshape(1, g * g, g * g)
    drawn = normal(precision, (white.T @ gradients).reshape(1, -1), rng).reshape(g, g).T
    if _factorable(drawn @ drawn.T):
        back = root @ np.linalg.inv(drawn)
        used = mixture.counts() > 0
        mixture.precision[used] = _congruent(mixture.precision[used], back)
        mixture.scale = drawn @ drawn.T
        mixture.beta = centres + white @ drawn.T


def _congruent(matrices: Array, change: Array) -> Array:
    product = change.mT @ matrices @ change
    return (product + product.mT) / 2


def stretch(mixture: Mixture, messages: Messages, rng: np.random.Generator) -> None:
    """Stretch each S_r along one direction of which the data say little, with beta_i integrated out."""
    root = np.linalg.cholesky(mixture.scale)
    strengths, directions = np.linalg.eigh(root.T @ messages.gram[:, 1:, 1:].mean(axis=0) @ root)
    if strengths[0] > WEAK:
        return
    choice = rng.integers(np.count_nonzero(strengths <= WEAK))
    g = len(root)
    projection = np.outer(root @ directions[:, choice], np.linalg.solve(root.T, directions[:, choice]))
    counts = mixture.counts()
    used = np.flatnonzero(counts)
    reliability = strengths[choice] / (1 + strengths[choice])
    logs = 1.7 * rng.standard_normal(used.size) / np.sqrt(counts[used] * reliability**2 + g + 2)

    def log_target() -> Array:
        scores = np.bincount(mixture.labels, mixture.evidence(messages))[used]
        return scores - np.einsum("rab,ab->r", mixture.precision[used], mixture.scale) / 2

    old = mixture.precision[used]
    current = log_target()
    mixture.precision[used] = _congruent(old, np.eye(g) + np.expm1(logs)[:, None, None] * projection)
    refused = ~(log_target() - current + (g + 2) * logs > -rng.standard_exponential(used.size))
    mixture.precision[used[refused]] = old[refused]
