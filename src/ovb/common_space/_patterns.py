"""Patterns as a part of the design, so that a subject's scores are coefficients like any other.

    y[t, k] = ... + sum_j a_j u_j[k] + (t - origin) sum_j b_j v_j[k]

u are the patterns of level and v those of change. Each has mean 0 and root mean square 1 over the locations,
so the scores a and b are in the unit of y, and of y per unit of time.

A subject also has a level along each v. The part within the span of the u's is in its scores a. The rest,
along orthogonal images w, has no coefficient, and must not be read as change. So the subject's mean along w
comes off its values, and there its times are counted from their own mean: the within-subject estimator.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ovb.base._types import Array
from ovb.study._subject import Design, ImageBasis

MOST_CHOSEN = 4  # patterns of each kind, by `auto`


def pattern_names(level: int | str, change: int | str) -> tuple[str, ...]:
    """The coefficients' names, for so many patterns of each kind or for as many as `auto` may choose."""
    counts = {"level": level, "change": change}
    return tuple(
        f"{kind} pattern {j + 1}"
        for kind, count in counts.items()
        for j in range(MOST_CHOSEN if count == "auto" else int(count))
    )


@dataclass(frozen=True, eq=False)
class Patterns:
    level: Array  # (a, K) u, orthogonal
    change: Array  # (b, K) v, orthogonal
    shares: Array  # (a + b,) each one's, of the variance between subjects' images of level or of change
    origin: float  # the time at which the scores of level hold: that of the median first visit
    # An image is about N(level, loadings' loadings + variance I), which fills gaps. It has more rows than u.
    loadings: Array
    variance: float
    bounds: Array  # (2,) far beyond the study's values. What lies outside is left to the outlier rule.

    @property
    def names(self) -> tuple[str, ...]:
        return pattern_names(len(self.level), len(self.change))

    @property
    def images(self) -> Array:
        return np.concatenate([self.level, self.change])

    @cached_property
    def basis(self) -> Array:
        """(a + b, K): u and then w, orthogonal and of root mean square 1."""
        size = self.level.shape[1]
        columns = np.column_stack([np.ones(size), self.images.T])
        basis = np.ascontiguousarray(np.linalg.qr(columns)[0].T[1:] * np.sqrt(size))
        basis[: len(self.level)] = self.level
        return basis

    @cached_property
    def single(self) -> Array:
        """`basis` in single precision, which all subjects with images then share."""
        return self.basis.astype(np.float32)

    @cached_property
    def _coordinates(self) -> Array:
        """(a + b, b): v in that basis."""
        return self.basis @ self.change.T / self.level.shape[1]

    @cached_property
    def _principal(self) -> Array:
        """The loadings in that basis."""
        return self.basis @ self.loadings.T / self.level.shape[1]

    def expected(self, image: Array, loadings: Array) -> tuple[Array, Array, Array]:
        """Given an image with gaps: the posterior mean of its level, and the law of its principal scores.

        `loadings` are `self.loadings` at the image's locations.
        """
        seen = ~np.isnan(image)
        columns = np.vstack([np.ones(np.count_nonzero(seen)), loadings[:, seen]])
        prior = self.variance * np.diag([0.0] + [1.0] * len(loadings))
        inverse = np.linalg.inv(columns @ columns.T + prior)
        mean = inverse @ (columns @ image[seen])
        return mean[0], mean[1:], self.variance * inverse[1:, 1:]

    def lasting(self, y: Array, basis: Array, loadings: Array) -> Array:
        """(K,) what comes off every visit: the subject's mean along w, and what its gaps do to its scores.

        Least squares on a part of an image mistakes other smooth variation for the patterns. So the gaps are
        filled by their expectation, and the scores are moved to those of the whole image.
        `basis` and `loadings` are at the subject's own locations.
        """
        counts = np.count_nonzero(~np.isnan(y), axis=0)
        seen = counts > 0
        size = self.level.shape[1]
        levels = len(self.level)
        if not seen.any():
            return np.zeros(len(seen))
        image = np.nansum(y, axis=0, dtype=float) / np.where(seen, counts, np.nan)
        if np.count_nonzero(seen) == size == len(seen):
            return np.asarray((basis[levels:] @ image / size) @ basis[levels:])

        level, scores, _ = self.expected(image, loadings)
        columns = np.vstack([np.ones(np.count_nonzero(seen)), basis[:, seen]])
        whole = columns @ (image - level - scores @ loadings)[seen] / size
        whole += np.append(level, self._principal @ scores)
        whole[1 + levels :] = 0
        partial = np.linalg.lstsq(columns.T, image[seen])[0]
        offset = np.zeros(len(seen))
        offset[seen] = (partial - whole) @ columns
        return offset

    def added_to(self, design: Design, times: Array, centre: float, basis: Array) -> Design:
        """The design with a column for each pattern.

        Args:
            centre: the mean time of the subject's visits that have values.
            basis: `self.basis` at the subject's locations, in the precision of its values.
        """
        levels = len(self.level)
        rows = np.zeros((len(times), len(basis), len(basis)))
        rows[:, :levels, :levels] = np.eye(levels)
        rows[:, :levels, levels:] = (times - self.origin)[:, None, None] * self._coordinates[:levels]
        rows[:, levels:, levels:] = (times - centre)[:, None, None] * self._coordinates[levels:]
        voxel = np.ascontiguousarray(rows.transpose(2, 0, 1), basis.dtype) @ basis
        return replace(
            design,
            names=design.names + self.names,
            voxel=voxel if design.voxel is None else np.concatenate([design.voxel, voxel]),
            basis=ImageBasis(basis, rows, levels),
        )
