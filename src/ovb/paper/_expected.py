"""A mean-field summary: the subject's expected sufficient statistics."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ovb.base._types import Array
from ovb.models._evidence import Evidence, Scale
from ovb.models._parameters import Shared
from ovb.models._priors import Priors
from ovb.models._quadratic import Quadratic
from ovb.models._summaries import Summaries, Summary

# The columns of a summary's "sums". Saved fits hold them in this order.
SUMS = (
    "squares",
    "observations",
    "value",
    "field_values",
    "degree_form",
    "neighbour_form",
    "walk_steps",
    "step_squares",
)


@dataclass(frozen=True, eq=False)
class Expected:
    """One subject's sums, under its own factors q(eta) and q(mu)."""

    origin: Array  # (g,) least squares of y less the latent means
    gram: Array  # X' X
    squares: float  # the expected residual sum of squares at the origin
    observations: int
    value: float  # the terms of the bound that involve no parameter
    field_values: int = 0
    degree_form: float = 0.0  # E sum eta' D+ eta
    neighbour_form: float = 0.0  # E sum eta' D eta
    log_dets: Array | None = None  # log det Q at the grid's nodes, times the number of fields
    walk_steps: int = 0
    step_squares: float = 0.0  # E sum |step|^2 / gap
    latent: Array | None = None  # the factor model's q(mu), from which a later pass goes on
    solved: bool = True

    def summary(self) -> Summary:
        """In the form that is stored."""
        sums = np.array([getattr(self, name) for name in SUMS], float)
        log_dets = np.empty(0) if self.log_dets is None else self.log_dets
        return {
            "origin": self.origin,
            "gram": self.gram,
            "sums": sums,
            "log_dets": log_dets,
            "solved": self.solved,
        }


class ExpectedEvidence(Evidence):
    """Expected log-likelihoods. A precision x with n values and squares S adds (n log x - x S) / 2."""

    def __init__(self, summaries: Summaries) -> None:
        self.squares, observations, self._value, self.field_values, *rest = summaries["sums"].T
        super().__init__(summaries["origin"], observations)
        self.degree_form, self.neighbour_form, self.walk_steps, self.step_squares = rest
        self.gram = summaries["gram"]
        self.log_dets = summaries["log_dets"]
        self.solved = summaries["solved"]
        self.governed["tau"] = self.field_values
        self.rho_terms = 0.0  # set with q(rho), which is held fixed while the mixture climbs

    @classmethod
    def of(cls, expected: Sequence[Expected]) -> "ExpectedEvidence":
        return cls(Summaries.of([each.summary() for each in expected]))

    def messages(self, shared: Shared, thetas: Array, priors: Priors) -> Quadratic:
        noise = shared["noise_precision"]
        twice = self.observations * math.log(noise / (2 * math.pi)) - noise * self.squares
        if tau := shared.get("tau"):
            twice += self.field_values * math.log(tau) - tau * (
                self.degree_form - shared["rho"] * self.neighbour_form
            )
        twice = twice + np.log(thetas)[:, None] * self.walk_steps - thetas[:, None] * self.step_squares
        return Quadratic(self._value + twice / 2, np.zeros((1, *self.origin.shape)), noise * self.gram[None])

    def scale(self) -> Scale:
        steps = self.walk_steps.sum()
        variance = float(self.squares.sum() / self.observations.sum())
        return Scale(variance, float(self.step_squares.sum() / steps) if steps else 1.0)

    def misfit(self, shared: Shared, thetas: Array, priors: Priors, membership: Array) -> tuple[Array, Array]:
        return shared["noise_precision"] * self.squares, self.observations

    def correlation_term(self, coordinate: float) -> float:
        return self.rho_terms
