"""What the default model concludes from real studies, where the right answer is known by construction.

    OVB_TEST_DATA=DIR python benchmarks/real.py [CHECK ...] [--repeats N] [--plain] [--method batch]

DIR holds tract/profiles.{csv,gal} and visual-fields/fields.{csv,gal}; docs/real-studies.md has their sources.
"""

import argparse
import copy
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from ovb import OnlineVB, Subject, read_study
from ovb._posterior import Posterior

STUDIES = {"tract": "tract/profiles", "visual fields": "visual-fields/fields"}
Z = 1.959964
Row = dict[str, Any]


@dataclass(frozen=True)
class Bench:
    folder: Path
    repeats: int
    models: list[str]
    options: dict[str, Any]

    def subjects(self, study: str, model: str, formula: str | None) -> list[Subject]:
        stem = self.folder / STUDIES[study]
        graph = stem.with_suffix(".gal") if model in ("spatial", "factor") else None
        return [read() for read in read_study(stem.with_suffix(".csv"), model, formula=formula, graph=graph)]

    def fit(self, model: str, subjects: list[Subject]) -> Posterior:
        return OnlineVB(model, threads=1, **self.options).fit(subjects).posterior_


def with_values(subject: Subject, y: np.ndarray) -> Subject:
    subject = copy.copy(subject)
    subject.y = y
    return subject


def shuffled(subjects: list[Subject], rng: np.random.Generator) -> list[Subject]:
    """Each subject's images in a random order, at the same times, so that no trend is left."""
    return [with_values(subject, rng.permutation(subject.y)) for subject in subjects]


def own_slope(subject: Subject) -> float:
    return np.polyfit(subject.times, np.nanmean(subject.y, axis=1), 1)[0]


def noisiness(subject: Subject) -> float:
    """The variance of a location's values over the visits."""
    return np.nanmean(np.nanvar(subject.y[:, np.isfinite(subject.y).sum(axis=0) > 1], axis=0, ddof=1))


def each_fit(bench: Bench) -> Iterator[tuple[str, str, list[Subject], np.ndarray]]:
    """Each study and model, with `1 + time`, and the subjects who have a slope."""
    for study in STUDIES:
        for model in bench.models:
            subjects = bench.subjects(study, model, "1 + time")
            yield study, model, subjects, np.flatnonzero([len(subject.y) > 1 for subject in subjects])


def no_trend(bench: Bench) -> Iterator[Row]:
    """Shuffled visits: the share of the slopes' 95% intervals that exclude 0."""
    for study, model, subjects, repeated in each_fit(bench):
        fits = [bench.fit(model, shuffled(subjects, np.random.default_rng(i))) for i in range(bench.repeats)]
        found = [np.abs(fit.beta_mean[repeated, 1]) > Z * fit.beta_sd[repeated, 1] for fit in fits]
        unconverged = sum(not fit.converged for fit in fits)
        yield {"study": study, "model": model, "% significant": 100 * np.mean(found), "failed": unconverged}


def planted(bench: Bench) -> Iterator[Row]:
    """Gaussian slopes planted in the shuffled visits, as large as a typical error of least squares."""
    for study, model, subjects, repeated in each_fit(bench):
        levels = np.array([noisiness(subjects[i]) for i in repeated])
        errors, sds, of_own, unconverged = [], [], [], 0
        for seed in range(bench.repeats):
            rng = np.random.default_rng([seed, 1])
            null = shuffled(subjects, rng)
            own = np.array([own_slope(null[i]) for i in repeated])
            slopes = rng.normal(0, np.median(np.abs(own)) / 0.6745, len(null))
            moved = [
                with_values(each, each.y + slope * each.times[:, None])
                for each, slope in zip(null, slopes, strict=True)
            ]
            fit = bench.fit(model, moved)
            errors.append((fit.beta_mean[:, 1] - slopes)[repeated])
            sds.append(fit.beta_sd[repeated, 1])
            of_own.append(own)
            unconverged += not fit.converged
        covered = np.abs(errors) <= Z * np.array(sds)
        yield {
            "study": study,
            "model": model,
            "% covered": 100 * covered.mean(),
            "in the noisiest quarter": 100 * covered[:, levels >= np.quantile(levels, 0.75)].mean(),
            "error / least squares'": np.linalg.norm(errors) / np.linalg.norm(of_own),
            "failed": unconverged,
        }


def levels(bench: Bench) -> Iterator[Row]:
    """Tract: the intercepts against the subjects' mean levels, and the gap between the groups' densities."""
    for model in bench.models:
        for formula in ("1", "1 + time"):
            subjects = bench.subjects("tract", model, formula)
            fit = bench.fit(model, subjects)
            slope = np.polyfit([np.nanmean(subject.y) for subject in subjects], fit.beta_mean[:, 0], 1)[0]
            control, patient = (
                law.weights @ law.means[:, 0] for law in map(fit.predictive.get, ("control", "MS"))
            )
            yield {
                "model": model,
                "formula": formula,
                "slope": slope,
                "controls - patients": control - patient,
            }


def halves(bench: Bench) -> Iterator[Row]:
    """Two random halves of a study: the root mean square of their differences, in stated standard errors."""
    for study, model, subjects, _ in each_fit(bench):
        rows = []
        for seed in range(bench.repeats):
            parts = np.array_split(np.random.default_rng([seed, 2]).permutation(len(subjects)), 2)
            pair = [bench.fit(model, [subjects[i] for i in part]).shared for part in parts]
            row = {}
            for name in pair[0].keys() - {"alpha"}:
                values = np.array([[each[name].mean, each[name].lower, each[name].upper] for each in pair])
                mean, lower, upper = np.log(1 - values if name == "rho" else values).T
                row[name] = (mean[0] - mean[1]) / np.linalg.norm((upper - lower) / (2 * Z))
            rows.append(row)
        yield {"study": study, "model": model, **np.sqrt((pd.DataFrame(rows) ** 2).mean()).sort_index()}


def walks(bench: Bench) -> Iterator[Row]:
    """Shuffled visual fields under the temporal model: how often there is one cluster."""
    subjects = bench.subjects("visual fields", "temporal", None)
    fits = [bench.fit("temporal", shuffled(subjects, np.random.default_rng(i))) for i in range(bench.repeats)]
    yield {"one cluster": sum(len(fit.clusters) == 1 for fit in fits), "of": len(fits)}


def reference(bench: Bench) -> Iterator[Row]:
    """Visual fields under the paper's spatial model, against dense maximum likelihood.

    An eye's mean image has the covariance (tau Q)^-1 + v 11' + I / (s T), for intercepts of variance v.
    """
    subjects = bench.subjects("visual fields", "spatial", "1")
    y, weights = np.array([subject.y for subject in subjects]), subjects[0].graph.adjacency().toarray()
    (eyes, visits, size), means = y.shape, y.mean(axis=1)
    within = ((y - means[:, None]) ** 2).sum()

    def deviance(x: np.ndarray) -> float:
        noise, tau, gap, spread = np.exp(x[:4])
        cov = np.linalg.inv(tau * (np.diag(weights.sum(axis=1)) - (1 - gap) * weights))
        cov += spread + np.eye(size) / (noise * visits)
        between = np.sum((means - x[4]) * np.linalg.solve(cov, (means - x[4]).T).T)
        return between + eyes * (np.linalg.slogdet(cov)[1] - (visits - 1) * size * x[0]) + noise * within

    bounds = [(None, None), (None, None), (-12, 0), (-12, None), (None, None)]
    noise, tau, gap = np.exp(minimize(deviance, [0, 0, -2, 0, y.mean()], bounds=bounds).x[:3])
    yield {"fit": "dense", "noise_precision": noise, "tau": tau, "rho": 1 - gap}
    shared = OnlineVB("spatial", plain=True).fit(subjects).posterior_.shared
    yield {"fit": "ovb --plain", **{name: shared[name].mean for name in ("noise_precision", "tau", "rho")}}


CHECKS: dict[str, Callable[[Bench], Iterator[Row]]] = {
    check.__name__: check for check in (no_trend, planted, levels, halves, walks, reference)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("checks", nargs="*", metavar="CHECK", help=", ".join(CHECKS))
    parser.add_argument("--repeats", type=int, default=20)
    parser.add_argument("--models", nargs="+", default=["regression", "spatial", "factor"])
    parser.add_argument("--plain", action="store_true")
    parser.add_argument("--method", default="online")
    given = parser.parse_args()
    if not os.environ.get("OVB_TEST_DATA") or set(given.checks) - CHECKS.keys():
        parser.error(f"set OVB_TEST_DATA, and choose among {', '.join(CHECKS)}")
    options = {"plain": given.plain, "method": given.method}
    bench = Bench(Path(os.environ["OVB_TEST_DATA"]), given.repeats, given.models, options)
    for name in given.checks or CHECKS:
        print(f"\n{name}: {CHECKS[name].__doc__.splitlines()[0]}")
        print(
            pd.DataFrame(CHECKS[name](bench)).to_string(index=False, float_format="{:.4g}".format), flush=True
        )
