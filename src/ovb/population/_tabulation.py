"""The rows of effects.csv and tests.csv, and warnings that name what is left out of them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from ovb.base._types import Array
from ovb.population._effects import ALL, Effect, JointTest
from ovb.population._population import PopulationFit
from ovb.population._sample import MAX_GROUPS, Groups, Sample, listed

_FEW_NESTS = 10  # with fewer, Student's t makes an interval over 15% wider than with many
# A factor's level or a spline's number in a column's name, as in C(site)[T.2]:time, but not a list in a call.
_LEVEL = re.compile(r"(\((?:[^()]|\([^()]*\))*\))|\[.*?\](?=:|$)")


def term_of(column: str) -> str:
    """The term of a formula to which a column of the design belongs."""
    return _LEVEL.sub(lambda match: match[1] or "", column)


def effect_rows(fit: PopulationFit, rows: Mapping[tuple[str, str], Array]) -> tuple[list[Effect], list[str]]:
    """The effects of the contrasts that have a standard error, and warnings that name the rest."""
    if not rows:
        return [], []
    found = fit.estimate(np.array(list(rows.values())))
    numbers = np.column_stack([found.value, found.se, *found.interval, found.p, found.df])
    effects = []
    lost: dict[tuple[str, str, bool], list[str]] = {}
    for (term, group), values in zip(rows, numbers.tolist(), strict=True):
        if np.isfinite(values).all():
            effects.append(Effect(term, group, *values))
            continue
        cause = "too few independent subjects inform it to give a standard error, or they all agree exactly"
        if np.isnan(values[0]):
            cause = "visits are too few there, or the term is constant or collinear with others"
        lost.setdefault((cause, group, term in fit.fixed), []).append(term)
    groups: dict[tuple[str, tuple[str, ...]], list[str]] = {}
    for (cause, group, _), terms in lost.items():
        groups.setdefault((cause, tuple(terms)), []).append(group)
    return effects, [
        f"no effect of {listed(terms)} is reported for {listed(names)}: {cause}"
        for (cause, terms), names in groups.items()
    ]


def _by_term(columns: Iterable[str]) -> dict[str, list[str]]:
    """The terms that have several columns."""
    terms: dict[str, list[str]] = {}
    for column in columns:
        terms.setdefault(term_of(column), []).append(column)
    return {term: members for term, members in terms.items() if len(members) > 1}


def joint_tests(fit: PopulationFit, effects: Sequence[Effect]) -> list[JointTest]:
    """Whether the groups differ in each own column and term, and whether each fixed term matters.

    Only the rows among `effects` take part, and a test for which the nests are too few is left out.
    """
    reported = {(row.term, row.group) for row in effects}
    tests: dict[str, list[Array]] = {}
    for column in fit.own:
        means = [fit.rows[column, name] for name in fit.groups if name and (column, name) in reported]
        tests[column] = [mean - means[0] for mean in means[1:]]
    for term, columns in _by_term(fit.own).items():
        tests[term] = [contrast for column in columns for contrast in tests[column]]
    for term, columns in _by_term(fit.fixed).items():
        tests[term] = [fit.rows[column, ALL] for column in columns if (column, ALL) in reported]
    found = (fit.joint_test(name, np.array(contrasts)) for name, contrasts in tests.items() if contrasts)
    return [test for test in found if test]


def design_warnings(fit: PopulationFit, sample: Sample, groups: Groups) -> list[str]:
    """What the study's groups and nests keep the effects from saying."""
    warnings = []
    if fit.confounding:
        columns = np.array(fit.fixed)[fit.confounding.columns]
        warnings.append(
            f"the data cannot tell {listed(columns)} of --fixed from the groups, so the groups' rows are not "
            "adjusted for that, nor the rows of 'all' for group"
        )
    if (count := len(set(groups))) > MAX_GROUPS:
        warnings.append(f"no effects are reported by group: there are {count:,} groups, over {MAX_GROUPS}")
    if sample.nest_count < min(_FEW_NESTS, len(sample)):
        warnings.append(
            f"--nested-in leaves only {sample.nest_count} independent unit(s), so intervals are wide or "
            "cannot be given. If the conclusions need hold only for these units, give their column to "
            "--fixed instead, as C(COLUMN)"
        )
    return warnings
