"""Generalised least squares on each subject's cells: the p coefficients that each visit has of its own.

A visit's estimates c_t have the mean A_t (beta, gamma) + L_t z and the covariance v G_t^- + w U. Here v is
the subject's noise variance, U the covariance of the visit effects and w the subject's factor on it. z holds
offsets that all its visits share: first a level, whose variance is in the slot LEVEL, then those of variance
v. `cells` holds the rows (A_t, c_t, L_t), and `covs` the G_t^-, which is zero for a cell without data. A
subject with no `covs` has one value a visit, and neither visit effects nor offsets.
"""

import numpy as np

from ovb.base._types import Array
from ovb.kernels._jit import inner_kernel, kernel
from ovb.kernels._small import RANK_TOLERANCE, invert, sweep

# Slots of variances. A cell's own slot is CLASS or later, or NONE. Cells that are levels also share COMMON.
NONE, COMMON, LEVEL, CLASS = -1, 0, 1, 2
_ROUNDING = 1e-24  # a smaller share of a sum of squares is rounding error
_TOLD = 1e-6  # the least share of a cell's information that the coefficients must leave to its visit effect

Flat = tuple[Array, Array]  # an array for each subject, end to end, and where each begins
# The cells, covs and slots, the cells' shapes, and each subject's first visit.
Table = tuple[Flat, Flat, Flat, Array, Array]


@inner_kernel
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


@inner_kernel
def _swept(form: Array, priors: Array, first: int, last: int, out: Array) -> tuple[int, float]:
    """Sweep the form, plus the `priors` on its diagonal, on the columns from `first` to `last` that it can.

    A negative prior keeps its column out. Returns how many were swept, and their log-determinant. `priors` is
    left at 1 for those and 0 for the others.
    """
    rank = 0
    log_det = 0.0
    for a in range(first, last):
        out[a, a] += max(priors[a], 0.0)
        usable = priors[a] >= 0 and form[a, a] > 0 and out[a, a] > RANK_TOLERANCE * form[a, a]
        if usable:
            rank += 1
            log_det += np.log(out[a, a] / (priors[a] if priors[a] > 0 else 1.0))
            sweep(out, a)
        priors[a] = 1.0 if usable else 0.0
    return rank, log_det


@inner_kernel
def _fill_form(rows: Array, precision: Array, first: int, last: int, weighted: Array, form: Array) -> None:
    """For the columns from `first` to `last` of Z = `rows`: Z' P in `weighted`, and Z' P Z in `form`.

    A design of many labels is mostly zeros, which are skipped.
    """
    visits, cells, columns = rows.shape
    for c in range(first, last):
        for d in range(columns):
            form[d, c] = 0.0
        for t in range(visits):
            for a in range(cells):
                weighted[t, c, a] = 0.0
            for b in range(cells):
                value = rows[t, b, c]
                if value != 0:
                    for a in range(cells):
                        weighted[t, c, a] += value * precision[t, b, a]
    for t in range(visits):
        for a in range(cells):
            for d in range(columns):
                value = rows[t, a, d]
                if value != 0:
                    for c in range(first, last):
                        form[d, c] += value * weighted[t, c, a]
    for c in range(first, last):
        for d in range(columns):
            form[c, d] = form[d, c]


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
) -> tuple[Array, Array, Array, Array, Array]:
    """For these `subjects`, from their `kept` visits, at gamma = `fixed`:

    - origin (n, g), a best beta;
    - forms (n, q + 1, q + 1), of (A, c - A (origin, gamma)) with z integrated out;
    - totals (4, n): the residual sum of squares, its degrees of freedom, the log-determinant of the
      restricted likelihood, and the number of cells with data;
    - the forms' sum in (gamma, residual), with each subject's beta left free.

    Where there are `weights`, also:

    - the weighted restricted likelihood's information in the `variances`, with its score as a last column.
    """
    (values, starts), (covs, cov_starts), (slots, slot_starts), shapes, first_visits = table
    q = own + len(fixed)  # the column of c
    origin = np.zeros((len(subjects), own))
    forms = np.zeros((len(subjects), q + 1, q + 1))
    totals = np.zeros((4, len(subjects)))
    scoring = np.zeros((len(variances), len(variances) + 1))
    within = np.zeros((len(fixed) + 1, len(fixed) + 1))
    visits = cells = columns = 0
    for n in range(len(subjects)):
        i = subjects[n]
        if n == 0 or (shapes[i, 0] != visits or shapes[i, 1] != cells or shapes[i, 2] != columns):
            visits = shapes[i, 0]
            cells = shapes[i, 1]
            columns = shapes[i, 2]
            precision = np.empty((visits, cells, cells))
            rows = np.empty((visits, cells, columns))
            weighted = np.empty((visits, columns, cells))
            form = np.empty((columns, columns))
            solved = np.empty((columns, columns))
            used = np.empty(columns)
            best = np.empty(columns)
            scratch = np.empty((columns + 2 * cells + 3, cells + 1))
        single = cov_starts[i + 1] == cov_starts[i]
        own_slots = slots[slot_starts[i] : slot_starts[i + 1]]
        log_det = explained = 0.0
        observed = 0
        for t in range(visits):
            at = starts[i] + t * cells * columns
            present = kept[first_visits[i] + t] and values[at + q] == values[at + q]
            if single or not present:
                for a in range(cells):
                    for b in range(cells):
                        precision[t, a, b] = 1 / noise[n] if present else 0.0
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
            _fill_form(rows, precision, q * again, q + 1 if again else columns, weighted, form)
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
            rank, of_own = _swept(form, used, 0 * own, own, solved)  # a literal 0 would compile it twice
            for c in range(columns):
                best[c] = solved[c, q] * used[c]
            if again:
                has_residual = observed > rank and solved[q, q] > _ROUNDING * explained
                totals[0, n] = solved[q, q] if has_residual else 0.0
                totals[1, n] = observed - rank
                totals[2, n] = log_det + of_offsets + of_own
                totals[3, n] = observed
                for c in range(len(within)):
                    for d in range(len(within)):
                        within[c, d] += solved[own + c, own + d]
            else:
                explained = form[q, q]
                for c in range(own):
                    origin[n, c] = best[c]
                for t in range(visits):
                    for a in range(cells):
                        for c in range(own):
                            rows[t, a, q] -= rows[t, a, c] * best[c]
        if len(weights) and totals[1, n] > 0 and not single:
            fit = precision, weighted, form, solved, used, best
            _add_scores(fit, q, own_slots, factors[n], weights[n], scratch, scoring)
    return origin, forms, totals, within, scoring


@inner_kernel
def _add_scores(
    fit: tuple[Array, Array, Array, Array, Array, Array],
    q: int,
    slots: Array,
    factor: float,
    weight: float,
    scratch: Array,
    scoring: Array,
) -> None:
    """An effect with loadings l has the score ((l' e)^2 - l' M l) / 2, where e is the residual times its
    precision P, and M the covariance of e. The information of two is taken as (l' M k)(l' P k) / 2.

    In e, M and P, an entry after the cells' is the common effect's.
    """
    precision, weighted, form, solved, used, best = fit
    visits, columns, cells = weighted.shape
    size = cells + 1
    e = scratch[0]
    m = scratch[1 : 1 + size]
    p = scratch[1 + size : 1 + 2 * size]
    gains = scratch[1 + 2 * size :]  # of the coefficients on the cells
    of_level = 0.0
    for t in range(visits):
        for a in range(cells):
            e[a] = weighted[t, q, a]
            for b in range(cells):
                m[a, b] = p[a, b] = precision[t, a, b]
        for c in range(columns):
            for a in range(cells):
                e[a] -= weighted[t, c, a] * best[c]
                gains[c, a] = 0.0
            for d in range(columns):
                share = used[d] * solved[d, c] * used[c]
                for a in range(cells):
                    gains[c, a] += share * weighted[t, d, a]
        for a in range(cells):
            for c in range(columns):
                share = gains[c, a]
                for b in range(cells):
                    m[a, b] -= share * weighted[t, c, b]
        e[cells] = 0.0
        for a in range(size):
            e[cells] += slots[cells + a] * e[a] if a < cells else 0.0
            of_m = of_p = 0.0
            for b in range(cells):
                of_m += m[a, b] * slots[cells + b]
                of_p += p[a, b] * slots[cells + b]
            m[a, cells] = m[cells, a] = of_m
            p[a, cells] = p[cells, a] = of_p
        of_level += e[cells]
        for a in range(size):
            row = COMMON if a == cells else int(slots[a])
            if row != NONE and m[a, a] > _TOLD * p[a, a]:
                scoring[row, -1] += weight * factor * (e[a] ** 2 - m[a, a]) / 2
                for b in range(size):
                    column = COMMON if b == cells else int(slots[b])
                    if column != NONE:
                        scoring[row, column] += weight * factor**2 * m[a, b] * p[a, b] / 2
    left = form[q + 1, q + 1]
    for c in range(columns):
        for d in range(columns):
            left -= form[q + 1, c] * used[c] * solved[c, d] * used[d] * form[d, q + 1]
    if left > 1e-9 * form[q + 1, q + 1]:
        scoring[LEVEL, -1] += weight * (of_level**2 - left) / 2
        scoring[LEVEL, LEVEL] += weight * left**2 / 2
