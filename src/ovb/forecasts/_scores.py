"""Scores on held-out visits, and their standard errors.

Values within a subject are dependent, so each subject gives one number for each score, and all subjects
count alike. Subjects of one nest are dependent too, and standard errors allow for that. Two forecasts are
compared subject by subject, which removes how hard each is to predict.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from ovb.base._types import Array

SCORES = ("rmse", "coverage", "log_score", "rmse_difference", "log_score_difference")


def standard_error(values: Array, units: Array) -> float:
    """Of the mean, where only different units are independent: the CR2 sandwich. `units` counts from 0."""
    shares = np.bincount(units) / len(values)
    if shares.max() == 1:
        return np.nan
    influences = np.bincount(units, values - values.mean()) / len(values)
    return float(np.sqrt(np.sum(influences**2 / (1 - shares))))


def _root_mean(squares: Array) -> Array:
    """Numbers whose mean is the root of the mean square, and whose scatter is the delta method's."""
    root = np.sqrt(squares.mean())
    return root + (squares - root**2) / (2 * root) if root else squares


def half_width(se: Any, units: Any) -> Any:
    """Of a 95% interval."""
    return stdtrit(units - 1, 0.975) * se


def _verdict(gain: Array, units: Array) -> str:
    clear = abs(gain.mean()) > half_width(standard_error(gain, units), units.max() + 1)
    return "tied" if not clear else "better" if gain.mean() > 0 else "worse"


def compare(scores: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """A row for each forecast, the best model first.

    Models are judged by their log score. A baseline has no interval, so it is judged by its error.

    Args:
        scores: for each forecast, the same subjects' `unit`, `values`, `squared_error`, `coverage` and
            `log_score`.
    """
    means = pd.Series({name: own["log_score"].mean() for name, own in scores.items()})
    order = means.sort_values(ascending=False, kind="stable").index
    best = scores[order[0]]
    units = pd.factorize(best["unit"])[0]
    rows = []
    for name in order:
        own = scores[name]
        error, log_score = _root_mean(own["squared_error"].to_numpy()), own["log_score"].to_numpy()
        excess = error - _root_mean(best["squared_error"].to_numpy())
        gain = log_score - best["log_score"].to_numpy()
        row = {"model": name, "subjects": len(own), "values": int(own["values"].sum())}
        for score, each in zip(
            SCORES, (error, own["coverage"].to_numpy(), log_score, excess, gain), strict=True
        ):
            row |= {score: each.mean(), f"{score}_se": standard_error(each, units)}
        verdict = "best" if own is best else _verdict(-excess if np.isnan(means[name]) else gain, units)
        rows.append(row | {"verdict": verdict, "independent_units": units.max() + 1})
    return pd.DataFrame(rows)
