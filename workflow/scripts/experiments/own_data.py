"""Ablations on a user's table. With no truth, a fit is scored against the batch fit and on held-out visits.

Every fit leaves out each subject's last visit, as `ovb validate` does. Where no design could forecast that
visit, the whole table is fitted and only the batch fit is left to compare with.
"""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from experiments.fitting import Trial, reading_order, sorting_keys
from experiments.outcomes import Outcome, Outcomes
from experiments.plan import Fit
from experiments.scores import main_clusters
from ovb._workflow import Earlier, checked_study, parse_settings, prepare, recorded, score_last_visits


def _opened(data: Path, settings: dict[str, Any]) -> tuple[Any, Sequence[Any]]:
    """The study, and its subjects as they are fitted."""
    estimator, reading, _ = parse_settings(settings)
    design = {"formula": reading.formula or "1", "fixed": None}
    if max(checked_study(data, estimator, reading.model_copy(update=design)).outline.visits.values()) < 2:
        print("No subject has a second visit to hold out.")
        study = checked_study(data, estimator, reading)
        return study, study
    candidate = prepare(data, settings)
    print(*candidate.notes, candidate.obstacle or "", sep="\n")
    return candidate.study, candidate.study if candidate.obstacle else Earlier(candidate.study)


def _held_out(estimator: Any, study: Any) -> dict[str, float]:
    means = score_last_visits(estimator, study)[["squared_error", "coverage", "log_score"]].mean()
    return {
        "held_out.rmse": float(np.sqrt(means["squared_error"])),
        "held_out.coverage": float(means["coverage"]),
        "held_out.log_score": float(means["log_score"]),
    }


def _run_one(
    fit: Fit, study: Any, subjects: Sequence[Any], out: Path, threads: int, batch: Outcome | None
) -> Outcome:
    estimator, reading, _ = parse_settings(fit.options | {"threads": threads})
    order = reading_order(batch.curves, fit.labels["seed"], **fit.ordering) if batch else range(len(study))
    trial = Trial.run(fit, estimator, [subjects[int(place)] for place in order])
    posterior = estimator.posterior_
    scores = {"main_clusters": main_clusters(posterior)} | trial.against_reference(
        Outcomes([batch] * bool(batch))
    )
    scores |= {} if subjects is study else _held_out(estimator, study)
    record = trial.write(out, recorded(reading, study), scores, subjects)
    facts = {
        "data": study.path.name,
        "model": posterior.model,
        "subjects": len(study),
        "grid": [study.read(0).y.shape[1]],
    }
    if batch:
        stream = trial.along_stream(lambda count: batch.population(), "batch")
        return trial.outcome(out, record, facts, {"batch": batch.population()}, {}, stream)
    rows = {name: row for row, name in enumerate(posterior.subjects)}
    places = [rows[name] for name in study.names]
    keys = sorting_keys(
        posterior.membership.argmax(axis=1)[places], posterior.beta_mean[places], study.groups
    )
    return trial.outcome(out, record, facts, {}, keys, {"steps": []})


def run_job(fits: Sequence[Fit], out: Path, threads: int, earlier: Iterable[Outcome] = ()) -> Outcomes:
    """As `fitting.run_job`. The batch fit, among `earlier`, also gives the clusters and betas to sort by."""
    study, subjects = _opened(Path(fits[0].data), fits[0].options)
    batch = next(iter(earlier), None)
    outcomes = Outcomes(_run_one(fit, study, subjects, out / fit.folder, threads, batch) for fit in fits)
    outcomes.write(out)
    return outcomes
