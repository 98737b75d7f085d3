"""The sampler's pass over one subject's voxels in the factor model.

`images` is (m + q, K): the m fields, then q fixed images that span the design. The mean of visit t is
`loadings[t] @ images`. The graph's weights D are a CSR matrix, and `degree` is the diagonal of D+.
"""

import numpy as np

from ovb.base._types import Array
from ovb.kernels._jit import kernel


@kernel
def sweep_fields(
    images: Array,
    pending: Array,
    loadings: Array,
    values: Array,
    observed: Array,
    indptr: Array,
    indices: Array,
    weights: Array,
    degree: Array,
    noise_precision: float,
    tau: float,
    rho: float,
    noise: Array,
) -> None:
    """Replace the fields by `pending @ images`, then draw each value of each field given all the others."""
    factors, size = noise.shape
    visits = values.shape[0]
    moved = np.zeros((factors, size))
    for j in range(factors):
        for a in range(images.shape[0]):
            factor = pending[j, a]
            for k in range(size):
                moved[j, k] += factor * images[a, k]
    for j in range(factors):
        for k in range(size):
            images[j, k] = moved[j, k]
    rest = np.empty(size)
    linear = np.empty(size)
    precision = np.empty(size)
    for j in range(factors):
        for k in range(size):
            linear[k] = 0.0
            precision[k] = tau * degree[k]
        for t in range(visits):
            for k in range(size):
                rest[k] = values[t, k]
            for a in range(images.shape[0]):
                if a != j:
                    factor = loadings[t, a]
                    for k in range(size):
                        rest[k] -= factor * images[a, k]
            factor = noise_precision * loadings[t, j]
            square = noise_precision * loadings[t, j] ** 2
            for k in range(size):
                linear[k] += factor * rest[k] * observed[t, k]
                precision[k] += square * observed[t, k]
        for k in range(size):
            linear[k] = (linear[k] + noise[j, k] * np.sqrt(precision[k])) / precision[k]
            rest[k] = tau * rho / precision[k]
        for k in range(size):
            total = 0.0
            for edge in range(indptr[k], indptr[k + 1]):
                total += weights[edge] * images[j, indices[edge]]
            images[j, k] = linear[k] + rest[k] * total


@kernel
def image_products(
    images: Array,
    count: int,
    values: Array,
    observed: Array,
    indptr: Array,
    indices: Array,
    weights: Array,
    degree: Array,
    cross: Array,
    roughness: Array,
) -> None:
    """Write the inner products of the first `count` images with all of them.

    `cross[t]` sums over the voxels seen at visit t, and its last row and column are those of `values`.
    `roughness[0]` is under D+ and `roughness[1]` under D.
    """
    total_images, size = images.shape
    work = np.empty(size)
    for j in range(count):
        for t in range(values.shape[0]):
            total = 0.0
            for k in range(size):
                work[k] = images[j, k] * observed[t, k]
                total += images[j, k] * values[t, k]
            cross[t, j, -1] = cross[t, -1, j] = total
            for a in range(j, total_images):
                total = 0.0
                for k in range(size):
                    total += work[k] * images[a, k]
                cross[t, j, a] = cross[t, a, j] = total
        for k in range(size):
            total = 0.0
            for edge in range(indptr[k], indptr[k + 1]):
                total += weights[edge] * images[j, indices[edge]]
            work[k] = total
        for a in range(j, total_images):
            own = 0.0
            total = 0.0
            for k in range(size):
                own += degree[k] * images[j, k] * images[a, k]
                total += work[k] * images[a, k]
            roughness[0, j, a] = roughness[0, a, j] = own
            roughness[1, j, a] = roughness[1, a, j] = total
