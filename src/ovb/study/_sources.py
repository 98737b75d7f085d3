"""A study as a sequence of subjects that are read only when called."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

from ovb.base._types import Array
from ovb.study._domain import Domain
from ovb.study._provenance import Provenance
from ovb.study._subject import Source, Subject


class SeriesBlock(NamedTuple):
    """Subjects with one value a visit, end to end. Subject j has the rows `starts[j]:starts[j + 1]`."""

    starts: Array  # (subjects + 1,) int64
    times: Array  # (rows,), rising within a subject
    y: Array  # (rows,)
    design: Array  # (rows, g)
    fixed: Array  # (rows, f)


class LazySubject:
    """Reads one subject when called, from any thread."""

    __slots__ = ("_index", "_study", "name")

    def __init__(self, study: LazySubjects, index: int) -> None:
        self._study, self._index, self.name = study, index, study.names[index]

    def __call__(self) -> Subject:
        return self._study.read(self._index)

    def __repr__(self) -> str:
        return f"<subject {self.name!r}, unread>"


class LazySubjects(Sequence[LazySubject]):
    names: tuple[str, ...]
    groups: tuple[str | None, ...]
    nests: tuple[str, ...] = ()  # each subject's `nested_in`; empty where subjects are independent
    coefficients: tuple[str, ...]
    fixed_names: tuple[str, ...] = ()

    inputs: Sequence[Path] = ()  # the files that they are read from
    left_out: Mapping[str, str] = MappingProxyType({})  # the reason, for each subject that is not among these

    def reference_notes(self, reference: str | None) -> list[str]:
        """Advice on the group to compare with."""
        return []

    def provenance(self) -> Provenance:
        """What the subjects would be read from now."""
        return Provenance.unknown(dict.fromkeys(self.names, 0))

    @abstractmethod
    def read(self, index: int) -> Subject:
        """The subject at `index`."""

    def series(self, indices: Sequence[int] | Array) -> SeriesBlock | None:
        """Many subjects at once, or None unless every subject has one value a visit."""
        return None

    def frames(self) -> Iterator[Domain]:
        """Each subject's grid or mesh, where that is known without reading the subject."""
        return iter(())

    def __len__(self) -> int:
        return len(self.names)

    def __iter__(self) -> Iterator[LazySubject]:
        return (LazySubject(self, place) for place in range(len(self)))

    def __getitem__(self, index: Any) -> Any:
        places = range(len(self))[index]
        if isinstance(places, range):
            return [LazySubject(self, place) for place in places]
        return LazySubject(self, places)


def require_one_grid(study: object) -> None:
    """Refuse a study whose subjects' grids or meshes differ, from the headers alone."""
    if isinstance(study, LazySubjects):
        first = next(study.frames(), None)
        for name, frame in zip(study.names, study.frames(), strict=False):
            assert first is not None
            first.require_common(frame, name, f"subject {study.names[0]!r}")


def places_in_study(sources: Sequence[Source]) -> tuple[LazySubjects, list[int]] | None:
    """The study of these subjects and their places in it, if they are all unread subjects of one study."""
    if not isinstance(first := sources[0], LazySubject):
        return None
    places = [
        each._index for each in sources if isinstance(each, LazySubject) and each._study is first._study
    ]
    return (first._study, places) if len(places) == len(sources) else None
