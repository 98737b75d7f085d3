"""A plain table of scans, for studies other than the OAI."""

from __future__ import annotations

import re
from pathlib import Path

from ovb.base._errors import InputError
from ovb.data.tables._tables import header_key, read_table
from ovb.knee._label_maps import mask_files
from ovb.knee._records import NO_OA, OA, Scan
from ovb.knee._settings import MONTHS, CohortSettings

_REQUIRED = ("subject", "image")
_OPTIONAL = ("visit", "time", "group", "side", "mask", "seeds")
_GROUPS = dict.fromkeys(("oa", "1", "yes", "true", "case"), OA) | dict.fromkeys(
    ("no oa", "non oa", "0", "no", "false", "control", "healthy"), NO_OA
)
_SIDES = dict.fromkeys(("right", "r", "1"), "right") | dict.fromkeys(("left", "l", "2"), "left")


def _word(cell: str) -> str:
    return re.sub(r"[-_]", " ", re.sub(r"[.,]0+$", "", header_key(cell)))


def _months(cell: str) -> int | None:
    word = re.sub(r"[.,]0+$", "", header_key(cell))
    if match := re.fullmatch(r"v(\d\d)", word):
        return MONTHS.get(int(match[1]))
    match = re.fullmatch(r"baseline|(\d{1,4}) ?(?:m|months?)?", word)
    return int(match[1] or 0) if match else None


def _file(cell: str, table: Path) -> Path:
    path = table.absolute().parent / cell
    return path if path.exists() or mask_files(path) else table.absolute().parent / cell.replace("\\", "/")


def read_scan_list(path: Path, settings: CohortSettings) -> list[Scan]:
    """Read subject, visit and image, and optionally group, side, mask and seeds. Paths start at the table."""
    columns = {ours: theirs for ours, theirs in settings.columns.items() if ours in _REQUIRED + _OPTIONAL}
    table = read_table(path, _REQUIRED, _OPTIONAL, columns=columns, encoding=settings.encoding)
    visit_column = next((name for name in ("visit", "time") if name in table), None)
    if visit_column is None or table.empty:
        raise InputError(f"{path}: {'lists no scan' if visit_column else 'no column ' + repr('visit')}")
    scans: list[Scan] = []
    rows: dict[tuple[str, str, int], int] = {}
    groups: dict[tuple[str, str], str] = {}
    for number, row in table.iterrows():
        where, subject = f"{path}, row {number}", row["subject"]
        for name in _REQUIRED:
            if not row[name]:
                raise InputError(f"{where}: {name} is empty")
        if (visit := _months(row[visit_column])) is None:
            raise InputError(
                f"{where}: {visit_column} is {row[visit_column]!r}, not whole months or a code like V03"
            )
        side, group = (
            row.get("side") or ("left" if settings.side == "left" else "right"),
            row.get("group", ""),
        )
        if _word(side) not in _SIDES:
            raise InputError(f"{where}: side is {side!r}, not right or left")
        if group and _word(group) not in _GROUPS:
            raise InputError(f"{where}: group is {group!r}, not {OA!r} or {NO_OA!r} (or 1 or 0)")
        side, group = _SIDES[_word(side)], _GROUPS.get(_word(group), "")
        if (earlier := rows.setdefault((subject, side, visit), number)) != number:
            raise InputError(f"{where}: subject {subject!r} has this visit in row {earlier} too")
        if group and groups.setdefault((subject, side), group) != group:
            raise InputError(f"{where}: subject {subject!r} has another group in an earlier row")
        files = {name: _file(row[name], path) for name in ("image", "mask", "seeds") if row.get(name)}
        scans.append(Scan.model_validate({"subject": subject, "visit": visit, "side": side, **files}))
    for scan in scans:
        scan.group = groups.get((scan.subject, scan.side), "")
    return scans
