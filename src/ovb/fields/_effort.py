"""How many probes, and how long their runs: enough that the error is small beside the estimates' own.

An error in a trace is an error in a subject's score. Real subjects' scores scatter far more than Fisher's
information says, and the intervals allow for that, so real images need far less work than simulated ones.
"""

import math
from dataclasses import dataclass

import numpy as np

from ovb._types import Array
from ovb.fields._layout import Field

_FEWEST_SUBJECTS = 16  # a study is taken to have at least so many
_WEAK = 0.1  # a weaker field's traces are differences too fine for single precision
_MANY_COLOURS = 16  # beyond it, the variance allowed grows with the count, up to fivefold
_FEWEST_PAIRS = 4096  # locations times colours; fewer save no time


@dataclass(frozen=True)
class Leeway:
    """What earlier subjects showed of the scores. The defaults assume the worst."""

    ratio: float = math.inf  # their typical tau / s
    tau_dispersion: float = 1.0  # the variance of tau's score, over Fisher's information
    rho_information: float = 0.0  # of one subject
    rho_variance: float = 0.0  # of its score
    rho_score: float = 0.0  # their mean, which need not vanish at rho's limit or far from the optimum
    at_limit: bool = False

    @classmethod
    def of(cls, scores: Array, information: Array, ratio: float, *, at_limit: bool) -> "Leeway":
        """From the subjects' scores and mean information, in (log tau, -log(1 - rho))."""
        # A few subjects' variance may be several times too large by chance.
        variance = scores.var(axis=0) / (1 + 4 / math.sqrt(len(scores)))
        dispersion = max(variance[0] / information[0], 1.0) if information[0] > 0 else 1.0
        return cls(ratio, dispersion, abs(information[1]), variance[1], scores[:, 1].mean(), at_limit)


@dataclass(frozen=True)
class Effort:
    rho: float  # at which the runs are made
    prior_colours: int
    prior_limits: tuple[float, int]
    posterior_colours: int  # 0 leaves the uniform medium uncorrected
    posterior_error: float  # allowed in a unit of strength
    double: bool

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
        enough = allowed * min(max(count / _MANY_COLOURS, 1), 5)
        if count * layout.size >= _FEWEST_PAIRS and layout.noise_left(count, rho) <= enough:
            return count
        count *= 2
    return layout.size


def effort(
    layout: Field,
    weakest: float,
    rho: float,
    leeway: Leeway,
    *,
    error: float,
    subjects: int,
    sharers: int,
    iterations: int,
) -> Effort:
    """For traces that `sharers` of a study's `subjects` will use, or rough ones if there are no sharers.

    `error` is in standard errors, and `weakest` is the least N / D+ over any large region. The probes'
    errors add up in step over the sharers. A run that ends too soon errs the same way for all the subjects.
    """
    subjects, gap, strength = max(subjects, _FEWEST_SUBJECTS), 1 - rho, weakest / leeway.ratio
    least = layout.size * (gap * max(strength / (strength + gap), 0.03)) ** 2 / 16
    information = max(leeway.rho_information, 0 if leeway.rho_information else least)
    push = abs(leeway.rho_score) if not sharers else max(leeway.rho_score, 0) * leeway.at_limit
    variance = max(information, leeway.rho_variance, subjects * push**2)
    # A run leaves at most residual^2 / sqrt(2 gap) of tr Q^-1 D undone, for each location.
    slack = error * math.sqrt(variance / subjects) / 3
    tolerance = min(math.sqrt(2 * math.sqrt(2 / gap) * slack / layout.size), 0.1)
    posterior_error = 0.03 * error * math.sqrt(leeway.tau_dispersion / layout.size / subjects)
    prior = posterior = 0
    if sharers:
        allowed, dispersion = error**2 / sharers, variance / information
        prior = _colours(layout, rho, allowed * dispersion)
        posterior = _colours(layout, rho / (1 + strength), allowed * min(leeway.tau_dispersion, dispersion))
        posterior = max(posterior, min(1 << math.ceil(math.log2(max(0.1 / error, 1))), layout.size))
        # A weak field's traces are a small difference of the two, so both get the same probes.
        if posterior > prior or strength < 3 * gap:
            prior = posterior = max(prior, posterior)
        if strength < 3 * gap:
            tolerance = min(tolerance, max(0.01 * strength, 1e-5))
    limits = max(tolerance, 1e-8), iterations
    double = bool(sharers) and strength < _WEAK
    return Effort(rho, prior or _colours(layout, rho, np.inf), limits, posterior, posterior_error, double)
