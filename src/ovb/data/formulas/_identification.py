"""Whether the subjects' rows can identify their design, said before a fit starts and with the fix."""

from __future__ import annotations

import shlex
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ovb.base._errors import SATURATED, InputError
from ovb.base._types import Array
from ovb.data.formulas._columns import Columns
from ovb.data.formulas._formula import DesignFormula
from ovb.data.tables._times import TimeReader

_COLLINEAR = 1e-6  # a design's least singular value, below which its normal equations keep too few digits
_MOST_TIMES = 50  # in a default design, where each subject has few of them


def _row_space(design: Array, tolerance: float = 1e-11) -> Array:
    """An orthonormal basis, in rows, for the row space of a design whose columns are scaled alike."""
    largest = np.abs(design).max(axis=0, initial=0)
    _, singular, basis = np.linalg.svd(design / np.where(largest > 0, largest, 1), full_matrices=False)
    return basis[singular > tolerance * np.sqrt(len(design))]


def _unidentified(columns: Columns, subjects: Iterable[Array], tolerance: float = 1e-11) -> list[str]:
    """The coefficients that none of the subjects, given by their distinct rows, can tell from the others."""
    pending = np.ones(len(columns.names), bool)
    for ids in subjects if columns.names else ():
        # A coefficient is identified where its unit vector lies in the row space.
        pending &= (_row_space(columns.own[ids], tolerance) ** 2).sum(axis=0) < 1 - 1e-9
        if not pending.any():
            break
    return [name for name, lacking in zip(columns.names, pending, strict=True) if lacking]


@dataclass(frozen=True)
class Identification:
    path: Path
    own: DesignFormula
    fixed: DesignFormula | None
    clock: TimeReader
    visits: int  # the most that a subject has
    by_label: bool  # whether the design varies with the label image
    gaps: str  # the note on rows that lack a covariate, if there are such

    def _trend(self, spare: int = 0) -> str:
        """The option for a line in time if some subject has `spare` visits more than it needs, or a level."""
        line = self.visits >= 2 + spare and not self.clock.timeline.labels
        formulas = ("0 + C(label)", "0 + C(label) + C(label):time") if self.by_label else ("1", "1 + time")
        return f"--formula '{formulas[line]}'"

    def irregular(self, times: Array) -> list[str]:
        """A coefficient for each of the visits' `times` is the default, so subjects must share them."""
        shared = np.bincount(pd.factorize(times)[0])
        if len(shared) <= 2 * self.visits:
            return []
        dated = self.clock.calendar and self.visits > 1
        message = (
            "the default design has a coefficient for each time, but the subjects do not share their times: "
            f"there are {len(shared):,}, and no subject has more than {self.visits}. Give a design, such as "
            f"{self._trend()}{' --time-origin subject' if dated else ''}"
        )
        if np.median(shared) < 2 or len(shared) > max(4 * self.visits, _MOST_TIMES):
            raise InputError(f"{self.path}: {message}")
        return [message]

    def _traits(self, variables: Mapping[str, Any], subjects: Array) -> set[str]:
        """The variables of the subjects' own design that are constant within each subject."""
        traits = set()
        for name in self.own.variables & variables.keys():
            values = getattr(variables[name], "codes", variables[name])
            own = np.empty(subjects.max() + 1, values.dtype)
            own[subjects] = values
            traits |= {name} if (own[subjects] == values).all() else set()
        return traits

    def require(
        self,
        columns: Columns,
        ids: Callable[[], Iterable[Array]],
        variables: Mapping[str, Any],
        subjects: Array,
    ) -> None:
        """Refuse a coefficient that no subject identifies.

        Args:
            ids: gives the distinct rows of each subject, or of one for each pattern.
            variables, subjects: each row's values, and its subject.
        """
        traits = set()
        if names := _unidentified(columns, ids()):
            traits = self._traits(variables, subjects)
        elif not (self.clock.far and (names := _unidentified(columns, ids(), _COLLINEAR))):
            return
        fix = "Its columns must vary independently within a subject, so take out a term"
        splines = [one.text for one in self.own.factors if one.functions & {"cr", "cs", "cc"}]
        if self.gaps and self.visits < len(columns.names) and (self.visits == 1 or not traits):
            fix = f"Too few visits remain, since ovb {self.gaps}"
        elif traits:
            own, shared = self.own.split(traits)
            shared += f" + {self.fixed.text}" if self.fixed else ""
            fix = (
                f"{' and '.join(sorted(traits))} is constant within each subject. To estimate an effect "
                f"that all share, give --formula {shlex.quote(own)} --fixed {shlex.quote(shared)}; to "
                "compare groups, use the column 'group'"
            )
        elif splines and "Intercept" in names and "constraints" not in splines[0]:
            fix = f"The spline holds a constant already, so write {splines[0][:-1]}, constraints='center')"
        elif self.clock.far:
            fix = "The times lie too far from zero; give --time-origin subject, or a number to count from"
        raise InputError(
            f"{self.path}: no subject can identify {', '.join(names[:6])} in the design {self.own.text!r}, "
            f"whose coefficients are each subject's own. {fix}"
        )

    def saturated(self, columns: Columns, ids: Iterable[Array]) -> list[str]:
        """`ids` gives, for each subject, the distinct row of each of its values."""
        if any(len(_row_space(columns.own[own])) < len(own) for own in ids):
            return []
        fix = f"give a smaller design than {self.own.text!r}, such as {self._trend(1)}"
        if self.visits == 1:
            fix = "that needs repeated values"
        elif (self.visits == 2 or self.clock.timeline.labels) and not self.fixed:
            fix += " --fixed 'C(time)'"
        return [f"{SATURATED}; {fix}"]
