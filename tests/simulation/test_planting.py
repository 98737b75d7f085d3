"""What a study can have planted in it is there, is recorded, and changes nothing else."""

import json

import numpy as np
import pandas as pd
import pytest
from command import ovb
from scipy import stats

from ovb import InputError, read_study
from ovb.simulation._files import read_simulation, write_simulation
from ovb.simulation._simulation import simulate


def values(study):
    return np.array([subject.y for subject in study.subjects()], float)


@pytest.mark.parametrize(
    ("model", "options", "released"),
    [
        ("temporal", {"draw_thetas": True}, -283.468071),
        ("spatial", {"rho": 0.8, "masks": "ragged", "missing": 0.2}, -424.810165),
        ("regression", {"atoms": True, "drift": 1, "order": "sorted"}, 75.6737286),
        ("factor", {"weights": (1, 2, 3), "noise_precision": 3}, 1350.39601),
    ],
)
def test_a_seed_gives_the_data_of_release_0_1(model, options, released):
    y = simulate(model, subjects=5, visits=3, grid=(4, 3), seed=2, **options).read(4).y
    assert np.nansum(y * np.arange(y.size).reshape(y.shape)) == pytest.approx(released, rel=1e-6)


def test_visits_shift_whole_images_in_proportion_to_the_noise():
    options = {"subjects": 1500, "grid": (40,), "trend": True, "noise_spread": 0.4, "noise_precision": 4}
    still, moved = simulate("regression", **options), simulate("regression", visit_sd=0.3, **options)
    noise = values(still) - (still.betas @ [[1] * 5, range(1, 6)])[..., None]
    assert np.mean(noise**2) == pytest.approx(1 / 4, rel=0.07)
    assert np.log(still.noise_sds).std() == pytest.approx(0.4, rel=0.06)
    assert (noise / still.noise_sds[:, None, None]).std() == pytest.approx(1, rel=0.01)
    shifts = values(moved) - values(still)
    assert np.ptp(shifts, axis=2).max() < 1e-5
    np.testing.assert_allclose(shifts[7, :, 0], moved.draw(7).shifts, atol=1e-5)
    assert (shifts[..., 0] / (2 * still.noise_sds[:, None])).std() == pytest.approx(0.3, rel=0.03)


def test_a_subgroup_lies_along_the_axis_of_least_variance():
    study = simulate("regression", subjects=4000, clusters=1, subgroup=0.3, subgroup_distance=6)
    main, apart = (study.betas[study.labels == label] for label in (0, 1))
    variances, axes = np.linalg.eigh(np.cov(main.T))
    distances = np.abs((apart.mean(axis=0) - main.mean(axis=0)) @ axes) / np.sqrt(variances)
    assert len(apart) / 4000 == pytest.approx(0.3, abs=0.02)
    assert distances == pytest.approx([6, 0, 0, 0, 0], abs=0.4)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("spatial", {"rho": 0.95, "masks": "ragged"}),
        ("spatial", {"visit_sd": 0.3, "group_shift": 2}),
        ("factor", {"trend": True, "clusters": 1}),
    ],
)
def test_true_coefficients_are_mean_levels_and_follow_the_marginals(model, options):
    options = {"clusters": 1, "visits": 3, "grid": (4, 3), "beta_sd": 0.1, "noise_precision": 1e12} | options
    study = simulate(model, subjects=600, **options)
    true = study.true_coefficients(plain=False)
    means = np.array([subject.y.mean(axis=1) for subject in study.subjects()[:20]])
    np.testing.assert_allclose(true[:20], np.linalg.lstsq(study.design, means.T)[0].T, atol=1e-5)
    law = study.marginals(plain=False)
    mean = law.weights @ law.means
    assert true.var(axis=0) == pytest.approx(law.weights @ (law.sds**2 + law.means**2) - mean**2, rel=0.25)
    if model == "spatial":
        assert (
            law.weights @ stats.norm.cdf(true[:, 0], law.means[:, :1], law.sds[:, :1])
        ).std() == pytest.approx(12**-0.5, rel=0.06)


def test_groups_differ_by_a_shift_or_by_their_clusters():
    study = simulate("regression", subjects=6000, trend=True, groups="3,1", group_shift="0,2", beta_sd=0.1)
    second = np.array(study.groups) == "B"
    assert second.mean() == pytest.approx(0.25, abs=0.02)
    apart = study.betas - study.beta_means[study.labels]
    assert apart[second].mean(axis=0) - apart[~second].mean(axis=0) == pytest.approx([0, 2], abs=0.01)
    study = simulate("temporal", subjects=6000, group_weights="4,1/0,1")
    shares = pd.Series(study.labels).groupby(list(study.groups)).mean()
    assert shares.to_dict() == pytest.approx({"A": 0.2, "B": 1}, abs=0.02)


@pytest.mark.parametrize("model", ["temporal", "spatial"])
def test_the_files_record_what_was_planted(tmp_path, model):
    sizes = "--subjects 12 --visits 3 --grid 5x4 --masks ragged --missing 0.2"
    planted = "--visit-sd 0.5 --noise-spread 0.3 --outliers 0.5 --group-weights 3,1/1,3"
    assert ovb(f"simulate {model} {sizes} {planted} --out {tmp_path}") == 0
    study, truth = read_simulation(tmp_path), pd.read_csv(tmp_path / "truth.csv")
    visits = pd.read_csv(tmp_path / "truth-visits.csv")
    assert not np.isnan(study.field_means).any()
    assert 0 < truth["outlier_time"].count() < 12
    for row, source in zip(truth.itertuples(), read_study(tmp_path / "data.csv", model), strict=True):
        subject, draw = source(), study.draw(row.Index)
        assert (subject.group, row.noise_sd) == (row.group, pytest.approx(study.noise_sds[row.Index]))
        assert np.sum(np.abs(subject.y) > 100) == pd.notna(row.outlier_time)
        if pd.notna(row.outlier_time):
            image = np.zeros((3, 20))
            image[:, draw.mask.ravel()] = draw.subject.y
            assert abs(image[int(row.outlier_time) - 1, int(row.outlier_location) - 1]) > 100
        own = visits[visits["subject"] == row.subject]
        np.testing.assert_allclose(own[["shift", "field_mean"]].T, [draw.shifts, draw.field_means])
    np.testing.assert_allclose(truth.filter(like="level."), study.true_coefficients(plain=False))
    groups = json.loads((tmp_path / "truth.json").read_text())["groups"]
    assert [group["weights"] for group in groups] == [[0.75, 0.25], [0.25, 0.75]]


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("spatail", {}, "one of temporal"),
        ("temporal", {"group_shift": 1}, "no coefficients"),
        ("factor", {"subgroup": 0.3}, "set beta_sd"),
        ("spatial", {"group_shift": "1,2"}, "1 or 5 numbers"),
        ("spatial", {"group_weights": "1,2/3"}, "2 numbers for each"),
    ],
)
def test_what_cannot_be_planted_is_refused(model, options, message):
    with pytest.raises(InputError, match=message):
        simulate(model, **options)


def test_a_patch_and_an_anatomy_lie_where_the_truth_says(tmp_path):
    common = {
        "subjects": 6,
        "visits": 3,
        "grid": (12, 10, 6),
        "trend": True,
        "masks": "shared",
        "groups": "1,1",
    }
    bare, study = (simulate("spatial", **common, **more) for more in ({}, {"patch": "0,2", "anatomy": 3}))
    added, in_b = values(study) - values(bare), np.array(study.groups) == "B"
    shared = added[~in_b][0, 0]
    assert (shared.mean(), shared.std()) == pytest.approx((0, 3), abs=1e-5)
    ball = json.loads((write_simulation(study, tmp_path).parent / "truth.json").read_text())["patch"]
    inside = (
        np.linalg.norm(np.argwhere(study.draw(0).mask)[:, ::-1] - ball["centre"], axis=1) <= ball["radius"]
    )
    assert 0 < inside.sum() == ball["voxels"]
    assert added == pytest.approx(shared + 2 * np.einsum("i,t,k->itk", in_b, [1, 2, 3], inside), abs=1e-5)
    assert (study.betas - bare.betas)[:, 1] == pytest.approx(2 * in_b * inside.mean())


@pytest.mark.parametrize("grid", [(12, 10), (40,), (8, 8, 4)])
def test_subtypes_are_shifted_in_regions_of_their_own_and_have_one_mean(grid, tmp_path):
    options = {"subjects": 12, "visits": 3, "grid": grid, "trend": True, "order": "sorted"}
    study = simulate("regression", subtypes=3, subtype_shift="0,-2", **options)
    added = values(study) - values(simulate("regression", **options))
    inside = study.regions[study.subtypes]
    assert set(study.subtypes) == {0, 1, 2} and study.regions.sum(axis=0).max() == 1
    np.testing.assert_allclose(added.mean(axis=2), 0, atol=1e-5)
    for own, region in zip(added, inside, strict=True):
        np.testing.assert_allclose(
            own[:, region].mean(axis=1) - own[:, ~region][:, 0], [-2, -4, -6], atol=1e-4
        )
    write_simulation(study, tmp_path)
    assert pd.read_csv(tmp_path / "truth.csv")["subtype"].tolist() == study.subtypes.tolist()
    assert np.array_equal(values(read_simulation(tmp_path)), values(study))
