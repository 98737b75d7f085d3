"""A long table, held as a few numbers for each observation."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from ovb.base._errors import InputError
from ovb.base._types import Array
from ovb.data import _digests
from ovb.data._base import Request, Study
from ovb.data._names import listed, natural_key, near_duplicates, span
from ovb.data._neighbours import AXES, GraphFile, counted, gabriel_graph, unit_points, unplaced
from ovb.data.images._images import MAX_VALUES
from ovb.data.tables._doubts import constant_units, rounded_names, stray_codes
from ovb.data.tables._gal import match_units
from ovb.data.tables._rows import WRITTEN_TIME, Rows
from ovb.data.tables._table import HEAD_ROWS, Table, as_text
from ovb.data.tables._values import looks_numeric
from ovb.study._graph import Graph
from ovb.study._regions import Regions
from ovb.study._sources import SeriesBlock
from ovb.study._subject import Design, Subject

_MAYBE_DATE = re.compile(r"(\d{5,8}|(19|20)\d{8,12})(\.0)?|\d{4}\.\d\d")
_SHORT = re.compile(r"-?(0|[1-9]\d{0,3})(\.\d+)?")
_SAMPLE = 10_000  # subjects or rows from which a property of all is judged


class LongTable(Study):
    """A row without a y counts for nothing, so that an empty cell and an absent row give one result."""

    _untimed = "none, so each subject has one visit"

    def __init__(self, table: Table, request: Request) -> None:
        super().__init__(table, request, "0 + C(time)" if "time" in table.names else "1")
        self._check_options()
        sources = self._sources()
        if "y" in sources.values():
            raise InputError(f"{self.path}: y cannot be a column of its own design")
        rows = self._read_rows("y", sources, {"unit"} & set(table.names), self._number_columns(sources))
        if "time" not in table.names:
            rows.cells["time"] = rows.cells[WRITTEN_TIME] = np.ones(len(rows))
        units = self._number_units(rows)
        variables = self._variables(rows, sources)
        numbers, order = rows.numbers, self._arrange(rows, units)
        del rows, units
        checks = self._identification()
        if not request.recipe:
            if np.nanmin(self._y, initial=np.inf) == np.nanmax(self._y, initial=-np.inf):
                raise InputError(
                    f"{self.path}: y is constant ({np.nanmax(self._y):g}), so there is nothing to fit"
                )
            self.notes += checks.irregular(self._visit_times) if self._by_default else []
            self.notes += stray_codes(table.spelled("y"), self._y, self._numbers)
            if len(self._unit_names) > 1:
                self.notes += constant_units(self._unit_names, self._units, self._y)
        self._make_columns(variables, numbers, self._rows_repeat(variables))
        self._ids = self._columns.ids[order]
        self._settle_fixed(np.arange(len(self._columns.own) if self._fixed else 0))
        if not request.recipe:
            checks.require(self._columns, self._patterns, variables, self._subjects)
            if np.diff(self._starts).max() <= len(self.coefficients) and not request.model.has_walks:
                sample = (self._ids[self._span(index)] for index in range(min(len(self), _SAMPLE)))
                self.notes += checks.saturated(self._columns, sample)
        del self._subjects
        # Visits at which X differs between units, counted up to each subject.
        changes = np.append(False, self._ids[1:] != self._ids[:-1])
        changes[self._visit_starts[:-1]] = False
        self._by_unit = np.logical_or.reduceat(changes, self._starts[:-1])
        self._shared_design = lru_cache(256)(self._design_by_visit)

    def _check_options(self) -> None:
        table, options, model = self._table, self._options, self._request.model
        if "time" not in table.names and (model.has_walks or "time" in self._formula.variables):
            raise table.lacks("time")
        if options.voxel_covariates:
            raise InputError(f"{self.path}: voxel covariates need a manifest; in a long table, use --formula")
        if model.has_field and options.graph is None and not {"unit", *AXES} <= set(table.names):
            raise InputError(
                f"{self.path}: the {model.name} model needs the neighbours of the units; give --graph, "
                "or their coordinates in the columns unit_x and unit_y"
            )
        if options.graph is not None and "unit" not in table.names:
            raise table.lacks("unit", user="--graph")

    def _number_columns(self, sources: dict[str, str]) -> set[str]:
        """The columns that are plainly numbers, and would be slow to read as text first."""
        recipe, options = self._request.recipe, self._options
        levels = {*self._formula.categorical, *(recipe.levels if recipe else ())}
        text = {"subject", "unit", "group", self._nest_column, *self._table.orders}
        text |= {column for name, column in sources.items() if name in levels}
        dated = options.times or options.time_format or (recipe and recipe.timeline.kind != "numbers")
        if (
            "time" not in self._table.names
            or dated
            or all(map(_MAYBE_DATE.fullmatch, self._table.head("time")[:20]))
        ):
            text.add("time")
        heads = {column: self._table.head(column) for column in {"time", *sources.values()} - text}
        numeric = {name: head for name, head in heads.items() if all(map(looks_numeric, head))}
        numbers = {name for name, head in numeric.items() if len(set(head)) > 20}
        if len(times := numeric.get("time", ())) > HEAD_ROWS // 2 and all(map(_SHORT.fullmatch, times)):
            numbers.add("time")
        return {"y"} | numbers

    def _rows_repeat(self, variables: dict[str, Any]) -> bool:
        """False for long series whose covariates or times are nearly all distinct."""
        if len(self._y) <= _SAMPLE or len(self._unit_names) > 1:
            return True
        samples = (values[:: len(self._y) // _SAMPLE] for values in variables.values())
        return all(len(pd.unique(sample)) < 0.99 * len(sample) for sample in samples)

    def _number_units(self, rows: Rows) -> Array:
        self._graph: Graph | None = None
        if "unit" not in rows.cells:
            self._unit_names = [""]
            return np.zeros(len(rows), np.int8)
        if (absent := rows.absent("unit")).any():
            raise rows.fault(absent.argmax(), "unit is missing; fill it in, or delete the row")
        cells = rows.cells["unit"]
        written = cells.categories.tolist()
        if self._options.graph is None:
            self.notes += near_duplicates(written, "unit")
            self._unit_names = sorted(written, key=natural_key)
            self._place_units(None)
            return pd.Index(self._unit_names, dtype=object).get_indexer(written).astype(np.int32)[cells.codes]
        given = GraphFile.read(self._options.graph, self._options.encoding, self.notes)
        self.identity["graph"] = given.graph._key
        self._facts["Neighbours"] = given.described()
        places, self._unit_names = match_units(written, given.names, self.notes)
        self._place_units(given.graph)
        units = places[cells.codes]
        if units.min() < 0:
            place = units.argmin()
            raise rows.fault(
                place,
                f"unit {cells[place]!r} is not in the graph {self._options.graph}, which has "
                f"{listed(map(repr, given.names), 4)}; name the units alike in both files",
            )
        return units

    def _place_units(self, graph: Graph | None) -> None:
        """Set the units' domain. Without a `graph`, their coordinates give the neighbours."""
        table, units, model = self._table, self._unit_names, self._request.model
        headers = tuple(table.spelled(name) if name in table.names else name for name in ("unit", *AXES))
        points = unit_points(table, self._missing, units) if set(AXES) <= set(table.names) else None
        if graph is None and points is not None:
            if not (cause := unplaced(points, units)):
                graph = gabriel_graph(points)
                self._facts["Neighbours"] = (
                    f"from {headers[1]} and {headers[2]}: two units with no third in or on the circle "
                    f"between them; {counted(graph)}"
                )
                self.identity |= {"graph": graph._key} if model.has_field else {}
            elif model.has_field:
                raise InputError(
                    f"{self.path}: {cause}, so there are no neighbours; mend that, or give --graph"
                )
        self._graph = graph if model.has_field else None
        self._regions = Regions(names=units, neighbours=graph, points=points, headers=headers)

    def _arrange(self, rows: Rows, units: Array) -> Any:
        """Sort by subject, time and unit, find where each subject and visit starts, and return the order."""
        subjects, times = self._subjects, rows.cells["time"]
        rising = (times[1:] > times[:-1]) | ((times[1:] == times[:-1]) & (units[1:] >= units[:-1]))
        in_order = (subjects[1:] > subjects[:-1]) | ((subjects[1:] == subjects[:-1]) & rising)
        order: Any = slice(None) if in_order.all() else _sorted(subjects, times, units)
        subjects, times = subjects[order], times[order]
        self._units, self._y, self._numbers = units[order], rows.cells["y"][order], rows.numbers[order]
        same = (subjects[1:] == subjects[:-1]) & (times[1:] == times[:-1])
        for place in np.flatnonzero(same & (self._units[1:] == self._units[:-1]))[:1]:
            self._refuse_repeat(place, self.names[subjects[place]], rows.cells[WRITTEN_TIME][order][place])
        if same.any():
            self._visit_starts = np.flatnonzero(np.concatenate([[True], ~same, [True]]))
            first = self._visit_starts[:-1]
            self._take_visits(rows, first if isinstance(order, slice) else order[first], subjects[first])
        else:
            self._visit_starts = np.arange(len(times) + 1, dtype=np.int32)
            self._take_visits(rows, order, subjects)
        self._starts = self._visit_starts[self._visits].astype(np.int64)
        return order

    def _refuse_repeat(self, place: int, name: str, time: Any) -> None:
        """The sorted rows at `place` and after it are of one subject, time and unit."""
        if "time" not in self._table.names:
            raise self._table.lacks("time")
        first, second = self._numbers[place : place + 2]
        unit = self._unit_names[self._units[place]]
        where = as_text(time) + (f", unit {unit!r}" if unit else "")
        if first == second:
            fix = "--wide makes it of two columns, so narrow the pattern"
        elif rounded := rounded_names([name]):
            fix = rounded[0]
        else:
            fix = self._repeat_advice(first, second)
            fix += "" if unit else "; if they are two locations, name their column with --column unit=YOURS"
        raise self._fault(second, f"subject {name!r}, time {where} is repeated (see row {first}); {fix}")

    def _patterns(self) -> Iterator[Array]:
        """The design's distinct rows for the first subjects, then for one of each pattern."""
        yield from (np.unique(self._ids[self._span(index)]) for index in range(min(len(self), 20)))
        marks = np.random.default_rng(0).integers(2**63, size=len(self._columns.own), dtype=np.uint64)
        _, examples = np.unique(np.add.reduceat(marks[self._ids], self._starts[:-1]), return_index=True)
        for index in examples[np.argsort(-np.diff(self._starts)[examples], kind="stable")]:
            yield np.unique(self._ids[self._span(index)])

    def _visit_digests(self) -> Array:
        design = _digests.of_design(self._columns)
        units = _digests.of_texts(self._unit_names)
        found = []
        for first in range(0, len(self._visit_times), _SAMPLE):  # in pieces, to spare memory
            starts = self._visit_starts[first : first + _SAMPLE + 1]
            rows = slice(starts[0], starts[-1])
            places = _digests.mixed(design[self._ids[rows]] + units[self._units[rows]])
            values = _digests.mixed(places + _digests.bits(self._y[rows]))
            found.append(np.add.reduceat(values, starts[:-1] - starts[0]))
        return np.concatenate(found)

    def _span(self, index: int) -> slice:
        return slice(self._starts[index], self._starts[index + 1])

    def _design_by_visit(self, ids: bytes) -> Design:
        return self._columns.design(np.frombuffer(ids, np.int32)[:, None])

    def _own_units(self, index: int) -> Array:
        return np.arange(self._graph.size) if self._graph else np.unique(self._units[self._span(index)])

    def _grid(self, index: int, values: Array, fill: float) -> Array:
        """A number for each of a subject's rows, as (T, K)."""
        starts = self._visit_starts[self._visits[index] : self._visits[index + 1] + 1]
        visits = len(starts) - 1
        if len(values) == visits * len(self._unit_names):
            return values.reshape(visits, -1).copy()
        own = self._own_units(index)
        if visits * len(own) > MAX_VALUES:
            raise InputError(
                f"{self.path}: subject {self.names[index]!r} has {visits, len(own)} times and units, "
                f"past the limit of {MAX_VALUES:,} values"
            )
        grid = np.full((visits, len(own)), fill, values.dtype)
        grid[
            np.arange(visits).repeat(np.diff(starts)), np.searchsorted(own, self._units[self._span(index)])
        ] = values
        return grid

    def read(self, index: int) -> Subject:
        rows, first, last = self._span(index), self._visits[index], self._visits[index + 1]
        if self._by_unit[index]:
            ids = self._grid(index, self._ids[rows], self._ids[rows.start])
            kinds, labels = np.unique(ids, axis=1, return_inverse=True)
            design = self._columns.design(np.ascontiguousarray(kinds))
            design = replace(design, labels=labels.ravel().astype(np.int32))
        else:
            design = self._shared_design(self._ids[self._visit_starts[first:last]].tobytes())
        return Subject(
            self._grid(index, self._y[rows], np.nan),
            design,
            times=self._visit_times[first:last],
            graph=self._graph,
            name=self.names[index],
            group=self.groups[index],
            nested_in=self.nests[index] if self.nests else None,
            locations=self._domain(index),
        )

    def series(self, indices: Sequence[int] | Array) -> SeriesBlock | None:
        if len(self._unit_names) > 1 or self._graph:
            return None
        chosen = (
            np.arange(indices.start, indices.stop, indices.step) if isinstance(indices, range) else indices
        )
        chosen = np.asarray(chosen, np.int64)
        lengths = self._starts[chosen + 1] - self._starts[chosen]
        starts = np.append(0, np.cumsum(lengths))
        rows = np.arange(starts[-1]) + np.repeat(self._starts[chosen] - starts[:-1], lengths)
        own, fixed = (part.take(self._ids[rows], axis=0) for part in (self._columns.own, self._columns.fixed))
        return SeriesBlock(starts, self._visit_times[rows], self._y[rows], own, fixed)

    def _domain(self, index: int) -> Regions | None:
        if not self._unit_names[0]:
            return None
        visits, count = self._visits[index + 1] - self._visits[index], len(self._unit_names)
        if self._graph or self._starts[index + 1] - self._starts[index] == visits * count:
            return self._regions
        return self._regions.within(np.bincount(self._own_units(index), minlength=count) > 0)

    def unit_names(self, index: int) -> Sequence[str] | None:
        """The names of a subject's K locations, where the table has units."""
        domain = self._domain(index)
        return None if domain is None else domain.units

    def wanted(self, index: int) -> Array:
        return self._grid(index, np.isnan(self._y[self._span(index)]), False)

    def locate(self, index: int, visit: int, location: int | None = None) -> str:
        numbers = self._grid(index, self._numbers[self._span(index)].astype(np.int64), -1)[visit]
        rows = np.unique(numbers if location is None else numbers[location])
        rows, time = rows[rows >= 0], self.time_labels(index)[visit]
        if len(rows) != 1:
            return f"subject {self.names[index]!r}, time {time}"
        if not self._options.wide:
            return f"row {rows[0]}"
        units = self.unit_names(index)
        return f"row {rows[0]}, time {time}" + (
            f", unit {units[location]}" if units and location is not None else ""
        )

    def _described_values(self) -> dict[str, str]:
        count, units = int(np.count_nonzero(~np.isnan(self._y))), len(self._unit_names)
        locations = f"{units:,} units" if units > 1 else "one value a visit"
        if self._options.graph and (unseen := units - len(pd.unique(self._units))):
            locations += f", of which {unseen:,} are only in the graph"
        missing = f"{self._unobserved:,} row(s) without y"
        if absent := len(self._visit_times) * units - count if units > 1 else 0:
            missing += f"; {absent:,} of the visits' {absent + count:,} values in all"
        values = (
            f"{count:,} values, {span(np.nanmin(self._y), np.nanmax(self._y), '.6g')}"
            if count
            else "no value"
        )
        return {"Locations": locations, "y": values, "Missing": missing}


def _sorted(subjects: Array, times: Array, units: Array) -> Array:
    """`np.lexsort`, after a try of the cheaper sort that is enough where each subject's rows are in order."""
    order = np.argsort(subjects, kind="stable")
    ordered, other = times[order], np.diff(subjects[order]) > 0
    if (other | (ordered[1:] > ordered[:-1])).all():
        return order
    del order, ordered, other
    return np.lexsort((units, times, subjects))
