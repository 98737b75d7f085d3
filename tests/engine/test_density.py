"""The default fit against docs/model.md's density, as one dense Gaussian for each subject.

The subjects have gaps, two labels, a voxel covariate, visit effects and unequal noise.
"""

from dataclasses import replace

import numpy as np
import pytest
from dense import car_precision, observed, some_priors
from scipy import stats
from scipy.linalg import null_space
from scipy.optimize import approx_fprime
from scipy.special import logsumexp

from ovb import Graph, OnlineVB, Subject
from ovb.base._options import FitOptions
from ovb.kernels._cells import CLASS, COMMON
from ovb.models._context import Context
from ovb.models._model import model_of
from ovb.models._parameters import Shared
from ovb.models._visits import cell_noise
from ovb.study._subject import Design

GRAPH = Graph.grid((6, 8))
LABELS = (np.arange(48) % 8 > 2).astype(np.int32)
MEMBERS = np.eye(2)[LABELS]
VALUES = {"noise_precision": 1.0, "tau": 0.5, "rho": 0.8}
FIELD = np.linalg.inv(VALUES["tau"] * car_precision(GRAPH, VALUES["rho"]))
CENTRING = np.eye(48) - MEMBERS @ np.linalg.pinv(MEMBERS)
THETA = 3.0


def drawn(name, seed, gaps, visits=5):
    rng = np.random.default_rng(seed)
    times = rng.uniform(0.5, 1.5, visits).cumsum()
    table = np.concatenate([np.tile(np.eye(2), (visits, 1, 1)), np.tile(times[:, None, None], (1, 2, 1))], 2)
    design = Design(("a", "b", "time", "x"), table, LABELS, np.tile(rng.normal(size=48), (1, visits, 1)))
    shifts = rng.normal(0, 0.6, (visits, 1)) + rng.normal(0, 0.4, (visits, 2))[:, LABELS]
    y = design.dense(48) @ rng.normal(size=4) + rng.lognormal(0, 0.4) * (
        shifts + rng.normal(size=shifts.shape)
    )
    if name == "spatial":
        y += np.linalg.cholesky(FIELD) @ rng.normal(size=48)
    if name == "temporal":
        y += (rng.normal(size=y.shape) * np.sqrt(np.diff(times, prepend=times[0]) / THETA)[:, None]).cumsum(0)
    y[rng.random(y.shape) < gaps] = np.nan
    return Subject(y, design, times=times, graph=GRAPH, name=str(seed))


def evidence_of(name, subjects):
    """At the true parameters, with each subject's field anchored at its own noise level."""
    model = model_of(FitOptions(model=name, solver_tolerance=1e-10))
    shared = Shared.of(model.parameters, VALUES)
    pooled = None
    for _ in range(1 + model.has_field):
        context = Context(model.options, shared, pooled=pooled, with_bound=True)
        summaries = model.stacked([model.summarise(subject, context) for subject in subjects])
        pooled = model.pool(summaries, np.ones(len(subjects)))
    assert pooled.noise.spread > 0.2
    return model.evidence(summaries, pooled), shared


def covariance(name, subject, pooled, noise):
    visits = len(subject.y)
    x = subject.design.voxel[0, 0]
    if name == "temporal":  # one variance for each of the orthonormal images: mean, contrast and covariate
        axes = np.linalg.qr(np.column_stack([np.ones(48), LABELS, x]))[0]
        effects = axes * 48 * pooled.variances @ axes.T
        elapsed = subject.times - subject.times[0]
        latent = np.kron(np.minimum.outer(elapsed, elapsed) / THETA, np.eye(48))
        latent += np.kron(np.ones((visits, visits)), pooled.starts[-1] * (np.eye(48) - axes @ axes.T))
    else:
        of_a, of_b, _, of_x = pooled.variances[CLASS + 1 :]
        effects = pooled.variances[COMMON] + MEMBERS * [of_a, of_b] @ MEMBERS.T + of_x * np.outer(x, x)
        latent = np.kron(np.ones((visits, visits)), CENTRING @ FIELD @ CENTRING) * (name == "spatial")
    factor = (noise / pooled.noise.mean) ** pooled.power
    return latent + np.kron(np.eye(visits), factor * effects + noise * np.eye(48))


@pytest.mark.parametrize("gaps", [0, 0.1])
@pytest.mark.parametrize("name", ["regression", "spatial", "temporal"])
def test_what_a_subject_tells_of_its_coefficients_is_the_densitys(name, gaps):
    """Gaps cost a little: cells are then fitted beside the locations' means, whatever the model."""
    subjects = [drawn(name, seed, gaps) for seed in range(25)]
    evidence, shared = evidence_of(name, subjects)
    messages = evidence.messages(shared, np.array([THETA]), some_priors(4))
    noise = evidence.noise_variances
    if name != "temporal":  # the cells are weighted by the noise that differs between visits
        noise = cell_noise(evidence.pooled, np.moveaxis(evidence._study.summaries["residuals"], 0, -1), 1)[0]
    errors = []
    for i, subject in enumerate(subjects[:8]):
        seen, x, y = observed(subject)
        cov = covariance(name, subject, evidence.pooled, noise[i])[np.ix_(seen, seen)]
        weighted = np.linalg.solve(cov, x)
        dense_cov = np.linalg.inv(x.T @ weighted)
        our_cov = np.linalg.inv(messages.precision[0, i])
        ours = evidence.origin[i] + our_cov @ messages.linear[0, i]
        errors.append((ours - dense_cov @ (y @ weighted)) / np.sqrt(dense_cov.diagonal()))
        np.testing.assert_allclose(np.sqrt(our_cov.diagonal() / dense_cov.diagonal()), 1, atol=0.05)
    assert np.sqrt(np.mean(np.square(errors))) < (0.25 if gaps else 0.02)


def test_the_scores_of_tau_and_rho_are_those_of_the_restricted_likelihood():
    subjects = [drawn("spatial", seed, 0.1) for seed in range(25)]
    evidence, shared = evidence_of("spatial", subjects)
    subject = subjects[0]
    seen, _, y = observed(subject)
    cells = np.kron(np.eye(5), np.column_stack([MEMBERS, subject.design.voxel[0, 0]]))
    contrasts = null_space(cells[seen].T)

    def at(x):
        return shared.at(np.array([shared.coordinates[0], *x]))

    def dense(x):
        field = np.kron(np.ones((5, 5)), np.linalg.inv(at(x)["tau"] * car_precision(GRAPH, at(x)["rho"])))
        cov = field[np.ix_(seen, seen)] + evidence.noise_variances[0] * np.eye(len(y))
        return stats.multivariate_normal.logpdf(y @ contrasts, cov=contrasts.T @ cov @ contrasts)

    def ours(x):
        return evidence.messages(at(x), np.ones(1), some_priors(4)).constant[0, 0]

    start = shared.coordinates[1:]
    np.testing.assert_allclose(approx_fprime(start, ours, 1e-6), approx_fprime(start, dense, 1e-6), atol=0.05)


def walks(count, steps, thetas, spread=0.0, locations=1, visit_sd=0.0):
    """With a noise precision of 12."""
    rng = np.random.default_rng(0)
    sds = np.sqrt(rng.lognormal(-spread / 2, spread**0.5, count) / 12)
    return [
        rng.normal(0, thetas[i % len(thetas)] ** -0.5, (steps, locations)).cumsum(axis=0)
        + rng.normal(0, sds[i], (steps, locations))
        + rng.normal(0, visit_sd, (steps, 1))
        for i in range(count)
    ]


def test_a_walks_noise_level_is_integrated_out_under_the_lognormal_law():
    values = walks(60, 25, (20,), spread=0.8)
    for y in values:
        y[3::7] = np.nan
    model = model_of(FitOptions(model="temporal"))
    summaries = model.stacked(
        [model.summarise(Subject(y, np.empty((25, 0))), model.unanchored()) for y in values]
    )
    pooled = replace(model.pool(summaries, np.ones(60)), starts=np.array([1.0]))
    law = pooled.noise
    shared = Shared.of(model.parameters, {"noise_precision": 1 / law.mean})
    ours = model.evidence(summaries, pooled).messages(shared, np.array([20.0]), some_priors(0)).constant[0]
    logs = np.linspace(-8, 2, 60)
    weights = stats.norm.logpdf(logs, law.location, law.spread**0.5) + np.log(logs[1] - logs[0])
    for y, value in zip(values[:4], ours, strict=False):
        times = np.flatnonzero(~np.isnan(y[:, 0]))
        covs = [1 + np.minimum.outer(times, times) / 20 + v * np.eye(len(times)) for v in np.exp(logs)]
        dense = [stats.multivariate_normal.logpdf(y[times, 0] - pooled.start, cov=cov) for cov in covs]
        assert value == pytest.approx(logsumexp(dense + weights), abs=0.05)


def test_three_thetas_do_not_pass_for_unequal_noise():
    posterior = OnlineVB("temporal").fit(map(Subject, walks(1500, 60, (0.5, 4, 40)))).posterior_
    noise = posterior.shared["noise_precision"]
    assert noise.lower < 12 < noise.upper < 1.1 * noise.lower and posterior.noise_sd is None
    thetas = sorted(cluster.theta.mean for cluster in posterior.clusters)
    np.testing.assert_allclose(thetas, [0.5, 4, 40], rtol=0.07)


@pytest.mark.parametrize("name", ["regression", "temporal"])
def test_terms_that_the_data_lack_are_found_absent(name):
    def fitted(thetas, **planted):
        values = walks(40, 6, thetas, locations=20, **planted)
        subjects = [Subject(y, np.ones((6, 1)), group="ab"[i % 2]) for i, y in enumerate(values)]
        return OnlineVB(name).fit(subjects).posterior_

    bare = fitted((1e12,))
    assert bare.variation["visit_sd"] == 0 and bare.noise_sd is None
    assert all(row.term != "log theta" for row in bare.effects)
    assert any("no random walk" in text for text in bare.warnings) == (name == "temporal")
    full = fitted((10 if name == "temporal" else 1e12,), spread=0.5, visit_sd=0.3)
    assert full.variation["visit_sd"] == pytest.approx(0.3, rel=0.25) and full.noise_sd is not None
    assert not full.warnings


def test_a_long_series_with_gaps_leaves_a_small_summary():
    (y,) = walks(1, 300, (10,), locations=200)
    y[np.random.default_rng(0).random(y.shape) < 0.03] = np.nan
    model = model_of(FitOptions(model="temporal"))
    summary = model.summarise(Subject(y, np.empty((300, 0))), model.unanchored())
    assert sum(np.size(part) for part in summary.values()) < 10 * len(y)
