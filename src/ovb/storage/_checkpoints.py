"""Checkpoints of an online fit: when to write one, and how to go on from it."""

import time
from collections.abc import Callable, Collection, Iterable, Iterator, Sized
from pathlib import Path
from typing import Any

from ovb.base._errors import InputError
from ovb.storage import _archive
from ovb.storage._schema import SavedFit
from ovb.study._subject import Source

_CHECKPOINT_SECONDS = 1.0
_CHECKPOINT_SHARE = 0.05  # of the time, at most, goes on checkpoints
_FEW_SUBJECTS = 10_000  # from here on, the time to save grows with the subjects


def checkpointer(path: Path | None, state: Callable[[], SavedFit]) -> Callable[[int], None]:
    """A function to call with the number of subjects whenever the state is whole. It saves that if due."""
    last, cost = time.monotonic(), 0.0  # in seconds for each subject

    def save_if_due(subjects: int) -> None:
        nonlocal last, cost
        start, size = time.monotonic(), max(subjects, _FEW_SUBJECTS)
        if path is not None and start >= last + max(_CHECKPOINT_SECONDS, cost * size / _CHECKPOINT_SHARE):
            _archive.write(path, state())
            last, cost = start, (time.monotonic() - start) / size

    return save_if_due


def _flat(values: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in values.items():
        yield from _flat(value, f"{key}.") if isinstance(value, dict) else [(prefix + key, value)]


def require_same_settings(path: Path, earlier: SavedFit, resumed: SavedFit) -> None:
    """The reference group may change, since no subject's summary depends on it."""
    before, now = (
        dict(_flat(fit.options.model_dump(mode="json", exclude={"reference"}) | fit.identity))
        for fit in (earlier, resumed)
    )
    for key in before | now:
        if before.get(key) != now.get(key):
            raise InputError(
                f"{path}: cannot resume with changed options: "
                f"{key} was {before.get(key)!r} and is now {now.get(key)!r}"
            )


def unread(sources: Iterable[Source], seen: Collection[str]) -> Iterable[Source]:
    """The sources whose names are new. One without a name goes by its place. Sized if `sources` is."""

    def is_new(place: int, source: Source) -> bool:
        name = getattr(source, "name", None)
        return place > len(seen) if name is None else name not in seen

    if not seen:
        return sources
    new = (source for place, source in enumerate(sources, 1) if is_new(place, source))
    return list(new) if isinstance(sources, Sized) else new
