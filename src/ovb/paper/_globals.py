"""The paper's step 2: the global factors, from discounted sums of the subjects' statistics."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaincinv, rel_entr, softmax

from ovb.base._errors import InputError
from ovb.base._options import FitOptions
from ovb.base._types import Array
from ovb.inference._reading import discounts
from ovb.mixture._bound import Fit, Mixture, Problem
from ovb.mixture._components import Statistics
from ovb.mixture._intervals import Intervals
from ovb.mixture._subject import FixedClusters, beta_moments
from ovb.models._context import Context
from ovb.models._model import Model, model_of
from ovb.models._parameters import NOISE, Precision, Shared
from ovb.models._priors import Priors
from ovb.paper._expected import ExpectedEvidence
from ovb.paper._latent import LATENT
from ovb.paper._rho import RhoGrid
from ovb.posterior._clusters import Estimate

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
    """`Totals.field`, of these subjects."""
    if not evidence.field_values.any():
        return np.empty(0)
    return np.append(
        np.array([evidence.field_values, evidence.degree_form, evidence.neighbour_form]) @ weights,
        weights @ evidence.log_dets,
    )


def totals_of(
    evidence: ExpectedEvidence, mixture: Mixture, priors: Priors, membership: Array, weights: Array
) -> Totals:
    """The sums of these subjects, with q(beta) at its best for the `mixture`."""
    components = mixture.components
    shares = membership * weights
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
    sums: Array, shared: Shared, priors: Priors, grid: RhoGrid, tolerance: float
) -> tuple[Shared, Array, float]:
    """Iterate q(tau) and q(rho). Returns the shared parameters, q(rho), and rho's terms in the bound."""
    values, degree_form, neighbour_form = sums[:3]
    log_dets = grid.at_points(sums[3:]) / 2
    rho = shared["rho"]
    base = np.log(grid.prior) + log_dets
    for _ in range(MAX_ITERATIONS):
        tau = gamma_factor(np.array([values, degree_form - rho * neighbour_form]), priors.tau)[1]
        probabilities = softmax(base + tau * neighbour_form / 2 * grid.points)
        before = rho
        rho = probabilities @ grid.points
        if abs(rho - before) < tolerance * (1 - rho):
            break
    terms = probabilities @ log_dets - rel_entr(probabilities, grid.prior).sum()
    return shared.with_values(tau=float(tau), rho=rho), probabilities, float(terms)


def field_first(
    evidence: ExpectedEvidence, shared: Shared, model: Model, priors: Priors, grid: RhoGrid
) -> tuple[Problem, Shared, Array]:
    """Update q(tau) and q(rho), which the clusters do not touch, and pose the rest with them held."""
    options = model.options
    weights = discounts(model.options, len(evidence))
    problem = Problem.of(model, evidence, weights, priors)
    if not model_of(options).has_field:
        return problem, shared, grid.prior
    sums = field_totals(evidence, weights)
    shared, probabilities, evidence.rho_terms = update_field(sums, shared, priors, grid, options.tolerance)
    held = problem.within(shared, np.array([np.inf if each == NOISE else 0.0 for each in shared.parameters]))
    return held, shared, probabilities


def context_of(mixture: Mixture, priors: Priors, options: FitOptions) -> Context:
    """What a local step holds fixed."""
    return Context(options, mixture.shared, priors, FixedClusters.of_mixture(mixture, priors).believe)


def scale_model(model: Model) -> Model:
    """A model whose exact summaries are enough for the default priors to follow the data's scale."""
    if model.options.model not in LATENT:
        raise InputError(f"the mean-field family has no {model.options.model} model; use family structured")
    return model_of(model.options.model_copy(update={"model": "regression"})) if model.anchored else model


def _gamma_estimate(shape: Array | float, mean: float) -> Estimate:
    """The mean and 95% interval of a Gamma law."""
    lower, upper = gammaincinv(shape, [0.025, 0.975]) * mean / shape
    return Estimate(float(mean), float(min(lower, mean)), float(max(upper, mean)))


def factor_intervals(problem: Problem, fit: Fit, grid: RhoGrid, rho: Array) -> Intervals:
    """Those of the factors of q themselves, as in the paper. They are too narrow."""
    mixture = fit.mixture
    priors = problem.priors
    shared = {
        parameter.name: _gamma_estimate(
            parameter.law(priors)[0] + problem.governed[parameter.name] / 2, mixture.shared[parameter.name]
        )
        if isinstance(parameter, Precision)
        else grid.estimate(rho)
        for parameter in mixture.shared.parameters
    }
    shared["alpha"] = _gamma_estimate(*mixture.sticks.alpha)
    thetas = [_gamma_estimate(*pair) for pair in zip(mixture.theta_shapes, mixture.thetas, strict=True)]
    return Intervals(shared, thetas if problem.model.has_walks else None)
