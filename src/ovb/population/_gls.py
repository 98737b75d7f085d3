"""Generalised least squares for the mixed model

    beta_i = mu_k + b_i,   b_i ~ N(0, D),

where subject i of group k has g coefficients beta_i of its own, and all share the f fixed coefficients gamma.
The p parameters are mu_1, ..., mu_G and then gamma. D only weights the subjects: the variance in `_sandwich`
holds whether or not it is right.

The work is done in coordinates for what the designs identify. They are found column by column, so a group's
subjects inform only that group's coordinates and those that come last, which all groups share.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ovb.base._types import Array
from ovb.models._quadratic import Quadratic, orthonormalise
from ovb.population._sample import Sample

_CHUNK_NUMBERS = 2**18  # 2 MB of precisions at a time
_SAMPLE = 2000  # subjects for D, whose variances they give to 3%
_TOLERANCE = 0.005  # on the relative change in a subject's weight
_MAX_ROUNDS = 50
# D stays within this factor of a subject's own sampling variance, so that half of a double's digits survive.
_RANGE = 1e8


class Likelihoods(NamedTuple):
    """Each subject's log-likelihood, in (beta_i - origin_i, gamma)."""

    origin: Array  # (n, g)
    quadratic: Quadratic

    def take(self, subjects: Array) -> Likelihoods:
        return Likelihoods(self.origin.take(subjects, axis=0), self.quadratic.take(subjects))

    def chunks(self, subjects: Array) -> Iterator[Array]:
        """The subjects, in parts whose precisions take little memory. There is always one part."""
        step = 1 + _CHUNK_NUMBERS // max(self.quadratic.linear.shape[1], 1) ** 2
        for start in range(0, max(len(subjects), 1), step):
            yield subjects[start : start + step]


def parameters_of(group: int, groups: int, own: int, fixed: int) -> Array:
    """The places of a group's mean, and then of gamma, among the parameters."""
    return np.concatenate([group * own + np.arange(own), groups * own + np.arange(fixed)])


class GroupCoordinates(NamedTuple):
    """The coordinates that a group's subjects inform: r of its own, and then the shared ones."""

    places: Array  # among all the coordinates
    basis: Array  # (g + f, places): from them to (mu_k, gamma)
    projection: Array  # (r, g): from a change in beta to the group's own coordinates


@dataclass(frozen=True, eq=False)
class Identified:
    """What the subjects' designs identify."""

    gram: Array  # (p, p) the sum of the subjects' precisions
    basis: Array  # (p, coordinates), orthonormal under `gram`
    nulls: Array  # (p, any): changes of the parameters that no subject would notice
    groups: list[GroupCoordinates]
    own_precision: Array  # (g, g) of the average subject


def identify(likelihoods: Likelihoods, sample: Sample) -> Identified:
    """A column that is collinear with earlier ones gets no coordinate."""
    own = likelihoods.origin.shape[1]
    fixed = likelihoods.quadratic.linear.shape[1] - own
    count = len(sample.names)
    gram = np.zeros((count * own + fixed,) * 2)
    parameters = [parameters_of(group, count, own, fixed) for group in range(count)]
    for places, members in zip(parameters, sample.members, strict=True):
        for chunk in likelihoods.chunks(members):
            gram[np.ix_(places, places)] += likelihoods.quadratic.take(chunk).total().precision
    basis, nulls = orthonormalise(gram)
    shared = basis[count * own :].any(axis=0)
    groups = []
    own_precision = np.zeros((own, own))
    for places in parameters:
        means = places[:own]
        of_group = np.flatnonzero(basis[means].any(axis=0) & ~shared)
        informed = np.append(of_group, np.flatnonzero(shared))
        projection = basis[np.ix_(means, of_group)].T @ gram[np.ix_(means, means)]
        groups.append(GroupCoordinates(informed, basis[np.ix_(places, informed)], projection))
        own_precision += gram[np.ix_(means, means)] / np.count_nonzero(sample.weights)
    return Identified(gram, basis, nulls, groups, own_precision)


def _about(likelihoods: Likelihoods, centre: Array, group: GroupCoordinates) -> Quadratic:
    """The likelihoods in the group's coordinates, whose origin is at beta = `centre`."""
    return likelihoods.quadratic.shifted(centre - likelihoods.origin).in_basis(group.basis)


def _marginal(quadratic: Quadratic, loadings: Array, weights: Array) -> Quadratic:
    """With b_i = loadings times a standard normal integrated out, and then discounted."""
    return quadratic.marginalise(loadings @ loadings.T, with_constant=False).weighted(weights)


def _inverse_root(information: Array) -> Array:
    """The upper triangular W with W' information W = I. Being triangular, it keeps the groups apart."""
    ridge = np.diag(information.diagonal())
    share = np.finfo(float).eps
    while True:
        try:
            root = np.linalg.cholesky(information + share * ridge)
        except np.linalg.LinAlgError:  # rounding has made it indefinite
            if share > 1:
                raise ArithmeticError("the population's effects could not be solved for") from None
            share *= 100
        else:
            return np.asarray(solve_triangular(root, np.eye(len(root)), lower=True).T)


def _solve(known: Identified, totals: Iterator[tuple[GroupCoordinates, Quadratic]]) -> tuple[Array, Array]:
    """`Solution.whitening` and `Solution.coordinates`, from sums of the groups' marginal likelihoods."""
    size = known.basis.shape[1]
    information = np.zeros((size, size))
    score = np.zeros(size)
    for group, total in totals:
        information[np.ix_(group.places, group.places)] += total.precision
        score[group.places] += total.linear
    whitening = _inverse_root(information)
    return whitening, score @ whitening


def _symmetric_inverse_root(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors / np.sqrt(np.maximum(values, np.finfo(float).eps * values.max())) @ vectors.T)


def working_root(likelihoods: Likelihoods, sample: Sample, known: Identified) -> Array:
    """L with D = L L', by restricted maximum likelihood (REML).

    REML equates the scatter of the subjects' scores for b_i with its expectation. Each round multiplies D by
    their ratio, as in Fellner and Schall's method. Correlations are shrunk by a share that matters only where
    there are about as many coefficients as subjects, and REML's D would be singular.
    """
    axes = orthonormalise(known.own_precision)[0]
    size = axes.shape[1]
    if not size:
        return axes
    count = sample.weights.sum()
    shrinkage = (size / (count + size)) ** 2
    centre = likelihoods.origin.mean(axis=0)
    groups = [
        (group, _about(likelihoods.take(members), centre, group), sample.weights[members])
        for group, members in zip(known.groups, sample.members, strict=True)
    ]
    identity = np.eye(size)
    root = identity
    for _ in range(_MAX_ROUNDS):
        loadings = [group.projection @ axes @ root for group in known.groups]
        marginals = [
            _marginal(quadratic, load, weights)
            for (_, quadratic, weights), load in zip(groups, loadings, strict=True)
        ]
        whitening, coordinates = _solve(
            known, zip(known.groups, map(Quadratic.total, marginals), strict=True)
        )
        scatter = identity / _RANGE  # where both vanish, D stays
        expected = identity / _RANGE
        for (group, _, weights), marginal, load in zip(groups, marginals, loadings, strict=True):
            own = len(load)
            rows = marginal.precision[:, :own] / np.sqrt(weights)[:, None, None]
            fitted = np.tensordot(rows, whitening[np.ix_(group.places, group.places)], 1)
            residuals = marginal.linear[:, :own] / np.sqrt(weights)[:, None]
            scores = (residuals - fitted @ coordinates[group.places]) @ load
            scatter += scores.T @ scores
            lost = np.tensordot(fitted * weights[:, None, None], fitted, ((0, 2), (0, 2)))
            expected += load.T @ (marginal.precision[:, :own, :own].sum(axis=0) - lost) @ load
        step = root @ _symmetric_inverse_root(expected)
        spread = step @ scatter @ step.T
        spread = (1 - shrinkage) * spread + np.diag(shrinkage * spread.diagonal() + 1 / _RANGE)
        cut = np.sqrt(np.minimum(_RANGE / spread.diagonal(), 1))
        previous = root
        root = np.linalg.cholesky(spread * np.outer(cut, cut))
        ratio = np.linalg.solve(previous, root)
        change = (ratio @ ratio.T - identity) @ expected / count
        if np.sum(change * change.T) < size * _TOLERANCE**2:
            break
    return np.asarray(axes @ root)


@dataclass(frozen=True, eq=False)
class Solution:
    """The estimates, in whitened coordinates: those whose covariance under the working model is I."""

    likelihoods: Likelihoods
    sample: Sample
    known: Identified
    centre: Array  # (g,) every group's mean at the coordinates' origin
    root: Array  # L
    whitening: Array  # from these coordinates to those of `known`
    coordinates: Array

    @property
    def basis(self) -> Array:
        """(p, coordinates): from a change in the coordinates to that in the parameters."""
        return self.known.basis @ self.whitening

    @property
    def parameters(self) -> Array:
        """(p,) A fixed column that is collinear with earlier columns gets 0."""
        found = self.basis @ self.coordinates
        means = np.tile(self.centre, len(self.sample.names))
        found[: len(means)] += means
        return found

    def scores(self, subjects: Array, group: int) -> tuple[Array, Array]:
        """Some of a group's subjects' informations S_i and residual scores, at the group's coordinates."""
        informed = self.known.groups[group]
        quadratic = _about(self.likelihoods.take(subjects), self.centre, informed)
        marginal = _marginal(quadratic, informed.projection @ self.root, self.sample.weights[subjects])
        whitened = marginal.in_basis(self.whitening[np.ix_(informed.places, informed.places)])
        return whitened.precision, whitened.shifted(self.coordinates[informed.places]).linear


def solve(likelihoods: Likelihoods, sample: Sample) -> Solution:
    """Find D, of many subjects from a sample of them, and then the parameters."""
    known = identify(likelihoods, sample)
    share = _SAMPLE / np.count_nonzero(sample.weights)
    if share >= 1:
        root = working_root(likelihoods, sample, known)
    else:
        rng = np.random.default_rng(0)
        drawn = np.concatenate(
            [rng.choice(each, int(np.ceil(share * len(each))), replace=False) for each in sample.members]
        )
        some = likelihoods.take(drawn), sample.take(drawn)
        root = working_root(*some, identify(*some))
    centre = likelihoods.origin.mean(axis=0)

    def totals() -> Iterator[tuple[GroupCoordinates, Quadratic]]:
        for group, members in zip(known.groups, sample.members, strict=True):
            for chunk in likelihoods.chunks(members):
                quadratic = _about(likelihoods.take(chunk), centre, group)
                yield group, _marginal(quadratic, group.projection @ root, sample.weights[chunk]).total()

    return Solution(likelihoods, sample, known, centre, root, *_solve(known, totals()))
