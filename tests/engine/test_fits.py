"""Whole fits against known truths, and against each other."""

import itertools

import numpy as np
import pytest
from dense import awkward_subject, latent_covariance, observed

from ovb import Graph, InputError, OnlineVB, Subject
from ovb.simulation._distance import total_variation
from ovb.simulation._simulation import simulate

SMALL = {
    "regression": {"grid": (5, 5), "missing": 0.1},
    "temporal": {"visits": 15, "missing": 0.1},
    "spatial": {"grid": (6, 6), "rho": 0.8, "missing": 0.1},
    "factor": {"grid": (6, 6), "visits": 8, "thetas": (0.5, 2), "missing": 0.05},
}


def small(model, subjects=12, **settings):
    return simulate(model, subjects=subjects, **SMALL[model] | settings).subjects()


@pytest.mark.parametrize(
    ("model", "family", "mixing"),
    list(itertools.product(SMALL, ["structured", "mean-field"], ["gaussian", "atoms"])),
)
def test_the_batch_bound_never_falls(model, family, mixing, monkeypatch):
    monkeypatch.setattr("ovb.inference._stream.WARM_UP_LOCATIONS", 1)  # leave the passes work to do
    fit = OnlineVB(model, method="batch", family=family, mixing=mixing, max_passes=12).fit(small(model))
    history = fit.posterior_.history
    assert len(history["bound"]) >= 2
    assert not history["bound_error"].any()
    assert np.diff(history["bound"]).min() > -1e-7


def test_the_batch_bound_with_probed_traces_is_close_to_the_exact_one(monkeypatch):
    study = simulate("spatial", subjects=30, grid=(16, 16), rho=0.95, tau=4, masks="ragged").subjects()
    probed = OnlineVB("spatial", method="batch", plain=True).fit(study).posterior_
    monkeypatch.setattr("ovb.fields._layout.GraphLayout.colour_count", lambda self, rho, sharers: self.size)
    exact = OnlineVB("spatial", method="batch", plain=True).fit(study).posterior_
    assert probed.converged and probed.diagnostics["bound"] != exact.diagnostics["bound"]
    assert probed.diagnostics["bound"] == pytest.approx(exact.diagnostics["bound"], abs=0.5)
    for name in ("noise_precision", "tau", "rho"):
        estimate = exact.shared[name]
        assert abs(probed.shared[name].mean - estimate.mean) < 0.25 * (estimate.upper - estimate.lower) / 3.92


@pytest.mark.parametrize("model", ["regression", "temporal", "spatial"])
def test_mean_field_bound_is_below_the_structured_one_and_equal_where_nothing_is_latent(model):
    priors = {"beta_mean": 0, "beta_cov": 4, "spread": 2, "noise_precision": (1, 1), "tau": (1, 1)}
    options = {"method": "batch", "plain": True, "truncation": 1, "priors": priors}
    structured, mean_field = (
        OnlineVB(model, family=family, **options).fit(small(model)).posterior_.diagnostics["bound"]
        for family in ("structured", "mean-field")
    )
    if model == "regression":
        assert mean_field == pytest.approx(structured, abs=0.01)
    else:
        assert structured - 60 < mean_field < structured


def test_the_papers_recipe_keeps_half_the_data_and_its_known_bias():
    priors = {"noise_precision": (1, 1), "theta": (1e-4, 1e-4), "walk_mean": 0, "walk_variance": 1}
    options = {"family": "mean-field", "mixing": "atoms", "priors": priors}
    study = simulate("temporal", subjects=300)
    discounted, whole = (
        OnlineVB("temporal", discount=h, **options).fit(study).posterior_ for h in ("1/l", "none")
    )
    widths = [
        np.log(p.shared["noise_precision"].upper / p.shared["noise_precision"].lower)
        for p in (discounted, whole)
    ]
    assert widths[0] / widths[1] == pytest.approx(np.sqrt(2), rel=0.01)
    assert len(discounted.clusters) == 1
    assert discounted.shared["noise_precision"].mean > 10  # the truth is 7


@pytest.mark.parametrize(("rho", "seed"), [(0.5, 0), (0.9, 1), (0.99, 2)])
def test_one_pass_recovers_a_car_field_and_agrees_with_batch(rho, seed):
    study = simulate(
        "spatial", subjects=100, grid=(40, 40), rho=rho, tau=2, masks="shared", seed=seed, order="sorted"
    )
    online, batch = (
        OnlineVB("spatial", method=m).fit(study.subjects()).posterior_ for m in ("online", "batch")
    )
    assert online.converged and not online.warnings
    for name, truth in {"noise_precision": 1, "tau": 2, "rho": rho}.items():
        estimate = online.shared[name]
        sd = (estimate.upper - estimate.lower) / 3.92
        assert abs(estimate.mean - truth) < 4 * sd
        assert abs(estimate.mean - batch.shared[name].mean) < 0.6 * sd
    assert len(online.clusters) == len(batch.clusters) == 2
    assert total_variation(online.predictive["all"], batch.predictive["all"]).max() < 0.02


@pytest.mark.parametrize("seed", range(2))
def test_the_factor_model_recovers_what_is_identified(seed):
    study = simulate("factor", subjects=40, grid=(20, 20), thetas=(1, 6), seed=seed)
    fit = OnlineVB("factor").fit(study)
    shared = {name: estimate.mean for name, estimate in fit.posterior_.shared.items()}
    assert shared["noise_precision"] == pytest.approx(1, rel=0.02)
    assert shared["rho"] == pytest.approx(0.9, abs=0.03)
    np.testing.assert_allclose(
        sorted(shared["tau"] * c.theta.mean for c in fit.posterior_.clusters), (1, 6), rtol=0.25
    )
    draw = study.draw(0)
    prediction = fit.infer(draw.subject)
    assert np.std(prediction.fitted - draw.walks @ draw.fields - study.betas[0]) < 0.4
    levels = prediction.fitted - prediction.walks @ prediction.fields  # the coefficient and a visit's effect
    assert np.ptp(levels, axis=1).max() < 1e-9
    np.testing.assert_allclose(levels[:, 0], draw.subject.y.mean(axis=1), atol=0.1)


def test_a_superfluous_factor_earns_a_warning():
    study = simulate("factor", subjects=8, grid=(16, 16), factors=1)
    assert any("fewer factors" in text for text in OnlineVB("factor").fit(study).posterior_.warnings)
    assert not OnlineVB("factor", factors=1).fit(study).posterior_.warnings


@pytest.mark.parametrize(("mixing", "plain"), [("gaussian", False), ("atoms", True)])
@pytest.mark.parametrize("model", SMALL)
def test_units_and_offsets_leave_the_clusters_alone(model, mixing, plain):
    settings = (
        {"subjects": 80, "visits": 40, "thetas": (1, 30)}
        if model == "temporal"
        else {"subjects": 30 if model == "spatial" else 12, "atoms": True}
    )
    subjects = small(model, **settings)

    def fit(scale, shift):
        moved = [Subject(s.y.astype(float) * scale + shift, graph=s.graph) for s in subjects]
        return OnlineVB(model, mixing=mixing, plain=plain).fit(moved).posterior_

    first = fit(1, 0)
    assert len(first.clusters) == 2
    for scale, shift in ((1e3, 0), (1e-3, 0), (1, 1e4)):
        other = fit(scale, shift)
        np.testing.assert_allclose(other.membership, first.membership, atol=0.01)
        assert other.shared["noise_precision"].mean * scale**2 == pytest.approx(
            first.shared["noise_precision"].mean, rel=1e-3
        )


@pytest.mark.parametrize("model", ["spatial", "temporal"])
def test_fitted_values_are_the_dense_posterior_mean(model):
    subjects = [awkward_subject(seed, name=str(seed)) for seed in range(6)]
    fit = OnlineVB(model, truncation=1, plain=True).fit(subjects)
    posterior, subject = fit.posterior_, awkward_subject(9)
    shared, cluster = {name: value.mean for name, value in posterior.shared.items()}, posterior.clusters[0]
    theta, start = (cluster.theta.mean, posterior.priors.walk_mean) if cluster.theta else (1, 0)
    x = subject.design.dense(subject.y.shape[1]).reshape(-1, 3)
    cov = latent_covariance(
        subject, model, shared.get("tau"), shared.get("rho"), theta, posterior.priors.walk_variance
    )
    cov, mean = cov + x @ cluster.beta_cov @ x.T, x @ cluster.beta_mean + start
    seen, _, y = observed(subject)
    noisy = cov[np.ix_(seen, seen)] + np.eye(len(y)) / shared["noise_precision"]
    expected = mean + cov[:, seen] @ np.linalg.solve(noisy, y - mean[seen])
    np.testing.assert_allclose(fit.infer(subject).fitted.ravel(), expected, atol=1e-4)


def test_a_constant_discount_follows_a_drifting_population():
    study = simulate("regression", subjects=600, grid=(50,), clusters=1, beta_sd=0.3, drift=2.0)
    errors = [
        total_variation(
            OnlineVB("regression", discount=h).fit(study).posterior_.predictive["all"], study.marginals()
        ).mean()
        for h in (0.05, "none")
    ]
    assert errors[0] < 0.3 < 0.5 < errors[1]


def test_warnings_name_what_to_doubt():
    subjects = small("spatial", 20)
    posterior = OnlineVB("spatial", solver_iterations=1, max_passes=3).fit(subjects).posterior_
    assert not posterior.converged and any("solve did not converge" in text for text in posterior.warnings)
    assert "truncation" in OnlineVB("spatial", truncation=2).fit(subjects).posterior_.warnings[0]
    uneven = [Subject(s.y * (1 + i % 3), graph=s.graph) for i, s in enumerate(subjects)]
    assert "noise levels" in OnlineVB("spatial", plain=True).fit(uneven).posterior_.warnings[0]


def test_one_pass_admits_it_when_the_field_changes_late():
    early, late = (
        simulate("spatial", subjects=n, grid=(72, 72), rho=0.9, tau=tau).subjects()
        for n, tau in ((8, 1), (8, 0.01))
    )
    posterior = OnlineVB("spatial").fit(Subject(s.y, graph=s.graph) for s in [*early, *late]).posterior_
    assert not posterior.converged and "method batch" in posterior.warnings[0]


@pytest.mark.parametrize("family", ["structured", "mean-field"])
@pytest.mark.parametrize("model", SMALL)
@pytest.mark.parametrize(
    ("values", "cause"), [(np.inf, "infinite"), (np.nan, "no value is observed"), (3.7, "constant")], ids=str
)
def test_useless_values_are_refused(model, family, values, cause):
    subjects = [Subject(np.full((4, 9), values), graph=Graph.grid((3, 3))) for _ in range(3)]
    with pytest.raises(InputError, match=cause):
        OnlineVB(model, family=family).fit(subjects)


def test_inconsistent_subjects_are_refused():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(3, 4))
    cases = {
        "no subjects": [],
        "appears twice": [Subject(y, name="a")] * 2,
        "same columns": [Subject(y), Subject(y[:2])],
        "identify x0, x1": [Subject(y + age, np.tile([1, age], (3, 1))) for age in range(1, 30)],
        "not an ovb.Subject": [y],
    }
    for cause, subjects in cases.items():
        with pytest.raises(InputError, match=cause):
            OnlineVB("regression").fit(subjects)
    with pytest.raises(InputError, match="needs a graph"):
        OnlineVB("spatial").fit([Subject(y)])
    with pytest.raises(InputError, match="unknown option 'discont'"):
        OnlineVB(discont=0.1)


@pytest.mark.parametrize("method", ["online", "batch"])
@pytest.mark.parametrize("family", ["structured", "mean-field"])
@pytest.mark.parametrize("model", SMALL)
def test_a_single_subject_gives_finite_results(model, family, method):
    posterior = OnlineVB(model, family=family, method=method, max_passes=20).fit(small(model, 1)).posterior_
    (cluster,) = posterior.clusters
    assert cluster.weight == 1 and cluster.size == pytest.approx(1)
    for estimate in [*posterior.shared.values(), *([cluster.theta] if cluster.theta else [])]:
        assert 0 <= estimate.lower <= estimate.mean <= estimate.upper < np.inf
    assert np.isfinite(posterior.beta_sd).all()


def test_noise_is_estimated_under_a_field_that_dwarfs_it():
    study = simulate("spatial", subjects=10, grid=(20, 20), rho=0.99, tau=1e-3, noise_precision=1e4)
    assert OnlineVB("spatial").fit(study).posterior_.shared["noise_precision"].mean == pytest.approx(
        1e4, rel=0.04
    )


@pytest.mark.parametrize(("factors", "grid", "visits"), [(4, (3,), 3), (2, (8, 8), 1), (2, (1,), 5)])
def test_more_factors_than_the_data_can_show_give_finite_results(factors, grid, visits):
    study = simulate("factor", subjects=6, grid=grid, visits=visits)
    posterior = OnlineVB("factor", factors=factors, max_passes=20).fit(study).posterior_
    assert posterior.warnings
    assert all(np.isfinite([value.lower, value.upper]).all() for value in posterior.shared.values())


@pytest.mark.parametrize("seed", [0, 2])
def test_one_pass_agrees_with_many_where_half_the_subjects_have_a_patch(seed):
    study = simulate("spatial", subjects=30, grid=(40, 40), visits=4, trend=True, patch="0,1.5", seed=seed)
    online, batch = (OnlineVB(method=method).fit(study).posterior_ for method in ("online", "batch"))
    assert online.converged
    for name in ("noise_precision", "tau", "rho"):
        ours, theirs = online.shared[name], batch.shared[name]
        width = theirs.upper - theirs.lower
        assert ours.mean == pytest.approx(theirs.mean, abs=width / 12)
        assert ours.upper - ours.lower == pytest.approx(width, rel=0.15)
