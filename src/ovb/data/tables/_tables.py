"""Tables as people save them, read as text."""

from __future__ import annotations

import csv
import itertools
import re
import sys
import warnings
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ovb.base._errors import InputError
from ovb.data._names import UNCLEAN, clean, header_key, listed
from ovb.data.tables._table import HEAD_ROWS, Naming, Table, categories
from ovb.data.tables._text import Opener, reading, text_opener
from ovb.data.tables._values import MISSING
from ovb.data.tables._workbook import Sheet, sheets

_SEPARATORS = (",", "\t", ";", "|", " ")
_CHUNK_CELLS = 1_000_000


def _split(lines: list[str], separator: str) -> list[list[str]]:
    rows = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    return [[clean(cell) for cell in row] for row in rows]


def _find_header(lines: list[str], wanted: set[str]) -> tuple[tuple[int, ...], str, int]:
    """The (score, separator, row) of the first row with most wanted names, or else of a typical width."""
    best: tuple[tuple[int, ...], str, int] = ((-1,), ",", 0)
    for separator in _SEPARATORS:
        rows = _split(lines, separator)
        widths = Counter(len(row) for row in rows if any(row))
        if not widths:
            continue
        width, count = widths.most_common(1)[0]
        for number, row in enumerate(rows):
            hits = len(wanted.intersection(map(header_key, row)))
            typical = width > 1 and sum(map(bool, row)) > max(1, width / 2)
            # A sentence splits at its spaces too, so that separator needs the rows to agree.
            if any(row) and (separator != " " or (typical and 0 <= width - len(row) <= 1)):
                score = (hits, typical and separator != " ", count if typical else 0)
                best = (score, separator, number) if score > best[0] else best
    return best


class TableFile(Table):
    """A text file or a workbook's sheet, whose header is found. The arguments are those of `Naming`."""

    def __init__(
        self,
        path: Path | str,
        required: Sequence[str] = (),
        optional: Sequence[str] = (),
        *,
        columns: Mapping[str, str] | None = None,
        encoding: str | None = None,
        sheet: str | None = None,
        naming: Naming | None = None,
    ) -> None:
        super().__init__(Path(path), naming or Naming(required, optional, columns or {}))
        self.files = [self.path]
        with reading(self.path):
            found = sheets(self.path, sheet, self.remarks)
            if sheet and not found:
                raise InputError(f"{self.path}: not a workbook, so leave out --sheet")
            self._sheet = self._choose(found) if found else None
            header = self._locate(
                self._sheet.open if self._sheet else text_opener(self.path, encoding, self.notes)
            )
        if not header:
            raise InputError(f"{self.path}: the file is empty")
        self._header_place = f"the header (row {self._header_row})"
        self._take_header(header)

    def _choose(self, found: list[Sheet]) -> Sheet:
        """The first of the sheets that suit best."""
        scores = []
        for sheet in found:
            header = self._locate(sheet.head)
            preferred = not set(self.naming.preferred).isdisjoint(self.naming.names(header))
            scores.append((bool(header), not self.naming.lacking(header), preferred, sheet.visible))
        first, *others = (sheet for sheet, score in zip(found, scores, strict=True) if score == max(scores))
        self.remarks.append(f"sheet {first.name!r}")
        if others and self.naming.required:
            self.notes.append(
                f"of {self.path.name}, only the sheet {first.name!r} was read, though "
                f"{listed(repr(sheet.name) for sheet in others)} could be too; choose one with --sheet, or "
                "put all rows in one sheet"
            )
        return first

    def _locate(self, opener: Opener) -> list[str]:
        """Find and return the header."""
        with opener() as handle:
            lines = list(itertools.islice(handle, HEAD_ROWS))
        _, self.separator, number = _find_header(lines, self.naming.keys())
        header, *body = _split(lines, self.separator)[number:] or [[]]
        body = [row for row in body if any(row)]
        # R's write.table gives the rows a name, and the header no cell above it.
        longer = bool(body) and all(len(row) == len(header) + 1 for row in body)
        if longer and any(row[-1] for row in body) and self._row_names(body, lines[number:]):
            header = ["", *header]
        self._open, self._header_row, self._head = opener, number + 1, body
        self._width = max(map(len, [header, *body]))
        return header if any(header) else []

    def _row_names(self, body: list[list[str]], lines: list[str]) -> bool:
        names = [row[0] for row in body]
        marked = all(name.isdigit() for name in names) or lines[0].startswith('"')
        return marked and len(set(names)) == len(names)

    def _check_cells(self, sheet: Sheet, places: dict[str, int], measured: Collection[str]) -> None:
        for name, place in places.items():
            if rows := [row for row in sheet.uncomputed.get(place, ()) if row > self._header_row]:
                raise InputError(
                    f"{self.path}, row {min(rows)}: {self.header[place]} is a formula whose value is not "
                    f"stored, as on {len(rows):,} row(s) in all; open the workbook in a spreadsheet program "
                    "and save it"
                )
            if rows := sorted(row for row in sheet.covered.get(place, ()) if row > self._header_row):
                self.notes.append(
                    f"{self.header[place]} is merged with the cell to its left, and so is missing, on row "
                    f"{listed(rows, 5)}; unmerge the cells, and fill in those that have a value"
                )
            if tops := [top for top, _ in sheet.merged.get(place, ()) if top > self._header_row]:
                self.remarks.append(f"merged cells of {self.header[place]} filled down")
                if name in measured:
                    self.notes.append(
                        f"{self.header[place]} has merged cells, first on row {min(tops)}, whose value now "
                        "counts on each of their rows; unmerge them if it was measured once"
                    )

    def head(self, name: str) -> list[str]:
        place = self.names.index(name)
        return [row[place] for row in self._head if place < len(row)]

    def chunks(self, text: Collection[str], numbers: Collection[str] = ()) -> Iterator[pd.DataFrame]:
        places = {name: self.names.index(name) for name in (*text, *numbers)}
        if self._sheet:
            self._check_cells(self._sheet, places, numbers)
        # Columns past the header catch the rows that have too many cells.
        spare = range(len(self.names), self._width + 2)
        kinds: dict[int, Any] = {places[name]: object for name in numbers if self.separator == ";"}
        kinds |= {places[name]: _text_type() for name in text}
        absent = {place: [""] for place in range(spare.stop) if place not in kinds}
        absent |= {place: list(MISSING) for place in places.values() if place not in kinds}
        with reading(self.path), self._open() as handle:
            for _ in itertools.islice(csv.reader(handle, delimiter=self.separator), self._header_row):
                pass
            try:
                reader = pd.read_csv(
                    handle,
                    sep=self.separator,
                    header=None,
                    names=range(spare.stop),
                    index_col=False,
                    dtype=kinds,
                    keep_default_na=False,
                    na_values=absent,
                    skip_blank_lines=False,
                    skipinitialspace=True,
                    low_memory=False,
                    chunksize=max(1, _CHUNK_CELLS // spare.stop),
                )
                while (raw := _next_chunk(reader)) is not None:
                    raw.index += self._header_row + 1
                    self._refuse_extra(raw, spare)
                    yield self._tidy(raw, places, text)
            except pd.errors.EmptyDataError:
                return
            except pd.errors.ParserError as error:
                raise self._parser_error(str(error)) from None

    def _parser_error(self, message: str) -> InputError:
        if match := re.search(r"in line (\d+)", message):
            return self._too_long(int(match[1]) + self._header_row)
        if match := re.search(r"EOF inside string starting at row (\d+)", message):
            row = int(match[1]) + self._header_row + 1
            return InputError(f"{self.path}, row {row}: a quotation mark is never closed")
        return InputError(f"{self.path}: not a readable table ({message.strip()})")

    def _too_long(self, row: int) -> InputError:
        return InputError(
            f"{self.path}, row {row}: more cells than the header's {len(self.names)}; "
            f"a cell that holds {self.separator!r} needs quotation marks"
        )

    def _refuse_extra(self, raw: pd.DataFrame, spare: range) -> None:
        for place in spare:
            for row, cell in raw[place].dropna().items():
                if clean(str(cell)):
                    raise self._too_long(row)

    def _tidy(self, raw: pd.DataFrame, places: dict[str, int], text: Collection[str]) -> pd.DataFrame:
        chunk = pd.DataFrame(
            {name: _cleaned(raw[place]) if name in text else raw[place] for name, place in places.items()},
            index=raw.index,
        )
        # Blank rows go, as do comments, and the header where joined files repeat it.
        blank, repeated = np.ones(len(chunk), bool), np.full(len(chunk), len(text) > 1)
        for name in text:
            blank &= (chunk[name] == "").to_numpy(bool)
            repeated &= (chunk[name] == self.header[places[name]]).to_numpy(bool)
        for name in places.keys() - set(text):
            blank[blank] = [pd.isna(cell) or not clean(str(cell)) for cell in chunk[name][blank]]
        drop = blank | repeated | self._comments(raw)
        return chunk[~drop] if drop.any() else chunk

    def _comments(self, raw: pd.DataFrame) -> Any:
        """The rows whose only cell starts with #."""
        alone = np.full(len(raw), len(self.names) > 1)
        for place in reversed(range(1, len(self.names))):
            if alone.any():
                alone &= (raw[place].isna() | (raw[place] == "")).to_numpy(bool)
        if alone.any():
            alone[alone] = [str(cell).startswith("#") for cell in raw[0][alone]]
        return alone


def _next_chunk(reader: Any) -> pd.DataFrame | None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.ParserWarning)
        return next(reader, None)


def _text_type() -> Any:
    """Arrow's strings need no object for each cell. In a "category", pandas 3.1 reads 007 as 7."""
    try:
        import pyarrow
    except ImportError:
        return object
    return pd.ArrowDtype(pyarrow.large_string())


def release_text() -> None:
    """Arrow keeps the memory that its strings took for itself, unless it is asked."""
    if pyarrow := sys.modules.get("pyarrow"):
        pyarrow.default_memory_pool().release_unused()


def _cleaned(column: pd.Series) -> Any:
    levels = pd.Series(column.unique())
    if not levels.str.contains(UNCLEAN, na=True).any():
        return column
    codes, cells = pd.factorize(column)
    return categories(codes, list(map(clean, cells.tolist())))


def read_table(
    path: Path | str,
    required: Sequence[str] = (),
    optional: Sequence[str] = (),
    *,
    verbatim: Collection[str] = ("subject", "unit"),
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Every named column of a table as text, indexed by row number in the file.

    The separator is a comma, tab, semicolon, bar or space; .xlsx and .gz work too. Names in `required` and
    `optional` match in any letter case and come back as spelled there. A missing cell is "", as are `NA` and
    its like outside the columns in `verbatim`. `NumberReader` turns a column into numbers.
    """
    table = TableFile(path, required, optional, columns=columns, encoding=encoding)
    names = [name for name in table.names if name]
    parts = [chunk.astype(object) for chunk in table.chunks(names)]
    frame = pd.concat(parts) if parts else pd.DataFrame(columns=names, dtype=object)
    absent = frame.isin(MISSING)
    absent[[name for name in names if name in verbatim]] = False
    return frame.mask(absent, "")
