"""What formats, value labels and stored formulas mean in files of Stata, SPSS, SAS and spreadsheets."""

import datetime
import re
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

SPSS_DAYS = (pd.Timestamp("2020-01-01").toordinal() - pd.Timestamp("1582-10-14").toordinal()) * 86400
HOURS = "numbers: 0, 8, 26, 52, 100.5"
DAYS = "dates, as days since 2020-01-01: 0, 8, 26, 52, 100.5"


def write(table, suffix, **declared):
    kind = {"xpt": "xport"}.get(suffix, suffix)
    getattr(pyreadstat, f"write_{kind}")(table, f"data.{suffix}", **declared)
    return f"data.{suffix}"


@pytest.mark.parametrize(
    ("suffix", "form", "start", "unit", "expected"),
    [
        ("sav", "TIME8", 0, 3600, HOURS),
        ("sav", "DTIME11", 0, 3600, HOURS),
        ("sav", "MOYR8", SPSS_DAYS, 86400, DAYS),
        ("sav", "DATETIME20", SPSS_DAYS, 86400, DAYS),
        ("xpt", "HHMM5", 0, 3600, HOURS),
        ("xpt", "MONYY7", 21915, 1, DAYS),
        ("xpt", "DDMMYYP10", 21915, 1, DAYS),
        ("xpt", "E8601DT19", 21915 * 86400, 86400, DAYS),
        ("xpt", "BEST12", 0, 1, HOURS),
        ("dta", "%tcHH:MM:SS", 0, 3_600_000, HOURS),
        ("dta", "%-tdMonth_dd,_CCYY", 21915, 1, DAYS),
        ("dta", "%tcCCYY-NN-DD_HH:MM", 21915 * 86_400_000, 86_400_000, DAYS),
    ],
)
def test_a_format_says_what_a_number_means(clean, check, suffix, form, start, unit, expected):
    steps = clean.time.map({0: 0, 6: 8, 12: 26, 18: 52, 24: 100.5})
    said = check(write(clean.assign(time=start + unit * steps), suffix, variable_format={"time": form}))
    assert (said.read["Times"], said.message) == (expected, "")


@pytest.mark.parametrize(
    ("form", "first", "days"),
    [
        ("%tw", 60 * 52, "0, 7, 14, 21, 28"),
        ("%tmMon_CCYY", 60 * 12, "0, 31, 60, 91, 121"),
        ("%tq", 60 * 4, "0, 91, 182, 274, 366"),
        ("%th", 60 * 2, "0, 182, 366, 547, 731"),
    ],
)
def test_statas_periods_are_their_first_days(clean, check, form, first, days):
    said = check(write(clean.assign(time=first + clean.time / 6), "dta", variable_format={"time": form}))
    assert said.read["Times"] == f"dates, as days since 2020-01-01: {days}"


def test_a_time_of_day_that_passes_midnight_is_doubted(clean, check):
    table = clean.assign(time=(20 + clean.time / 3) % 24 * 3600)
    assert "passes midnight" in check(write(table, "sav", variable_format={"time": "TIME8"})).message


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_a_missing_code_is_named_as_it_is_stored(clean, check, suffix):
    table = clean.assign(smoker=(clean.age % 2).where(clean.age > 41, 9), age=clean.age.replace(50, 99))
    labels = {"smoker": {0: "no", 1: "yes", 9: "Refused"}, "age": {99: "not asked"}}
    said = check(write(table, suffix, variable_value_labels=labels), "--fixed 'smoker + age'")
    assert said.advice("--missing", 1) == "--missing smoker=9"
    for codes in ("--missing smoker=9 --missing age=99", "--missing Refused --missing 99"):
        again = said.again(f"{said.arguments} {codes}")
        assert again.read["Covariates"] == "age: numbers, 42 to 63; smoker: no, yes"
        assert again.read["Subjects"].startswith("21;")
        assert "give --missing" not in again.message


def edited(table, pattern, replacement):
    table.to_excel("plain.xlsx", index=False)
    with zipfile.ZipFile("plain.xlsx") as plain, zipfile.ZipFile("data.xlsx", "w") as copy:
        for name in plain.namelist():
            copy.writestr(name, replacement(re.sub(*pattern, plain.read(name).decode())))
    return Path("data.xlsx")


@pytest.mark.parametrize("stale", [False, True])
def test_formulas_that_are_all_zero_count_unless_the_workbook_asks_for_a_recalculation(clean, check, stale):
    formulas = ("<v>0</v>", "<f>6-6</f><v>0</v>")
    said = check(edited(clean, formulas, lambda text: text.replace(' fullCalcOnLoad="1"' * (not stale), "")))
    assert ("is not stored" in said.message) == stale
    assert stale or said.read["Times"] == "numbers: 0, 6, 12, 18, 24"


def test_strict_open_xml_is_read(clean, check):
    usual = r"http://schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006/"
    said = check(edited(clean, (usual, r"http://purl.oclc.org/ooxml/\1/"), str))
    assert said.read | {"Data": ""} == check(clean).read | {"Data": ""}


def test_a_workbooks_durations_are_days(clean, check):
    book = openpyxl.Workbook()
    book.active.append(["subject", "time", "y"])
    for row in clean.itertuples():
        book.active.append([row.subject, datetime.timedelta(hours=2 * row.time), row.y])
    book.save("data.xlsx")
    assert check("data.xlsx").read["Times"] == "numbers: 0, 0.5, 1, 1.5, 2"
    for cell in book.active["B"]:
        cell.number_format = "h:mm"  # which shows 36 hours as 12:00
    book.save("data.xlsx")
    assert check("data.xlsx").follow("--times").read["Times"] == "by --times: 0, 12, 24, 36, 48"


def test_a_labelled_scale_in_a_wide_table_is_its_codes(clean, check):
    ratings = clean.assign(y=np.arange(120.0) % 3).pivot(index="subject", columns="time", values="y")
    table = ratings.add_prefix("pain").reset_index()
    labels = {name: {0: "none", 1: "mild", 2: "severe"} for name in table.columns[1:]}
    said = check(write(table, "sav", variable_value_labels=labels), "--wide 'pain{time}'")
    assert said.read["y"] == "120 values, 0 to 2"
