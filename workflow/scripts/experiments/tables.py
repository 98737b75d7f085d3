"""Outcomes as tables for people to read."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from experiments.outcomes import Outcome, Outcomes

Column = str | Callable[[Outcome], object]


def recipe_title(recipe: str) -> str:
    return {"paper": "paper's recipe", "printed": "as printed"}.get(recipe, f"{recipe} recipe")


def listed(items: Sequence[object], word: str = "and") -> str:
    """As in a sentence: a, b and c."""
    *others, last = [*map(str, items)] or [""]
    return f"{', '.join(others)} {word} {last}" if others else last


def number(value: float, digits: int = 3) -> str:
    if math.isnan(value):
        return ""
    return f"{value:,.0f}" if abs(value) >= 10**digits else f"{value:.{digits}g}"


def _interval(mean: float, lower: float, upper: float) -> str:
    """With enough digits to tell the ends apart."""
    if math.isnan(mean):
        return ""
    places = min(max(1 - math.floor(math.log10(upper - lower)), 0), 6) if upper > lower + 1e-12 else 4
    return f"{mean:z.{places}f} ({lower:z.{places}f} to {upper:z.{places}f})"


def interval(fit: Outcome, name: str) -> str:
    """A mean and its 95% interval."""
    return _interval(fit[name], fit[f"{name}.lower"], fit[f"{name}.upper"])


def with_interval(table: pd.DataFrame, column: str) -> list[str]:
    """The same for each row of a table that has `lower` and `upper`."""
    return [_interval(*row) for row in table[[column, "lower", "upper"]].to_numpy()]


def by_fit(fits: Outcomes, labels: list[str], columns: Mapping[str, Column]) -> pd.DataFrame:
    """A row for each fit. A column is a metric's name or a function of the fit."""

    def cell(fit: Outcome, column: Column) -> object:
        if callable(column):
            return column(fit)
        return interval(fit, column) if f"{column}.lower" in fit.metrics else number(fit[column])

    return pd.DataFrame(
        {"recipe": fit.labels["recipe"]}
        | {label: str(fit.labels.get(label, "")) for label in labels}
        | {title: cell(fit, column) for title, column in columns.items()}
        for fit in fits
    )


def with_ranges(summary: pd.DataFrame) -> pd.DataFrame:
    """Each median that has columns NAME_min and NAME_max, with that range in brackets."""

    def cell(median: float, least: float, most: float) -> str:
        low, high = (number(round(value, 4)) for value in (least, most))
        return low if low == high else f"{number(round(median, 4))} ({low} to {high})"

    names = [name for name in summary if f"{name}_min" in summary]
    triples = {name: summary[[name, f"{name}_min", f"{name}_max"]] for name in names}
    labels = summary.drop(columns=[column for triple in triples.values() for column in triple])
    return labels.assign(**{name: [cell(*row) for row in each.to_numpy()] for name, each in triples.items()})


def agreement(online: Outcome, mcmc: Outcome) -> pd.DataFrame:
    """The shared parameters under both methods. The posterior SD is MCMC's interval over 3.92."""
    rows = []
    for name in (name for name in ("noise_precision", "tau", "rho") if name in mcmc.metrics):
        ours, theirs = (fit[f"{name}.upper"] - fit[f"{name}.lower"] for fit in (online, mcmc))
        rows.append(
            {"parameter": name.replace("_", " "), "online VB": interval(online, name)}
            | {"MCMC": interval(mcmc, name)}
            | {"difference in SDs": number(3.92 * abs(online[name] - mcmc[name]) / (theirs or math.nan), 2)}
            | {"ratio of widths": number(ours / (theirs or math.nan))}
            | {"ESS": number(mcmc[f"ess.{name}"]), "R-hat": number(mcmc[f"r_hat.{name}"], 4)}
        )
    return pd.DataFrame(rows)


def coverage(outcomes: Outcomes) -> pd.DataFrame:
    """How often each 95% interval held the truth. For beta, a replicate counts the share of its subjects'."""
    rows = []
    for model in outcomes.levels("model"):
        for recipe in outcomes.levels("recipe"):
            fits = outcomes.where(model=model, recipe=recipe)
            for name in dict.fromkeys(
                key for fit in fits for key in fit.metrics if key.startswith("covered.")
            ):
                hits = fits.metric(name)[np.isfinite(fits.metric(name))]
                error = hits.std() / np.sqrt(len(hits))
                rows.append([model, recipe, name.removeprefix("covered."), len(hits), hits.mean(), error])
    return pd.DataFrame(
        rows, columns=["model", "recipe", "quantity", "replicates", "coverage", "standard_error"]
    )
