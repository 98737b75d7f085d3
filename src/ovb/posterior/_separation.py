"""Which clusters a dip in the density separates, and which may be pieces of one skewed population.

The modes of two Gaussians, and the pass between them, lie on their ridgeline (Ray and Lindsay). Clusters are
joined across the highest passes first, unless the pass is clearly lower than the peaks on both sides.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import linalg
from scipy.special import expit, logsumexp

from ovb.base._types import Array

if TYPE_CHECKING:
    from ovb.posterior._clusters import Cluster

_Z95 = 1.959963984540054
_NEAR_PEAK = 0.68  # the share of a Gaussian within one standard deviation of its peak
_SIGNIFICANT = 3.0  # standard errors: more than the usual 2, since the fit chose where to look
_SHALLOWEST = 0.8  # of the lower peak. Gaussians that tile a smooth density leave shallower ripples.
_RIDGELINE = expit(np.linspace(-12, 12, 193))[:, None]  # crowded at the ends, for clusters of unlike widths


class Separation(NamedTuple):
    """Clusters by their places in `Posterior.clusters`."""

    modes: tuple[tuple[int, ...], ...]  # a dip separates each of these sets from the others
    small: tuple[int, ...]  # too few members for any dip to be significant; they are in no set


def _gaussian(cluster: Cluster, atoms: bool) -> tuple[Array, Array]:
    """The members' mean and covariance, in beta and log theta.

    An atom, and a theta, has no spread. It gets that of one member's own estimate, size times its variance.
    """
    size = max(cluster.size, 1)
    mean = cluster.beta_mean
    cov = cluster.beta_cov * (size if atoms else 1)
    if cluster.theta:
        sd = np.log(cluster.theta.upper / cluster.theta.lower) / (2 * _Z95)
        mean = np.append(mean, np.log(cluster.theta.mean))
        cov = linalg.block_diag(cov, size * sd**2)
    return mean, cov


def _root(cov: Array) -> Array:
    """A Cholesky factor, also where rounding or a sampler's lone draw has left `cov` singular."""
    sds = np.sqrt(np.maximum(cov.diagonal(), np.finfo(float).eps))
    return sds[:, None] * np.linalg.cholesky(cov / np.outer(sds, sds) + 1e-12 * np.eye(len(cov)))


def _ridgeline(start: Array, start_root: Array, end: Array, end_root: Array) -> Array:
    """Points at which the two Gaussians' gradients are opposed."""
    axes, widths, _ = np.linalg.svd(np.linalg.solve(start_root, end_root))
    gap = np.linalg.solve(start_root, end - start) @ axes
    shares = _RIDGELINE / (_RIDGELINE + (1 - _RIDGELINE) * widths**2)
    return np.asarray(start + (shares * gap) @ (start_root @ axes).T)


def _is_dip(height: float, members: float) -> bool:
    """Whether a pass at this share of the lower peak is a dip, with `members` on its smaller side.

    It compares the subjects expected near the peak with those in as wide a window at the pass. The square
    root of a Poisson count has the variance 1/4.
    """
    near_peak = _NEAR_PEAK * members
    return height < _SHALLOWEST and bool(np.sqrt(2 * near_peak) * (1 - np.sqrt(height)) > _SIGNIFICANT)


def separation(clusters: Sequence[Cluster], atoms: bool = False) -> Separation:
    """Sort the clusters into the modes of their density. `atoms`: they have no spread of their own."""
    small = tuple(r for r, cluster in enumerate(clusters) if r and not _is_dip(0, cluster.size))
    judged = [r for r in range(len(clusters)) if r not in small]
    means, covs = zip(*(_gaussian(cluster, atoms) for cluster in clusters), strict=True)
    if len(judged) == 1 or not len(means[0]):
        return Separation((tuple(judged),), small)
    scales = np.sqrt(np.max([cov.diagonal() for cov in covs], axis=0) + np.finfo(float).tiny)
    centres = np.array(means) / scales
    roots = [_root(cov / np.outer(scales, scales)) for cov in covs]
    whitenings = np.linalg.inv(roots).transpose(0, 2, 1)
    heights = np.log([cluster.weight for cluster in clusters]) + np.linalg.slogdet(whitenings)[1]

    def log_density(points: Array) -> Array:
        squares = np.sum(((points - centres[:, None]) @ whitenings) ** 2, axis=2)
        return np.asarray(logsumexp(heights[:, None] - squares / 2, axis=0))

    peaks = log_density(centres)
    passes = {
        (a, b): log_density(_ridgeline(centres[a], roots[a], centres[b], roots[b])).min()
        for a, b in combinations(judged, 2)
    }
    sets: dict[int, tuple[int, ...]] = {r: (r,) for r in judged}
    for a, b in sorted(passes, key=passes.__getitem__, reverse=True):
        sides = sets[a], sets[b]
        lower_peak = min(peaks[list(side)].max() for side in sides)
        members = min(sum(clusters[r].size for r in side) for side in sides)
        if sides[0] != sides[1] and not _is_dip(np.exp(min(passes[a, b] - lower_peak, 0)), members):
            joined = tuple(sorted(sides[0] + sides[1]))
            sets |= dict.fromkeys(joined, joined)
    return Separation(tuple(sorted(set(sets.values()))), small)
