"""A subject's summary in the default model: the *cells* of each visit, and what they leave at each location.

The cells are the coefficients that one visit can have of its own: a level for each class of locations, such
as a label, and a slope for each column that varies within a class, such as a voxel covariate. With W_t their
design, the model's is X_t = W_t A_t, and least squares at visit t gives

    c_t ~ N(A_t (beta, gamma) + u_t, v (W_t' W_t)^-),

independently of the residuals. So the c_t carry all that is known of the coefficients and the visit effects
u_t, and the residuals tell the noise variance v and the latent term.

Where visits have different gaps, a location's own mean would pass for a difference between them. So cells
and locations' means are fitted together, and the means are then centred: they carry no level.
"""

import copy
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np

from ovb.base._types import LARGEST_VALUE, Array
from ovb.kernels._cells import CLASS, NONE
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
from ovb.models._outliers import visit_ranges
from ovb.models._summaries import Ragged, Summaries, Summary
from ovb.study._sources import SeriesBlock
from ovb.study._subject import Design, Subject

RAGGED = ("cells", "covs", "slots", "visits")
# The rows of a summary's `residuals`, each a sum of squares and its degrees of freedom: of the values about
# their visits' cells, of the noise, and of what changes at a location between visits.
UNEXPLAINED, NOISE_SUMS, LEVEL_SUMS = range(3)

_MAX_SWEEPS = 30  # of backfitting, which gains a digit in a few sweeps unless visits hardly overlap
_CONVERGED = 1e-3  # a sweep's gain, in units of one value's variance
_VAGUE = 100.0  # the SD of a level that is left free, in units of the noise


@dataclass(frozen=True, eq=False)
class Basis:
    """X_t = W_t A_t."""

    design: Design  # W: the classes as labels, and the varying columns as voxel covariates
    rows: Array  # (T, p, q) A_t, own columns first
    slots: Array  # (p,) which of the visit effects' variances is each cell's own, or NONE
    images: slice = field(
        default_factory=lambda: slice(0)
    )  # the cells of an `ImageBasis`, which hold levels too
    free: slice = field(default_factory=lambda: slice(0))  # those of them whose lasting level is left free

    @property
    def classes(self) -> int:
        return self.design.table.shape[1]

    @cached_property
    def is_level(self) -> Array:
        """(p,) 1 for a class's level and 0 for a slope: the cells of a constant image."""
        return (np.arange(len(self.slots)) < self.classes).astype(float)

    def as_design_of(self, subject: Subject) -> Subject:
        """The subject with the cells as its design, and one coefficient for each over all its visits."""
        subject = copy.copy(subject)
        subject.design = self.design
        return subject

    def expand(self, coefficients: Array, locations: int) -> Array:
        """W_t c_t, as (T, K), for `coefficients` (T, p)."""
        labels = self.design.labels
        levels = coefficients[:, : self.classes]
        values = np.repeat(levels, locations, axis=1) if labels is None else levels[:, labels]
        for j, column in enumerate(() if self.design.voxel is None else self.design.voxel, self.classes):
            values += coefficients[:, j, None] * column
        return values

    def variances(self, covs: Array, locations: int) -> Array:
        """The variance of W_t c_t, as (T, K), for covariances (T, p, p)."""
        total = self.expand(np.einsum("tjj->tj", covs) * self.is_level, locations)
        for j, column in enumerate(() if self.design.voxel is None else self.design.voxel, self.classes):
            total += column * self.expand(covs[:, j] * (1 + self.is_level), locations)
        return total


def slot_count(own: int) -> int:
    """After CLASS there is a slot for each own column, for the class or the slope that it stands for."""
    return CLASS + 1 + own


@lru_cache(maxsize=64)
def _indicators(visits: int, classes: int) -> Array:
    return np.tile(np.eye(classes), (visits, 1, 1))


def _classes(table: Array, own: int) -> tuple[Array, Array]:
    """Each label's class, and the columns that are not constant within the classes.

    Classes are told apart by the own columns that are either zero or one value at each visit.
    """
    largest = np.take_along_axis(table, np.abs(table).argmax(axis=1)[:, None], axis=1)
    categorical = ((table == 0) | (table == largest)).all(axis=(0, 1)) & (np.arange(table.shape[2]) < own)
    patterns = (table[..., categorical] != 0).swapaxes(0, 1).reshape(table.shape[1], -1)
    keys = [row.tobytes() for row in np.packbits(patterns, axis=1)]
    numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
    classes = np.array([numbers[key] for key in keys], np.int32)
    first = np.unique(classes, return_index=True)[1]
    return classes, np.asarray((table != table[:, first[classes]]).any(axis=(0, 1)))


def basis_of(subject: Subject) -> Basis:
    """The fewest cells that can express the subject's design."""
    design = design_of(subject)
    visits = len(subject.y)
    table = design.table if design.fixed is None else np.concatenate([design.table, design.fixed], axis=2)
    if design.labels is None and design.voxel is None:
        return Basis(Design((), _indicators(visits, 1)), table, np.array([NONE]))
    own = design.table.shape[2]
    covariates = [] if design.voxel is None else list(design.voxel)
    labels = np.zeros(subject.y.shape[1], np.int32) if design.labels is None else design.labels
    classes, varies = _classes(table, own)
    first = np.unique(classes, return_index=True)[1]
    count = len(first)
    g = own + len(covariates)
    places = np.arange(table.shape[2]) + len(covariates) * (np.arange(table.shape[2]) >= own)
    slopes = np.concatenate([np.arange(own, g), places[varies]])
    rows = np.zeros((visits, count + len(slopes), table.shape[2] + len(covariates)))
    rows[:, :count, places[~varies]] = table[:, first][..., ~varies]
    rows[:, count + np.arange(len(slopes)), slopes] = 1
    varying = covariates + [table[:, labels, j] for j in np.flatnonzero(varies)]
    members = classes[labels]

    slots = np.full(rows.shape[1], CLASS)
    uses = np.asarray(rows[:, :count, :g].any(axis=0))
    for column in np.flatnonzero(uses.sum(axis=0) == 1)[::-1]:
        slots[uses[:, column].argmax()] = CLASS + 1 + column
    # The effect of a lone class is the common one, and that of a lone location is noise.
    slots[:count][(np.bincount(members, minlength=count) < 2) | (count == 1)] = NONE
    slots[count:] = np.where(slopes < g, CLASS + 1 + slopes, NONE)
    images = free = slice(0)
    if basis := design.basis:  # its images are the cells, and the covariates act through them
        before = len(covariates) - len(basis.images)
        images = slice(count + before, count + len(covariates))
        free = slice(images.start + basis.levelled, images.stop)
        rows[:, images, own + before : g] = basis.rows
        varying[before : len(covariates)] = [np.broadcast_to(each, subject.y.shape) for each in basis.images]
    voxel = np.array(varying, subject.y.dtype) if varies.any() or basis else design.voxel
    cells = Design((), _indicators(visits, count), members if count > 1 else None, voxel)
    return Basis(cells, rows, slots, images, free)


@dataclass(frozen=True, eq=False)
class Cells:
    """A subject's least squares, visit by visit."""

    basis: Basis
    estimates: Array  # (T, p)
    grams: Array  # (T, p, p) W_t' W_t
    covs: Array  # their generalised inverses
    residuals: LeastSquares  # of the residuals on the cells' design, which explains none of them
    offsets: Array  # (p, r): errors that all visits share, as loadings in units of the noise

    @cached_property
    def unexplained(self) -> tuple[float, float]:
        """The residuals' sum of squares, and its degrees of freedom."""
        return self.residuals.squares, float(
            self.residuals.observations - np.count_nonzero(np.einsum("tjj->tj", self.covs))
        )

    @property
    def within(self) -> tuple[float, float]:
        """The part of `unexplained` that lies in the differences between visits."""
        freedom = self.unexplained[1] - (self.residuals.locations - self.residuals.rank)
        squares = self.residuals.squares - self.residuals.between
        return (squares, freedom) if freedom > 0 and squares > 1e-12 * self.residuals.squares else (0.0, 0.0)

    def summary(self, subject: Subject, *, has_level: bool) -> Summary:
        """`has_level`: whether the subject has a level even where its design gives it none.

        `cells` has the rows (A_t, c_t, the loadings of errors that all visits share), and `slots` has each
        cell's slot, whether it is a level, and its mean in W.
        """
        rows = self.basis.rows
        visits = len(subject.y)
        if rows.shape[1] > 1:  # a cell that is collinear with others acts through them
            rows = self.covs @ self.grams @ rows
        free = _VAGUE * np.eye(rows.shape[1])[:, self.basis.free]
        shared = np.column_stack([self.basis.is_level * has_level, self.offsets, free])
        columns = [rows, self.estimates[..., None], np.broadcast_to(shared, (visits, *shared.shape))]
        return {
            "cells": np.concatenate(columns, axis=2),
            "covs": self.covs,
            "slots": np.vstack(
                [
                    self.basis.slots,
                    self.basis.is_level,
                    self.basis.is_level @ self.residuals.gram / self.residuals.observations,
                ]
            ),
            "visits": visit_ranges(subject, self.means()),
            "observations": self.residuals.observations,
            "columns": column_counts(subject),
        }

    def means(self) -> Array:
        """Each visit's mean value; NaN where it has none."""
        sums = np.einsum("a,tab,tb->t", self.basis.is_level, self.grams, self.estimates)
        return sums / np.where(self.residuals.visit_counts > 0, self.residuals.visit_counts, np.nan)


def column_counts(subject: Subject) -> Array:
    """The numbers of own and of fixed columns."""
    design = design_of(subject)
    return np.array([len(design.names), len(design.fixed_names)], np.int32)


def single_summary(subject: Subject) -> Summary:
    """For one value a visit, which is its own cell."""
    design = design_of(subject)
    y = subject.y[:, 0]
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
    lengths = np.diff(block.starts)
    columns = (block.design.shape[1], block.fixed.shape[1])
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


class _NormalEquations:
    """Each visit's normal equations on its cells."""

    def __init__(self, subject: Subject, basis: Basis) -> None:
        self._basis = basis
        self._y = subject.y
        self._labels, _, self._varying = design_arrays(basis.as_design_of(subject))
        counts, sums = cell_sums(subject.y, self._labels, basis.classes)
        check_values(subject, counts.sum(), sums.sum())
        self.visit_counts = counts.sum(axis=1)
        classes = basis.classes
        size = basis.rows.shape[1]
        self.grams = np.zeros((len(counts), size, size))
        self.grams[:, np.arange(classes), np.arange(classes)] = counts
        for j, column in enumerate(self._varying, classes):
            self.grams[:, j] = self.grams[:, :, j] = self.products(column + 0 * subject.y)
        self.covs = np.array([generalised_inverse(gram)[0] for gram in self.grams])
        self.sums = self.products(subject.y) if len(self._varying) else sums

    def products(self, values: Array) -> Array:
        """W_t' values_t, as (T, p), for `values` that are NaN where y is."""
        sums = cell_sums(values, self._labels, self._basis.classes)[1]
        filled = np.where(np.isnan(values), 0, values).astype(float) if len(self._varying) else values
        slopes = [np.einsum("tk,tk->t", column, filled) for column in self._varying]
        return np.column_stack([sums, *slopes])

    def solved(self, products: Array) -> Array:
        return np.einsum("tab,tb->ta", self.covs, products)

    def residuals(self, estimates: Array) -> tuple[Array, Array, float, float]:
        """Each location's mean residual and count, the sum of squares, and its part in those means."""
        y = self._y
        classes = self._basis.classes
        for j, column in enumerate(self._varying, classes):
            y = y - estimates[:, j, None] * column
        levels = np.ascontiguousarray(estimates[:, :classes])
        return residual_means(y, self._labels, levels, np.empty((0, 0, 0), y.dtype), np.empty(0))


def cells_of(subject: Subject) -> Cells:
    """Least squares at each visit, backfitted with the locations' means where visits differ in gaps."""
    basis = basis_of(subject)
    if basis.rows.shape[1] == 1 and (cells := _of_complete(subject, basis)):
        return cells
    each = _NormalEquations(subject, basis)
    estimates = each.solved(each.sums)
    gram = each.grams.sum(axis=0)
    pooled = generalised_inverse(gram)[0]
    means, counts, squares, between = each.residuals(estimates)
    varying = basis.design.voxel
    count = each.visit_counts.sum()
    alike = counts.min() == counts.max() == np.count_nonzero(each.visit_counts)
    if not (alike and (varying is None or (varying == varying[:, :1]).all())):
        for _ in range(_MAX_SWEEPS):
            estimates = each.solved(each.sums - each.products(means + 0 * subject.y))
            within = squares - between
            means, counts, squares, between = each.residuals(estimates)
            if within - (squares - between) <= _CONVERGED * within / count:
                break
        estimates += pooled @ (each.sums - np.einsum("tab,tb->ta", each.grams, estimates)).sum(axis=0)
        means, counts, squares, between = each.residuals(estimates)
    if squares <= ROUNDING * (estimates * each.sums).sum():
        squares = between = 0.0
    totals = np.zeros(len(gram)), gram, pooled.diagonal() > 0, each.visit_counts
    rest = LeastSquares(*totals, means, counts, squares, between, 0.0)
    return Cells(basis, estimates, each.grams, each.covs, rest, np.empty((len(gram), 0)))
