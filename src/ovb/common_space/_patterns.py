"""Patterns as a part of the design, so that a subject's scores are coefficients like any other.

    y[t, k] = ... + sum_j a_j u_j[k] + (t - origin) sum_j b_j v_j[k]

u are the patterns of level and v those of change. Each has mean 0 and root mean square 1 over the locations, so
the scores a and b are in the unit of y, and of y per unit of time.

A subject also has a level along each v. The part within the span of the u's is in its scores a. The rest, along
orthogonal images w, has no coefficient, and must not be read as change. So the subject's mean along w comes off
its values, and there its times are counted from their own mean: the within-subject estimator.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ovb.base._types import Array
from ovb.study._subject import Design, ImageBasis


@dataclass(frozen=True, eq=False)
class Patterns:
    level: Array  # (a, K) u, orthogonal
    change: Array  # (b, K) v, orthogonal
    shares: Array  # (a + b,) each one's, of the variance between subjects' images of level or of change
    origin: float  # the time at which the scores of level hold: that of the median first visit

    @property
    def names(self) -> tuple[str, ...]:
        kinds = (("level", self.level), ("change", self.change))
        return tuple(f"{kind} pattern {j + 1}" for kind, images in kinds for j in range(len(images)))

    @property
    def images(self) -> Array:
        return np.concatenate([self.level, self.change])

    @cached_property
    def basis(self) -> Array:
        """(a + b, K): u and then w, orthogonal and of root mean square 1."""
        size = self.level.shape[1]
        columns = np.column_stack([np.ones(size), self.images.T])
        basis = np.linalg.qr(columns)[0].T[1:] * np.sqrt(size)
        basis[: len(self.level)] = self.level
        return basis

    @cached_property
    def _loadings(self) -> Array:
        """(a + b, b): v in that basis."""
        return self.basis @ self.change.T / self.level.shape[1]

    def lasting(self, y: Array, basis: Array) -> Array:
        """(K,) the subject's mean image along w. `basis` is at its own locations, as in `added_to`."""
        counts = np.count_nonzero(~np.isnan(y), axis=0)
        if not len(self.change) or not counts.any():
            return np.zeros(y.shape[1])
        columns = np.vstack([np.ones(y.shape[1]), basis])
        gram = (columns * counts) @ columns.T
        # A hundredth of a whole image's information holds an image that the subject hardly has.
        gram[1:, 1:] += 0.01 * counts.sum() * np.eye(len(basis))
        level = np.nansum(y, dtype=float) / counts.sum()
        fitted = np.linalg.solve(gram, columns @ np.nansum(y - level, axis=0, dtype=float))
        return np.asarray(fitted[1 + len(self.level) :] @ basis[len(self.level) :])

    def added_to(self, design: Design, times: Array, centre: float, basis: Array) -> Design:
        """The design with a column for each pattern.

        Args:
            centre: the mean time of the subject's visits that have values.
            basis: `self.basis` at the subject's locations, in the precision of its values.
        """
        levels = len(self.level)
        rows = np.zeros((len(times), len(basis), len(basis)))
        rows[:, :levels, :levels] = np.eye(levels)
        rows[:, :levels, levels:] = (times - self.origin)[:, None, None] * self._loadings[:levels]
        rows[:, levels:, levels:] = (times - centre)[:, None, None] * self._loadings[levels:]
        voxel = np.ascontiguousarray(rows.transpose(2, 0, 1), basis.dtype) @ basis
        return replace(
            design,
            names=design.names + self.names,
            voxel=voxel if design.voxel is None else np.concatenate([design.voxel, voxel]),
            images=ImageBasis(basis, rows, levels),
        )
