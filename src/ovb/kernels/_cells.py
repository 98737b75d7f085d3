"""Generalised least squares on each subject's cells: the p coefficients that each visit has of its own.

A visit's estimates c_t have the mean A_t (beta, gamma) + L_t z and the covariance v G_t^- + w U. Here v is
the subject's noise variance, U the covariance of the visit effects and w the subject's factor on it. z holds
offsets that all its visits share: first a level, whose variance is in the slot LEVEL, then those of variance
v. `cells` holds the rows (A_t, c_t, L_t), and `covs` the G_t^-, which is zero for a cell without data. A
subject with no `covs` has one value a visit, and neither visit effects nor offsets.
"""

import numpy as np

from ovb.base._types import Array
from ovb.kernels._jit import kernel
from ovb.kernels._small import RANK_TOLERANCE, invert, sweep

# Slots of variances. A cell's own slot is CLASS or later, or NONE. Cells that are levels also share COMMON.
NONE, COMMON, LEVEL, CLASS = -1, 0, 1, 2
_ROUNDING = 1e-24  # a smaller share of a sum of squares is rounding error

Flat = tuple[Array, Array]  # an array for each subject, end to end, and where each begins
# The cells, covs and slots, the cells' shapes, and each subject's first visit.
Table = tuple[Flat, Flat, Flat, Array, Array]


@kernel
def _visit_precision(
    cov: Array, slots: Array, noise: float, factor: float, variances: Array, out: Array
) -> float:
    """Write (v G^- + w U)^-1 on the cells with data, and return that covariance's log-determinant."""
    size = len(out)
    for a in range(size):
        for b in range(size):
            shared = factor * variances[COMMON] * slots[size + a] * slots[size + b]
            both = cov[a * size + a] > 0 and cov[b * size + b] > 0
            out[a, b] = noise * cov[a * size + b] + shared if both else 0.0
        if cov[a * size + a] <= 0:
            out[a, a] = 1.0
        elif slots[a] != NONE:
            out[a, a] += factor * variances[int(slots[a])]
    log_det = invert(out)
    for a in range(size):
        if cov[a * size + a] <= 0:
            out[a, a] = 0.0
    return log_det


@kernel
def _swept(form: Array, priors: Array, first: int, last: int, out: Array) -> tuple[int, float]:
    """Sweep the form, plus the `priors` on its diagonal, on the columns from `first` to `last` that it can.

    A negative prior keeps its column out. Returns how many were swept, and their log-determinant. `priors` is
    left at 1 for those and 0 for the others.
    """
    rank, log_det = 0, 0.0
    for a in range(first, last):
        out[a, a] += max(priors[a], 0.0)
        usable = priors[a] >= 0 and form[a, a] > 0 and out[a, a] > RANK_TOLERANCE * form[a, a]
        if usable:
            rank, log_det = rank + 1, log_det + np.log(out[a, a] / (priors[a] if priors[a] > 0 else 1.0))
            sweep(out, a)
        priors[a] = 1.0 if usable else 0.0
    return rank, log_det


@kernel
def cell_forms(
    table: Table,
    subjects: Array,
    kept: Array,
    own: int,
    fixed: Array,
    noise: Array,
    factors: Array,
    variances: Array,
    weights: Array,
    sizes: Array,
) -> tuple[Array, Array, Array, Array, Array]:
    """For these `subjects`, from their `kept` visits, at gamma = `fixed`:

    - origin (n, g), a best beta;
    - forms (n, q + 1, q + 1), of (A, c - A (origin, gamma)) with z integrated out;
    - totals (4, n): the residual sum of squares, its degrees of freedom, the log-determinant of the
      restricted likelihood, and the number of cells with data;
    - the forms' sum in (gamma, residual), with each subject's beta left free.

    Where there are `weights`, also:

    - the weighted restricted likelihood's information in the `variances`, with its score as a last column.

    `sizes`, over every visit of the table, then gets the size of the standardised residual of its level.
    """
    (values, starts), (covs, cov_starts), (slots, slot_starts), shapes, first_visits = table
    q, count, detailed = own + len(fixed), len(subjects), len(weights) > 0
    origin, forms, totals = np.zeros((count, own)), np.zeros((count, q + 1, q + 1)), np.zeros((4, count))
    scoring = np.zeros((len(variances), len(variances) + 1))
    within, visits, cells, columns = np.zeros((len(fixed) + 1, len(fixed) + 1)), 0, 0, 0
    for n in range(count):
        i = subjects[n]
        if n == 0 or (shapes[i, 0] != visits or shapes[i, 1] != cells or shapes[i, 2] != columns):
            visits, cells, columns = shapes[i, 0], shapes[i, 1], shapes[i, 2]
            precision, rows = np.empty((visits, cells, cells)), np.empty((visits, cells, columns))
            pulled = np.empty_like(rows)
            form, solved = np.empty((columns, columns)), np.empty((columns, columns))
            used, best = np.empty(columns), np.empty(columns)
        single, log_det, observed, explained = cov_starts[i + 1] == cov_starts[i], 0.0, 0, 0.0
        own_slots = slots[slot_starts[i] : slot_starts[i + 1]]
        for t in range(visits):
            at = starts[i] + t * cells * columns
            present = kept[first_visits[i] + t] and values[at + q] == values[at + q]
            if single or not present:
                precision[t] = 1 / noise[n] if present else 0.0
            else:
                cov = covs[cov_starts[i] + t * cells * cells :]
                log_det += _visit_precision(cov, own_slots, noise[n], factors[n], variances, precision[t])
            for a in range(cells):
                observed += precision[t, a, a] > 0
                for c in range(columns):
                    rows[t, a, c] = values[at + a * columns + c] if present else 0.0
                for c in range(own, q):
                    rows[t, a, q] -= rows[t, a, c] * fixed[c - own]
        # The second round works about the first one's beta, where sums of squares do not cancel.
        for again in range(2):
            for c in range(q if again else 0, q + 1 if again else columns):
                for t in range(visits):
                    for a in range(cells):
                        total = 0.0
                        for b in range(cells):
                            total += precision[t, a, b] * rows[t, b, c]
                        pulled[t, a, c] = total
                for d in range(columns if again else c + 1):
                    total = 0.0
                    for t in range(visits):
                        for a in range(cells):
                            total += pulled[t, a, c] * rows[t, a, d]
                    form[c, d] = form[d, c] = total
            for c in range(columns):
                used[c] = 1 / noise[n] if c > q + 1 else 0.0
                for d in range(columns):
                    solved[c, d] = form[c, d]
            if not single:
                used[q + 1] = 1 / variances[LEVEL] if variances[LEVEL] > 0 else -1.0
            of_offsets = _swept(form, used, q + 1, columns, solved)[1]
            for c in range(q + 1):
                for d in range(q + 1):
                    forms[n, c, d] = solved[max(c, d), min(c, d)]
            rank, of_own = _swept(form, used, 0, own, solved)
            for c in range(columns):
                best[c] = solved[c, q] * used[c]
            if again:
                has_residual = observed > rank and solved[q, q] > _ROUNDING * explained
                totals[0, n], totals[1, n] = solved[q, q] if has_residual else 0.0, observed - rank
                totals[2, n], totals[3, n] = log_det + of_offsets + of_own, observed
                for c in range(len(within)):
                    for d in range(len(within)):
                        within[c, d] += solved[own + c, own + d]
            else:
                explained = form[q, q]
                for c in range(own):
                    origin[n, c] = best[c]
                    for t in range(visits):
                        for a in range(cells):
                            rows[t, a, q] -= rows[t, a, c] * best[c]
        if detailed and totals[1, n] > 0:
            fit = precision, pulled, form, solved, used, best
            _add_scores(fit, q, own_slots, factors[n], weights[n], scoring, sizes[first_visits[i] :])
    return origin, forms, totals, within, scoring


@kernel
def _add_scores(
    fit: tuple[Array, Array, Array, Array, Array, Array],
    q: int,
    slots: Array,
    factor: float,
    weight: float,
    scoring: Array,
    sizes: Array,
) -> None:
    """An effect with loadings l has the score ((l' e)^2 - l' M l) / 2, where e is the residual times its
    precision P, and M the covariance of e. The information of two is taken as (l' M k)(l' P k) / 2.
    """
    precision, pulled, form, solved, used, best = fit
    visits, cells, columns = pulled.shape
    size = cells + 1  # the last effect is the common one
    e, m, p, through = np.empty(size), np.empty((size, size)), np.empty((size, size)), np.empty(columns)
    of_level = 0.0
    for t in range(visits):
        e[cells], m[cells, :], p[cells, :] = 0.0, 0.0, 0.0
        for a in range(cells):
            e[a], loading = pulled[t, a, q], slots[cells + a] if slots.size else 1.0
            for c in range(columns):
                e[a] -= pulled[t, a, c] * best[c]
                through[c] = 0.0
                for d in range(columns):
                    through[c] += pulled[t, a, d] * used[d] * solved[d, c] * used[c]
            e[cells] += loading * e[a]
            for b in range(cells):
                m[a, b] = p[a, b] = precision[t, a, b]
                for c in range(columns):
                    m[a, b] -= through[c] * pulled[t, b, c]
                m[cells, b] += loading * m[a, b]
                p[cells, b] += loading * p[a, b]
        for a in range(cells):
            loading = slots[cells + a] if slots.size else 1.0
            m[a, cells], p[a, cells] = m[cells, a], p[cells, a]
            m[cells, cells] += loading * m[cells, a]
            p[cells, cells] += loading * p[cells, a]
        if m[cells, cells] > 1e-6 * p[cells, cells]:
            sizes[t] = abs(e[cells]) / np.sqrt(m[cells, cells])
        of_level += float(e[cells])
        for a in range(size if slots.size else 0):
            row = COMMON if a == cells else int(slots[a])
            if row != NONE and m[a, a] > 1e-6 * p[a, a]:
                scoring[row, -1] += weight * factor * (e[a] ** 2 - m[a, a]) / 2
                for b in range(size):
                    column = COMMON if b == cells else int(slots[b])
                    if column != NONE:
                        scoring[row, column] += weight * factor**2 * m[a, b] * p[a, b] / 2
    if slots.size:
        left = form[q + 1, q + 1]
        for c in range(columns):
            for d in range(columns):
                left -= form[q + 1, c] * used[c] * solved[c, d] * used[d] * form[d, q + 1]
        if left > 1e-9 * form[q + 1, q + 1]:
            scoring[LEVEL, -1] += weight * (of_level**2 - left) / 2
            scoring[LEVEL, LEVEL] += weight * left**2 / 2
