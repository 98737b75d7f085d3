"""What the default model concludes from real studies, where the right answer is known by construction."""

import copy
import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd
from parts import Rows, main, real_file
from scipy.optimize import minimize

from ovb import OnlineVB, Subject, read_study
from ovb.base._options import FitOptions
from ovb.models._model import model_of
from ovb.models._outliers import NAMED, STRAY
from ovb.posterior._posterior import Posterior
from ovb.study._subject import Design

STUDIES = {"tract": "tract/profiles", "visual fields": "visual-fields/fields"}
Z = 1.959964
MODELS = ("regression", "spatial", "factor")
REPEATS = 20


def read(study: str, model: str, formula: str | None) -> list[Subject]:
    stem = real_file(STUDIES[study])
    graph = stem.with_suffix(".gal") if model in ("spatial", "factor") else None
    return [each() for each in read_study(stem.with_suffix(".csv"), model, formula=formula, graph=graph)]


def fitted(model: str, subjects: list[Subject], **options: bool | str) -> Posterior:
    return OnlineVB(model, threads=1, **options).fit(subjects).posterior_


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
    """The variance over the visits of a location's departure from its visit's mean."""
    y = subject.y[:, np.isfinite(subject.y).all(axis=0)]
    return np.var(y - y.mean(axis=1, keepdims=True), axis=0, ddof=1).mean()


def each_fit() -> Iterator[tuple[str, str, list[Subject], np.ndarray]]:
    """Each study and model, with `1 + time`, and the subjects who have a slope."""
    for study in STUDIES:
        for model in MODELS:
            subjects = read(study, model, "1 + time")
            yield study, model, subjects, np.flatnonzero([len(subject.y) > 1 for subject in subjects])


def no_trend() -> Rows:
    """Shuffled visits: the share of the slopes' 95% intervals that exclude 0"""
    for study, model, subjects, repeated in each_fit():
        fits = [fitted(model, shuffled(subjects, np.random.default_rng(i))) for i in range(REPEATS)]
        found = [np.abs(fit.beta_mean[repeated, 1]) > Z * fit.beta_sd[repeated, 1] for fit in fits]
        unconverged = sum(not fit.converged for fit in fits)
        yield {"study": study, "model": model, "% significant": 100 * np.mean(found), "failed": unconverged}


def planted() -> Rows:
    """Gaussian slopes planted in the shuffled visits, as large as a typical error of least squares"""
    for study, model, subjects, repeated in each_fit():
        levels = np.array([noisiness(subjects[i]) for i in repeated])
        errors, sds, of_own, unconverged = [], [], [], 0
        for seed in range(REPEATS):
            rng = np.random.default_rng([seed, 1])
            null = shuffled(subjects, rng)
            own = np.array([own_slope(null[i]) for i in repeated])
            slopes = rng.normal(0, np.median(np.abs(own)) / 0.6745, len(null))
            moved = [
                with_values(each, each.y + slope * each.times[:, None])
                for each, slope in zip(null, slopes, strict=True)
            ]
            fit = fitted(model, moved)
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


def levels() -> Rows:
    """Tract: the intercepts against the subjects' mean levels, and the gap between the groups' densities"""
    for model in MODELS:
        for formula in ("1", "1 + time"):
            subjects = read("tract", model, formula)
            fit = fitted(model, subjects)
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


def halves() -> Rows:
    """Two random halves of a study: the root mean square of their differences, in stated standard errors"""
    for study, model, subjects, _ in each_fit():
        rows = []
        for seed in range(REPEATS):
            parts = np.array_split(np.random.default_rng([seed, 2]).permutation(len(subjects)), 2)
            pair = [fitted(model, [subjects[i] for i in part]).shared for part in parts]
            row = {}
            for name in pair[0].keys() - {"alpha"}:
                values = np.array([[each[name].mean, each[name].lower, each[name].upper] for each in pair])
                mean, lower, upper = np.log(1 - values if name == "rho" else values).T
                row[name] = (mean[0] - mean[1]) / np.linalg.norm((upper - lower) / (2 * Z))
            rows.append(row)
        yield {"study": study, "model": model, **np.sqrt((pd.DataFrame(rows) ** 2).mean()).sort_index()}


def walks() -> Rows:
    """Shuffled visual fields under the temporal model: how often there is one cluster"""
    subjects = read("visual fields", "temporal", None)
    fits = [fitted("temporal", shuffled(subjects, np.random.default_rng(i))) for i in range(REPEATS)]
    yield {"one cluster": sum(len(fit.clusters) == 1 for fit in fits), "of": len(fits)}


def log_theta() -> Rows:
    """Shuffled visual fields, worse against better eyes: shuffles with a difference in log theta"""
    for model in ("temporal", "factor"):
        subjects = read("visual fields", model, None)
        means = np.array([np.nanmean(subject.y) for subject in subjects])
        for subject, worse in zip(subjects, means < np.median(means), strict=True):
            subject.group = "worse" if worse else "better"
        rows = []
        for seed in range(REPEATS):
            fit = fitted(model, shuffled(subjects, np.random.default_rng(seed)))
            found = [row.p < 0.05 for row in fit.effects if row[:2] == ("log theta", "worse - better")]
            warned = any("unequal noise could explain" in text for text in fit.warnings)
            rows.append(
                {"withheld": not found, "significant": any(found), "unwarned": any(found) and not warned}
            )
        yield {"model": model, **pd.DataFrame(rows).sum(), "of": REPEATS}


def verdicts(subjects: list[Subject]) -> tuple[int, int]:
    """The numbers of values set aside and named, without the rest of a fit."""
    model = model_of(FitOptions(model="regression"))
    summaries = model.stacked([model.summarise(subject, model.unanchored()) for subject in subjects])
    found = [each.verdict for each in model._screened(summaries)[1].suspects]
    return found.count(STRAY), found.count(NAMED)


def collapses() -> Rows:
    """Visual fields, whole or as each visit's mean: eyes whose fall in the last two visits is kept"""
    images = read("visual fields", "regression", "1 + time")
    means = [Subject(each.y.mean(axis=1), each.design, times=each.times) for each in images]
    for (data, subjects), fall in itertools.product({"fields": images, "means": means}.items(), (12, 15)):
        drop = fall * (np.arange(12) >= 10)[:, None]
        kept = [
            not verdicts([with_values(each, each.y - drop * (each is eye)) for each in subjects])[0]
            for eye in subjects
        ]
        significant = {"auto": 0, "keep": 0}
        for seed, way in itertools.product(range(10), significant):
            rng = np.random.default_rng(seed)
            study = []
            for each, place in zip(shuffled(subjects, rng), rng.permutation(30), strict=True):
                study.append(with_values(each, each.y - drop * (place < 5)))
                study[-1].group = "treated" if place < 15 else "control"
            effects = fitted("regression", study, outliers=way).effects
            significant[way] += any(
                row.p < 0.05 for row in effects if row[:2] == ("time", "treated - control")
            )
        yield {"data": data, "fall": fall, "kept of 30": sum(kept)} | {
            f"5 of 15 significant, of 10 ({way})": count for way, count in significant.items()
        }


def skewed() -> Rows:
    """Synthetic lognormal values (log SD 1.5, 100 subjects of 5): studies of 500 in which the rule acts"""
    design = Design(("Intercept",), np.ones((5, 1, 1)))
    studies = (np.random.default_rng(seed).lognormal(0, 1.5, (100, 5)) for seed in range(500))
    aside, named = np.count_nonzero(
        [verdicts([Subject(y, design) for y in each]) for each in studies], axis=0
    )
    yield {"a value set aside": aside, "a value named": named}


def reference() -> Rows:
    """Visual fields under the paper's spatial model, against dense maximum likelihood"""
    # An eye's mean image has the covariance (tau Q)^-1 + v 11' + I / (s T), for intercepts of variance v.
    subjects = read("visual fields", "spatial", "1")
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
    shared = fitted("spatial", subjects, plain=True).shared
    yield {"fit": "ovb --plain", **{name: shared[name].mean for name in ("noise_precision", "tau", "rho")}}


if __name__ == "__main__":
    main(__doc__, no_trend, planted, levels, halves, walks, log_theta, collapses, skewed, reference)
