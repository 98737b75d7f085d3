"""What every kind of table offers: named columns, read in chunks."""

from __future__ import annotations

import datetime
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ovb.base._errors import InputError
from ovb.base._types import Array
from ovb.data._names import clean, header_key

HEAD_ROWS = 200  # the header is sought among these, and a column's kind is judged by them


@dataclass(frozen=True)
class Naming:
    """The columns that a reader knows. They match in any letter case, and take the spelling given here.

    Attributes:
        columns: the file's own name for any of those.
        partial: whether another table may hold some of `columns`.
        preferred: a workbook's sheet with one of these goes before the others.
        advice: ends the message for a missing column.
    """

    required: Sequence[str] = ()
    optional: Sequence[str] = ()
    columns: Mapping[str, str] = field(default_factory=dict)
    partial: bool = False
    preferred: Sequence[str] = ()
    advice: str = ""

    def keys(self) -> set[str]:
        return set(map(header_key, (*self.required, *self.optional, *self.columns.values())))

    def mapped(self, header: Sequence[str]) -> dict[str, str]:
        present = set(map(header_key, header))
        return {ours: theirs for ours, theirs in self.columns.items() if header_key(theirs) in present}

    def lacking(self, header: Sequence[str]) -> list[str]:
        mapped, names = self.mapped(header), self.names(header)
        absent = [name for name in self.required if name not in names]
        absent += [] if self.partial else [name for name in self.columns if name not in mapped]
        return [self.columns.get(name, name) for name in absent]

    def names(self, header: Sequence[str]) -> list[str]:
        mapped = self.mapped(header)
        spelling = {header_key(name): name for name in (*self.optional, *self.required) if name not in mapped}
        spelling |= {header_key(theirs): ours for ours, theirs in mapped.items()}
        ours = set(spelling.values())
        exact = {header_key(name) for name in header if spelling.get(header_key(name)) == name}
        return [
            # Beside a column y, a column Y keeps its name.
            name if header_key(name) in exact else spelling.get(header_key(name), name + "_" * (name in ours))
            for name in header
        ]


class Table(ABC):
    """Attributes:
    header, names: the columns as the file has them, and as `chunks` knows them.
    counts: how many columns have each name.
    orders: the levels of those columns that the file declares to be categories.
    hours: the columns that the file declares to be durations, which are read in hours.
    files: those that it is read from.
    notes, remarks: warnings, and other facts on how the table was read.
    """

    separator = ","  # which hints at the decimal mark
    _header_place = "the header"

    def __init__(self, path: Path, naming: Naming) -> None:
        self.path, self.naming = path, naming
        self.files: list[Path] = []
        self.header: list[str] = []
        self.names: list[str] = []
        self.counts: Counter[str] = Counter()
        self.orders: dict[str, list[str]] = {}
        self.hours: set[str] = set()
        self.notes: list[str] = []
        self.remarks: list[str] = []

    def _take_header(self, header: list[str]) -> None:
        self.header, names = header, self.naming.names(header)
        if lacking := self.naming.lacking(header):
            raise self.lacks(lacking[0])
        self.counts = Counter(names)
        for name in (*self.naming.required, *self.naming.optional):
            if self.counts[name] > 1:
                raise InputError(
                    f"{self.path}: in {self._header_place}, two columns are named {name!r}; rename one"
                )
        seen = set()
        for place, name in enumerate(names):
            self.names.append(f"{name}.{place}" if name and name in seen else name)
            seen.add(name)

    def _follow(self, inner: Table) -> None:
        """Start as a view of another table."""
        self.__dict__ |= {
            name: getattr(inner, name) for name in ("separator", "_header_place", "notes", "remarks")
        }
        self.files = list(inner.files)
        self.hours = inner.hours
        self.header, self.names = list(inner.header), list(inner.names)
        self.counts, self.orders = inner.counts.copy(), dict(inner.orders)

    def spelled(self, name: str) -> str:
        """The file's own name for a column."""
        return self.header[self.names.index(name)]

    def lacks(self, *names: str, user: str = "", advice: str | None = None) -> InputError:
        """The error for a table with none of these columns."""
        found = ", ".join(name[:40] for name in self.header[:12] if name)
        return InputError(
            f"{self.path}: no column {' or '.join(map(repr, names))}; {self._header_place} "
            f"has {found}{', ...' if len(self.header) > 12 else ''}"
            + (f"; {user} needs it" if user else self.naming.advice if advice is None else advice)
        )

    def source(self, name: str) -> Table:
        """The table in which a fault of this column lies."""
        return self

    def levels(self, name: str, cells: pd.Categorical, rows: Array) -> pd.Series:
        """The categories of a column, indexed by a row of its source on which each occurs."""
        first = np.zeros(len(cells.categories), rows.dtype)
        first[cells.codes[::-1]] = rows[::-1]
        return pd.Series(cells.categories.tolist(), first, dtype=object)

    @contextmanager
    def rereading(self) -> Iterator[None]:
        """Drop the notes and remarks of a second reading, which the first made already."""
        notes = len(self.notes)
        remarks = len(self.remarks)
        yield
        del self.notes[notes:], self.remarks[remarks:]

    @abstractmethod
    def head(self, name: str) -> list[str]:
        """The first cells of a column."""

    @abstractmethod
    def chunks(self, text: Collection[str], numbers: Collection[str] = ()) -> Iterator[pd.DataFrame]:
        """Rows that are not blank, indexed by their number in the file.

        Columns in `text` are clean strings, or categories of such. Those in `numbers` are floats where every
        cell of the chunk is a plain number or missing, and otherwise text for `NumberReader`.
        """


def categories(codes: Array, cells: Iterable[str]) -> pd.Categorical:
    """The `cells` at `codes`, which may repeat, as categories. Code -1 is an empty cell."""
    recode, levels = pd.factorize(np.array([*cells, ""], object))
    return pd.Categorical.from_codes(
        recode.astype(np.int32)[codes], pd.Index(levels, dtype=object), validate=False
    )


def as_text(value: Any) -> str:
    """A typed cell as a text file would hold it."""
    if isinstance(value, str):
        return clean(value)
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, datetime.timedelta):
        value = value / datetime.timedelta(days=1)
    if isinstance(value, float | np.floating) and float(value).is_integer() and abs(float(value)) < 2**63:
        value = int(value)
    if isinstance(value, bytes):
        return clean(value.decode(errors="replace"))
    return "" if value is None else str(value)
