"""The quadratic forms of y_t = eta + X_t beta + noise, with one CAR field eta integrated out.

Deviations from a location's mean over visits do not involve eta. The means z do, through
min over x of s (z - x)' N (z - x) + tau x' Q x, which takes one solve for y and one for each independent
column of the locations' mean design.
"""

import math
from dataclasses import dataclass

import numpy as np

from ovb.base._types import Array
from ovb.fields._layout import field_of
from ovb.fields._smoother import Smoother
from ovb.fields._work import FieldWork, Traces, digest
from ovb.kernels._reduce import residual_means, weighted_columns
from ovb.kernels._small import RANK_TOLERANCE
from ovb.models._least_squares import LeastSquares, design_arrays
from ovb.models._parameters import Shared
from ovb.study._subject import Subject


@dataclass(frozen=True, eq=False)
class _SmoothedDesign:
    """The mean design as basis @ loadings, with each column of the basis smoothed."""

    smoother: Smoother
    between: Array  # mean design' N mean design
    loadings: Array  # (p, g)
    targets: Array  # (p, length)
    fields: Array
    forms: Array  # (3, p, p)
    solved: bool


def structure_of(subject: Subject, fit: LeastSquares) -> str:
    """A key that is equal where the graph and the counts of observations are."""
    assert subject.graph is not None
    gaps = str(np.count_nonzero(fit.visit_counts)) if fit.whole_visits else digest(fit.counts)
    return f"{subject.graph._key}:{gaps}"


def mean_design(subject: Subject, fit: LeastSquares) -> tuple[Array, Array | None]:
    """Each location's design averaged over its observed visits, as rows and each location's row.

    With no index there is one row for all the locations, or one for each.
    """
    labels, table, voxel = design_arrays(subject)
    if fit.whole_visits and not len(voxel):
        seen = fit.visit_counts > 0
        return table[seen].sum(axis=0) / np.count_nonzero(seen), labels if labels.size else None
    sums = weighted_columns(subject.y, labels, table, voxel, np.ones((len(table), 1)))[:, 0]
    return (sums / np.maximum(fit.counts, 1)).T, None


def sum_by_row(values: Array, rows: Array, index: Array | None) -> Array:
    if index is not None:
        return np.bincount(index, values, len(rows))
    return values.sum(dtype=float, keepdims=True) if len(rows) == 1 else values


def _smooth_design(
    smoother: Smoother, fit: LeastSquares, rows: Array, index: Array | None
) -> _SmoothedDesign:
    layout = smoother.layout
    between = (rows.T * sum_by_row(fit.counts, rows, index)) @ rows
    units = np.sqrt(np.where(between.diagonal() > 0, between.diagonal(), 1))
    values, vectors = np.linalg.eigh(between / np.outer(units, units))
    vectors = vectors[:, values > RANK_TOLERANCE]
    count, solved = vectors.shape[1], True
    targets: Array = np.empty((count, layout.length), layout.dtype)
    fields, forms = np.empty_like(targets), np.zeros((3, count, count))
    for j, vector in enumerate(vectors.T):
        column = rows @ (vector / units)
        column = np.full(layout.size, column) if index is None else column[index]
        targets[j], fields[j], row, converged = smoother(column, earlier=(targets[:j], fields[:j]))
        forms[:, j, : j + 1] = forms[:, : j + 1, j] = row
        solved &= converged
    return _SmoothedDesign(smoother, between, vectors.T * units, targets, fields, forms, solved)


def field_forms(
    subject: Subject, fit: LeastSquares, structure: str, anchor: Shared, work: FieldWork
) -> tuple[Array, Traces, bool]:
    """The forms that `profile` takes, the traces, and whether the solves converged."""
    layout, ratio = work.layout(subject.graph), anchor["tau"] / anchor["noise_precision"]
    rows, index = mean_design(subject, fit)
    design = work.once(
        structure,
        digest(rows, "" if index is None else index, repr(ratio)),
        lambda: _smooth_design(work.score_smoother(layout, fit.counts, ratio), fit, rows, index),
        size=layout.degree.nbytes * (3 + 2 * min(rows.shape)),
    )
    smoother = design.smoother
    traces = work.traces(layout, structure, subject.name, smoother.counts, ratio)
    # In units of the noise, so that single precision neither overflows nor underflows.
    unit = math.sqrt(anchor["noise_precision"])
    *_, last, solved = smoother(fit.means, unit, (design.targets, design.fields))
    last /= unit

    size = len(fit.beta)
    forms = np.empty((3, size + 1, size + 1))
    forms[:, :size, :size] = design.loadings.T @ design.forms @ design.loadings
    forms[:, :size, size] = last[:, :-1] @ design.loadings
    forms[:, size, size] = last[:, -1] / unit
    within = fit.gram - design.between
    forms[0, :size, :size] += np.where(np.abs(within) > 1e-13 * np.abs(fit.gram), within, 0)
    if len(rows) > 1:
        forms[0, :size, size] -= sum_by_row(fit.counts * fit.means, rows, index) @ rows
    else:
        forms[0, :size, size] -= fit.total * rows[0]
    forms[0, size, size] += fit.squares - fit.between
    forms[:, size, :size] = forms[:, :size, size]
    return forms, traces, solved and design.solved


def posterior_field(subject: Subject, beta: Array, shared: Shared, work: FieldWork) -> Array:
    """E[eta], (K,), given beta."""
    layout, (labels, table, voxel) = field_of(subject.graph), design_arrays(subject)
    columns = table.shape[2]
    means, counts, _, _ = residual_means(subject.y, labels, table @ beta[:columns], voxel, beta[columns:])
    unit = math.sqrt(shared["noise_precision"])
    smoother = work.smoother(layout, counts, shared["tau"] / shared["noise_precision"])
    return smoother(means, unit)[1][layout.positions].astype(float) / unit


def field_variance(subject: Subject, counts: Array, shared: Shared, work: FieldWork) -> Array:
    """Var[eta], (K,), given beta and each location's count of observations."""
    layout, noise = field_of(subject.graph), shared["noise_precision"]
    counts, ratio = layout.embed(counts), shared["tau"] / noise
    variances = work.tracer(layout, "", subject.name).variances(counts, ratio)[0][layout.positions]
    # An estimate by probing may fall below the variance that the neighbours, if known, would leave.
    return np.maximum(variances, 1 / (ratio * layout.degree + counts)[layout.positions]).astype(float) / noise
