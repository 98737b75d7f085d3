"""Each experiment's question and answer, with its figures and tables: the parent of its runs in MLflow."""

import json
import shutil
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self

import pandas as pd

from experiments import ablations, findings, pigs, simulation_claims
from experiments.outcomes import Outcomes
from experiments.tables import listed
from experiments.tracking import fit_folders
from experiments.verdicts import judge
from ovb._workflow import Run, add_to_record, identity, read_record, write_json, write_record

BASIS = "basis.json"
# The tables that leave the results for MLflow. Others list subjects, who may be real.
TABLES = ("fits", "summary", "coverage", "clusters", "scores", "comparison", "table1", "subtypes")


@dataclass(frozen=True)
class Basis:
    """What an experiment was made from. With it the report needs no config. Paths are within the results."""

    name: str
    settings: dict[str, Any]
    jobs: list[str]  # the folders that hold its fits
    files: list[str]  # its figures and tables

    @classmethod
    def read(cls, folder: Path) -> Self:
        return cls(**json.loads((folder / BASIS).read_text(encoding="utf-8")))

    def outcomes(self, results: Path) -> Outcomes:
        return Outcomes.read(results / job for job in self.jobs)

    def table(self, results: Path, name: str, **options: Any) -> pd.DataFrame:
        return pd.read_csv(results / self.name / name, **options)


def _claims(basis: Basis, results: Path) -> list[str]:
    return findings.in_words(judge(getattr(simulation_claims, basis.name)(basis.outcomes(results))))


def _ablations(basis: Basis, results: Path) -> list[str]:
    fits = basis.outcomes(results)
    return [ablations.discounting(fits), ablations.order(fits)]


def _study(basis: Basis, results: Path) -> list[str]:
    compared = (results / name for name in basis.files if name.endswith("comparison.csv"))
    return findings.study_found(read_record(results / "study/fit"), next(compared, None))


def knee_subgroups(basis: Basis, results: Path) -> dict[str, str]:
    """For a synthetic cohort, whether each recipe finds the planted effect."""
    if not (cohort := basis.settings["planted"]):
        return {}
    from ovb.knee._steps import planted_subgroup

    planted = planted_subgroup(cohort)
    tables = {Path(job).name: pd.read_csv(results / job / "subjects.csv", dtype=str) for job in basis.jobs}
    return {recipe: findings.subgroup_found(table, planted, recipe) for recipe, table in tables.items()}


def _knee(basis: Basis, results: Path) -> list[str]:
    subgroups = knee_subgroups(basis, results)
    caveat = ["These knees are synthetic, and say nothing about osteoarthritis."] if subgroups else []
    return [*caveat, findings.knees_differ(basis.table(results, "comparison.csv")), *subgroups.values()]


def _patch(basis: Basis, results: Path) -> list[str]:
    subtypes = (
        "With {patterns} pattern(s), {subjects} subjects of {subtypes} synthetic subtypes fall into "
        "{clusters} cluster(s), with an adjusted Rand index of {adjusted_rand_index:.2f}."
    ).format(**basis.table(results, "subtypes.csv").to_dict("records")[0])
    return [findings.patch_found(basis.table(results, "scores.csv")), subtypes]


def _from_table(name: str, words: Callable[[pd.DataFrame], Any]) -> Callable[[Basis, Path], Any]:
    return lambda basis, results: words(basis.table(results, name))


# By experiment: its question, and what gives the answer as a sentence or several.
QUESTIONS: dict[str, tuple[str, Callable[[Basis, Path], str | list[str]]]] = {
    "example1": ("Does one pass find the paper's two clusters of series?", _claims),
    "example2": ("Does one pass over images recover the paper's densities and estimates?", _claims),
    "example3": ("Does online VB agree with MCMC, and is it faster?", _claims),
    "example4": (
        "Can the factor model be fitted?",
        lambda basis, results: findings.factors_found(basis.outcomes(results)),
    ),
    "ablations": ("Does discounting help, and does order matter?", _ablations),
    "calibration": (
        "How often do the 95% intervals hold the truth?",
        _from_table("coverage.csv", findings.coverage_found),
    ),
    "fertility": ("How fast does fertility move?", _from_table("clusters.csv", findings.paces_found)),
    "pigs": ("Does copper make pigs grow faster?", _from_table("fit/effects.csv", pigs.sentence)),
    "patch": ("Do the effect maps find a planted patch, and patterns planted subtypes?", _patch),
    "study": ("What does the study's fit find?", _study),
    "knee": ("Do knees with osteoarthritis differ in intensity?", _knee),
}
# The table that MLflow offers under Views.
VIEWS = {
    "example1": {"params": ["recipe"], "metrics": ["distance_truth", "main_clusters", "noise_precision"]},
    "example2": {
        "params": ["recipe", "size", "graph", "beta_cov"],
        "metrics": ["tv_truth", "distance_truth", "noise_precision", "tau", "rho"],
    },
    "example3": {
        "params": ["recipe", "model", "betas", "method"],
        "metrics": ["tv_online", "distance_online", "tv_truth", "seconds.fit"],
    },
}


def _without_paths(settings: Any) -> Any:
    if isinstance(settings, Mapping):
        return {key: _without_paths(value) for key, value in settings.items()}
    if isinstance(settings, list):
        return list(map(_without_paths, settings))
    return Path(settings).name if isinstance(settings, str) and settings.startswith(("/", "~")) else settings


def write_parent(
    out: Path, run: Run, question: str, answer: Sequence[str], files: Iterable[Path], **entries: Any
) -> None:
    """Write a folder with the record, answer.md, and a copy of each file."""
    note = f"**{question}** " + "\n\n".join(answer)  # MLflow shows the first lines without a click
    out.mkdir(parents=True, exist_ok=True)
    (out / "answer.md").write_text(f"{note}\n", encoding="utf-8")
    names = [shutil.copyfile(path, out / path.name).name for path in files]
    write_record(out, run, figures=["answer.md", *names])
    add_to_record(out, note=note, **entries)


def _compared_ablations(fits: Outcomes) -> tuple[str, dict[str, float], dict[str, list[str]]]:
    """What tells one rerun from another: a title, and each cell's median score. And the view of its fits."""
    study = fits[0].study  # MLflow's table cuts a name short, so what differs comes first
    title = f"{study.get('data', study['model'])}; {listed(fits.levels('discount'))}; {fits[0].size}"
    metric = ablations.score_of(fits).metric
    rows = ablations.summary(fits).to_dict("records")
    medians = {f"{metric}.{row['recipe']}.{row['ordering']}.{row['discount']}": row[metric] for row in rows}
    view = {
        "params": ["discount", "ordering", "recipe", "seed"],
        "metrics": ablations.metrics_of(fits),
        "groups": ["discount", "ordering", "recipe"],
    }
    return title, medians, view


def write_answer(basis: Basis, results: Path, out: Path) -> list[str]:
    """Write the experiment's folder, and return the answer's sentences."""
    question, find = QUESTIONS[basis.name]
    answer = find(basis, results)
    answer = [answer] if isinstance(answer, str) else answer
    title, metrics, view = question, {}, VIEWS.get(basis.name)
    if basis.name == "ablations":
        title, metrics, view = _compared_ablations(basis.outcomes(results))
    fits = fit_folders(results / job for job in basis.jobs)
    shown = [results / name for name in basis.files]
    files = [path for path in shown if path.suffix == ".png" or path.name.removesuffix(".csv") in TABLES]
    if not any(path.suffix == ".png" for path in files):  # the experiment is one fit
        files += [*sorted(fits[0].glob("figures/*.png")), *fits[0].glob("effects.csv")]
    settings = _without_paths(basis.settings)
    run = Run(f"{title} ({basis.name})", {"experiment": basis.name}, settings, metrics, command="snakemake")
    children = [identity(folder, read_record(folder)) for folder in fits]
    write_parent(out, run, question, answer, files, children=children, view=view)
    write_json(out / BASIS, asdict(basis))
    return answer
