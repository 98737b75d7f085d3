"""Gaussian and Wishart draws for stacks of small matrices, where NumPy's overhead would be most of a sweep.

A matrix that is not positive definite gives NaN.
"""

import numpy as np

from ovb._types import Array
from ovb.kernels._jit import kernel


@kernel
def _cholesky(matrix: Array, root: Array) -> float:
    """Write the lower triangle of `root`, and return the log-determinant of `matrix`."""
    logdet = 0.0
    for a in range(len(root)):
        for b in range(a + 1):
            total = matrix[a, b]
            for c in range(b):
                total -= root[a, c] * root[b, c]
            root[a, b] = total / root[b, b] if b < a else np.sqrt(total)
        logdet += 2 * np.log(root[a, a])
    return logdet


@kernel
def _solve_backwards(root: Array, vector: Array) -> None:
    for a in range(len(root) - 1, -1, -1):
        for c in range(a + 1, len(root)):
            vector[a] -= root[c, a] * vector[c]
        vector[a] /= root[a, a]


@kernel
def log_determinants(matrices: Array) -> Array:
    out, root = np.empty(len(matrices)), np.empty(matrices.shape[1:])
    for r in range(len(matrices)):
        out[r] = _cholesky(matrices[r], root)
    return out


@kernel
def gaussian_draws(precisions: Array, pulls: Array, noise: Array) -> tuple[Array, Array]:
    """Draws of N(P^-1 h, P^-1) from standard normal `noise`, and (h' P^-1 h - log det P) / 2 for each."""
    draws, integrals, root = pulls.copy(), np.empty(len(pulls)), np.empty(precisions.shape[1:])
    for r in range(len(pulls)):
        integrals[r] = -_cholesky(precisions[r], root) / 2
        for a in range(len(root)):
            for c in range(a):
                draws[r, a] -= root[a, c] * draws[r, c]
            draws[r, a] /= root[a, a]
            integrals[r] += draws[r, a] ** 2 / 2
        for a in range(len(root)):
            draws[r, a] += noise[r, a]
        _solve_backwards(root, draws[r])
    return draws, integrals


@kernel
def wishart_draws(inverse_scales: Array, squares: Array, noise: Array) -> Array:
    """Bartlett's construction from chi-square `squares` (count, g) and normal `noise` (count, g, g).

    A single inverse scale serves every draw.
    """
    count, g = squares.shape
    out, root, column = np.zeros((count, g, g)), np.empty((g, g)), np.empty(g)
    for r in range(count):
        if r < len(inverse_scales):
            _cholesky(inverse_scales[r], root)
        for j in range(g):
            for a in range(g):
                column[a] = noise[r, j, a] if a > j else 0.0
            column[j] = np.sqrt(squares[r, j])
            _solve_backwards(root, column)
            for a in range(g):
                for b in range(g):
                    out[r, a, b] += column[a] * column[b]
    return out
