"""The cells of many subjects, as `kernels/_cells.py` takes them."""

from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ovb.base._types import Array
from ovb.kernels._cells import cell_forms
from ovb.models._summaries import Summaries
from ovb.models.visits._basis import slot_count
from ovb.models.visits._outliers import Visits

_EMPTY = np.empty(0)


class CellFit(NamedTuple):
    """`cell_forms` describes the fields."""

    origin: Array
    forms: Array
    squares: Array
    freedom: Array
    log_det: Array
    cells: Array
    within: Array
    scoring: Array
    sizes: Array


class CellTable:
    """`own` of the designs' columns are the subjects' own, and the rest are fixed."""

    def __init__(self, summaries: Summaries) -> None:
        self._cells = cells = summaries["cells"]
        flat = [(part.values, part.starts) for part in (cells, summaries["covs"], summaries["slots"])]
        self._table: Any = (*flat, cells.shapes, cells.row_starts)
        self.own, self.fixed = (int(count) for count in summaries["columns"][0])
        self.single = summaries["covs"].shapes[:, 0] == 0
        self._visits, self._slots = summaries["visits"], summaries["slots"]
        self._last: tuple[Array, Array, CellFit] | None = None

    def __len__(self) -> int:
        return len(self.single)

    @cached_property
    def visits(self) -> Visits:
        cells, q = self._cells, self.own + self.fixed
        if self.single.all():
            return Visits.of(self._visits, cells.values[q :: q + 1])
        values = [cells[i][:, 0, q] for i in np.flatnonzero(self.single)]
        return Visits.of(self._visits, np.concatenate([np.empty(0), *values]))

    def mean_rows(self, subjects: Array) -> Array:
        """(visits, q): the design's mean row over the locations, for each visit of these subjects."""
        q, rows = self.own + self.fixed, []
        if self.single.all():
            return self._cells.take(subjects).values.reshape(-1, q + 1)[:, :q]
        for i in subjects:
            shares = np.ones(1) if self.single[i] else self._slots[i][2]
            rows.append(shares @ self._cells[i][..., :q])
        return np.concatenate(rows)

    def unit_fit(self, kept: Array, fixed: Array) -> CellFit:
        """`fit` with unit noise and no visit effects. Screening asks for the same one several times."""
        last = self._last
        if not (last and np.array_equal(last[0], kept) and np.array_equal(last[1], fixed)):
            self._last = last = kept, fixed, self.fit(kept, fixed, subjects=np.arange(len(self)))
        return last[2]

    def fit(
        self,
        kept: Array,
        fixed: Array,
        noise: Array | float = 1.0,
        factors: Array | float = 1.0,
        variances: Array = _EMPTY,
        *,
        subjects: Array | None = None,
        weights: Array = _EMPTY,
    ) -> CellFit:
        if subjects is None and self.single.all():  # the noise only scales such subjects' forms
            unit, noise = self.unit_fit(kept, fixed), np.broadcast_to(noise, len(self))
            return unit._replace(forms=unit.forms / noise[:, None, None], squares=unit.squares / noise)
        subjects = np.arange(len(self)) if subjects is None else subjects
        noise, factors = (np.full(len(subjects), scale, float) for scale in (noise, factors))
        variances = variances if len(variances) else np.zeros(slot_count(self.own))
        sizes = np.zeros(len(kept) if len(weights) else 0)  # NumPy's zeros cost nothing until they are used
        origin, forms, totals, within, scoring = cell_forms(
            self._table, subjects, kept, self.own, fixed, noise, factors, variances, weights, sizes
        )
        squares, freedom, log_det, cells = totals
        return CellFit(origin, forms, squares, freedom, log_det, cells, within, scoring, sizes)


_TABLES: WeakKeyDictionary[Summaries, CellTable] = WeakKeyDictionary()


def table_of(summaries: Summaries) -> CellTable:
    """One table serves both the pooling of these summaries and their evidence."""
    if summaries not in _TABLES:
        _TABLES[summaries] = CellTable(summaries)
    return _TABLES[summaries]
