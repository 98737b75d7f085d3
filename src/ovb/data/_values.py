"""Cells of text to numbers and dates, with no silent guess."""

import re
import unicodedata
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from ovb._errors import InputError
from ovb._types import Array
from ovb.data._tables import MISSING, clean

_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_SPACED = re.compile(r"[+-]?\d{1,3}([ '\u2019]\d{3})+([.,]\d+)?")
_OTHER = {".": ",", ",": "."}
_DAY_AND_MONTH = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2(\d{4}|\d\d)\b(.*)")
_COMPACT_DATE = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
_DATE = re.compile(r"\d{1,4}([./-])\d{1,2}\1\d{1,4}.*|(?=.*[A-Za-z]{3})(?=.*\d{1,2}\D+\d\d).*")


def _plain(cell: str) -> str:
    cell = clean(cell)
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
    if cell in MISSING:
        return ""
    return re.sub(r"[ '\u2019]", "", cell) if _SPACED.fullmatch(cell) else cell


def looks_numeric(cell: str) -> bool:
    return bool(re.fullmatch(r"[+-]?[\d.,]*\d[.,]?([eE][+-]?\d+)?", _plain(cell)))


class NumberReader:
    """Reads the chunks of one column, which keeps one decimal mark throughout."""

    def __init__(self, path: Path, name: str, separator: str = ",") -> None:
        self._path, self._name, self._separator = path, name, separator
        self._mark: str | None = None

    def _fault(self, row: int, cause: str) -> InputError:
        return InputError(f"{self._path}, row {row}: {self._name} {cause}")

    def __call__(self, column: pd.Series) -> Array:
        """Floats, with NaN for missing cells. The index holds the row numbers, for messages."""
        if column.dtype.kind in "fiu":
            values = column.to_numpy(float)
            if self._mark != "." and (fractional := np.abs(values) > np.floor(np.abs(values))).any():
                if self._mark:
                    raise self._fault(column.index[fractional.argmax()], "has a point among decimal commas")
                self._mark = "."
        else:
            values = self._from_text(column.astype(object).fillna(""))
        if (infinite := np.isinf(values)).any():
            raise self._fault(column.index[infinite.argmax()], "is infinite")
        return values

    def _from_text(self, column: pd.Series) -> Array:
        cells = [_plain(str(cell)) for cell in column.tolist()]
        self._mark = self._mark or self._decimal_mark(cells, column.index)
        mark = self._mark or "."
        group = _OTHER[mark]
        values = np.empty(len(cells))
        for place, cell in enumerate(cells):
            grouped = group in cell and _GROUPED[group].fullmatch(cell.partition(mark)[0])
            try:
                if "_" in cell or (group in cell and not grouped):
                    raise ValueError(cell)
                values[place] = float(cell.replace(group, "").replace(mark, ".") or "nan")
            except ValueError:
                mixed = f"; other rows have {mark!r} as the decimal mark" if looks_numeric(cell) else ""
                raise self._fault(column.index[place], f"is {cell!r}, not a number{mixed}") from None
        return values

    def _decimal_mark(self, cells: list[str], rows: pd.Index) -> str | None:
        doubtful: dict[str, int] = {}  # cells such as 1,234
        for place, cell in enumerate(cells):
            mark = max(".,", key=cell.rfind)
            if mark not in cell or not looks_numeric(cell):
                continue
            if not _GROUPED[mark].fullmatch(cell):
                return mark
            if cell.count(mark) > 1:
                return _OTHER[mark]
            doubtful.setdefault(mark, place)
        usual = "," if self._separator == ";" else "."
        # With thousands marked, the small values would have no mark; with three decimals, all have one.
        unmarked = any(cell.lstrip("+-").isdigit() for cell in cells)
        if len(doubtful) > 1 or (doubtful and usual not in doubtful and (unmarked or self._separator == ",")):
            place = doubtful[_OTHER[usual]]
            raise self._fault(
                rows[place],
                f"is {cells[place]!r}, where {_OTHER[usual]!r} may mark decimals or thousands; "
                "save the table with decimal points and no thousands separator",
            )
        return next(iter(doubtful), None)


def _year_first(cells: pd.Series, path: Path) -> pd.Series:
    """Rewrite 31/01/2020 or 01/31/2020, once some cell shows which comes first."""
    found = {row: match for row, cell in enumerate(cells) if (match := _DAY_AND_MONTH.fullmatch(cell))}
    if not found:
        return cells
    day_first = any(int(match[1]) > 12 or match[2] == "." for match in found.values())
    month_first = any(int(match[3]) > 12 for match in found.values())
    differing = [place for place, match in found.items() if int(match[1]) != int(match[3])]
    if day_first == month_first and differing:
        raise InputError(
            f"{path}, row {cells.index[differing[0]]}: time {cells.iloc[differing[0]]!r} may have the day or "
            "the month first; write dates as YYYY-MM-DD"
        )
    result = cells.tolist()
    for place, match in found.items():
        day, month = (match[1], match[3]) if day_first else (match[3], match[1])
        year = int(match[4]) + (0 if len(match[4]) == 4 else 2000 if int(match[4]) < 69 else 1900)
        result[place] = f"{year}-{month:0>2}-{day:0>2}{match[5]}"
    return pd.Series(result, cells.index)


def read_times(cells: pd.Series, path: Path, separator: str) -> tuple[Array, str | None]:
    """Numbers as they are, or dates as days since the earliest, which is returned too."""
    cells = cells.map(_plain)
    if all(_COMPACT_DATE.fullmatch(cell) for cell in cells if cell):
        cells = cells.map(lambda cell: _COMPACT_DATE.sub(r"\1-\2-\3", cell))
    filled = cells[cells != ""]
    if filled.empty or not _DATE.fullmatch(filled.iloc[0]):
        return NumberReader(path, "time", separator)(cells), None
    dated = _year_first(cells.where([bool(_DATE.fullmatch(cell)) for cell in cells], ""), path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        dates = pd.to_datetime(dated, format="mixed", errors="coerce", utc=True)
    if (unread := dates.isna() & (cells != "")).any():
        raise InputError(f"{path}, row {unread.idxmax()}: time {cells[unread].iloc[0]!r} is not a date")
    origin = dates.min()
    days = ((dates - origin) / pd.Timedelta(days=1)).to_numpy(float)
    return days, origin.strftime("%Y-%m-%d %H:%M:%S").removesuffix(" 00:00:00")
