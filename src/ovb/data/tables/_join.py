"""A table with more columns from a second one, which has a row for each subject or visit."""

from __future__ import annotations

import shlex
from collections.abc import Callable, Collection, Iterator
from functools import reduce
from pathlib import Path

import numpy as np
import pandas as pd

from ovb.base._errors import InputError
from ovb.base._types import Array
from ovb.data._names import header_key, listed, loose_keys
from ovb.data.tables._patterns import FilePattern
from ovb.data.tables._table import HEAD_ROWS, Naming, Table, categories
from ovb.data.tables._values import plain_number

# What a key may be called. A column `time` becomes `time_` where --column gives its name to another.
SUBJECT_KEYS = ("join_subject", "subject", "participant_id", "fsid")
_VISIT_KEYS = ("join_time", "time_", "session_id", "session")
_PERSON = ("subject", "participant_id", "fsid-base")  # beside a key that names scans, the scan's subject


def _find(table: Table, names: Collection[str]) -> str | None:
    return next((own for name in names for own in table.names if header_key(own) == name), None)


def _headed(table: Table, names: Collection[str]) -> str | None:
    """As `_find`, but by the file's own header."""
    pairs = list(zip(table.names, table.header, strict=True))
    return next((own for name in names for own, header in pairs if header_key(header) == name), None)


def _keys(cells: list[str], visit: bool, freesurfer: bool) -> list[str]:
    """BIDS writes sub-01 and ses-02 in its tables for the labels 01 and 02. Times match as numbers.

    FreeSurfer's longitudinal stream names a scan FSID.long.BASE.
    """
    if not visit:
        return [(cell.partition(".long.")[0] if freesurfer else cell).removeprefix("sub-") for cell in cells]
    labels = [cell.removeprefix("ses-") for cell in cells]
    return [label if (number := plain_number(label)) is None else repr(number) for label in labels]


def _subject_key(inner: Table, other: Table) -> str:
    """The column of `other` that holds the subjects of `inner`."""
    if key := _find(other, SUBJECT_KEYS):
        return key
    subjects = set(loose_keys(inner.head("subject")))
    shared = {name: len(subjects.intersection(loose_keys(other.head(name)))) for name in other.names}
    likely = max(shared, key=shared.__getitem__)
    option = shlex.quote(f"join_subject={other.spelled(likely) if shared[likely] else 'YOURS'}")
    raise other.lacks("subject", "participant_id", advice=f"; --column {option} gives your name for it")


class JoinedTable(Table):
    def __init__(self, inner: Table, other: Table) -> None:
        super().__init__(inner.path, inner.naming)
        self._follow(inner)
        self._inner, self._other = inner, other
        self.files += other.files
        subject = _subject_key(inner, other)
        self._pairs = {"subject": subject}  # the keys: ours, theirs
        person = None if subject in _PERSON else _headed(other, _PERSON)
        self._person = None if person == subject else person
        mapped = other.naming.mapped(other.header).keys() - inner.naming.mapped(inner.header).keys()
        theirs = _find(other, _VISIT_KEYS)
        both_timed = "time" in inner.names and "time" in other.names and theirs != "join_time"
        if theirs == "join_time" and (ours := _headed(inner, [header_key(other.spelled(theirs))])):
            self._pairs[ours] = theirs
        elif both_timed and not ("time" in mapped and theirs):
            self._pairs["time"] = "time"
        elif theirs and (ours := _find(inner, (*_VISIT_KEYS, "time"))):
            self._pairs[ours] = theirs
        if "subject_part" in inner.names and "subject_part" in other.names:
            self._pairs["subject_part"] = "subject_part"
        keys = {*self._pairs.values(), self._person}
        self._added = [name for name in other.names if name and name not in keys]
        self._hidden = [name for name in self._added if name in inner.names and name not in mapped]
        self._added = [name for name in self._added if name not in self._hidden]
        kept = [place for place, name in enumerate(inner.names) if name not in self._added]
        self.names = [inner.names[place] for place in kept] + self._added
        self.header = [inner.header[place] for place in kept] + list(map(other.spelled, self._added))
        for name in self._added:
            self.counts[name] = other.counts[name]
        self.orders |= {name: order for name, order in other.orders.items() if name in self._added}
        self._header_place = f"with {other.path.name}, the table"
        if self._person:
            how = f"{other.spelled(subject)}, with the subjects in {other.spelled(self._person)}"
        else:
            how = " and ".join(self._pairs)
        self.remarks.append(f"joined with {other.path.name} by {how}")
        self._frame = pd.DataFrame()

    def source(self, name: str) -> Table:
        return self._other if name in self._added else self._inner.source(name)

    def levels(self, name: str, cells: pd.Categorical, rows: Array) -> pd.Series:
        if name not in self._added:
            return self._inner.levels(name, cells, rows)
        levels = super().levels(name, cells, rows)
        first = self._frame[name].drop_duplicates()
        places = pd.Index(first.to_numpy(object), dtype=object).get_indexer(levels)
        levels.index = np.where(places < 0, levels.index, first.index[places])
        return levels

    def head(self, name: str) -> list[str]:
        if name not in self._added:
            return self._inner.head(name)
        distinct = list(dict.fromkeys(self._other.head(name)))
        return distinct[: HEAD_ROWS // 10]  # too few to pass for continuous

    def _index(self, frame: pd.DataFrame, columns: Collection[str]) -> pd.Index:
        freesurfer = header_key(self._other.spelled(self._pairs["subject"])) == "fsid"
        parts = []
        for visit, column in enumerate(columns):
            codes, cells = pd.factorize(frame[column])
            parts.append(np.array(_keys(list(map(str, cells)), bool(visit), freesurfer), object)[codes])
        return pd.Index(reduce(lambda key, part: key + ", " + part, parts), dtype=object)

    def _read_other(self, wanted: list[str]) -> pd.Index:
        other, keys = self._other, list(self._pairs.values())
        parts = [chunk.astype(object) for chunk in other.chunks([*keys, *wanted])]
        frame = pd.concat(parts) if parts else pd.DataFrame(columns=[*keys, *wanted])
        self._frame = frame = frame[frame[keys[0]] != ""].drop_duplicates()
        if frame.empty:
            raise InputError(f"{other.path}: the table has no rows")
        index = self._index(frame, keys)
        if not index.is_unique:
            key = index[index.duplicated()][0]
            first, second = frame.index[index == key][:2]
            advice = (
                "" if len(keys) > 1 else ", or name the column of its visits with --column join_time=YOURS"
            )
            raise InputError(
                f"{other.path}, row {second}: {' and '.join(keys)} {key!r} is repeated with other values "
                f"(see row {first}); keep one row{advice}"
            )
        self.notes += other.notes
        return index

    def chunks(self, text: Collection[str], numbers: Collection[str] = ()) -> Iterator[pd.DataFrame]:
        wanted = [name for name in self._added if name in text or name in numbers]
        for name in self._hidden:
            if name in text or name in numbers:
                self.notes.append(f"{name} was taken from {self.path.name}, not from {self._other.path.name}")
        index = self._read_other([*wanted, self._person] if self._person else wanted)
        columns = {name: pd.factorize(self._frame[name].to_numpy()) for name in wanted}
        own_text = {*(name for name in text if name not in wanted), *self._pairs}
        own_numbers = [name for name in numbers if name not in wanted and name not in own_text]
        absent: dict[str, None] = {}
        found = np.zeros(len(index), bool)
        for chunk in self._inner.chunks(sorted(own_text), own_numbers):
            keys = self._index(chunk, self._pairs)
            places = index.get_indexer(keys)
            absent |= dict.fromkeys(keys[(places < 0) & (chunk["subject"] != "").to_numpy(bool)])
            found[places[places >= 0]] = True
            for name, (codes, cells) in columns.items():
                taken, used = pd.factorize(np.where(places < 0, -1, codes[places]))
                chunk = chunk.assign(
                    **{name: categories(taken, np.where(used < 0, "", cells[used]).tolist())}
                )
            if self._person:
                people = np.where(places < 0, chunk["subject"], self._frame[self._person].to_numpy()[places])
                chunk = chunk.assign(subject=categories(*pd.factorize(people)))
            yield chunk
        self._report(list(absent), index[~found].tolist(), bool(found.any()))

    def _report(self, absent: list[str], spare: list[str], any_found: bool) -> None:
        if not absent:
            return
        what, other = " and ".join(self._pairs), self._other.path
        near = dict(zip(loose_keys(spare), spare, strict=True))
        for key, name in zip(loose_keys(absent), absent, strict=True):
            if key in near:
                raise InputError(
                    f"{other}: no row for {what} {name!r} of {self.path.name}, but one for {near[key]!r}; "
                    "spell them alike in both tables"
                )
        if not any_found:
            raise InputError(
                f"{other}: no row is for a {what} of {self.path.name}, which has "
                f"{listed(map(repr, absent), 3)}, while this has {listed(map(repr, spare), 3)}; spell them "
                "alike in both tables"
            )
        self.notes.append(f"{other.name} has no row for the {what} {listed(map(repr, absent))}")


class StackedTable(Table):
    """The tables that a pattern matches, end to end, with a column for each of its fields.

    BIDS has such a table of sessions for each subject. A row's number here names its file too.
    """

    def __init__(self, pattern: Path, naming: Naming, opened: Callable[[Path], Table]) -> None:
        super().__init__(pattern, naming)
        found = FilePattern(str(pattern))
        self._parts = [
            (opened(Path(file)), dict(zip(found.fields, key, strict=True)))
            for key, file in found.files.items()
        ]
        self.notes += found.notes
        self.separator = self._parts[0][0].separator
        spelling = {name: name for name in found.fields}
        for table, _ in self._parts:
            self.files += table.files
            spelling |= dict(zip(table.names, table.header, strict=True))
        self.names = list(spelling)
        self.header = list(spelling.values())
        self.counts.update(self.names)

    def head(self, name: str) -> list[str]:
        tables = (table for table, _ in self._parts[:HEAD_ROWS] if name in table.names)
        return [cell for table in tables for cell in table.head(name)]

    def chunks(self, text: Collection[str], numbers: Collection[str] = ()) -> Iterator[pd.DataFrame]:
        names = [*text, *numbers]
        for table, fields in self._parts:
            for chunk in table.chunks([name for name in names if name in table.names]):
                chunk.index = pd.Index([f"{row} of {table.path.name}" for row in chunk.index], dtype=object)
                yield chunk.assign(**fields).reindex(columns=names, fill_value="")
            self.notes += table.notes
