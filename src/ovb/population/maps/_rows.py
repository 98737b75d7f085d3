"""The rows of effects.csv that get maps, as contrasts in the regression that is fitted at each location.

That regression has the parameters of the population's fit, less any whose columns the survey lacks.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ovb.base._errors import InputError
from ovb.base._types import Array
from ovb.models._quadratic import ORTHOGONAL, column_scales
from ovb.population._contrasts import Name, multiples_of
from ovb.population._effects import ALL, CONTRAST, Effect
from ovb.population._population import PopulationFit
from ovb.population._sample import Sample, listed
from ovb.population._tabulation import term_of
from ovb.population.maps._survey import Survey, Visits

_LISTED_TERMS = 20


class Nests:
    """The independent units, for arrays whose last axis is the visits. `numbers` has each subject's."""

    def __init__(self, visits: Visits, numbers: Array) -> None:
        self._visits = visits
        self._numbers = numbers
        self._alone = bool((numbers == np.arange(len(numbers))).all())
        self._order = np.argsort(numbers, kind="stable")
        self._members = Visits(np.bincount(numbers))

    def total(self, values: Array) -> Array:
        """Each nest's sum."""
        totals = self._visits.total(values)
        return totals if self._alone else self._members.total(totals[..., self._order])

    def repeat(self, values: Array) -> Array:
        """A nest's value at each of its visits."""
        return self._visits.repeat(values if self._alone else values[..., self._numbers])


class Row(NamedTuple):
    term: str
    group: str
    contrast: Array  # over the regression's parameters
    multiples: Array  # (g,) of the population's means, as in a `PopulationFit`'s contrast
    value: float  # for the whole image
    unmeasured: float  # the part of its variance that no nest's influence shows
    columns: Array  # the survey's own columns that it is about; none for a fixed term
    groups: Array  # (sets, G) the groups that it is about; each set must have enough subjects at a location


@dataclass(frozen=True, eq=False)
class Regression:
    """What all the locations share. Subjects are in the survey's order."""

    population: PopulationFit
    places: Array  # of the parameters among the population's
    sample: Sample
    visits: Visits
    nests: Nests
    strata: Array  # (nests, strata) indicators of the nests' groups; nests that span groups are one more
    influence: Array  # (parameters, nests) on the population's fit
    own: int

    @classmethod
    def of(cls, survey: Survey, population: PopulationFit, subjects: Sequence[str]) -> Regression:
        """`subjects` names the population's, in its order."""
        assert population.influence is not None
        fitted, influence = population.influence
        position = {name: place for place, name in enumerate(subjects)}
        order = np.array([position[name] for name in survey.names])
        # The nests are numbered as the survey first meets them.
        met = fitted.nests[order][np.sort(np.unique(fitted.nests[order], return_index=True)[1])]
        numbers = np.argsort(met)[fitted.nests[order]]
        sample = Sample(fitted.names, fitted.groups[order], numbers, fitted.weights[order])
        own = np.array([population.own.index(name) for name in survey.own], int)
        means = len(population.own) * np.arange(len(sample.names))[:, None] + own
        fixed = [population.shares.size + population.fixed.index(name) for name in survey.fixed]
        places = np.append(means, fixed).astype(int)
        strata = sample.nest_groups[:, None] == np.unique(sample.nest_groups)
        nests = Nests(survey.visits, numbers)
        return cls(
            population,
            places,
            sample,
            survey.visits,
            nests,
            strata * 1.0,
            influence[met][:, places].T,
            len(own),
        )

    @cached_property
    def members(self) -> Array:
        """(G, n) marks each group's subjects."""
        return np.arange(len(self.sample.names))[:, None] == self.sample.groups

    def design(self, columns: Array) -> Array:
        """(P, parameters, N), from the survey's (P, columns, N)."""
        by_group = [columns[:, : self.own] * members for members in self.visits.repeat(self.members)]
        return np.concatenate([*by_group, columns[:, self.own :]], axis=1)


def check_map_terms(wanted: Sequence[str], columns: Sequence[str]) -> None:
    """Refuse a name that is neither a column of the design nor a term of its formulas."""
    terms = dict.fromkeys(map(term_of, columns))
    if unknown := [name for name in wanted if name not in columns and name not in terms]:
        known = listed(terms, _LISTED_TERMS) or "none"
        raise InputError(f"--map-terms: the design has no term {listed(unknown)}; its terms are {known}")


def _groups_of(population: PopulationFit, name: Name) -> list[Array]:
    """`Row.groups` for a row of effects.csv."""
    term, group = name
    each = dict(zip(population.groups, np.eye(len(population.groups), dtype=bool), strict=True))
    if group in population.differences:
        return [each[member] for member in population.differences[group]]
    if group != ALL:
        return [each[group]]
    able = population.shares[:, population.own.index(term)] > 0 if term in population.own else np.zeros(1)
    return [able if able.any() else np.ones(len(each), bool)]


def mapped_rows(
    survey: Survey, regression: Regression, effects: Sequence[Effect], terms: Sequence[str]
) -> Iterator[Row]:
    """Those of the `effects` whose columns the survey has. Any `terms` narrow that, except for contrasts."""
    population = regression.population
    size = len(population.parameters)
    scales = column_scales(population.gram)
    for effect in effects:
        multiples = {(effect.term, effect.group): 1.0}
        if effect.group == CONTRAST and (effect.term, effect.group) not in population.rows:
            multiples = multiples_of(effect.term, population.rows)
        elif terms and not {effect.term, term_of(effect.term)} & set(terms):
            continue
        if not all(term in survey.own + survey.fixed for term, _ in multiples):
            continue
        whole = np.sum([multiple * population.rows[name] for name, multiple in multiples.items()], axis=0)
        weights = whole[:size]
        whitened = weights @ population.basis
        # A projection leaves rounding errors on columns that a location may lack.
        weights = weights * (np.abs(weights / scales) > ORTHOGONAL**1.5 * np.linalg.norm(weights / scales))
        yield Row(
            effect.term,
            effect.group,
            weights[regression.places],
            whole[size:],
            effect.estimate,
            float(whitened @ population.sandwich.alone @ whitened),
            np.array([survey.own.index(term) for term, _ in multiples if term in survey.own], int),
            np.unique([members for name in multiples for members in _groups_of(population, name)], axis=0),
        )
