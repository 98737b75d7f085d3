"""The sampler's Kalman filter: many subjects in one call, each under a theta of its own."""

import numpy as np

from ovb.base._types import Array
from ovb.kernels._jit import kernel


@kernel
def filter_series(
    subjects: Array,
    components: Array,
    thetas: Array,
    noise_variance: float,
    walk_variance: float,
    first_block: Array,
    blocks: Array,
    gaps: Array,
    values: Array,
    longest: int,
) -> tuple[Array, Array]:
    """For each pair (subject, component), Z' C^-1 Z and log det C, where C is the covariance of its series.

    A subject owns the rows of `blocks` from `first_block[i]` up to the next subject's. A block holds series
    seen at the same times: (start in `gaps`, length, series, start in `values`, stored series). Each row of
    `values` is one visit of a stored series, and its columns are those of Z.
    """
    width = values.shape[1]
    gram = np.zeros((subjects.size, width, width))
    logdet = np.zeros(subjects.size)
    # The gains depend on the times and theta alone, so each component keeps its last ones.
    held = np.full(thetas.size, -1)
    held_logdet = np.empty(thetas.size)
    gain = np.empty((thetas.size, longest))
    weight = np.empty((thetas.size, longest))
    level = np.empty(width)
    surprise = np.empty(width)
    for p in range(subjects.size):
        r = components[p]
        for b in range(first_block[subjects[p]], first_block[subjects[p] + 1]):
            pattern = blocks[b, 0]
            length = blocks[b, 1]
            row = blocks[b, 3]
            if held[r] != pattern:
                variance = walk_variance
                step = 1 / thetas[r]
                total = 0.0
                product = 1.0
                for t in range(length):
                    variance += gaps[pattern + t] * step
                    inverse = 1 / (variance + noise_variance)
                    weight[r, t] = inverse
                    gain[r, t] = variance * inverse
                    variance *= inverse * noise_variance
                    product *= inverse
                    if not 1e-100 < product < 1e100:
                        total = total - np.log(product)
                        product = 1.0
                held[r] = pattern
                held_logdet[r] = total - np.log(product)
            logdet[p] += blocks[b, 2] * held_logdet[r]
            for _ in range(blocks[b, 4]):
                if width == 1:
                    mean = 0.0
                    total = 0.0
                    for t in range(length):
                        error = values[row + t, 0] - mean
                        total += error * error * weight[r, t]
                        mean += gain[r, t] * error
                    gram[p, 0, 0] += total
                else:
                    level[:] = 0.0
                    for t in range(length):
                        for a in range(width):
                            surprise[a] = values[row + t, a] - level[a]
                            level[a] += gain[r, t] * surprise[a]
                        for a in range(width):
                            scaled = surprise[a] * weight[r, t]
                            for c in range(width):
                                gram[p, a, c] += scaled * surprise[c]
                row += length
    return gram, logdet
