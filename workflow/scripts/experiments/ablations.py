"""Does discounting help, and does order matter? The answers, from the ablations' outcomes.

Fits are compared seed by seed. A difference counts if every seed shows it, and its median is worthwhile.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from experiments.distances import distance
from experiments.outcomes import Outcomes
from experiments.tables import listed, recipe_title

WORTHWHILE = 0.02  # in a score's units
ALIKE = 0.1  # the earth mover's distance, in SDs, at which two drawn populations still look alike


class Score(NamedTuple):
    metric: str
    title: str
    sign: int  # 1 where less is better


SCORES = (
    Score("distance_truth", "distance from the truth", 1),
    Score("held_out.log_score", "log score of held-out visits", -1),
    Score("distance_batch", "distance from the batch fit", 1),
)
# The distance mostly reflects the weights, which chance moves. Atoms can claim only to find the modes.
MODES = Score("mode_error", "error in the modes' places", 1)
METRICS = (
    *(score.metric for score in SCORES),
    *(MODES.metric, "tv_truth", "width_ratio", "held_out.rmse", "held_out.coverage", "main_clusters"),
)


class Change(NamedTuple):
    """A discount's effect in one ordering: the median scores without and with it, and each seed's gain."""

    discount: Any
    ordering: str
    without: float
    discounted: float
    gains: np.ndarray

    @property
    def helps(self) -> bool:
        return bool(self.gains.min() > 0 and np.median(self.gains) >= WORTHWHILE)

    @property
    def harms(self) -> bool:
        return self._replace(gains=-self.gains).helps

    def __str__(self) -> str:
        return f"{self.without:.2f} to {self.discounted:.2f} with {self.discount}"


def metrics_of(fits: Outcomes) -> list[str]:
    """Those of METRICS that the online fits have."""
    return [name for name in METRICS if np.isfinite(fits.having("discount").metric(name)).any()]


def score_of(fits: Outcomes) -> Score:
    return next(score for score in SCORES if score.metric in metrics_of(fits))


def changes(fits: Outcomes, score: Score, label: str = "ordering") -> Iterator[Change]:
    """For one recipe, in each ordering or `population`. With no undiscounted stream, the batch fit serves."""
    for level in fits.levels(label):
        chosen = fits.where(**{label: level})
        plain = chosen.where(discount="none") or fits.where(method="batch") * (label == "ordering")
        without = np.nan_to_num(Outcomes(plain).metric(score.metric))  # a batch fit lies at 0 from itself
        for discount in chosen.levels("discount") if plain else ():
            if discount != "none":
                scores = chosen.where(discount=discount).metric(score.metric)
                gains = score.sign * (without - scores)
                yield Change(discount, level, np.median(without), np.median(scores), gains)


def _largest(found: Sequence[Change]) -> Change:
    return max(found, key=lambda change: abs(np.median(change.gains)))


def _gain(found: Sequence[Change]) -> str:
    helped = [change for change in found if change.helps]
    orderings = listed(list(dict.fromkeys(change.ordering for change in helped)))
    return orderings and f"in {orderings} order ({_largest(helped)})"


def _effect_on(recipe: str, found: Sequence[Change], modes: Sequence[Change]) -> str:
    title = recipe_title(recipe)
    harmed = [change for change in found if change.harms]
    harm = f"can harm it ({_largest(harmed)}, {_largest(harmed).ordering})" if harmed else ""
    if gain := _gain(found):
        return f"helps the {title} {gain}" + (harm and f", but {harm}")
    if gain := _gain(modes):
        return f"helps the {title} only by the {MODES.title}, {gain}" + (harm and f", and {harm}")
    return f"does not help the {title}, and {harm}" if harm else f"makes no difference to the {title}"


def discounting(fits: Outcomes) -> str:
    """Does discounting help? One sentence."""
    score = score_of(fits)
    recipes = {recipe: fits.where(recipe=recipe) for recipe in fits.levels("recipe")}
    steady = {recipe: list(changes(own, score)) for recipe, own in recipes.items()}
    if not any(steady.values()):
        return "No discount was tried."
    clauses = "; it ".join(
        _effect_on(recipe, steady[recipe], list(changes(own, MODES))) for recipe, own in recipes.items()
    )
    drifting = {recipe: list(changes(own, score, "population")) for recipe, own in recipes.items()}
    basis = f"By the {score.title}" + " with one seed, where chance may decide" * (
        len(fits.levels("seed")) < 2
    )
    if not any(drifting.values()):
        return f"{basis}, discounting {clauses}."
    helped = {recipe: [change for change in found if change.helps] for recipe, found in drifting.items()}
    gainers = [f"the {recipe_title(recipe)} ({_largest(found)})" for recipe, found in helped.items() if found]
    return (
        f"{basis}, on a steady population discounting {clauses}; "
        f"and when the population drifts it helps {listed(gainers) or 'no recipe'}."
    )


def moved(fits: Outcomes, ordering: str) -> float:
    """For one recipe and discount, the median distance of the fit in this ordering from that in the first."""
    first = fits.where(ordering=fits.levels("ordering")[0])
    pairs = zip(fits.where(ordering=ordering), first, strict=True)
    return float(np.median([distance(one.population(), other.population()) for one, other in pairs]))


def _order_in(recipe: str, fits: Outcomes) -> str:
    orderings = fits.levels("ordering")[1:]
    moves = {
        discount: max((moved(fits.where(discount=discount), ordering), ordering) for ordering in orderings)
        for discount in fits.levels("discount")
    }
    most, ordering = max(moves.values())
    title = recipe_title(recipe)
    if most <= ALIKE:
        return f"does not matter to the {title} (it moves the fit by {most:.2f} at most)"
    matters = [discount for discount, (size, _) in moves.items() if size > ALIKE]
    if "none" not in moves or "none" not in matters:
        when = f"{'only ' * ('none' in moves)}with the discount {listed(matters, 'or')}"
    else:
        when = "without a discount" if matters == ["none"] else "with or without a discount"
    return f"matters to the {title} {when} (by up to {most:.2f}, {ordering})"


def order(fits: Outcomes) -> str:
    """Does order matter? One sentence."""
    steady = fits.having("ordering")
    if len(steady.levels("ordering")) < 2:
        return "Only one ordering was tried."
    clauses = (_order_in(recipe, steady.where(recipe=recipe)) for recipe in steady.levels("recipe"))
    return f"Order {'; it '.join(clauses)}."


def summary(fits: Outcomes) -> pd.DataFrame:
    """A row for each recipe, ordering and discount, with each score's median and range over the seeds."""
    table = fits.having("discount").table()
    table["ordering"] = table["ordering"].fillna("drifting")
    keys = ["recipe", "ordering", "discount"]
    places = [pd.factorize(table[key].astype(str))[0] for key in keys]
    grouped = table.iloc[np.lexsort(places[::-1])].astype({"discount": str}).groupby(keys, sort=False)
    columns = {
        name + suffix: (name, statistic)
        for name in metrics_of(fits)
        for suffix, statistic in (("", "median"), ("_min", "min"), ("_max", "max"))
    }
    return grouped.agg(seeds=("seed", "size"), **columns).reset_index()
