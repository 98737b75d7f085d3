"""The bound, the moves and the intervals, against quadrature, sampling and other libraries."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from ovb import OnlineVB, Subject
from ovb.base._options import FitOptions
from ovb.inference._passes import problem_of
from ovb.inference._reading import discounts, load
from ovb.mixture import _refit
from ovb.mixture._information import curvature
from ovb.mixture._sticks import concentration
from ovb.models._model import model_of
from ovb.simulation._simulation import simulate


def fitted(subjects, **settings):
    model = model_of(FitOptions(plain=True, **settings))
    summaries = [model.summarise(load(s, i, model), model.unanchored()) for i, s in enumerate(subjects)]
    problem = problem_of(model.stacked(summaries), model, None)
    return problem, _refit.polish(problem, _refit.start(problem, None, None))[0]


def test_the_bound_is_the_expectation_that_defines_it():
    """Draw everything from q, and average log p - log q with SciPy's densities."""
    subjects = simulate("regression", subjects=14, visits=2, grid=(6,), beta_sd=0.3, seed=3).subjects()
    problem, fit = fitted(subjects, model="regression")
    mixture, priors, parts = fit.mixture, problem.priors, fit.mixture.components
    assert len(mixture) == 2
    rng, draws, total = np.random.default_rng(0), 4000, 0.0

    def sampled(law):
        nonlocal total
        total += law.entropy()
        return law.rvs(draws, random_state=rng)

    def gamma(shape, mean, prior):
        nonlocal total
        values = sampled(stats.gamma(shape, scale=mean / shape))
        total += stats.gamma.logpdf(values, prior[0], scale=1 / prior[1]).mean()
        return values

    noise = gamma(
        priors.noise_precision[0] + 14 * 6, mixture.shared["noise_precision"], priors.noise_precision
    )
    alpha = gamma(*mixture.sticks.alpha, priors.alpha)
    psi = sampled(stats.wishart(parts.psi_dof, parts.psi / parts.psi_dof))
    total += stats.wishart.logpdf(psi.T, 2, priors.spread / 2).mean()
    left, order = np.ones(draws), np.argsort(-mixture.sticks.counts)
    for rank, r in enumerate(order):
        later = mixture.sticks.alpha[1] + mixture.sticks.counts[order[rank + 1 :]].sum()
        stick = sampled(stats.beta(1 + mixture.sticks.counts[r], later))
        mean = sampled(stats.multivariate_normal(parts.means[r], parts.covs[r]))
        tight = sampled(stats.wishart(parts.dof[r], parts.precisions[r] / parts.dof[r]))
        total += stats.beta.logpdf(stick, 1, alpha).mean()
        total += stats.multivariate_normal.logpdf(mean, priors.beta_mean, priors.beta_cov).mean()
        total += np.mean(
            [stats.wishart.logpdf(a, 4, np.linalg.inv(b)) for a, b in zip(tight, psi, strict=True)]
        )
        for i in np.flatnonzero(fit.membership[r] > 1e-9):
            cov = np.linalg.inv(parts.precisions[r] + fit.messages.precision[0, i])
            law = stats.multivariate_normal(parts.means[r] + fit.deviations[r, i], cov)
            beta = law.rvs(draws, random_state=rng)
            own = np.linalg.slogdet(tight / (2 * np.pi))[1] - np.einsum(
                "da,dab,db->d", beta - mean, tight, beta - mean
            )
            data = stats.norm.logpdf(subjects[i].y, beta[..., None], noise[:, None, None] ** -0.5).sum(
                axis=(1, 2)
            )
            terms = np.log(stick * left / fit.membership[r, i]) + own / 2 + data
            total += fit.membership[r, i] * (terms.mean() + law.entropy())
        left *= 1 - stick
    assert fit.bound == pytest.approx(total, abs=0.5)


def test_the_bound_lies_just_below_the_evidence_by_quadrature():
    y = np.random.default_rng(0).normal(1, 0.5, (3, 8))
    priors = {"noise_precision": (2, 1), "beta_mean": 0, "beta_cov": 4}
    subjects = [Subject(row[None], np.ones((1, 1))) for row in y]
    _, fit = fitted(subjects, model="regression", mixing="atoms", truncation=1, priors=priors)
    noise = np.linspace(0.01, 20, 1000)
    joint = [stats.multivariate_normal.logpdf(y.ravel(), cov=4 + np.eye(24) / s) for s in noise]
    evidence = logsumexp(joint + stats.gamma.logpdf(noise, 2)) + np.log(noise[1] - noise[0])
    assert evidence - 0.05 < fit.bound < evidence


def test_information_is_the_curvature_of_the_marginal_likelihood():
    problem, fit = fitted(simulate("temporal", subjects=300, seed=0), model="temporal")
    mixture = fit.mixture
    assert len(mixture) == 2

    def marginal(x):
        moved = replace(
            mixture,
            shared=mixture.shared.at(mixture.shared.coordinates + x[0]),
            thetas=mixture.thetas * np.exp(x[1:3]),
        )
        weights = mixture.sticks.counts * np.exp([x[3], 0])
        return logsumexp(
            problem.messages(moved).constant + np.log(weights / weights.sum())[:, None], axis=0
        ).sum()

    steps = 1e-3 * np.eye(4)
    hessian = np.array(
        [
            [marginal(a + b) - marginal(a - b) - marginal(b - a) + marginal(-a - b) for a in steps]
            for b in steps
        ]
    )
    np.testing.assert_allclose(
        curvature(problem, fit, [0]).covariance().diagonal()[:3],
        np.linalg.inv(-hessian / 4e-6).diagonal()[:3],
        rtol=0.03,
    )


def test_alpha_for_one_subject_is_its_prior():
    estimate = concentration(1, 1, (2.0, 3.0))
    expected = 2 / 3, *stats.gamma.ppf([0.025, 0.975], 2, scale=1 / 3)
    np.testing.assert_allclose([estimate.mean, estimate.lower, estimate.upper], expected, rtol=1e-3)


def test_discounts():
    np.testing.assert_allclose(
        discounts(FitOptions(model="regression", discount="1/l"), 5), np.arange(1, 6) / 5
    )
    np.testing.assert_allclose(discounts(FitOptions(model="regression", discount=0.5), 3), [0.25, 0.5, 1])
    np.testing.assert_array_equal(discounts(FitOptions(model="regression"), 2), [1, 1])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("thetas", [(10,), (6, 20), (1, 8, 64)])
def test_the_number_of_theta_clusters_is_found_from_sorted_subjects(thetas, seed):
    study = simulate("temporal", subjects=1200, thetas=thetas, order="sorted", seed=seed)
    clusters = OnlineVB("temporal").fit(study).posterior_.clusters
    np.testing.assert_allclose(sorted(cluster.theta.mean for cluster in clusters), thetas, rtol=0.15)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("clusters", [1, 3, 6])
def test_the_number_of_beta_clusters_is_found(clusters, seed):
    study = simulate("regression", subjects=300, grid=(200,), clusters=clusters, order="sorted", seed=seed)
    posterior = OnlineVB("regression").fit(study).posterior_
    assert len(posterior.clusters) == clusters
    assert len(set(zip(study.labels, posterior.membership.argmax(axis=1), strict=True))) == clusters


def test_groups_within_one_cluster_get_their_own_densities():
    rng = np.random.default_rng(0)
    subjects = [Subject(rng.normal(rng.normal(i % 2), 0.1, (1, 20)), group=str(i % 2)) for i in range(400)]
    fit, x = OnlineVB("regression").fit(subjects), np.linspace(-15, 15, 3001)
    assert len(fit.posterior_.clusters) == 1
    for group in "01":
        density = fit.predictive_density(0, x, group)
        assert np.trapezoid(density, x) == pytest.approx(1, abs=1e-3)
        assert np.trapezoid(density * x, x) == pytest.approx(int(group), abs=0.2)
