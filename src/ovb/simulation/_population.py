"""The law of a simulated study's subjects: its clusters, its subgroup and its groups."""

from __future__ import annotations

import string

import numpy as np

from ovb.base._types import Array
from ovb.simulation._settings import SimulationOptions

_PAPER_MEAN = (1.5, 1.5, 1.0, 2.0, 2.0)
_TREND_MEAN = (1.5, 0.5)  # intercept and slope


class Population:
    """A subject of group j and cluster r has beta ~ N(beta_means[r] + group_shifts[j], beta_cov).

    A subgroup doubles the C clusters: cluster C + r is the part of cluster r that lies apart.

    Attributes:
        thetas: by cluster; None without walks.
        atoms: each cluster's beta where the clusters are atoms, or None.
        group_names, group_shares, group_shifts: without groups, those of a single group with no name.
        patch_shifts: each group's, within the patch. As beta is a mean over the image, `group_shifts` holds
            these times the patch's share of the image.
        group_weights: (groups, clusters), with rows that sum to 1.
    """

    def __init__(self, options: SimulationOptions, rng: np.random.Generator, patch_share: float) -> None:
        self.beta_means, self.beta_cov = _centres(options), _covariance(options, rng)
        self.thetas = _thetas(options, rng)
        self.root = np.linalg.cholesky(self.beta_cov) if self.beta_cov.any() else self.beta_cov
        offsets = rng.standard_normal(self.beta_means.shape) @ self.root.T
        self.atoms = self.beta_means + offsets if options.atoms else None

        self.group_shares = _normalised(options.groups or (1,))
        count = len(self.group_shares)
        self.group_names = tuple(string.ascii_uppercase[:count]) if options.groups else (None,)
        shift = np.broadcast_to(options.group_shift or 0.0, options.coefficient_count)
        patch = np.broadcast_to(options.patch or 0.0, options.coefficient_count)
        self.patch_shifts = np.outer(np.arange(count), patch)
        self.group_shifts = np.outer(np.arange(count), shift) + patch_share * self.patch_shifts
        weights = options.group_weights or [options.weights or np.ones(options.clusters)] * count
        self.group_weights = np.array([_normalised(row) for row in weights])

        if options.subgroup:
            apart = options.subgroup_distance * _minor_axis(self.beta_cov, rng)
            self.beta_means = np.vstack([self.beta_means, self.beta_means + apart])
            self.group_weights = np.kron([1 - options.subgroup, options.subgroup], self.group_weights)
            self.thetas = None if self.thetas is None else np.tile(self.thetas, 2)

    @property
    def weights(self) -> Array:
        """Of the clusters, over all groups."""
        return self.group_shares @ self.group_weights


def pick(weights: Array, uniforms: Array) -> Array:
    """A category for each uniform number."""
    return np.searchsorted(np.cumsum(weights)[:-1], uniforms)


def _normalised(weights: object) -> Array:
    values = np.array(weights, float)
    return values / values.sum()


def _centres(options: SimulationOptions) -> Array:
    if options.beta_means is not None:
        return np.array(options.beta_means, float)
    usual = (-1.0,) if options.model == "factor" else _PAPER_MEAN
    step = np.resize(_TREND_MEAN if options.trend else usual, options.coefficient_count)
    return np.outer(np.arange(options.clusters - 1, -options.clusters, -2), step)


def _covariance(options: SimulationOptions, rng: np.random.Generator) -> Array:
    size, correlation = options.coefficient_count, options.beta_correlation
    if options.beta_sd is not None or options.model in ("factor", "temporal"):
        return (options.beta_sd or 0.0) ** 2 * ((1 - correlation) * np.eye(size) + correlation)
    normals = rng.standard_normal((size + 5, size))  # the paper's W(I, 10), at its 5 coefficients
    return np.linalg.inv(normals.T @ normals)


def _minor_axis(covariance: Array, rng: np.random.Generator) -> Array:
    """One SD in a direction of least variance, drawn at random where there are several."""
    variances, axes = np.linalg.eigh(covariance)
    least = axes[:, np.isclose(variances, variances[0], rtol=1e-8, atol=0)]
    direction = least @ least.T @ rng.standard_normal(len(variances))
    return np.sqrt(variances[0]) * direction / np.linalg.norm(direction)


def _thetas(options: SimulationOptions, rng: np.random.Generator) -> Array | None:
    if options.model not in ("temporal", "factor"):
        return None
    if options.thetas:
        return np.array(options.thetas)
    if options.draw_thetas:
        return rng.gamma([2, 4], [3, 5])[: options.clusters]
    first, second = (6.0, 20.0) if options.model == "temporal" else (4.0, 24.0)
    return np.round(first * (second / first) ** np.arange(options.clusters), 9)
