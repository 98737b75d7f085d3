"""Traces and log-determinants by probing.

Probe c has a random sign on each location of colour c and zero elsewhere. The sum of z' M z over the probes
is tr M plus zero-mean terms from pairs of one colour. It is exact when every location has its own colour.
Here Q = D+ - rho D and A = ratio Q + N, where N holds the counts of observations.
"""

import numpy as np

from ovb.base._types import Array
from ovb.kernels._coarse import Coarse
from ovb.kernels._jit import kernel
from ovb.kernels._solver import Links, neighbour_sum, reciprocal, solve

Probes = tuple[
    Array, Array, int
]  # each place's colour and sign (zero outside the graph), and the colour count


@kernel
def probe(probes: Probes, colour: int, scale: Array) -> Array:
    """One colour's probe, times the square root of `scale`."""
    colours, signs, _ = probes
    out = np.empty_like(scale)
    number = scale.dtype.type
    for i in range(out.size):
        out[i] = number(signs[i] * (colours[i] == colour)) * np.sqrt(scale[i])
    return out


@kernel
def constant_share(degree: Array, linked: Array, probes: Probes) -> float:
    """The sum over probes of (v' z)^2, for the unit vector v along D+^1/2 on `linked` places."""
    colours, signs, count = probes
    sums = np.zeros(count)
    total = 0.0
    for i in range(degree.size):
        if linked[i] and degree[i] > 0:
            sums[colours[i]] += signs[i] * np.sqrt(degree[i])
            total += degree[i]
    return (sums**2).sum() / total if total else 1.0


@kernel
def fisher_traces(
    links: Links,
    degree: Array,
    counts: Array,
    ratio: float,
    rho: float,
    probes: Probes,
    coarse: Coarse | None,
    colours: Array,
    prior_tolerance: float,
    tolerance: float,
    limit: int,
) -> tuple[Array, bool]:
    """These colours' share of tr M, tr F, tr MM, tr MF and tr FF, where M = A^-1 N and F = M Q^-1 D."""
    diagonal = np.empty_like(degree)
    for i in range(degree.size):
        diagonal[i] = ratio * degree[i] + counts[i]
    inverse = reciprocal(diagonal)
    inverse_degree = reciprocal(degree)
    m = f = mm = mf = ff = 0.0
    solved = True
    for colour in colours:
        # With left = D+^1/2 z and right = D+^-1/2 z, three solves give both sides of every product.
        right = probe(probes, colour, inverse_degree)
        summed = neighbour_sum(links, right)
        prior, _, ok1 = solve(
            links, degree, inverse_degree, rho, summed.copy(), prior_tolerance, limit, coarse
        )
        own, _, ok2 = solve(
            links, diagonal, inverse, ratio * rho, probe(probes, colour, degree), tolerance, limit
        )
        posterior, _, ok3 = solve(links, diagonal, inverse, ratio * rho, summed, tolerance, limit)
        solved = solved and ok1 and ok2 and ok3
        f_right = np.empty_like(right)
        for i in range(right.size):
            f_right[i] = prior[i] - ratio * posterior[i]
        f_sum = neighbour_sum(links, f_right)
        for i in range(right.size):
            m_left = np.float64(counts[i]) * own[i]
            rest = right[i] - ratio * own[i]
            m += m_left * right[i]
            f += np.float64(degree[i]) * right[i] * f_right[i]
            mm += m_left * (rest + ratio * rho * posterior[i])
            mf += m_left * f_right[i]
            ff += (rest + rho * prior[i]) * f_sum[i]
    return np.array([m, f, mm, mf, ff]), solved


@kernel
def inverse_diagonal(
    links: Links, diagonal: Array, coupling: float, probes: Probes, tolerance: float, limit: int
) -> tuple[Array, bool]:
    """The diagonal of the inverse of diag(diagonal) - coupling * D, and whether the solves converged."""
    inverse = reciprocal(diagonal)
    out = np.zeros_like(diagonal)
    colours, signs, count = probes
    solved = True
    for colour in range(count):
        x, _, converged = solve(
            links, diagonal, inverse, coupling, probe(probes, colour, diagonal), tolerance, limit
        )
        solved = solved and converged
        for i in range(out.size):
            if colours[i] == colour:
                out[i] = x[i] * signs[i] * np.sqrt(inverse[i])
    return out, solved


@kernel
def _lanczos_log(path: Array, share: float) -> float:
    """e1' log((1 - share) I + share T) e1, for the Lanczos matrix T of a solve.

    Uses log x = integral of 1 / (1 + t) - 1 / (x + t) over t > 0, by the trapezoid rule in log t.
    """
    shifts = np.exp(np.arange(-40.0, 30.0, 0.7))
    tail = np.zeros_like(shifts)  # the continued fraction below the current row
    for row in range(len(path) - 1, -1, -1):
        centre = 1 / path[row, 0]
        link = 0.0
        if row:
            centre += path[row - 1, 1] / path[row - 1, 0]
            link = share**2 * path[row - 1, 1] / path[row - 1, 0] ** 2
        for j in range(shifts.size):
            excess = share * (centre - 1) - tail[j]
            tail[j] = link / (1 + shifts[j] + excess) if row else excess
    total = 0.0
    for j in range(shifts.size):
        total += shifts[j] * tail[j] / ((1 + shifts[j]) * (1 + shifts[j] + tail[j]))
    return 0.7 * total


@kernel
def log_determinants(
    links: Links,
    diagonal: Array,
    coupling: float,
    shares: Array,
    probes: Probes,
    tolerance: float,
    limit: int,
) -> tuple[Array, bool]:
    """log det(diag(diagonal) - share * coupling * D) for each share in [0, 1], and success.

    One solve for each probe serves all the shares.
    """
    inverse = reciprocal(diagonal)
    out = np.zeros(shares.size)
    sizes = np.zeros(probes[2])
    base = 0.0
    solved = True
    for i in range(diagonal.size):
        if diagonal[i] > 0:
            base += np.log(np.float64(diagonal[i]))
            sizes[probes[0][i]] += 1
    for colour in range(probes[2]):
        _, path, converged = solve(
            links, diagonal, inverse, coupling, probe(probes, colour, diagonal), tolerance, limit
        )
        solved = solved and converged
        for j in range(shares.size):
            out[j] += sizes[colour] * _lanczos_log(path, shares[j])
    return out + base, solved
