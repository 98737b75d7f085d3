"""What the subjects tell together, whatever their clusters: noise levels, visit effects and fixed terms."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ovb.base._types import Array
from ovb.models._noise import NoiseLaw
from ovb.models._outliers import Fences


@dataclass(frozen=True, eq=False)
class Pooled:
    """The plug-in estimates of the default model."""

    noise: NoiseLaw
    # Whether the noise is settled here, from differences between visits. If not, the mixture estimates it.
    settled: bool
    level_noise: NoiseLaw  # of what changes at a location between visits, with which visit effects grow
    fences: Fences = field(default_factory=Fences)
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
    dispersion: float = 1.0  # a subject's locations, over the effective number of independent series
    wanders: bool = True  # whether the data have walks at all
