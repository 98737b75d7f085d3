"""Read DATA, fit, write DIR: `ovb fit`, for the command line and the workflow alike."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ovb._estimator import OnlineVB, fit_study, snapshot
from ovb._reading import open_study
from ovb.base._errors import InputError
from ovb.base._inputs import refuse_overwriting
from ovb.base._options import FitOptions
from ovb.base._settings import Settings
from ovb.data._base import DataOptions, Study
from ovb.data._manifest import Manifest
from ovb.inference._reading import check_fixed_terms
from ovb.models._model import model_of
from ovb.output._checkpoint import Checkpoint
from ovb.output._record import Run, timed
from ovb.output._staging import exclusive
from ovb.population._contrasts import check_contrasts
from ovb.population._effects import LOG_THETA
from ovb.population._sample import check_reference
from ovb.population.maps._rows import check_map_terms
from ovb.population.maps._tfce import require_neighbours
from ovb.runs._result import Progress, Result, described, write_result
from ovb.runs._resume import resumed
from ovb.storage._resuming import Revision, subjects_of
from ovb.study._sources import require_one_grid

# Told what was read, as headings and their text, and the warnings so far.
Announce = Callable[[Mapping[str, str], Sequence[str]], None]

_IMPLY_PLAIN = {"method": "mcmc", "family": "mean-field"}
# The files at the top of a result. An input among them is refused before the fit, and any other after it.
_FILES = (
    *("subjects.csv", "predictive.csv", "effects.csv", "tests.csv", "clusters-by-group.csv", "left-out.csv"),
    *("summary.json", "run.json", "study.json", "report.html", "posterior.npz"),
)


class RunOptions(Settings):
    """Settings that change no number."""

    resume: bool = False
    maps: bool = False
    track: str | None = None  # for the caller, who logs the finished folder


def parse_settings(settings: Mapping[str, Any]) -> tuple[OnlineVB, DataOptions, RunOptions]:
    """Share out the keys of a config file."""
    rest = dict(settings)
    reading, running = (
        {name: rest.pop(name) for name in kind.model_fields if name in rest}
        for kind in (DataOptions, RunOptions)
    )
    if "model" not in rest:
        raise InputError("option 'model' is required")
    if "self" in rest:
        raise InputError("unknown option 'self'")
    return OnlineVB(**rest), DataOptions.parse(reading), RunOptions.parse(running)


def recorded(reading: DataOptions, study: Study) -> dict[str, Any]:
    """The parameters of a run that are not the estimator's."""
    return reading.recorded() | {"formula": study.formula, "data": study.path.name}


def _implied(settings: Mapping[str, Any], resumes_plain: bool = False) -> list[str]:
    """Why the model is the plain one, where that was not asked for."""
    if settings.get("plain"):
        return []
    flags = [f"--{key} {value}" for key, value in _IMPLY_PLAIN.items() if settings.get(key) == value]
    causes = flags + ["--resume of a plain fit"] * resumes_plain
    return [
        f"{cause} implies --plain: the paper's model, with one noise level and no visit effects"
        for cause in causes[:1]
    ]


def _check(study: Study, options: FitOptions, groups: Sequence[str | None]) -> None:
    try:
        check_fixed_terms(study.fixed_names, model_of(options))
        check_reference(groups, options.reference)
        walks = (LOG_THETA,) * model_of(options).has_walks
        if not options.patterns:  # their scores become rows only during the fit
            check_contrasts(options.contrast, study.coefficients + walks, study.fixed_names, groups)
        check_map_terms(options.map_terms, study.coefficients + study.fixed_names)
    except InputError as error:
        raise InputError(f"{study.path}: {error}") from None


def checked_study(data: Path, estimator: OnlineVB, reading: DataOptions) -> Study:
    """The whole study, with every check that needs no fit."""
    options = snapshot(estimator).options
    study = open_study(data, options.model, reading)
    _check(study, options, study.groups)
    try:
        if options.common_space:
            require_one_grid(study)
        if options.tfce:
            require_neighbours(study.read(0).domain)
    except InputError as error:
        raise InputError(f"{data}: {error}") from None
    return study


def _scratch(estimator: OnlineVB, study: Study) -> dict[str, str]:
    """What a common space will put on the disk."""
    if not estimator.get_params()["common_space"]:
        return {}
    if isinstance(study, Manifest):
        size = math.ceil(4 * study.scratch_values() / 1e6)
    else:
        size = math.ceil(8 * sum(study.outline.visits.values()) * study.read(0).y.shape[1] / 1e6)
    text = f"about {size:,} MB in the result folder, freed once the effect maps are made"
    if (options := snapshot(estimator).options).tfce:
        text += f"; --tfce adds {math.ceil(2e-6 * options.resamples * study.read(0).y.shape[1]):,} MB a map"
    return {"Scratch": text}


class _Plan(NamedTuple):
    """What a fit will read, and what to say first."""

    study: Study
    revision: Revision | None
    lines: dict[str, str]  # headings and their text
    notes: list[str]  # join the result's warnings
    remarks: list[str]  # concern this run alone


def _plan(
    data: Path, out: Path | None, estimator: OnlineVB, reading: DataOptions, settings: Mapping[str, Any]
) -> _Plan:
    """With `out`, of going on from the fit there."""
    options = snapshot(estimator).options
    earlier = None if out is None else resumed(out, data, options, reading, settings)
    if earlier is None:
        study = checked_study(data, estimator, reading)
        lines = described(estimator, study) | _scratch(estimator, study)
        return _Plan(
            study, None, lines, [*study.notes, *study.reference_notes(options.reference)], _implied(settings)
        )
    study, revision = earlier.study, earlier.revision
    if resumes_plain := earlier.options.plain and not options.plain:
        estimator.set_params(plain=True)
    groups = subjects_of(revision.saved)
    _check(study, earlier.options, [*study.groups, *(groups[name] for name in revision.absent)])
    lines = described(estimator, study) | {"Resumed": revision.account()}
    lines |= _scratch(estimator, study) if revision.restart else {}
    remarks = [*earlier.remarks, *_implied(settings, resumes_plain)]
    if revision.restart:
        remarks.append(f"the fit starts again and reads every subject, since {revision.restart}")
    return _Plan(
        study,
        revision,
        lines,
        [*study.notes, *study.reference_notes(options.reference), *revision.warnings()],
        remarks,
    )


def check_study(
    data: Path | str, settings: Mapping[str, Any], announce: Announce, out: Path | str | None = None
) -> None:
    """Read and check DATA as `run_fit` would, and fit nothing."""
    estimator, reading, running = parse_settings(settings)
    plan = _plan(Path(data), Path(out) if out and running.resume else None, estimator, reading, settings)
    announce(plan.lines, [*plan.notes, *plan.remarks])


def _fit(estimator: OnlineVB, plan: _Plan, checkpoint: Checkpoint, progress: Progress | None) -> None:
    study = plan.study
    try:
        fit_study(estimator, study, study.identity, plan.revision, checkpoint.path, progress)
    except InputError as error:
        named = str(error).startswith(str(study.path))
        raise InputError(str(error) if named else f"{study.path}: {error}") from None
    finally:
        checkpoint.tidy()


def _counts(revision: Revision | None) -> dict[str, float]:
    if revision is None:
        return {}
    counts = {"added": revision.added, "changed": revision.changed, "kept": revision.kept + revision.absent}
    return {f"resumed.{kind}": len(names) for kind, names in counts.items()}


def run_fit(
    data: Path | str,
    out: Path | str,
    settings: Mapping[str, Any],
    *,
    name: str | None = None,
    tags: Mapping[str, str] | None = None,
    progress: Progress | None = None,
    announce: Announce | None = None,
    config: Path | None = None,
) -> Result:
    """Fit DATA under `settings`, the keys of a config file, and write the folder `out`.

    `name` and `tags` go into the run record; the tag `experiment` chooses the MLflow experiment.
    `config` is the file that the settings came from, which must not be written over.
    `ovb.runs._result.write_result` writes the same folder for an estimator that was fitted elsewhere.
    """
    data, out = Path(data), Path(out)
    estimator, reading, running = parse_settings(settings)
    if out.exists() and not out.is_dir():
        raise InputError(f"{out}: exists and is not a folder")
    checkpoint = Checkpoint(out)
    with exclusive(out):
        with timed() as checking:
            if progress:
                progress("checking", 0, None)
            refuse_overwriting([data], (out / each for each in _FILES))
            plan = _plan(data, out if running.resume else None, estimator, reading, settings)
            inputs = [*plan.study.inputs, *filter(None, [config])]
            refuse_overwriting(inputs, (out / each for each in _FILES))
        if announce:
            announce(plan.lines, [*plan.notes, *plan.remarks])
        with timed() as fitting:
            _fit(estimator, plan, checkpoint, progress)
        seconds = {key: checking[key] + fitting[key] for key in fitting}
        result = write_result(
            estimator,
            out,
            Run(name, tags or {}, recorded(reading, plan.study), _counts(plan.revision), seconds, plan.notes),
            study=plan.study,
            maps=running.maps,
            optional=plan.revision.unread if plan.revision else (),
            progress=progress,
            written={"posterior.npz": checkpoint.path},
            inputs=inputs,
        )
        checkpoint.clear()
    return result
