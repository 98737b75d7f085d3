"""Random walks seen with noise: the Kalman filter's likelihood, and smoothers."""

import numpy as np

from ovb.base._types import Array
from ovb.kernels._jit import kernel
from ovb.kernels._small import invert, sweep_sized


@kernel
def filter_block(
    values: Array,
    seen: Array,
    gaps: Array,
    starts: Array,
    copies: Array,
    owners: Array,
    variances: Array,
    gram: Array,
    log_det: Array,
) -> None:
    """Add Z' V^-1 Z and log det V of S series to their owners' entries, filtering the series side by side.

    `values` is (T, columns, S), with y last. `seen` (0 or 1) and `gaps` are (T, S), or (T, 1) for series
    that share them, and so share their gains. `variances`, of the start, the noise and a step, are (3, S) or
    (3, 1) likewise. y's walk starts from `starts`, and a series' determinant counts `copies` times.
    """
    (steps, columns, width), patterns = values.shape, seen.shape[1]
    state, error = np.zeros((columns, width)), np.empty((columns, width))
    sums = np.zeros((columns, columns, width))
    variance, weight, gain = variances[0].copy(), np.empty(patterns), np.empty(patterns)
    product, logs, total_seen = np.ones(patterns), np.zeros(patterns), np.zeros(patterns)
    for i in range(width):
        state[-1, i] = starts[i]
    noise_precision, step_variance = 1 / variances[1], variances[2]
    for t in range(steps):
        large = 0
        for i in range(patterns):
            predicted = variance[i] + gaps[t, i] * step_variance[i]
            growth = 1 + seen[t, i] * predicted * noise_precision[i]
            shrink = 1 / growth
            variance[i] = predicted * shrink
            weight[i] = seen[t, i] * noise_precision[i] * shrink
            gain[i] = predicted * weight[i]
            product[i] *= growth
            large += product[i] > 1e200
        for i in range(patterns):
            total_seen[i] += seen[t, i]
        if large or t == steps - 1:  # a logarithm costs more than the rest of a step, so take few
            for i in range(patterns):
                logs[i] += np.log(product[i])
                product[i] = 1.0
        alike, one_gain, one_weight = patterns == 1, gain[0], weight[0]
        for c in range(columns):
            for i in range(width):
                miss = error[c, i] = values[t, c, i] - state[c, i]
                state[c, i] += (one_gain if alike else gain[i]) * miss
                sums[c, c, i] += (one_weight if alike else weight[i]) * miss * miss
            for d in range(c):
                for i in range(width):
                    sums[c, d, i] += (one_weight if alike else weight[i]) * error[c, i] * error[d, i]
    log_noise = np.log(variances[1])
    for i in range(width):
        pattern = min(i, patterns - 1)
        log_det[owners[i]] += copies[i] * (logs[pattern] + total_seen[pattern] * log_noise[pattern])
        for c in range(columns):
            for d in range(columns):
                gram[owners[i], c, d] += sums[max(c, d), min(c, d), i]


@kernel
def start_and_step_sums(y: Array, seen: Array, gaps: Array, levels: Array, copies: Array) -> Array:
    """Over a block: series, first values, their squares; steps, their squares, and the time they span."""
    out = np.zeros(6)
    for i in range(y.shape[1]):
        last, elapsed, pattern = -1, 0.0, min(i, seen.shape[1] - 1)
        for t in range(len(y)):
            elapsed += gaps[t, pattern]
            if seen[t, pattern]:
                if last < 0:
                    out[0] += copies[i]
                    out[1] += levels[i] * y[t, i]
                    out[2] += y[t, i] ** 2
                else:
                    out[3] += copies[i]
                    out[4] += (y[t, i] - y[last, i]) ** 2
                    out[5] += copies[i] * elapsed
                last, elapsed = t, 0.0
    return out


@kernel
def step_grams(values: Array) -> tuple[Array, Array]:
    """Z' Z of the steps between observed values of series (T, columns, S), and Z' Z of their first values."""
    steps, columns, width = values.shape
    of_steps, of_starts = np.zeros((columns, columns)), np.zeros((columns, columns))
    for i in range(width):
        last = -1
        for t in range(steps):
            if np.isnan(values[t, -1, i]):
                continue
            for c in range(columns):
                for d in range(columns):
                    if last < 0:
                        of_starts[c, d] += values[t, c, i] * values[t, d, i]
                    else:
                        step = values[t, c, i] - values[last, c, i]
                        of_steps[c, d] += step * (values[t, d, i] - values[last, d, i])
            last = t
    return of_steps, of_starts


@kernel
def smooth_series(
    y: Array, gaps: Array, start: float, start_variance: float, noise_variance: float, step_variance: float
) -> tuple[Array, Array]:
    """The posterior means and variances of K separate walks, from y (T, K) with NaN where missing."""
    steps, width = y.shape
    means, variances = np.empty((steps, width)), np.empty((steps, width))
    for t in range(steps):
        for k in range(width):
            mean = means[t - 1, k] if t else start
            variance = (variances[t - 1, k] if t else start_variance) + gaps[t] * step_variance
            if y[t, k] == y[t, k]:
                gain = variance / (variance + noise_variance)
                mean, variance = mean + gain * (y[t, k] - mean), gain * noise_variance
            means[t, k], variances[t, k] = mean, variance
    for t in range(steps - 2, -1, -1):
        for k in range(width):
            predicted = variances[t, k] + gaps[t + 1] * step_variance
            gain = variances[t, k] / predicted
            means[t, k] += gain * (means[t + 1, k] - means[t, k])
            variances[t, k] += gain**2 * (variances[t + 1, k] - predicted)
    return means, variances


@kernel
def smooth_factors(precision: Array, linear: Array, links: Array) -> tuple[Array, Array, Array, float]:
    """The Gaussian over m walks with evidence (precision (T, m, m), linear (T, m)) at each time.

    `links[t]` is the prior precision of the step into t; step 0 comes from zero. Returns the means, the
    covariances, each step's second moment, and the log-determinant of the joint precision.
    """
    steps, size = linear.shape
    means, covs, moments = linear.copy(), precision.copy(), np.zeros_like(precision)
    log_det = 0.0
    for t in range(steps):
        for a in range(size):
            covs[t, a, a] += links[t] + (links[t + 1] if t + 1 < steps else 0.0)
            for b in range(size if t else 0):
                covs[t, a, b] -= links[t] ** 2 * covs[t - 1, a, b]
                means[t, a] += links[t] * covs[t - 1, a, b] * means[t - 1, b]
        log_det += invert(covs[t])
    for t in range(steps - 1, -1, -1):
        given_next, pulled, cross = covs[t].copy(), means[t].copy(), np.zeros((size, size))
        last = t == steps - 1
        for a in range(0 if last else size):
            pulled[a] += links[t + 1] * means[t + 1, a]
            for b in range(size):
                for c in range(size):
                    cross[a, b] += links[t + 1] * given_next[a, c] * covs[t + 1, c, b]
        for a in range(size):
            means[t, a] = 0.0
            for b in range(size):
                means[t, a] += given_next[a, b] * pulled[b]
                for c in range(0 if last else size):
                    covs[t, a, b] += links[t + 1] * cross[a, c] * given_next[c, b]
        for a in range(size):
            for b in range(size):
                if not last:
                    jump = (means[t + 1, a] - means[t, a]) * (means[t + 1, b] - means[t, b])
                    moments[t + 1, a, b] = (
                        jump + covs[t + 1, a, b] + covs[t, a, b] - cross[a, b] - cross[b, a]
                    )
    for a in range(size):
        for b in range(size):
            moments[0, a, b] = covs[0, a, b] + means[0, a] * means[0, b]
    return means, covs, moments, log_det


@kernel
def factor_evidence(sites: Array, starts: Array, first_links: Array, links: Array) -> Array:
    """log of the integral of exp(site) times the walks' prior, for each (prior, subject).

    Subject i has the rows `starts[i]:starts[i + 1]` of `sites`. A row is (m, m + 3): the precision and the
    gradient of that time's Gaussian evidence, the point they are taken at, and the gap. A prior is the
    precision of the first value and of a unit step. Working about that point avoids cancellation.
    """
    if sites.shape[1] == 2:  # the default: the compiler unrolls this copy
        return _factor_evidence(sites, starts, first_links, links, 2)
    return _factor_evidence(sites, starts, first_links, links, sites.shape[1])


@kernel
def _factor_evidence(sites: Array, starts: Array, first_links: Array, links: Array, size: int) -> Array:
    out = np.empty((len(links), len(starts) - 1))
    cov, pull, carried = np.empty((size, size)), np.empty(size), np.empty(size)
    for r in range(len(links)):
        for i in range(len(starts) - 1):
            total, growth = 0.0, 1.0
            for t in range(starts[i], starts[i + 1]):
                first, last = t == starts[i], t == starts[i + 1] - 1
                link = first_links[r] if first else links[r] / sites[t, 0, size + 2]
                ahead = 0.0 if last else links[r] / sites[t + 1, 0, size + 2]
                for a in range(size):
                    step = sites[t, a, size + 1] - (0.0 if first else sites[t - 1, a, size + 1])
                    pull[a] = sites[t, a, size] - link * step + (0.0 if first else link * carried[a])
                    if not last:
                        pull[a] += ahead * (sites[t + 1, a, size + 1] - sites[t, a, size + 1])
                    total -= link * step**2
                    for b in range(size):
                        cov[a, b] = sites[t, a, b] - (0.0 if first else link**2 * cov[a, b])
                    cov[a, a] += link + ahead
                for p in range(size):
                    growth *= cov[p, p] / link
                    sweep_sized(cov, p, size)
                    if last or not 1e-100 < growth < 1e100:  # a logarithm costs more than the rest of a step
                        total, growth = total - np.log(growth), 1.0
                for a in range(size):
                    carried[a] = 0.0
                    for b in range(size):
                        carried[a] += cov[a, b] * pull[b]
                    total += pull[a] * carried[a]
            out[r, i] = total / 2
    return out
