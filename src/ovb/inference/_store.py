"""The one store of what a fit has read, by subject. A subject that is read again replaces itself."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from ovb.base._options import FitOptions
from ovb.base._types import Array
from ovb.inference._reading import Roster
from ovb.models._model import Model, model_of
from ovb.models._summaries import Summaries, SummaryLog
from ovb.study._subject import Subject


@dataclass(eq=False)
class SummaryStore:
    """The roster names the subjects that have summaries, in their order, and then those that are held."""

    options: FitOptions
    roster: Roster = field(default_factory=Roster)
    held: list[Subject] = field(default_factory=list)  # whole subjects, until the warm-up is complete
    summaries: SummaryLog = field(default_factory=SummaryLog)

    def __post_init__(self) -> None:
        self.summaries.ragged = self.model.ragged
        if len(self.summaries):
            self._replace_summaries(self.model.upgraded(self.summaries.stacked()))

    @cached_property
    def model(self) -> Model:
        return model_of(self.options)

    def copied(self) -> Self:
        store = copy.copy(self)
        store.roster = copy.copy(self.roster)
        store.summaries = copy.copy(self.summaries)
        store.held = list(self.held)
        return store

    def _replace_summaries(self, summaries: Summaries | None) -> None:
        self.summaries = SummaryLog(self.summaries.ragged)
        if summaries is not None:
            self.summaries.extend(summaries)

    def keep(self, names: Sequence[str]) -> None:
        """Keep only these subjects, in this order, except that the held ones stay last."""
        if list(names) == list(self.roster.groups):
            return
        held = {subject.name: subject for subject in self.held}
        places = {name: place for place, name in enumerate(self.roster.groups)}
        summarised = [name for name in names if name not in held]
        rows = np.array([places[name] for name in summarised], np.int64)
        self._replace_summaries(self.summaries.stacked().take(rows) if summarised else None)
        self.held = [held[name] for name in names if name in held]
        order = [*summarised, *(name for name in names if name in held)]
        self.roster.groups = {name: self.roster.groups[name] for name in order}
        self.roster.nests = {name: self.roster.nests[name] for name in order if name in self.roster.nests}

    def regroup(self, name: str, group: str | None, nest: str | None) -> None:
        """No summary depends on a subject's group or nest."""
        self.roster.groups[name] = group
        self.roster.nests.pop(name, None)
        if nest is not None:
            self.roster.nests[name] = nest

    def widen(self, coefficients: tuple[str, ...], fixed: tuple[str, ...]) -> None:
        """Give the design more columns, which are zero for the subjects so far."""
        own_places = np.array([coefficients.index(name) for name in self.roster.coefficients], np.int64)
        fixed_places = np.array([fixed.index(name) for name in self.roster.fixed], np.int64)
        if len(self.summaries):
            places = np.append(own_places, len(coefficients) + fixed_places)
            stacked = self.summaries.stacked()
            self._replace_summaries(self.model.widened(stacked, places, len(coefficients), len(fixed)))
        self.held = [_widened(each, coefficients, own_places, fixed, fixed_places) for each in self.held]
        self.roster.coefficients = coefficients
        self.roster.fixed = fixed


def _widened(
    subject: Subject, names: tuple[str, ...], places: Array, fixed_names: tuple[str, ...], fixed_places: Array
) -> Subject:
    design = subject.design
    assert design is not None
    visits, labels, columns = design.table.shape  # voxel covariates follow these columns
    table = np.zeros((visits, labels, columns + len(names) - len(design.names)))
    table[..., places[:columns]] = design.table
    fixed = np.zeros((visits, labels, len(fixed_names))) if fixed_names else None
    if fixed is not None and design.fixed is not None:
        fixed[..., fixed_places] = design.fixed
    subject = copy.copy(subject)
    subject.design = replace(design, names=names, table=table, fixed_names=fixed_names, fixed=fixed)
    return subject
