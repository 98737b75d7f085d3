"""The first pass over a subject: ordinary least squares, without building X."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ovb.base._errors import InputError
from ovb.base._types import LARGEST_VALUE, Array
from ovb.kernels._reduce import cell_sums, centre_visits, covariate_sums, residual_means
from ovb.kernels._small import generalised_inverse
from ovb.models._summaries import Summaries, Summary
from ovb.study._subject import Design, Subject

_NO_LABELS = np.empty(0, np.int32)
ROUNDING = 1e-24  # a smaller share of the sum of squares is rounding error, not data


def design_of(subject: Subject) -> Design:
    """The design of a subject that a fit has admitted."""
    assert subject.design is not None
    return subject.design


def design_arrays(subject: Subject) -> tuple[Array, Array, Array]:
    """(labels, table, voxel) as kernels take them."""
    design = design_of(subject)
    voxel = np.empty((0, 0, 0), subject.y.dtype) if design.voxel is None else design.voxel
    return _NO_LABELS if design.labels is None else design.labels, design.table, voxel


def design_times(subject: Subject, beta: Array) -> Array:
    """X beta, as (T, K)."""
    labels, table, voxel = design_arrays(subject)
    cells = table @ beta[: table.shape[2]]
    fit = cells[:, labels] if labels.size else np.repeat(cells, subject.y.shape[1], axis=1)
    for slope, covariate in zip(beta[table.shape[2] :], voxel, strict=True):
        fit += slope * covariate
    return fit


def check_values(subject: Subject, observations: float, total: float) -> None:
    """Refuse a subject, given the count and the sum of its observed values."""
    if not observations:
        raise InputError(f"subject {subject.name!r}: no value is observed")
    if not abs(float(total)) < LARGEST_VALUE:
        raise InputError(
            f"subject {subject.name!r}: y has infinite or enormous values; mark missing ones as NaN"
        )


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """A subject's fit, and its residuals by location."""

    beta: Array  # (g,); zero where the subject cannot tell
    gram: Array  # X' X
    kept: Array  # (g,) the columns that earlier ones do not explain
    visit_counts: Array  # (T,) observed values at each visit
    means: Array  # (K,) mean residual at each location
    counts: Array  # (K,) observed values at each location
    squares: float  # the residuals' sum of squares
    between: float  # its part in the locations' means
    total: float  # the residuals' sum

    @property
    def rank(self) -> int:
        return int(self.kept.sum())

    def summary(self) -> Summary:
        freedom = float(self.observations - self.rank)
        return {
            "origin": self.beta,
            "observations": self.observations,
            "squares": self.squares,
            "freedom": freedom,
        }

    @cached_property
    def observations(self) -> int:
        return int(self.visit_counts.sum())

    @cached_property
    def locations(self) -> int:
        """Those with data."""
        return self.counts.size if self.whole_visits else int(np.count_nonzero(self.counts))

    @cached_property
    def whole_visits(self) -> bool:
        """Whether each visit is either complete or absent."""
        return self.observations == np.count_nonzero(self.visit_counts) * self.counts.size


def residual_scale(summaries: Summaries) -> float:
    """The mean squared least-squares residual."""
    if summaries["squares"].any():
        return float(summaries["squares"].sum() / summaries["observations"].sum())
    # Each subject fits its own design exactly, so only differences between subjects show the units.
    return float(summaries["origin"].var(axis=0).sum()) if (summaries["freedom"] < 1).all() else 0.0


@lru_cache(maxsize=2)
def full_counts(visits: int, locations: int) -> Array:
    return np.full(locations, visits, np.float32)


def _of_complete(subject: Subject, rows: Array) -> LeastSquares | None:
    """The usual case, in one pass: no gaps, and one row of the design for each visit."""
    levels, means, squares, between = centre_visits(subject.y)
    if not abs(levels.sum()) < LARGEST_VALUE:
        return None
    visits, locations = subject.y.shape
    gram = rows.T @ rows
    inverse, _ = generalised_inverse(gram)
    beta = inverse @ (levels @ rows)
    missed = levels - rows @ beta
    shift = missed.sum() / visits
    if abs(shift) > 1e-12 * np.abs(levels).max():  # the design has no intercept
        means += shift
    squares = squares + locations * (missed @ missed)
    between = between + subject.y.size * shift**2
    if squares <= ROUNDING * locations * (levels @ levels):
        squares = between = 0.0
    counts = np.full(visits, float(locations)), full_counts(visits, locations)
    return LeastSquares(
        beta,
        locations * gram,
        inverse.diagonal() > 0,
        counts[0],
        means,
        counts[1],
        squares,
        between,
        locations * missed.sum(),
    )


def least_squares(subject: Subject) -> LeastSquares:
    """The subject's values on its own columns, whatever is missing."""
    labels, table, voxel = design_arrays(subject)
    if not labels.size and not len(voxel) and (fit := _of_complete(subject, table[:, 0])):
        return fit
    counts, sums = cell_sums(subject.y, labels, table.shape[1])
    check_values(subject, counts.sum(), sums.sum())
    columns = table.shape[2]
    rows = table.reshape(counts.size, columns)
    gram = (rows.T * counts.ravel()) @ rows
    cross = sums.ravel() @ rows
    if len(voxel):
        by_cell, products = covariate_sums(subject.y, labels, table.shape[1], voxel)
        mixed = by_cell.reshape(len(voxel), -1) @ rows
        gram = np.block([[gram, mixed.T], [mixed, products[:, :-1]]])
        cross = np.concatenate([cross, products[:, -1]])
    inverse, _ = generalised_inverse(gram)
    beta = inverse @ cross
    means, seen, squares, between = residual_means(
        subject.y, labels, table @ beta[:columns], voxel, beta[columns:]
    )
    if squares <= ROUNDING * (beta @ cross):
        squares = between = 0.0
    return LeastSquares(
        beta,
        gram,
        inverse.diagonal() > 0,
        counts.sum(axis=1),
        means,
        seen,
        squares,
        between,
        float(seen @ means),
    )
