"""report.html, one page that needs no other file, and claims.csv."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

from experiments import ablations, pigs
from experiments import simulation_claims as section5
from experiments.answers import Basis, knee_subgroups, write_parent
from experiments.findings import agreement_range, in_words
from experiments.knee_claims import Knee, cartilage_modes, knee_claims
from experiments.outcomes import Outcomes
from experiments.tables import agreement, by_fit, number, recipe_title, with_interval, with_ranges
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
from ovb._workflow import Run, identity, read_record, write_html, write_table

SIZE = {"size": lambda fit: fit.size}
NOISE = {"noise precision": "noise_precision"}
FIELD = NOISE | {"tau": "tau", "rho": "rho"}
CLUSTERS = {"clusters with over 2% of subjects": "main_clusters"}
TRUTH = {"total variation from truth": "tv_truth"}
TIME = {"seconds": "seconds"}
PEAKS = 5
SIMULATED = ("example1", "example2", "example3", "example4", "ablations")


def all_claims(fits: Mapping[str, Outcomes], knee: Knee) -> pd.DataFrame:
    return judge(
        [
            *section5.example1(fits["example1"]),
            *section5.example2(fits["example2"]),
            *section5.example3(fits["example3"]),
            *section5.ablations(fits["ablations"]),
            *knee_claims(knee),
        ]
    )


def _tables(fits: Mapping[str, Outcomes]) -> dict[str, pd.DataFrame]:
    second, third = fits["example2"], fits["example3"]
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
    return {
        "example1": by_fit(fits["example1"], [], SIZE | NOISE | CLUSTERS | thetas | TIME),
        "example2": by_fit(second.having("size"), ["graph"], SIZE | FIELD | CLUSTERS | TRUTH | TIME),
        "sensitivity": by_fit(second.having("beta_cov"), ["betas", "beta_cov"], FIELD | CLUSTERS | TRUTH),
        "example3": by_fit(third, ["model", "betas", "method"], NOISE | CLUSTERS | TRUTH | sampled | TIME),
        "agreement": agreement(*third.where(model="spatial", recipe="default")),
        "example4": by_fit(fits["example4"], [], SIZE | factor | TIME),
        "ablations": with_ranges(ablations.summary(fits["ablations"])),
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
        "subtypes": pd.read_csv(results / "patch/subtypes.csv").round(2),
        "patch": patch.assign(coverage=patch["coverage"].map("{:.1%}".format)),
        "peaks": peaks[["term", "x_mm", "y_mm", "z_mm"]].assign(
            difference=with_interval(peaks, "estimate"), p_fwe=peaks["p_fwe"].map(number)
        ),
        "knee": tests.assign(
            mean_difference=with_interval(knee, "difference"), p_difference=knee["p_difference"].map(number)
        ),
    }


def tally(claims: pd.DataFrame, *verdicts: str) -> pd.DataFrame:
    """How many claims have each of these verdicts, by recipe."""
    return pd.DataFrame(
        {"recipe": recipe_title(recipe)}
        | {verdict: (claims[f"{column}_verdict"] == verdict).sum() for verdict in verdicts}
        for recipe, column in COLUMNS.items()
    )


def _experiments(answers: Sequence[Path]) -> list[Path]:
    return [record.parent for answer in answers for record in sorted(answer.glob("*/run.json"))]


def write_report(results: Path, answers: Sequence[Path], template: Path) -> None:
    """Everything comes from `results`, so the page shows what was run whatever the config now says."""
    bases = {folder.name: Basis.read(folder) for folder in _experiments(answers)}
    fits = {name: bases[name].outcomes(results) for name in SIMULATED}
    knee = Knee.read(results / "knee", {Path(job).name: results / job for job in bases["knee"].jobs})
    claims = all_claims(fits, knee)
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
        verdicts=in_words(claims),
        patch=bases["patch"].settings["simulate"],
        modes=cartilage_modes(knee),
        subgroups=knee_subgroups(bases["knee"], results),
        fits=fits,
        discounting=ablations.discounting(fits["ablations"]),
        order=ablations.order(fits["ablations"]),
        cohort=knee.cohort,
        paper=bases["example2"].settings["recipes"]["paper"],
        files={name for basis in bases.values() for name in basis.files},
        results=results,
        read=read,
    )


def write_parent_run(results: Path, answers: Sequence[Path], out: Path) -> None:
    """The run that carries the report to MLflow. Its children are the experiments' parents."""
    claims = pd.read_csv(results / "claims.csv", dtype=str, keep_default_na=False)
    counts = {
        f"{recipe}.{verdict}": (claims[f"{column}_verdict"] == verdict).sum()
        for recipe, column in COLUMNS.items()
        for verdict in (REPRODUCED, DIFFERS, NO_VERDICT)
    }
    question = "What of the paper is reproduced?"
    run = Run(f"{question} (report)", {"experiment": "report"}, metrics=counts, command="snakemake")
    children = [identity(folder, read_record(folder)) for folder in _experiments(answers)]
    files = [results / "report.html", results / "claims.csv"]
    write_parent(out, run, question, in_words(claims), files, children=children)
