"""Missing codes, names, and the account of what was read."""

import numpy as np
import pandas as pd
import pytest

from ovb import read_study


def test_what_was_read(clean, check):
    table = clean.assign(
        group=clean.sex.map({"F": "A", "M": "B"}), y=clean.index.to_series().mask(clean.index == 3)
    )
    assert check(table, "--fixed age").read == {
        "Data": "data.csv",
        "Subjects": "24 (A 12, B 12)",
        "Visits": "119, or 4 to 5 a subject",
        "Times": "numbers: 0, 6, 12, 18, 24",
        "Locations": "one value a visit",
        "y": "119 values, 0 to 119",
        "Missing": "1 row(s) without y",
        "Design": "1 + time, giving Intercept, time",
        "Fixed": "age, giving age",
        "Covariates": "age: numbers, 40 to 63",
        "Unused columns": "sex",
        "Model": "regression",
    }


def changed(clean, column, cells):
    table = clean.astype({column: object})
    table.loc[list(cells), column] = list(cells.values())
    return table


def test_the_codes_of_stata_sas_and_spss(clean, check):
    said = check(changed(clean, "y", {1: ".", 7: ".a", 13: ".Z", 19: "._", 20: "#NULL!", 26: " "}))
    assert (said.read["Missing"], said.message) == ("6 row(s) without y", "")


@pytest.mark.parametrize("column", ["y", "age"])
def test_the_numbers_in_which_stata_and_spss_store_their_codes(column, clean, check):
    table = changed(
        clean.assign(age=clean.age + clean.time),
        column,
        {1: 2.0**1023, 7: "9.045e+307", 13: np.finfo(float).min},
    )
    assert check(table, "--fixed age").read["y"].startswith("117 values")


@pytest.mark.parametrize("column", ["y", "age", "time"])
def test_a_number_too_large_to_square_is_refused_with_advice_that_works(column, clean, check):
    table = changed(clean.assign(age=clean.age + clean.time), column, {7: -1e300})
    said = check(table, "--fixed age")
    assert said.status == 2 and f"row 9: {column} is -1e+300, too large" in said.message
    assert check(table, "--fixed age " + said.advice("--missing")).read["y"].startswith("119 values")


def test_a_code_among_categories(clean, check):
    table = changed(clean, "sex", {7: -9})
    said = check(table, "--fixed sex " + check(table, "--fixed sex").advice("--missing"))
    assert said.read["Covariates"] == "sex: F, M"
    assert "also serves the 1 row(s) on which it is blank" in said.message


@pytest.mark.parametrize(
    "code", ["-99", "-999.0", "9999", "-9", "998", "1e20", "-3.4028235e38", "?", "not done", "#DIV/0!", "inf"]
)
def test_other_codes_are_pointed_out_and_can_be_declared(code, clean, check):
    said = check(changed(clean, "y", {7: code}))
    assert "row 9" in said.message
    assert said.follow("--missing").read["Missing"] == "1 row(s) without y"


def test_a_code_like_value_among_its_neighbours_is_a_value(clean, check):
    assert not check(clean.assign(y=np.arange(120) - 20, age=clean.age + 36), "--fixed age").message


def test_a_code_in_a_covariate_leaves_its_rows_out(clean, check):
    table = changed(
        clean.assign(age=clean.age + clean.time / 12), "age", dict.fromkeys([2, 5, 6, 7, 8, 9], -99)
    )
    said = check(table, "--fixed age " + check(table, "--fixed age").advice("--missing"))
    assert said.status == 0
    assert said.read["Subjects"] == "23; 1 left out with no age"
    assert said.message.splitlines() == [
        "warning: left out 6 row(s) with no age: row 4, 7, 8, 9, 10 and 1 more",
        "warning: left out 1 subject(s) with no age: 's01'",
    ]
    assert read_study(table, "regression", formula="1", fixed="age", missing=-99).left_out == {
        "s01": "no age"
    }


def test_a_code_that_is_also_a_time_is_kept_to_the_values(clean, check):
    table = changed(clean, "y", {7: 0})
    said = check(table, check(table, "--missing 0").advice("--missing"))
    assert (said.read["Missing"], said.read["Times"]) == ("1 row(s) without y", "numbers: 0, 6, 12, 18, 24")


@pytest.mark.parametrize("copies", [1, 50])
@pytest.mark.parametrize(
    ("one", "other"), [("001", "1"), ("1", "1.0"), ("s1", "S1"), ("P 1", "P01"), ("sub-01", "01")]
)
def test_two_spellings_of_a_name(one, other, copies, clean):
    table = pd.concat(
        [clean.assign(subject=clean.age + 100 * copy) for copy in range(copies)], ignore_index=True
    )
    table = changed(table, "subject", {0: one, 1: one, 2: other, 3: other, 4: other})
    (note,) = read_study(table, "regression", formula="1").notes
    assert f"such as {one!r} and {other!r}" in note


@pytest.mark.parametrize("column", ["group", "sex"])
def test_two_spellings_of_a_level(column, clean, check):
    table = changed(clean.assign(group=clean.sex), column, dict.fromkeys(range(5), "f"))
    assert (
        f"in {column} differ from another only in padding or letter case"
        in check(table, "--fixed sex").message
    )


def test_names_that_a_spreadsheet_rounded(clean, check):
    said = check(clean.assign(subject=[f"1.2345{age % 10}E+15" for age in clean.age]))
    assert said.status == 2
    assert "a spreadsheet rounded" in said.message


def areas(clean):
    parts = [clean.assign(unit=code, y=clean.y + place) for place, code in enumerate([1001, 1003, 1005])]
    return pd.concat(parts, ignore_index=True)


@pytest.mark.parametrize("form", ["0{}", "{}.0"])
def test_codes_of_units_match_a_graph_that_pads_them(form, clean, tmp_path):
    first, second, third = (form.format(code) for code in (1001, 1003, 1005))
    (tmp_path / "a.gal").write_text(f"3\n{third} 1\n{first}\n{second} 0\n{first} 1\n{third}\n")
    study = read_study(areas(clean), "spatial", graph=tmp_path / "a.gal")
    assert study.unit_names(0) == ["1001", "1003", "1005"]
    assert study[0]().graph.adjacency().toarray().tolist() == [[0, 0, 1], [0, 0, 0], [1, 0, 0]]
    assert f"'1001', which was taken for {first!r}" in study.notes[0]


def test_a_unit_that_is_background(clean, check):
    table = areas(clean)
    said = check(table.assign(y=table.y.where(table.unit != 1003, 0)))
    assert "1 unit(s) have one value, such as 0, for every subject and visit" in said.message
    assert "'1003'" in said.message
