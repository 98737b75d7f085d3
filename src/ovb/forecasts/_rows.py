"""New rows, read so that they get the columns of a finished fit."""

from __future__ import annotations

import re
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd

from ovb._estimator import OnlineVB
from ovb._reading import open_study
from ovb.base._errors import InputError
from ovb.data._base import Study
from ovb.data._names import listed
from ovb.data._options import DataOptions
from ovb.data._recipe import Recipe
from ovb.data.formulas._formula import DesignFormula
from ovb.data.tables._times import Timeline
from ovb.data.tables._values import plain_number

_LEARNED = "what the formula learned from the rows"  # a key of `Study.identity`


def open_like(estimator: OnlineVB, data: Path | pd.DataFrame, options: DataOptions) -> Study:
    """DATA with its empty rows, under the fit's formulas, levels and time origin."""
    posterior, recipe = estimator.posterior_, estimator._extras.get("recipe")
    if recipe is None:
        study = _open_without_recipe(estimator, data, options)
    else:
        study = open_study(data, posterior.model, options, recipe=recipe, keep_unobserved=True)
    known = sorted(set(posterior.groups) - {None}, key=str)
    for name, group in zip(study.names, study.groups, strict=True):
        if known and group is not None and group not in known:
            raise InputError(
                f"{study.path}: the group {group!r} of subject {name!r} is new to the fit, which has "
                f"{listed(known)}; leave it blank to forecast from the whole population"
            )
    return study


def _open_without_recipe(estimator: OnlineVB, data: Path | pd.DataFrame, options: DataOptions) -> Study:
    """For a fit of format 1, which kept its formula and the names of its columns, but not their levels.

    The names give the levels of a factor that has a column for each. What else the formula learns, it learns
    again from DATA, and the columns must then come out as the fit's.
    """
    posterior, identity = estimator.posterior_, estimator._identity
    if "formula" not in identity:
        raise InputError(
            "the fit was made from arrays, so it has no formula for a table's rows; "
            "call its `forecast` with an ovb.Subject, or fit a study from `read_study`"
        )
    formula = DesignFormula(f"0 + {identity['formula']}")  # it lists the terms, an intercept too
    design = {
        key: value for key, value in identity.items() if key in ("voxel_covariates", "neighbours", "decay")
    }
    own = {"levels": _levels_in(posterior.coefficients), "transforms": {}}

    def opened(timeline: Timeline) -> Study:
        afresh: Any = dict.fromkeys(formula.variables)
        columns = {"own": own, "fixed_names": []}
        recipe = Recipe.of(DataOptions.parse(design), formula.text, timeline, afresh, columns)
        return open_study(data, posterior.model, options, recipe=asdict(recipe), keep_unobserved=True)

    try:
        study = opened(Timeline("dates", identity["first date"]) if "first date" in identity else Timeline())
    except InputError as error:
        if formula.variables or "the fit's times were" not in str(error):
            raise
        study = opened(Timeline("dates", "1970-01-01"))  # only gaps matter, so no first date was kept
    if study.coefficients != posterior.coefficients:
        cause = f"these rows give {listed(study.coefficients)}, where it has {listed(posterior.coefficients)}"
    elif study.identity.get(_LEARNED) != identity.get(_LEARNED):
        cause = f"its formula learned {identity.get(_LEARNED)} from other rows than these"
    else:
        return study
    raise InputError(
        f"{study.path}: the fit is from an earlier ovb, which did not save how to make its columns, and "
        f"{cause}; run `ovb fit` again, and predict from that"
    )


def _levels_in(columns: tuple[str, ...]) -> dict[str, list[Any]]:
    """The levels in names such as C(time)[2]:sex[F]. A factor that leaves out a reference level has none."""
    found: dict[str, dict[Any, None]] = {}
    for factor, level in re.findall(r"(?:^|:)(C\(\w+\)|\w+)\[([^]]*)\]", ":".join(columns)):
        number = plain_number(level) if factor.startswith("C(") else None
        value = level if number is None else int(level) if re.fullmatch(r"-?\d+", level) else number
        found.setdefault(factor, {})[value] = None
    return {
        factor: list(levels)
        for factor, levels in found.items()
        if not any(str(level).startswith("T.") for level in levels)
    }
