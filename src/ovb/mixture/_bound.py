"""The variational posterior of everything above the subjects, and its lower bound on the evidence.

q(s), q(tau) and q(theta_r) are Gamma laws. With each subject's field or walks at their best given those
laws' means, a subject adds its marginal log-likelihood at the means, and half of E[log x] - log E[x] for
each value that a precision x governs. rho is a point: the bound is on the joint density of y and
-log(1 - rho).
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ovb._options import FitOptions
from ovb._priors import Priors
from ovb._types import Array
from ovb.mixture._components import Components
from ovb.mixture._sticks import Sticks, gamma_divergence, log_gap
from ovb.models._evidence import Evidence, Messages
from ovb.models._shared import MAX_RHO_COORDINATE, NOISE, RHO, TAU


@dataclass(frozen=True, eq=False)
class Mixture:
    shared: Array  # (3,), see ovb.models._shared
    sticks: Sticks
    components: Components
    thetas: Array  # (R,) E[theta_r]; ones in a model without walks
    theta_shapes: Array  # (R,)

    def __len__(self) -> int:
        return len(self.thetas)


@dataclass(frozen=True, eq=False)
class Fit:
    """A mixture, with each subject's labels and beta at their best for it."""

    mixture: Mixture
    messages: Messages
    log_evidence: Array  # (R, n)
    deviations: Array  # (R, n, g): E[beta] - m
    membership: Array  # (R, n)
    bound: float


def normalise(logits: Array) -> tuple[Array, Array]:
    """Probabilities along the first axis, and the logarithms of their normalisers."""
    top = logits.max(axis=0)
    shifted = np.exp(np.maximum(logits - top, -100.0))
    total = shifted.sum(axis=0)
    return shifted / total, top + np.log(total)


@dataclass(frozen=True, eq=False)
class Problem:
    evidence: Evidence
    discounts: Array  # (n,) the paper's d(i, n)
    priors: Priors
    options: FitOptions
    # Where the shared parameters may go. Summaries that are not exact hold only near their anchor.
    lower: Array = field(default_factory=lambda: np.array([-np.inf, -np.inf, 0.0]))
    upper: Array = field(default_factory=lambda: np.array([np.inf, np.inf, MAX_RHO_COORDINATE]))

    @property
    def shared_axes(self) -> list[int]:
        return [NOISE, TAU, RHO] if self.options.has_field else [NOISE]

    @cached_property
    def _precisions(self) -> list[tuple[int, float, tuple[float, float]]]:
        """For s and tau: the axis, half the number of values governed, and the prior."""
        noise = NOISE, self.discounts @ self.evidence.observations / 2, self.priors.noise_precision
        tau = TAU, self.discounts @ self.evidence.field_values / 2, self.priors.tau
        return [noise, tau] if self.options.has_field else [noise]

    def messages(self, mixture: Mixture) -> Messages:
        return self.evidence.messages(mixture.shared, mixture.thetas, self.priors)

    def sticks(self, counts: Array, alpha_mean: float) -> Sticks:
        return Sticks.update(counts, alpha_mean, self.priors.alpha, self.options.truncation)

    def evaluate(self, mixture: Mixture, messages: Messages | None = None) -> Fit:
        """The local step. Pass `messages` where the shared parameters and thetas have not changed."""
        messages = messages or self.messages(mixture)
        log_evidence, deviations = mixture.components.log_evidence(messages, self.evidence.origin)
        logits = log_evidence + mixture.sticks.log_weights[:, None]
        bound = -mixture.sticks.divergence - mixture.components.divergence(self.priors)
        if self.options.has_walks:
            logits += log_gap(mixture.theta_shapes)[:, None] * (self.evidence.walk_steps / 2)
            bound -= gamma_divergence(mixture.theta_shapes, mixture.thetas, self.priors.theta)
        for axis, half, prior in self._precisions:
            shape = prior[0] + half
            bound += half * float(log_gap(shape)) - gamma_divergence(
                shape, np.exp(mixture.shared[axis]), prior
            )
        if self.options.has_field:
            bound += self.evidence.rho_term(mixture.shared, self.discounts)
        membership, totals = normalise(logits)
        return Fit(
            mixture, messages, log_evidence, deviations, membership, float(bound + self.discounts @ totals)
        )
