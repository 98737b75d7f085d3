"""The cluster-robust variance CR2, with Bell and McCaffrey's degrees of freedom.

In a `Fit`'s coordinates the subjects' informations S_i sum to the identity. A contrast w has the variance
sum_i u_i^2, where u_i = w' (I - S_i)^-1/2 score_i. Under the working model

    Cov(u_i, u_j) = [i = j] w' S_i (I - S_i)^-1 w - z_i' z_j,   z_i = S_i (I - S_i)^-1/2 w,

and the degrees of freedom are Satterthwaite's for that matrix G: tr(G)^2 / tr(G^2).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ovb.base._types import Array
from ovb.population._gls import Fit
from ovb.population._identification import Contrasts

# Below this leverage, (I - S)^-1/2 is I + S / 2 to within 2e-6. Such subjects are so many that a sample
# of them, drawn in proportion to leverage, gives the degrees of freedom.
_SMALL_LEVERAGE = 0.002
_FULL_LEVERAGE = 1 - 1e-6
_BATCH_NUMBERS = 2**21


class Estimates(NamedTuple):
    """Each is (C,)."""

    value: Array  # NaN where the contrast is not identified
    variance: Array  # NaN also where too few subjects inform it
    freedom: Array


class _Group(NamedTuple):
    """A group's part of the variance, in its m = r_k + s coordinates."""

    scatter: Array  # (m, m) of the adjusted scores
    # (m, m) the projection on what single subjects determine. They leave no residual there, so the working
    # model's variance stands in.
    alone: Array
    # Of the sampled subjects: how many each stands for, and the eigenvalues and eigenvectors of S_i.
    counts: Array
    leverages: Array
    directions: Array


def _group(fit: Fit, group: int) -> _Group:
    size = len(fit.solutions[group])
    scatter, alone, samples = np.zeros((size, size)), np.zeros((size, size)), []
    rng = np.random.default_rng(0)
    for information, score in fit.scores(group):
        chance = np.minimum(np.einsum("nii->n", information) / _SMALL_LEVERAGE, 1)
        drawn = rng.random(len(chance)) < chance
        leverages, directions = np.linalg.eigh(information[drawn])
        full = leverages > _FULL_LEVERAGE
        lone = directions.transpose(0, 2, 1)[full]
        leverages = np.where(full, 0, np.maximum(leverages, 0))
        adjusted = score + np.einsum("nij,nj->ni", information, score) / 2
        along = np.einsum("nij,ni->nj", directions, score[drawn]) * ~full / np.sqrt(1 - leverages)
        adjusted[drawn] = np.einsum("nij,nj->ni", directions, along)
        scatter += adjusted.T @ adjusted
        alone += lone.T @ lone
        samples.append((1 / chance[drawn], leverages, directions))
    return _Group(scatter, alone, *(np.concatenate(part) for part in zip(*samples, strict=True)))


class Sandwich:
    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        self._groups = [_group(fit, group) for group in range(len(fit.members))]
        self._ranks = [len(spread) for spread in fit.spreads]
        self._bases = [fit.basis(group) for group in range(len(fit.members))]
        self._fixed_basis = self._bases[0][len(fit.centre) :, self._ranks[0] :]

    def fixed_cov(self) -> Array:
        parts = [
            (each.scatter + each.alone)[r:, r:] for each, r in zip(self._groups, self._ranks, strict=True)
        ]
        return self._fixed_basis @ np.sum(parts, axis=0) @ self._fixed_basis.T

    def estimate(self, contrasts: Contrasts) -> Estimates:
        widest = max(max(each.leverages.size, each.scatter.size) for each in self._groups)
        step = 1 + _BATCH_NUMBERS // max(widest, 1)
        batches = [
            self._estimate(Contrasts(*(part[start : start + step] for part in contrasts)))
            for start in range(0, max(len(contrasts.own), 1), step)
        ]
        return Estimates(*np.concatenate(batches, axis=1))

    def _estimate(self, contrasts: Contrasts) -> Array:
        fit, g = self.fit, len(self.fit.centre)
        value = contrasts.fixed @ fit.coefficients(0)[1]
        shared, owns = contrasts.fixed @ self._fixed_basis, []
        for group, (basis, r) in enumerate(zip(self._bases, self._ranks, strict=True)):
            value += contrasts.own[:, group] @ fit.coefficients(group)[0]
            owns.append(contrasts.own[:, group] @ basis[:g, :r])
            shared += contrasts.own[:, group] @ basis[:g, r:]
        variance, alone, trace, trace_of_square = np.zeros((4, len(value)))
        shared_block = np.zeros((len(value), shared.shape[1], shared.shape[1]))  # of sum_i z_i z_i'
        for part, own, r in zip(self._groups, owns, self._ranks, strict=True):
            w = np.concatenate([own, shared], axis=1)
            if not w.any():
                continue
            variance += np.sum(w @ part.scatter * w, axis=1)
            alone += np.sum(w @ part.alone * w, axis=1)
            along, leverages = w @ part.directions, part.leverages[:, None]  # (subjects, C, m)
            diagonal = np.sum(along**2 * leverages, axis=2)
            z = (along * (leverages / np.sqrt(1 - leverages))) @ part.directions.transpose(0, 2, 1)
            trace += part.counts @ diagonal
            trace_of_square += part.counts @ (diagonal**2 - np.sum(z**2, axis=2) ** 2)
            z = np.ascontiguousarray((z * np.sqrt(part.counts)[:, None, None]).transpose(1, 2, 0))
            block = z @ z.transpose(0, 2, 1)
            trace_of_square += np.sum(block[:, :r, :r] ** 2, axis=(1, 2))
            trace_of_square += 2 * np.sum(block[:, :r, r:] ** 2, axis=(1, 2))
            shared_block += block[:, r:, r:]
        trace_of_square += np.sum(shared_block**2, axis=(1, 2))
        identified = fit.identification.identifies(contrasts)
        measured = identified & (trace > alone) & (trace_of_square > 0) & (variance > 0)
        freedom = np.maximum(trace**2 / np.where(measured, trace_of_square, 1), 1)
        return np.stack(
            [np.where(identified, value, np.nan), np.where(measured, variance + alone, np.nan), freedom]
        )
