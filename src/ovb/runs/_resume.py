"""`ovb fit --resume`: which of a folder's fits goes on, and which subjects it must read."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ovb._reading import open_study
from ovb.base._errors import InputError
from ovb.base._options import FitOptions
from ovb.data._base import Outline, Study
from ovb.data._options import DataOptions
from ovb.output._checkpoint import Checkpoint, read_to_resume
from ovb.storage._resuming import ChangedSettingsError, OtherCodingError, Revision, subjects_of
from ovb.storage._schema import SavedFit


@dataclass(frozen=True, eq=False)
class Resumed:
    study: Study
    revision: Revision
    options: FitOptions
    remarks: tuple[str, ...] = ()  # on the choice between two fits


def _unopened(saved: SavedFit, names: Collection[str]) -> Outline:
    """What stands in for the images of these subjects."""
    record = saved.provenance
    if record is None or not names:
        return Outline()
    visits = {name: int(record.visits[record.places[name]]) for name in names if name in record.places}
    return Outline({name: count for name, count in visits.items() if count}, record.labels)


def _compared(
    path: Path, out: Path, data: Path, options: FitOptions, reading: DataOptions, plain: bool | None
) -> Resumed:
    """Open the study with none of the earlier subjects' images, and then with those that have changed."""
    saved = read_to_resume(path)
    if saved.options.plain and plain is None:  # as is every fit of format 1
        options = options.model_copy(update={"plain": True})

    def compare(study: Study) -> Revision:
        try:
            return Revision.of(saved, study, options, study.identity)
        except InputError as error:
            raise type(error)(f"{out}: {error}") from None

    seen = _unopened(saved, subjects_of(saved))
    study = open_study(data, options.model, reading, seen)
    recipe = None
    try:
        revision = compare(study)
    except OtherCodingError as refusal:  # a part of a study may lack levels: code its rows as the fit did
        if (recipe := saved.extras.get("recipe")) is None:
            raise
        try:
            study = open_study(data, options.model, reading, seen, recipe=recipe)
            revision = compare(study)
        except InputError:
            raise InputError(f"{refusal}; give the whole study, or fit afresh") from None
    if revision.now.stamps and (revision.changed or revision.restart):
        try:
            study = open_study(data, options.model, reading, _unopened(saved, revision.unread), recipe=recipe)
        except InputError as error:
            changed = f"{len(revision.changed):,} subject(s) have changed, so their images are needed again"
            cause = revision.restart and f"it needs the earlier subjects' images, since {revision.restart}"
            raise InputError(f"{out}: cannot resume: {cause or changed}. {error}") from None
        revision = compare(study)
    return Resumed(study, revision, options)


def resumed(
    out: Path, data: Path, options: FitOptions, reading: DataOptions, settings: Mapping[str, Any]
) -> Resumed | None:
    """The fit in `out` that goes on, if there is one.

    An unfinished run goes on only if it leads to the same subjects as the finished fit would, or if that has
    other options.
    """
    checkpoint = Checkpoint(out)
    paths = [path for path in (checkpoint.finished, checkpoint.path) if path.exists()]
    found: list[Resumed | InputError] = []
    for path in paths:
        try:
            found.append(_compared(path, out, data, options, reading, settings.get("plain")))
        except InputError as error:
            if len(paths) == 1:
                raise
            found.append(error)
    if len(found) < 2:
        return found[0] if found and isinstance(found[0], Resumed) else None
    finished, unfinished = found
    if isinstance(unfinished, Resumed):
        if isinstance(finished, Resumed):
            goes_on = set(finished.revision.absent) == set(unfinished.revision.absent)
        else:
            goes_on = isinstance(finished, ChangedSettingsError) or _covers(unfinished, checkpoint.finished)
        if goes_on:
            remark = f"{out}: --resume goes on from the unfinished run, which will replace the finished fit"
            return replace(unfinished, remarks=(remark,))
    if isinstance(finished, InputError):
        raise finished
    remark = f"{out}: --resume goes on from the finished fit, not from an unfinished run of another study"
    return replace(finished, remarks=(remark,))


def _covers(unfinished: Resumed, finished: Path) -> bool:
    """Whether going on from it would lose none of the finished fit's subjects."""
    revision = unfinished.revision
    known = {*revision.study.names, *revision.absent, *revision.removed}
    try:
        return known.issuperset(subjects_of(read_to_resume(finished)))
    except InputError:  # it is damaged
        return True
