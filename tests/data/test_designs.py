"""Formulas mean what they seem to, and what the data cannot identify is said before the fit."""

import json
import re
from pathlib import Path

import command
import numpy as np
import pytest

from ovb import InputError, read_study
from ovb._reading import open_study
from ovb.data._options import DataOptions


@pytest.mark.parametrize("term", ["time^2", "time**2", "I(time^2)", "time*time", "time:time"])
def test_a_square_is_never_lost(term, clean, check):
    said = check(clean, formula=f"1 + time + {term}")
    assert said.status == 2
    written = re.search(r"write (I\(.*\))", said.message)[1]
    design = read_study(clean, "regression", formula=f"1 + time + {written}")[0]().design
    assert design.dense(1)[:, 0, 2].tolist() == [0, 36, 144, 324, 576]


@pytest.mark.parametrize(
    ("fixed", "cause"),
    [
        ("I(9**9**9)", "not a finite number"),
        ("I(age**9**9**9)", "not a finite number"),
        ("(age + sex + time)**999999999", "too many terms"),
        ("age - 40", r"write I\(age - 40\)"),
        ("age / 10", "inside I"),
        ("2 * age", "inside I"),
        ("age / time", r"a ratio is I\(age / time\)"),
        ("age + (1 | subject)", "lme4's"),
        ("factor(age)", "write C"),
        ("I(sex == 'male')", "never 'male'; its levels are 'F', 'M'"),
        ("I(age == '40')", "age holds numbers"),
        ("I(2 * sex)", "sex holds text"),
        ("I(40 < age < 50)", "with &"),
        ("I((age > 45) + (age > 55))", "means 'or'"),
        ("C(sex, levels=['F'])", "'M' is not among the levels given"),
        ("np.where(age > 50, 'old', 'young')", r"write C\(np.where"),
        ("np.log(age - 40)", "row 2: .*not finite"),
        ("age + I(2 * age)", r"left out of --fixed.*I\(2 \* age\)"),
        ("site", "left out, since site is A on every row"),
        ("born", "born holds dates"),
    ],
)
def test_nothing_is_dropped_or_recoded_in_silence(fixed, cause, clean, check):
    table = clean.assign(site="A", born=[f"{2020 - age}-01-01" for age in clean.age])
    assert re.search(cause, check(table, f'--fixed "{fixed}"').message)


def test_fixed_terms_are_those_that_the_formula_lacks(clean):
    subject = read_study(clean, "regression", formula="1 + time", fixed="sex * time + age")[2]()
    assert subject.design.fixed_names == ("sex[T.M]", "age", "sex[T.M]:time")
    assert subject.design.fixed[:, 0].tolist() == [[1, 42, time] for time in range(0, 25, 6)]


def test_a_trait_in_the_formula_is_sent_to_fixed(clean, check):
    said = check(clean, formula="sex * time").follow("--formula", "--fixed")
    assert said.read["Fixed"].endswith("sex[T.M], sex[T.M]:time")


@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.parametrize("visits", [2, 5])
def test_a_coefficient_for_every_value(visits, labelled, clean, check):
    table = clean[clean.time < 6 * visits]
    said = check(table.assign(time="m" + table.time.astype(str)) if labelled else table, formula=None)
    assert "noise cannot be told from the subjects' spread" in said.message
    if labelled or visits == 2:
        assert said.follow("--formula", "--fixed").read["Fixed"].count("[T.") == visits - 1
    else:
        assert said.follow("--formula").read["Design"] == "1 + time, giving Intercept, time"


def test_the_fit_does_not_say_it_again(clean, check, capsys):
    said = check(clean, formula=None)
    assert command.ovb(f"fit {said.arguments} --out fit") == 0
    assert capsys.readouterr().err.count("noise cannot be told") == 1
    assert Path("fit/summary.json").read_text().count("noise cannot be told") == 1


def test_the_default_design_on_irregular_times(clean, check):
    said = check(clean.assign(time=clean.time + clean.age / 100), formula=None)
    assert said.status == 2
    assert "do not share their times: there are 120" in said.message
    said.follow("--formula")


def test_cohorts_of_different_ages_keep_the_default_design(clean, check):
    said = check(clean.assign(time=clean.time / 6 + 4 * (clean.age % 3)), formula=None)
    assert said.status == 0
    assert "there are 13" in said.message


def reread(table, fitted, **options):
    recipe = json.loads(json.dumps(fitted.recipe))
    return open_study(table, "regression", DataOptions(), recipe=recipe, **options)


def test_a_recipe_gives_other_rows_the_same_columns(clean):
    table = clean.assign(time=np.datetime64("2020-01-01") + clean.time.to_numpy().astype("m8[D]"))
    fitted = read_study(table, "regression", formula="poly(time, 2)", fixed="sex + scale(age)")
    new = table[table.subject == "s07"].iloc[2:].assign(y=[1.0, np.nan, np.nan])
    study = reread(new, fitted, keep_unobserved=True)
    for part in ("table", "fixed"):
        np.testing.assert_allclose(getattr(study[0]().design, part), getattr(fitted[7]().design, part)[2:])
    assert study[0]().times.tolist() == [12, 18, 24]
    assert study.wanted(0).ravel().tolist() == [False, True, True]
    assert study.time_labels(0) == ["2020-01-13", "2020-01-19", "2020-01-25"]


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"sex": "X"}, "level 'X' of sex is new"), ({"time": 30}, "level 30 of time is new")],
)
def test_a_level_that_the_fit_never_saw(change, cause, clean):
    fitted = read_study(clean, "regression", formula="1", fixed="sex + C(time)")
    with pytest.raises(InputError, match=cause):
        reread(clean.iloc[:1].assign(**change), fitted)


def test_many_series_at_once_are_the_subjects_one_by_one(clean):
    table = clean.drop([3, 11, 12]).sample(frac=1, random_state=0)
    study = read_study(table, "regression", formula="1 + time", fixed="sex * time")
    for indices in range(2, 20, 3), np.array([5, 0, 23]):
        block = study.series(indices)
        subjects = [study[index]() for index in indices]
        assert np.diff(block.starts).tolist() == [len(subject.y) for subject in subjects]
        assert block.times.tolist() == [time for subject in subjects for time in subject.times]
        assert block.y.tolist() == [value for subject in subjects for value in subject.y[:, 0]]
        for own, part in (block.design, "table"), (block.fixed, "fixed"):
            np.testing.assert_array_equal(
                own, np.vstack([getattr(one.design, part)[:, 0] for one in subjects])
            )
    assert read_study(clean.assign(unit=clean.time, time=0), "regression").series([0]) is None


def test_a_recipe_keeps_the_names_of_columns(clean):
    names = {"subject": "Pig", "time": "Week", "y": "Weight"}
    table = clean.rename(columns=names)
    recipe = read_study(table, "regression", formula="1 + Week", columns=names | {"group": "sex"}).recipe

    def reread(rows, **columns):
        return open_study(rows, "regression", DataOptions(columns=columns), recipe=recipe)

    assert set(reread(table).groups) == {"F", "M"}
    assert set(reread(table.drop(columns="sex")).groups) == {None}
    assert reread(table, subject="age").names[0] == "40"
    with pytest.raises(InputError, match="no column 'Sow'"):
        reread(table, subject="Sow")


@pytest.mark.parametrize(
    "form", ["{} ~ time", "y ~ {} ~ time", "{} ~- time", "[{} ~ time]", "({} ~ time)", "{}"]
)
def test_no_side_of_a_formula_runs_code(form, clean, check):
    assert check(clean, formula=form.format("cc(open('made', 'w').close())")).status == 2
    assert not Path("made").exists()
