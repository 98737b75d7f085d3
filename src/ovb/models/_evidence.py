"""What the mixture needs from the subjects, whatever their model."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ovb.base._types import Array
from ovb.models._outliers import Suspect, Visits
from ovb.models._parameters import NOISE, Shared
from ovb.models._pooled import Pooled
from ovb.models._priors import Priors
from ovb.models._quadratic import Quadratic
from ovb.models._summaries import Ragged

NO_NOISE = "y is constant, or the design explains it exactly, so there is no noise to estimate"


@dataclass(frozen=True)
class Scale:
    """The data's units, from which default priors and starting values follow."""

    variance: float
    step_variance: float = 1.0  # of a walk, in one unit of time
    walk_mean: float = 0.0
    walk_variance: float = 1.0


class Belief(NamedTuple):
    """The mixture's view of one subject."""

    beta_mean: Array
    beta_cov: Array
    membership: Array
    thetas: Array  # one for each cluster
    bound: float = 0.0  # the subject's terms in the bound


class Coefficients(NamedTuple):
    """The Gaussian law of a subject's (beta, gamma)."""

    mean: Array
    cov: Array

    @classmethod
    def known(cls, belief: Belief, pooled: Pooled) -> "Coefficients":
        mean = np.concatenate([belief.beta_mean, pooled.fixed])
        return cls(mean, np.zeros((len(mean), len(mean))))


class Forms(NamedTuple):
    """log p(y_i) = constant - (d, -1)' form_i (d, -1) / 2, in d = (beta - origin_i, gamma)."""

    origin: Array  # (n, g)
    forms: Array  # (n, g + f + 1, g + f + 1)

    @property
    def quadratic(self) -> Quadratic:
        return Quadratic.of_gram(self.forms)


class Findings(NamedTuple):
    """What a fit reports of the visits and the noise."""

    visits: Visits
    kept: Array  # over the visits: it has data, and is no outlier
    # Some subjects -> the design's mean row at each of their visits. None where that is not the mean course.
    mean_rows: Callable[[Array], Array] | None
    noise_sd: Array | None
    variation: dict[str, float]
    suspects: list[Suspect]
    # The discounts -> `Evidence.forms` with all suspects kept, or where they were, with all set aside.
    other_way: Callable[[Array], Forms]


class Evidence(ABC):
    """The likelihoods of n subjects, from their summaries.

    Attributes:
        origin: (n, g) each subject's own rough beta, which keeps its sums of squares small.
        observations: (n,) its observed values.
        governed: for each shared precision by name, (n,) the values whose precision it is.
        walk_steps: (n,) the latent steps whose precision is theta.
        solved: (n,) whether every solve behind the summary converged.
        exact: whether no trace was estimated.
        pooled: what the summaries were read under, in a model that pools.
        ceilings: by name, the largest value of a shared precision that the data could still tell from others.
    """

    exact = True
    pooled: Pooled | None = None

    def __init__(self, origin: Array, observations: Array) -> None:
        self.origin = origin
        self.observations = np.asarray(observations, float)
        self.governed = {NOISE.name: self.observations}
        self.ceilings: dict[str, float] = {}
        self.walk_steps = np.zeros(len(origin))
        self.solved = np.ones(len(origin), bool)

    def __len__(self) -> int:
        return len(self.origin)

    @abstractmethod
    def messages(self, shared: Shared, thetas: Array, priors: Priors) -> Quadratic:
        """The likelihood with fields and walks integrated out."""

    @abstractmethod
    def scale(self) -> Scale: ...

    @abstractmethod
    def misfit(self, shared: Shared, thetas: Array, priors: Priors, membership: Array) -> tuple[Array, Array]:
        """Each subject's sum of squared standardised residuals, and its degrees of freedom."""

    def correlation_term(self, coordinate: float) -> float:
        """The bound's terms for a correlation: the log density of its coordinate under the uniform prior."""
        return -coordinate

    def forms(self, shared: Shared, messages: Quadratic, membership: Array, priors: Priors) -> Forms:
        """For population effects. Unless a model says otherwise, the messages in each subject's cluster."""
        lanes = membership.argmax(axis=0) if len(messages.precision) > 1 else 0
        forms = np.zeros((len(self), *np.add(messages.precision.shape[2:], 1)))
        forms[:, :-1, :-1] = messages.precision[lanes, np.arange(len(self))]
        forms[:, :-1, -1] = forms[:, -1, :-1] = messages.linear[lanes, np.arange(len(self))]
        return Forms(self.origin, forms)

    def kept_cells(self) -> tuple[Ragged, Array] | None:
        """Where visits are independent given beta: the subjects' cells, and the visits that count."""
        return None

    def findings(self, shared: Shared) -> Findings | None:
        return None

    def coupling(self, discounts: Array) -> Array | None:
        """Minus the derivatives of the shared scores in estimates that the messages hold fixed."""
        return None

    def warnings(self, shared: Shared) -> list[str]:
        """What the summaries themselves give cause to doubt."""
        return []

    def information(self) -> Array:
        """About the shared parameters' coordinates. A model with anchored parameters must give it."""
        raise NotImplementedError(f"{type(self).__name__} has no anchored parameters")

    def stretched(self, shared: Shared, discounts: Array) -> bool:
        """Whether `shared` is too far from where most summaries were made for them to hold."""
        return False


def step_gaps(times: Array, first: float = 1.0) -> Array:
    """The time that each step of a walk spans, along the last axis."""
    gaps = np.full(times.shape, first)
    gaps[..., 1:] = times[..., 1:] - times[..., :-1]
    return gaps
