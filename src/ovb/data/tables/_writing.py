"""Tables written so that names stay text."""

import itertools
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ovb.base._atomic import atomic_path
from ovb.data._names import SPREADSHEET_FORMULA

_WRITTEN_ROWS = 1 << 15  # turned into text at a time
_PLAIN_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?([eE][+-]?\d+)?")
_HARMLESS = re.compile(r"[\w. ]*")


def _inert(cell: Any, separator: str) -> str:
    text = str(cell)
    if isinstance(cell, str) and SPREADSHEET_FORMULA.match(cell) and not _PLAIN_NUMBER.fullmatch(cell):
        text = f"'{cell}"
    quoted = separator in text or '"' in text or "\n" in text or "\r" in text
    return '"' + text.replace('"', '""') + '"' if quoted else text


def _cells(column: pd.Series, digits: int | None, separator: str, blank: str) -> tuple[str, list[Any]]:
    """A %-format, and the column's values for it."""
    form, cells = f"%.{digits}g" if column.dtype.kind == "f" and digits else "%s", column.tolist()
    if column.dtype == np.float32 and not digits:  # as a Python float it would show digits that it never had
        cells = column.to_numpy().astype(str).tolist()
    elif not pd.api.types.is_numeric_dtype(column):
        if not _HARMLESS.fullmatch("".join(map(str, cells))):
            cells = [_inert(cell, separator) for cell in cells]
        cells = [blank if cell == "" else cell for cell in cells] if blank else cells
    if not (missing := column.isna()).any():
        return form, cells
    return "%s", [blank if gap else form % (cell,) for cell, gap in zip(cells, missing, strict=True)]


def append_table(frame: pd.DataFrame, path: Path, *, digits: int | None = None) -> None:
    """Add rows to a file that no reader sees yet, with a header if they are its first.

    All the rows go through one format, since a million subjects feel the cost of a call for each cell.
    """
    separator = "\t" if path.suffix == ".tsv" else ","
    blank = '""' * (frame.shape[1] == 1)  # an empty line would be no row
    header = "" if path.exists() else separator.join(_inert(name, separator) for name in frame) + "\n"
    columns = [_cells(column, digits, separator, blank) for _, column in frame.items()]
    row = separator.join(form for form, _ in columns) + "\n"
    values = itertools.chain.from_iterable(zip(*(cells for _, cells in columns), strict=True))
    with path.open("a", encoding="utf-8", newline="") as handle:
        handle.write(header + row * len(frame) % tuple(values))


def write_table(frame: pd.DataFrame, path: Path | str, *, digits: int | None = None) -> None:
    """Write CSV (TSV for .tsv), whole or not at all, without the index.

    Text that a spreadsheet would evaluate, such as `=1+1`, gets a leading apostrophe; `read_table` drops it.
    """
    with atomic_path(Path(path)) as scratch:
        for start in range(0, max(len(frame), 1), _WRITTEN_ROWS):
            append_table(frame.iloc[start : start + _WRITTEN_ROWS], scratch, digits=digits)
