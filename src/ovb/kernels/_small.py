"""Algebra on matrices so small that a LAPACK call would cost more than the work."""

import numpy as np

from ovb.base._types import Array
from ovb.kernels._jit import brief_kernel, inner_kernel, kernel

RANK_TOLERANCE = 1e-11


@inner_kernel
def invert(matrix: Array) -> float:
    """Invert a positive definite matrix in place, by sweeping, and return its log-determinant."""
    return invert_sized(matrix, len(matrix))


@inner_kernel
def invert_sized(matrix: Array, size: int) -> float:
    """Callers that branch on a small `size` get a copy without loops."""
    log_det = 0.0
    product = 1.0
    for p in range(size):
        product *= matrix[p, p]
        if not 1e-100 < product < 1e100:  # a logarithm costs more than a small sweep, so take few
            log_det = log_det + np.log(product)
            product = 1.0
        sweep_sized(matrix, p, size)
    return log_det + np.log(product)


@inner_kernel
def sweep(matrix: Array, p: int) -> None:
    """Swept columns hold their block's inverse, and their rows the regressions of the other columns."""
    sweep_sized(matrix, p, len(matrix))


@inner_kernel
def sweep_sized(matrix: Array, p: int, size: int) -> None:
    pivot = 1 / matrix[p, p]
    matrix[p, p] = 1.0
    for j in range(size):
        matrix[p, j] *= pivot
    for i in range(size):
        if i != p:
            factor = matrix[i, p]
            matrix[i, p] = 0.0
            for j in range(size):
                matrix[i, j] -= factor * matrix[p, j]


@brief_kernel
def generalised_inverse(gram: Array) -> tuple[Array, int]:
    """A generalised inverse of a positive semi-definite matrix, and its rank, whatever the columns' units.

    A column that the earlier ones explain gets zeros, as in least squares with that column dropped.
    """
    out = gram.copy()
    kept = np.zeros(len(gram))
    rank = 0
    for p in range(len(gram)):
        if gram[p, p] > 0 and out[p, p] > RANK_TOLERANCE * gram[p, p]:
            kept[p] = 1
            rank += 1
            sweep_sized(out, p, len(out))
    for i in range(len(gram)):
        for j in range(len(gram)):
            out[i, j] *= kept[i] * kept[j]
    return out, rank


def invert_all(matrices: Array) -> Array:
    """`invert` for a stack of matrices, which it leaves exactly symmetric."""
    log_dets = np.empty(len(matrices))
    _invert_each(matrices, log_dets)
    return log_dets


@brief_kernel
def _invert_each(matrices: Array, log_dets: Array) -> None:
    for r in range(len(matrices)):
        log_dets[r] = invert_sized(matrices[r], matrices.shape[1])
        for a in range(matrices.shape[1]):
            for b in range(a):
                matrices[r, a, b] = matrices[r, b, a]


def profile_forms(
    forms: Array, rates: Array, present: Array, kept: Array
) -> tuple[Array, Array, Array, Array, Array, int]:
    """Minimise a quadratic form in (-beta, 1) over the `kept` coefficients.

    The form's three derivatives are `rates` times `forms` (3, g + 1, g + 1), and the first two add up to the
    form. Returns the minimiser; `forms` about it, less the last row; the derivatives there; tr(G^- G_a) and
    tr(G^- G_a G^- G_b), where G is the block of beta; and G's rank. Columns not `present` are zeroed.
    """
    if not present.all():
        columns = np.append(present, True)
        forms = np.where(columns[:, None] & columns, forms, 0.0)
    slopes = (rates @ forms.reshape(3, -1)).reshape(forms.shape)
    total = slopes[0] + slopes[1]
    inverse, rank = generalised_inverse(total[:-1, :-1] * (kept[:, None] & kept))
    best = np.concatenate([inverse @ total[:-1, -1], (-1.0,)])
    relative = inverse @ slopes[:, :-1, :-1]
    parts = forms[:, :-1].copy()
    parts[..., -1] = -parts @ best
    second = np.einsum("aij,bji->ab", relative, relative)
    return best[:-1], parts, slopes @ best @ best, np.einsum("aii->a", relative), second, rank


def restricted_terms(parts: Array, rates: Array, kept: Array) -> tuple[Array, float, Array]:
    """From `profile_forms`' parts: G^-, the log-determinant of its regular block, and each tr(G^- G_a)."""
    slopes = np.einsum("ab,bij->aij", rates, parts[..., :-1]) * (kept[:, None] & kept)
    cov, _ = generalised_inverse(np.ascontiguousarray(slopes[0] + slopes[1]))
    regular = cov.copy()
    regular.flat[:: len(cov) + 1] += cov.diagonal() == 0
    (log_det,) = invert_all(regular[None])
    return cov, float(log_det), np.einsum("aij,ij->a", slopes, cov)


@kernel
def eliminate_all(forms: Array, count: int) -> Array:
    """Minimise each form over its first `count` columns, in place, and return their log-determinants."""
    log_dets = np.zeros(len(forms))
    diagonal = np.empty(count)
    for r in range(len(forms)):
        for p in range(count):
            diagonal[p] = forms[r, p, p]
        for p in range(count):
            if diagonal[p] > 0 and forms[r, p, p] > RANK_TOLERANCE * diagonal[p]:
                log_dets[r] += np.log(forms[r, p, p])
                sweep(forms[r], p)
    return log_dets
