"""What a default fit concludes from studies that the paper's model does not describe."""

import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import gaussian_filter

from ovb import Graph, OnlineVB, Subject, read_study
from ovb.simulation._simulation import simulate

IMAGES = {"grid": (8, 8), "visits": 6, "trend": True, "clusters": 1, "beta_sd": 0.3}


def lines(subjects=60, seed=0, far=0):
    """Series of 8 values in two clusters of slopes. The last `far` subjects form a third."""
    rng, times = np.random.default_rng(seed), np.arange(8.0)
    slopes = np.where(np.arange(subjects) % 2, 0, -1.5)
    slopes[subjects - far :] = 9
    y = rng.normal(10, 1, (subjects, 1)) + slopes[:, None] * times + rng.normal(size=(subjects, 8))
    columns = {"subject": np.arange(subjects).repeat(8), "time": np.tile(times, subjects), "y": y.ravel()}
    return pd.DataFrame(columns)


def fitted(table, model="regression", formula="1 + time", **options):
    return OnlineVB(model, **options).fit(read_study(table, model, formula=formula)).posterior_


@pytest.mark.parametrize("method", ["online", "batch"])
@pytest.mark.parametrize("model", ["regression", "spatial"])
def test_shifted_visits_and_unequal_noise_leave_the_intervals_honest(model, method):
    study = simulate(model, subjects=150, visit_sd=1, noise_spread=0.5, **IMAGES)
    posterior = OnlineVB(model, method=method).fit(study).posterior_
    covered = np.abs(posterior.beta_mean - study.true_coefficients(plain=False)) < 1.96 * posterior.beta_sd
    assert 0.9 <= covered.mean() <= 0.99 and len(posterior.clusters) == 1
    assert posterior.variation["visit_sd"] == pytest.approx(1, rel=0.15)
    assert np.median(np.abs(posterior.noise_sd / study.noise_sds - 1)) < 0.05


def test_walks_of_unequal_noise_are_one_cluster():
    study = simulate(
        "temporal", subjects=80, visits=12, grid=(20,), thetas=(10,), noise_spread=0.5, visit_sd=0.5
    )
    (cluster,) = OnlineVB("temporal").fit(study).posterior_.clusters
    assert cluster.theta.mean == pytest.approx(10, rel=0.06)


def test_locations_that_move_together_count_as_fewer_series():
    study = simulate("temporal", subjects=40, visits=12, grid=(10,), thetas=(10,)).subjects()
    apart, copied = (
        OnlineVB("temporal").fit(Subject(np.tile(s.y, copies)) for s in study).posterior_ for copies in (1, 6)
    )
    assert apart.pooled.dispersion == 1 and copied.pooled.dispersion == pytest.approx(6.5, rel=0.15)
    (ours,), (theirs,) = copied.clusters, apart.clusters
    assert ours.theta.upper / ours.theta.lower == pytest.approx(
        theirs.theta.upper / theirs.theta.lower, rel=0.1
    )


@pytest.mark.parametrize("model", ["temporal", "factor"])
def test_the_unit_of_time_only_rescales_theta(model):
    study = simulate(model, subjects=8, visits=6, grid=(5, 5), thetas=(2,)).subjects()
    first, second = (
        OnlineVB(model).fit(Subject(s.y, times=50 + unit * s.times, graph=s.graph) for s in study).posterior_
        for unit in (1, 365)
    )
    assert second.clusters[0].theta.mean / 365 == pytest.approx(first.clusters[0].theta.mean, rel=0.01)
    for name, estimate in first.shared.items():
        assert second.shared[name].mean == pytest.approx(estimate.mean, rel=0.01)


@pytest.mark.filterwarnings("ignore:y is")
@pytest.mark.parametrize("code", [-99, 9999])
@pytest.mark.parametrize("model", ["regression", "temporal"])
def test_a_missing_code_is_named_and_changes_nothing_else(model, code):
    table = lines()
    coded, without = table.assign(y=table["y"].mask(table.index == 43, code)), table.drop(43)
    found, clean = fitted(coded, model), fitted(without, model)
    assert [(each.subject, each.time, each.value) for each in found.outliers] == [("5", 3, code)]
    assert any("'5' at time 3" in text for text in found.warnings) and not clean.outliers
    np.testing.assert_allclose(found.membership, clean.membership, atol=0.01)
    np.testing.assert_allclose(found.beta_mean, clean.beta_mean, atol=0.02)


def test_noise_that_cannot_be_told_is_said_with_the_fix():
    series = [Subject(y) for y in lines()["y"].to_numpy().reshape(-1, 8)]
    assert any('"1 + time"' in text for text in OnlineVB("regression").fit(series).posterior_.warnings)
    rng, graph = np.random.default_rng(0), Graph.grid((24, 24))
    smooth = [
        Subject(gaussian_filter(rng.normal(size=(24, 24)), 2).reshape(1, -1), graph=graph) for _ in range(8)
    ]
    posterior = OnlineVB("spatial").fit(smooth).posterior_
    assert posterior.converged and any("repeated visits" in text for text in posterior.warnings)


def test_subjects_without_a_step_give_no_effect_on_theta():
    study = simulate("temporal", subjects=30, visits=10).subjects()
    subjects = [Subject(s.y[: 1 if i < 8 else None], group="ab"[i < 8]) for i, s in enumerate(study)]
    assert {row.group for row in OnlineVB("temporal").fit(subjects).posterior_.effects} == {"all", "a"}


@pytest.mark.parametrize(
    ("model", "reading"), [("regression", {"formula": "1 + time", "fixed": "dose"}), ("temporal", {})]
)
def test_series_taken_in_bulk_give_the_fit_of_series_taken_one_by_one(model, reading):
    table = lines(150).sample(frac=0.8, random_state=0)
    study = read_study(table.assign(dose=table["subject"] % 7), model, **reading)
    bulk, single = (OnlineVB(model).fit(each).posterior_ for each in (study, [read() for read in study]))
    assert bulk.summary() == single.summary() and bulk.subjects == single.subjects


@pytest.mark.parametrize("method", ["online", "batch"])
def test_a_search_in_a_sample_finds_what_a_search_of_all_does(method, monkeypatch):
    table = lines(3000, far=4)
    whole = fitted(table, method=method)
    monkeypatch.setattr("ovb.inference._reading._SAMPLE", 200)
    sampled = fitted(table, method=method)
    assert [round(cluster.size) for cluster in sampled.clusters][2:] == [4]
    for ours, theirs in zip(
        *(sorted(p.clusters, key=lambda c: c.beta_mean[1]) for p in (sampled, whole)), strict=True
    ):
        assert ours.size == pytest.approx(theirs.size, abs=1)
        np.testing.assert_allclose(ours.beta_mean, theirs.beta_mean, atol=0.03 if ours.size > 9 else 0.3)
    np.testing.assert_allclose(sampled.beta_mean[:-4], whole.beta_mean[:-4], atol=0.05)


def test_series_that_rest_at_a_ceiling_leave_the_forecasts_their_width():
    rng = np.random.default_rng(2)
    y = np.minimum(30, np.round(31 + rng.normal(size=(60, 1)) + 1.5 * rng.normal(size=(60, 6))))
    fit = OnlineVB("temporal").fit(Subject(each[:5], np.ones((5, 1))) for each in y)
    assert any("ceiling" in text for text in fit.posterior_.warnings)
    assert fit.forecast(Subject([30.0] * 5 + [np.nan], np.ones((6, 1)))).sd[-1, 0] > 0.5


def test_copies_of_a_subject_are_named_and_chance_ties_are_not():
    y = np.random.default_rng(0).normal(6, 1, (3, 2))
    copies = [Subject(y, graph=Graph.grid((2,)), locations=["a", "b"]) for _ in range(3)]
    found = OnlineVB("factor", common_space=True, resamples=19).fit(copies).posterior_
    assert any("'1' and '2'" in text and "copy" in text for text in found.warnings)
    table = lines(300)
    assert not any("copy" in text for text in fitted(table.assign(y=(table["y"] / 4).round())).warnings)


def test_a_difference_in_theta_between_groups_of_unlike_noise_is_doubted():
    rng = np.random.default_rng(0)
    for noisier, doubted in ((2, True), (1, False)):
        subjects = [
            Subject(rng.normal(0, step, (8, 20)).cumsum(0) + rng.normal(0, noise, (8, 20)), group=group)
            for group, step, noise in [("a", 0.3, 0.5), ("b", 0.9, 0.5 * noisier)] * 8
        ]
        warnings = OnlineVB("temporal").fit(subjects).posterior_.warnings
        assert any("unequal noise could explain" in text for text in warnings) == doubted
