"""How many probes, and how long their runs: enough that the error is small beside the estimates' own.

An error in a trace is an error in a subject's score. Real subjects' scores scatter far more than Fisher's
information says, and the intervals allow for that, so real images need far less work than simulated ones.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ovb.base._types import Array
from ovb.fields._layout import Field

_FEWEST_SUBJECTS = 16  # a study is taken to have at least so many
_WEAK = 0.1  # a weaker field's traces are differences too fine for single precision
_FEWEST_PAIRS = 4096  # locations times colours; fewer save no time
_LOOSEST_RUN = 0.1  # the residual at which a run may end, however much leeway there is
_LARGEST_SLACK = 1e-4
_WILD = 10  # median absolute deviations


@dataclass(frozen=True)
class Leeway:
    """What earlier subjects showed of the scores. The defaults assume the worst."""

    ratio: float = math.inf  # their typical tau / s
    tau_dispersion: float = 1.0  # the variance of tau's score, over Fisher's information
    rho_information: float = 0.0  # of one subject
    rho_variance: float = 0.0  # of its score
    rho_score: float = 0.0  # their mean, which need not vanish at rho's limit or far from the optimum
    at_limit: bool = False
    tau_variance: float = 0.0

    @classmethod
    def of(cls, scores: Array, information: Array, ratio: float, *, at_limit: bool) -> "Leeway":
        """From the subjects' scores and mean information, in (log tau, -log(1 - rho))."""
        # One wild subject may yet be set aside, and a few subjects' variance may be too large by chance.
        centred = scores - np.median(scores, axis=0)
        reach = _WILD * np.median(np.abs(centred), axis=0)
        variance = centred.clip(-reach, reach).var(axis=0) / (1 + 4 / math.sqrt(len(scores)))
        dispersion = max(variance[0] / information[0], 1.0) if information[0] > 0 else 1.0
        of_rho = abs(information[1]), variance[1], scores[:, 1].mean()
        return cls(ratio, dispersion, *of_rho, at_limit, variance[0])


class Budget(NamedTuple):
    error: float  # allowed in an estimate, in its standard errors
    subjects: int

    @classmethod
    def of(cls, error: float, subjects: int) -> "Budget":
        return cls(error, max(subjects, _FEWEST_SUBJECTS))

    def bias(self, variance: float) -> float:
        """What each of several faults may add to a score of this variance, if it does so for all subjects."""
        return self.error * math.sqrt(variance / self.subjects) / 3


def solve_slack(layout: Field, strength: float, rho: float, leeway: Leeway, budget: Budget) -> float:
    """The share of a subject's misfit that the square of its solve's residual may be.

    The misfit is about the number of locations. Its error is that square over A's least eigenvalue, and the
    error of its parts is some ten times that. Beside a weak field, or a strong one, one part is slight.
    """
    least = (strength + 1 - rho) / (1 + strength)
    bias = budget.bias(leeway.tau_dispersion * layout.size) * min(strength, strength**-2)
    return min(0.1 * least * bias / layout.size, _LARGEST_SLACK)


@dataclass(frozen=True)
class Effort:
    rho: float  # at which the runs are made
    prior_colours: int
    prior_limits: tuple[float, int]
    posterior_colours: int  # 0 leaves the uniform medium uncorrected
    posterior_error: float  # allowed in a unit of strength
    double: bool
    strength: float  # that of a typical subject, or 0 if it is not known
    biases: tuple[float, float]  # allowed in the scores of log tau and of rho's coordinate

    def posterior_limits(self, strength: float) -> tuple[float, int]:
        """A rule's error goes as the square of the residual, and must also spare the second differences.

        The data say little of a weak field, and with one visit little of the noise beside a strong one.
        """
        error = self.posterior_error * min(strength, 1, (2 / strength) ** 2)
        tolerance = min(math.sqrt(error), 0.02 * strength, 2e-3)
        return max(tolerance, 1e-8), self.prior_limits[1]


def _colours(layout: Field, rho: float, allowed: float) -> int:
    """The fewest colours whose error has the `allowed` share of the variance of one subject's score."""
    count = 1
    while count < layout.size:
        if count * layout.size >= _FEWEST_PAIRS and layout.noise_left(count, rho) <= allowed:
            return count
        count *= 2
    return layout.size


def effort(
    layout: Field,
    weakest: float,
    rho: float,
    leeway: Leeway,
    budget: Budget,
    *,
    sharers: int,
    iterations: int,
) -> Effort:
    """For traces that `sharers` subjects will use, or rough ones if there are no sharers.

    `weakest` is the least N / D+ over any large region. The probes' errors add up in step over the sharers.
    A run that ends too soon errs the same way for all the subjects.
    """
    (error, subjects), gap, strength = budget, 1 - rho, weakest / leeway.ratio
    least = layout.size * (gap * max(strength / (strength + gap), 0.03)) ** 2 / 16
    information = leeway.rho_information or least
    push = abs(leeway.rho_score) if not sharers else max(leeway.rho_score, 0) * leeway.at_limit
    # However flat the likelihood, the prior gives rho's coordinate a curvature of 1.
    variance = max(information, leeway.rho_variance, subjects * push**2, 1 / subjects)
    biases = budget.bias(leeway.tau_variance), budget.bias(variance)
    # A run leaves about residual^2 / sqrt(2 gap) of tr Q^-1 D undone, for each location.
    tolerance = min(math.sqrt(2 * math.sqrt(2 / gap) * biases[1] / layout.size), _LOOSEST_RUN)
    posterior_error = 0.03 * error * math.sqrt(leeway.tau_dispersion / layout.size / subjects)
    prior = posterior = 0
    if sharers:
        allowed, dispersion = error**2 / sharers, variance / information
        prior = _colours(layout, rho, allowed * dispersion)
        posterior = _colours(layout, rho / (1 + strength), allowed * min(leeway.tau_dispersion, dispersion))
        # A wish for more accuracy than usual is not met by leeway alone.
        posterior = max(posterior, min(1 << math.ceil(math.log2(max(0.1 / error, 1))), layout.size))
        # A weak field's traces are a small difference of the two, so both get the same probes.
        if posterior > prior or strength < 3 * gap:
            prior = posterior = max(prior, posterior)
        if strength < 3 * gap:
            tolerance = min(tolerance, max(0.01 * strength, 1e-5))
    elif not leeway.rho_information:  # a first look, which need only point the way
        tolerance = _LOOSEST_RUN / 2
    limits, double = (max(tolerance, 1e-8), iterations), bool(sharers) and strength < _WEAK
    prior = prior or _colours(layout, rho, np.inf)
    return Effort(rho, prior, limits, posterior, posterior_error, double, strength, biases)
