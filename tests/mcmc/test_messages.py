"""What the sampler integrates out, against dense Gaussian algebra."""

from collections import Counter

import numpy as np
import pytest
from scipy import stats

from ovb.base._options import FitOptions
from ovb.inference.mcmc._chain import make_likelihood
from ovb.inference.mcmc._likelihood import Guess
from ovb.inference.mcmc._metropolis import Metropolis, rho_coordinate
from ovb.inference.mcmc._mixture import Mixture
from ovb.models._priors import Priors
from ovb.study._graph import Graph
from ovb.study._subject import Design, Subject

PRIORS = Priors((1, 1), (1, 1), (1, 1), (1, 1), np.zeros(3), np.eye(3), np.eye(3), 0.4, 1.7)
NOISE, TAU, THETAS = 1.3, 2.5, np.array([0.6, 9.0])


def make_subjects(rng):
    """Labels, a voxel covariate, gaps and an isolated voxel. Two share a pattern; one takes sparse LU."""
    subjects = []
    for side, times, missing in (
        (4, [0, 1, 3.5], 0),
        (4, [1, 2, 3], 0),
        (5, [2, 2.1, 4, 9], 0.3),
        (11, [0, 2], 0.1),
    ):
        mask = np.ones((side, side), bool)
        mask[0, 1] = mask[1, 0] = False
        shape = (len(times), mask.sum())
        y = np.where(rng.random(shape) < missing, np.nan, rng.normal(2, 2, shape))
        y[: missing > 0.2] = np.nan
        table = np.concatenate([np.ones((len(times), 2, 1)), rng.normal(size=(len(times), 2, 1))], axis=2)
        labels = rng.integers(2, size=shape[1], dtype=np.int32)
        design = Design(("a", "b", "c"), table, labels, rng.normal(size=(1, *shape)))
        subjects.append(Subject(y, design, times=times, graph=Graph.grid(mask, spacing=(1, 1.5))))
    return subjects


def dense_log_density(model, subject, mean, spread, theta, rho):
    visits, size = subject.y.shape
    x = subject.design.dense(size).reshape(-1, 3)
    covariance = np.eye(visits * size) / NOISE + x @ spread @ x.T
    if model == "spatial":
        weights = subject.graph.adjacency().toarray()
        precision = TAU * (np.diag(np.where(weights.any(axis=1), weights.sum(axis=1), 1)) - rho * weights)
        covariance += np.kron(np.ones((visits, visits)), np.linalg.inv(precision))
    if model == "temporal":
        ages = subject.times - subject.times[0] + 1
        covariance += np.kron(PRIORS.walk_variance + np.minimum.outer(ages, ages) / theta, np.eye(size))
    seen = ~np.isnan(subject.y.ravel())
    centre = x @ mean + PRIORS.walk_mean * (model == "temporal")
    law = stats.multivariate_normal(centre[seen], covariance[np.ix_(seen, seen)])
    return law.logpdf(subject.y.ravel()[seen]) + seen.sum() * np.log(2 * np.pi) / 2


def likelihood_at(model, subjects, rho, rng, sd=0.1):
    point = np.array([np.log(NOISE), np.log(TAU), rho_coordinate(rho)])[: 3 if model == "spatial" else 1]
    guess = Guess(rng.normal(size=(len(subjects), 3)), point, np.full(point.size, sd), 2.0)
    return make_likelihood(subjects, FitOptions(model=model), PRIORS, guess).for_chain(point)


@pytest.mark.parametrize("gaussian", [True, False])
@pytest.mark.parametrize(
    ("model", "rho"),
    [("regression", 0), ("temporal", 0), ("spatial", 0), ("spatial", 0.8), ("spatial", 0.9995)],
)
def test_evidence_is_the_dense_marginal_likelihood(model, rho, gaussian):
    rng = np.random.default_rng(0)
    subjects = make_subjects(rng)
    likelihood = likelihood_at(model, subjects, rho, rng)
    mixture = Mixture(PRIORS, likelihood.reference, 2, gaussian)
    mixture.labels, mixture.theta, mixture.mean = np.array([0, 1, 1, 0]), THETAS, rng.normal(size=(2, 3))
    spreads = stats.wishart(5, np.eye(3)).rvs(2, random_state=rng) * gaussian
    if gaussian:
        mixture.precision = np.linalg.inv(spreads)
    expected = [
        dense_log_density(model, subject, mixture.mean[r], spreads[r], THETAS[r], rho)
        for subject, r in zip(subjects, mixture.labels, strict=True)
    ]
    np.testing.assert_allclose(mixture.evidence(mixture.own_messages(likelihood)), expected, rtol=1e-9)


@pytest.mark.parametrize(("rho", "sd"), [(0.0, 0.01), (0.9, 0.5), (0.9995, 0.05)])
def test_the_table_agrees_with_exact_evaluation(rho, sd):
    rng = np.random.default_rng(1)
    likelihood = likelihood_at("spatial", make_subjects(rng)[:3], rho, rng, sd)
    table, visits = likelihood.table, Counter()
    for point in likelihood.table_point(likelihood.point) + 6 * sd * rng.uniform(-2, 2, (4, 2)).clip(-1, 1):
        exact = table.function(point)
        for _ in range(table.patience + 1):
            found = table(point, visits)
        assert 0 < np.abs(found - exact).max() < 1e-10 * np.abs(exact).max()


def test_tuned_metropolis_samples_a_skewed_target():
    """The joint-distribution test never tunes, so it does not reach the independent step."""
    rng, metropolis, point, draws = (
        np.random.default_rng(2),
        Metropolis(np.array([30.0, 0.01])),
        np.zeros(2),
        [],
    )
    for step in range(9000):
        point = metropolis.step(
            point, lambda x: 2 * x[0] - np.exp(x[0]) - (x[1] - x[0]) ** 2 / 2, step < 1000, rng
        )
        draws.append(point)
    first, second = np.array(draws[1000::8]).T
    assert stats.kstest(np.exp(first), stats.gamma(2).cdf).pvalue > 0.001
    assert stats.kstest(second - first, stats.norm.cdf).pvalue > 0.001
