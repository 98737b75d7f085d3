"""Kellgren-Lawrence grades and knee pain, from the OAI's ASCII, SAS or archive tables."""

from __future__ import annotations

import filecmp
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from ovb.base._errors import InputError
from ovb.data.tables._tables import MISSING, TableFile, header_key
from ovb.knee._packages import is_zip, unzip_command, zip_members
from ovb.knee._records import NO_OA, OA, visit_name
from ovb.knee._settings import MONTHS, VISIT_NUMBER, CohortSettings

_SUFFIXES = (".txt", ".csv", ".tsv", ".xlsx", ".txt.gz", ".csv.gz", ".sas7bdat")  # in order of preference
_TABLE = re.compile(r"kxr_sq_bu00|allclinical\d\d|oai_kxrsemiquant01|oai_oapain01")
_NUMBER = re.compile(r"(\d+)(?:[.,]0*)?\s*(?::.*)?")  # 1, 1.0 or "1: Yes"
_MISSING = re.compile(r"(\.[A-Za-z_]?\s*(:.*)?)?")  # blank, or SAS's ., .A and ".: Missing Form"
_READING_PROJECT = 15
_SIDES = {1: "right", 2: "left"}
_FREQUENT_PAIN, _ANY_PAIN = ("kpr12cv", "kpl12cv"), ("kpnr12", "kpnl12")  # the archive's, right and left


class UnknownStatus(Exception):
    """The tables do not say whether a knee has OA. The message says what is lacking."""


@dataclass
class Clinical:
    """Every value given for each knee. More than one is a contradiction."""

    grades: dict[tuple[str, str], set[int]] = field(default_factory=lambda: defaultdict(set))
    pain: dict[tuple[str, str, int], set[int]] = field(default_factory=lambda: defaultdict(set))
    notes: list[str] = field(default_factory=list)

    def worse_side(self, subject: str) -> str:
        """The knee with the higher baseline grade; the right one in a tie."""
        return max(_SIDES.values(), key=lambda side: max(self.grades[subject, side], default=-1))

    def group(self, subject: str, side: str, attended: Collection[int], settings: CohortSettings) -> str:
        """One sign makes a knee OA. To be without OA, it needs a pain answer at each visit it attended."""
        signs: dict[str, set[bool]] = {}
        if settings.oa_rule != "pain":
            signs["baseline grade"] = {grade >= settings.oa_grade for grade in self.grades[subject, side]}
        if settings.oa_rule != "grade":
            for visit in MONTHS.values():
                answers = self.pain.get((subject, side, visit), set())
                if visit and (answers or visit in attended):
                    signs[f"pain answer at {visit_name(visit)}"] = {bool(answer) for answer in answers}
        if {True} in signs.values():
            return OA
        gaps = [
            f"{'rows disagree on the' if seen else 'no'} {name}"
            for name, seen in signs.items()
            if seen != {False}
        ]
        if gaps or not signs:
            raise UnknownStatus(
                f"OA status of the {side} knee is unknown: {'; '.join(gaps) or 'no follow-up'}"
            )
        return NO_OA


def clinical_files(folder: Path) -> dict[str, Path]:
    """The tables under `folder` that the study can use, by their name in lower case."""
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder of clinical tables")
    copies: dict[str, list[tuple[int, Path]]] = defaultdict(list)
    for path in folder.rglob("*"):
        stem, dot, suffix = path.name.lower().partition(".")
        if _TABLE.fullmatch(stem) and dot + suffix in _SUFFIXES and path.is_file():
            copies[stem].append((_SUFFIXES.index(dot + suffix), path))
    for found in copies.values():
        (rank, first), *others = sorted(found)
        for other in (path for place, path in others if place == rank):
            if not filecmp.cmp(first, other, shallow=False):
                raise InputError(f"{first} and {other} are different copies of one table; keep one")
    return {name: min(found)[1] for name, found in sorted(copies.items())}


def _no_table(folder: Path, what: str, expected: str) -> InputError:
    """The error for a table that is missing, or is still in a zip file."""
    commands = [
        unzip_command(path)
        for path in sorted(filter(is_zip, folder.rglob("*")))
        if any(_TABLE.match(name.lower().rpartition("/")[2]) for name in zip_members(path))
    ]
    advice = "".join(["; if it is still zipped, run:", *(f"\n  {line}" for line in commands)])
    return InputError(
        f"{folder}: no table of {what}; expected {expected}, as text, .xlsx or .sas7bdat"
        + advice * bool(commands)
    )


def _read_sas(
    path: Path, names: Sequence[str], optional: Sequence[str], columns: dict[str, str]
) -> pd.DataFrame:
    try:
        frame = pd.read_sas(path, format="sas7bdat", encoding="latin-1")
    except Exception as error:  # the parser has no error of its own for a damaged file
        raise InputError(f"{path}: not a readable SAS table ({error})") from None
    spelling = {header_key(name): name for name in frame.columns}
    table = pd.DataFrame(index=frame.index + 1)
    for name in (*names, *optional):
        if (key := header_key(columns.get(name, name))) in spelling:
            table[name] = ["" if pd.isna(cell) else str(cell).strip() for cell in frame[spelling[key]]]
        elif name in names:
            raise InputError(f"{path}: no column {columns.get(name, name)!r}")
    return table


@dataclass
class _Row:
    path: Path
    number: int
    cells: dict[str, str]

    def code(self, name: str, allowed: Collection[int] | None = None) -> int | None:
        cell = self.cells.get(name, "")
        if cell in MISSING or _MISSING.fullmatch(cell):
            return None
        match = _NUMBER.fullmatch(cell.upper().removeprefix("V") if name == "visit" else cell)
        if not match or (allowed is not None and int(match[1]) not in allowed):
            expected = "a whole number" if allowed is None else f"one of {', '.join(map(str, allowed))}"
            raise InputError(f"{self.path}, row {self.number}: {name} is {cell!r}, not {expected}")
        return int(match[1])


def _rows(
    path: Path, names: Sequence[str], settings: CohortSettings, optional: Sequence[str] = ()
) -> Iterator[tuple[str, _Row]]:
    """Each row with its subject, which is in the first of the columns `names`. No other column is kept."""
    ours = {header_key(name): name for name in (*names, *optional)}
    columns = {
        ours[header_key(key)]: theirs for key, theirs in settings.columns.items() if header_key(key) in ours
    }
    if path.suffix.lower() == ".sas7bdat":
        chunks: Iterable[pd.DataFrame] = [_read_sas(path, names, optional, columns)]
    else:
        table = TableFile(path, names, optional, columns=columns, encoding=settings.encoding)
        chunks = table.chunks([name for name in ours.values() if name in table.names])
    first = True
    for chunk in chunks:
        for number, *cells in chunk.itertuples():
            row = _Row(path, number, dict(zip(chunk.columns, cells, strict=True)))
            subject = re.sub(r"^(\d+)[.,]0+$", r"\1", row.cells[names[0]])
            # The archive's second header row describes each column in words.
            describes = first and "visit" in names and not row.cells["visit"].strip("Vv").isdigit()
            first = False
            if subject and not describes:
                yield subject, row


def _read_grades(clinical: Clinical, path: Path, settings: CohortSettings) -> None:
    long = path.name.lower().startswith("oai_")
    names = (
        ("src_subject_id", "visit", "side", "readprj", "xrkl")
        if long
        else ("ID", "SIDE", "READPRJ", "V00XRKL")
    )
    side, project, grade = names[-3:]
    for subject, row in _rows(path, names, settings):
        if row.code(project) == _READING_PROJECT and not (long and row.code("visit") != 0):
            knee, value = row.code(side, _SIDES), row.code(grade, range(5))
            if knee is not None and value is not None:
                clinical.grades[subject, _SIDES[knee]].add(value)
    if not clinical.grades:
        raise InputError(f"{path}: no baseline grade from reading project {_READING_PROJECT}")
    clinical.notes.append(f"Grades are from {path.name}.")


def _add_pain(clinical: Clinical, rows: Iterable[tuple[str, _Row]], visit: int, names: Sequence[str]) -> bool:
    """Record one visit's answers for the right and the left knee, and say whether there were any."""
    answered = False
    for subject, row in rows:
        for side, name in zip(_SIDES.values(), names, strict=True):
            if (answer := row.code(name, (0, 1))) is not None:
                clinical.pain[subject, side, visit].add(answer)
                answered = True
    return answered


def _read_release_pain(clinical: Clinical, path: Path, visit: int, settings: CohortSettings) -> None:
    names = [f"V{VISIT_NUMBER[visit]:02d}{name.upper()}" for name in _FREQUENT_PAIN]
    _add_pain(clinical, _rows(path, ("ID", *names), settings), visit, names)
    clinical.notes.append(f"Frequent pain at {visit_name(visit)} is from {path.name} ({', '.join(names)}).")


def _read_archive_pain(
    clinical: Clinical, path: Path, visits: Iterable[int], settings: CohortSettings
) -> None:
    """Frequent pain, as in the release. Any pain stands in only at a visit for which nobody has that.

    Filling single gaps with it would put a knee in another group than the release's tables do.
    """
    rows = defaultdict(list)
    for subject, row in _rows(path, ("src_subject_id", "visit"), settings, _FREQUENT_PAIN + _ANY_PAIN):
        rows[row.code("visit")].append((subject, row))
    for visit in visits:
        answers, when = rows[VISIT_NUMBER[visit]], visit_name(visit)
        if _add_pain(clinical, answers, visit, _FREQUENT_PAIN):
            note = f"Frequent pain at {when} is from {path.name} ({', '.join(_FREQUENT_PAIN)})."
        elif _add_pain(clinical, answers, visit, _ANY_PAIN):
            note = (
                f"Pain at {when} is from {path.name} ({', '.join(_ANY_PAIN)}): any pain in the year, not"
                f" frequent pain, since {' and '.join(_FREQUENT_PAIN)} are empty. It puts more knees in the"
                " OA group."
            )
        else:
            note = f"{path.name} has no answer at {when} in {', '.join(_FREQUENT_PAIN + _ANY_PAIN)}."
        clinical.notes.append(note)


def read_clinical(folder: Path, visits: Collection[int], settings: CohortSettings) -> Clinical:
    """Read the tables that the OA rule and the choice of knee need."""
    files, clinical = clinical_files(folder), Clinical()
    if settings.oa_rule != "pain" or settings.side == "worse":
        if not (path := files.get("kxr_sq_bu00") or files.get("oai_kxrsemiquant01")):
            raise _no_table(folder, "grades", "kxr_sq_bu00 or oai_kxrsemiquant01")
        _read_grades(clinical, path, settings)
    if settings.oa_rule == "grade":
        return clinical
    if unknown := set(visits) - set(VISIT_NUMBER):
        raise InputError(f"{folder}: the OAI's tables have no visit at {min(unknown)} months")
    wanted = {visit: f"allclinical{VISIT_NUMBER[visit]:02d}" for visit in visits if visit}
    if all(name in files for name in wanted.values()):
        for visit, name in wanted.items():
            _read_release_pain(clinical, files[name], visit, settings)
    elif path := files.get("oai_oapain01"):
        _read_archive_pain(clinical, path, wanted, settings)
    else:
        lacking = ", ".join(f"AllClinical{name[-2:]}" for name in wanted.values() if name not in files)
        raise _no_table(folder, "pain", f"{lacking} or oai_oapain01")
    return clinical
