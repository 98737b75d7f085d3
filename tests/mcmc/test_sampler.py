"""Whole fits by MCMC, through the estimator."""

import itertools
import json
import sys

import numpy as np
import pytest
from scipy import special, stats

from ovb import InputError, OnlineVB, Subject
from ovb.inference.mcmc._chain import Draw
from ovb.inference.mcmc._clusters import relabel
from ovb.simulation._simulation import simulate

SMALL = {
    "regression": {"subjects": 12, "grid": (4,), "visits": 2},
    "temporal": {"subjects": 12, "grid": (5,), "visits": 8},
    "spatial": {"subjects": 6, "grid": (6, 6), "visits": 3, "rho": 0.8, "masks": "shared"},
    "factor": {"subjects": 6, "grid": (6, 6), "visits": 6, "masks": "ragged", "missing": 0.1},
}


def fit(subjects, model, iterations, chains=2, **options):
    schedule = {"chains": chains, "iterations": iterations, "burn_in": iterations // 4, "thin": 1}
    return (
        OnlineVB(model=model, method="mcmc", mcmc=schedule, **{"threads": 1} | options)
        .fit(subjects)
        .posterior_
    )


def test_atoms_match_the_posterior_found_by_enumeration():
    """Four subjects, three components, and s and alpha held by their priors: 81 labellings."""
    y = np.array([[-1.9, -1.2], [-0.8, -0.3], [0.6, 1.1], [1.3, 2.2]])
    priors = {"noise_precision": (2e6, 1e6), "alpha": (1e6, 1e6), "beta_mean": 0.0, "beta_cov": 2.0}
    x = np.linspace(-6, 6, 241)
    total, counts, density, beta = 0.0, np.zeros(4), np.zeros(x.size), np.zeros(4)
    for labels in map(np.array, itertools.product(range(3), repeat=4)):
        sizes = np.bincount(labels, minlength=3)
        later = np.array([sizes[1:].sum(), sizes[2]])
        mass = special.beta(1 + sizes[:2], 1 + later).prod()
        for values in (y[labels == r].ravel() for r in set(labels)):
            mass *= stats.multivariate_normal(cov=np.eye(values.size) / 2 + 2).pdf(values)
        first, second = (1 + sizes[:2]) / (2 + sizes[:2] + later)
        weights = np.array([first, (1 - first) * second, (1 - first) * (1 - second)])
        precisions = 0.5 + 4 * sizes
        means = 2 * np.bincount(labels, y.sum(axis=1), 3) / precisions
        total += mass
        counts[len(set(labels))] += mass
        beta += mass * means[labels]
        density += mass * stats.norm.pdf(x[:, None], means, precisions**-0.5) @ weights
    subjects = [Subject(row, np.ones((2, 1))) for row in y]
    posterior = fit(subjects, "regression", 1500, mixing="atoms", truncation=3, priors=priors)
    found = np.bincount(posterior.history["clusters"].astype(int), minlength=4)
    np.testing.assert_allclose(found / found.sum(), counts / total, atol=0.04)
    np.testing.assert_allclose(posterior.beta_mean[:, 0], beta / total, atol=0.05)
    assert np.trapezoid(np.abs(posterior.predictive["all"].density(0, x) - density / total), x) / 2 < 0.02


def test_it_finds_the_two_clusters_of_example_1():
    posterior = fit(simulate("temporal", subjects=400, seed=3), "temporal", 400, chains=4)
    thetas = sorted((cluster.theta for cluster in posterior.clusters), key=lambda theta: theta.mean)
    assert len(thetas) == 2
    for estimate, truth in zip([*thetas, posterior.shared["noise_precision"]], (6, 20, 7), strict=True):
        assert abs(estimate.mean - truth) < 0.8 * (estimate.upper - estimate.lower) < 0.3 * truth
    assert posterior.misfit.mean() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("model", SMALL)
def test_threads_do_not_change_the_numbers_and_a_short_run_says_so(model):
    study = simulate(model, **SMALL[model])
    one, two, other = (fit(study, model, 32, **change) for change in ({}, {"threads": 2}, {"seed": 1}))
    assert (
        json.dumps(one.summary(), allow_nan=False) == json.dumps(two.summary()) != json.dumps(other.summary())
    )
    np.testing.assert_array_equal(one.beta_mean, two.beta_mean)
    assert not one.converged
    assert "MCMC has not converged" in one.warnings[0]
    assert sum(cluster.weight for cluster in one.clusters) == pytest.approx(1)
    np.testing.assert_allclose(one.membership.sum(axis=1), 1)
    assert one.predictive["all"].weights.sum() == pytest.approx(1)


def test_units_and_a_large_mean_change_nothing():
    subjects = simulate("spatial", subjects=12, grid=(6, 6), visits=2, rho=0.5, beta_sd=0.3).subjects()
    moved = [Subject(1000 * subject.y.astype(float) + 1e9, graph=subject.graph) for subject in subjects]
    plain, scaled = fit(subjects, "spatial", 200), fit(moved, "spatial", 200)
    assert len(plain.clusters) == len(scaled.clusters) == 2
    assert np.abs(((scaled.beta_mean - 1e9) / 1000 - plain.beta_mean) / plain.beta_sd).max() < 0.5
    assert scaled.shared["noise_precision"].mean * 1e6 == pytest.approx(
        plain.shared["noise_precision"].mean, rel=0.03
    )


@pytest.mark.parametrize("mixing", ["gaussian", "atoms"])
def test_each_group_has_its_own_density(mixing):
    rng = np.random.default_rng(0)
    centres = {"low": -3.0, "high": 3.0}
    subjects = [Subject(rng.normal(centres[group], 1, (1, 30)), group=group) for group in [*centres] * 15]
    predictive = fit(subjects, "regression", 60, mixing=mixing).predictive
    for group, centre in (centres | {"all": 0.0}).items():
        assert predictive[group].weights @ predictive[group].means[:, 0] == pytest.approx(centre, abs=0.5)


@pytest.mark.parametrize("model", SMALL)
@pytest.mark.parametrize(("subjects", "truncation"), [(1, 20), (3, 1)])
def test_one_subject_or_one_component_in_one_chain(model, subjects, truncation):
    study = simulate(model, **SMALL[model] | {"subjects": subjects})
    posterior = fit(study, model, 8, chains=1, truncation=truncation)
    assert [cluster.size for cluster in posterior.clusters] == [subjects]
    json.dumps(posterior.summary(), allow_nan=False)


def test_relabelling_undoes_switches_and_pools_copies():
    truth, draws = np.repeat([0, 1], [12, 8]), []
    copied = np.where(np.arange(20) < 4, 2, truth)
    for labels, kinds, weights in [(truth, [0, 1], [6, 4]), (1 - truth, [1, 0], [4, 6])] * 3 + [
        (copied, [0, 1, 0], [4, 4, 2])
    ]:
        means, thetas = np.array([[-1.0], [5.0]])[kinds], np.array([2.0, 7.0])[kinds]
        draws.append(
            Draw({}, labels, np.array(weights) / 11, means, np.ones((len(kinds), 1, 1)), thetas, None, None)
        )
    clusters, membership, *_ = relabel(draws, True)
    np.testing.assert_array_equal(membership, np.eye(2)[truth])
    found = [(c.weight, c.size, c.beta_mean[0], c.beta_cov[0, 0], c.theta.mean) for c in clusters]
    np.testing.assert_allclose(found, [(0.6, 12, -1, 1, 2), (0.4, 8, 5, 1, 7)])


def test_without_arviz_it_names_the_extra_before_sampling(monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(InputError, match=r"pip install .*\[mcmc\]"):
        fit(simulate("regression", **SMALL["regression"]), "regression", 10**9)
