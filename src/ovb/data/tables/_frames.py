"""Tables whose columns have types: DataFrames, and the files of Parquet, Stata, SPSS and SAS."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ovb.base._errors import InputError
from ovb.data._names import header_key, listed
from ovb.data.tables._table import HEAD_ROWS, Naming, Table, as_text, categories
from ovb.data.tables._text import reading

# pyreadstat's functions. They read the missing codes that a file declares as NaN.
_READERS = {".dta": "read_dta", ".sav": "read_sav", ".zsav": "read_sav", ".por": "read_por"}
_READERS |= {".sas7bdat": "read_sas7bdat", ".xpt": "read_xport"}
TYPED_SUFFIXES = (".parquet", ".pq", *_READERS)
_KEEP_CODES = ("subject", "time", "unit", "y")


def _as_categories(column: pd.Series) -> pd.Categorical:
    try:
        codes, values = pd.factorize(column)
    except (TypeError, NotImplementedError):  # cells that hold lists
        codes, values = pd.factorize(column.map(str))
    return categories(codes, list(map(as_text, values.to_numpy() if values.dtype.kind == "f" else values)))


class FrameTable(Table):
    """Rows are numbered from `first`. `value_labels` are a file's names for the codes in its columns."""

    def __init__(
        self,
        frame: pd.DataFrame,
        path: Path,
        naming: Naming,
        first: int = 0,
        value_labels: Mapping[str, Mapping[Any, str]] | None = None,
    ) -> None:
        super().__init__(path, naming)
        indexed = [name for name in frame.index.names if name is not None and name not in frame.columns]
        frame = frame.reset_index(indexed) if indexed else frame
        self._take_header([as_text(name) for name in frame.columns])
        self._rows = pd.RangeIndex(first, first + len(frame))
        self._columns = {name: frame.iloc[:, place] for place, name in enumerate(self.names)}
        self._doubts: dict[str, str] = {}
        for name, own in zip(self.names, frame.columns, strict=True):
            if isinstance(self._columns[name].dtype, pd.PeriodDtype):
                self._columns[name] = self._columns[name].dt.start_time
            if value_labels and own in value_labels:
                self._label(name, value_labels[own])
            if isinstance(self._columns[name].dtype, pd.CategoricalDtype):
                self.orders[name] = list(dict.fromkeys(map(as_text, self._columns[name].cat.categories)))

    def _label(self, name: str, labels: Mapping[Any, str]) -> None:
        """A column whose every code has a label is one of categories."""
        column = self._columns[name]
        codes = sorted(column.dropna().unique().tolist())
        named = [code for code in codes if code in labels]
        if len(named) == len(codes) and name not in _KEEP_CODES:
            order = list(dict.fromkeys(labels[code] for code in codes))
            self._columns[name] = column.map(labels).astype(pd.CategoricalDtype(order))
        elif named and name not in ("subject", "unit"):
            shown = listed((f"{as_text(code)}={labels[code]!r}" for code in named), 5)
            fix = (
                "--times CODE=NUMBER,... gives other times"
                if name == "time"
                else "--missing CODE leaves one out"
            )
            self._doubts[name] = (
                f"{self.spelled(name)} has the value labels {shown}, and its codes were used; {fix}"
            )

    def head(self, name: str) -> list[str]:
        return _as_categories(self._columns[name].iloc[:HEAD_ROWS]).tolist()

    def chunks(self, text: Collection[str], numbers: Collection[str] = ()) -> Iterator[pd.DataFrame]:
        self.notes += [self._doubts.pop(name) for name in sorted({*text, *numbers} & set(self._doubts))]
        cells: dict[str, Any] = {name: _as_categories(self._columns[name]) for name in text}
        for name in numbers:
            column = self._columns[name]
            plain = column.dtype.kind in "fiu"
            cells[name] = column.to_numpy(float, na_value=np.nan) if plain else _as_categories(column)
        yield pd.DataFrame(cells, index=self._rows, copy=False)


def read_typed(path: Path, naming: Naming, encoding: str | None) -> FrameTable:
    suffix, labels = path.suffix.lower(), None
    with reading(path):
        path.open("rb").close()
    try:
        if suffix in _READERS:
            import pyreadstat

            given = {"encoding": encoding} if encoding and suffix != ".por" else {}
            frame, described = getattr(pyreadstat, _READERS[suffix])(str(path), **given)
            labels = described.variable_value_labels
        else:
            frame = pd.read_parquet(path)
    except ImportError:
        library = "pyreadstat" if suffix in _READERS else "pyarrow"
        raise InputError(f"{path}: reading it needs a library: pip install {library}") from None
    except MemoryError:
        raise
    except Exception as error:  # each library has errors of its own
        text = isinstance(error, UnicodeError) or "encoding" in header_key(str(error))
        advice = "name its code page with --encoding" if text else "export the table as CSV"
        raise InputError(f"{path}: not a readable {suffix} file ({error}); {advice}") from None
    table = FrameTable(frame, path, naming, 1, labels)
    table.files = [path]
    return table
