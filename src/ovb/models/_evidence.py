"""What the mixture needs from the subjects, whatever their model."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ovb._priors import Priors
from ovb._types import Array
from ovb.models._shared import RHO


class Messages(NamedTuple):
    """log p(y_i | beta) = constant + linear' d - d' precision d / 2, in d = beta - origin_i.

    The first axis has an entry for each theta, or a single one where theta makes no difference.
    """

    constant: Array  # (., n)
    linear: Array  # (., n, g)
    precision: Array  # (., n, g, g)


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


class Evidence(ABC):
    """The summaries of n subjects, stacked."""

    origin: Array  # (n, g): each subject's own rough beta, which keeps its sums of squares small
    observations: Array  # (n,)
    field_values: Array  # (n,) latent values that tau governs
    walk_steps: Array  # (n,) latent steps that theta governs

    @abstractmethod
    def messages(self, shared: Array, thetas: Array, priors: Priors) -> Messages:
        """The likelihood with fields and walks integrated out."""

    @abstractmethod
    def scale(self) -> Scale: ...

    @abstractmethod
    def misfit(self, shared: Array, thetas: Array, priors: Priors, membership: Array) -> tuple[Array, Array]:
        """Each subject's sum of squared standardised residuals, and its degrees of freedom."""

    def rho_term(self, shared: Array, discounts: Array) -> float:
        """The bound's terms for rho: here the log density of its coordinate under the uniform prior."""
        return -float(shared[RHO])

    def __len__(self) -> int:
        return len(self.origin)


def step_gaps(times: Array) -> Array:
    """The time that each step of a walk spans; the first spans 1."""
    gaps = np.ones(len(times))
    gaps[1:] = times[1:] - times[:-1]
    return gaps
