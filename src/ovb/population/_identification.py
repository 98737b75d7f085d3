"""Which combinations of the groups' means and the fixed coefficients the designs identify.

The parameters are a mean of the own coefficients for each group, and the fixed coefficients gamma. No subject
informs two groups' means, so the means are eliminated group by group, which leaves an f by f matrix.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ovb.base._types import Array
from ovb.population._regressions import Regressions

_COLLINEAR = 1e-12  # a share of a sum of squares that rounding alone can leave
_ORTHOGONAL = 1e-6  # its square root: a cosine that counts as zero


class Contrasts(NamedTuple):
    """C linear combinations of the parameters."""

    own: Array  # (C, groups, g)
    fixed: Array  # (C, f)


def triangular(top: Array, corner: Array, bottom: Array) -> Array:
    """[[top, corner], [0, bottom]], many times faster than `np.block` at these sizes."""
    (rows, columns), whole = top.shape, np.zeros(np.add(top.shape, bottom.shape))
    whole[:rows, :columns], whole[:rows, columns:], whole[rows:, columns:] = top, corner, bottom
    return whole


def orthonormalise(gram: Array, size: Array) -> tuple[Array, Array]:
    """Gram-Schmidt on columns with the inner products `gram`: a basis B with B' gram B = I, and null vectors.

    A combination v is null if v' gram v is rounding error beside v' size v. Taking the columns in order makes
    the basis independent of their units, and of a shift in time after an intercept.
    """
    vectors, kept = np.eye(len(gram)), np.zeros(len(gram), bool)
    for column, vector in enumerate(vectors):
        earlier = vectors[kept]
        for _ in range(2):  # the second round removes the first one's rounding error
            vector -= earlier @ (gram @ vector) @ earlier
        square = vector @ gram @ vector
        if square > _COLLINEAR * (vector @ size @ vector):
            vector /= np.sqrt(square)
            kept[column] = True
    return vectors[kept].T, vectors[~kept].T


@dataclass(frozen=True, eq=False)
class Identification:
    """Coordinates for what is identified: r_k for group k's mean, then s that all groups share."""

    bases: list[Array]  # (q, r_k + s): from the coordinates to (group k's mean, gamma)
    projections: list[Array]  # (r_k, g): from own coefficients to group k's coordinates
    own_precision: Array  # (g, g), of the average subject
    scales: Array  # (q,) of the design's columns
    own_nulls: list[Array]  # (g, any): changes of one group's mean that no subject would notice
    shared_nulls: Contrasts  # the same for changes that involve gamma

    def identifies(self, contrasts: Contrasts) -> Array:
        """(C,) whether each contrast is orthogonal to every null vector."""
        own_scales, fixed_scales = np.split(self.scales, [len(self.own_precision)])
        lengths = _lengths(contrasts, 1 / own_scales, 1 / fixed_scales)
        nulls = self.shared_nulls
        products = np.tensordot(contrasts.own, nulls.own, ((1, 2), (1, 2))) + contrasts.fixed @ nulls.fixed.T
        overlap = np.abs(products / _lengths(nulls, own_scales, fixed_scales)).sum(axis=1)
        for group, null in enumerate(self.own_nulls):
            unit = null / np.linalg.norm(null * own_scales[:, None], axis=0)
            overlap += np.abs(contrasts.own[:, group] @ unit).sum(axis=1)
        return overlap <= _ORTHOGONAL * lengths

    def confounded(self) -> Array:
        """(f,) whether each fixed column takes part in a collinearity with the groups' means."""
        own_scales, fixed_scales = np.split(self.scales, [len(self.own_precision)])
        nulls = self.shared_nulls
        least = _ORTHOGONAL * _lengths(nulls, own_scales, fixed_scales)
        moves_means = _lengths(nulls, own_scales, 0 * fixed_scales) > least
        return (np.abs(nulls.fixed * fixed_scales) > least[:, None])[moves_means].any(axis=0)


def _lengths(vectors: Contrasts, own_scales: Array, fixed_scales: Array) -> Array:
    own, fixed = vectors.own * own_scales, vectors.fixed * fixed_scales
    return np.sqrt((own**2).sum(axis=(1, 2)) + (fixed**2).sum(axis=1))


def identify(regressions: Regressions, members: Sequence[Array], dropped: Array) -> Identification:
    """`members` lists each group's subjects, and `dropped` (f,) marks fixed columns to treat as zero."""
    g = len(regressions.own)
    used = np.concatenate([np.ones(g), ~dropped])
    totals = [
        np.sum([chunk.precision.sum(axis=0) for chunk in regressions.chunks(subjects)], axis=0)
        * np.outer(used, used)
        for subjects in members
    ]
    pooled = np.sum(totals, axis=0)
    remainder, size = pooled[g:, g:].copy(), np.diag(pooled.diagonal()[g:])
    own_bases, own_nulls, explained = [], [], []
    for total in totals:
        own, cross = total[:g, :g], total[:g, g:]
        basis, null = orthonormalise(own, np.diag(own.diagonal()))
        along = basis.T @ cross
        slopes = basis @ along  # of the fixed columns on the own ones
        remainder -= along.T @ along
        size += slopes.T * own.diagonal() @ slopes
        own_bases.append(basis)
        own_nulls.append(null)
        explained.append(slopes)
    shared, null = orthonormalise(remainder, size)
    return Identification(
        bases=[
            triangular(basis, -slopes @ shared, shared)
            for basis, slopes in zip(own_bases, explained, strict=True)
        ],
        projections=[basis.T @ total[:g, :g] for basis, total in zip(own_bases, totals, strict=True)],
        own_precision=pooled[:g, :g] / len(regressions),
        scales=np.sqrt(np.where(pooled.diagonal() > 0, pooled.diagonal(), 1)),
        own_nulls=own_nulls,
        shared_nulls=Contrasts(-(np.stack(explained) @ null).transpose(2, 0, 1), null.T),
    )
