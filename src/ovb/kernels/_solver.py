"""Products and conjugate-gradient solves with diag(diagonal) - coupling * D.

`links` is D, as (shifts, weights, indptr, indices). With no indptr it is a stencil on a flat padded grid:
each positive shift stands for itself and its mirror image. Places outside the graph hold zero in every
solution, and zero in `diagonal`. Vectors may be single precision. Sums are double, except within a chunk of
those that only steer the iteration.
"""

import numpy as np

from ovb.base._types import Array
from ovb.kernels._coarse import Coarse, add_correction, correct
from ovb.kernels._jit import inner_kernel, kernel

Links = tuple[Array, Array, Array, Array]

_CHUNK = 2048  # values worked on together, so that they stay in the first-level cache


@inner_kernel
def _neighbour_chunk(links: Links, x: Array, start: int, out: Array) -> None:
    shifts, weights, indptr, indices = links
    if indptr.size:
        for i in range(out.size):
            out[i] = 0
            for j in range(indptr[start + i], indptr[start + i + 1]):
                out[i] += weights[np.uint64(j)] * x[np.uint32(indices[np.uint64(j)])]
        return
    margin = shifts[-1]
    low = max(start, margin)
    high = min(start + out.size, x.size - margin)
    for i in range(out.size if high - low < out.size else 0):
        out[i] = 0
    if low >= high:
        return
    # The first loop takes two shifts, which is all that a plane with face neighbours has.
    target = out[low - start : high - start]
    second = min(1, shifts.size - 1)
    weight = weights[0]
    ahead = x[low + shifts[0] :]
    behind = x[low - shifts[0] :]
    other = weights[second] if second else x.dtype.type(0)
    above = x[low + shifts[second] :]
    below = x[low - shifts[second] :]
    for i in range(target.size):
        target[i] = weight * (ahead[i] + behind[i]) + other * (above[i] + below[i])
    for j in range(2, shifts.size):
        weight = weights[j]
        ahead = x[low + shifts[j] :]
        behind = x[low - shifts[j] :]
        for i in range(target.size):
            target[i] += weight * (ahead[i] + behind[i])


@kernel
def neighbour_sum(links: Links, x: Array) -> Array:
    """D x. Its values outside the graph mean nothing."""
    out = np.empty_like(x)
    for start in range(0, x.size, _CHUNK):
        _neighbour_chunk(links, x, start, out[start : start + _CHUNK])
    return out


@inner_kernel
def product(links: Links, diagonal: Array, coupling: float, x: Array, out: Array) -> float:
    """Write A x to `out` and return x' A x."""
    weight = x.dtype.type(coupling)
    total = 0.0
    for start in range(0, x.size, _CHUNK):
        target = out[start : start + _CHUNK]
        own = x[start:]
        scale = diagonal[start:]
        _neighbour_chunk(links, x, start, target)
        part = x.dtype.type(0)
        for i in range(target.size):
            value = target[i] = scale[i] * own[i] - weight * target[i]
            part += value * own[i]
        total += part
    return total


@inner_kernel
def descend(residual: Array, step: float, image: Array, inverse: Array) -> float:
    """Take step * image from the residual, and return its preconditioned square norm."""
    total = 0.0
    for start in range(0, residual.size, _CHUNK):
        left = residual[start : start + _CHUNK]
        taken = image[start:]
        scale = inverse[start:]
        part = residual.dtype.type(0)
        for i in range(left.size):
            value = left[i] = left[i] - step * taken[i]
            part += value * scale[i] * value
        total += part
    return total


@kernel
def reciprocal(diagonal: Array) -> Array:
    """1 / diagonal, and zero outside the graph."""
    out = np.empty_like(diagonal)
    one = diagonal.dtype.type(1)
    zero = diagonal.dtype.type(0)
    for i in range(out.size):
        out[i] = one / diagonal[i] if diagonal[i] > 0 else zero
    return out


@kernel
def solve(
    links: Links,
    diagonal: Array,
    inverse: Array,
    coupling: float,
    residual: Array,
    tolerance: float,
    limit: int,
    coarse: Coarse | None = None,
    misfit: float = 0.0,
    slack: float = 0.0,
) -> tuple[Array, Array, bool]:
    """Solve A x = `residual`, which is overwritten. The diagonal's `inverse` and `coarse` precondition it.

    Returns x, each iteration's (step, ratio), from which the Lanczos matrix follows, and whether the
    residual fell by the factor `tolerance` within `limit` iterations. Where the solve minimises a `misfit`,
    given at x = 0, it also ends once the residual's square norm is the share `slack` of what is left of that.
    """
    x = np.empty_like(residual)
    direction = np.empty_like(residual)
    image = np.empty_like(residual)
    path = np.empty((min(limit, 10 * x.size + 10), 2))
    norm = 0.0
    for i in range(x.size):
        scaled = direction[i] = inverse[i] * residual[i]
        norm += np.float64(scaled) * residual[i]
        x[i] = 0
    if coarse is not None:
        correction = np.empty(coarse[3].shape, x.dtype)
        norm += correct(coarse, residual, correction)
        add_correction(coarse, correction, direction)
    least = norm * tolerance**2
    done = 0
    goal = max(least, slack * misfit)
    while norm > goal and done < len(path):
        path[done, 0] = norm / product(links, diagonal, coupling, direction, image)
        step = x.dtype.type(path[done, 0])
        previous = norm
        misfit -= path[done, 0] * norm
        goal = max(least, slack * misfit)
        norm = descend(residual, step, image, inverse)
        if coarse is not None:
            norm += correct(coarse, residual, correction)
        path[done, 1] = norm / previous
        ratio = x.dtype.type(path[done, 1])
        if norm > goal:
            for i in range(x.size):
                x[i] += step * direction[i]
                direction[i] = inverse[i] * residual[i] + ratio * direction[i]
            if coarse is not None:
                add_correction(coarse, correction, direction)
        else:
            for i in range(x.size):
                x[i] += step * direction[i]
        done += 1
    return x, path[:done], norm <= goal


@kernel
def embed(values: Array, factor: float, positions: Array, out: Array) -> Array:
    """Put one value for each location at its place in the solver's vector."""
    for k in range(positions.size):
        out[positions[k]] = factor * values[k]
    return out


@kernel
def field_forms(
    links: Links, counts: Array, degree: Array, targets: Array, fields: Array, target: Array, x: Array
) -> Array:
    """(z_j - x_j)' N (z - x), x_j' D+ x and x_j' D x for each earlier pair, then for this one."""
    out = np.zeros((3, len(fields) + 1))
    sums = np.empty(_CHUNK, x.dtype)
    for start in range(0, x.size, _CHUNK):
        around = sums[: min(_CHUNK, x.size - start)]
        _neighbour_chunk(links, x, start, around)
        seen = counts[start:]
        scale = degree[start:]
        wanted = target[start:]
        found = x[start:]
        for j in range(len(fields) + 1):
            other_wanted = targets[j, start:] if j < len(fields) else wanted
            other = fields[j, start:] if j < len(fields) else found
            noise = own = cross = 0.0
            for i in range(around.size):
                noise += seen[i] * (wanted[i] - found[i]) * (other_wanted[i] - other[i])
                own += np.float64(other[i]) * (scale[i] * found[i])
                cross += np.float64(other[i]) * around[i]
            out[0, j] += noise
            out[1, j] += own
            out[2, j] += cross
    return out


@kernel
def start_along(
    links: Links, diagonal: Array, coupling: float, counts: Array, z: Array, residual: Array
) -> tuple[float, float]:
    """Write N z - A x to `residual`, for the best multiple x of z. Returns the multiple and x's misfit."""
    whole = product(links, diagonal, coupling, z, residual)
    seen = 0.0
    for i in range(z.size):
        seen += np.float64(counts[i] * z[i] * z[i])
    multiple = z.dtype.type(seen / whole if whole > 0 else 0)
    for i in range(z.size):
        residual[i] = counts[i] * z[i] - multiple * residual[i]
    return multiple, seen * (1 - multiple)
