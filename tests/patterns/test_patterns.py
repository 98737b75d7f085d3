"""Patterns as coefficients of a fit."""

from pathlib import Path

import nibabel
import numpy as np
import pandas as pd
import pytest
from command import ovb

from ovb import OnlineVB, Subject
from ovb.runs._shard_jobs import fit_shard, merge_shards, start_shards
from ovb.study._graph import Graph

K = 48
HALVES = np.where(np.arange(K) < K // 2, 1.0, -1.0)
QUARTERS = np.roll(HALVES, K // 4)
GRAPH = Graph.grid(np.ones(K, bool))


def subject(number, level=0.0, change=0.0, lasting=0.0, gaps=False):
    """Even and odd subjects have opposite scores. `lasting` is the SD of a level along QUARTERS."""
    rng = np.random.default_rng(number)
    times = 3 + np.cumsum(rng.uniform(0.5, 1.5, 4))
    sign = (-1) ** number
    y = np.sin(np.arange(K)) + rng.normal(10, 1) + rng.normal(0, 0.3, K) + rng.normal(0, 0.3, (4, K))
    y += sign * level * HALVES + (sign * change * (times[:, None] - 4) + lasting * rng.normal()) * QUARTERS
    if gaps:
        y[:, (np.arange(K) - rng.integers(K)) % K < K // 4] = np.nan
    design = pd.DataFrame({"Intercept": 1.0, "time": times})
    return Subject(y, design, times=times, graph=GRAPH, name=f"s{number}")


def fitted(model="regression", patterns=1, count=40, **planted):
    subjects = [subject(number, **planted) for number in range(count)]
    return OnlineVB(model, patterns=patterns, common_space=True, resamples=19, threads=1).fit(subjects)


def scores(fit, name):
    return fit.posterior_.beta_mean[:, fit.posterior_.coefficients.index(name)]


@pytest.mark.parametrize(("model", "gaps"), [("regression", True), ("spatial", False)])
def test_scores_are_the_planted_sizes_and_a_new_subject_finds_its_subtype(model, gaps, tmp_path):
    fit = fitted(model, level=1.0, change=0.4, gaps=gaps)
    clusters = fit.posterior_.membership.argmax(axis=1)
    assert clusters.tolist() == clusters[:2].tolist() * 20 and clusters[0] != clusters[1]
    assert np.abs(scores(fit, "change pattern 1")).mean() == pytest.approx(0.4, abs=0.03)

    fit.save(tmp_path / "fit.npz")
    new = subject(101, level=1.0, change=0.4)
    truth = new.y.copy()
    new.y[-1] = np.nan
    new.y[:, :10] = np.nan
    forecast = OnlineVB.load(tmp_path / "fit.npz").forecast(new)
    assert forecast.membership.argmax() == clusters[1]
    assert np.sqrt(np.mean((forecast.mean - truth)[np.isnan(new.y)] ** 2)) < 0.55

    images = fit.tables()["patterns"].groupby(["term", "group"])["estimate"]
    slopes = images.get_group(("image of change", f"cluster {clusters[0]}"))
    np.testing.assert_allclose(slopes, 0.4 * QUARTERS, atol=0.12)


def test_a_lasting_level_along_a_pattern_of_change_is_not_read_as_change():
    fit = fitted(level=3.0, change=0.2, lasting=1.0)
    np.testing.assert_allclose(np.abs(scores(fit, "change pattern 1")), 0.2, atol=0.06)
    own = fit.tables()["subjects"]
    assert np.abs(own["change pattern 1_own"]).std() < 0.04


def test_auto_chooses_only_what_was_planted_and_a_plain_common_space_suggests_it():
    assert fitted(patterns="auto", level=0.5).posterior_.coefficients[2:] == ("level pattern 1",)
    nothing = fitted(patterns="auto").posterior_
    assert len(nothing.coefficients) == 2 and "chose none" in nothing.warnings[-1]
    assert "--patterns auto" in fitted(patterns=0, level=0.5).posterior_.warnings[-1]
    assert not fitted(patterns=0).posterior_.warnings


def test_a_stray_code_moves_neither_the_patterns_nor_its_subject():
    subjects = [subject(number, level=1.0, change=0.4) for number in range(40)]
    subjects[3].y[1, 5] = 9999
    fit = OnlineVB("regression", patterns=1, resamples=19).fit(subjects)
    assert [(each.subject, each.visit, each.location) for each in fit.posterior_.outliers] == [("s3", 1, 5)]
    np.testing.assert_allclose(np.abs(scores(fit, "change pattern 1")), 0.4, atol=0.06)
    assert np.abs(fit.forecast(subjects[3]).mean - subjects[3].y)[0].max() < 2


def test_patterns_never_see_the_groups():
    subjects = [subject(number, level=0.5) for number in range(20)]
    blind = OnlineVB("regression", patterns=2, resamples=19).fit(subjects)._common.template.patterns
    for number, each in enumerate(subjects):
        each.group = "ab"[number % 2]
    told = OnlineVB("regression", patterns=2, resamples=19).fit(subjects)._common.template.patterns
    np.testing.assert_allclose(blind.images, told.images, atol=1e-4)


def test_images_get_files_and_shards_and_a_resumed_fit_the_same_patterns(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("ovb.runs._result.draw_all", lambda *_: [])
    for module in ("_effect_maps._draw", "_patterns.draw_images", "_patterns._draw_scores"):
        monkeypatch.setattr(f"ovb.output.{module}", lambda path, *_, **__: _blank(path))
    assert ovb("simulate regression --subjects 30 --grid 8x6 --visits 3 --trend --subtypes 2 --out s") == 0
    settings = {"model": "regression", "formula": "1 + time", "patterns": 1, "resamples": 19}
    command = "--model regression --formula '1 + time' --patterns 1 --resamples 19 --quiet"
    command += " --contrast '2*`level pattern 1`'"
    data = Path("s/data.csv")
    start_shards(data, settings, Path("start"))
    for index in range(2):
        fit_shard(data, settings, Path("start"), index, 2, Path(f"shard{index}"))
    merge_shards(data, settings, Path("start"), [Path("shard0"), Path("shard1")], Path("merged"))
    pd.read_csv(data).head(20).to_csv("s/first.csv", index=False)
    assert ovb(f"fit s/first.csv {command} --out grown") == 0
    assert ovb(f"fit s/data.csv {command} --out grown --resume") == 0

    assert ovb(f"fit s/data.csv {command} --out grown --resume") == 0
    assert capsys.readouterr().err.count("starts again") == 1  # for the new subjects, and not without any

    index = pd.read_csv("merged/patterns/index.csv", index_col=["term", "group"])
    merged, grown = (
        nibabel.load(Path(out, "patterns", index.loc[("change pattern 1", "all"), "estimate"])).get_fdata()
        for out in ("merged", "grown")
    )
    assert np.array_equal(merged, grown) and merged.shape[:2] == (8, 6)
    assert merged[:4].mean() * merged[4:].mean() < -0.1  # -0.25 without noise: a region on each side
    assert "<h2>Patterns</h2>" in Path("grown/report.html").read_text("utf-8")


def _blank(path):
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(b"")
