"""The sampler's work on the clusters' g x g matrices, where NumPy's overhead would be most of a sweep.

A matrix that is not positive definite gives NaN.
"""

import math

import numpy as np

from ovb.base._types import Array
from ovb.kernels._jit import kernel
from ovb.kernels._small import invert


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
    out = np.empty(len(matrices))
    root = np.empty(matrices.shape[1:])
    for r in range(len(matrices)):
        out[r] = _cholesky(matrices[r], root)
    return out


@kernel
def gaussian_draws(precisions: Array, linear: Array, noise: Array) -> tuple[Array, Array]:
    """Draws of N(P^-1 h, P^-1) from standard normal `noise`, and (h' P^-1 h - log det P) / 2 for each."""
    draws = linear.copy()
    integrals = np.empty(len(linear))
    root = np.empty(precisions.shape[1:])
    for r in range(len(linear)):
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
    out = np.zeros((count, g, g))
    root = np.empty((g, g))
    column = np.empty(g)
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


@kernel
def scatters(points: Array, labels: Array, centres: Array) -> Array:
    """For each label, the sum of the outer products of its points' distances from its centre."""
    count, g = centres.shape
    out = np.zeros((count, g, g))
    for i in range(labels.size):
        r = labels[i]
        for a in range(g):
            away = points[i, a] - centres[r, a]
            for b in range(g):
                out[r, a, b] += away * (points[i, b] - centres[r, b])
    return out


@kernel
def likeliest_scale(within: Array, counts: Array, prior_rate: Array, scale: Array, rounds: int) -> None:
    """Move `scale` by EM towards the likeliest Psi for clusters with these scatters and counts."""
    g = len(scale)
    work = np.empty((g, g))
    total = np.empty((g, g))
    for _ in range(rounds):
        for a in range(g):
            for b in range(g):
                total[a, b] = prior_rate[a, b]
        for r in range(counts.size):
            for a in range(g):
                for b in range(g):
                    work[a, b] = scale[a, b] + within[r, a, b]
            invert(work)
            for a in range(g):
                for b in range(g):
                    total[a, b] += (g + 1 + counts[r]) * work[a, b]
        invert(total)
        for a in range(g):
            for b in range(g):
                scale[a, b] = (g + (g + 2) * counts.size) * (total[a, b] + total[b, a]) / 2


@kernel
def _distance(points: Array, i: int, centres: Array, inverses: Array, r: int, scaled: Array) -> float:
    total = 0.0
    for a in range(centres.shape[1]):
        scaled[r, a] = 0.0
        for b in range(centres.shape[1]):
            scaled[r, a] += inverses[r, a, b] * (points[i, b] - centres[r, b])
        total += scaled[r, a] * (points[i, a] - centres[r, a])
    return total


@kernel
def reassign(
    points: Array, labels: Array, counts: Array, centres: Array, inverses: Array, alpha: float, scores: Array
) -> None:
    """Draw each label in turn among the occupied ones, with the sticks and every S_r integrated out.

    `inverses` come in as Psi plus each scatter. `scores` is (n, R): Gumbel noise plus any further
    log-likelihood. A subject that is alone stays.
    """
    count, g = centres.shape
    logdets = np.zeros(count)
    distances = np.empty(count)
    scaled = np.empty((count, g))
    for r in range(count):
        if counts[r]:
            logdets[r] = invert(inverses[r])
    for i in range(labels.size):
        own = best = labels[i]
        if counts[own] == 1:
            continue
        counts[own] -= 1
        top = -np.inf
        stick = 1.0
        later = labels.size - 1
        for r in range(count):
            share = (1 + counts[r]) / (1 + alpha + later) if r < count - 1 else 1.0
            weight = stick * share
            stick = stick * (1 - share)
            later = later - counts[r]
            if counts[r]:
                distances[r] = _distance(points, i, centres, inverses, r, scaled)
                # A Student t density, from the cluster as it is without this subject
                grown = -np.log(1 - distances[r]) if r == own else np.log(1 + distances[r])
                freedom = g + 3.0 + counts[r]
                logdet = logdets[r] - grown * (r == own)
                score = (
                    math.lgamma(freedom / 2) - math.lgamma((freedom - g) / 2) - (logdet + freedom * grown) / 2
                )
                score += np.log(weight) + scores[i, r]
                if score > top:
                    top = score
                    best = r
        labels[i] = best
        counts[best] += 1
        if best != own:
            for r, sign in ((own, -1.0), (best, 1.0)):
                logdets[r] += np.log(1 + sign * distances[r])
                for a in range(g):
                    for b in range(g):
                        inverses[r, a, b] -= scaled[r, a] * scaled[r, b] / (sign + distances[r])
