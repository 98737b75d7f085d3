"""What the spectral estimates need to know of a graph. `links` and the vectors are those of the solver."""

import numpy as np

from ovb.base._types import Array
from ovb.kernels._jit import kernel
from ovb.kernels._probing import Probes, probe
from ovb.kernels._solver import Links, neighbour_sum, solve

_DROPPED_BITS = 16  # of a single-precision number, which leaves classes less than 1% wide


@kernel
def pair_sums(links: Links, x: Array, other: Array) -> tuple[float, float]:
    """x' D x and other' D x, summed in double precision."""
    pulled, own, mixed = neighbour_sum(links, x), 0.0, 0.0
    for i in range(x.size):
        own += np.float64(x[i] * pulled[i])
        mixed += np.float64(other[i] * pulled[i])
    return own, mixed


@kernel
def classes(values: Array) -> tuple[Array, Array]:
    """The means and the sizes of narrow classes of the positive values, which are in single precision."""
    keys, table = values.view(np.uint32), np.zeros((1 << (31 - _DROPPED_BITS), 2))
    start = 0
    for i in range(1, keys.size + 1):  # most values are like the one before
        if i == keys.size or keys[i] != keys[start]:
            if values[start] > 0:
                table[keys[start] >> _DROPPED_BITS, 0] += i - start
                table[keys[start] >> _DROPPED_BITS, 1] += (i - start) * np.float64(values[start])
            start = i
    used = np.flatnonzero(table[:, 0])
    means, sizes = np.empty(used.size), np.empty(used.size)
    for j, key in enumerate(used):
        means[j], sizes[j] = table[key, 1] / table[key, 0], table[key, 0]
    return means, sizes


@kernel
def _root(parents: Array, i: int) -> int:
    while parents[i] != i:
        parents[i] = parents[parents[i]]
        i = parents[i]
    return i


@kernel
def components(links: Links, degree: Array, linked: Array) -> tuple[Array, Array]:
    """Each place's connected component, or 0 if it is not `linked`, and each component's total degree."""
    shifts, _, indptr, indices = links
    parents = np.arange(degree.size, dtype=np.int32)
    for i in range(degree.size):
        if linked[i]:
            own = i
            for j in range(*((indptr[i], indptr[i + 1]) if indptr.size else (0, shifts.size))):
                k = indices[j] if indptr.size else i - shifts[j]
                if k < i and linked[k] and parents[k] != own:
                    other = _root(parents, k)
                    parents[max(own, other)] = own = min(own, other)
    labels, volumes, count = np.zeros(degree.size, np.uint32), np.empty(degree.size // 2 + 2), 0
    volumes[0] = np.inf
    for i in range(degree.size):
        if linked[i]:
            if parents[i] == i:
                count += 1
                labels[i], volumes[count] = count, 0.0
            else:
                labels[i] = labels[parents[i]]
            volumes[labels[i]] += degree[i]
    return labels, volumes[: count + 1].copy()


@kernel
def deflate(probe: Array, degree: Array, labels: Array, volumes: Array) -> float:
    """Take each component's constant field out of a probe D+^1/2 z, and return their share of z' z."""
    sums = np.zeros(volumes.size)
    for i in range(probe.size):
        if probe[i]:
            sums[labels[i]] += probe[i]
    levels = sums / volumes
    for i in range(probe.size):
        probe[i] -= levels[labels[i]] * degree[i]
    return (sums * levels).sum()


@kernel
def probe_runs(
    system: tuple[Links, Array, Array, float],
    limits: tuple[float, int],
    probes: Probes,
    colours: Array,
    components: tuple[Array, Array],
) -> tuple[Array, Array, Array, bool]:
    """Solve from the probe of each of these `colours`, less the constant fields of any `components`.

    Returns the solves' paths end to end, each one's length and constant share, and whether all converged.
    """
    links, diagonal, inverse, coupling = system
    lengths, shares, solved = np.zeros(len(colours), np.int64), np.zeros(len(colours)), True
    paths, used = np.empty((64, 2)), 0
    for number, colour in enumerate(colours):
        start = probe(probes, colour, diagonal)
        if components[1].size:
            shares[number] = deflate(start, diagonal, components[0], components[1])
        _, path, converged = solve(
            links, diagonal, inverse, coupling, start, limits[0], limits[1], None, 0.0, 0.0
        )
        if used + len(path) > len(paths):
            full, paths = paths, np.empty((2 * (used + len(path)), 2))
            for row in range(used):
                paths[row, 0], paths[row, 1] = full[row, 0], full[row, 1]
        for row in range(len(path)):
            paths[used + row, 0], paths[used + row, 1] = path[row, 0], path[row, 1]
        lengths[number], used, solved = len(path), used + len(path), solved and converged
    return paths[:used], lengths, shares, solved


@kernel
def distant_colours(indptr: Array, indices: Array, count: int) -> tuple[Array, float]:
    """Give each node in turn the colour that is farthest from it. Also returns the mean distance."""
    size = indptr.size - 1
    colours, visitor, met = np.full(size, -1, np.int32), np.full(size, -1), np.full(count, -1)
    queue, steps, total, turn = np.empty(size, np.int64), np.zeros(size, np.int64), 0, 0
    for node in range(size):
        queue[0], steps[0], visitor[node] = node, 0, node
        head, tail, unmet = 0, 1, count
        while head < min(tail, 4 * count) and unmet:
            here = queue[head]
            if colours[here] >= 0 and met[colours[here]] != node:
                met[colours[here]], unmet = node, unmet - 1
            for other in indices[indptr[here] : indptr[here + 1]]:
                if visitor[other] != node:
                    visitor[other], queue[tail], steps[tail] = node, other, steps[head] + 1
                    tail += 1
            head += 1
        total += steps[head - 1]
        if unmet:
            while met[turn] == node:
                turn = (turn + 1) % count
            colours[node], turn = turn, (turn + 1) % count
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
        smoothing, lever = strength / (prior + strength), points[j] / prior
        coupling = smoothing * lever
        out[0] += weights[j] * np.log1p(strength / prior)
        out[1] += weights[j] * smoothing
        out[2] += weights[j] * coupling
        out[3] += weights[j] * smoothing**2
        out[4] += weights[j] * smoothing * coupling
        out[5] += weights[j] * coupling**2
        out[6] += weights[j] * coupling * lever * (2 - smoothing)
    return out
