"""Population effects: the rows of effects.csv, and each group's mean course.

They are averages over the subjects, so they take no notice of clusters and are not shrunk towards each other.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtr, stdtrit

from ovb.base._errors import InputError
from ovb.base._types import Array
from ovb.population._courses import course_designs
from ovb.population._gls import Fit, fit_groups
from ovb.population._identification import Contrasts
from ovb.population._regressions import Regressions
from ovb.population._sandwich import Estimates, Sandwich
from ovb.posterior._effects import Course, Effect

__all__ = [
    "Effects",
    "Regressions",
    "check_reference",
    "estimate_effects",
    "fixed_coefficients",
    "mean_effects",
]

ALL = "all"
MAX_GROUPS = 100  # the work grows with their square
_LISTED = 6  # names in one message

Groups = Sequence[str | None]


@dataclass(frozen=True, eq=False)
class Effects:
    rows: tuple[Effect, ...]
    warnings: tuple[str, ...]
    fixed: Array  # (f,) gamma; 0 for a column that is collinear with earlier ones
    fixed_cov: Array  # (f, f)
    means: dict[str, Array]  # "all" and each group -> (g,), NaN where not identified
    _names: Groups
    _by_group: Sandwich
    _dropped: Array  # (f,) the fixed columns that `_by_group` leaves out

    def courses(self, visits: Array, owners: Array) -> tuple[Course, ...]:
        """Each named group's fitted mean over time, or everyone's where there are no groups.

        Args:
            visits: (rows, 1 + q), each visit's time and then its mean design row.
            owners: (rows,) the subject of each.
        """
        fit, courses = self._by_group.fit, []
        g = len(fit.centre)
        for place, (name, subjects) in enumerate(zip(self._names, fit.members, strict=True)):
            if name is None and len(self._names) > 1:
                continue
            designs = course_designs(visits[np.isin(owners, subjects)])
            own = np.zeros((len(designs), len(self._names), g))
            own[:, place] = designs[:, 1 : 1 + g]
            found = self._by_group.estimate(Contrasts(own, designs[:, 1 + g :] * ~self._dropped))
            if (kept := np.isfinite(found.variance)).any():
                courses.append(
                    Course(name or ALL, designs[kept, 0], found.value[kept], _band(found)[:, kept])
                )
        return tuple(courses)


def _listed(names: Iterable[str]) -> str:
    quoted = [f"'{name}'" for name in names]
    return ", ".join(quoted[:_LISTED]) + (f" and {len(quoted) - _LISTED} more" if quoted[_LISTED:] else "")


def check_reference(groups: Groups, reference: str | None) -> None:
    names = sorted(name for name in set(groups) if name is not None)
    if reference is not None and reference not in names:
        known = f"the groups are {_listed(names)}" if names else "no subject has a group"
        raise InputError(f"the reference group '{reference}' is not in the study: {known}")


def _partition(groups: Groups) -> tuple[list[str | None], list[Array]]:
    """The groups in sorted order, with None last, and the subjects of each."""
    names = sorted(set(groups), key=lambda name: (name is None, name))
    if len(names) > MAX_GROUPS:
        return [None], [np.arange(len(groups))]
    places = {name: place for place, name in enumerate(names)}
    labels = np.fromiter(map(places.__getitem__, groups), np.int16, len(groups))
    return names, [np.flatnonzero(labels == place) for place in range(len(names))]


def _overall_fit(regressions: Regressions, members: list[Array]) -> tuple[Fit, Array]:
    """The fit that estimates the fixed terms, and (f,) those that cannot be told from the groups' means.

    Where there are any, that fit has no groups.
    """
    none = np.zeros(len(regressions.fixed), bool)
    fit = fit_groups(regressions, members, none)
    confounded = fit.identification.confounded() if len(none) and len(members) > 1 else none
    if confounded.any():
        fit = fit_groups(regressions, [np.arange(len(regressions))], none)
    return fit, confounded


def fixed_coefficients(regressions: Regressions, groups: Groups) -> Array:
    """`estimate_effects(...).fixed`, without the work on variances."""
    if not regressions.fixed:
        return np.zeros(0)
    return _overall_fit(regressions, _partition(groups)[1])[0].coefficients(0)[1]


def _band(found: Estimates) -> Array:
    half = stdtrit(found.freedom, 0.975) * np.sqrt(found.variance)
    return np.stack([found.value - half, found.value + half])


def _combined(sandwich: Sandwich, weights: Array) -> Estimates:
    """For each own coefficient j, the sum over groups k of weights[k, j] times the group's mean."""
    g, f = len(sandwich.fit.centre), len(sandwich.fit.regressions.fixed)
    weights = np.broadcast_to(weights, (len(weights), g))
    return sandwich.estimate(Contrasts(np.eye(g)[:, None, :] * weights, np.zeros((g, f))))


def _group_means(sandwich: Sandwich) -> list[Estimates]:
    return [_combined(sandwich, weights[:, None]) for weights in np.eye(len(sandwich.fit.members))]


def _population_mean(sandwich: Sandwich, means: list[Estimates]) -> Estimates:
    """The mean over the groups that identify each coefficient, weighted by their sizes.

    Those sizes would differ in another sample, so the scatter between the groups adds to the variance.
    """
    if len(means) == 1:
        return means[0]
    values = np.stack([each.value for each in means])
    sizes = np.isfinite(values) * np.array([len(subjects) for subjects in sandwich.fit.members])[:, None]
    total = np.maximum(sizes.sum(axis=0), 1)
    found = _combined(sandwich, sizes / total)
    between = np.nansum(sizes * (values - found.value) ** 2, axis=0) / total**2
    return Estimates(
        np.where(sizes.any(axis=0), found.value, np.nan), found.variance + between, found.freedom
    )


def _tabulate(blocks: list[tuple[str, tuple[str, ...], Estimates]]) -> tuple[list[Effect], list[str]]:
    """The rows that have a variance, and warnings that name the rest."""
    rows = []
    missing: dict[tuple[str, tuple[str, ...]], list[str]] = {}
    for group, terms, found in blocks:
        se = np.sqrt(found.variance)
        p = 2 * stdtr(found.freedom, -np.abs(found.value) / se)
        numbers = np.stack([found.value, se, *_band(found), p], axis=1)
        whole, identified = np.isfinite(numbers).all(axis=1), np.isfinite(found.value)
        rows += [Effect(terms[j], group, *numbers[j].tolist()) for j in np.flatnonzero(whole)]
        for cause, lost in (
            ("visits are too few there, or the term is constant or collinear with others", ~identified),
            ("too few subjects inform it to give a standard error", identified & ~whole),
        ):
            if lost.any():
                missing.setdefault((cause, tuple(terms[j] for j in np.flatnonzero(lost))), []).append(group)
    return rows, [
        f"no effect of {_listed(terms)} is reported for {_listed(groups)}: {cause}"
        for (cause, terms), groups in missing.items()
    ]


def estimate_effects(regressions: Regressions, groups: Groups, reference: str | None = None) -> Effects:
    """The population's means, the fixed terms, each group's means, and their differences from `reference`.

    Fixed terms are adjusted for group. If some are collinear with the groups, the rows of `all` come from a
    fit without groups, and the groups' rows from a fit without those terms.

    Raises:
        InputError: no subject is in the group `reference`.
    """
    check_reference(groups, reference)
    names, members = _partition(groups)
    own, fixed = regressions.own, regressions.fixed
    fit, dropped = _overall_fit(regressions, members)
    overall = by_group = Sandwich(fit)
    overall_means = means = _group_means(overall)
    if dropped.any():
        by_group = Sandwich(fit_groups(regressions, members, dropped))
        means = _group_means(by_group)
    named = {name: means[place] for place, name in enumerate(names) if name is not None}
    found = {ALL: _population_mean(overall, overall_means)} | named
    each_fixed = Contrasts(np.zeros((len(fixed), len(overall_means), len(own))), np.eye(len(fixed)))
    blocks = [(ALL, own, found[ALL]), (ALL, fixed, overall.estimate(each_fixed))]
    blocks += [(name, own, estimates) for name, estimates in named.items()]
    if named:
        base, unit = names.index(reference or names[0]), np.eye(len(names))[:, :, None]
        blocks += [
            (f"{name} - {names[base]}", own, _combined(by_group, unit[place] - unit[base]))
            for place, name in enumerate(named)
            if place != base
        ]
    rows, warnings = _tabulate(blocks)
    if dropped.any():
        warnings.append(
            f"the data cannot tell {_listed(np.array(fixed)[dropped])} of --fixed from the groups, so the "
            "groups' rows are not adjusted for that, nor the rows of 'all' for group"
        )
    if not named and (count := len(set(groups))) > MAX_GROUPS:
        warnings.append(f"no effects are reported by group: there are {count:,} groups, over {MAX_GROUPS}")
    return Effects(
        rows=tuple(rows),
        warnings=tuple(warnings),
        fixed=overall.fit.coefficients(0)[1],
        fixed_cov=overall.fixed_cov(),
        means={name: estimates.value for name, estimates in found.items()},
        _names=names,
        _by_group=by_group,
        _dropped=dropped,
    )


def mean_effects(
    term: str, values: Array, groups: Groups, reference: str | None = None
) -> tuple[tuple[Effect, ...], tuple[str, ...]]:
    """Rows and warnings for the mean of one value for each subject. A NaN leaves its subject out."""
    seen = np.isfinite(values)
    origin, precision = np.where(seen, values, 0.0)[:, None], seen[:, None, None].astype(float)
    effects = estimate_effects(Regressions((term,), (), origin, precision, 0 * origin), groups, reference)
    return effects.rows, effects.warnings
