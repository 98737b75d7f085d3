"""Generalised least squares under beta_i = its group's mean + b_i, with b_i ~ N(0, D).

D only weights the subjects. The variance in `_sandwich` holds whether or not it is right.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ovb.base._types import Array
from ovb.population._identification import Identification, identify, orthonormalise, triangular
from ovb.population._regressions import Regressions

_SAMPLE = 2000  # subjects for D, whose variances they give to 3%
_TOLERANCE = 0.005  # on the relative change in a subject's weight
_MAX_ROUNDS = 50
# D stays within this factor of a subject's own sampling variance, so that half of a double's digits survive.
_RANGE = 1e8

Likelihoods = tuple[Array, Array]  # precisions (n, m, m) and linear terms (n, m), in m coordinates


@dataclass(frozen=True, eq=False)
class Fit:
    """A solution, in coordinates whose covariance under the working model is the identity."""

    regressions: Regressions
    members: Sequence[Array]
    identification: Identification
    centre: Array  # (g,) the own coefficients at the coordinates' origin
    spreads: list[Array]  # (r_k, r_k): D in the identification's coordinates for group k
    roots: list[Array]  # (r_k + s, r_k + s): from these coordinates to the identification's
    solutions: list[Array]  # (r_k + s,)

    def basis(self, group: int) -> Array:
        """(q, r_k + s): from the coordinates to (the group's mean less `centre`, gamma)."""
        return self.identification.bases[group] @ self.roots[group]

    def coefficients(self, group: int) -> tuple[Array, Array]:
        """The group's mean and gamma. A column that is collinear with earlier ones adds nothing."""
        own, fixed = np.split(self.basis(group) @ self.solutions[group], [len(self.centre)])
        return self.centre + own, fixed

    def scores(self, group: int) -> Iterator[Likelihoods]:
        """Each member's information S_i, whose eigenvalues are its leverages, and its residual score."""
        root, basis = self.roots[group], self.identification.bases[group]
        for chunk in self.regressions.chunks(self.members[group]):
            precision, linear = _marginal(_in_basis(chunk, basis, self.centre), self.spreads[group])
            information = _congruent(precision, root)
            yield information, linear @ root - information @ self.solutions[group]


def _congruent(matrices: Array, basis: Array) -> Array:
    """basis' M basis for each symmetric M, as two large products."""
    return np.tensordot(np.tensordot(matrices, basis, (1, 0)), basis, (1, 0))


def _in_basis(chunk: Regressions, basis: Array, centre: Array) -> Likelihoods:
    shift = np.einsum("nqg,ng->nq", chunk.precision[:, :, : len(centre)], chunk.origin - centre)
    return _congruent(chunk.precision, basis), (chunk.linear + shift) @ basis


def _marginal(likelihoods: Likelihoods, spread: Array) -> Likelihoods:
    """Integrate out b_i ~ N(0, spread), which adds to the first r coordinates.

    Their rows of [precision, linear] become (I + A spread)^-1 times themselves, with A their own block.
    Unlike Woodbury's form this subtracts nothing, however well a subject's coefficients are known.
    """
    precision, linear = likelihoods
    r = len(spread)
    both = np.concatenate([precision, linear[:, :, None]], axis=2)
    moved = np.tensordot(precision[:, :, :r], spread, 1)
    both[:, :r] = np.linalg.solve(np.eye(r) + moved[:, :r], both[:, :r])
    both[:, r:, r:] -= moved[:, r:] @ both[:, :r, r:]
    both[:, r:, :r] = both[:, :r, r:-1].transpose(0, 2, 1)
    return both[:, :, :-1], both[:, :, -1]


def _inverse_root(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return vectors / np.sqrt(np.maximum(values, np.finfo(float).eps * values.max(initial=0))) @ vectors.T


def _solve(totals: Sequence[Likelihoods], ranks: Sequence[int]) -> tuple[list[Array], list[Array]]:
    """`Fit.roots` and `Fit.solutions` from each group's summed likelihood, by block elimination."""
    own_roots, alongs, remainders = [], [], []
    for (precision, _), r in zip(totals, ranks, strict=True):
        own_roots.append(_inverse_root(precision[:r, :r]))
        alongs.append(own_roots[-1] @ precision[:r, r:])
        remainders.append(precision[r:, r:] - alongs[-1].T @ alongs[-1])
    shared = _inverse_root(np.sum(remainders, axis=0))
    roots = [
        triangular(own, -own @ along @ shared, shared) for own, along in zip(own_roots, alongs, strict=True)
    ]
    parts = [(total[1] @ root, r) for total, root, r in zip(totals, roots, ranks, strict=True)]
    common = np.sum([part[r:] for part, r in parts], axis=0)
    return roots, [np.concatenate([part[:r], common]) for part, r in parts]


def _summed(likelihoods: Likelihoods) -> Likelihoods:
    return np.einsum("nij->ij", likelihoods[0]), np.einsum("ni->i", likelihoods[1])  # faster than `sum`


def _working_root(regressions: Regressions, members: Sequence[Array], known: Identification) -> Array:
    """L with D = L L', by restricted maximum likelihood (REML).

    REML equates the scatter of the subjects' scores for b_i with its expectation. Each round multiplies D by
    their ratio, as in Fellner and Schall's method. Correlations are shrunk by a share that matters only where
    there are about as many coefficients as subjects, and REML's D would be singular.
    """
    axes = orthonormalise(known.own_precision, np.diag(known.own_precision.diagonal()))[0]
    n, size = len(regressions), axes.shape[1]
    if not size:
        return axes
    centre, shrinkage = regressions.origin.mean(axis=0), (size / (n + size)) ** 2
    likelihoods = [
        _in_basis(regressions.take(subjects), basis, centre)
        for subjects, basis in zip(members, known.bases, strict=True)
    ]
    root, identity = np.eye(size), np.eye(size)
    for _ in range(_MAX_ROUNDS):
        loadings = [projection @ axes @ root for projection in known.projections]
        marginals = [_marginal(each, load @ load.T) for each, load in zip(likelihoods, loadings, strict=True)]
        solved = _solve([_summed(each) for each in marginals], [len(load) for load in loadings])
        scatter, expected = identity / _RANGE, identity / _RANGE  # where both vanish, D stays
        for (precision, linear), load, whitening, solution in zip(marginals, loadings, *solved, strict=True):
            r = len(load)
            scores = (linear - np.tensordot(precision, whitening @ solution, 1))[:, :r] @ load
            fitted = np.tensordot(precision[:, :r], whitening, 1)
            scatter += scores.T @ scores
            lost = np.tensordot(fitted, fitted, ((0, 2), (0, 2)))
            expected += load.T @ (precision[:, :r, :r].sum(axis=0) - lost) @ load
        step = root @ _inverse_root(expected)
        spread = step @ scatter @ step.T
        spread = (1 - shrinkage) * spread + np.diag(shrinkage * spread.diagonal() + 1 / _RANGE)
        cut = np.sqrt(np.minimum(_RANGE / spread.diagonal(), 1))
        previous, root = root, np.linalg.cholesky(spread * np.outer(cut, cut))
        ratio = np.linalg.solve(previous, root)
        change = (ratio @ ratio.T - identity) @ expected / n
        if np.sum(change * change.T) < size * _TOLERANCE**2:
            break
    return axes @ root


def fit_groups(regressions: Regressions, members: Sequence[Array], dropped: Array) -> Fit:
    """`members` lists each group's subjects, and `dropped` (f,) marks fixed columns to leave out."""
    known = identify(regressions, members, dropped)
    if len(regressions) <= _SAMPLE:
        root = _working_root(regressions, members, known)
    else:
        rng, share = np.random.default_rng(0), _SAMPLE / len(regressions)
        drawn = [rng.choice(each, int(np.ceil(share * len(each))), replace=False) for each in members]
        sample = regressions.take(np.concatenate(drawn))
        places = np.split(np.arange(len(sample)), np.cumsum([len(each) for each in drawn])[:-1])
        root = _working_root(sample, places, identify(sample, places, dropped))
    centre = regressions.origin.mean(axis=0)
    spreads = [load @ load.T for load in (projection @ root for projection in known.projections)]
    totals = []
    for subjects, basis, spread in zip(members, known.bases, spreads, strict=True):
        chunks = regressions.chunks(subjects)
        sums = [_summed(_marginal(_in_basis(chunk, basis, centre), spread)) for chunk in chunks]
        totals.append(
            (np.sum([each[0] for each in sums], axis=0), np.sum([each[1] for each in sums], axis=0))
        )
    roots, solutions = _solve(totals, [len(spread) for spread in spreads])
    return Fit(regressions, members, known, centre, spreads, roots, solutions)
