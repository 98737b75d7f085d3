import re

import numpy as np
import pandas as pd
import pytest

from ovb import OnlineVB, read_study

DATES = pd.to_datetime(["2020-01-15", "2020-07-15", "2021-01-15", "2021-07-15", "2022-01-15"])
DAYS = "0, 182, 366, 547, 731"


def timed(clean, times):
    return clean.assign(time=np.array(list(times), object)[clean.time // 6])


def slopes(study):
    fit = OnlineVB("regression", threads=1).fit(study)
    return sorted(cluster.beta_mean[1] for cluster in fit.posterior_.clusters)


@pytest.mark.parametrize(
    "form", ["%Y-%m", "%m/%Y", "%d%b%Y:%H:%M:%S", "%B %Y", "%Ym%m", "ses-%Y%m%d", "%Y%m%dT%H%M%S", "%Y/%m/%d"]
)
def test_dates_that_can_mean_one_thing_are_read(form, clean, check):
    said = check(timed(clean, DATES.strftime(form)))
    assert said.read["Times"].endswith(DAYS)
    assert not said.message


@pytest.mark.parametrize(
    ("written", "days"),
    [
        ("2020Q1 2020Q3 2021Q1 2021Q3 2022Q1", DAYS),
        ("2020-W01 2020-W02 2020-W10 2020-W53 2021-W01", "0, 7, 63, 364, 371"),
    ],
)
def test_quarters_and_weeks(written, days, clean, check):
    assert check(timed(clean, written.split())).read["Times"].endswith(days)


@pytest.mark.parametrize(
    "form",
    ["%y-%m-%d", "%d-%m-%y", "%y/%m/%d", "%y.%m.%d", "%y-%b-%d", "%y%m%d", "%d%m%Y", "%Y%m", "%Y.%m", "%Y%j"],
)
def test_doubtful_dates_are_asked_about_and_the_true_form_is_offered(form, clean, check):
    said = check(timed(clean, DATES.strftime(form)))
    assert f"--time-format '{form}'" in said.message
    assert (
        said.follow("--time-format", choice=said.message.split(f"'{form}'")[0].count("--time-format") - 1)
        .read["Times"]
        .endswith(DAYS)
    )


@pytest.mark.parametrize(
    ("written", "cause"),
    [
        (
            ["15 Nov 10:00", "15 Dec 10:00", "15 Jan 10:00", "15 Feb 10:00", "15 Mar 10:00"],
            "row 2: .*lacks a year",
        ),
        (["11/15", "12/15", "1/15", "2/15", "3/15"], "row 2: .*lacks a year"),
        (["15.11.", "15.12.", "15.1.", "15.2.", "15.3."], "row 2: .*lacks a year"),
        (["2020-01-15", 44027, 44211, 44392, 44576], "row 3: .*serial number"),
        (["31/01/67", "31/01/68", "31/01/69", "31/01/70", "31/01/71"], "row 3: .*four digits"),
        (
            ["31/01/2020", "01/31/2021", "15/02/2021", "15/03/2021", "15/04/2021"],
            "row 3: .*order of the others",
        ),
    ],
)
def test_dates_that_cannot_be_known_are_refused(written, cause, clean, check):

    said = check(timed(clean, written))
    assert said.status == 2
    assert re.search(cause, said.message)


def test_serial_numbers_are_told_where_to_start(clean, check):
    said = check(timed(clean, (DATES - pd.Timestamp("1899-12-30")).days))
    assert said.follow("--time-origin").read["Times"] == f"numbers, counted from 43845: {DAYS}"


@pytest.mark.parametrize(
    ("times", "stray"), [([0, 6, 12, 18, 24], -99), (DATES.strftime("%F"), "1900-01-01")]
)
def test_a_code_among_the_times(times, stray, clean, check):
    table = timed(clean, times)
    table.loc[7, "time"] = stray
    said = check(table)
    assert "row 9" in said.message
    assert "left out 1 row(s) with no time: row 9" in check(table, said.advice("--missing")).message


@pytest.mark.parametrize(
    ("labels", "times"),
    [
        ("bl m06 m12 m18 m24", "0, 6, 12, 18, 24"),
        ("sc bl m3 m12 m120", "-1, 0, 3, 12, 120"),
        ("ses-1 ses-2 ses-3 ses-10 ses-11", "1, 2, 3, 10, 11"),
        ("baseline_arm_1 month_6_arm_1 month_12_arm_1 month_18_arm_1 month_24_arm_1", "0, 6, 12, 18, 24"),
        ("day_-7 day_-1 day_0 day_7 day_14", "-7, -1, 0, 7, 14"),
        ("y0.25 y0.5 y1 y1.5 y10", "0.25, 0.5, 1, 1.5, 10"),
        ("day1 day3 week1 week2 week10", "1, 3, 7, 14, 70"),
        ("8:00 9:30 10:00 12:15 23:00", "8, 9.5, 10, 12.25, 23"),
    ],
)
def test_labels_are_categories_until_gaps_matter(labels, times, clean, check):
    table = timed(clean, labels.split()).sample(frac=1, random_state=0)
    said = check(table, "--fixed 'C(time)'", formula="1")
    assert (said.read["Times"], said.message) == ("labels, in the order " + labels.replace(" ", ", "), "")
    for said in check(table), check(table, formula=None, model="temporal"):
        assert said.status == 2
        assert said.follow("--times").read["Times"] == f"by --times: {times}"


@pytest.mark.parametrize("labels", ["start middle late end after", "22:00 23:00 00:00 01:00 02:00"])
def test_labels_that_do_not_say_their_order(labels, clean, check):
    said = check(timed(clean, labels.split()), "--fixed 'C(time)'", formula="1")
    assert "only count the visits" in said.message
    assert said.follow("--times").read["Times"] == "by --times: 0, 1, 2, 3, 4"


@pytest.mark.parametrize("visits", [5, 24])
def test_one_label_among_numbers(visits, clean, check):
    """A long table's head decides how its times are parsed, and must not decide the advice."""
    table = pd.concat([clean.assign(subject=clean.subject + str(copy)) for copy in range(visits // 5)])
    table = table.astype({"time": object}).reset_index(drop=True)
    table.loc[len(table) - 5, "time"] = "bl"
    assert check(table).follow("--times").read["Times"] == "by --times: 0, 6, 12, 18, 24"


@pytest.mark.filterwarnings("ignore:time lies far")
def test_unix_times_give_the_slopes_of_seconds(clean):
    study = read_study(clean.assign(time=1_700_000_000 + 60 * clean.time), "regression", formula="1 + time")
    assert slopes(study) == pytest.approx([-0.5 / 60, 0], abs=0.05 / 60)
    assert "counted from the earliest, 1700000000" in study.notes[0]


def test_a_curve_in_unix_times_is_told_to_move_its_origin(clean, check):
    said = check(clean.assign(time=1_700_000_000 + 60 * clean.time), formula="time + I(time**2)")
    assert said.follow("--time-origin").read["Times"].endswith("0, 360, 720, 1080, 1440")


def test_staggered_entry(clean, check):
    entry = pd.to_timedelta(clean.age * 389 % 1500, "D")
    table = clean.assign(time=pd.Timestamp("2020-01-01") + entry + pd.to_timedelta(30 * clean.time, "D"))
    assert check(table).follow("--time-origin").read["Times"].endswith("0, 180, 360, 540, 720")
    study = read_study(table, "regression", formula="1 + time", time_origin="subject")
    assert slopes(study) == pytest.approx([-0.5 / 30, 0], abs=0.05 / 30)


def test_a_first_visit_without_a_value_still_starts_the_clock(clean):
    table = clean.assign(time=clean.time + clean.age, y=clean.y.mask(clean.index == 0))
    study = read_study(table, "regression", formula="1 + time", time_origin="subject")
    assert study[0]().times.tolist() == [6, 12, 18, 24]


def test_a_screening_visit_is_no_missing_code(clean, check):
    assert not check(timed(clean, [-7, 0, 1, 2, 3])).message


def test_dates_without_a_year_that_lie_close_together(clean, check):
    said = check(timed(clean, ["30 Jan 06:00", "30 Jan 18:00", "31 Jan 06:00", "1 Feb 06:00", "9 Feb 06:00"]))
    assert said.read["Times"].endswith(": 0, 0.5, 1, 2, 10")
    assert "has no year" in said.message


def test_dates_that_were_shifted_for_anonymity(clean, check):
    said = check(timed(clean, [f"{year}-01-01" for year in range(2205, 2210)]))
    assert said.read["Times"].endswith(": 0, 365, 730, 1095, 1461")
