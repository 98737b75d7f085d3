"""Passes over a subject's values. NaN is missing, and empty `labels` stand for a single label."""

import math

import numpy as np

from ovb.base._types import Array
from ovb.kernels._jit import kernel

_CHUNK = 1024


@kernel
def has_infinity(values: Array) -> bool:
    found = 0
    for t in range(len(values)):
        for k in range(values.shape[1]):
            found += abs(values[t, k]) == np.inf
    return found > 0


def count_and_sum(y: Array) -> tuple[int, float]:
    """Of the observed values."""
    return _count_and_sum(y.ravel())


@kernel
def _count_and_sum(values: Array) -> tuple[int, float]:
    count = 0
    total = 0.0
    for k in range(values.size):
        seen = values[k] == values[k]
        count += seen
        total += np.float64(values[k]) if seen else 0.0
    return count, total


def centre_visits(y: Array) -> tuple[Array, Array, float, float]:
    """In one pass over complete data: each visit's mean and, about those means, what `residual_means` gives.

    It gives up, with NaN for the means, as soon as it meets a missing value.
    """
    levels = np.zeros(len(y))
    means = np.empty(y.shape[1])
    total, between = _centre_visits(y, levels, means)
    return levels if math.isfinite(total) else np.full(len(y), np.nan), means, total, between


@kernel
def _centre_visits(y: Array, levels: Array, means: Array) -> tuple[float, float]:
    visits, locations = y.shape
    total = between = common = 0.0
    for start in range(0, locations, _CHUNK):
        chunk = means[start : start + _CHUNK]
        for k in range(chunk.size):
            chunk[k] = 0.0
        for t in range(visits):
            # Sums about the visit's first value do not cancel, however large its mean.
            row = y[t, start:]
            first = np.float64(y[t, 0])
            moved = 0.0
            for k in range(chunk.size):
                offset = row[k] - first
                chunk[k] += offset
                moved += offset
                total += offset * offset
            levels[t] += moved
        if not np.isfinite(total):
            return total, total
    for t in range(visits):
        drift = levels[t] / locations
        common += drift
        total -= locations * drift * drift
        levels[t] = drift + y[t, 0]
    share = 1 / visits
    for k in range(locations):
        means[k] = (means[k] - common) * share
        between += means[k] * means[k]
    return total, visits * between


@kernel
def cell_sums(y: Array, labels: Array, levels: int) -> tuple[Array, Array]:
    """The count and the sum of the values of each (visit, label)."""
    counts, sums = np.zeros((len(y), levels)), np.zeros((len(y), levels))
    for t in range(len(y)):
        row = y[t]
        if labels.size:
            for k in range(row.size):
                if row[k] == row[k]:
                    counts[t, labels[k]] += 1
                    sums[t, labels[k]] += row[k]
        else:
            counts[t, 0], sums[t, 0] = _count_and_sum(row)
    return counts, sums


@kernel
def covariate_sums(y: Array, labels: Array, levels: int, voxel: Array) -> tuple[Array, Array]:
    """Each voxel covariate's sum by (visit, label), and its products with the covariates and then y."""
    columns = len(voxel)
    sums, products = np.zeros((columns, len(y), levels)), np.zeros((columns, columns + 1))
    for c in range(columns):
        for t in range(len(y)):
            for k in range(y.shape[1]):
                if y[t, k] == y[t, k]:
                    value = np.float64(voxel[c, t, k])
                    sums[c, t, labels[k] if labels.size else 0] += value
                    products[c, columns] += value * y[t, k]
                    for other in range(columns):
                        products[c, other] += value * voxel[other, t, k]
    return sums, products


@kernel
def residual_means(
    y: Array, labels: Array, cell_fit: Array, voxel: Array, slopes: Array
) -> tuple[Array, Array, float, float]:
    """Each location's mean residual and count, then the sum of squares and its part in the means."""
    locations = y.shape[1]
    means, counts = np.empty(locations), np.empty(locations, np.float32)
    fit, sums, seen_sums = np.empty(_CHUNK), np.empty(_CHUNK), np.empty(_CHUNK)
    total = between = 0.0
    for start in range(0, locations, _CHUNK):
        width = min(_CHUNK, locations - start)
        sums[:], seen_sums[:] = 0.0, 0.0
        for t in range(len(y)):
            if labels.size:
                for k in range(width):
                    fit[k] = cell_fit[t, labels[start + k]]
            else:
                fit[:] = cell_fit[t, 0]
            for c in range(slopes.size):
                for k in range(width):
                    fit[k] += slopes[c] * voxel[c, t, start + k]
            row = y[t, start:]
            for k in range(width):
                residual = row[k] - fit[k]
                seen = residual == residual
                residual = residual if seen else 0.0
                sums[k] += residual
                seen_sums[k] += 1.0 if seen else 0.0
                total += residual * residual
        chunk_means, chunk_counts = means[start:], counts[start:]
        for k in range(width):
            chunk_means[k] = sums[k] / max(seen_sums[k], 1.0)
            chunk_counts[k] = seen_sums[k]
            between += sums[k] * chunk_means[k]
    return means, counts, total, between


@kernel
def weighted_columns(y: Array, labels: Array, table: Array, voxel: Array, weights: Array) -> Array:
    """For each column c of X and of `weights` (T, m): the sum over observed t of weight * x, as (c, m, K)."""
    columns = table.shape[2]
    out = np.zeros((columns + len(voxel), weights.shape[1], y.shape[1]))
    for c in range(len(out)):
        for t in range(len(y)):
            if c < columns and not table[t, :, c].any():
                continue
            for j in range(weights.shape[1]):
                for k in range(y.shape[1]):
                    if y[t, k] == y[t, k]:
                        label = labels[k] if labels.size else 0
                        x = table[t, label, c] if c < columns else voxel[c - columns, t, k]
                        out[c, j, k] += weights[t, j] * x
    return out


@kernel
def weighted_visits(y: Array, labels: Array, table: Array, voxel: Array, fields: Array) -> Array:
    """The adjoint of `weighted_columns`: sums of fields (c, m, K) * x over c and observed k, as (T, m)."""
    columns = table.shape[2]
    out = np.zeros((len(y), fields.shape[1]))
    for c in range(len(fields)):
        for t in range(len(y)):
            if c < columns and not table[t, :, c].any():
                continue
            for j in range(fields.shape[1]):
                total = 0.0
                for k in range(y.shape[1]):
                    if y[t, k] == y[t, k]:
                        label = labels[k] if labels.size else 0
                        x = table[t, label, c] if c < columns else voxel[c - columns, t, k]
                        total += fields[c, j, k] * x
                out[t, j] += total
    return out
