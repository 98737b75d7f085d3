"""Algebra on matrices so small that a LAPACK call would cost more than the work."""

import numpy as np

from ovb._types import Array
from ovb.kernels._jit import kernel

RANK_TOLERANCE = 1e-11


@kernel
def invert(matrix: Array) -> float:
    """Invert a positive definite matrix in place, by sweeping, and return its log-determinant."""
    size = len(matrix)
    log_det = 0.0
    for p in range(size):
        log_det += np.log(matrix[p, p])
        _sweep(matrix, p)
    return log_det


@kernel
def _sweep(matrix: Array, p: int) -> None:
    pivot = 1 / matrix[p, p]
    matrix[p, p] = 1.0
    for j in range(len(matrix)):
        matrix[p, j] *= pivot
    for i in range(len(matrix)):
        if i != p:
            factor, matrix[i, p] = matrix[i, p], 0.0
            for j in range(len(matrix)):
                matrix[i, j] -= factor * matrix[p, j]


@kernel
def generalised_inverse(gram: Array) -> tuple[Array, int]:
    """A generalised inverse of a positive semi-definite matrix, and its rank, whatever the columns' units.

    A column that the earlier ones explain gets zeros, as in least squares with that column dropped.
    """
    out, kept = gram.copy(), np.zeros(len(gram))
    for p in range(len(gram)):
        if gram[p, p] > 0 and out[p, p] > RANK_TOLERANCE * gram[p, p]:
            kept[p] = 1
            _sweep(out, p)
    for i in range(len(gram)):
        for j in range(len(gram)):
            out[i, j] *= kept[i] * kept[j]
    return out, int(kept.sum())


@kernel
def invert_all(matrices: Array) -> Array:
    """`invert` for a stack of matrices, which it leaves exactly symmetric."""
    log_dets = np.empty(len(matrices))
    for r in range(len(matrices)):
        log_dets[r] = invert(matrices[r])
        for a in range(matrices.shape[1]):
            for b in range(a):
                matrices[r, a, b] = matrices[r, b, a]
    return log_dets
