"""Effect maps end to end: groups that differ in a planted patch, fitted in a common space and scored."""

from pathlib import Path
from typing import Any

import nibabel
import numpy as np
import pandas as pd
from scipy import stats

from ovb import InputError
from ovb._workflow import Simulation, add_to_record, read_simulation, run_fit, write_table

LEVEL = 0.05
CONTRAST = "B - A"
Maps = dict[str, np.ndarray]  # by quantity, with the axes (x, y, z)


def read_maps(fit: Path, term: str) -> Maps:
    folder = fit / "effect-maps"
    index = pd.read_csv(folder / "index.csv", index_col=["term", "group"])
    if (term, CONTRAST) not in index.index:
        raise InputError(
            f"{folder}: no map of {term!r} for {CONTRAST}; see the warnings in {fit}/report.html"
        )
    return {name: nibabel.load(folder / file).get_fdata() for name, file in index.loc[term, CONTRAST].items()}


def true_map(study: Simulation, coefficient: int) -> np.ndarray:
    """B less A at each voxel."""
    options, count = study.options, len(study.coefficients)
    inside, everywhere = (
        np.broadcast_to(shift or 0.0, count)[coefficient] for shift in (options.patch, options.group_shift)
    )
    return (everywhere + inside * study.patch.inside.T).reshape((*options.grid, 1, 1)[:3])


def score_map(maps: Maps, truth: np.ndarray) -> dict[str, float]:
    """Counts of voxels, and the share of 95% intervals that hold the truth. A finding has p of 5% or less."""
    seen = np.isfinite(maps["estimate"])
    differs, same = seen & (truth != 0), seen & (truth == 0)
    covered = np.abs(maps["estimate"] - truth) <= stats.t.ppf(0.975, maps["df"]) * maps["se"]
    scores = {"voxels": seen.sum(), "planted": differs.sum()}
    for name in ("fwe", "fdr"):
        found = maps[f"p_{name}"] <= LEVEL
        scores |= {f"found_{name}": (found & differs).sum(), f"false_{name}": (found & same).sum()}
    return scores | {"coverage": covered[seen].mean()}


def run(images: Path, out: Path, settings: dict[str, Any]) -> None:
    """Write the folder fit, and scores.csv with a row for each coefficient."""
    study, fit = read_simulation(images), out / "fit"
    settings = settings | {"model": study.options.model, "common_space": True}
    settings |= {"formula": "1 + time"} if study.options.trend else {}
    run_fit(images / "data.csv", fit, settings, name="synthetic (patch)", tags={"experiment": "patch"})
    pairs = {term: (read_maps(fit, term), true_map(study, j)) for j, term in enumerate(study.coefficients)}
    scores = {term: score_map(*pair) for term, pair in pairs.items()}
    write_table(pd.DataFrame({"term": term} | row for term, row in scores.items()), out / "scores.csv")
    metrics = {f"patch.{term}.{name}": value for term, row in scores.items() for name, value in row.items()}
    add_to_record(fit, metrics=metrics)
