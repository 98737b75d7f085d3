"""The steps of one subject's ascent in the factor model: T visits, K locations and m factors.

Fields come as (c, m, K), a set for each of X's columns and then for y. `seen` is (T, K), of 0 and 1.
The walks have `means` (T, m), and `covs` and their `steps`' second moments (T, m, m).
"""

import numpy as np

from ovb.base._types import Array
from ovb.kernels._jit import kernel
from ovb.kernels._solver import Links, neighbour_sum, reciprocal, solve

_SETTLED = 1e-5  # a sweep's change, as a share of the fields
_SLOWEST_RATE, _LONGEST_JUMP = 0.9, 0.5  # of an extrapolation, in the log of a factor's size


@kernel
def overlaps(seen: Array, means: Array, covs: Array) -> Array:
    """(m, m, K): the sum of E[mu_t mu_t'] over each location's observed visits."""
    size = means.shape[1]
    out = np.zeros((size, size, seen.shape[1]))
    for t in range(len(seen)):
        for a in range(size):
            for b in range(size):
                moment = covs[t, a, b] + means[t, a] * means[t, b]
                for k in range(seen.shape[1]):
                    out[a, b, k] += moment * seen[t, k]
    return out


@kernel
def fit_fields(
    layout: tuple[Links, Array, Array],
    prior: tuple[float, float],
    limits: tuple[float, int],
    sweeps: int,
    pulls: Array,
    overlap: Array,
) -> tuple[Array, Array, Array, Array, bool]:
    """Solve for the fields, each in turn given the others, since gaps couple them.

    `layout` is (links, degree, positions), and `prior` is (ratio, rho). Returns the fields, Q times each,
    the diagonal of `overlap` as the solver lays it out, their `_forms`, and whether the solves converged.
    """
    (links, degree, positions), (ratio, rho), (columns, size, locations) = layout, prior, pulls.shape
    fields, weighted, sums = np.zeros(pulls.shape), np.empty(pulls.shape), np.empty(pulls.shape)
    counts, diagonal, solved = np.zeros((size, len(degree))), np.empty(len(degree)), True
    for c in range(columns):
        for _ in range(sweeps):
            moved = largest = 0.0
            for j in range(size):
                rest = np.zeros(len(degree))
                for k in range(locations):
                    total, counts[j, positions[k]] = pulls[c, j, k], overlap[j, j, k]
                    for other in range(size):
                        total -= overlap[j, other, k] * fields[c, other, k] * (other != j)
                    rest[positions[k]] = total
                for i in range(len(degree)):
                    diagonal[i] = ratio * degree[i] + counts[j, i]
                inverse, (tolerance, limit) = reciprocal(diagonal), limits
                x, _, converged = solve(
                    links, diagonal, inverse, ratio * rho, rest, tolerance, limit, None, 0.0, 0.0
                )
                pulled, solved = neighbour_sum(links, x), solved and converged
                for k in range(locations):
                    place, before = positions[k], fields[c, j, k]
                    moved, largest = max(moved, abs(x[place] - before)), max(largest, abs(before))
                    fields[c, j, k], sums[c, j, k] = x[place], pulled[place]
                    weighted[c, j, k] = degree[place] * x[place]
            if moved <= _SETTLED * largest:
                break
    forms = _forms(fields, pulls, overlap, weighted, sums)
    for c in range(columns):
        for j in range(size):
            for k in range(locations):
                weighted[c, j, k] -= rho * sums[c, j, k]
    return fields, weighted, counts, forms, solved


@kernel
def _forms(fields: Array, pulls: Array, overlap: Array, weighted: Array, sums: Array) -> Array:
    """(3, c, c): the change that the fields make to the sum of squares, and their forms in D+ and in D.

    `weighted` and `sums` are D+ and D times each field.
    """
    columns, size, locations = fields.shape
    out = np.zeros((3, columns, columns))
    for c in range(columns):
        for d in range(columns):
            change = own = pull = 0.0
            for a in range(size):
                for k in range(locations):
                    change -= 2 * fields[c, a, k] * pulls[d, a, k]
                    own += fields[c, a, k] * weighted[d, a, k]
                    pull += fields[c, a, k] * sums[d, a, k]
                for b in range(size):
                    for k in range(locations):
                        change += fields[c, a, k] * overlap[a, b, k] * fields[d, b, k]
            for part, value in enumerate((change, own, pull)):
                out[part, c, d] += value / 2
                out[part, d, c] += value / 2
    return out


@kernel
def site_precision(seen: Array, fields: Array, mixed: Array, variances: Array, positions: Array) -> Array:
    """(T, m, m): the sum of E[eta_k eta_k'] over each visit's observed locations."""
    columns, size, locations = fields.shape
    out, product = np.empty((len(seen), size, size)), np.empty(locations)
    for a in range(size):
        for b in range(a + 1):
            for k in range(locations):
                product[k] = variances[a, positions[k]] if a == b else 0.0
            for c in range(columns):
                for k in range(locations):
                    product[k] += fields[c, a, k] * mixed[c, b, k]
            for t in range(len(seen)):
                total = 0.0
                for k in range(locations):
                    total += seen[t, k] * product[k]
                out[t, a, b] = out[t, b, a] = total
    return out


@kernel
def transformed(means: Array, covs: Array, steps: Array, matrix: Array) -> tuple[Array, Array, Array]:
    """The same of `matrix` times mu_t."""
    out = np.zeros_like(means), np.zeros_like(covs), np.zeros_like(steps)
    for t in range(len(means)):
        for a in range(len(matrix)):
            for c in range(len(matrix)):
                out[0][t, a] += matrix[a, c] * means[t, c]
    for given, found in ((covs, out[1]), (steps, out[2])):
        half = np.empty(len(matrix))
        for t in range(len(means)):
            for a in range(len(matrix)):
                for d in range(len(matrix)):
                    half[d] = 0.0
                    for c in range(len(matrix)):
                        half[d] += matrix[a, c] * given[t, c, d]
                for b in range(len(matrix)):
                    for d in range(len(matrix)):
                        found[t, a, b] += half[d] * matrix[b, d]
    return out


@kernel
def _second_moment(means: Array, covs: Array, weights: Array) -> Array:
    """The weighted sum of E[mu_t mu_t']."""
    out = np.zeros((means.shape[1], means.shape[1]))
    for t in range(len(means)):
        for a in range(len(out)):
            for b in range(len(out)):
                out[a, b] += weights[t] * (covs[t, a, b] + means[t, a] * means[t, b])
    return out


@kernel
def best_rescaling(field_moment: Array, walk_moment: Array, excess: int) -> Array:
    """The B for which (eta B^-1, B mu), with the same fit, has the highest bound. `excess` is K - T.

    Coordinate ascent alone would creep along this ridge. The moments are under each side's prior precision.
    """
    root = np.linalg.cholesky(field_moment)
    sizes, vectors = np.linalg.eigh(root.T @ walk_moment @ root)
    out = np.empty_like(field_moment)
    for a, size in enumerate(sizes):
        radius = np.sqrt(excess**2 + 4 * size)
        scale = np.sqrt(2 / (radius + excess) if excess >= 0 else (radius - excess) / (2 * size))
        for b in range(len(out)):
            out[a, b] = 0.0
            for c in range(len(out)):
                out[a, b] += scale * root[b, c] * vectors[c, a]
    return out


@kernel
def principal_axes(means: Array, covs: Array, weights: Array) -> Array:
    """The rotation that makes the weighted sum of E[mu_t mu_t'] diagonal, and the walks' sums positive."""
    vectors = np.linalg.eigh(_second_moment(means, covs, weights))[1]
    out = np.empty(vectors.shape)
    for a in range(len(out)):
        total = 0.0
        for b in range(len(out)):
            out[a, b] = vectors[b, len(out) - 1 - a]  # the strongest first
            for t in range(len(means)):
                total += out[a, b] * means[t, b]
        for b in range(len(out) if total < 0 else 0):
            out[a, b] = -out[a, b]
    return out


@kernel
def relative_change(old_means: Array, old_covs: Array, means: Array, covs: Array) -> float:
    """A distance that rotating the factors leaves alone."""
    ones = np.ones(len(means))
    old = np.linalg.eigh(_second_moment(old_means, old_covs, ones))[0]
    new = np.linalg.eigh(_second_moment(means, covs, ones))[0]
    largest = moved = length = 0.0
    for a in range(len(new)):
        largest, length = max(largest, abs(new[a] / old[a] - 1)), length + new[a]
    for t in range(len(ones)):
        growth = 0.0
        for a in range(len(new)):
            growth += covs[t, a, a] + means[t, a] ** 2 - old_covs[t, a, a] - old_means[t, a] ** 2
        moved += abs(growth)
    return max(largest, moved / length)


@kernel
def log_sizes(means: Array, covs: Array) -> Array:
    """log sum_t E[mu_j^2], for each factor."""
    moment, out = _second_moment(means, covs, np.ones(len(means))), np.empty(means.shape[1])
    for a in range(len(out)):
        out[a] = np.log(moment[a, a])
    return out


@kernel
def secant_jump(last_given: Array, last_found: Array, given: Array, found: Array) -> Array:
    """The scaling that takes `log_sizes` to their limit, from what two rounds were given and found."""
    out = np.zeros((len(given), len(given)))
    for a in range(len(out)):
        rate = (found[a] - last_found[a]) / (given[a] - last_given[a])
        jump = (found[a] - given[a]) * rate / (1 - rate) if 0 < rate < _SLOWEST_RATE else 0.0
        out[a, a] = np.exp(min(max(jump, -_LONGEST_JUMP), _LONGEST_JUMP) / 2)
    return out
