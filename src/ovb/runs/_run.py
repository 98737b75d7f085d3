"""Read DATA, fit, write DIR: `ovb fit`, for the command line and the workflow alike."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ovb._estimator import OnlineVB, common_space_of, restored, snapshot
from ovb.base._errors import InputError
from ovb.base._settings import Settings
from ovb.data._base import DataOptions, Outline, Study
from ovb.data._manifest import Manifest
from ovb.data._study import open_study
from ovb.inference._reading import check_fixed_terms
from ovb.models._model import model_of
from ovb.output._checkpoint import Checkpoint
from ovb.output._record import Run, timed
from ovb.output._result import Progress, Result, described, write_result
from ovb.output._staging import exclusive
from ovb.population._population import check_reference
from ovb.storage._archive import read
from ovb.study._sources import require_one_grid

# Told what was read, as headings and their text, and the warnings so far.
Announce = Callable[[Mapping[str, str], Sequence[str]], None]

_IMPLY_PLAIN = {"method": "mcmc", "family": "mean-field"}
_REREADS = (
    "with --common-space, new subjects or another --reference change the mean image and the maps, so the fit "
    "starts again and needs the earlier subjects' images or rows too"
)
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


def checked_study(data: Path, estimator: OnlineVB, reading: DataOptions) -> Study:
    """The whole study, with every check that needs no fit."""
    options = estimator.get_params()
    study = open_study(data, options["model"], reading)
    try:
        check_fixed_terms(study.fixed_names, model_of(snapshot(estimator).options))
        check_reference(study.groups, options["reference"])
        if options["common_space"]:
            require_one_grid(study)
    except InputError as error:
        raise InputError(f"{data}: {error}") from None
    return study


def _scratch(estimator: OnlineVB, study: Study, seen: Outline) -> dict[str, str]:
    """What a common space will put on the disk."""
    if not estimator.get_params()["common_space"] or seen.visits:
        return {}
    if isinstance(study, Manifest):
        size = math.ceil(4 * study.scratch_values() / 1e6)
    else:
        size = math.ceil(8 * sum(study.outline.visits.values()) * study.read(0).y.shape[1] / 1e6)
    return {"Scratch": f"about {size:,} MB in the result folder, freed once the effect maps are made"}


def check_study(data: Path | str, settings: Mapping[str, Any], announce: Announce) -> None:
    """Read and check DATA as `run_fit` would, and fit nothing."""
    estimator, reading, _ = parse_settings(settings)
    study = checked_study(Path(data), estimator, reading)
    lines = described(estimator, study) | _scratch(estimator, study, Outline())
    announce(lines, [*study.notes, *_implied(settings)])


def _reopen(
    data: Path,
    estimator: OnlineVB,
    reading: DataOptions,
    settings: Mapping[str, Any],
    path: Path,
    outline: Outline,
) -> tuple[Study, Outline, list[str]]:
    """The study of a resumed fit, the subjects that it need not read again, and what to say first."""
    saved = read(path)
    if resumes_plain := saved.options.plain and "plain" not in settings:
        estimator.set_params(plain=True)
    remarks, options = _implied(settings, resumes_plain), estimator.get_params()
    names = saved.stream.roster.groups if saved.stream else ()
    seen = Outline({name: outline.visits[name] for name in names if name in outline.visits}, outline.labels)
    study = open_study(data, options["model"], reading, seen)
    common = common_space_of(restored(saved)) if options["common_space"] and saved.stream else None
    if common is None or common.serves(study, options["reference"]):
        return study, seen, remarks
    try:
        return checked_study(data, estimator, reading), Outline(), [*remarks, _REREADS]
    except InputError as error:
        raise InputError(f"{_REREADS}. {error}") from None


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
    if earlier and not started:
        checkpoint.describe(outline)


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
        if earlier:
            study, seen, remarks = _reopen(data, estimator, reading, settings, *earlier)
        else:
            study, seen, remarks = checked_study(data, estimator, reading), Outline(), _implied(settings)
    notes = [*study.notes, *_changes(study, seen)]
    if announce:
        announce(described(estimator, study) | _scratch(estimator, study, seen), [*notes, *remarks])
    outline = (
        Outline(study.outline.visits | seen.visits, study.outline.labels) if seen.visits else study.outline
    )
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
            progress=progress,
            written=checkpoint.files,
        )
        checkpoint.clear()
    return result
