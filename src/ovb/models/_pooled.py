"""What the subjects tell together, whatever their clusters: noise levels, visit effects and fixed terms."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ovb.base._types import Array


@dataclass(frozen=True)
class NoiseLaw:
    """The subjects' noise variances, as a scaled inverse chi-square law with 1 / `weight` degrees of freedom.

    `mean` is estimated by moments, so that it holds whatever the law's true shape.
    """

    mean: float
    scale: float = 0.0
    weight: float = 0.0  # 0 where the subjects do not differ
    scatter: float = 0.0  # the variance of the subjects' variances, over the mean's square

    def variances(self, squares: Array, freedom: Array) -> Array:
        """Each subject's posterior mean, given its residuals' sum of squares and degrees of freedom."""
        if not self.weight:
            return np.full(np.shape(squares), self.mean)
        degrees = self.degrees(freedom)
        own = (self.scale / self.weight + squares) / np.maximum(degrees - 2, degrees / 2)
        return np.where(freedom > 0, own, self.mean)

    def degrees(self, freedom: Array) -> Array:
        """Those of the Student t that a subject's noise follows, given its own."""
        return np.asarray(freedom + (1 / self.weight if self.weight else np.inf))

    def effective_freedom(self, freedom: Array) -> Array:
        """The degrees of freedom that a subject's own variance is worth as an estimate of `mean`."""
        return np.asarray(freedom / (1 + self.scatter * (1 + freedom / 2)))


@dataclass(frozen=True)
class Fences:
    """Beyond these a visit is a gross outlier. A fence of 0 is none."""

    centre: float = 0.0
    reach: float = 0.0  # of any value from the centre
    residual: float = 0.0  # of a visit's level from the subject's other visits
    low: float = 0.0  # the range of the values in subjects who have no such residual
    high: float = 0.0


@dataclass(frozen=True, eq=False)
class Pooled:
    """The plug-in estimates of the default model."""

    noise: NoiseLaw
    # Whether the noise is settled here, from differences between visits. If not, the mixture estimates it.
    settled: bool
    level_noise: NoiseLaw  # of what changes at a location between visits, with which visit effects grow
    fences: Fences = Fences()
    variances: Array = field(default_factory=partial(np.zeros, 0))  # of the visit effects, by slot
    power: float = 0.0  # a subject's are those times its relative noise variance to this power
    fixed: Array = field(default_factory=partial(np.zeros, 0))  # (f,) gamma
    fixed_cov: Array = field(default_factory=partial(np.zeros, (0, 0)))
    overlap: Array = field(default_factory=partial(np.zeros, (0, 0)))  # (g, f): fixed columns on own ones
    unexplained: float = 0.0  # the variance of a value about its visit's level, field and noise together
    # In the temporal model: the mean of a first value, and the variances of `_walks.py`; then
    # one step variance for all the subjects, and the mean gap.
    start: float = 0.0
    starts: Array = field(default_factory=partial(np.zeros, 0))
    step: float = 0.0
    gap: float = 1.0
    dispersion: float = 1.0  # a subject's locations, over the independent series that they are worth
