"""The paper's step 2: the global factors, from discounted sums of the subjects' statistics."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammaincinv, rel_entr, softmax

from ovb._options import FitOptions
from ovb._posterior import Estimate
from ovb._priors import Priors
from ovb._types import Array
from ovb.data._subject import Subject
from ovb.inference._reading import discounts
from ovb.mixture._belief import Population, beta_moments
from ovb.mixture._bound import Fit, Mixture, Problem
from ovb.mixture._components import Statistics
from ovb.mixture._intervals import Intervals
from ovb.models import _regression, _temporal
from ovb.models._context import Context
from ovb.models._shared import NOISE, RHO, TAU
from ovb.models._summary import Summary
from ovb.models._temporal import Series
from ovb.models.mean_field._expected import Expected, ExpectedEvidence
from ovb.models.mean_field._rho import RhoGrid

MAX_ITERATIONS = 2000


@dataclass(frozen=True, eq=False)
class Totals:
    """Discounted sums over the subjects. Each Gamma factor's is (values, expected sum of squares)."""

    clusters: Statistics
    noise: Array  # (2,)
    walks: Array  # (2, R)
    field: Array  # values, E eta' D+ eta, E eta' D eta, then log det Q at the grid's nodes; or empty

    def plus(self, other: "Totals", kept: float) -> "Totals":
        """These, times `kept`, and the other's."""
        return Totals(
            self.clusters.plus(other.clusters, kept),
            kept * self.noise + other.noise,
            kept * self.walks + other.walks,
            kept * self.field + other.field,
        )


def field_totals(evidence: ExpectedEvidence, weights: Array) -> Array:
    if not evidence.field_values.any():
        return np.empty(0)
    return np.append(
        np.array([evidence.field_values, evidence.own, evidence.pull]) @ weights, evidence.log_dets(weights)
    )


def totals_of(
    evidence: ExpectedEvidence, mixture: Mixture, priors: Priors, membership: Array, weights: Array
) -> Totals:
    components, shares = mixture.components, membership * weights
    squares = weights @ evidence.squares
    if evidence.origin.size:
        messages = evidence.messages(mixture.shared, mixture.thetas, priors)
        deviations = components.log_evidence(messages, evidence.origin)[1]
        clusters = components.statistics(messages, evidence.origin, deviations, shares)
        means, covs = beta_moments(components, messages, deviations, membership)
        offsets = means - evidence.origin
        squares += np.einsum(
            "i,iab,iab->", weights, evidence.gram, covs + offsets[:, :, None] * offsets[:, None]
        )
    else:
        clusters = Statistics(shares.sum(axis=1), components.means, components.covs)
    noise = np.array([weights @ evidence.observations, squares])
    walks = np.array([evidence.walk_steps, evidence.step_squares]) @ shares.T
    return Totals(clusters, noise, walks, field_totals(evidence, weights))


def gamma_factor(sums: Array, prior: tuple[float, float]) -> tuple[Array, Array]:
    """The shape and the mean."""
    shape = prior[0] + sums[0] / 2
    return shape, shape / (prior[1] + sums[1] / 2)


def update_field(
    sums: Array, shared: Array, priors: Priors, grid: RhoGrid, tolerance: float
) -> tuple[Array, Array, float]:
    """Iterate q(tau) and q(rho). Returns the shared parameters, q(rho), and rho's terms in the bound."""
    (values, own, pull), log_dets = sums[:3], grid.at_points(sums[3:]) / 2
    rho, base = -np.expm1(-shared[RHO]), np.log(grid.prior) + log_dets
    for _ in range(MAX_ITERATIONS):
        tau = gamma_factor(np.array([values, own - rho * pull]), priors.tau)[1]
        probabilities = softmax(base + tau * pull / 2 * grid.points)
        before, rho = rho, probabilities @ grid.points
        if abs(rho - before) < tolerance * (1 - rho):
            break
    terms = probabilities @ log_dets - rel_entr(probabilities, grid.prior).sum()
    return np.array([shared[NOISE], np.log(tau), -np.log1p(-rho)]), probabilities, float(terms)


def field_first(
    summaries: Sequence[Expected], shared: Array, options: FitOptions, priors: Priors, grid: RhoGrid
) -> tuple[Problem, Array, Array]:
    """Update q(tau) and q(rho), which the clusters do not touch, and pose the rest with them held."""
    evidence, weights = ExpectedEvidence(summaries), discounts(options, len(summaries))
    problem = Problem(evidence, weights, priors, options)
    if not options.has_field:
        return problem, shared, grid.prior
    sums = field_totals(evidence, weights)
    shared, probabilities, evidence.rho_terms = update_field(sums, shared, priors, grid, options.tolerance)
    held = replace(problem, lower=np.append(-np.inf, shared[TAU:]), upper=np.append(np.inf, shared[TAU:]))
    return held, shared, probabilities


def context_of(mixture: Mixture, priors: Priors, options: FitOptions) -> Context:
    population = Population.of_mixture(mixture, priors)
    return Context(
        options, mixture.shared, believe=lambda summary: population.believe(ExpectedEvidence([summary]))
    )


def rough_summary(subject: Subject, options: FitOptions) -> Summary | Series:
    """Enough of a subject for the default priors to follow its scale."""
    model = _temporal if options.model == "temporal" else _regression
    return model.summarise(subject, Context(options, np.zeros(3)))


def _gamma_estimate(shape: Array | float, mean: float) -> Estimate:
    lower, upper = gammaincinv(shape, [0.025, 0.975]) * mean / shape
    return Estimate(float(mean), float(min(lower, mean)), float(max(upper, mean)))


def factor_intervals(problem: Problem, fit: Fit, grid: RhoGrid, rho: Array) -> Intervals:
    """Those of the factors of q themselves, as in the paper. They are too narrow."""
    mixture, priors, evidence = fit.mixture, problem.priors, problem.evidence
    noise, tau = np.exp(mixture.shared[:RHO])
    halves = problem.discounts / 2
    shared = {
        "noise_precision": _gamma_estimate(priors.noise_precision[0] + halves @ evidence.observations, noise)
    }
    if problem.options.has_field:
        shared |= {
            "tau": _gamma_estimate(priors.tau[0] + halves @ evidence.field_values, tau),
            "rho": grid.estimate(rho),
        }
    shared["alpha"] = _gamma_estimate(*mixture.sticks.alpha)
    thetas = [_gamma_estimate(*pair) for pair in zip(mixture.theta_shapes, mixture.thetas, strict=True)]
    return Intervals(shared, thetas if problem.options.has_walks else None)
