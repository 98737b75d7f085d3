"""Whether effects and the judgement of clusters can be trusted."""

import resource
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from importlib.resources import files
from itertools import product
from pkgutil import resolve_name
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from parts import Rows, main, real_file

from ovb import OnlineVB, Subject, contrast, read_study
from ovb.inference._findings import with_findings
from ovb.population._effects import Effect
from ovb.posterior._posterior import Posterior
from ovb.posterior._separation import separation
from ovb.simulation._simulation import simulate

STUDIES = 400
LINE = "1 + time"
# By file: the formula, the fixed terms, and for each term the estimate of statsmodels' REML fit, its
# standard error, and the cluster-robust standard error of least squares.
MIXED_MODELS = {
    "sleep": (LINE, None, {"Intercept": (251.405, 6.82, 6.84), "time": (10.467, 1.546, 1.550)}),
    "jaws": (
        LINE,
        "time * sex",
        {"time": (0.4795, 0.104, 0.065), "time:sex[T.Male]": (0.3048, 0.135, 0.121)},
    ),
    "pigs": ("1", "time", {"Intercept": (15.7235, 0.788, 0.548), "time": (6.9425, 0.033, 0.081)}),
}

# Where a fit calls the work on effects: during its passes for the fixed terms, and at its end for the rest.
EFFECT_STEPS = ("ovb.inference._passes.with_fixed", "ovb.inference._finish.with_findings")


def effects(study: Any, model: str = "regression", **options: Any) -> dict[tuple[str, str], Effect]:
    posterior = OnlineVB(model, threads=1, **options).fit(study).posterior_
    return {(row.term, row.group): row for row in posterior.effects}


def references() -> Rows:
    """Estimates beside those of mixed models."""
    for name, (formula, fixed, terms) in MIXED_MODELS.items():
        found = effects(
            read_study(real_file(f"growth/{name}.csv"), "regression", formula=formula, fixed=fixed)
        )
        for term, (estimate, *errors) in terms.items():
            row = found[term, "all"]
            yield {"study": name, "term": term, **row._asdict()} | {
                "off, in SE": abs(row.estimate - estimate) / errors[0],
                "SE outside the range, factor": max(row.se / max(errors), min(errors) / row.se, 1),
            }
    for model in ("regression", "spatial"):
        study = read_study(
            real_file("tract/profiles.csv"), model, formula=LINE, graph=real_file("tract/profiles.gal")
        )
        patients = (set(study.groups) - {"control"}).pop()
        row = effects(study, model, reference=patients)["Intercept", f"control - {patients}"]
        yield {"study": f"tract, {model}", **row._asdict()}


def _on_lines(rng: np.random.Generator, betas: np.ndarray, sizes: tuple[int, ...]) -> list[Subject]:
    """Four visits with unit noise. Each but the first is missed with the chance 0.15."""
    design = np.vander(np.arange(4.0), 2, increasing=True)
    y = betas @ design.T + rng.standard_normal((len(betas), 4))
    y[:, 1:][rng.random((len(betas), 3)) < 0.15] = np.nan
    groups = np.repeat(["A", "B", "C"][: len(sizes)], sizes)
    return [
        Subject(y[i], design, group=groups[i], coefficients=["Intercept", "time"])
        for i in rng.permutation(len(y))
    ]


def small(rng: np.random.Generator) -> tuple[list[Subject], np.ndarray]:
    """27 subjects: 11 and 16"""
    gap = np.array([1.0, 0.3])
    return _on_lines(
        rng, rng.normal(0, [2, 0.5], (27, 2)) + np.outer(np.arange(27) >= 11, gap), (11, 16)
    ), gap


def skewed(rng: np.random.Generator) -> tuple[list[Subject], np.ndarray]:
    """lognormal subjects: 60 and 20"""
    factor = np.where(np.arange(80) >= 60, 1.5, 1)[:, None]
    betas = factor * [3, 1] * rng.lognormal(0, 0.6, (80, 2))
    return _on_lines(rng, betas, (60, 20)), 0.5 * np.array([3, 1]) * np.exp(0.6**2 / 2)


def weights(rng: np.random.Generator) -> tuple[list[Subject], np.ndarray]:
    """a cluster holds 20% of 40 and 60% of 40"""
    apart = np.array([6.0, 2.0])
    member = rng.random(80) < np.repeat([0.2, 0.6], 40)
    return _on_lines(rng, rng.normal(0, [1, 0.3], (80, 2)) + np.outer(member, apart), (40, 40)), 0.4 * apart


def coverage() -> Rows:
    """How often the 95% interval of a difference between groups holds the truth."""
    for kind in (small, skewed, weights):
        covered = []
        for seed in range(STUDIES):
            subjects, truth = kind(np.random.default_rng(seed))
            found = effects(subjects)
            rows = [found[term, "B - A"] for term in ("Intercept", "time")]
            covered.append([row.lower <= gap <= row.upper for row, gap in zip(rows, truth, strict=True)])
        level, slope = np.mean(covered, axis=0)
        yield {"studies": kind.__doc__, "count": STUDIES, "level": level, "slope": slope}


def walks() -> Rows:
    """The same for mean log theta, with 60 subjects of 12 visits in the clusters of example 1."""
    groups: dict[str, Any] = {"groups": (1, 1), "group_weights": ((4, 1), (2, 3))}
    rows, truth = [], 0.4 * np.log(20 / 6)
    for seed in range(STUDIES):
        study = simulate("temporal", subjects=60, visits=12, thetas=(6, 20), seed=seed, **groups)
        rows.append(effects(study, "temporal")["log theta", "B - A"])
    covered = np.mean([row.lower <= truth <= row.upper for row in rows])
    median = np.median([row.estimate for row in rows])
    yield {"count": len(rows), "covered": covered, "truth": truth, "median estimate": median}


def _regrouper(study: Any, model: str) -> Callable[..., Posterior]:
    """The fit under any groups or nests. Without fixed terms only its last step uses them, so one serves."""
    with mock.patch(EFFECT_STEPS[-1], wraps=with_findings) as step:
        effects(study, model)
    posterior, *rest = step.call_args.args
    return lambda groups, **changes: with_findings(replace(posterior, groups=tuple(groups), **changes), *rest)


def chance() -> Rows:
    """How often a difference is significant at 5%, between a random third of real subjects and the rest."""
    studies = [(f"growth/{name}", "regression") for name in MIXED_MODELS]
    studies += product(
        ("tract/profiles", "visual-fields/fields"), ("regression", "temporal", "spatial", "factor")
    )
    for name, model in studies:
        graph = None if name.startswith("growth") else real_file(f"{name}.gal")
        study = read_study(real_file(f"{name}.csv"), model, formula=LINE, graph=graph)
        regrouped, rng, significant = _regrouper(study, model), np.random.default_rng(0), defaultdict(list)
        for _ in range(STUDIES):
            for row in regrouped(
                np.where(rng.permutation(len(study)) < len(study) / 3, "B", "A").tolist()
            ).effects:
                if row.group == "B - A":
                    significant[row.term].append(row.p < 0.05)
        yield {"study": name, "model": model} | {term: np.mean(each) for term, each in significant.items()}


def pigs() -> Rows:
    """Slopes by the dose of copper, beside clubSandwich 0.5.8 on nlme's fit"""
    table = pd.read_csv(files("statsmodels") / "regression/tests/results/dietox.csv")
    columns = {"subject": "Pig", "time": "Time", "y": "Weight", "group": "Cu"}
    peer = {None: (0.208, 44.9, 0.222, 50.6, 0.802), "Litter": (0.178, 18.0, 0.283, 17.1, 0.757)}
    for unit, expected in peer.items():
        fit = OnlineVB("regression").fit(
            read_study(table, "regression", columns=columns, formula=LINE, nested_in=unit)
        )
        row, test = contrast(fit, "time@3 - time@1").iloc[0], fit.posterior_.tests[1]
        for tool, numbers in (
            ("ovb", (row.se, row.df, test.f, test.df2, test.p)),
            ("clubSandwich", expected),
        ):
            yield {"unit": unit or "Pig", "tool": tool} | dict(
                zip(("se", "df", "F", "df2", "p"), numbers, strict=True)
            )


def sham() -> Rows:
    """Progressing eyes, with sham arms drawn by person: the share of differences that are significant"""
    study = read_study(real_file("progression/fields.csv.gz"), "regression", formula=LINE, nested_in="person")
    regrouped, people = _regrouper(study, "regression"), np.unique(study.nests, return_inverse=True)[1]
    for nests in (tuple(study.nests), ()):
        rng, significant = np.random.default_rng(0), defaultdict(list)
        for _ in range(STUDIES):
            arms = np.array(["A", "B"])[rng.permutation(people.max() + 1) % 2]
            for row in regrouped(arms[people].tolist(), nests=nests).effects:
                if row.group == "B - A":
                    significant[row.term].append(row.p < 0.05)
        yield {"nested": bool(nests)} | {term: np.mean(each) for term, each in significant.items()}


def paired() -> Rows:
    """One random eye of each person who has two falls 0.3 dB a year faster. Each visit is its mean"""
    table = pd.read_csv(real_file("progression/fields.csv.gz"))
    means = table.groupby(["person", "subject", "time"]).y.mean().unstack()
    means = means[means.groupby("person").transform("size") == 2]
    times, rng, found = means.columns.to_numpy(), np.random.default_rng(0), defaultdict(list)
    design = {"Intercept": np.ones(len(times)), "time": times}
    for _ in range(STUDIES):
        treated = rng.integers(2, size=len(means) // 2).repeat(2) == np.arange(len(means)) % 2
        eyes = [
            Subject(y - 0.3 * times * arm, design, times=times, group="AB"[int(arm)], nested_in=str(person))
            for (person, _), y, arm in zip(means.index, means.to_numpy(), treated, strict=True)
        ]
        regrouped, groups = _regrouper(eyes, "regression"), [eye.group for eye in eyes]
        for nested, changes in ((True, {}), (False, {"nests": ()})):
            row = {each[:2]: each for each in regrouped(groups, **changes).effects}["time", "B - A"]
            found[nested].append((row.upper - row.lower, row.lower <= -0.3 <= row.upper))
    for nested, rows in found.items():
        width, covered = np.mean(rows, axis=0)
        yield {"nested": nested, "people": len(means) // 2, "mean width": width, "covered": covered}


def joint() -> Rows:
    """Three groups of 12 that do not differ: the share of joint tests that are significant"""
    significant = defaultdict(list)
    for seed in range(STUDIES):
        rng = np.random.default_rng(seed)
        subjects = _on_lines(rng, rng.normal(0, [2, 0.5], (36, 2)), (12, 12, 12))
        for test in OnlineVB("regression", threads=1).fit(subjects).posterior_.tests:
            significant[test.test].append(test.p < 0.05)
    yield {"count": STUDIES} | {term: np.mean(each) for term, each in significant.items()}


def _lognormal(seed: int, count: int, spread: float) -> list[Subject]:
    rng = np.random.default_rng(seed)
    y = rng.lognormal(0, spread, (count, 1)) + rng.normal(0, 0.2, (count, 5))
    return [Subject(values, np.ones((5, 1))) for values in y]


def clusters() -> Rows:
    """In how many of ten runs the fit has several clusters, and in how many it calls them separate."""
    kinds: dict[str, tuple[str, Callable[[int], Any]]] = {
        f"{count} lognormal subjects, log SD {spread}": (
            "regression",
            partial(_lognormal, count=count, spread=spread),
        )
        for count, spread in ((100, 1.0), (400, 0.5), (400, 1.0), (2000, 1.0))
    }
    kinds["example 2"] = "spatial", lambda seed: simulate("spatial", seed=seed)
    for name, (model, make) in kinds.items():
        fits = [OnlineVB(model, threads=1).fit(make(seed)).posterior_ for seed in range(10)]
        yield {
            "study": name,
            "several clusters": sum(len(fit.clusters) > 1 for fit in fits),
            "called separate": sum(len(separation(fit.clusters).modes) > 1 for fit in fits),
        }


@contextmanager
def _time_in_findings() -> Iterator[list[float]]:
    """The CPU seconds of each of the `EFFECT_STEPS`. The last gives the effects, courses and outliers."""
    seconds = []

    def timed(function: Callable[..., Any], *arguments: Any) -> Any:
        start = time.process_time()
        found = function(*arguments)
        seconds.append(time.process_time() - start)
        return found

    with ExitStack() as stack:
        for target in EFFECT_STEPS:
            stack.enter_context(mock.patch(target, partial(timed, resolve_name(target))))
        yield seconds


def _many_lines(count: int) -> pd.DataFrame:
    """Subjects of 10 values on lines of their own, in two groups and of different ages."""
    rng = np.random.default_rng(0)
    level, slope, age = rng.normal([10, 1, 50], [2, 0.5, 10], (count, 3)).repeat(10, axis=0).T
    subject, times = np.arange(count).repeat(10), np.tile(np.arange(10.0), count)
    y = level + (slope + 0.1 * (subject % 2)) * times + 0.05 * age + rng.standard_normal(10 * count)
    groups = np.where(subject % 2, "B", "A")
    return pd.DataFrame({"subject": subject, "time": times, "y": y, "group": groups, "age": age})


def speed() -> Rows:
    """CPU seconds of a fit and of its effects, as the median of three, and of statsmodels' MixedLM."""
    from statsmodels.formula.api import mixedlm

    table = _many_lines(20_000)
    studies: dict[str, tuple[str, Callable[[], Any]]] = {
        "20,000 x 10": ("regression", lambda: read_study(table, "regression", formula=LINE, fixed="age")),
        "the same, no fixed term": ("regression", lambda: read_study(table, "regression", formula=LINE)),
        "example 1": ("temporal", lambda: simulate("temporal", groups=(1, 1))),
        "example 2": ("spatial", lambda: simulate("spatial", groups=(1, 1))),
        "factor example": ("factor", lambda: simulate("factor", groups=(1, 1))),
    }
    for name, (model, make) in studies.items():
        runs = []
        for _ in range(3):
            with _time_in_findings() as parts:
                start = time.process_time()
                found = effects(make(), model)
                runs.append((time.process_time() - start, parts[-1], sum(parts)))
        whole, last, part = np.median(runs, axis=0)
        row = {"study": name, "fit": whole, "effects": last, "added": last / (whole - last)}
        row |= {"with fixed terms in passes": part, "added by both": part / (whole - part)}
        if ("age", "all") in found:
            start = time.process_time()
            peer = mixedlm("y ~ group * time + age", table, groups="subject", re_formula="~time").fit()
            row["MixedLM"] = time.process_time() - start
            row |= {"over effects": row["MixedLM"] / part, "over fit": row["MixedLM"] / whole}
            gap = found["time", "B - A"].estimate - peer.params["group[T.B]:time"]
            row["off, in SE"] = abs(gap) / peer.bse["group[T.B]:time"]
        yield row


def afterwards() -> Rows:
    """CPU seconds of whole commands for 20,000 subjects, as the median of three"""
    commands = {
        "fit": ["study.csv", "--model", "regression", "--formula", LINE, "--threads", "1", "--out", "fit"],
        "contrast": ["fit", "Intercept@B + 3*time@B - Intercept@A - 3*time@A", "--out", "contrast.csv"],
    }
    seconds = defaultdict(list)
    with tempfile.TemporaryDirectory() as folder:
        _many_lines(20_000).to_csv(f"{folder}/study.csv", index=False)
        for _, name in product(range(3), commands):
            before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
            subprocess.run(
                [sys.executable, "-m", "ovb", name, *commands[name]],
                cwd=folder,
                check=True,
                capture_output=True,
            )
            seconds[name].append(sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before)
    fit, asked = (np.median(each) for each in seconds.values())
    yield {"ovb fit": fit, "ovb contrast": asked, "ratio": asked / fit}


if __name__ == "__main__":
    main(__doc__, references, coverage, walks, chance, pigs, sham, paired, joint, clusters, speed, afterwards)
