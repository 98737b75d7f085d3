"""Least squares over one subject's visits, at each of its locations."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ovb.base._types import Array

_COLLINEAR = 1e-10  # of a column's sum of squares, left by the columns before it


def slope_columns(rows: Array) -> list[int]:
    """The columns of a (T, g) design that change between visits, less those that earlier ones explain."""
    centred = rows - rows.mean(axis=0)
    kept: list[int] = []
    for j in np.flatnonzero(np.ptp(rows, axis=0) > 0).tolist():
        left = centred[:, j] - centred[:, kept] @ np.linalg.lstsq(centred[:, kept], centred[:, j])[0]
        if left @ left > _COLLINEAR * (centred[:, j] @ centred[:, j]):
            kept.append(j)
    return kept


class Lines(NamedTuple):
    """Least squares at L locations that share a design."""

    slopes: Array  # (q, L)
    unscaled: Array  # (q, L) their variances under noise of variance 1
    residuals: Array  # (T, L)
    degrees: Array  # (L,)

    @classmethod
    def of(cls, x: Array, y: Array) -> Lines:
        """`x` is (T, q), without the constant. One solve serves all locations that have the same gaps."""
        slopes, unscaled = np.full((2, x.shape[1], y.shape[1]), np.nan)
        residuals = np.full(y.shape, np.nan)
        degrees = np.zeros(y.shape[1])
        for visits, places in _by_gaps(y):
            if len(visits) <= x.shape[1] or len(slope_columns(x[visits])) < x.shape[1]:
                continue
            centred = x[visits] - x[visits].mean(axis=0)
            lengths = np.linalg.norm(centred, axis=0)
            solver = np.linalg.pinv(centred / lengths) / lengths[:, None]
            values = y[np.ix_(visits, places)].astype(float)
            values -= values.mean(axis=0)
            slopes[:, places] = found = solver @ values
            unscaled[:, places] = np.vecdot(solver, solver)[:, None]
            degrees[places] = len(visits) - 1 - x.shape[1]
            if len(visits) > 1 + x.shape[1]:
                residuals[np.ix_(visits, places)] = values - centred @ found
        return cls(slopes, unscaled, residuals, degrees)


def grouped(numbers: Array) -> list[Array]:
    """The places of each number, from 0."""
    return np.split(np.argsort(numbers, kind="stable"), np.bincount(numbers).cumsum()[:-1])


def _by_gaps(y: Array) -> Iterator[tuple[Array, Array]]:
    """Each set of visits, and the locations that have just those."""
    seen = ~np.isnan(y)
    packed = np.ascontiguousarray(np.packbits(seen, axis=0).T)
    kinds = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_inverse=True)[1]
    for places in grouped(kinds):
        yield np.flatnonzero(seen[:, places[0]]), places
