"""What manifests and long tables have in common."""

from __future__ import annotations

import re
import shlex
from abc import abstractmethod
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ovb.base._errors import InputError
from ovb.base._types import Array
from ovb.data import _digests
from ovb.data._names import file_named, header_key, listed, natural_key, near_duplicates, span
from ovb.data._options import DataOptions
from ovb.data._recipe import Recipe
from ovb.data.formulas._columns import Columns
from ovb.data.formulas._formula import DesignFormula, RowError
from ovb.data.formulas._identification import Identification
from ovb.data.tables._doubts import (
    distinguishing_column,
    rounded_names,
    stray_codes,
    summaries,
    unused_columns,
)
from ovb.data.tables._parts import WHOLE
from ovb.data.tables._rows import WRITTEN_TIME, Rows, missing_codes
from ovb.data.tables._table import Table, as_text
from ovb.data.tables._times import TimeReader
from ovb.data.tables._values import plain_number
from ovb.study._provenance import Provenance
from ovb.study._sources import LazySubjects

_ASIDE = {"unit_x", "unit_y", "subject_part", WHOLE}  # used, though not among the rows' cells


@dataclass(frozen=True)
class ModelNeeds:
    """What reading a study depends on in its model."""

    name: str
    has_field: bool  # so subjects need a graph
    has_walks: bool  # so the gaps between times matter
    default_formula: str | None  # None is a coefficient for each visit


@dataclass(frozen=True)
class Outline:
    """What a resumed fit needs to know of the subjects whose images it will not open again."""

    visits: dict[str, int] = field(default_factory=dict)
    labels: list[int] = field(default_factory=list)


@dataclass(frozen=True)
class Request:
    """How to read a table: the arguments of `open_study`."""

    model: ModelNeeds
    options: DataOptions
    seen: Outline
    recipe: Recipe | None
    keep_unobserved: bool


def named_files(table: Table, column: str, cells: Iterable[str]) -> list[Path]:
    """The files in a manifest's column, whose paths are relative to the table that holds them."""
    folder = table.source(column).path.parent
    return [file_named(folder, cell) for cell in cells if cell]


class Study(LazySubjects):
    """The subjects of a checked table, in order of first appearance. `study[i]()` reads one.

    Attributes:
        names, groups: each subject's name and group.
        nests: each subject's value of the column `nested_in`; empty without that option.
        coefficients, fixed_names: the columns of X and the fixed ones, which are the same for every subject.
        formula: the design, given or by default.
        inputs: every file that it reads: the tables, the graph, and a manifest's images, masks and labels.
        notes: what was left out or assumed.
        left_out: the reason for each subject of the table that is not among these.
        identity: what must stay the same when a fit is resumed.
    """

    groups: tuple[str | None, ...]
    _untimed = "the images' fourth axis, from 1"  # the account's times, where the table has none
    _visits: Array  # where each subject starts among the visits
    _visit_times: Array
    _written_times: Any  # for each visit, the table's text or number

    def __init__(self, table: Table, request: Request, by_visit: str) -> None:
        self.path, self.notes = table.path, table.notes
        self._table, self._request, self._options = table, request, request.options
        model, options = request.model, request.options
        # With a coefficient for each visit by default, the times must be shared.
        self._by_default = (
            options.formula is None and model.default_formula is None and not request.seen.visits
        )
        default = by_visit if model.default_formula is None else model.default_formula
        self._own = DesignFormula(default if options.formula is None else options.formula)
        self._fixed = None if options.fixed is None else DesignFormula(options.fixed, self._own)
        self._formula = self._fixed or self._own  # it reads the variables of both
        self.formula = self._own.text
        self.identity: dict[str, Any] = {"formula": str(self._own)}
        changed = options.model_dump(mode="json", exclude_defaults=True)
        self.identity |= {
            key: changed[key] for key in ("missing", "times", "time_format", "time_origin") if key in changed
        }
        self._missing = missing_codes(table, options.missing)
        self._facts: dict[str, str] = {}  # for `describe`
        self.inputs: list[Path] = [*table.files, *filter(None, [options.graph])]
        self._nest_column = self._find_nest_column()

    def _find_nest_column(self) -> str | None:
        """The column that --nested-in names. Rows to predict need none."""
        name = self._options.nested_in
        if self._request.recipe:
            return None
        if WHOLE in self._table.names and (
            name is None or self._column_for(name, "--nested-in") == "subject"
        ):
            self.identity["nested_in"] = "subject"
            return WHOLE
        if name is None:
            return None
        column = self._column_for(name, "--nested-in")
        if column in ("time", "y", "image", "unit"):
            raise InputError(
                f"{self.path}: --nested-in names {name!r}, which is read as the {column}; "
                "name a column with one value for each subject, such as its person, litter or site"
            )
        self.identity["nested_in"] = header_key(name)
        return column

    def _fault(self, row: Any, cause: str) -> InputError:
        return InputError(f"{self.path}, row {row}: {cause}")

    def _column_for(self, name: str, user: str) -> str:
        """The table's spelling of a column that the formula or an option names."""
        ours = {header_key(theirs): ours for ours, theirs in self._options.columns.items()}
        matches = [column for column in self._table.names if header_key(column) == header_key(name)]
        matches = [name] if name in matches else matches
        if not matches and ours.get(header_key(name)) in self._table.names:
            return ours[header_key(name)]
        if not matches:
            raise self._table.lacks(name, user=user)
        if len(matches) > 1 or self._table.counts[matches[0]] > 1:
            raise InputError(f"{self.path}: two columns are named {name!r}, which {user} needs; rename one")
        return matches[0]

    def _sources(self, implied: Collection[str] = ()) -> dict[str, str]:
        """The column behind each variable of the formulas."""
        return {
            name: self._column_for(name, "the formula" if name in self._own.variables else "--fixed")
            for name in sorted(self._formula.variables)
            if name not in implied
        }

    def _read_rows(
        self,
        value: str,
        sources: dict[str, str],
        text: set[str],
        numbers: set[str],
        needed: Collection[str] = (),
    ) -> Rows:
        """The rows that count, with their times read. Sets the subjects' names and groups.

        A row needs its `value`, its covariates, and the columns in `needed`.
        """
        table = self._table
        wanted = self._request.keep_unobserved
        files = sorted(text) if value == "image" else []
        ours = {name for name in ("subject", "time", "group", self._nest_column) if name} & set(table.names)
        text = (text | set(sources.values()) | ours) - numbers
        by_subject = self._options.time_origin == "subject"  # a first visit need not have a value
        traits = self._possible_traits(sources)
        # A trait may stand on a row without a value, such as that of the enrolment.
        for_traits = bool(traits or ours - {"subject", "time"})
        rows = Rows(table, value, text, numbers, self._missing, wanted or by_subject, for_traits)
        rows.require("subject")
        self._spread_traits(rows, traits)
        if not (wanted or by_subject):
            rows.keep(~rows.absent(value), "no observation")
        for name in files:
            self.inputs += named_files(table, name, rows.cells[name].categories)
        self._read_times(rows, {name for name, column in sources.items() if column == "time"})
        if by_subject and not wanted:
            rows.keep(~rows.absent(value), "no observation")
        self._gaps = rows.drop_incomplete({*sources.values(), *needed} - {"subject", "unit"})
        self._take_subjects(rows)
        unused = [table.spelled(name) for name in table.names if name and name not in text | numbers | _ASIDE]
        self._facts["Unused columns"] = listed(unused, 20) or "none"
        self.notes += unused_columns(table, unused, value == "image")
        return rows

    def _spread_traits(self, rows: Rows, covariates: dict[str, str]) -> None:
        """Give each row its subject's group and nest, and those `covariates` that turn out to be constant."""
        if "group" in rows.cells:
            rows.spread_groups()
        if self._nest_column:
            fix = "--nested-in needs one value for each subject, so mend the row or name another column"
            rows.require_one(self._nest_column, f"nests of {self._table.spelled(self._nest_column)}", fix)
        constant = [column for column in sorted(set(covariates.values())) if rows.fill_trait(column)]
        self._traits = sorted(name for name, column in covariates.items() if column in constant)

    def _read_times(self, rows: Rows, timed: set[str]) -> None:
        """`timed` are the formulas' names for the time."""
        table = self._table
        options = self._options
        recipe = self._request.recipe
        uses = {
            "line" if factor.bare else "levels" if factor.plain else "curve"
            for factor in self._formula.factors
            if factor.variables & timed
        }
        known = recipe.timeline if recipe else None
        self._clock = TimeReader(table, options, uses, self._request.model.has_walks, known)
        if "time" in rows.cells:
            own = tuple(f"{header_key(name)}=" for name in ("time", table.spelled("time")))
            rows.read_times(self._clock, any(header_key(code).startswith(own) for code in options.missing))
        elif options.times or options.time_format or options.time_origin != "study":
            raise table.lacks("time", user="each of --times, --time-format and --time-origin")
        timeline = self._clock.timeline
        if timeline.origin is not None and self._formula.variables and options.time_origin != "subject":
            self.identity["first date" if timeline.kind == "dates" else "first time"] = timeline.origin

    def _take_subjects(self, rows: Rows) -> None:
        """Keep the names, groups and nests of the subjects that have rows left, and count the rest."""
        self._unobserved = rows.unobserved
        self._incomplete = rows.incomplete
        self.left_out = rows.left_out
        self.names, self._subjects = rows.subjects()
        self.notes += near_duplicates(self.names, "subject")
        self.notes += rounded_names(self.names) + summaries(self.names)
        self.groups = (None,) * len(self)
        if "group" in rows.cells:
            cells = rows.cells["group"]
            self.groups = tuple(None if name in ("", "all") else name for name in self._by_subject(cells))
            self.notes += near_duplicates(cells.categories.tolist(), "group")
        if self._nest_column:
            self._take_nests(self._table.spelled(self._nest_column), rows.cells[self._nest_column])

    def _possible_traits(self, sources: dict[str, str]) -> dict[str, str]:
        """Of `sources`, the covariates that may have one value for each subject, as age at entry has."""
        recipe = self._request.recipe
        names = recipe.traits if recipe else sources.keys() - self._own.variables
        ours = {"subject", "time", "unit", "group", self._nest_column}
        return {name: sources[name] for name in names if sources[name] not in ours}

    def _repeat_advice(self, first: int, second: int) -> str:
        """What to do about the two rows of these numbers, which are of one subject, time and unit."""
        table = self._table
        column = distinguishing_column(table, [first, second])
        if "subject_part" in table.names or (column is None and "unit" in table.names):
            return "keep one"
        given = shlex.quote(f"subject_part={table.spelled(column) if column else 'YOURS'}")
        parts = f"two parts of the subject, such as its eyes, --column {given} makes a subject of each"
        if column:
            return f"they differ in {table.spelled(column)}: if they are {parts}; if not, keep one"
        return f"keep one, or if they are {parts}"

    def reference_notes(self, reference: str | None) -> list[str]:
        """Advice, where no `reference` is given and the groups' own order differs from the sorted one."""
        names = sorted(filter(None, set(self.groups)))
        order = [name for name in self._table.orders.get("group", ()) if name in names]
        numbers = {name: number for name in names if (number := plain_number(name)) is not None}
        if not order:
            order = sorted(names, key=numbers.__getitem__ if len(numbers) == len(names) else natural_key)
        if reference is not None or order[:1] in ([], names[:1]):
            return []
        return [
            f"the groups are compared with {names[0]!r}, the first in alphabetical order, though their own "
            f"order is {listed(order)}; to compare with {order[0]!r}, "
            f"give --reference {shlex.quote(order[0])}"
        ]

    def _by_subject(self, cells: pd.Categorical) -> list[str]:
        """Each subject's value of a column that is the same on all of its rows."""
        codes = np.empty(len(self), np.int32)
        codes[self._subjects] = cells.codes
        return cells.categories.to_numpy(object)[codes].tolist()

    def _take_nests(self, column: str, cells: pd.Categorical) -> None:
        """Set `nests`. A subject without a value, such as a singleton among twins, is a nest of its own."""
        pairs = list(zip(self.names, self._by_subject(cells), strict=True))
        alone = [name for name, nest in pairs if not nest]
        if len(alone) == len(self):
            raise InputError(f"{self.path}: every row lacks {column}; fill it in, or leave out --nested-in")
        if alone:
            self.notes.append(
                f"{len(alone):,} subject(s) have no {column}, and each was taken to be independent of all "
                f"others: {listed(map(repr, alone))}; fill it in where that is wrong"
            )
        self.nests = tuple(nest or f"(subject {name})" for name, nest in pairs)
        self.notes += near_duplicates(cells.categories.tolist(), column)
        sizes = Counter(self.nests).values()
        self._facts["Nested in"] = (
            f"{column}: {len(sizes):,} nest(s), of {span(min(sizes), max(sizes))} subject(s) each"
        )

    def _variables(self, rows: Rows, sources: dict[str, str]) -> dict[str, Any]:
        """Each variable's value on each row."""
        recipe, labels = self._request.recipe, self._clock.timeline.labels
        variables: dict[str, Any] = {}
        for name, column in sources.items():
            if column == "time" and labels:
                variables[name] = pd.Categorical.from_codes(rows.cells["time"].astype(int) - 1, labels)
            elif column == "group" and name not in self._own.variables and not recipe:
                cells = rows.cells["group"]  # groups are categories, also where numbers name them
                variables[name] = cells.reorder_categories(sorted(cells.categories))
            else:
                known = recipe.levels.get(name, False) if recipe else None
                variables[name] = rows.covariate(column, name in self._formula.categorical, known)
        self._levels = {
            name: cells.categories.tolist()
            for name, cells in variables.items()
            if isinstance(cells, pd.Categorical)
        }
        shown = []
        for name, cells in variables.items():
            if name in self._levels and sources[name] != "time":
                shown.append(f"{name}: {listed(self._levels[name], 6)}")
            elif sources[name] != "time":
                shown.append(f"{name}: numbers, {span(cells.min(), cells.max(), '.6g')}")
                self.notes += stray_codes(self._table.spelled(sources[name]), cells, rows.numbers)
        self._facts |= {"Covariates": "; ".join(shown)} if shown else {}
        return variables

    def _identification(self, by_label: bool = False) -> Identification:
        most = int(np.diff(self._visits).max())
        return Identification(self.path, self._own, self._fixed, self._clock, most, by_label, self._gaps)

    def _make_columns(self, variables: Mapping[str, Any], rows: Array, repeats: bool = True) -> None:
        """The design's columns for the rows of these numbers."""
        recipe = self._request.recipe
        try:
            columns = Columns(
                self._own, self._fixed, variables, len(rows), recipe.columns if recipe else None, repeats
            )
        except RowError as error:
            raise self._fault(rows[error.place], str(error)) from None
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None
        if self._formula.mended:  # a fit from before the mend must not be resumed
            self.identity["the definition of"] = ", ".join(self._formula.mended)
        if columns.learned:
            self.identity["what the formula learned from the rows"] = columns.learned
        if found := columns.not_finite():
            raise self._fault(
                rows[found[0]], f"the design column {found[1]} is not finite; mend the row or the formula"
            )
        self.notes += columns.notes
        self._columns, self.coefficients = columns, columns.names + self._options.voxel_covariates

    def _settle_fixed(self, used: Array) -> None:
        """Keep the fixed columns that the design's distinct rows `used` can identify."""
        if not self._request.recipe:
            self.notes += self._columns.drop_spanned(used)
        self.fixed_names = self._columns.fixed_names
        if self._fixed:
            self.identity |= {"fixed": str(self._fixed), "fixed columns": ", ".join(self.fixed_names)}

    @cached_property
    def outline(self) -> Outline:
        return Outline(
            dict(zip(self.names, np.diff(self._visits).tolist(), strict=True)), self._label_values()
        )

    def provenance(self) -> Provenance:
        times, starts = self._visit_times, self._visits
        return Provenance(
            names=self.names,
            digests=_digests.of_subjects(self._visit_digests(), times, starts),
            visits=np.diff(starts),
            spans=np.column_stack([times[starts[:-1]], times[starts[1:] - 1]]),
            stamps=self._stamps(),
            labels=self._label_values(),
        )

    @abstractmethod
    def _visit_digests(self) -> Array:
        """For each visit, a digest of all that its rows give but their time."""

    def _stamps(self) -> dict[str, list[int]]:
        return {}

    def _label_values(self) -> list[int]:
        return []

    @property
    def recipe(self) -> dict[str, Any]:
        """All that `open_study` needs to build the same columns for other rows, as plain JSON values."""
        made = self._request.recipe or Recipe.of(
            self._options, self.formula, self._clock.timeline, self._levels, self._columns.state, self._traits
        )
        return asdict(made)

    def axis_names(self) -> tuple[str, str]:
        """What the table calls its values and its times. The columns of --wide go by their pattern."""
        table = self._table
        value = table.spelled("y" if "y" in table.names else "image")
        stem = re.sub(r"\{\w+\}", "*", (self._options.wide or "").split(",")[-1])
        value = stem if "*" in stem and stem.strip("*_") else "image value" if value == "image" else value
        return value, table.spelled("time") if "time" in table.names else "time"

    def time_labels(self, index: int) -> list[str]:
        """The times of a subject's visits, as the table has them."""
        written = self._written_times[self._visits[index] : self._visits[index + 1]]
        return list(map(as_text, written))

    def _take_visits(self, rows: Rows, places: Any, owners: Array) -> None:
        """Keep the times of the rows at `places`, one for each visit. `owners` are their subjects."""
        self._visits = np.searchsorted(owners, np.arange(len(self) + 1, dtype=owners.dtype))
        self._visit_times = rows.cells["time"][places]
        self._written_times = rows.cells[WRITTEN_TIME][places]

    @abstractmethod
    def wanted(self, index: int) -> Array:
        """(T, K): the cells of a subject whose rows stand in the table without a value."""

    @abstractmethod
    def locate(self, index: int, visit: int, location: int | None = None) -> str:
        """Where the user finds a subject's value, or a whole visit. All three count from 0."""

    @abstractmethod
    def _described_values(self) -> dict[str, str]:
        """The lines of `describe` on locations and values."""

    def describe(self) -> dict[str, str]:
        """What was read, as headings and their text."""
        sizes = Counter(self.groups)
        groups = [f"{name}{':' * name[-1].isdigit()} {sizes[name]:,}" for name in sorted(filter(None, sizes))]
        groups += [f"no group {sizes[None]:,}"] if groups and None in sizes else []
        subjects = f"{len(self):,}" + (f" ({listed(groups, 12)})" if groups else "")
        for reason, count in Counter(self.left_out.values()).items():
            subjects += f"; {count:,} left out with {reason}"
        visits = np.diff(self._visits)
        timed = "time" in self._table.names
        design = f"{self.formula}, giving {listed(self.coefficients, 6) or 'no column'}"
        lines = {
            "Data": "; ".join([self.path.name, *self._table.remarks]),
            "Subjects": subjects,
            "Visits": f"{visits.sum():,}, or {span(visits.min(), visits.max())} a subject",
            "Times": self._clock.described(self._visit_times) if timed else self._untimed,
            **self._described_values(),
            "Design": design,
        }
        if self._incomplete:
            lines["Missing"] += f"; {self._incomplete:,} row(s) left out for a missing covariate"
        if self._fixed:
            lines["Fixed"] = f"{self._fixed.text}, giving {listed(self.fixed_names, 12) or 'no column'}"
        return lines | dict(sorted(self._facts.items()))
