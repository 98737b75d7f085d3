"""The column that --nested-in names."""

import pytest

from ovb import InputError, read_study
from ovb._reading import open_study
from ovb.data._options import DataOptions


@pytest.fixture
def eyes(clean):
    return clean.assign(person=(clean.age - 40) // 2)


def nests(table, **options):
    study = read_study(table, "regression", formula="1 + time", **options)
    assert study.nests == tuple(source().nested_in for source in study)
    return study.nests


def test_a_nest_comes_from_any_row_or_table(eyes, check):
    expected = tuple(str(number // 2) for number in range(24))
    first = eyes.assign(person=eyes.person.where(eyes.time == 0))
    people = eyes[["subject", "person"]].drop_duplicates()
    assert nests(eyes, nested_in="Person", fixed="person") == expected
    assert nests(first, nested_in="person") == expected
    assert nests(eyes.drop(columns="person"), nested_in="person", join=people) == expected
    assert nests(eyes, nested_in="person", columns={"group": "person"}) == expected
    said = check(eyes, "--nested-in person")
    assert said.read["Nested in"] == "person: 12 nest(s), of 2 subject(s) each"


def test_a_subject_without_a_nest_stands_alone(eyes):
    with pytest.warns(UserWarning, match="2 subject.s. have no person.*'s00', 's01'"):
        assert len(set(nests(eyes, nested_in="person", missing="person=0"))) == 13


@pytest.mark.parametrize(
    ("column", "cause"),
    [
        ("month", "row 1: subject 's00' is in two nests of month"),
        ("time", "read as the time"),
        ("x", "no column"),
    ],
)
def test_a_nest_is_one_value_a_subject(eyes, column, cause):
    with pytest.raises(InputError, match=cause):
        nests(eyes.assign(month=eyes.time), nested_in=column)


def test_rows_to_predict_need_no_nest(eyes, clean):
    options = DataOptions(formula="1 + time", nested_in="person")
    recipe = open_study(eyes, "regression", options).recipe
    assert open_study(clean, "regression", options, recipe=recipe).nests == ()
