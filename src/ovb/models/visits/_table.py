"""The cells of many subjects, as `kernels/_cells.py` takes them."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ovb._types import Array
from ovb.kernels._cells import cell_forms
from ovb.models._summaries import Summaries
from ovb.models.visits._basis import slot_count
from ovb.models.visits._outliers import Visits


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
        self._table: Any = (*flat, cells.shapes.astype(np.int64), cells.row_starts)
        self.own, self.fixed = (int(count) for count in summaries["columns"][0])
        self.single = summaries["covs"].shapes[:, 0] == 0
        self._summaries = summaries

    def __len__(self) -> int:
        return len(self.single)

    @cached_property
    def visits(self) -> Visits:
        cells, q = self._cells, self.own + self.fixed
        if self.single.all():
            return Visits.of(self._summaries["visits"], cells.values[q :: q + 1])
        values = [cells[i][:, 0, q] for i in np.flatnonzero(self.single)]
        return Visits.of(self._summaries["visits"], np.concatenate([np.empty(0), *values]))

    def mean_rows(self, subjects: Array) -> Array:
        """(visits, q): the design's mean row over the locations, for each visit of these subjects."""
        q, rows = self.own + self.fixed, []
        if self.single.all():
            return self._cells.take(subjects).values.reshape(-1, q + 1)[:, :q]
        for i in subjects:
            shares = np.ones(1) if self.single[i] else self._summaries["slots"][i][2]
            rows.append(shares @ self._cells[i][..., :q])
        return np.concatenate(rows)

    def fit(
        self,
        kept: Array,
        fixed: Array,
        noise: Array | float = 1.0,
        factors: Array | float = 1.0,
        variances: Array | None = None,
        *,
        subjects: Array | None = None,
        weights: Array | None = None,
    ) -> CellFit:
        subjects = np.arange(len(self)) if subjects is None else subjects
        scales = (np.full(len(subjects), scale, float) for scale in (noise, factors))
        variances = np.zeros(slot_count(self.own)) if variances is None or not len(variances) else variances
        weights = np.empty(0) if weights is None else weights
        origin, forms, totals, *sums = cell_forms(
            self._table,
            subjects,
            kept,
            self.own,
            fixed,
            *scales,
            variances,
            weights,  # type: ignore[call-arg,arg-type]
        )
        return CellFit(origin, forms, *totals, *sums)
