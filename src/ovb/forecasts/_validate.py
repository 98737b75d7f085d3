"""`ovb validate`: hold out each subject's last visit, fit the rest, and score the forecasts."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ovb._estimator import OnlineVB
from ovb.base._errors import InputError, unsaid
from ovb.data._base import Study
from ovb.data._options import DataOptions
from ovb.data.tables._writing import write_table
from ovb.forecasts._candidates import Candidate, prepare
from ovb.forecasts._coverage import Tally, coverage_table, unit_of
from ovb.forecasts._folder import check_folder, writing
from ovb.forecasts._holdout import BASELINES, Earlier, baselines, first_visits, last_visit
from ovb.forecasts._report import draw_coverage, draw_validation
from ovb.forecasts._scores import SCORES, compare
from ovb.inference._reading import Progress
from ovb.output._record import Run, timed, write_record
from ovb.output._staging import files_in
from ovb.study._domain import ImageDomain
from ovb.study._subject import Subject

COMMAND = "ovb validate"
TABLE = "validation.csv"
FIGURE = "validation.png"
COVERAGE = "coverage.csv"
_COVERAGE_FIGURE = "coverage.png"
_OWN = ["values", "squared_error", "coverage", "log_score"]


@dataclass(frozen=True, eq=False)
class Validation:
    """What `validate` found.

    Attributes:
        table: the rows of validation.csv: the models from best to worst, then the baselines.
        subjects: each subject's `values`, mean `squared_error`, `coverage` and `log_score`, under each model.
        notes: what was left out or assumed, and the fits' warnings.
        coverage: the rows of coverage.csv: each model's coverage by the forecast's level, and by unit.
    """

    table: pd.DataFrame
    subjects: pd.DataFrame
    notes: tuple[str, ...]
    coverage: pd.DataFrame = field(default_factory=pd.DataFrame)
    _best: Tally = field(default_factory=Tally, repr=False)


def validate(
    data: str | os.PathLike[str] | pd.DataFrame,
    models: str | Sequence[str] | Mapping[str, Mapping[str, Any]],
    out: str | os.PathLike[str] | None = None,
    *,
    progress: Progress | None = None,
    **options: Any,
) -> Validation:
    """Score models by their forecasts of each subject's last visit, beside two baselines.

    Args:
        models: their names; or the options of each under a name of your own, as in
            `{"line": {"model": "spatial", "formula": "1 + time"}, "walk": {"model": "temporal"}}`.
        out: a folder for the table and the figure.
        **options: those of `read_study` and `OnlineVB`, for each model that does not set them itself.
    """
    table, folder = data if isinstance(data, pd.DataFrame) else Path(data), None if out is None else Path(out)
    if not isinstance(models, Mapping):
        models = {name: {"model": name} for name in ([models] if isinstance(models, str) else models)}
    if not models or models.keys() & set(BASELINES):
        raise InputError(f"give one model or more, under other names than {' and '.join(BASELINES)}")
    settings = {name: options | dict(own) for name, own in models.items()}
    with timed() as seconds:
        candidates = {name: prepare(table, own) for name, own in settings.items()}
        inputs = {path for candidate in candidates.values() for path in candidate.study.inputs}
        if folder:
            check_folder(folder, COMMAND, inputs, (TABLE, COVERAGE))
        found = _compare(candidates, progress)
    if folder:
        source = table.name if isinstance(table, Path) else "DataFrame"
        _write(
            folder,
            found,
            {"data": source} | {name: _recorded(own) for name, own in settings.items()},
            seconds,
            inputs,
        )
    return found


def _scored(
    estimator: OnlineVB, subject: Subject, last: int, tally: Tally | None
) -> tuple[float, ...] | None:
    """The count of the last visit's values, their mean scores, and the baselines' errors.

    None where the fit cannot estimate that visit's mean.
    """
    subject = first_visits(subject, last + 1)
    whole = subject.y
    subject.y = whole.copy()
    subject.y[last] = np.nan
    forecast = estimator.forecast(subject)
    held = ~np.isnan(whole[last]) & ~np.isnan(forecast.mean[last])
    if not held.any():
        return None
    y = whole[last, held].astype(float)
    inside = (forecast.lower[last, held] <= y) & (y <= forecast.upper[last, held])
    scores = (
        (y - forecast.mean[last, held]) ** 2,
        inside,
        forecast.log_density(whole)[last, held],
        *(y - baselines(whole[:last])[:, held]) ** 2,
    )
    means = [each.mean() for each in scores]
    if not np.isfinite(means).all():
        raise ArithmeticError(f"the forecasts of subject {subject.name!r} are not finite")
    if tally:
        tally.add(subject, held, forecast.mean[last, held], inside)
    return len(y), *means


def score_last_visits(
    estimator: OnlineVB,
    study: Study,
    advance: Callable[[int], object] = lambda _: None,
    tally: Tally | None = None,
) -> pd.DataFrame:
    """Score a fit to `Earlier(study)`. Each subject gets a row, with its scores and the baselines' errors."""
    rows = []
    for index in range(len(study)):
        subject = study.read(index)
        last = last_visit(subject.y)
        if last is not None and (scores := _scored(estimator, subject, last, tally)):
            rows.append((subject.name, unit_of(subject), study.time_labels(index)[last], *scores))
        del subject
        advance(index + 1)
    return pd.DataFrame(rows, columns=["subject", "unit", "time", *_OWN, *BASELINES])


def _score(name: str, candidate: Candidate, tally: Tally, progress: Progress) -> pd.DataFrame:
    """Fit the earlier visits, and score the last."""
    study = candidate.study
    estimator = candidate.estimator
    try:
        estimator.fit(Earlier(study), progress=lambda stage, *count: progress(f"{name}: {stage}", *count))
        return score_last_visits(
            estimator, study, lambda done: progress(f"{name}: forecasts", done, len(study)), tally
        )
    except (InputError, ArithmeticError) as error:
        raise type(error)(f"{study.path}: {name}, fitted without the last visits: {error}") from None


def _compare(candidates: Mapping[str, Candidate], progress: Progress | None) -> Validation:
    usable = {name: candidate for name, candidate in candidates.items() if not candidate.obstacle}
    for candidate in () if usable else candidates.values():
        raise InputError(f"{candidate.study.path}: {candidate.obstacle}")
    scores, said = {}, {name: [f"left out: {each.obstacle}"] for name, each in candidates.items()}
    tallies = {name: Tally() for name in usable}
    for name, candidate in usable.items():
        scores[name] = _score(name, candidate, tallies[name], progress or (lambda *_: None))
        said[name] = [*candidate.notes, *unsaid(candidate.estimator.posterior_.warnings, candidate.notes)]
        said[name] += [] if candidate.estimator.posterior_.converged else ["the fit did not converge"]
        candidate.estimator.set_params()  # forgets the fit, so that one is in memory at a time
    study, notes = next(iter(usable.values())).study, _by_model(said)
    scored = len(set().union(*(own["subject"] for own in scores.values())))
    scores = _shared_visits(scores)
    first = next(iter(scores.values()))
    if len(first) < 2:
        raise InputError(f"{study.path}: fewer than two subjects have a last visit that all models forecast")
    if len(first) < scored:
        notes.append(
            f"{scored - len(first):,} subject(s) were not scored, since the models read other rows for them"
        )
    if len(study) > scored:
        single = sum(visits == 1 for visits in study.outline.visits.values()) >= len(study) - scored
        cause = "one visit" if single else "one visit, or a last one whose mean the fit cannot estimate"
        notes.append(f"{len(study) - scored:,} subject(s) have {cause}, and were fitted but not scored")
    for name in BASELINES:
        scores[name] = first.assign(squared_error=first[name], coverage=np.nan, log_score=np.nan)
    table = compare(scores)
    table.insert(
        1, "formula", table["model"].map({name: each.study.formula for name, each in usable.items()})
    )
    subjects = pd.concat(scores, names=["model"]).reset_index("model").reset_index(drop=True)
    coverage = coverage_table({name: tallies[name] for name in table["model"] if name in tallies})
    subjects = subjects[["model", "subject", "time", *_OWN]]
    return Validation(table, subjects, tuple(notes), coverage, tallies[table["model"][0]])


def _shared_visits(scores: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """The held-out visits that all models have. A covariate that only one needs may be missing in others."""
    keys = ["subject", "time", "values"]
    shared = next(iter(scores.values()))[keys]
    for own in scores.values():
        shared = shared.merge(own[keys])
    return {name: shared.merge(own) for name, own in scores.items()}


def _by_model(said: Mapping[str, Sequence[str]]) -> list[str]:
    """Each note once, after the names of its models unless it holds for all."""
    whose: dict[str, list[str]] = {}
    for name, notes in said.items():
        for note in dict.fromkeys(notes):
            whose.setdefault(note, []).append(name)
    return [
        note if len(names) == len(said) else f"{', '.join(names)}: {note}" for note, names in whose.items()
    ]


def _recorded(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Without the paths of this machine, or the address of a store."""
    files = {key: settings[key] for key in ("graph", "join") if settings.get(key)}
    files = {key: name for key, name in DataOptions.parse(files).recorded().items() if key in files}
    return {key: value for key, value in settings.items() if key != "track"} | files


def _write(
    out: Path,
    found: Validation,
    parameters: Mapping[str, Any],
    seconds: Mapping[str, float],
    inputs: set[Path],
) -> None:
    columns = [name + suffix for name in SCORES for suffix in ("", "_se")]
    scores = found.table.set_index("model")[columns]
    metrics = {f"{model}.{name}": value for model, row in scores.iterrows() for name, value in row.items()}
    tags = {"best": found.table["model"][0]}
    with writing(out, inputs) as stage:
        write_table(found.table, stage / TABLE, digits=8)
        draw_validation(stage / FIGURE, found.table)
        write_table(found.coverage, stage / COVERAGE, digits=6)
        draw_coverage(stage / _COVERAGE_FIGURE, found.coverage, found._best)
        if isinstance(domain := found._best.domain, ImageDomain):
            domain.write(stage, "coverage", found._best.by_location)
        run = Run(None, tags, parameters, metrics, seconds, found.notes, COMMAND)
        write_record(
            stage, run, figures=[FIGURE, TABLE, _COVERAGE_FIGURE, COVERAGE], files=files_in(stage), home=out
        )
