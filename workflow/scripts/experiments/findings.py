"""What each experiment found, in words."""

from collections.abc import Mapping, Set
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from experiments.outcomes import Outcomes
from experiments.scores import adjusted_rand_index
from experiments.tables import listed, number, recipe_title
from experiments.verdicts import BY_CHOICE, DIFFERS, FASTER, NEEDS_DATA, NO_VERDICT, REPRODUCED, SLOWER

# Each claim as part of a sentence. The others stand under their own titles.
GISTS = {
    "figure1": "two equal clusters of series (figure 1)",
    "figure2": "the densities of the walks (figure 2)",
    "example2.noise_precision": "its sigma^2 of 1.121 as a precision",
    "example2.variance": "its sigma^2 of 1.121 as a variance",
    "example2.rho": "its rho of 0.586",
    "example2.tau": "its tau of 0.0421",
    "figure3.shape": "the true shape of the predictive densities (figure 3)",
    "figure3.modes": "the places of the densities' modes (figure 3)",
    "figure4.shape": "the true densities in the larger study (figure 4)",
    "figure4.similar": "the likeness of figures 3 and 4",
    "example3.sweep": "the time of an MCMC iteration",
    "example3.mcmc_time": "MCMC's run time",
    "example3.ratio": "online VB being far faster than MCMC",
    "figure5.own": "agreement with MCMC when each subject has its own beta (figure 5)",
    "figure5.shared": "agreement with MCMC when two betas are shared (figure 5)",
    "figure6": "that a random order changes nothing (figure 6)",
    "ordering": "that no order changes the discounted fit",
    "figure7": "that without a discount the variances go wrong (figure 7)",
    "figure8": "that they go wrong in random order too (figure 8)",
    "discounting": "that discounting helps on a steady population, by at least one score",
}


def in_words(claims: pd.DataFrame) -> list[str]:
    """The verdicts of claims.csv: a sentence for each kind."""
    gists = claims["id"].map(GISTS).fillna(claims["claim"])
    ours, papers = claims["default_recipe_verdict"], claims["paper_recipe_verdict"]
    ours_holds, papers_holds = ours == REPRODUCED, papers == REPRODUCED
    chosen = (ours == BY_CHOICE) | (papers == BY_CHOICE)
    kinds = {
        "Reproduced by both recipes": ours_holds & papers_holds,
        "Reproduced by the default recipe, but not by the paper's": ours_holds & (papers == DIFFERS),
        "Reproduced by the paper's recipe, but not by the default": papers_holds & (ours == DIFFERS),
        "Reproduced by the default recipe, with no verdict on the paper's": ours_holds
        & (papers == NO_VERDICT),
        "Reproduced by the paper's recipe, with no verdict on the default": papers_holds
        & (ours == NO_VERDICT),
        "Not reproduced": ((ours == DIFFERS) | (papers == DIFFERS)) & ~(ours_holds | papers_holds | chosen),
        "Matched only by our choice of a setting that the paper omits": chosen,
        "No verdict": (ours == NO_VERDICT) & (papers == NO_VERDICT),
    }
    sentences = [f"{title}: {'; '.join(gists[rows])}." for title, rows in kinds.items() if rows.any()]
    times = pd.concat([ours, papers])
    if timed := times.isin([FASTER, SLOWER]).sum():
        faster = (times == FASTER).sum()
        sentences.append(f"Run times: {faster} of {timed} beat the paper's, on its laptop of 2011.")
    if untested := (ours == NEEDS_DATA).sum():
        sentences.append(f"Not tested: {untested} claims on knees, which need the OAI's scans.")
    return sentences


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


def factors_found(fits: Outcomes) -> list[str]:
    return [
        f"The {recipe_title(fit.labels['recipe'])} finds {fit['main_clusters']:.0f} cluster(s), with an "
        f"adjusted Rand index of {fit['rand_index']:.2f}, and rho {fit['rho']:.4g} "
        f"for a true {fit.study['rho']}."
        for fit in fits
    ]


def coverage_found(table: pd.DataFrame) -> list[str]:
    return [
        f"Under the {recipe_title(recipe)}, in {rows['coverage'].min():.1%} to {rows['coverage'].max():.1%} "
        f"of {rows['replicates'].max()} synthetic studies, by quantity."
        for recipe, rows in table.groupby("recipe", sort=False)
    ]


def patch_found(scores: pd.DataFrame) -> str:
    total = scores[["planted", "found_fdr", "false_fdr", "found_fwe", "false_fwe"]].sum().astype(int)
    return (
        "Of {planted} planted voxels (synthetic), the maps find {found_fdr} at a false discovery rate "
        "of 5%, with {false_fdr} false; and {found_fwe} at a family-wise error of 5%, with {false_fwe} false."
    ).format(**total)


def paces_found(clusters: pd.DataFrame) -> str:
    steps = clusters["sd_of_a_step"]
    return (
        f"The {clusters['countries'].sum()} countries fall into {len(clusters)} cluster(s), whose yearly "
        f"steps have SDs from {number(steps.min(), 2)} to {number(steps.max(), 2)} births per woman."
    )


def study_found(record: Mapping[str, Any], comparison: Path | None) -> list[str]:
    metrics = record["metrics"]
    state = "converged" if metrics["converged"] else "did not converge"
    found = [f"The fit {state}: {metrics['subjects']:,.0f} subjects in {metrics['clusters']:.0f} cluster(s)."]
    if comparison:
        gap = pd.read_csv(comparison)["difference_in_sds"].max()
        found.append(f"In shards and whole, the estimates differ by {gap:.2f} SDs at most (synthetic).")
    return found


def subgroup_found(subjects: pd.DataFrame, planted: Set[str], recipe: str = "default") -> str:
    """How the clusters in a fit's subjects.csv match the subjects in whom an effect was planted."""
    inside, clusters = subjects["subject"].isin(planted).to_numpy(), subjects["cluster"].to_numpy(int)
    sizes = ", ".join(map(str, subjects["cluster"].value_counts()))
    found = f"The {recipe_title(recipe)} finds {len(set(clusters))} cluster(s), of {sizes} subjects."
    if not inside.any():
        return f"{found} No effect was planted."
    index = adjusted_rand_index(inside.astype(int), clusters)
    verdict = ("misses", "partly finds", "finds")[np.searchsorted([0.2, 0.8], index)]
    return (
        f"{found} It {verdict} the {inside.sum()} subjects with a planted effect: the adjusted Rand index "
        f"is {index:.2f} (1 is a perfect match, and 0 chance)."
    )


def knees_differ(comparison: pd.DataFrame) -> str:
    found = comparison[comparison["p_difference"] < 0.05]
    cells = [f"{row.compartment} at month {row.visit}" for row in found.itertuples()]
    where = listed(cells) or "no cell"
    return f"The default fit's mean intensities differ, at an uncorrected p under 0.05, in {where}."
