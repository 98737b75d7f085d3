"""Each subject's coefficients from its own data alone, with no shrinkage, for a test of that one subject.

A subject's visits are reduced to cells, c_t = A_t beta + error (`models/_cells.py`). Least squares gives
beta = sum_t G_t c_t. The errors are independent between visits, with one covariance S of any form, so

    Var(beta_j) = sum_t G_tj' S G_tj,

and S comes from the residuals of each cell's series on the design's functions of time. With one cell a visit
this is the ordinary regression of the visits' means, and its t test.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr, stdtr

from ovb.base._types import Array
from ovb.models._evidence import Evidence
from ovb.models._parameters import Shared
from ovb.models._priors import Priors
from ovb.models._summaries import Ragged

_RANK = 1e-7  # the least singular value of columns of length 1 that is not rounding
_CHUNK = 2**21  # values of the subjects that are worked on together


def _decomposed(x: Array) -> tuple[Array, Array, Array]:
    """For each design of a stack: an orthonormal basis, a least-squares solver, and what it determines."""
    if len(x) > 1 and (x == x[0]).all():
        x = x[:1]
    lengths = np.linalg.norm(x, axis=1)
    lengths[lengths == 0] = 1
    left, sizes, right = np.linalg.svd(x / lengths[:, None], full_matrices=False)
    kept = sizes > _RANK
    right = right * kept[..., None]
    solver = (right.mT / np.where(kept, sizes, 1)[:, None]) @ left.mT / lengths[..., None]
    return left * kept[:, None], solver, np.sum(right**2, axis=1) > 1 - _RANK


def _regressions(rows: Array, cells: Array, visits: Array) -> Array:
    """(3, n, g), for `rows` (n, T, p, g) and `cells` (n, T, p), both 0 at a visit that does not count."""
    count, length, size, own = rows.shape
    basis, solver, determined = _decomposed(rows.reshape(count, length * size, own))
    estimates = (solver @ cells.reshape(count, -1, 1))[..., 0]
    residuals = cells - (rows @ estimates[:, None, :, None])[..., 0]
    if size > 1:
        basis = _decomposed(rows.reshape(count, length, size * own))[0]
        residuals -= basis @ (basis.mT @ residuals)
    degrees = visits - np.count_nonzero(basis.any(axis=1), axis=1)
    scatter = residuals.mT @ residuals / np.where(degrees > 0, degrees, np.nan)[:, None, None]
    weights = solver.reshape(len(solver), own * length, size)
    errors = np.sqrt(np.vecdot(weights @ scatter, weights).reshape(count, own, length).sum(axis=2).clip(0))
    # Values that lie on the line but for rounding, as at a floor, give no test.
    rounding = _RANK**2 * np.abs(cells).max(axis=(1, 2))[:, None] * np.abs(solver).sum(axis=2)
    p = 2 * stdtr(degrees[:, None], -np.abs(estimates) / np.where(errors > 10 * rounding, errors, np.nan))
    return np.where(determined, [estimates, errors, p], np.nan)


def own_regressions(cells: Ragged, kept: Array, own: int, fixed: int) -> Array:
    """(3, n, own): estimates, standard errors and two-sided p-values; NaN where a subject cannot tell.

    Args:
        cells: each subject's (T, p, .) rows: the own and the fixed columns of A_t, and then c_t.
        kept: over all subjects' visits, those that count.
    """
    found = np.full((3, len(cells), own), np.nan)
    for members, stacked in cells.by_shape() if own else ():
        step = max(_CHUNK // stacked[0].size, 1)
        for start in range(0, len(members), step):
            chosen = members[start : start + step]
            seen = kept[cells.row_starts[chosen, None] + np.arange(stacked.shape[1])]
            values = np.where(seen[..., None, None], stacked[start : start + step], 0)
            found[:, chosen] = _regressions(values[..., :own], values[..., own + fixed], seen.sum(axis=1))
    return found


def _from_likelihood(origin: Array, linear: Array, precision: Array) -> Array:
    """The same from each subject's likelihood under the fit's variances: for walks, and plain fits."""
    if not origin.shape[1]:
        return np.empty((3, *origin.shape))
    scales = np.sqrt(precision.diagonal(axis1=1, axis2=2).clip(0))
    scales = np.where(scales > 0, scales, 1)
    outer = scales[:, :, None] * scales[:, None]
    inverse = np.linalg.pinv(precision / outer, _RANK**2 * 100, hermitian=True)
    determined = np.einsum("iab,iba->ia", inverse, precision / outer) > 1 - 1e-4
    inverse /= outer
    estimates = origin + (inverse @ linear[..., None])[..., 0]
    errors = np.sqrt(np.where(determined, inverse.diagonal(axis1=1, axis2=2), np.nan))
    return np.where(determined, [estimates, errors, 2 * ndtr(-np.abs(estimates / errors))], np.nan)


def own_estimates(
    evidence: Evidence, shared: Shared, thetas: Array, priors: Priors, membership: Array
) -> Array:
    """(3, n, g), as `own_regressions`. `membership` is (clusters, n)."""
    if found := evidence.kept_cells():
        fixed = len(evidence.pooled.fixed) if evidence.pooled else 0
        return own_regressions(*found, evidence.origin.shape[1], fixed)
    messages = evidence.messages(shared, thetas, priors)
    own = (membership.argmax(axis=0) if len(messages.precision) > 1 else 0, np.arange(len(evidence)))
    return _from_likelihood(evidence.origin, messages.linear[own], messages.precision[own])
