"""Tables as people save them, read as text, and tables written so that names stay text."""

from __future__ import annotations

import csv
import itertools
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ovb._atomic import atomic_path
from ovb._errors import InputError
from ovb.data._text import Opener, openers, reading

MISSING = frozenset(
    {"", ".", "NA", "na", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NAN", "NULL", "null", "\\N"}
)
_SEPARATORS = (",", "\t", ";", "|", " ")
_HEAD_ROWS = 200  # the header is sought among these
_CHUNK_CELLS = 1_000_000
_FORMULA = re.compile(r"'*[=+\-@\t\r]")  # what a spreadsheet would evaluate
_PLAIN_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?([eE][+-]?\d+)?")


def clean(cell: str) -> str:
    """A cell without padding, or the marks that keep it text in a spreadsheet."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell).replace("\ufeff", "").replace("\u200b", "")
    cell = cell.strip().rstrip("\x1a")
    if cell.startswith("'") and _FORMULA.match(cell):
        return cell[1:]
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def header_key(name: str) -> str:
    """What two spellings of a column's name have in common."""
    return " ".join(unicodedata.normalize("NFKC", clean(name)).casefold().lstrip("#").split())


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


class TableFile:
    """A table whose header is found, and whose rows are read in chunks.

    Args:
        required, optional: column names. They match in any letter case, and take the spelling given here.
        columns: the file's own name for any of those.
        advice: ends the message for a missing column.
    """

    def __init__(
        self,
        path: Path | str,
        required: Sequence[str] = (),
        optional: Sequence[str] = (),
        *,
        columns: Mapping[str, str] | None = None,
        encoding: str | None = None,
        advice: str = "",
    ) -> None:
        self.path, self._advice = Path(path), advice
        self.notes: list[str] = []
        self.names: list[str] = []
        self._header: list[str] = []
        columns = dict(columns or {})
        spelling = {header_key(name): name for name in (*optional, *required) if name not in columns}
        spelling |= {header_key(theirs): ours for ours, theirs in columns.items()}
        needed = [*required, *columns]
        with reading(self.path):
            first = None
            for opener in openers(self.path, encoding, self.notes):
                self._locate(opener, spelling)
                first = first or self._header
                if self.names and all(name in self.names for name in needed):
                    break
            else:
                if not first:
                    raise InputError(f"{self.path}: the file is empty")
                lacking = next(name for name in needed if name not in self.names)
                self._header = first
                raise self.lacks(columns.get(lacking, lacking))
        for name in spelling.values():
            if self.names.count(name) > 1:
                raise InputError(f"{self.path}, row {self._header_row}: two columns are named {name!r}")
        self.counts = counts = Counter(self.names)
        self.names = [
            f"{name}.{place}" if counts[name] > 1 and name in self.names[:place] and name else name
            for place, name in enumerate(self.names)
        ]

    def _locate(self, opener: Opener, spelling: dict[str, str]) -> None:
        with opener() as handle:
            lines = list(itertools.islice(handle, _HEAD_ROWS))
        _, self.separator, number = _find_header(lines, set(spelling))
        header, *body = _split(lines, self.separator)[number:] or [[]]
        body = [row for row in body if any(row)]
        # R's write.table gives the rows a name, and the header no cell above it.
        longer = bool(body) and all(len(row) == len(header) + 1 for row in body)
        if longer and any(row[-1] for row in body) and self._row_names(body, lines[number:]):
            header = ["", *header]
        self._open, self._header_row, self._header = opener, number + 1, header if any(header) else []
        self._width = max(map(len, [header, *body]))
        self._head = body
        ours = set(spelling.values())
        exact = {header_key(name) for name in self._header if spelling.get(header_key(name)) == name}
        self.names = [
            # Beside a column y, a column Y keeps its name.
            name if header_key(name) in exact else spelling.get(header_key(name), name + "_" * (name in ours))
            for name in self._header
        ]

    def _row_names(self, body: list[list[str]], lines: list[str]) -> bool:
        names = [row[0] for row in body]
        marked = all(name.isdigit() for name in names) or lines[0].startswith('"')
        return marked and len(set(names)) == len(names)

    def lacks(self, *names: str, user: str = "") -> InputError:
        """The error for a table with none of these columns."""
        found = ", ".join(name[:40] for name in self._header[:12] if name)
        return InputError(
            f"{self.path}: no column {' or '.join(map(repr, names))}; the header (row {self._header_row}) "
            f"has {found}{', ...' if len(self._header) > 12 else ''}"
            + (f"; {user} needs it" if user else self._advice)
        )

    def head(self, name: str) -> list[str]:
        """The first cells of a column."""
        place = self.names.index(name)
        return [row[place] for row in self._head if place < len(row)]

    def chunks(self, text: Collection[str], numbers: Collection[str] = ()) -> Iterator[pd.DataFrame]:
        """Rows that are not blank, indexed by their number in the file.

        Columns in `text` are categorical, and clean. Those in `numbers` are floats where every cell of the
        chunk is a plain number or missing, and otherwise text for `NumberReader`.
        """
        places = {name: self.names.index(name) for name in (*text, *numbers)}
        # Columns past the header catch the rows that have too many cells.
        spare = range(len(self.names), self._width + 2)
        inferred = {places[name] for name in numbers} if self.separator != ";" else set()
        kinds = {place: object for place in range(spare.stop) if place not in inferred}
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
                    na_values=dict.fromkeys(inferred, MISSING),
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
            filled = [level for level in pd.unique(raw[place].to_numpy()) if pd.notna(level) and clean(level)]
            if filled:
                raise self._too_long(raw[place].isin(filled).idxmax())

    def _tidy(self, raw: pd.DataFrame, places: dict[str, int], text: Collection[str]) -> pd.DataFrame:
        chunk = pd.DataFrame(
            {name: _cleaned(raw[place]) if name in text else raw[place] for name, place in places.items()},
            index=raw.index,
        )
        # Blank rows go, as do comments, and the header where joined files repeat it.
        blank, repeated = np.ones(len(chunk), bool), np.full(len(chunk), len(text) > 1)
        for name in text:
            blank &= (chunk[name] == "").to_numpy()
            repeated &= (chunk[name] == self._header[places[name]]).to_numpy()
        for name in places.keys() - set(text):
            blank[blank] = [pd.isna(cell) or not clean(str(cell)) for cell in chunk[name][blank]]
        drop = blank | repeated | self._comments(raw)
        return chunk[~drop] if drop.any() else chunk

    def _comments(self, raw: pd.DataFrame) -> Any:
        found = np.zeros(len(raw), bool)
        if len(self.names) > 1:
            alone = raw[(raw[1].isna() | (raw[1] == "")).to_numpy()]
            alone = alone[[str(cell).startswith("#") for cell in alone[0]]] if len(alone) else alone
            rest = alone.iloc[:, 1:]
            found = raw.index.isin(alone.index[(rest.isna() | (rest == "")).all(axis=1)])
        return found


def _next_chunk(reader: Any) -> pd.DataFrame | None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.ParserWarning)
        return next(reader, None)


def _cleaned(column: pd.Series) -> pd.Categorical:
    levels: dict[str, int] = {}
    codes, cells = pd.factorize(column.to_numpy())
    recode = [levels.setdefault(clean(cell), len(levels)) for cell in [*cells, ""]]
    codes = np.array(recode, np.int32)[codes]
    return pd.Categorical.from_codes(codes, pd.Index(list(levels), dtype=object), validate=False)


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
    its like outside the columns in `verbatim`. `ovb.data._values.NumberReader` turns a column into numbers.
    """
    table = TableFile(path, required, optional, columns=columns, encoding=encoding)
    names = [name for name in table.names if name]
    parts = [chunk.astype(object) for chunk in table.chunks(names)]
    frame = pd.concat(parts) if parts else pd.DataFrame(columns=names, dtype=object)
    absent = frame.isin(MISSING)
    absent[[name for name in names if name in verbatim]] = False
    return frame.mask(absent, "")


def _inert(cell: Any) -> Any:
    risky = isinstance(cell, str) and _FORMULA.match(cell) and not _PLAIN_NUMBER.fullmatch(cell)
    return f"'{cell}" if risky else cell


def append_table(frame: pd.DataFrame, path: Path, *, digits: int | None = None) -> None:
    """Add rows to a file that no reader sees yet, with a header if they are its first."""
    frame = frame.rename(columns=_inert)
    for place, kind in enumerate(frame.dtypes):
        if not pd.api.types.is_numeric_dtype(kind):
            frame.isetitem(place, frame.iloc[:, place].map(_inert))
    frame.to_csv(
        path,
        sep="\t" if path.suffix == ".tsv" else ",",
        mode="a",
        header=not path.exists(),
        index=False,
        lineterminator="\n",
        float_format=f"%.{digits}g" if digits else None,
    )


def write_table(frame: pd.DataFrame, path: Path | str, *, digits: int | None = None) -> None:
    """Write CSV (TSV for .tsv), whole or not at all, without the index.

    Text that a spreadsheet would evaluate, such as `=1+1`, gets a leading apostrophe; `read_table` drops it.
    """
    with atomic_path(Path(path)) as scratch:
        append_table(frame, scratch, digits=digits)
