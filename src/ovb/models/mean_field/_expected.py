"""A mean-field summary: the subject's expected sufficient statistics."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ovb._priors import Priors
from ovb._types import Array
from ovb.models._evidence import Evidence, Messages, Scale
from ovb.models._shared import NOISE, TAU, unpack


@dataclass(frozen=True, eq=False)
class Expected:
    origin: Array  # (g,) least squares of y less the latent means
    gram: Array  # X' X
    squares: float  # the expected residual sum of squares at the origin
    observations: int
    value: float  # the terms of the bound that involve no parameter
    field_values: int = 0
    own: float = 0.0  # E sum eta' D+ eta
    pull: float = 0.0  # E sum eta' D eta
    log_dets: Array | None = None  # log det Q at the grid's nodes, times the number of fields
    walk_steps: int = 0
    step_squares: float = 0.0  # E sum |step|^2 / gap
    latent: Array | None = None  # the factor model's q(mu), from which a later pass goes on
    solved: bool = True


class ExpectedEvidence(Evidence):
    def __init__(self, summaries: Sequence[Expected]) -> None:
        self.origin = np.array([summary.origin for summary in summaries])
        self.gram = np.array([summary.gram for summary in summaries])
        numbers = [
            (s.squares, s.observations, s.value, s.field_values, s.own, s.pull, s.walk_steps, s.step_squares)
            for s in summaries
        ]
        columns = np.array(numbers, float).T
        self.squares, self.observations, self._value, self.field_values = columns[:4]
        self.own, self.pull, self.walk_steps, self.step_squares = columns[4:]
        self._summaries = summaries
        self.rho_terms = 0.0  # set with q(rho), which is held fixed while the mixture climbs

    def log_dets(self, discounts: Array) -> Array:
        return discounts @ np.array([summary.log_dets for summary in self._summaries])

    def messages(self, shared: Array, thetas: Array, priors: Priors) -> Messages:
        noise, tau, rho = unpack(shared)
        twice = self.observations * (shared[NOISE] - np.log(2 * np.pi)) - noise * self.squares
        twice += self.field_values * shared[TAU] - tau * (self.own - rho * self.pull)
        twice = twice + np.log(thetas)[:, None] * self.walk_steps - thetas[:, None] * self.step_squares
        return Messages(self._value + twice / 2, np.zeros((1, *self.origin.shape)), noise * self.gram[None])

    def scale(self) -> Scale:
        steps = self.walk_steps.sum()
        variance = float(self.squares.sum() / self.observations.sum())
        return Scale(variance, float(self.step_squares.sum() / steps) if steps else 1.0)

    def misfit(self, shared: Array, thetas: Array, priors: Priors, membership: Array) -> tuple[Array, Array]:
        return unpack(shared)[0] * self.squares, self.observations

    def rho_term(self, shared: Array, discounts: Array) -> float:
        return self.rho_terms
