"""Studies that release a40fc7e saved part of the way, and then finished.

Run with that release on the path, this wrote 1/resumed/. Never run it with a later one.
"""

import json
from pathlib import Path

from ovb import OnlineVB
from ovb.simulation._simulation import simulate

FOLDER = Path(__file__).parent / "1" / "resumed"
SMALL_FIELD = {"subjects": 12, "grid": (5, 5), "visits": 4, "rho": 0.8, "missing": 0.1}
MEAN_FIELD = {"family": "mean-field", "max_passes": 20}
# The model, its study, the fit's options, and the subjects read before the file was written.
CASES = {
    "regression": ("regression", {"subjects": 30, "grid": (20,), "visits": 3, "missing": 0.2}, {}, 20),
    "temporal": ("temporal", {"subjects": 40, "visits": 12, "thetas": (0.5, 30), "missing": 0.1}, {}, 25),
    "temporal-many": ("temporal", {"subjects": 10, "grid": (9,), "visits": 4, "missing": 0.05}, {}, 6),
    "spatial": ("spatial", {"subjects": 20, "grid": (72, 72), "visits": 3, "rho": 0.9}, {}, 11),
    "factor": ("factor", {"subjects": 9, "grid": (72, 72), "visits": 5}, {"factors": 1}, 6),
    "spatial-warm-up-checkpoint": ("spatial", SMALL_FIELD, {}, 5),
    "factor-warm-up-checkpoint": ("factor", SMALL_FIELD, {"factors": 1}, 5),
    "spatial-mean-field": ("spatial", SMALL_FIELD | {"subjects": 40}, MEAN_FIELD, 35),
    "temporal-mean-field-checkpoint": ("temporal", {"subjects": 40, "visits": 8}, MEAN_FIELD, 10),
}


def subjects_of(name):
    model, study, _, _ = CASES[name]
    return simulate(model, **study).subjects()


def prediction(fit, subject):
    found = fit.infer(subject)
    parts = found.membership, found.beta_mean, found.beta_sd, found.fitted.ravel()[:20]
    return [value for part in parts for value in part.tolist()]


if __name__ == "__main__":
    FOLDER.mkdir()
    expected = {}
    for name, (model, _, options, read) in CASES.items():
        subjects, fit = subjects_of(name), OnlineVB(model, **options)
        for subject in subjects[:read]:
            fit.partial_fit(subject)
        (fit._write if name.endswith("checkpoint") else fit.save)(FOLDER / f"{name}.npz")
        whole = OnlineVB(model, **options).fit(subjects).posterior_
        expected[name] = {"prediction": prediction(fit, subjects[-1]), "whole": whole.summary()}
    (FOLDER / "expected.json").write_text(json.dumps(expected) + "\n")
