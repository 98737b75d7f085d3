"""Every form of the clinical tables gives the same groups."""

import gzip
import zipfile
from pathlib import Path

import pandas as pd
import pytest

from ovb import InputError
from ovb.knee._clinical import UnknownStatus, read_clinical
from ovb.knee._settings import CohortSettings

# sas/ holds these same invented rows, written by ReadStat.
GRADES = """ID|SIDE|READPRJ|V00XRKL
9000001|1: Right|15|3: 3
9000001|1: Right|37|0: 0
9000001|2: Left|15|0: 0
9000002|1|15|1
9000003|1|15|0
9000004|1|15|.: Missing Form/Incomplete Workbook
"""
PAIN = """ID|V01KPR12CV|V01KPL12CV
9000001|0: No|0: No
9000002|1: Yes|0: No
9000003|0|1
9000004|0|
"""
EXPECTED = ["OA", "OA", "no OA", "no baseline grade"]


def groups(folder, visits=(0, 12), **settings):
    settings = CohortSettings(**settings)
    clinical, found = read_clinical(folder, visits, settings), []
    for subject in ("9000001", "9000002", "9000003", "9000004"):
        try:
            found.append(clinical.group(subject, "right", visits, settings))
        except UnknownStatus as error:
            found.append(str(error).partition(": ")[2])
    return found


def write(folder, grades=GRADES, pain=PAIN, encoding="utf-8"):
    (folder / "KXR_SQ_BU00.TXT").write_bytes(grades.encode(encoding))
    (folder / "AllClinical01.txt").write_bytes(pain.encode(encoding))
    return folder


def with_row_names(text):
    header, *rows = text.replace("|", ",").splitlines()
    return "\n".join(
        [f'"",{header}', *(f'"{n}",{row}{"NA" * row.endswith(",")}' for n, row in enumerate(rows, 1))]
    )


@pytest.mark.parametrize(
    ("change", "encoding"),
    [
        (str, "utf-8"),
        (str, "utf-8-sig"),
        (lambda text: text.replace("|", "\t").replace("\n", "\r\n"), "utf-16"),
        (lambda text: "Données cliniques\n\n" + text.replace("|15|", "|15,0|").replace("|", ";"), "cp1252"),
        (lambda text: text.lower().replace("|", " | ").replace("\n", "\n\n"), "utf-8"),
        (lambda text: "\n".join([text.splitlines()[0], *text.splitlines()[:0:-1]]), "utf-8"),
        (with_row_names, "utf-8"),
    ],
)
def test_text_as_people_save_it(tmp_path, change, encoding):
    assert groups(write(tmp_path, change(GRADES), change(PAIN), encoding)) == EXPECTED


def test_workbooks(tmp_path):
    for path in list(write(tmp_path).iterdir()):
        pd.read_csv(path, sep="|").to_excel(path.with_suffix(".xlsx"), index=False)
        path.unlink()
    assert groups(tmp_path) == EXPECTED


def test_sas(tmp_path):
    for path in Path(__file__).with_name("sas").iterdir():
        (tmp_path / path.stem).write_bytes(gzip.decompress(path.read_bytes()))
    assert groups(tmp_path) == EXPECTED
    (tmp_path / "kxr_sq_bu00.sas7bdat").write_bytes(b"cut short")
    with pytest.raises(InputError, match="not a readable SAS table"):
        groups(tmp_path)


def test_archive_tables(tmp_path):
    tables = {
        "oai_kxrsemiquant01.txt": [
            ("src_subject_id", "visit", "side", "readprj", "xrkl"),
            ("Subject ID how it's defined in lab/project", "Visit name", "Side", "Project", "Grade"),
            *[(f"900000{n}", "V00", 1, 15, grade) for n, grade in enumerate([3, 1, 0, ""], 1)],
            ("9000003", "V01", 1, 15, 4),
            ("9000003", "V00", 1, 42, 4),
        ],
        "oai_oapain01.txt": [
            ("src_subject_id", "visit", "kpnr12", "kpnl12"),
            ("Subject ID how it's defined in lab/project", "Visit name", "Right knee", "Left knee"),
            *[(f"900000{n}", "V01", pain, 1) for n, pain in enumerate([0, 1, 0, 0], 1)],
            ("9000003", "V00", 1, 1),
            ("9000003", "V07", 1, 1),
        ],
    }
    for name, rows in tables.items():
        (tmp_path / name).write_text("".join("\t".join(f'"{cell}"' for cell in row) + "\n" for row in rows))
    assert groups(tmp_path) == EXPECTED
    assert "not frequent pain" in read_clinical(tmp_path, (0, 12), CohortSettings()).notes[-1]


def write_archive(folder, pain_columns, answers):
    """The rows of GRADES and these answers at 12 months, as the archive sends them."""
    grades = [row.split("|") for row in GRADES.splitlines()[1:]]
    tables = {
        "oai_kxrsemiquant01.txt": (
            ["side", "readprj", "xrkl"],
            [[row[0], "V00", *row[1:]] for row in grades],
        ),
        "oai_oapain01.txt": (pain_columns, [[f"900000{n}", "V01", *row] for n, row in enumerate(answers, 1)]),
    }
    for name, (columns, rows) in tables.items():
        head = [["src_subject_id", "visit", *columns], ["In words"] * (2 + len(columns))]
        (folder / name).write_text("".join("\t".join(row) + "\n" for row in head + rows))
    return folder


@pytest.mark.parametrize("third", ["0", ""])
def test_both_routes_give_the_same_groups(tmp_path, third):
    """Everyone has had some pain, and the third subject's answer on frequent pain may be missing."""
    pain = PAIN.replace("9000003|0", f"9000003|{third}")
    answers = [["1", "1", *row.split("|")[1:]] for row in pain.splitlines()[1:]]
    (archive := tmp_path / "archive").mkdir()
    (release := tmp_path / "release").mkdir()
    write_archive(archive, ["kpnr12", "kpnl12", "kpr12cv", "kpl12cv"], answers)
    assert groups(archive) == groups(write(release, pain=pain))
    assert groups(archive)[2] == ("no OA" if third else "no pain answer at 12 months")
    assert "(kpr12cv, kpl12cv)" in read_clinical(archive, (0, 12), CohortSettings()).notes[-1]


def test_any_pain_stands_in_for_empty_columns_and_says_so(tmp_path):
    write_archive(tmp_path, ["kpnr12", "kpnl12", "kpr12cv", "kpl12cv"], [["1", "0", "", ""]] * 4)
    assert groups(tmp_path) == ["OA"] * 4
    assert "(kpnr12, kpnl12): any pain" in read_clinical(tmp_path, (0, 12), CohortSettings()).notes[-1]


def test_zipped_tables_are_named(tmp_path):
    with zipfile.ZipFile(tmp_path / "ascii.zip", "w") as package:
        package.writestr("OAI/KXR_SQ_BU00.txt", GRADES)
    with pytest.raises(InputError, match=r"unzip -n \S+ascii.zip"):
        groups(tmp_path)


def test_other_rules_and_column_names(tmp_path):
    write(tmp_path, GRADES.replace("V00XRKL", "KL"))
    columns = {"v00xrkl": "KL"}
    assert groups(tmp_path, oa_rule="grade", columns=columns)[:3] == ["OA", "no OA", "no OA"]
    assert groups(tmp_path, oa_rule="grade", oa_grade=1, columns=columns)[:3] == ["OA", "OA", "no OA"]
    assert groups(tmp_path, oa_rule="pain") == ["no OA", "OA", "no OA", "no OA"]


def test_gaps_matter_only_where_they_could_change_the_group(tmp_path):
    write(tmp_path, GRADES + "9000002|1|15|2\n9000003|1|15|2\n", PAIN.replace("9000001|0: No", "9000001|."))
    assert groups(tmp_path)[:3] == ["OA", "OA", "rows disagree on the baseline grade"]


@pytest.mark.parametrize(
    ("grades", "message"),
    [
        (GRADES + "9000005|1|15|7\n", "row 8: V00XRKL is '7'"),
        (GRADES + "9000005|1|15|1.5\n", "row 8: V00XRKL is '1.5'"),
        (GRADES.replace("READPRJ", "PROJECT"), "no column 'READPRJ'"),
        (GRADES.replace("|15|", "|37|"), "reading project 15"),
    ],
)
def test_bad_tables(tmp_path, grades, message):
    with pytest.raises(InputError, match=message):
        groups(write(tmp_path, grades))


def test_missing_and_rival_tables(tmp_path):
    with pytest.raises(InputError, match="AllClinical03"):
        groups(write(tmp_path), visits=(0, 12, 24))
    (tmp_path / "old").mkdir()
    write(tmp_path / "old", GRADES + "9000005|1|15|1\n")
    with pytest.raises(InputError, match="different copies"):
        groups(tmp_path)
