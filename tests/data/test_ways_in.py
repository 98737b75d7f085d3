"""Workbooks, wide tables, the files of statistics programs, and joined tables give the clean study."""

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

from ovb import InputError, read_study

DESIGN = {"formula": "1 + time", "fixed": "age + sex"}


def content(data, **options):
    study = read_study(data, "regression", **DESIGN | options)
    block = study.series(range(len(study)))
    return study.names, study.fixed_names, *(part.tolist() for part in block)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, frame in sheets.items():
        sheet = book.create_sheet(name)
        for row in [list(frame), *frame.to_numpy().tolist()]:
            sheet.append(row)
    book.save(path)
    return book


@pytest.mark.filterwarnings("ignore:age has merged")
def test_merged_cells_are_filled(clean, tmp_path):
    book = workbook(tmp_path / "a.xlsx", visits=clean)
    for column in "ADE":
        for top in range(2, 122, 5):
            book.active.merge_cells(f"{column}{top}:{column}{top + 4}")
    book.save(tmp_path / "a.xlsx")
    assert content(tmp_path / "a.xlsx") == content(clean)


@pytest.mark.parametrize("column", ["y", "age", "time"])
def test_a_formula_without_its_value(column, clean, check):
    table = clean.astype(object)
    table.loc[[3, 4], column] = "=1+1"
    workbook("a.xlsx", visits=table)
    said = check("a.xlsx", "--fixed age")
    assert said.status == 2
    assert f"row 5: {column} is a formula whose value is not stored, as on 2 row(s)" in said.message


def test_several_sheets(clean, check):
    workbook("a.xlsx", notes=pd.DataFrame({"About": ["text"]}), north=clean[:50], south=clean[50:])
    assert "only the sheet 'north' was read, though 'south' could be too" in check("a.xlsx").message
    said = check("a.xlsx", "--sheet South")
    assert (said.read["Subjects"], said.message) == ("14", "")
    assert "takes one of 'notes', 'north', 'south'" in check("a.xlsx", "--sheet east").message


def widened(clean, name):
    wide = clean.pivot(index=["subject", "age", "sex"], columns="time", values="y")
    return wide.rename(columns=name).reset_index()


@pytest.mark.parametrize("form", ["score_m{}", "{}", "y.{}", "V{:02}SCORE", "week {}"])
def test_a_wide_table_is_told_its_pattern(form, clean, check):
    said = check(widened(clean, form.format))
    said.follow("--wide")
    assert content("data.csv", wide=said.advice("--wide")[7:].strip("'")) == content(clean)


@pytest.mark.parametrize("stem", ["", "score_"])
def test_a_wide_table_does_not_lose_its_baseline(stem, clean, check):
    table = widened(clean, lambda time: stem + (f"m{time}" if time else "bl"))
    assert f"leaves out the column(s) {stem}bl" in check(table, f"--wide {stem}m{{time}}").message
    said = check(table, check(table).advice("--wide")).follow("--times")
    assert said.read["Times"] == "by --times: 0, 6, 12, 18, 24"


def test_a_column_for_each_unit(clean, check):
    table = clean.drop(columns="y").assign(roi_1=clean.y, roi_2=clean.y + 1, roi_10=clean.y + 2)
    subject = read_study(table, "regression", wide=check(table).advice("--wide")[7:].strip("'"))[0]()
    assert subject.locations == ["1", "2", "10"]
    np.testing.assert_array_equal(subject.y, clean.y[:5].to_numpy()[:, None] + [0, 1, 2])


WRITERS = {
    "a.parquet": lambda frame, path: frame.set_index("subject").to_parquet(path),
    "a.dta": lambda frame, path: frame.to_stata(path, write_index=False),
    "a.sav": pyreadstat.write_sav,
    "a.xpt": pyreadstat.write_xport,
}


@pytest.mark.parametrize("name", WRITERS)
def test_typed_files_keep_their_dates_and_gaps(name, clean, tmp_path):
    clean.loc[3, "y"] = np.nan
    WRITERS[name](
        clean.assign(time=pd.Timestamp("2020-01-01") + pd.to_timedelta(clean.time, "D")), tmp_path / name
    )
    assert content(tmp_path / name) == content(clean)
    (tmp_path / name).write_bytes(b"not that")
    with pytest.raises(InputError, match="not a readable"):
        content(tmp_path / name)


def test_declared_codes_and_value_labels(clean, tmp_path):
    coded = clean.assign(sex=clean.sex.map({"F": 1, "M": 2}), y=clean.y.mask(clean.index == 3, -99))
    labels = {"sex": {1: "F", 2: "M"}}
    pyreadstat.write_sav(coded, tmp_path / "a.sav", missing_ranges={"y": [-99]}, variable_value_labels=labels)
    assert content(tmp_path / "a.sav") == content(clean.drop(3))


def test_a_table_of_participants(clean, check):
    people = clean.drop_duplicates("subject")[["subject", "age", "sex"]]
    people = people.assign(subject="sub-" + people.subject).rename(columns={"subject": "participant_id"})
    people[::-1].to_csv("participants.tsv", sep="\t", index=False)
    visits = clean[["subject", "time", "y"]]
    assert content(visits, join="participants.tsv") == content(visits, join=people) == content(clean)
    people[1:].to_csv("participants.tsv", sep="\t", index=False)
    said = check(visits, "--join participants.tsv --fixed age")
    assert "participants.tsv has no row for the subject 's00'" in said.message
    assert said.read["Subjects"] == "23; 1 left out with no age"


def test_a_table_of_visits(clean):
    clean["age"] += clean.time
    other = clean.drop(columns="y").astype({"time": float})[::-1]
    assert content(clean[["subject", "time", "y"]], join=other) == content(clean)
    with pytest.raises(InputError, match="is repeated with other values"):
        content(clean[["subject", "time", "y"]], join=other.drop(columns="time"))


def test_a_joined_table_that_pads_its_names_differently(clean):
    people = clean.drop_duplicates("subject")[["subject", "age", "sex"]]
    with pytest.raises(InputError, match=r"no row for subject 's00'.*but one for 'S00'"):
        content(clean[["subject", "time", "y"]], join=people.assign(subject=people.subject.str.upper()))


def test_a_cell_that_is_merged_with_its_left_neighbour(clean, check):
    book = workbook("a.xlsx", visits=clean)
    book.active.merge_cells("B5:C5")
    book.save("a.xlsx")
    assert "y is merged with the cell to its left, and so is missing, on row 5" in check("a.xlsx").message


def test_what_is_no_table(clean, check):
    clean.to_csv("a.csv.zip")
    assert "unpack it" in check("a.csv.zip").message
    assert "run ovb manifest" in check(".").message


def test_a_header_that_looks_like_a_pattern(clean, check):
    said = check(clean.rename(columns={"time": "m{time}_6", "y": "score"}))
    assert "no column 'image' or 'y'" in said.message
