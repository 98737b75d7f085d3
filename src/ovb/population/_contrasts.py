"""Contrasts that a user writes: sums of multiples of the rows of effects.csv.

    sum     = product {("+" | "-") product}
    product = factor {("*" | "/") factor}
    factor  = ("+" | "-") factor | row | number | "(" sum ")"
    row     = TERM ["@" GROUP]

A name is the longest of the study's names that stands there, or anything in backticks. No code is run.
"""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Sequence
from typing import NoReturn

import numpy as np

from ovb.base._errors import InputError
from ovb.base._types import Array
from ovb.population._effects import ALL, CONTRAST, LOG_THETA, Effect, JointTest
from ovb.population._population import PopulationFit
from ovb.population._sample import Groups, listed
from ovb.population._tabulation import effect_rows

Name = tuple[str, str]  # a row's term and group
Sum = dict[Name, float]  # the multiple of each row

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_QUOTED = re.compile(r"`([^`]*)`")
_ENDS_A_NAME = re.compile(r"\s*([-+*/@)]|$)")
_UNKNOWN_NAME = re.compile(r"(?:[^-+*/@()\[\]]|\([^()]*\)|\[[^\]]*\])+")
_LISTED_ROWS = 40


def _written(name: Name) -> str:
    term, group = name
    return term if group == ALL else f"{term}@`{group}`" if " - " in group else f"{term}@{group}"


class _Parser:
    """Recursive descent. A value is a number, or a sum of rows."""

    def __init__(self, text: str, names: Collection[Name]) -> None:
        self._text = text
        self._at = 0
        self._terms = {term for term, _ in names}
        self._groups = {group for _, group in names if not self._is_difference(group, names)}

    @staticmethod
    def _is_difference(group: str, names: Collection[Name]) -> bool:
        """B - A needs its backticks, or time@B - A could be either."""
        first, dash, _ = group.partition(" - ")
        return bool(dash) and any(first == other for _, other in names)

    def _refuse(self, cause: str) -> NoReturn:
        raise InputError(
            f"contrast {self._text!r}: {cause}. Write a sum of multiples of rows, such as 'time@B - time@A'"
        )

    def _next(self) -> str:
        self._at = len(self._text) - len(self._text[self._at :].lstrip())
        return self._text[self._at : self._at + 1]

    def _take(self, symbols: str) -> str:
        """The next character, if it is one of these."""
        symbol = self._next()
        if not symbol or symbol not in symbols:
            return ""
        self._at += 1
        return symbol

    def _match(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        self._next()
        if match := pattern.match(self._text, self._at):
            self._at = match.end()
        return match

    def _known(self, names: Collection[str]) -> str | None:
        if quoted := self._match(_QUOTED):
            return quoted[1]
        for name in sorted(names, key=len, reverse=True):
            end = self._at + len(name)
            if self._text.startswith(name, self._at) and _ENDS_A_NAME.match(self._text, end):
                self._at = end
                return name
        return None

    def _unknown(self, what: str) -> str:
        if match := self._match(_UNKNOWN_NAME):
            return match[0].strip()
        self._refuse(f"expected {what} at character {self._at + 1}")

    def _factor(self) -> float | Sum:
        if sign := self._take("+-"):
            return self._times(self._factor(), -1.0 if sign == "-" else 1.0)
        if (term := self._known(self._terms)) is None:
            if number := self._match(_NUMBER):
                return float(number[0])
            if self._take("("):
                inner = self._sum()
                return inner if self._take(")") else self._refuse("a bracket is not closed")
            term = self._unknown("a row or a number")
        if self._take("@"):
            return {(term, self._known(self._groups) or self._unknown("a group")): 1.0}
        if term not in self._terms and "@" in term:  # the backticks hold the whole row
            term, _, group = term.rpartition("@")
            return {(term, group): 1.0}
        return {(term, ALL): 1.0}

    def _times(self, first: float | Sum, second: float | Sum) -> float | Sum:
        if isinstance(second, dict):
            return (
                self._refuse("rows cannot multiply")
                if isinstance(first, dict)
                else self._times(second, first)
            )
        if isinstance(first, dict):
            return {name: multiple * second for name, multiple in first.items()}
        return first * second

    def _product(self) -> float | Sum:
        value = self._factor()
        while operator := self._take("*/"):
            other = self._factor()
            if operator == "/":
                if isinstance(other, dict) or not other:
                    self._refuse("only a number other than 0 can divide")
                other = 1 / other
            value = self._times(value, other)
        return value

    def _sum(self) -> float | Sum:
        value = self._product()
        while operator := self._take("+-"):
            other = self._times(self._product(), -1.0 if operator == "-" else 1.0)
            if isinstance(value, dict) and isinstance(other, dict):
                value |= {name: value.get(name, 0.0) + multiple for name, multiple in other.items()}
            elif isinstance(value, dict) or isinstance(other, dict):
                self._refuse("a number cannot be added to a row")
            else:
                value += other
        return value

    def parse(self) -> Sum:
        try:
            value = self._sum()
        except RecursionError:
            self._refuse("it is nested too deeply")
        if self._next():
            self._refuse(f"expected +, -, * or / at character {self._at + 1}")
        if not isinstance(value, dict) or not any(value.values()):
            self._refuse("it holds no row")
        if not all(math.isfinite(multiple * multiple) for multiple in value.values()):
            self._refuse("a multiple is too large")
        return value


def multiples_of(expression: str, names: Collection[Name]) -> Sum:
    """The rows that the expression sums. They need not be among the `names` that help to read it."""
    return _Parser(expression, names).parse()


def _not_rows(expression: str, absent: Sequence[Name], names: Collection[Name]) -> InputError:
    return InputError(
        f"contrast {expression!r}: there is no row {listed(map(_written, absent))}. "
        f"The rows are {listed(map(_written, names), _LISTED_ROWS) or 'none'}"
    )


def check_contrasts(
    expressions: Sequence[str], own: Sequence[str], fixed: Sequence[str], groups: Groups
) -> None:
    """Before a fit, refuse an expression that is malformed or names what cannot become a row."""
    if not expressions:
        return
    named = sorted({group for group in groups if group is not None})
    names = [(term, group) for group in (ALL, *named) for term in own] + [(term, ALL) for term in fixed]
    for expression in expressions:
        # Only the fit knows its reference group's differences.
        rows = [name for name in multiples_of(expression, names) if " - " not in name[1]]
        if absent := [name for name in rows if name not in names]:
            raise _not_rows(expression, absent, names)


def _reported(fits: Sequence[PopulationFit]) -> list[Name]:
    return [(row.term, row.group) for fit in fits for row in effect_rows(fit, fit.rows)[0]]


def contrast_of(expression: str, fits: Sequence[PopulationFit]) -> tuple[PopulationFit, Array]:
    """The fit whose rows the expression sums, and its contrast there.

    Raises:
        InputError: it is malformed, or names a row that effects.csv lacks.
    """
    homes = {name: fit for fit in fits for name in fit.rows}
    multiples = multiples_of(expression, homes)
    absent = [
        name
        for name in multiples
        if name not in homes or not effect_rows(homes[name], {name: homes[name].rows[name]})[0]
    ]
    if absent:
        raise _not_rows(expression, absent, _reported(fits))
    fit, *others = {homes[name] for name in multiples}
    if others:
        raise InputError(f"contrast {expression!r}: {LOG_THETA} cannot be combined with other terms")
    return fit, np.sum([multiple * fit.rows[name] for name, multiple in multiples.items()], axis=0)


def contrast_effects(expressions: Sequence[str], fits: Sequence[PopulationFit]) -> list[Effect]:
    """A row of effects.csv for each distinct expression."""
    effects = []
    for expression in dict.fromkeys(expressions):
        fit, contrast = contrast_of(expression, fits)
        if not (found := effect_rows(fit, {(expression, CONTRAST): contrast})[0]):
            raise InputError(
                f"contrast {expression!r}: its rows cancel, or too few subjects inform it to give a standard "
                f"error. The rows are {listed(map(_written, _reported(fits)), _LISTED_ROWS)}"
            )
        effects += found
    return effects


def contrast_test(expressions: Sequence[str], fits: Sequence[PopulationFit]) -> JointTest:
    """The test that all the expressions are 0."""
    contrast_effects(expressions, fits)  # each must stand on its own
    homes, contrasts = zip(*(contrast_of(expression, fits) for expression in expressions), strict=True)
    if len(set(homes)) > 1:
        raise InputError(f"{LOG_THETA} cannot be tested jointly with other terms")
    if (test := homes[0].joint_test("; ".join(expressions), np.array(contrasts))) is None:
        raise InputError(
            f"there are too few independent subjects to test these {len(contrasts)} contrasts jointly; "
            "test fewer"
        )
    return test
