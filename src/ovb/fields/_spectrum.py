"""The eigenvalues of S = B^-1/2 D B^-1/2, for a diagonal B, as a few weighted points.

Conjugate gradients on B - rho D from a probe give a Gauss rule for the probe's share of every tr f(S)
(stochastic Lanczos quadrature). One run therefore serves log det(B - rho D) and its derivatives alike.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh_tridiagonal

from ovb.base._types import Array
from ovb.kernels._probing import Probes
from ovb.kernels._solver import Links, reciprocal, solve
from ovb.kernels._spectra import pair_sums, probe_runs

_LEAST_RHO = 0.3  # a run at rho = 0 would see nothing of D
_NO_COMPONENTS = np.empty(0, np.uint32), np.empty(0)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """tr f(S) is about weights @ f(points), and exactly that where f is a quadratic."""

    points: Array
    weights: Array
    missed: tuple[Array, Array]  # the points and weights to add, for the true share of the constant fields
    solved: bool

    def log_det(self, rho: float) -> Array:
        """log det(I - rho S), and its first two derivatives in rho."""
        lever = self.points / (1 - rho * self.points)
        return np.array([np.log1p(-rho * self.points), -lever, -(lever**2)]) @ self.weights


def squared(links: Links) -> Links:
    return links[0], links[1] ** 2, links[2], links[3]


def _tridiagonal(paths: Array, lengths: Array | int) -> tuple[Array, Array]:
    """The Lanczos matrices of solves in a row: the diagonal, and each row's link to the next."""
    steps, ratios = paths.T.copy()
    ratios[np.cumsum(lengths) - 1] = 0.0
    diagonal, beside = 1 / steps, np.sqrt(ratios) / steps
    diagonal[1:] += (ratios / steps)[:-1]
    return diagonal, beside


def _pooled(paths: Array, lengths: Array, masses: Array, tolerance: float) -> Array:
    """One short path for the sum of many probes' rules, by a solve with their Lanczos matrices in a row."""
    diagonal, beside = _tridiagonal(paths, lengths)
    rows = np.arange(diagonal.size, dtype=np.int32)
    weights = np.column_stack([beside[rows - 1], beside]).ravel()
    columns = np.column_stack([rows[rows - 1], rows[rows + 1 - len(rows)]]).ravel()
    links = np.empty(0, np.int64), weights, np.arange(0, weights.size + 1, 2), columns
    start = np.zeros(diagonal.size)
    start[np.cumsum(lengths) - lengths] = np.sqrt(masses)
    # The longest path's length is enough, whatever the residual: the rule then has all the probes' moments.
    return solve(links, diagonal, np.ones(diagonal.size), 1.0, start, tolerance / 10, 2 * lengths.max())[1]


def _with_moments(points: Array, weights: Array, moments: Array, reach: float) -> tuple[Array, Array]:
    """Add the points 0 and +-`reach`, with the weights that give these three first `moments`."""
    total, first, second = moments - points ** np.arange(3)[:, None] @ weights
    odd, even = first / reach / 2, second / reach**2 / 2
    return np.append(points, [-reach, 0, reach]), np.append(
        weights, [even - odd, total - 2 * even, even + odd]
    )


def spectrum(
    links: Links,
    diagonal: Array,
    probes: Probes,
    sizes: Array,
    rho: float,
    limits: tuple[float, int],
    components: tuple[Array, Array] | None = None,
) -> Spectrum:
    """Good up to about this `rho`. `sizes` count each colour's locations.

    Where B is D+, each of the graph's `components` has the eigenvalue 1. Those are set aside, since a short
    run would miss them.
    """
    rho, inverse = max(rho, _LEAST_RHO), reciprocal(diagonal)
    colours = np.flatnonzero(sizes)
    path, lengths, shares, solved = probe_runs(
        (links, diagonal, inverse, rho), limits, probes, colours, components or _NO_COMPONENTS
    )
    masses, constant_share = np.maximum(sizes[colours] - shares, 0)[lengths > 0], shares.sum()
    if len(masses) > 1:
        path = _pooled(path, lengths[lengths > 0], masses, limits[0])
    centre, beside = _tridiagonal(path, len(path))
    values, vectors = eigh_tridiagonal(centre, beside[:-1], check_finite=False)
    points = np.append(np.minimum((1 - values) / rho, 1), 1)
    weights = np.append(masses.sum() * vectors[0] ** 2, constant_share)
    # Most of a probe's noise is in tr S and tr SS, which are known. `reach` is about a Gauss rule's.
    moments = np.array([sizes.sum(), 0, pair_sums(squared(links), inverse, inverse)[0]])
    reach = min(max(1.4 * math.sqrt(moments[2] / moments[0]), 1e-3), 0.75)
    missed = 0 if components is None else len(components[1]) - 1 - constant_share
    return Spectrum(
        *_with_moments(points, weights, moments, reach),
        _with_moments(np.ones(1), np.array([missed]), np.zeros(3), reach),
        solved,
    )
