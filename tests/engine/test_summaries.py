"""Each subject summary against dense Gaussian algebra."""

import numpy as np
import pytest
from dense import (
    awkward_subject,
    car_precision,
    latent_covariance,
    log_likelihood,
    message_at,
    observed,
    some_priors,
    walk_covariance,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter
from scipy.optimize import approx_fprime

from ovb import Graph, Subject
from ovb.base._options import FitOptions
from ovb.models._context import Context
from ovb.models._factors import Ascent, CentredAscent
from ovb.models._model import model_of
from ovb.models._parameters import FIELD_PARAMETERS, Shared
from ovb.simulation._simulation import simulate


def pack(noise, tau, rho):
    return Shared.of(FIELD_PARAMETERS, {"noise_precision": noise, "tau": tau, "rho": rho}).coordinates


def named(coordinates):
    return Shared(FIELD_PARAMETERS, coordinates)


def unpack(coordinates):
    return named(coordinates).values()


def summarise(subject, context):
    return model_of(context.options).summarise(subject, context)


def evidence_of(summaries, name):
    model = model_of(FitOptions(model=name, plain=True))
    return model.evidence(model.stacked(summaries), None)


SHARED = pack(1.7, 0.6, 0.8)
seeded = settings(max_examples=12, derandomize=True, deadline=None, database=None)
cases = given(
    seed=st.integers(0, 1000),
    shape=st.sampled_from([(1,), (7,), (4, 5), (3, 2, 3)]),
    gaps=st.sampled_from([0.0, 0.3]),
    covariate=st.booleans(),
)


def context(model, shared=SHARED, **options):
    return Context(
        FitOptions(model=model, plain=True, solver_tolerance=1e-11, **options), named(shared), with_bound=True
    )


def summarised(subject, model, shared, beta, theta=2.0):
    evidence = evidence_of([summarise(subject, context(model))], model)
    return message_at(
        evidence.messages(named(shared), np.array([theta]), some_priors(len(beta))), evidence.origin, beta
    )


@seeded
@cases
def test_regression_and_temporal_summaries_are_exact_at_any_parameters(seed, shape, gaps, covariate):
    subject = awkward_subject(seed, shape, gaps=gaps, covariate=covariate)
    beta = np.random.default_rng(seed).normal(size=2 + covariate)
    for model, mean in (("regression", 0.0), ("temporal", 0.7)):
        latent = latent_covariance(subject, model, theta=2.0, start_variance=1.3)
        expected = log_likelihood(subject, beta, 0.4, latent, mean)
        assert summarised(subject, model, pack(0.4, 1, 0), beta) == pytest.approx(expected, rel=1e-8)


def test_many_walks_compress_to_a_few_series_and_stay_exact():
    subject = awkward_subject(3, (12, 12), visits=4, gaps=0.05)
    assert summarise(subject, context("temporal"))["series"].shape[2] < subject.y.shape[1] / 2
    beta, latent = (
        np.array([0.5, -1, 2]),
        latent_covariance(subject, "temporal", theta=2.0, start_variance=1.3),
    )
    expected = log_likelihood(subject, beta, 1.7, latent, 0.7)
    assert summarised(subject, "temporal", SHARED, beta) == pytest.approx(expected, rel=1e-9)


@seeded
@cases
def test_spatial_summary_has_the_exact_value_and_gradient_at_its_anchor(seed, shape, gaps, covariate):
    subject = awkward_subject(seed, shape, gaps=gaps, covariate=covariate)
    beta = np.random.default_rng(seed).normal(size=2 + covariate)

    def exact(shared):
        noise, tau, rho = unpack(shared)
        return log_likelihood(subject, beta, noise, latent_covariance(subject, "spatial", tau, rho))

    def ours(shared):
        return summarised(subject, "spatial", shared, beta)

    assert ours(SHARED) == pytest.approx(exact(SHARED), rel=1e-8)
    np.testing.assert_allclose(
        approx_fprime(SHARED, ours, 1e-6), approx_fprime(SHARED, exact, 1e-6), rtol=1e-3, atol=1e-3
    )
    rescaled = SHARED + np.array([1.0, 1.0, 0.0])
    assert ours(rescaled) == pytest.approx(exact(rescaled), rel=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_field_information_is_fishers(seed):
    subject = awkward_subject(seed)
    seen = observed(subject)[0]

    def covariance(shared):
        noise, tau, rho = unpack(shared)
        return (
            latent_covariance(subject, "spatial", tau, rho)[np.ix_(seen, seen)] + np.eye(seen.sum()) / noise
        )

    slopes = [
        np.linalg.solve(covariance(SHARED), covariance(SHARED + h) - covariance(SHARED - h)) / 2e-5
        for h in 1e-5 * np.eye(3)
    ]
    ascent = Ascent(subject, context("factor"), named(SHARED))
    counts = ascent.layout.embed(ascent.fit.counts)
    information = ascent.tracer.traces(counts, 0.6 / 1.7).information
    information[0, 0] += seen.sum() / 2
    np.testing.assert_allclose(
        information, [[np.trace(a @ b) / 2 for a in slopes] for b in slopes], rtol=1e-6
    )


@pytest.mark.parametrize("gaps", [0.0, 0.2])
def test_factor_summary_is_the_dense_bound(gaps):
    subject, factors, theta = awkward_subject(4, (4, 4), visits=6, gaps=gaps), 2, 3.0
    visits, size = subject.y.shape
    noise, tau, rho = unpack(SHARED)
    summary, fields, walks, _ = Ascent(subject, context("factor"), named(SHARED)).run()
    evidence, beta = evidence_of([summary], "factor"), summary["origin"]
    ours = message_at(
        evidence.messages(named(SHARED), np.array([theta]), some_priors(3)), evidence.origin, beta
    )

    # q(eta), in the units where tau is 1: independent fields around the joint mean.
    seen = ~np.isnan(subject.y)
    residuals = np.where(seen, subject.y - subject.design.dense(size) @ beta, 0)
    overlap = np.einsum("tk,tij->ijk", seen, walks.moments)
    prior = car_precision(subject.graph, rho)
    joint = np.block(
        [[noise * np.diag(overlap[i, j]) + (i == j) * prior for j in range(factors)] for i in range(factors)]
    )
    means = np.linalg.solve(joint, noise * (walks.means.T @ residuals).ravel()).reshape(factors, size)
    covs = [np.linalg.inv(prior + noise * np.diag(overlap[j, j])) for j in range(factors)]
    bound = sum(
        (np.linalg.slogdet(prior @ cov)[1] + size - np.trace(prior @ cov) - mean @ prior @ mean) / 2
        for mean, cov in zip(means, covs, strict=True)
    )
    # The walks, integrated against the expected log-likelihood.
    products = np.einsum("ik,jk->kij", means, means) + np.array(
        [np.diag(v) for v in np.array([c.diagonal() for c in covs]).T]
    )
    precision = np.einsum("tk,kij,tu->tiuj", seen, noise * products, np.eye(visits)).reshape(
        visits * factors, -1
    )
    linear = noise * (residuals @ means.T).ravel()
    walk_prior = np.kron(walk_covariance(subject.times, theta, 1.3) / tau, np.eye(factors))
    bound += (linear @ np.linalg.solve(precision + np.linalg.inv(walk_prior), linear)) / 2
    bound -= np.linalg.slogdet(np.eye(len(linear)) + precision @ walk_prior)[1] / 2
    bound += (seen.sum() * np.log(noise / (2 * np.pi)) - noise * (residuals**2).sum()) / 2
    assert ours == pytest.approx(bound, abs=2e-3)
    np.testing.assert_allclose(
        np.tensordot(
            np.append(Ascent(subject, context("factor"), named(SHARED)).fit.beta - beta, 1), fields, 1
        ),
        means,
        atol=1e-3,
    )


def test_extrapolating_a_factor_reaches_the_same_walks_in_fewer_rounds():
    """A subject whose factors are both strong has no rounds to save, so they are counted over several."""

    class Counted(CentredAscent):
        rounds = 0

        def rotated(self, walks):
            self.rounds += 1
            return super().rotated(walks)

    class Patient(Counted):
        extrapolated = Ascent.extrapolated

    anchor, rounds = named(pack(1.0, 1.0, 0.9)), []
    for subject in simulate("factor", subjects=10, grid=(12, 12)).subjects():
        residuals = subject.y - subject.y.mean(axis=1, keepdims=True)
        settings = Context(FitOptions(model="factor", trace_error=1e-4), anchor)
        quick, slow = (kind(subject, residuals, anchor, settings, None) for kind in (Counted, Patient))
        np.testing.assert_allclose(quick.run()[2].means, slow.run()[2].means, atol=1e-3)
        rounds.append((quick.rounds, slow.rounds))
    with_jumps, without = np.transpose(rounds)
    assert (with_jumps <= without).all() and with_jumps.sum() < without.sum()


def test_single_precision_agrees_with_double():
    rng = np.random.default_rng(0)
    y = 1e4 + rng.normal(size=(3, 40_000)).cumsum(axis=1) / 30 + rng.normal(size=(3, 40_000))
    subject = Subject(y, np.eye(3), graph=Graph.grid((200, 200)), name="a")
    options, shared = FitOptions(model="spatial", plain=True), named(pack(1.0, 2.0, 0.999))
    single, double = (
        summarise(subject, Context(options, shared, with_bound=exact)) for exact in (False, True)
    )
    np.testing.assert_allclose(
        single["slope"], double["slope"], atol=0.05
    )  # the score's own noise is about 100
    np.testing.assert_allclose(
        single["misfit"] * single["direction"], double["misfit"] * double["direction"], atol=0.05
    )
    np.testing.assert_allclose(single["origin"], double["origin"], atol=1e-3, rtol=0)


def test_a_missing_visit_leaves_no_trace_of_its_coefficient():
    rng = np.random.default_rng(0)
    for _ in range(40):
        y = rng.normal(size=(5, 30))
        missing = rng.integers(5)
        y[missing] = np.nan
        summary = summarise(Subject(y, np.eye(5), graph=Graph.grid((5, 6)), name="a"), context("spatial"))
        assert summary["origin"][missing] == 0 and not summary["parts"][:, missing].any()


@pytest.mark.parametrize("intercept", [0, 1e4])
def test_complete_subjects_take_a_shorter_path_to_the_same_summary(intercept):
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.normal(size=4), np.ones(4) if intercept else rng.normal(size=4)])
    subject = Subject(intercept + rng.normal(2, size=(4, 12)), x, graph=Graph.grid((3, 4)), name="a")
    beta = np.array([0.3, intercept + 1])
    expected = log_likelihood(subject, beta, 1.7, latent_covariance(subject, "spatial", 0.6, 0.8))
    assert summarised(subject, "spatial", SHARED, beta) == pytest.approx(expected, rel=1e-8)


def test_summaries_of_too_smooth_images_follow_the_likelihood_in_rho():
    """Their likelihood levels off as rho nears 1. Taken as a parabola, it would draw rho on and on."""
    rng, graph = np.random.default_rng(0), Graph.grid(np.ones((16, 16), bool))
    y = gaussian_filter(rng.normal(size=(16, 16)), 4).ravel() + 0.001 * rng.normal(size=(2, 256))
    subject, beta = Subject(y, np.ones((2, 1)), graph=graph), np.array([y.mean()])
    anchor, further = pack(1e6, 1e4, 0.999), pack(1e6, 1e4, 0.9998)
    evidence = evidence_of([summarise(subject, context("spatial", anchor))] * 100, "spatial")

    def ours(shared):
        return message_at(evidence.messages(named(shared), np.ones(1), some_priors(1)), evidence.origin, beta)

    def exact(shared):
        noise, tau, rho = unpack(shared)
        return log_likelihood(subject, beta, noise, latent_covariance(subject, "spatial", tau, rho))

    assert ours(further) - ours(anchor) == pytest.approx(exact(further) - exact(anchor), rel=0.15)
