"""The files that say what a synthetic study holds: its population, its subjects and their visits."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ovb.base._atomic import atomic_path
from ovb.data.tables._writing import write_table
from ovb.simulation._simulation import Draw, Simulation

TRUTH_FORMAT = 1
TRUTH, SUBJECTS, VISITS = "truth.json", "truth.csv", "truth-visits.csv"


class TruthWriter:
    """Writes the population at once, and the subjects when all have been drawn."""

    def __init__(self, study: Simulation, out: Path) -> None:
        self._study, self._out = study, out
        self._shifts: list[Any] = []
        self._outliers: dict[int, tuple[int, int]] = {}
        for name in (SUBJECTS, VISITS):
            (out / name).unlink(missing_ok=True)
        with atomic_path(out / TRUTH) as scratch:
            scratch.write_text(json.dumps(_population(study), indent=2) + "\n", encoding="utf-8")

    def add(self, index: int, draw: Draw) -> None:
        if self._study.options.visit_sd:
            self._shifts.append(draw.shifts)
        if draw.outlier:
            visit, location = draw.outlier
            self._outliers[index] = visit + 1, int(np.flatnonzero(draw.mask)[location]) + 1

    def finish(self) -> None:
        study, options = self._study, self._study.options
        write_table(self._subjects(), self._out / SUBJECTS)
        if options.has_field or options.visit_sd:
            visits = pd.MultiIndex.from_product([study.names, range(1, options.visits + 1)])
            table = visits.to_frame(index=False, name=["subject", "time"])
            table["shift"] = np.ravel(self._shifts) if self._shifts else 0.0
            table["field_mean"] = study.field_means.ravel()
            write_table(table, self._out / VISITS)

    def _subjects(self) -> pd.DataFrame:
        study, options = self._study, self._study.options
        columns: dict[str, Any] = {"subject": study.names, "cluster": study.labels}
        if study.thetas is not None:
            columns["theta"] = study.thetas[study.labels]
        columns |= zip(study.coefficients, study.betas.T, strict=True)
        levels = study.true_coefficients(plain=False)
        if (levels != study.betas).any():
            columns |= {f"level.{name}": levels[:, j] for j, name in enumerate(study.coefficients)}
        if options.groups:
            columns["group"] = study.groups
        if options.subtypes > 1:
            columns["subtype"] = study.subtypes
        if options.noise_spread:
            columns["noise_sd"] = study.noise_sds
        table = pd.DataFrame(columns)
        if options.outliers:
            names = ["outlier_time", "outlier_location"]
            table = table.join(pd.DataFrame.from_dict(self._outliers, "index", "Int64", names))
        return table


def _population(study: Simulation) -> dict[str, Any]:
    options, law = study.options, study.population
    truth: dict[str, Any] = {"format": TRUTH_FORMAT, "model": options.model, "subjects": len(study)}
    truth |= {"coefficients": study.coefficients, "noise_precision": options.noise_precision}
    if options.has_field and options.rho is None:
        truth |= {"rho": 0.0, "field_precision": options.tau}
    elif options.has_field:
        truth |= {"rho": options.rho, "tau": options.tau}
    truth["clusters"] = [
        {"weight": weight, "beta_mean": law.beta_means[place].tolist(), "beta_cov": law.beta_cov.tolist()}
        | ({} if law.atoms is None else {"atom": law.atoms[place].tolist()})
        | ({} if law.thetas is None else {"theta": law.thetas[place]})
        for place, weight in enumerate(law.weights)
    ]
    if options.groups:
        centres = (law.beta_means if law.atoms is None else law.atoms) + options.drift / 2
        truth["groups"] = [
            {"name": name, "share": share, "weights": weights.tolist()}
            | {"beta_mean": (weights @ centres + shift).tolist()}
            | ({} if law.thetas is None else {"mean_log_theta": weights @ np.log(law.thetas)})
            for name, share, weights, shift in zip(
                law.group_names, law.group_shares, law.group_weights, law.group_shifts, strict=True
            )
        ]
    if patch := study.patch:
        truth["patch"] = {"centre": patch.centre, "radius": patch.radius, "voxels": int(patch.inside.sum())}
    return truth | {"options": options.model_dump()}
