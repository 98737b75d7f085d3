"""The sheets of an .xlsx workbook, as CSV text."""

from __future__ import annotations

import csv
import datetime
import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import IO, Any
from xml.etree import ElementTree

from ovb.base._errors import InputError
from ovb.data.tables._table import HEAD_ROWS, as_text

MAX_WORKBOOK_BYTES = 2**30  # unpacked
_STRICT = b"http://purl.oclc.org/ooxml/"
_MAX_ROWS = 2**20  # the format's own limit


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # of styles and extensions, which hold no data
            yield
    except InputError:
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        ArithmeticError,
        AttributeError,
        LookupError,
        RuntimeError,
        SyntaxError,
        TypeError,
        ValueError,
    ) as error:
        raise InputError(f"{path}: not a readable .xlsx workbook ({error}); save the table as CSV") from None


def _cell_text(cell: Any) -> str:
    if isinstance(cell.value, datetime.datetime) and re.fullmatch(r"h+:mm(:ss)?(;@)?", cell.number_format):
        # A time past 24 hours, which openpyxl takes for a date in the calendar's first days.
        from openpyxl.utils.datetime import to_excel

        seconds = round(to_excel(cell.value, cell.parent.parent.epoch) * 86_400)
        if seconds < 1000 * 3600:
            return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    text = cell.value if isinstance(cell.value, str) else as_text(cell.value)
    if text.isdecimal() and cell.data_type == "n" and re.fullmatch("00+", cell.number_format or ""):
        return text.zfill(len(cell.number_format))  # 7, shown as 007
    return text


class Sheet:
    """Attributes, known once it is opened, by column from 0:
    merged: the ranges whose first cell was copied down.
    covered: the rows of cells that are merged with one to their left, and so are empty.
    uncomputed: the rows of formulas whose value the file does not hold.
    """

    def __init__(self, path: Path, sheet: Any, stale: bool) -> None:
        """A `stale` workbook asks the spreadsheet program to compute its formulas on loading."""
        self._stale = stale
        self._path, self._sheet = path, sheet
        self.name: str = sheet.title
        self.visible: bool = sheet.sheet_state == "visible"
        self.merged: dict[int, list[tuple[int, int]]] = {}
        self.covered: dict[int, list[int]] = {}
        self.uncomputed: dict[int, list[int]] = {}
        sheet.reset_dimensions()  # some writers state them wrongly

    def _csv(self, last: int | None) -> str:
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        starts = {(top, column): end for column, spans in self.merged.items() for top, end in spans}
        tops = {top for top, _ in starts}
        carried: dict[int, tuple[str, int]] = {}
        for number, row in enumerate(self._sheet.iter_rows(max_row=last), 1):
            if number > _MAX_ROWS:
                raise ValueError("it has too many rows")
            cells = list(map(_cell_text, row))
            carried = {column: both for column, both in carried.items() if both[1] >= number}
            for column, (cell, _) in carried.items() if any(cells) else ():
                cells += [""] * (column + 1 - len(cells))
                cells[column] = cell
            for column, cell in enumerate(cells) if number in tops else ():
                if (number, column) in starts:
                    carried[column] = cell, starts[number, column]
            writer.writerow(cells)
        return text.getvalue()

    def _inspect(self) -> None:
        """Find merged cells and formulas, which openpyxl does not show while it streams values."""
        from openpyxl.utils import range_boundaries

        with self._sheet._get_source() as source:
            content = source.read()
        if not re.search(rb"[<:](f|mergeCell)[ >/]", content):
            return
        empty, zeros, computed = [], [], False
        for _, element in ElementTree.iterparse(io.BytesIO(content)):
            kind = element.tag.rpartition("}")[2]
            if kind == "mergeCell":
                left, top, right, bottom = range_boundaries(element.get("ref"))
                for column in range(left, right):
                    self.covered.setdefault(column, []).append(top)
                if bottom > top:
                    self.merged.setdefault(left - 1, []).append((top, bottom))
            elif kind == "c" and element.find("{*}f") is not None and element.get("r"):
                value = element.findtext("{*}v")
                if not value and element.get("t") != "str":
                    empty.append(element.get("r"))
                elif value == "0":
                    zeros.append(element.get("r"))
                else:
                    computed = True
            elif kind == "row":
                element.clear()
        # XlsxWriter stores 0 for every formula.
        for reference in empty + zeros * (self._stale and not computed):
            column, row, _, _ = range_boundaries(reference)
            self.uncomputed.setdefault(column - 1, []).append(row)

    @cached_property
    def _text(self) -> str:
        with _reading(self._path):
            self._inspect()
            return self._csv(None)

    def head(self) -> IO[str]:
        with _reading(self._path):
            return io.StringIO(self._csv(HEAD_ROWS))

    def open(self) -> IO[str]:
        return io.StringIO(self._text)


def _transitional(archive: zipfile.ZipFile) -> io.BytesIO:
    """A workbook in Strict Open XML, under the usual namespaces, since openpyxl knows no others."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as copy:
        for name in archive.namelist():
            usual = rb"http://schemas.openxmlformats.org/\1/2006/"
            part = re.sub(_STRICT + rb"(\w+)/", usual, archive.read(name))
            copy.writestr(name, part.replace(b' conformance="strict"', b""))
    return content


def sheets(path: Path, wanted: str | None, remarks: list[str]) -> list[Sheet] | None:
    """The visible sheets and then the hidden ones, or the one `wanted`. None for a file of another kind."""
    with path.open("rb") as handle:
        magic = handle.read(4)
    if magic == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{path}: an old .xls or locked workbook; save the table as .xlsx or CSV")
    if magic != b"PK\x03\x04":
        return None
    import openpyxl

    with _reading(path):
        with zipfile.ZipFile(path) as archive:
            if "[Content_Types].xml" not in archive.namelist():
                if "mimetype" in archive.namelist():
                    raise InputError(f"{path}: an OpenDocument file; save the table as .xlsx or CSV")
                raise InputError(
                    f"{path}: a zip archive, not an .xlsx workbook; unpack it, or save the table as CSV"
                )
            if sum(member.file_size for member in archive.infolist()) > MAX_WORKBOOK_BYTES:
                raise InputError(f"{path}: the workbook unpacks to over 1 GiB; save the table as CSV")
            main = b"".join(
                archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml")
            )
            content = _transitional(archive) if _STRICT in main else io.BytesIO(path.read_bytes())
        # openpyxl takes this attribute to be true where it is absent, against the standard.
        stale = bool(re.search(rb"fullCalcOnLoad=.(1|true)", main))
        book = openpyxl.load_workbook(content, read_only=True, data_only=True)
        found = [Sheet(path, sheet, stale) for sheet in book.worksheets]
    found.sort(key=lambda sheet: not sheet.visible)
    if _STRICT in main:
        remarks.append("Strict Open XML")
    chosen = [
        sheet for sheet in found if wanted is None or sheet.name.strip().casefold() == wanted.casefold()
    ]
    if not chosen:
        names = ", ".join(repr(sheet.name) for sheet in found)
        raise InputError(
            f"{path}: no sheet {wanted!r}; --sheet takes one of {names}" if wanted else f"{path}: no sheet"
        )
    return chosen
