"""Mean courses over time: the fitted ones, at fixed covariates, and those that were observed.

Only the design's rows are known here, not its formula, so each column is classed by how it behaves. It may
be a function of time, such as a spline, or a subject's own multiple of one, such as age:time. Any other is a
covariate. A course holds the covariates and the multiples at their means over the subjects.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ovb.base._types import Array
from ovb.models._quadratic import COLLINEAR
from ovb.population._effects import ALL, Course
from ovb.population._population import PopulationFit
from ovb.population._sample import Sample, listed

_MAX_TIMES = 24
_BINS = 12
_ENOUGH = 5  # subjects for a point of an observed course; the band of fewer would dwarf the rest
# A column follows a rule that leaves less than this share of its variation. It is not 0, since the mean row
# of a visit also moves with the visit's gaps.
_UNEXPLAINED = 0.1
_RUNS_WITH_TIME = 0.5  # the share of a covariate's variation within subjects that a line in time explains


class MeanDesign(NamedTuple):
    """The design of a subject with the mean covariates."""

    times: Array
    rows: Array  # (times, q)
    with_time: Array  # (q,) marks the covariates that grow with time in every subject, as age does


def _roughness(times: Array, rows: Array) -> tuple[Array, bool]:
    """(q,) the share of each column's variance that lies between visits at equal times, and True.

    Where few visits share a time, it is that between the nearest times, and False.
    """
    order = np.argsort(times, kind="stable")
    steps = np.diff(rows[order], axis=0)
    tied = np.diff(times[order]) == 0
    if shared := bool(2 * np.count_nonzero(tied) >= len(tied)):
        steps = steps[tied]
    variances = 2 * len(steps) * rows.var(axis=0)
    return (steps**2).sum(axis=0) / np.where(variances > 0, variances, 1), shared


def _grid(times: Array) -> Array:
    """All the distinct times, or the nearest to some that are equally spaced."""
    distinct = np.unique(times)
    if len(distinct) <= _MAX_TIMES:
        return distinct
    wanted = np.linspace(distinct[0], distinct[-1], _MAX_TIMES)
    return np.unique(distinct[np.searchsorted((distinct[1:] + distinct[:-1]) / 2, wanted)])


def _multiples(column: Array, shape: Array, starts: Array) -> tuple[Array, float]:
    """Each subject's least-squares multiple of `shape`, NaN where that is all 0, and the squares left."""
    squares = np.add.reduceat(shape**2, starts)
    multiples = np.add.reduceat(shape * column, starts) / np.where(squares > 0, squares, np.nan)
    fitted = np.repeat(np.nan_to_num(multiples), np.diff(starts, append=len(column))) * shape
    return multiples, float(np.sum((column - fitted) ** 2))


def _as_product(column: Array, shapes: list[Array], starts: Array, traits: Array) -> tuple[int, float, bool]:
    """The shape of which each subject has a multiple, or -1; the mean multiple; and whether that is a trait.

    A trait's mean also counts the subjects who were never seen where the shape is other than 0.
    """
    variation = _multiples(column, np.ones(len(column)), starts)[1]
    for place, shape in enumerate(shapes):
        multiples, left = _multiples(column, shape, starts)
        if left < _UNEXPLAINED**2 * variation:
            known = np.isfinite(multiples)
            same = np.isclose(traits[known], multiples[known, None]).all(axis=0)
            mean = traits[:, same.argmax()].mean() if same.any() else multiples[known].mean()
            return place, float(mean), bool(same.any())
    return -1, 0.0, False


def mean_design(times: Array, rows: Array, owners: Array) -> MeanDesign:
    """From each visit's time, mean row of the design and subject. A subject's visits are side by side."""
    starts = np.flatnonzero(np.diff(owners, prepend=-1))
    counts = np.diff(starts, append=len(owners))
    means = np.add.reduceat(rows, starts) / counts[:, None]
    within = rows - np.repeat(means, counts, axis=0)
    variation = np.sum(within**2, axis=0)
    varies = variation > COLLINEAR * np.sum(rows**2, axis=0)
    elapsed = times - np.repeat(np.add.reduceat(times, starts) / counts, counts)
    with_time = varies & ((elapsed @ within) ** 2 > _RUNS_WITH_TIME * (elapsed @ elapsed) * variation)
    grid = _grid(times)
    at_grid = times == grid[:, None]
    averaging = at_grid / at_grid.sum(axis=1, keepdims=True)
    design = np.tile(means.mean(axis=0), (len(grid), 1))
    roughness, tied = _roughness(times, rows)
    shapes = [times]
    for column in sorted(np.flatnonzero(varies), key=roughness.__getitem__):
        smooth = roughness[column] <= _UNEXPLAINED
        inexact = tied and roughness[column] > COLLINEAR
        place, multiple, of_trait = -1, 0.0, False
        if inexact or not tied:
            place, multiple, of_trait = _as_product(rows[:, column], shapes, starts, means[:, ~varies])
        # Subjects with few visits fit any smooth column by a multiple, so that alone does not count.
        if place >= 0 and (of_trait or inexact or not smooth):
            design[:, column] = multiple * averaging @ shapes[place]
            with_time[column] = False
        elif smooth and not (inexact and with_time[column] and len(shapes) > 1):
            design[:, column] = averaging @ rows[:, column]
            shapes.append(rows[:, column])
            with_time[column] = False
    follows_time = np.ptp(design, axis=0).any()
    return MeanDesign(grid, design, with_time & follows_time)


def time_warnings(fit: PopulationFit, design: MeanDesign) -> list[str]:
    """A covariate that runs with time takes part of the slope, which few users intend."""
    names = np.array(fit.fixed)[design.with_time[len(fit.own) :]]
    if not len(names):
        return []
    return [
        f"{listed(names)} of --fixed runs with time within subjects, as age at the visit does. It takes part "
        "of their change, so the rows of time are not the rate at which they change. For that, give its "
        "value at the first visit instead"
    ]


def fitted_courses(fit: PopulationFit, design: MeanDesign, times: Array, groups: Array) -> tuple[Course, ...]:
    """Each named group's mean, or everyone's, over the span of its visits' `times`. `groups` are theirs."""
    courses = []
    for place, name in enumerate(fit.groups):
        own = times[groups == place]
        if not len(own) or (name is None and len(fit.groups) > 1):
            continue
        found = fit.estimate(design.rows @ fit.design_map(name))
        drawn = np.isfinite(found.se) & (own.min() <= design.times) & (design.times <= own.max())
        if drawn.any():
            courses.append(
                Course(name or ALL, design.times[drawn], found.value[drawn], found.interval[:, drawn])
            )
    return tuple(courses)


def _bins(times: Array) -> Array:
    """A bin for each distinct time; where they are many, equal bins, and the first and last time alone."""
    starts = np.unique(times)
    if len(starts) > _MAX_TIMES:
        starts = np.append(starts[0], np.linspace(starts[1], starts[-1], _BINS + 1))
    return np.searchsorted(starts, times, side="right") - 1


def _observed_course(name: str, times: Array, values: Array, nests: Array, weights: Array) -> Course | None:
    """The weighted mean of the visits' `values` by time, with the nests as the replicates."""
    bins = _bins(times)
    least = np.clip((len(np.unique(nests)) - 1) / 2, 2, _ENOUGH)
    points = []
    for place in np.unique(bins):
        inside = bins == place
        _, members, visits = np.unique(nests[inside], return_inverse=True, return_counts=True)
        means = np.bincount(members, values[inside]) / visits
        shares = np.bincount(members, weights[inside]) / visits
        shares /= shares.sum()
        count = 1 / (shares @ shares)  # Kish's effective number
        if count > least - 1e-9:
            mean = shares @ means
            half = stdtrit(count - 1, 0.975) * np.sqrt(shares @ (means - mean) ** 2 / (count - 1))
            points.append((times[inside].mean(), mean, mean - half, mean + half))
    table = np.array(points).T
    return Course(name, table[0], table[1], table[2:]) if points else None


def observed_courses(times: Array, values: Array, owners: Array, sample: Sample) -> tuple[Course, ...]:
    """The course of each named group, or else of everyone. `owners` are the visits' subjects."""
    courses: list[Course | None] = []
    for place, name in enumerate(sample.names):
        own = (sample.groups[owners] == place) & (sample.weights[owners] > 0)
        if own.any() and (name is not None or len(sample.names) == 1):
            subjects = owners[own]
            courses.append(
                _observed_course(
                    name or ALL, times[own], values[own], sample.nests[subjects], sample.weights[subjects]
                )
            )
    return tuple(filter(None, courses))
