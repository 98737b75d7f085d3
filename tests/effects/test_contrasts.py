"""Contrasts and joint tests, at the fit and from its folder."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from command import ovb as run

import ovb
from ovb import InputError, OnlineVB, read_study
from ovb.population._contrasts import multiples_of

NUMBERS = ["estimate", "se", "lower", "upper", "p", "df"]


def trial(units=1, visits=3):
    """Three arms at four sites, in which arm C was seen once."""
    rng, rows = np.random.default_rng(0), []
    for i in range(48):
        arm, level, slope = ("A", "B-1", "B", "C")[i % 4], rng.normal(), rng.normal(1, 0.3)
        rows += [
            (
                f"s{i}",
                f"p{i // 2}",
                arm,
                f"site{i // 12}",
                time,
                unit,
                level + slope * time + rng.normal(0, 0.5),
            )
            for time in range(1 if arm == "C" else visits + i % 2)
            for unit in range(units)
        ]
    return pd.DataFrame(rows, columns=["subject", "person", "group", "site", "time", "unit", "y"])


def fitted(table, model="regression", **options):
    study = read_study(table, model, formula="1 + time", fixed="site", nested_in="person")
    return OnlineVB(model, **options).fit(study)


@pytest.fixture(scope="module")
def fit():
    return fitted(trial())


NAMES = [
    (term, group)
    for term in ("time", "C(x)[T.a - b]:time", "log theta")
    for group in ("all", "5", "A", "A-1")
]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-time@A+time@A-1", {("time", "A"): -1, ("time", "A-1"): 1}),
        ("(time@5 + time @ A)/2 - 1e0*time", {("time", "5"): 0.5, ("time", "A"): 0.5, ("time", "all"): -1}),
        ("C(x)[T.a - b]:time*-3", {("C(x)[T.a - b]:time", "all"): -3}),
        ("`log theta`@`A - 5` + log theta@5*2", {("log theta", "A - 5"): 1, ("log theta", "5"): 2}),
        ("(1 + 2)*`time@A` - time@A", {("time", "A"): 2}),
    ],
)
def test_expressions(text, expected):
    assert multiples_of(text, NAMES) == expected


@pytest.mark.parametrize(
    "text",
    [
        "",
        "3",
        "time +",
        "time * time",
        "1 / time",
        "time / 0",
        "time - 1",
        "(time",
        "time - time",
        "1e999*time",
        "(" * 9999,
    ],
    ids=lambda text: text[:12],
)
def test_malformed_expressions_are_refused(text):
    with pytest.raises(InputError, match="sum of multiples"):
        multiples_of(text, NAMES)


@pytest.mark.parametrize("text", ["time@C - time@A", "time@D", "age", "time@`A - B`", "exit()"])
def test_a_name_that_is_no_row_is_refused_with_the_rows(fit, text):
    with pytest.raises(InputError, match=r"there is no row .* The rows are 'Intercept', 'time', .*'time@B'"):
        ovb.contrast(fit, text)


@pytest.mark.parametrize("options", [{}, {"method": "batch"}, {"model": "temporal"}])
def test_a_contrast_is_the_row_of_a_refit_with_the_other_reference(options):
    table = trial(visits=10 if "model" in options else 3)
    if "model" in options:  # which needs walks for its rows of log theta
        steps = pd.Series(np.random.default_rng(1).normal(0, 2, len(table)))
        table["y"] += steps.groupby([table["subject"], table["unit"]]).cumsum()
    other = fitted(table, reference="B", **options).tables()["effects"].set_index(["term", "group"])
    terms = ["time", "log theta"] if "model" in options else ["time"]
    expressions = [f"{term}@B-1 - {term}@B" for term in terms]
    found = fitted(table, contrast=expressions, **options).tables()["effects"].tail(len(terms))
    assert found.term.tolist() == expressions and set(found.group) == {"contrast"}
    np.testing.assert_allclose(found[NUMBERS], other.loc[[(term, "B-1 - B") for term in terms]], 1e-9)


def test_a_contrast_of_walks_that_the_data_lack_does_not_cost_the_fit():
    posterior = fitted(trial(), "temporal", contrast=["log theta@B - log theta@A", "time@B"]).posterior_
    assert [row.term for row in posterior.effects if row.group == "contrast"] == ["time@B"]
    assert any("no random walk" in warning for warning in posterior.warnings)


def test_rows_and_tests_are_contrasts(fit):
    tables = fit.tables()
    expressions = [f"`{row.term}`@`{row.group}`" for row in fit.posterior_.effects]
    np.testing.assert_allclose(ovb.contrast(fit, expressions)[NUMBERS], tables["effects"][NUMBERS], 1e-9)
    assert tables["tests"][["test", "df1"]].to_numpy().tolist() == [
        ["Intercept", 3],
        ["time", 2],
        ["site", 3],
    ]
    joint = ovb.contrast(fit, "time@A - time@B", "time@B - time@B-1", "time@B-1 - time@A", joint=True)
    np.testing.assert_allclose(joint.iloc[0, 1:].astype(float), tables["tests"].iloc[1, 1:].astype(float))


def test_the_command_needs_only_the_folder(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("ovb.runs._result.draw_all", lambda *_, **__: [])
    trial().to_csv("data.csv", index=False)
    command = "fit data.csv --model regression --formula 1+time --fixed site --nested-in person --out fit"
    assert run(f"{command} --contrast time@D") == 2
    assert "no row 'time@D'" in capsys.readouterr().err and not Path("fit").exists()
    assert run(f"{command} --contrast 'time@B - time@A'") == 0
    assert "groups differ in time" in capsys.readouterr().out
    assert "site has an effect" in Path("fit/report.html").read_text("utf-8")
    Path("data.csv").unlink()
    assert run("contrast fit '-time@A + time@B' --out out.csv") == 0
    effects, found = pd.read_csv("fit/effects.csv"), pd.read_csv("out.csv")
    assert list(found) == list(effects)
    np.testing.assert_allclose(found[NUMBERS], effects[NUMBERS].tail(1))
    assert run("contrast fit time@A-time@B time@A-time@B-1 --joint --out out.csv") == 0
    tests, found = pd.read_csv("fit/tests.csv"), pd.read_csv("out.csv")
    assert list(found) == list(tests) and found.p[0] == pytest.approx(tests.p[1])
    assert run("contrast fit time --out fit/effects.csv") == run("contrast fit time --jiont") == 2
    shutil.copytree(Path(__file__).parents[1] / "formats/2/result", "old")
    assert run("contrast old time") == 2
    assert "need a refit" in capsys.readouterr().err


def test_map_terms_choose_the_maps_and_a_contrast_gets_one():
    options = {"common_space": True, "resamples": 19}
    maps = fitted(trial(3), map_terms="time", contrast="time@B - time@A", **options).effect_maps_
    assert {term for term, _ in maps} == {"time", "time@B - time@A"}
    for name in ("estimate", "se", "df", "p_fwe", "subjects"):
        found = getattr(maps["time@B - time@A", "contrast"], name)
        np.testing.assert_allclose(found, getattr(maps["time", "B - A"], name))
    assert len(fitted(trial(3), map_terms="site", **options).effect_maps_) == 3
    with pytest.raises(InputError, match="no term 'age'; its terms are 'Intercept', 'time', 'site'"):
        fitted(trial(3), map_terms="age", **options)


@pytest.mark.parametrize(
    ("nested_in", "row", "test"),
    [(None, (0.208, 44.9), (0.222, 50.6, 0.802)), ("Litter", (0.178, 18.0), (0.283, 17.1, 0.757))],
)
def test_the_pigs_match_club_sandwich(nested_in, row, test):
    """By clubSandwich 0.5.8, on nlme's fit of Weight ~ Cu * Time with a line for each pig."""
    pigs = pd.read_csv(
        Path(pytest.importorskip("statsmodels").__file__).parent / "regression/tests/results/dietox.csv"
    )
    columns = {"subject": "Pig", "time": "Time", "y": "Weight", "group": "Cu"}
    study = read_study(pigs, "regression", columns=columns, formula="1 + time", nested_in=nested_in)
    fit = OnlineVB("regression").fit(study)
    (found,) = ovb.contrast(fit, "time@3 - time@1").itertuples()
    assert (found.se, found.df) == pytest.approx(row, rel=0.02)
    joint = fit.posterior_.tests[1]
    assert (joint.f, joint.df2, joint.p) == pytest.approx(test, rel=0.02)
