"""A subject's visits, each reduced to the estimates of its cells, and what those leave at each location.

Where visits have different gaps, a location's own mean would pass for a difference between them. So cells
and locations' means are fitted together, and the means are then centred: they carry no level.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ovb.base._types import LARGEST_VALUE, Array
from ovb.kernels._reduce import cell_sums, centre_visits, residual_means
from ovb.kernels._small import generalised_inverse
from ovb.models._least_squares import (
    ROUNDING,
    LeastSquares,
    check_values,
    design_arrays,
    design_of,
    full_counts,
)
from ovb.models._summaries import Ragged, Summaries, Summary
from ovb.models.visits._basis import Basis, basis_of
from ovb.study._sources import SeriesBlock
from ovb.study._subject import Subject

RAGGED = ("cells", "covs", "slots", "visits")
# The columns of a summary's `visits`. A subject with one value a visit has only the first.
TIME, LOW, HIGH, LOW_AT, HIGH_AT, MEAN = range(6)

_MAX_SWEEPS = 30
_SETTLED = 1e-3  # a sweep's gain, in units of one value's variance
_NO_VOXEL, _NO_SLOPES = np.empty((0, 0, 0)), np.empty(0)


@dataclass(frozen=True, eq=False)
class Cells:
    basis: Basis
    estimates: Array  # (T, p)
    grams: Array  # (T, p, p) W_t' W_t
    covs: Array  # their generalised inverses
    rest: LeastSquares  # of the residuals on the cells' design, which explains none of them
    offsets: Array  # (p, r): errors that all visits share, as loadings in units of the noise

    @cached_property
    def residual(self) -> tuple[float, float]:
        """The residuals' sum of squares, and its degrees of freedom."""
        return self.rest.squares, float(
            self.rest.observations - np.count_nonzero(np.einsum("tjj->tj", self.covs))
        )

    @property
    def within(self) -> tuple[float, float]:
        """The part of `residual` that lies in the differences between visits."""
        freedom = self.residual[1] - (self.rest.locations - self.rest.rank)
        squares = self.rest.squares - self.rest.between
        return (squares, freedom) if freedom > 0 and squares > 1e-12 * self.rest.squares else (0.0, 0.0)

    def summary(self, subject: Subject, *, has_level: bool) -> Summary:
        """`has_level`: whether the subject has a level even where its design gives it none.

        `slots` gains a third row, the mean of W.
        """
        rows, visits = self.basis.rows, len(subject.y)
        if rows.shape[1] > 1:  # a cell that is collinear with others acts through them
            rows = self.covs @ self.grams @ rows
        shared = np.column_stack([self.basis.slots[1] * has_level, self.offsets])
        columns = [rows, self.estimates[..., None], np.broadcast_to(shared, (visits, *shared.shape))]
        return {
            "cells": np.concatenate(columns, axis=2),
            "covs": self.covs,
            "slots": np.vstack(
                [self.basis.slots, self.basis.slots[1] @ self.rest.gram / self.rest.observations]
            ),
            "visits": visit_ranges(subject, self.means()),
            "observations": self.rest.observations,
            "columns": column_counts(subject),
        }

    def means(self) -> Array:
        """Each visit's mean value; NaN where it has none."""
        sums = np.einsum("a,tab,tb->t", self.basis.slots[1], self.grams, self.estimates)
        return sums / np.where(self.rest.visit_counts > 0, self.rest.visit_counts, np.nan)


def column_counts(subject: Subject) -> Array:
    design = design_of(subject)
    return np.array([len(design.names), len(design.fixed_names)], np.int32)


def single_summary(subject: Subject) -> Summary:
    """For one value a visit, which is its own cell."""
    design, y = design_of(subject), subject.y[:, 0]
    seen = y == y
    check_values(subject, count := int(np.count_nonzero(seen)), y.sum(where=seen))
    label = 0 if design.labels is None else design.labels[0]
    parts = [design.table[:, label], *([] if design.voxel is None else design.voxel)]
    parts += [] if design.fixed is None else [design.fixed[:, label]]
    return {
        "cells": np.concatenate([*parts, subject.y], axis=1, dtype=float)[:, None],
        "covs": np.empty((0, 1, 1)),
        "slots": np.empty((3, 0)),
        "residuals": np.zeros((3, 2)),
        "visits": subject.times[:, None],
        "observations": count,
        "columns": column_counts(subject),
    }


def series_summaries(block: SeriesBlock) -> Summaries:
    """`single_summary` for each of many subjects."""
    lengths, columns = np.diff(block.starts), (block.design.shape[1], block.fixed.shape[1])
    return Summaries(
        {
            "cells": Ragged.of_rows(np.column_stack([block.design, block.fixed, block.y])[:, None], lengths),
            "covs": Ragged.repeated(np.empty((0, 1, 1)), len(lengths)),
            "slots": Ragged.repeated(np.empty((3, 0)), len(lengths)),
            "residuals": np.zeros((len(lengths), 3, 2)),
            "visits": Ragged.of_rows(block.times[:, None], lengths),
            "observations": np.add.reduceat(~np.isnan(block.y), block.starts[:-1], dtype=np.int64),
            "columns": np.tile(np.array(columns, np.int32), (len(lengths), 1)),
        }
    )


def visit_ranges(subject: Subject, means: Array) -> Array:
    """A summary's `visits`, given each visit's mean."""
    y, each = subject.y, np.arange(len(means))
    low, high = y.argmin(axis=1), y.argmax(axis=1)
    for t in np.flatnonzero(np.isnan(y[each, low]) & ~np.isnan(means)):
        low[t], high[t] = np.nanargmin(y[t]), np.nanargmax(y[t])
    return np.array([subject.times, y[each, low], y[each, high], low, high, means]).T


def _of_complete(subject: Subject, basis: Basis) -> Cells | None:
    """The usual case, in one pass: no gaps, and one level for each visit."""
    levels, means, squares, between = centre_visits(subject.y)
    if not abs(levels.sum()) < LARGEST_VALUE:
        return None
    visits, locations = subject.y.shape
    if squares <= ROUNDING * locations * (levels @ levels):
        squares = between = 0.0
    grams = np.full((visits, 1, 1), float(locations))
    totals = np.zeros(1), grams.sum(axis=0), np.ones(1, bool), grams.ravel()
    rest = LeastSquares(*totals, means, full_counts(visits, locations), squares, between, 0.0)
    return Cells(basis, levels[:, None], grams, 1 / grams, rest, np.empty((1, 0)))


class _Regressions:
    """Each visit's normal equations on its cells."""

    def __init__(self, subject: Subject, basis: Basis) -> None:
        self._basis, self._y = basis, subject.y
        self._labels, _, self._varying = design_arrays(basis.holding(subject))
        counts, sums = cell_sums(subject.y, self._labels, basis.classes)
        check_values(subject, counts.sum(), sums.sum())
        self.visit_counts, classes, size = counts.sum(axis=1), basis.classes, basis.rows.shape[1]
        self.grams = np.zeros((len(counts), size, size))
        self.grams[:, np.arange(classes), np.arange(classes)] = counts
        for j, column in enumerate(self._varying, classes):
            self.grams[:, j] = self.grams[:, :, j] = self.products(column + 0 * subject.y)
        self.covs = np.array([generalised_inverse(gram)[0] for gram in self.grams])
        self.sums = self.products(subject.y) if len(self._varying) else sums

    def products(self, values: Array) -> Array:
        """W_t' values_t, as (T, p), for `values` that are NaN where y is."""
        sums = cell_sums(values, self._labels, self._basis.classes)[1]
        slopes = [np.nansum(column * values.astype(float), axis=1) for column in self._varying]
        return np.column_stack([sums, *slopes])

    def solved(self, products: Array) -> Array:
        return np.einsum("tab,tb->ta", self.covs, products)

    def residuals(self, estimates: Array) -> tuple[Array, Array, float, float]:
        y, classes = self._y, self._basis.classes
        for j, column in enumerate(self._varying, classes):
            y = y - estimates[:, j, None] * column
        levels = np.ascontiguousarray(estimates[:, :classes])
        return residual_means(y, self._labels, levels, _NO_VOXEL.astype(y.dtype), _NO_SLOPES)


def cells_of(subject: Subject) -> Cells:
    basis = basis_of(subject)
    if basis.rows.shape[1] == 1 and (cells := _of_complete(subject, basis)):
        return cells
    each = _Regressions(subject, basis)
    estimates, gram = each.solved(each.sums), each.grams.sum(axis=0)
    pooled = generalised_inverse(gram)[0]
    means, counts, squares, between = each.residuals(estimates)
    varying, count = basis.design.voxel, each.visit_counts.sum()
    alike = counts.min() == counts.max() == np.count_nonzero(each.visit_counts)
    if not (alike and (varying is None or (varying == varying[:, :1]).all())):
        for _ in range(_MAX_SWEEPS):
            estimates = each.solved(each.sums - each.products(means + 0 * subject.y))
            within = squares - between
            means, counts, squares, between = each.residuals(estimates)
            if within - (squares - between) <= _SETTLED * within / count:
                break
        estimates += pooled @ (each.sums - np.einsum("tab,tb->ta", each.grams, estimates)).sum(axis=0)
        means, counts, squares, between = each.residuals(estimates)
    if squares <= ROUNDING * (estimates * each.sums).sum():
        squares = between = 0.0
    totals = np.zeros(len(gram)), gram, pooled.diagonal() > 0, each.visit_counts
    rest = LeastSquares(*totals, means, counts, squares, between, 0.0)
    return Cells(basis, estimates, each.grams, each.covs, rest, np.empty((len(gram), 0)))


def beside_field(cells: Cells, shift: Array, cov: Array) -> Cells:
    """The cells, given a field's generalised least squares: its `shift` of them, and `cov` in noise units.

    The field moves the slopes, and adds an error to them that all visits share. The levels follow, so that
    they stay the classes' means.
    """
    classes, gram = cells.basis.classes, cells.rest.gram
    if len(shift) == classes:
        return cells
    class_means = gram[:classes, classes:] / np.maximum(gram.diagonal()[:classes, None], 1)
    follow = np.vstack([-class_means, np.eye(len(shift) - classes)])
    added = (cov - generalised_inverse(gram)[0])[classes:, classes:]
    units = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))[classes:]
    sizes, vectors = np.linalg.eigh(added * np.outer(units, units))
    offsets = follow @ (vectors / units[:, None] * np.sqrt(np.maximum(sizes, 0)))
    return replace(cells, estimates=cells.estimates + follow @ shift[classes:], offsets=offsets)
