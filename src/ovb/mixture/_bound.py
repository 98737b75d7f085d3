"""The variational posterior of everything above the subjects, and its lower bound on the evidence.

q(theta_r), and q of each shared precision such as s and tau, are Gamma laws. With each subject's field or
walks at their best given those laws' means, a subject adds its marginal log-likelihood at the means, and half
of E[log x] - log E[x] for each value that a precision x governs. A correlation such as rho is a point: the
bound is on the joint density of y and its coordinate.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ovb.base._options import FitOptions
from ovb.base._types import Array
from ovb.kernels._conjugate import gamma_divergence
from ovb.mixture._components import Components
from ovb.mixture._sticks import Sticks, log_gap
from ovb.models._evidence import Evidence
from ovb.models._model import Model
from ovb.models._parameters import Precision, Shared
from ovb.models._priors import Priors
from ovb.models._quadratic import Quadratic


@dataclass(frozen=True, eq=False)
class Mixture:
    """q of everything that the subjects share."""

    shared: Shared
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
    messages: Quadratic
    log_evidence: Array  # (R, n)
    deviations: Array  # (R, n, g): E[beta] - m
    membership: Array  # (R, n)
    bound: float


def normalise(logits: Array) -> tuple[Array, Array]:
    """Probabilities along the first axis, and the logarithms of their normalisers."""
    top = logits.max(axis=0)
    shifted = np.exp(np.maximum(logits - top, -100.0))  # the floor avoids slow subnormal numbers
    total = shifted.sum(axis=0)
    return shifted / total, top + np.log(total)


@dataclass(frozen=True, eq=False)
class Problem:
    """What a fit is fitted to: the subjects' likelihoods, their weights and the priors."""

    model: Model
    evidence: Evidence
    discounts: Array  # (n,) the paper's d(i, n)
    priors: Priors
    # Where the shared parameters' coordinates may go. Summaries that are not exact hold only near an anchor.
    lower: Array
    upper: Array
    sample: "Problem | None" = None  # of very many subjects, some on whom moves are tried first

    @classmethod
    def of(cls, model: Model, evidence: Evidence, discounts: Array, priors: Priors) -> "Problem":
        lower, upper = np.array([parameter.limits for parameter in model.parameters]).T
        for axis, parameter in enumerate(model.parameters):
            if parameter.name in evidence.ceilings:
                upper[axis] = parameter.coordinate(evidence.ceilings[parameter.name])
        return cls(model, evidence, discounts, priors, lower, upper)

    def within(self, centre: Shared, reach: Array) -> "Problem":
        """The problem with each coordinate kept within its `reach` of the centre's."""
        lower, upper = (
            np.clip(centre.coordinates + side, self.lower, self.upper) for side in (-reach, reach)
        )
        return replace(
            self, lower=lower, upper=upper, sample=self.sample and self.sample.within(centre, reach)
        )

    def clipped(self, shared: Shared) -> Shared:
        return shared.at(np.clip(shared.coordinates, self.lower, self.upper))

    @property
    def options(self) -> FitOptions:
        return self.model.options

    @cached_property
    def governed(self) -> dict[str, float]:
        """The discounted number of values that each shared precision governs."""
        return {name: float(self.discounts @ counts) for name, counts in self.evidence.governed.items()}

    def messages(self, mixture: Mixture) -> Quadratic:
        return self.evidence.messages(mixture.shared, mixture.thetas, self.priors)

    def sticks(self, counts: Array, alpha_mean: float) -> Sticks:
        return Sticks.update(counts, alpha_mean, self.priors.alpha, self.options.truncation)

    @cached_property
    def _known_terms(self) -> dict[bytes, float]:
        return {}

    def _shared_terms(self, shared: Shared) -> float:
        """Most steps leave the shared parameters as they are."""
        if (key := shared.coordinates.tobytes()) not in self._known_terms:
            self._known_terms[key] = self._new_shared_terms(shared)
        return self._known_terms[key]

    def _new_shared_terms(self, shared: Shared) -> float:
        """For a precision x that governs v values: v (E[log x] - log E[x]) / 2 - KL(q(x) || prior)."""
        total = 0.0
        for parameter, coordinate in zip(shared.parameters, shared.coordinates, strict=True):
            if isinstance(parameter, Precision):
                half = self.governed[parameter.name] / 2
                prior = parameter.law(self.priors)
                total += half * float(log_gap(prior[0] + half))
                total -= gamma_divergence(prior[0] + half, np.exp(coordinate), *prior)
            else:
                total += self.evidence.correlation_term(coordinate)
        return total

    def evaluate(self, mixture: Mixture, messages: Quadratic | None = None) -> Fit:
        """The local step. Pass `messages` where the shared parameters and thetas have not changed."""
        messages = messages or self.messages(mixture)
        log_evidence, deviations = mixture.components.log_evidence(messages, self.evidence.origin)
        logits = log_evidence + mixture.sticks.log_weights[:, None]
        bound = self._shared_terms(mixture.shared)
        bound -= mixture.sticks.divergence + mixture.components.divergence(self.priors)
        if self.model.has_walks:
            logits += log_gap(mixture.theta_shapes)[:, None] * (self.evidence.walk_steps / 2)
            for shape, theta in zip(mixture.theta_shapes.tolist(), mixture.thetas.tolist(), strict=True):
                bound -= gamma_divergence(shape, theta, *self.priors.theta)
        membership, totals = normalise(logits)
        bound += self.discounts @ totals
        return Fit(mixture, messages, log_evidence, deviations, membership, float(bound))
