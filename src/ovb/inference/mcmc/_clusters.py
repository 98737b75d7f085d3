"""Clusters and predictive densities from draws whose labels mean nothing."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from ovb.base._types import Array
from ovb.inference.mcmc._chain import Draw
from ovb.models._priors import Priors
from ovb.posterior._clusters import Cluster, Estimate, Marginals

CANDIDATES = 100  # draws that compete to be the point partition
MAX_GAUSSIANS = 3000  # in one predictive density


class Clustering(NamedTuple):
    clusters: tuple[Cluster, ...]
    membership: Array
    # (draws, clusters), and the same with g more. NaN where a draw has nothing like the cluster.
    thetas: Array
    means: Array


def estimate(draws: Array) -> Estimate:
    """The mean and 95% interval."""
    return Estimate(float(draws.mean()), *np.quantile(draws, [0.025, 0.975]).tolist())


def _spaced(draws: Sequence[Draw], count: int) -> list[Draw]:
    """At most `count` draws, evenly spaced."""
    return [draws[i] for i in np.linspace(0, len(draws) - 1, min(count, len(draws))).astype(int)]


def _overlap(first: Array, second: Array) -> Array:
    """The contingency table of two partitions."""
    width = int(second.max()) + 1
    cells = np.bincount(first.astype(int) * width + second, minlength=(int(first.max()) + 1) * width)
    return cells.reshape(-1, width)


def point_partition(draws: Sequence[Draw]) -> Array:
    """The draw with the least mean variation of information from the others."""
    partitions = [draw.labels for draw in _spaced(draws, CANDIDATES)]
    shared = np.zeros((len(partitions), len(partitions)))
    for a, first in enumerate(partitions):
        for b, second in enumerate(partitions[: a + 1]):
            cells = _overlap(first, second)
            shared[a, b] = shared[b, a] = xlogy(cells, cells).sum()
    return partitions[int(np.argmin(shared.diagonal() - 2 * shared.mean(axis=1)))]


def _match(draws: Sequence[Draw], partition: Array) -> tuple[list[Array], Array]:
    """For each draw, the cluster of `partition` most like each of its own; and the mean membership."""
    norms = np.sqrt(np.bincount(partition))
    matches = [(_overlap(draw.labels, partition) / norms).argmax(axis=1) for draw in draws]
    membership = np.zeros((partition.size, norms.size))
    everyone = np.arange(partition.size)
    for draw, match in zip(draws, matches, strict=True):
        membership[everyone, match[draw.labels]] += 1
    return matches, membership / len(draws)


def relabel(draws: Sequence[Draw], has_theta: bool) -> Clustering:
    """Name each draw's clusters after the point partition's. Several that get one name are pooled."""
    partition = point_partition(draws)
    for _ in range(2):  # one draw is noisy, so move each subject to its most probable cluster
        partition = np.unique(_match(draws, partition)[1].argmax(axis=1), return_inverse=True)[1]
    matches, membership = _match(draws, partition)
    while (membership.sum(axis=0) < 1).any():
        membership[:, membership.sum(axis=0).argmin()] = -1
        partition = np.unique(membership.argmax(axis=1), return_inverse=True)[1]
        matches, membership = _match(draws, partition)
    count = membership.shape[1]
    g = draws[0].means.shape[1]
    weights = np.zeros(count)
    spreads = np.zeros((count, g, g))
    thetas = np.full((len(draws), count), np.nan)
    means = np.full((len(draws), count, g), np.nan)
    for d, (draw, match) in enumerate(zip(draws, matches, strict=True)):
        named = np.unique(match)
        shares = (named[:, None] == match) * draw.weights
        weights[named] += shares.sum(axis=1)
        shares /= shares.sum(axis=1, keepdims=True)
        thetas[d, named] = np.exp(shares @ np.log(draw.thetas))
        means[d, named] = shares @ draw.means
        apart = draw.means - means[d, match]
        spreads[named] += np.tensordot(shares, draw.covariances + apart[:, :, None] * apart[:, None], 1)
    clusters = []
    order = np.argsort(-membership.sum(axis=0), kind="stable")
    for c in order:
        seen = ~np.isnan(thetas[:, c])
        mean = means[seen, c].mean(axis=0)
        apart = means[seen, c] - mean
        covariance = (spreads[c] + apart.T @ apart) / seen.sum()
        theta = estimate(thetas[seen, c]) if has_theta else None
        size = float(membership[:, c].sum())
        clusters.append(Cluster(float(weights[c] / weights.sum()), size, mean, covariance, theta))
    return Clustering(tuple(clusters), membership[:, order], thetas[:, order], means[:, order])


def _group_components(draw: Draw, group: int, gaussian: bool) -> tuple[Array, Array, Array]:
    """A group's weight, mean and variance in each cluster, shrunk towards the cluster's own.

    The model has no groups, so this is a summary of their members; the variational fits make the same one.
    """
    counts, totals, squares = np.split(draw.group_sums[group], [1, 1 + draw.means.shape[1]], axis=1)
    weights = counts[:, 0] + draw.weights
    weights *= draw.weights.sum() / weights.sum()
    variances = draw.covariances.diagonal(0, 1, 2)
    if not gaussian:
        return weights, draw.means, variances
    offsets = totals / (counts + 1)
    squares = squares - 2 * offsets * totals + counts * offsets**2
    return weights, draw.means + offsets, (squares + 4 * variances) / (counts + 4) * (1 + 1 / (counts + 1))


def predictive(draws: Sequence[Draw], priors: Priors, gaussian: bool, group: int | None = None) -> Marginals:
    """A new subject's coefficients, averaged over evenly spaced draws, with the empty components' share."""
    per_draw = np.mean([draw.weights.size + 1 for draw in draws])
    weights = []
    means = []
    variances = []
    for draw in _spaced(draws, max(1, int(MAX_GAUSSIANS / per_draw))):
        own = draw.weights, draw.means, draw.covariances.diagonal(0, 1, 2)
        if group is not None:
            own = _group_components(draw, group, gaussian)
        weights.append(np.append(own[0], max(1 - draw.weights.sum(), 0)))
        means += [own[1], priors.beta_mean]
        variances += [own[2], priors.beta_cov.diagonal() + draw.new_variances]
    return Marginals(np.concatenate(weights) / len(weights), np.vstack(means), np.sqrt(np.vstack(variances)))
