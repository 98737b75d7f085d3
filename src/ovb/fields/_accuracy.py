"""How many probes, and how long their runs: enough that the error is small beside the estimates' own.

An error in a trace is an error in a subject's score. With n subjects whose scores have the variance V, a bias
b in every score moves the estimate by b sqrt(n / V) standard errors. Real subjects' scores scatter far more
than Fisher's information says, and the intervals allow for that, so real images need far less work than
simulated ones. The rules below are error bounds up to a factor; tests/engine/test_trace_tables.py holds the
factors to dense algebra.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ovb.base._types import Array
from ovb.fields._layout import GraphLayout

_FEWEST_SUBJECTS = 16  # a study is taken to have at least so many
_SOURCES_OF_BIAS = 3  # the prior's runs, the posterior's, and the solves with the data
_WEAK = 0.1  # below this strength, traces are differences too fine for single precision
_FEWEST_PAIRS = 4096  # locations times colours; fewer save no time
_LOOSEST_RUN = 0.1  # the relative residual at which a run may end, however much the scores scatter
_TIGHTEST_RUN = 1e-8
_LARGEST_SLACK = 1e-4
_WINSORISED = 10  # median absolute deviations
_USUAL_ERROR = 0.1  # the default `trace_error`
_NEIGHBOURS = 8  # a generous count, for a low guess at tr SS = locations / neighbours
_LEAST_PROBED = 0.01  # a smaller share is a difference too fine to trust
_LEAST_SMOOTHING = 0.03  # keeps that guess above zero for a field of unknown strength


@dataclass(frozen=True)
class ScoreScatter:
    """What earlier subjects showed of their scores. The defaults assume the worst."""

    ratio: float = math.inf  # their typical tau / s
    tau_dispersion: float = 1.0  # the variance of tau's score, over Fisher's information
    rho_information: float = 0.0  # of one subject
    rho_variance: float = 0.0  # of its score
    rho_score: float = 0.0  # their mean, which need not vanish at rho's limit or far from the optimum
    at_limit: bool = False
    tau_variance: float = 0.0

    @classmethod
    def of(cls, scores: Array, information: Array, ratio: float, *, at_limit: bool) -> "ScoreScatter":
        """From the subjects' scores and mean information, in (log tau, -log(1 - rho))."""
        # The variance errs low: an extreme subject may yet be set aside, so scores are winsorised, and about
        # three of a sample variance's relative errors, sqrt(2 / n), are taken off.
        centred = scores - np.median(scores, axis=0)
        limit = _WINSORISED * np.median(np.abs(centred), axis=0)
        variance = centred.clip(-limit, limit).var(axis=0) / (1 + 4 / math.sqrt(len(scores)))
        return cls(
            ratio,
            tau_dispersion=max(variance[0] / information[0], 1.0) if information[0] > 0 else 1.0,
            rho_information=abs(information[1]),
            rho_variance=variance[1],
            rho_score=scores[:, 1].mean(),
            at_limit=at_limit,
            tau_variance=variance[0],
        )


class ErrorBudget(NamedTuple):
    error: float  # allowed in an estimate, in its standard errors
    subjects: int

    @classmethod
    def of(cls, error: float, subjects: int) -> "ErrorBudget":
        return cls(error, max(subjects, _FEWEST_SUBJECTS))

    def bias(self, variance: float) -> float:
        """The bias that each source may give to every subject's score, if scores have this variance."""
        return self.error * math.sqrt(variance / self.subjects) / _SOURCES_OF_BIAS


def solve_slack(
    layout: GraphLayout, strength: float, rho: float, scatter: ScoreScatter, budget: ErrorBudget
) -> float:
    """The share of a subject's residual sum of squares that the square of its solve's residual may be.

    The sum is about the number of locations. Its error is that square over A's least eigenvalue, and the
    error of its parts (the noise's and the field's) is some ten times that. Beside a weak field, or a strong
    one, one part is slight, and must be more exact.
    """
    least_eigenvalue = (strength + 1 - rho) / (1 + strength)
    bias = budget.bias(scatter.tau_dispersion * layout.size) * min(strength, strength**-2)
    return min(0.1 * least_eigenvalue * bias / layout.size, _LARGEST_SLACK)


@dataclass(frozen=True)
class ProbePlan:
    """The Lanczos runs behind a table: those with the prior's Q, and those with the posterior's A."""

    rho: float  # at which the runs are made
    prior_colours: int
    prior_limits: tuple[float, int]  # the tolerance and the most iterations
    posterior_colours: int  # 0 leaves the homogeneous approximation uncorrected
    posterior_error: float  # allowed in a unit of strength
    double: bool  # precision
    strength: float  # that of a typical subject, or 0 if it is not known
    biases: tuple[float, float]  # allowed in the scores of log tau and of rho's coordinate

    def posterior_limits(self, strength: float) -> tuple[float, int]:
        """A Gauss rule's error goes as the square of the residual. The caps spare its second differences.

        The data say little of a weak field, and with one visit little of the noise beside a strong one.
        """
        error = self.posterior_error * min(strength, 1, (2 / strength) ** 2)
        tolerance = min(math.sqrt(error), 0.02 * strength, 2e-3)
        return max(tolerance, _TIGHTEST_RUN), self.prior_limits[1]


def _colours(layout: GraphLayout, rho: float, allowed: float) -> int:
    """The fewest colours whose error has the `allowed` share of the variance of one subject's score."""
    count = 1
    while count < layout.size:
        if count * layout.size >= _FEWEST_PAIRS and layout.probing_variance(count, rho) <= allowed:
            return count
        count *= 2
    return layout.size


def _guessed_rho_information(locations: int, strength: float, gap: float) -> float:
    """(1 - rho)^2 tr FF / 2, where F is about S = D+^-1 D times the smoothing of the smoothest field."""
    smoothing = max(strength / (strength + gap), _LEAST_SMOOTHING)
    return locations * (gap * smoothing) ** 2 / (2 * _NEIGHBOURS)


def _probed_share(layout: GraphLayout, scatter: ScoreScatter, strength: float, gap: float) -> float:
    """The share of rho's information that lies outside the components' constant fields, which are not probed.

    Each of those has the information smoothing^2 / 2, and an intercept takes one of them. Near rho = 1 they
    can be nearly all of it, as on two hemispheres.
    """
    exact = max(len(layout.components[1]) - 2, 0) * (strength / (strength + gap)) ** 2 / 2
    if scatter.rho_information <= exact:  # unknown, or the design has taken more of them
        return 1.0
    return max(1 - exact / scatter.rho_information, _LEAST_PROBED)


def plan_probes(
    layout: GraphLayout,
    weakest: float,
    rho: float,
    scatter: ScoreScatter,
    budget: ErrorBudget,
    *,
    sharers: int,
    iterations: int,
) -> ProbePlan:
    """For traces that `sharers` subjects will use, or rough ones if there are no sharers.

    `weakest` is the least N / D+ over any large region. The probes' errors add up in step over the sharers.
    A run that ends too soon errs the same way for all the subjects.
    """
    gap = 1 - rho
    strength = weakest / scatter.ratio
    information = scatter.rho_information or _guessed_rho_information(layout.size, strength, gap)
    # An error hides behind a mean score that is far from zero: in a rough pass, or at rho's limit.
    # At the limit only its sign matters, so the probes' error may be a third of it, and not a tenth.
    mean_score = 3 * max(scatter.rho_score, 0) * scatter.at_limit if sharers else abs(scatter.rho_score)
    # However flat the likelihood, the prior gives rho's coordinate a curvature of 1.
    variance = max(information, scatter.rho_variance, budget.subjects * mean_score**2, 1 / budget.subjects)
    biases = budget.bias(scatter.tau_variance), budget.bias(variance)
    # A run leaves about residual^2 / sqrt(2 gap) of tr Q^-1 D undone for each location, and the score has
    # gap / 2 times that trace.
    tolerance = min(math.sqrt(2 * math.sqrt(2 / gap) * biases[1] / layout.size), _LOOSEST_RUN)
    # A tenth of the bias allowed in tau's score, for each location.
    posterior_error = 0.03 * budget.error * math.sqrt(scatter.tau_dispersion / layout.size / budget.subjects)
    if sharers:
        allowed = budget.error**2 / sharers
        dispersion = variance / information
        prior = _colours(layout, rho, allowed * dispersion / _probed_share(layout, scatter, strength, gap))
        # Up to its diagonal, A is Q at the smaller correlation rho / (1 + strength).
        posterior = _colours(layout, rho / (1 + strength), allowed * min(scatter.tau_dispersion, dispersion))
        # A wish for more accuracy than usual is not met by the scores' scatter alone.
        fewest = 1 << math.ceil(math.log2(max(_USUAL_ERROR / budget.error, 1)))
        posterior = max(posterior, min(fewest, layout.size))
        # Where A is much like Q, the traces are a small difference of the two. Both then get the same probes.
        alike = strength < 3 * gap
        if alike:
            prior = posterior = max(prior, posterior)
            tolerance = min(tolerance, max(0.01 * strength, 1e-5))
    else:
        prior = _colours(layout, rho, np.inf)
        posterior = 0
        if not scatter.rho_information:  # a first look, which need only point the way
            tolerance = _LOOSEST_RUN / 2
    limits = max(tolerance, _TIGHTEST_RUN), iterations
    double = bool(sharers) and strength < _WEAK
    return ProbePlan(rho, prior, limits, posterior, posterior_error, double, strength, biases)
