"""The maps and the mean image, against SciPy, statsmodels and dense algebra."""

import io
import os
from pathlib import Path

import numpy as np
import pytest
from scipy import linalg, stats

from ovb import InputError, OnlineVB, Subject, read_study
from ovb.base._options import FitOptions
from ovb.population.maps import _bootstrap, _mapping, _spool, _survey
from ovb.population.maps._rows import Regression, mapped_rows
from ovb.study._subject import Design

DATA = Path(os.environ.get("OVB_TEST_DATA", "absent"))


def common(subjects, threads=1, **options):
    options = {"resamples": 99, "truncation": 1} | options
    return OnlineVB("regression", common_space=True, threads=threads, **options).fit(subjects)._common


def maps_of(subjects, **options):
    return {(each.term, each.group): each for each in common(subjects, **options).maps}


def one_visit(y, groups=None, **fixed):
    return [
        Subject(
            row[None],
            {"Intercept": [1.0]},
            group=None if groups is None else groups[i],
            fixed={name: values[i] for name, values in fixed.items()} or None,
        )
        for i, row in enumerate(y)
    ]


def test_one_visit_gives_students_and_welchs_t_at_each_location():
    rng = np.random.default_rng(0)
    y = rng.normal(0.5, 1, (20, 90)) * np.repeat([3, 1], [7, 13])[:, None]
    found = maps_of(one_visit(y))["Intercept", "all"]
    student = stats.ttest_1samp(y, 0)
    np.testing.assert_allclose([found.t, found.p, found.df], [*student, student.df], 1e-9)
    np.testing.assert_allclose([found.lower, found.upper], student.confidence_interval(), 1e-9)
    np.testing.assert_allclose(found.p_fdr, stats.false_discovery_control(student.pvalue), 1e-9)
    np.testing.assert_allclose(2 * stats.norm.sf(np.abs(found.z)), student.pvalue, 1e-9)
    assert found.subjects.tolist() == np.isfinite(y).sum(axis=0).tolist()
    found = maps_of(one_visit(y, "a" * 7 + "b" * 13), reference="b")["Intercept", "a - b"]
    welch = stats.ttest_ind(y[:7], y[7:], equal_var=False)
    np.testing.assert_allclose(found.t, welch.statistic, 1e-9)
    assert (found.df <= welch.df + 1e-9).all() and found.df.min() >= 6 - 1e-9
    # With the true variances, Satterthwaite's rule gives 6.7.
    assert np.median(found.df) == pytest.approx(6.7, abs=0.3) and found.df.max() < 7


def test_a_small_group_that_varies_far_more_is_named():
    y = np.random.default_rng(0).normal(size=(30, 60))
    assert not common(one_visit(y, "a" * 8 + "b" * 22)).warnings
    y[:8] *= 3
    (warning,) = common(one_visit(y, "a" * 8 + "b" * 22)).warnings
    assert "unequal variances: 'a' has under 15 subjects" in warning


def test_two_eyes_of_a_person_get_the_paired_test_and_share_their_signs():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(2, 9, 30)) + 4 * rng.normal(size=(9, 30))
    eyes = one_visit(y.reshape(18, 30), "a" * 9 + "b" * 9)
    for place, eye in enumerate(eyes):
        eye.name, eye.nested_in = f"{place % 9} {eye.group}", f"person {place % 9}"
    found = maps_of(eyes[::-1])["Intercept", "b - a"]
    paired = stats.ttest_rel(y[1], y[0])
    np.testing.assert_allclose([found.t, found.p], paired, 1e-8)
    signs = _bootstrap.Signs(list("012345678"), 99, 0).sums(np.eye(9, dtype=np.float32))
    largest = np.abs(stats.ttest_1samp(signs[:, :, None] * (y[1] - y[0])[:, None], 0).statistic).max(axis=1)
    np.testing.assert_allclose(found.maxima, np.sort(_bootstrap.squared_z(largest**2, 8)), 1e-3)


def test_a_fixed_term_gives_least_squares_with_the_hc2_variance():
    from statsmodels.regression.linear_model import OLS

    rng = np.random.default_rng(1)
    y, age = rng.normal(size=(15, 4)), rng.lognormal(size=15) + 2000
    found = maps_of(one_visit(y, age=age))["age", "all"]
    fits = [OLS(column, np.c_[np.ones(15), age]).fit(cov_type="HC2") for column in y.T]
    np.testing.assert_allclose(
        [found.estimate, found.se], np.array([[f.params[1], f.bse[1]] for f in fits]).T, 1e-6
    )


def _uneven(rng, count=14, locations=40):
    """Some nests hold a subject of each group."""
    subjects = []
    for i in range(count):
        times = np.sort(rng.uniform(0, 3, rng.integers(1, 5)))
        y = rng.normal(size=(len(times), locations)) + 2 * rng.normal(size=locations) + times[:, None]
        y[:, 34:][rng.random((len(times), locations - 34)) < 0.2] = np.nan
        design = {"Intercept": np.ones(len(times)), "time": times}
        fixed = {"age": rng.normal()}
        names = {"name": f"s{i:02}", "group": "ab"[i % 2], "nested_in": f"s{i - (i % 6 == 1):02}"}
        subjects.append(Subject(y, design, times=times, fixed=fixed, **names))
    return subjects


def _dense(subjects, location, ratio, contrast, signs):
    """Least squares at a location: the estimate, the nests' scores, df, and each resample's refitted t."""
    xs, ys = [], []
    for subject in subjects:
        seen = np.isfinite(subject.y[:, location])
        own = np.kron([subject.group == "a", subject.group == "b"], subject.design.table[:, 0])
        root = np.linalg.inv(np.linalg.cholesky(np.eye(seen.sum()) + ratio))
        xs.append(root @ np.c_[own, subject.design.fixed[:, 0]][seen])
        ys.append(root @ subject.y[seen, location])
    x, y = np.concatenate(xs), np.concatenate(ys)
    nests = np.unique([each.nested_in for each in subjects], return_inverse=True)[1]
    owners = np.repeat(np.eye(nests.max() + 1)[:, nests], [len(each) for each in ys], axis=1)
    weights, residual = contrast @ np.linalg.pinv(x), np.eye(len(x)) - x @ np.linalg.pinv(x)
    scores = (owners * weights) @ residual
    scores *= np.sqrt(owners @ weights**2 / np.maximum((scores**2).sum(axis=1), 1e-300))[:, None]
    gram = scores @ scores.T
    null = x @ linalg.null_space(contrast[None])
    fitted = null @ np.linalg.lstsq(null, y)[0]
    resampled = fitted[:, None] + (y - fitted)[:, None] * (owners.T @ signs)
    t = weights @ resampled / np.linalg.norm(scores @ resampled, axis=0)
    return weights @ y, scores @ y, np.trace(gram) ** 2 / np.sum(gram**2), t


CONTRASTS = {("time", "b - a"): np.array([0, -1, 0, 1, 0]), ("age", "all"): np.array([0, 0, 0, 0, 1])}


def test_the_local_part_matches_dense_algebra_and_a_refit_for_each_resample(monkeypatch):
    monkeypatch.setattr(_mapping, "_working_ratio", lambda *_: 3.0)
    monkeypatch.setattr(_bootstrap, "_NEGLIGIBLE", 1e-12)
    subjects = _uneven(np.random.default_rng(2), 18)
    options = FitOptions(model="regression", resamples=99)
    posterior = OnlineVB("regression", common_space=True, resamples=19).fit(subjects).posterior_
    survey = _survey.take_survey(subjects, io.BytesIO())
    regression = Regression.of(survey, posterior.populations[0], posterior.subjects)
    regression.influence[:] = 0
    rows = [row._replace(value=0) for row in mapped_rows(survey, regression, posterior.effects, ())]
    made = _mapping.Maps(survey, regression, rows, np.ones((2, 40), bool), options).made(1, lambda _: None)
    maps = {(each.term, each.group): each for each in made}
    nests = sorted({each.nested_in for each in subjects})
    signs = _bootstrap.Signs(nests, 99, 0).sums(np.eye(len(nests), dtype=np.float32))
    for key, contrast in CONTRASTS.items():
        dense = [_dense(subjects, k, 3, contrast, signs) for k in range(40)]
        estimates, scores, df, t = map(np.array, zip(*dense, strict=True))
        found = maps[key]
        np.testing.assert_allclose(
            [found.estimate, found.se], [estimates, np.linalg.norm(scores, axis=1)], 1e-7
        )
        assert (found.df <= df + 1e-9).all() and np.median(found.df / df) > 0.7
        maxima = _bootstrap.squared_z(t**2, found.df[:, None]).max(axis=0)
        np.testing.assert_allclose(found.maxima, np.sort(maxima), 1e-3)


def test_a_map_is_its_row_plus_least_squares_on_the_departures(monkeypatch):
    monkeypatch.setattr(_mapping, "_working_ratio", lambda *_: 3.0)
    subjects = _uneven(np.random.default_rng(2), 18, locations=34)
    fit = OnlineVB("regression", common_space=True, resamples=19).fit(subjects)
    rows = {(row.term, row.group): row for row in fit.posterior_.effects}
    influence = fit.posterior_.populations[0].influence.values
    for subject in subjects:
        subject.y = subject.y - subject.y.mean(axis=1, keepdims=True)
    for key, contrast in CONTRASTS.items():
        assert np.linalg.norm(influence @ contrast) == pytest.approx(rows[key].se)
        dense = [_dense(subjects, k, 3, contrast, np.ones((15, 1)))[:2] for k in range(34)]
        estimates, scores = map(np.array, zip(*dense, strict=True))
        found = fit.effect_maps_[key]
        np.testing.assert_allclose(found.estimate, rows[key].estimate + estimates, 1e-7)
        np.testing.assert_allclose(found.se, np.linalg.norm(scores + influence @ contrast, axis=1), 1e-7)


def test_dropout_that_follows_the_level_leaves_the_map_of_slopes_unbiased():
    rng, subjects = np.random.default_rng(0), []
    for i in range(120):
        times = np.arange(10) / 2
        y = rng.normal(-0.5, 0.7) * times[:, None] + rng.normal(size=20) + rng.normal(0, 1, (10, 20))
        fallen = np.flatnonzero(y.mean(axis=1) < y[0].mean() - 1.5)
        end = fallen[0] + 1 if i % 2 and len(fallen) else 10
        design = {"Intercept": np.ones(end), "time": times[:end]}
        subjects.append(Subject(y[:end], design, times=times[:end], group="ab"[i % 2]))
    found = maps_of(subjects)["time", "b - a"]
    assert found.p_fwe.min() > 0.05 and abs(found.estimate.mean()) < 0.25  # least squares alone gives 0.5


def test_resamples_of_two_groups_are_welchs_t_of_flipped_residuals():
    y = np.random.default_rng(9).normal(size=(17, 50))
    found = maps_of(one_visit(y, "a" * 6 + "b" * 11))["Intercept", "b - a"]
    signs = _bootstrap.Signs([str(i + 1) for i in range(17)], 99, 0).sums(np.eye(17, dtype=np.float32))
    flipped = signs[:, :, None] * (y - y.mean(axis=0))[:, None]
    t = stats.ttest_ind(flipped[:6], flipped[6:], equal_var=False).statistic
    largest = _bootstrap.squared_z(t**2, found.df).max(axis=1)
    np.testing.assert_allclose(found.maxima, np.sort(largest), 1e-4)
    counted = (1 + (largest[:, None] >= _bootstrap.squared_z(found.t**2, found.df)).sum(axis=0)) / 100
    np.testing.assert_allclose(found.p_fwe, np.maximum(counted, found.p))


def test_order_blocks_tiles_and_threads_change_nothing(monkeypatch):
    rng = np.random.default_rng(3)
    subjects = _uneven(rng)
    for subject in subjects:  # each has its own units, in its own order
        own = rng.permutation(40)[:35]
        subject.y, subject.locations = subject.y[:, own], [f"u{unit}" for unit in own]
    whole = common(subjects)
    monkeypatch.setattr(_survey, "BLOCK_VALUES", 300)
    monkeypatch.setattr(_spool, "_TILE_VALUES", 100)
    monkeypatch.setattr(_bootstrap, "_SLAB", 3)
    parts = common(subjects[::-1], threads=2)
    assert parts.space.units == [f"u{unit}" for unit in range(40)]
    np.testing.assert_allclose(parts.mean_image.average, whole.mean_image.average, 1e-9)
    for ours, theirs in zip(parts.maps, whole.maps, strict=True):
        np.testing.assert_allclose([ours.estimate, ours.se], [theirs.estimate, theirs.se], 1e-7)
        np.testing.assert_allclose(ours.maxima, theirs.maxima, 1e-3)


def test_a_location_with_too_little_is_marked_and_a_tiny_study_is_not_overconfident():
    y = np.random.default_rng(4).normal(1000, 1, (8, 5))
    y[2:, 0], y[2:4, 1], y[:, 2] = np.nan, np.nan, 7.1
    maps = maps_of(one_visit(y, "aaaabbbb"), resamples=4000)
    assert np.isnan(maps["Intercept", "b - a"].p_fwe).tolist() == [True, True, True, False, False]
    assert maps["Intercept", "b - a"].subjects.tolist() == [2, 6, 8, 8, 8]
    assert np.isnan(maps["Intercept", "b"].estimate).tolist() == [True, False, True, False, False]
    assert np.nanmin(maps["Intercept", "b"].p_fwe) == pytest.approx(2 / 16, abs=0.02)  # of 16 sets of signs
    assert "no map of 'Intercept'" in common(one_visit(y[:2])).warnings[0]


def test_a_term_that_is_collinear_with_the_groups_is_mapped_apart_from_them():
    y = np.random.default_rng(5).normal(size=(12, 3))
    maps = maps_of(one_visit(y, "ab" * 6, treated=[0.0, 1.0] * 6))
    np.testing.assert_allclose(maps["treated", "all"].t, maps["Intercept", "b - a"].t)


def test_labels_and_voxel_covariates_are_each_locations_own():
    rng, subjects = np.random.default_rng(6), []
    for i in range(12):
        labels = (np.arange(6) >= 2 + i % 2 * 2).astype(np.int32)  # two locations differ between subjects
        covariate = rng.normal(np.arange(6), 1, (1, 1, 6))
        y = 10.0 * labels + 2 * covariate[0] + rng.normal(0, 0.01, 6)
        subjects.append(Subject(y, Design(("bone", "cartilage", "c"), np.eye(2)[None], labels, covariate)))
    found = common(subjects)
    bone, cartilage, slope = (each.estimate for each in found.maps)
    np.testing.assert_allclose(bone, [0, 0, 0, 0, np.nan, np.nan], atol=0.05)
    np.testing.assert_allclose(cartilage, [np.nan, np.nan, 10, 10, 10, 10], atol=0.05)
    np.testing.assert_allclose(slope, 2, atol=0.02)
    assert np.abs(found.mean_image.pattern).max() < 0.02  # the design expresses all that they share


def test_the_mean_image_has_no_level_and_is_not_misled_by_masks():
    rng = np.random.default_rng(7)
    labels, truth = np.repeat([0, 1], 20).astype(np.int32), np.tile(np.linspace(-3, 3, 20), 2)
    subjects = []
    for level in np.linspace(-20, 20, 30):  # the bright subjects lack the bright locations
        y = level + 5 * labels + truth + rng.normal(0, 0.05, (2, 40))
        y[:, truth > 1] = np.nan if level > 0 else y[:, truth > 1]
        subjects.append(Subject(y, Design(("a", "b"), np.tile(np.eye(2), (2, 1, 1)), labels)))
    image = common(subjects).mean_image
    np.testing.assert_allclose(image.pattern, truth - np.average(truth, weights=image.subjects), atol=0.05)
    np.testing.assert_allclose(np.bincount(labels, image.pattern * image.subjects), 0, atol=1e-9)
    np.testing.assert_allclose(image.average, 5 * labels + truth, atol=0.05)


def test_subjects_that_share_nothing_get_no_mean_image():
    y = np.random.default_rng(8).normal(size=(10, 2000))
    assert common(one_visit(y)).mean_image.pattern.std() < 0.1 * y.mean(axis=0).std()


def test_unnamed_locations_must_be_the_same():
    with pytest.raises(InputError, match="'2' has 4 unnamed locations, but the common space has 3"):
        common([Subject(np.ones((1, 3))), Subject(np.ones((1, 4)))])


@pytest.mark.skipif(not DATA.is_dir(), reason="needs OVB_TEST_DATA")
def test_the_published_contrasts_and_tract():
    found = maps_of(read_study(DATA / "contrasts/manifest.csv", "regression", formula="1"), resamples=1000)
    (mean,) = found.values()
    assert mean.t.max() == pytest.approx(7.2547, abs=1e-4)
    assert np.nanargmax(mean.image("z").get_fdata()) == np.ravel_multi_index((21, 40, 23), (47, 56, 31))
    assert np.count_nonzero(mean.p_fdr <= 0.05) == 1870
    assert np.abs(mean.t)[mean.p_fwe <= 0.05].min() == pytest.approx(5.63, abs=0.2)
    found = maps_of(read_study(DATA / "tract/profiles.csv", "regression", formula="1 + time"))
    assert np.count_nonzero(found["Intercept", "control - MS"].p_fdr <= 0.05) >= 80
    assert ("time", "control") not in found
