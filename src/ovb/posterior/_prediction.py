"""What a fit says about one subject, seen or new."""

from dataclasses import dataclass

import numpy as np
from scipy.special import betaln, stdtrit

from ovb.base._types import Array


@dataclass(frozen=True, eq=False)
class Prediction:
    """What a fit says about one subject, seen or new."""

    membership: Array  # (clusters,)
    beta_mean: Array  # (g,)
    beta_sd: Array  # (g,)
    fitted: Array  # (T, K): the posterior mean of y less its noise, at gaps too
    fields: Array | None = None  # (m, K): eta, with m = 1 in the spatial model
    walks: Array | None = None  # mu: (T, K) in the temporal model, (T, m) in the factor model


@dataclass(frozen=True, eq=False)
class Forecast:
    """A new observation at each of a subject's (T, K) places is a Student t with this mean and sd."""

    mean: Array
    sd: Array
    degrees: float  # of freedom; infinite for a Gaussian
    membership: Array  # (clusters,)
    beta_mean: Array  # (g,)
    beta_sd: Array
    noise_sd: float
    own: Array | None = None  # (3, g) estimate, standard error and p from its data alone; None without data

    @property
    def _scale(self) -> Array:
        return self.sd * np.sqrt(1 - 2 / self.degrees)

    @property
    def lower(self) -> Array:
        """With `upper`, the 95% interval."""
        return self.mean - stdtrit(self.degrees, 0.975) * self._scale

    @property
    def upper(self) -> Array:
        return 2 * self.mean - self.lower

    def log_density(self, y: Array) -> Array:
        degrees = min(self.degrees, 1e9)
        constant = betaln(0.5, degrees / 2) + np.log(degrees) / 2 + np.log(self._scale)
        return -constant - (degrees + 1) / 2 * np.log1p(((y - self.mean) / self._scale) ** 2 / degrees)
