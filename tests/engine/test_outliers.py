"""The outlier rule: what it sets aside, what it only names, and what it leaves alone."""

import re

import numpy as np
import pandas as pd
import pytest

from ovb import Graph, OnlineVB, Subject, predict, read_study
from ovb.base._options import FitOptions
from ovb.models._model import model_of
from ovb.models._outliers import NAMED, STRAY
from ovb.simulation._simulation import simulate


def steady(locations=1, subjects=30, visits=8, seed=0):
    """(subjects, visits, locations) of about 25, give or take 1.5."""
    rng = np.random.default_rng(seed)
    return rng.normal(25, 1, (subjects, 1, 1)) + rng.normal(0, 1, (subjects, visits, locations))


def verdicts(y, times=None, design=None, model="regression"):
    """By (subject, visit). A forecast must come to the same ones as the fit."""
    times = np.tile(np.arange(y.shape[1], dtype=float), (len(y), 1)) if times is None else times
    design = np.stack([np.ones_like(times), times], axis=2) if design is None else design
    subjects = [Subject(*each[:2], times=each[2]) for each in zip(y, design, times, strict=True)]
    model = model_of(FitOptions(model=model))
    summaries = model.stacked([model.summarise(each, model.unanchored()) for each in subjects])
    fences, study = model._screened(summaries)
    found = {each[:2]: each.verdict for each in study.suspects}
    alone = {(i, each.visit): each.verdict for i, s in enumerate(subjects) for each in fences.suspects(s)}
    assert alone == found
    return found


@pytest.fixture(params=[1, 2, 40])
def y(request):
    return steady(request.param)


@pytest.mark.parametrize("model", ["regression", "temporal"])
def test_codes_and_slips_are_set_aside_wherever_they_stand(y, model):
    assert not verdicts(y, model=model)
    y[0, 0, 0] = 9999
    y[1, -2:, 0] = -99  # a code does not confirm itself
    y[2, -1, 0] *= 10
    y[3, 3, 0] = 100
    y[4, 4:6, 0] = -1234
    stray = [(0, 0), (1, 6), (1, 7), (2, 7), (3, 3), (4, 4), (4, 5)]
    assert verdicts(y, model=model) == dict.fromkeys(stray, STRAY)


@pytest.mark.parametrize("eyes", [1, 5])
@pytest.mark.parametrize("visits", [slice(-2, None), slice(3, 5), slice(-1, None)])
def test_a_collapse_is_never_set_aside(y, visits, eyes):
    y[:eyes, visits] = np.round(y[:eyes, visits] - 15)
    found = verdicts(y)
    if visits.start == -1:  # nothing confirms it yet
        assert found == {(eye, 7): NAMED for eye in range(eyes)}
    else:
        assert not found


def test_a_code_does_not_take_its_subjects_collapse_with_it():
    y = steady(40)
    y[0, -2:, :3] -= 20
    y[0, 2, 9] = -99
    assert verdicts(y) == {(0, 2): STRAY}


def test_a_slip_among_ordinary_values_is_told_by_its_neighbours():
    y = steady() + np.linspace(0, 100, 30)[:, None, None]
    y[20, 3] = y[20, -1] = 40
    assert verdicts(y) == {(20, 3): STRAY, (20, 7): NAMED}


def test_what_the_design_explains_stays(y):
    times = np.tile(np.arange(8.0), (30, 1))
    times[0, -1] = 60
    slopes = np.random.default_rng(0).normal(2, 0.5, (30, 1))
    assert not verdicts(y + (slopes * times)[..., None], times)
    dose = np.zeros((30, 8))
    dose[np.arange(6), np.arange(1, 7)] = np.arange(1, 7)
    assert not verdicts(y + 50 * dose[..., None], design=np.stack([np.ones_like(dose), dose], axis=2))
    y[::2, 3] += 80  # a challenge, in one arm
    assert not verdicts(y)


def test_subjects_who_lie_far_out_together_are_a_cluster():
    y = steady(subjects=100, visits=1)
    y[:10] += 60
    assert not verdicts(y)


@pytest.mark.parametrize("locations", [1, 30])
def test_the_tail_of_a_skewed_law_stays_but_a_code_in_it_goes(locations):
    for seed in range(5):
        y = np.random.default_rng(seed).lognormal(0, 1.5, (100, 5, locations))
        y[7, 2, 0] = -99
        assert [place for place, verdict in verdicts(y).items() if verdict == STRAY] == [(7, 2)]


@pytest.mark.parametrize("model", ["regression", "spatial", "factor", "temporal"])
def test_a_gross_voxel_goes_alone_and_the_fit_is_that_without_it(model):
    study = simulate(model, subjects=16, visits=6, grid=(6, 6), clusters=1).subjects()
    study[9].y[2, 17] = np.nan
    clean = OnlineVB(model).fit(study)
    expected = clean.forecast(study[9]).mean
    study[9].y[2, 17] = 5000
    fit = OnlineVB(model).fit(study)
    assert [(*each[:3], each.whole_visit) for each in fit.posterior_.outliers] == [
        (study[9].name, 2, 17, False)
    ]
    np.testing.assert_allclose(fit.posterior_.beta_mean, clean.posterior_.beta_mean, atol=0.01)
    np.testing.assert_allclose(fit.forecast(study[9]).mean, expected, atol=0.05)


@pytest.mark.parametrize("model", ["regression", "temporal"])
def test_keep_names_the_suspects_and_each_way_says_what_the_other_gives(y, model):
    y[3, 0, 0] = 9999
    subjects = [Subject(each, np.ones((8, 1)), coefficients=["level"]) for each in y]
    auto, keep = (OnlineVB(model, outliers=way).fit(subjects).posterior_ for way in ("auto", "keep"))
    assert auto.outliers == keep.suspects and len(auto.outliers) == 1
    assert not auto.suspects and not keep.outliers
    assert auto.effects[0].estimate == pytest.approx(25, abs=0.5) and keep.effects[0].estimate > 25.8
    for one, other in ((auto, keep), (keep, auto)):
        said, effect = re.search(r"to about (\S+)", " ".join(one.warnings))[1], other.effects[0]
        if model == "regression":
            assert said == f"{effect.estimate:.3g}"
        else:  # the walks' effects depend on the clusters' thetas, which are not refitted
            assert float(said) == pytest.approx(effect.estimate, abs=0.1 * effect.se + 0.05)


@pytest.mark.parametrize(("model", "common"), [("regression", False), ("spatial", False), ("spatial", True)])
def test_a_floor_is_said(model, common):
    values = steady(1 if model == "regression" else 16)
    for floor, said in ((23.5, True), (0, False)):
        graph = Graph.grid((values.shape[2],))
        subjects = [Subject(np.maximum(each, floor), np.ones((8, 1)), graph=graph) for each in values]
        warnings = OnlineVB(model, common_space=common, resamples=19).fit(subjects).posterior_.warnings
        assert any("equal 23.5" in text and "floor" in text for text in warnings) == said


def test_a_stray_visit_does_not_make_its_subject_a_noisy_one():
    study = simulate("temporal", subjects=20, visits=8, grid=(30,), thetas=(10,), visit_sd=1).subjects()
    study[3].y[4] = 9999
    found = OnlineVB("temporal").fit(study).posterior_
    assert [(each.visit, each.whole_visit) for each in found.outliers] == [(4, True)]
    assert found.noise_sd is None and len(found.clusters) == 1


def test_predict_names_what_it_sets_aside_and_what_it_doubts():
    index = pd.MultiIndex.from_product([range(30), range(8)], names=["subject", "time"])
    table = pd.DataFrame({"y": steady().ravel()}, index).reset_index()
    fit = OnlineVB("regression").fit(read_study(table, "regression", formula="1 + time"))
    new = table[table["subject"] < 2].copy()
    new.loc[[2, 7, 14, 15], "y"] = 2500, np.nan, 8, np.nan
    found = predict(fit, new)
    assert any("set aside: 2500 at subject '0' at time 2" in note for note in found.notes)
    assert any("kept: 8 at subject '1' at time 6" in note for note in found.notes)
    assert found.predictions["mean"].iloc[0] == pytest.approx(25, abs=3)
