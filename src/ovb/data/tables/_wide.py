"""A wide table, which has a column for each visit or unit, seen as a long one."""

from __future__ import annotations

import os
import re
import shlex
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ovb.base._errors import InputError
from ovb.data._names import clean, listed
from ovb.data.tables._labels import is_first_visit, looks_like_time
from ovb.data.tables._patterns import Fields, Pattern
from ovb.data.tables._table import Table, as_text, categories

_FIELDS = re.compile(r"\{time\}|\{unit\}|\*")
_TOTAL = re.compile("total|sum|mean|average|MeanThickness|WhiteSurfArea", re.IGNORECASE)
_STEM = re.compile(r".*[_. -]")  # score_ in score_m6


def _matches(pattern: Pattern, names: Sequence[str]) -> dict[str, Fields]:
    """The fields of the columns that a pattern means."""
    if pattern.text in ("{time}", "{unit}"):  # with no text around it, it would match every covariate too
        names = [name for name in names if re.match(r"-?\d", name)]
    found = pattern.match(names)
    words = [name for name, own in found.items() if "time" in own and not looks_like_time(own["time"])]
    if len(words) == len(found):
        return found
    # Beside hip_m6, score_mean is no visit at the time "ean", nor is birth_year a unit with one visit.
    glued = re.search(r"[^\W\d_]\{time\}", pattern.text)
    units = Counter(own["unit"] for own in found.values() if "unit" in own)
    for name in words:
        if (glued and found[name]["time"][0].islower()) or units[found[name].get("unit", "")] == 1:
            del found[name]
    return found


def _free(table: Table) -> dict[str, str]:
    """The file's names for the columns that have no meaning yet."""
    pairs = zip(table.names, table.header, strict=True)
    return {name: own for name, own in pairs if name and name not in table.naming.optional}


def wide_advice(table: Table) -> str:
    """How --wide would read a table that has no column of values, to end a message."""
    names = list(_free(table).values())
    choices: dict[str, list[str]] = {"visit": [], "unit": []}
    for pattern in suggested_patterns(table):
        times = [own.get("time") for own in _matches(Pattern(pattern.rpartition(",")[2]), names).values()]
        if any(time and looks_like_time(time) for time in times):
            choices["visit"].append(f"--wide '{pattern}'")
        else:
            choices["unit"].append(f"--wide '{pattern.replace('{time}', '{unit}')}'")
    advice = "".join(
        f"; if each {kind} has a column, give {' or '.join(options[:3])}"
        for kind, options in choices.items()
        if options
    )
    if len(choices["visit"]) > 1 and (end := re.search(r"[_. -][a-zA-Z]*\{time\}.*", choices["visit"][0])):
        if all(option.endswith(end[0]) for option in choices["visit"][:2]):
            advice += f"; if each unit has one for each visit, give --wide '{{unit}}{end[0]}"
    elif not choices["visit"] and "time" not in table.names and len(table.names) > 2:
        advice += "; if each visit has a column, list those, as in --wide pre,post"
    return advice


def suggested_patterns(table: Table) -> list[str]:
    """Values of --wide under which several columns would be read, those with most first."""
    field = "{unit}" if "time" in table.names else "{time}"
    names = [name for name in _free(table).values() if not _FIELDS.search(name)]  # patterns have no escape
    patterns = {}
    for name in names:
        if parts := re.fullmatch(r"(\D*)\d+(?:[.,]\d+)?(\D*)", name):
            start, end = parts.groups()
            stem = _STEM.match(start)
            # score_bl belongs with score_m6, and score_m{time} would leave it out.
            wider = stem and any(other.startswith(stem[0]) and not other.startswith(start) for other in names)
            patterns[stem[0] + field if stem and wider else start + field + end] = 0
        elif stem := _STEM.match(name):
            patterns[field if name[0].isdigit() else stem[0] + field] = 0
    counts = {pattern: len(_matches(Pattern(pattern), names)) for pattern in list(patterns)[:50]}
    found = sorted((pattern for pattern in counts if counts[pattern] > 1), key=lambda one: -counts[one])
    first = [name for name in names if is_first_visit(name) and field == "{time}"]
    return [",".join([*first, pattern]) for pattern in found]


class WideTable(Table):
    """`patterns`, separated by commas, choose the columns, and those that start with ! leave some out.

    Without a field, a column's name is its label.
    """

    def __init__(self, inner: Table, patterns: str, image_suffixes: tuple[str, ...]) -> None:
        super().__init__(inner.path, inner.naming)
        self._follow(inner)
        self._inner = inner
        self._labels: dict[str, dict[str, str]] = {}  # by column, its time and unit
        self._unwanted: set[str] = set()
        for pattern in sorted(filter(None, map(clean, patterns.split(","))), key=lambda one: one[0] == "!"):
            self._match(pattern)
        fields = {tuple(sorted(labels)) for labels in self._labels.values()}
        if len(fields) != 1:
            raise InputError(
                f"--wide {patterns!r}: every pattern needs the same fields, as in 'score_m{{time}}'"
            )
        self._fields = fields.pop()
        if self._fields == ("unit",) and len(set(self.head("unit"))) < len(self._labels):
            # Left-{unit} and Right-{unit} would both make a Caudate.
            self._labels = {name: {"unit": inner.spelled(name)} for name in self._labels}
        cells = [cell for column in self._labels for cell in inner.head(column)]
        self._value = "image" if any(cell.lower().endswith(image_suffixes) for cell in cells) else "y"
        for name in (*self._fields, self._value):
            if name in inner.names:
                raise InputError(
                    f"{self.path}: --wide makes the column {name!r}, which the table has already; "
                    "rename that column, or leave out --wide"
                )
        kept = [place for place, name in enumerate(inner.names) if name not in self._labels]
        added = [*self._fields, self._value]
        self.names = [inner.names[place] for place in kept] + added
        self.header = [inner.header[place] for place in kept] + added
        self._note_columns(patterns)

    def _match(self, pattern: str) -> None:
        if pattern.startswith("!"):
            unwanted = Pattern(pattern[1:]).match(self._inner.header)
            if not unwanted:
                raise self._inner.lacks(pattern[1:], user="--wide")
            for name in [name for name in self._labels if self._inner.spelled(name) in unwanted]:
                del self._labels[name]
            self._unwanted |= unwanted.keys()
            return
        if pattern.count("{time}") > 1 or pattern.count("{unit}") > 1 or pattern.count("*") > 2:
            raise InputError(f"--wide {pattern!r}: {{time}} and {{unit}} may each stand once, and * twice")
        free = _free(self._inner)
        parsed = Pattern(pattern)
        found = _matches(parsed, list(free.values()))
        if not found:
            advice = wide_advice(self._inner) or "; --wide takes a pattern such as 'score_m{time}'"
            raise self._inner.lacks(pattern, advice=advice)
        whole = "unit" if "time" in self._inner.names else "time"
        self._labels |= {name: found[own] or {whole: own} for name, own in free.items() if own in found}
        self.notes += parsed.notes

    def _note_columns(self, patterns: str) -> None:
        used = [self._inner.spelled(name) for name in self._labels]
        self.remarks.append(f"{self._value} from the {len(used)} columns {listed(used, 6)}")
        rest = [name for name in self.header if name not in self._unwanted]
        totals = [
            self._inner.spelled(name)
            for name, labels in self._labels.items()
            if _TOTAL.fullmatch(labels.get("unit", ""))
        ]
        if 0 < len(totals) < len(used):
            narrower = shlex.quote(",!".join([patterns, *totals]))
            self.notes.append(
                f"{listed(totals, 3)} counts as one more unit; if it sums up the others, "
                f"give --wide {narrower}"
            )
        if self._fields == ("time",) and (first := list(filter(is_first_visit, rest))):
            self.notes.append(
                f"--wide leaves out the column(s) {listed(first)}; if they are visits, add them to --wide, "
                "with commas between"
            )
        stem = _STEM.match(os.path.commonprefix(used))  # noqa: RUF071
        if stem and (others := [name for name in rest if name.startswith(stem[0])]):
            self.notes.append(
                f"--wide leaves out the column(s) {listed(others)}; "
                f"to read them too, give --wide '{stem[0]}{{{self._fields[0]}}}'"
            )

    def head(self, name: str) -> list[str]:
        if name in self._fields:
            return [labels[name] for labels in self._labels.values()]
        return self._inner.head(next(iter(self._labels)) if name == self._value else name)

    def chunks(self, text: Collection[str], numbers: Collection[str] = ()) -> Iterator[pd.DataFrame]:
        made, columns = {*self._fields, self._value}, list(self._labels)
        inner = [[name for name in names if name not in made] for names in (text, numbers)]
        inner[self._value not in text] += columns
        for chunk in self._inner.chunks(*inner):
            long = chunk.drop(columns=columns).iloc[np.arange(len(chunk)).repeat(len(columns))]
            cells: dict[str, Any] = {}
            for name in self._fields:
                cells[name] = categories(np.tile(np.arange(len(columns)), len(chunk)), self.head(name))
            if all(chunk[name].dtype.kind in "fiu" for name in columns):
                cells[self._value] = chunk[columns].to_numpy(float).ravel()
            else:
                codes, values = pd.factorize(chunk[columns].to_numpy(object).ravel())
                cells[self._value] = categories(codes, list(map(as_text, values)))
            yield long.assign(**cells)
