"""The spatial model with its fields integrated out exactly, by sparse factorisation."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from ovb.base._types import Array
from ovb.inference.mcmc._likelihood import Guess, Likelihood, columns
from ovb.inference.mcmc._messages import Messages
from ovb.inference.mcmc._metropolis import log_gamma_prior, log_rho_prior, rho_at
from ovb.inference.mcmc._table import Table
from ovb.models._priors import Priors
from ovb.study._graph import Graph
from ovb.study._subject import Subject

DENSE_SIZE = 100
SOLVE_BLOCK = 16  # right-hand sides solved together; more fall out of the cache


class Car:
    """Q = D+ - rho D on one graph."""

    def __init__(self, graph: Graph) -> None:
        self.weights = graph.adjacency()
        degree = self.weights.sum(axis=1)
        self.degree = np.where(degree > 0, degree, 1.0)
        self.matrix = self.weights.toarray() if graph.size <= DENSE_SIZE else self.weights
        self._logdets: dict[float, float] = {}

    def solve(self, rho: float, added: Array | float, rows: Array) -> tuple[Array, float]:
        """`rows` times the inverse of Q + diag(added), and the log-determinant of that matrix."""
        if isinstance(self.matrix, np.ndarray):
            root = np.linalg.cholesky(np.diag(self.degree + added) - rho * self.matrix)
            solved = linalg.cho_solve((root, True), rows.T, check_finite=False).T
            return solved, 2 * np.log(root.diagonal()).sum()
        matrix = (sparse.diags_array(self.degree + added) - rho * self.matrix).tocsc()
        factor: Any = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        solved = np.empty_like(rows)
        for first in range(0, len(rows), SOLVE_BLOCK):
            solved[first : first + SOLVE_BLOCK] = factor.solve(rows[first : first + SOLVE_BLOCK].T).T
        return solved, np.log(factor.U.diagonal()).sum()

    def logdet(self, rho: float) -> float:
        """log det Q. A tile asks for the same few values of rho many times."""
        known = self._logdets.get(rho)
        if known is None:
            known = self._logdets[rho] = self.solve(rho, 0.0, np.empty((0, self.degree.size)))[1]
        return known


def share_graphs(subjects: Sequence[Subject]) -> list[Car]:
    """Each subject's Q: one object for all that have the same graph."""
    known: dict[str, Car] = {}
    cars = []
    for subject in subjects:
        assert subject.graph is not None
        if subject.graph._key not in known:
            known[subject.graph._key] = Car(subject.graph)
        cars.append(known[subject.graph._key])
    return cars


class _Pattern:
    """Subjects with one graph and one count of visits at each voxel, who share a factorisation."""

    def __init__(self, car: Car, counts: Array, members: dict[int, Array]) -> None:
        self.car = car
        self.counts = counts
        self.members = np.array(list(members))
        distinct: dict[bytes, int] = {}  # most columns of X are the same for everyone
        self.rows = np.array(
            [[distinct.setdefault(row.tobytes(), len(distinct)) for row in own] for own in members.values()]
        )
        means = np.array([np.frombuffer(row) for row in distinct])
        self.totals = means * counts
        self.by_degree = means * car.degree
        self.by_weights = np.ascontiguousarray(means @ car.matrix)

    def between(self, ratio: float, rho: float) -> tuple[Array, float]:
        """What the voxel means add to Z' C^-1 Z, and log det C, for unit noise and tau = `ratio`.

        With N the counts, the means have precision N (Q + N / ratio)^-1 Q, a form that subtracts nothing.
        """
        solved, logdet = self.car.solve(rho, self.counts / ratio, self.totals)
        rough = self.by_degree - rho * self.by_weights
        gram = np.array([solved[rows] @ rough[rows].T for rows in self.rows])
        return (gram + gram.transpose(0, 2, 1)) / 2, logdet - self.car.logdet(rho)


class Spatial(Likelihood):
    def __init__(self, subjects: Sequence[Subject], priors: Priors, guess: Guess) -> None:
        super().__init__(subjects, priors, guess)
        within = []
        groups: dict[tuple[Car, bytes], dict[int, Array]] = {}
        for i, (subject, car) in enumerate(zip(subjects, share_graphs(subjects), strict=True)):
            stacked, observed = columns(subject, self.reference[i])
            counts = observed.sum(axis=0, dtype=float)
            means = stacked.sum(axis=0) / np.maximum(counts, 1)[:, None]
            centred = (stacked - means)[observed]
            within.append(centred.T @ centred)
            groups.setdefault((car, counts.tobytes()), {})[i] = means.T
        self._within = np.array(within)
        self._patterns = [
            _Pattern(car, np.frombuffer(key), members) for (car, key), members in groups.items()
        ]
        sds = np.array([np.hypot(*guess.sds[:2]), guess.sds[2]])
        self.table = Table(self._exact, self.table_point(guess.point), sds)

    @staticmethod
    def table_point(point: Array) -> Array:
        """The noise precision only scales the messages, so the table is over log(tau / s) and rho."""
        return np.array([point[1] - point[0], point[2]])

    def _exact(self, point: Array) -> Array:
        gram = self._within.copy()
        logdet = np.empty(len(self._within))
        for pattern in self._patterns:
            between, logdet[pattern.members] = pattern.between(np.exp(point[0]), rho_at(point[1]))
            gram[pattern.members] += between
        return np.concatenate([logdet, gram.ravel()])

    def _begin(self) -> None:
        super()._begin()
        self._visits: Counter[tuple[float, ...]] = Counter()
        self._recent: dict[bytes, Messages] = {}

    def shared(self) -> dict[str, float]:
        return super().shared() | {"tau": float(np.exp(self.point[1])), "rho": rho_at(self.point[2])}

    def log_prior(self, point: Array) -> float:
        tau = float(log_gamma_prior(point[1], self.priors.tau))
        return super().log_prior(point) + tau + log_rho_prior(point[2])

    def messages(self, subjects: Array, components: Array, thetas: Array) -> Messages:
        key = self.point.tobytes()
        found = self._recent.pop(key, None)
        if found is None:
            logdet, gram = np.split(
                self.table(self.table_point(self.point), self._visits), [len(self._within)]
            )
            gram = np.exp(self.point[0]) * gram.reshape(self._within.shape)
            found = Messages(gram, logdet - self.point[0] * self.observations)
        self._recent = dict([*list(self._recent.items())[-2:], (key, found)])  # a state and two proposals
        return Messages(found.gram.take(subjects, axis=0), found.offset[subjects])
