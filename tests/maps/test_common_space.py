"""`--common-space`, from files to files."""

import json
import pickle
import shutil
from collections import Counter
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from command import contents, numbers, ovb

from ovb import Graph, InputError, OnlineVB, Subject, read_study
from ovb.data._manifest import Manifest
from ovb.inference._online import StructuredStream
from ovb.runs._shard_jobs import fit_shard, merge_shards, start_shards

AFFINE = np.array([[-2.0, 0, 0, 8], [0, 3, 0, -6], [0, 0, 4, -4], [0, 0, 0, 1]])
SHAPE, PATCH = (8, 6, 5), (1, 4, 3)  # the patch is at 6, 6, 8 mm: on the right
FIT = "fit data.csv --model regression --formula 1 --common-space --resamples 99"


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("ovb.runs._result.draw_all", lambda *_: [])
    monkeypatch.setattr("ovb.output._effect_maps._DRAWN", 0)


def images(count=16):
    """Every third subject is stored in another axis order, and each has its own mask."""
    rng, rows = np.random.default_rng(0), []
    anatomy = 3 * rng.normal(size=SHAPE)
    for i in range(count):
        y, mask = anatomy + rng.normal(size=SHAPE), np.ones(SHAPE, np.uint8)
        y[PATCH] += 9 * (i % 2)
        mask[7, 0, 0], mask[7, 1, 0], mask[0, 0, i % 5] = 0, i < 2, 0
        for name, values in ((f"y{i}.nii", y), (f"m{i}.nii", mask)):
            image = nib.Nifti1Image(values, AFFINE)
            (image.as_reoriented([[2, -1], [0, 1], [1, -1]]) if i % 3 == 2 else image).to_filename(name)
        rows.append((f"s{i}", "ab"[i % 2], f"y{i}.nii", f"m{i}.nii"))
    table = pd.DataFrame(rows, columns=["subject", "group", "image", "mask"])
    table.to_csv("data.csv", index=False)
    return table


def written(folder):
    return {path.name: content for path, content in contents(f"{folder}/effect-maps").items()}


def test_images_give_files_in_register_and_a_peak_in_millimetres(monkeypatch, capsys):
    monkeypatch.setattr("ovb.output._effect_maps._DRAWN", 1)
    images()
    assert ovb(f"{FIT} --out fit") == 0
    assert "6.0, 6.0, 8.0 mm" in capsys.readouterr().out
    index = pd.read_csv("fit/effect-maps/index.csv")
    assert list(index)[:7] == ["term", "group", "estimate", "se", "z", "p_fdr", "p_fwe"]
    assert index["group"].tolist() == ["all", "a", "b", "b - a"]
    found = {name: nib.load(f"fit/effect-maps/{index[name][3]}") for name in ("p_fwe", "subjects")}
    np.testing.assert_array_equal(found["p_fwe"].affine, AFFINE)
    p = found["p_fwe"].get_fdata()
    assert np.argwhere(p <= 0.05).tolist() == [list(PATCH)]
    assert np.argwhere(np.isnan(p)).tolist() == [[7, 0, 0], [7, 1, 0]]
    assert found["subjects"].get_fdata()[7, 1, 0] == 2
    assert "6.0, 6.0, 8.0 mm" in Path("fit/report.html").read_text("utf-8")
    record = json.loads(Path("fit/run.json").read_text())
    assert record["metrics"]["map.04-Intercept-b-minus-a.fwe"] == 1
    assert "figures/map-04-Intercept-b-minus-a.png" in record["figures"]
    assert ovb("fit data.csv --model regression --formula 1 --out fit") == 0
    assert not Path("fit/effect-maps").exists()


def test_another_grid_is_refused_before_any_work(capsys):
    images(6)
    for name in ("y4.nii", "m4.nii"):
        nib.Nifti1Image(np.ones(SHAPE), AFFINE + np.eye(4, k=3)).to_filename(name)
    assert ovb(f"{FIT} --out fit") == 2
    message = capsys.readouterr().err
    assert "subject 's4' is not on the grid of subject 's0'" in message
    assert "resample" in message
    assert not Path("fit").exists()


def test_two_passes_and_shards_give_the_maps(monkeypatch):
    images()
    reads, read = Counter(), Manifest.read
    monkeypatch.setattr(Manifest, "read", lambda self, index: reads.update([index]) or read(self, index))
    settings = {"model": "regression", "formula": "1", "common_space": True, "resamples": 99}
    data, start, shards = Path("data.csv"), Path("start"), [Path("one"), Path("two")]
    start_shards(data, settings, start)
    for index, shard in enumerate(shards):
        fit_shard(data, settings, start, index, 2, shard)
    assert set(reads.values()) == {2}
    merge_shards(data, settings, start, shards, Path("merged"))
    assert ovb(f"{FIT} --out whole") == 0
    assert written("merged") == written("whole")
    np.testing.assert_allclose(
        *(pd.read_csv(f"{out}/subjects.csv")["Intercept"] for out in ("merged", "whole")), atol=1e-3
    )


def test_a_stopped_fit_resumes_and_a_grown_one_says_what_it_needs(monkeypatch, capsys):
    table = images()
    assert ovb(f"{FIT} --out whole") == 0
    with monkeypatch.context() as patch:
        patch.setattr("ovb.storage._checkpoints._CHECKPOINT_SECONDS", 0)
        patch.setattr(StructuredStream, "conclude", lambda self: 1 / 0)
        assert ovb(f"{FIT} --out stopped") == 1
    assert {path.name for path in Path("stopped").rglob("*.*")} - {".lock"} == {"checkpoint.npz"}
    assert ovb(f"{FIT} --resume --out stopped") == 0
    table[:10].to_csv("data.csv", index=False)
    assert ovb(f"{FIT} --out grown") == 0
    table[1:].to_csv("data.csv", index=False)
    assert ovb(f"{FIT} --resume --out grown") == 2
    assert "1 are absent, such as 's0'" in capsys.readouterr().err
    table.to_csv("data.csv", index=False)
    shutil.move("y0.nii", "away")
    assert ovb(f"{FIT} --resume --out grown") == 2
    assert "needs the earlier subjects' images" in capsys.readouterr().err
    shutil.move("away", "y0.nii")
    assert ovb(f"{FIT} --resume --out grown") == 0
    assert "starts again" in capsys.readouterr().err
    for folder in ("stopped", "grown"):
        assert (written(folder), numbers(folder)) == (written("whole"), numbers("whole"))


def units(coordinates):
    rng, shared = np.random.default_rng(1), np.sin(np.arange(12))
    rows = [
        (f"s{i}", time, f"u{k}", k % 4, k // 4, level + 4 * shared[k] + time * (k == 5) + rng.normal(0, 0.3))
        for i, level in enumerate(rng.normal(size=14))
        for time in range(2 + i % 3)
        for k in range(12 - (i > 1))
    ]
    table = pd.DataFrame(rows, columns=["subject", "time", "unit", "unit_x", "unit_y", "y"])
    return table if coordinates else table.drop(columns=["unit_x", "unit_y"]), 4 * shared


@pytest.mark.parametrize("coordinates", [False, True])
def test_a_long_table_gives_a_row_for_each_unit(coordinates, monkeypatch):
    monkeypatch.setattr("ovb.output._effect_maps._DRAWN", 1)
    units(coordinates)[0].to_csv("data.csv", index=False)
    Path("fit.yaml").write_text("model: regression\nformula: 1 + time\ncommon_space: true\n")
    assert ovb("fit data.csv --config fit.yaml --out fit") == 0
    table = pd.read_csv("fit/effect-maps/units.csv")
    assert list(table)[:9] == ["term", "group", "unit", "subjects", "estimate", "se", "p", "p_fdr", "p_fwe"]
    slopes = table[table["term"] == "time"].set_index("unit")
    assert slopes.index[slopes["p_fwe"] <= 0.05].tolist() == ["u5"]
    assert slopes.loc["u11"].dropna().to_dict() == {"term": "time", "group": "all", "subjects": 2}
    assert Path("fit/figures/map-02-time-all.png").exists()
    pd.testing.assert_frame_equal(
        OnlineVB.load("fit/posterior.npz").tables()["units"], table, check_dtype=False
    )


def test_the_mean_image_fills_in_what_a_subject_lacks():
    table, shared = units(False)
    study = read_study(table[table["unit"] != "u5"], "regression", formula="1")
    fit = pickle.loads(pickle.dumps(OnlineVB("regression", common_space=True).fit(study)))
    assert fit.posterior_.shared["noise_precision"].mean == pytest.approx(1 / 0.3**2, rel=0.25)
    names, y = ["u8", "u1", "u2", "u0", "new"], np.r_[1 + shared[[8, 1, 2]], np.nan, np.nan]
    new = Subject(y[None], {"Intercept": [1.0]}, locations=names)
    np.testing.assert_allclose(fit.infer(new).fitted[0, :4], 1 + shared[[8, 1, 2, 0]], atol=0.2)
    assert np.isfinite(fit.infer(new).fitted).all()
    assert fit.mean_image_["u8"] - fit.mean_image_["u0"] == pytest.approx(shared[8], abs=0.2)
    with pytest.raises(InputError, match="call fit"):
        fit.partial_fit(new)


@pytest.mark.parametrize(
    ("model", "plain"),
    [("regression", False), ("spatial", False), ("temporal", False), ("factor", False), ("spatial", True)],
)
def test_the_mean_image_reaches_every_models_forecasts_and_maps(model, plain):
    rng, graph = np.random.default_rng(2), Graph.grid((12,))
    pattern, design = 30 * np.sin(np.arange(12)), {"Intercept": np.ones(4)}
    y = pattern + rng.normal(size=(13, 4, 12)) + rng.normal(size=(13, 1, 1))
    subjects = [Subject(each, design, graph=graph) for each in y[1:]]
    fit = OnlineVB(model, plain=plain, common_space=True, resamples=19, factors=1).fit(subjects)
    hidden = np.logical_or.outer(np.arange(4) == 3, np.arange(12) > 7)
    for given in (np.where(hidden, np.nan, y[0]), np.full((4, 12), np.nan)):
        forecast = fit.forecast(Subject(given, design, graph=graph))
        assert np.abs(forecast.mean - y[0]).max() < 5
        assert forecast.sd.max() < 4
        assert np.mean((forecast.lower < y[0]) & (y[0] < forecast.upper)) > 0.85
    found = fit.infer(subjects[0])
    assert np.abs(found.fitted - y[1]).max() < 5
    if own := {"spatial": "fields", "temporal": "walks"}.get(model):
        assert np.corrcoef(getattr(found, own)[0], pattern)[0, 1] > 0.99


def test_predict_uses_the_mean_image_and_doubts_a_unit_that_nobody_had():
    table, shared = units(False)
    table[table["unit"] != "u5"].to_csv("data.csv", index=False)
    assert ovb(f"{FIT} --out fit") == 0
    y = np.r_[1 + shared[:3], np.full(3, np.nan)]
    new = pd.DataFrame({"subject": "new", "time": 0, "unit": [f"u{k}" for k in range(6)], "y": y})
    new.to_csv("new.csv", index=False)
    assert ovb("predict fit new.csv --out next") == 0
    found = pd.read_csv("next/predictions.csv").set_index("unit")
    np.testing.assert_allclose(found["mean"][:2], 1 + shared[3:5], atol=0.3)
    assert found["sd"][:2].max() < 0.5
    assert found["sd"]["u5"] == pytest.approx(shared.std(), rel=0.2)


@pytest.mark.filterwarnings("ignore:y is -99")
@pytest.mark.parametrize("code", [-99, 1e9])
def test_a_stray_code_does_not_reach_the_others_through_the_mean_image(code):
    table, _ = units(False)
    spoilt = table.assign(y=table["y"].mask(table.index == 40, code))
    clean, found = (
        OnlineVB("regression", common_space=True, resamples=19).fit(
            read_study(each, "regression", formula="1")
        )
        for each in (table, spoilt)
    )
    np.testing.assert_allclose(found.mean_image_, clean.mean_image_, atol=0.05)
    assert [each.subject for each in found.posterior_.outliers] == ["s1"]


def test_forecasts_follow_a_growing_fit_and_not_the_subjects_asked_before():
    rng, design = np.random.default_rng(3), {"Intercept": np.ones(2)}
    subjects = [
        Subject(rng.normal(size=(2, 6 + i % 2)), design, graph=Graph.grid((6 + i % 2,))) for i in range(8)
    ]
    fit = OnlineVB("spatial").fit(subjects[:6])
    fit.forecast(subjects[0])
    fit.partial_fit(subjects[6]).forecast(subjects[1])
    fresh = OnlineVB("spatial").fit(subjects[:7])
    np.testing.assert_array_equal(fit.forecast(subjects[7]).sd, fresh.forecast(subjects[7]).sd)
