"""The figures of docs/maps.md: `python benchmarks/maps.py [PART ...]`.

The real studies, contrasts/ and tract/, come from the folder OVB_TEST_DATA. `speed` needs nilearn.
"""

import copy
import dataclasses
import functools
import multiprocessing
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from parts import main, real_file
from scipy import stats
from threadpoolctl import threadpool_limits

from ovb import Graph, OnlineVB, Subject, read_study
from ovb.base._options import FitOptions
from ovb.common_space._common_space import CommonSpace
from ovb.output._record import peak_memory
from ovb.population.maps._mapping import effect_maps
from ovb.population.maps._rows import regressions
from ovb.population.maps._survey import take_survey

VOXELS = 76_000
DRAWS = 200  # of groups; a quarter as many for a planted patch
ROUNDS = 3  # of timings


def maps_of(subjects, group, seed=0, resamples=1000):
    """The maps of one `group` of effects.csv, by term. The other rows are skipped to save time."""
    with tempfile.TemporaryFile() as scratch:
        survey = take_survey(subjects, scratch)
        wanted = [
            dataclasses.replace(each, rows=tuple(row for row in each.rows if row.group == group))
            for each in regressions(survey, None)
        ]
        return {each.term: each for each in effect_maps(survey, wanted, resamples=resamples, seed=seed)}


def contrasts(**reading):
    study = read_study(real_file("contrasts/manifest.csv"), "regression", formula="1", **reading)
    return [source() for source in study]


def tract(rows="y == y"):
    table = pd.read_csv(real_file("tract/profiles.csv")).query(rows)
    return [source() for source in read_study(table, "regression", formula="1 + time")]


def drawn(subjects, rng, share=0.5):
    """Copies in two groups drawn at random, of which b has `share` of the subjects."""
    copies = [copy.copy(subject) for subject in subjects]
    for subject, rank in zip(copies, rng.permutation(len(copies)), strict=True):
        subject.group = "b" if rank < share * len(copies) else "a"
    return copies


def reference():
    """Against least squares and SciPy"""
    subjects = contrasts(fixed="success")
    y = np.vstack([each.y for each in subjects]).astype(float)
    slopes = np.polyfit([each.design.fixed.item() for each in subjects], y, 1)[0]
    fitted, subjects = maps_of(subjects, "all")["success"], contrasts()
    means = [maps_of(subjects, "all", seed)["Intercept"] for seed in range(20)]
    limits = [np.abs(each.t)[each.p_fwe <= 0.05].min() for each in means]
    gap = maps_of(tract(), "control - MS")["Intercept"]
    figures = {
        "contrasts: largest error of a slope on success": np.abs(fitted.estimate - slopes).max(),
        "contrasts: largest error of t": np.abs(means[0].t - stats.ttest_1samp(y, 0).statistic).max(),
        "contrasts: voxels at a false discovery rate of 5%": np.sum(means[0].p_fdr <= 0.05),
        "contrasts: family-wise threshold of t": limits[0],
        "the lowest of 20 seeds": min(limits),
        "the highest of 20 seeds": max(limits),
        "tract: points at a false discovery rate of 5%": np.sum(gap.p_fdr <= 0.05),
        "tract: points at a family-wise error of 5%": np.sum(gap.p_fwe <= 0.05),
    }
    return ({"figure": name, "value": f"{value:.4g}"} for name, value in figures.items())


def _with_own_masks(subjects, rng):
    """Each lacks a stretch of up to 30 points."""
    for subject in subjects:
        subject.y, start = subject.y.copy(), rng.integers(-15, 78)
        subject.y[:, max(start, 0) : start + 30] = np.nan
    return subjects


def _unequal(subjects, centre):
    """Group b departs three times as far from the mean."""
    for subject in subjects:
        subject.y = centre + (subject.y - centre) * (3 if subject.group == "b" else 1)
    return subjects


def null():
    """Groups drawn at random: the share of maps with any finding"""
    images, patients = contrasts(), tract("group == 'MS'")
    centre = np.vstack([each.y for each in images]).mean(axis=0)
    cases = {
        "tract, 50 and 50": lambda rng: drawn(patients, rng),
        "tract, 90 and 10": lambda rng: drawn(patients, rng, 0.1),
        "tract, 10 and 10, own masks": lambda rng: _with_own_masks(
            drawn([patients[i] for i in rng.choice(100, 20, replace=False)], rng), rng
        ),
        "contrasts, 22 and 8 with three times the SD": lambda rng: _unequal(drawn(images, rng, 0.25), centre),
        "contrasts, 15 and 15": lambda rng: drawn(images, rng),
    }
    for name, draw in cases.items():
        rows = [
            (term, np.nanmin(found.p_fwe) <= 0.05, np.nanmin(found.p_fdr) <= 0.05)
            for seed in range(DRAWS)
            for term, found in maps_of(draw(np.random.default_rng(seed)), "b - a", seed).items()
        ]
        table = pd.DataFrame(rows, columns=["term", "family-wise", "false discovery"])
        for term, shares in table.groupby("term").mean().iterrows():
            yield {"study": name, "term": term, **shares}


def patch():
    """A patch planted in one of two random groups"""
    images, patients = contrasts(), tract("group == 'MS'")
    cube = np.zeros(images[0].locations.mask.shape)
    cube[13:18, 26:31, 21:26] = 1
    cube = cube[images[0].locations.mask] * np.vstack([each.y for each in images]).std(axis=0, ddof=1)
    stretch = 0.03 * (np.abs(np.arange(93) - 45) < 10)
    for name, subjects, term, truth in (
        ("contrasts, 2 SD", images, "Intercept", 2 * cube),
        ("contrasts, 3 SD", images, "Intercept", 3 * cube),
        ("tract, 0.03 a year", patients, "time", stretch),
    ):
        rows = []
        for seed in range(DRAWS // 4):
            planted = drawn(subjects, np.random.default_rng(seed))
            for subject in planted:
                column = subject.design.table[:, :, subject.design.names.index(term)]
                subject.y = subject.y + (subject.group == "b") * column * truth[: subject.y.shape[1]]
            found, inside = maps_of(planted, "b - a", seed)[term], truth > 0
            covered, hits = (found.lower <= truth) & (truth <= found.upper), found.p_fwe[inside] <= 0.05
            rows.append((hits.any(), hits.mean(), covered[inside].mean(), covered.mean()))
        table = pd.DataFrame(rows, columns=["found", "share found", "covered inside", "covered anywhere"])
        yield {"study": name, "term": term, **table.mean()}


def stretches():
    """The tract's baseline scans, each with 20 points in a row hidden, as the spatial model forecasts them"""
    table = pd.read_csv(real_file("tract/profiles.csv")).query("time == 0")
    y = table.pivot(index="subject", columns="unit", values="y")[[f"cca{k}" for k in range(1, 94)]].to_numpy()
    graph, points = Graph.grid((93,)), np.arange(93)
    for seed in range(5):
        starts = np.random.default_rng(seed).integers(0, 74, (len(y), 1))
        hidden = (points >= starts) & (points < starts + 20) & ~np.isnan(y)
        subjects = [
            Subject(row[None], {"Intercept": [1.0]}, graph=graph) for row in np.where(hidden, np.nan, y)
        ]
        row = {"seed": seed}
        for name, common in (("without", False), ("with", True)):
            fit = OnlineVB("spatial", common_space=common, threads=1).fit(subjects)
            laws = [(each.mean, each.lower, each.upper) for each in map(fit.forecast, subjects)]
            mean, lower, upper = np.hstack(laws)
            row[f"RMS error {name}"] = np.sqrt(np.mean((mean - y)[hidden] ** 2))
            row[f"covered {name}"] = ((lower <= y) & (y <= upper))[hidden].mean()
        yield row | {"error cut by": 1 - row["RMS error with"] / row["RMS error without"]}


def _stored(folder, index):
    return Subject(
        np.load(folder / f"{index % 300}.npy"), {"Intercept": [1.0]}, name=str(index), group="ab"[index % 2]
    )


def _ours(folder, count, groups):
    """From the files. With groups, only the map of their difference; without, all of the first pass."""

    def read(index):
        subject = _stored(folder, index)
        subject.group = subject.group if groups else None
        return subject

    with threadpool_limits(1):
        start = time.process_time()
        if groups:
            found = maps_of(map(read, range(count)), "b - a")["Intercept"]
        else:
            sources = [functools.partial(read, index) for index in range(count)]
            (found,) = CommonSpace.of(sources, FitOptions(model="regression"), 1).maps
        _ = found.p_fwe, found.p_fdr
        return time.process_time() - start, peak_memory()


def _theirs(folder, count, groups):
    """From an array in memory, without the time to read it."""
    from nilearn.mass_univariate import permuted_ols

    y = np.vstack([np.load(folder / f"{index}.npy") for index in range(count)])
    tested = np.arange(count)[:, None] % 2 * 1.0 if groups else np.ones((count, 1))
    with threadpool_limits(1):
        start = time.process_time()
        permuted_ols(tested, y, model_intercept=groups, n_perm=1000, random_state=0, n_jobs=1, verbose=0)
        return time.process_time() - start, peak_memory()


def _in_own_process(run, *arguments):
    """So that its peak memory is its own."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(run, arguments)


def speed():
    """One map with 1,000 resamples of synthetic images: medians of interleaved rounds"""
    runs = [("ovb", _ours, 300), ("ovb", _ours, 3000), ("nilearn", _theirs, 300)]
    with tempfile.TemporaryDirectory() as name:
        folder, rng = Path(name), np.random.default_rng(0)
        for index in range(300):
            np.save(folder / f"{index}.npy", rng.standard_normal((1, VOXELS), np.float32))
        for kind, groups in (("one mean", False), ("two groups", True)):
            costs = [
                [_in_own_process(run, folder, count, groups) for _, run, count in runs] for _ in range(ROUNDS)
            ]
            for (tool, _, count), (seconds, memory) in zip(runs, np.median(costs, axis=0), strict=True):
                yield {"map": kind, "tool": tool, "subjects": count, "CPU s": seconds, "peak MB": memory}


if __name__ == "__main__":
    main(__doc__, reference, null, patch, stretches, speed)
