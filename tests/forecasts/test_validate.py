import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from command import ovb
from scipy import stats

from ovb import InputError, predict, read_study, validate
from ovb.forecasts._holdout import Earlier, baselines


def test_scores_are_those_of_a_fit_that_never_saw_the_last_visit(lines):
    lines = lines.drop([4, 6, 7, 8, 9])  # s0 ends early, and s1 has one visit
    found = validate(lines, {"line": {"formula": "1 + time"}, "level": {"formula": "1"}}, model="regression")
    last = (lines.time == lines.groupby("subject").time.transform("max")) & (lines.time > 0)
    lines[~last].to_csv("early.csv", index=False)
    assert ovb("fit early.csv --model regression --formula '1 + time' --out fit --quiet") == 0
    forecast = predict("fit", lines.assign(y=lines.y.mask(last))).predictions
    y, earlier = (
        lines.y[last].to_numpy(),
        lines[~last & (lines.subject != "s1")].groupby("subject", sort=False).y,
    )
    table = found.table.set_index("model")
    for name, mean in (
        ("line", forecast["mean"]),
        ("last value", earlier.last()),
        ("own mean", earlier.mean()),
    ):
        assert table.rmse[name] == pytest.approx(np.sqrt(np.mean((y - mean) ** 2)), rel=1e-4)
    assert table.coverage["line"] == pytest.approx(np.mean((forecast.lower < y) & (y < forecast.upper)))
    assert table.verdict.to_dict() == {
        "line": "best",
        "level": "worse",
        "last value": "worse",
        "own mean": "worse",
    }
    assert set(table.subjects) == {39} and "1 subject(s) have one visit" in found.notes[-1]
    scores = found.subjects.pivot(index="subject", columns="model", values="log_score")
    t = table.log_score_difference["level"] / table.log_score_difference_se["level"]
    assert t == pytest.approx(stats.ttest_rel(scores["level"], scores["line"]).statistic)
    squares = found.subjects.query("model == 'own mean'").squared_error.to_numpy()
    resampled = np.sqrt(np.random.default_rng(0).choice(squares, (4000, 39)).mean(axis=1))
    assert table.rmse_se["own mean"] == pytest.approx(resampled.std(), rel=0.08)


def test_the_command_compares_models_and_configs(lines, capsys):
    lines.rename(columns={"y": "score"}).to_csv("study.csv", index=False)
    Path("line.yaml").write_text("model: regression\nout: elsewhere\nmaps: true\n")
    Path("same.yaml").write_text("model: regression\nformula: 1 + time\n")
    Path("visits.yaml").write_text("model: regression\nformula: 0 + C(time)\n")
    assert ovb("validate study.csv --config line.yaml same.yaml visits.yaml --column y=score --out out") == 0
    table, said = pd.read_csv("out/validation.csv"), capsys.readouterr()
    assert table.model.tolist() == ["line", "same", "last value", "own mean"]
    assert (
        table.verdict[1] == "tied"
        and table.formula[0] == "1 + time"
        and "cannot tell it from 'same'" in said.out
    )
    assert (
        "line: the default design" in said.err and "visits: left out" in said.err and "C(time)[4]" in said.err
    )
    record = json.loads(Path("out/run.json").read_text())
    assert record["metrics"]["line.rmse"] == pytest.approx(table.rmse[0])
    assert all(Path("out", name).stat().st_size for name in record["figures"])


def test_models_are_compared_on_the_same_visits(lines):
    lines["dose"] = np.random.default_rng(0).random(len(lines))
    lines.loc[[4, 9], "dose"] = None
    found = validate(lines, {"all": {}, "some": {"fixed": "dose"}}, model="regression")
    assert set(found.table.subjects) == {38} and "2 subject(s) were not scored" in found.notes[-1]


def test_images_prefer_the_model_with_a_field(scans):
    scans[0].to_csv("study.csv", index=False)
    table = validate("study.csv", ["regression", "spatial"]).table
    assert table.model[0] == "spatial" and table.verdict[1] == "worse" and table["values"][0] == 12 * 54


def test_what_cannot_be_held_out_is_refused(lines):
    with pytest.raises(InputError, match="no subject has a second visit"):
        validate(lines[lines.time == 0], "regression")
    with pytest.raises(InputError, match=r"no row is left to estimate C\(time\)\[T.4\]"):
        validate(lines, "regression", formula="1", fixed="C(time)")


def test_baselines_skip_gaps():
    found = baselines(np.array([[1, 2, np.nan], [3, np.nan, np.nan]]))
    assert found.tolist() == [[3, 2, 2.5], [2, 2, 2]]


def test_a_block_of_series_loses_the_same_visits(lines):
    earlier = Earlier(read_study(lines.drop([6, 7, 8, 9]), "regression", formula="1 + time"))
    block, subjects = earlier.series(range(3)), [earlier.read(index) for index in range(3)]
    assert block.starts.tolist() == [0, 4, 5, 9]
    assert np.array_equal(block.y, np.concatenate([subject.y[:, 0] for subject in subjects]))
