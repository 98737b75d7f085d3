import datetime
import gzip

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ovb import InputError, read_study
from ovb.data.tables import _tables
from ovb.data.tables._tables import clean, read_table
from ovb.data.tables._writing import write_table

ROWS = [
    ["subject", "time", "unit", "y"],
    ["007", "1", "a", "1.5"],
    ["007", "1", "b", "-2.25"],
    ["007", "15", "a", "1234.5"],
    ["007", "15", "b", ""],
    ["Zoë", "1", "a", "4"],
    ["NA", "18", "b", "0.125"],
]
EXPECTED = {
    "007": ([0, 14], [[1.5, -2.25], [1234.5, None]]),
    "Zoë": ([0], [[4]]),
    "NA": ([17], [[0.125]]),
}


def text(rows=ROWS, separator=",", end="\n"):
    return "".join(separator.join(row) + end for row in rows)


def changed(column, change):
    return [ROWS[0], *([*row[:column], change(row[column]), *row[column + 1 :]] for row in ROWS[1:])]


def dated(form):
    return text(
        changed(1, lambda day: f'"{datetime.date(2020, 2, 19) + datetime.timedelta(int(day)):{form}}"')
    )


def quoted(rows):
    return [[f'"{cell}"' if cell else "NA" for cell in row] for row in rows]


def content(path, **options):
    subjects = [source() for source in read_study(path, "temporal", **options)]
    start = min(subject.times[0] for subject in subjects)
    return {
        subject.name: (
            (subject.times - start).tolist(),
            np.where(np.isnan(subject.y), None, subject.y).tolist(),
        )
        for subject in subjects
    }


NUMBERED = [[str(number), *row] for number, row in enumerate(ROWS)]
FORMS = {
    "clean": text(),
    "no last newline": text().rstrip(),
    "byte-order mark": text().encode("utf-8-sig"),
    "utf-16": text(separator="\t", end="\r\n").encode("utf-16"),
    "utf-16 unmarked": text().encode("utf-16-le"),
    "code page": text().encode("cp1252"),
    "decomposed accents": text().replace("ë", "e\u0308"),
    "semicolons": text(separator=";"),
    "decimal commas": text(separator=";").replace(".", ","),
    "quoted decimal commas": text(quoted(ROWS)).replace(".", ","),
    "thousands": text(separator=";").replace(".", ",").replace("1234", "1.234"),
    "english thousands": text().replace("1234.5", '"1,234.5"'),
    "minus sign": text().replace("-", "\u2212"),
    "bars": text(separator="|"),
    "old mac": text(end="\r"),
    "blank rows": "\n" + text(end="\n\n") + ",,,\n , , , \n",
    "title": "Subject data, by time\nExported 2020-01-01,,,\n\n" + text(),
    "sep line": "sep=;\n" + text(separator=";"),
    "comments": "# a note\n" + text() + "# the end\n",
    "header case": text([[" Subject", "TIME ", "Unit", " Y "], *ROWS[1:]]),
    "coordinates": text([["Y", *ROWS[0]], *NUMBERED[1:]]),
    "padding": text(separator=" , "),
    "trailing separators": text(ROWS[:1]) + text(ROWS[1:], end=",\n"),
    "write.csv": '"",' + text(quoted(ROWS[:1])) + text(quoted(NUMBERED[1:])),
    "write.table": text(quoted([ROWS[0], *NUMBERED[1:]]), " "),
    "reversed": text([ROWS[0], *ROWS[:0:-1]]),
    "joined files": text(ROWS[:3]) + text([ROWS[0], *ROWS[3:]]),
    "absent row": text([row for row in ROWS if row[3]]),
    "iso dates": dated("%Y-%m-%d"),
    "time stamps": dated("%Y-%m-%dT00:00:00Z"),
    "day first": dated("%d/%m/%Y"),
    "month first": dated("%m/%d/%y"),
    "month names": dated("%b %d, %Y"),
    "sas dates": dated("%d%b%Y"),
    "compact dates": dated("%Y%m%d"),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("chunk", [12, 10**6])
@pytest.mark.filterwarnings("ignore:.*was read as Windows-1252")
def test_every_form_gives_the_clean_result(form, chunk, tmp_path, monkeypatch):
    monkeypatch.setattr(_tables, "_CHUNK_CELLS", chunk)
    path = tmp_path / "data.csv"
    path.write_bytes(FORMS[form] if isinstance(FORMS[form], bytes) else FORMS[form].encode())
    assert content(path) == EXPECTED


def test_gzip_and_a_named_code_page(tmp_path):
    path = tmp_path / "data.csv.gz"
    path.write_bytes(gzip.compress(text().replace("Zoë", "Иванов").encode("cp1251")))
    with pytest.raises(InputError, match="--encoding"):
        content(path)
    assert content(path, encoding="cp1251")["Иванов"] == EXPECTED["Zoë"]


def test_mixed_encodings_are_refused(tmp_path):
    (tmp_path / "data.csv").write_bytes(text().encode() + "Zoë,2,a,1\n".encode("cp1252"))
    with pytest.raises(InputError, match="UTF-8 is mixed"):
        content(tmp_path / "data.csv")


def test_a_workbook_with_a_cover_sheet_dates_and_padded_numbers(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About this study"])
    sheet = book.create_sheet()
    sheet.append(["Visits"])
    sheet.append(ROWS[0])
    for name, day, unit, y in ROWS[1:]:
        sheet.append([7 if name == "007" else name, datetime.date(2020, 1, int(day)), unit, y and float(y)])
        sheet.cell(sheet.max_row, 1).number_format = "000"
    book.save(tmp_path / "data.xlsx")
    assert content(tmp_path / "data.xlsx") == EXPECTED


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("", "is empty"),
        ("subject,time,y\n", "no observation"),
        ("id,time,y\na,1,2\n", "no column 'subject'.*has id, time, y.*--column"),
        ("subject,time,value\na,1,2\n", "no column 'image' or 'y'"),
        ("subject,time,y,y\na,1,2,3\n", "two columns are named 'y'"),
        ("subject,time,y\na,1,2\n\na,2,<5\n", "row 4: y is '<5', not a number"),
        ("subject,time,y\na,1,TRUE\na,2,FALSE\n", "row 2: y is .*not a number"),
        ("subject,time,y\na,1,2\na,2,-inf\n", "row 3: y is infinite"),
        ("subject,time,y\na,1,2\na,2,3,5\n", "row 3: more cells"),
        ("subject,time,y\n1,1,2,5\n1,2,3,5\n", "row 2: more cells"),
        ("subject,time,y\n" + "a,1,2\n" * 300 + "a,2,3,,,,,5\n", "row 302: more cells"),
        ('subject,time,y\na,1,2\n"a,2,3\n', "row 3: a quotation mark"),
        ('subject,time,y\na,1,"1,234"\na,2,987\n', "row 2: .*decimals or thousands"),
        ("subject;time;y\na;1;1.234\na;2;987\n", "row 2: .*decimals or thousands"),
        ("subject;time;y\na;1;1,5\na;2;2.5\n", "row 3: .*other rows have ','"),
        ("subject,time,y\na,01/02/2020,1\na,01/03/2020,2\n", "row 2: .*day or the month first"),
        ("subject,time,y\na,2020-01-01,1\na,2020-02-30,2\n", "row 3: .*not a date"),
        ("subject,time,y\na,1,1\na,baseline,2\n", "row 3: time is 'baseline'"),
        ("subject,time,y\na,1,1\na,,2\n", "row 3: time is missing"),
        ("subject,time,y\na,1,1\n,2,2\n", "row 3: subject is missing"),
        ("\x00\x00\x01\x00\x00\x00binary", "not a text file"),
        ("PK\x03\x04broken", "not a readable .xlsx"),
    ],
)
def test_faults_name_the_file_row_and_cause(body, message, tmp_path):
    (tmp_path / "data.csv").write_text(body)
    with pytest.raises(InputError, match=f"data.csv.*{message}"):
        read_study(tmp_path / "data.csv", "temporal")


def test_own_column_names_win_over_ours(tmp_path):
    rows = [["Patient ID", "day", "unit", "score", "y"], *([*row, "9"] for row in ROWS[1:])]
    (tmp_path / "data.csv").write_text(text(rows), "utf-8")
    assert (
        content(tmp_path / "data.csv", columns={"subject": "patient id", "time": "Day", "y": "score"})
        == EXPECTED
    )


def test_read_table_gives_text_by_row_number(tmp_path):
    (tmp_path / "t.txt").write_text("id|Side|V00XRKL\n007|1: Right|NA\n\n9|2|3\n")
    table = read_table(tmp_path / "t.txt", ["ID", "SIDE"])
    assert table.to_dict("index") == {
        2: {"ID": "007", "SIDE": "1: Right", "V00XRKL": ""},
        4: {"ID": "9", "SIDE": "2", "V00XRKL": "3"},
    }


def test_names_stay_text_in_spreadsheets(tmp_path):
    write_table(pd.DataFrame({"subject": ["007", "=1+1", "-1", "@a", "+b"], "=x": -1.5}), tmp_path / "t.csv")
    lines = ["subject,'=x", "007,-1.5", "'=1+1,-1.5", "-1,-1.5", "'@a,-1.5", "'+b,-1.5"]
    assert (tmp_path / "t.csv").read_text().splitlines() == lines


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.lists(st.text("a0 ,;|\t\"'=-#<é", min_size=1).map(str.strip).filter(bool), min_size=1, max_size=4))
def test_written_names_read_back(tmp_path_factory, names):
    path = tmp_path_factory.getbasetemp() / "names.csv"
    write_table(pd.DataFrame({"subject": names, "y": 1}), path)
    assert read_table(path, ["subject", "y"])["subject"].tolist() == names


@pytest.mark.parametrize("digits", [None, 12])
@pytest.mark.parametrize("columns", [slice(None), slice(1), slice(1, 2)])
def test_a_table_is_written_as_pandas_would(digits, columns, tmp_path):
    frame = pd.DataFrame(
        {
            "a, %s": ["x", None, 'say "%d"', "two\nlines", ""],
            "b": [0.1 + 0.2, float("nan"), 1e-300, -float("inf"), 5],
            "c": pd.array([1, None, 3, 4, 5], "Int64"),
            "d": pd.Series([0.1, 2, 3, 4, 5], dtype="float32"),
            "e": [True, False, True, True, False],
            "f": pd.Categorical(["u", "v,", None, "u", "u"]),
        }
    ).iloc[:, columns]
    write_table(frame, tmp_path / "t.csv", digits=digits)
    expected = frame.to_csv(index=False, lineterminator="\n", float_format=digits and f"%.{digits}g")
    assert (tmp_path / "t.csv").read_text() == expected


def test_a_cell_that_excel_kept_as_text():
    assert clean('="007"') == "007"
