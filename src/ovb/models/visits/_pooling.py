"""From the subjects' cells to what they tell together."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ovb.base._errors import InputError
from ovb.base._types import Array
from ovb.kernels._small import generalised_inverse
from ovb.models._evidence import NO_NOISE, Cohort, Forms
from ovb.models._least_squares import ROUNDING
from ovb.models._pooled import Fences, NoiseLaw, Pooled
from ovb.models._summaries import Summaries
from ovb.models.visits._basis import slot_count
from ovb.models.visits._noise_levels import noise_law
from ovb.models.visits._outliers import kept_visits, value_fences, with_residual_fence, within_reach
from ovb.models.visits._table import CellFit, CellTable, table_of
from ovb.models.visits._visit_effects import POWERS, fit_variances

# The rows of a summary's `residuals`, each a sum of squares and its degrees of freedom: of the values about
# their visits' cells, of the noise, and of what changes at a location between visits.
UNEXPLAINED, NOISE_SUMS, LEVEL_SUMS = range(3)

_FEWEST_DEGREES = 10
_TYPICAL_SUBJECTS = 20_000  # who show how large residuals usually are


class Residuals(NamedTuple):
    kept: Array  # over all visits
    sound: Array  # (n,) false where an outlier has spoilt the sums over a subject's images
    of_cells: Array  # (n,) true where the images leave no residual, so that only the cells show the noise
    sums: Array  # (3, 2, n)


def _sizes(table: CellTable, fixed: Array, kept: Array, subjects: Array) -> Array:
    if not len(subjects):
        return np.zeros(len(kept))
    return table.fit(kept, fixed, subjects=subjects, weights=np.ones(len(subjects))).sizes


def _sizes_beyond(least: float, table: CellTable, fixed: Array, kept: Array) -> Array:
    """No standardised residual exceeds the root of its subject's sum of squares, so few need a look."""
    return _sizes(table, fixed, kept, np.flatnonzero(table.unit_fit(kept, fixed).squares > least**2))


def _kept(table: CellTable, fences: Fences, fixed: Array) -> Array:
    sizes = _sizes_beyond(fences.residual or np.inf, table, fixed, within_reach(table.visits, fences))
    return kept_visits(table.visits, fences, partial(_sizes, table, fixed), sizes)


def residuals_of(
    table: CellTable, summaries: Summaries, fences: Fences, fixed: Array, kept: Array | None = None
) -> Residuals:
    visits = table.visits
    kept = _kept(table, fences, fixed) if kept is None else kept
    sound = visits.counted(kept) == visits.counted(visits.seen)
    sums = np.moveaxis(summaries["residuals"], 0, -1) * sound
    of_cells = summaries["residuals"][:, UNEXPLAINED, 0] == 0
    if of_cells.any():
        fit = table.unit_fit(kept, fixed)
        np.copyto(sums, [fit.squares, fit.freedom], where=of_cells)
    return Residuals(kept, sound, of_cells, sums)


def _fixed_within(table: CellTable, kept: Array) -> Array:
    """Gamma from the changes within subjects alone, which takes no variance to find."""
    if not table.fixed:
        return np.zeros(0)
    fit, own = table.unit_fit(kept, np.zeros(table.fixed)), table.own
    varies = fit.within.diagonal()[:-1] > 1e-9 * np.einsum("iaa->a", fit.forms)[own:-1]
    return generalised_inverse(fit.within[:-1, :-1] * np.outer(varies, varies))[0] @ fit.within[:-1, -1]


def _screened(table: CellTable) -> tuple[Fences, Array, Array]:
    """The fences, the visits kept, and `_fixed_within` from those."""
    visits = table.visits
    fences = value_fences(visits)
    start = within_reach(visits, fences)
    fixed = _fixed_within(table, start)
    some = np.random.default_rng(0).permutation(len(table))[:_TYPICAL_SUBJECTS]
    beyond = partial(_sizes_beyond, table=table, fixed=fixed, kept=start)
    fences = with_residual_fence(visits, fences, _sizes(table, fixed, start, some), beyond)
    kept = _kept(table, fences, fixed)
    return fences, kept, fixed if (kept == start).all() else _fixed_within(table, kept)


def _noise(table: CellTable, found: Residuals, discounts: Array) -> Pooled:
    unexplained = float(found.sums[UNEXPLAINED, 0].sum() / max(found.sums[UNEXPLAINED, 1].sum(), 1))
    (squares, freedom), of_levels = found.sums[NOISE_SUMS], found.sums[LEVEL_SUMS]
    law = noise_law(squares, freedom, discounts)
    # Short series of equal noise are left to the mixture, which also learns it from their coefficients.
    ample = freedom[~found.of_cells].any() or law.weight > 0 or freedom.mean() >= 2 * table.own
    if law.mean > 0 and ample and freedom.sum() >= _FEWEST_DEGREES:
        same = np.array_equal(found.sums[NOISE_SUMS], of_levels)
        level = law if same else noise_law(of_levels[0], of_levels[1], discounts)
        return Pooled(law, True, level if level.mean > 0 else law, unexplained=unexplained)
    unit = law.mean or unexplained
    means = table.visits.means[found.kept]
    if not unit and not freedom.any():  # each subject fits its design exactly
        unit = float(np.var(means))
    if not unit > ROUNDING * np.mean(means**2):
        raise InputError(NO_NOISE)
    return Pooled(NoiseLaw(unit), False, NoiseLaw(unit), unexplained=unexplained or unit)


def cell_noise(pooled: Pooled, sums: Array, power: float) -> tuple[Array, Array]:
    """Each subject's noise variance in its cells, and its factor on the visit effects' variances."""
    changes = pooled.level_noise.variances(*sums[LEVEL_SUMS])
    # Noise that stays at a location cancels between visits, and changes that are a field's carry no level.
    noise = (
        pooled.noise.variances(*sums[NOISE_SUMS]) if pooled.noise.mean < pooled.level_noise.mean else changes
    )
    return noise, (changes / pooled.level_noise.mean) ** power


def _with_visit_effects(table: CellTable, found: Residuals, pooled: Pooled, discounts: Array) -> Pooled:
    subjects = np.flatnonzero(~table.single)
    if not len(subjects):
        return pooled
    weights, sums = discounts[subjects], found.sums[..., subjects]

    def fit(power: float, variances: Array) -> CellFit:
        noise, factors = cell_noise(pooled, sums, power)
        return table.fit(
            found.kept, pooled.fixed, noise, factors, variances, subjects=subjects, weights=weights
        )

    variances, fits = np.zeros(slot_count(table.own)), {}
    if not fit(POWERS[0], variances).scoring.any():
        return pooled
    for power in POWERS if pooled.level_noise.weight else POWERS[:1]:
        variances, _ = fits[power] = fit_variances(partial(fit, power), variances, weights)
    power = max(fits, key=lambda power: fits[power][1] - 1.0 * (power != POWERS[0]))
    return replace(pooled, variances=fits[power][0], power=power)


def equal_noise_forms(table: CellTable, kept: Array, pooled: Pooled) -> Forms:
    """Averages over the population must not favour the subjects who happen to have little noise."""
    noise = min(pooled.noise.mean, pooled.level_noise.mean)
    fit = table.fit(kept, np.zeros(table.fixed), noise, 1.0, pooled.variances)
    return Forms(fit.origin, fit.forms)


def pool_cells(summaries: Summaries, cohort: Cohort) -> Pooled:
    table = table_of(summaries)
    fences, kept, fixed = _screened(table)
    found = residuals_of(table, summaries, fences, fixed, kept)
    pooled = replace(_noise(table, found, cohort.discounts), fences=fences, fixed=fixed)
    pooled = _with_visit_effects(table, found, pooled, cohort.discounts)
    return cohort.with_fixed(pooled, equal_noise_forms(table, kept, pooled)) if table.fixed else pooled
