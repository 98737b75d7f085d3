"""What it costs to bring a fit up to date, and how near it comes to a fresh one. The studies are synthetic.

    python benchmarks/update.py [--part cost|agreement] [--subjects 400] [--grid 48]

cost: 20 subjects gain a fourth visit. Both runs write their whole folder, on one thread, in CPU seconds.
agreement: in each model a third of 60 subjects gain a fourth visit, three have a visit corrected, and three
change their group.
"""

import argparse
import shutil
import tempfile
import time
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter

from ovb.runs._run import run_fit


def write_study(folder, subjects, shape, seed=0):
    """Two clusters, each subject with a smooth field, a slope and a shift at each visit."""
    rng, rows = np.random.default_rng(seed), []
    for number in range(subjects):
        field = gaussian_filter(rng.normal(size=shape), 1.5)
        level, slope = rng.normal([6.0 * (number % 3 == 1), 0.3], [1.0, 0.2])
        for visit in range(4):
            values = level + slope * visit + rng.normal(0, 0.2) + field / field.std() + rng.normal(size=shape)
            name = f"s{number:03}-{visit}.nii.gz"
            nib.Nifti1Image(values.astype(np.float32), np.eye(4)).to_filename(folder / name)
            rows.append((f"s{number:03}", visit, "AB"[number % 2], name))
    return pd.DataFrame(rows, columns=["subject", "time", "group", "image"])


def fit(table, folder, out, **settings):
    table.to_csv(folder / "data.csv", index=False)
    start = time.process_time()
    posterior = run_fit(folder / "data.csv", folder / out, {"threads": 1} | settings).posterior
    return posterior, time.process_time() - start


def cost(folder, subjects, grid):
    table = write_study(folder, subjects, (grid,) * 3)
    grown = table["subject"].unique()[:: subjects // 20]
    settings = {"model": "spatial", "formula": "1 + time"}
    fit(table[table["time"] < 3], folder, "updated", **settings)  # which also serves as the start-up
    table = table[(table["time"] < 3) | table["subject"].isin(grown)]
    _, update = fit(table, folder, "updated", resume=True, **settings)
    _, fresh = fit(table, folder, "fresh", **settings)
    print(f"{len(grown)} of {subjects} subjects of {grid}^3 voxels: {update:.1f} s", end=", ")
    print(f"against {fresh:.1f} s afresh: {update / fresh:.2f}")


def agreement(folder):
    whole = write_study(folder, 60, (48, 48, 1))
    names = whole["subject"].unique()
    for model in ("regression", "temporal", "spatial", "factor"):
        shutil.rmtree(folder / "updated", ignore_errors=True)
        fit(whole[whole["time"] < 3], folder, "updated", model=model)
        table = whole[(whole["time"] < 3) | whole["subject"].isin(names[::3])].copy()
        table.loc[table["subject"].isin(names[1:10:3]), "group"] = "A"
        for name in names[2:11:3]:
            path = folder / f"{name}-1.nii.gz"
            nib.Nifti1Image(nib.load(path).get_fdata(dtype=np.float32) + 0.2, np.eye(4)).to_filename(path)
        updated, _ = fit(table, folder, "updated", model=model, resume=True)
        fresh, _ = fit(table, folder, "fresh", model=model)
        pairs = zip(updated.effects, fresh.effects, strict=True)
        gap = max(abs(ours.estimate - theirs.estimate) / theirs.se for ours, theirs in pairs)
        same = np.array_equal(updated.membership.argmax(axis=1), fresh.membership.argmax(axis=1))
        print(f"{model}: effects within {gap:.2g} standard errors; the same clusters: {same}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--part", choices=["cost", "agreement"])
    parser.add_argument("--subjects", type=int, default=400)
    parser.add_argument("--grid", type=int, default=48)
    options = parser.parse_args()
    if options.part != "cost":
        with tempfile.TemporaryDirectory() as scratch:
            agreement(Path(scratch))
    if options.part != "agreement":
        with tempfile.TemporaryDirectory() as scratch:
            cost(Path(scratch), options.subjects, options.grid)


if __name__ == "__main__":
    main()
