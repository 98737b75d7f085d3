"""A Gaussian log-likelihood for coefficients, which is all that a subject tells the mixture or the effects:

    log p(y | d) = constant + linear' d - d' precision d / 2.

d is the coefficients less an origin that the holder keeps, such as the subject's own least squares, so that
sums of squares stay small. The precision may be singular: data need not determine every coefficient.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ovb.base._types import Array

COLLINEAR = 1e-12  # the share of a sum of squares that rounding alone can leave
ORTHOGONAL = COLLINEAR**0.5  # a cosine that counts as zero


class Quadratic(NamedTuple):
    """A stack of log-likelihoods in q coordinates. The last of the leading axes is the subjects'.

    In the messages that the mixture reads, an axis before it has an entry for each theta, or a single one
    where theta makes no difference.
    """

    constant: Array  # (..., n)
    linear: Array  # (..., n, q)
    precision: Array  # (..., n, q, q)

    @classmethod
    def of_gram(cls, gram: Array) -> Quadratic:
        """From Z' V^-1 Z, for Z = (X, y - X origin). The constant lacks the Gaussian's normaliser."""
        return cls(-gram[..., -1, -1] / 2, gram[..., :-1, -1].copy(), gram[..., :-1, :-1].copy())

    def take(self, subjects: Array) -> Quadratic:
        return Quadratic(
            self.constant.take(subjects, axis=-1),
            self.linear.take(subjects, axis=-2),
            self.precision.take(subjects, axis=-3),
        )

    def shifted(self, step: Array) -> Quadratic:
        """About an origin moved by `step`, which may cover only the first coordinates."""
        size = step.shape[-1]
        change = np.einsum("...ab,...b->...a", self.precision[..., :size], step)
        gain = np.einsum("...a,...a->...", self.linear[..., :size] - change[..., :size] / 2, step)
        return Quadratic(self.constant + gain, self.linear - change, self.precision)

    def in_basis(self, basis: Array) -> Quadratic:
        """In the coordinates u for which d = basis u."""
        half = np.tensordot(self.precision, basis, (-2, 0))
        return Quadratic(self.constant, self.linear @ basis, np.tensordot(half, basis, (-2, 0)))

    def condition(self, values: Array) -> Quadratic:
        """In the first coordinates, with the last ones held at `values`."""
        free = self.linear.shape[-1] - len(values)
        held = self.shifted(np.append(np.zeros(free), values))
        return Quadratic(held.constant, held.linear[..., :free], held.precision[..., :free, :free])

    def marginalise(self, cov: Array, *, with_constant: bool = True) -> Quadratic:
        """Integrate out a random effect b ~ N(0, cov) that adds to the first r coordinates.

        Their rows of [precision, linear] become (I + A cov)^-1 times themselves, where A is their own block.
        Unlike Woodbury's form this subtracts nothing, however well a subject's coefficients are known.
        """
        r = len(cov)
        both = np.concatenate([self.precision, self.linear[..., None]], axis=-1)
        moved = np.tensordot(self.precision[..., :r], cov, 1)
        inflation = np.eye(r) + moved[..., :r, :]
        both[..., :r, :] = np.linalg.solve(inflation, both[..., :r, :])
        both[..., r:, r:] -= moved[..., r:, :] @ both[..., :r, r:]
        both[..., r:, :r] = both[..., :r, r:-1].swapaxes(-1, -2)
        constant = self.constant
        if with_constant:
            explained = np.einsum("...a,...a->...", self.linear[..., :r] @ cov, both[..., :r, -1])
            constant = constant + (explained - np.linalg.slogdet(inflation)[1]) / 2
        return Quadratic(constant, both[..., -1], both[..., :-1])

    def weighted(self, weights: Array) -> Quadratic:
        """Each subject's likelihood to the power of its weight, as under a discount."""
        return Quadratic(
            self.constant * weights, self.linear * weights[:, None], self.precision * weights[:, None, None]
        )

    def total(self) -> Quadratic:
        """The joint likelihood of subjects who have one origin."""
        return Quadratic(
            self.constant.sum(axis=-1),
            np.einsum("...na->...a", self.linear),  # faster than `sum`
            np.einsum("...nab->...ab", self.precision),
        )

    def sum_by(self, units: Array) -> Quadratic:
        """`total` within each unit, for a stack with one leading axis. `units` counts from 0."""
        sums = [np.zeros((units.max() + 1, *part.shape[1:])) for part in self]
        for total, part in zip(sums, self, strict=True):
            np.add.at(total, units, part)
        return Quadratic(*sums)


def orthonormalise(gram: Array, size: Array | None = None) -> tuple[Array, Array]:
    """Gram-Schmidt on columns with the inner products `gram`: a basis B with B' gram B = I, and null vectors.

    A combination v is null if v' gram v is rounding error beside v' size v, by default its diagonal.
    Taking the columns in order makes the basis independent of their units, and of a shift in time after an
    intercept.
    """
    size = np.diag(gram.diagonal()) if size is None else size
    vectors = np.eye(len(gram))
    kept = np.zeros(len(gram), bool)
    for column, vector in enumerate(vectors):
        earlier = vectors[kept]
        for _ in range(2):  # the second round removes the first one's rounding error
            vector -= earlier @ (gram @ vector) @ earlier
        square = vector @ gram @ vector
        if square > COLLINEAR * (vector @ size @ vector):
            vector /= np.sqrt(square)
            kept[column] = True
    return vectors[kept].T, vectors[~kept].T


def estimable(precision: Array, contrasts: Array) -> Array:
    """Whether data with this precision determine each row of `contrasts`: no null vector may change it."""
    scales = column_scales(precision)
    null = orthonormalise(precision)[1]
    null /= np.linalg.norm(null * scales[:, None], axis=0)
    return np.abs(contrasts @ null).sum(axis=-1) <= ORTHOGONAL * np.linalg.norm(contrasts / scales, axis=-1)


def column_scales(gram: Array) -> Array:
    """The columns' lengths, by which to make a matrix free of their units; 1 for a column of zeros."""
    return np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
