"""Whether the effect maps can be trusted, and how long they take.

The real studies come from the folder OVB_TEST_DATA. `speed` needs nilearn.
"""

import copy
import functools
import multiprocessing
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from parts import main, real_file
from scipy import stats
from threadpoolctl import threadpool_limits

from ovb import Graph, OnlineVB, Subject, read_study
from ovb.output._record import peak_memory
from ovb.population.maps._rows import mapped_rows

VOXELS = 76_000
DRAWS = 100  # of groups; a quarter as many for a planted patch
THINNING = 8  # of the contrasts' voxels, where they are fitted in many draws


def maps_of(subjects, group, seed=0, resamples=1000, **options):
    """The maps of one `group` of effects.csv, by term. The other rows and the clusters are skipped."""

    def wanted(*arguments):
        return (row for row in mapped_rows(*arguments) if row.group == group)

    options |= {"common_space": True, "truncation": 1, "seed": seed, "resamples": resamples, "threads": 1}
    with mock.patch("ovb.common_space._maps.mapped_rows", wanted):
        return {
            term: found
            for (term, _), found in OnlineVB("regression", **options).fit(subjects).effect_maps_.items()
        }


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
    means = [maps_of(subjects, "all", seed)["Intercept"] for seed in range(5)]
    limits = [np.abs(each.t)[each.p_fwe <= 0.05].min() for each in means]
    gap = maps_of(tract(), "control - MS")["Intercept"]
    figures = {
        "contrasts: largest error of a slope on success": np.abs(fitted.estimate - slopes).max(),
        "contrasts: largest error of t": np.abs(means[0].t - stats.ttest_1samp(y, 0).statistic).max(),
        "contrasts: voxels at a false discovery rate of 5%": np.sum(means[0].p_fdr <= 0.05),
        "contrasts: family-wise threshold of t": limits[0],
        "the lowest of 5 seeds": min(limits),
        "the highest of 5 seeds": max(limits),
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


def _any_finding(name, draw, draws=DRAWS, **options):
    """For each term, the share of the maps of b - a with any finding."""
    rows = [
        (term, np.nanmin(found.p_fwe) <= 0.05, np.nanmin(found.p_fdr) <= 0.05)
        for seed in range(draws)
        for term, found in maps_of(draw(np.random.default_rng(seed)), "b - a", seed, 199, **options).items()
    ]
    table = pd.DataFrame(rows, columns=["term", "family-wise", "false discovery"])
    for term, shares in table.groupby("term").mean().iterrows():
        yield {"study": name, "term": term, "draws": draws, **shares}


def _thinned_contrasts():
    return [Subject(each.y[:, ::THINNING], {"Intercept": [1.0]}) for each in contrasts()]


def null():
    """Groups drawn at random: the share of maps with any finding"""
    images, patients = _thinned_contrasts(), tract("group == 'MS'")
    cases = {
        "tract, 50 and 50": lambda rng: drawn(patients, rng),
        "tract, 90 and 10": lambda rng: drawn(patients, rng, 0.1),
        "tract, 10 and 10, own masks": lambda rng: _with_own_masks(
            drawn([patients[i] for i in rng.choice(100, 20, replace=False)], rng), rng
        ),
        "contrasts, 15 and 15": lambda rng: drawn(images, rng),
    }
    for name, draw in cases.items():
        yield from _any_finding(name, draw)


def unequal():
    """Contrast images, 22 and 8 with three times the SD, beside Welch's test on the same draws"""
    images = _thinned_contrasts()
    centre = np.vstack([each.y for each in images]).mean(axis=0)
    welch = []

    def draw(rng):
        subjects = _unequal(drawn(images, rng, 0.25), centre)
        groups = (
            np.vstack([each.y for each in subjects if each.group == name]).astype(float) for name in "ab"
        )
        welch.append(
            stats.false_discovery_control(stats.ttest_ind(*groups, equal_var=False).pvalue).min() <= 0.05
        )
        return subjects

    for row in _any_finding("contrasts", draw, 200):
        yield row | {"Welch's false discovery": np.mean(welch)}


def dropout():
    """120 eyes of 10 shuffled visual fields with a slope each. An eye of b leaves once it has lost 1.5 dB"""
    fields = [
        source().y for source in read_study(real_file("visual-fields/fields.csv"), "regression", formula="1")
    ]
    times = np.arange(10) / 2

    def draw(rng):
        eyes = []
        for place in range(120):
            y = (
                rng.permutation(fields[rng.integers(len(fields))])[:10]
                + rng.normal(-0.5, 0.7) * times[:, None]
            )
            fallen = np.flatnonzero(y.mean(axis=1) < y[0].mean() - 1.5)
            end = fallen[0] + 1 if place % 2 and len(fallen) else 10
            design = {"Intercept": np.ones(end), "time": times[:end]}
            eyes.append(Subject(y[:end], design, times=times[:end], group="ab"[place % 2]))
        return eyes

    yield from _any_finding("visual fields", draw)


def nested():
    """Progressing eyes, with sham arms drawn by person and --nested-in person"""
    study = read_study(
        real_file("progression/fields.csv.gz"), "regression", formula="1 + time", nested_in="person"
    )
    eyes, people = [source() for source in study], sorted(set(study.nests))

    def draw(rng):
        arms = dict(zip(people, rng.permutation(len(people)) % 2, strict=True))
        for eye in eyes:
            eye.group = "ab"[arms[eye.nested_in]]
        return eyes

    yield from _any_finding("progression", draw, 200)


def flips():
    """The test of slopes in `nested`, written out in NumPy for these balanced data, in 4,000 draws"""
    table = pd.read_csv(real_file("progression/fields.csv.gz"), dtype={"person": str})
    table["slope"] = table.y * (table.time - table.time.mean())  # sums to a multiple of the eye's slope
    people = table.groupby(["person", "subject", "unit"]).slope.sum().unstack().groupby("person")
    eyes = people.size().to_numpy(float)[:, None]
    totals = people.sum().to_numpy()
    residuals = totals - eyes * totals.sum(axis=0) / eyes.sum()

    def mean_and_variance(signs, arm):
        own, counts = residuals[arm], eyes[arm]
        correction = 1 / (1 - counts / counts.sum())
        mean = signs[:, arm] @ own / counts.sum()
        squares = (correction * own**2).sum(axis=0) + mean**2 * (correction * counts**2).sum()
        squares -= 2 * mean * (signs[:, arm] @ (correction * counts * own))
        return mean, squares / counts.sum() ** 2

    found = []
    for seed in range(4000):
        arm = np.random.default_rng(seed).permutation(len(eyes)) % 2 == 1
        signs = np.random.default_rng(10**6 + seed).choice([-1.0, 1], (200, len(eyes)))
        signs[0] = 1
        first, second = mean_and_variance(signs, arm), mean_and_variance(signs, ~arm)
        largest = ((first[0] - second[0]) ** 2 / (first[1] + second[1])).max(axis=1)
        found.append(np.mean(largest >= largest[0]) <= 0.05)
    yield {"the 200 draws of `nested`": np.mean(found[:200]), "all": np.mean(found)}


def patch():
    """A patch planted in one of two random groups"""
    images, patients = contrasts(), tract("group == 'MS'")
    inside = np.isfinite(maps_of(images, "all", resamples=19)["Intercept"].image("estimate").get_fdata())
    cube = np.zeros(inside.shape)
    cube[13:18, 26:31, 21:26] = 1
    cube = cube[inside] * np.vstack([each.y for each in images]).std(axis=0, ddof=1)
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
    """From the files: the whole fit, with only the map of the groups' difference or of the one mean."""

    def read(index):
        subject = _stored(folder, index)
        subject.group = subject.group if groups else None
        return subject

    with threadpool_limits(1):
        start = time.process_time()
        sources = [functools.partial(read, index) for index in range(count)]
        found = maps_of(sources, "b - a" if groups else "all")["Intercept"]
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
    """One map with 1,000 resamples of synthetic images"""
    runs = [("ovb", _ours, 300), ("ovb", _ours, 3000), ("nilearn", _theirs, 300)]
    with tempfile.TemporaryDirectory() as name:
        folder, rng = Path(name), np.random.default_rng(0)
        for index in range(300):
            np.save(folder / f"{index}.npy", rng.standard_normal((1, VOXELS), np.float32))
        for kind, groups in (("one mean", False), ("two groups", True)):
            for tool, run, count in runs:
                seconds, memory = _in_own_process(run, folder, count, groups)
                yield {"map": kind, "tool": tool, "subjects": count, "CPU s": seconds, "peak MB": memory}


if __name__ == "__main__":
    main(__doc__, reference, null, unequal, dropout, nested, flips, patch, stretches, speed)
