"""The figures of docs/maps.md.

    python benchmarks/maps.py reference|null|patch|stretches DATA    DATA holds contrasts/ and tract/
    python benchmarks/maps.py speed                                  needs nilearn

Everything runs on one thread, and times are CPU seconds.
"""

import argparse
import copy
import dataclasses
import functools
import multiprocessing
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from threadpoolctl import threadpool_limits

from ovb import Graph, OnlineVB, Subject, read_study
from ovb._common_space import CommonSpace
from ovb._options import FitOptions
from ovb.effects.maps._mapping import effect_maps
from ovb.effects.maps._rows import regressions
from ovb.effects.maps._survey import take_survey
from ovb.output._record import peak_memory

VOXELS = 76_000


def maps_of(subjects, group, seed=0, resamples=1000):
    """The maps of one `group` of effects.csv, by term. The other rows are skipped to save time."""
    with tempfile.TemporaryFile() as scratch:
        survey = take_survey(subjects, scratch)
        wanted = [
            dataclasses.replace(each, rows=tuple(row for row in each.rows if row.group == group))
            for each in regressions(survey, None)
        ]
        return {each.term: each for each in effect_maps(survey, wanted, resamples=resamples, seed=seed)}


def contrasts(data, **reading):
    study = read_study(data / "contrasts/manifest.csv", "regression", formula="1", **reading)
    return [source() for source in study]


def tract(data, rows="y == y"):
    table = pd.read_csv(data / "tract/profiles.csv").query(rows)
    return [source() for source in read_study(table, "regression", formula="1 + time")]


def drawn(subjects, rng, share=0.5):
    """Copies in two groups drawn at random, of which b has `share` of the subjects."""
    copies = [copy.copy(subject) for subject in subjects]
    for subject, rank in zip(copies, rng.permutation(len(copies)), strict=True):
        subject.group = "b" if rank < share * len(copies) else "a"
    return copies


def reference(data, _):
    subjects = contrasts(data, fixed="success")
    y, success = np.vstack([each.y for each in subjects]), [each.design.fixed.item() for each in subjects]
    slopes = np.polyfit(success, y.astype(float), 1)[0]
    error = np.abs(maps_of(subjects, "all")["success"].estimate - slopes).max()
    print(f"contrasts: slopes on success differ from least squares by at most {error:.1e}")
    subjects = contrasts(data)
    maps = [maps_of(subjects, "all", seed)["Intercept"] for seed in range(20)]
    error = np.abs(maps[0].t - stats.ttest_1samp(y.astype(float), 0).statistic).max()
    print(f"t differs from SciPy's by at most {error:.1e}; {np.sum(maps[0].p_fdr <= 0.05)} voxels at FDR 5%")
    limits = [np.abs(each.t)[each.p_fwe <= 0.05].min() for each in maps]
    print(f"family-wise threshold {limits[0]:.3f}; over 20 seeds {min(limits):.3f} to {max(limits):.3f}")
    found = maps_of(tract(data), "control - MS")["Intercept"]
    print(f"tract: {np.sum(found.p_fdr <= 0.05)} of 93 at FDR 5%, {np.sum(found.p_fwe <= 0.05)} family-wise")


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


def null(data, draws):
    images, patients = contrasts(data), tract(data, "group == 'MS'")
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
            (term, np.nanmin(found.p_fwe) <= 0.05, np.nanmin(found.p_fdr) <= 0.05, np.mean(found.p <= 0.05))
            for seed in range(draws)
            for term, found in maps_of(draw(np.random.default_rng(seed)), "b - a", seed).items()
        ]
        table = pd.DataFrame(rows, columns=["term", "any family-wise", "any FDR", "locations with p <= 0.05"])
        print(f"{name}\n{table.groupby('term').mean().round(3).to_string()}", flush=True)


def patch(data, draws):
    """Group b gets 2 or 3 standard deviations more in the contrasts, and 0.03 a year in the tract."""
    images, patients = contrasts(data), tract(data, "group == 'MS'")
    cube = np.zeros(images[0].locations.mask.shape)
    cube[13:18, 26:31, 21:26] = 1
    cube = cube[images[0].locations.mask] * np.vstack([each.y for each in images]).std(axis=0, ddof=1)
    stretch = 0.03 * (np.abs(np.arange(93) - 45) < 10)
    for name, subjects, term, truth in (
        ("contrasts, 2 SD", images, "Intercept", 2 * cube),
        ("contrasts, 3 SD", images, "Intercept", 3 * cube),
        ("tract", patients, "time", stretch),
    ):
        rows = []
        for seed in range(draws // 4):
            planted = drawn(subjects, np.random.default_rng(seed))
            for subject in planted:
                column = subject.design.table[:, :, subject.design.names.index(term)]
                subject.y = subject.y + (subject.group == "b") * column * truth[: subject.y.shape[1]]
            found, inside = maps_of(planted, "b - a", seed)[term], truth > 0
            covered, hits = (found.lower <= truth) & (truth <= found.upper), found.p_fwe[inside] <= 0.05
            rows.append((hits.any(), hits.mean(), covered[inside].mean(), covered.mean()))
        table = pd.DataFrame(rows, columns=["found", "share found", "covered inside", "covered anywhere"])
        print(f"{name}, {term}\n{table.mean().round(3).to_string()}", flush=True)


def stretches(data, _):
    """Each baseline scan lacks 20 points in a row, which the spatial model fills in."""
    table = pd.read_csv(data / "tract/profiles.csv").query("time == 0")
    y = table.pivot(index="subject", columns="unit", values="y")[[f"cca{k}" for k in range(1, 94)]].to_numpy()
    starts = np.random.default_rng(0).integers(0, 74, (len(y), 1))
    hidden, graph = (np.arange(93) >= starts) & (np.arange(93) < starts + 20), Graph.grid((93,))
    subjects = [Subject(row[None], {"Intercept": [1.0]}, graph=graph) for row in np.where(hidden, np.nan, y)]
    errors = []
    for common in (False, True):
        fit = OnlineVB("spatial", common_space=common, threads=1).fit(subjects)
        fitted = np.vstack([fit.infer(subject).fitted for subject in subjects])
        errors.append(np.sqrt(np.nanmean((fitted - y)[hidden] ** 2)))
    print(f"RMS error {errors[0]:.4f} without and {errors[1]:.4f} with: {1 - errors[1] / errors[0]:.0%} less")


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


def speed(*_):
    with tempfile.TemporaryDirectory() as name:
        folder, rng = Path(name), np.random.default_rng(0)
        for index in range(300):
            np.save(folder / f"{index}.npy", rng.standard_normal((1, VOXELS), np.float32))
        for groups in (False, True):
            for run, count in ((_ours, 300), (_ours, 3000), (_theirs, 300)):
                with multiprocessing.get_context("spawn").Pool(1) as pool:  # for a peak memory of its own
                    seconds, memory = pool.apply(run, (folder, count, groups))
                what = f"{'two groups' if groups else 'one mean'}, {'ovb' if run is _ours else 'nilearn'}"
                print(f"{what}, {count} subjects: {seconds:.2f} s, {memory:.0f} MB", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (reference, null, patch, stretches, speed)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("data", type=Path, nargs="?")
    parser.add_argument("--draws", type=int, default=200)
    arguments = parser.parse_args()
    if arguments.part != "speed" and arguments.data is None:
        parser.error(f"{arguments.part} needs DATA")
    with threadpool_limits(1):
        parts[arguments.part](arguments.data, arguments.draws)
