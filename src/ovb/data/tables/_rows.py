"""The rows of a table that count, held as a few numbers each."""

from __future__ import annotations

import re
import shlex
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ovb.base._errors import InputError
from ovb.base._types import Array
from ovb.data._names import header_key, listed, near_duplicates
from ovb.data.tables._dates import looks_dated
from ovb.data.tables._doubts import stray_codes
from ovb.data.tables._parts import WHOLE
from ovb.data.tables._table import Table
from ovb.data.tables._times import TimeReader
from ovb.data.tables._values import MissingCodes, NumberReader, looks_numeric

WRITTEN_TIME = " time"  # no column has this name, since names are stripped
_VERBATIM = ("subject", "unit", WHOLE)  # names, among which NA is one like any other


def used_levels(codes: Array, levels: Any) -> pd.Categorical:
    """Categories that all occur, in order of first appearance."""
    order = pd.unique(codes)
    recode = np.empty(len(levels), np.int32)
    recode[order] = np.arange(len(order))
    names = pd.Index(np.asarray(levels, object)[order], dtype=object)
    return pd.Categorical.from_codes(recode[codes], names, validate=False)


def missing_codes(table: Table, given: Collection[str]) -> dict[str, MissingCodes]:
    """Each column's codes, from those of --missing, which are CODE or COLUMN=CODE."""
    codes: dict[str, list[str]] = {name: [] for name in table.names}
    for code in given:
        scoped = re.fullmatch(r"([^\W\d][^=]*)=(.*)", code)
        pairs = zip(table.names, table.header, strict=True)
        names = [both[0] for both in pairs if not scoped or header_key(scoped[1]) in map(header_key, both)]
        if scoped and not names:
            raise table.lacks(scoped[1], user=f"--missing {code}")
        for name in names:
            codes[name].append(scoped[2].strip() if scoped else code)
    known = {own: MissingCodes(own) for own in set(map(tuple, codes.values()))}
    return {name: known[tuple(own)] for name, own in codes.items()}


class Rows:
    """Rows in the table's order.

    Args:
        value: the column whose cell a row needs to count: y or image.
        keep: whether rows without it stay, for now.

    Attributes:
        numbers: each row's number in the file.
        cells: by column, floats or categories. A missing cell is NaN or "".
        unobserved, incomplete: how many rows have no value, and how many were left out for another cell.
        left_out: the reason for each subject that has no row left.
    """

    def __init__(
        self,
        table: Table,
        value: str,
        text: Collection[str],
        numbers: Collection[str],
        missing: Mapping[str, MissingCodes],
        keep: bool,
    ) -> None:
        self._table, self._value, self._missing = table, value, missing
        self.left_out: dict[str, str] = {}
        self.unobserved = self.incomplete = 0
        readers = {name: self._reader(name) for name in sorted(numbers)}
        levels: dict[str, list[pd.Index]] = {name: [] for name in text}  # each chunk's
        counts = dict.fromkeys(text, 0)
        parts: dict[str, list[Array]] = {name: [] for name in (*text, *numbers)}
        rows = []
        for chunk in table.chunks(sorted(text), sorted(numbers)):
            values = {}
            for name in text:
                codes, known = pd.factorize(chunk[name])
                if name not in _VERBATIM:
                    known = pd.Index(missing[name].blanked(known.to_numpy(object)), dtype=object)
                levels[name].append(known.astype(object) if isinstance(known, pd.CategoricalIndex) else known)
                values[name] = codes.astype(np.int32) + counts[name]
                counts[name] += len(known)
            if value in text:
                observed = (levels[value][-1].to_numpy() != "")[values[value] - counts[value]]
            else:
                values[value] = readers[value](chunk[value])
                observed = ~np.isnan(values[value])
            self.unobserved += len(chunk) - int(np.count_nonzero(observed))
            kept = slice(None) if keep or observed.all() else observed
            values = {name: column[kept] for name, column in values.items()}
            values |= {name: read(chunk[name][kept]) for name, read in readers.items() if name != value}
            rows.append(chunk.index.to_numpy(np.uint32)[kept])
            for name, column in values.items():
                parts[name].append(column)
        self.numbers = np.concatenate(rows) if rows else np.zeros(0, np.uint32)
        del rows
        self._require_some()
        self.cells: dict[str, Any] = {name: np.concatenate(parts.pop(name)) for name in numbers}
        for name in text:
            recode, known = pd.factorize(levels[name][0].append(levels.pop(name)[1:]))
            known = pd.Index(known.to_numpy(object), dtype=object)
            codes = recode.astype(np.int32)[np.concatenate(parts.pop(name))]
            whole = keep or not self.unobserved
            self.cells[name] = pd.Categorical.from_codes(codes, known) if whole else used_levels(codes, known)
            if name == "subject":
                self._everyone = known
        self._leave_out(self._everyone, "no observation")

    def __len__(self) -> int:
        return len(self.numbers)

    def _reader(self, name: str) -> NumberReader:
        source = self._table.source(name)
        return NumberReader(source.path, name, source.separator, self._missing[name])

    def fault(self, place: Any, cause: str) -> InputError:
        return InputError(f"{self._table.path}, row {self.numbers[place]}: {cause}")

    def _require_some(self) -> None:
        if not len(self):
            nothing = (
                "the manifest names no image" if self._value == "image" else "the table has no observation"
            )
            raise InputError(f"{self._table.path}: {nothing}")

    def absent(self, name: str) -> Array:
        cells = self.cells[name]
        return np.isnan(cells) if isinstance(cells, np.ndarray) else (cells.categories == "")[cells.codes]

    def require(self, name: str) -> None:
        """Refuse a row that has a value and lacks this cell. One that has neither goes."""
        absent = self.absent(name)
        if not absent.any():
            return
        if (faulty := absent & ~self.absent(self._value)).any():
            fix = "fill it in, or delete the row"
            if name not in _VERBATIM and (given := self._missing[name].given):
                fix += (
                    f"; to keep a code to the values, write --missing {self._value}={given[0]}, and to leave "
                    f"out the rows that lack a {name}, --missing {name}={given[0]}"
                )
            raise self.fault(faulty.argmax(), f"{name} is missing; {fix}")
        self.keep(~absent, "no observation")

    def _leave_out(self, before: pd.Index, reason: str) -> None:
        now = self.cells["subject"].categories
        if len(now) < len(before) and (gone := [name for name in before[~before.isin(now)] if name]):
            self.left_out |= dict.fromkeys(gone, reason)
            self._table.notes.append(
                f"left out {len(gone):,} subject(s) with {reason}: {listed(map(repr, gone), 20)}"
            )

    def keep(self, kept: Array, reason: str) -> None:
        """Drop the other rows. `reason` is what a subject that loses all its rows is left out with."""
        if kept.all():
            return
        before = self.cells["subject"].categories
        self.numbers = self.numbers[kept]
        self._require_some()
        for name, cells in self.cells.items():
            plain = isinstance(cells, np.ndarray)
            self.cells[name] = cells[kept] if plain else used_levels(cells.codes[kept], cells.categories)
        self._leave_out(before, reason)

    def read_times(self, reader: TimeReader, optional: bool) -> None:
        """Make `time` the numbers of the model, and keep the cells under `WRITTEN_TIME`.

        A row without a time is refused, or left out if the time is `optional`.
        """
        if optional:
            self.drop_incomplete(["time"])
        self.require("time")
        times = written = self.cells["time"]
        if not isinstance(written, np.ndarray):
            times = reader.from_text(self._table.levels("time", written, self.numbers))[written.codes]
        if reader.timeline.kind == "numbers":
            # A time such as -7 that most subjects have is a screening visit, not a code.
            early = (times < 0) & (times > -10)
            shared = 2 * np.count_nonzero(early) > len(self.cells["subject"].categories)
            judged = np.where(early, 0, times) if shared else times
            self._table.notes += stray_codes(self._table.spelled("time"), judged, self.numbers)
        self.cells |= {"time": reader.from_origin(times, self.cells["subject"].codes), WRITTEN_TIME: written}

    def spread(self, column: str, kind: str, fix: str) -> None:
        """Give every row its subject's one value, which some of the rows may leave blank.

        A subject with two is refused, as being in two of this `kind`, with the advice `fix`.
        """
        cells = self.cells[column]
        subjects = self.cells["subject"]
        levels = [*cells.categories, ""]
        places = np.flatnonzero(~self.absent(column))
        codes = cells.codes[places]
        owners = subjects.codes[places]
        chosen = np.full(len(subjects.categories), levels.index(""), np.int32)
        chosen[owners[::-1]] = codes[::-1]
        if (differs := chosen[owners] != codes).any():
            place = differs.argmax()
            raise self.fault(
                places[place],
                f"subject {subjects[places[place]]!r} is in two {kind}, {levels[chosen[owners[place]]]!r} "
                f"and {levels[codes[place]]!r}; {fix}",
            )
        self.cells[column] = used_levels(chosen[subjects.codes], levels)

    def spread_groups(self) -> None:
        written = self.cells["group"]
        self.spread("group", "groups", "give it one, or rename the column and use it in --fixed")
        levels = self.cells["group"].categories
        if "all" in levels and len(levels) > 1:
            place = (written == "all").argmax()
            raise self.fault(place, "the group name 'all' is kept for the whole study; choose another")

    def drop_incomplete(self, columns: Collection[str]) -> None:
        """Leave out the rows that lack a covariate."""
        absent = {name: gaps for name in sorted(columns) if (gaps := self.absent(name)).any()}
        if not absent:
            return
        either = np.logical_or.reduce(list(absent.values()))
        names = " or ".join(map(self._table.spelled, absent))
        if either.all():
            raise InputError(
                f"{self._table.path}: every row lacks {names}; fill it in, or take it out of the formula"
            )
        rows = listed(pd.unique(self.numbers[either]), 5)
        self._table.notes.append(f"left out {either.sum():,} row(s) with no {names}: row {rows}")
        self.keep(~either, f"no {names}")
        self.incomplete += int(either.sum())

    def covariate(self, column: str, categorical: bool, known: list[str] | bool | None) -> Any:
        """Floats if the cells are numbers, or else categories, in alphabetical order unless the file has one.

        Args:
            categorical: whether the formula treats it so.
            known: the levels that a fit had for it, or False where it had numbers. None decides afresh.
        """
        cells = self.cells[column]
        if isinstance(cells, np.ndarray):
            return cells
        levels, name = self._table.levels(column, cells, self.numbers), self._table.spelled(column)
        if isinstance(known, list):
            for row, level in levels[~levels.isin(known)].items():
                raise InputError(
                    f"{self._table.source(column).path}, row {row}: the level {level!r} of {name} is new to "
                    f"the fit, which has {listed(known)}; leave such rows out, or fit with them"
                )
            return cells.set_categories(known)
        order = self._table.orders.get(column)
        if known is False or not (column in _VERBATIM or order):
            numeric = np.array([looks_numeric(level) for level in levels])
            # A slip among numbers is an error, not a reason to read them all as categories.
            if known is False or numeric.all() or (numeric[cells.codes].mean() >= 0.5 and not categorical):
                return self._reader(column)(levels)[cells.codes]
            if numeric.any() and not categorical:
                number, word = levels[numeric].iloc[0], levels[~numeric].iloc[0]
                odd = number if numeric.sum() < (~numeric).sum() else word
                self._table.notes.append(
                    f"{name} mixes numbers such as {number} with text such as {word!r}, and was read as "
                    f"categories; write C({name}) if that is right, or if {odd!r} marks a missing value, "
                    f"give --missing {shlex.quote(f'{name}={odd}')}"
                )
            elif len(levels) > 2 and not categorical and all(map(looks_dated, levels)):
                self._table.notes.append(
                    f"{name} holds dates, and each of the {len(levels):,} was read as a category; write "
                    f"C({name}) if that is right, or put a number, such as an age, in its place"
                )
        if column not in (*_VERBATIM, "group"):
            self._table.notes += near_duplicates(levels.tolist(), name)
        present = set(levels)
        return cells.reorder_categories([level for level in order or sorted(present) if level in present])

    def subjects(self) -> tuple[tuple[str, ...], Array]:
        """The subjects in order of first appearance in the table, and each row's among them."""
        cells = self.cells["subject"]
        if len(cells.categories) == len(self._everyone) and cells.categories.equals(self._everyone):
            return tuple(cells.categories.tolist()), cells.codes.astype(np.int32, copy=False)
        names = self._everyone[self._everyone.isin(cells.categories)]
        return tuple(names.tolist()), names.get_indexer(cells.categories).astype(np.int32)[cells.codes]
