"""A long table, held as a few numbers for each observation."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from ovb._errors import InputError
from ovb._types import Array
from ovb.data._base import DataOptions, ModelNeeds, Outline, Study, used_levels
from ovb.data._gal import natural_key, read_gal
from ovb.data._graph import Graph
from ovb.data._images import MAX_VALUES
from ovb.data._subject import Design, Subject
from ovb.data._tables import TableFile
from ovb.data._values import NumberReader, looks_numeric


def _gather(table: TableFile, text: set[str], numbers: set[str]) -> tuple[Array, dict[str, Any], list[str]]:
    """The numbers and columns of the rows that have a y, and every subject in order of first appearance."""
    readers = {name: NumberReader(table.path, name, table.separator) for name in numbers}
    levels: dict[str, dict[str, int]] = {name: {} for name in text}
    parts: dict[str, list[Array]] = {name: [] for name in text | numbers}
    rows = []
    for chunk in table.chunks(text, numbers):
        values = {name: reader(chunk[name]) for name, reader in readers.items()}
        for name, known in levels.items():
            cells = used_levels(chunk[name].cat.codes.to_numpy(), chunk[name].cat.categories.tolist())
            recode = [known.setdefault(level, len(known)) for level in cells.categories.tolist()]
            values[name] = np.array(recode, np.int32)[cells.codes]
        observed = ~np.isnan(values["y"])
        rows.append(chunk.index.to_numpy(np.uint32)[observed])
        for name, column in values.items():
            parts[name].append(column[observed])
    if not sum(map(len, rows)):
        raise InputError(f"{table.path}: the table has no observation")
    columns: dict[str, Any] = {name: np.concatenate(parts.pop(name)) for name in numbers}
    columns |= {name: used_levels(np.concatenate(parts.pop(name)), list(levels[name])) for name in text}
    return np.concatenate(rows), columns, list(levels["subject"])


class LongTable(Study):
    """A row without a y counts for nothing, so that an empty cell and an absent row give one result."""

    def __init__(self, table: TableFile, model: ModelNeeds, options: DataOptions) -> None:
        super().__init__(table, model, options, "0 + C(time)")
        self._check_options(model.name)
        sources = {name: self._column_for(name, "the formula") for name in sorted(self._formula.variables)}
        if "y" in sources.values():
            raise InputError(f"{self.path}: y cannot be a column of its own design")
        text = {name for name in ("subject", "time", "unit", "group") if name in table.names}
        numbers = {"y"} | {
            column
            for name, column in sources.items()
            if column not in text and name not in self._formula.categorical and self._is_continuous(column)
        }
        rows, columns, everyone = _gather(table, text | set(sources.values()) - numbers, numbers)
        subjects = self._number_subjects(columns["subject"], everyone, rows)
        self.groups = self._groups(columns.get("group"), subjects, rows)
        times = self._times(columns["time"], rows)
        units = self._number_units(columns.get("unit"), rows)
        variables = {}
        for name, column in sources.items():
            if column in numbers:
                self._require(np.isnan(columns[column]), rows, f"{name}, which the formula uses,")
            read = times if column == "time" else columns[column] if column in numbers else None
            variables[name] = self._covariate(name, columns[column], rows) if read is None else read
        self._y = columns["y"]
        ids = self._arrange(subjects, times, units, rows)
        if self._y.min() == self._y.max():
            raise InputError(f"{self.path}: y is constant ({self._y[0]:g}), so there is nothing to fit")
        self._columns = self._design_rows(variables, rows)
        self._ids = self._columns.ids[ids]
        self._require_identified(self._columns.own, (self._ids[self._span(i)] for i in range(len(self))))
        # Visits at which X differs between units, counted up to each subject.
        changes = np.diff(self._ids, prepend=self._ids[0]) != 0
        changes[self._visit_starts[:-1]] = False
        self._by_unit = np.logical_or.reduceat(changes, self._starts[:-1])
        self._shared_design = lru_cache(256)(self._design_by_visit)
        self.outline = Outline(dict(zip(self.names, np.diff(self._visits).tolist(), strict=True)))

    def _check_options(self, model: str) -> None:
        table, options = self._table, self._options
        if "time" not in table.names:
            raise table.lacks("time")
        if options.voxel_covariates:
            raise InputError(f"{self.path}: voxel covariates need a manifest; in a long table, use --formula")
        if self._has_field and options.graph is None:
            raise InputError(
                f"{self.path}: the {model} model needs the neighbours of the units; give --graph"
            )
        if options.graph is not None and "unit" not in table.names:
            raise table.lacks("unit", user="--graph")

    def _is_continuous(self, column: str) -> bool:
        head = self._table.head(column)
        return len(set(head)) > 20 and all(map(looks_numeric, head))

    def _number_subjects(self, cells: pd.Categorical, everyone: list[str], rows: Array) -> Array:
        self._require(cells == "", rows, "subject")
        observed = set(cells.categories.tolist())
        self.names = tuple(name for name in everyone if name in observed)
        self._note_left_out([name for name in everyone if name and name not in observed])
        return pd.Index(self.names, dtype=object).get_indexer(cells.categories).astype(np.int32)[cells.codes]

    def _number_units(self, cells: pd.Categorical | None, rows: Array) -> Array:
        self._graph: Graph | None = None
        if cells is None:
            self._unit_names = [""]
            return np.zeros(len(rows), np.int32)
        self._require(cells == "", rows, "unit")
        if self._options.graph is None:
            self._unit_names = sorted(cells.categories.tolist(), key=natural_key)
        else:
            self._unit_names, graph = read_gal(self._options.graph, self._options.encoding, self.notes)
            self._graph = graph if self._has_field else None
            self.identity["graph"] = graph._key
        units = pd.Index(self._unit_names, dtype=object).get_indexer(cells.categories).astype(np.int32)
        units = units[cells.codes]
        if units.min() < 0:
            place = units.argmin()
            raise self._fault(rows[place], f"unit {cells[place]!r} is not in the graph {self._options.graph}")
        return units

    def _arrange(self, subjects: Array, times: Array, units: Array, rows: Array) -> Any:
        """Sort by subject, time and unit, find where each subject and visit starts, and return the order."""
        steps, distinct = pd.factorize(times, sort=True)
        visits = subjects.astype(np.int64) * len(distinct) + steps
        del steps
        in_order = (visits[1:] > visits[:-1]) | ((visits[1:] == visits[:-1]) & (units[1:] >= units[:-1]))
        order: Any = slice(None) if in_order.all() else np.lexsort((units, visits))
        visits, self._units, self._y = visits[order], units[order], self._y[order]
        same = visits[1:] == visits[:-1]
        for place in np.flatnonzero(same & (self._units[1:] == self._units[:-1]))[:1]:
            subject, step = divmod(visits[place], len(distinct))
            unit = self._unit_names[self._units[place]]
            where = f", unit {unit!r}" if unit else ""
            raise self._fault(
                rows[order][place + 1],
                f"subject {self.names[subject]!r}, time {distinct[step]:g}{where} "
                f"is repeated (see row {rows[order][place]})",
            )
        self._visit_starts = np.flatnonzero(np.concatenate([[True], ~same, [True]]))
        owners, steps = np.divmod(visits[self._visit_starts[:-1]], len(distinct))
        self._visit_times = distinct[steps]
        self._visits = np.searchsorted(owners, np.arange(len(self) + 1))
        self._starts = self._visit_starts[self._visits]
        return order

    def _span(self, index: int) -> slice:
        return slice(self._starts[index], self._starts[index + 1])

    def _design_by_visit(self, ids: bytes) -> Design:
        return self._columns.design(np.frombuffer(ids, np.int32)[:, None])

    def _own_units(self, index: int) -> Array:
        return np.arange(self._graph.size) if self._graph else np.unique(self._units[self._span(index)])

    def read(self, index: int) -> Subject:
        span, first, last = self._span(index), self._visits[index], self._visits[index + 1]
        y, starts = self._y[span], self._visit_starts[first : last + 1]
        shape = (int(last - first), len(self._unit_names))
        cells: Any = slice(None)
        if len(y) < shape[0] * shape[1]:
            own = self._own_units(index)
            shape = (shape[0], len(own))
            if shape[0] * shape[1] > MAX_VALUES:
                raise InputError(
                    f"{self.path}: subject {self.names[index]!r} has {shape} times and units, "
                    f"past the limit of {MAX_VALUES:,} values"
                )
            cells = np.repeat(np.arange(shape[0]) * shape[1], np.diff(starts))
            cells += np.searchsorted(own, self._units[span])
            values = np.full(shape, np.nan)
            values.reshape(-1)[cells] = y
        else:
            values = y.reshape(shape).copy()
        if self._by_unit[index]:
            ids = np.full(shape, self._ids[span.start], np.int32)
            ids.reshape(-1)[cells] = self._ids[span]
            kinds, labels = np.unique(ids, axis=1, return_inverse=True)
            design = self._columns.design(np.ascontiguousarray(kinds))
            design = replace(design, labels=labels.ravel().astype(np.int32))
        else:
            design = self._shared_design(self._ids[starts[:-1]].tobytes())
        return Subject(
            values,
            design,
            times=self._visit_times[first:last],
            graph=self._graph,
            name=self.names[index],
            group=self.groups[index],
        )

    def unit_names(self, index: int) -> list[str] | None:
        """The names of a subject's K locations, where the table has units."""
        return [self._unit_names[unit] for unit in self._own_units(index)] if self._unit_names[0] else None
