"""The rows of a table that count, held as a few numbers each."""

from __future__ import annotations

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
from ovb.data.tables._values import (
    SCOPED_CODE,
    MissingCodes,
    NumberReader,
    codes_for,
    looks_numeric,
    number_advice,
)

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
    named = set(map(header_key, [*table.names, *table.header]))
    for code in given:
        if (scoped := SCOPED_CODE.fullmatch(code)) and header_key(scoped[1]) not in named:
            raise table.lacks(scoped[1], user=f"--missing {code}")
    codes = {both[0]: codes_for(both, given) for both in zip(table.names, table.header, strict=True)}
    known = {own: MissingCodes(own) for own in set(codes.values())}
    return {name: known[own] for name, own in codes.items()}


class Rows:
    """Rows in the table's order.

    Args:
        value: the column whose cell a row needs to count: y or image.
        keep: whether rows without it stay, for now.
        for_traits: whether they stay even so, though only for what they tell of their subjects.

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
        for_traits: bool = False,
    ) -> None:
        self._table, self._value, self._missing = table, value, missing
        self.left_out: dict[str, str] = {}
        self._written_on: dict[str, dict[str, Any]] = {}  # by covariate with blanks, a row for each level
        self._varying: dict[str, str] = {}  # by covariate, why its blanks were not filled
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
            counted = slice(None) if keep or observed.all() else observed
            for name in sorted(readers.keys() - {value}):
                values[name] = np.empty(len(chunk))
                if for_traits and not isinstance(counted, slice):
                    # Text on a row that does not count is no fault.
                    values[name][:] = pd.to_numeric(np.asarray(chunk[name]), errors="coerce")
                    missing[name].hide(values[name])
                values[name][counted] = readers[name](chunk[name][counted])
            kept = slice(None) if for_traits else counted
            values = {name: column[kept] for name, column in values.items()}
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
            whole = keep or for_traits or not self.unobserved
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
            if (source := self._table.source(name).path) != self._table.path:
                fix = f"give this row one in {source.name}, or delete it"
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

    def _spread(self, column: str) -> tuple[int, int] | None:
        """Give every row its subject's one value, or else find two places at which a subject's values differ.

        Rows without a y or image speak only for a subject whose other rows are silent.
        """
        cells = self.cells[column]
        values = getattr(cells, "codes", cells)
        subjects = self.cells["subject"].codes
        present = ~self.absent(column)
        speaking = present & ~self.absent(self._value)
        spoken = np.zeros(len(self.cells["subject"].categories), bool)
        spoken[subjects[speaking]] = True
        speaking |= present & ~spoken[subjects]
        chosen = np.empty(len(spoken), values.dtype)
        chosen[subjects] = values  # a blank, for those who have nothing else
        chosen[subjects[speaking][::-1]] = values[speaking][::-1]
        spread = chosen[subjects]
        if (differs := speaking & (spread != values)).any():
            place = int(differs.argmax())
            return int((speaking & (subjects == subjects[place])).argmax()), place
        if not speaking.all():
            self.cells[column] = (
                spread if isinstance(cells, np.ndarray) else used_levels(spread, cells.categories)
            )
        return None

    def require_one(self, column: str, kind: str, fix: str) -> None:
        """Spread a column. A subject with two values is refused, as being in two of this `kind`."""
        if places := self._spread(column):
            one, other = self.cells[column][list(places)]
            name = self.cells["subject"][places[1]]
            raise self.fault(places[1], f"subject {name!r} is in two {kind}, {one!r} and {other!r}; {fix}")

    def spread_groups(self) -> None:
        written = self.cells["group"]
        self.require_one("group", "groups", "give it one, or rename the column and use it in --fixed")
        groups = self.cells["group"]
        if "all" in groups.categories and len(pd.unique(groups.codes[~self.absent(self._value)])) > 1:
            place = (written == "all").argmax()
            raise self.fault(place, "the group name 'all' is kept for the whole study; choose another")

    def fill_trait(self, column: str) -> bool:
        """Whether no subject has two values of a covariate, whose blanks are then filled."""
        name = self._table.spelled(column)
        blank = self.absent(column)
        if blank.any() and not isinstance(self.cells[column], np.ndarray):
            levels = self._table.levels(column, self.cells[column], self.numbers)
            self._written_on[column] = dict(zip(levels, levels.index, strict=True))
        if places := self._spread(column):
            self._varying[column] = (
                f"; {name} varies within subject {self.cells['subject'][places[0]]!r} (rows "
                f"{self.numbers[places[0]]} and {self.numbers[places[1]]}), so no value serves other rows"
            )
            return False
        if (filled := blank & ~self.absent(column) & ~self.absent(self._value)).any():
            self._table.notes.append(
                f"no subject has more than one value of {name}, so that value also serves the "
                f"{filled.sum():,} row(s) on which it is blank; if {name} changes in time, fill those in"
            )
        return True

    def drop_incomplete(self, columns: Collection[str]) -> str:
        """Leave out the rows that lack a covariate, and return the note on them."""
        absent = {name: gaps for name in sorted(columns) if (gaps := self.absent(name)).any()}
        if not absent:
            return ""
        either = np.logical_or.reduce(list(absent.values()))
        names = " or ".join(map(self._table.spelled, absent))
        why = "".join(self._varying.get(name, "") for name in absent) if either.mean() >= 0.5 else ""
        if either.all():
            raise InputError(
                f"{self._table.path}: every row lacks {names}{why}; fill it in, or take it out of the formula"
            )
        rows = listed(pd.unique(self.numbers[either]), 5)
        note = f"left out {either.sum():,} row(s) with no {names}: row {rows}{why}"
        self._table.notes.append(note)
        self.keep(~either, f"no {names}")
        self.incomplete += int(either.sum())
        return note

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
        if column in self._written_on:
            levels.index = pd.Index(list(map(self._written_on[column].get, levels)))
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
                if all(map(number_advice, levels[~numeric])):
                    return self._reader(column)(levels)[cells.codes]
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
