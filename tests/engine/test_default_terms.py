"""Each term that the default model adds to the paper's, against dense algebra or another library."""

from dataclasses import replace

import numpy as np
import pytest
from dense import car_precision, log_likelihood, message_at, some_priors
from scipy import stats
from scipy.linalg import null_space
from scipy.optimize import approx_fprime, minimize
from sklearn.mixture import GaussianMixture

from ovb import Graph, OnlineVB, Subject
from ovb.base._options import FitOptions
from ovb.kernels._cells import CLASS, COMMON
from ovb.models._context import Context
from ovb.models._factors import low_rank_noise
from ovb.models._model import model_of
from ovb.models._noise import NoiseLaw, noise_law
from ovb.models._parameters import FIELD_PARAMETERS, Shared
from ovb.models._pooled import Pooled
from ovb.simulation._simulation import simulate
from ovb.study._subject import Design

LABELS = np.array([0, 0, 0, 1, 1, 1, 1, 1, 0, 1, 0, 1], np.int32)
MEMBERS = np.eye(2)[LABELS]
GRAPH = Graph.grid((3, 4))


def labelled_subject(seed, visits=5):
    """A level for each of two labels and one slope, with a shift of each visit and of each of its labels."""
    rng = np.random.default_rng(seed)
    times = rng.uniform(0.3, 2, visits).cumsum()
    table = np.concatenate([np.tile(np.eye(2), (visits, 1, 1)), np.tile(times[:, None, None], (1, 2, 1))], 2)
    shifts = rng.normal(0, 0.8, (visits, 1)) + rng.normal(0, (0.5, 1.1), (visits, 2))
    y = (table @ rng.normal(size=3) + shifts)[:, LABELS] + rng.normal(0, 0.7, (visits, len(LABELS)))
    return Subject(y, Design(("a", "b", "time"), table, LABELS), times=times, graph=GRAPH, name=str(seed))


def visit_covariance(visits, common, of_labels):
    return np.kron(np.eye(visits), common + MEMBERS * of_labels @ MEMBERS.T)


def shift_variances(pooled):
    return pooled.variances[COMMON], pooled.variances[CLASS + 1 : CLASS + 3]


def cell_noise(pooled):
    return min(pooled.noise.mean, pooled.level_noise.mean)


def summarised(name, subjects, shared=None):
    model = model_of(FitOptions(model=name, solver_tolerance=1e-11))
    context = Context(model.options, shared, with_bound=True) if shared else model.unanchored()
    return model, model.stacked([model.summarise(subject, context) for subject in subjects])


def pooled_of(model, summaries):
    return model.pool(summaries, np.ones(len(summaries)))


@pytest.mark.parametrize("seed", range(3))
def test_the_message_about_beta_has_the_visit_effects_integrated_out(seed):
    subjects = [labelled_subject([seed, i]) for i in range(20)]
    model, summaries = summarised("regression", subjects)
    pooled = pooled_of(model, summaries)
    assert np.count_nonzero(pooled.variances) >= 2 and not pooled.noise.weight
    evidence, shared = model.evidence(summaries, pooled), Shared.of(model.parameters, {"noise_precision": 1})
    messages = evidence.messages(shared, np.ones(1), some_priors(3))
    latent, betas = (
        visit_covariance(5, *shift_variances(pooled)),
        np.random.default_rng(seed).normal(size=(6, 3)),
    )
    ours = [message_at(messages, evidence.origin, beta) for beta in betas]
    dense = [log_likelihood(subjects[0], beta, 1 / cell_noise(pooled), latent) for beta in betas]
    np.testing.assert_allclose(np.diff(ours), np.diff(dense), rtol=1e-8)


def test_the_visit_effects_variances_maximise_the_restricted_likelihood():
    subjects = [labelled_subject(i, visits=4 + i % 3) for i in range(15)]
    pooled = pooled_of(*summarised("regression", subjects))
    contrasts = [null_space(each.design.dense(len(LABELS)).reshape(-1, 3).T) for each in subjects]

    def deviance(variances):
        total = 0
        for subject, k in zip(subjects, contrasts, strict=True):
            cov = k.T @ visit_covariance(len(subject.y), variances[0], variances[1:]) @ k
            cov += cell_noise(pooled) * np.eye(len(cov))
            z = subject.y.ravel() @ k
            total += np.linalg.slogdet(cov)[1] + z @ np.linalg.solve(cov, z)
        return total

    best = minimize(deviance, np.ones(3), bounds=[(0, None)] * 3)
    np.testing.assert_allclose(np.hstack(shift_variances(pooled)), best.x, atol=0.01)


def test_a_field_is_judged_by_what_the_levels_leave():
    subject, anchor = (
        labelled_subject(1),
        Shared.of(FIELD_PARAMETERS, {"noise_precision": 2, "tau": 0.6, "rho": 0.8}),
    )
    law = NoiseLaw(0.5)
    pooled = Pooled(law, True, law)
    model = model_of(FitOptions(model="spatial", solver_tolerance=1e-11))
    summary = model.summarise(subject, Context(model.options, anchor, pooled=pooled, with_bound=True))
    evidence, k = model.evidence(model.stacked([summary]), pooled), null_space(MEMBERS.T)

    def at(x):
        return anchor.at(np.array([anchor.coordinates[0], *x]))

    def dense(x):
        cov = np.linalg.inv(at(x)["tau"] * car_precision(GRAPH, at(x)["rho"])) + 0.5 / 5 * np.eye(len(k))
        return stats.multivariate_normal.logpdf(subject.y.mean(axis=0) @ k, cov=k.T @ cov @ k)

    def ours(x):
        return evidence.messages(at(x), np.ones(1), some_priors(3)).constant[0, 0]

    start = anchor.coordinates[1:]
    np.testing.assert_allclose(approx_fprime(start, ours, 1e-6), approx_fprime(start, dense, 1e-6), atol=1e-4)


def test_a_fields_mean_is_zero_within_each_label():
    subjects = [labelled_subject(i) for i in range(12)]
    for subject in subjects:
        subject.y += np.linspace(-3, 3, len(LABELS))
    found = OnlineVB("spatial").fit(subjects).infer(subjects[0])
    assert np.ptp(found.fields) > 3
    np.testing.assert_allclose(found.fields[0] @ MEMBERS / MEMBERS.sum(axis=0), 0, atol=0.15)


def test_the_noise_levels_law_is_the_best_lognormal_and_shrinks_as_its_conjugate_does():
    rng = np.random.default_rng(0)
    freedom = np.full(400, 9.0)
    squares = rng.lognormal(0.5, 0.7, 400) * rng.chisquare(freedom)
    law = noise_law(squares, freedom, np.ones(400))
    levels = np.exp(np.linspace(-5, 6, 300))
    likelihoods = stats.chi2.pdf(squares[:, None] / levels, 9) / levels
    best = minimize(lambda x: -np.log(likelihoods @ stats.norm.pdf(np.log(levels), *x)).sum(), [0.5, 0.7])
    np.testing.assert_allclose([law.location, law.spread**0.5], best.x, atol=0.01)
    grid = np.linspace(1e-3, 400, 400_000)
    density = stats.invgamma.pdf(grid, 0.5 / law.weight, scale=law.scale / law.weight / 2)
    density *= stats.chi2.pdf(squares[0] / grid, 9) / grid
    assert law.variances(squares[:1], freedom[:1])[0] == pytest.approx(
        grid @ density / density.sum(), rel=1e-4
    )


def test_equal_noise_is_left_equal():
    freedom = np.full(200, 12.0)
    laws = [noise_law(np.random.default_rng(i).chisquare(freedom), freedom, np.ones(200)) for i in range(40)]
    assert sum(law.weight > 0 for law in laws) <= 1


@pytest.mark.parametrize(("gaps", "strength"), [(0, 3), (0.05, 3), (0, 0.4)])
def test_the_noise_beside_factors_is_unbiased(gaps, strength):
    rng = np.random.default_rng(0)
    y = strength * rng.normal(size=(400, 10, 2)) @ rng.normal(size=(400, 2, 40)) + rng.normal(
        size=(400, 10, 40)
    )
    y[rng.random(y.shape) < gaps] = np.nan
    squares, freedom = np.sum([low_rank_noise(x - np.nanmean(x, 1, keepdims=True), 2, 1) for x in y], axis=0)
    assert squares / freedom == pytest.approx(1, abs=0.02)


def walk_covariance(times, size, pooled, theta):
    elapsed, mean = times - times[0], np.full((size, size), 1 / size)
    of_mean = pooled.starts[0] * (size if len(pooled.starts) > 1 else 1)
    start = of_mean * mean + pooled.starts[-1] * (np.eye(size) - mean)
    cov = np.kron(np.minimum.outer(elapsed, elapsed) / theta, np.eye(size))
    return (
        cov
        + np.kron(np.ones((len(times),) * 2), start)
        + np.kron(np.eye(len(times)), pooled.variances[0] * size * mean)
    )


def walking_subjects(count=25, visits=6, size=5):
    rng, subjects = np.random.default_rng(0), []
    for _ in range(count):
        gaps = rng.uniform(0.3, 2, (visits, 1))
        y = (rng.normal(0, 0.5, (visits, size)) * np.sqrt(gaps)).cumsum(axis=0) + rng.normal(3, 2)
        y += rng.normal(0, 0.6, y.shape) + rng.normal(0, 1, (visits, 1))
        subjects.append(Subject(y, np.empty((visits, 0)), times=gaps.cumsum()))
    return subjects


@pytest.mark.parametrize("visits", [6, 45])
def test_walks_split_into_a_mean_and_departures_keep_their_likelihood(visits):
    subjects = walking_subjects(visits=visits)
    model, summaries = summarised("temporal", subjects)
    pooled = pooled_of(model, summaries)
    assert pooled.variances[0] == pytest.approx(1, rel=0.4) and not pooled.settled
    pooled = replace(pooled, starts=np.array([2.0]))  # as `walk_variance` gives: one Gaussian for all starts
    shared = Shared.of(model.parameters, {"noise_precision": 2.5})
    ours = model.evidence(summaries, pooled).messages(shared, np.array([3.0]), some_priors(0)).constant[0]
    for subject, value in zip(subjects[:3], ours, strict=False):
        cov = walk_covariance(subject.times, 5, pooled, 3.0) + np.eye(5 * visits) / 2.5
        dense = stats.multivariate_normal.logpdf(subject.y.ravel() - pooled.start, cov=cov)
        assert value == pytest.approx(dense, rel=1e-8)


def assert_forecast_is_dense(fit, subject, mean, cov, noise):
    """The model's own forecast, before its noise is shared out over the locations."""
    y = subject.y.copy()
    y[-1] = np.nan
    found = fit._predictor().forecast(Subject(y, subject.design, times=subject.times))
    seen = ~np.isnan(y.ravel())
    gain = cov[np.ix_(~seen, seen)] @ np.linalg.inv(cov[np.ix_(seen, seen)] + noise * np.eye(seen.sum()))
    np.testing.assert_allclose(found.mean[-1], mean[~seen] + gain @ (y.ravel() - mean)[seen], rtol=1e-6)
    variance = (cov[np.ix_(~seen, ~seen)] - gain @ cov[np.ix_(seen, ~seen)]).diagonal() + noise
    np.testing.assert_allclose(found.sd[-1] ** 2, variance, rtol=0.02)


def test_a_forecast_of_walks_is_the_dense_conditional_law():
    subjects = walking_subjects()
    fit = OnlineVB("temporal", truncation=1).fit(subjects)
    posterior = fit.posterior_
    cov = walk_covariance(subjects[0].times, 5, posterior.pooled, posterior.clusters[0].theta.mean)
    noise = 1 / posterior.shared["noise_precision"].mean
    assert_forecast_is_dense(fit, subjects[0], np.full(30, posterior.pooled.start), cov, noise)


def test_even_noise_leaves_a_forecast_of_walks_as_wide_as_the_model_says():
    subjects = walking_subjects()
    fit, ratios = OnlineVB("temporal", truncation=1).fit(subjects), []
    for subject in subjects[:40]:
        earlier = Subject(subject.y.copy(), subject.design, times=subject.times)
        earlier.y[-1] = np.nan
        ratios.append((fit.forecast(earlier).sd / fit._predictor().forecast(earlier).sd)[-1] ** 2)
    assert np.mean(ratios) == pytest.approx(1, abs=0.02)
    assert np.quantile(ratios, 0.95) < 1.15


def test_a_forecast_with_visit_effects_is_the_dense_conditional_law():
    subjects = [labelled_subject(i) for i in range(20)]
    fit = OnlineVB("regression", truncation=1).fit(subjects)
    (cluster,), pooled = fit.posterior_.clusters, fit.posterior_.pooled
    x = subjects[0].design.dense(len(LABELS)).reshape(-1, 3)
    cov = x @ cluster.beta_cov @ x.T + visit_covariance(5, *shift_variances(pooled))
    # The cells are weighed by the noise that differs between visits, which here is all of it.
    fit._posterior = replace(fit.posterior_, pooled=replace(pooled, level_noise=pooled.noise))
    assert_forecast_is_dense(fit, subjects[0], x @ cluster.beta_mean, cov, pooled.noise.mean)


@pytest.mark.parametrize("seed", range(3))
def test_a_subgroup_along_a_minor_axis_is_found_and_shares_its_covariance(seed):
    settings = {"subjects": 120, "visits": 16, "grid": (400,), "clusters": 1, "beta_sd": 1, "seed": seed}
    study = simulate("regression", beta_correlation=0.7, subgroup=0.35, **settings)
    posterior = OnlineVB("regression").fit(study).posterior_
    assert len(posterior.clusters) == 2
    assert len(set(zip(posterior.membership.argmax(axis=1), study.labels, strict=True))) == 2
    means = [cluster.beta_mean for cluster in posterior.clusters]
    tied = GaussianMixture(2, covariance_type="tied", means_init=means).fit(study.betas).covariances_
    for cluster in posterior.clusters:
        np.testing.assert_allclose(cluster.beta_cov, tied, atol=0.15)
    alone = simulate("regression", beta_correlation=0.7, **settings)
    assert len(OnlineVB("regression").fit(alone).posterior_.clusters) == 1


def test_clusters_of_different_spreads_keep_their_own():
    rng = np.random.default_rng(0)
    betas = np.vstack([rng.normal(0, 0.2, (150, 2)), rng.normal(8, 2, (150, 2))])
    subjects = [Subject(beta[:, None] + rng.normal(0, 0.1, (2, 20))) for beta in betas]
    clusters = OnlineVB("regression").fit(subjects).posterior_.clusters
    np.testing.assert_allclose(sorted(c.beta_cov.trace() / 2 for c in clusters), [0.04, 4], rtol=0.3)


@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize("name", ["regression", "temporal", "spatial", "factor"])
def test_widened_summaries_are_those_of_the_wider_design(name, plain):
    model = model_of(FitOptions(model=name, plain=plain))
    context = Context(model.options, Shared(model.parameters, np.ones(len(model.parameters))))
    subjects = [labelled_subject(i, visits=4 + i % 2) for i in range(3)]
    narrow = model.stacked([model.summarise(subject, context) for subject in subjects])
    for subject in subjects:
        subject.design = Design(("a", "new", "b", "time"), np.insert(subject.design.table, 1, 0, 2), LABELS)
    wide = model.stacked([model.summarise(subject, context) for subject in subjects])
    found = model.widened(narrow, np.array([0, 2, 3]), 4, 0)
    for key in wide.columns.keys() - {"structure"}:
        for i in range(3):
            np.testing.assert_allclose(found[key][i], wide[key][i], atol=1e-6, err_msg=key)
