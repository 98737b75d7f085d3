"""Visit effects: a visit can move a whole image, as when a scanner drifts or a patient is tired.

    u_it ~ N(0, f_i U),   U = c 1 1' over the classes' levels + diag(c_j),   f_i = (v_i / E[v])^p.

They add to the cells of `_cells.py`. The variances c and the power p maximise the restricted likelihood, in
which each subject's coefficients are left free, so they do not depend on the clusters.
"""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ovb.base._types import Array
from ovb.kernels._cells import COMMON, LEVEL, NONE, cell_forms
from ovb.models._cells import LEVEL_SUMS, NOISE_SUMS, Basis, Cells, slot_count
from ovb.models._evidence import Coefficients, Forms
from ovb.models._outliers import Visits
from ovb.models._pooled import Pooled
from ovb.models._summaries import Summaries
from ovb.models._variances import Restricted, fit_term, fit_variances

_POWERS = (1.0, 0.5, 0.0)  # p
_POWER_PENALTY = 1.0  # in the log-likelihood, for leaving p = 1: Akaike's price of a parameter


_EMPTY = np.empty(0)


class CellFit(NamedTuple):
    """`cell_forms` describes the fields."""

    origin: Array
    forms: Array
    squares: Array
    freedom: Array
    log_det: Array
    cells: Array
    within: Array
    scoring: Array


class CellTable:
    """The cells of many subjects. The designs have `own` columns, and then `fixed` ones."""

    def __init__(self, summaries: Summaries) -> None:
        self._cells = cells = summaries["cells"]
        flat = [(part.values, part.starts) for part in (cells, summaries["covs"], summaries["slots"])]
        self._table: Any = (*flat, cells.shapes, cells.row_starts)
        self.own, self.fixed = (int(count) for count in summaries["columns"][0])
        self.single = summaries["covs"].shapes[:, 0] == 0
        self._visits = summaries["visits"]
        self._slots = summaries["slots"]
        self._last: tuple[Array, Array, CellFit] | None = None

    def __len__(self) -> int:
        return len(self.single)

    @cached_property
    def visits(self) -> Visits:
        cells = self._cells
        q = self.own + self.fixed
        if self.single.all():
            return Visits.of(self._visits, cells.values[q :: q + 1], self.mean_rows)
        values = [cells[i][:, 0, q] for i in np.flatnonzero(self.single)]
        return Visits.of(self._visits, np.concatenate([np.empty(0), *values]), self.mean_rows)

    def mean_rows(self, subjects: Array) -> Array:
        """(visits, q): the design's mean row over the locations, for each visit of these subjects."""
        q = self.own + self.fixed
        rows = []
        if self.single.all():
            return self._cells.take(subjects).values.reshape(-1, q + 1)[:, :q]
        for i in subjects:
            shares = np.ones(1) if self.single[i] else self._slots[i][2]
            rows.append(shares @ self._cells[i][..., :q])
        return np.concatenate(rows)

    def unit_fit(self, kept: Array, fixed: Array) -> CellFit:
        """`fit` with unit noise and no visit effects. Pooling asks for the same one several times."""
        last = self._last
        if not (last and np.array_equal(last[0], kept) and np.array_equal(last[1], fixed)):
            self._last = last = kept, fixed, self.fit(kept, fixed, subjects=np.arange(len(self)))
        return last[2]

    def fit(
        self,
        kept: Array,
        fixed: Array,
        noise: Array | float = 1.0,
        factors: Array | float = 1.0,
        variances: Array = _EMPTY,
        *,
        subjects: Array | None = None,
        weights: Array = _EMPTY,
    ) -> CellFit:
        """Generalised least squares for each subject, on its `kept` visits, at gamma = `fixed`."""
        if subjects is None and self.single.all():  # the noise only scales such subjects' forms
            unit = self.unit_fit(kept, fixed)
            noise = np.broadcast_to(noise, len(self))
            return unit._replace(forms=unit.forms / noise[:, None, None], squares=unit.squares / noise)
        subjects = np.arange(len(self)) if subjects is None else subjects
        noise, factors = (np.full(len(subjects), scale, float) for scale in (noise, factors))
        variances = variances if len(variances) else np.zeros(slot_count(self.own))
        origin, forms, totals, within, scoring = cell_forms(
            self._table, subjects, kept, self.own, fixed, noise, factors, variances, weights
        )
        squares, freedom, log_det, cells = totals
        return CellFit(origin, forms, squares, freedom, log_det, cells, within, scoring)


def cell_noise(pooled: Pooled, sums: Array, power: float) -> tuple[Array, Array]:
    """Each subject's noise variance in its cells, and its factor on the visit effects' variances."""
    changes = pooled.level_noise.variances(*sums[LEVEL_SUMS])
    # Noise that stays at a location cancels between visits, and changes that are a field's carry no level.
    noise = (
        pooled.noise.variances(*sums[NOISE_SUMS]) if pooled.noise.mean < pooled.level_noise.mean else changes
    )
    return noise, (changes / pooled.level_noise.mean) ** power


def equal_noise_forms(table: CellTable, kept: Array, pooled: Pooled) -> Forms:
    """Averages over the population must not favour the subjects who happen to have little noise."""
    noise = min(pooled.noise.mean, pooled.level_noise.mean)
    fit = table.fit(kept, np.zeros(table.fixed), noise, 1.0, pooled.variances)
    return Forms(fit.origin, fit.forms)


def with_visit_effects(
    table: CellTable, kept: Array, sums: Array, pooled: Pooled, discounts: Array
) -> Pooled:
    """`pooled` with U and p. Subjects with one value a visit cannot tell a visit's effect from noise."""
    subjects = np.flatnonzero(~table.single)
    if not len(subjects):
        return pooled
    weights = discounts[subjects]

    informed: list[bool] = []  # whether some subject has more cells than coefficients

    def restricted(power: float, variances: Array) -> Restricted:
        noise, factors = cell_noise(pooled, sums[..., subjects], power)
        fit = table.fit(kept, pooled.fixed, noise, factors, variances, subjects=subjects, weights=weights)
        informed.append(bool(fit.scoring.any()))
        value = float(-0.5 * weights @ (fit.squares + fit.log_det))
        return Restricted(value, fit.scoring[:, -1], fit.scoring[:, :-1])

    of_visits = np.arange(slot_count(table.own)) != LEVEL
    variances, best = fit_term(partial(restricted, _POWERS[0]), of_visits)
    if not informed[0]:
        return pooled
    pooled = replace(pooled, variances=variances, power=_POWERS[0])
    for power in _POWERS[1:] if pooled.level_noise.weight and variances[of_visits].any() else ():
        variances, value = fit_variances(partial(restricted, power), variances, np.ones_like(of_visits))
        if value - _POWER_PENALTY > best:
            pooled = replace(pooled, variances=variances, power=power)
            best = value - _POWER_PENALTY
    return pooled


class CellPosterior(NamedTuple):
    """The Gaussian law of a subject's true cells."""

    means: Array  # (T, p)
    covs: Array  # (T, p, p)
    level: float  # the part of the means that is a level which the design lacks


def cell_posterior(
    basis: Basis, cells: Cells | None, law: Coefficients, pooled: Pooled, noise: float, factor: float
) -> CellPosterior:
    """`law` is that of the coefficients b, and `cells` is None without data.

    The true cells are A_t b + a 1 + u_t, where a is a random level, if the design has none. With the
    residuals r_t = c_t - A_t b, their precision P_t = (v G_t^- + U)^-1 and the gain K_t = U P_t,

        a given b      has the precision 1 / var(a) + sum 1' P_t 1, and the linear term sum 1' P_t r_t;
        u_t given both has the mean K_t (r_t - a 1), and the covariance U - K_t U.

    The means are linear in b, so its covariance passes through their Jacobian.
    """
    rows = basis.rows
    ones = basis.is_level
    size = len(ones)
    effects = np.zeros((size, size))
    level_variance = 0.0
    if len(variances := pooled.variances):
        own = np.where(basis.slots == NONE, 0, variances[basis.slots])
        effects = factor * (variances[COMMON] * np.outer(ones, ones) + np.diag(own))
        level_variance = variances[LEVEL]
    precision = np.zeros((len(rows), size, size))
    seen_rows = rows
    residuals = np.zeros(rows.shape[:2])
    if cells is not None:
        present = np.einsum("tjj->tj", cells.covs) > 0
        both = present[:, :, None] & present[:, None]
        precision = np.linalg.inv(np.where(both, noise * cells.covs + effects, np.eye(size))) * both
        seen_rows = cells.covs @ cells.grams @ rows
        residuals = cells.estimates - seen_rows @ law.mean
    level_weights = precision @ ones
    level_variance /= 1 + level_variance * (level_weights @ ones).sum()
    level = level_variance * (level_weights * residuals).sum()
    level_jacobian = -level_variance * np.einsum("ta,tab->b", level_weights, seen_rows)
    gain = effects @ precision
    loadings = ones - gain @ ones  # of the level
    means = rows @ law.mean + np.einsum("tab,tb->ta", gain, residuals) + level * loadings
    jacobian = rows - gain @ seen_rows + loadings[..., None] * level_jacobian
    covs = jacobian @ law.cov @ jacobian.swapaxes(1, 2) + effects - gain @ effects
    covs += level_variance * loadings[:, :, None] * loadings[:, None]
    return CellPosterior(means, covs, float(level))
