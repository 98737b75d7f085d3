"""Mean-field factors over the time steps of separate walks."""

import numpy as np

from ovb.base._types import Array
from ovb.kernels._jit import kernel
from ovb.kernels._walks import smooth_series


@kernel
def mean_field_walks(
    y: Array, gaps: Array, start: float, start_variance: float, noise_precision: float, theta: float
) -> tuple[Array, float, float, float]:
    """The fixed point of the updates of q(mu_0), ..., q(mu_T) for K walks, from y (T, K).

    Its means are the smoother's. Returns them, the sum of variances where y is observed, E sum step^2 / gap,
    and the terms of the bound without s or theta: the entropy, mu_0's prior and the steps' normalisers.
    """
    steps, width = y.shape
    means = smooth_series(y, gaps, start, start_variance, 1 / noise_precision, 1 / theta)[0]
    first_variance = 1 / (1 / start_variance + theta / gaps[0])
    variance_sum = squares = value = 0.0
    for k in range(width):
        mean = first_variance * (start / start_variance + theta / gaps[0] * means[0, k])
        variance = first_variance
        value += np.log(variance / start_variance) + 1 - ((mean - start) ** 2 + variance) / start_variance
        for t in range(steps):
            seen = y[t, k] == y[t, k]
            own = 1 / (
                seen * noise_precision + theta / gaps[t] + (theta / gaps[t + 1] if t + 1 < steps else 0.0)
            )
            squares += ((means[t, k] - mean) ** 2 + own + variance) / gaps[t]
            variance_sum += seen * own
            value += np.log(own / gaps[t]) + 1
            mean = means[t, k]
            variance = own
    return means, variance_sum, squares, value / 2
