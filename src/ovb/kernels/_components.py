"""Each subject's Gaussian message about beta, against each cluster.

The message is exp(linear' d - d' precision d / 2) in d = beta - origin. Its first axis has one entry, or one
for each cluster where it depends on theta. `cluster_precisions` is each cluster's E[S^-1]; atoms have none.
"""

import numpy as np

from ovb.base._types import Array
from ovb.kernels._jit import inner_kernel, kernel
from ovb.kernels._small import invert_sized

_LARGEST_UNROLLED = 5


@inner_kernel
def _differs(precision: Array, lane: int, i: int, other: int, size: int) -> bool:
    """Subjects with one design share a precision, and so share its inverse."""
    if other < 0:
        return True
    for a in range(size):
        for b in range(a + 1):
            if precision[lane, i, a, b] != precision[lane, other, a, b]:
                return True
    return False


def condition(
    precision: Array, linear: Array, origin: Array, means: Array, covs: Array, cluster_precisions: Array
) -> tuple[Array, Array]:
    """Each (cluster, subject)'s log evidence, less E log det(S^-1) / 2, and E[beta] - m."""
    out = np.empty((len(means), len(origin)))
    deviations = np.zeros((len(means), *origin.shape))
    _condition(
        precision, linear, origin, means, covs, cluster_precisions, out, deviations, _unrolled(precision)
    )
    return out, deviations


def conditional_covariances(
    precision: Array, cluster_precisions: Array, weights: Array, by_subject: bool
) -> Array:
    """Weighted sums of Cov[beta | cluster]: for each cluster, or for each subject. `weights` is (R, n)."""
    out = np.zeros((weights.shape[by_subject], *precision.shape[2:]))
    _add_covariances(precision, cluster_precisions, weights, by_subject, out, _unrolled(precision))
    return out


def _unrolled(precision: Array) -> tuple[int, ...]:
    """A tuple's length is part of its type, so each small size gets a kernel whose loops are unrolled."""
    size = precision.shape[2]
    return (0,) * size if size <= _LARGEST_UNROLLED else ()


@kernel
def _condition(
    precision: Array,
    linear: Array,
    origin: Array,
    means: Array,
    covs: Array,
    cluster_precisions: Array,
    out: Array,
    deviations: Array,
    unrolled: tuple[int, ...],
) -> None:
    size = len(unrolled) if len(unrolled) else origin.shape[1]
    subjects = len(origin)
    cov = np.empty((size, size))
    offset = np.empty(size)
    point = np.empty(size)
    natural = np.empty(size)
    atoms = len(cluster_precisions) == 0
    for r in range(len(means)):
        lane = min(r, len(precision) - 1)
        constant = 0.0
        for i in range(subjects):
            if _differs(precision, lane, i, i - 1, size):
                constant = 0.0
                for a in range(size):
                    for b in range(size):
                        against = precision[lane, i, a, b] if atoms else cluster_precisions[r, a, b]
                        cov[a, b] = precision[lane, i, a, b] + against
                        constant += against * covs[r, a, b]
                if not atoms:
                    constant += invert_sized(cov, size)
            for a in range(size):
                offset[a] = point[a] = means[r, a] - origin[i, a]
            total = constant
            if not atoms:
                for a in range(size):
                    value = linear[lane, i, a]
                    for b in range(size):
                        value += cluster_precisions[r, a, b] * offset[b]
                    natural[a] = value
                for a in range(size):
                    value = 0.0
                    for b in range(size):
                        value += cov[a, b] * natural[b]
                    point[a] = value
                    deviations[r, i, a] = value - offset[a]
                for a in range(size):
                    for b in range(size):
                        total += deviations[r, i, a] * cluster_precisions[r, a, b] * deviations[r, i, b]
            for a in range(size):
                total -= 2 * linear[lane, i, a] * point[a]
                for b in range(size):
                    total += point[a] * precision[lane, i, a, b] * point[b]
            out[r, i] = -0.5 * total


@kernel
def _add_covariances(
    precision: Array,
    cluster_precisions: Array,
    weights: Array,
    by_subject: bool,
    out: Array,
    unrolled: tuple[int, ...],
) -> None:
    clusters, subjects = weights.shape
    size = len(unrolled) if len(unrolled) else precision.shape[2]
    cov = np.empty((size, size))
    for r in range(clusters):
        lane = min(r, len(precision) - 1)
        last = -1
        for i in range(subjects):
            if weights[r, i] == 0:
                continue
            if _differs(precision, lane, i, last, size):
                for a in range(size):
                    for b in range(size):
                        cov[a, b] = precision[lane, i, a, b] + cluster_precisions[r, a, b]
                invert_sized(cov, size)
            last = i
            for a in range(size):
                for b in range(size):
                    out[i if by_subject else r, a, b] += weights[r, i] * cov[a, b]
