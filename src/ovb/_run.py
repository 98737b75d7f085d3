"""Read DATA, fit, write DIR: `ovb fit`, for the command line and the workflow alike."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ovb._errors import InputError
from ovb._estimator import OnlineVB
from ovb._options import Settings
from ovb.data._base import DataOptions, Outline, Study
from ovb.data._study import open_study
from ovb.effects._population import check_reference
from ovb.output._checkpoint import OUTLINE_FILE, Checkpoint, outline_document
from ovb.output._record import Run, timed
from ovb.output._result import Progress, Result, described, write_result
from ovb.output._staging import exclusive
from ovb.storage._archive import read
from ovb.storage._schema import SavedFit

# Told what was read, as headings and their text, and the warnings so far.
Announce = Callable[[Mapping[str, str], Sequence[str]], None]

_IMPLY_PLAIN = {"method": "mcmc", "family": "mean-field"}
_TABLES = ("subjects.csv", "predictive.csv", "effects.csv", "clusters-by-group.csv", "left-out.csv")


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


def _open(data: Path, estimator: OnlineVB, reading: DataOptions, seen: Outline) -> Study:
    """The study, with every check that needs no fit."""
    options = estimator.get_params()
    study = open_study(data, options["model"], reading, seen)
    if not seen.visits:
        check_reference(study.groups, options["reference"])
    return study


def check_study(data: Path | str, settings: Mapping[str, Any], announce: Announce) -> None:
    """Read and check DATA as `run_fit` would, and fit nothing."""
    estimator, reading, _ = parse_settings(settings)
    study = _open(Path(data), estimator, reading, Outline())
    announce(described(estimator, study), [*study.notes, *_implied(settings)])


def _seen(saved: SavedFit, outline: Outline) -> Outline:
    names = saved.stream.roster.groups if saved.stream else ()
    return Outline({name: outline.visits[name] for name in names if name in outline.visits}, outline.labels)


def _changes(study: Study, seen: Outline) -> list[str]:
    now = study.outline.visits
    notes = []
    if changed := [name for name, visits in seen.visits.items() if now.get(name, visits) != visits]:
        notes.append(
            f"{len(changed)} subject(s), such as {changed[0]!r}, have other visits than before; "
            "--resume reads only new subjects, so fit afresh to use the change"
        )
    if absent := [name for name in seen.visits if name not in now]:
        notes.append(f"{len(absent)} subject(s) in the fit, such as {absent[0]!r}, are no longer in DATA")
    return notes


def _fit(
    estimator: OnlineVB,
    study: Study,
    checkpoint: Checkpoint,
    earlier: tuple[Path, Outline] | None,
    outline: Outline,
    progress: Progress | None,
) -> None:
    inherited = earlier is not None and checkpoint.begun
    if not inherited:
        checkpoint.begin(earlier[1] if earlier else outline, earlier[0] if earlier else None)
    started = False

    def report(stage: str, done: int, total: int | None) -> None:
        nonlocal started
        if earlier and not started:  # only now has the estimator accepted the options
            checkpoint.describe(outline)
        started = True
        if progress:
            progress(stage, done, total)

    try:
        estimator.fit(
            study, progress=report, checkpoint=checkpoint.path, resume=bool(earlier), identity=study.identity
        )
    except InputError as error:
        if not inherited and not (started and checkpoint.path.exists()):
            checkpoint.clear()
        message = str(error).replace(str(checkpoint.path), str(checkpoint.path.parents[1]))
        named = message != str(error) or message.startswith(str(study.path))
        raise InputError(message if named else f"{study.path}: {message}") from None


def run_fit(
    data: Path | str,
    out: Path | str,
    settings: Mapping[str, Any],
    *,
    name: str | None = None,
    tags: Mapping[str, str] | None = None,
    progress: Progress | None = None,
    announce: Announce | None = None,
) -> Result:
    """Fit DATA under `settings`, the keys of a config file, and write the folder `out`.

    `name` and `tags` go into the run record; the tag `experiment` chooses the MLflow experiment.
    `ovb.output._result.write_result` writes the same folder for an estimator that was fitted elsewhere.
    """
    data, out = Path(data), Path(out)
    estimator, reading, running = parse_settings(settings)
    if out.exists() and not out.is_dir():
        raise InputError(f"{out}: exists and is not a folder")
    if data.resolve() in (out.resolve() / name for name in _TABLES):
        raise InputError(f"{data}: a result of that name would overwrite it; choose another --out")
    checkpoint = Checkpoint(out)
    with timed() as checking:
        if progress:
            progress("checking", 0, None)
        earlier = checkpoint.earlier() if running.resume else None
        seen, resumes_plain = Outline(), False
        if earlier:
            saved = read(earlier[0])
            seen, resumes_plain = _seen(saved, earlier[1]), saved.options.plain and "plain" not in settings
            del saved
        if resumes_plain:
            estimator.set_params(plain=True)
        study = _open(data, estimator, reading, seen)
    notes = [*study.notes, *_changes(study, seen)]
    if announce:
        announce(described(estimator, study), [*notes, *_implied(settings, resumes_plain)])
    outline = Outline(study.outline.visits | seen.visits, study.outline.labels)
    out.mkdir(parents=True, exist_ok=True)
    with exclusive(out):
        with timed() as fitting:
            _fit(estimator, study, checkpoint, earlier, outline, progress)
        seconds = {key: checking[key] + fitting[key] for key in fitting}
        result = write_result(
            estimator,
            out,
            Run(name, tags or {}, recorded(reading, study), seconds=seconds, notes=notes),
            study=study,
            maps=running.maps,
            optional=seen.visits,
            extras={OUTLINE_FILE: outline_document(outline)},
            progress=progress,
        )
        checkpoint.clear()
    return result
