"""Metropolis steps for a few numbers, and the unbounded coordinates in which they move."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ovb.base._types import Array
from ovb.models._parameters import RHO

FREEDOM = 5  # of every Student t proposal
_OPTIMAL_STRIDE = 2.4  # SDs of a Gaussian target, over the root of its dimension
_ACCEPTANCE = 0.3  # near the best rate for a random walk in one to three dimensions
_PRIOR_DRAWS = 8
MAX_RHO = RHO.value(RHO.limits[1])  # the end of the prior, as in the variational fits
MAX_RHO_COORDINATE = 2 * math.atanh(MAX_RHO)


def accepts(log_ratio: float, rng: np.random.Generator) -> bool:
    """The Metropolis decision. NaN is a refusal."""
    return bool(log_ratio > -rng.standard_exponential())


def log_gamma_prior(logarithm: Array | float, law: tuple[float, float]) -> Array:
    """The log-density of log x where x ~ Ga(shape, rate), up to a constant."""
    return law[0] * logarithm - law[1] * np.exp(logarithm)


def log_gamma_constant(law: tuple[float, float]) -> float:
    """What `log_gamma_prior` leaves out."""
    return law[0] * math.log(law[1]) - math.lgamma(law[0])


def rho_coordinate(rho: float) -> float:
    """w = log((1 + rho) / (1 - rho)). Every likelihood here is analytic in w up to |Im w| = pi."""
    return float(2 * np.arctanh(min(rho, MAX_RHO)))


def rho_at(coordinate: float) -> float:
    return float(np.tanh(coordinate / 2))


def log_rho_prior(coordinate: float) -> float:
    """The log-density of w where rho is uniform on [0, MAX_RHO), up to a constant."""
    return -2 * np.log(np.cosh(coordinate / 2)) if 0 <= coordinate < MAX_RHO_COORDINATE else -np.inf


def log_student(squared_distance: Array | float, dimension: int = 1) -> Array:
    """The log-density of the standard t proposal, up to a constant."""
    return -0.5 * (FREEDOM + dimension) * np.log1p(squared_distance / FREEDOM)


class Metropolis:
    """A random-walk step, then an independent t step. Both learn their shape while told to."""

    def __init__(self, sds: Array) -> None:
        self._root = np.diag(sds)
        self._stride = _OPTIMAL_STRIDE / np.sqrt(len(sds))
        self._centre: Array | None = None
        self._next_refit = 40
        self._visited: list[Array] = []

    def step(
        self, point: Array, log_target: Callable[[Array], float], tuning: bool, rng: np.random.Generator
    ) -> Array:
        current = log_target(point)
        proposal = point + self._stride * self._root @ rng.standard_normal(point.size)
        proposed = log_target(proposal)
        moved = accepts(proposed - current, rng)
        if moved:
            point = proposal
            current = proposed
        if self._centre is not None:
            jump = rng.standard_normal(point.size) * np.sqrt(FREEDOM / rng.chisquare(FREEDOM))
            back = np.linalg.solve(self._root, point - self._centre)
            proposal = self._centre + self._root @ jump
            correction = log_student(back @ back, point.size) - log_student(jump @ jump, point.size)
            if accepts(log_target(proposal) - current + float(correction), rng):
                point = proposal
        if tuning:
            self._learn(point, moved)
        return point

    def _learn(self, point: Array, moved: bool) -> None:
        """Adapt the stride at each call, and the shape to the later half of the draws now and then."""
        self._visited.append(point)
        calls = len(self._visited)
        self._stride *= np.exp((moved - _ACCEPTANCE) * min(1.0, 4 / np.sqrt(calls)))
        if calls == self._next_refit:
            self._next_refit += calls // 3
            recent = np.array(self._visited[calls // 2 :])
            # The shape so far counts as a few draws, so that a short or stuck stretch cannot flatten it.
            standard = _OPTIMAL_STRIDE / np.sqrt(point.size)
            known = self._root @ self._root.T * (self._stride / standard) ** 2
            self._centre = centre = recent.mean(axis=0)
            scatter = (recent - centre).T @ (recent - centre)
            self._root = np.linalg.cholesky((scatter + _PRIOR_DRAWS * known) / (len(recent) + _PRIOR_DRAWS))
            self._stride = standard
