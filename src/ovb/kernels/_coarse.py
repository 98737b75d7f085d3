"""A preconditioner for solves with Q = D+ - rho D near rho = 1, where the diagonal alone is slow.

It adds an exact solve among the fields that are constant on each box of a coarse grid.
`Coarse` is (start, covered, groups, boxes, factor). From `start` on, a vector is a series of rows. Place i of
row r, if `covered`, lies in box `boxes[groups[r], i]`. Row j of `factor` is column j of the banded Cholesky
factor of the boxes' precision.
"""

import numpy as np

from ovb.base._types import Array
from ovb.kernels._jit import inner_kernel, kernel

Coarse = tuple[int, Array, Array, Array, Array]


@kernel
def box_precision(links: tuple[Array, ...], degree: Array, rho: float, owners: Array, band: Array) -> None:
    """Add Q, summed over the boxes in `owners`, to `band`: entry (j, k) is that of boxes j and j + k."""
    shifts, weights, indptr, indices = links
    for i in range(degree.size):
        if degree[i] > 0:
            own = owners[i]
            band[own, 0] += degree[i]
            first, last = (indptr[i], indptr[i + 1]) if indptr.size else (0, shifts.size)
            for j in range(first, last):
                k = indices[j] if indptr.size else i + shifts[j]
                if k > i and degree[k] > 0:
                    other = owners[k]
                    band[min(own, other), abs(own - other)] -= rho * weights[j] * (1 + (own == other))


@kernel
def correct(coarse: Coarse, residual: Array, out: Array) -> float:
    """Write the coarse solution to `out`, shaped like `boxes`, and return its product with the residual."""
    start, covered, groups, boxes, factor = coarse
    width = boxes.shape[1]
    zero = residual.dtype.type(0)
    out[:] = 0
    for r in range(groups.size):
        sums = out[groups[r]]
        left = residual[start + r * width :]
        inside = covered[start + r * width :]
        for i in range(width):
            value = left[i]
            sums[i] += value if inside[i] else zero
    x = np.zeros(len(factor) + factor.shape[1])
    norm = 0.0
    for g in range(len(boxes)):
        for i in range(width):
            x[boxes[g, i]] += out[g, i]
    for j in range(len(factor)):
        found = x[j] / factor[j, 0]
        later = x[j + 1 :]
        column = factor[j, 1:]
        x[j] = found
        norm += found * found
        for k in range(column.size):
            later[k] -= found * column[k]
    for j in range(len(factor) - 1, -1, -1):
        found = x[j]
        later = x[j + 1 :]
        column = factor[j, 1:]
        for k in range(column.size):
            found -= later[k] * column[k]
        x[j] = found / factor[j, 0]
    for g in range(len(boxes)):
        for i in range(width):
            out[g, i] = x[boxes[g, i]]
    return norm


@inner_kernel
def add_correction(coarse: Coarse, correction: Array, direction: Array) -> None:
    """Add the coarse solution that `correct` wrote to each place that it covers."""
    start, covered, groups, boxes, _ = coarse
    width = boxes.shape[1]
    zero = direction.dtype.type(0)
    for r in range(groups.size):
        heading = direction[start + r * width :]
        inside = covered[start + r * width :]
        smooth = correction[groups[r]]
        for i in range(width):
            value = smooth[i]
            heading[i] += value if inside[i] else zero
