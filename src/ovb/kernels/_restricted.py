"""The restricted likelihood of random walks seen with noise, at many variances at once."""

import numpy as np

from ovb.base._types import Array
from ovb.kernels._jit import kernel

_STEPS_IN_A_LOG = 12  # a logarithm costs more than the rest of a step, so variances are multiplied first


@kernel
def restricted_sums(
    series: tuple[Array, Array, Array],
    copies: Array,
    owners: Array,
    noise: Array,
    step: Array,
    out: tuple[Array, Array],
) -> None:
    """Filter each series backwards from a free end, so that the last state estimates where it started.

    `series` holds the values, `seen` and `gaps` that `filter_block` takes. `noise` and `step` are (n, M)
    variances. To its owner's entries of `out`, each series adds Z' V^-1 Z, in (n, columns, columns, M); and
    in (n, 3, M), log det V, the square of y's estimated start, and that estimate's variance. The determinant
    and the variance count `copies` times.
    """
    values, seen, gaps = series
    grams, sums = out
    visits, columns, width = values.shape
    nodes = noise.shape[1]
    state = np.empty((columns, nodes))
    error = np.empty((columns, nodes))
    variance = np.empty(nodes)
    weight = np.empty(nodes)
    gain = np.empty(nodes)
    product = np.ones(nodes)
    for i in range(width):
        owner = owners[i]
        pattern = min(i, seen.shape[1] - 1)
        count = 0
        elapsed = 0.0
        for t in range(visits - 1, -1, -1):
            if seen[t, pattern] and count == 0:
                for m in range(nodes):
                    variance[m] = noise[owner, m]
                    for c in range(columns):
                        state[c, m] = values[t, c, i]
            elif seen[t, pattern]:
                for m in range(nodes):
                    predicted = variance[m] + elapsed * step[owner, m]
                    total = predicted + noise[owner, m]
                    weight[m] = 1 / total
                    gain[m] = predicted * weight[m]
                    variance[m] = gain[m] * noise[owner, m]
                    product[m] *= total
                for c in range(columns):
                    value = values[t, c, i]
                    for m in range(nodes):
                        error[c, m] = value - state[c, m]
                        state[c, m] += gain[m] * error[c, m]
                for c in range(columns):
                    for d in range(columns):
                        for m in range(nodes):
                            grams[owner, c, d, m] += weight[m] * error[c, m] * error[d, m]
            if seen[t, pattern]:
                count += 1
                elapsed = 0.0
            if t % _STEPS_IN_A_LOG == 0:
                for m in range(nodes):
                    sums[owner, 0, m] += copies[i] * np.log(product[m])
                    product[m] = 1.0
            elapsed += gaps[t, min(i, gaps.shape[1] - 1)]
        for m in range(nodes if count else 0):
            sums[owner, 1, m] += state[-1, m] ** 2
            sums[owner, 2, m] += copies[i] * (variance[m] + elapsed * step[owner, m])
