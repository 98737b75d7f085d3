"""What a fit says about the mixture."""

from dataclasses import dataclass

import numpy as np

from ovb.base._types import Array


@dataclass(frozen=True)
class Estimate:
    """A posterior mean with its 95% interval."""

    mean: float
    lower: float
    upper: float


@dataclass(frozen=True, eq=False)
class Cluster:
    weight: float
    size: float  # the undiscounted sum of membership probabilities
    beta_mean: Array  # (g,)
    beta_cov: Array  # (g, g): the spread of the members' beta, or an atom's posterior covariance
    theta: Estimate | None
    # 95% intervals, as (lower, upper); None where the method or an earlier release gave none.
    weight_interval: Array | None = None  # (2,)
    beta_mean_interval: Array | None = None  # (2, g)


@dataclass(frozen=True, eq=False)
class Marginals:
    """The marginal densities of a new subject's coefficients: J Gaussians for each of the g."""

    weights: Array  # (J,), summing to 1
    means: Array  # (J, g)
    sds: Array  # (J, g)

    def density(self, coefficient: int, x: Array) -> Array:
        total = np.zeros(np.shape(x))
        for weight, mean, sd in zip(
            self.weights, self.means[:, coefficient], self.sds[:, coefficient], strict=True
        ):
            total += weight / sd * np.exp(-0.5 * ((x - mean) / sd) ** 2)
        return total / np.sqrt(2 * np.pi)
