"""Studies that release dde0ae9 saved, whole or part of the way, with what it then reported.

Run with that release on the path, this wrote 2/. Never run it with a later one.
"""

import copy
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np

from ovb import OnlineVB, Subject
from ovb.simulation._simulation import simulate

FOLDER = Path(__file__).parent / "2"
REAL = {"visit_sd": 0.4, "noise_spread": 0.3, "missing": 0.1}
SMALL = {"subjects": 12, "grid": (5, 5), "visits": 4, "rho": 0.8, "trend": True} | REAL
LARGE = {"subjects": 9, "grid": (72, 72), "visits": 4, "rho": 0.8}
SERIES = {"subjects": 30, "visits": 12, "thetas": (0.5, 30), "missing": 0.1}
ROWS = {"subjects": 30, "grid": (6,), "visits": 4, "trend": True} | REAL
# The model, its study, the fit's options, and the subjects read before the file was written.
CASES = {
    "regression": ("regression", ROWS, {}, 20),
    "regression-fixed": ("regression", ROWS, {}, 20),
    "regression-plain": ("regression", ROWS, {"plain": True}, 20),
    "regression-batch": ("regression", ROWS, {"method": "batch"}, 30),
    "regression-common-space": ("regression", ROWS, {"common_space": True, "resamples": 19}, 20),
    "temporal": ("temporal", SERIES, {}, 20),
    "temporal-many-fixed": ("temporal", {"subjects": 10, "grid": (9,), "visits": 5} | REAL, {}, 6),
    "temporal-plain": ("temporal", SERIES, {"plain": True}, 20),
    "spatial": ("spatial", LARGE | {"subjects": 14, "visit_sd": 0.3}, {}, 11),
    "spatial-fixed": ("spatial", SMALL, {}, 8),
    "spatial-plain": ("spatial", SMALL, {"plain": True}, 8),
    "spatial-common-space": ("spatial", SMALL, {"common_space": True, "resamples": 19}, 8),
    "spatial-warm-up-checkpoint": ("spatial", SMALL, {}, 5),
    "spatial-checkpoint": ("spatial", LARGE | {"subjects": 14, "visit_sd": 0.3}, {}, 11),
    "factor": ("factor", LARGE, {"factors": 1}, 6),
    "factor-plain": ("factor", SMALL | {"trend": False}, {"factors": 1, "plain": True}, 8),
    "factor-warm-up-checkpoint": ("factor", SMALL | {"trend": False}, {"factors": 1}, 5),
}
RESULT = "--model regression --formula 1+time --common-space --resamples 19 --quiet"


def subjects_of(name):
    model, study, _, _ = CASES[name]
    subjects = []
    for place, source in enumerate(simulate(model, **study).subjects()):
        each = source() if callable(source) else source
        fixed = {"age": float(place % 7)} if name.endswith("fixed") else None
        settings = {"times": each.times, "graph": each.graph, "name": each.name, "group": "AB"[place % 2]}
        subjects.append(
            Subject(each.y + 0.1 * (place % 7) * bool(fixed), each.design, fixed=fixed, **settings)
        )
    return subjects


def predictions(fit, subject):
    """Of the subject as it is, and of its last visit from the others."""
    found = fit.infer(subject)
    earlier = copy.copy(subject)
    earlier.y = subject.y.copy()
    earlier.y[-1] = np.nan
    forecast = fit.forecast(earlier)
    return {
        "membership": found.membership.tolist(),
        "beta_mean": found.beta_mean.tolist(),
        "beta_sd": found.beta_sd.tolist(),
        "fitted": found.fitted.ravel()[:8].tolist(),
        "forecast_mean": forecast.mean[-1, :8].tolist(),
        "forecast_sd": forecast.sd[-1, :8].tolist(),
    }


def write_case(name):
    from ovb._estimator import snapshot
    from ovb.storage._archive import write

    (model, _, options, read), subjects = CASES[name], subjects_of(name)
    fit, path = OnlineVB(model, **options), FOLDER / f"{name}.npz"
    if name.endswith("checkpoint"):
        for subject in subjects[:read]:
            fit.partial_fit(subject)
        write(path, snapshot(fit))
    else:
        fit.fit(subjects[:read]).save(path)
    whole = OnlineVB(model, **options).fit(subjects).posterior_.summary()
    return {"saved": fit.posterior_.summary(), "whole": whole, **predictions(fit, subjects[-1])}


def write_result():
    ovb = [sys.executable, "-m", "ovb"]
    study = "simulate regression --subjects 12 --grid 3x3 --visits 3 --trend --out study"
    subprocess.run([*ovb, *study.split()], cwd=FOLDER, check=True)
    subprocess.run(
        [*ovb, "fit", "study/data.csv", "--out", "result", *RESULT.split()], cwd=FOLDER, check=True
    )
    shutil.rmtree(FOLDER / "study")
    for path in (FOLDER / "result").iterdir():
        if path.suffix not in (".json", ".npz") and path.name != "effects.csv":
            shutil.rmtree(path) if path.is_dir() else path.unlink()


if __name__ == "__main__":
    FOLDER.mkdir()
    (FOLDER / "expected.json").write_text(json.dumps({name: write_case(name) for name in CASES}) + "\n")
    write_result()
