"""report.html, one page that needs no other file, and claims.csv."""

from collections.abc import Mapping, Set
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from experiments import pigs
from experiments import simulation_claims as section5
from experiments.knee_claims import Knee, cartilage_modes, knee_claims
from experiments.outcomes import Outcomes
from experiments.scores import adjusted_rand_index
from experiments.tables import agreement, by_fit, number, over_seeds, recipe_title, with_interval
from experiments.verdicts import (
    BY_CHOICE,
    COLUMNS,
    DIFFERS,
    FASTER,
    NEEDS_DATA,
    NO_VERDICT,
    REPRODUCED,
    SLOWER,
    judge,
)
from ovb._workflow import write_html, write_table

SIZE = {"size": lambda fit: fit.size}
NOISE = {"noise precision": "noise_precision"}
FIELD = NOISE | {"tau": "tau", "rho": "rho"}
CLUSTERS = {"clusters with over 2% of subjects": "main_clusters"}
TRUTH = {"total variation from truth": "tv_truth"}
TIME = {"seconds": "seconds"}
PEAKS = 5


def all_claims(fits: Mapping[str, Outcomes], knee: Knee, recipes: Mapping[str, Any]) -> pd.DataFrame:
    return judge(
        [
            *section5.example1(fits["example1"]),
            *section5.example2(fits["example2"]),
            *section5.example3(fits["example3"]),
            *section5.ablations(fits["ablations"], recipes),
            *knee_claims(knee),
        ]
    )


def _tables(fits: Mapping[str, Outcomes]) -> dict[str, pd.DataFrame]:
    second, third, varied = fits["example2"], fits["example3"], fits["ablations"]
    thetas = {"theta 1": "theta_1", "theta 2": "theta_2", "adjusted Rand index": "rand_index"}
    products = {
        "tau x theta 1": "tau_theta_1",
        "tau x theta 2": "tau_theta_2",
        "adjusted Rand index": "rand_index",
    }
    factor = NOISE | {"rho": "rho"} | CLUSTERS | products
    sampled = {
        "total variation from online VB": "tv_online",
        "converged": lambda fit: ("no", "yes")[int(fit["converged"])],
    }
    scores = TRUTH | {"from batch": "tv_batch", "width of modes over truth": "width_ratio"} | CLUSTERS
    return {
        "example1": by_fit(fits["example1"], [], SIZE | NOISE | CLUSTERS | thetas | TIME),
        "example2": by_fit(second.having("size"), ["graph"], SIZE | FIELD | CLUSTERS | TRUTH | TIME),
        "sensitivity": by_fit(second.having("beta_cov"), ["betas", "beta_cov"], FIELD | CLUSTERS | TRUTH),
        "example3": by_fit(third, ["model", "betas", "method"], NOISE | CLUSTERS | TRUTH | sampled | TIME),
        "agreement": agreement(*third.where(model="spatial", recipe="default")),
        "example4": by_fit(fits["example4"], [], SIZE | factor | TIME),
        "ablations": over_seeds(varied.having("ordering"), ["recipe", "discount", "ordering"], scores),
        "drift": over_seeds(varied.having("population"), ["recipe", "discount"], TRUTH | CLUSTERS),
    }


def _effect_tables(results: Path) -> dict[str, pd.DataFrame]:
    effects, knee = (
        pd.read_csv(results / "pigs/fit/effects.csv"),
        pd.read_csv(results / "knee/comparison.csv"),
    )
    growth = effects[effects["term"] == "time"]
    patch, peaks = (
        pd.read_csv(results / "patch" / name) for name in ("scores.csv", "fit/effect-maps/peaks.csv")
    )
    peaks = peaks[(peaks["group"] == "B - A") & (peaks["p_fwe"] <= 0.05)].head(PEAKS)
    tests = knee[["compartment", "visit", "n_oa", "n_no_oa"]].join(
        knee[["median_oa", "median_no_oa", "p_value", "p_holm"]].map(number)
    )
    return {
        "pigs": growth[["group"]].assign(growth=with_interval(growth, "estimate"), p=growth["p"].map(number)),
        "patch": patch.assign(coverage=patch["coverage"].map("{:.1%}".format)),
        "peaks": peaks[["term", "x_mm", "y_mm", "z_mm"]].assign(
            difference=with_interval(peaks, "estimate"), p_fwe=peaks["p_fwe"].map(number)
        ),
        "knee": tests.assign(
            mean_difference=with_interval(knee, "difference"), p_difference=knee["p_difference"].map(number)
        ),
    }


def subgroup_found(subjects: pd.DataFrame, planted: Set[str]) -> str:
    """How the clusters in a fit's subjects.csv match the subjects in whom an effect was planted."""
    inside, clusters = subjects["subject"].isin(planted).to_numpy(), subjects["cluster"].to_numpy(int)
    sizes = ", ".join(map(str, subjects["cluster"].value_counts()))
    found = f"The default fit finds {len(set(clusters))} cluster(s), of {sizes} subjects."
    if not inside.any():
        return f"{found} No effect was planted."
    return (
        f"{found} An effect was planted in {inside.sum()} subjects, and the clusters' adjusted Rand index "
        f"against them is {adjusted_rand_index(inside.astype(int), clusters):.2f} (1 is a perfect match)."
    )


def tally(claims: pd.DataFrame, *verdicts: str) -> pd.DataFrame:
    """How many claims have each of these verdicts, by recipe."""
    return pd.DataFrame(
        {"recipe": recipe_title(recipe)}
        | {verdict: (claims[f"{column}_verdict"] == verdict).sum() for verdict in verdicts}
        for recipe, column in COLUMNS.items()
    )


def agreement_range(fits: Outcomes) -> str:
    """How far the online densities lie from MCMC's, from the best case to the worst."""
    sampled = fits.where(method="mcmc")
    distances = sampled.metric("tv_online")[sampled.metric("converged") == 1]
    if not distances.size:
        return "No run of MCMC converged, so nothing here says how well the methods agree."
    return (
        f"In the {distances.size} of {len(sampled)} comparisons whose chains converged, the total variation "
        f"between the methods ranges from {distances.min():.3f} to {distances.max():.3f}."
    )


def discounting_findings(fits: Outcomes) -> list[str]:
    """For each recipe and population, a sentence on whether the best discount helps."""
    sentences = []
    for population, label in (("steady", "ordering"), ("drifting", "population")):
        for recipe in fits.levels("recipe"):
            chosen = fits.where(recipe=recipe).having(label)
            gains = {h: section5.discount_gain(chosen, h) for h in chosen.levels("discount") if h != "none"}
            best = max(gains, key=gains.get)
            none = np.median(chosen.where(discount="none").metric("tv_truth"))
            effect = "helps" if gains[best] >= section5.WORTHWHILE else "does not help"
            sentences.append(
                f"On a {population} population, discounting {effect} the {recipe_title(recipe)}: "
                f"the median total variation from the truth is {none:.3f} without, "
                f"and {none - gains[best]:.3f} with the best discount tried ({best})."
                + " Both are far from it."
                * bool(none - gains[best] > 0.5)
            )
    return sentences


def write_report(
    results: Path,
    fits: Mapping[str, Outcomes],
    knee: Knee,
    recipes: Mapping[str, Any],
    template: Path,
    *,
    shards: bool,
    patch: Mapping[str, Any],
    planted: Set[str],
) -> None:
    claims = all_claims(fits, knee, recipes)
    write_table(claims, results / "claims.csv")

    def read(name: str) -> pd.DataFrame:
        return pd.read_csv(results / name, dtype=str, keep_default_na=False)

    write_html(
        results / "report.html",
        template,
        claims=claims.to_dict("records"),
        tally=tally(claims, REPRODUCED, DIFFERS, NO_VERDICT, NEEDS_DATA),
        apart=tally(claims, FASTER, SLOWER, BY_CHOICE),
        agreement=agreement_range(fits["example3"]),
        tables=_tables(fits) | _effect_tables(results),
        pigs={
            "command": pigs.COMMAND,
            "sentence": pigs.sentence(pd.read_csv(results / "pigs/fit/effects.csv")),
        },
        patch=patch,
        modes=cartilage_modes(knee),
        subgroup=subgroup_found(read("knee/fits/default/subjects.csv"), planted),
        fits=fits,
        discounting=discounting_findings(fits["ablations"]),
        cohort=knee.cohort,
        paper=recipes["paper"],
        shards=shards,
        results=results,
        read=read,
    )
