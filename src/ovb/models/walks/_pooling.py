"""What the subjects' series tell together: outliers, noise levels, visit effects, starts and fixed terms."""

from dataclasses import replace
from functools import partial

import numpy as np

from ovb.base._errors import InputError
from ovb.base._options import PriorOptions
from ovb.base._types import Array
from ovb.kernels._small import eliminate_all, generalised_inverse
from ovb.models._evidence import NO_NOISE, Cohort, Forms
from ovb.models._least_squares import ROUNDING
from ovb.models._pooled import Pooled
from ovb.models._series import Block
from ovb.models._summaries import Summaries
from ovb.models.visits._outliers import value_fences, with_residual_fence, within_reach
from ovb.models.walks._dispersion import common_dispersion
from ovb.models.walks._own_noise import OwnNoise, moment_law, own_noise
from ovb.models.walks._summary import BY_NONE, BY_OWN, KIND, KINDS, MEAN, SIZE, SPANNED
from ovb.models.walks._table import SeriesTable, Variances

_DIFFUSE = 1e8  # a start's variance, over the noise's, that leaves it free


def variances_of(pooled: Pooled, noise: Array | float, step: Array | float) -> Variances:
    factor = noise / pooled.noise.mean if pooled.noise.weight else 1.0
    shifts = pooled.variances if len(pooled.variances) else np.zeros(KINDS)
    return Variances(
        noise, step, pooled.starts[-KINDS - 1 :], shifts, factor, everywhere=len(pooled.starts) == 1
    )


def subjects_noise(table: SeriesTable, cells: list[Block], pooled: Pooled | None) -> OwnNoise:
    """From a subject's departures, which have no visit effects, or from its one series."""
    counts, gap = table.step_counts(table.departures, copied=True), table.visits.mean_gap()
    lone = counts == 0
    counts[lone] = np.maximum(table.step_counts(cells) - table.summaries["stepped"], 0)[lone]
    cells = [block for block in cells if lone[block.owners].any()]

    def restricted(ratios: Array | float) -> tuple[Array, Array]:
        variances = Variances(1.0, ratios, np.array([_DIFFUSE]), everywhere=True)
        gram, log_det = table.filter_cells(cells, variances)
        log_det += eliminate_all(gram, table.own)
        squares, of_departures = table.filter_departures(variances)
        return np.where(lone, gram[:, -1, -1], squares), np.where(lone, log_det, of_departures)

    return own_noise(
        restricted,
        counts,
        pooled.gap if pooled else gap,
        (pooled.noise.mean, pooled.step) if pooled else None,
    )


def _first_values(block: Block) -> tuple[Array, Array]:
    """Each series' first value, and whether it has any."""
    seen = block.widened.seen
    return block.values[seen.argmax(axis=0), -1, np.arange(seen.shape[1])], seen.sum(axis=0) > 0


def _with_starts(table: SeriesTable, pooled: Pooled, given: PriorOptions) -> Pooled:
    """The laws of the walks' first values, by moments. They are widened where the series are few."""
    values, roles = [], []
    for block in table.about(pooled.fixed, 0.0):
        first, found = _first_values(block)
        values.append(first[found] / np.sqrt(np.maximum(block.roles[SIZE, found], 1)))
        roles.append(block.roles[:, found])
    first, role = np.concatenate(values), np.concatenate(roles, axis=1)
    free = (role[KIND] == MEAN) & (role[SPANNED] == BY_NONE)
    mean = (
        given.walk_mean if given.walk_mean is not None else float(first[free].mean()) if free.any() else 0.0
    )
    if given.walk_variance:
        return replace(pooled, start=mean, starts=np.array([given.walk_variance]))
    starts, least = np.zeros(KINDS + 1), 2 * pooled.noise.mean + pooled.step * pooled.gap
    for kind in range(KINDS):
        if (chosen := (role[KIND] == kind) & (role[SPANNED] != BY_OWN)).any():
            size = np.maximum(role[SIZE, chosen], 1).mean()
            spread = np.mean((first[chosen] - mean * (kind == MEAN)) ** 2) - pooled.noise.mean / size
            starts[kind] = max(spread, least / size) * (1 + 25 / chosen.sum() ** 2)
    squares = copies = 0.0
    for block in table.departures:
        first, found = _first_values(block)
        squares, copies = squares + first @ first, copies + block.roles[0] @ found
    starts[-1] = max(squares / max(copies, 1e-9) - pooled.noise.mean, pooled.noise.mean / 100)
    return replace(pooled, start=mean, starts=starts)


def _with_shifts(table: SeriesTable, pooled: Pooled, noise: Array | float, discounts: Array) -> Pooled:
    """The visit effects' variances, by the restricted likelihood on a grid and then a finer one."""
    cells = [block for block in table.about(pooled.fixed, pooled.start) if block.roles[SIZE].any()]
    counts = table.step_counts(cells)
    if not table.departures or not (counts > table.summaries["stepped"]).any():
        return pooled
    roles, shifts = np.concatenate([block.roles for block in cells], axis=1), np.zeros(KINDS)
    least = pooled.noise.mean / roles[SIZE].max() / 10
    most = max(
        float(np.max([np.ptp(block.values[:, -1]) for block in cells])) ** 2 / roles[SIZE].min(), 10 * least
    )

    def deviance(kind: int, shift: float) -> float:
        shifts[kind] = shift
        gram, log_det = table.filter_cells(
            cells, variances_of(replace(pooled, variances=shifts), noise, pooled.step)
        )
        return float(discounts @ (log_det + eliminate_all(gram, table.own) + gram[:, -1, -1]))

    for kind in np.unique(roles[KIND]).astype(int):
        grid = np.geomspace(least, most, 12)
        best = min(grid, key=partial(deviance, kind))
        shifts[kind] = min(
            [0, *best * (grid[1] / grid[0]) ** np.linspace(-0.8, 0.8, 13)], key=partial(deviance, kind)
        )
    return replace(pooled, variances=shifts, power=1.0)


def equal_noise_forms(table: SeriesTable, pooled: Pooled, noise: float, step: float) -> Forms:
    cells = table.about(np.zeros(table.fixed), pooled.start, with_fixed=True)
    variances = variances_of(pooled, noise, step)._replace(factor=1.0)
    return Forms(table.origin[:, : table.own], table.filter_cells(cells, variances)[0])


def _fixed_from_steps(table: SeriesTable) -> Array:
    """Gamma from the changes within subjects alone."""
    if not table.fixed:
        return np.zeros(0)
    cells = table.about(np.zeros(table.fixed), 0.0, with_fixed=True)
    gram = table.filter_cells(
        cells, Variances(1.0, 1 / table.visits.mean_gap(), np.array([_DIFFUSE]), everywhere=True)
    )[0]
    eliminate_all(gram, table.own)
    total = gram.sum(axis=0)[table.own :, table.own :]
    return generalised_inverse(total[:-1, :-1].copy())[0] @ total[:-1, -1]


def pool_walks(summaries: Summaries, cohort: Cohort, given: PriorOptions) -> Pooled:
    table = SeriesTable(summaries)
    fences = value_fences(visits := table.visits)
    sizes = table.spikes(within_reach(visits, fences), np.arange(len(table)))
    fences = with_residual_fence(visits, fences, sizes, lambda _: sizes)
    dispersion = common_dispersion(summaries["echoes"], cohort.discounts)
    table.screen(fences, dispersion, sizes)
    fixed, gap = _fixed_from_steps(table), visits.mean_gap()
    found = subjects_noise(table, table.about(fixed, fences.centre * (not table.fixed)), None)
    if found.noise <= ROUNDING * np.mean(visits.means[table.kept] ** 2):
        # Without steps only the differences between subjects show the units.
        stepped = table.step_counts(table.cells + table.departures).sum() > summaries["stepped"].sum()
        spread = np.var([visits.low[table.kept], visits.high[table.kept]])
        if stepped or not spread > ROUNDING * fences.centre**2:
            raise InputError(NO_NOISE)
        found = found._replace(noise=float(spread) / 3, step=float(spread) / 3 / gap)
    law = moment_law(found, cohort.discounts)
    noise = (
        law.variances(np.maximum(found.variances, 0) * found.freedom, found.freedom)
        if law.weight
        else law.mean
    )
    pooled = Pooled(
        law, law.weight > 0, law, fences, fixed=fixed, step=found.step, gap=gap, dispersion=dispersion
    )
    for _ in range(2 if table.fixed else 1):
        pooled = _with_shifts(table, _with_starts(table, pooled, given), noise, cohort.discounts)
        if table.fixed:
            pooled = cohort.with_fixed(pooled, equal_noise_forms(table, pooled, law.mean, pooled.step))
    return pooled
