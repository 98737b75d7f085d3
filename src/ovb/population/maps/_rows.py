"""The rows of effects.csv, as contrasts in a regression with a mean for each group.

Its parameters are each group's g own coefficients, group after group, and then the fixed ones.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ovb.base._types import Array
from ovb.population._identification import Contrasts, Identification, identify
from ovb.population._population import ALL, MAX_GROUPS, check_reference
from ovb.population._regressions import Regressions
from ovb.population.maps._survey import Survey, Visits


class Row(NamedTuple):
    term: str
    group: str
    contrast: Array  # over the parameters
    column: int | None  # the own coefficient, or None for a fixed term
    members: Array  # (sets, n) the subjects that the row is about; each set must have enough at a location


@dataclass(frozen=True, eq=False)
class Regression:
    groups: Array  # (groups, n) bool
    own: int
    fixed: Array  # the places of its fixed columns in the survey's design
    rows: tuple[Row, ...] = ()

    @property
    def size(self) -> int:
        return len(self.groups) * self.own + len(self.fixed)

    def design(self, columns: Array, visits: Visits) -> Array:
        """(P, parameters, N), from the survey's (P, columns, N)."""
        by_group = [columns[:, : self.own] * members for members in visits.repeat(self.groups)]
        return np.concatenate([*by_group, columns[:, self.fixed]], axis=1)


def _identification(survey: Survey, groups: Array, dropped: Array) -> Identification:
    """Over the whole study. Voxel covariates are taken to be identified, until a location shows otherwise."""
    g, q = len(survey.own), len(survey.own) + len(survey.fixed)
    tabled = np.r_[: survey.table.shape[1] - len(survey.fixed), g:q]
    rows_of_visit = np.diff(survey.table_rows, append=len(survey.table))
    grams = np.tile(np.eye(q), (len(groups), 1, 1))
    for gram, members in zip(grams, survey.visits.repeat(groups), strict=True):
        rows = survey.table[members.repeat(rows_of_visit)]
        gram[np.ix_(tabled, tabled)] = rows.T @ rows
    pooled = Regressions(
        survey.own, survey.fixed, np.zeros((len(grams), g)), grams, np.zeros((len(grams), q))
    )
    return identify(pooled, list(np.arange(len(grams))[:, None]), dropped)


class _Rows:
    """Makes the rows that one regression identifies."""

    def __init__(self, survey: Survey, groups: Array, dropped: Array) -> None:
        self._survey, self._groups, self._dropped = survey, groups, dropped
        self._known = _identification(survey, groups, dropped)
        self._own, self._fixed = np.eye(len(survey.own)), np.eye(len(survey.fixed))
        self.regression = Regression(groups, len(survey.own), len(survey.own) + np.flatnonzero(~dropped))

    def _contrast(self, own: Array, fixed: Array) -> Array | None:
        identified = self._known.identifies(Contrasts(own[None], fixed[None]))[0]
        return np.concatenate([own.ravel(), fixed[~self._dropped]]) if identified else None

    def _mean(self, weights: Array, column: int) -> Array | None:
        return self._contrast(np.outer(weights, self._own[column]), np.zeros(len(self._fixed)))

    def of_population(self) -> Iterator[Row]:
        """The groups that identify a coefficient, weighted by their sizes; then the fixed terms."""
        groups = self._groups
        for column, term in enumerate(self._survey.own):
            able = np.array([self._mean(one, column) is not None for one in np.eye(len(groups))])
            sizes = able * groups.sum(axis=1)
            if able.any() and (contrast := self._mean(sizes / sizes.sum(), column)) is not None:
                yield Row(term, ALL, contrast, column, (able @ groups)[None])
        for term, one in zip(self._survey.fixed, self._fixed, strict=True):
            if (contrast := self._contrast(np.zeros((len(groups), len(self._own))), one)) is not None:
                yield Row(term, ALL, contrast, None, np.ones((1, groups.shape[1]), bool))

    def of_groups(self, names: list[str], reference: str | None) -> Iterator[Row]:
        """Each named group, and then its difference from the reference."""
        weights = dict(zip(names, np.eye(len(self._groups)), strict=False))
        base = reference or next(iter(names), "")
        differences = [(f"{name} - {base}", weights[name] - weights[base]) for name in names if name != base]
        for label, each in [*weights.items(), *differences]:
            for column, term in enumerate(self._survey.own):
                if (contrast := self._mean(each, column)) is not None:
                    yield Row(term, label, contrast, column, self._groups[each != 0])


def regressions(survey: Survey, reference: str | None) -> list[Regression]:
    """One regression; or, as in effects.csv, two where fixed terms are collinear with the groups."""
    check_reference(survey.groups, reference)
    if not survey.own and not survey.fixed:
        return []
    levels = sorted(set(survey.groups), key=lambda name: (name is None, name))
    everyone, none = np.ones((1, len(survey.groups)), bool), np.zeros(len(survey.fixed), bool)
    names, groups = [], everyone
    if len(levels) <= MAX_GROUPS:
        names = [name for name in levels if name is not None]
        groups = np.array([[group == level for group in survey.groups] for level in levels])
    dropped = _identification(survey, groups, none).confounded() if len(groups) > 1 else none
    by_group = _Rows(survey, groups, dropped)
    rows = tuple(by_group.of_groups(names, reference))
    if not dropped.any():
        return [replace(by_group.regression, rows=(*by_group.of_population(), *rows))]
    overall = _Rows(survey, everyone, none)
    return [
        replace(overall.regression, rows=tuple(overall.of_population())),
        replace(by_group.regression, rows=rows),
    ]
