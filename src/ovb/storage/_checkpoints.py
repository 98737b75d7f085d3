"""Checkpoints of an online fit: when to write one, and which subjects it has yet to read."""

import time
from collections.abc import Callable, Collection, Iterable, Sized
from pathlib import Path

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


def unread(sources: Iterable[Source], seen: Collection[str]) -> Iterable[Source]:
    """The sources whose names are new. One without a name goes by its place. Sized if `sources` is."""

    def is_new(place: int, source: Source) -> bool:
        name = getattr(source, "name", None)
        return place > len(seen) if name is None else name not in seen

    if not seen:
        return sources
    new = (source for place, source in enumerate(sources, 1) if is_new(place, source))
    return list(new) if isinstance(sources, Sized) else new
