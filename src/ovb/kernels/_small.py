"""Algebra on matrices so small that a LAPACK call would cost more than the work."""

import numpy as np

from ovb.base._types import Array
from ovb.kernels._jit import brief_kernel, kernel

RANK_TOLERANCE = 1e-11


@kernel
def invert(matrix: Array) -> float:
    """Invert a positive definite matrix in place, by sweeping, and return its log-determinant."""
    return invert_sized(matrix, len(matrix))


@kernel
def invert_sized(matrix: Array, size: int) -> float:
    """Callers that branch on a small `size` get a copy without loops."""
    log_det, product = 0.0, 1.0
    for p in range(size):
        product *= matrix[p, p]
        if not 1e-100 < product < 1e100:  # a logarithm costs more than a small sweep, so take few
            log_det, product = log_det + np.log(product), 1.0
        sweep_sized(matrix, p, size)
    return log_det + np.log(product)


@kernel
def sweep(matrix: Array, p: int) -> None:
    """Swept columns hold their block's inverse, and their rows the regressions of the other columns."""
    sweep_sized(matrix, p, len(matrix))


@kernel
def sweep_sized(matrix: Array, p: int, size: int) -> None:
    pivot = 1 / matrix[p, p]
    matrix[p, p] = 1.0
    for j in range(size):
        matrix[p, j] *= pivot
    for i in range(size):
        if i != p:
            factor, matrix[i, p] = matrix[i, p], 0.0
            for j in range(size):
                matrix[i, j] -= factor * matrix[p, j]


@brief_kernel
def generalised_inverse(gram: Array) -> tuple[Array, int]:
    """A generalised inverse of a positive semi-definite matrix, and its rank, whatever the columns' units.

    A column that the earlier ones explain gets zeros, as in least squares with that column dropped.
    """
    out, kept = gram.copy(), np.zeros(len(gram))
    for p in range(len(gram)):
        if gram[p, p] > 0 and out[p, p] > RANK_TOLERANCE * gram[p, p]:
            kept[p] = 1
            sweep(out, p)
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


@brief_kernel
def profile_forms(
    forms: Array, rates: Array, present: Array, kept: Array
) -> tuple[Array, Array, Array, Array, Array, int]:
    """Minimise a quadratic form in (-beta, 1) over the `kept` coefficients.

    The form's three derivatives are `rates` times `forms` (3, g + 1, g + 1), and the first two add up to the
    form. Returns the minimiser; `forms` about it, less the last row; the derivatives there; tr(G^- G_a) and
    tr(G^- G_a G^- G_b), where G is the block of beta; and G's rank. Columns not `present` are zeroed.
    """
    size = len(kept)
    clean, slopes = np.zeros_like(forms), np.zeros_like(forms)
    block, shift = np.zeros((size, size)), np.zeros(size + 1)
    for i in range(size + 1):
        for j in range(size + 1):
            if (i == size or present[i]) and (j == size or present[j]):
                for b in range(3):
                    clean[b, i, j] = forms[b, i, j]
                    for a in range(3):
                        slopes[a, i, j] += rates[a, b] * forms[b, i, j]
            if max(i, j) < size and kept[i] and kept[j]:
                block[i, j] = slopes[0, i, j] + slopes[1, i, j]
    inverse, rank = generalised_inverse(block)
    relative, shift[size] = np.zeros((3, size, size)), -1.0
    for i in range(size):
        for k in range(size):
            shift[i] += inverse[i, k] * (slopes[0, k, size] + slopes[1, k, size])
            for a in range(3):
                for j in range(size):
                    relative[a, i, j] += inverse[i, k] * slopes[a, k, j]
    parts, squares, first, second = np.empty((3, size, size + 1)), np.zeros(3), np.zeros(3), np.zeros((3, 3))
    for a in range(3):
        for i in range(size + 1):
            linear = 0.0
            for j in range(size + 1):
                squares[a] += shift[i] * slopes[a, i, j] * shift[j]
                linear -= clean[a, i, j] * shift[j]
            if i < size:
                parts[a, i, size] = linear
                first[a] += relative[a, i, i]
                for j in range(size):
                    parts[a, i, j] = clean[a, i, j]
                    for b in range(3):
                        second[a, b] += relative[a, i, j] * relative[b, j, i]
    return shift[:size], parts, squares, first, second, rank


@brief_kernel
def restricted_terms(parts: Array, rates: Array, kept: Array) -> tuple[Array, float, Array]:
    """From `profile_forms`' parts: G^-, the log-determinant of its regular block, and each tr(G^- G_a)."""
    size = len(kept)
    slopes, shares = np.zeros((3, size, size)), np.zeros(3)
    for a, b, i, j in np.ndindex(3, 3, size, size):
        slopes[a, i, j] += rates[a, b] * parts[b, i, j] * kept[i] * kept[j]
    cov = generalised_inverse(slopes[0] + slopes[1])[0]
    for a, i, j in np.ndindex(slopes.shape):
        shares[a] += slopes[a, i, j] * cov[i, j]
    regular = cov.copy()
    for i in range(size):
        regular[i, i] += cov[i, i] == 0
    return cov, invert(regular), shares


@kernel
def eliminate_all(forms: Array, count: int) -> Array:
    """Minimise each form over its first `count` columns, in place, and return their log-determinants."""
    log_dets, diagonal = np.zeros(len(forms)), np.empty(count)
    for r in range(len(forms)):
        for p in range(count):
            diagonal[p] = forms[r, p, p]
        for p in range(count):
            if diagonal[p] > 0 and forms[r, p, p] > RANK_TOLERANCE * diagonal[p]:
                log_dets[r] += np.log(forms[r, p, p])
                sweep(forms[r], p)
    return log_dets
