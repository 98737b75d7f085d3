"""Flags, config keys and Python arguments give one result, also when resumed or in shards."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from command import numbers, ovb, summary

from ovb import OnlineVB, read_study
from ovb.runs._shard_jobs import fit_shard, merge_shards, start_shards

READING = {
    "formula": "1 + time",
    "fixed": "age",
    "missing": [-99],
    "times": {"bl": 1, "m06": 7, "m12": 13, "m24": 25},
    "time_origin": "subject",
    "join": "ages.csv",
}
FITTING = {"model": "regression", "reference": "b"}
FIT = (
    "fit data.csv --model regression --reference b --formula '1 + time' --missing -99 "
    "--times bl=1,m06=7,m12=13,m24=25 --time-origin subject --join ages.csv"
)
# More flags, the estimator's arguments, and what they change in READING.
CASES = {
    "default": ("--fixed age", {}, {}),
    "common space": (
        "--fixed age --common-space --resamples 19",
        {"common_space": True, "resamples": 19},
        {},
    ),
    "plain": ("--plain", {"plain": True}, {"fixed": None}),
}


@pytest.fixture(autouse=True)
def table(no_figures, monkeypatch):
    monkeypatch.setattr("ovb.output._effect_maps._DRAWN", 0)
    rng = np.random.default_rng(0)
    ages = pd.DataFrame({"subject": [f"s{i}" for i in range(16)], "age": rng.uniform(20, 80, 16)})
    rows = [
        (name, "ab"[i % 2], label, unit, age / 10 + (i % 2) * time / 5 + rng.normal(0, 0.3))
        for i, name, age in ages.itertuples()
        for label, time in list(READING["times"].items())[i % 3 == 0 :]
        for unit in "pqr"
    ]
    table = pd.DataFrame(rows, columns=["subject", "group", "time", "unit", "y"])
    table.loc[4, "y"] = -99
    table.to_csv("data.csv", index=False)
    ages.to_csv("ages.csv", index=False)
    return table


def effects(folder):
    return pd.read_csv(f"{folder}/effects.csv").set_index(["term", "group"])


@pytest.mark.parametrize("case", CASES)
def test_flags_config_python_resume_and_shards_agree(case, table):
    flags, fitting, reading = CASES[case]
    fitting, reading = FITTING | fitting, READING | reading
    assert ovb(f"{FIT} {flags} --out flags") == 0
    assert effects("flags")["estimate"]["time", "a - b"] == pytest.approx(-0.2, abs=0.02)
    assert (summary("flags")["plain"], summary("flags")["outliers"]) == (case == "plain", [])

    Path("fit.yaml").write_text(yaml.safe_dump(fitting | reading))
    assert ovb("fit data.csv --config fit.yaml --out config") == 0
    assert numbers("config") == numbers("flags")

    fit = OnlineVB(**fitting).fit(read_study("data.csv", "regression", **reading))
    assert fit.posterior_.summary()["effects"] == summary("flags")["effects"]

    job, shards = (Path("data.csv"), fitting | reading, Path("start")), [Path("one"), Path("two")]
    start_shards(*job)
    for index, shard in enumerate(shards):
        fit_shard(*job, index, 2, shard)
    merge_shards(*job, shards, Path("merged"))
    pd.testing.assert_frame_equal(effects("merged"), effects("flags"), rtol=1e-4)
    whole, merged = (
        json.loads(Path(out, "run.json").read_text())["parameters"] for out in ("flags", "merged")
    )
    assert merged == whole | {"shards": 2}
    assert ovb(f"{FIT} {flags} --resume --out merged") == 0

    table[table["subject"].str.len() == 2].to_csv("data.csv", index=False)
    assert ovb(f"{FIT} {flags} --out grown") == 0
    table.to_csv("data.csv", index=False)
    assert ovb(f"{FIT} {flags} --resume --out grown") == 0
    assert summary("grown")["effects"] == summary("flags")["effects"]


@pytest.mark.parametrize(
    ("change", "key"),
    [
        ("--plain", "plain"),
        ("--fixed age", "fixed"),
        ("--common-space", "common_space"),
        ("--missing -98", "missing"),
        ("--times bl=0,m06=7,m12=13,m24=25", "times"),
        ("--time-origin study", "time"),
    ],
)
def test_a_resumed_fit_refuses_an_option_that_would_change_the_earlier_subjects(change, key, capsys):
    assert ovb(f"{FIT} --out fit") == 0
    assert ovb(f"{FIT} {change} --resume --out fit") == 2
    assert f"cannot resume with changed options: {key}" in capsys.readouterr().err


@pytest.mark.parametrize("flags", ["", "--common-space --resamples 19"])
def test_a_resumed_fit_takes_another_reference(flags):
    assert ovb(f"{FIT} {flags} --out fit") == 0
    before = effects("fit")["estimate"]["time", "a - b"]
    assert ovb(f"{FIT} {flags} --reference a --resume --out fit") == 0
    assert effects("fit")["estimate"]["time", "b - a"] == pytest.approx(-before)
    if flags:
        assert "b - a" in set(pd.read_csv("fit/effect-maps/units.csv")["group"])


def test_a_plain_fit_resumes_as_plain_and_says_so(capsys):
    assert ovb(f"{FIT} --plain --out fit") == 0
    assert "implies" not in capsys.readouterr().err
    assert ovb(f"{FIT} --resume --out fit") == 0
    assert "--resume of a plain fit implies --plain" in capsys.readouterr().err
    assert summary("fit")["plain"]


def test_mcmc_says_that_it_implies_plain(capsys):
    assert ovb(f"{FIT} --method mcmc --check") == 0
    assert "--method mcmc implies --plain" in capsys.readouterr().err


@pytest.mark.parametrize("flag", ["--plain", "--method mcmc", "--family mean-field"])
def test_fixed_terms_are_refused_under_plain_before_any_work(flag, capsys):
    assert ovb(f"{FIT} --fixed age {flag} --check") == 2
    assert "has no fixed terms" in capsys.readouterr().err
