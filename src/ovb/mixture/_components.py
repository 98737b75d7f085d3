"""What the clusters say about beta: q(m_r), and for gaussian mixing q(S_r^-1) and q(Psi).

m_r ~ N(beta_mean, beta_cov),  S_r^-1 ~ Wishart(g + 2, Psi^-1),  Psi ~ Wishart(g, spread / g).
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy.linalg import lapack

from ovb.base._types import Array
from ovb.kernels._components import condition, conditional_covariances
from ovb.kernels._conjugate import wishart_divergence, wishart_gap
from ovb.kernels._small import invert_all
from ovb.models._priors import Priors
from ovb.models._quadratic import Quadratic

_LAPACK_FROM = 48  # coefficients; below it a call costs more than it saves


def _invert_large(stack: Array) -> Array:
    """`invert_all`, by Cholesky factors. A matrix that rounding has left indefinite is swept instead."""
    log_dets = np.empty(len(stack))
    for r, matrix in enumerate(stack):
        root, failed = lapack.dpotrf(matrix, lower=True)
        if failed:
            log_dets[r] = invert_all(stack[r : r + 1])[0]
            continue
        log_dets[r] = 2 * np.log(root.diagonal()).sum()
        lower = lapack.dpotri(root, lower=True)[0]
        stack[r] = lower + np.tril(lower, -1).T
    return log_dets


def _inverted(matrices: Array) -> tuple[Array, Array]:
    """The inverses and log-determinants of positive definite matrices."""
    stack = np.array(matrices, float, order="C", ndmin=3)
    log_dets = _invert_large(stack) if stack.shape[1] >= _LAPACK_FROM else invert_all(stack)
    return (stack, log_dets) if matrices.ndim == 3 else (stack[0], log_dets[0])


def inverse(matrices: Array) -> Array:
    return _inverted(matrices)[0]


def outer(left: Array, right: Array) -> Array:
    return left[..., :, None] * right[..., None, :]


def times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


@lru_cache(maxsize=4)
def _prior_inverses(priors: Priors) -> tuple[tuple[Array, Any], tuple[Array, Any]]:
    """Of the means' covariance and of Psi's scale, each with that matrix's log-determinant."""
    return _inverted(priors.beta_cov), _inverted(priors.spread / max(len(priors.spread), 1))


@dataclass(frozen=True, eq=False)
class Statistics:
    """Sums over each cluster's members, taken about its current mean."""

    counts: Array  # (R,)
    gradient: Array  # (R, g): the bound's gradient in m_r, less the prior's
    curvature: Array  # (R, g, g): its curvature, with the members' own betas free to follow
    offset: Array | None = None  # (R, g): sum of E[beta - m]
    scatter: Array | None = None  # (R, g, g): sum of E[(beta - m)(beta - m)']

    def plus(self, other: "Statistics", kept: float) -> "Statistics":
        """These, times `kept`, and the other's."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Statistics(*(kept * mine + theirs for mine, theirs in pairs if mine is not None))

    def about(self, step: Array, components: "Components") -> "Statistics":
        """The same sums about the means of `components`, which have moved by `step`."""
        if self.offset is None or self.scatter is None:
            return replace(self, gradient=self.gradient - times(self.curvature, step))
        offset = self.offset - self.counts[:, None] * step
        scatter = self.scatter - outer(step, self.offset) - outer(offset, step)
        return replace(self, gradient=times(components.precisions, offset), offset=offset, scatter=scatter)


@dataclass(frozen=True, eq=False)
class Components:
    """q(m_r) is N(means, covs). q(S_r^-1) and q(Psi) are Wishart laws, given by their means."""

    means: Array  # (R, g)
    covs: Array  # (R, g, g)
    precisions: Array  # E[S_r^-1], (R, g, g); empty for atoms
    dof: Array  # (R,) of q(S_r^-1)
    psi: Array  # E[Psi]
    psi_dof: float
    # (R,) clusters with one number share one S. With None each has its own, and always will.
    families: Array | None = None

    @classmethod
    def at_prior(cls, priors: Priors, clusters: int, gaussian: bool) -> "Components":
        size = len(priors.beta_mean)
        precisions = np.tile(inverse(priors.spread), (clusters if gaussian and size else 0, 1, 1))
        return cls(
            means=np.tile(priors.beta_mean, (clusters, 1)),
            covs=np.tile(priors.beta_cov, (clusters, 1, 1)),
            precisions=precisions,
            dof=np.full(clusters, size + 2.0),
            psi=(size + 2) * priors.spread,
            psi_dof=2.0 * size + 2,
        )

    @property
    def gaussian(self) -> bool:
        return len(self.precisions) > 0

    @cached_property
    def _log_dets(self) -> Array:
        """E[log det S_r^-1]."""
        gaps = [wishart_gap(dof, len(self.psi)) for dof in self.dof.tolist()]
        return _inverted(self.precisions)[1] + gaps

    def take(self, index: Array) -> "Components":
        precisions = self.precisions[index] if self.gaussian else self.precisions
        families = None if self.families is None else self.families[index]
        return Components(
            self.means[index], self.covs[index], precisions, self.dof[index], self.psi, self.psi_dof, families
        )

    @cached_property
    def _heads(self) -> Array:
        """For each cluster, the first of those that share its S."""
        if self.families is None:
            return np.arange(len(self.means))
        return np.asarray((self.families[:, None] == self.families).argmax(axis=1))

    def widened(self, log_factor: float, along: Array | None = None) -> "Components":
        """Every S_r and Psi with their variances multiplied, in all directions or `along` one.

        Moving them together leaves q(S_r^-1)'s divergence as it is. `along` has length 1 under Psi^-1.
        """
        if along is None:
            return replace(
                self, precisions=self.precisions / np.exp(log_factor), psi=self.psi * np.exp(log_factor)
            )
        projection = np.outer(along, np.linalg.solve(self.psi, along))
        shrink = np.eye(len(along)) + np.expm1(-log_factor / 2) * projection
        psi = self.psi + np.expm1(log_factor) * np.outer(along, along)
        return replace(self, precisions=shrink.T @ self.precisions @ shrink, psi=psi)

    def least_known(self, precision: Array) -> tuple[Array, float]:
        """The direction in which sampling error is the largest share of betas' variance, and that share."""
        root = np.linalg.cholesky(self.psi)
        sizes, vectors = np.linalg.eigh(root.T @ precision @ root)
        return root @ vectors[:, 0], 1 / (1 + max(sizes[0], 0) / (len(root) + 2))

    def spreads(self) -> Array:
        """E[S_r], the mean of an inverse Wishart law."""
        return inverse(self.precisions) * (self.dof / (self.dof - len(self.psi) - 1))[:, None, None]

    def log_evidence(self, messages: Quadratic, origin: Array) -> tuple[Array, Array]:
        """Each (cluster, subject)'s log-likelihood with beta integrated out, and E[beta] - m."""
        if not self.means.shape[1]:
            shape = len(self.means), len(origin)
            return np.broadcast_to(messages.constant, shape), np.empty((*shape, 0))
        value, deviations = condition(
            messages.precision, messages.linear, origin, self.means, self.covs, self.precisions
        )
        value += messages.constant
        if self.gaussian:
            value += self._log_dets[:, None] / 2
        return value, deviations

    def statistics(self, messages: Quadratic, origin: Array, deviations: Array, weights: Array) -> Statistics:
        """`weights` is (R, n): membership times discount."""
        counts = weights.sum(axis=1)
        size = origin.shape[1]
        if not self.gaussian:
            flat = messages.precision.reshape(*messages.precision.shape[:2], size * size)
            curvature = (weights[:, None] @ flat).reshape(len(weights), size, size)
            slopes = messages.linear - np.einsum(
                "riab,rib->ria", messages.precision, self.means[:, None] - origin
            )
            return Statistics(counts, (weights[:, None] @ slopes)[:, 0], curvature)
        # With L = E[S^-1] and C_i = Cov[beta_i], a member's beta moves by C_i L for a unit move in the mean.
        # So the member adds L (I - C_i L) to the mean's curvature.
        member_covs = conditional_covariances(messages.precision, self.precisions, weights, False)
        weighted = weights[..., None] * deviations
        offset = (weights[:, None] @ deviations)[:, 0]
        curvature = counts[:, None, None] * self.precisions - self.precisions @ member_covs @ self.precisions
        scatter = member_covs + weighted.swapaxes(1, 2) @ deviations
        return Statistics(counts, times(self.precisions, offset), curvature, offset, scatter)

    def updated(self, statistics: Statistics, priors: Priors, *, newton: bool = False) -> "Components":
        """One round of coordinate ascent. With `newton` the means take Newton's step, which may overshoot."""
        (prior_precision, _), (psi_rate, _) = _prior_inverses(priors)
        gradient = statistics.gradient + (priors.beta_mean - self.means) @ prior_precision
        if statistics.offset is None or statistics.scatter is None:
            covs = inverse(prior_precision + statistics.curvature)
            return replace(self, means=self.means + times(covs, gradient), covs=covs)
        size = len(self.psi)
        counts = statistics.counts[:, None, None]
        covs = inverse(prior_precision + counts * self.precisions)
        step = times(covs, gradient)
        # The members' expected scatter about the new mean, pooled over the clusters that share an S.
        moved = outer(step, statistics.offset)
        scatter = statistics.scatter - moved - moved.mT + counts * (outer(step, step) + covs)
        family = self._heads[:, None] == self._heads
        scatter = (family @ scatter.reshape(len(family), -1)).reshape(scatter.shape)
        dof = size + 2 + family @ statistics.counts
        precisions = dof[:, None, None] * inverse(self.psi + scatter)
        distinct = precisions[self._heads == np.arange(len(family))]
        psi_dof = size + len(distinct) * (size + 2.0)
        psi = psi_dof * inverse(psi_rate + distinct.sum(axis=0))
        if newton:
            step = times(inverse(prior_precision + statistics.curvature), gradient)
        covs = inverse(prior_precision + counts * precisions)
        return Components(self.means + step, covs, precisions, dof, psi, psi_dof, self.families)

    def psi_prior(self, priors: Priors, along: Array | None = None) -> tuple[float, float]:
        """The bound's terms in the factor of `widened`, less the subjects', as a Gamma (shape, rate)."""
        size = len(self.psi)
        moved, directions = (self.psi, size) if along is None else (np.outer(along, along), 1)
        return size * directions / 2, size * float((inverse(priors.spread) * moved).sum()) / 2

    def divergence(self, priors: Priors) -> float:
        """KL(q || prior), with a shared S counted once."""
        size = len(self.psi)
        if not size:
            return 0.0
        (precision, of_cov), (rate, log_det) = _prior_inverses(priors)
        offsets = self.means - priors.beta_mean
        squares = np.vdot(precision, self.covs.sum(axis=0) + offsets.T @ offsets)
        *of_covs, of_psi = _inverted(np.concatenate([self.covs, self.psi[None]]))[1].tolist()
        total = (squares + len(offsets) * (of_cov - size) - sum(of_covs)) / 2
        if self.gaussian:
            of_psi += wishart_gap(self.psi_dof, size)
            total += wishart_divergence(self.psi_dof, self.psi, of_psi, size, rate, -log_det)
            for r in set(self._heads.tolist()):
                own = self.dof[r], self.precisions[r], self._log_dets[r]
                total += wishart_divergence(*own, size + 2, self.psi, of_psi)
        return total
