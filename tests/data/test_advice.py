"""Ordinary tables that are read with a note, and refusals whose advice is then followed."""

import re

import numpy as np
import pandas as pd
import pytest

from ovb import InputError, read_study
from ovb._reading import open_study
from ovb.data._options import DataOptions


def opened(table, recipe=None, **options):
    given = DataOptions.parse({"formula": "1 + time"} | options)
    return open_study(table, "regression", given, recipe=recipe, keep_unobserved=bool(recipe))


def fixed(study):
    return study.series(range(len(study))).fixed


@pytest.mark.parametrize("enrolment", [False, True])
def test_a_subjects_one_value_serves_all_its_rows(clean, enrolment):
    whole = clean.assign(group=clean.sex, y=clean.y.mask((clean.time == 0) & enrolment))
    once = whole.assign(**{name: whole[name].where(whole.time == 0) for name in ("age", "sex", "group")})
    study = opened(once, fixed="age + sex")
    expected = opened(whole, fixed="age + sex")
    np.testing.assert_array_equal(fixed(study), fixed(expected))
    assert study.groups == expected.groups
    assert [note.count("serves the 96 row(s)") for note in study.notes] == [1, 1]
    np.testing.assert_array_equal(fixed(opened(once[:5], study.recipe)), [[40, 0]] * 5)


def test_a_covariate_that_changes_is_not_carried_to_other_rows(clean):
    recipe = opened(clean.assign(age=clean.age + clean.y), fixed="age").recipe
    once = clean.assign(age=clean.age.where(clean.time == 0))
    assert len(fixed(opened(once, recipe))) == 24
    once.loc[1, "age"] = 41
    with pytest.raises(
        InputError, match=r"Too few visits.*no age.*varies within subject 's00' .rows 0 and 1"
    ):
        opened(once, formula="1 + time + I(time**2)", fixed="age")


def test_a_table_without_time_has_one_visit_a_subject(clean, check):
    regions = {0: "Left-Caudate", 6: "Left-Putamen", 12: "Right-Caudate", 18: "Right-Putamen", 24: "eTIV"}
    table = clean.pivot(index="subject", columns="time", values="y").rename(columns=regions).reset_index()
    said = check(table, formula=None).follow("--wide")
    assert (said.read["Visits"], said.read["Locations"]) == ("24, or 1 a subject", "2 units")
    assert opened(table, formula="1", wide="*-{unit}").unit_names(0) == list(regions.values())[:4]
    assert "no column 'time'" in check(table, "--wide 'Left-{unit}'").message
    assert "no column 'time'" in check(clean.drop(columns="time"), formula="1").message


def test_units_and_times_in_one_name(clean, check):
    table = clean.pivot(index="subject", columns="time", values="y")
    sides = [(table + shift).add_prefix(side) for shift, side in enumerate(["hip_left_", "hip_right_"])]
    said = check(pd.concat(sides, axis=1).assign(birth_year=1970).reset_index()).follow("--wide", choice=-1)
    assert (said.read["Times"], said.read["Locations"]) == ("numbers: 0, 6, 12, 18, 24", "2 units")


@pytest.mark.parametrize("units", [1, 2])
def test_two_eyes_become_nested_subjects(clean, check, units):
    eyes = pd.concat(
        clean.assign(grader=eye[1], eye=eye, y=clean.y + shift) for shift, eye in enumerate(["OD", "OS"])
    )
    eyes = pd.concat(eyes.assign(unit=unit) for unit in range(units)) if units > 1 else eyes
    said = check(eyes, "--fixed eye").follow("--column")
    assert said.arguments.endswith("--column subject_part=eye")
    assert said.read["Nested in"] == "subject: 24 nest(s), of 2 subject(s) each"
    study = opened(eyes, columns={"subject_part": "eye"})
    assert (study.names[0], study.names[24], study.nests[24]) == ("s00_OD", "s00_OS", "s00")
    assert opened(eyes.tail(1), study.recipe).names == ("s23_OS",)


@pytest.mark.parametrize("cell", ["89+", ">89", "90 or older", "<1"])
@pytest.mark.parametrize("oldest", [60, 45])
def test_a_bound_is_not_advised_to_be_missing(clean, check, cell, oldest):
    said = check(clean.assign(age=clean.age.astype(str).mask(clean.age > oldest, cell)), "--fixed age")
    assert f"age is {cell!r}, not a number; it is a bound" in said.message
    assert "--missing" not in said.message


def test_many_sites_are_advised_to_be_nests(clean, check):
    table = pd.concat(clean.assign(subject=clean.subject + str(copy)) for copy in range(25))
    table["site"] = "site " + (np.arange(len(table)) // 10).astype(str).astype(object)
    said = check(table, "--fixed site")
    assert "site has 300 levels" in said.message
    assert check(table, said.advice("--nested-in")).read["Nested in"].startswith("site: 300 nest")


@pytest.mark.parametrize("form", ["{}_arm_{}", "{} (Arm {}: Drug)"])
@pytest.mark.parametrize(
    ("events", "times"), [("baseline month_6 month_12", "0, 6, 12"), ("intake middle outcome", "0, 1, 2")]
)
@pytest.mark.parametrize("formula", ["1 + time", "1"])
def test_the_arms_of_a_trial_get_the_same_times(clean, check, form, events, times, formula):
    table = clean[clean.time < 18]
    labels = [form.format(events.split()[row.time // 6], 1 + row.age % 2) for row in table.itertuples()]
    said = check(table.assign(time=labels), formula=formula).follow("--times")
    assert said.read["Times"] == f"by --times: {times}"


@pytest.mark.parametrize(
    ("groups", "first"),
    [
        ([5, 10, 20], "5"),
        (pd.Categorical(["placebo", "low", "high"], ["placebo", "low", "high"]), "placebo"),
        (["placebo", "low", "high"], None),
        (["5mg", "10mg", "20mg"], "5mg"),
        ([1, 2, 10], None),
    ],
)
def test_the_groups_own_order_is_pointed_out(clean, groups, first):
    study = opened(clean.assign(group=pd.Series(groups)[clean.age % 3].array))
    assert [note.split()[-1] for note in study.reference_notes(None)] == [first] * bool(first)
    assert study.reference_notes(study.groups[0]) == []


@pytest.mark.parametrize("site", "ABC")
def test_an_empty_cell_is_named_and_has_no_forecast(clean, check, site):
    table = clean.assign(site=np.array(list("ABC"))[clean.age % 3])
    empty = (table.site == site) & (table.sex == "M")
    said = check(table[~empty], "--fixed 'site * sex'")
    assert f"No row has (site {site}, sex M)" in said.message
    assert ("sex[T.M], site[T.B]:sex[T.M] do not mean" in said.message) == (site == "A")
    assert said.follow("--fixed").read["Fixed"].startswith("site + sex,")
    study = opened(table[~empty], fixed="site * sex")
    np.testing.assert_array_equal(fixed(opened(table[~empty], study.recipe)), fixed(study))
    cause = f"row {empty.argmax()}: the fit has no row like this one .sex M, site {site}.*'site . sex'"
    with pytest.raises(InputError, match=cause):
        opened(table, study.recipe)


@pytest.mark.parametrize("spline", ["ns(time, df=2)", "ns(time, 3)", "cr(time, df=3)", "bs(time, df=3)"])
def test_advice_on_a_spline_gives_one_that_forecasts(clean, spline):
    later = clean[:5].assign(time=[0, 6, 30, 36, 42])
    with pytest.raises(InputError) as refusal:
        opened(later, opened(clean, formula=f"1 + {spline}").recipe)
    assert (
        "bs" not in spline
        or "row 2: time is 30, outside the range of bs(time, df=3) in the fit, 0 to 24" in str(refusal.value)
    )
    advised = re.search(r"cr\([^)]*constraints='center'\)", str(refusal.value))[0]
    design = opened(later, opened(clean, formula=f"1 + {advised}").recipe).series([0]).design
    np.testing.assert_allclose(np.diff(design[2:], 2, axis=0), 0, atol=1e-12)  # a straight line


def test_a_fit_with_the_faulty_exp10_does_not_forecast(clean):
    recipe = read_study(clean, "regression", formula="1", fixed="exp10(age / 50)").recipe
    opened(clean, recipe)
    del recipe["columns"]["fixed"]["mended"]
    with pytest.raises(InputError, match="computed exp10 wrongly; fit again"):
        opened(clean, recipe)


def test_a_summary_among_subjects_or_units_is_pointed_out(clean, check):
    table = clean.assign(lh_insula=clean.y, lh_cuneus=clean.y + 1, lh_MeanThickness=clean.y + 0.5)
    said = check(table.drop(columns="y"), "--wide 'lh_{unit}'").follow("--wide")
    assert said.read["Locations"] == "2 units"
    assert "'Total' was read as a subject" in check(clean.replace({"subject": {"s23": "Total"}})).message
