"""Patterns end to end: subtypes that differ only in where they change, found without their labels."""

from pathlib import Path
from typing import Any

import pandas as pd

from experiments.scores import adjusted_rand_index
from ovb._workflow import read_simulation, run_fit, write_table


def run(images: Path, out: Path, threads: int) -> None:
    """Write the folder subtypes-fit, and subtypes.csv: how well the clusters match the subtypes."""
    study = read_simulation(images)
    settings: dict[str, Any] = {"model": study.options.model, "patterns": "auto", "threads": threads}
    settings |= {"formula": "1 + time"} if study.options.trend else {}
    posterior = run_fit(
        images / "data.csv",
        out / "subtypes-fit",
        settings,
        name="synthetic (subtypes)",
        tags={"experiment": "patch"},
    ).posterior
    planted = pd.Series(study.subtypes, study.names)[list(posterior.subjects)].to_numpy()
    row = {
        "subjects": len(study),
        "subtypes": study.options.subtypes,
        "patterns": len(posterior.coefficients) - len(study.coefficients),
        "clusters": len(posterior.clusters),
        "adjusted_rand_index": adjusted_rand_index(planted, posterior.membership.argmax(axis=1)),
    }
    write_table(pd.DataFrame([row]), out / "subtypes.csv")
