"""Cells of text to numbers, with no silent guess."""

import re
import shlex
import string
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from ovb.base._errors import InputError
from ovb.base._types import LARGEST_VALUE, Array
from ovb.data._names import clean, header_key

MISSING = frozenset(
    {"", ".", "NA", "na", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NAN", "NaT", "NULL", "null", "\\N"}
    | {f".{letter}" for letter in string.ascii_letters + "_"}  # Stata's and SAS's
    | {"#NULL!"}  # SPSS's, in a workbook
)
# Stata stores its codes as 8.99e307 and above, and SPSS its own as -1.8e308. Some exports keep them so.
_LEAST_STORED = 8.98e307
_STORED = re.compile(r"-?((8[.,]9[89]|9[.,]?)\d*[eE]\+?307|1[.,]?\d*[eE]\+?308)")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_SPACED = re.compile(r"[+-]?\d{1,3}([ '\u2019]\d{3})+([.,]\d+)?")
_OTHER = {".": ",", ",": "."}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,2})?")
_VAST = re.compile(r"[+-]?(inf|\d+\.?\d*e\+?\d{3})", re.IGNORECASE)
_NUMERIC = re.compile(r"[+-]?[\d.,]*\d[.,]?([eE][+-]?\d+)?")
_BOUND = re.compile(
    r"([<>\u2264\u2265]=?|over|under|above|below) ?-?[\d.,]*\d"
    r"|[\d.,]*\d ?(\+|(years )?(or|and) (more|less|older|over|above|under|below|younger))",
    re.IGNORECASE,
)
_WITH_UNIT = re.compile(r"(~|about|approx\.?|ca\.?)? ?[+-]?[\d.,]*\d ?(%|\*+|[^\W\d_]{1,8}(/\w+)?)?")
SCOPED_CODE = re.compile(r"([^\W\d][^=]*)=(.*)")


def normalised(cell: str) -> str:
    """A cell with plain digits and signs, and no spaces among them. A missing one is empty."""
    cell = clean(cell)
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
    if cell in MISSING:
        return ""
    return re.sub(r"[ '\u2019]", "", cell) if _SPACED.fullmatch(cell) else cell


def looks_numeric(cell: str) -> bool:
    return bool(_NUMERIC.fullmatch(normalised(cell)))


def plain_number(cell: str) -> float | None:
    """The value of a cell such as 6, 06 or -1.5."""
    return float(cell) if len(cell) < 100 and _NUMBER.fullmatch(cell) else None


def number_advice(cell: str) -> str | None:
    """For a bound such as 89+ or <0.1, which is no missing value: leaving it out would bias the fit."""
    if not _BOUND.fullmatch(cell):
        return None
    return (
        "it is a bound, and leaving out such rows would bias the fit, so write a likely number in its place"
    )


def codes_for(names: Sequence[str], given: Iterable[str]) -> tuple[str, ...]:
    """The codes of --missing that apply to the column with these names."""
    keys = set(map(header_key, names))
    codes = ((code, SCOPED_CODE.fullmatch(code)) for code in given)
    return tuple(
        scoped[2].strip() if scoped else code
        for code, scoped in codes
        if not scoped or header_key(scoped[1]) in keys
    )


class MissingCodes:
    """The usual codes for a missing cell, and those `given`. A number matches however it is written."""

    def __init__(self, given: Sequence[str] = ()) -> None:
        self.given, self.text = given, MISSING | set(given)
        numbers = [number for code in given if (number := plain_number(normalised(code))) is not None]
        numbers += [float(code) for code in given if _VAST.fullmatch(code)]
        # Stata and NIfTI files hold single precision.
        self.numbers = {*numbers, *(float(np.float32(number)) for number in numbers if abs(number) < 1e38)}

    def __contains__(self, cell: str) -> bool:
        if cell in self.text or _STORED.fullmatch(cell):
            return True
        return bool(self.numbers) and plain_number(normalised(cell).replace(",", ".")) in self.numbers

    def blanked(self, cells: Array) -> Array:
        return np.array(["" if cell in self else cell for cell in cells], object)

    def hide(self, values: Array) -> None:
        """Set the codes among `values` to NaN."""
        for number in self.numbers:
            values[values == number] = np.nan


class NumberReader:
    """Reads the chunks of one column, which keeps one decimal mark throughout."""

    def __init__(
        self, path: Path, name: str, separator: str = ",", missing: MissingCodes | None = None
    ) -> None:
        self._missing = missing or MissingCodes()
        self._path, self._name, self._separator = path, name, separator
        self._mark: str | None = None

    def _fault(self, row: int, cause: str) -> InputError:
        return InputError(f"{self._path}, row {row}: {self._name} {cause}")

    def __call__(self, column: pd.Series) -> Array:
        """Floats, with NaN for missing cells. The index holds the row numbers, for messages."""
        if column.dtype.kind in "fiu":
            values = column.to_numpy(float, copy=True)
            huge = np.flatnonzero(np.abs(values) >= _LEAST_STORED)
            values[huge[np.isfinite(values[huge])]] = np.nan
            self._missing.hide(values)
            if self._mark != "." and (fractional := np.abs(values) > np.floor(np.abs(values))).any():
                if self._mark:
                    raise self._fault(column.index[fractional.argmax()], "has a point among decimal commas")
                self._mark = "."
        else:
            values = self._from_text(column.astype(object).where(column.notna(), ""))
            self._missing.hide(values)
        if (infinite := np.isinf(values)).any():
            raise self._fault(column.index[infinite.argmax()], "is infinite; mend it, or give --missing inf")
        if (vast := np.abs(values) >= LARGEST_VALUE).any():
            value = float(values[vast.argmax()])
            code = shlex.quote(f"{self._name}={value!r}")
            raise self._fault(
                column.index[vast.argmax()],
                f"is {value!r}, too large to compute with; mend it, or give --missing {code}",
            )
        return values

    def _from_text(self, column: pd.Series) -> Array:
        cells = [clean(str(cell)) for cell in column.tolist()]
        cells = [
            "" if cell in self._missing.text or _STORED.fullmatch(cell) else normalised(cell)
            for cell in cells
        ]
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
                if looks_numeric(cell):
                    fix = f"other rows have {mark!r} as the decimal mark"
                elif cell.casefold() in ("true", "false"):
                    fix = "write such values as 1 and 0"
                elif self._name == "time":
                    fix = f"mend it, or give its time as in --times {shlex.quote(f'{cell}=0')}"
                elif advice := number_advice(cell):
                    fix = advice
                elif _WITH_UNIT.fullmatch(cell):
                    fix = "write the number alone"
                else:
                    fix = f"mend it, or if it marks a missing value, give --missing {shlex.quote(cell)}"
                raise self._fault(column.index[place], f"is {cell!r}, not a number; {fix}") from None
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
