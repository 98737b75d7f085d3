"""Tables whose columns have types: DataFrames, and the files of Parquet, Stata, SPSS and SAS."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ovb.base._errors import InputError
from ovb.data._names import header_key, listed
from ovb.data.tables._formats import Duration, Meaning, meaning
from ovb.data.tables._table import HEAD_ROWS, Naming, Table, as_text, categories
from ovb.data.tables._text import reading
from ovb.data.tables._values import MissingCodes, codes_for

# pyreadstat's functions. They read the missing codes that a file declares as NaN.
_READERS = {".dta": "read_dta", ".sav": "read_sav", ".zsav": "read_sav", ".por": "read_por"}
_READERS |= {".sas7bdat": "read_sas7bdat", ".xpt": "read_xport"}
TYPED_SUFFIXES = (".parquet", ".pq", *_READERS)
_NO_ANSWER = re.compile(
    r"refused.*|unknown|missing|(do not|don.t) know|no answer|not (applicable|answered|known|reported)",
    re.IGNORECASE,
)


def _as_categories(column: pd.Series) -> pd.Categorical:
    try:
        codes, values = pd.factorize(column)
    except (TypeError, NotImplementedError):  # cells that hold lists
        codes, values = pd.factorize(column.map(str))
    return categories(codes, list(map(as_text, values.to_numpy() if values.dtype.kind == "f" else values)))


class FrameTable(Table):
    """Rows are numbered from `first`."""

    def __init__(self, frame: pd.DataFrame, path: Path, naming: Naming, first: int = 0) -> None:
        super().__init__(path, naming)
        indexed = [name for name in frame.index.names if name is not None and name not in frame.columns]
        frame = frame.reset_index(indexed) if indexed else frame
        self._take_header([as_text(name) for name in frame.columns])
        self._rows = pd.RangeIndex(first, first + len(frame))
        self._columns = {name: frame.iloc[:, place] for place, name in enumerate(self.names)}
        self._codes: dict[str, pd.Series] = {}  # of the columns that hold labels in their place
        self._doubts: dict[str, str] = {}
        for name, column in self._columns.items():
            if isinstance(column.dtype, pd.PeriodDtype):
                self._columns[name] = column.dt.start_time
            if isinstance(column.dtype, pd.CategoricalDtype):
                self.orders[name] = list(dict.fromkeys(map(as_text, column.cat.categories)))

    def declare(
        self, name: str, form: Meaning | None, labels: Mapping[Any, str], missing: MissingCodes
    ) -> None:
        """Apply what a file says of a column: its format, and the labels of its codes.

        --missing names a code as it is stored, so it applies first.
        """
        if name in ("subject", "unit") or not (form or labels):
            return
        column = self._columns[name]
        codes = sorted(column.dropna().unique().tolist())
        labelled = all(code in labels for code in codes) and bool(labels) and name not in ("time", "y")
        codes = [
            code for code in codes if as_text(code) not in missing and labels.get(code, "?") not in missing
        ]
        column = column.where(column.isin(codes))
        named = [code for code in codes if code in labels]
        if labelled:
            self.orders[name] = list(dict.fromkeys(as_text(labels[code]) for code in codes))
            self._codes[name] = column
            self._columns[name] = column.map(labels)
            for code in [code for code in named if _NO_ANSWER.fullmatch(labels[code])][:1]:
                self._doubts[name] = (
                    f"{self.spelled(name)} has the level {labels[code]!r}, which counts like any other; "
                    f"if it marks a missing value, give --missing {self.spelled(name)}={as_text(code)}"
                )
            return
        if named:
            shown = listed((f"{as_text(code)}={labels[code]!r}" for code in named), 5)
            fix = f"--missing {self.spelled(name)}=CODE leaves one out"
            fix = "--times CODE=NUMBER,... gives other times" if name == "time" else fix
            self._doubts[name] = (
                f"{self.spelled(name)} has the value labels {shown}, and its codes were used; {fix}"
            )
        if isinstance(form, Duration) and column.dtype.kind in "fiu":
            self.hours.add(name)
        self._columns[name] = form(column) if form and column.dtype.kind in "fiu" else column
        if name == "time" and name in self.hours and "subject" in self._columns:
            self._doubt_midnight(self._columns[name])

    def _doubt_midnight(self, hours: pd.Series) -> None:
        """A duration and a time of day are stored alike, but only the latter starts again at midnight."""
        steps = hours.groupby(self._columns["subject"]).diff().to_numpy(float)
        if hours.max() < 24 and (steps < -12).any():
            self._doubts["time"] = (
                f"time goes back by over 12 hours on row {self._rows[(steps < -12).argmax()]}; if it is a "
                "time of day that passes midnight, store the date with it"
            )

    def head(self, name: str) -> list[str]:
        return _as_categories(self._columns[name].iloc[:HEAD_ROWS]).tolist()

    def chunks(self, text: Collection[str], numbers: Collection[str] = ()) -> Iterator[pd.DataFrame]:
        remarks = [f"{self.spelled(name)} in hours" for name in sorted({*text, *numbers} & self.hours)]
        self.remarks += [remark for remark in remarks if remark not in self.remarks]
        self.notes += [self._doubts.pop(name) for name in sorted({*text, *numbers} & set(self._doubts))]
        cells: dict[str, Any] = {name: _as_categories(self._columns[name]) for name in text}
        for name in numbers:
            column = self._codes.get(name, self._columns[name])  # as for a rating scale under --wide
            plain = column.dtype.kind in "fiu"
            cells[name] = column.to_numpy(float, na_value=np.nan) if plain else _as_categories(column)
        yield pd.DataFrame(cells, index=self._rows, copy=False)


def read_typed(path: Path, naming: Naming, encoding: str | None, missing: Collection[str] = ()) -> FrameTable:
    """`missing` are the codes of --missing."""
    suffix = path.suffix.lower()
    with reading(path):
        path.open("rb").close()
    try:
        if suffix in _READERS:
            import pyreadstat

            given = {"encoding": encoding} if encoding and suffix != ".por" else {}
            frame, described = getattr(pyreadstat, _READERS[suffix])(
                str(path), disable_datetime_conversion=True, **given
            )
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
    table = FrameTable(frame, path, naming, 1)
    for name, own in zip(table.names, frame.columns, strict=True) if suffix in _READERS else ():
        form = meaning(_READERS[suffix], described.original_variable_types.get(own))
        labels = described.variable_value_labels.get(own, {})
        table.declare(name, form, labels, MissingCodes(codes_for((name, own), missing)))
    table.files = [path]
    return table
