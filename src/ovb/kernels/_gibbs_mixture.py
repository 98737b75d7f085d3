"""The sampler's loops over subjects: each one's message about beta, met with a component of the mixture.

Entry p of `gram` belongs to subject `subjects[p]` under component `components[p]`, and says that
-2 log p(y | beta) = [1, -d]' gram[p] [1, -d] + a constant, with d = beta - reference[subject].
`precisions` is (R, g, g) for Gaussian components and (R, 0, 0) for atoms.
"""

import math

import numpy as np

from ovb.base._types import Array
from ovb.kernels._jit import kernel


@kernel
def _recentre(gram: Array, p: int, reference: Array, i: int, means: Array, r: int, score: Array) -> float:
    """The quadratic form at the component's mean. Leaves the gradient of the log-likelihood in `score`."""
    form = gram[p, 0, 0]
    for a in range(score.size):
        total = gram[p, 0, a + 1]
        for b in range(score.size):
            total -= gram[p, a + 1, b + 1] * (means[r, b] - reference[i, b])
        score[a] = total
        form -= (total + gram[p, 0, a + 1]) * (means[r, a] - reference[i, a])
    return form


@kernel
def _whiten(gram: Array, p: int, precisions: Array, r: int, root: Array, score: Array) -> None:
    """Factor beta's conditional precision, and solve `score` forwards. The diagonal of `root` is inverted."""
    for a in range(root.shape[0]):
        for b in range(a + 1):
            total = gram[p, a + 1, b + 1] + precisions[r, a, b]
            for c in range(b):
                total -= root[a, c] * root[b, c]
            root[a, b] = total * root[b, b] if b < a else 1 / np.sqrt(total)
        for c in range(a):
            score[a] -= root[a, c] * score[c]
        score[a] *= root[a, a]


@kernel
def log_evidence(
    gram: Array,
    offset: Array,
    subjects: Array,
    components: Array,
    reference: Array,
    means: Array,
    precisions: Array,
) -> Array:
    """log p(y_i | component) with beta_i integrated out, less half the log-determinant of the precision."""
    size = precisions.shape[1]
    out = np.empty(subjects.size)
    score = np.empty(means.shape[1])
    root = np.empty((size, size))
    for p in range(subjects.size):
        deviance = offset[p] + gram[p, 0, 0]
        if score.size:
            deviance = offset[p] + _recentre(gram, p, reference, subjects[p], means, components[p], score)
        if size:
            _whiten(gram, p, precisions, components[p], root, score)
            for a in range(size):
                deviance -= score[a] ** 2 + 2 * np.log(root[a, a])
        out[p] = -0.5 * deviance
    return out


@kernel
def pool(
    gram: Array, components: Array, reference: Array, means: Array, precisions: Array
) -> tuple[Array, Array]:
    """The members' summed gradient and information about each component's mean, beta_i integrated out."""
    count, g = means.shape
    size = precisions.shape[1]
    gradient = np.zeros((count, g))
    information = np.zeros((count, g, g))
    score = np.empty(g)
    root = np.empty((size, size))
    left = np.empty((g, g))
    right = np.empty((g, g))
    for i in range(components.size):
        r = components[i]
        _recentre(gram, i, reference, i, means, r, score)
        if size == 0:
            for a in range(g):
                gradient[r, a] += score[a]
                for b in range(g):
                    information[r, a, b] += gram[i, a + 1, b + 1]
            continue
        # With L the component's precision and P the message's, L (L + P)^-1 P subtracts nothing.
        _whiten(gram, i, precisions, r, root, score)
        for a in range(g):
            for b in range(g):
                first = precisions[r, a, b]
                second = gram[i, a + 1, b + 1]
                for c in range(a):
                    first -= root[a, c] * left[b, c]
                    second -= root[a, c] * right[b, c]
                left[b, a] = first * root[a, a]
                right[b, a] = second * root[a, a]
        for a in range(g):
            for c in range(g):
                gradient[r, a] += left[a, c] * score[c]
                for b in range(g):
                    information[r, a, b] += left[a, c] * right[b, c]
    return gradient, information


@kernel
def draw_coefficients(
    gram: Array, components: Array, reference: Array, means: Array, precisions: Array, noise: Array
) -> Array:
    """Each beta_i given its Gaussian component, from standard normal `noise`."""
    g = means.shape[1]
    out = np.empty((components.size, g))
    score = np.empty(g)
    root = np.empty((g, g))
    for i in range(components.size):
        r = components[i]
        _recentre(gram, i, reference, i, means, r, score)
        _whiten(gram, i, precisions, r, root, score)
        for a in range(g - 1, -1, -1):
            total = score[a] + noise[i, a]
            for c in range(a + 1, g):
                total -= root[c, a] * score[c]
            score[a] = total * root[a, a]
            out[i, a] = means[r, a] + score[a]
    return out


@kernel
def candidates(slices: Array, heights: Array) -> tuple[Array, Array]:
    """The pairs (subject, component) whose height reaches the subject's slice, subject by subject."""
    subjects = np.empty(slices.size * heights.size, np.int64)
    components = np.empty(slices.size * heights.size, np.int64)
    count = 0
    for i in range(slices.size):
        for r in range(heights.size):
            if heights[r] >= slices[i]:
                subjects[count] = i
                components[count] = r
                count += 1
    return subjects[:count], components[:count]


@kernel
def choose(subjects: Array, scores: Array, uniforms: Array) -> Array:
    """For each subject, one of its pairs, with log-odds `scores`."""
    chosen = np.empty(uniforms.size, np.int64)
    odds = np.empty(scores.size)
    end = 0
    for i in range(uniforms.size):
        begin = end
        top = -np.inf
        while end < subjects.size and subjects[end] == i:
            if scores[end] > top:
                top = scores[end]
            end += 1
        total = 0.0
        for p in range(begin, end):
            if scores[p] > top - 40:
                total += np.exp(scores[p] - top)
            odds[p] = total
        while begin < end - 1 and odds[begin] <= uniforms[i] * total:
            begin += 1
        chosen[i] = begin
    return chosen


@kernel
def allocate(log_odds: Array, uniforms: Array, side: Array, draw: bool) -> float:
    """Deal members between two anchors by a Polya urn tilted by `log_odds`; the log-probability of the deal.

    Fills `side` if `draw`, and otherwise reads it.
    """
    first = 1.0
    second = 1.0
    total = 0.0
    for i in range(log_odds.size):
        odds = second * np.exp(min(max(log_odds[i], -30.0), 30.0))
        if draw:
            side[i] = uniforms[i] * (first + odds) < odds
        total += np.log((odds if side[i] else first) / (first + odds))
        if side[i]:
            second += 1
        else:
            first += 1
    return total


@kernel
def log_label_prior(counts: Array, alpha: float) -> float:
    """log p(z | alpha) under truncated stick breaking, with the sticks integrated out."""
    total = 0.0
    later = float(counts[-1])
    for r in range(counts.size - 2, -1, -1):
        if counts[r] > 0:
            total += np.log(alpha) + math.lgamma(1.0 + counts[r]) + math.lgamma(alpha + later)
            later += counts[r]
            total -= math.lgamma(1.0 + alpha + later)
        elif later > 0:
            total += np.log(alpha / (alpha + later))
    return total


@kernel
def log_split_priors(counts: Array, alpha: float, label: int, moved: int, empty: Array) -> Array:
    """The change in log p(z | alpha) if `moved` members of `label` went to each of the `empty` labels."""
    out = np.empty(empty.size)
    trial = counts.copy()
    before = log_label_prior(counts, alpha)
    trial[label] -= moved
    for place in range(empty.size):
        trial[empty[place]] = moved
        out[place] = log_label_prior(trial, alpha) - before
        trial[empty[place]] = 0
    return out


@kernel
def shuffle_labels(counts: Array, alpha: float, pairs: Array, thresholds: Array) -> Array:
    """Metropolis swaps of the labels in each row of `pairs`. Returns the old label at each new place."""
    order = np.arange(counts.size)
    counts = counts.copy()
    current = log_label_prior(counts, alpha)
    for step in range(thresholds.size):
        a = pairs[step, 0]
        b = pairs[step, 1]
        if counts[a] + counts[b] == 0:
            continue
        counts[a], counts[b] = counts[b], counts[a]
        proposed = log_label_prior(counts, alpha)
        if proposed - current > thresholds[step]:
            current = proposed
            order[a], order[b] = order[b], order[a]
        else:
            counts[a], counts[b] = counts[b], counts[a]
    return order


@kernel
def sum_rows(values: Array, rows: Array, groups: Array, count: int) -> Array:
    """The sum of `values[rows]` within each of `count` groups."""
    out = np.zeros((count, values.shape[1]))
    for p in range(rows.size):
        row = rows[p]
        group = groups[p]
        for c in range(values.shape[1]):
            out[group, c] += values[row, c]
    return out
