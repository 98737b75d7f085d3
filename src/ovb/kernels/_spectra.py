"""What the spectral estimates need to know of a graph. `links` and the vectors are those of the solver."""

import numpy as np

from ovb.base._types import Array
from ovb.kernels._jit import inner_kernel, kernel
from ovb.kernels._solver import Links, neighbour_sum

_DROPPED_BITS = 16  # of a single-precision number, which leaves classes less than 1% wide


def pair_sums(links: Links, x: Array, other: Array) -> tuple[float, float]:
    """x' D x and other' D x, summed in double precision."""
    return _products(neighbour_sum(links, x), x, other)


@kernel
def _products(common: Array, first: Array, second: Array) -> tuple[float, float]:
    with_first = with_second = 0.0
    for i in range(common.size):
        with_first += np.float64(first[i] * common[i])
        with_second += np.float64(second[i] * common[i])
    return with_first, with_second


def classes(values: Array) -> tuple[Array, Array]:
    """The means and the sizes of narrow classes of the positive values, which are in single precision."""
    table = np.zeros((1 << (31 - _DROPPED_BITS), 2))
    _tally(values, values.view(np.uint32), table)
    sizes, sums = table[np.flatnonzero(table[:, 0])].T.copy()
    return sums / sizes, sizes


@kernel
def _tally(values: Array, keys: Array, table: Array) -> None:
    """Add each positive value's count and itself to the row of `table` that its leading bits name."""
    start = 0
    for i in range(1, keys.size + 1):  # most values are like the one before
        if i == keys.size or keys[i] != keys[start]:
            if values[start] > 0:
                table[keys[start] >> _DROPPED_BITS, 0] += i - start
                table[keys[start] >> _DROPPED_BITS, 1] += (i - start) * np.float64(values[start])
            start = i


@inner_kernel
def _root(parents: Array, i: int) -> int:
    while parents[i] != i:
        parents[i] = parents[parents[i]]
        i = parents[i]
    return i


def components(links: Links, degree: Array, linked: Array) -> tuple[Array, Array]:
    """Each place's connected component, or 0 if it is not `linked`, and each component's total degree."""
    labels = np.zeros(degree.size, np.uint32)
    volumes = np.empty(degree.size // 2 + 2)
    volumes[0] = np.inf
    count = _union_find(links, degree, linked, np.arange(degree.size, dtype=np.int32), labels, volumes)
    return labels, volumes[: count + 1].copy()


@kernel
def _union_find(
    links: Links, degree: Array, linked: Array, parents: Array, labels: Array, volumes: Array
) -> int:
    shifts, _, indptr, indices = links
    for i in range(degree.size):
        if linked[i]:
            own = i
            for j in range(indptr[i] if indptr.size else 0, indptr[i + 1] if indptr.size else shifts.size):
                k = indices[j] if indptr.size else i - shifts[j]
                if k < i and linked[k] and parents[k] != own:
                    other = _root(parents, k)
                    parents[max(own, other)] = own = min(own, other)
    count = 0
    for i in range(degree.size):
        if linked[i]:
            if parents[i] == i:
                count += 1
                labels[i] = count
                volumes[count] = 0.0
            else:
                labels[i] = labels[parents[i]]
            volumes[labels[i]] += degree[i]
    return count


@kernel
def deflate(probe: Array, degree: Array, labels: Array, volumes: Array) -> float:
    """Take each component's constant field out of a probe D+^1/2 z, and return their share of z' z."""
    levels = np.zeros(volumes.size)
    for i in range(probe.size):
        if probe[i]:
            levels[labels[i]] += probe[i]
    share = 0.0
    for j in range(levels.size):
        share += levels[j] ** 2 / volumes[j]
        levels[j] /= volumes[j]
    for i in range(probe.size):
        probe[i] -= levels[labels[i]] * degree[i]
    return share


@kernel
def distant_colours(indptr: Array, indices: Array, count: int) -> tuple[Array, float]:
    """Give each node in turn the colour that is farthest from it. Also returns the mean distance."""
    size = indptr.size - 1
    colours = np.full(size, -1, np.int32)
    visitor = np.full(size, -1)
    met = np.full(count, -1)
    queue = np.empty(size, np.int64)
    steps = np.zeros(size, np.int64)
    total = 0
    turn = 0
    for node in range(size):
        queue[0] = node
        steps[0] = 0
        visitor[node] = node
        head = 0
        tail = 1
        unmet = count
        while head < min(tail, 4 * count) and unmet:
            here = queue[head]
            if colours[here] >= 0 and met[colours[here]] != node:
                met[colours[here]] = node
                unmet = unmet - 1
            for other in indices[indptr[here] : indptr[here + 1]]:
                if visitor[other] != node:
                    visitor[other] = node
                    queue[tail] = other
                    steps[tail] = steps[head] + 1
                    tail += 1
            head += 1
        total += steps[head - 1]
        if unmet:
            while met[turn] == node:
                turn = (turn + 1) % count
            colours[node] = turn
            turn = (turn + 1) % count
        else:
            colours[node] = colours[queue[head - 1]]
    return colours, total / size


@kernel
def uniform_sums(points: Array, weights: Array, strength: float, rho: float) -> Array:
    """The traces of a graph with this spectrum, if N / ratio were `strength` times D+.

    They are the log-determinant of A (ratio Q)^-1, then tr M, tr F, tr MM, tr MF, tr FF and d tr F / d rho.
    """
    out = np.zeros(7)
    for j in range(points.size):
        prior = 1 - rho * points[j]
        smoothing = strength / (prior + strength)
        resolvent = points[j] / prior
        coupling = smoothing * resolvent
        out[0] += weights[j] * np.log1p(strength / prior)
        out[1] += weights[j] * smoothing
        out[2] += weights[j] * coupling
        out[3] += weights[j] * smoothing**2
        out[4] += weights[j] * smoothing * coupling
        out[5] += weights[j] * coupling**2
        out[6] += weights[j] * coupling * resolvent * (2 - smoothing)
    return out
